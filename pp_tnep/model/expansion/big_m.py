"""How far apart the ends of an unbuilt corridor can drift: the MILP's big-M."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, dijkstra

from ..problem.corridors import corridors_of
from ..problem.grid import Floats, Grid, Ints, Mask
from ..problem.study import Condition

_VECTOR_GROUP_RAD = np.pi / 6
_SOURCES_AT_ONCE = 256
_ENDLESS_RAD = 1e30


class Reach(NamedTuple):
    """The most that a circuit carries, whatever its rating."""

    proved_pu: float  # inf where nothing limits it
    likely_pu: float  # finite, and generous


def plain_shifts(grid: Grid) -> Floats:
    """The most that each corridor shifts the angle, either way."""
    corridors, shifts = corridors_of(grid), np.abs(_fixed_shifts(grid))
    shifts[corridors.shifters] += np.abs(corridors.shift_range_rad).max(axis=0)
    return shifts


def _fixed_shifts(grid: Grid) -> Floats:
    """Less what only turns a whole part of the grid, as a vector group's 150 degrees do."""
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


def with_schedules(grid: Grid, rating: Floats, condition: Condition) -> Floats:
    """A link that follows a schedule carries just that, whatever its limits."""
    if condition.link_pu is None:
        return rating
    rating, links = rating.copy(), grid.branches.is_link
    rating[links] = np.where(np.isnan(condition.link_pu), rating[links], np.abs(condition.link_pu))
    return rating


def reach_of(grid: Grid, condition: Condition, most_circuits: Ints, shifts: Floats) -> Reach:
    """No flow exceeds all the power there is to move, and what links, series capacitors and shifters circulate."""
    branches, corridors = grid.branches, corridors_of(grid)
    rating = np.maximum.reduce([np.abs(limit) for emergency in (False, True) for limit in branches.limits(emergency)])
    rating = np.where(most_circuits > 0, with_schedules(grid, rating, condition), 0.0) * most_circuits

    # Per bus, and at most what its branches can take: twice that, to leave room for their losses.
    ends = np.r_[branches.start, branches.end]
    outlet = 2 * np.bincount(ends, np.tile(rating, 2), grid.n_bus)
    gives, takes = (
        np.minimum(np.bincount(grid.units.bus, np.maximum(limit, 0), grid.n_bus) + np.maximum(fixed, 0), outlet)
        for limit, fixed in (
            (condition.max_output_pu, condition.sheddable_pu - condition.load_pu),
            (-condition.min_output_pu, condition.sheddable_pu),
        )
    )
    # The largest bus cannot trade with itself: either it gives what the others take, or the others give it all.
    others = np.arange(grid.n_bus) != np.argmax(np.minimum(gives, takes))
    moved = min(gives.sum(), 2 * takes.sum(), max(gives[others].sum(), 2 * takes[others].sum()))

    shifted = 2 * (corridors.total(most_circuits * np.abs(corridors.gain)) / corridors.x_pu) @ shifts
    circulating = rating[branches.is_link | (branches.x_pu < 0)]
    proved = float(moved + shifted + circulating.sum())
    known = sum(part[np.isfinite(part)].sum() for part in (condition.sheddable_pu, np.abs(condition.max_output_pu)))
    return Reach(proved, min(proved, 10 * max(float(known), 1e-3) + float(shifted)))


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
    spans = np.minimum(spans, _ENDLESS_RAD)  # an infinite distance is kept for buses that nothing joins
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
        direct[apart] = diameter.sum() + np.sort(longest_exit[longest_exit > 0])[1:].sum()
    return np.where(direct < _ENDLESS_RAD, direct, np.inf)
