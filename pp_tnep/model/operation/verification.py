"""The last word on a plan: every state checked again, by an engine that the search never touched."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain

import numpy as np

from ..blas import one_thread
from ..clock import Clock, TimeUp
from ..problem.dispatch import Dispatch
from ..problem.grid import Floats, Ints
from ..problem.study import Plan, Study
from ..problem.timeline import split
from ..workers import shared_out
from .assessment import Assessment, OutageResult
from .details import Details, most_telling
from .engine import Engine
from .goal import ANY, Goal
from .ledger import Ledger
from .meter import Meter, Readings
from .outages import Outages
from .peaks import peak_flows
from .result import Operation
from .survey import Findings, Task, findings, findings_of, survey
from .windows import operations

_WORTH_WORKERS = 2e6  # buses x outages of one condition; fewer are checked before workers have started
_OUTAGE_WORK = 4000  # buses x failed outages of a long study whose shedding is worked out
_STRETCHES = (0.0, 0.05, 0.3, 0.55, 0.8)  # where they start, as a share of the steps
_LONGEST_STRETCH = 96
_ESTIMATING_S = 1.5
_LISTED_BUSES = 300  # up to which the outages that only take redispatch are described too


@one_thread()
def assess(
    study: Study,
    plan: Plan,
    seconds: float = math.inf,
    workers: int = 1,
    on_progress: Callable[[float], None] | None = None,
    with_peaks: bool = True,
    meter: Meter | None = None,
) -> Assessment:
    """Verify a plan and find its best dispatches. `on_progress` hears what share of the conditions is done.

    The verdict is always completed. Once `seconds` have passed, any dispatch that holds will do, unless it has a
    price. In a long study, finding each branch's peak loadings takes longer than the verdict; they are left out
    unless `with_peaks`. A `meter` reads every step, so each that fails is then solved for its shedding.
    """
    verifier = _Verifier(study, plan, seconds, on_progress or (lambda _: None), meter)
    if study.exhaustive:
        verifier.solve_all(workers)
    else:
        verifier.survey(workers, with_peaks)
    generation, losses, shed, curtailment = verifier.costs.tolist()
    stores, settings = study.grid.stores, verifier.settings
    return Assessment(
        plan=plan,
        feasible=bool(verifier.ledger.secure.all()),
        dispatches=dict(sorted(verifier.dispatches.items())),
        outages=tuple(sorted(verifier.outages, key=lambda result: (result.condition, result.outage))),
        ledger=verifier.ledger,
        investment=study.investment(plan),
        generation_cost=generation,
        loss_cost=losses,
        shed_cost=shed,
        curtailment_cost=curtailment,
        lp_solves=verifier.clock.lp_solves,
        settings=settings,
        stored=(settings[:, stores.unit], verifier.levels) if stores and settings is not None else None,
        readings=Readings.joined(verifier.readings) if meter else None,
    )


def estimated_seconds(study: Study, plan: Plan, goal: Goal) -> float:
    """What verifying a long study takes on one core, judging by a few stretches of its steps."""
    every, engine, rates = study.timeline.in_stage(study.n_stage - 1), Engine(study, Clock()), list[float]()
    circuits, size = study.circuits(plan[-1]), 2
    for start in _STRETCHES:
        indices, began = every[int(start * len(every)) :][:size], engine.clock.elapsed
        task = Task(
            study,
            "",
            study.timeline.only(indices),
            indices,
            study.durations[indices],
            circuits,
            goal,
            False,
            False,
            None,
        )
        for _ in findings(engine, task):
            pass
        rates.append((engine.clock.elapsed - began) / len(indices))
        if (left := _ESTIMATING_S - engine.clock.elapsed) <= 0 and len(rates) > 1:
            break
        size = int(np.clip(left / 2 / rates[-1], 4, _LONGEST_STRETCH))
    # Short stretches bear the work that a long one does only once.
    return float(np.mean(sorted(rates)[: max(len(rates) // 2, 1)])) * len(study.conditions)


def _failing(engine: Engine, operation: Operation, wanted: Floats) -> Iterator[tuple[int, int]]:
    """Each outage and step that fails."""
    for outage, columns, _ in Outages(engine, operation).failed(wanted, all_of_them=True):
        assert outage is not None
        yield from ((alike, column) for alike in operation.contingencies.alike(outage) for column in columns.tolist())


def _failing_among(task: tuple[Study, Ints, Floats, range]) -> list[tuple[int, int]]:
    study, circuits, wanted, numbers = task
    engine = Engine(replace(study, outages=tuple(study.outages[k] for k in numbers)), Clock())
    operation = engine.operate(circuits, study.timeline.block(np.arange(len(wanted))))
    return [(numbers[outage], column) for outage, column in _failing(engine, operation, wanted)]


class _Verifier:
    def __init__(
        self, study: Study, plan: Plan, seconds: float, on_progress: Callable[[float], None], meter: Meter | None
    ) -> None:
        self._meter, self.readings = meter, list[Readings]()
        self.study, self._plan, self._seconds, self._on_progress = study, plan, seconds, on_progress
        self.clock, count = Clock(), len(study.conditions)
        self._engine = Engine(study, self.clock)
        self.ledger, self.costs, self._severity = Ledger.blank(count), np.zeros(4), np.zeros(count)
        self.dispatches: dict[int, Dispatch] = {}
        self.outages: list[OutageResult] = []
        self.settings: Floats | None = None
        self.levels = np.zeros((count, len(study.grid.stores.unit) if study.grid.stores else 0))
        self._done = 0

    @property
    def _is_late(self) -> bool:
        return self.clock.elapsed >= self._seconds

    def _goal(self) -> Goal:
        return ANY if self._is_late and not self.study.prices_operation else Goal.of(self.study)

    def _take_in(self, found: Findings) -> None:
        self.ledger.take_in(found.indices, found.ledger)
        self._severity[found.indices] = found.severity
        self.costs += found.costs
        if found.settings is not None:
            if self.settings is None:
                self.settings = np.full((len(self._severity), found.settings.shape[1]), np.nan)
            self.settings[found.indices] = found.settings
        if found.stored is not None:
            self.levels[found.indices] = found.stored
        if found.readings:
            self.readings.append(found.readings)
        self._done += len(found.indices)
        self._on_progress(self._done / len(self._severity))

    def solve_all(self, workers: int) -> None:
        study = self.study
        for stage, built in enumerate(self._plan):
            every = study.timeline.in_stage(stage)
            for part in [every] if study.grid.stores else split(every):
                for rows, operation in self._best(study.circuits(built), part):
                    indices = part[rows]
                    found = findings_of(operation, indices, study.timeline.hours[indices])
                    peaks = peak_flows(self._engine, operation, indices, study.durations[indices], None)
                    found.ledger.note_peaks(stage, peaks)
                    self.dispatches |= {index: operation.dispatch(k) for k, index in enumerate(indices.tolist())}
                    self._describe_outages(operation, found, workers)
                    found.readings = self._meter.read(self._engine, operation, indices) if self._meter else None
                    self._take_in(found)

    def _best(self, circuits: Ints, indices: Ints) -> list[tuple[Ints, Operation]]:
        """Only the least losses take so long that the time may run out."""
        timeline, goal = self.study.timeline.only(indices), Goal.of(self.study)
        if goal.objective == "losses":
            self.clock.seconds = self._seconds
            try:
                with suppress(TimeUp):
                    return list(operations(self._engine, circuits, timeline, goal, quantify=True, tied=True))
            finally:
                self.clock.seconds = math.inf
            self._engine, goal = Engine(self.study, self.clock), Goal()
        return list(operations(self._engine, circuits, timeline, goal, quantify=True, tied=True))

    def _describe_outages(self, operation: Operation, found: Findings, workers: int) -> None:
        """Where the intact grid fails, that is said once, and not again for each outage that leaves it free."""
        study, holds = self.study, found.ledger.feasible
        found.ledger.secure[:] = holds
        if not study.outages:
            return
        states = _failing(self._engine, operation, holds)
        if (
            workers > 1
            and len(study.outages) * study.grid.n_bus >= _WORTH_WORKERS
            and not (study.preventive or study.grid.stores)
        ):
            alone = replace(study, conditions=study.timeline.only(found.indices), step_hours=None)
            shares = [
                (alone, operation.topology.circuits, holds, range(k, len(study.outages), workers))
                for k in range(workers)
            ]
            states = chain.from_iterable(shared_out(_failing_among, lambda: shares, workers))
        failing = set()
        for outage, column in states:
            failing.add((outage, column))
            found.ledger.secure[column] = False
            if self._is_late and not operation.rigid and not found.ledger.secure.any():
                break  # the verdict is settled, and each further failure would take LPs
        for column, index in enumerate(found.indices.tolist()):
            details = Details(self._engine, operation, column)
            listed = {outage for outage, step in failing if step == column} | set(details.binding())
            if holds[column] and study.grid.n_bus <= _LISTED_BUSES:
                listed |= set(details.needing_redispatch())
            for outage in listed:
                fails = (outage, column) in failing
                dispatch = (
                    None if fails and self._is_late and study.grid.n_bus > _LISTED_BUSES else details.after(outage)
                )
                if dispatch and holds[column]:
                    dispatch = replace(dispatch, feasible=not fails)
                self.outages.append(OutageResult(index, outage, dispatch))

    def survey(self, workers: int, with_peaks: bool) -> None:
        study, ledger = self.study, self.ledger
        failures: dict[tuple[int, int], OutageResult] = {}
        described: dict[int, Dispatch] = {}
        for found in survey(study, self._plan, self._goal, workers, ledger if with_peaks else None, self._meter):
            self.clock.lp_solves += found.lp_solves
            described |= found.dispatches
            for outage, result in found.failures.items():
                key = int(study.timeline.stage[result.condition]), outage
                failures[key] = max(failures.get(key, result), result, key=lambda each: each.excess_pu)
            self._take_in(found)
        for stage in range(study.n_stage):
            for index in most_telling(study, ledger, study.timeline.in_stage(stage), self._severity).tolist():
                self.dispatches[index] = described.get(index) or self._quantified(index)
        for rank, result in enumerate(sorted(failures.values(), key=lambda each: -each.excess_pu)):
            if (
                not result.dispatch
                and rank * study.grid.n_bus <= _OUTAGE_WORK
                and not study.is_preventive(result.outage)
            ):
                circuits = study.circuits(self._plan[study.timeline.stage[result.condition]])
                step = self._engine.steps(circuits, study.timeline.single(result.condition))
                start = step.schedule if self.settings is None else self.settings[[result.condition]].T
                after = self._engine.after(result.outage, circuits, step, np.nan_to_num(start), Goal()).dispatch(0)
                result = result if after.feasible else replace(result, dispatch=after)
            self.outages.append(result)

    def _quantified(self, index: int) -> Dispatch:
        """A step whose schedules leave no choice, with its shedding and its prices."""
        study, ledger = self.study, self.ledger
        circuits = study.circuits(self._plan[study.timeline.stage[index]])
        operation = self._engine.operate(circuits, study.timeline.single(index), Goal.of(study), quantify=True)
        found = findings_of(operation, np.array([index]), np.zeros(1))
        found.ledger.feasible[:], found.ledger.secure[:] = ledger.feasible[index], ledger.secure[index]
        found.ledger.demand_pu[:] = ledger.demand_pu[index]
        ledger.take_in(found.indices, found.ledger)
        return replace(operation.dispatch(0), feasible=bool(ledger.feasible[index]))
