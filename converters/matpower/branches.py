"""A case's branches and candidates in pp_tnep's per-unit form."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .case import Case, listed
from .layout import BRANCH, NE_BRANCH, NE_DCLINE, NE_SHUNT, PROJECT

SMALL_X_PU = 1e-7
"""Stands for a reactance of 0, which no DC power flow can take."""

_NO_LIMIT_AT_INFINITY = ("rate_a", "rate_b", "rate_c", "angmin", "angmax")
_ALIASES = {
    "fbus": "f_bus",
    "tbus": "t_bus",
    "r": "br_r",
    "x": "br_x",
    "b": "br_b",
    "ratea": "rate_a",
    "rateb": "rate_b",
    "ratec": "rate_c",
    "ratio": "tap",
    "angle": "shift",
    "status": "br_status",
    "cost": "construction_cost",
}


def read_branches(case: Case, base_mva: float, live: pd.Series) -> pd.DataFrame:
    """`mpc.branch`, as `add_per_unit_branches` takes it. `live` tells by bus number whether a bus is in service."""
    table = case.table("branch", BRANCH, required=11)
    _check_branches(case, "branch", table, live)
    case.raise_problems()
    branches = _per_unit(table, base_mva, live).assign(name=case.labels("branch_name", len(table)))
    if (short := branches["x_pu"] == 0).any():
        branches.loc[short, "x_pu"] = SMALL_X_PU
        case.warn(f"x is 0 in branch rows {listed(table.index[short] + 1)}, and was taken as {SMALL_X_PU:g} pu")
    return branches


def read_candidates(case: Case, base_mva: float, live: pd.Series, placed: pd.DataFrame) -> pd.DataFrame:
    """The candidate table: `mpc.ne_branch`, then `mpc.ne_dcline`. `placed` tells what each branch became."""
    if case.take("ne_branch") is None and case.take("ne_dcline") is None:
        return pd.DataFrame()
    circuits = _named_table(case, "ne_branch", NE_BRANCH, ("f_bus", "t_bus", "br_x", "construction_cost"))
    _check_branches(case, "ne_branch", circuits[list(NE_BRANCH)], live)
    circuits.loc[(circuits["br_x"] == 0) & _beside_a_coupler(circuits, placed), "br_x"] = SMALL_X_PU
    case.check("ne_branch", circuits["br_x"], circuits["br_x"] != 0, "is no reactance for a candidate")
    links = _named_table(case, "ne_dcline", NE_DCLINE, ("f_bus", "t_bus", "dc_rating_mw", "construction_cost"))
    case.check_finite("ne_dcline", links[list(NE_DCLINE)])
    check_buses(case, "ne_dcline", links[["f_bus", "t_bus"]], live)
    for name, table in (("ne_branch", circuits), ("ne_dcline", links)):
        case.check(name, table["construction_cost"], ~(table["construction_cost"] < 0), "is negative")
        if "replaces_branch" in table:
            row = table["replaces_branch"]
            case.check(name, row, row.isin(range(len(placed) + 1)), "is not a row of branch")
    case.raise_problems()

    if len(circuits) and not circuits["br_status"].any():
        case.warn("every ne_branch row has status 0, which was taken to mean 'not built yet': all are candidates")
        circuits["br_status"] = 1.0
    if "replace" in circuits:
        circuits["replaces_branch"] = _branches_in_same_corridor(case, circuits, placed)
    dc_data = _ends(links, live).join(links.filter(["dc_rating_mw", "dc_reverse_mw", "loss_percent"]))
    parts = [
        _per_unit(circuits, base_mva, live).join(_project(case, "ne_branch", circuits, placed)),
        dc_data.join(_project(case, "ne_dcline", links, placed)),
    ]
    candidates = pd.concat([part for part in parts if len(part)], ignore_index=True).dropna(axis=1, how="all")
    first = [column for column in ("name", "from_bus", "to_bus", "cost", "max_circuits") if column in candidates]
    return candidates[first + [column for column in candidates if column not in first]]


def _beside_a_coupler(circuits: pd.DataFrame, placed: pd.DataFrame) -> pd.Series:
    """Whether each runs beside a branch without reactance. Anywhere else, x = 0 is an empty cell."""
    couplers = set(map(frozenset, placed.loc[placed["x_pu"] == SMALL_X_PU, ["from_bus", "to_bus"]].to_numpy()))
    beside = [frozenset(ends) in couplers for ends in circuits[["f_bus", "t_bus"]].to_numpy()]
    return pd.Series(beside, circuits.index, bool)


def read_shunt_candidates(case: Case, live: pd.Series) -> pd.DataFrame:
    table = case.table("ne_shunt", NE_SHUNT, required=len(NE_SHUNT))
    case.check_finite("ne_shunt", table)
    check_buses(case, "ne_shunt", table[["bus"]], live)
    case.raise_problems()
    shunts = table.rename(columns={"construction_cost": "cost", "status": "in_service"})
    return shunts.astype({"bus": int, "in_service": bool}).assign(name=case.labels("ne_shunt_name", len(table)))


def check_buses(case: Case, name: str, ends: pd.DataFrame, live: pd.Series) -> None:
    for _, buses in ends.items():
        case.check(name, buses, buses.isin(live.index) | ~np.isfinite(buses), "is not in the bus table")


def _check_branches(case: Case, name: str, table: pd.DataFrame, live: pd.Series) -> None:
    case.check_finite(name, table, _NO_LIMIT_AT_INFINITY)
    check_buses(case, name, table[["f_bus", "t_bus"]], live)
    for column in ("rate_a", "rate_b", "rate_c", "tap"):
        case.check(name, table[column], ~(table[column] < 0), "is negative")
    case.check(name, table["angmin"], ~(table["angmin"] > table["angmax"]), "is above angmax")


def _ends(table: pd.DataFrame, live: pd.Series) -> pd.DataFrame:
    ends = table[["f_bus", "t_bus"]].astype(np.int64).set_axis(["from_bus", "to_bus"], axis=1)
    both_live = live.loc[ends["from_bus"]].to_numpy() & live.loc[ends["to_bus"]].to_numpy()
    return ends.assign(in_service=(table["br_status"] != 0) & both_live)


def _per_unit(table: pd.DataFrame, base_mva: float, live: pd.Series) -> pd.DataFrame:
    limited = (table["angmin"] != 0) | (table["angmax"] != 0)
    return _ends(table, live).assign(
        r_pu=table["br_r"],
        x_pu=table["br_x"],
        b_pu=table["br_b"],
        rating_mw=table["rate_a"].replace(0.0, np.inf),
        base_mva=base_mva,
        tap_ratio=table["tap"].replace(0.0, 1.0),
        shift_degree=table["shift"],
        min_angle_degree=table["angmin"].where(limited & (table["angmin"] > -360)),
        max_angle_degree=table["angmax"].where(limited & (table["angmax"] < 360)),
        rating_b_mva=table["rate_b"].replace([0.0, np.inf], np.nan),
        rating_c_mva=table["rate_c"].replace([0.0, np.inf], np.nan),
    )


def _named_table(case: Case, name: str, columns: Sequence[str], required: Sequence[str]) -> pd.DataFrame:
    """A table of candidates, by its `%column_names%` or else by position."""
    values = case.numbers(name)
    given = case.fields[name].column_names if len(values) else None
    if given is None:
        if values.shape[1] > len(columns):
            case.warn(f"{name} has no %column_names%: column {len(columns)} was taken as the cost, the later left out")
        return case.table(name, columns, required=len(columns))

    names = [_ALIASES.get(word.lower(), word.lower()) for word in given]
    if len(names) != values.shape[1]:
        case.report(name, None, None, f"has {values.shape[1]} columns, but %column_names% lists {len(names)}")
    elif len(set(names)) < len(names):
        case.report(name, None, None, "has the same name twice in its %column_names%")
    elif missing := [column for column in required if column not in names]:
        case.report(name, None, None, f"lacks {listed(missing)} in its %column_names%")
    case.raise_problems()
    table = pd.DataFrame(values, columns=names)
    if unknown := [column for column in names if column not in (*columns, *PROJECT, "replace", "dc_reverse_mw")]:
        case.warn(f"these columns of {name} were left out: {listed(map(repr, unknown))}")
    if absent := [column for column in columns if column not in names]:
        case.warn(f"{name} has no column {listed(absent)}: a rating is then unlimited, a status 1, all else 0")
    return table.assign(**{column: float(column == "br_status") for column in absent})


def _project(case: Case, name: str, table: pd.DataFrame, placed: pd.DataFrame) -> pd.DataFrame:
    project = table.filter(["max_circuits", "earliest_stage", "committed"]).assign(
        name=case.labels(f"{name}_name", len(table)),
        cost=table["construction_cost"],
        max_circuits=table.get("max_circuits", 1),
    )
    if "group" in table:
        project["group"] = [f"{group:g}" if group > 0 else None for group in table["group"]]
    if "replaces_branch" in table:
        replaced = placed.reindex(table["replaces_branch"].astype(int) - 1).set_axis(table.index)
        for kind in ("line", "trafo"):
            project[f"replaces_{kind}"] = replaced["element"].where(replaced["table"] == kind).astype(float)
    return project.dropna(axis=1, how="all") if len(table) else project


def _branches_in_same_corridor(case: Case, circuits: pd.DataFrame, placed: pd.DataFrame) -> list[int]:
    """FlexPlan's `replace`: the candidate takes the place of whatever joins its two buses. Rows count from 1."""
    corridors = defaultdict(list)
    for row, *ends in placed.loc[placed["in_service"], ["from_bus", "to_bus"]].itertuples():
        corridors[frozenset(ends)].append(row + 1)
    replaced = []
    for row, *ends, replaces in circuits[["f_bus", "t_bus", "replace"]].itertuples():
        rows = corridors[frozenset(ends)] if replaces > 0 else []
        if len(rows) > 1:
            cure = "a candidate can replace one: merge them, or give its row in a column replaces_branch instead"
            case.report("ne_branch", row, "replace", f"would replace branch rows {listed(rows)}, but {cure}")
        replaced.append(rows[0] if rows else 0)
    case.raise_problems()
    return replaced
