"""Whether a net has what an AC power flow needs, beyond the data of a DC one."""

from __future__ import annotations

import numpy as np
import pandapower as pp

from ...errors import Problem
from ...tables.columns import flags, numbers

_REQUIRED = {
    "line": ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "length_km"),
    "trafo": ("vk_percent", "vkr_percent", "pfe_kw", "i0_percent"),
    "load": ("p_mw", "q_mvar"),
    "sgen": ("p_mw", "q_mvar"),
    "storage": ("p_mw", "q_mvar"),
    "shunt": ("q_mvar",),
    "gen": ("p_mw", "vm_pu"),
    "ext_grid": ("vm_pu",),
    "dcline": ("p_mw", "vm_from_pu", "vm_to_pu"),
}
_RESISTANCES = {"line": "r_ohm_per_km", "trafo": "vkr_percent", "trafo3w": "vkr_hv_percent", "impedance": "rft_pu"}


def missing_values(net: pp.pandapowerNet) -> list[Problem]:
    """Empty cells on which pandapower would diverge, or report NaN as a solution."""
    problems = []
    for element, columns in _REQUIRED.items():
        table = net[element]
        for column in columns:
            empty = ~np.isfinite(numbers(table, column)) & flags(table, "in_service", True)
            problems += [
                Problem(element, row, column, "needs a number for an AC power flow")
                for row in table.index[empty].tolist()
            ]
    return problems


def lack_of_ac_data(net: pp.pandapowerNet) -> str:
    """What is missing from a net that holds DC data only; empty for any other net."""
    resistive = any(numbers(net[element], column, 0.0).any() for element, column in _RESISTANCES.items())
    reactive_load = any(numbers(net[element], "q_mvar", 0.0).any() for element in ("load", "sgen", "shunt"))
    limited = any(np.isfinite(numbers(net[element], "max_q_mvar")).any() for element in ("gen", "ext_grid"))
    if resistive or reactive_load or limited:
        return ""
    return (
        "the net has no AC data: no branch has a resistance (r_ohm_per_km, vkr_percent), no load has reactive power "
        "(q_mvar), and no generator has reactive limits (min_q_mvar, max_q_mvar)"
    )
