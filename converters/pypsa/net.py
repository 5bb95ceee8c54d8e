"""Builds a pandapower net from a PyPSA network."""

from __future__ import annotations

import logging
from typing import Any

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.topology import create_nxgraph

from pp_tnep.model.problem.grid import BASE_MVA
from pp_tnep.tables.columns import Findings, Rows, flags, listing, numbers, texts
from pp_tnep.tables.editing import append_rows
from pp_tnep.tables.reading.per_unit import CHARGING_COLUMN, add_per_unit_branches

from ..flat.injections import UNLIMITED_MW
from .branches import candidates, existing_circuits, sized_branches
from .meta import stored_candidates
from .tables import table_at

logger = logging.getLogger(__name__)

_ONE_PORTS = ("loads", "generators", "storage_units", "stores", "shunt_impedances")


def one_port_tables(network: Any, position: int) -> dict[str, pd.DataFrame]:
    return {name: table_at(network, name, position) for name in _ONE_PORTS}


def build_net(network: Any, position: int, ports: dict[str, pd.DataFrame], max_circuits: int) -> pp.pandapowerNet:
    """The net in the snapshot at `position`, with the loads, generators and so on of `ports`."""
    findings = Findings()
    buses = table_at(network, "buses", position)
    _check(network, buses, ports, findings)
    branches = sized_branches(network, position, findings)
    _check_links(branches["links"], findings)
    bus_index = _bus_index(buses.index)
    circuits = [existing_circuits(name, branches[name], bus_index, findings) for name in ("lines", "transformers")]
    offers = [candidates(network, name, table, bus_index, max_circuits, findings) for name, table in branches.items()]
    offers.append(stored_candidates(network, bus_index, findings))
    findings.raise_problems()

    net = pp.create_empty_network(name=network.name, sn_mva=BASE_MVA)
    _add_buses(net, buses, bus_index)
    if len(existing := _joined(circuits)):
        add_per_unit_branches(net, existing)
        _move_iron_losses(net)
    _add_links(net, branches["links"], buses, bus_index)
    if len(offered := _joined(offers)):
        net["tnep_candidate"] = _candidate_table(net, offered)
    located = {name: table.assign(at=table["bus"].map(bus_index)) for name, table in ports.items()}
    _add_fixed_injections(net, located, findings)
    generators = located["generators"]
    _add_generators(net, generators.assign(vm_pu=generators["bus"].map(buses["v_mag_pu_set"])), findings)
    for message in findings.warnings:
        logger.warning("%s", message)
    return net


def capacity_mw(generators: pd.DataFrame) -> np.ndarray:
    """Generation is not planned here, so an extendable unit has what the last solve gave it, else what stands."""
    stands, solved = numbers(generators, "p_nom"), numbers(generators, "p_nom_opt", 0)
    grown = np.where(solved > 0, solved, np.maximum(stands, numbers(generators, "p_nom_min", 0)))
    return np.minimum(np.where(flags(generators, "p_nom_extendable", False), grown, stands), UNLIMITED_MW)


def _check(network: Any, buses: pd.DataFrame, ports: dict[str, pd.DataFrame], findings: Findings) -> None:
    if buses.empty:
        findings.add("buses", None, None, "the network has none")
    rows = Rows("buses", buses, findings)
    rows.positive("v_nom", required=True)
    rows.warn(~buses["carrier"].isin(["AC", "DC", ""]).to_numpy(), "the carrier is not AC, but they count as buses")
    for name, table in ports.items():
        Rows(name, table, findings).fault(~table["bus"].isin(buses.index).to_numpy(), "bus", "there is no bus {}")
    on_dc = (network.lines["bus0"].map(buses["carrier"]) == "DC").to_numpy() & flags(network.lines, "active", True)
    Rows("lines", network.lines, findings).fault(on_dc, "bus0", "DC grids are not modelled; make the line a link")
    if len(processes := getattr(network, "processes", pd.DataFrame())):
        Rows("processes", processes, findings).fault(flags(processes, "active", True), None, "is not modelled")
    if len(network.global_constraints):
        findings.warnings.append(f"global constraints were left out: {listing(network.global_constraints.index)}")


def _check_links(links: pd.DataFrame, findings: Findings) -> None:
    links = links[flags(links, "active", True)]
    rows = Rows("links", links, findings)
    for port in links.filter(regex=r"^bus([2-9]|\d\d+)$"):
        rows.fault(texts(links, port) != "", port, "a link with more than two ports is not modelled")
    efficiency = numbers(links, "efficiency")
    rows.fault(~((efficiency > 0) & (efficiency <= 1)), "efficiency", "must be above 0 and at most 1, not {}")
    backward = (efficiency < 1) & (numbers(links, "p_min_pu") < 0)
    rows.warn(backward, "they lose power in both directions, whereas in PyPSA a backward flow gains it")
    rows.warn(numbers(links, "marginal_cost") != 0, "the marginal cost of a link is left out")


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


