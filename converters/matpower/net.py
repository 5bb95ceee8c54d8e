"""Builds a pandapower net from a MATPOWER case."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pp_tnep.tables.reading.per_unit import add_per_unit_branches

from ..flat.injections import UNLIMITED_MW
from .branches import check_buses, read_branches, read_candidates, read_shunt_candidates
from .case import Case, listed
from .costs import add_costs
from .layout import BUS, DCLINE, GEN, ISOLATED, PQ, PV, REF, ROW_COLUMN

NOMINAL_KV = 100.0

_MAX_BUS_NUMBER = 2**31 - 1


def build_net(case: Case) -> pp.pandapowerNet:
    base_mva = _base_mva(case)
    bus = _read_buses(case)
    live = bus["bus_type"] != ISOLATED
    gen, dcline = _read_gens(case, live), _read_dclines(case, live)
    branches = read_branches(case, base_mva, live)

    net = pp.create_empty_network(name=Path(case.source).stem, sn_mva=base_mva)
    _add_buses(net, case, bus)
    placed = add_per_unit_branches(net, branches)
    for table, rows in placed.groupby("table"):
        net[table][ROW_COLUMN] = rows.index
    set_points = _voltage_set_points(case, bus, gen, dcline)
    gen["table"] = _unit_tables(case, bus, gen, branches)
    _add_units(net, case, bus, gen.assign(vg=gen["gen_bus"].map(set_points)))
    _add_dclines(net, case, dcline, set_points)

    candidates = read_candidates(case, base_mva, live, placed.join(branches[["from_bus", "to_bus", "in_service"]]))
    for name, table in (("tnep_candidate", candidates), ("tnep_shunt_candidate", read_shunt_candidates(case, live))):
        if len(table):
            net[name] = table
    return net


def _base_mva(case: Case) -> float:
    base = case.numbers("baseMVA")
    if base.size != 1 or not 0 < base.item() < np.inf:
        case.report("baseMVA", None, None, "must be one positive number")
        case.raise_problems()
    return base.item()


def _read_buses(case: Case) -> pd.DataFrame:
    bus = case.table("bus", BUS, required=len(BUS))
    number = bus["bus_i"]
    if bus.empty:
        case.report("bus", None, None, "is empty")
    case.check_finite("bus", bus, may_be_infinite=("vmax", "vmin"))
    whole = number.between(0, _MAX_BUS_NUMBER) & (number == number.round())
    case.check("bus", number, whole | ~np.isfinite(number), f"is not a whole number from 0 to {_MAX_BUS_NUMBER}")
    case.check("bus", number, ~number.duplicated(), "is there twice")
    case.check("bus", bus["bus_type"], bus["bus_type"].isin([PQ, PV, REF, ISOLATED]), "is not 1, 2, 3 or 4")
    case.check("bus", bus["base_kv"], ~(bus["base_kv"] < 0), "is negative")
    case.raise_problems()

    if (unknown := bus["base_kv"] == 0).any():
        kv = NOMINAL_KV if unknown.all() else bus.loc[~unknown, "base_kv"].mode()[0]
        bus.loc[unknown, "base_kv"] = kv
        case.warn(f"baseKV is 0 at {unknown.sum()} buses, which got {kv:g} kV; per-unit results do not depend on it")
    return bus.set_axis(number.to_numpy(np.int64))


def _read_gens(case: Case, live: pd.Series) -> pd.DataFrame:
    gen = case.table("gen", GEN, required=len(GEN))
    case.check_finite("gen", gen.drop(columns="mbase"), may_be_infinite=("qmax", "qmin", "pmax", "pmin"))
    check_buses(case, "gen", gen[["gen_bus"]], live)
    gen["in_service"] = (gen["gen_status"] > 0) & gen["gen_bus"].isin(live.index[live])
    if len(flexible := gen.index[gen["in_service"] & (gen["pmin"] < 0) & (gen["pmax"] == 0)]):
        case.warn(f"gen rows {listed(flexible + 1)} are dispatchable loads, which a plan need not serve")
    gen[["pmin", "pmax"]] = gen[["pmin", "pmax"]].clip(-UNLIMITED_MW, UNLIMITED_MW)
    return gen


def _read_dclines(case: Case, live: pd.Series) -> pd.DataFrame:
    dcline = case.table("dcline", DCLINE, required=len(DCLINE))
    case.check_finite("dcline", dcline, may_be_infinite=("pmin", "pmax", "qminf", "qmaxf", "qmint", "qmaxt"))
    check_buses(case, "dcline", dcline[["f_bus", "t_bus"]], live)
    dcline["in_service"] = (dcline["br_status"] > 0) & dcline[["f_bus", "t_bus"]].isin(live.index[live]).all(axis=1)
    dcline[["pmin", "pmax"]] = dcline[["pmin", "pmax"]].clip(-UNLIMITED_MW, UNLIMITED_MW)
    return dcline


def _add_buses(net: pp.pandapowerNet, case: Case, bus: pd.DataFrame) -> None:
    names = case.labels("bus_name", len(bus))
    pp.create_buses(
        net,
        len(bus),
        vn_kv=bus["base_kv"].to_numpy(),
        index=bus.index.to_numpy(),
        name=[name or str(number) for name, number in zip(names, bus.index, strict=True)],
        zone=bus["zone"].to_numpy(),
        in_service=(bus["bus_type"] != ISOLATED).to_numpy(),
        max_vm_pu=bus["vmax"].to_numpy(),
        min_vm_pu=bus["vmin"].to_numpy(),
        area=bus["bus_area"].to_numpy(),
        matpower_vm_pu=bus["vm"].to_numpy(),
        matpower_va_degree=bus["va"].to_numpy(),
    )
    if len(loads := bus[(bus["pd"] != 0) | (bus["qd"] != 0)]):
        pp.create_loads(net, loads.index.to_numpy(), p_mw=loads["pd"].to_numpy(), q_mvar=loads["qd"].to_numpy())
    if len(shunts := bus[(bus["gs"] != 0) | (bus["bs"] != 0)]):
        p_mw, q_mvar, vn_kv = shunts["gs"].to_numpy(), -shunts["bs"].to_numpy(), shunts["base_kv"].to_numpy()
        pp.create_shunts(net, shunts.index.to_numpy(), q_mvar=q_mvar, p_mw=p_mw, vn_kv=vn_kv)


def _voltage_set_points(case: Case, bus: pd.DataFrame, gen: pd.DataFrame, dcline: pd.DataFrame) -> pd.Series:
    """One set point for each bus, as pandapower demands. As in MATPOWER, the last running generator decides."""
    running = gen[gen["in_service"]]
    holding = running[running["gen_bus"].map(bus["bus_type"]) != PQ]
    if len(unset := holding.index[holding["vg"] <= 0]):
        case.warn(f"gen rows {listed(unset + 1)} have no voltage set point, and hold their bus's Vm")
    counts = holding.groupby("gen_bus")["vg"].nunique()
    if len(disputed := counts.index[counts > 1]):
        case.warn(f"generators disagree on the voltage at buses {listed(disputed)}: the last one's set point holds")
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


def _unit_tables(case: Case, bus: pd.DataFrame, gen: pd.DataFrame, branches: pd.DataFrame) -> pd.Series:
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
        case.warn(f"no generator runs at a reference bus, so bus {listed(stand_ins['gen_bus'])} became the slack")
    tables = pd.Series(np.where(units["bus_type"] == PQ, "sgen", "gen"), index=gen.index, dtype=object)
    tables[[*slacks.index, *stand_ins.index]] = "ext_grid"
    return tables


def _add_units(net: pp.pandapowerNet, case: Case, bus: pd.DataFrame, gen: pd.DataFrame) -> None:
    gen = gen.assign(
        gen_bus=gen["gen_bus"].astype(np.int64),
        name=case.labels("gen_name", len(gen)),
        type=case.labels("genfuel", len(gen)),
        sn_mva=gen["mbase"].where(gen["mbase"] > 0),
        element=gen.groupby("table").cumcount(),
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
        net[table][ROW_COLUMN] = units.index
    add_costs(net, case, "gencost", gen)


def _add_dclines(net: pp.pandapowerNet, case: Case, dcline: pd.DataFrame, set_points: pd.Series) -> None:
    if dcline.empty:
        return
    lossy = (dcline["loss0"] != 0) | (dcline["loss1"] != 0)
    if len(backward := dcline.index[dcline["in_service"] & lossy & (dcline["pf"] < 0)]):
        case.warn(f"dcline rows {listed(backward + 1)} send backward: their losses arise at the from bus")
    # Only a forward flow has its fixed loss at the to bus in pandapower.
    dcline.loc[(dcline["pf"] == 0) & (dcline["loss0"] != 0), "pf"] = 1e-9
    rows = dcline.rename(
        columns={
            "f_bus": "from_bus",
            "t_bus": "to_bus",
            "pf": "p_mw",
            "loss0": "loss_mw",
            "pmin": "min_p_mw",
            "pmax": "max_p_mw",
            "qminf": "min_q_from_mvar",
            "qmaxf": "max_q_from_mvar",
            "qmint": "min_q_to_mvar",
            "qmaxt": "max_q_to_mvar",
        }
    ).assign(
        name=case.labels("dcline_name", len(dcline)),
        loss_percent=100 * dcline["loss1"],
        vm_from_pu=dcline["f_bus"].map(set_points),
        vm_to_pu=dcline["t_bus"].map(set_points),
    )
    net.dcline = rows[[*net.dcline.columns, "min_p_mw"]].astype(net.dcline.dtypes)
    add_costs(net, case, "dclinecost", dcline.assign(table="dcline", element=dcline.index))
