"""Generators and slacks, from tables with MATPOWER's columns. PSS/E's buses have the same types."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandapower as pp
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .case import listed
from .layout import PQ, REF

Warn = Callable[[str], None]

NOMINAL_KV = 100.0


def known_voltages(base_kv: pd.Series, warn: Warn) -> pd.Series:
    if not (unknown := base_kv == 0).any():
        return base_kv
    kv = NOMINAL_KV if unknown.all() else base_kv[~unknown].mode()[0]
    warn(f"baseKV is 0 at {unknown.sum()} buses, which got {kv:g} kV; per-unit results do not depend on it")
    return base_kv.mask(unknown, kv)


def voltage_set_points(bus: pd.DataFrame, gen: pd.DataFrame, dcline: pd.DataFrame, warn: Warn) -> pd.Series:
    """One set point for each bus, as pandapower demands. As in MATPOWER, the last running generator decides."""
    running = gen[gen["in_service"]]
    holding = running[running["gen_bus"].map(bus["bus_type"]) != PQ]
    if len(unset := holding.index[holding["vg"] <= 0]):
        warn(f"gen rows {listed(unset + 1)} have no voltage set point, and hold their bus's Vm")
    counts = holding.groupby("gen_bus")["vg"].nunique()
    if len(disputed := counts.index[counts > 1]):
        warn(f"generators disagree on the voltage at buses {listed(disputed)}: the last one's set point holds")
    links = dcline.sort_values("in_service", kind="stable")
    claims = [
        (bus.index, np.ones(len(bus))),
        (bus.index, bus["vm"]),
        (gen["gen_bus"], gen["vg"]),
        (links[["f_bus", "t_bus"]].to_numpy().ravel(), links[["vf", "vt"]].to_numpy().ravel()),
        (running["gen_bus"], running["vg"]),
    ]
    buses, voltages = (np.concatenate(part) for part in zip(*claims, strict=True))
    return pd.Series(voltages[voltages > 0]).groupby(buses[voltages > 0]).last()


def unit_tables(bus: pd.DataFrame, gen: pd.DataFrame, branches: pd.DataFrame, warn: Warn) -> pd.Series:
    """The table for each unit: a slack is an `ext_grid`, and a unit that holds no voltage an `sgen`."""
    closed = branches[branches["in_service"]]
    ends = (bus.index.get_indexer(closed["from_bus"]), bus.index.get_indexer(closed["to_bus"]))
    graph = sp.csr_matrix((np.ones(len(closed)), ends), shape=(len(bus), len(bus)))
    bus = bus.assign(island=connected_components(graph, directed=False)[1], position=range(len(bus)))
    units = gen.join(bus[["bus_type", "island", "position"]], on=gen["gen_bus"].astype(np.int64))

    running = units[units["in_service"]]
    slacks = running[running["bus_type"] == REF].sort_values("pmax", ascending=False, kind="stable")
    slacks = slacks.drop_duplicates("gen_bus")
    orphaned = set(bus.loc[bus["bus_type"] == REF, "island"]) - set(slacks["island"])
    # MATPOWER turns to the first PV bus.
    choices = running.sort_values(["bus_type", "position", "pmax"], ascending=[False, True, False])
    stand_ins = choices[choices["island"].isin(orphaned)].drop_duplicates("island")
    if slacks.empty and stand_ins.empty:
        stand_ins = choices[:1]
    if len(stand_ins):
        warn(f"no generator runs at a reference bus, so bus {listed(stand_ins['gen_bus'])} became the slack")
    tables = pd.Series(np.where(units["bus_type"] == PQ, "sgen", "gen"), index=gen.index, dtype=object)
    # Only a unit that holds a voltage can become the slack of an island without a reference bus.
    first = choices.drop_duplicates("island")
    tables[first.index[first["island"].isin(bus["island"][bus["pd"] != 0])]] = "gen"
    tables[[*slacks.index, *stand_ins.index]] = "ext_grid"
    return tables


def add_units(net: pp.pandapowerNet, bus: pd.DataFrame, gen: pd.DataFrame, kept: str) -> None:
    """`gen` also has each unit's `table`, `name` and `type`, and the column `kept`, which the net gets as it is."""
    gen = gen.assign(
        gen_bus=gen["gen_bus"].astype(np.int64),
        sn_mva=gen["mbase"].where(gen["mbase"] > 0),
    ).rename(columns={"qmax": "max_q_mvar", "qmin": "min_q_mvar"})
    gen[["min_p_mw", "max_p_mw"]] = gen[["pmin", "pmax"]]
    shared = ["name", "in_service", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]
    for table, units in gen.groupby("table"):
        buses, p_mw = units["gen_bus"].to_numpy(), units["pg"].to_numpy()
        columns = {column: units[column].to_numpy() for column in (*shared, "type", "sn_mva")}
        if table == "gen":
            pp.create_gens(net, buses, p_mw, vm_pu=units["vg"].to_numpy(), controllable=True, **columns)
        elif table == "sgen":
            pp.create_sgens(net, buses, p_mw, q_mvar=units["qg"].to_numpy(), controllable=True, **columns)
        else:
            # pandapower creates external grids only one by one, which takes quadratic time.
            slacks = units[shared].assign(bus=buses, vm_pu=units["vg"], va_degree=bus["va"].loc[buses].to_numpy())
            slacks = slacks.assign(slack_weight=1.0, controllable=True).reset_index(drop=True)
            net.ext_grid = slacks[net.ext_grid.columns.union(slacks.columns, sort=False)].astype(net.ext_grid.dtypes)
        net[table][kept] = units[kept].to_numpy()
