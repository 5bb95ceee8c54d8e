"""The dispatch engine against plain LPs and power flows."""

from dataclasses import replace

import numpy as np
import pytest

from pp_tnep.model.clock import Clock
from pp_tnep.model.nodal.lp import NodalLp
from pp_tnep.model.nodal.pool import States
from pp_tnep.model.operation.engine import Engine
from pp_tnep.model.operation.goal import Goal
from pp_tnep.model.operation.outages import Outages
from pp_tnep.model.operation.verification import assess
from pp_tnep.model.problem.study import State, after, applies

from .oracle import random_study
from .plain_lp import stage_cost
from .rules import mixed_study
from .years import holds, random_year


def cost_of(study, plan):
    result = assess(study, plan, with_peaks=False)
    return result.objective - result.investment if result.feasible else np.inf


@pytest.mark.parametrize("seed", range(60))
def test_verdict_and_cost_are_those_of_the_plain_lp_under_any_mix_of_options(seed):
    study, plan = mixed_study(seed)
    right = pytest.approx(stage_cost(study, 0, plan[0]), rel=2e-5, abs=1e-5)
    assert cost_of(replace(study, exhaustive=bool(seed % 2)), plan) == right


@pytest.mark.parametrize("losses", ["none", "consistent"])
@pytest.mark.parametrize("seed", range(2, 6))
def test_a_stricter_rule_never_lowers_the_cost_and_a_limit_that_cannot_bind_changes_nothing(seed, losses):
    study, plan = mixed_study(seed, losses, always=("n-1", "priced"), never=("tolerance", "priced shedding"))
    corrective = replace(study, preventive=False, redispatch_pu=0.0)
    limits = [replace(study, preventive=True, redispatch_pu=limit) for limit in (1e3, 0.3, 0.05, 0.0)]
    costs = np.array([cost_of(each, plan) for each in (replace(corrective, outages=()), corrective, *limits)])
    assert (costs[1:] >= costs[:-1] * (1 - 2e-5)).all()
    assert costs[2] == pytest.approx(costs[1], rel=2e-5)


def barely_lossy(study):
    branches = replace(study.grid.branches, r_pu=1e-4 * study.grid.branches.r_pu)
    return replace(study, grid=replace(study.grid, branches=branches), losses="consistent")


@pytest.mark.parametrize("seed", range(100, 120))
def test_slight_losses_change_little_under_any_mix_of_options(seed):
    study, plan = mixed_study(seed)
    assert cost_of(barely_lossy(study), plan) == pytest.approx(stage_cost(study, 0, plan[0]), rel=2e-3, abs=1e-3)


def flows_with_losses(study, circuits, power):
    """On one circuit of each branch, by dense solves. The slack takes up the losses."""
    branches, slack = study.grid.branches, study.grid.units.bus[study.grid.units.is_slack]
    incidence = np.eye(len(power))[branches.start] - np.eye(len(power))[branches.end]
    b, kept, flow = circuits / branches.x_pu, np.delete(np.arange(len(power)), slack), 0.0
    for _ in range(50):
        drawn = np.abs(incidence).T @ (circuits * branches.loss_factor * flow**2) / 2
        net = power - drawn + incidence.T @ (b * branches.shift_rad)
        angle = np.linalg.lstsq((incidence.T * b @ incidence)[np.ix_(kept, kept)], net[kept], rcond=None)[0]
        flow = (incidence[:, kept] @ angle - branches.shift_rad) / branches.x_pu * (circuits > 0)
    return flow


@pytest.mark.parametrize("seed", range(6))
def test_a_preventive_dispatch_keeps_its_limits_after_every_outage_with_the_losses_of_that_state(seed):
    study = random_study(seed, ["preventive", "priced", "priced shedding", "scenarios"], "consistent")
    study = replace(study, exhaustive=bool(seed % 2))
    branches, loadings = study.grid.branches, []
    for index, dispatch in assess(study, np.minimum(study.candidates.at_most, 1)).dispatches.items():
        assert dispatch.feasible
        power = study.grid.units_to_buses @ dispatch.output_pu + dispatch.shed_pu - study.conditions[index].load_pu
        assert flows_with_losses(study, dispatch.circuits, power) == pytest.approx(dispatch.flow_pu, abs=2e-5)
        for outage in study.outages:
            flow = flows_with_losses(study, after(dispatch.circuits, outage), power)
            loadings.append(np.abs(flow / branches.emergency_max_pu).max())
    assert max(loadings) < 1 + 2e-5


@pytest.mark.parametrize("seed", range(6))
def test_a_shadow_price_is_what_a_wider_limit_saves(seed):
    study = random_study(seed, ["preventive", "priced", "priced shedding"])
    plan = np.array([[1, 1, 0, 0, 0]])
    operation = Engine(study, Clock()).operate(study.circuits(plan[0]), study.timeline.single(0), Goal.of(study))
    branches, widening = study.grid.branches, 1e-5
    limits = ("min_flow_pu", "max_flow_pu", "emergency_min_pu", "emergency_max_pu")
    wider = replace(branches, **{name: getattr(branches, name) * (1 + widening) for name in limits})
    saved = stage_cost(study, 0, plan[0]) - stage_cost(
        replace(study, grid=replace(study.grid, branches=wider)), 0, plan[0]
    )
    rent = sum(price * limit_pu(operation, limit) for limit, price in operation.solutions[0].binding.items())
    assert rent == pytest.approx(saved / widening, rel=1e-2, abs=1e-2)


def limit_pu(operation, limit):
    """In the unit of its shadow price: what the intact corridor would carry at the flow that reaches it."""
    topology = operation.topology
    if limit.outage >= 0:
        topology = topology.without(operation.study.outages[limit.outage])
    reached = (
        abs((topology.high if limit.sign > 0 else topology.low)[limit.index, 0]) if topology.gain[limit.index] else 0
    )
    return reached * abs(operation.topology.gain[limit.index])


