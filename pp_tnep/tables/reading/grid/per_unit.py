"""Per-unit branches, as MATPOWER and the literature give them, as exact pandapower rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ...columns import numbers

CHARGING_COLUMN = "charging_of_trafo"
"""On `net.shunt`: the index of the transformer whose charging the shunt stands for, else NaN."""
OWNER_COLUMNS = {element: f"switched_with_{element}" for element in ("line", "trafo", "trafo3w")}
"""On `net.shunt`: the index of the branch that takes the shunt with it, such as a line's reactor, else NaN."""

_DEFAULTS: dict[str, Any] = {
    "r_pu": 0.0,
    "b_pu": 0.0,
    "g_pu": 0.0,
    "base_mva": 100.0,
    "rating_mw": np.inf,
    "tap_ratio": 1.0,
    "shift_degree": 0.0,
    "length_km": 1.0,
    "max_loading_percent": 100.0,
    "parallel": 1,
    "in_service": True,
    "is_trafo": False,
}
_LIMITS = ("min_angle_degree", "max_angle_degree", "rating_b_mva", "rating_c_mva", "max_loading_percent_nminus1")


def switched_with(shunts: pd.DataFrame, element: str) -> np.ndarray:
    """The row of that table with which each shunt fails or is replaced, or NaN."""
    charging = numbers(shunts, CHARGING_COLUMN) if element == "trafo" else np.nan
    return numbers(shunts, OWNER_COLUMNS[element], charging)


def has_owner(shunts: pd.DataFrame) -> np.ndarray:
    return ~np.isnan(np.fmax.reduce([switched_with(shunts, element) for element in OWNER_COLUMNS]))


def add_per_unit_branches(net: pp.pandapowerNet, branches: pd.DataFrame) -> pd.DataFrame:
    """Append `branches` to `net` as lines and transformers that give MATPOWER's flows, in DC and in AC.

    A branch becomes a transformer where its buses' voltages differ, or where it has a tap, a shift or `is_trafo`.

    Args:
        branches: `from_bus`, `to_bus` and `x_pu`, already checked. The other columns may be missing or NaN:
            `r_pu`, `b_pu`, `g_pu`, `base_mva` (100), `rating_mw` (0 is no limit, too), `tap_ratio` (0 is 1) and
            `shift_degree` at the from end, `min_angle_degree`, `max_angle_degree`, `rating_b_mva`, `rating_c_mva`,
            `max_loading_percent` and its `_nminus1`, `parallel`, `length_km`, `in_service`, `is_trafo` and `name`.
            All electrical data are for one circuit.

    Returns:
        A row for each branch, with the index of `branches`: the `table` and the `element` index that it became, and
        whether it is `swapped`, so that its from bus is the transformer's `lv_bus`.

    A line without a limit has an infinite `max_i_ka`. A transformer needs a finite `sn_mva`, so it gets an infinite
    `df` instead. Its charging becomes two shunts, which name it in `CHARGING_COLUMN`.
    """
    data = _with_defaults(branches)
    data["from_kv"] = net.bus["vn_kv"].loc[data["from_bus"]].to_numpy(float)
    data["to_kv"] = net.bus["vn_kv"].loc[data["to_bus"]].to_numpy(float)
    is_trafo = (
        data["is_trafo"] | (data["from_kv"] != data["to_kv"]) | (data["tap_ratio"] != 1) | (data["shift_degree"] != 0)
    ).to_numpy()
    data["swapped"] = data["from_kv"] < data["to_kv"]

    element = np.zeros(len(data), dtype=np.int64)
    if not is_trafo.all():
        element[~is_trafo] = _add_lines(net, data[~is_trafo])
    if is_trafo.any():
        element[is_trafo] = _add_trafos(net, data[is_trafo])
        _add_charging(net, data[is_trafo], element[is_trafo])
    placed = {"table": np.where(is_trafo, "trafo", "line"), "element": element, "swapped": data["swapped"].to_numpy()}
    return pd.DataFrame(placed, index=branches.index)


def _with_defaults(branches: pd.DataFrame) -> pd.DataFrame:
    given = branches.reindex(columns=["from_bus", "to_bus", "x_pu", "name", *_DEFAULTS, *_LIMITS])
    data = given.reset_index(drop=True)
    for column, default in _DEFAULTS.items():
        values = data[column].to_numpy(object)
        data[column] = np.where(pd.isna(values), default, values).astype(type(default))
    data["name"] = data["name"].astype(object).where(data["name"].notna(), None)
    data.loc[data["tap_ratio"] == 0, "tap_ratio"] = 1.0
    data.loc[data["rating_mw"] == 0, "rating_mw"] = np.inf
    return data.astype({"from_bus": np.int64, "to_bus": np.int64, "x_pu": float, **dict.fromkeys(_LIMITS, float)})


