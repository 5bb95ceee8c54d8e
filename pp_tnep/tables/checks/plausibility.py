"""Values that are possible, but far likelier a slip of units or a placeholder. They get a warning, never an error.

The thresholds lie well beyond real equipment, and beyond the equivalents in published cases.
"""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ...model.problem.grid import BASE_MVA, Floats, Mask
from ..columns import flags, listing, numbers, texts
from .net import UNRATED_TRAFO_MVA

_CANDIDATES = "tnep_candidate"
_PLACEHOLDERS_MVA = (9900.0, 9999.0, 99999.0)  # what MATPOWER's and PSS/E's cases give a branch without a rating
_NO_LIMIT_KA = 9999.0  # and above
_MOSTLY = 0.9  # a few unrated branches are a modeller's choice
_MOST_KA, _MOST_LINE_MVA, _MOST_TRAFO_MVA, _MOST_MW = 50.0, 3000.0, 5000.0, 50_000.0
_MOST_KM, _MOST_KM_PER_KV = 2500.0, 10.0
_MOST_OHM_PER_KM = {"x_ohm_per_km": 3.0, "r_ohm_per_km": 15.0}
_MOST_ANGLE_RAD, _MOST_X_PU = 2.0, 3.0  # across a branch at its rating; and of one without a rating, from 60 kV up
_MOST_KV = 1200.0
_OVERVOLTAGE = 1.5  # a type for 110 kV is fine at 150 kV
_BEYOND_BRANCHES = 50.0  # times the power that can reach a bus; load grows by far less, and kW are 1000
_KV_IN_NAME = re.compile(r"/(\d+(?:\.\d+)?) kV$|-ST1A (\d+\.\d)$")
_KV_OF_CLASS = {"LV": 1.0, "MV": 36.0}
_POWERS = {"load": -1, "sgen": 1, "gen": 1}


class _Doubts:
    """The rows of one table that are in service, and the warnings on them."""

    def __init__(self, net: pp.pandapowerNet, name: str, found: list[str], table: pd.DataFrame | None = None) -> None:
        self._net, self._name, self._found = net, name, found
        self.table = _in_service(net[name]) if table is None else table

    def __getitem__(self, column: str) -> Floats:
        """An infinite value means that there is no limit, and is never a slip."""
        values = numbers(self.table, column)
        return np.where(np.isfinite(values), values, np.nan)

    def kv(self, column: str) -> Floats:
        return _kv(self._net, self.table, column)

    def warn(self, where: Mask, column: str, message: str) -> None:
        """`{}` in the message stands for the value in the first of the rows."""
        if where.any():
            value, rows = self.table[column].to_numpy()[where][0], self.table.index[where]
            said = message.replace("{}", repr(value) if isinstance(value, str) else f"{value:g}")
            self._found.append(f"{self._name}, row{'s' * (len(rows) > 1)} {listing(rows)}, column {column}: {said}")


def implausible(net: pp.pandapowerNet, candidates: pd.DataFrame | None = None) -> list[str]:
    """The warnings for a net, and for its candidates as `read_rows` returns them."""
    found: list[str] = []
    if not net.bus.index.is_unique:  # that is a fault, and no bus can be looked up
        return found
    _check_voltages(net, found)
    lines, trafos = _Doubts(net, "line", found), _Doubts(net, "trafo", found)
    _check_placeholders(net, lines, trafos)
    _check_lines(net, lines, np.ones(len(lines.table), bool))
    _check_transformers(trafos, trafos["vn_lv_kv"])
    shared = [lines, trafos, _Doubts(net, "trafo3w", found), _Doubts(net, "storage", found)]
    if candidates is not None and len(candidates):
        shared.append(_check_candidates(net, candidates, found))
    for rows in shared:
        _check_percentages(rows)
    _check_powers(net, candidates, found)
    return found


def count_unrated(net: pp.pandapowerNet) -> tuple[int, int]:
    """Of the lines and transformers in service: how many have no rating or a placeholder, and how many there are."""
    ratings = np.concatenate([_real_rating_mva(net, _in_service(net[name])) for name in ("line", "trafo")])
    return int(np.isinf(ratings).sum()), len(ratings)


def _in_service(table: pd.DataFrame) -> pd.DataFrame:
    return table if (live := flags(table, "in_service", True)).all() else table[live]


def _kv(net: pp.pandapowerNet, table: pd.DataFrame, column: str) -> Floats:
    return np.append(numbers(net.bus, "vn_kv"), np.nan)[net.bus.index.get_indexer(numbers(table, column))]


def _is_placeholder(mva: Floats) -> Mask:
    return np.asarray(np.isclose(mva[:, None], _PLACEHOLDERS_MVA, rtol=2e-4).any(axis=1))


