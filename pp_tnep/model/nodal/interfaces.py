"""Interfaces in an LP or a MILP: `min - raised <= sum of sign * flow <= max + raised`, as a row for each side."""

from __future__ import annotations

import numpy as np

from ..problem.grid import Floats, Interfaces, Ints
from ..solver import INF, Program
from .network import Network

_SIDES = np.array([1.0, -1.0])[:, None, None]


class InterfaceRows:
    def __init__(self, program: Program, interfaces: Interfaces, circuits: Ints) -> None:
        self._program, self.interfaces = program, interfaces
        low, high = interfaces.limits(circuits)
        self.rows = np.array([program.add_rows(len(high), -INF, limit) for limit in (high, -low)])

    def count(self, branches: Ints, columns: Ints, flow: Floats | float) -> None:
        """Each column is a flow on its branch, times `flow`."""
        self._program.add_entries(self.rows[:, :, None], columns, _SIDES * self.interfaces.sign[:, branches] * flow)

    def widen(self, branches: Ints, columns: Ints, circuits: Floats | float) -> None:
        """Each column stands for so many more circuits of its branch."""
        self._program.add_entries(self.rows[:, :, None], columns, -self.interfaces.raise_pu[:, branches] * circuits)


class NetworkInterfaces(InterfaceRows):
    """Those of an operation LP, whose circuits change."""

    def __init__(self, network: Network, interfaces: Interfaces) -> None:
        super().__init__(network.program, interfaces, network.circuits)
        self._network, corridors = network, network.corridors
        self._members = corridors.ac[interfaces.sign[:, corridors.ac].any(axis=0)]
        self._corridors, self._place = np.unique(corridors.of_branch[self._members], return_inverse=True)
        self._written = np.zeros((len(interfaces.sign), len(self._corridors)))
        self.count(corridors.links, network.forward, 1.0)
        self.count(corridors.links, network.backward, -1.0)

    def update(self) -> None:
        network, members, weight = self._network, self._members, np.zeros_like(self._written)
        carried = self.interfaces.sign[:, members] * (network.circuits * network.corridors.share)[members]
        np.add.at(weight.T, self._place, carried.T)
        self._program.set_coefficients(
            [
                (rows.item(row), network.flow.item(self._corridors[k]), side * weight.item(row, k))
                for row, k in np.argwhere(weight != self._written).tolist()
                for rows, side in zip(self.rows, (1.0, -1.0), strict=True)
            ]
        )
        self._written, (low, high) = weight, self.interfaces.limits(network.circuits)
        self._program.set_row_bounds(self.rows.ravel(), -INF, np.r_[high, -low])
