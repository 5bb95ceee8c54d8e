"""Outages with losses. The factors miss only the change in the losses, so few states need a power flow."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..problem.grid import Floats, Ints, Mask
from .contingencies import CLEAR_PU, IDLE_PU, Contingencies, Factors
from .power_flow import Flows, balanced, out_of_range, power_flow
from .steps import Steps

_FEEDBACK = 1.5  # on the first-order bound, since covering more losses causes some more
_SHIFTED = 0.25  # of the losses that only move to other corridors: what they count for in that
_DENSE_CORRIDORS = 1500  # beyond this, each corridor's own sensitivity costs more than the power flows that it saves
_STATES_AT_ONCE, _CACHED_STATES = 256, 48
_QUICK_ROUNDS = 2


class LossyOutages:
    """`flows` are those of the intact grid. After an outage, the units share the change in losses by `weight`."""

    def __init__(self, contingencies: Contingencies, steps: Steps, flows: Flows, weight: Floats | None = None) -> None:
        self._contingencies, self._steps, self._flows = contingencies, steps, flows
        self._topology = contingencies.topology
        self._weight = np.broadcast_to(flows.weight if weight is None else weight, flows.weight.shape)

    def excess(self, all_of_them: bool = True) -> Floats:
        """As `Contingencies.excess`. It is exact near the limits, and 0 only where every limit holds.

        Without `all_of_them`, a step that surely fails some outage has 0 for those in doubt.
        """
        worst, doubtful = self._contingencies.excess(self._flows.flow, self._steps.rating, self.margins())
        splits = np.isinf(self._contingencies.own_factor)[:, None]
        doubtful = (doubtful | ((worst == 0) & self.may_exhaust_a_unit())) & ~splits
        worst[doubtful] = 0.0
        if not all_of_them:
            doubtful &= worst.max(axis=0) <= CLEAR_PU
        kind, step = np.nonzero(doubtful)
        still = self.still_in_doubt(kind, step)
        kind, step = kind[still], step[still]
        for first in range(0, len(kind), _STATES_AT_ONCE):
            part = slice(first, first + _STATES_AT_ONCE)
            worst[kind[part], step[part]] = self.excess_of(kind[part], *self.solved(kind[part], step[part]))
        return worst

    def solved(self, kind: Ints, step: Ints) -> tuple[Steps, Flows]:
        """The power flows of these states."""
        batch, steps = self._contingencies.each_after(kind), self._steps.only(step)
        return steps, power_flow(batch, steps, self._flows.setting[:, step], self._weight[:, step], lossy=True)

    def still_in_doubt(self, kind: Ints, step: Ints) -> Mask:
        """For each of these states. A round or two of the change in losses clears most, far sooner than `solved`."""
        parts = [slice(first, first + _CACHED_STATES) for first in range(0, len(kind), _CACHED_STATES)]
        spread, (up, down) = self._steps.controls.units_to_buses @ self._weight, self._room()
        doubts = (self._in_doubt(kind[k], step[k], spread[:, step[k]], up[step[k]], down[step[k]]) for k in parts)
        return np.concatenate([np.zeros(0, bool), *doubts])

    def _in_doubt(self, kind: Ints, step: Ints, spread: Floats, up: Floats, down: Floats) -> Mask:
        known, topology, before = self._contingencies, self._topology, self._flows.flow[:, step]
        batch, lost = known.each_after(kind), topology.curvature * before**2
        low, high = known.limits(kind, None if self._steps.rating is None else self._steps.rating[:, step])
        lossless, scale = batch.detoured(before), np.abs(topology.gain)[:, None]
        change, doubtful = batch.curvature * lossless**2 - lost, np.ones(len(kind), bool)
        for _ in range(_QUICK_ROUNDS):
            power = balanced(topology, -(topology.corridors.losses_to_buses @ change), spread)[1]
            flow = lossless + batch.detoured(topology.transfers(power))
            last, change = change, batch.curvature * flow**2 - lost
            # No flow moves by more than the losses still do in all.
            doubt, total = _FEEDBACK * np.abs(change - last).sum(axis=0), change.sum(axis=0)
            over = (np.maximum(np.maximum(flow - high, low - flow), -1e9) * scale).max(
                axis=0, where=scale > 0, initial=-np.inf
            )
            doubtful &= ~(np.maximum(over, np.maximum(total - up, -total - down)) + doubt <= 0)
            if not doubtful.any():
                break
        return doubtful

    def excess_of(self, kind: Ints, steps: Steps, flows: Flows) -> Floats:
        low, high = self._contingencies.limits(kind, steps.rating)
        over = np.maximum(np.maximum(flows.flow - high, low - flows.flow), 0) * np.abs(self._topology.gain)[:, None]
        return np.maximum(over.max(axis=0), out_of_range(steps, flows))

    def margins(self) -> Iterator[Floats]:
        """Corridors x kinds: how far the change in losses can move a flow, in any of the steps."""
        topology, peak = self._topology, np.abs(self._flows.flow).max(axis=1)
        dense = len(peak) <= _DENSE_CORRIDORS and len(self._steps) > 1
        sensitivity = self._sensitivity() if dense else None
        for factors in self._contingencies.factors():
            change = _FEEDBACK * self._change_in_losses(factors, peak)
            total = change.sum(axis=0)
            if sensitivity is None:  # no corridor carries more than all of an injection
                margin = np.outer(1 / np.maximum(np.abs(topology.gain), 1e-9), total)
            else:
                margin = (sensitivity @ change.astype(np.float32)).astype(float)
            own = margin[self._contingencies.own[factors.kinds], np.arange(len(total))]
            yield margin + np.abs(factors.values) * own

    def _change_in_losses(self, factors: Factors, peak: Floats) -> Floats:
        """Corridors x kinds: at most this."""
        known, columns = self._contingencies, np.arange(len(factors.kinds))
        own = known.own[factors.kinds]
        moved = np.abs(factors.values) * peak[own]
        change = self._topology.curvature * moved * (2 * peak[:, None] + moved)
        before = self._topology.curvature[own, 0]
        left = before - self._topology.corridors.curvature[known.branch[factors.kinds]]
        change[own, columns] = np.abs(left * (1 + factors.values[own, columns]) ** 2 - before) * peak[own] ** 2
        return change * ~factors.bridge

    def _sensitivity(self) -> Floats:
        """Corridors x corridors: the most that 1 pu of losses in the second, and its supply, moves the first."""
        topology, drawn = self._topology, self._topology.loss_responses
        supply = topology.transfers(self._steps.controls.units_to_buses @ self._weight).astype(np.float32)
        least, most = supply.min(axis=1, keepdims=True), supply.max(axis=1, keepdims=True)
        island = topology.island[topology.corridors.start]
        return np.maximum(np.abs(drawn - least), np.abs(drawn - most)) * (island[:, None] == island)

    def may_exhaust_a_unit(self) -> Mask:
        """Kinds x steps: where the change in losses might exceed what the units can take up."""
        (up, down), steps, topology = self._room(), self._steps, self._topology
        known, flow, curvature = self._contingencies, self._flows.flow, topology.curvature
        doubtful = np.zeros((len(known), len(steps)), bool)
        for kinds, values, _ in known.factors() if min(up.min(), down.min()) < np.inf else ():
            lost, own = flow[known.own[kinds]], 1 + values[known.own[kinds], np.arange(len(kinds))]
            saved = (topology.corridors.curvature[known.branch[kinds]] * own**2)[:, None] * lost**2
            detour = (curvature[:, 0] @ values**2)[:, None] * lost**2
            change = 2 * lost * (values.T @ (curvature * flow)) + detour - saved
            doubt = (_FEEDBACK - 1) * (np.abs(change) + _SHIFTED * (detour + saved))
            doubtful[kinds] = (change + doubt > up + IDLE_PU) | (doubt - change > down + IDLE_PU)
        return doubtful

    def _room(self) -> tuple[Floats, Floats]:
        """By step, how far the losses may rise and fall."""
        steps, setting, n_unit, topology = self._steps, self._flows.setting, self._steps.controls.n_unit, self._topology
        moving = self._weight > 0
        up, down = (
            np.where(moving, room[:n_unit] / np.where(moving, self._weight, 1.0), np.inf).min(axis=0, initial=np.inf)
            for room in (steps.high - setting, setting - steps.low)
        )
        supplied = topology.by_island(steps.controls.units_to_buses @ self._weight) > 0
        if not supplied.all():
            lost = topology.corridors.losses_to_buses @ (topology.curvature * self._flows.flow**2)
            helpless = (~supplied & (topology.by_island(lost) > IDLE_PU)).any(axis=0)
            up[helpless] = down[helpless] = 0.0
        return up, down
