"""A net's interfaces in AC. Each member counts with the active power at its from end, or its high-voltage end."""

from __future__ import annotations

import copy

import numpy as np
import pandapower as pp
import pandas as pd

from ...model.problem.grid import BASE_MVA, Floats, Interfaces
from ...options import Element
from ...tables.columns import flags, numbers
from ...tables.reading.interfaces import live_interfaces, model_interfaces
from ..equations.network import AcInterfaces, TwoPorts, Units
from .limits import BRANCH_ENDS

_FIRST_END = {element: ends[0] for element, ends in BRANCH_ENDS.items()} | {"dcline": "from"}


def _of_rows(net: pp.pandapowerNet) -> tuple[list[Element], Interfaces] | None:
    if not len(live_interfaces(net)):
        return None
    parts = [
        pd.DataFrame({"element": element, "index": table.index, "from_bus": table[f"{end}_bus"], "side": ""})
        for element, end in _FIRST_END.items()
        if len(table := net[element][flags(net[element], "in_service", True)])
    ]
    rows, net = pd.concat(parts, ignore_index=True), copy.copy(net)
    net.setdefault("tnep_candidate", pd.DataFrame())
    interfaces = model_interfaces(net, rows)
    return (list(zip(rows["element"], rows["index"].tolist(), strict=True)), interfaces) if interfaces else None


def read_interfaces(
    net: pp.pandapowerNet, assets: dict[Element, int], ports: TwoPorts, units: Units, base_mva: float
) -> AcInterfaces:
    count = len(labels := live_interfaces(net).index.tolist())
    signs, raised, limits = *np.zeros((2, count, len(assets) + 1)), np.zeros((2, 0))
    if found := _of_rows(net):
        (rows, interfaces), scale = found, BASE_MVA / base_mva
        asset = [assets.get(row, -1) for row in rows]
        signs[:, asset], raised[:, asset] = interfaces.sign, interfaces.raise_pu * scale
        limits = np.array([interfaces.min_pu, interfaces.max_pu]) * scale
    is_first = np.isin(np.arange(len(ports.asset)), np.unique(ports.asset, return_index=True)[1])
    is_first &= ports.ends[0] != ports.ends[1]
    return AcInterfaces(labels, signs[:, ports.asset] * is_first, signs[:, units.asset], raised[:, :-1], limits)


def transfers_mw(net: pp.pandapowerNet) -> tuple[pd.Series, tuple[Floats, Floats]]:
    """By interface, in a net whose power flow is solved; and their limits."""
    if not (found := _of_rows(net)):
        return pd.Series(dtype=float), (np.zeros(0), np.zeros(0))
    rows, interfaces = found
    p_mw = {element: net[f"res_{element}"][f"p_{end}_mw"].fillna(0.0) for element, end in _FIRST_END.items()}
    parallel = {
        element: dict(zip(net[element].index, numbers(net[element], "parallel", 1.0), strict=True)) for element in p_mw
    }
    low, high = interfaces.limits(np.array([parallel[element][row] for element, row in rows]))
    transfer = interfaces.sign @ np.array([p_mw[element].at[row] for element, row in rows])
    return pd.Series(transfer, live_interfaces(net).index), (low * BASE_MVA, high * BASE_MVA)
