"""The table of capacitors and reactors on offer, and building them."""

from __future__ import annotations

import numpy as np
import pandapower as pp
import pandas as pd

from ...columns import Findings, Rows, flags, has_usable_labels, numbers, texts
from ...editing import append_rows
from .candidates import check_bus_names

TABLE = "tnep_shunt_candidate"
COLUMNS = ("name", "bus", "q_mvar", "cost", "max_steps", "in_service", "bus_name")


def check_shunt_candidates(net: pp.pandapowerNet) -> pd.DataFrame:
    """`read_rows` of the net's own table, which may be absent. Raises `InputError` for what is wrong."""
    findings = Findings()
    table = net.get(TABLE, pd.DataFrame())
    if not isinstance(table, pd.DataFrame):
        findings.add(TABLE, None, None, f"must be a DataFrame, not {type(table).__name__}")
    rows = (
        read_rows(net, table, findings) if not findings.problems and has_usable_labels(TABLE, table, findings) else None
    )
    findings.raise_problems()
    return rows


def read_rows(net: pp.pandapowerNet, table: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """`name`, `bus`, `q_mvar`, `cost` and `max_steps` of those that can be built, less the steps built earlier."""
    rows = Rows(TABLE, table[Rows(TABLE, table, findings).flags("in_service", True)], findings)
    position = rows.reference("bus", net.bus.index, "bus")
    check_bus_names(net, rows, "bus", position)
    bus = np.append(net.bus.index, -1)[position].astype(np.int64)
    q_mvar = rows.numbers("q_mvar", required=True)
    rows.fault(q_mvar == 0, "q_mvar", "must not be 0; negative is a capacitor")
    cost, steps = rows.not_negative("cost", required=True), rows.count("max_steps", 1)

    earlier = rows.table.index.get_indexer(numbers(net.shunt, TABLE))
    counts = (earlier >= 0) & (np.append(bus, -1)[earlier] == numbers(net.shunt, "bus"))
    np.subtract.at(steps, earlier[counts], numbers(net.shunt, "max_step")[counts])
    steps = np.nan_to_num(steps, posinf=0, neginf=0).astype(np.int64)
    data = {"name": texts(rows.table, "name"), "bus": bus, "q_mvar": q_mvar, "cost": cost, "max_steps": steps}
    bus_in_service = np.append(flags(net.bus, "in_service", True), False)[position]
    return pd.DataFrame(data, index=rows.table.index)[(steps > 0) & bus_in_service]


def build_shunts(net: pp.pandapowerNet, built: pd.DataFrame) -> pd.DataFrame:
    """Append a shunt for each `candidate`, `stage` and number of `steps`. Returns the rows with what they cost."""
    offers = check_shunt_candidates(net).loc[built["candidate"]]
    steps = built["steps"].to_numpy(np.int64)
    names = np.where(offers["name"] == "", "shunt candidate " + offers.index.astype(str), offers["name"])
    rows = offers[["bus", "q_mvar"]].assign(
        name=names,
        p_mw=0.0,
        vn_kv=net.bus["vn_kv"].loc[offers["bus"]].to_numpy(),
        step=steps,
        max_step=steps,
        in_service=True,
        tnep_shunt_candidate=offers.index.to_numpy(float),
        tnep_stage=built["stage"].to_numpy(float),
    )
    index = append_rows(net, "shunt", rows)
    priced = built[["candidate", "stage", "steps"]].astype(np.int64).reset_index(drop=True)
    return priced.assign(
        bus=offers["bus"].to_numpy(),
        q_mvar=offers["q_mvar"].to_numpy() * steps,
        cost=offers["cost"].to_numpy() * steps,
        name=names,
        shunt=index,
    )
