"""A pandapower net as a bus-branch model, which is what MATPOWER and PyPSA know.

Buses that switches join become one, and a three-winding transformer becomes three branches round a new bus.
"""

from __future__ import annotations

import json
from dataclasses import dataclass

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd

from pp_tnep.errors import InputError
from pp_tnep.tables.checks.net import check_net
from pp_tnep.tables.columns import Findings, flags, numbers, texts
from pp_tnep.tables.defaults import with_defaults
from pp_tnep.tables.reading.grid.buses import Buses, fuse_buses
from pp_tnep.tables.reading.projects.candidates import find_candidates, read_rows, still_open
from pp_tnep.tables.reading.projects.circuits import voltage_set_points
from pp_tnep.tables.record import restored

from .branches import candidate_sections, is_charging, pi_sections
from .injections import loads, shunts, units
from .left_out import energy_left_out, is_plant, offers_left_out, rules_left_out


@dataclass(frozen=True, eq=False)
class FlatNet:
    """Every table but `buses` names the `element` table and the `index` that a row came from."""

    buses: pd.DataFrame
    bus_of: pd.Series  # for each of the net's buses, the one that stands for it here
    branches: pd.DataFrame
    links: pd.DataFrame
    candidates: pd.DataFrame  # those that can yet be built
    loads: pd.DataFrame
    shunts: pd.DataFrame
    units: pd.DataFrame
    warnings: list[str]


def flatten(net: pp.pandapowerNet, candidates: pd.DataFrame | None = None) -> FlatNet:
    """Check the net and its candidates as `plan` does, and flatten them."""
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"a pandapower net is needed, not {type(net).__name__}")
    findings = Findings()
    net = with_defaults(restored(net), findings)
    check_net(net, findings)
    findings.raise_problems()
    offered = _open_candidates(net, candidates, findings)
    findings.warnings += [*rules_left_out(net), *offers_left_out(offered), *energy_left_out(net)]
    offered = offered[~is_plant(offered)]

    nodes = fuse_buses(net)
    node_bus = nodes.label.copy()
    node_bus[nodes.first_star :] = net.bus.index.max() + 1 + np.arange(len(net.trafo3w))
    bus_of = pd.Series(np.where(nodes.node >= 0, node_bus[nodes.node], net.bus.index), index=net.bus.index)
    if fused := (bus_of != bus_of.index).sum():
        findings.warnings.append(f"{fused} buses were merged with those that closed switches join them to")

    def connected(sections: pd.DataFrame) -> pd.DataFrame:
        for column, end in (("from_bus", "start"), ("to_bus", "end")):
            sections[column] = np.where(sections[end] >= 0, node_bus[sections[end]], sections[column].map(bus_of))
        usable = sections[["from_bus", "to_bus", "r_pu", "x_pu", "ratio"]].notna().all(axis=1)
        sections["live"] &= sections["from_bus"] != sections["to_bus"]
        return sections[usable].astype({"from_bus": np.int64, "to_bus": np.int64})

    def located(rows: pd.DataFrame) -> pd.DataFrame:
        rows = rows[rows["bus"].isin(bus_of.index)].reset_index(drop=True).fillna({"q_mvar": 0.0})
        return rows.assign(bus=rows["bus"].map(bus_of))

    sections = connected(pi_sections(net, nodes))
    offers = connected(candidate_sections(net, nodes, offered))
    is_link = sections["element"] == "dcline"
    flat = FlatNet(
        buses=_buses(net, nodes, node_bus, bus_of, sections),
        bus_of=bus_of,
        branches=sections[~is_link].reset_index(drop=True),
        links=sections[is_link].reset_index(drop=True),
        candidates=offers[offers["live"]],
        loads=located(loads(net).fillna({"p_mw": 0.0})),
        shunts=located(shunts(net, nodes, ~is_charging(net)).fillna({"p_mw": 0.0})),
        units=located(units(net)),
        warnings=findings.warnings,
    )
    _balance(net, flat)
    if (texts(net.sgen, "tnep_role") == "shed").any():
        flat.warnings.append("the plan sheds load, which appears as generators named 'load not served'")
    return flat


