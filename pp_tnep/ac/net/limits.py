"""The limits that a net's tables set for an AC operating point. No limit is an infinite one."""

from __future__ import annotations

import numpy as np
import pandapower as pp
import pandas as pd

from ...model.problem.grid import Floats, Mask
from ...tables.columns import flags, numbers, texts
from ...tables.reading.grid.branches import outage_loading_percent
from ..options import AcOptions

BRANCH_ENDS = {
    "line": ("from", "to"),
    "trafo": ("hv", "lv"),
    "trafo3w": ("hv", "mv", "lv"),
    "impedance": ("from", "to"),
}
_UNSET_VM_PU = (0.0, 2.0)  # what pandapower's create_bus writes for a band that was not given

Bounds = tuple[Floats, Floats]


def has_role(table: pd.DataFrame, role: str) -> Mask:
    """The rows of a result that are not equipment, but stand for `role`."""
    return texts(table, "tnep_role") == role


def voltage_band(net: pp.pandapowerNet, options: AcOptions, after_outage: bool = False) -> Bounds:
    """Each bus's own, or else the default one, narrowed to those of the generators that run there."""
    widening = options.emergency_vm_pu if after_outage else 0.0
    low, high = _stated_band(net.bus, "vm", (options.min_vm_pu, options.max_vm_pu))
    if after_outage:
        low, high = _stated_band(net.bus, "vm_nminus1", (low - widening, high + widening))
    at = net.bus.index.get_indexer(numbers(net.gen, "bus"))
    runs = flags(net.gen, "in_service", True) & (at >= 0)
    gen_low, gen_high = _stated_band(net.gen, "vm", (-np.inf, np.inf))
    np.maximum.at(low, at[runs], gen_low[runs] - widening)
    np.minimum.at(high, at[runs], gen_high[runs] + widening)
    return low, high


def _stated_band(table: pd.DataFrame, name: str, default: tuple[Floats | float, Floats | float]) -> Bounds:
    low, high = numbers(table, f"min_{name}_pu"), numbers(table, f"max_{name}_pu")
    return np.where(low > _UNSET_VM_PU[0], low, default[0]), np.where(high < _UNSET_VM_PU[1], high, default[1])


def active_range_mw(table: pd.DataFrame) -> Bounds:
    return numbers(table, "min_p_mw", -np.inf), numbers(table, "max_p_mw", np.inf)


def reactive_range_mvar(net: pp.pandapowerNet, element: str) -> Bounds:
    """A capability curve counts at the unit's `p_mw`, as in pandapower's power flow."""
    table = net[element]
    low, high = numbers(table, "min_q_mvar", -np.inf), numbers(table, "max_q_mvar", np.inf)
    if "q_capability_characteristic" in net:
        for row in np.flatnonzero(flags(table, "reactive_capability_curve", False)):
            curve = net.q_capability_characteristic.loc[table["id_q_capability_characteristic"].iloc[row]]
            p_mw = table["p_mw"].iloc[row]
            low[row], high[row] = curve["q_min_characteristic"](p_mw), curve["q_max_characteristic"](p_mw)
    no_equipment = has_role(table, "reference")
    return np.where(no_equipment, 0.0, low), np.where(no_equipment, 0.0, high)


def angle_range_degree(table: pd.DataFrame) -> Bounds:
    return numbers(table, "min_angle_degree", -np.inf), numbers(table, "max_angle_degree", np.inf)


def rated_ka(net: pp.pandapowerNet, element: str) -> Floats:
    """Ends x rows: the current at which one circuit has a `loading_percent` of 100."""
    table, ends = net[element], BRANCH_ENDS[element]
    if element == "line":
        rated = [numbers(table, "max_i_ka") * numbers(table, "df")] * 2
    elif element == "trafo":
        rated = [numbers(table, "sn_mva") * numbers(table, "df") / _kv3(table, f"vn_{end}_kv") for end in ends]
    elif element == "trafo3w":
        rated = [numbers(table, f"sn_{end}_mva") / _kv3(table, f"vn_{end}_kv") for end in ends]
    else:
        rated = [numbers(table, "sn_mva") / _kv3(net.bus.loc[table[f"{end}_bus"]], "vn_kv") for end in ends]
    return np.where(np.array(rated) > 0, rated, np.inf)


def loading_limit_percent(net: pp.pandapowerNet, element: str, emergency_rating: float | str | None = None) -> Floats:
    """In the intact grid, or with an `emergency_rating` after an outage."""
    table = net[element]
    limit = numbers(table, "max_loading_percent", 100.0)
    if emergency_rating is not None:
        own = outage_loading_percent(table)
        limit = np.where(np.isnan(own), limit * (1.0 if isinstance(emergency_rating, str) else emergency_rating), own)
    rated = rated_ka(net, element)[0]
    limit = np.where(np.isfinite(rated) & (limit > 0), limit, np.inf)
    if not isinstance(emergency_rating, str):
        return limit
    if element in ("line", "impedance"):
        rated_mva = rated * _kv3(net.bus.loc[table["from_bus"]], "vn_kv")
    else:
        rated_mva = rated * _kv3(table, "vn_hv_kv")
    emergency_mva = numbers(table, f"rating_{emergency_rating[-1]}_mva")
    given = (emergency_mva > 0) & np.isfinite(rated_mva)
    return np.divide(100 * emergency_mva, rated_mva, out=limit, where=given)


def _kv3(table: pd.DataFrame, column: str) -> Floats:
    return np.sqrt(3) * numbers(table, column)
