"""Candidates as pandapower rows. The model reads the very rows that a plan later appends, so the two agree."""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd

from ....model.problem.grid import Floats, Ints
from ...columns import flags, numbers
from ...defaults import with_defaults
from ...editing import append_rows
from ..grid.buses import Buses
from ..grid.per_unit import CHARGING_COLUMN, add_per_unit_branches
from .candidates import FAILURE_COLUMNS, LIMIT_COLUMNS, LINE_COLUMNS, PLANT_FORMS, TABLE, THERMAL_COLUMNS

_BUILT_TABLES = ("line", "trafo", "dcline")
_SHIFTER_TAPS = 32  # each way
_TAP_KEYS = ("tap_side", "tap_neutral", "tap_min", "tap_max", "tap_step_percent", "tap_step_degree", "tap_changer_type")
_ZERO_SEQUENCE_KEYS = {
    "line": ("type", "r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"),
    "trafo": ("vector_group", "vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"),
}


@dataclass(frozen=True, eq=False)
class Catalogue:
    """One circuit of every candidate, in a net that has the planner's buses and no other branch."""

    net: pp.pandapowerNet
    labels: Ints  # per candidate: its index in the candidate table
    element: np.ndarray  # per candidate: the table of its row
    index: Ints  # per candidate: its row there


def catalogue(net: pp.pandapowerNet, buses: Buses, candidates: pd.DataFrame) -> Catalogue:
    """`candidates` are rows as `read_rows` returns them."""
    shelf = copy.copy(net)
    for name in ("dcline", "trafo3w", "impedance", "switch"):
        shelf[name] = net[name].iloc[:0]
    for name in ("line", "trafo", "shunt"):
        # pandapower cannot fill a user's own columns of other types; `append_rows` does that later.
        fillable = [dtype.name in ("float64", "object", "uint32") for dtype in net[name].dtypes]
        shelf[name] = net[name].iloc[:0, np.flatnonzero(fillable | (net[name].columns == "in_service"))].copy()

    candidates = candidates.assign(
        name=np.where(candidates["name"] == "", "candidate " + candidates.index.astype(str), candidates["name"]),
        max_loading_percent=numbers(candidates, "max_loading_percent", 100),
    )
    form = candidates["form"].to_numpy()
    tables = {"transformer": "trafo", "HVDC": "dcline", **PLANT_FORMS}
    element = np.select([form == name for name in tables], list(tables.values()), "line")
    shift = numbers(candidates, "max_shift_degree", 0)
    index = np.zeros(len(candidates), dtype=np.int64)
    if (where := form == "per-unit").any():
        placed = add_per_unit_branches(shelf, candidates.assign(is_trafo=shift > 0)[where])
        element[where], index[where] = placed["table"], placed["element"]
    for name, add in (("line", _add_lines), ("transformer", _add_transformers), ("HVDC", _add_links)):
        if (where := form == name).any():
            index[where] = add(shelf, buses, candidates[where])
    for name, table in PLANT_FORMS.items():
        if (where := form == name).any():
            index[where] = _add_plants(shelf, table, candidates[where])
    if shift.any():
        _make_shifters(shelf.trafo, index[shift > 0], shift[shift > 0])
    return Catalogue(with_defaults(shelf), candidates.index.to_numpy(np.int64), element, index)


def build(net: pp.pandapowerNet, source: Catalogue, candidate: Ints, stage: Ints) -> Ints:
    """Append a circuit of each `candidate`, by position, in its `stage`. Returns the indices of the new rows."""
    index = np.zeros(len(candidate), dtype=np.int64)
    for name in (*_BUILT_TABLES, *(name for name in PLANT_FORMS.values() if name in source.element[candidate])):
        mine = source.element[candidate] == name
        rows = source.net[name].loc[source.index[candidate[mine]]]
        rows = rows.assign(tnep_candidate=source.labels[candidate[mine]].astype(float), tnep_stage=stage[mine] * 1.0)
        offers = source.net[TABLE].loc[source.labels[candidate[mine]]]
        rows = rows.assign(**{column: numbers(offers, column) for column in FAILURE_COLUMNS if column in offers})
        index[mine] = append_rows(net, name, rows)
        if name == "trafo" and CHARGING_COLUMN in source.net.shunt:
            _build_charging(net, source.net.shunt, rows, index[mine])
        if name == "sgen" and (priced := numbers(rows, "cost_per_mwh", 0) != 0).any():
            _build_costs(net, rows[priced], index[mine][priced])
    return index


