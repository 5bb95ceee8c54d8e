"""Neighbourhoods of the best plan that are small enough for a MILP to search in a fraction of a second."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from ...model.problem.grid import Floats, Ints
from ...model.problem.study import Plan
from ..genetic.guided import GuidedCbga
from .branching import Brancher

NEIGHBOURHOOD_WORK = 0.6  # work units, for one neighbourhood
_LP_MERIT = 1.5  # as much as being in the two best plans
_LONG_SEARCH = 6
_FAR = 30  # hops
_REBUILDS = 3


class Recombiner:
    """`reach` counts the rounds that found nothing, and widens each neighbourhood."""

    def __init__(self, cbga: GuidedCbga, brancher: Brancher) -> None:
        self._cbga, self._brancher, self._study, self._rng = cbga, brancher, cbga.study, cbga.rng
        branches, n_bus = self._study.grid.branches, self._study.grid.n_bus
        self._graph = sp.csr_matrix((np.ones(len(branches)), (branches.start, branches.end)), shape=(n_bus, n_bus))
        self._ends = np.array([branches.start, branches.end])[:, self._study.candidates.branch]

    def population(self, reach: int) -> None:
        """Any mix of the corridors that the population uses most."""
        at_least = self._study.candidates.at_least
        self._search(at_least, self._limits(at_least, self._popularity(), self._width(reach)))

    def relaxation(self) -> bool:
        """The same, with the corridors that the linear relaxation uses, and a longer search. False if there are none.

        It sees routes over several new corridors, which the heuristic, adding a circuit at a time, rarely starts on.
        """
        fractional = self._brancher.fractional_circuits()
        used, at_least = fractional > 1e-3, self._study.candidates.at_least
        if used.any():
            most = self._limits(at_least, self._popularity() + _LP_MERIT * used, self._width(1))
            most = np.maximum(most, (most > 0) * used * (fractional + 3).astype(int))
            self._search(at_least, most, _LONG_SEARCH)
        return bool(used.any())

    def merge(self, circuits: list[Ints], reach: int) -> None:
        """Any mix of these sets of circuits and the best plans, in any order of building."""
        candidates, best = self._study.candidates, self._cbga.population[: 1 + 2 * reach]
        most = np.max([*circuits, *(individual.plan[-1] for individual in best)], axis=0)
        self._search(candidates.at_least, most, effort=2)

    def regions(self, reach: int) -> None:
        """Plan one part of the grid anew while the rest stays, until every circuit has had its turn."""
        built = self._built()
        size = (5 if self._study.n_stage == 1 else 3) + reach
        left = set(built.tolist()) if len(built) > size else set()
        while left and not self._cbga.record.proved:
            centre = self._rng.choice(sorted(left))
            left -= {centre, *self._rebuild_region(centre, size, self._width(reach)).tolist()}

    def _width(self, reach: int) -> int:
        """Candidates in a neighbourhood. Stages multiply the binaries."""
        return int((20 + 5 * reach) / self._study.n_stage**0.6)

    def _built(self) -> Ints:
        return np.flatnonzero((self._cbga.best > self._study.candidates.at_least).any(axis=0))

    def _popularity(self) -> Floats:
        used = np.array([individual.plan[-1] > 0 for individual in self._cbga.population])
        wanted = self._cbga.vgch.wanted
        return np.arange(1, len(used) + 1) ** -0.5 @ used + 0.3 * np.sqrt(wanted / max(wanted.max(), 1e-9))

    def _hops(self, candidates: Ints) -> Floats:
        """From these candidates to each end of every candidate."""
        sources = self._ends[:, candidates].ravel()
        return np.minimum(dijkstra(self._graph, False, sources, min_only=True, limit=_FAR), _FAR)[self._ends]

    def _rebuild_region(self, centre: int, size: int, width: int) -> Ints:
        cbga, candidates, built = self._cbga, self._study.candidates, self._built()
        distance = self._hops(np.array([centre])).mean(axis=0)[built] + self._rng.random(len(built))
        freed = built[np.argsort(distance)[:size]]
        if not len(freed):
            return freed
        kept = cbga.best.copy()
        kept[:, freed] = candidates.at_least[:, freed]
        wanted = cbga.vgch.wanted.copy()
        for _ in range(_REBUILDS):
            cbga.rebuild(kept.copy())
        # Cheap circuits nearby often help by drawing flow, which the fictitious network cannot see.
        cheap = np.minimum(0.5 * candidates.cost[freed].mean() / np.maximum(candidates.cost, 1e-100), 2)
        luck = self._rng.random(len(cheap))
        nearby = 0.6 ** self._hops(freed).sum(axis=0) * (luck * cheap + np.minimum(self._popularity(), 1))
        self._search(kept, self._limits(kept, (cbga.vgch.wanted > wanted) + nearby, width))
        return freed

    def _search(self, at_least: Plan, most: Plan, effort: float = 1.0) -> None:
        most = np.clip(most, at_least, self._study.candidates.at_most)
        self._brancher.recombine(at_least, most, effort * NEIGHBOURHOOD_WORK)

    def _limits(self, at_least: Plan, merit: Floats, width: int) -> Plan:
        """Allow additions to `at_least` from the best plan, and from the candidates of most merit."""
        best = self._cbga.best
        freed = np.sum(best > at_least, axis=0) > 0
        listed = np.argsort(-np.where(freed, np.inf, merit), kind="stable")[: max(width, freed.sum() + width // 2)]
        listed = listed[freed[listed] | (merit[listed] > 0)]
        used = np.max([individual.plan[-1] for individual in self._cbga.population], axis=0)
        most = at_least.copy()
        most[:, listed] = np.maximum(used, np.maximum(best[-1] + 1, 2))[listed]
        return most