def _balance(net: pp.pandapowerNet, flat: FlatNet) -> None:
    """Share what each island lacks, losses aside, among its external grids that have no dispatch."""
    graph = nx.Graph(
        flat.branches.loc[flat.branches["live"], ["from_bus", "to_bus"]].itertuples(index=False, name=None)
    )
    graph.add_nodes_from(flat.buses.index)
    island = {bus: number for number, buses in enumerate(nx.connected_components(graph)) for bus in buses}
    sent = flat.links.assign(p_mw=numbers(net.dcline.loc[flat.links["index"]], "p_mw"), in_service=flat.links["live"])
    parts = [
        (flat.loads, "bus", 1),
        (flat.shunts, "bus", 1),
        (flat.units, "bus", -1),
        (sent, "from_bus", 1),
        (sent, "to_bus", -1),
    ]
    lacking = np.zeros(len(island))
    for table, bus, sign in parts:
        np.add.at(
            lacking,
            table[bus].map(island).to_numpy(int),
            sign * numbers(table, "p_mw", 0) * flags(table, "in_service", True),
        )
    at = flat.units.loc[flat.units["p_mw"].isna() & flat.units["in_service"], "bus"].map(island).astype(int)
    flat.units["p_mw"] = flat.units["p_mw"].fillna(lacking[at] / at.map(at.value_counts())).fillna(0.0)


def _open_candidates(net: pp.pandapowerNet, candidates: pd.DataFrame | None, findings: Findings) -> pd.DataFrame:
    if candidates is None and "tnep_candidate" not in net and "ne_line" not in net:
        candidates = pd.DataFrame()
    table = find_candidates(net, candidates, findings)
    findings.raise_problems()
    rows = read_rows(net, table, findings)
    findings.raise_problems()
    return still_open(net, rows, findings)


def _buses(
    net: pp.pandapowerNet, nodes: Buses, node_bus: np.ndarray, bus_of: pd.Series, sections: pd.DataFrame
) -> pd.DataFrame:
    limits = pd.DataFrame({column: numbers(net.bus, column) for column in ("min_vm_pu", "max_vm_pu")}, net.bus.index)
    buses = pd.DataFrame(
        {
            "name": texts(net.bus, "name").astype(str).astype(object),
            "in_service": flags(net.bus, "in_service", True),
            **{column: numbers(net.bus, column) for column in ("vn_kv", "area", "zone")},
        },
        index=net.bus.index,
    )
    buses[["x", "y"]] = [_coordinates(geo) for geo in texts(net.bus, "geo")]
    buses = buses[bus_of == bus_of.index].join(limits.groupby(bus_of).agg({"min_vm_pu": "max", "max_vm_pu": "min"}))
    if len(star_buses := node_bus[nodes.first_star :]):
        stars = {
            "name": [f"star of trafo3w {index}" for index in net.trafo3w.index],
            "in_service": np.isin(star_buses, sections.loc[sections["live"], ["from_bus", "to_bus"]]),
            "vn_kv": nodes.kv(net.trafo3w["hv_bus"]),
        }
        buses = pd.concat([buses, pd.DataFrame(stars, index=star_buses)])
    grids = net.ext_grid[flags(net.ext_grid, "in_service", True)]
    return buses.assign(
        vm_pu=pd.Series(voltage_set_points(net, nodes), index=node_bus),
        va_degree=grids.groupby(grids["bus"].map(bus_of))["va_degree"].first(),
    ).fillna({"vm_pu": 1.0, "va_degree": 0.0})


def _coordinates(geojson: str) -> tuple[float, float]:
    try:
        x, y = json.loads(geojson)["coordinates"]
        return float(x), float(y)
    except (ValueError, KeyError, TypeError):
        return np.nan, np.nan
