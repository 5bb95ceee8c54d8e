"""The methods on the published cases, and the steps of the genetic algorithm."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.reference.grid_case import classic
from benchmarks.reference.textbook_milp import DISCOUNTS, GROWTH, shed_mw
from pp_tnep.search import solve
from pp_tnep.search.evaluator import Evaluator
from pp_tnep.search.genetic.cbga import Cbga
from pp_tnep.search.genetic.vgch import Vgch
from pp_tnep.search.record import Record
from pp_tnep.search.settings import GeneticOptions, Settings
from tests.model.studies import from_cases, named_plan


@pytest.mark.parametrize(
    ("name", "staged", "losses", "redispatch", "cost"),
    [
        ("garver6", False, "none", True, 110),
        ("garver6", False, "consistent", True, 130),
        ("garver6", True, "none", True, 80.79),
        ("garver6", True, "consistent", True, 90.35),
        ("garver6", False, "none", False, 200),
        ("ieee24", False, "none", True, 152),
        ("ieee24", False, "consistent", True, 182),
        ("ieee24", False, "none", False, 218),
        ("south46", False, "none", True, 72.87),
    ],
)
def test_the_default_proves_the_known_optimum(name, staged, losses, redispatch, cost):
    case = classic(name, redispatch)
    stages = [case.grown(*growth) for growth in GROWTH[name]] if staged else [case]
    outcome = solve(from_cases(stages, DISCOUNTS, losses), Settings())
    assert outcome.best.investment == pytest.approx(cost)
    assert outcome.optimal
    for stage, built in zip(stages, outcome.best.plan, strict=True):
        assert shed_mw(stage, built, losses != "none") < 1e-4


@pytest.mark.parametrize(("redispatch", "cost"), [(True, 180), (False, 298)])
def test_garver_under_n_minus_1(redispatch, cost):
    outcome = solve(from_cases([classic("garver6", redispatch)], n_minus_1=True), Settings())
    assert outcome.best.investment == cost


@pytest.mark.parametrize("seed", range(4))
def test_of_two_plans_that_cost_130_the_one_with_less_loss_wins(seed):
    case = classic("garver6")
    outcome = solve(from_cases([case], losses="consistent"), Settings(seed=seed))
    assert np.array_equal(outcome.best.plan, named_plan(case, "2-3 2-6 3-5 4-6 4-6"))
    assert outcome.alternatives[0][1] == 130


def test_the_published_algorithm_finds_its_published_cost():
    settings = Settings(method="cbga", genetic=GeneticOptions(stall_iterations=100))
    outcome = solve(from_cases([classic("garver6")], losses="two_phase"), settings)
    assert outcome.best.investment == 130
    assert outcome.lower_bound < 130
    assert not outcome.optimal


def test_no_circuit_of_a_constructive_plan_can_be_dropped():
    case = classic("south46")
    (built,) = solve(from_cases([case]), Settings(method="vgch")).best.plan
    assert shed_mw(case, built) < 1e-4
    for corridor in np.flatnonzero(built):
        assert shed_mw(case, built - (np.arange(len(built)) == corridor)) > 1e-4


def garver_population(**options):
    evaluator = Evaluator(from_cases([classic("garver6")]))
    return Cbga(Vgch(evaluator), Record(evaluator.clock), GeneticOptions(**options), np.random.default_rng(0))


def test_the_population_stays_diverse_and_the_iterations_are_limited():
    cbga = garver_population(population=8, diversity=0.2, max_iterations=40)
    cbga.populate(named_plan(classic("garver6"), "2-6 2-6 3-5 4-6 4-6"))
    cbga.evolve(patience=1000)
    plans = [individual.plan for individual in cbga.population]
    assert cbga.evaluator.clock.children == 40
    assert 1 < len(plans) <= 8
    assert min((a != b).sum() for k, a in enumerate(plans) for b in plans[:k]) >= 3


def test_diversity_never_costs_a_new_best_plan():
    case, cbga = classic("garver6"), garver_population(diversity=0.5)
    cbga.admit(named_plan(case, "3-5 3-5 4-6 4-6 4-6"))
    assert not cbga.admit(named_plan(case, "3-5 3-5 4-6 4-6 4-6 4-6"))
    assert cbga.admit(named_plan(case, "3-5 4-6 4-6 4-6"))
    assert [individual.score.objective for individual in cbga.population] == [110]


def test_a_seed_gives_the_same_search():
    study = from_cases([classic("ieee24")], losses="consistent")
    settings = Settings(method="cbga", seed=5, genetic=GeneticOptions(max_iterations=15))
    first, second = solve(study, settings), solve(study, settings)
    assert np.array_equal(first.best.plan, second.best.plan)
    assert first.lp_solves == second.lp_solves
    assert first.stop_reason == "iterations"


def test_a_corridor_listed_once_for_each_circuit_is_searched_as_one():
    case = classic("garver6")
    corridors = {name: np.tile(getattr(case, name), 4) for name in ("start", "end", "r_pu", "x_pu", "shift_rad")}
    listed = replace(
        case,
        **corridors,
        rating_mw=np.tile(case.rating_mw, 4),
        cost=np.tile(case.cost, 4),
        existing=np.r_[case.existing, np.zeros(45, int)],
        max_new=np.ones(60, int),
    )
    outcome = solve(from_cases([listed]), Settings())
    assert outcome.optimal
    assert np.flatnonzero(outcome.best.plan).tolist() == [10, 13, 28, 43]
    assert all(cost > 110 for _, cost in outcome.alternatives)


def test_without_a_feasible_plan_the_closest_one_sheds_least():
    case = replace(classic("garver6"), max_new=np.isin(np.arange(15), [4, 5, 8, 10, 12]).astype(int))
    least = min(shed_mw(case, case.max_new * (n >> np.cumsum(case.max_new) & 1)) for n in range(0, 64, 2))
    outcome = solve(from_cases([case]), Settings())
    assert not outcome.best.feasible
    assert outcome.lower_bound == np.inf
    assert 100 * outcome.best.dispatches[0].shed_pu.sum() == pytest.approx(least, abs=1e-3)
