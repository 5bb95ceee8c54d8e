"""The flow limits that a search watches: of one corridor, in one state, after one outage or none."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...model.flows.contingencies import Contingencies, Factors
from ...model.flows.topology import Topology
from ...model.problem.grid import Floats, Ints, Mask

TRACE = 1e-7
"""What is left of a path whose last circuit is gone. Its angle then grows huge, but stays a number."""

_SAFETY = 1e-5  # of a limit, so that no verdict hangs on rounding
_STRANDED_RAD = 1e2  # an angle that only a loaded bridge reaches: in the search, its outage leaves a trace of a path
_LOADED_PU = 1e-6
_OUTAGES_TRIED = 3  # for each corridor and direction


@dataclass(frozen=True, eq=False)
class Limits:
    """A limit is exceeded, as a share of itself, by `scale * angle + bias`, with the angle across its corridor.

    It applies while its `branch` is in service, and while the `failing` one has a circuit to lose.
    """

    corridor: Ints
    branch: Ints  # -1 for the rule that the failing circuit is no loaded bridge
    failing: Ints  # -1 for none
    column: Ints  # the state's, among the injections
    scale: Floats
    bias: Floats

    @staticmethod
    def none() -> Limits:
        whole = np.zeros(0, int)
        return Limits(whole, whole, whole, whole, np.zeros(0), np.zeros(0))

    @staticmethod
    def on(
        topology: Topology,
        corridor: Ints,
        failing: Ints,
        column: Ints,
        sign: Floats,
        emergency: bool,
        rating: Floats | None,
    ) -> Limits:
        """The limit of each corridor's tightest branch that stays in service. One with none has no limit."""
        corridors, circuits = topology.corridors, topology.circuits
        corridor, failing, column, sign = np.broadcast_arrays(corridor, failing, column, sign)
        members, (used, place) = corridors.member_table[corridor], np.unique(column, return_inverse=True)
        ends = corridors.branch_range(emergency, None if rating is None else rating[:, used])
        low, high = (end[members] if rating is None else end[members, place[:, None]] for end in ends)
        limit = np.where(sign[:, None] > 0, high, -low)
        limit[(members < 0) | (circuits[members] <= (members == failing[:, None]))] = np.inf
        # Among equals the first wins, which is the one that exists and so is always there.
        tightest = (limit <= limit.min(axis=1, keepdims=True, initial=np.inf) * (1 + _SAFETY / 10) + 1e-12).argmax(
            axis=1
        )
        chosen = np.arange(len(corridor)), tightest
        branch, limit = members[chosen], limit[chosen]
        size = np.maximum(np.abs(limit), 1e-3)
        with np.errstate(invalid="ignore"):
            found = Limits(
                corridor, branch, failing, column, sign / (size * corridors.x_pu[corridor]), _SAFETY - limit / size
            )
        return found.only(np.isfinite(limit))

    @staticmethod
    def of_bridges(topology: Topology, failing: Ints, column: Ints, flow: Floats) -> Limits:
        """`flow` is each one's in the intact grid. A short or lightly loaded bridge strands a smaller angle."""
        corridor, count = topology.corridors.of_branch[failing], len(failing)
        stranded = np.clip(0.3 * np.abs(flow) * topology.corridors.x_pu[corridor] / TRACE, 1e-9, _STRANDED_RAD)
        return Limits(corridor, np.full(count, -1), failing, column, np.sign(flow) / stranded, np.full(count, -1.0))

    @staticmethod
    def joined(*parts: Limits) -> Limits:
        """Of the same limit, the first stays."""
        whole = Limits(
            *map(np.concatenate, zip(*(vars(part).values() for part in (Limits.none(), *parts)), strict=True))
        )
        key = ((whole.column * (1 << 20) + whole.failing + 1) * (1 << 20) + whole.branch + 1) * 2 + (whole.scale > 0)
        return whole.only(np.sort(np.unique(key, return_index=True)[1]))

    def __len__(self) -> int:
        return len(self.corridor)

    def only(self, which: Any) -> Limits:
        return Limits(*(values[which] for values in vars(self).values()))

    def in_column(self, column: int) -> Limits:
        return replace(self, column=np.full(len(self), column))

    def excess(self, topology: Topology, flow: Floats) -> Floats:
        """Given the flow on each one's corridor, after its outage."""
        return self.scale * flow * topology.corridors.x_pu[self.corridor] + self.bias

    def applies(self, circuits: Ints) -> Mask:
        watched = (self.branch < 0) | (circuits[self.branch] > (self.branch == self.failing))
        return watched & ((self.failing < 0) | (circuits[self.failing] > 0))


def near_limits(after: Topology, flow: Floats, rating: Floats | None, share: float) -> Limits:
    """Those that some flows use by more than this share. They take the outage, if there is one, as a given."""
    low, high = after.limits(rating)
    corridor, column = np.nonzero((flow > high * share) | (flow < low * share))
    sign = np.where((flow > high * share)[corridor, column], 1.0, -1.0)
    return Limits.on(after, corridor, np.array(-1), column, sign, after.emergency, rating)


