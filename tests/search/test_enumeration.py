"""The search against exhaustive enumeration on small random grids."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.reference.grid_case import classic
from pp_tnep.model.expansion.incurable import incurable_outages
from pp_tnep.model.nodal import lp
from pp_tnep.model.operation.verification import assess
from pp_tnep.search import solve
from pp_tnep.search.exact import branching
from pp_tnep.search.genetic import vgch
from pp_tnep.search.settings import GeneticOptions, Settings
from tests.model.oracle import FEATURES, optimum, plans, random_study, stage_cost
from tests.model.studies import from_cases

QUICK = GeneticOptions(population=6, stall_iterations=10)


def some_features(seed):
    rng = np.random.default_rng(seed)
    return [feature for feature in FEATURES if rng.random() < 0.25]


def objective(outcome):
    return outcome.best.objective if outcome.best.feasible else np.inf


@pytest.mark.parametrize("feature", ["plain", *FEATURES])
@pytest.mark.parametrize("seed", range(3))
def test_each_feature_alone(feature, seed):
    study = random_study(seed, [feature])
    outcome, right = solve(study, Settings(seed=seed, genetic=QUICK)), optimum(study)
    assert objective(outcome) == pytest.approx(right, abs=1e-4)
    assert outcome.lower_bound == pytest.approx(right, abs=1e-4)
    assert outcome.optimal == (right < np.inf)


@pytest.mark.parametrize("seed", range(12))
def test_features_combined(seed):
    study = random_study(100 + seed, some_features(seed))
    outcome = solve(study, Settings(method="milp", seed=seed, genetic=QUICK))
    assert objective(outcome) == pytest.approx(optimum(study), abs=1e-4)
    assert outcome.stop_reason == "proved"


@pytest.mark.parametrize("seed", range(12))
def test_losses_agree_with_a_fine_relaxation(seed):
    features = [feature for feature in some_features(seed) if feature not in ("preventive", "tolerance", "must run")]
    study = random_study(200 + seed, features, losses="consistent")
    assert objective(solve(study, Settings(genetic=QUICK))) == pytest.approx(optimum(study), rel=1e-3)


@pytest.mark.parametrize("method", ["vgch", "cbga"])
@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("seed", range(4, 10))
def test_heuristics_lie_above_the_optimum_and_bounds_below(method, large, seed, monkeypatch):
    if large:  # the bound and the MILP of large grids are other ones
        monkeypatch.setattr(branching, "LARGE_GRID", 0)
    features = [feature for feature in some_features(seed) if not (large and feature.startswith("pr"))]
    study = random_study(300 + seed, features, losses="consistent" if seed % 3 == 0 else "none")
    outcome, right = solve(study, Settings(method=method, genetic=QUICK)), optimum(study)
    slack = 1e-4 if study.losses == "none" or not study.prices_operation else 1e-3 * right
    assert outcome.lower_bound <= right + slack
    assert objective(outcome) >= right - 1e-4


@pytest.mark.parametrize("seed", range(8))
def test_the_shortcuts_of_large_grids_lose_no_optimum(seed, monkeypatch):
    for module in (lp, vgch, branching):
        monkeypatch.setattr(module, "LARGE_GRID", 0)
    study = random_study(600 + seed, some_features(seed + 20))
    (condition, *others) = study.conditions
    if seed % 2 and not study.prices_operation:  # two external grids without limits
        free = np.array([np.inf, np.inf, 0])
        limits = {"min_output_pu": condition.min_output_pu - free, "max_output_pu": condition.max_output_pu + free}
        study = replace(study, conditions=(replace(condition, **limits), *others))
    assert objective(solve(study, Settings(method="milp", genetic=QUICK))) == pytest.approx(optimum(study), abs=1e-4)


def test_where_an_extra_circuit_makes_things_worse():
    checked = 0
    for seed in range(400, 420):
        study = random_study(seed)
        branches = study.grid.branches
        trap = np.arange(len(branches)) >= len(branches) - 2  # short, weak and cheap: they draw flow and overload
        rating = np.where(trap, 0.05, branches.max_flow_pu)
        branches = replace(branches, x_pu=np.where(trap, 0.02, branches.x_pu), min_flow_pu=-rating, max_flow_pu=rating)
        candidates = replace(study.candidates, cost=np.where(trap[-5:], 0.1, study.candidates.cost))
        study = replace(study, grid=replace(study.grid, branches=branches), candidates=candidates)
        everything = study.candidates.at_most[0]
        if stage_cost(study, 0, everything) == np.inf and (right := optimum(study)) < np.inf:
            assert objective(solve(study, Settings(genetic=QUICK))) == pytest.approx(right)
            checked += 1
    assert checked >= 5


@pytest.mark.parametrize("seed", range(4))
def test_two_phase_losses_give_the_cheapest_plan_that_passes_them(seed):
    study = random_study(500 + seed, losses="two_phase")
    right = next((cost for cost, plan in plans(study) if assess(study, plan).feasible), np.inf)
    outcome = solve(study, Settings(method="milp", genetic=QUICK))
    assert objective(outcome) == pytest.approx(right)
    assert outcome.lower_bound <= right


@pytest.mark.parametrize("feature", ["n-1", "preventive"])
def test_an_outage_called_incurable_fails_every_plan(feature):
    named = 0
    for seed in range(6):
        study = random_study(seed, [feature])
        most = study.candidates.at_most * (np.arange(5) == 0)
        study = replace(study, candidates=replace(study.candidates, at_most=most))
        for outage in incurable_outages(study):
            assert optimum(replace(study, outages=(study.outages[outage],))) == np.inf
            named += 1
    assert named


def test_a_new_circuit_can_be_an_incurable_outage_too():
    case = classic("garver6")
    to_bus_6 = case.end == 5  # the grid needs its generator, and may have one circuit to it: 4-6
    only_one = replace(case, max_new=np.where(to_bus_6, case.start == 3, 4), load_mw=case.load_mw * 0.7)
    study = from_cases([only_one], n_minus_1=True)
    assert [study.outages[outage].branches for outage in incurable_outages(study)] == [(15 + 13,)]
    closest = solve(study, Settings(genetic=QUICK)).best
    assert [study.outages[o.outage].branches for o in closest.outages if not o.dispatch.feasible] == [(15 + 13,)]
