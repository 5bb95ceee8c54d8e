"""The limits that have been broken on one topology, each as a linear function of the ports.

That of a flow is a row of the PTDF, and after an outage the LODF adds a multiple of another. With losses the row is
the gradient at the last dispatch, which differs from it by the loss factors.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..flows.contingencies import Contingencies
from ..flows.power_flow import balanced
from ..flows.steps import Steps
from ..flows.topology import Topology
from ..problem.grid import Floats, Ints
from ..problem.study import Study
from .segments import Variables

INTACT = -1
FLOW, INTERFACE, BALANCE, CONTROL = range(4)

_RUNAWAY_PU = 1e4
_STEEPEST = 0.6  # of the marginal losses; a flow beyond that is a passing error, and would derail the sweeps


class Limit(NamedTuple):
    """`sign` times a quantity is at most its limit, in the grid after `outage`.

    `index` is a corridor, an interface, a bus of the island that must balance, or a control that is a port.
    """

    outage: int
    kind: int
    index: int  # type: ignore[assignment]
    sign: int


class Batch(NamedTuple):
    """Limits whose states share one factorisation, with a column for each."""

    positions: Ints
    topology: Topology
    spread: Floats  # by bus: who takes up an imbalance
    on_flows: Floats
    on_ports: Floats


class Tangents(NamedTuple):
    """Some limits' quantities as `slope @ ports + offset`, with each corridor's loss in the state of each."""

    slope: Floats
    offset: Floats
    loss: Floats

    def only(self, which: Ints) -> Tangents:
        return Tangents(*(values[which] for values in self))


class Watch:
    """`contingencies` are needed for limits after an outage. Quantities are in pu of power."""

    steps: Steps

    def __init__(
        self, study: Study, variables: Variables, topology: Topology, contingencies: Contingencies | None
    ) -> None:
        self._study, self._variables, self.topology = study, variables, topology
        self._known, self.lossy = contingencies, study.losses == "consistent"
        self.limits: list[Limit] = []
        self._position: dict[Limit, int] = {}
        self._lodf: dict[int, Floats] = {}
        self.table = np.zeros((4, 0), int)
        self.slope, self.offset = np.zeros((0, variables.n_port)), np.zeros(0)
        """Without losses."""
        self.bound = np.zeros((0, 0))
        self.size = np.zeros(0)
        """About that of each limit, and 0 for a balance or a control."""
        self._scale = topology.corridors.total(topology.circuits * np.abs(topology.corridors.gain))

    def follow(self, steps: Steps) -> None:
        """The limits are those of these steps from now on."""
        self.steps, self._loads = steps, (np.abs(steps.load).mean(axis=1) + 1e-9) * self.lossy
        self.bound = self._bounds(np.arange(len(self.limits)))

    def can_hold(self, limit: Limit) -> bool:
        """Whether a limit of other circuits means something on these."""
        known, outage = self._known, limit.outage
        if limit.kind == BALANCE or (limit.kind == FLOW and not self._scale[limit.index]):
            return False
        if limit.kind == INTERFACE or outage == INTACT:
            return limit.kind == FLOW or not self.topology.emergency
        if known is None or known.kind_of[outage] < 0:
            return False
        return bool(known.outage[known.kind_of[outage]] == outage)

    def spread(self, topology: Topology, after_outage: bool) -> Floats:
        """While the LP has yet to balance an island, its loads do. After an outage, the balancing units do."""
        spread = self._loads / np.maximum(np.bincount(topology.island, self._loads)[topology.island], 1e-300)
        if not after_outage:
            return spread
        pickup = topology.grid.units_to_buses @ topology.pickup
        return np.where(np.bincount(topology.island, pickup)[topology.island] > 0, pickup, spread)

    def positions(self, limits: Iterable[Limit]) -> Ints:
        """Those that are new are watched from now on."""
        limits = list(limits)
        if new := [limit for limit in dict.fromkeys(limits) if limit not in self._position]:
            first = len(self.limits)
            self._position |= {limit: first + k for k, limit in enumerate(new)}
            self.limits += new
            self.table = np.hstack([self.table, np.array(new).T])
            added, count = np.arange(first, len(self.limits)), len(new)
            blank = Tangents(np.zeros((count, self._variables.n_port)), np.zeros(count), np.zeros((count, 0)))
            found = self.tangents(self.batches(added), blank.slope, blank)[0]
            bound = self._bounds(added)
            size = np.abs(np.nan_to_num(bound[0], posinf=0)) * (self.table[1, added] <= INTERFACE)
            self.slope, self.offset = np.vstack([self.slope, found.slope]), np.r_[self.offset, found.offset]
            self.bound, self.size = np.hstack([self.bound, bound]), np.r_[self.size, size]
        return np.array([self._position[limit] for limit in limits], int)

    def known(self, limits: Iterable[Limit]) -> Ints:
        """The positions of those that are watched."""
        return np.array([self._position[limit] for limit in limits if limit in self._position], int)

    def batches(self, positions: Ints) -> list[Batch]:
        outage = self.table[0, positions]
        kind = np.full(len(outage), -1) if self._known is None else np.r_[self._known.kind_of, -1][outage]
        network = np.where(kind >= 0, INTACT, outage)
        groups = (np.flatnonzero(network == each) for each in np.unique(network).tolist())
        return [self._batch(rows, positions[rows], kind[rows], int(network[rows[0]])) for rows in groups]

    def _batch(self, rows: Ints, positions: Ints, lost: Ints, network: int) -> Batch:
        (outage, kind, index, sign), known, topology = self.table[:, positions], self._known, self.topology
        grid, corridors, columns = topology.grid, topology.corridors, np.arange(len(positions))
        if known is not None and network != INTACT:
            topology = known.after(network)
        elif known is not None and (lost >= 0).any():
            if missing := [k for k in np.unique(lost[lost >= 0]).tolist() if k not in self._lodf]:
                self._lodf |= zip(missing, known.factors_of(np.array(missing)).values.T.copy(), strict=True)
            none = np.zeros(len(corridors))
            factors = np.array([self._lodf.get(k, none) for k in lost.tolist()]).T
            topology = topology.each_without(np.r_[known.branch, -1][lost], np.ascontiguousarray(factors))
        spread = self.spread(topology, network != INTACT)[:, None]
        if network == INTACT and (lost >= 0).any():
            spread = np.where(outage == INTACT, spread, self.spread(topology, True)[:, None])

        on_flows, on_ports = np.zeros((len(corridors), len(columns))), np.zeros((self._variables.n_port, len(columns)))
        flows = kind == FLOW
        on_flows[index[flows], columns[flows]] = self._scale[index[flows]]
        for k in np.flatnonzero(~flows).tolist():
            if kind[k] == BALANCE:
                on_ports[: grid.n_bus, k] = topology.island == topology.island[index[k]]
            elif kind[k] == CONTROL:
                on_ports[grid.n_bus :, k] = self._variables.direct == index[k]
                if index[k] < len(grid.units) and topology.pickup[index[k]]:
                    on_ports[: grid.n_bus, k] -= topology.island == topology.island[grid.units.bus[index[k]]]
            elif grid.interfaces:
                counted = grid.interfaces.sign[index[k]]
                on_flows[:, k] = corridors.total(counted * topology.circuits * corridors.share)
                on_ports[grid.n_bus + len(corridors.shifters) :][: len(corridors.links), k] = counted[corridors.links]
        return Batch(rows, topology, spread, on_flows * sign, on_ports * sign)

    def _bounds(self, positions: Ints) -> Floats:
        """Steps x limits."""
        topology, steps, known = self.topology, self.steps, self._known
        bounds = np.zeros((len(positions), len(steps)))
        ranges = {INTACT: topology.limits(steps.rating)}
        after = known.ranges(steps.rating) if known is not None and (self.table[0, positions] >= 0).any() else None
        for row, (outage, kind, index, sign) in enumerate(self.table[:, positions].T.tolist()):
            lost = -1 if known is None or outage == INTACT else known.kind_of[outage]
            if kind == FLOW and known is not None and after is not None and lost >= 0:
                if index != known.own[lost]:
                    bounds[row] = after[sign > 0][index]
                elif not known.splits(lost):  # or else its flow is what the far side lacks
                    bounds[row] = after[2 + (sign > 0)][lost]
            elif kind == FLOW:
                if known is not None and outage not in ranges:
                    ranges[outage] = known.after(outage).limits(steps.rating)
                bounds[row] = ranges[outage][sign > 0][index]
            elif kind == CONTROL:
                left = steps.after(self._study.outages[outage], topology.circuits)
                bounds[row] = (left.high if sign > 0 else left.low)[index]
            elif kind == INTERFACE and topology.grid.interfaces:
                bounds[row] = topology.grid.interfaces.limits(topology.circuits)[sign > 0][index]
            bounds[row] *= sign * (max(self._scale[index], 1e-300) if kind == FLOW else 1.0)
        return np.ascontiguousarray(bounds.T)

    def tangents(self, batches: list[Batch], ports: Floats, last: Tangents) -> tuple[Tangents, float]:
        """One Newton step: a sweep of the power flow from the `last` losses, and one of its gradients.

        `ports` has a row for each limit. Also returns by how much the losses changed, where they changed most.
        """
        n_bus, change = self.topology.grid.n_bus, 0.0
        found = Tangents(last.slope.copy(), last.offset.copy(), np.empty_like(last.loss))
        for rows, topology, spread, on_flows, on_ports in batches:
            corridors, lossy = topology.corridors, last.loss.size > 0
            steered = n_bus + len(corridors.shifters)
            before = np.ascontiguousarray(last.loss[rows].T) if lossy else np.zeros((len(corridors), len(rows)))
            power = balanced(topology, ports[rows, :n_bus].T - corridors.losses_to_buses @ before, spread)[1]
            flow = topology.flows(power, ports[rows, n_bus:steered].T)
            weights = on_flows
            if lossy:
                marginal = topology.curvature * flow
                loss = np.minimum(marginal * flow, _RUNAWAY_PU)
                found.loss[rows], change = loss.T, max(change, float(np.abs(loss - before).sum(axis=0).max()))
                power += corridors.losses_to_buses @ loss  # the injections at which these flows are exact
                steepest = _STEEPEST / 2 * self._scale[:, None]
                marginal = np.minimum(np.maximum(marginal, -steepest), steepest)
                weights = on_flows - 2 * marginal * (corridors.mean_of_ends @ last.slope[rows, :n_bus].T)
            slope, gradient = on_ports.copy(), topology.gradients(weights)
            slope[:steered] += gradient
            slope[:n_bus] -= topology.by_island(spread * gradient[:n_bus])[topology.island]
            found.slope[rows] = slope.T
            slope = found.slope[rows]
            found.offset[rows] = (
                np.einsum("ij,ij->j", on_flows, flow)
                - np.einsum("ij,ji->i", slope[:, :n_bus], power)
                - np.einsum("ij,ij->i", slope[:, n_bus:steered], ports[rows, n_bus:steered])
            )
        return found, change
