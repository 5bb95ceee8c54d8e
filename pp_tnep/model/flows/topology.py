"""The DC network of one set of circuits, factorised once. An outage is a rank-one update of that."""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..problem.corridors import corridors_of
from ..problem.grid import Floats, Grid, Ints
from ..problem.study import Outage, after

BRIDGE = 1e-7
"""A circuit is the only way between its ends if less than this share of a transfer between them avoids it."""

_DETUNING = 1e-6
_CACHED_CELLS = 50_000  # solving more at once leaves the processor's cache, and takes twice as long
# SuperLU's defaults are for unsymmetric matrices with dense blocks, and fill a grid's in several times over.
_SYMMETRIC = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.01,
    "relax": 1,
    "panel_size": 1,
    "options": {"SymmetricMode": True},
}


class Topology:
    """Flows are each corridor's `u` (see `Corridors`), with a column for each state.

    `curvature`, `low` and `high` are columns too, since a batch of states may have another outage in each.
    """

    gain: Floats

    def __init__(self, grid: Grid, circuits: Ints, emergency: bool = False) -> None:
        self.grid, self.corridors = grid, corridors_of(grid)
        self._set_circuits(circuits, emergency)
        self._set_islands()
        corridors = self.corridors
        self._susceptance = self.gain / corridors.x_pu
        earthed = np.unique(self.island, return_index=True)[1]
        try:
            self._factors = splu(corridors.bus_matrix(self._susceptance, earthed), **_SYMMETRIC)
        except RuntimeError:  # reactances of both signs cancel exactly, which no two real ones do
            self.gain = corridors.total(circuits * corridors.gain * np.where(corridors.gain < 0, 1 - _DETUNING, 1))
            self._susceptance = self.gain / corridors.x_pu
            self._factors = splu(corridors.bus_matrix(self._susceptance, earthed), **_SYMMETRIC)
        self._detour: tuple[Floats, Ints] | None = None  # outage factors, and the corridors that lost a circuit
        self._circulation: Floats | None = None
        if corridors.shift_rad.any():
            pushed = corridors.flows_to_buses @ (self._susceptance * corridors.shift_rad)
            self._circulation = self.transfers(pushed[:, None]) - (corridors.shift_rad / corridors.x_pu)[:, None]

    def _set_circuits(self, circuits: Ints, emergency: bool) -> None:
        corridors = self.corridors
        self.circuits, self.emergency = circuits, emergency
        self.gain = corridors.total(circuits * corridors.gain)
        self.curvature = corridors.total(circuits * corridors.curvature)[:, None]
        self.low, self.high = (limit[:, None] for limit in corridors.range(circuits, emergency))

    def _set_islands(self) -> None:
        self.island = self.grid.islands((self.circuits > 0) & ~self.grid.branches.is_link)
        self.n_island = int(self.island.max()) + 1
        for name in ("members", "pickup"):
            self.__dict__.pop(name, None)

    @cached_property
    def pickup(self) -> Floats:
        """`Grid.balancing`, where a distributed slack that is split acts in the island of its first unit alone."""
        grid, weight = self.grid, self.grid.balancing
        if grid.units.share is None:
            return weight
        taking, island = np.flatnonzero(weight), self.island[grid.units.bus]
        weight = weight * np.isin(island, island[taking[np.unique(grid.unit_group[taking], return_index=True)[1]]])
        return weight / np.maximum(np.bincount(island, weight)[island], 1e-300)

    @cached_property
    def members(self) -> sp.csr_matrix:
        return sp.csr_matrix((np.ones(len(self.island)), (self.island, np.arange(len(self.island)))))

    def by_island(self, per_bus: Floats) -> Floats:
        return per_bus.sum(axis=0, keepdims=True) if self.n_island == 1 else self.members @ per_bus

    def transfers(self, power: Floats) -> Floats:
        """The change in the intact grid's flows for these injections. Each island's first bus takes up the rest."""
        to_flows, size = self.corridors.angles_to_flows, max(_CACHED_CELLS // len(power), 8)
        if power.shape[1] <= size:
            return to_flows @ self._factors.solve(power)
        flow = np.empty((to_flows.shape[0], power.shape[1]))
        for part in (slice(first, first + size) for first in range(0, power.shape[1], size)):
            flow[:, part] = to_flows @ self._factors.solve(power[:, part])
        return flow

    def limits(self, rating: Floats | None) -> tuple[Floats, Floats]:
        """`low` and `high` under these ratings, which have a column for each state."""
        return (self.low, self.high) if rating is None else self.corridors.range(self.circuits, self.emergency, rating)

    def flows(self, power: Floats, added_rad: Floats | None = None) -> Floats:
        """For injections that balance in each island, and what the shifters add."""
        flow = self.transfers(power)
        if added_rad is not None and len(added_rad):
            flow += self._shifted @ added_rad
        if self._circulation is not None:
            flow += self._circulation
        return self.detoured(flow)

    def detoured(self, flow: Floats) -> Floats:
        """From the intact grid's flows to those after the outages, in place."""
        if self._detour:
            factor, own = self._detour
            flow += factor * flow[own, np.arange(flow.shape[1])]
        return flow

    @cached_property
    def _shifted(self) -> Floats:
        """Corridors x shifters: the change in the intact grid's flows for one radian."""
        which = self.corridors.shifters
        flow = self.responses(which) * self._susceptance[which]
        flow[which, np.arange(len(which))] -= 1 / self.corridors.x_pu[which]
        return flow

    def branch_flows(self, flow: Floats, link_flow: Floats) -> Floats:
        """Branches x states: the flow on one circuit, given the corridors' and the links' flows."""
        corridors, flows = self.corridors, np.zeros((len(self.circuits), flow.shape[1]))
        live = corridors.ac[self.circuits[corridors.ac] > 0]
        flows[live] = corridors.share[live, None] * flow[corridors.of_branch[live]]
        flows[corridors.links] = link_flow / np.maximum(self.circuits[corridors.links, None], 1)
        return flows

    def responses(self, which: Ints) -> Floats:
        """The change in every flow of the intact grid when 1 pu is sent across each of these corridors."""
        ends = np.zeros((self.grid.n_bus, len(which)), order="F")
        ends[self.corridors.start[which], np.arange(len(which))] = 1.0
        ends[self.corridors.end[which], np.arange(len(which))] -= 1.0
        return self.transfers(ends)

    @cached_property
    def loss_responses(self) -> Floats:
        """Corridors x corridors: `transfers` for 1 pu at the ends of each, in single precision."""
        return self.transfers(self.corridors.losses_to_buses.toarray(order="F")).astype(np.float32)

    def sensitivities(self, which: Ints) -> Floats:
        """For each of these corridors, a row of `gradients`."""
        weights = np.zeros((len(self.gain), len(which)))
        weights[which, np.arange(len(which))] = 1.0
        return self.gradients(weights).T

    def gradients(self, weights: Floats) -> Floats:
        """The change in weighted sums of the flows for 1 pu injected at each bus, and taken out at the first bus of
        its island. After the buses come the shifters. Each sum is a column.
        """
        if self._detour:
            factor, own = self._detour
            weights = weights.copy()
            weights[own, np.arange(weights.shape[1])] += (factor * weights).sum(axis=0)
        per_bus = self._factors.solve(self.corridors.flows_to_buses @ (weights / self.corridors.x_pu[:, None]))
        return np.vstack([per_bus, self._shifted.T @ weights]) if len(self.corridors.shifters) else per_bus

    def angles(self, flow: Floats, added_rad: Floats) -> Floats:
        """Those of one state's flows, up to a constant in each island."""
        across = flow * self.corridors.x_pu + self.corridors.shift_rad
        across[self.corridors.shifters] += added_rad
        return self._factors.solve(self.corridors.flows_to_buses @ (self._susceptance * across))

    def without(self, outage: Outage) -> Topology:
        """The grid after an outage, under its emergency ratings. Only several circuits at once take new factors."""
        corridors, left = self.corridors, after(self.circuits, outage)
        failed = [k for k in outage.branches if self.circuits[k] and corridors.of_branch[k] >= 0]
        if (self.circuits - left)[list(set(failed))].sum() > 1:
            return Topology(self.grid, left, emergency=True)
        other = self._twin()
        other._set_circuits(left, emergency=True)
        if failed:
            own, gain = corridors.of_branch[failed[:1]], corridors.gain[failed[0]]
            response = self.responses(own)
            if abs(detour := 1 - gain * response[own[0], 0]) >= BRIDGE:
                other._detour = response * (gain / detour), own
                return other
            other._set_islands()  # once each side balances, the bridge carries nothing, and the same factors serve
            if other.n_island == self.n_island:
                return Topology(self.grid, left, emergency=True)
        return other

    def _twin(self) -> Topology:
        if len(self.corridors.shifters):
            _ = self._shifted  # worked out once, for all copies
        return copy.copy(self)

    def each_without(self, branches: Ints, factors: Floats) -> Topology:
        """A batch in which each column has lost one circuit, or with -1 none. It has no limits of its own."""
        other, own = self._twin(), self.corridors.of_branch[branches]
        other._detour = factors, own
        other.curvature = np.repeat(self.curvature, len(own), axis=1)
        other.curvature[own, np.arange(len(own))] -= self.corridors.curvature[branches] * (branches >= 0)
        return other

    def columns(self, part: slice) -> Topology:
        """For these states of a batch."""
        if self._detour is None or self.curvature.shape[1] == 1:
            return self
        other = copy.copy(self)
        other._detour, other.curvature = (self._detour[0][:, part], self._detour[1][part]), self.curvature[:, part]
        return other
