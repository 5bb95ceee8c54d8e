"""The working set of a stage in which each step has one dispatch for all outages: the steps that bind."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ...model.flows.lossy_outages import LossyOutages
from ...model.flows.power_flow import power_flow
from ...model.operation.engine import Engine
from ...model.operation.goal import UNSHED
from ...model.operation.outages import Outages
from ...model.operation.result import Operation
from ...model.problem.grid import Floats, Ints
from ...model.problem.timeline import split
from .limits import Limits, broken_limits, near_limits, peak_limits
from .sensitivities import Sensitivities

_FIRST_SHARE = 0.35  # of a limit: a corridor loaded less than this in the intact grid brings no step of its own
_WATCHED_SHARE = 0.55  # doubled by the loss of a twin, less than this is hardly an overload
_NEAR = 0.02
_LOSS_MARGIN = 1e-3  # of a limit: what a move's change in the losses may add before the next power flow
_MOST_LIMITS_PER_CORRIDOR = 12
_REGULAR = -1


class Schedules:
    """A column is a step, or a step after an outage that has no distribution factors."""

    def __init__(self, engine: Engine, stage: int, tick: Callable[[], None]) -> None:
        self._engine, self._study, self._tick = engine, engine.study, tick
        self._stage = stage
        self._columns: dict[tuple[int, int], int] = {}
        self._limits = Limits.none()
        self._loss_bound = np.zeros(len(self._study.corridors), bool)  # where the change in losses has decided

    def __len__(self) -> int:
        return len(self._columns)

    @property
    def conditions(self) -> Ints:
        return np.unique([condition for condition, _ in self._columns])

    def start(self, built: Ints) -> None:
        """With the steps in which the intact grid's corridors carry most."""
        worst = _Worst(each=1)
        for indices, operation in self._operations(built):
            flow, topology = _flows(operation), operation.topology
            for sign, limit in zip((1, -1), topology.limits(operation.steps.rating)[::-1], strict=True):
                loading = sign * flow / np.maximum(sign * limit, 1e-9)
                share, step = loading.max(axis=1), loading.argmax(axis=1)
                near = np.flatnonzero(share > _FIRST_SHARE)
                worst.note(2 * near + (sign > 0), indices[step[near]], share[near])
            worst.note(
                np.array([-1]),
                indices[[operation.steps.load.sum(axis=0).argmax()]],
                operation.steps.load.sum(axis=0).max(keepdims=True),
            )
        self._add(worst.conditions())

    def check_all(self, built: Ints, exact: bool) -> bool:
        """Whether every step holds. Those nearest to a limit join the set. Unless `exact`, it is an estimate."""
        worst, holds = _Worst(each=2), True
        for indices, operation in self._operations(built):
            flow, rating = _flows(operation), operation.steps.rating
            intact = peak_limits(operation.contingencies, flow, rating, 1 - _NEAR, outages=False)
            limits = Limits.joined(intact, broken_limits(operation.contingencies, flow, rating, _NEAR))
            excess = self._excess(built, operation, limits, flow)
            worst.note(limits.corridor, indices[limits.column], excess)
            failing = [operation.intact]
            if operation.contingencies.irregular or (exact and (self._engine.lossy or excess.max(initial=0) < _NEAR)):
                failing += Outages(self._engine, operation, UNSHED).failed(operation.shortfall_pu == 0)
            else:
                holds &= bool(excess.max(initial=0) <= 0)
            for violation in (violation for violation in failing if len(violation.columns)):
                holds, k = False, violation.excess_pu.argmax()
                cause = -2 - (0 if violation.outage is None else 1 + violation.outage)
                worst.note(np.array([cause]), indices[violation.columns[[k]]], violation.excess_pu[[k]])
        self._add(worst.conditions())
        return holds

    def sync(self, built: Ints) -> Sensitivities:
        """Fresh power flows of the working steps, with the limits that they approach among those watched."""
        conditions = self.conditions
        operation = self._engine.operate(self._study.circuits(built), self._study.timeline.block(conditions), UNSHED)
        known, flow, rating = operation.contingencies, _flows(operation), operation.steps.rating
        column = np.array([self._columns[condition, _REGULAR] for condition in conditions.tolist()])
        found = peak_limits(known, flow, rating, _WATCHED_SHARE)
        # The exact search is slow while much is overloaded, and not needed then.
        if self._excess(built, operation, found, flow).max(initial=0) < 0.1:
            hidden = _broken_by_losses(operation) if self._engine.lossy else Limits.none()
            found = Limits.joined(hidden, found, broken_limits(known, flow, rating, _NEAR))
            self._loss_bound[hidden.corridor] = True
        parts, flows = [self._limits, replace(found, column=column[found.column])], {}
        for outage, topology, after in Outages(self._engine, operation).irregular_flows():
            near = near_limits(topology, after, rating, 1 - _NEAR)
            worst = _Worst(each=1)
            worst.note(near.corridor, near.column, near.excess(topology, after[near.corridor, near.column]))
            near = near.only(np.isin(near.column, worst.conditions()))
            own = [self._columns.setdefault((int(conditions[k]), outage), len(self)) for k in near.column]
            parts.append(replace(near, column=np.array(own, int)))
            flows[outage] = after
        every = np.zeros((len(flow), len(self)))
        every[:, column] = flow
        for (condition, outage), position in self._columns.items():
            if outage in flows:
                every[:, position] = flows[outage][:, conditions.searchsorted(condition)]
        point = Sensitivities(
            self._study,
            built,
            Limits.joined(*parts),
            every * operation.topology.corridors.x_pu[:, None],
            topology=operation.topology,
        )
        point = self._thinned(point)
        return self._with_losses(point, operation, conditions) if self._engine.lossy else point

    def _thinned(self, point: Sensitivities) -> Sensitivities:
        """Without the limits, and then the steps, that have stopped mattering."""
        limits = point.limits
        group = 2 * limits.corridor + (limits.scale > 0)
        order = np.lexsort((-point.excess, group))
        rank = np.arange(len(order)) - np.searchsorted(group[order], group[order])
        dormant = ~limits.applies(point.circuits) | (limits.branch < 0) | self._loss_bound[limits.corridor]
        kept = np.union1d(order[rank < _MOST_LIMITS_PER_CORRIDOR], np.flatnonzero(dormant | (point.excess > -_NEAR)))
        keys = list(self._columns)
        needed = {keys[0], *(keys[column] for column in np.unique(limits.column[kept]))}
        needed |= {(condition, _REGULAR) for condition, _ in needed}
        columns = np.flatnonzero([key in needed for key in keys])
        self._columns = {keys[column]: position for position, column in enumerate(columns)}
        self._limits = replace(limits.only(kept), column=columns.searchsorted(limits.column[kept]))
        return point.with_limits(self._limits, kept, columns)

    def _with_losses(self, point: Sensitivities, operation: Operation, conditions: Ints) -> Sensitivities:
        """The factors miss the change in losses after an outage. Each limit that is near gets that as an offset."""
        limits, known = point.limits, operation.contingencies
        step_of = np.array([conditions.searchsorted(condition) for condition, _ in self._columns])
        kind_of = np.full(len(point.circuits) + 1, -1)
        kind_of[self._study.failing_branch[known.kind_of >= 0]] = known.kind_of[known.kind_of >= 0]
        kind, bias = kind_of[limits.failing], limits.bias + _LOSS_MARGIN
        near = (np.abs(point.excess) < 4 * _NEAR) | (self._loss_bound[limits.corridor] & (point.excess > -0.5))
        near &= (limits.branch >= 0) & (kind >= 0) & limits.applies(point.circuits)
        rows = np.flatnonzero(near & np.isfinite(np.r_[known.own_factor, np.inf][kind]))
        solver = LossyOutages(known, operation.steps, operation.flows)
        for part in split(rows, 256) if len(rows) else ():
            flows = solver.solved(kind[part], step_of[limits.column[part]])[1]
            exact = limits.only(part).excess(
                operation.topology, flows.flow[limits.corridor[part], np.arange(len(part))]
            )
            bias[part] += np.where(np.isfinite(flows.unbalanced), exact - point.excess[part], 0.0)
        return point.with_limits(replace(limits, bias=bias), slice(None), slice(None))

    def _excess(self, built: Ints, operation: Operation, limits: Limits, flow: Floats) -> Floats:
        angle = flow * operation.topology.corridors.x_pu[:, None]
        return Sensitivities(self._study, built, limits, angle, topology=operation.topology).excess

    def _add(self, conditions: Ints) -> None:
        for condition in conditions.tolist():
            self._columns.setdefault((condition, _REGULAR), len(self))

    def _operations(self, built: Ints) -> Iterator[tuple[Ints, Operation]]:
        for indices, block in self._engine.blocks(self._stage):
            self._tick()
            yield indices, self._engine.operate(self._study.circuits(built), block, UNSHED)


