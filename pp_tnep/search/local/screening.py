"""Contingency screening: the limits that given power flows come close to."""

from __future__ import annotations

import numpy as np

from ...model.flows.contingencies import Contingencies, Factors
from ...model.flows.lossy_outages import LossyOutages
from ...model.flows.power_flow import interface_flows
from ...model.flows.topology import Topology
from ...model.operation.result import Operation
from ...model.problem.grid import Floats
from .limits import Limits
from .moves import Moves

_LOADED_PU = 1e-6
_OUTAGES_TRIED = 3  # for each corridor and direction; the full check finds the rare one that this misses
_INTERFACE_STEPS = 3


class Screening:
    """`flow` has a column for each step, on the intact grid of `known`."""

    def __init__(self, moves: Moves, known: Contingencies, flow: Floats, rating: Floats | None) -> None:
        self._moves, self._known, self._topology, self._flow, self._rating = moves, known, known.topology, flow, rating

    def intact(self, share: float) -> Limits:
        return self.peaks(self._topology, self._flow, share)

    def peaks(self, topology: Topology, flow: Floats, share: float) -> Limits:
        """Each corridor's peak in each direction, where it is above this share of the limit. The `topology` is the
        intact one, or that after an outage without factors.
        """
        parts = []
        for sign, limit in zip((1.0, -1.0), topology.limits(self._rating)[::-1], strict=True):
            over = sign * (flow - share * limit)
            near = np.flatnonzero(over.max(axis=1) > 0)
            where = near, -1, over[near].argmax(axis=1)
            parts.append(Limits.of_branches(self._moves, topology, where, sign, self._rating, self._topology.circuits))
        return Limits.joined(*parts)

    def likely(self, share: float) -> Limits:
        """Those, and each corridor's likely peaks after an outage."""
        parts = [self.intact(share)]
        if len(self._known):
            parts += [self._after(factors, sign, share) for factors in self._known.factors() for sign in (1.0, -1.0)]
            parts.append(self._bridges())
        return Limits.joined(*parts).distinct()

    def _after(self, factors: Factors, sign: float, share: float) -> Limits:
        known = self._known
        own, ranges = known.own[factors.kinds], known.ranges(self._rating)
        values, flow = factors.values, sign * self._flow
        over = flow - share * sign * (ranges.high if sign > 0 else ranges.low)
        reach = np.maximum(values * flow.max(axis=1)[own], values * flow.min(axis=1)[own])
        corridor = np.flatnonzero(over.max(axis=1) + reach.max(axis=1) > 0)
        at_peak = values[corridor] * flow[own][:, over[corridor].argmax(axis=1)].T
        count = min(_OUTAGES_TRIED, len(own))
        tried = np.hstack([np.argpartition(-rise, count - 1, axis=1)[:, :count] for rise in (reach[corridor], at_peak)])
        corridor, tried = np.repeat(corridor, 2 * count), tried.ravel()
        after = over[corridor] + values[corridor, tried, None] * flow[own[tried]]
        near = (after.max(axis=1) > 0) & ~factors.bridge[tried]
        where = corridor[near], known.branch[factors.kinds[tried[near]]], after.argmax(axis=1)[near]
        return Limits.of_branches(self._moves, self._topology, where, sign, self._rating)

    def _bridges(self) -> Limits:
        """The loaded bridges, and the circuits that would be one without the new circuits beside them."""
        known, topology, flow = self._known, self._topology, self._flow
        corridors, peak = topology.corridors, np.abs(flow).argmax(axis=1)
        most = flow[np.arange(len(flow)), peak]
        existing = corridors.total(np.minimum(topology.grid.branches.existing, topology.circuits) * corridors.gain)
        # A corridor is a bridge as a whole if all of a transfer between its ends goes through it.
        direct = topology.gain[known.own] / corridors.gain[known.branch] * (1 - 1 / known.own_factor)
        lone = existing[known.own] <= corridors.gain[known.branch] * (1 + 1e-9)
        kinds = np.flatnonzero((direct > 1 - 1e-6) & lone & (np.abs(most * topology.gain)[known.own] > _LOADED_PU))
        return Limits.of_bridges(self._moves, known.branch[kinds], peak[known.own[kinds]], most[known.own[kinds]])

    def worst(self, reserve: float, each: int = 2) -> Limits:
        """Each corridor's worst few after an outage, among all that come within `reserve` of a limit."""
        known, flow, found = self._known, self._flow, [np.zeros((5, 0))]
        for pairs in known.pairs(flow, self._rating, reserve):
            for sign, limits in ((1.0, pairs.high), (-1.0, pairs.low)):
                ahead = pairs.flow if self._rating is None else pairs.flow - limits
                column = ahead.argmax(axis=1) if sign > 0 else ahead.argmin(axis=1)
                at = np.arange(len(column)), column
                limit = np.broadcast_to(limits, pairs.flow.shape)[at]
                with np.errstate(invalid="ignore"):
                    over = sign * (pairs.flow[at] - limit) / np.maximum(np.abs(limit), 1e-9)
                found.append(np.array([pairs.corridor, pairs.kind, column, sign + 0 * over, over])[:, over > -reserve])
        table = np.hstack(found)
        table = table[:, rank_within(table[0], table[4]) < each]
        (corridor, kind, column), sign = table[:3].astype(int), table[3]
        failing = known.branch[kind]
        cut = np.isinf(known.own_factor[kind]) & (corridor == known.own[kind])
        loaded = cut & (np.abs(flow[corridor, column] * self._topology.gain[corridor]) > _LOADED_PU)
        where = corridor[~cut], failing[~cut], column[~cut]
        return Limits.joined(
            Limits.of_branches(self._moves, self._topology, where, sign[~cut], self._rating),
            Limits.of_bridges(self._moves, failing[loaded], column[loaded], flow[corridor, column][loaded]),
        )

    def interfaces(self, operation: Operation, share: float) -> Limits:
        parts, interfaces = [Limits.none(self._moves)], self._topology.grid.interfaces
        if interfaces:
            flow = interface_flows(self._topology, operation.steps, operation.flows)
            for sign, limit in zip((1.0, -1.0), interfaces.limits(self._topology.circuits)[::-1], strict=True):
                over = (
                    sign * flow
                    - (sign * limit - (1 - share) * np.abs(np.nan_to_num(limit, posinf=0, neginf=0)))[:, None]
                )
                parts += [
                    interface_limit(self._moves, operation, number, sign, column)
                    for number in np.flatnonzero(over.max(axis=1) > 0).tolist()
                    for column in np.argsort(-over[number])[:_INTERFACE_STEPS].tolist()
                ]
        return Limits.joined(*parts)

    def broken_by_losses(self, operation: Operation) -> Limits:
        """The limits that power flows with losses break after an outage, in each outage's worst step."""
        known, solver = self._known, LossyOutages(self._known, operation.steps, operation.flows)
        excess = solver.excess() if len(known) else np.zeros((0, 1))
        kind = np.flatnonzero((excess.max(axis=1) > 0) & np.isfinite(known.own_factor))
        if not len(kind):
            return Limits.none(self._moves)
        step = excess[kind].argmax(axis=1)
        flow = solver.solved(kind, step)[1].flow
        low, high = known.ranges(None if self._rating is None else self._rating[:, step])[:2]
        corridor, state = np.nonzero((flow > high) | (flow < low))
        sign = np.where((flow > high)[corridor, state], 1.0, -1.0)
        where = corridor, known.branch[kind[state]], step[state]
        return Limits.of_branches(self._moves, self._topology, where, sign, self._rating)


def interface_limit(moves: Moves, operation: Operation, number: int, sign: float, column: int) -> Limits:
    interfaces, links = moves.study.grid.interfaces, moves.corridors.links
    assert interfaces
    carried = interfaces.sign[number, links] @ operation.flows.setting[operation.steps.controls.of_links, column]
    widened = interfaces.raise_pu[number, links] @ operation.topology.circuits[links]
    return Limits.of_interface(moves, number, sign, column, float(sign * carried - widened))


def rank_within(group: Floats, badness: Floats) -> Floats:
    """0 for the worst of each group, 1 for the next, and so on."""
    order, rank = np.lexsort((-badness, group)), np.empty(len(group), int)
    rank[order] = np.arange(len(order)) - np.searchsorted(group[order], group[order])
    return rank
