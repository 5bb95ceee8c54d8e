"""Builds a pandapower net from a MATPOWER case."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

from pp_tnep.tables.editing import append_rows
from pp_tnep.tables.reading.grid.per_unit import add_per_unit_branches

from ..flat.injections import NO_REACTIVE_POWER, UNLIMITED_MW
from ..islands import add_island_slacks
from .branches import check_buses, read_branches, read_candidates, read_shunt_candidates
from .case import Case, listed
from .costs import add_costs
from .dc_grid import DcGrid
from .layout import BUS, DCLINE, GEN, ISOLATED, PQ, PV, REF, ROW_COLUMN
from .units import add_units, known_voltages, unit_tables, voltage_set_points

_MAX_BUS_NUMBER = 2**31 - 1


def build_net(case: Case) -> pp.pandapowerNet:
    base_mva = _base_mva(case)
    if case.take("tnep_status") is not None:
        case.warn("it holds a plan that is not secure")
    bus = _read_buses(case)
    case.take("areas")  # only each area's reference bus for prices; the buses say which area they are in
    live = bus["bus_type"] != ISOLATED
    gen, dcline = _read_gens(case, live), _read_dclines(case, live)
    branches = read_branches(case, base_mva, live)
    dc_grid = DcGrid(case, base_mva, live)
    if (untyped := bus["bus_type"] == 0).any():
        bus.loc[untyped, "bus_type"] = np.where(bus.index[untyped].isin(gen["gen_bus"][gen["in_service"]]), PV, PQ)
        case.warn(f"buses {listed(bus.index[untyped])} have type 0, and became PV where a generator runs, else PQ")

    net = pp.create_empty_network(name=Path(case.source).stem, sn_mva=base_mva)
    _add_buses(net, case, bus)
    placed = add_per_unit_branches(net, branches)
    for table, rows in placed.groupby("table"):
        net[table][ROW_COLUMN] = rows.index
    set_points = voltage_set_points(bus, gen, dcline, case.warn)
    gen["table"], gen[ROW_COLUMN] = unit_tables(bus, gen, branches, case.warn), gen.index
    gen["name"], gen["type"] = case.labels("gen_name", len(gen)), case.labels("genfuel", len(gen))
    add_units(net, bus, gen.assign(vg=gen["gen_bus"].map(set_points)), ROW_COLUMN)
    add_costs(net, case, "gencost", gen.assign(element=gen.groupby("table").cumcount()))
    _add_dclines(net, case, dcline, set_points)
    if len(links := dc_grid.links):
        voltages = {f"vm_{end}_pu": links[f"{end}_bus"].map(set_points) for end in ("from", "to")}
        append_rows(net, "dcline", links.assign(**voltages, **NO_REACTIVE_POWER, loss_mw=0.0))

    described = placed.join(branches[["from_bus", "to_bus", "x_pu", "in_service"]])
    candidates = read_candidates(case, base_mva, live, described)
    if len(offered := dc_grid.candidates()):
        candidates = pd.concat([candidates, offered], ignore_index=True) if len(candidates) else offered
    for name, table in (("tnep_candidate", candidates), ("tnep_shunt_candidate", read_shunt_candidates(case, live))):
        if len(table):
            net[name] = table
    for message in add_island_slacks(net):
        case.warn(message)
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
    case.check("bus", bus["bus_type"], bus["bus_type"].isin([0, PQ, PV, REF, ISOLATED]), "is not 1, 2, 3 or 4")
    case.check("bus", bus["base_kv"], ~(bus["base_kv"] < 0), "is negative")
    case.raise_problems()

    bus["base_kv"] = known_voltages(bus["base_kv"], case.warn)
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
