"""Writing one operating state of a result into a net's own tables."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ...options import Stage
from ..columns import flags, numbers
from ..editing import append_rows, set_cells
from ..reading.grid.branches import runs_backward
from ..reading.grid.buses import fuse_buses
from ..reading.grid.per_unit import switched_with
from ..reading.projects.circuits import voltage_set_points
from ..reading.ratings import derated_cells
from ..reading.steps.scaling import Pattern
from .saved import timetable_of

CELL_COLUMNS = {"element": object, "index": np.int64, "column": object, "value": float}
_TRICKLE_MW = 1e-9


class _Cells:
    """Changes cells of a net, and remembers what they held at first."""

    def __init__(self, net: pp.pandapowerNet) -> None:
        self.net = net
        self._first: dict[tuple[str, int, str], float] = {}

    def set(self, element: str, index: Any, column: str, values: Any) -> None:
        """Rows that the net does not have, such as those of a later stage, are passed over."""
        table = self.net[element]
        positions = table.index.get_indexer(index)
        new = np.broadcast_to(np.asarray(values, dtype=float), len(positions))[positions >= 0]
        positions = positions[positions >= 0]
        old = numbers(table, column)[positions]
        changed = (old != new) & ~(np.isnan(old) & np.isnan(new))
        if changed.any():
            set_cells(table, positions[changed], column, new[changed])
            for label, value in zip(table.index[positions[changed]].tolist(), old[changed].tolist(), strict=True):
                self._first.setdefault((element, label, column), value)

    def overwritten(self) -> pd.DataFrame:
        rows = [(*key, value) for key, value in self._first.items() if not key[2].startswith("tnep_")]
        return pd.DataFrame(rows, columns=list(CELL_COLUMNS)).astype(CELL_COLUMNS)


def hold_state(
    net: pp.pandapowerNet, results: Mapping[str, Any], stages: list[Stage], stage: int, scenario: int
) -> pd.DataFrame:
    """Give `net`, which has the input's values and the stage's circuits, the load and dispatch of one state.

    `results` holds the `res_tnep_*` tables. Returns the cells that were overwritten, with their former values.
    """

    def in_state(name: str) -> pd.DataFrame:
        table = results[f"res_tnep_{name}"]
        return table[(table["stage"].to_numpy() == stage) & np.isin(table["scenario"].to_numpy(), (scenario, -1))]

    cells = _Cells(net)
    step = timetable_of(results, stage).rows([scenario])
    pattern = Pattern(net, stages[stage], step)
    for element, column, values in [*pattern.cells(), *derated_cells(net, step)]:
        cells.set(element, net[element].index, column, values)
    built = results["res_tnep_built"]
    _retire_replaced(cells, built["candidate"][built["stage"] <= stage])
    dispatch, buses = in_state("dispatch"), in_state("bus")
    _write_dispatch(cells, dispatch, buses)
    _write_links(cells, in_state("flow"))
    if "res_tnep_shifter" in results:
        cells.set("trafo", in_state("shifter")["trafo"], "tap_pos", in_state("shifter")["tap_pos"])
    _add_references(net, buses["bus"][buses["slack"] & ~buses["bus"].isin(dispatch["bus"][dispatch["slack"]])])
    _add_shortfalls(net, in_state("shed"))
    # A value for one scenario goes before one for all.
    points = in_state("set_point").sort_values("scenario", kind="stable")
    for (element, column), rows in points.groupby(["element", "column"], sort=False):
        rows = rows.drop_duplicates("index", keep="last")
        cells.set(element, rows["index"], column, rows["value"])
    return cells.overwritten()


def _retire_replaced(cells: _Cells, built: pd.Series) -> None:
    net = cells.net
    positions = net.tnep_candidate.index.get_indexer(built)
    for element in ("line", "trafo"):
        replaced = numbers(net.tnep_candidate, f"replaces_{element}")[positions[positions >= 0]]
        if len(replaced := np.unique(replaced[~np.isnan(replaced)])):
            cells.set(element, replaced, "in_service", False)
            cells.set(
                "shunt", net.shunt.index[np.isin(switched_with(net.shunt, element), replaced)], "in_service", False
            )


def _write_dispatch(cells: _Cells, dispatch: pd.DataFrame, buses: pd.DataFrame) -> None:
    for element, units in dispatch.groupby("element", sort=False):
        table, index = cells.net[element], units["index"].to_numpy()
        positions = table.index.get_indexer(index)
        if element == "ext_grid":
            cells.set(element, index, "tnep_p_mw", units["p_mw"])
            angle = buses.set_index("bus")["va_degree"].reindex(units["bus"]).to_numpy()
            cells.set(element, index[~units["slack"]], "va_degree", angle[~units["slack"]])
            continue
        if element == "gen":
            cells.set(element, index, "slack", units["slack"])
        scaling = numbers(table, "scaling", 1)[positions]
        set_point = numbers(table, "p_mw")[positions]
        p_mw = np.divide(numbers(units, "p_mw"), scaling, out=set_point.copy(), where=scaling != 0)
        p_mw = np.where(np.abs(p_mw - set_point) < _TRICKLE_MW, set_point, p_mw)
        cells.set(element, index, "p_mw", p_mw)
        # A limit that was taken from the set point must outlast it.
        free = numbers(units, "min_p_mw") != numbers(units, "max_p_mw")
        for column in ("min_p_mw", "max_p_mw"):
            missing = (free & np.isnan(numbers(table, column)[positions])) | (numbers(table, "tnep_stage") >= 0)[
                positions
            ]
            cells.set(element, index[missing], column, numbers(units, column)[missing])


def _write_links(cells: _Cells, flows: pd.DataFrame) -> None:
    links = flows[flows["element"] == "dcline"]
    if not len(links):
        return
    table, p_mw = cells.net.dcline, numbers(links, "p_mw")
    positions = table.index.get_indexer(links["index"])
    set_point, highest = numbers(table, "p_mw")[positions], numbers(table, "max_p_mw")[positions]
    # At exactly 0 MW, pandapower moves a link's fixed loss to its from end.
    idle = (np.abs(p_mw) < _TRICKLE_MW) & (numbers(table, "loss_mw")[positions] != 0)
    p_mw = np.where(idle & (set_point >= 0) & (highest > 0), _TRICKLE_MW, p_mw)
    # The sign of the set point gives a link its direction, which must outlast an idle hour.
    p_mw = np.where(runs_backward(table)[positions] & (np.abs(p_mw) < _TRICKLE_MW), -_TRICKLE_MW, p_mw)
    cells.set("dcline", links["index"], "p_mw", p_mw)


def _add_references(net: pp.pandapowerNet, at: pd.Series) -> None:
    if len(at):
        buses = fuse_buses(net)
        vm_pu = voltage_set_points(net, buses)[buses.nodes(at)]
        limits = dict.fromkeys(("min_p_mw", "max_p_mw"), 0.0)
        _add_role(net, "gen", "reference", at, p_mw=0.0, vm_pu=vm_pu, slack=True, slack_weight=1.0, **limits)


def _add_shortfalls(net: pp.pandapowerNet, shed: pd.DataFrame) -> None:
    if len(rows := shed[shed["shed_mw"] > 0]):
        served = net.load[flags(net.load, "in_service", True)]
        demand = served[["p_mw", "q_mvar"]].mul(served["scaling"], axis=0).groupby(served["bus"]).sum()
        demand = demand.reindex(rows["bus"], fill_value=0.0)
        share = np.minimum(numbers(rows, "shed_mw") / np.maximum(numbers(demand, "p_mw"), _TRICKLE_MW), 1)
        q_mvar = share * numbers(demand, "q_mvar")
        _add_role(net, "sgen", "shed", rows["bus"], p_mw=numbers(rows, "shed_mw"), q_mvar=q_mvar)
    if len(rows := shed[shed["spill_mw"] > 0]):
        constant_power = {f"const_{kind}_{power}_percent": 0.0 for kind in "zi" for power in "pq"}
        _add_role(net, "load", "spill", rows["bus"], p_mw=numbers(rows, "spill_mw"), q_mvar=0.0, **constant_power)


def _add_role(net: pp.pandapowerNet, element: str, role: str, at: pd.Series, **columns: Any) -> None:
    name = {"shed": "load not served", "spill": "generation not delivered", "reference": "angle reference"}[role]
    rows = {"bus": at.to_numpy(), "name": name, "scaling": 1.0, "in_service": True, "tnep_role": role}
    append_rows(net, element, pd.DataFrame(rows | columns))
