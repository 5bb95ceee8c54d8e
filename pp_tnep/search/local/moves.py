"""What each candidate does to the network, as far as that is the same in every plan."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from ...model.flows.topology import Topology
from ...model.problem.grid import Floats, Ints, Mask
from ...model.problem.study import Study

TRACE = 1e-7
"""What is left of a path whose last circuit is gone. Its angle then grows huge, but stays a number."""

_JOINING = 1e-6  # of a circuit, on each candidate between two islands, so that the angles across it mean something


class Moves:
    """A circuit, a conductor or series compensation changes the susceptance and the limits of one corridor.

    All other candidates are `devices`: links, shifters, plants and stores, which give the dispatch a new control, and
    replacements on another route. Only a new dispatch shows what they do.
    """

    def __init__(self, study: Study) -> None:
        self.study, self.corridors = study, study.corridors
        candidates, branches, of_branch = study.candidates, study.grid.branches, study.corridors.of_branch
        self.branch = branch = candidates.branch
        self.corridor = np.maximum(of_branch[branch], 0)
        self.is_control = branches.is_link[branch] | np.isin(branch, self.corridors.shifter_branch)
        in_place = (candidates.replaces >= 0) & (of_branch[candidates.replaces] == of_branch[branch]) & ~self.is_control
        self.is_device = self.is_control | ((candidates.replaces >= 0) & ~in_place)
        self.replaced = np.where(in_place, candidates.replaces, -1)
        each = np.r_[~branches.is_link / np.where(branches.is_link, 1.0, branches.x_pu), 0.0]
        self.susceptance = each[branch]
        self._replaced_susceptance = (np.r_[branches.existing, 0] * each)[self.replaced]

        self.failing_susceptance = each * np.isin(np.arange(len(each)), study.failing_branch)
        """By branch, and last for none: that of the circuit that its outage takes, or 0 if it has no outage."""
        self.outage = np.full(len(each), -1)
        """By branch, and last for none: that outage, or -1."""
        self.outage[study.failing_branch], self.outage[-1] = np.arange(len(study.outages)), -1
        self.original = np.r_[np.arange(len(branches)), -1]
        """By branch, and last for none: the one whose place it takes, or itself."""
        self.original[branch[in_place]] = candidates.replaces[in_place]

        island = study.grid.islands((branches.existing > 0) & ~branches.is_link)
        self.joins: Mask = (island[branches.start[branch]] != island[branches.end[branch]]) & ~self.is_device
        self._traces = np.bincount(branch, _JOINING * self.joins, len(branches))
        self.detour = TRACE + self._traces.sum()
        """The most that goes around a bridge, of a transfer between its ends."""

        cells = self.corridor, np.arange(len(branch))
        self.on_corridor = sp.csr_matrix((~self.is_device, cells), shape=(max(len(self.corridors), 1), len(branch)))

    def added(self, candidates: Ints | slice, before: Ints, after: Ints) -> Floats:
        """The change in susceptance from one number of circuits to another."""
        replacing = np.sign(after) - np.sign(before)
        return self.susceptance[candidates] * (after - before) - self._replaced_susceptance[candidates] * replacing

    def standing(self, built: Ints) -> Ints:
        """By branch, and last for none: the one that stands in its place."""
        standing, heirs = np.r_[np.arange(len(self.original) - 1), -1], (built > 0) & (self.replaced >= 0)
        standing[self.replaced[heirs]] = self.branch[heirs]
        return standing

    def hops(self, candidate: int) -> Floats:
        """How many branches each candidate is away from this one."""
        branches = self.study.grid.branches
        ends = np.array([branches.start, branches.end])[:, self.branch]
        return np.asarray(dijkstra(self._graph, False, ends[:, candidate], min_only=True)[ends].mean(axis=0))

    @cached_property
    def _graph(self) -> sp.csr_matrix:
        branches, n_bus = self.study.grid.branches, self.study.grid.n_bus
        return sp.csr_matrix((np.ones(len(branches)), (branches.start, branches.end)), shape=(n_bus, n_bus)).sign()

    def network(self, circuits: Ints, known: Topology | None = None) -> Topology:
        """`known` is that of the same circuits, if it is at hand."""
        return known if known and not self.joins.any() else Topology(self.study.grid, circuits + self._traces)
