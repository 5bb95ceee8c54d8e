"""Positions for the nodes of a graph, such that distances on the page follow distances in the grid."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, shortest_path
from scipy.sparse.linalg import splu

from ..model.problem.grid import Floats, Ints

_SMALL = 60  # nodes, up to which several starts are tried and the tidiest is kept
_ALL_PAIRS = 300
_STARTS = 24
_PIVOTS = 60
_NEAR_HOPS = 3
_ROUNDS = 120


def automatic_layout(n_node: int, edges: Ints) -> Floats:
    """Stress majorisation from a classical scaling. Large graphs keep only near pairs and pairs with a few pivots."""
    if n_node < 3:
        return np.c_[np.arange(n_node), np.zeros(n_node)].astype(float)
    graph = _connected(_adjacency(n_node, edges))
    pivots, distance = _pivot_distances(graph)
    squared = distance.T**2
    centred = squared - squared.mean(axis=0) - squared.mean(axis=1, keepdims=True) + squared.mean()
    left, strength, _ = np.linalg.svd(centred, full_matrices=False)
    start = left[:, :2] * np.sqrt(strength[:2])
    start *= distance.max() / np.ptp(start, axis=0).max()

    rng, terms = np.random.default_rng(0), _stress_terms(graph, pivots, distance)
    noise = np.r_[0.1, np.linspace(0.3, 3, _STARTS - 1)] if n_node <= _SMALL else [0.1]
    layouts = [_relaxed(start + rng.normal(0, scale, start.shape), *terms) for scale in noise]
    if n_node > _SMALL:
        return _landscape(layouts[0])
    pairs = np.argwhere(np.triu(_adjacency(n_node, edges).toarray()))
    return _landscape(_untangled(min(layouts, key=lambda xy: _clutter(xy, pairs)), pairs, rng))


def completed(xy: Floats, edges: Ints) -> Floats:
    """Give each node without a position one among its neighbours."""
    missing = np.isnan(xy[:, 0])
    if not missing.any():
        return xy
    known, graph = xy[~missing], _adjacency(len(xy), edges)
    pull = 1e-6  # towards the middle, for an island that has no position at all
    laplacian = (sp.diags(np.asarray(graph.sum(axis=1)).ravel() + pull) - graph).tocsr()[missing]
    placed = splu(laplacian[:, missing].tocsc()).solve(pull * known.mean(axis=0) - laplacian[:, ~missing] @ known)
    turn = 2.4 * np.arange(len(placed))  # the golden angle parts nodes that hang on the same neighbour
    xy = xy.copy()
    xy[missing] = placed + 0.03 * np.ptp(known, axis=0).max() * np.c_[np.cos(turn), np.sin(turn)]
    return xy


def hops_from(n_node: int, edges: Ints, nodes: Ints) -> Floats:
    return shortest_path(_adjacency(n_node, edges), unweighted=True, indices=nodes).min(axis=0)


def _adjacency(n_node: int, edges: Ints) -> sp.csr_matrix:
    edges = edges[edges[:, 0] != edges[:, 1]]
    graph = sp.csr_matrix((np.ones(len(edges)), tuple(edges.T)), shape=(n_node, n_node))
    return ((graph + graph.T) > 0).astype(float)


def _connected(graph: sp.csr_matrix) -> sp.csr_matrix:
    """Tie each island to a remote node of the largest, so that it comes to lie at the edge."""
    count, island = connected_components(graph, directed=False)
    if count == 1:
        return graph
    main = np.flatnonzero(island == np.bincount(island).argmax())
    hub = main[np.asarray(graph[main].sum(axis=1)).argmax()]
    remote = main[np.argsort(-shortest_path(graph, unweighted=True, indices=hub)[main], kind="stable")]
    others = np.delete(np.unique(island, return_index=True)[1], island[hub])
    return graph + _adjacency(len(island), np.c_[others, np.resize(remote, len(others))])


def _pivot_distances(graph: sp.csr_matrix) -> tuple[Ints, Floats]:
    """Each pivot is the node furthest from those before it."""
    if graph.shape[0] <= _ALL_PAIRS:
        return np.arange(graph.shape[0]), shortest_path(graph, unweighted=True)
    pivots, rows, nearest = [], [], np.full(graph.shape[0], np.inf)
    for _ in range(_PIVOTS):
        pivots.append(int(nearest.argmax()))
        rows.append(shortest_path(graph, unweighted=True, indices=pivots[-1]))
        nearest = np.minimum(nearest, rows[-1])
    return np.array(pivots), np.array(rows)


def _stress_terms(graph: sp.csr_matrix, pivots: Ints, distance: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """Node `own` wants to be `length` from node `other`, with `weight`. A pivot speaks for its share of the nodes."""
    n_node = graph.shape[0]
    pivot, own = np.nonzero(distance > (0 if len(pivots) == n_node else _NEAR_HOPS))
    terms = [(own, pivots[pivot], distance[pivot, own], n_node / len(pivots) / distance[pivot, own] ** 2)]
    reached = sp.identity(n_node, format="csr")
    for hops in range(1, _NEAR_HOPS + 1) if len(pivots) < n_node else ():
        further = ((reached + reached @ graph) > 0).astype(float)
        own, other = (further - reached).nonzero()
        terms.append((own, other, np.full(len(own), float(hops)), np.full(len(own), hops**-2.0)))
        reached = further
    own, other, length, weight = (np.concatenate(part) for part in zip(*terms, strict=True))
    return own, other, length, weight


def _relaxed(xy: Floats, own: Ints, other: Ints, length: Floats, weight: Floats) -> Floats:
    points = xy[:, 0] + 1j * xy[:, 1]
    total = np.bincount(own, weight)
    for _ in range(_ROUNDS):
        apart = points[own] - points[other]
        pull = weight * apart * (length / np.maximum(np.abs(apart), 1e-9) - 1)
        points += 0.9 * (np.bincount(own, pull.real) + 1j * np.bincount(own, pull.imag)) / total
    return np.c_[points.real, points.imag]


def _clutter(xy: Floats, pairs: Ints) -> float:
    """Crossings, nodes near a branch that is not theirs, nodes near each other, and branches of uneven length."""
    points = xy[:, 0] + 1j * xy[:, 1]
    start, along = points[pairs[:, 0], None], (points[pairs[:, 1]] - points[pairs[:, 0]])[:, None]
    seen = (points - start) / along  # branches x nodes: the branch runs from 0 to 1
    sides = np.where(np.abs(seen.imag) < 1e-9, 0, seen.imag)
    straddles = sides[:, pairs[:, 0]] * sides[:, pairs[:, 1]] < 0
    gap = np.abs(seen - np.clip(seen.real, 0, 1)) * np.abs(along)
    gap[np.arange(len(pairs))[:, None], pairs] = np.inf
    apart = np.abs(points - points[:, None])[np.triu_indices(len(points), 1)]
    crowding = 12 * (np.maximum(0.45 - gap, 0) ** 2).sum() + 8 * (np.maximum(0.9 - apart, 0) ** 2).sum()
    return float((straddles & straddles.T).sum() / 2 + crowding + ((np.abs(along) - 1.1) ** 2).sum())


def _untangled(xy: Floats, pairs: Ints, rng: np.random.Generator) -> Floats:
    """Nudge one node at a time, and keep what lessens the clutter."""
    least = _clutter(xy, pairs)
    for step in np.linspace(0.6, 0.1, 40 * len(xy)):
        moved = xy.copy()
        moved[rng.integers(len(xy))] += rng.normal(0, step, 2)
        if (clutter := _clutter(moved, pairs)) < least:
            xy, least = moved, clutter
    return xy


def _landscape(xy: Floats) -> Floats:
    centred = xy - xy.mean(axis=0)
    return centred @ np.linalg.svd(centred, full_matrices=False)[2].T
