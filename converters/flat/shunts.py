"""Admittances as a net's shunts."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandapower as pp


def add_admittances(net: pp.pandapowerNet, buses: Any, mva: Any, name: Any, running: Any, **columns: Any) -> None:
    """`mva` is G + jB at 1 pu. `columns` are further ones for the new rows."""
    if not len(buses := np.asarray(buses, np.int64)):
        return
    admittance, kv = np.asarray(mva, complex), net.bus["vn_kv"].loc[buses].to_numpy()
    common = {"name": np.asarray(name, object), "in_service": np.asarray(running, bool), "vn_kv": kv}
    index = pp.create_shunts(net, buses, q_mvar=0.0 - admittance.imag, p_mw=admittance.real, **common)
    for column, values in columns.items():
        net.shunt.loc[index, column] = np.asarray(values)