def _add_lines(net: pp.pandapowerNet, data: pd.DataFrame) -> np.ndarray:
    base_ohm = data["from_kv"] ** 2 / data["base_mva"]
    length = data["length_km"]
    index = pp.create_lines_from_parameters(
        net,
        data["from_bus"].to_numpy(),
        data["to_bus"].to_numpy(),
        length_km=length.to_numpy(),
        r_ohm_per_km=(data["r_pu"] * base_ohm / length).to_numpy(),
        x_ohm_per_km=(data["x_pu"] * base_ohm / length).to_numpy(),
        c_nf_per_km=(data["b_pu"] / base_ohm / length / (2 * np.pi * net.f_hz) * 1e9).to_numpy(),
        g_us_per_km=(data["g_pu"] / base_ohm / length * 1e6).to_numpy(),
        max_i_ka=(data["rating_mw"] / (np.sqrt(3) * data["from_kv"])).to_numpy(),
        **_common_columns(data),
    )
    _set_limits(net.line, index, data)
    return np.asarray(index)


def _add_trafos(net: pp.pandapowerNet, data: pd.DataFrame) -> np.ndarray:
    swapped = data["swapped"].to_numpy()
    rated = np.isfinite(data["rating_mw"])
    sn_mva = data["rating_mw"].where(rated, data["base_mva"])
    percent = 100 * sn_mva / data["base_mva"]
    off_nominal = (data["tap_ratio"] - 1).to_numpy()
    # A tap changer at the from end keeps the rated voltages, and so the loading, true. On the low-voltage side,
    # pandapower itself inverts the ratio and multiplies the impedance by its square.
    index = pp.create_transformers_from_parameters(
        net,
        np.where(swapped, data["to_bus"], data["from_bus"]),
        np.where(swapped, data["from_bus"], data["to_bus"]),
        sn_mva=sn_mva.to_numpy(),
        vn_hv_kv=np.maximum(data["from_kv"], data["to_kv"]).to_numpy(),
        vn_lv_kv=np.minimum(data["from_kv"], data["to_kv"]).to_numpy(),
        vkr_percent=(data["r_pu"] * percent).to_numpy(),
        vk_percent=(np.where(data["x_pu"] < 0, -1, 1) * np.hypot(data["r_pu"], data["x_pu"]) * percent).to_numpy(),
        pfe_kw=0.0,
        i0_percent=0.0,
        shift_degree=np.where(swapped, -data["shift_degree"], data["shift_degree"]) + 0.0,
        tap_changer_type="Ratio",
        tap_side=np.where(swapped, "lv", "hv").astype(object),
        tap_neutral=0,
        tap_min=-1,
        tap_max=1,
        tap_pos=np.sign(off_nominal),
        tap_step_percent=100 * np.abs(off_nominal),
        tap_step_degree=0.0,
        df=np.where(rated, 1.0, np.inf),
        **_common_columns(data),
    )
    seen_from_hv = data.assign(
        min_angle_degree=np.where(swapped, -data["max_angle_degree"], data["min_angle_degree"]),
        max_angle_degree=np.where(swapped, -data["min_angle_degree"], data["max_angle_degree"]),
    )
    _set_limits(net.trafo, index, seen_from_hv)
    return np.asarray(index)


def _add_charging(net: pp.pandapowerNet, data: pd.DataFrame, trafos: np.ndarray) -> None:
    """pandapower's magnetising branch is inductive and sits in a T, so charging goes to the two buses."""
    charged = ((data["b_pu"] != 0) | (data["g_pu"] != 0)).to_numpy()
    if not charged.any():
        return
    data = data[charged]
    half_mva = data["base_mva"] * data["parallel"] / 2
    mva = np.concatenate([half_mva / data["tap_ratio"] ** 2, half_mva])
    index = pp.create_shunts(
        net,
        np.concatenate([data["from_bus"], data["to_bus"]]),
        q_mvar=-np.tile(data["b_pu"], 2) * mva,
        p_mw=np.tile(data["g_pu"], 2) * mva,
        vn_kv=np.concatenate([data["from_kv"], data["to_kv"]]),
        name="transformer charging",
        in_service=np.tile(data["in_service"], 2),
    )
    net.shunt.loc[index, CHARGING_COLUMN] = np.tile(trafos[charged], 2).astype(float)


def _common_columns(data: pd.DataFrame) -> dict[str, np.ndarray]:
    return {column: data[column].to_numpy() for column in ("name", "in_service", "parallel", "max_loading_percent")}


def _set_limits(table: pd.DataFrame, index: np.ndarray, data: pd.DataFrame) -> None:
    for column in _LIMITS:
        if data[column].notna().any():
            table.loc[index, column] = data[column].to_numpy()
