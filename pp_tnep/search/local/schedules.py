"""The working set of a stage whose dispatch is fixed: the steps that bind, with the limits that they come close to."""

from __future__ import annotations

import copy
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
from ...model.problem.study import State
from ...model.problem.timeline import split
from .limits import Conflict, Limits
from .moves import Moves
from .screening import Screening, rank_within
from .sensitivities import Sensitivities

_FIRST_SHARE = 0.35  # of a limit: a corridor loaded less than this in the intact grid brings no step of its own
_WATCHED_SHARE = 0.55  # doubled by the loss of a twin, less than this is hardly an overload
_NEAR = 0.02  # of a limit: so close that the next few moves may break it
_LOSS_MARGIN = 1e-3  # of a limit: what a move's change in the losses may add before the next power flow
_MOST_LIMITS_PER_CORRIDOR = 12  # in each direction; further ones seldom bind first, and slow every move
_REGULAR = -1


class Schedules:
    """A column is a step, or a step after an outage that has no distribution factors."""

    def __init__(self, engine: Engine, moves: Moves, stage: int, tick: Callable[[], None]) -> None:
        self._engine, self._study, self._moves, self._stage, self._tick = engine, engine.study, moves, stage, tick
        self._columns: dict[tuple[int, int], int] = {}
        self._limits = Limits.none(moves)
        self._loss_bound = np.zeros(len(self._study.corridors), bool)  # where the change in losses has decided

    def __len__(self) -> int:
        return len(self._columns)

    @property
    def conditions(self) -> Ints:
        return np.unique([condition for condition, _ in self._columns])

    def tightest_states(self, built: Ints) -> list[State]:
        """For each corridor that is well loaded, the state in which it is most."""
        point, keys = self.sync(built), list(self._columns)
        limits, outage = point.limits, self._moves.outage[self._moves.standing(built)[point.limits.failing]]
        near = limits.first[(rank_within(limits.place, point.excess) < 2) & (point.excess > _WATCHED_SHARE - 1)]
        states = ((*keys[limits.column[term]], int(outage[term])) for term in near)
        return [State(step, own if own >= 0 else lost if lost >= 0 else None) for step, own, lost in states]

    def fork(self) -> Schedules:
        other = copy.copy(self)
        other._columns, other._loss_bound = dict(self._columns), self._loss_bound.copy()
        return other

    def conflicts(self, built: Ints) -> Iterator[Conflict]:
        """Each limit that this plan exceeds, worst first."""
        point, keys = self.sync(built), list(self._columns)
        limits, over = point.limits, point.violated[np.argsort(-point.excess[point.violated])]
        for term in limits.first[over[~limits.is_bridge[over] & (limits.counted[limits.first[over]] < 0)]].tolist():
            condition, outage = keys[limits.column[term]]
            yield Conflict.of(self._moves, State(condition, None if outage == _REGULAR else outage), limits, [term])

    def start(self, built: Ints) -> None:
        """With the steps in which the intact grid's corridors carry most."""
        worst = _Worst(each=1)
        for indices, operation in self._operations(built):
            flow, topology, load = _flows(operation), operation.topology, operation.steps.load.sum(axis=0)
            for sign, limit in zip((1, -1), topology.limits(operation.steps.rating)[::-1], strict=True):
                loading = sign * flow / np.maximum(sign * limit, 1e-9)
                share, step = loading.max(axis=1), loading.argmax(axis=1)
                near = np.flatnonzero(share > _FIRST_SHARE)
                worst.note(2 * near + (sign > 0), indices[step[near]], share[near])
            worst.note(np.array([-1]), indices[[load.argmax()]], load.max(keepdims=True))
        self._add(worst.conditions())

    def check_all(self, built: Ints, exact: bool) -> bool:
        """Whether every step holds. Those nearest to a limit join the set. Unless `exact`, it is an estimate."""
        worst, holds = _Worst(each=2), True
        for indices, operation in self._operations(built):
            flow, screening = self._screened(operation)
            parts = screening.intact(1 - _NEAR), screening.worst(_NEAR), screening.interfaces(operation, 1 - _NEAR)
            limits = Limits.joined(*parts)
            excess = Sensitivities.of_flows(self._moves, built, limits, flow, operation.topology).excess
            worst.note(limits.place, indices[limits.column[limits.first]], excess)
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
        conditions, moves = self.conditions, self._moves
        operation = self._engine.operate(self._study.circuits(built), self._study.timeline.block(conditions), UNSHED)
        (flow, screening), topology = self._screened(operation), operation.topology
        column = np.array([self._columns[condition, _REGULAR] for condition in conditions.tolist()])
        found = Limits.joined(screening.likely(_WATCHED_SHARE), screening.interfaces(operation, _WATCHED_SHARE))
        # The exact search is slow while much is overloaded, and not needed then.
        if Sensitivities.of_flows(moves, built, found, flow, topology).excess.max(initial=0) < 0.1:
            hidden = screening.broken_by_losses(operation) if self._engine.lossy else Limits.none(moves)
            found = Limits.joined(hidden, found, screening.worst(_NEAR))
            self._loss_bound[hidden.corridor] = True
        parts, flows = [self._limits, replace(found, column=column[found.column])], {}
        for outage, after, flows[outage] in Outages(self._engine, operation).irregular_flows():
            near = screening.peaks(after, flows[outage], 1 - _NEAR)
            own = [self._columns.setdefault((int(conditions[k]), outage), len(self)) for k in near.column]
            parts.append(replace(near, column=np.array(own, int)))
        every = np.zeros((len(flow), len(self)))
        every[:, column] = flow
        for (condition, outage), position in self._columns.items():
            if outage in flows:
                every[:, position] = flows[outage][:, conditions.searchsorted(condition)]
        point = self._thinned(Sensitivities.of_flows(moves, built, Limits.joined(*parts).distinct(), every, topology))
        return self._with_losses(point, operation, conditions) if self._engine.lossy else point

    def _screened(self, operation: Operation) -> tuple[Floats, Screening]:
        flow = _flows(operation)
        return flow, Screening(self._moves, operation.contingencies, flow, operation.steps.rating)

    def _thinned(self, point: Sensitivities) -> Sensitivities:
        """Without the limits, and then the steps, that have stopped mattering."""
        limits, first = point.limits, point.limits.first
        # The limit of a corridor whose only circuit fails wakes with a second one, which would take part of that angle.
        dormant = np.isinf(point.excess)
        rank = rank_within(
            2 * limits.place + dormant, np.where(dormant, np.abs(point.angle_after[first]), point.excess)
        )
        matters = (rank < np.where(dormant, 2, _MOST_LIMITS_PER_CORRIDOR)) | (point.excess > -_NEAR)
        kept = np.flatnonzero(matters | limits.is_bridge | self._loss_bound[limits.corridor[first]])
        keys, limits = list(self._columns), limits.only(kept)
        needed = {keys[0], *(keys[column] for column in np.unique(limits.column))}
        needed |= {(condition, _REGULAR) for condition, _ in needed}
        columns = np.flatnonzero([key in needed for key in keys])
        self._columns = {keys[column]: position for position, column in enumerate(columns)}
        self._limits = replace(limits, column=columns.searchsorted(limits.column))
        return point.only(kept, columns)

    def _with_losses(self, point: Sensitivities, operation: Operation, conditions: Ints) -> Sensitivities:
        """The factors miss the change in losses after an outage. Each limit that is near gets that as an offset."""
        limits, known, first = point.limits, operation.contingencies, point.limits.first
        step_of = np.array([conditions.searchsorted(condition) for condition, _ in self._columns])
        kind_of = np.full(len(self._moves.original), -1)
        kind_of[self._study.failing_branch[known.kind_of >= 0]] = known.kind_of[known.kind_of >= 0]
        kind = kind_of[self._moves.standing(point.built)[limits.failing[first]]]
        near = (np.abs(point.excess) < 4 * _NEAR) | (self._loss_bound[limits.corridor[first]] & (point.excess > -0.5))
        rows = np.flatnonzero(near & ~limits.is_bridge & np.isfinite(np.r_[known.own_factor, np.inf][kind]))
        solver, constant = LossyOutages(known, operation.steps, operation.flows), limits.constant + _LOSS_MARGIN
        for part in split(rows, 256) if len(rows) else ():
            term = first[part]
            flows, corridor = solver.solved(kind[part], step_of[limits.column[term]])[1], limits.corridor[term]
            missed = (
                flows.flow[corridor, np.arange(len(part))] * point.corridors.x_pu[corridor] - point.angle_after[term]
            )
            constant[part] += np.where(np.isfinite(flows.unbalanced), (limits.sign * limits.weight)[term] * missed, 0.0)
        return point.changed(constant=constant)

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
        return np.unique(condition[rank_within(thing, badness) < self._each])


def _flows(operation: Operation) -> Floats:
    """Without losses in the steps where those run away, as they can on a grid that is far too weak."""
    flow, lost = operation.flows.flow.copy(), np.flatnonzero(np.isinf(operation.flows.unbalanced))
    if len(lost):
        steps, weight = operation.steps.only(lost), operation.flows.weight[:, lost]
        flow[:, lost] = power_flow(operation.topology, steps, steps.schedule, weight, False).flow
    return flow