def _build_costs(net: pp.pandapowerNet, plants: pd.DataFrame, new_index: Ints) -> None:
    costs: dict[str, Floats | float] = {column: 0.0 for column in net.poly_cost if column.startswith(("cp", "cq"))}
    costs |= {"cp1_eur_per_mw": numbers(plants, "cost_per_mwh"), "tnep_stage": numbers(plants, "tnep_stage")}
    append_rows(net, "poly_cost", pd.DataFrame({"element": new_index, "et": "sgen", **costs}))


def _build_charging(net: pp.pandapowerNet, shunts: pd.DataFrame, trafos: pd.DataFrame, new_index: Ints) -> None:
    marks = trafos[["tnep_candidate", "tnep_stage"]].assign(built_as=new_index.astype(float))
    rows = shunts.drop(columns=marks.columns, errors="ignore").join(marks, on=CHARGING_COLUMN, how="inner")
    rows[CHARGING_COLUMN] = rows.pop("built_as")
    if len(rows):
        append_rows(net, "shunt", rows)


def voltage_set_points(net: pp.pandapowerNet, buses: Buses) -> Floats:
    """Per node, the voltage that something holds there, else 1 pu. pandapower refuses two set points at a bus."""
    vm_pu = np.ones(buses.n_node + 1)
    holders = [("dcline", "from_bus", "vm_from_pu"), ("dcline", "to_bus", "vm_to_pu")]
    for name, bus, column in [*holders, ("gen", "bus", "vm_pu"), ("ext_grid", "bus", "vm_pu")]:
        live = flags(net[name], "in_service", True)
        vm_pu[buses.nodes(net[name][bus])[live]] = numbers(net[name], column, 1)[live]
    return vm_pu[:-1]


def _add_lines(shelf: pp.pandapowerNet, buses: Buses, rows: pd.DataFrame) -> Ints:
    index = pp.create_lines_from_parameters(
        shelf,
        rows["from_bus"].to_numpy(),
        rows["to_bus"].to_numpy(),
        length_km=numbers(rows, "length_km"),
        df=numbers(rows, "df", 1),
        name=rows["name"].to_numpy(),
        **{column: numbers(rows, column, np.inf if column == "max_i_ka" else 0) for column in LINE_COLUMNS},
    )
    _describe(shelf, "line", index, rows)
    return np.asarray(index)


def _add_transformers(shelf: pp.pandapowerNet, buses: Buses, rows: pd.DataFrame) -> Ints:
    from_kv, to_kv = buses.kv(rows["from_bus"]), buses.kv(rows["to_bus"])
    swapped = from_kv < to_kv
    types = _types(shelf, "trafo", rows)
    index = pp.create_transformers_from_parameters(
        shelf,
        np.where(swapped, rows["to_bus"], rows["from_bus"]),
        np.where(swapped, rows["from_bus"], rows["to_bus"]),
        vn_hv_kv=numbers(types, "vn_hv_kv", np.maximum(from_kv, to_kv)),
        vn_lv_kv=numbers(types, "vn_lv_kv", np.minimum(from_kv, to_kv)),
        df=numbers(rows, "df", 1),
        name=rows["name"].to_numpy(),
        tap_pos=numbers(types, "tap_neutral"),
        **{
            column: numbers(rows, column, 0)
            for column in ("sn_mva", "vk_percent", "vkr_percent", "pfe_kw", "i0_percent", "shift_degree")
        },
    )
    seen_from_hv = rows.assign(
        min_angle_degree=np.where(swapped, -rows["max_angle_degree"], rows["min_angle_degree"]),
        max_angle_degree=np.where(swapped, -rows["min_angle_degree"], rows["max_angle_degree"]),
    )
    _describe(shelf, "trafo", index, seen_from_hv)
    return np.asarray(index)


