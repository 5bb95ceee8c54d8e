"""The engine on distribution factors against one plain LP for each state."""

from dataclasses import replace

import numpy as np
import pytest

from pp_tnep.model.clock import Clock
from pp_tnep.model.operation.lp import Operation
from pp_tnep.model.operation.lp_pool import States
from pp_tnep.model.problem.study import State, after, applies
from pp_tnep.model.security.check import Check, Security
from pp_tnep.model.security.verification import assess

from .years import holds, random_year


def some_circuits(study, seed):
    return study.circuits(np.random.default_rng(seed).integers(0, 3, len(study.candidates)))


def breaches(study, circuits):
    """The states for which the engine found no dispatch, with whether it is certain that there is none."""
    check = Check(Security(study, Clock()), circuits, study.timeline.block(np.arange(len(study.conditions))))
    found = {State(int(c)): sure for c, sure in zip(check.intact.columns, check.intact.certain, strict=True)}
    wanted = ~np.isin(np.arange(len(study.conditions)), check.intact.columns)
    for breach in check.outages(wanted, all_of_them=True):
        for outage in check.contingencies.alike(breach.outage):
            found |= {State(int(c), outage): sure for c, sure in zip(breach.columns, breach.certain, strict=True)}
    return found


def states_of(study, circuits, found):
    for index in range(len(study.conditions)):
        yield State(index)
        for number, outage in enumerate(study.outages if State(index) not in found else ()):
            if applies(outage, circuits) and not (study.preventive and outage.branches):
                yield State(index, number)


@pytest.mark.parametrize("kind", ["fixed", "free", "preventive", "link"])
@pytest.mark.parametrize("seed", range(6))
def test_a_state_is_breached_exactly_if_its_lp_is_infeasible(seed, kind):
    options = {"fixed": kind == "fixed", "preventive": kind == "preventive", "links": kind == "link"}
    study = random_year(seed, n_step=4, **options)
    circuits = some_circuits(study, seed)
    found = breaches(study, circuits)
    for state in states_of(study, circuits, found):
        outage = None if state.outage is None else study.outages[state.outage]
        if holds(study, study.conditions[state.condition], circuits, outage):
            # Where the dispatch has a choice that the factors do not see, the engine may leave a state to the LP.
            assert state not in found or (kind in ("preventive", "link") and not found[state])
        else:
            assert state in found


@pytest.mark.parametrize("fixed", [True, False])
@pytest.mark.parametrize("seed", range(6))
def test_with_losses_it_agrees_with_the_operation_lp(seed, fixed):
    study = random_year(seed, fixed=fixed, losses="consistent")
    circuits, states = some_circuits(study, seed), States(study, Clock())
    found = breaches(study, circuits)
    for state in states_of(study, circuits, found):
        if states.operation(Operation, state, circuits).shortfall():
            assert state in found
        else:
            assert not found.get(state)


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
