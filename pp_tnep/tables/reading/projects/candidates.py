"""The candidate table: finding it, checking it, and filling in what it leaves out."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ....model.problem.grid import Floats, Ints, Mask
from ...checks.net import check_branch_limits
from ...columns import Findings, Rows, flags, has_usable_labels, meant_column, nearest, numbers, texts
from ..grid.vector_groups import fit_shifts

TABLE = "tnep_candidate"
LINE_COLUMNS = ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "g_us_per_km", "max_i_ka")
THERMAL_COLUMNS = ("temperature_degree_celsius", "alpha")
FAILURE_COLUMNS = ("outages_per_year", "outage_hours")
LIMIT_COLUMNS = (
    "max_loading_percent",
    "max_loading_percent_nminus1",
    "min_angle_degree",
    "max_angle_degree",
    "rating_b_mva",
    "rating_c_mva",
)
FORM_COLUMNS = {
    "line": (*LINE_COLUMNS, *THERMAL_COLUMNS, "df", "rating_mw", *LIMIT_COLUMNS),
    "transformer": (
        "sn_mva",
        "vk_percent",
        "vkr_percent",
        "pfe_kw",
        "i0_percent",
        "shift_degree",
        "df",
        "max_shift_degree",
        *LIMIT_COLUMNS,
    ),
    "per-unit": ("r_pu", "x_pu", "b_pu", "rating_mw", "tap_ratio", "shift_degree", "max_shift_degree", *LIMIT_COLUMNS),
    "HVDC": ("dc_rating_mw", "dc_reverse_mw", "loss_percent"),
    "plant": ("plant_mw", "cost_per_mwh", "co2_t_per_mwh"),
    "battery": ("storage_mw", "storage_mwh", "efficiency_percent"),
}
PLANT_FORMS = {"plant": "sgen", "battery": "storage"}
"""The forms that stand at one bus, with the table that each is built in."""

_ELECTRICAL = tuple(dict.fromkeys(column for columns in FORM_COLUMNS.values() for column in columns))
COLUMNS = (
    *("name", "from_bus", "to_bus", "cost", "max_circuits", "in_service", "from_bus_name", "to_bus_name"),
    *("std_type", "length_km", "base_mva", *_ELECTRICAL),
    *("group", "replaces_line", "replaces_trafo", "follows_line", "earliest_stage", "committed", *FAILURE_COLUMNS),
)
_NEUTRAL = {"df": 1, "tap_ratio": 1, "max_loading_percent": 100}
_MOST_CIRCUITS = 1000
_VOLTAGE_TOLERANCE = 0.15  # between a standard transformer's rated voltage and its bus's


def find_candidates(net: pp.pandapowerNet, candidates: Any, findings: Findings) -> pd.DataFrame | None:
    """The table that `candidates` means, in this package's columns."""
    if candidates is None:
        tables = [net[name] for name in (TABLE, "ne_line") if name in net]
        if not tables:
            message = "none were given, and the net has neither a tnep_candidate nor an ne_line table"
            findings.add("candidates", None, None, message)
            return None
        candidates = next((table for table in tables if len(table)), tables[0])
    if not isinstance(candidates, pd.DataFrame):
        findings.add("candidates", None, None, f"must be a DataFrame or a file's path, not {type(candidates).__name__}")
        return None
    if not has_usable_labels(TABLE, candidates, findings):
        return None
    if "construction_cost" in candidates and "cost" not in candidates:
        return _from_ne_line(net, candidates)
    return candidates.copy()


def check_candidates(net: pp.pandapowerNet, candidates: pd.DataFrame | None = None) -> pd.DataFrame:
    """As `read_rows`, but raises `InputError` for what is wrong."""
    findings = Findings()
    table = find_candidates(net, candidates, findings)
    rows = None if table is None else read_rows(net, table, findings)
    findings.raise_problems()
    return rows


