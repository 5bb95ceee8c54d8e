"""Builds a pandapower net from a PyPSA network."""

from __future__ import annotations

import logging
from typing import Any

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.topology import create_nxgraph

from pp_tnep.model.problem.grid import BASE_MVA, Floats
from pp_tnep.tables.checks.options import Fields
from pp_tnep.tables.columns import Findings, Rows, flags, numbers, texts
from pp_tnep.tables.editing import append_rows
from pp_tnep.tables.reading.grid.per_unit import CHARGING_COLUMN, add_per_unit_branches

from .branches import candidates, existing_circuits, later_circuits, sized_branches, standing
from .links import dclines
from .meta import stored_candidates
from .ratings import rating_series
from .storage import add_storage
from .tables import Horizon, Series
from .units import generator_table, unit_rows
from .verdicts import check_attributes

logger = logging.getLogger(__name__)

_ONE_PORTS = ("loads", "generators", "storage_units", "stores", "shunt_impedances")
_UNIT_FIELDS = {
    "gen": {"gen_mw": "set_point", "gen_min_mw": "lowest", "gen_max_mw": "highest"},
    "sgen": {"sgen_mw": "highest", "sgen_min_mw": "lowest"},
}


def build_net(
    horizon: Horizon, max_circuits: int, redispatch: bool = True, by_factor: bool = False
) -> tuple[pp.pandapowerNet, Series]:
    """The net, in which each load and unit is at its own highest, and the series that give each snapshot.

    Without `redispatch`, the series are those of the set points. With `by_factor`, units have factors, not MW.
    """
    network, findings = horizon.network, Findings()
    fields = Fields(findings, {"max_circuits": max_circuits, "redispatch": redispatch})
    fields.whole("max_circuits", 0)
    fields.flag("redispatch")
    load_mw = horizon.drawn("loads", horizon.set_point("loads"))
    peak = int((load_mw * horizon.active("loads")).sum(axis=1).argmax())
    buses = _bus_table(horizon, peak, findings)
    check_attributes(horizon, findings)
    branches = sized_branches(horizon, findings)
    generators = generator_table(horizon, findings)
    bus_index = _bus_index(buses.index)
    circuits = [existing_circuits(name, branches[name], bus_index, findings) for name in ("lines", "transformers")]
    most_flow_mw = np.abs(load_mw).sum(axis=1).max()
    offers = [
        candidates(network, Rows(name, table, findings), bus_index, max_circuits, most_flow_mw)
        for name, table in branches.items()
    ]
    offers += [later_circuits(name, table, bus_index, findings) for name, table in branches.items()]
    offers.append(stored_candidates(network, bus_index, findings))
    findings.raise_problems()

    net = pp.create_empty_network(name=network.name, sn_mva=BASE_MVA)
    _add_buses(net, buses, bus_index)
    if len(existing := _joined(circuits)):
        add_per_unit_branches(net, existing)
        _move_iron_losses(net)
    series = _add_links(net, horizon, Rows("links", branches["links"], findings), buses, peak, redispatch)
    if len(offered := _joined(offers)):
        net["tnep_candidate"] = _candidate_table(net, offered)
    series |= rating_series(net, horizon, not by_factor, findings)
    series |= _add_loads(net, horizon, load_mw, bus_index)
    _add_shunts(net, horizon.static("shunt_impedances"), bus_index)

    generators["at"], generators["vm_pu"] = (generators["bus"].map(by) for by in (bus_index, buses["v_mag_pu_set"]))
    generators["slack"] = _slacks(net, generators)
    if len(generators):
        scheduled = ~generators["slack"].to_numpy() & (not redispatch)
        series |= _add_units(net, *unit_rows(horizon, generators, scheduled, peak, by_factor, findings), by_factor)
    why_held = "scenarios are not linked in time" if by_factor else "" if redispatch else "there is no redispatch"
    add_storage(net, horizon, series, bus_index, peak, why_held, findings)
    findings.raise_problems()
    for message in findings.warnings:
        logger.warning("%s", message)
    return net, series


def _bus_table(horizon: Horizon, peak: int, findings: Findings) -> pd.DataFrame:
    network, set_point = horizon.network, horizon.series("buses", "v_mag_pu_set")
    buses = network.buses.assign(v_mag_pu_set=set_point[peak])
    if buses.empty:
        findings.add("buses", None, None, "the network has none")
    rows = Rows("buses", buses, findings)
    rows.positive("v_nom", required=True)
    rows.warn(~buses["carrier"].isin(["AC", "DC", ""]).to_numpy(), "the carrier is not AC, but they count as buses")
    rows.warn(horizon.varies("buses", set_point), "v_mag_pu_set changes by snapshot; that of the highest load holds")
    for name in _ONE_PORTS:
        table = network.components[name].static
        Rows(name, table, findings).fault(~table["bus"].isin(buses.index).to_numpy(), "bus", "there is no bus {}")
    lines = Rows("lines", horizon.static("lines"), findings)
    carrier = lines.table["bus0"].map(buses["carrier"]).where(lines.table["active"]).fillna("AC")
    lines.fault((carrier == "DC").to_numpy(), "bus0", "DC grids are not modelled; put a link in the line's place")
    lines.warn(~carrier.isin(["AC", "DC"]), "flows divide by x, but by r in PyPSA, as their buses' carrier is not AC")
    return buses