def _real_rating_mva(net: pp.pandapowerNet, table: pd.DataFrame) -> Floats:
    """Of one circuit, in a table of lines, transformers or candidates. Infinite where there is none to believe."""
    ka = numbers(table, "max_i_ka")
    mva = numbers(table, "sn_mva", numbers(table, "rating_mw", math.sqrt(3) * ka * _kv(net, table, "from_bus")))
    unrated = ~(mva > 0) | _is_placeholder(mva) | (ka >= _NO_LIMIT_KA) | np.isinf(numbers(table, "df"))
    return np.where(unrated, np.inf, mva)


def _check_voltages(net: pp.pandapowerNet, found: list[str]) -> None:
    buses = _Doubts(net, "bus", found)
    buses.warn(buses["vn_kv"] > _MOST_KV, "vn_kv", "{} kV is above any grid's voltage; is it in volts?")
    held = [(_Doubts(net, name, found), "vm_pu") for name in ("ext_grid", "gen")]
    for rows, column in ((buses, "min_vm_pu"), *held):  # a large max_vm_pu is a way to say that there is no limit
        rows.warn(rows[column] > 2, column, "{} pu is far from 1; is it in kV or in per cent?")


def _check_placeholders(net: pp.pandapowerNet, lines: _Doubts, trafos: _Doubts) -> None:
    """Lines with no rating at all have a warning of their own."""
    marked = np.isinf(_real_rating_mva(net, lines.table)) & (lines["max_i_ka"] > 0)
    if len(marked) and marked.mean() >= _MOSTLY:
        effect = "so nothing will be built to relieve them. Enter the real ratings"
        lines.warn(marked, "max_i_ka", f"{{}} kA is a placeholder, as in cases that come without ratings, {effect}")
        trafos.warn(_is_placeholder(trafos["sn_mva"]), "sn_mva", f"{{}} MVA is a placeholder, {effect}")


def _check_lines(net: pp.pandapowerNet, rows: _Doubts, in_ka: Mask) -> None:
    """`in_ka` marks the rows whose rating was given as a current."""
    kv, km, mva = rows.kv("from_bus"), rows["length_km"], _real_rating_mva(net, rows.table)
    # A line that was converted from per unit is 1 km long, with the whole impedance, and its voltage may be made up.
    is_real = km != 1
    amperes = in_ka & (rows["max_i_ka"] >= _MOST_KA) & np.isfinite(mva) & (is_real | (mva > _MOST_LINE_MVA))
    amperes &= is_real | ~(np.abs(rows["x_ohm_per_km"]) * mva / kv**2 <= _MOST_ANGLE_RAD)  # a coupler may carry that
    rows.warn(amperes, "max_i_ka", "{} kA is more than any line carries; is it in amperes? Then divide it by 1000")
    too_long = is_real & (km > np.minimum(_MOST_KM_PER_KV * kv, _MOST_KM)) & np.isnan(rows["dc_rating_mw"])
    rows.warn(too_long, "length_km", "{} km is too long for a line of this voltage; is it in metres?")
    for column, most in _MOST_OHM_PER_KM.items():
        message = "{} ohm per km is too much for a conductor; is it the whole line's, or in milliohms?"
        rows.warn(is_real & (rows[column] > most), column, message)
    types = texts(rows.table, "std_type")
    for name in dict.fromkeys(types[types != ""]):
        rated_kv = _rated_kv(str(name), net.std_types["line"].get(name))
        if (where := (types == name) & (kv > _OVERVOLTAGE * rated_kv)).any():
            message = f"{{}} is a type for up to {rated_kv:g} kV, but the buses have {kv[where][0]:g} kV"
            rows.warn(where, "std_type", f"{message}; choose a type for that voltage")


def _rated_kv(name: str, data: dict[str, Any] | None) -> float:
    if data is None:
        return math.inf
    if match := _KV_IN_NAME.search(name):
        return float(match[1] or match[2])
    return _KV_OF_CLASS.get(data.get("voltage_rating", ""), math.inf)


def _check_transformers(rows: _Doubts, low_kv: Floats) -> None:
    mva, vk = rows["sn_mva"], rows["vk_percent"]
    too_large = (mva > _MOST_TRAFO_MVA) | ((mva >= 50) & (low_kv < 0.45))
    rows.warn(too_large & ~_is_placeholder(mva), "sn_mva", "{} MVA is too much for this transformer; is it in kVA?")
    # Converted cases have couplers with such values, but as a few among many, or on a made-up rating.
    is_small = (vk >= 0.03) & (vk <= 0.25) & ~np.isclose(mva, UNRATED_TRAFO_MVA, rtol=1e-9)
    if is_small.sum() >= 0.05 * np.isfinite(vk).sum() or (rows["pfe_kw"][is_small] > 0).any():
        rows.warn(is_small, "vk_percent", "{} % is too little for a transformer; is it per unit? Then 0.12 is 12")


