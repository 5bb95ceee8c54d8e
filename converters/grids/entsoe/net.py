"""Builds a pandapower net from a grid in IIDM."""

from __future__ import annotations

import logging
from pathlib import Path

import numpy as np
import pandapower as pp

from pp_tnep.errors import InputError
from pp_tnep.model.problem.grid import BASE_MVA
from pp_tnep.tables.columns import listing, numbers, texts

from .branches import add_branches
from .iidm import Grid
from .injections import add_loads, add_units

logger = logging.getLogger(__name__)


def build_net(grid: Grid) -> pp.pandapowerNet:
    """A reader may give `grid.buses` other names, a `zone`, and coordinates `x` and `y`."""
    buses = grid.buses
    if buses.empty:
        raise InputError(f"{grid.source}: pypowsybl finds no node in it. {'; '.join(grid.warnings)}".strip())
    if len(unknown := buses["name"][~(buses["nominal_v"] > 0)]):
        raise InputError(f"{grid.source}: the nodes {listing(unknown)} have no base voltage")
    net = pp.create_empty_network(name=Path(grid.source).stem, sn_mva=BASE_MVA)
    kv = numbers(buses, "nominal_v")
    pp.create_buses(
        net, len(buses), kv, name=texts(buses, "name"), zone=texts(buses, "zone"), origin_id=texts(buses, "origin_id")
    )
    for column, limit in (("min_vm_pu", "low_voltage_limit"), ("max_vm_pu", "high_voltage_limit")):
        if (given := numbers(buses, limit) > 0).any():
            net.bus[column] = np.where(given, numbers(buses, limit) / kv, np.nan)
    points = zip(numbers(buses, "x").tolist(), numbers(buses, "y").tolist(), strict=True)
    net.bus["geo"] = [
        f'{{"coordinates": [{x}, {y}], "type": "Point"}}' if np.isfinite(x + y) else None for x, y in points
    ]
    add_branches(net, grid)
    add_loads(net, grid)
    add_units(net, grid)
    for message in grid.warnings:
        logger.warning("%s: %s", grid.source, message)
    return net
