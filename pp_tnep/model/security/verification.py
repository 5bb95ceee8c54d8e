"""The last word on a plan: every state checked again, on models that the search never touched."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from ..clock import Clock
from ..operation.assessment import Assessment, Dispatch, OutageResult
from ..operation.ledger import Ledger
from ..operation.lp_pool import States
from ..operation.pricing import hourly_costs
from ..problem.grid import Ints
from ..problem.study import Plan, State, Study
from ..problem.timeline import split
from ..workers import shared_out
from .check import Check, Security, pays_to_screen
from .condition import Solver, note_dispatch
from .days import Days, on_schedule
from .survey import has_free_dispatch, peak_flows, survey

_DETAILED_WORK = 1500  # buses x conditions of each stage of a long study that are described in full
_MOST_DETAILED = 48
_WORTH_WORKERS = 2e6  # buses x outages of one condition; fewer are checked before workers have started
_OUTAGE_WORK = 4000  # buses x failed outages of a long study whose shedding is worked out


def assess(
    study: Study,
    plan: Plan,
    seconds: float = math.inf,
    workers: int = 1,
    on_progress: Callable[[float], None] | None = None,
    with_peaks: bool = True,
) -> Assessment:
    """Verify a plan and find its best dispatches. `on_progress` hears what share of the conditions is done.

    The verdict is always completed. `seconds` limits only the search for better dispatches than the ones that
    prove it, and only where they do not decide the objective. In a long study, finding each branch's peak loadings
    takes longer than the verdict; they are left out unless `with_peaks`.
    """
    if study.grid.stores:
        return _with_stores(study, plan, seconds, workers, on_progress, with_peaks)
    verifier = _Verifier(study, plan, seconds, on_progress or (lambda _: None))
    if study.exhaustive:
        verifier.solve_all(workers)
    else:
        verifier.survey(workers, with_peaks)
    generation, losses, shed, curtailment = verifier.costs.tolist()
    return Assessment(
        plan=plan,
        feasible=bool(verifier.ledger.secure.all()),
        dispatches=verifier.dispatches,
        outages=tuple(verifier.outages),
        ledger=verifier.ledger,
        investment=study.investment(plan),
        generation_cost=generation,
        loss_cost=losses,
        shed_cost=shed,
        curtailment_cost=curtailment,
        lp_solves=verifier.clock.lp_solves,
    )


def _with_stores(
    study: Study,
    plan: Plan,
    seconds: float,
    workers: int,
    on_progress: Callable[[float], None] | None,
    with_peaks: bool,
) -> Assessment:
    """The stores follow their best schedule in the intact grid. After an outage, only their power limits them."""
    stored = Days(States(study, Clock())).schedule(plan)
    held = assess(on_schedule(study, stored[0]), plan, seconds, workers, on_progress, with_peaks)
    if (held.ledger.secure == held.ledger.feasible).all():
        return replace(held, stored=stored)
    free = assess(replace(study, grid=replace(study.grid, stores=None)), plan, 0.0, workers, with_peaks=False)
    held.ledger.secure[:] = held.ledger.feasible & free.ledger.secure
    return replace(held, stored=stored, outages=free.outages, feasible=bool(held.ledger.secure.all()))


def _doubts(security: Security, circuits: Ints, condition: int) -> Iterator[tuple[int, bool]]:
    """The outages for which power flows find no dispatch, and whether it is certain that there is none."""
    check = Check(security, circuits, security.study.timeline.single(condition))
    for breach in check.outages(np.ones(1, bool), all_of_them=True):
        assert breach.outage is not None
        yield from ((outage, bool(breach.certain[0])) for outage in check.contingencies.alike(breach.outage))


def _doubts_among(task: tuple[Study, Ints, range]) -> list[tuple[int, bool]]:
    study, circuits, numbers = task
    security = Security(replace(study, outages=tuple(study.outages[k] for k in numbers)), Clock())
    return [(numbers[outage], certain) for outage, certain in _doubts(security, circuits, 0)]


class _Verifier:
    def __init__(self, study: Study, plan: Plan, seconds: float, on_progress: Callable[[float], None]) -> None:
        self.study, self._plan, self._seconds, self._on_progress = study, plan, seconds, on_progress
        self.clock = Clock()
        self._solver, self._security = Solver(study, self.clock, seconds), Security(study, self.clock)
        self._circuits = [study.circuits(built) for built in plan]
        self.ledger, self.costs = Ledger.blank(len(study.conditions)), np.zeros(4)
        self.dispatches: dict[int, Dispatch] = {}
        self.outages: list[OutageResult] = []

    def solve_all(self, workers: int) -> None:
        study, solver = self.study, self._solver
        least_shed = [
            solver.least_shed(index, self._circuits[stage]) for index, stage in enumerate(study.timeline.stage)
        ]
        for index, condition in enumerate(study.conditions):
            dispatch, outages = solver.improve(index, *least_shed[index])
            self.dispatches[index] = dispatch
            outages = outages + self._corrective(index, dispatch, workers)
            note_dispatch(self.ledger, index, study, dispatch)
            self.ledger.secure[index] = dispatch.feasible and all(result.feasible for result in outages)
            self.outages += outages
            self.costs += condition.hours * hourly_costs(study, condition, dispatch)
            self._on_progress((index + 1) / len(study.conditions))
        for stage, circuits in enumerate(self._circuits):
            for indices in split(study.timeline.in_stage(stage)) if self._security.can_check(circuits) else ():
                self._note_peaks(stage, indices)

    def _corrective(self, condition: int, intact: Dispatch, workers: int) -> list[OutageResult]:
        study, circuits, solver = self.study, intact.circuits, self._solver
        if not (intact.feasible and study.outages and pays_to_screen(study, 1) and self._security.can_check(circuits)):
            return solver.corrective(condition, intact)
        if workers == 1 or study.preventive or len(study.outages) * study.grid.n_bus < _WORTH_WORKERS:
            doubts = _doubts(self._security, circuits, condition)
        else:
            alone = replace(study, conditions=(study.conditions[condition],), step_hours=None)
            shares = [(alone, circuits, range(k, len(study.outages), workers)) for k in range(workers)]
            doubts = chain.from_iterable(shared_out(_doubts_among, lambda: shares, workers))
        results: list[OutageResult] = []
        for outage, certain in doubts:
            if study.guards(outage):  # the intact LP has guarded against it
                continue
            late = self.clock.elapsed > self._seconds
            if late and has_free_dispatch(study) and not all(result.feasible for result in results):
                break  # the verdict is settled, and each further failure would take LPs
            known = late and certain
            results.append(
                OutageResult(condition, outage, None) if known else solver.after(State(condition, outage), circuits)
            )
        return sorted(results, key=lambda result: result.outage)

    def _note_peaks(self, stage: int, indices: Ints) -> None:
        """Of the dispatches found; at a fixed dispatch, of the schedules before any shedding."""
        study, circuits, levers = self.study, self._circuits[stage], self._security.levers
        dispatches = [self.dispatches[index] for index in indices.tolist()]
        setting = np.column_stack([levers.setting(d.output_pu, d.flow_pu, circuits, d.added_rad) for d in dispatches])
        relief = np.column_stack([d.shed_pu - d.spill_pu for d in dispatches])
        check = Check(self._security, circuits, study.timeline.block(indices), given=(setting, relief))
        self.ledger.note_peaks(stage, peak_flows(study, check, indices, study.durations[indices], None))

    def survey(self, workers: int, with_peaks: bool) -> None:
        study, ledger = self.study, self.ledger
        severity, done = np.zeros(len(study.conditions)), 0
        failures: dict[tuple[int, int], tuple[float, int]] = {}
        for findings in survey(study, self._plan, self._seconds == math.inf, workers, ledger if with_peaks else None):
            ledger.take_in(findings.indices, findings.ledger)
            severity[findings.indices] = findings.severity
            self.costs += findings.costs
            self.clock.lp_solves += findings.lp_solves
            for outage, found in findings.failures.items():
                key = int(study.timeline.stage[found[1]]), outage
                failures[key] = max(failures.get(key, found), found, key=lambda entry: entry[0])
            done += len(findings.indices)
            self._on_progress(done / len(severity))
        for stage in range(study.n_stage):
            self._describe(stage, severity)
        worst_first = sorted(failures.items(), key=lambda entry: -entry[1][0])
        for rank, ((stage, outage), (_, condition)) in enumerate(worst_first):
            result = OutageResult(condition, outage, None)
            if rank * study.grid.n_bus <= _OUTAGE_WORK and not study.guards(outage):
                result = self._solver.after(State(condition, outage), self._circuits[stage])
            self.outages.append(result if not result.feasible else OutageResult(condition, outage, None))
        self.outages.sort(key=lambda result: (result.condition, result.outage))

    def _describe(self, stage: int, severity: Ints) -> None:
        """The stage's peak, then the steps that fail worst, then the most loaded."""
        study, ledger, solver = self.study, self.ledger, self._solver
        indices = study.timeline.in_stage(stage)
        is_peak = np.arange(len(indices)) == ledger.demand_pu[indices].argmax()
        order = np.lexsort(
            (-ledger.loading[indices], -severity[indices], -np.nan_to_num(ledger.shed_pu[indices]), ~is_peak)
        )
        for index in np.sort(indices[order[: np.clip(_DETAILED_WORK // study.grid.n_bus, 2, _MOST_DETAILED)]]).tolist():
            dispatch, guards = solver.least_shed(index, self._circuits[stage])
            if study.prices_operation or has_free_dispatch(study):
                dispatch = solver.improve(index, dispatch, guards)[0]
            self.dispatches[index] = dispatch
            demand, feasible = ledger.demand_pu[index], ledger.feasible[index]
            note_dispatch(ledger, index, study, dispatch)
            ledger.demand_pu[index], ledger.feasible[index] = demand, feasible and dispatch.feasible
            ledger.secure[index] &= dispatch.feasible
