"""What a plan can make of each corridor, as tables with a column for each number of new circuits.

A bundle is a corridor's circuits that one choice decides: a candidate's, or an existing branch with those that may
replace it. The circuits that every plan has belong to the corridor's first candidate, or else are a bundle alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from ..problem.grid import Floats, Ints, Mask
from ..problem.study import Outage, Study
from .big_m import plain_shifts, reach_of

DEPTH = 4
"""Circuits of a candidate that the tables tell apart. A last column is for the most that it may build."""

ENDLESS_PU = 1e12


class Tables(NamedTuple):
    """Rows x numbers of circuits, in one state. `low` and `high` limit the corridor's u (see `Corridors`)."""

    gain: Floats
    curvature: Floats
    low: Floats
    high: Floats


class Bundles:
    """For one stage. A row is a bundle as one candidate changes it, so a branch has a row for each replacement.

    Attributes:
        counts: candidates x columns, the circuits that each column stands for. The first is what is committed.
        candidate, corridor, bundle: for each row; -1 for no candidate.
        first: each bundle's first row.
        of_branch: each AC branch's bundle.
    """

    def __init__(self, study: Study, stage: int) -> None:
        self._study, candidates, corridors = study, study.candidates, study.corridors
        least, most = candidates.at_least[stage], candidates.at_most[stage]
        self.counts = np.c_[
            np.clip(np.arange(min(most.max(initial=1), DEPTH) + 1), least[:, None], most[:, None]), most
        ]
        self.committed = study.circuits(least)
        of_branch, old = np.r_[corridors.of_branch, -1], candidates.replaces
        self.replaced = np.where((old >= 0) & (self.committed[old] > 0) & (most > 0), old, -1)
        replacing = np.flatnonzero(of_branch[self.replaced] >= 0)
        self.in_place = (of_branch[self.replaced] == of_branch[candidates.branch]) & (of_branch[self.replaced] >= 0)
        adding = np.flatnonzero((of_branch[candidates.branch] >= 0) & ~self.in_place)
        adding = adding[np.argsort(most[adding] == 0, kind="stable")]

        self._is_fixed = ~np.isin(np.arange(len(self.committed)), np.r_[candidates.branch, self.replaced])
        hosted, hosts = np.unique(of_branch[candidates.branch[adding]], return_index=True)
        alone, none = np.setdiff1d(np.arange(len(corridors)), hosted), np.full(len(corridors) - len(hosted), -1)
        self.candidate = np.r_[adding, none, replacing]
        self.corridor = np.r_[of_branch[candidates.branch[adding]], alone, of_branch[old[replacing]]]
        self._new = np.r_[candidates.branch[adding], none, np.where(self.in_place, candidates.branch, -1)[replacing]]
        self._old = np.r_[np.full(len(adding), -1), none, old[replacing]]
        self._hosts = np.r_[np.isin(np.arange(len(adding)), hosts), none < 0, replacing < 0]
        rivals = len(adding) + len(none) + np.unique(old[replacing], return_inverse=True)[1]
        self.bundle = np.r_[np.arange(len(adding) + len(none)), rivals]
        self.first = np.unique(self.bundle, return_index=True)[1]

        host, self.of_branch = np.zeros(len(corridors) + 1, int), np.zeros(len(self.committed) + 1, int)
        host[self.corridor[self._hosts]] = self.bundle[self._hosts]
        self.of_branch[:] = host[of_branch]
        self.of_branch[self._new], self.of_branch[self._old] = self.bundle, self.bundle
        self.of_branch = self.of_branch[:-1]

        self._shifts = plain_shifts(study.grid)
        ac = corridors.ac[(self.committed > 0)[corridors.ac] | np.isin(corridors.ac, candidates.branch)]
        self._is_rated = all(np.isfinite(limit[ac]).all() for k in (False, True) for limit in corridors.branch_range(k))
        self._reach: dict[int, float] = {}
        self._usual: dict[tuple[int, bool], Tables] = {}

    def __len__(self) -> int:
        return len(self.first)

    def gains(self, circuits: Ints) -> Floats:
        """Of each bundle, with these circuits in service."""
        return np.bincount(self.of_branch, circuits * self._study.corridors.gain, len(self))

    def weights(self, pull: Floats, circuits: Ints, rating: Floats | None) -> Floats:
        """A weight on each corridor's limit in the intact grid goes to the bundle that sets that limit."""
        corridors = self._study.corridors
        (low, high), members = corridors.branch_range(False, rating), corridors.member_table
        limit = np.where(pull[:, None] > 0, high[members], -low[members]).clip(max=ENDLESS_PU)
        limit = np.where(members < 0, np.inf, np.where(circuits[members] > 0, limit, 2 * ENDLESS_PU))
        tightest = members[np.arange(len(members)), limit.argmin(axis=1)] if len(members) else np.zeros(0, int)
        return np.bincount(self.of_branch[tightest], pull, len(self))

    def lost(self, outage: Outage) -> tuple[Ints, Mask]:
        """The circuits that the outage takes of each branch, and the candidates with which it does not happen.

        A branch that is replaced cannot fail, but the one in its place may.
        """
        study, branch = self._study, self._study.candidates.branch
        lost = np.bincount(np.array(outage.branches, int), minlength=len(self.committed))
        lost *= np.iinfo(np.int32).max if outage.whole else 1
        escapes = (self.replaced >= 0) & (lost[self.replaced] > 0)
        if escapes.any() and len(outage.branches) == 1 and not (outage.units or outage.whole or outage.corrective):
            heirs = escapes & self.in_place & np.isin(branch, study.failing_branch)
            lost[branch[heirs]], escapes = 1, escapes & ~heirs
        return lost, escapes

    def tables(self, condition: int, outage: Outage | None) -> Tables:
        corridors = self._study.corridors
        key = (-1 if self._is_rated and not self._study.grid.branches.weather else condition), outage is not None
        if key not in self._usual:
            if len(self._usual) > 3:
                self._usual.clear()
            self._usual[key] = self._tabulated(np.arange(len(self.bundle)), condition, key[1], 0 * self.committed)
        tables = self._usual[key]
        if outage and len(rows := np.flatnonzero(np.isin(self.corridor, corridors.of_branch[list(outage.branches)]))):
            tables = Tables(*(each.copy() for each in tables))
            for whole, part in zip(tables, self._tabulated(rows, condition, True, self.lost(outage)[0]), strict=True):
                whole[rows] = part
        moved = np.flatnonzero((self._old >= 0) & (self._new < 0))
        return self._with_detours(tables, moved) if len(moved) else tables

    def _tabulated(self, rows: Ints, condition: int, emergency: bool, lost: Ints) -> Tables:
        """`rows` are all those of their corridors."""
        corridors, most_pu = self._study.corridors, ENDLESS_PU if self._is_rated else self._reach_of(condition)
        reach = most_pu / np.where(corridors.share == 0, 1.0, np.abs(corridors.share))
        ranges = corridors.branch_range(emergency, self._study.conditions[condition].rating)
        each_low, each_high = (np.clip(limit, -reach, reach).clip(-ENDLESS_PU, ENDLESS_PU) for limit in ranges)

        counts = np.r_[self.counts, np.zeros((1, self.counts.shape[1]), int)][self.candidate[rows]]
        members, new, old = corridors.member_table[self.corridor[rows]], self._new[rows, None], self._old[rows, None]
        fixed = self.committed[members] * (self._is_fixed[members] & self._hosts[rows, None] & (members >= 0))
        parts = [(new, counts * (new >= 0)), (old, self.committed[old] * (counts == 0) * (old >= 0))]
        parts += [(members[:, [k]], fixed[:, [k]]) for k in np.flatnonzero(fixed.any(axis=0))]
        gain, curvature, low, high = (np.full(counts.shape, each) for each in (0.0, 0.0, -ENDLESS_PU, ENDLESS_PU))
        for branch, circuits in parts:
            live = np.maximum(circuits - lost[branch], 0)
            gain += live * corridors.gain[branch]
            curvature += live * corridors.curvature[branch]
            np.maximum(low, each_low[branch], out=low, where=live > 0)
            np.minimum(high, each_high[branch], out=high, where=live > 0)

        # Whatever a bundle's choice, its widest limits hold for the others on its corridor too.
        for side, limit in ((-1, low), (1, high)):
            widest, shared = np.full(len(self), -np.inf), np.full(len(corridors), ENDLESS_PU)
            np.maximum.at(widest, self.bundle[rows], (side * limit).max(axis=1))
            np.minimum.at(shared, self.corridor[rows], widest[self.bundle[rows]])
            limit[:] = side * np.minimum(side * limit, shared[self.corridor[rows], None])
        return Tables(gain, curvature, low, high)

    def _with_detours(self, tables: Tables, rows: Ints) -> Tables:
        """Where a branch gives way to one on another corridor, the way around limits the angle across its own."""
        corridors, n_bus, own = self._study.corridors, self._study.grid.n_bus, self.corridor[rows]
        spans = np.maximum(-tables.low, tables.high) * corridors.x_pu[self.corridor, None]
        spans += self._shifts[self.corridor, None]
        span = np.zeros(len(corridors))
        np.maximum.at(span, self.corridor, spans.max(axis=1))
        graph = sp.csr_matrix((span + 1e-12, (corridors.start, corridors.end)), shape=(n_bus, n_bus))
        around = dijkstra(graph, False, corridors.start[own])[np.arange(len(own)), corridors.end[own]]
        heir = self._study.candidates.branch[self.candidate[rows]]
        there, built = corridors.of_branch[heir], self.counts[self.candidate[rows]] > 0
        beside = (there >= 0) & (corridors.start[there] == corridors.start[own])
        beside &= corridors.end[there] == corridors.end[own]
        direct = np.where(built, spans[self.first[self.of_branch[heir]]], 0).max(axis=1)
        most = (np.where(beside, np.minimum(direct, around), around) + self._shifts[own]) / corridors.x_pu[own]
        low, high = tables.low.copy(), tables.high.copy()
        low[rows] = np.where(built, np.maximum(low[rows], -most[:, None]), low[rows])
        high[rows] = np.where(built, np.minimum(high[rows], most[:, None]), high[rows])
        return tables._replace(low=low, high=high)

    def _reach_of(self, index: int) -> float:
        if index not in self._reach:
            study, condition = self._study, self._study.conditions[index]
            most = np.maximum(study.circuits(study.candidates.at_most[condition.stage]), self.committed)
            reach = reach_of(study.grid.rated(condition.rating), condition, most, self._shifts)
            self._reach[index] = min(reach.proved_pu, ENDLESS_PU)
        return self._reach[index]