def _check_candidates(net: pp.pandapowerNet, candidates: pd.DataFrame, found: list[str]) -> _Doubts:
    """A suggested copy of a branch has that branch's data, which are judged there."""
    kinds = pd.Series(texts(net[_CANDIDATES], "kind"), net[_CANDIDATES].index).astype(str)
    rows = _Doubts(net, _CANDIDATES, found, candidates[~kinds[candidates.index].str.startswith("parallel ")])
    low_kv = np.minimum(rows.kv("from_bus"), rows.kv("to_bus"))
    _check_lines(net, rows, ~(rows["rating_mw"] > 0))
    _check_transformers(rows, low_kv)
    x_pu, mw = np.abs(rows["x_pu"]) / rows["base_mva"], _real_rating_mva(net, rows.table)
    is_coupler = x_pu * rows["rating_mw"] <= _MOST_ANGLE_RAD
    for column in ("rating_mw", "dc_rating_mw", "plant_mw", "storage_mw"):
        too_much = (rows[column] >= _MOST_MW) & ~_is_placeholder(rows[column]) & ~is_coupler
        rows.warn(too_much, column, "{} MW is more than any one project has; is it in kW?")
    rated = mw < _MOST_MW
    weak = np.where(
        rated, x_pu * np.where(rated, mw, 0) > _MOST_ANGLE_RAD, (x_pu * BASE_MVA > _MOST_X_PU) & (low_kv >= 60)
    )
    message = "{} pu is too much for this branch; is it in ohms or in per cent? Per unit is ohms * base_mva / kV^2"
    rows.warn(weak, "x_pu", message)
    return rows


def _check_percentages(rows: _Doubts) -> None:
    for column in ("max_loading_percent", "max_loading_percent_nminus1", "efficiency_percent"):
        if column in rows.table:
            rows.warn((rows[column] > 0) & (rows[column] <= 2), column, "{} % looks like a fraction; 0.8 is 80 here")
    is_percent = (rows["df"] >= 10) & (rows["df"] <= 150)
    rows.warn(is_percent, "df", "{} multiplies the rating; is it in per cent? Then 80 is 0.8")


def _check_powers(net: pp.pandapowerNet, candidates: pd.DataFrame | None, found: list[str]) -> None:
    """A load or a unit that dwarfs all that could ever balance it at its bus."""
    units = {name: _Doubts(net, name, found) for name in _POWERS}
    branches = (net.line, net.trafo, *([] if candidates is None else [candidates]))
    weakest_mw = min(_real_rating_mva(net, table).min(initial=np.inf) for table in branches)
    sizes = (np.abs(rows["p_mw"] * numbers(rows.table, "scaling", 1)) for rows in units.values())
    if not any((p_mw > _BEYOND_BRANCHES * weakest_mw).any() for p_mw in sizes):  # as on nearly every small net
        return
    reach_mw = _reach_mw(net, candidates)
    at = {name: net.bus.index.get_indexer(rows["bus"]) for name, rows in units.items()}
    for name, rows in units.items():
        balance_mw = np.where(reach_mw > 0, reach_mw, np.inf)  # a bus on its own has another fault
        for other in (other for other in units if _POWERS[other] != _POWERS[name]):
            size_mw = np.fmax(np.abs(units[other]["p_mw"]), numbers(units[other].table, "max_p_mw"))
            np.add.at(balance_mw, at[other], np.nan_to_num(size_mw, posinf=np.inf))
        dwarfs = np.abs(rows["p_mw"] * numbers(rows.table, "scaling", 1)) > _BEYOND_BRANCHES * balance_mw[at[name]]
        message = f"{{}} MW is over {_BEYOND_BRANCHES:g} times what the branches at its bus can carry; is it in kW?"
        rows.warn(dwarfs, "p_mw", message)


def _reach_mw(net: pp.pandapowerNet, candidates: pd.DataFrame | None) -> Floats:
    """By bus, the ratings of its branches; infinite where something else joins it. A last entry is for no bus."""
    reach_mw = np.zeros(len(net.bus) + 1)
    rated = [net.line, net.trafo, *([] if candidates is None else [candidates])]
    others = [net.trafo3w, net.impedance, net.dcline, net.ext_grid, net.switch[texts(net.switch, "et") == "b"]]
    for k, table in enumerate([*rated, *others]):
        circuits = np.maximum(numbers(table, "parallel", numbers(table, "max_circuits", 1)), 1)
        mw = _real_rating_mva(net, table) * circuits if k < len(rated) else np.inf
        for column in table.columns.intersection(
            ["bus", "element", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus"]
        ):
            np.add.at(reach_mw, net.bus.index.get_indexer(numbers(table, column)), mw)
    return reach_mw
