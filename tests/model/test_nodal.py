"""The warm LP and its shortcuts against plain, cold ones."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.reference.grid_case import classic
from benchmarks.reference.textbook_milp import shed_mw
from pp_tnep.model.clock import Clock, TimeUp
from pp_tnep.model.expansion.big_m import plain_shifts
from pp_tnep.model.expansion.milp import Expansion
from pp_tnep.model.operation.verification import assess
from pp_tnep.model.problem.study import State
from pp_tnep.model.solver import Program
from pp_tnep.search.evaluator import Evaluator

from .oracle import plans, random_study, stage_cost
from .studies import from_cases, named_plan


def random_plans(case, count, circuits):
    rng = np.random.default_rng(1)
    size = len(case.cost)
    return [
        np.minimum(np.bincount(rng.integers(size, size=circuits), minlength=size), case.max_new) for _ in range(count)
    ]


@pytest.mark.parametrize("name", ["garver6", "ieee24", "south46"])
def test_the_edited_lp_sheds_what_the_reference_does(name):
    case = classic(name)
    evaluator = Evaluator(from_cases([case]))
    for built in random_plans(case, 25, len(case.cost) // 2):
        assert 100 * evaluator.score(built[None]).shortfall == pytest.approx(shed_mw(case, built), abs=1e-3)


@pytest.mark.parametrize(("name", "circuits"), [("garver6", 16), ("ieee24", 70), ("south46", 90)])
def test_warm_verdicts_with_losses_match_the_reference(name, circuits):
    case = classic(name)
    evaluator, verdicts = Evaluator(from_cases([case], losses="consistent")), set()
    for built in random_plans(case, 15, circuits):
        feasible = evaluator.score(built[None]).feasible
        assert feasible == (shed_mw(case, built, losses=True) < 1e-4)
        verdicts.add(feasible)
    assert verdicts == {True, False}


@pytest.mark.parametrize(
    ("name", "plan", "least_mw"),
    [
        ("garver6", "2-3 2-6 3-5 4-6 4-6", 31.32),
        ("ieee24", "6-10 7-8 7-8 10-12 14-16 20-23", 202.48),
        ("south46", "5-6 5-6 18-20 20-21 20-21 20-23 42-43 46-6", 323.67),
    ],
)
def test_least_losses_are_the_known_ones_and_obey_the_physics(name, plan, least_mw):
    case = classic(name)
    study = from_cases([case], losses="consistent")
    dispatch = assess(study, named_plan(case, plan)).dispatches[0]
    branches, live = study.grid.branches, dispatch.circuits > 0
    across = dispatch.angle_rad[branches.start] - dispatch.angle_rad[branches.end]
    loss = dispatch.circuits * branches.r_pu / (branches.r_pu**2 + branches.x_pu**2) * across**2
    flow = dispatch.circuits * across / branches.x_pu
    drawn = np.bincount(np.r_[branches.start, branches.end], np.r_[flow + loss / 2, loss / 2 - flow])
    generated = np.bincount(study.grid.units.bus, dispatch.output_pu, len(drawn))
    assert dispatch.feasible
    assert 100 * loss.sum() == pytest.approx(least_mw, abs=0.02)
    assert 100 * np.abs(generated - case.load_mw / 100 - drawn).sum() < 0.01
    assert (np.abs(dispatch.flow_pu) <= branches.max_flow_pu + 1e-6)[live].all()


def test_losses_are_not_invented_to_get_rid_of_power():
    study = random_study(2, losses="consistent")
    (condition,) = study.conditions
    everything = study.candidates.at_most
    wide = np.full(len(study.grid.branches), 10.0)
    grid = replace(study.grid, branches=replace(study.grid.branches, min_flow_pu=-wide, max_flow_pu=wide))
    surplus = np.array([1.5 * condition.load_pu.sum(), 0, 0])
    forced = replace(condition, min_output_pu=surplus, max_output_pu=surplus)
    study = replace(study, grid=grid, conditions=(forced,))
    assert stage_cost(study, 0, everything[0]) == 0, "the relaxation should be fooled"
    result = assess(study, everything)
    assert not result.feasible
    assert result.dispatches[0].spill_pu.sum() > 0.1


@pytest.mark.parametrize("features", [["n-1"], ["preventive"], ["n-1", "scenarios", "unit outages", "links"]])
def test_lazy_outages_and_the_cache_agree_with_solving_every_state(features):
    study = random_study(3, features)
    evaluator, every = Evaluator(study), plans(study)
    for index in np.random.default_rng(0).permutation(len(every))[:15]:
        plan = every[index][1]
        evaluator.score(plan, quick=True)
        right = stage_cost(study, 0, plan[0]) < np.inf
        assert evaluator.score(plan).feasible == assess(study, plan).feasible == right


@pytest.mark.parametrize("name", ["ieee24", "south46"])
def test_cut_sets_raise_the_bound_but_not_past_the_optimum(name):
    study = from_cases([classic(name)])
    plain, cut = (Expansion(study, Clock(), [State(0)]).relax(rounds) for rounds in (0, 10))
    assert 1.1 * plain < cut <= {"ieee24": 152, "south46": 72.87}[name]


def test_a_vector_group_leaves_no_shift_behind():
    study = from_cases([classic("ieee24")])
    branches = study.grid.branches
    low_voltage = (branches.start < 10).astype(int) - (branches.end < 10)
    grid = replace(study.grid, branches=replace(branches, shift_rad=np.radians(150) * low_voltage))
    assert np.abs(plain_shifts(grid)).max() < 1e-9


def test_an_infeasible_lp_has_no_objective_and_a_spent_clock_stops_it():
    clock = Clock()
    program = Program(clock)
    column = program.add_columns(1, 0, 1, cost=1.0)
    row = program.add_rows(1, 2, 3, (column, 1.0))
    assert not program.solve()
    assert program.infeasible
    assert program.objective == np.inf
    program.set_row_bounds(row, 0.5, 3)
    assert program.solve()
    assert program.objective == 0.5
    clock.interrupted = True
    with pytest.raises(TimeUp):
        program.solve()
