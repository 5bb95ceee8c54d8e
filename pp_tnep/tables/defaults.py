"""Empty cells that have a natural value, and types lost in a file. pandapower's power flow fails on either."""

from __future__ import annotations

import ast
import copy
from contextlib import suppress
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from .columns import Findings, Rows, flags, numbers, stored_options, texts

REFERENCE_CELSIUS = 20.0
USUAL_ALPHA_PER_K = 4.03e-3  # pandapower's, where the line table has no such column


def _zeros(names: str) -> dict[str, float]:
    return dict.fromkeys(names.split(), 0.0)


_INJECTION = {"q_mvar": 0.0, "scaling": 1.0}
_PHASES = {**_zeros("p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar"), "scaling": 1.0}
_WARD = _zeros("ps_mw qs_mvar pz_mw qz_mvar")
ASSUMED: dict[str, dict[str, float]] = {
    "line": {**_zeros("c_nf_per_km g_us_per_km"), "parallel": 1},
    "trafo": {**_zeros("pfe_kw i0_percent shift_degree"), "parallel": 1},
    "trafo3w": _zeros("pfe_kw i0_percent shift_mv_degree shift_lv_degree"),
    "impedance": _zeros("gf_pu bf_pu gt_pu bt_pu"),
    "dcline": {**_zeros("loss_percent loss_mw"), "vm_from_pu": 1.0, "vm_to_pu": 1.0},
    "ext_grid": {"vm_pu": 1.0, "va_degree": 0.0, "slack_weight": 1.0},
    "gen": {"vm_pu": 1.0, "scaling": 1.0, "slack_weight": 0.0},
    "sgen": _INJECTION,
    "storage": _INJECTION,
    "load": _INJECTION | _zeros("const_z_p_percent const_i_p_percent const_z_q_percent const_i_q_percent"),
    "asymmetric_load": _PHASES,
    "asymmetric_sgen": _PHASES,
    "motor": {"loading_percent": 100.0, "efficiency_percent": 100.0, "scaling": 1.0, "cos_phi": 1.0},
    "shunt": {"p_mw": 0.0, "q_mvar": 0.0, "step": 1},
    "ward": _WARD,
    "xward": _WARD | {"r_ohm": 0.0, "x_ohm": 1e6, "vm_pu": 1.0, "slack_weight": 0.0},
    "switch": {"z_ohm": 0.0},
}
# pandapower computes with rows out of service too. These stand in where such a row lacks what it would need.
_PLACEHOLDERS: dict[str, dict[str, float]] = {
    "trafo": {"sn_mva": 1.0, "vn_hv_kv": 1.0, "vn_lv_kv": 1.0, "vk_percent": 10.0, "vkr_percent": 0.0},
    "trafo3w": {
        column.format(side): value
        for column, value in {"sn_{}_mva": 1.0, "vn_{}_kv": 1.0, "vk_{}_percent": 10.0, "vkr_{}_percent": 0.0}.items()
        for side in ("hv", "mv", "lv")
    },
    **dict.fromkeys(("load", "sgen", "storage"), _zeros("p_mw")),
    "motor": _zeros("pn_mech_mw"),
}
SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_ORDINARILY_EMPTY = ("slack_weight", "z_ohm")
_FLAGS = {"in_service": True, "closed": True} | dict.fromkeys(
    ("slack", "tap_at_star_point", "tap_dependency_table", "step_dependency_table", "reactive_capability_curve"), False
)
_LABEL_ENDINGS = ("bus", "element")
_NUMERIC_ENDINGS = ("_mw", "_mvar", "_mva", "_kv", "_ka", "_km", "_pu", "_percent", "_degree", "_ohm", "df")


def with_defaults(net: pp.pandapowerNet, findings: Findings | None = None) -> pp.pandapowerNet:
    """A shallow copy in which the tables that needed it are replaced. Nonsense is left to the checks."""
    net, findings = copy.copy(net), findings or Findings()
    net["user_pf_options"] = stored_options(net)
    _drop_loose_switches(net, findings)
    for name in ("bus", *ASSUMED):
        table = net[name]
        if len(table) and table.columns.is_unique:
            rows = Rows(name, table, findings)
            defaults = ASSUMED.get(name, {}) | _optional(net, name)
            if columns := _retyped(table) | _filled(rows, defaults) | _stand_ins(rows) | _unlimited(table):
                net[name] = table.assign(**columns)
    if any(isinstance(points, str) for points in net.pwl_cost["points"]):
        net["pwl_cost"] = net.pwl_cost.assign(points=net.pwl_cost["points"].map(_as_list))
    return net


