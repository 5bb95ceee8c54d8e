"""How far apart the ends of an unbuilt corridor can drift: the MILP's big-M."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, dijkstra

from ..problem.corridors import corridors_of
from ..problem.grid import Floats, Grid, Ints, Mask
from ..problem.study import Condition

_VECTOR_GROUP_RAD = np.pi / 6
_SOURCES_AT_ONCE = 256


def plain_shifts(grid: Grid) -> Floats:
    """Each corridor's shift, less what only turns a whole part of the grid, as a vector group's 150 degrees do."""
    corridors = corridors_of(grid)
    turns = np.rint(corridors.shift_rad / _VECTOR_GROUP_RAD) * _VECTOR_GROUP_RAD
    if not turns.any():
        return corridors.shift_rad
    ends = list(zip(corridors.start.tolist(), corridors.end.tolist(), strict=True))
    turn = dict(zip(ends, turns.tolist(), strict=True))
    graph = sp.csr_matrix((np.ones(len(ends)), (corridors.start, corridors.end)), shape=(grid.n_bus, grid.n_bus))
    offset = np.zeros(grid.n_bus)
    island = grid.islands(~grid.branches.is_link)
    for root in np.unique(island, return_index=True)[1][np.bincount(island) > 1]:
        order, parents = breadth_first_order(graph, root, directed=False)
        for bus, parent in zip(order[1:].tolist(), parents[order[1:]].tolist(), strict=True):
            offset[bus] = offset[parent] + (-turn[parent, bus] if parent < bus else turn[bus, parent])
    return corridors.shift_rad - offset[corridors.start] + offset[corridors.end]


def reach_pu(grid: Grid, condition: Condition, most_circuits: Ints, shifts: Floats) -> float:
    """A limit on the flow of an unrated circuit: all the power there is to move, and what phase shifters circulate.

    It is a proof for positive reactances and limited units. Otherwise it is generous, at ten times that or the load.
    """
    branches, corridors = grid.branches, corridors_of(grid)
    supply = np.maximum(condition.max_output_pu, 0).sum() + (condition.sheddable_pu - condition.load_pu).sum()
    demand = np.maximum(-condition.min_output_pu, 0).sum() + condition.sheddable_pu.sum()
    moved = min(supply, 2 * demand)  # twice, to leave room for the losses
    if not np.isfinite(moved):
        moved = 10 * max(condition.sheddable_pu.sum(), 1.0)
    links = np.maximum(-branches.emergency_min_pu, branches.emergency_max_pu)[corridors.links]
    links = np.maximum(links, np.maximum(-branches.min_flow_pu, branches.max_flow_pu)[corridors.links])
    moved += np.minimum(links, moved) @ most_circuits[corridors.links]
    moved += 2 * (corridors.total(most_circuits * np.abs(corridors.gain)) / corridors.x_pu) @ np.abs(shifts)
    return float(moved * (10 if (branches.x_pu[corridors.ac] < 0).any() else 1))


def open_spans(grid: Grid, sure: Mask, open_: Mask, spans: Floats) -> Floats:
    """A limit on the angle difference across each `open_` corridor, whether or not it is built.

    `spans` limit the difference across a corridor that has circuits, which the `sure` ones do. Between two buses
    that sure corridors join, the limit is the shortest such path. Any other path crosses each sure island at most
    once, and leaves it by one open corridor; islands that stay apart can be turned to fit the same limit.
    """
    corridors = corridors_of(grid)
    start, end = corridors.start[open_], corridors.end[open_]
    if not len(start):
        return np.zeros(0)
    pairs = corridors.start[sure] * grid.n_bus + corridors.end[sure]
    order = np.lexsort((spans[sure], pairs))
    shortest = np.flatnonzero(sure)[order[np.unique(pairs[order], return_index=True)[1]]]
    graph = sp.csr_matrix(
        (spans[shortest] + 1e-12, (corridors.start[shortest], corridors.end[shortest])), shape=(grid.n_bus, grid.n_bus)
    )
    terminals, place = np.unique(np.r_[start, end], return_inverse=True)
    chunks = np.array_split(terminals, -(-len(terminals) // _SOURCES_AT_ONCE))
    distance = np.vstack([dijkstra(graph, directed=False, indices=chunk)[:, terminals] for chunk in chunks])
    first, second = place[: len(start)], place[len(start) :]
    direct = distance[first, second]
    apart = np.isinf(direct)
    if apart.any():
        island = np.isfinite(distance).argmax(axis=1)
        gates = np.unique(np.r_[first[apart], second[apart]])
        across = distance[np.ix_(gates, gates)]
        diameter, longest_exit = np.zeros((2, len(terminals)))
        np.maximum.at(diameter, island[gates], np.where(np.isinf(across), 0, across).max(axis=1))
        for side in (first, second):
            np.maximum.at(longest_exit, island[side[apart]], spans[open_][apart])
        direct[apart] = (
            diameter.sum() + longest_exit.sum() - longest_exit[longest_exit > 0].min(initial=longest_exit.max())
        )
    return direct