class _Worst:
    """The conditions in which each of some things, known by number, is worst."""

    def __init__(self, each: int) -> None:
        self._each, self._noted = each, [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]

    def note(self, thing: Ints, condition: Ints, badness: Floats) -> None:
        self._noted.append((thing, condition, badness))

    def conditions(self) -> Ints:
        thing, condition, badness = map(np.concatenate, zip(*self._noted, strict=True))
        order = np.lexsort((-badness, thing))
        rank = np.arange(len(order)) - np.searchsorted(thing[order], thing[order])
        return np.unique(condition[order[rank < self._each]])


def _flows(operation: Operation) -> Floats:
    """Without losses in the steps where those run away, as they can on a grid that is far too weak."""
    flow, lost = operation.flows.flow.copy(), np.flatnonzero(np.isinf(operation.flows.unbalanced))
    if len(lost):
        steps = operation.steps.only(lost)
        flow[:, lost] = power_flow(
            operation.topology, steps, steps.schedule, operation.flows.weight[:, lost], False
        ).flow
    return flow


def _broken_by_losses(operation: Operation) -> Limits:
    """The limits that power flows with losses break after an outage, in each outage's worst step."""
    known = operation.contingencies
    solver = LossyOutages(known, operation.steps, operation.flows)
    excess = solver.excess() if len(known) else np.zeros((0, 1))
    kind = np.flatnonzero((excess.max(axis=1) > 0) & np.isfinite(known.own_factor))
    if not len(kind):
        return Limits.none()
    step = excess[kind].argmax(axis=1)
    flow = solver.solved(kind, step)[1].flow
    rating = operation.steps.rating
    low, high = known.ranges(None if rating is None else rating[:, step])[:2]
    corridor, state = np.nonzero((flow > high) | (flow < low))
    sign = np.where((flow > high)[corridor, state], 1.0, -1.0)
    return Limits.on(operation.topology, corridor, known.branch[kind[state]], step[state], sign, True, rating)
