"""Between an operating point of the equations and the cells of a net."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandapower as pp

from ...model.problem.grid import Floats, Ints
from ...tables.columns import numbers
from ...tables.editing import set_cells
from ..equations.balance import AcState
from ..equations.network import AcNetwork
from ..equations.operating_point import OperatingPoint

Cell = tuple[str, int, str]


class SetPoint(NamedTuple):
    element: str
    row: int
    column: str
    value: float


class _Cells:
    """A net's numbers, read a column at a time."""

    def __init__(self, net: pp.pandapowerNet) -> None:
        self._net = net
        self._columns: dict[tuple[str, str], dict[int, float]] = {}

    def get(self, element: str, row: int, column: str) -> float:
        if (element, column) not in self._columns:
            table = self._net[element]
            self._columns[element, column] = dict(
                zip(table.index.tolist(), numbers(table, column).tolist(), strict=True)
            )
        return self._columns[element, column].get(row, np.nan)

    def scaling(self, element: str, row: int) -> float:
        scaling = self.get(element, row, "scaling")
        return 1.0 if np.isnan(scaling) else scaling


class Controls:
    """The cells of a net that its operating point sets. `network` was read from `net`.

    Attributes:
        cells: each one's table, row and column.
    """

    def __init__(self, net: pp.pandapowerNet, network: AcNetwork) -> None:
        self._network, values, terminals = network, _Cells(net), network.terminals
        entries: list[tuple[str, int, str, int, float]] = []  # with the place in the point, and the factor from it
        self._grids: dict[int, tuple[int, float]] = {}  # by unit: the entry of its angle, and the net's value
        for terminal, (unit, node) in enumerate(zip(terminals.unit.tolist(), terminals.node.tolist(), strict=True)):
            element, index = network.units.elements[unit]
            to_mw = network.base_mva / (values.scaling(element, index) or 1.0)
            active, voltage = (network.p.start + unit, to_mw), (network.vm.start + node, 1.0)
            if element == "dcline":
                own = {"p_mw": active, "vm_from_pu": voltage} if terminal == unit else {"vm_to_pu": voltage}
            elif element == "gen":
                own = {"p_mw": active, "vm_pu": voltage}
            elif element == "ext_grid":
                own = {"tnep_p_mw": active, "vm_pu": voltage, "va_degree": (network.va.start + node, 180 / np.pi)}
                self._grids[unit] = len(entries) + 2, values.get(element, index, "va_degree")
            elif element == "xward":
                continue
            else:
                own = {"p_mw": active, "q_mvar": (network.q.start + terminal, terminals.gain[0, terminal] * to_mw)}
            entries += [(element, index, column, *place) for column, place in own.items()]
        for number, (element, index) in enumerate(network.steppers.elements):
            column = "step" if element == "shunt" else "tap_pos"
            entries.append((element, index, column, network.position.start + number, 1.0))
        self.cells: list[Cell] = [entry[:3] for entry in entries]
        self._places, self._factors = np.array([entry[3] for entry in entries], int), np.array([e[4] for e in entries])
        self._number = {cell: number for number, cell in enumerate(self.cells)}

    def values(self, points: Floats, state: AcState) -> Floats:
        """Points x cells. pandapower pins each ext_grid's angle, so an island's second needs that of its dispatch."""
        values, island = points[:, self._places] * self._factors, state.island[self._network.terminals.node]
        angles = values.copy()
        for unit, (entry, _) in self._grids.items():
            slack = state.slacks[island[state.slacks] == island[unit]][0] if state.running[unit] else unit
            values[:, entry] = self._grids[slack][1] + angles[:, entry] - angles[:, self._grids[slack][0]]
        return values + 0.0

    def numbers(self, cells: Iterable[Cell]) -> Ints:
        """-1 for a cell that is no control."""
        return np.array([self._number.get(cell, -1) for cell in cells], int)

    def apply(self, points: Floats, rows: Ints, numbers: Ints, values: Floats) -> None:
        """The reverse of `values`, in place: each of these goes to a cell, by its number, in a row of `points`."""
        known = (numbers >= 0) & ~np.isnan(values)
        points[rows[known], self._places[numbers[known]]] = values[known] / self._factors[numbers[known]]

    def point_with(self, point: Floats, wanted: Sequence[SetPoint]) -> Floats:
        points, values = point[None].copy(), np.array([each.value for each in wanted], float)
        self.apply(points, np.zeros(len(wanted), int), self.numbers(each[:3] for each in wanted), values)
        return points[0]


def set_points(net: pp.pandapowerNet, solution: OperatingPoint) -> list[SetPoint]:
    """The values with which the power flow of `net`, from which the solution's network was read, gives its point."""
    state, cells = solution.state, _Cells(net)
    controls, found = Controls(net, state.network), []
    values = controls.values(state.as_set(solution.point)[None], state)[0].tolist()
    for (element, index, column), value in zip(controls.cells, values, strict=True):
        # Per unit and back must not move a value that lies on a limit past it.
        exact = (
            cells.get(element, index, name) for name in ("p_mw", "min_p_mw", "max_p_mw") if column.endswith("p_mw")
        )
        found.append(SetPoint(element, index, column, next((mw for mw in exact if abs(mw - value) < 1e-9), value)))
    return found


def changes(net: pp.pandapowerNet, wanted: Iterable[SetPoint]) -> list[SetPoint]:
    """Those of `wanted` that differ from what the net has."""
    cells = _Cells(net)
    return [point for point in wanted if not abs(cells.get(*point[:3]) - point.value) <= 1e-9]


def apply_set_points(net: pp.pandapowerNet, wanted: Iterable[SetPoint]) -> None:
    cells: dict[tuple[str, str], dict[int, float]] = {}
    for element, row, column, value in wanted:
        cells.setdefault((element, column), {})[row] = value
    for (element, column), values in cells.items():
        positions = net[element].index.get_indexer(list(values))
        known = positions >= 0  # a row may have been dropped from a saved result
        set_cells(net[element], positions[known], column, np.array(list(values.values()))[known])