def _optional(net: pp.pandapowerNet, name: str) -> dict[str, Any]:
    """Defaults that depend on the net. A column that pandapower can do without must be whole if it is there."""
    table = net[name]
    if name == "trafo":
        return dict.fromkeys(
            table.columns.intersection([f"leakage_{k}ance_ratio_hv" for k in ("resist", "react")]), 0.5
        )
    if name == "impedance":
        return {f"{part}tf_pu": numbers(table, f"{part}ft_pu") for part in "rx"}
    if name == "line" and net.user_pf_options.get("consider_line_temperature"):
        return {
            "temperature_degree_celsius": REFERENCE_CELSIUS,
            "alpha": 0.0 if "alpha" in table else USUAL_ALPHA_PER_K,
        }
    return {}


def _retyped(table: pd.DataFrame) -> dict[str, Any]:
    """Numbers and flags that came as text, as objects or in one of pandas's nullable types."""
    columns: dict[str, Any] = {}
    for column, dtype in table.dtypes.items():
        if column in _FLAGS and dtype.name != "bool" and _is_numeric(table, column):
            columns[column] = flags(table, column, _FLAGS[column])
        elif str(column).endswith(_LABEL_ENDINGS):
            if not (_is_plain(dtype) and dtype.kind in "iu") and (numbers(table, column) % 1 == 0).all():
                columns[column] = numbers(table, column).astype(np.int64)
        elif str(column).endswith(_NUMERIC_ENDINGS) and not _is_plain(dtype) and _is_numeric(table, column):
            columns[column] = numbers(table, column)
    return columns


def _filled(rows: Rows, defaults: dict[str, Any]) -> dict[str, Any]:
    table, columns = rows.table, {}
    for column, default in defaults.items():
        empty = np.isnan(numbers(table, column))
        if (empty.any() or not _is_plain(table[column].dtype)) and _is_numeric(table, column):
            values = numbers(table, column, default)
            is_count = isinstance(default, int) and (values % 1 == 0).all()
            columns[column] = values.astype(np.int64) if is_count else values
            if column not in _ORDINARILY_EMPTY:
                taken = f"{default:g}" if np.ndim(default) == 0 else "the other direction's"
                rows.warn(empty & flags(table, "in_service", True), f"{column} is empty, so {taken} is taken")
    return columns


def _stand_ins(rows: Rows) -> dict[str, Any]:
    columns, idle = {}, ~flags(rows.table, "in_service", True)
    for column, value in _PLACEHOLDERS.get(rows.name, {}).items() if idle.any() else ():
        values = numbers(rows.table, column)
        if (empty := idle & np.isnan(values)).any() and _is_numeric(rows.table, column):
            columns[column] = np.where(empty, value, values)
            rows.warn(empty, f"{column} is empty; it is out of service, so {value:g} stands in for the power flow")
    return columns


def _unlimited(table: pd.DataFrame) -> dict[str, Any]:
    """An infinite reactive limit means the same as none, but makes pandapower report NaN and enforce no limit there."""
    limits = {name: numbers(table, name) for name in table.columns if str(name).startswith(("min_q_", "max_q_"))}
    return {name: np.where(np.isinf(q), np.nan, q) for name, q in limits.items() if np.isinf(q).any()}


def _drop_loose_switches(net: pp.pandapowerNet, findings: Findings) -> None:
    """A new circuit might get the index of the row that such a switch belonged to."""
    kind, element = texts(net.switch, "et"), numbers(net.switch, "element")
    loose = np.any([(kind == et) & ~np.isin(element, net[name].index) for et, name in SWITCHED.items()], axis=0)
    if loose.any():
        Rows("switch", net.switch, findings).warn(loose, "its line or transformer does not exist, so it is dropped")
        net["switch"] = net.switch[~loose]


def _is_plain(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "fiub"


def _is_numeric(table: pd.DataFrame, column: str) -> bool:
    return bool((np.isnan(numbers(table, column)) == (texts(table, column) == "")).all())


def _as_list(points: Any) -> Any:
    """A workbook holds a list as its text."""
    with suppress(ValueError, SyntaxError, AttributeError):
        return ast.literal_eval(points.replace("np.float64", "").replace("np.int64", ""))
    return points
