"""A plan's steps, block by block: a verdict and a few numbers for each, and some of them in full."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..clock import Clock
from ..flows.loadings import Peaks
from ..problem.dispatch import Dispatch
from ..problem.grid import Floats, Ints
from ..problem.study import Plan, Study
from ..problem.timeline import Timeline, split
from ..workers import shared_out
from .assessment import OutageResult
from .details import Details, most_telling
from .engine import Engine
from .goal import Goal
from .ledger import Ledger
from .meter import Meter, Readings
from .outages import Outages
from .peaks import peak_flows
from .result import Operation
from .windows import operations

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
    goal: Goal
    quantify: bool
    with_peaks: bool
    known: Peaks | None
    meter: Meter | None = None


@dataclass(eq=False)
class Findings:
    """Conditions go by their index in the whole study."""

    indices: Ints
    ledger: Ledger
    costs: Floats  # as `hourly_costs`, times the hours
    severity: Floats  # per condition: how far the intact grid is from its limits, in pu; 0 where it keeps them
    settings: Floats | None  # as those of an `Assessment`
    stored: Floats | None
    dispatches: dict[int, Dispatch] = field(default_factory=dict)
    failures: dict[int, OutageResult] = field(default_factory=dict)  # by outage, its worst condition
    lp_solves: int = 0
    readings: Readings | None = None


def survey(
    study: Study, plan: Plan, goal: Callable[[], Goal], workers: int, ledger: Ledger | None, meter: Meter | None = None
) -> Iterator[Findings]:
    """Each block's findings, in order, under the `goal` of that moment.

    They have peaks if there is a `ledger`. The caller enters them in it, and those known so far then save work.
    """
    timeline, token = study.timeline, uuid.uuid4().hex
    bare = replace(study, conditions=(), step_hours=None)
    quantify = len(timeline) * study.grid.n_bus**2 <= _SHEDDING_WORK
    parts = [(stage, indices) for stage in range(len(plan)) for indices in _blocks(study, plan, stage, workers)]
    workers = min(workers, len(parts))

    def tasks() -> Iterator[Task]:
        for stage, indices in parts:
            known = ledger.peaks[stage][1] if ledger and stage in ledger.peaks else None
            own = (
                timeline.only(indices)
                if workers > 1
                else timeline.view(indices, timeline.stage[indices], timeline.hours[indices])
            )
            part = own, indices, study.durations[indices], study.circuits(plan[stage])
            yield Task(bare, token, *part, goal(), quantify, ledger is not None, known, meter)

    try:
        if workers > 1:
            for found in shared_out(_in_worker, tasks, workers):
                yield from found
        else:
            engine = Engine(study, Clock())
            for task in tasks():
                yield from findings(engine, task)
    finally:
        _WORKER_STATE.pop(token, None)


def _blocks(study: Study, plan: Plan, stage: int, workers: int) -> list[Ints]:
    """Where stores link the steps, only between runs."""
    every = study.timeline.in_stage(stage)
    parts = split(every, min(_FREE_BLOCK if has_free_dispatch(study) else _BLOCK, -(-len(every) // workers)))
    if not study.links_steps(study.circuits(plan[stage])):
        return parts
    return np.split(every, np.unique(study.timeline.run[[part[0] for part in parts]] - every[0])[1:])


def has_free_dispatch(study: Study) -> bool:
    first = study.conditions[0]
    return study.grid.units.share is None and int((first.max_output_pu > first.min_output_pu).sum()) > 1


_WORKER_STATE: dict[str, Engine] = {}


def _in_worker(task: Task) -> list[Findings]:
    """The factors and the known limits stay with the worker for its next block, but no two threads share them."""
    engine = _WORKER_STATE.pop(task.token, None) or Engine(replace(task.study, conditions=task.timeline), Clock())
    found = list(findings(engine, task))
    _WORKER_STATE.clear()
    _WORKER_STATE[task.token] = engine
    return found


def findings(engine: Engine, task: Task) -> Iterator[Findings]:
    study, solves, known = engine.study, engine.clock.lp_solves, task.known
    quantify = (task.quantify or task.meter is not None) and not study.prices_operation
    quantify |= bool(task.meter and task.meter.in_full)
    for rows, operation in operations(engine, task.circuits, task.timeline, task.goal, quantify):
        found = findings_of(operation, task.indices[rows], task.timeline.hours[rows])
        if task.with_peaks:
            peaks = peak_flows(engine, operation, found.indices, task.durations[rows], known)
            found.ledger.note_peaks(int(task.timeline.stage[0]), peaks)
            known = known.merged(peaks[1]) if known else peaks[1]
        _secure(engine, operation, found)
        found.readings = task.meter.read(engine, operation, found.indices) if task.meter else None
        if not operation.rigid:  # a fixed dispatch is described later, once it is known which steps tell most
            for column in most_telling(study, found.ledger, np.arange(len(rows)), found.severity).tolist():
                found.dispatches[int(found.indices[column])] = operation.dispatch(column)
        found.lp_solves, solves = engine.clock.lp_solves - solves, engine.clock.lp_solves
        yield found


def findings_of(operation: Operation, indices: Ints, hours: Floats) -> Findings:
    """Of the intact grid."""
    study, flows, steps, ledger = operation.study, operation.flows, operation.steps, Ledger.blank(len(indices))
    per_branch = operation.topology.branch_flows(flows.flow, flows.setting[steps.controls.of_links])
    per_branch /= study.grid.branches.factors(steps.rating)
    output = flows.setting[: steps.controls.n_unit]
    ledger.note_flows(np.arange(len(indices)), study.grid, steps.sheddable.sum(axis=0), output, per_branch)
    ledger.losses_pu[:], ledger.feasible[:] = operation.losses_pu(), operation.shortfall_pu == 0
    ledger.shed_pu[:] = ledger.spill_pu[:] = np.where(ledger.feasible, 0.0, np.nan)
    unknown = np.isinf(flows.unbalanced)
    for column in np.flatnonzero(operation.relief_totals_pu.any(axis=0)).tolist():
        ledger.note_shortfall(column, *operation.relief[:, :, column])
    unsolved = [column for column, solution in operation.solutions.items() if solution.overload_pu]
    unknown[unsolved] = True
    ledger.losses_pu[unknown] = ledger.loading[unknown] = np.nan
    ledger.shed_pu[unsolved] = ledger.spill_pu[unsolved] = ledger.generation_cost[unsolved] = np.nan
    for column in unsolved:
        ledger.shortfalls.pop(column, None)
    costs = hours[~unknown] @ operation.costs()[~unknown] if study.prices_operation else np.zeros(4)
    stored = None if operation.stored is None else operation.stored[:, 1:].T
    return Findings(
        indices, ledger, costs, operation.shortfall_pu, None if operation.rigid else flows.setting.T, stored
    )


def _secure(engine: Engine, operation: Operation, found: Findings) -> None:
    """A step that has failed one outage is spared the LPs for the others."""
    secure, outages = found.ledger.secure, Outages(engine, operation)
    secure[:] = found.ledger.feasible
    for outage, columns, excess_pu in outages.failed(secure):
        assert outage is not None
        secure[columns], worst = False, int(columns[excess_pu.argmax()])
        result = OutageResult(int(found.indices[worst]), outage, None, float(excess_pu.max()))
        if outages.is_tied(outage, worst) or operation.stored is not None:  # only this operation knows that state
            result = replace(result, dispatch=Details(engine, operation, worst).after(outage))
        for alike in operation.contingencies.alike(outage):
            if alike not in found.failures or found.failures[alike].excess_pu < result.excess_pu:
                found.failures[alike] = replace(
                    result, outage=alike, dispatch=result.dispatch if alike == outage else None
                )