def some_circuits(study, seed):
    return study.circuits(np.random.default_rng(seed).integers(0, 3, len(study.candidates)))


def failing_states(study, circuits):
    engine = Engine(study, Clock())
    operation = engine.operate(circuits, study.timeline.block(np.arange(len(study.conditions))))
    found = {State(int(column)) for column in operation.intact.columns}
    for outage, columns, _ in Outages(engine, operation).failed(operation.shortfall_pu == 0, all_of_them=True):
        found |= {State(int(c), alike) for c in columns for alike in operation.contingencies.alike(outage)}
    return found


def states_of(study, circuits, found):
    for index in range(len(study.conditions)):
        yield State(index)
        for number, outage in enumerate(study.outages if State(index) not in found else ()):
            if applies(outage, circuits) and not (study.preventive and outage.branches):
                yield State(index, number)


@pytest.mark.parametrize("kind", ["fixed", "free", "preventive", "link"])
@pytest.mark.parametrize("seed", range(6))
def test_a_state_fails_exactly_if_its_lp_is_infeasible(seed, kind):
    options = {"fixed": kind == "fixed", "preventive": kind == "preventive", "links": kind == "link"}
    study = random_year(seed, n_step=4, **options)
    circuits = some_circuits(study, seed)
    found = failing_states(study, circuits)
    for state in states_of(study, circuits, found):
        outage = None if state.outage is None else study.outages[state.outage]
        assert holds(study, study.conditions[state.condition], circuits, outage) == (state not in found)


@pytest.mark.parametrize("fixed", [True, False])
@pytest.mark.parametrize("seed", range(6))
def test_with_losses_it_agrees_with_the_nodal_lp(seed, fixed):
    study = random_year(seed, fixed=fixed, losses="consistent")
    circuits, states = some_circuits(study, seed), States(study, Clock())
    found = failing_states(study, circuits)
    for state in states_of(study, circuits, found):
        assert bool(states.lp(NodalLp, state, circuits).shortfall()) == (state in found)


@pytest.mark.parametrize("losses", ["none", "consistent"])
@pytest.mark.parametrize("kind", ["fixed", "free", "preventive", "shedding"])
@pytest.mark.parametrize("seed", range(3))
def test_a_survey_gives_each_step_the_verdict_of_solving_it_in_full(seed, kind, losses):
    study = random_year(seed, fixed=kind in ("fixed", "shedding"), preventive=kind == "preventive", losses=losses)
    if kind == "shedding":
        study = replace(study, shed_limit_pu=0.3, outage_shed_limit_pu=0.3)
    plan = np.full((1, len(study.candidates)), 1 + seed % 2)
    surveyed, solved = (assess(replace(study, exhaustive=full), plan).ledger for full in (False, True))
    assert surveyed.feasible.tolist() == solved.feasible.tolist()
    assert surveyed.secure.tolist() == solved.secure.tolist()
    verdicts_only = assess(replace(study, exhaustive=False), plan, with_peaks=False).ledger
    assert verdicts_only.secure.tolist() == solved.secure.tolist()
    assert not verdicts_only.peaks


def plain_flows(study, condition, circuits):
    """On one circuit of each branch, by a dense solve; None where load or generation is cut off from its slack."""
    grid, branches = study.grid, study.grid.branches
    power = np.bincount(grid.units.bus, np.nan_to_num(condition.scheduled_pu), grid.n_bus) - condition.load_pu
    incidence = np.eye(grid.n_bus)[branches.start] - np.eye(grid.n_bus)[branches.end]
    b, kept = circuits / branches.x_pu, np.delete(np.arange(grid.n_bus), grid.units.bus[grid.units.is_slack])
    matrix = (incidence.T * b @ incidence)[np.ix_(kept, kept)]
    if np.linalg.matrix_rank(matrix) < len(kept):
        return None
    angle = np.linalg.solve(matrix, (power + incidence.T @ (b * branches.shift_rad))[kept])
    return (incidence[:, kept] @ angle - branches.shift_rad) / branches.x_pu * (circuits > 0)


@pytest.mark.parametrize("seed", range(8))
def test_the_peak_flows_are_those_of_a_power_flow_for_each_step_and_outage(seed):
    study = random_year(seed, fixed=True, n_step=30, strength=0.6)
    study = replace(study, outages=study.outages[:-2])
    built = np.random.default_rng(seed).integers(0, 3, len(study.candidates))
    circuits, branches = study.circuits(built), study.grid.branches
    intact, secured = assess(study, built[None]).ledger.peaks[0]
    before = np.array([plain_flows(study, condition, circuits) for condition in study.conditions])
    worst, overloaded = np.zeros(before.shape), np.zeros(before.shape, bool)
    for outage in (outage for outage in study.outages if applies(outage, circuits)):
        for step, condition in enumerate(study.conditions):
            if (flow := plain_flows(study, condition, after(circuits, outage))) is None:
                flow = np.where(np.arange(len(circuits)) == outage.branches[0], np.inf, 0.0)
            worst[step] = np.maximum(worst[step], np.abs(flow))
            overloaded[step] |= (flow > branches.emergency_max_pu) | (flow < branches.emergency_min_pu)
    live = circuits > 0
    assert intact.flow_pu[live] == pytest.approx(np.abs(before).max(axis=0)[live])
    assert secured.flow_pu[live] == pytest.approx(worst.max(axis=0)[live])
    assert secured.hours_overloaded[live].tolist() == overloaded.sum(axis=0)[live].tolist()
    assert worst[secured.condition[live], np.flatnonzero(live)] == pytest.approx(worst.max(axis=0)[live])
