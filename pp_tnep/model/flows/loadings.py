"""Each branch's highest flow over many time steps, intact and after an outage, and its hours overloaded."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..problem.grid import Floats, Ints, Mask
from ..problem.study import Study
from .contingencies import Contingencies
from .topology import Topology

_OVERLOAD = 1 + 1e-6
_LOADED_BRIDGE_PU = 1e-6
_TIE_PU = 1e-8
_NOISE_PU = 1e-12
_PAIRS_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False)
class Peaks:
    """Per branch, on one circuit. A bridge that may not be lost has an infinite flow after its own outage."""

    flow_pu: Floats  # absolute, and over its step's factor on the rating; -inf where there is none
    condition: Ints
    outage: Ints  # -1 for the intact grid
    hours_overloaded: Floats

    @staticmethod
    def of(flow: Floats, outage: Ints, overloaded: Mask, conditions: Ints, hours: Floats) -> Peaks:
        """From arrays of branches x steps. Of steps that only rounding tells apart, the first is named."""
        rows, peak = np.arange(len(flow)), flow.max(axis=1)
        step = (flow >= peak[:, None] - _TIE_PU).argmax(axis=1)
        return Peaks(peak, conditions[step], outage[rows, step], overloaded @ hours)

    def merged(self, later: Peaks) -> Peaks:
        higher = later.flow_pu > self.flow_pu
        pairs = ((self.flow_pu, later.flow_pu), (self.condition, later.condition), (self.outage, later.outage))
        chosen = (np.where(higher, theirs, mine) for mine, theirs in pairs)
        return Peaks(*chosen, self.hours_overloaded + later.hours_overloaded)  # type: ignore[call-arg]


class Loadings:
    """The worst flow of each branch in each step of a block. It is exact where it is a peak or an overload."""

    def __init__(
        self, study: Study, topology: Topology, flow: Floats, link_flow: Floats, rating: Floats | None
    ) -> None:
        self._study, self._topology, self._flow, self._rating = study, topology, flow, rating
        corridors, circuits = topology.corridors, topology.circuits
        self._live = corridors.ac[circuits[corridors.ac] > 0]
        self._corridor = corridors.of_branch[self._live]
        self._link_flow = link_flow / np.maximum(circuits[corridors.links], 1)[:, None]
        self._intact = flow[self._corridor]
        self.after = np.zeros(self._intact.shape)
        """The worst `u` after an outage so far, for each live AC branch."""
        self.outage = np.full(self._intact.shape, -1, np.int32)

    def add_simple(self, contingencies: Contingencies, splits_count: bool, known: Peaks | None) -> None:
        """Take in the outages that have factors. `known` peaks spare the work on whatever stays below them."""
        corridors, flow = self._topology.corridors, self._flow
        floor = np.zeros(len(self._live)) if known is None else known.flow_pu[self._live]
        enough = np.full(len(flow), np.inf)
        np.minimum.at(enough, self._corridor, floor / np.abs(corridors.share[self._live]))
        # Where the ratings change, a low flow may be the highest loading, so nothing is spared.
        limit = np.abs(contingencies.ranges(None)[:2]).min(axis=0)[:, 0] if self._rating is None else 0 * flow[:, 0]
        worst, kind = _worst_of_others(contingencies, flow, enough, limit)
        outage = np.where(kind >= 0, np.r_[contingencies.outage, -1][kind], -1)
        self._note(worst[self._corridor], outage[self._corridor])

        factor, outage = self._worst_beside(contingencies, splits_count)
        carried = np.abs(self._intact * self._topology.gain[self._corridor, None]) > _LOADED_BRIDGE_PU
        self._note(np.where(carried, self._intact, 0.0) * np.where(carried, factor[:, None], 0.0), outage[:, None])

    def add(self, outage: int, topology: Topology, flow: Floats) -> None:
        """Take in the flows after one outage."""
        left = topology.circuits[self._live, None] > 0
        self._note(flow[self._corridor] * left, np.full((1, 1), outage))

    def _note(self, flow: Floats, outage: Ints) -> None:
        higher = (np.abs(flow) > np.abs(self.after)) & (outage >= 0)
        np.copyto(self.after, flow, where=higher)
        np.copyto(self.outage, outage, where=higher, casting="unsafe")

    def _worst_beside(self, contingencies: Contingencies, splits_count: bool) -> tuple[Floats, Ints]:
        """For each live branch, the outage in its own corridor that raises its flow most, and by what factor."""
        corridors, circuits = self._topology.corridors, self._topology.circuits
        row_of = dict(zip(self._live.tolist(), range(len(self._live)), strict=True))
        factor, cause = np.zeros(len(self._live)), np.full(len(self._live), -1)
        for outage in np.flatnonzero(contingencies.kind_of >= 0).tolist():
            failed, its_factor = (
                self._study.failing_branch[outage],
                contingencies.own_factor[contingencies.kind_of[outage]],
            )
            splits = its_factor == np.inf
            for branch, _, _ in corridors.members[corridors.of_branch[failed]] if splits_count or not splits else ():
                survives = circuits[branch] > (branch == failed and not splits)
                if survives and abs(its_factor) > abs(factor[row_of[branch]]):
                    factor[row_of[branch]], cause[row_of[branch]] = its_factor, outage
        return factor, cause

    def overloaded(self, emergency: bool) -> Mask:
        limits = self._topology.corridors.branch_range(emergency, self._rating)
        low, high = ((limit[:, None] if self._rating is None else limit)[self._live] for limit in limits)
        flow = self.after if emergency else self._intact
        broken = (flow > high * _OVERLOAD ** np.sign(high)) | (flow < low * _OVERLOAD ** -np.sign(low))
        return broken & (self.outage >= 0) if emergency else broken

    def peaks(self, conditions: Ints, hours: Floats) -> tuple[Peaks, Peaks]:
        """Intact, and after an outage."""
        corridors, found = self._topology.corridors, []
        share = (np.abs(corridors.share[:, None]) / self._study.grid.branches.factors(self._rating))[self._live]
        for flow, outage, emergency in ((self._intact, np.int32(-1), False), (self.after, self.outage, True)):
            size = np.abs(flow) * share
            if emergency:
                size[self.outage < 0] = -np.inf
            outages = np.broadcast_to(outage, size.shape)
            found.append(self._spread(Peaks.of(size, outages, self.overloaded(emergency), conditions, hours)))
        links, live = corridors.links, self._topology.circuits[corridors.links] > 0
        found[0].flow_pu[links] = np.where(live, np.abs(self._link_flow).max(axis=1), -np.inf)
        found[0].condition[links] = conditions[np.abs(self._link_flow).argmax(axis=1)]
        return found[0], found[1]

    def _spread(self, of_live: Peaks) -> Peaks:
        count = len(self._topology.circuits)
        peaks = Peaks(np.full(count, -np.inf), np.full(count, -1), np.full(count, -1), np.zeros(count))
        for name, values in vars(of_live).items():
            getattr(peaks, name)[self._live] = values
        return peaks


def _worst_of_others(contingencies: Contingencies, flow: Floats, known: Floats, limit: Floats) -> tuple[Floats, Ints]:
    """Corridors x steps: the largest flow after an outage in another corridor, and its kind (-1 if passed over).

    Outages are tried in the order of what they can add. A cell is done once the rest can neither beat its own worst,
    nor reach the limit or the corridor's highest flow so far.
    """
    n_step, size, flat = flow.shape[1], np.abs(flow), flow.ravel()
    worst, cause = np.zeros(flow.size), np.full(flow.size, -1, np.int32)
    for floor, corridor, kind, factor, reach in _telling_pairs(contingencies, flow, known, limit):
        start, lost = np.searchsorted(corridor, np.arange(len(flow) + 1)), contingencies.own[kind] * n_step
        rows = np.flatnonzero(np.diff(start))
        row, step = np.nonzero(size[rows] + reach[start[rows], None] >= floor[rows, None])
        cells, first, width = rows[row] * n_step + step, 0, 1
        while len(cells):
            row, step = np.divmod(cells, n_step)
            last = start[row + 1] - 1
            pair = np.minimum(start[row, None] + np.arange(first, first + width), last[:, None])
            after = factor[pair] * flat[lost[pair] + step[:, None]] + flat[cells, None]
            chosen = np.arange(len(cells)), np.abs(after).argmax(axis=1)
            better = (np.abs(after[chosen]) > np.abs(worst[cells])) | (cause[cells] < 0)
            worst[cells[better]], cause[cells[better]] = after[chosen][better], kind[pair[chosen][better]]
            first += width
            bound = np.abs(flat[cells]) + reach[np.minimum(start[row] + first, last)]
            is_open = (start[row] + first <= last) & (bound > np.abs(worst[cells]) * (1 + 1e-12))
            cells = cells[is_open & (bound >= floor[row])]
            width = int(np.clip(2 * width, 1, max(500_000 // max(len(cells), 1), 1)))
    return worst.reshape(flow.shape), cause.reshape(flow.shape)


def _telling_pairs(
    contingencies: Contingencies, flow: Floats, known: Floats, limit: Floats
) -> Iterator[tuple[Floats, Ints, Ints, Floats, Floats]]:
    """In batches: each corridor's floor, and the few pairs of corridor and outage that may reach it.

    Those have their factor and the most that they add, and are sorted by corridor and by that.
    """
    size, rows = np.abs(flow), np.arange(len(flow))
    peak, peak_step = size.max(axis=1), size.argmax(axis=1)
    highest, found = np.maximum(known, 0.0), []
    for kinds, values, _ in contingencies.factors():
        own = contingencies.own[kinds]
        reach = np.abs(values)
        reach *= peak[own]
        reach[own, np.arange(len(own))] = -np.inf
        strongest = reach.argmax(axis=1)
        near = np.flatnonzero(reach[rows, strongest] >= np.maximum(np.minimum(highest, limit) - peak, 0))
        reach, values = reach[near], values[near]
        at_peak = flow[own][:, peak_step[near]].T * values + flow[near, peak_step[near]][:, None]
        reached = np.abs(at_peak).max(axis=1, where=reach >= 0, initial=0) * (1 - 1e-12)
        highest[near] = np.maximum(highest[near], reached)
        floor = np.minimum(highest, limit)
        tells = reach >= np.maximum(floor - peak, _NOISE_PU)[near, None]
        tells[np.arange(len(near)), strongest[near]] = True  # even where no outage changes anything
        row, column = np.nonzero(tells)
        found.append((near[row], kinds[column], values[row, column], reach[row, column]))
        if kinds[-1] == len(contingencies) - 1 or sum(len(each[0]) for each in found) > _PAIRS_AT_ONCE:
            (corridor, kind, factor, most), found = map(np.concatenate, zip(*found, strict=True)), []
            kept = np.flatnonzero(most >= (floor - peak)[corridor])
            kept = kept[np.lexsort((-most[kept], corridor[kept]))]
            yield floor, corridor[kept], kind[kept], factor[kept], most[kept]