def _add_links(net: pp.pandapowerNet, links: pd.DataFrame, buses: pd.DataFrame, bus_index: pd.Series) -> None:
    links = links[~links["offered"] | (links["existing_mw"] > 0)]
    capacity = links["existing_mw"].clip(upper=UNLIMITED_MW)
    sized = (capacity > 0) | (links["p_set"] == 0)
    rows = pd.DataFrame(
        {
            "name": links.index,
            "from_bus": links["bus0"].map(bus_index),
            "to_bus": links["bus1"].map(bus_index),
            "p_mw": links["p_set"],
            "loss_percent": 100 * (1 - links["efficiency"]),
            "loss_mw": 0.0,
            "vm_from_pu": links["bus0"].map(buses["v_mag_pu_set"]),
            "vm_to_pu": links["bus1"].map(buses["v_mag_pu_set"]),
            "min_p_mw": (capacity * links["p_min_pu"]).where(sized, links["p_set"]),
            "max_p_mw": (capacity * links["p_max_pu"]).where(sized, links["p_set"]),
            **{f"{limit}_q_{end}_mvar": 0.0 for limit in ("min", "max") for end in ("from", "to")},
            "in_service": links["active"],
        }
    )
    if len(rows):
        append_rows(net, "dcline", rows)


def _add_fixed_injections(net: pp.pandapowerNet, ports: dict[str, pd.DataFrame], findings: Findings) -> None:
    def common(table: pd.DataFrame, p: str, q: str, factor: Any) -> dict[str, Any]:
        taken = -numbers(table, "sign") * factor
        power = {"p_mw": taken * numbers(table, p, 0), "q_mvar": taken * numbers(table, q, 0)}
        return power | {
            "buses": table["at"].to_numpy(),
            "name": list(table.index),
            "in_service": flags(table, "active", True),
        }

    if len(loads := ports["loads"]):
        pp.create_loads(net, **common(loads, "p_set", "q_set", 1))
    if len(shunts := ports["shunt_impedances"]):
        kv = net.bus["vn_kv"].loc[shunts["at"]].to_numpy()
        pp.create_shunts(net, vn_kv=kv, **common(shunts.assign(b=-shunts["b"]), "g", "b", kv**2))
    for name in ("storage_units", "stores"):
        if len(stores := ports[name]):
            energy = stores["e_nom"] if name == "stores" else stores["p_nom"] * stores["max_hours"]
            pp.create_storages(net, max_e_mwh=energy.to_numpy(), **common(stores, "p_set", "q_set", 1))
            Rows(name, stores, findings).warn(stores["active"], "held at their set point, since hours are not coupled")


def _add_generators(net: pp.pandapowerNet, units: pd.DataFrame, findings: Findings) -> None:
    rows, sign = Rows("generators", units, findings), numbers(units, "sign")
    capacity, p_mw = capacity_mw(units), sign * numbers(units, "p_set")
    unsized = (capacity == 0) & (p_mw != 0)
    rows.warn(unsized, "p_nom is 0, so they are held at p_set")
    rows.warn(units["p_nom_extendable"], "generation is not extended: they have p_nom_opt if solved, else p_nom")
    may_stop = flags(units, "committable", False)
    rows.warn(may_stop & (units["p_min_pu"] > 0), "committable, so their minimum output is taken as 0")
    least = np.where(may_stop, np.minimum(units["p_min_pu"], 0), units["p_min_pu"])
    limits = np.where(unsized, p_mw, np.sort(sign * capacity * [least, numbers(units, "p_max_pu")], axis=0))
    units = units.assign(p_mw=p_mw, min_p_mw=limits[0], max_p_mw=limits[1], slack=_slacks(net, units))

    holds_voltage = units["slack"] | units["control"].isin(["PV", "Slack"])
    for element, table in (("gen", units[holds_voltage]), ("sgen", units[~holds_voltage])):
        if table.empty:
            continue
        columns = {column: numbers(table, column) for column in ("p_mw", "min_p_mw", "max_p_mw")}
        columns |= {column: numbers(table, column) for column in ("min_q_mvar", "max_q_mvar") if column in table}
        shared = {"name": list(table.index), "type": list(table["carrier"]), "in_service": flags(table, "active", True)}
        buses, direction = table["at"].to_numpy(), numbers(table, "sign")
        if element == "gen":
            own = {"vm_pu": numbers(table, "vm_pu"), "slack": table["slack"].to_numpy()}
            index = pp.create_gens(net, buses, controllable=True, **columns, **shared, **own)
        else:
            q_mvar = direction * numbers(table, "q_set", 0)
            index = pp.create_sgens(net, buses, controllable=True, q_mvar=q_mvar, **columns, **shared)
        linear, quadratic = numbers(table, "marginal_cost", 0), numbers(table, "marginal_cost_quadratic", 0)
        if units[["marginal_cost", "marginal_cost_quadratic"]].any(axis=None):
            pp.create_poly_costs(
                net, index, element, linear / direction, cp2_eur_per_mw2=quadratic / direction**2, check=False
            )


def _slacks(net: pp.pandapowerNet, units: pd.DataFrame) -> np.ndarray:
    """As in PyPSA's power flow, an island's first slack or else its first unit.

    An island that a new circuit may join to another gets no slack unasked, since a slack's dispatch is never fixed.
    """
    graph = create_nxgraph(net, include_dclines=False)
    running = units[units["active"]].sort_values("control", key=lambda control: control != "Slack", kind="stable")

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
        index = names.map(dict(zip(net[element]["name"], net[element].index, strict=True))).astype(float)
        # A line and a transformer may share a name, and a line between two voltages has become a transformer.
        meant = (stated[element] != "") | ~names.isin(net["line" if element == "trafo" else "trafo"]["name"])
        if (index := index.where(meant)).notna().any() or f"replaces_{element}" in offers:
            offers[f"replaces_{element}"] = index
    return offers[
        pd.Index(["name", "from_bus", "to_bus", "cost"]).intersection(offers.columns).union(offers.columns, sort=False)
    ]
