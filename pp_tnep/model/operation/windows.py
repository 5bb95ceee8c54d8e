"""A stage's steps, operated in turn. Where stores link them, that is a rolling horizon."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..flows.steps import Steps
from ..problem.dispatch import TOLERANCE_PU
from ..problem.grid import Floats, Ints, Stores
from ..problem.timeline import WHOLE_RUN, Block, Timeline, split
from .engine import Engine
from .goal import Goal
from .outages import Outages
from .result import Operation
from .storage import EnergyBalance, range_after_outage

_KEPT_STEPS = 72  # of a window; the rest looks ahead
_LEAST_AHEAD_H, _MOST_AHEAD_STEPS = 24, 96
_OUTAGE_ROUNDS = 12
_BLOCK = 768  # steps, where no store links them


def operations(
    engine: Engine,
    circuits: Ints,
    timeline: Timeline,
    goal: Goal,
    quantify: bool = False,
    until_failure: bool = False,
    tied: bool = False,
) -> Iterator[tuple[Ints, Operation]]:
    """For all of a `timeline`, which holds whole runs if there are stores."""
    every, stores = np.arange(len(timeline)), engine.study.grid.stores
    if not (stores and engine.study.links_steps(circuits)):
        for rows in split(every, _BLOCK):
            yield rows, engine.operate(circuits, timeline.block(rows), goal, quantify, until_failure, tied)
        return
    for run in np.split(every, np.flatnonzero(np.diff(timeline.run)) + 1):
        if len(run) <= WHOLE_RUN:
            yield run, _window(engine, circuits, timeline.block(run), goal, None, None)
            continue
        ahead = _steps_ahead(stores, float(timeline.block(run[:1]).time[0, 1]))
        # The run ends where it began, at the level that suits the steps on both sides of that joint.
        joint = _window(engine, circuits, timeline.block(np.r_[run[-ahead:], run[:ahead]]), goal, None, None).stored
        assert joint is not None
        level = first = joint[:, ahead]
        while len(run):
            is_last = len(run) <= _KEPT_STEPS + 2 * ahead
            window, kept = (run, len(run)) if is_last else (run[: _KEPT_STEPS + ahead], _KEPT_STEPS)
            operation = _window(
                engine, circuits, timeline.block(window), goal, level, first if is_last else None
            ).first(kept)
            assert operation.stored is not None
            yield run[:kept], operation
            level, run = operation.stored[:, -1], run[kept:]


def _steps_ahead(stores: Stores, length_h: float) -> int:
    """Long enough to fill and empty the slowest store."""
    hours = max(2 * float((stores.energy_puh / np.maximum(stores.power_pu, 1e-9)).max()), _LEAST_AHEAD_H)
    return int(np.clip(np.ceil(hours / length_h), 2, _MOST_AHEAD_STEPS))


def _window(
    engine: Engine, circuits: Ints, block: Block, goal: Goal, start: Floats | None, end: Floats | None
) -> Operation:
    stores, steps, length_h = engine.study.grid.stores, engine.steps(circuits, block), block.time[:, 1]
    assert stores
    level = np.zeros(len(stores.unit)) if start is None else start
    if goal.objective == "redispatch" and (end is None or (level >= end - TOLERANCE_PU).all()):
        resting = engine.operate(circuits, _within(steps, stores, 0.0, 0.0), goal, until_failure=True)
        _note_levels(resting, steps, np.repeat(level[:, None], len(steps) + 1, axis=1), length_h)
        everywhere = np.ones(len(steps), bool)
        if not (len(resting.intact.columns) or any(Outages(engine, resting, until_failure=True).failed(everywhere))):
            resting.survives_outages, resting.as_scheduled = True, None
            return resting
    return _linked(engine, circuits, steps, length_h, replace(goal, reserve=0.0) if goal.reserve else goal, start, end)


def _linked(
    engine: Engine, circuits: Ints, steps: Steps, length_h: Floats, goal: Goal, start: Floats | None, end: Floats | None
) -> Operation:
    dispatcher = engine.dispatcher(engine.contingencies(circuits), steps, goal, tied=True)
    operation, lp = dispatcher.operation, dispatcher.lp
    operation.as_scheduled = None
    assert engine.study.grid.stores
    batch = lp.apart(operation.flows.setting, length_h / length_h.mean(), engine.study.grid.stores.unit)
    balance = EnergyBalance(lp.frame, batch, length_h, start, end)
    for _ in range(_OUTAGE_ROUNDS):
        flows = lp.together(batch, balance)
        operation.stored = balance.levels
        dispatcher.take(batch, flows)
        _note_levels(operation, steps, balance.levels, length_h)
        wanting = _wanting_energy(engine, operation, steps)
        if not wanting:
            break
        for column, outages in wanting.items():
            batch[column].open(outages)
    if balance.left_short_pu > TOLERANCE_PU:
        operation.shortfall_pu[-1] += balance.left_short_pu
    return operation


def _wanting_energy(engine: Engine, operation: Operation, steps: Steps) -> dict[int, list[int]]:
    """By step, the outages that it fails only because a store is too empty or too full."""
    wanting: dict[int, list[int]] = {}
    unlimited, holds = Outages(engine, replace(operation, after_outage=steps)), operation.shortfall_pu == 0
    violations = list(Outages(engine, operation).failed(holds, all_of_them=True))
    operation.survives_outages = not violations
    for outage, columns, _ in violations:
        assert outage is not None
        hopeless = unlimited.redispatched(outage, columns, operation.flows.setting).columns
        for column in np.setdiff1d(columns, hopeless).tolist():
            if outage not in operation.solutions[column].recourse:
                wanting.setdefault(column, []).append(outage)
    return wanting


def _note_levels(operation: Operation, steps: Steps, levels: Floats, length_h: Floats) -> None:
    """After an outage a store keeps its schedule, or gives what it can keep up."""
    stores = operation.study.grid.stores
    assert stores
    low, high = range_after_outage(stores, operation.topology.circuits, levels, length_h)
    output = operation.flows.setting[stores.unit]
    operation.stored, operation.survives_outages = levels, False
    operation.after_outage = _within(steps, stores, np.minimum(low, output), np.maximum(high, output))


def _within(steps: Steps, stores: Stores, least: Floats | float, most: Floats | float) -> Steps:
    low, high, schedule = (values.copy() for values in (steps.low, steps.high, steps.schedule))
    for values in (low, high, schedule):
        values[stores.unit] = np.clip(values[stores.unit], least, most)
    return replace(steps, low=low, high=high, schedule=schedule)
