"""A long study, block by block: a verdict and a few numbers for each condition, with LPs only where flows fail."""

from __future__ import annotations

import uuid
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..clock import Clock
from ..flows.loadings import Loadings, Peaks
from ..flows.lossy_outages import LossyOutages
from ..operation.assessment import Dispatch
from ..operation.ledger import Ledger
from ..operation.pricing import hourly_costs
from ..problem.grid import Floats, Ints
from ..problem.study import Plan, State, Study
from ..problem.timeline import Timeline, split
from ..workers import shared_out
from .check import Check, Security
from .condition import Solver, dispatch_of, note_dispatch

_SHEDDING_WORK = 2e7  # conditions x buses**2, up to which each that fails gets an LP to say how much it sheds
_BLOCK = 768  # conditions
_FREE_BLOCK = 384  # conditions in a block that takes LPs: short enough to share out evenly and to show progress


class Task(NamedTuple):
    study: Study  # without conditions
    token: str  # the same for all tasks of a survey
    timeline: Timeline
    indices: Ints  # of its conditions in the whole study
    durations: Floats
    circuits: Ints
    nearest: bool
    quantify: bool
    with_peaks: bool
    known: Peaks | None


@dataclass(frozen=True, eq=False)
class Findings:
    indices: Ints
    ledger: Ledger
    costs: Floats  # as `hourly_costs`, times the hours
    severity: Floats  # per condition: how far the intact grid is from its limits, in pu; 0 where it keeps them
    failures: dict[int, tuple[float, int]]  # by outage: its worst excess, and that condition
    lp_solves: int


