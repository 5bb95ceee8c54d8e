"""Line outage distribution factors: the flows after the loss of any one circuit, from those of the intact grid."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..problem.grid import Floats, Ints, Mask
from ..problem.study import Study, applies
from .topology import BRIDGE, Topology

IDLE_PU = 1e-7
"""A flow that is rounding noise."""

CLEAR_PU = 3e-4
"""An excess that neither an LP's tolerance nor that of its losses could hide."""

_CELLS_AT_ONCE = 1_000_000
_CELLS_KEPT = 30_000_000  # of the factors, which on a larger grid are worked out again for each use


class Factors(NamedTuple):
    """For some kinds of outage: `flow after = flow + values[:, k] * flow[own corridor of k]`."""

    kinds: Ints
    values: Floats
    bridge: Mask  # these split the grid, and their values are 0


class Pairs(NamedTuple):
    """Corridors that may be overloaded after an outage. The arrays have a row for each pair."""

    corridor: Ints
    kind: Ints
    factor: Floats
    flow: Floats  # a column for each step
    low: Floats  # a column for each step, or one for all; a bridge may carry nothing
    high: Floats
    margin: Floats

    @property
    def over(self) -> Floats:
        return np.maximum(self.flow - self.high, self.low - self.flow)


class Ranges(NamedTuple):
    """The emergency limits, with a column for each step or one for all."""

    low: Floats  # per corridor
    high: Floats
    own_low: Floats  # per kind, of the corridor that it leaves with a circuit less
    own_high: Floats