def _bus_index(names: pd.Index) -> pd.Series:
    """Buses that are named by number keep it."""
    numbered = names.astype(str).str.fullmatch(r"0|[1-9][0-9]{0,8}").all()
    return pd.Series(names.astype(np.int64) if numbered else np.arange(len(names)), index=names)


def _joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    filled = [part.dropna(axis=1, how="all") for part in parts if len(part)]
    return pd.concat(filled, ignore_index=True) if filled else pd.DataFrame()


def _add_buses(net: pp.pandapowerNet, buses: pd.DataFrame, bus_index: pd.Series) -> None:
    placed = buses[["x", "y"]].any(axis=None)
    pp.create_buses(
        net,
        len(buses),
        vn_kv=numbers(buses, "v_nom"),
        index=bus_index.to_numpy(),
        name=list(buses.index),
        geodata=list(buses[["x", "y"]].itertuples(index=False, name=None)) if placed else None,
    )
    for column, limit in (("min_vm_pu", buses["v_mag_pu_min"]), ("max_vm_pu", buses["v_mag_pu_max"])):
        if (given := (limit > 0) & np.isfinite(limit)).any():
            net.bus[column] = limit.where(given).to_numpy()


def _move_iron_losses(net: pp.pandapowerNet) -> None:
    """As a shunt, a transformer's conductance would be a load in DC, which it is not in PyPSA."""
    if CHARGING_COLUMN not in net.shunt:
        return
    lost_mw = net.shunt.groupby(CHARGING_COLUMN)["p_mw"].sum().rename(int)
    trafo = net.trafo.loc[lost_mw.index]
    g = lost_mw / trafo["parallel"] / trafo["sn_mva"]
    r, z = trafo["vkr_percent"] / 100, trafo["vk_percent"] / 100
    series = r + 1j * np.sign(z) * np.sqrt(z**2 - r**2)
    leakage = (2 * series / (1 + np.sqrt(1 + series * g))).to_numpy()  # of the T whose pi has that series impedance
    net.trafo.loc[trafo.index, "vk_percent"] = 100 * np.sign(z) * np.abs(leakage)
    net.trafo.loc[trafo.index, "vkr_percent"] = 100 * leakage.real
    net.trafo.loc[trafo.index, "pfe_kw"] = 1000 * g * trafo["sn_mva"]
    net.trafo.loc[trafo.index, "i0_percent"] = 100 * g
    net.shunt["p_mw"] = 0.0


def _add_links(
    net: pp.pandapowerNet, horizon: Horizon, rows: Rows, buses: pd.DataFrame, peak: int, redispatch: bool
) -> Series:
    table, sent = rows.table, horizon.set_point("links")
    later = (table["first_stage"] > 0).to_numpy()
    rows.fault(later & sent.any(axis=0) & (not redispatch), "p_set", "a link of a later period cannot keep a schedule")
    pinned = ~np.isnan(horizon.series("links", "p_set")).all(axis=0) & (table["p_min_pu"] < table["p_max_pu"])
    rows.warn(
        table["active"] & pinned & ~table["unsized"] & redispatch, "p_set binds only in a study without redispatch"
    )
    rows.warn(table["active"] & table["unsized"], "p_nom is 0, so they are held at p_set")
    links = standing("links", table[~later])
    if links.empty:
        return {}
    position = table.index.get_indexer(links.index)
    sent_mw = sent[:, position] * numbers(links, "share")
    append_rows(net, "dcline", dclines(links.assign(p_mw=sent_mw[peak]), buses, _bus_index(buses.index)))
    follows = horizon.varies("links", sent)[position] & (links["unsized"].to_numpy() | (not redispatch))
    return {"dcline_mw": np.where(follows, sent_mw, np.nan)} if follows.any() else {}


def _located(table: pd.DataFrame, bus_index: pd.Series) -> dict[str, Any]:
    buses, in_service = table["bus"].map(bus_index).to_numpy(), flags(table, "active", True)
    return {"buses": buses, "name": list(table.index), "in_service": in_service}


