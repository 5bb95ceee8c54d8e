"""Between an operating point of the equations and the cells of a net."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandapower as pp

from ...model.problem.grid import Floats
from ...tables.columns import numbers
from ...tables.editing import set_cells
from ..equations.network import AcNetwork
from ..equations.operating_point import OperatingPoint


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


def set_points(net: pp.pandapowerNet, solution: OperatingPoint) -> list[SetPoint]:
    """The values with which the power flow of `net`, from which the solution's network was read, gives its point."""
    state, cells = solution.state, _Cells(net)
    network, point = state.network, state.as_set(solution.point)
    units, terminals, vm_pu = network.units, network.terminals, point[network.vm]
    p_mw = point[network.p] * network.base_mva
    found = []
    for terminal, (unit, node) in enumerate(zip(terminals.unit.tolist(), terminals.node.tolist(), strict=True)):
        element, index = units.elements[unit]
        scaling = cells.scaling(element, index) or 1.0
        # Per unit and back must not move a value that lies on a limit past it.
        exact = (cells.get(element, index, column) for column in ("p_mw", "min_p_mw", "max_p_mw"))
        active = next((mw for mw in exact if abs(mw - p_mw[unit] / scaling) < 1e-9), p_mw[unit] / scaling)
        if element == "dcline":
            values = {"p_mw": active, "vm_from_pu": vm_pu[node]} if terminal == unit else {"vm_to_pu": vm_pu[node]}
        elif element == "gen":
            values = {"p_mw": active, "vm_pu": vm_pu[node]}
        elif element == "ext_grid":
            values = {"tnep_p_mw": active, "vm_pu": vm_pu[node], "va_degree": _angle_degree(net, solution, unit)}
        elif element == "xward":
            continue
        else:
            q_mvar = point[network.q][terminal] * terminals.gain[0, terminal] * network.base_mva / scaling
            values = {"p_mw": active, "q_mvar": q_mvar}
        found += [SetPoint(element, index, column, float(value)) for column, value in values.items()]
    for (element, index), position in zip(network.steppers.elements, point[network.position], strict=True):
        found.append(SetPoint(element, index, "step" if element == "shunt" else "tap_pos", float(position) + 0.0))
    return found


def _angle_degree(net: pp.pandapowerNet, solution: OperatingPoint, unit: int) -> float:
    """pandapower pins every ext_grid's angle, so a second one in an island needs the angle that gives its dispatch."""
    state, network = solution.state, solution.state.network
    node = network.terminals.node
    slacks = state.slacks[state.island[node[state.slacks]] == state.island[node[unit]]]
    slack = slacks[0] if state.running[unit] else unit
    va = solution.point[network.va]
    return net.ext_grid.at[network.units.elements[slack][1], "va_degree"] + np.degrees(va[node[unit]] - va[node[slack]])


def point_with(net: pp.pandapowerNet, network: AcNetwork, point: Floats, wanted: Iterable[SetPoint]) -> Floats:
    """The reverse of `set_points`: a copy of `point` with these values. `network` was read from `net`."""
    point, cells, terminals = point.copy(), _Cells(net), network.terminals
    unit_of = {element: unit for unit, element in enumerate(network.units.elements)}
    stepper_of = {element: stepper for stepper, element in enumerate(network.steppers.elements)}
    for element, row, column, value in wanted:
        unit = unit_of.get((element, row))
        if (element, row) in stepper_of:
            point[network.position.start + stepper_of[element, row]] = value
        elif unit is None:
            continue
        elif column.startswith("vm_"):
            terminal = np.flatnonzero(terminals.unit == unit)[-1] if column == "vm_to_pu" else unit
            point[network.vm.start + terminals.node[terminal]] = value
        elif column.endswith("p_mw"):
            point[network.p.start + unit] = value * cells.scaling(element, row) / network.base_mva
        elif column == "q_mvar":
            injected_mvar = value * cells.scaling(element, row) * terminals.gain[0, unit]
            point[network.q.start + unit] = injected_mvar / network.base_mva
    return point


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