def survey(study: Study, plan: Plan, nearest: bool, workers: int, ledger: Ledger | None) -> Iterator[Findings]:
    """Each block's findings, in order.

    They have peaks if there is a `ledger`. The caller enters them in it, and those known so far then save work.
    """
    timeline, token = study.timeline, uuid.uuid4().hex
    bare = replace(study, conditions=(), step_hours=None)
    quantify = len(timeline) * study.grid.n_bus**2 <= _SHEDDING_WORK

    def tasks() -> Iterator[Task]:
        for stage, built in enumerate(plan):
            every = timeline.in_stage(stage)
            size = min(_FREE_BLOCK if nearest and has_free_dispatch(study) else _BLOCK, -(-len(every) // workers))
            for indices in split(every, size):
                known = ledger.peaks[stage][1] if ledger and stage in ledger.peaks else None
                part = timeline.only(indices), indices, study.durations[indices], study.circuits(built)
                yield Task(bare, token, *part, nearest, quantify, ledger is not None, known)

    try:
        yield from shared_out(_in_worker, tasks, workers)
    finally:
        _WORKER_STATE.pop(token, None)


def has_free_dispatch(study: Study) -> bool:
    first = study.conditions[0]
    return study.grid.units.share is None and int((first.max_output_pu > first.min_output_pu).sum()) > 1


_WORKER_STATE: dict[str, Security] = {}


def _in_worker(task: Task) -> Findings:
    """The factors and the known dispatches stay with the worker for its next block, but no two threads share them."""
    security = _WORKER_STATE.pop(task.token, None) or Security(replace(task.study, conditions=task.timeline), Clock())
    findings = _Block(security, task).findings()
    _WORKER_STATE.clear()
    _WORKER_STATE[task.token] = security
    return findings


class _Block:
    def __init__(self, security: Security, task: Task) -> None:
        self._task, self._security, self._count = task, security, len(task.indices)
        self._study = replace(security.study, conditions=task.timeline)
        self._solver = Solver(self._study, security.clock, 0.0)
        self._ledger, self._costs = Ledger.blank(self._count), np.zeros((self._count, 4))
        self._severity = np.zeros(self._count)
        self._failures: dict[int, tuple[float, int]] = {}

    def findings(self) -> Findings:
        task, solves = self._task, self._security.clock.lp_solves
        if self._study.losses != "two_phase" and self._security.can_check(task.circuits):
            self._by_flows()
        else:
            self._by_lps()
        costs, solves = task.timeline.hours @ self._costs, self._security.clock.lp_solves - solves
        return Findings(task.indices, self._ledger, costs, self._severity, self._failures, solves)

    def _by_lps(self) -> None:
        for column in range(self._count):
            intact = self._solve(column)
            failed = [result for result in self._solver.corrective(column, intact) if not result.feasible]
            self._ledger.secure[column] = intact.feasible and not failed
            for result in failed:
                self._note_failure(result.outage, 0.0, column)

    def _by_flows(self) -> None:
        task, study, ledger = self._task, self._study, self._ledger
        block = task.timeline.block(np.arange(self._count))
        check = Check(self._security, task.circuits, block, nearest=task.nearest and not study.prices_operation)
        self._note_flows(check, block.sheddable_pu.sum(axis=1))
        breach = check.intact
        ledger.feasible[breach.columns], self._severity[breach.columns] = False, breach.excess_pu
        ledger.shed_pu[breach.columns] = ledger.spill_pu[breach.columns] = np.nan
        needs_lp = np.zeros(self._count, bool)
        needs_lp[breach.columns] = ~breach.certain | task.quantify | study.prices_operation
        if study.prices_operation:
            needs_lp |= not check.rigid or self._shedding_may_pay()
            for column in np.flatnonzero(~needs_lp).tolist():
                self._note_costs(column, dispatch_of(check, column))
        for column in np.flatnonzero(needs_lp).tolist():
            dispatch = self._solve(column, dispatch_of(check, column) if ledger.feasible[column] else None)
            if not check.rigid and dispatch.solved and not np.isnan(dispatch.angle_rad).any():
                check.flows.flow[:, column] = dispatch.corridor_flows(study.corridors)
                check.flows.setting[:, column] = check.steps.levers.setting(
                    dispatch.output_pu, dispatch.flow_pu, task.circuits, dispatch.added_rad
                )
        if task.with_peaks:
            peaks = peak_flows(study, check, task.indices, task.durations, task.known)
            ledger.note_peaks(int(task.timeline.stage[0]), peaks)
        self._secure(check)

    def _note_flows(self, check: Check, demand_pu: Floats) -> None:
        ledger, flows, levers = self._ledger, check.flows, check.steps.levers
        per_branch = check.topology.branch_flows(flows.flow, flows.setting[levers.of_links])
        per_branch /= self._study.grid.branches.factors(check.steps.rating)
        ledger.note_flows(
            np.arange(self._count), self._study.grid, demand_pu, flows.setting[: levers.n_unit], per_branch
        )
        ledger.losses_pu[:] = levers.link_losses(flows.setting)
        if self._security.lossy:
            ledger.losses_pu += check.topology.curvature[:, 0] @ flows.flow**2
        ledger.shed_pu[:] = ledger.spill_pu[:] = 0.0
        ledger.feasible[:] = True
        for values in (ledger.losses_pu, ledger.loading):
            values[np.isinf(flows.unbalanced)] = np.nan

    def _shedding_may_pay(self) -> bool:
        prices = self._study.prices
        return bool(prices.shed) and (self._study.grid.units.are_priced or prices.losses > prices.shed)

    def _solve(self, column: int, holds: Dispatch | None = None) -> Dispatch:
        study, solver = self._study, self._solver
        if holds is None or study.preventive:
            holds = solver.least_shed(column, self._task.circuits)[0]
        dispatch = solver.improve(column, holds, [])[0] if study.prices_operation else holds
        note_dispatch(self._ledger, column, study, dispatch)
        self._note_costs(column, dispatch)
        if dispatch.feasible:
            self._severity[column] = 0.0
        return dispatch

    def _note_costs(self, column: int, dispatch: Dispatch) -> None:
        self._costs[column] = hourly_costs(self._study, self._study.conditions[column], dispatch)

    def _secure(self, check: Check) -> None:
        """A step that has failed one outage is spared the LPs for the others."""
        secure = self._ledger.secure
        secure[:] = self._ledger.feasible
        for breach in check.outages(secure.copy() if check.rigid else secure):
            assert breach.outage is not None
            fails = breach.certain.copy()
            for position in np.flatnonzero(~fails & secure[breach.columns]):
                state = State(int(breach.columns[position]), breach.outage)
                fails[position] = self._solver.states.shortfall(state, self._task.circuits) > 0
            secure[breach.columns[fails]] = False
            if fails.any():
                worst = np.where(fails, breach.excess_pu, -1.0).argmax()
                for outage in check.contingencies.alike(breach.outage):
                    self._note_failure(outage, float(breach.excess_pu[worst]), int(breach.columns[worst]))

    def _note_failure(self, outage: int, excess_pu: float, column: int) -> None:
        found = excess_pu, int(self._task.indices[column])
        self._failures[outage] = max(self._failures.get(outage, found), found, key=lambda entry: entry[0])


def loadings_of(study: Study, check: Check, known: Peaks | None = None) -> Loadings:
    """With losses, the flows after an outage are estimates."""
    loadings = Loadings(
        study, check.topology, check.flows.flow, check.flows.setting[check.steps.levers.of_links], check.steps.rating
    )
    if len(check.contingencies):
        loadings.add_simple(check.contingencies, check.rigid, known)
    for outage, topology, flow in check.irregular_flows():
        loadings.add(outage, topology, flow)
    return loadings


def peak_flows(
    study: Study, check: Check, conditions: Ints, durations: Floats, known: Peaks | None
) -> tuple[Peaks, Peaks]:
    """Intact and after an outage. With losses, each peak after an outage is then worked out by a power flow."""
    peaks = loadings_of(study, check, known).peaks(conditions, durations)
    after = peaks[1]
    if study.losses != "none" and len(check.contingencies):
        kind = np.where(after.outage >= 0, check.contingencies.kind_of[after.outage], -1)
        rises = True if known is None else after.flow_pu > 0.97 * known.flow_pu
        branch = np.flatnonzero((kind >= 0) & np.isfinite(after.flow_pu) & rises)
        step = np.searchsorted(conditions, after.condition[branch])
        solver, corridors = LossyOutages(check.contingencies, check.steps, check.flows), check.topology.corridors
        for part in split(np.arange(len(branch)), 256) if len(branch) else ():
            flow, over = solver.solved(kind[branch[part]], step[part])
            exact = np.abs(
                flow[corridors.of_branch[branch[part]], np.arange(len(part))] * corridors.share[branch[part]]
            )
            if check.steps.rating is not None:
                exact /= study.grid.branches.factors(check.steps.rating[:, step[part]])[
                    branch[part], np.arange(len(part))
                ]
            after.flow_pu[branch[part]] = np.where(np.isfinite(over), exact, after.flow_pu[branch[part]])
    return peaks
