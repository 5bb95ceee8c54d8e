"""PSS/E's lines, switching devices and transformers, as rows of the net."""

from __future__ import annotations

import numpy as np
import pandapower as pp
import pandas as pd

from pp_tnep.tables.columns import listing
from pp_tnep.tables.reading.grid.per_unit import add_per_unit_branches

from ..flat.injections import UNRATED_MVA
from ..matpower.branches import SMALL_X_PU
from .case import REQUIRED, Case, at_buses, labels
from .injections import add_admittances
from .layout import CIRCUIT_COLUMN
from .transformers import Transformers, read_transformers

_RATINGS = ("rating_mw", "rating_b_mva", "rating_c_mva")
_SIDES = ("hv", "mv", "lv")


def add_branches(net: pp.pandapowerNet, case: Case, bus: pd.DataFrame) -> pd.DataFrame:
    """Return `from_bus`, `to_bus` and `in_service` of all that ties two buses."""
    trafos = read_transformers(case, bus, net.sn_mva)
    whole = trafos.connected.all(axis=0) | (~trafos.connected.any(axis=0) & trafos.has_three)
    parts = [_lines(net, case, bus, "acline"), _lines(net, case, bus, "sysswd"), _two_windings(trafos, ~whole)]
    branches = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    if (short := branches["x_pu"].abs() < SMALL_X_PU).any():
        branches.loc[short, "x_pu"] = SMALL_X_PU
        case.warn(f"X is 0 in branches {listing(branches['name'][short])}, and was taken as {SMALL_X_PU:g} pu")
    branches[list(_RATINGS)] = branches[list(_RATINGS)].where(branches[list(_RATINGS)] > 0)
    for table, rows in add_per_unit_branches(net, branches.assign(base_mva=net.sn_mva)).groupby("table"):
        net[table][CIRCUIT_COLUMN] = branches["ckt"][rows.index].to_numpy()
    if whole.any():
        _add_three_windings(net, case, trafos, whole)
    lossy, names = trafos.magnetising_mva != 0, trafos.names + " magnetising"
    columns = (trafos.bus[0], trafos.magnetising_mva, names, trafos.connected[0])
    add_admittances(net, *(pd.Series(np.asarray(column)[lossy]) for column in columns))
    star = {"from_bus": np.tile(trafos.bus[0, whole], 2), "to_bus": trafos.bus[1:, whole].ravel()}
    star["in_service"] = np.tile(trafos.connected[0, whole], 2)
    return pd.DataFrame({key: np.r_[branches[key].to_numpy(ends.dtype), ends] for key, ends in star.items()})


def _lines(net: pp.pandapowerNet, case: Case, bus: pd.DataFrame, section: str) -> pd.DataFrame:
    zeros = dict.fromkeys(("rpu", "bpu", "rate1", "rate2", "rate3", "gi", "bi", "gj", "bj"), 0)
    table = case.table(section, ibus=REQUIRED, jbus=REQUIRED, ckt="1", name="", xpu=REQUIRED, stat=1, **zeros)
    table = at_buses(case, section, table, bus, "ibus", "jbus")
    running = table["live"] & (table["stat"] != 0)
    name = table["name"].mask(table["name"] == "", labels(table, "ibus", "jbus", "ckt"))
    for end in "ij":
        mva = (table[f"g{end}"] + 1j * table[f"b{end}"]) * net.sn_mva
        add_admittances(net, *(column[mva != 0] for column in (table[f"{end}bus"], mva, name + " line shunt", running)))
    names = {"ibus": "from_bus", "jbus": "to_bus", "rpu": "r_pu", "xpu": "x_pu", "bpu": "b_pu", "ckt": "ckt"}
    names |= {f"rate{k}": rating for k, rating in enumerate(_RATINGS, 1)}
    return table[list(names)].rename(columns=names).assign(name=name, in_service=running, is_trafo=False)


def _two_windings(trafos: Transformers, which: np.ndarray) -> pd.DataFrame:
    """Also what is left of three windings when one is out of service."""
    rows = np.flatnonzero(which)
    ends = np.sort(np.argsort(~trafos.connected[:, rows], axis=0, kind="stable")[:2], axis=0)
    start, end = ((side, rows) for side in ends)
    # The impedance stands between two ideal transformers, and MATPOWER's model has one, at the from end.
    z_pu = (trafos.z_pu[start] + trafos.z_pu[end]) * trafos.ratio[end] ** 2
    ratings = np.where(trafos.ratings_mva > 0, trafos.ratings_mva, np.nan)
    return pd.DataFrame(
        {
            "from_bus": trafos.bus[start],
            "to_bus": trafos.bus[end],
            "r_pu": z_pu.real,
            "x_pu": z_pu.imag,
            "tap_ratio": trafos.ratio[start] / trafos.ratio[end],
            "shift_degree": trafos.shift_degree[start] - trafos.shift_degree[end],
            **{name: np.fmin(own[start], own[end]) for name, own in zip(_RATINGS, ratings, strict=True)},
            "name": trafos.names.to_numpy()[rows],
            "ckt": trafos.circuits.to_numpy()[rows],
            "in_service": trafos.connected[start] & trafos.connected[end],
            "is_trafo": True,
        }
    )


def _add_three_windings(net: pp.pandapowerNet, case: Case, trafos: Transformers, which: np.ndarray) -> None:
    """Each winding's ratio goes into its rated voltage, since pandapower has one tap changer for all three."""
    rows = np.flatnonzero(which)
    kv = net.bus["vn_kv"].loc[trafos.bus[:, rows].ravel()].to_numpy().reshape(3, -1)
    order = np.argsort(-kv, axis=0, kind="stable")
    bus, z_pu, shift, ratio, rating = (
        values[order, rows]
        for values in (trafos.bus, trafos.z_pu, trafos.shift_degree, trafos.ratio, trafos.ratings_mva[0])
    )
    sn_mva = np.where(rating > 0, rating, UNRATED_MVA)
    pairs = 100 * (z_pu + np.roll(z_pu, -1, axis=0)) * np.minimum(sn_mva, np.roll(sn_mva, -1, axis=0)) / net.sn_mva
    names = trafos.names.iloc[rows]
    case.check(
        "transformer", names.rename("name"), (pairs.imag > 0).all(axis=0), "needs a positive X between all windings"
    )
    case.raise_problems()
    columns: dict[str, np.ndarray] = {}
    for k, side in enumerate(_SIDES):
        columns |= {f"vn_{side}_kv": ratio[k] * np.take_along_axis(kv, order, axis=0)[k], f"sn_{side}_mva": sn_mva[k]}
        columns |= {f"vk_{side}_percent": np.abs(pairs[k]), f"vkr_{side}_percent": pairs[k].real}
    pp.create_transformers3w_from_parameters(
        net,
        *bus,
        **columns,
        pfe_kw=0.0,
        i0_percent=0.0,
        shift_mv_degree=shift[0] - shift[1],
        shift_lv_degree=shift[0] - shift[2],
        name=names.to_numpy(),
        in_service=trafos.connected[0, rows],
        max_loading_percent=100.0,
    )
    net.trafo3w[CIRCUIT_COLUMN] = trafos.circuits.to_numpy()[rows]
    if (differs := (trafos.ratings_mva[1:, :, rows] > trafos.ratings_mva[0][:, rows]).any(axis=(0, 1))).any():
        case.warn(f"three-winding transformers {listing(names[differs])} keep rating A after an outage too")