def read_rows(net: pp.pandapowerNet, table: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """The candidates in service, with their `form` and all `COLUMNS`, defaults and standard types filled in."""
    _warn_of_misspelt_columns(table, findings)
    rows = Rows(TABLE, table[Rows(TABLE, table, findings).flags("in_service", True)], findings)
    data: dict[str, Any] = {column: texts(rows.table, column) for column in ("name", "std_type", "group")}
    data["cost"] = rows.not_negative("cost", required=True)
    data |= _project_options(net, rows)
    from_kv, to_kv = (_bus_kv(net, rows, column, data) for column in ("from_bus", "to_bus"))
    data |= {column: rows.numbers(column, finite=False) for column in _ELECTRICAL}
    data["form"] = form = _forms(net, rows, data)
    _check_plants(rows, data)
    data["length_km"] = rows.numbers("length_km", required=form == "line")
    data["base_mva"] = rows.positive("base_mva", 100)
    check_branch_limits(rows)
    _check_lines(net, rows, data, from_kv, to_kv)
    _check_transformers(net, rows, data, from_kv, to_kv)
    _check_per_unit(rows, data)
    shifts = rows.not_negative("max_shift_degree") > 0
    rows.fault(data["max_shift_degree"] > 90, "max_shift_degree", "must be at most 90, not {}")
    tapped = ~np.isin(np.nan_to_num(data["tap_ratio"]), (0, 1))
    rows.fault(shifts & tapped, "tap_ratio", "the tap changer of a phase shifter cannot set a ratio too")
    rows.positive("dc_rating_mw")
    rows.not_negative("dc_reverse_mw")
    rows.fault(rows.not_negative("loss_percent") >= 100, "loss_percent", "must be below 100, not {}")
    return pd.DataFrame(data, index=rows.table.index)


def _from_ne_line(net: pp.pandapowerNet, lines: pd.DataFrame) -> pd.DataFrame:
    """pandapower builds a row's `parallel` circuits together at one cost, so they become one circuit."""
    table = lines.rename(columns={"construction_cost": "cost"})
    table = table[[column for column in COLUMNS if column in table]].copy()
    parallel = numbers(lines, "parallel", 1)
    for column in set(LINE_COLUMNS) & set(table):
        table[column] = numbers(table, column) * parallel ** (-1 if "ohm" in column else 1)
    if "std_type" in table:
        known = table["std_type"].isin(list(net.std_types["line"])) & (parallel == 1)
        table["std_type"] = table["std_type"].astype(object).where(known, None)
    return table


def _warn_of_misspelt_columns(table: pd.DataFrame, findings: Findings) -> None:
    absent = [column for column in COLUMNS if column not in table]
    for column in table:
        if column not in COLUMNS and (hint := meant_column(column, absent)):
            findings.warnings.append(f"{TABLE}: column {column!r} is not used{hint}")
    if "parallel" in table and (numbers(table, "parallel", 1) != 1).any():
        findings.warnings.append(f"{TABLE}: column 'parallel' is not used; max_circuits says how many may be built")


def _bus_kv(net: pp.pandapowerNet, rows: Rows, column: str, data: dict[str, Any]) -> Floats:
    data[column] = numbers(rows.table, column)
    positions = rows.reference(column, net.bus.index, "bus")
    check_bus_names(net, rows, column, positions)
    return np.append(numbers(net.bus, "vn_kv"), np.nan)[positions]


def check_bus_names(net: pp.pandapowerNet, rows: Rows, column: str, positions: Ints) -> None:
    """pandapower's toolbox renumbers buses without telling tables that it does not know."""
    expected, actual = texts(rows.table, f"{column}_name"), texts(net.bus, "name")
    for k in np.flatnonzero((expected != "") & (positions >= 0)):
        name = actual[positions[k]]
        if name != "" and _as_name(name) != _as_name(expected[k]):
            message = f"bus {{}} is named {str(name)!r}, not {str(expected[k])!r}; were the buses renumbered?"
            rows.fault_at(k, column, message)


def _as_name(value: Any) -> str:
    """A column of numbers with a gap in it turns 7 into 7.0."""
    return str(value).strip().removesuffix(".0")


def _project_options(net: pp.pandapowerNet, rows: Rows) -> dict[str, Floats]:
    data = {column: rows.count(column, default) for column, default in (("max_circuits", 1), ("committed", 0))}
    rows.fault(data["max_circuits"] > _MOST_CIRCUITS, "max_circuits", f"must be at most {_MOST_CIRCUITS}, not {{}}")
    rows.fault(data["committed"] > np.abs(data["max_circuits"]), "committed", "{} is more than max_circuits")
    data["earliest_stage"] = rows.count("earliest_stage", 0)
    for element in ("line", "trafo"):
        rows.reference(f"replaces_{element}", net[element].index, element, required=False)
        data[f"replaces_{element}"] = numbers(rows.table, f"replaces_{element}")
    rows.reference("follows_line", net.line.index, "line", required=False)
    data["follows_line"] = numbers(rows.table, "follows_line")
    both = ~np.isnan(data["replaces_line"] + data["replaces_trafo"])
    rows.fault(both, "replaces_trafo", "a candidate replaces a line or a transformer, not both")
    for column in ("group", "replaces_line", "replaces_trafo"):
        committed = pd.Series(texts(rows.table, column)).where(data["committed"] > 0, "")
        clash = (committed != "") & committed.duplicated()
        rows.fault(clash.to_numpy(), "committed", f"another candidate with the same {column} is committed too")
    return data


def _forms(net: pp.pandapowerNet, rows: Rows, data: dict[str, Any]) -> np.ndarray:
    """Which form each row is in; "" where that is not clear."""

    def given(*columns: str) -> Mask:
        return np.any([~np.isnan(data[column]) for column in columns], axis=0)

    std_type = data["std_type"]
    is_line_type, is_trafo_type = (pd.Index(std_type).isin(list(net.std_types[kind])) for kind in ("line", "trafo"))
    unknown = (std_type != "") & ~is_line_type & ~is_trafo_type
    for name in dict.fromkeys(map(str, std_type[unknown])):
        hint = nearest(name, [*net.std_types["line"], *net.std_types["trafo"]])
        rows.fault(unknown & (std_type.astype(str) == name), "std_type", f"the net has no standard type {{}}{hint}")

    names = list(FORM_COLUMNS)
    stated = np.array(
        [
            given("x_ohm_per_km") | is_line_type,
            given("vk_percent") | is_trafo_type,
            given("x_pu"),
            given("dc_rating_mw"),
            given("plant_mw"),
            given("storage_mw"),
        ]
    )
    # A row without its reactance still shows which form it means, so that the message can name the column.
    hinted = [given(*LINE_COLUMNS), given("sn_mva", "vkr_percent"), given("r_pu", "b_pu", "rating_mw")]
    form = np.select([unknown, *stated, *hinted], ["", *names, *names[:3]], "")
    for k in np.flatnonzero(stated.sum(axis=0) > 1):
        rows.fault_at(k, None, f"has data of the {' and the '.join(np.array(names)[stated[:, k]])} form; keep one")
        form[k] = ""
    message = (
        "has no electrical data: give a std_type, x_ohm_per_km, vk_percent, x_pu, dc_rating_mw, plant_mw or storage_mw"
    )
    rows.fault((form == "") & ~unknown, None, message)
    for column in _ELECTRICAL:
        matters = given(column) & (data[column] != 0) & (data[column] != _NEUTRAL.get(column, 0))
        for name in names:
            if column not in FORM_COLUMNS[name]:
                rows.fault(matters & (form == name), column, f"does not apply to a candidate in the {name} form")
    return form


def _fill_from_types(library: dict[str, Any], data: dict[str, Any], where: Mask, columns: tuple[str, ...]) -> None:
    for name in dict.fromkeys(data["std_type"][where & (data["std_type"] != "")]):
        typed = where & (data["std_type"] == name)
        for column in columns:
            data[column][typed & np.isnan(data[column])] = library[name].get(column, np.nan)


def _check_lines(net: pp.pandapowerNet, rows: Rows, data: dict[str, Any], from_kv: Floats, to_kv: Floats) -> None:
    is_line = data["form"] == "line"
    rated = is_line & (data["rating_mw"] > 0)
    rows.fault(rated & (data["max_i_ka"] > 0), "rating_mw", "give either this or max_i_ka")
    data["max_i_ka"][rated] = data["rating_mw"][rated] / (np.sqrt(3) * from_kv[rated])
    _fill_from_types(net.std_types["line"], data, is_line, (*LINE_COLUMNS, "alpha"))
    for column in ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "g_us_per_km", *THERMAL_COLUMNS):
        rows.numbers(column)
    _check_reactance(rows, data, is_line, "x_ohm_per_km")
    rows.fault(is_line & (data["length_km"] <= 0), "length_km", "must be positive, not {}")
    for k in np.flatnonzero(is_line & (np.abs(from_kv - to_kv) > 1e-9 * from_kv)):
        message = f"a line cannot join {from_kv[k]:g} kV and {to_kv[k]:g} kV; describe a transformer instead"
        rows.fault_at(k, "to_bus", message)
    rows.warn(is_line & ~(data["max_i_ka"] > 0), "max_i_ka is 0 or missing, so there is no limit")


