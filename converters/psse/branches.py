"""PSS/E's lines, switching devices and transformers, as rows of the net."""

from __future__ import annotations

import itertools

import numpy as np
import pandapower as pp
import pandas as pd

from pp_tnep.tables.columns import listing
from pp_tnep.tables.reading.grid.per_unit import OWNER_COLUMNS, add_per_unit_branches

from ..flat.shunts import add_admittances
from ..flat.stars import RATINGS, add_three_windings, as_branches
from ..matpower.branches import SMALL_X_PU
from .case import REQUIRED, Case, at_buses, labels
from .facts import series_impedances
from .layout import CIRCUIT_COLUMN, DUMMY_BUSES, GROUPING_COLUMN, IDLE_BUS_COLUMN, RECORD_COLUMN
from .transformers import Transformers, read_transformers

_BREAKER_X_PU = 1e-4  # PSS/E's default


def add_branches(net: pp.pandapowerNet, case: Case, bus: pd.DataFrame) -> pd.DataFrame:
    """Return `from_bus`, `to_bus` and `in_service` of all that ties two buses."""
    trafos = read_transformers(case, bus, net.sn_mva)
    whole = trafos.is_whole
    parts = [_lines(net, case, bus, "acline"), _lines(net, case, bus, "sysswd"), _two_windings(trafos)]
    parts.append(series_impedances(case, bus).assign(**{RECORD_COLUMN: "facts"}))
    branches = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    if (short := branches["x_pu"].abs() < SMALL_X_PU).any():
        branches.loc[short, "x_pu"] = SMALL_X_PU
        case.warn(f"X is 0 in branches {listing(branches['name'][short])}, and was taken as {SMALL_X_PU:g} pu")
    ratings = branches.reindex(columns=list(RATINGS))
    branches[list(RATINGS)] = ratings.where(ratings > 0)
    branches[GROUPING_COLUMN] = _groupings(case, branches)
    placed = add_per_unit_branches(net, branches.assign(base_mva=net.sn_mva))
    for table, rows in placed.groupby("table"):
        kept = branches.loc[rows.index].filter(regex="^psse_").dropna(axis=1, how="all")
        net[table][list(kept)] = kept.set_axis(net[table].index)
    owned = [branches.join(placed)]
    if whole.any():
        if len(lost := add_three_windings(net, trafos, np.flatnonzero(whole))):
            case.warn(f"three-winding transformers {listing(trafos.names[lost])} keep rating A after an outage too")
        net.trafo3w[CIRCUIT_COLUMN] = trafos.circuits[whole]
        rows = net.trafo3w[["name", "in_service"]].assign(table="trafo3w", element=net.trafo3w.index)
        owned.append(rows.assign(bus_i=trafos.bus[0, whole], mva_i=trafos.magnetising_mva[whole]))
    for rows in owned:
        _add_own_shunts(net, rows)
    _warn_of_rating_units(case, branches, trafos)
    star = {"from_bus": np.tile(trafos.bus[0, whole], 2), "to_bus": trafos.bus[1:, whole].ravel()}
    star["in_service"] = np.tile(trafos.connected[0, whole], 2)
    return pd.DataFrame({key: np.r_[branches[key].to_numpy(ends.dtype), ends] for key, ends in star.items()})


def _lines(net: pp.pandapowerNet, case: Case, bus: pd.DataFrame, section: str) -> pd.DataFrame:
    zeros = dict.fromkeys(("rpu", "bpu", "rate1", "rate2", "rate3", "gi", "bi", "gj", "bj"), 0)
    xpu = REQUIRED if section == "acline" else _BREAKER_X_PU
    table = case.table(section, ibus=REQUIRED, jbus=REQUIRED, ckt="1", name="", xpu=xpu, stat=1, **zeros)
    table = at_buses(case, section, table, bus, "ibus", "jbus")
    names = {"ibus": "from_bus", "jbus": "to_bus", "rpu": "r_pu", "xpu": "x_pu", "bpu": "b_pu", "ckt": CIRCUIT_COLUMN}
    names |= {f"rate{k}": rating for k, rating in enumerate(RATINGS, 1)}
    rows = table[list(names)].rename(columns=names)
    for end in "ij":
        rows[f"bus_{end}"], rows[f"mva_{end}"] = (
            table[f"{end}bus"],
            (table[f"g{end}"] + 1j * table[f"b{end}"]) * net.sn_mva,
        )
    name = table["name"].mask(table["name"] == "", labels(table, "ibus", "jbus", "ckt"))
    return rows.assign(
        name=name, in_service=table["live"] & (table["stat"] != 0), is_trafo=False, **{RECORD_COLUMN: section}
    )


def _two_windings(trafos: Transformers) -> pd.DataFrame:
    """Also what is left of three windings when one is out of service."""
    rows = np.flatnonzero(~trafos.is_whole)
    idle = trafos.bus[trafos.connected[:, rows].argmin(axis=0), rows]
    return as_branches(trafos, rows).assign(
        bus_i=trafos.bus[0, rows],
        mva_i=trafos.magnetising_mva[rows] * (trafos.connected[0] | ~trafos.has_three)[rows],
        **{
            CIRCUIT_COLUMN: trafos.circuits[rows],
            RECORD_COLUMN: "transformer",
            IDLE_BUS_COLUMN: np.where(trafos.has_three[rows], idle, np.nan),
        },
    )


def _add_own_shunts(net: pp.pandapowerNet, branches: pd.DataFrame) -> None:
    """Line shunts and magnetising admittances, which are switched with their branch."""
    for end in (end for end in "ij" if f"mva_{end}" in branches):
        for table, rows in branches[branches[f"mva_{end}"].fillna(0) != 0].groupby("table"):
            is_line = rows.get(RECORD_COLUMN, "") == "acline"
            name = rows["name"] + np.where(is_line, " line shunt", " magnetising")
            owner = {OWNER_COLUMNS[table]: rows["element"].astype(float)}
            add_admittances(net, rows[f"bus_{end}"], rows[f"mva_{end}"], name, rows["in_service"], **owner)


def _groupings(case: Case, branches: pd.DataFrame) -> list[str | None]:
    """The multi-section line of each branch. A dummy bus has no other branches than its two sections."""
    table = case.table("msline", ibus=REQUIRED, jbus=REQUIRED, mslid="&1", **dict.fromkeys(DUMMY_BUSES, 0))
    grouping = {}
    for start, end, name, *dummies in table.itertuples(index=False):
        for pair in itertools.pairwise([abs(start), *filter(None, dummies), abs(end)]):
            grouping[frozenset(pair)] = f"{abs(start):.0f} {abs(end):.0f} {name}"
    return [grouping.get(frozenset(pair)) for pair in zip(branches["from_bus"], branches["to_bus"], strict=True)]


def _warn_of_rating_units(case: Case, branches: pd.DataFrame, trafos: Transformers) -> None:
    in_mva = (case.table("caseid", xfrrat=0, nxfrat=0) <= 0).all()
    rated = branches[RATINGS[0]].notna() & (branches[RECORD_COLUMN] != "transformer")
    kinds = {
        "transformers": in_mva["xfrrat"] and (trafos.ratings_mva > 0).any(),
        "lines": in_mva["nxfrat"] and rated.any(),
    }
    if names := " and ".join(name for name, applies in kinds.items() if applies):
        case.warn(f"the ratings of {names} are in MVA, but the AC check limits the current that they give at 1 pu")
