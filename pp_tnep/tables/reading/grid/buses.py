"""From pandapower's buses to the model's nodes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ....model.problem.grid import Floats, Ints
from ...columns import flags, numbers, texts

STAR_POINT = -1
"""In place of a bus index: the inner node of a three-winding transformer."""


@dataclass(frozen=True, eq=False)
class Buses:
    """Buses that closed switches join share a node. After theirs comes a star node for each row of `trafo3w`."""

    index: pd.Index  # of net.bus
    node: Ints  # per bus; -1 if it is out of service
    vn_kv: Floats  # per bus
    first_star: int
    label: Ints  # per node: the bus that stands for it in results

    @property
    def n_node(self) -> int:
        return len(self.label)

    def nodes(self, buses: Any) -> Ints:
        """The nodes of the buses with these indices; -1 for one that is out of service or unknown."""
        return np.append(self.node, -1)[self.index.get_indexer(buses)]

    def kv(self, buses: Any) -> Floats:
        return np.append(self.vn_kv, np.nan)[self.index.get_indexer(buses)]


def fuse_buses(net: pp.pandapowerNet) -> Buses:
    index, live = net.bus.index, flags(net.bus, "in_service", True)
    switch = net.switch
    fuses = (texts(switch, "et") == "b") & flags(switch, "closed", True) & ~(numbers(switch, "z_ohm") > 0)
    ends = np.array([index.get_indexer(switch[column].to_numpy()[fuses]) for column in ("bus", "element")])
    ends = ends[:, live[ends].all(axis=0)]
    graph = sp.csr_matrix((np.ones(ends.shape[1]), tuple(ends)), shape=(len(index), len(index)))
    node = np.full(len(index), -1)
    node[live] = np.unique(connected_components(graph, directed=False)[1][live], return_inverse=True)[1]

    # Shedding is reported at a bus that has a load, where the node has one.
    preferred = np.flatnonzero(live)[np.argsort(~index.isin(net.load["bus"])[live], kind="stable")]
    label = index.to_numpy(np.int64)[preferred[np.unique(node[preferred], return_index=True)[1]]]
    stars = np.full(len(net.trafo3w), STAR_POINT)
    return Buses(index, node, numbers(net.bus, "vn_kv"), len(label), np.concatenate([label, stars]))
