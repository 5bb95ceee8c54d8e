"""Gaussian elimination of many matrices with one sparsity pattern at once.

SciPy's SuperLU analyses each matrix anew. Here the order and the fill are worked out once, and every arithmetic step
is an array operation over all matrices. Entries are 2 x 2 blocks, one for each pair of adjacent nodes, and the pivots
are the diagonal blocks, which suits a power flow's Jacobian.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...model.problem.grid import Floats, Ints


class _Sum(NamedTuple):
    """Adds up terms by their targets."""

    targets: Ints
    matrix: sp.csr_matrix | None  # None if no two terms have the same target

    @staticmethod
    def of(targets: Ints) -> _Sum:
        distinct, row = np.unique(targets, return_inverse=True)
        if len(distinct) == len(targets):
            return _Sum(targets, None)
        return _Sum(distinct, sp.csr_matrix((np.ones(len(row), np.float32), (row, np.arange(len(row))))))

    def subtract(self, values: Floats, terms: Floats) -> None:
        if self.matrix is not None:
            terms = (self.matrix @ terms.reshape(len(terms), -1)).reshape(-1, *terms.shape[1:])
        values[self.targets] -= terms


class _Level(NamedTuple):
    """Pivots of which no two are adjacent, so that they can be eliminated together."""

    pivots: Ints
    diagonal: slice  # these three are places among the entries
    lower: slice
    upper: slice
    owner: Ints  # per entry of `lower` and `upper`: its pivot's position in `pivots`
    neighbour: Ints
    pairs: Ints  # 2 x updates: positions in `lower` and `upper`
    updated: _Sum
    to_neighbours: _Sum
    to_pivots: _Sum


class Elimination:
    """Matrices are entries x 2 x 2 x batch, and vectors are nodes x 2 x batch."""

    def __init__(self, n_node: int, edges: Ints) -> None:
        self._n_node = n_node
        levels = _minimum_degree(n_node, edges)
        keys = []
        for pivots, owner, neighbour in levels:
            keys += [pivots * (n_node + 1), neighbour * n_node + pivots[owner], pivots[owner] * n_node + neighbour]
        edge = np.cumsum([0, *map(len, keys)]).tolist()
        self.n_entry = edge[-1]
        self._order = np.argsort(np.concatenate(keys))
        self._keys = np.concatenate(keys)[self._order]
        self._levels = []
        for number, (pivots, owner, neighbour) in enumerate(levels):
            belongs = sp.csr_matrix((np.ones(len(owner)), (np.arange(len(owner)), owner)), (len(owner), len(pivots)))
            pairs = np.array((belongs @ belongs.T).nonzero())
            diagonal, lower, upper = (slice(*edge[3 * number + k : 3 * number + k + 2]) for k in range(3))
            sums = map(_Sum.of, (self.place(*neighbour[pairs]), neighbour, pivots[owner]))
            self._levels.append(_Level(pivots, diagonal, lower, upper, owner, neighbour, pairs, *sums))

    def place(self, row: Ints, column: Ints) -> Ints:
        """Where these blocks lie among the entries."""
        return self._order[np.searchsorted(self._keys, row.astype(np.int64) * self._n_node + column)]

    def factorise(self, entries: Floats) -> None:
        """In place. A singular pivot fills its own matrix with inf or NaN, and leaves the others sound."""
        for level in self._levels:
            pivot, lower = entries[level.diagonal], entries[level.lower]
            scale = 1 / (pivot[:, 0, 0] * pivot[:, 1, 1] - pivot[:, 0, 1] * pivot[:, 1, 0])
            pivot[:, 0, 0], pivot[:, 1, 1] = pivot[:, 1, 1] * scale, pivot[:, 0, 0] * scale
            pivot[:, 0, 1] *= -scale
            pivot[:, 1, 0] *= -scale
            lower[:] = np.einsum("eabn,ebcn->eacn", lower, pivot[level.owner])
            terms = np.einsum("eabn,ebcn->eacn", lower[level.pairs[0]], entries[level.upper][level.pairs[1]])
            level.updated.subtract(entries, terms)

    def solve(self, factors: Floats, vectors: Floats) -> None:
        """In place."""
        for level in self._levels:
            terms = np.einsum("eabn,ebn->ean", factors[level.lower], vectors[level.pivots[level.owner]])
            level.to_neighbours.subtract(vectors, terms)
        for level in reversed(self._levels):
            terms = np.einsum("eabn,ebn->ean", factors[level.upper], vectors[level.neighbour])
            level.to_pivots.subtract(vectors, terms)
            vectors[level.pivots] = np.einsum("eabn,ebn->ean", factors[level.diagonal], vectors[level.pivots])


def elimination_for(n_node: int, ends: Ints) -> Elimination:
    """For the graph of these branches. Plans that differ only in parallel circuits share one."""
    ends = ends[:, ends[0] != ends[1]].astype(np.int64)
    return _cached(n_node, np.unique(ends.min(axis=0) * n_node + ends.max(axis=0)).tobytes())


@lru_cache(maxsize=8)
def _cached(n_node: int, corridors: bytes) -> Elimination:
    return Elimination(n_node, np.array(np.divmod(np.frombuffer(corridors, np.int64), n_node)))


def _minimum_degree(n_node: int, edges: Ints) -> list[tuple[Ints, Ints, Ints]]:
    """For each level: its pivots, and for each of their neighbours the pivot's position and the neighbour."""
    adjacent: dict[int, set[int]] = {node: set() for node in range(n_node)}
    for start, end in edges.T.tolist():
        adjacent[start].add(end)
        adjacent[end].add(start)
    levels = []
    while adjacent:
        by_degree = sorted(adjacent, key=lambda node: len(adjacent[node]))
        most = 1.3 * len(adjacent[by_degree[0]]) + 1  # a little more fill buys far fewer levels
        pivots: list[int] = []
        owner: list[int] = []
        neighbour: list[int] = []
        touched: set[int] = set()
        for node in by_degree:
            if node in touched:
                continue
            if len(adjacent[node]) > most:
                break
            others = adjacent.pop(node)
            for other in others:
                adjacent[other] |= others
                adjacent[other] -= {node, other}
            touched |= others
            owner += [len(pivots)] * len(others)
            neighbour += sorted(others)
            pivots.append(node)
        levels.append((np.array(pivots, int), np.array(owner, int), np.array(neighbour, int)))
    return levels