def _check_transformers(
    net: pp.pandapowerNet, rows: Rows, data: dict[str, Any], from_kv: Floats, to_kv: Floats
) -> None:
    is_trafo = data["form"] == "transformer"
    typed = ("sn_mva", "vk_percent", "vkr_percent", "pfe_kw", "i0_percent", "shift_degree")
    _fill_from_types(net.std_types["trafo"], data, is_trafo, typed)
    for column in typed:
        rows.numbers(column)
    rows.fault(is_trafo & np.isnan(data["sn_mva"]), "sn_mva", "is missing")
    rows.fault(is_trafo & (data["sn_mva"] <= 0), "sn_mva", "must be positive, not {}")
    _check_reactance(rows, data, is_trafo, "vk_percent")
    rows.fault(is_trafo & (data["vk_percent"] <= np.abs(data["vkr_percent"])), "vk_percent", "must exceed vkr_percent")
    for k in np.flatnonzero(is_trafo & (data["std_type"] != "")):
        rated = [net.std_types["trafo"][data["std_type"][k]][f"vn_{side}_kv"] for side in ("hv", "lv")]
        actual = np.sort([from_kv[k], to_kv[k]])[::-1]
        if (np.abs(rated / actual - 1) > _VOLTAGE_TOLERANCE).any():
            message = f"{{}} is for {rated[0]:g}/{rated[1]:g} kV, but the buses have {actual[0]:g}/{actual[1]:g} kV"
            rows.fault_at(k, "std_type", message)


