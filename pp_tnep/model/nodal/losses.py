"""Losses in the operation LP: the moves that bring a network's linear losses to the parabola."""

from __future__ import annotations

import numpy as np

from ..problem.grid import Floats, Ints, Mask
from ..solver import INF
from .network import Network

_EXCESS_COST = 1e-5  # keeps the excess on its tangents wherever more loss is of no use
_INVENTED_PU = 1e-7
_TIE_BREAK_COST = 1e-2
_TIE_BREAK_POINTS = (-0.85, -0.5, -0.17, 0.17, 0.5, 0.85)


class Losses:
    """Successive linearisation, with tangent cuts where the optimum lies between vertices. See `Network`."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._cuts: dict[int, list[int]] = {}
        self.dead_rows = 0
        self.flow, self.error = np.zeros((2, len(network.point)))
        self.pinned: Mask = np.zeros(len(network.point), bool)

    def read(self, values: Floats) -> float:
        """Take in a solution. Returns by how much its losses differ, in all, from those of its flows."""
        network = self.network
        self.flow = values[network.flow]
        self.error = (self.flow - network.point) ** 2
        if self._cuts:
            self.error -= np.where(network.excess >= 0, values[network.excess], 0.0)
        return float(network.curvature @ np.abs(self.error - network.correction))

    def worth(self, duals: Floats) -> Floats:
        """The objective's slope in each corridor's u**2."""
        network = self.network
        price = duals[network.balance]
        return network.curvature * (price[network.corridors.start] + price[network.corridors.end]) / 2

    def correct(self) -> None:
        """Put what the tangents miss into the loads. Only bounds change, so the next solve is nearly free."""
        self.network.correction = np.where(self.network.curvature > 0, self.error, 0.0)

    def pin_invented(self) -> bool:
        """Where the LP wastes power to relieve congestion, hold the loss on a tangent. Says whether it did."""
        if not self._cuts:
            return False
        invented = np.flatnonzero(self.network.curvature * self.error < -_INVENTED_PU)
        self.pinned[invented] = True
        self.move(invented)
        return len(invented) > 0

    def reset(self) -> None:
        """Back to no losses at all."""
        self.flow = np.zeros_like(self.flow)
        self.move(np.arange(len(self.flow)))

    def move(self, which: Ints) -> None:
        """Linearise these corridors at their present flow, and drop their cuts."""
        if not len(which):
            return
        network = self.network
        network.point[which] = self.flow[which]
        network.correction[which] = self.error[which] = 0.0
        network.write_coefficients(which.tolist())
        if cut := [corridor for corridor in which.tolist() if corridor in self._cuts]:
            rows = np.array([row for corridor in cut for row in self._cuts.pop(corridor)], np.int32)
            network.program.set_row_bounds(rows, -INF, INF)
            network.program.set_bounds(network.excess[cut], 0, 0)
            self.dead_rows += len(rows)

    def cut(self, which: Ints) -> None:
        """`excess >= 2 * d * (u - point) - d**2`: the tangent at the present flow, d away from `point`."""
        self.move(which[self.pinned[which]])
        which = which[~self.pinned[which]]
        network, program = self.network, self.network.program
        known = network.excess[which] >= 0
        program.set_bounds(network.excess[which[known]], 0, INF)
        network.add_excess(which[~known], _EXCESS_COST * network.curvature[which[~known]])
        point = network.point[which]
        away = self.flow[which] - point
        rows = program.add_rows(
            len(which), -away * (2 * point + away), INF, (network.excess[which], 1.0), (network.flow[which], -2 * away)
        )
        for corridor, row in zip(which.tolist(), rows.tolist(), strict=True):
            self._cuts.setdefault(corridor, []).append(row)
        network.correction[which] = self.error[which] = 0.0


class TieBreak:
    """Picks, among the lossless LP's many optimal dispatches, one with low losses.

    The paper's two phases start from whichever the solver happens on, which would make a plan's verdict depend on
    the plans tried before it.
    """

    def __init__(self, network: Network, reach_pu: float) -> None:
        self.network = network
        program, corridors = network.program, network.corridors
        low, high = corridors.range(np.ones_like(network.circuits), emergency=False)
        top = np.minimum(np.maximum(-low, high), reach_pu)
        self._square = program.add_columns(len(top), 0, INF)
        for share in _TIE_BREAK_POINTS:
            point = share * top
            program.add_rows(len(top), -(point**2), INF, (self._square, 1.0), (network.flow, -2 * point))

    def update(self) -> None:
        self.network.program.set_costs(self._square, _TIE_BREAK_COST * self.network.curvature)