def peak_limits(
    known: Contingencies, flow: Floats, rating: Floats | None, share: float, outages: bool = True
) -> Limits:
    """For dispatches that must survive every outage: each corridor's likely peaks, where they exceed this share."""
    topology, parts = known.topology, []
    for sign, limit in zip((1.0, -1.0), topology.limits(rating)[::-1], strict=True):
        over = sign * (flow - share * limit)
        near = np.flatnonzero(over.max(axis=1) > 0)
        parts.append(Limits.on(topology, near, np.array(-1), over[near].argmax(axis=1), np.array(sign), False, rating))
    if not (outages and len(known)):
        return Limits.joined(*parts)
    for factors in known.factors():
        parts += [_after_outages(known, factors, flow, rating, sign, share) for sign in (1.0, -1.0)]
    return Limits.joined(*parts, _bridges(known, flow))


def _after_outages(
    known: Contingencies, factors: Factors, flow: Floats, rating: Floats | None, sign: float, share: float
) -> Limits:
    own, ranges = known.own[factors.kinds], known.ranges(rating)
    values, flow = factors.values, sign * flow
    over = flow - share * sign * (ranges.high if sign > 0 else ranges.low)
    reach = np.maximum(values * flow.max(axis=1)[own], values * flow.min(axis=1)[own])
    corridor = np.flatnonzero(over.max(axis=1) + reach.max(axis=1) > 0)
    at_peak = values[corridor] * flow[own][:, over[corridor].argmax(axis=1)].T
    count = min(_OUTAGES_TRIED, len(own))
    tried = np.hstack([np.argpartition(-rise, count - 1, axis=1)[:, :count] for rise in (reach[corridor], at_peak)])
    corridor, tried = np.repeat(corridor, 2 * count), tried.ravel()
    after = over[corridor] + values[corridor, tried, None] * flow[own[tried]]
    near = (after.max(axis=1) > 0) & ~factors.bridge[tried]
    failing, column = known.branch[factors.kinds[tried[near]]], after.argmax(axis=1)[near]
    return Limits.on(known.topology, corridor[near], failing, column, np.array(sign), True, rating)


def _bridges(known: Contingencies, flow: Floats) -> Limits:
    """The loaded bridges, and the circuits that would be one without the new circuits beside them."""
    topology, existing = known.topology, known.topology.grid.branches.existing
    corridors, peak = topology.corridors, np.abs(flow).argmax(axis=1)
    most = flow[np.arange(len(flow)), peak]
    existing_gain = corridors.total(np.minimum(existing, topology.circuits) * corridors.gain)
    # A corridor is a bridge as a whole if all of a transfer between its ends goes through it.
    direct = topology.gain[known.own] / corridors.gain[known.branch] * (1 - 1 / known.own_factor)
    lone = existing_gain[known.own] <= corridors.gain[known.branch] * (1 + 1e-9)
    kinds = np.flatnonzero((direct > 1 - 1e-6) & lone & (np.abs(most * topology.gain)[known.own] > _LOADED_PU))
    return Limits.of_bridges(topology, known.branch[kinds], peak[known.own[kinds]], most[known.own[kinds]])


def broken_limits(known: Contingencies, flow: Floats, rating: Floats | None, reserve: float, each: int = 2) -> Limits:
    """Each corridor's worst few after an outage, among all that come within `reserve` of a limit."""
    found = [np.zeros((5, 0))]
    for pairs in known.pairs(flow, rating, reserve):
        for sign, limits in ((1.0, pairs.high), (-1.0, pairs.low)):
            ahead = pairs.flow if rating is None else pairs.flow - limits
            column = ahead.argmax(axis=1) if sign > 0 else ahead.argmin(axis=1)
            at = np.arange(len(column)), column
            limit = np.broadcast_to(limits, pairs.flow.shape)[at]
            with np.errstate(invalid="ignore"):
                over = sign * (pairs.flow[at] - limit) / np.maximum(np.abs(limit), 1e-9)
            found.append(np.array([pairs.corridor, pairs.kind, column, sign + 0 * over, over])[:, over > -reserve])
    table = np.hstack(found)
    table = table[:, np.lexsort((-table[4], table[0]))]
    table = table[:, np.arange(table.shape[1]) - np.searchsorted(table[0], table[0]) < each]
    (corridor, kind, column), sign = table[:3].astype(int), table[3]
    failing = known.branch[kind]
    cut = np.isinf(known.own_factor[kind]) & (corridor == known.own[kind])
    loaded = cut & (np.abs(flow[corridor, column] * known.topology.gain[corridor]) > _LOADED_PU)
    return Limits.joined(
        Limits.on(known.topology, corridor[~cut], failing[~cut], column[~cut], sign[~cut], True, rating),
        Limits.of_bridges(known.topology, failing[loaded], column[loaded], flow[corridor, column][loaded]),
    )