class Contingencies:
    """The study's outages on one topology. Those of identical parallel circuits are one kind.

    Attributes:
        outage, branch, own: for each kind, one of its outages, that one's branch, and its corridor.
        kind_of: for each of the study's outages; -1 if it has nothing to fail or is irregular.
        irregular: the outages of units, links and several branches at once, which have no factors.
    """

    def __init__(self, study: Study, topology: Topology) -> None:
        self.topology, corridors, circuits = topology, topology.corridors, topology.circuits
        failing = study.failing_branch
        self.irregular = [k for k in np.flatnonzero(failing < 0).tolist() if applies(study.outages[k], circuits)]
        simple = np.flatnonzero(failing >= 0)
        simple = simple[circuits[failing[simple]] > 0]
        branch = failing[simple]
        low, high = corridors.range_without_one(circuits, branch)
        traits = (corridors.of_branch[branch], corridors.gain[branch], corridors.curvature[branch], low, high)
        weather = study.grid.branches.weather
        keys = np.clip(np.column_stack([*traits, weather.group[branch]] if weather else traits), -1e9, 1e9).round(11)
        _, first, kind = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self.kind_of = np.full(len(failing), -1)
        self.kind_of[simple] = kind.ravel()
        self.outage, self.branch = simple[first], branch[first]
        self.own = corridors.of_branch[self.branch]
        self._usual = Ranges(*(x[:, None] for x in (*corridors.range(circuits, True), low[first], high[first])))
        self._kept: list[Factors] = []
        self._outages, self._after, self._splits = study.outages, dict[int, Topology](), dict[int, bool]()

    def __len__(self) -> int:
        return len(self.outage)

    def after(self, outage: int) -> Topology:
        """The grid after any of the study's outages. Those of the last few are kept."""
        if outage not in self._after:
            if len(self._after) * len(self.topology.gain) > _CELLS_AT_ONCE:
                self._after.clear()
            self._after[outage] = self.topology.without(self._outages[outage])
        return self._after[outage]

    def each_after(self, kind: Ints) -> Topology:
        """A batch with a column for each of these kinds of outage."""
        if len(self._kept) == 1 and len(self._kept[0].kinds) == len(self):
            return self.topology.each_without(self.branch[kind], self._kept[0].values.take(kind, axis=1))
        distinct, position = np.unique(kind, return_inverse=True)
        return self.topology.each_without(self.branch[kind], self.factors_of(distinct).values.take(position, axis=1))

    def splits(self, kind: int) -> bool:
        if kind not in self._splits:
            self.factors_of(np.array([kind]))
        return self._splits[kind]

    def ranges(self, rating: Floats | None) -> Ranges:
        if rating is None:
            return self._usual
        corridors, circuits = self.topology.corridors, self.topology.circuits
        return Ranges(
            *corridors.range(circuits, True, rating), *corridors.range_without_one(circuits, self.branch, rating)
        )

    def limits(self, kind: Ints, rating: Floats | None) -> tuple[Floats, Floats]:
        """Of each corridor's flow, with a column for each of these kinds of outage."""
        ranges, columns = self.ranges(rating), np.arange(len(kind))
        low, high = (limit + np.zeros(len(kind)) for limit in ranges[:2])
        at, own = (kind, columns * (rating is not None)), (self.own[kind], columns)
        low[own], high[own] = ranges.own_low[at], ranges.own_high[at]
        return low, high

    def alike(self, outage: int) -> list[int]:
        """The outages of the same kind, itself included."""
        return [outage] if self.kind_of[outage] < 0 else np.flatnonzero(self.kind_of == self.kind_of[outage]).tolist()

    def factors(self) -> Iterator[Factors]:
        n_corridor = len(self.topology.corridors)
        size = max(_CELLS_AT_ONCE // max(n_corridor, 1), 1)
        for number, first in enumerate(range(0, len(self), size)):
            if number < len(self._kept):
                yield self._kept[number]
                continue
            factors = self.factors_of(np.arange(first, min(first + size, len(self))))
            if number == len(self._kept) and (first + size) * n_corridor <= _CELLS_KEPT:
                self._kept.append(factors)
            yield factors

    def factors_of(self, kinds: Ints) -> Factors:
        gain, values = self.topology.corridors.gain[self.branch[kinds]], self.topology.responses(self.own[kinds])
        detour = 1 - gain * values[self.own[kinds], np.arange(len(kinds))]
        bridge = np.abs(detour) < BRIDGE
        values *= np.where(bridge, 0.0, gain / np.where(bridge, 1.0, detour))
        self._splits |= zip(kinds.tolist(), bridge.tolist(), strict=True)
        return Factors(kinds, values, bridge)

    @cached_property
    def own_factor(self) -> Floats:
        """For each kind, by how much its own corridor's flow is multiplied; inf for a bridge."""
        parts = [
            np.where(f.bridge, np.inf, 1 + f.values[self.own[f.kinds], np.arange(len(f.kinds))]) for f in self.factors()
        ]
        return np.concatenate([np.zeros(0), *parts])

    def pairs(
        self, flow: Floats, rating: Floats | None, reserve: float = 0.0, margins: Iterator[Floats] | None = None
    ) -> Iterator[Pairs]:
        """All pairs that the range of the flows does not rule out, in batches. Nearly all are ruled out.

        `reserve` is a share of each limit that counts as too near. `margins` add to that, for each of `factors`.
        """
        if not flow.size:
            return
        least, most = flow.min(axis=1), flow.max(axis=1)
        peak = np.maximum(most, -least)
        ranges = self.ranges(rating)
        # One table of limits: the corridors', then those of each kind's own corridor, then that of a bridge.
        idle = np.full((1, ranges.low.shape[1]), IDLE_PU)
        lows, highs = np.vstack([ranges.low, ranges.own_low, -idle]), np.vstack([ranges.high, ranges.own_high, idle])
        floor, ceiling = _tightened(lows.max(axis=1), reserve), _tightened(highs.min(axis=1), -reserve)
        room = np.minimum(ceiling[: len(flow)] - most, least - floor[: len(flow)])
        for kinds, values, bridge in self.factors():
            own, columns = self.own[kinds], np.arange(len(kinds))
            margin = next(margins) if margins else None
            reach = np.abs(values)
            reach *= peak[own]
            doubtful = (reach if margin is None else reach + margin) > room[:, None]
            doubtful[own, columns] = True
            corridor, column = np.nonzero(doubtful)
            factor, lost, kind = values[corridor, column], own[column], kinds[column]
            is_own, cut = corridor == lost, (corridor == lost) & bridge[column]
            row = np.where(cut, -1, np.where(is_own, len(flow) + kind, corridor))
            extra = np.zeros(len(kind)) if margin is None else margin[corridor, column] * ~cut
            moved = factor * least[lost], factor * most[lost]
            near = most[corridor] + np.maximum(*moved) + extra > ceiling[row]
            near |= least[corridor] + np.minimum(*moved) - extra < floor[row]
            size = max(_CELLS_AT_ONCE // 8 // flow.shape[1], 1)
            which = np.flatnonzero(near)
            for k in (which[first : first + size] for first in range(0, len(which), size)):
                after = flow[lost[k]]
                after *= factor[k, None]
                after += flow[corridor[k]]
                yield Pairs(corridor[k], kind[k], factor[k], after, lows[row[k]], highs[row[k]], extra[k])

    def excess(
        self, flow: Floats, rating: Floats | None, margins: Iterator[Floats] | None = None
    ) -> tuple[Floats, Mask]:
        """Kinds x steps: the worst excess over a limit in pu, or 0; and whether the margins leave it in doubt."""
        worst = np.zeros((len(self), flow.shape[1]))
        surely, perhaps = np.zeros((2, *worst.shape), bool)
        for pairs in self.pairs(flow, rating, margins=margins):
            over = pairs.over
            row, step = np.nonzero(over > -pairs.margin[:, None])
            over, margin, place = over[row, step], pairs.margin[row], (pairs.kind[row], step)
            np.maximum.at(worst, place, over * np.abs(self.topology.gain[pairs.corridor[row]]))
            perhaps[place] = True
            surely[place[0][over > margin], step[over > margin]] = True
        return worst, perhaps & ~surely


def _tightened(limit: Floats, share: float) -> Floats:
    """Moved up by this share of its size."""
    return limit * (1 + share * np.sign(limit)) if share else limit