def _types(net: pp.pandapowerNet, element: str, rows: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame([net.std_types[element].get(name, {}) for name in rows["std_type"]], index=rows.index)


def _describe(shelf: pp.pandapowerNet, element: str, index: Ints, rows: pd.DataFrame) -> None:
    """Add the limits, and what else the standard type knows, to new rows."""
    typed = _types(shelf, element, rows).filter([*_TAP_KEYS, *_ZERO_SEQUENCE_KEYS[element]])
    extra = pd.concat(
        [rows[[*LIMIT_COLUMNS, *THERMAL_COLUMNS]], rows["std_type"].where(rows["std_type"] != ""), typed], axis=1
    )
    table = shelf[element]
    for column, values in extra.set_axis(index).dropna(axis=1, how="all").items():
        if values.dtype == object:
            table[column] = table[column].astype(object) if column in table else None
        table.loc[values.dropna().index, column] = values.dropna()


def _add_links(shelf: pp.pandapowerNet, buses: Buses, rows: pd.DataFrame) -> Ints:
    """A link exchanges no reactive power."""
    vm_pu = voltage_set_points(shelf, buses)
    links = rows[["name", "from_bus", "to_bus"]].assign(
        p_mw=0.0,
        loss_percent=numbers(rows, "loss_percent", 0),
        loss_mw=0.0,
        vm_from_pu=vm_pu[buses.nodes(rows["from_bus"])],
        vm_to_pu=vm_pu[buses.nodes(rows["to_bus"])],
        min_p_mw=0.0 - rows["dc_reverse_mw"].fillna(rows["dc_rating_mw"]),
        max_p_mw=rows["dc_rating_mw"],
        in_service=True,
        controllable=True,
        **{f"{limit}_q_{end}_mvar": 0.0 for limit in ("min", "max") for end in ("from", "to")},
    )
    return append_rows(shelf, "dcline", links)


def _add_plants(shelf: pp.pandapowerNet, table: str, rows: pd.DataFrame) -> Ints:
    """They exchange no reactive power either."""
    shelf[table] = shelf[table].iloc[:0]
    idle = dict.fromkeys(("p_mw", "q_mvar", "min_q_mvar", "max_q_mvar"), 0.0)
    common = rows[["name"]].assign(bus=rows["from_bus"], scaling=1.0, in_service=True, controllable=True, **idle)
    if table == "sgen":
        own = {
            "min_p_mw": 0.0,
            "max_p_mw": rows["plant_mw"],
            **rows[["cost_per_mwh", "co2_t_per_mwh"]].dropna(axis=1, how="all"),
        }
    else:
        own = {"min_p_mw": -rows["storage_mw"], "max_p_mw": rows["storage_mw"], "min_e_mwh": 0.0}
        own |= {"max_e_mwh": rows["storage_mwh"], "efficiency_percent": numbers(rows, "efficiency_percent", 100)}
    return append_rows(shelf, table, common.assign(**own))


def _make_shifters(trafos: pd.DataFrame, index: Ints, max_shift_degree: Floats) -> None:
    taps = {"tap_changer_type": "Ideal", "tap_side": "hv", "tap_neutral": 0, "tap_pos": 0, "tap_step_percent": np.nan}
    taps |= {"tap_min": -_SHIFTER_TAPS, "tap_max": _SHIFTER_TAPS, "tap_step_degree": max_shift_degree / _SHIFTER_TAPS}
    for column, value in taps.items():
        if isinstance(value, str):
            trafos[column] = trafos[column].astype(object) if column in trafos else None
        trafos.loc[index, column] = value
    trafos["controllable"] = trafos.index.isin(index)
