"""Parallel AC branches, merged: they share one angle difference, so they need one variable and one voltage law."""

from __future__ import annotations

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from .grid import Branches, Floats, Grid, Ints


class Corridors:
    """The AC branches grouped by their two buses and their shift.

    A corridor's variable is `u = (angle[start] - angle[end] - shift) / x`, the flow on a circuit of its typical
    reactance. One circuit of branch k then carries `share[k] * u`, and the corridor as a whole carries
    `sum(circuits * gain) * u` and loses `sum(circuits * curvature) * u**2`.
    """

    def __init__(self, branches: Branches, n_bus: int) -> None:
        self._branches, self._n_bus = branches, n_bus
        self.ac = ac = np.flatnonzero(~branches.is_link)
        self.links = np.flatnonzero(branches.is_link)
        sign = np.where(branches.start[ac] <= branches.end[ac], 1.0, -1.0)
        start = np.minimum(branches.start[ac], branches.end[ac])
        end = np.maximum(branches.start[ac], branches.end[ac])
        shift = sign * branches.shift_rad[ac]
        keys = np.column_stack([start, end, np.rint(shift * 1e11).astype(np.int64)])
        _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self.start, self.end, self.shift_rad = start[first], end[first], shift[first]
        # Where reactances lie far apart, only one midway keeps every branch's gain within the solver's sight.
        least, most = np.full(len(first), np.inf), np.zeros(len(first))
        np.minimum.at(least, group.ravel(), np.abs(branches.x_pu[ac]))
        np.maximum.at(most, group.ravel(), np.abs(branches.x_pu[ac]))
        self.x_pu = np.where(most > 10 * least, np.sqrt(least * most), np.abs(branches.x_pu[ac][first]))

        self.of_branch = np.full(len(branches), -1)
        self.of_branch[ac] = group.ravel()
        self.gain, self.share = np.zeros((2, len(branches)))
        self.gain[ac] = self.x_pu[self.of_branch[ac]] / branches.x_pu[ac]
        self.share[ac] = sign * self.gain[ac]
        self.curvature = branches.loss_factor * self.share**2
        self._ranges = {emergency: self._branch_range(emergency) for emergency in (False, True)}

    def __len__(self) -> int:
        return len(self.start)

    def total(self, per_branch: Floats) -> Floats:
        return np.bincount(self.of_branch[self.ac], per_branch[self.ac], len(self)).astype(float)

    def flows(self, angle_rad: Floats) -> Floats:
        """u, also where there are no circuits."""
        return (angle_rad[self.start] - angle_rad[self.end] - self.shift_rad) / self.x_pu

    @cached_property
    def incidence(self) -> sp.csr_matrix:
        """Corridors x buses: 1 at the start and -1 at the end."""
        return self._at_ends(1.0, -1.0)

    @cached_property
    def angles_to_flows(self) -> sp.csr_matrix:
        return self._at_ends(1 / self.x_pu, -1 / self.x_pu)

    @cached_property
    def losses_to_buses(self) -> sp.csr_matrix:
        return self._at_ends(0.5, 0.5).T.tocsr()

    def _at_ends(self, at_start: float | Floats, at_end: float | Floats) -> sp.csr_matrix:
        values = np.concatenate([np.broadcast_to(value, len(self)) for value in (at_start, at_end)])
        places = np.tile(np.arange(len(self)), 2), np.r_[self.start, self.end]
        return sp.csr_matrix((values, places), shape=(len(self), self._n_bus))

    def branch_range(self, emergency: bool) -> tuple[Floats, Floats]:
        """Each branch's flow limits, as limits on its corridor's u."""
        return self._ranges[emergency]

    def range(self, circuits: Ints, emergency: bool) -> tuple[Floats, Floats]:
        """The limits that the circuits in service put on u."""
        low, high = self._ranges[emergency]
        live = self.ac[circuits[self.ac] > 0]
        lower, upper = np.full(len(self), -np.inf), np.full(len(self), np.inf)
        np.maximum.at(lower, self.of_branch[live], low[live])
        np.minimum.at(upper, self.of_branch[live], high[live])
        return lower, upper

    def range_without_one(self, circuits: Ints, branches: Ints) -> tuple[Floats, Floats]:
        """The emergency limits on the corridor of each of these branches, once it has lost one circuit."""
        live = self.ac[circuits[self.ac] > 0]
        corridor, own, limits = self.of_branch[live], self.of_branch[branches], []
        for sign, limit in zip((-1, 1), self._ranges[True], strict=True):
            tightest, second = np.full((2, len(self)), np.inf)
            np.minimum.at(tightest, corridor, sign * limit[live])
            binds = sign * limit[live] == tightest[corridor]
            np.minimum.at(second, corridor[~binds], sign * limit[live][~binds])
            alone = np.bincount(corridor, circuits[live] * binds, len(self))[own] == 1
            limits.append(
                sign * np.where(alone & (sign * limit[branches] == tightest[own]), second[own], tightest[own])
            )
        return limits[0], limits[1]

    @cached_property
    def members(self) -> list[list[tuple[int, float, float]]]:
        """Each corridor's branches with their gain and curvature, as lists: edits touch too few for NumPy to pay."""
        members: list[list[tuple[int, float, float]]] = [[] for _ in range(len(self))]
        columns = (self.of_branch, np.arange(len(self.gain)), self.gain, self.curvature)
        for corridor, branch, gain, curvature in zip(*(column[self.ac].tolist() for column in columns), strict=True):
            members[corridor].append((branch, gain, curvature))
        return members

    @cached_property
    def member_table(self) -> Ints:
        """Corridors x the most members of any: their branches in order, and then -1."""
        table = np.full((len(self), max(map(len, self.members), default=1)), -1)
        for row, members in zip(table, self.members, strict=True):
            row[: len(members)] = [member[0] for member in members]
        return table

    def _branch_range(self, emergency: bool) -> tuple[Floats, Floats]:
        share = np.where(self.share == 0, 1.0, self.share)
        low, high = (limit / share for limit in self._branches.limits(emergency))
        return np.where(share > 0, low, high), np.where(share > 0, high, low)


_KNOWN: WeakKeyDictionary[Grid, Corridors] = WeakKeyDictionary()


def corridors_of(grid: Grid) -> Corridors:
    if grid not in _KNOWN:
        _KNOWN[grid] = Corridors(grid.branches, grid.n_bus)
    return _KNOWN[grid]