def _add_loads(net: pp.pandapowerNet, horizon: Horizon, p_mw: Floats, bus_index: pd.Series) -> Series:
    if not p_mw.size:
        return {}
    q_mvar = horizon.drawn("loads", np.nan_to_num(horizon.series("loads", "q_set")))
    highest = np.abs(p_mw).argmax(axis=0), np.arange(p_mw.shape[1])
    pp.create_loads(net, p_mw=p_mw[highest], q_mvar=q_mvar[highest], **_located(horizon.static("loads"), bus_index))
    return {"load_mw": p_mw} | ({"load_mvar": q_mvar} if q_mvar.any() else {})


def _add_shunts(net: pp.pandapowerNet, shunts: pd.DataFrame, bus_index: pd.Series) -> None:
    if len(shunts):
        located = _located(shunts, bus_index)
        kv = net.bus["vn_kv"].loc[located["buses"]].to_numpy()
        drawn = -numbers(shunts, "sign") * kv**2
        pp.create_shunts(
            net, vn_kv=kv, p_mw=drawn * numbers(shunts, "g"), q_mvar=-drawn * numbers(shunts, "b"), **located
        )


def _add_units(net: pp.pandapowerNet, units: pd.DataFrame, values: dict[str, Floats], by_factor: bool) -> Series:
    series: Series = {}
    holds_voltage = (units["slack"] | units["control"].isin(["PV", "Slack"])).to_numpy(bool)
    priced = units[["linear", "quadratic"]].any(axis=None) or (units["unpriced"] != "").any()
    for element, mine in (("gen", holds_voltage), ("sgen", ~holds_voltage)):
        if (table := units[mine]).empty:
            continue
        columns = {column: numbers(table, column) for column in ("p_mw", "min_p_mw", "max_p_mw")}
        columns |= {column: numbers(table, column) for column in ("min_q_mvar", "max_q_mvar") if column in table}
        shared = {
            "name": list(table["name"]),
            "type": list(table["carrier"]),
            "in_service": flags(table, "active", True),
        }
        buses = table["at"].to_numpy()
        if element == "gen":
            own = {"vm_pu": numbers(table, "vm_pu"), "slack": flags(table, "slack", False)}
            index = pp.create_gens(net, buses, controllable=True, **columns, **shared, **own)
        else:
            q_mvar = numbers(table, "q_mvar", 0)
            index = pp.create_sgens(net, buses, controllable=True, q_mvar=q_mvar, **columns, **shared)
        if priced:
            linear, quadratic = numbers(table, "linear"), numbers(table, "quadratic")
            costs = pp.create_poly_costs(net, index, element, linear, cp2_eur_per_mw2=quadratic, check=False)
            if (table["unpriced"] != "").any():
                net.poly_cost.loc[costs, "tnep_unpriced"] = table["unpriced"].to_numpy()
        fields = {f"{element}_scale": "factor"} if by_factor else _UNIT_FIELDS[element]
        series |= {field: values[key][:, mine] for field, key in fields.items()}
    return series


def _slacks(net: pp.pandapowerNet, units: pd.DataFrame) -> np.ndarray:
    """As in PyPSA's power flow, an island's first slack or else its first unit.

    An island that a new circuit may join to another gets no slack unasked, since a slack's dispatch is never fixed.
    """
    graph = create_nxgraph(net, include_dclines=False)
    running = units[units["active"]].sort_values("always", ascending=False, kind="stable")
    running = running.sort_values("control", key=lambda control: control != "Slack", kind="stable")

    def first_in_each_island(among: pd.DataFrame) -> pd.Index:
        island = {bus: number for number, buses in enumerate(nx.connected_components(graph)) for bus in buses}
        return among["at"].map(island).drop_duplicates().index

    asked = first_in_each_island(running[running["control"] == "Slack"])
    if "tnep_candidate" in net:
        circuits = net.tnep_candidate[np.isnan(numbers(net.tnep_candidate, "dc_rating_mw"))]
        graph.add_edges_from(zip(circuits["from_bus"], circuits["to_bus"], strict=True))
    return units.index.isin([*asked, *first_in_each_island(running)])


def _candidate_table(net: pp.pandapowerNet, offers: pd.DataFrame) -> pd.DataFrame:
    stated = {element: texts(offers, f"replaces_{element}") for element in ("line", "trafo")}
    names = pd.Series(stated["line"] + stated["trafo"])
    for element in stated:
        index = names.map(dict(zip(net[element]["name"][::-1], net[element].index[::-1], strict=True))).astype(float)
        # A line and a transformer may share a name, and a line between two voltages has become a transformer.
        meant = (stated[element] != "") | ~names.isin(net["line" if element == "trafo" else "trafo"]["name"])
        if (index := index.where(meant)).notna().any() or f"replaces_{element}" in offers:
            offers[f"replaces_{element}"] = index
    return offers[
        pd.Index(["name", "from_bus", "to_bus", "cost"]).intersection(offers.columns).union(offers.columns, sort=False)
    ]
