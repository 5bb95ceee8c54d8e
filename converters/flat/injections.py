"""All that takes or gives power in a pandapower net, as plain loads, shunts and generating units."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_tnep.tables.columns import flags, numbers, texts
from pp_tnep.tables.reading.grid.buses import Buses
from pp_tnep.tables.reading.grid.transformers import characteristic

UNLIMITED_MW = 1e9
"""Stands for an infinite limit, as in pandapower: JSON turns infinity into NaN, which means 'not given'."""
UNRATED_MVA = 99_999.0
"""For a three-winding transformer or an impedance, which pandapower cannot leave without a rating."""
NO_REACTIVE_POWER = {f"{limit}_q_{end}_mvar": 0.0 for limit in ("min", "max") for end in ("from", "to")}  # of a dcline


def loads(net: pp.pandapowerNet) -> pd.DataFrame:
    motor, storage = net.motor, net.storage[~flags(net.storage, "controllable", False)]
    motor_mw = _scaled(motor, "pn_mech_mw") * numbers(motor, "loading_percent") / numbers(motor, "efficiency_percent")
    return _stacked(
        _rows("load", net.load, _scaled(net.load, "p_mw"), _scaled(net.load, "q_mvar")),
        _rows("motor", motor, motor_mw, motor_mw * np.tan(np.arccos(numbers(motor, "cos_phi")))),
        _rows("storage", storage, _scaled(storage, "p_mw"), _scaled(storage, "q_mvar")),
        *(
            _rows(name, net[name], numbers(net[name], "ps_mw"), numbers(net[name], "qs_mvar"))
            for name in ("ward", "xward")
        ),
    )


def shunts(net: pp.pandapowerNet, buses: Buses, wanted: np.ndarray) -> pd.DataFrame:
    """What they take at 1 pu. `wanted` picks rows of `net.shunt`."""
    table = net.shunt[wanted]
    kv, tabled = buses.kv(table["bus"]), flags(table, "step_dependency_table", False)
    powers = []
    for column in ("p_mw", "q_mvar"):
        power = numbers(table, column) * numbers(table, "step")
        if tabled.any():
            power[tabled] = characteristic(net.shunt_characteristic_table, table, "step", column)[tabled]
        powers.append(power * (kv / numbers(table, "vn_kv", kv)) ** 2)
    return _stacked(
        _rows("shunt", table, *powers),
        *(
            _rows(name, net[name], numbers(net[name], "pz_mw"), numbers(net[name], "qz_mvar"))
            for name in ("ward", "xward")
        ),
    )


def units(net: pp.pandapowerNet) -> pd.DataFrame:
    """With the limits that a plan would dispatch them in: one that is not controllable has both at its set point.

    An external grid has a `p_mw` only in the result of a plan.
    """
    parts = []
    for name in ("ext_grid", "gen", "sgen", "storage"):
        table = net[name][flags(net[name], "controllable", False)] if name == "storage" else net[name]
        p_mw, lowest, highest = unit_range(name, table, partial(numbers, table))
        sign, slack = -1 if name == "storage" else 1, flags(table, "slack", name == "ext_grid")
        q_limits = (sign * np.array([numbers(table, "min_q_mvar"), numbers(table, "max_q_mvar")]))[::sign]
        parts.append(
            _rows(name, table, p_mw, sign * _scaled(table, "q_mvar")).assign(
                min_p_mw=lowest,
                max_p_mw=highest,
                min_q_mvar=q_limits[0],
                max_q_mvar=q_limits[1],
                holds_voltage=name in ("ext_grid", "gen"),
                slack=slack,
            )
        )
    return _stacked(*parts)


def unit_range(name: str, table: pd.DataFrame, cells: Callable[[str], np.ndarray]) -> tuple[np.ndarray, ...]:
    """What the units feed in: the set point, the least and the most. `cells` gives a column, also for many steps."""
    p_mw = cells("tnep_p_mw") if name == "ext_grid" else cells("p_mw") * numbers(table, "scaling", 1)
    set_point = np.nan * p_mw if name == "ext_grid" else p_mw
    least, most = cells("min_p_mw"), cells("max_p_mw")
    most = np.where(np.isnan(most), np.inf if name == "ext_grid" else np.fmax(set_point, least), most)
    least = np.where(np.isnan(least), np.fmin(np.minimum(most, 0), set_point), least)
    free = flags(table, "controllable", name == "gen") | flags(table, "slack", name == "ext_grid")
    sign = -1 if name == "storage" else 1
    limits = np.clip(sign * np.nan_to_num(np.where(free, [least, most], p_mw)), -UNLIMITED_MW, UNLIMITED_MW)
    return sign * p_mw, *limits[::sign]


def _scaled(table: pd.DataFrame, column: str) -> np.ndarray:
    return numbers(table, column) * numbers(table, "scaling", 1)


def _rows(element: str, table: pd.DataFrame, p_mw: Any, q_mvar: Any) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "element": element,
            "index": table.index.to_numpy(np.int64),
            "name": texts(table, "name"),
            "bus": numbers(table, "bus", -1).astype(np.int64),
            "in_service": flags(table, "in_service", True),
            "p_mw": p_mw,
            "q_mvar": q_mvar,
        }
    )


def _stacked(*parts: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