def _check_per_unit(rows: Rows, data: dict[str, Any]) -> None:
    is_per_unit = data["form"] == "per-unit"
    for column in ("r_pu", "x_pu", "b_pu"):
        rows.numbers(column)
    rows.not_negative("rating_mw", finite=False)
    rows.not_negative("tap_ratio")
    _check_reactance(rows, data, is_per_unit, "x_pu")
    data["length_km"][is_per_unit & (data["length_km"] <= 0)] = np.nan  # it only describes the line
    if "rating_mw" not in rows.table:
        rows.warn(is_per_unit, "the table has no rating_mw, so there is no limit")


def _check_plants(rows: Rows, data: dict[str, Any]) -> None:
    is_plant, at_one_bus = np.isin(data["form"], list(PLANT_FORMS)), data["from_bus"] == data["to_bus"]
    rows.fault(at_one_bus & ~is_plant, "to_bus", "is the same bus as from_bus")
    rows.fault(is_plant & ~at_one_bus, "to_bus", "a plant or battery stands at one bus, so this must equal from_bus")
    for column in ("plant_mw", "storage_mw", "storage_mwh", "efficiency_percent"):
        rows.positive(column)
    for column in ("cost_per_mwh", "co2_t_per_mwh"):
        rows.numbers(column)
    rows.fault((data["form"] == "battery") & np.isnan(data["storage_mwh"]), "storage_mwh", "is missing")
    rows.fault(data["efficiency_percent"] > 100, "efficiency_percent", "must be at most 100, not {}")


def _check_reactance(rows: Rows, data: dict[str, Any], where: Mask, column: str) -> None:
    rows.fault(where & np.isnan(data[column]), column, "is missing")
    rows.fault(where & (data[column] == 0), column, "must not be 0")


def still_open(net: pp.pandapowerNet, rows: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """Of `read_rows`, those that can yet be built, less the circuits that an earlier plan built into the net.

    Their phase shifts are made to fit the net's.
    """
    built = _built_earlier(net, rows)
    left = rows.assign(
        from_bus=rows["from_bus"].astype(np.int64),
        to_bus=rows["to_bus"].astype(np.int64),
        max_circuits=(rows["max_circuits"] - built).astype(np.int64),
        committed=np.maximum(rows["committed"] - built, 0).astype(np.int64),
    )
    is_open = left["max_circuits"].to_numpy() > 0
    for members in exclusive_sets(rows):
        if built[members].any():
            is_open[members[built[members] == 0]] = False
    dead_buses = net.bus.index[~flags(net.bus, "in_service", True)]
    at_dead_bus = (left["from_bus"].isin(dead_buses) | left["to_bus"].isin(dead_buses)).to_numpy()
    Rows(TABLE, rows, findings).warn(is_open & at_dead_bus, "left out, since a bus is out of service")
    left = left[is_open & ~at_dead_bus]
    is_branch, shift = ~left["form"].isin(PLANT_FORMS).to_numpy(), numbers(left, "shift_degree").copy()
    shift[is_branch] = fit_shifts(net, Rows(TABLE, left[is_branch], findings))
    return left.assign(shift_degree=shift)


def exclusive_sets(rows: pd.DataFrame) -> list[Ints]:
    """The positions of candidates of which at most one may be built."""
    keys = [rows["group"].where(rows["group"] != ""), rows["replaces_line"], rows["replaces_trafo"]]
    groups = [key.groupby(key, sort=False).indices for key in keys if key.notna().any()]
    return [members for group in groups for members in group.values() if len(members) > 1]


def _built_earlier(net: pp.pandapowerNet, rows: pd.DataFrame) -> Ints:
    built = np.zeros(len(rows), dtype=np.int64)
    ends = np.sort(rows[["from_bus", "to_bus"]].to_numpy(), axis=1)
    for name in ("line", "trafo", "dcline", *PLANT_FORMS.values()):
        if TABLE in net[name]:
            position = rows.index.get_indexer(numbers(net[name], TABLE))
            known = position >= 0
            columns = (
                ["hv_bus", "lv_bus"]
                if name == "trafo"
                else ["bus"] * 2
                if "bus" in net[name]
                else ["from_bus", "to_bus"]
            )
            same_buses = (np.sort(net[name][columns].to_numpy()[known], axis=1) == ends[position[known]]).all(axis=1)
            np.add.at(built, position[known][same_buses], 1)
    return built
