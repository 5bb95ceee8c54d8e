"""Slacks for the islands to which a file gives none. Without one, pandapower passes over an island in silence."""

from __future__ import annotations

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.topology import create_nxgraph

from pp_tnep.tables.columns import flags, listing, numbers

_BALANCED = 0.05  # of an island's load


def add_island_slacks(net: pp.pandapowerNet) -> list[str]:
    """Make the largest `gen` the slack of each island that runs on its own, and return the warnings.

    A slack's dispatch is never fixed. So a plant that waits for its connection stays as it is: one without load,
    or one that does not balance its island and that a candidate may join to another.
    """
    graph = create_nxgraph(net, include_dclines=False, multi=False)
    island = pd.Series({bus: k for k, buses in enumerate(nx.connected_components(graph)) for bus in buses}, dtype=float)

    def running(name: str, column: str = "bus") -> pd.DataFrame:
        table = net[name][flags(net[name], "in_service", True)]
        return table.assign(island=table[column].map(island)).dropna(subset="island")

    gens = running("gen")
    gens = gens[~gens["island"].isin([*running("ext_grid")["island"], *gens["island"][flags(gens, "slack", False)]])]
    if gens.empty:
        return []
    load, gen, sgen = (
        running(name).groupby("island")["p_mw"].sum().reindex(gens["island"], fill_value=0).to_numpy()
        for name in ("load", "gen", "sgen")
    )
    linked = gens["island"].isin([*running("dcline", "from_bus")["island"], *running("dcline", "to_bus")["island"]])
    offers = net.get("tnep_candidate", pd.DataFrame(columns=["from_bus", "to_bus"]))
    circuits = offers[np.isnan(numbers(offers, "dc_rating_mw"))]
    ends = pd.DataFrame({end: circuits[end].map(island) for end in ("from_bus", "to_bus")})
    joined = gens["island"].isin(ends[ends["from_bus"] != ends["to_bus"]].to_numpy().ravel())
    balanced = np.abs(gen + sgen - load) <= _BALANCED * np.abs(load)
    gens = gens[(linked | (load != 0)) & (balanced | ~joined)]
    largest = gens.iloc[np.lexsort((-numbers(gens, "p_mw"), -numbers(gens, "max_p_mw", numbers(gens, "p_mw"))))]
    chosen = largest.drop_duplicates("island").sort_index()
    net.gen.loc[chosen.index, "slack"] = True
    return [f"an island has no reference bus, so bus {listing(chosen['bus'])} became a slack"] if len(chosen) else []
