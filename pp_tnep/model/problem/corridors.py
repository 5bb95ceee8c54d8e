"""Parallel AC branches, merged: they share one angle difference, so they need one variable and one voltage law."""

from __future__ import annotations

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from .grid import Branches, Floats, Grid, Ints, Mask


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
        leeway = np.zeros((2, len(ac))) if branches.shift_range_rad is None else branches.shift_range_rad[:, ac]
        steered = leeway.any(axis=0)
        keys = np.column_stack([start, end, np.rint(shift * 1e11).astype(np.int64), np.where(steered, ac, -1)])
        _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self.start, self.end, self.shift_rad = start[first], end[first], shift[first]
        # Where reactances lie far apart, only one midway keeps every branch's gain within the solver's sight.
        least, most = np.full(len(first), np.inf), np.zeros(len(first))
        np.minimum.at(least, group.ravel(), np.abs(branches.x_pu[ac]))
        np.maximum.at(most, group.ravel(), np.abs(branches.x_pu[ac]))
        self.x_pu = np.where(most > 10 * least, np.sqrt(least * most), np.abs(branches.x_pu[ac][first]))

        self.of_branch = np.full(len(branches), -1)
        self.of_branch[ac] = group.ravel()
        self.shifters, self.shifter_branch, self.shifter_sign = group.ravel()[steered], ac[steered], sign[steered]
        """The corridors whose shift a dispatch sets. Each has one branch, which this sign turns the corridor's way."""
        self.shift_range_rad = np.sort(leeway[:, steered] * sign[steered], axis=0)
        self.gain, self.share = np.zeros((2, len(branches)))
        self.gain[ac] = self.x_pu[self.of_branch[ac]] / branches.x_pu[ac]
        self.share[ac] = sign * self.gain[ac]
        self.curvature = branches.loss_factor * self.share**2
        self._ranges = {emergency: self._branch_range(emergency) for emergency in (False, True)}

    def __len__(self) -> int:
        return len(self.start)

    def total(self, per_branch: Floats) -> Floats:
        return np.bincount(self.of_branch[self.ac], per_branch[self.ac], len(self)).astype(float)

    def flows(self, angle_rad: Floats, added_rad: Floats | None = None) -> Floats:
        """u, also where there are no circuits. `added_rad` goes by shifter."""
        angle = angle_rad[self.start] - angle_rad[self.end] - self.shift_rad
        if added_rad is not None:
            angle[self.shifters] -= added_rad
        return angle / self.x_pu

    @cached_property
    def incidence(self) -> sp.csr_matrix:
        """Corridors x buses: 1 at the start and -1 at the end."""
        return self._at_ends(1.0, -1.0)

    @cached_property
    def flows_to_buses(self) -> sp.csr_matrix:
        return self.incidence.T.tocsr()

    def bus_matrix(self, susceptance: Floats, earthed: Ints) -> sp.csc_matrix:
        """The susceptance matrix, with 1 more on the diagonal of the `earthed` buses."""
        place, row, first = self._pattern
        diagonal = np.bincount(earthed, minlength=self._n_bus)
        values = np.bincount(place, np.concatenate([diagonal, *[susceptance] * 2, *[-susceptance] * 2]), len(row))
        matrix = sp.csc_matrix((values, row.copy(), first.copy()), shape=(self._n_bus, self._n_bus))
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def _pattern(self) -> tuple[Ints, Ints, Ints]:
        """Of the bus matrix: where each of its terms goes, the entries' rows, and each column's first entry."""
        bus, start, end = np.arange(self._n_bus), self.start, self.end
        cells = np.r_[bus, start, end, start, end] * self._n_bus + np.r_[bus, start, end, end, start]
        cells, place = np.unique(cells, return_inverse=True)
        first = np.searchsorted(cells, np.arange(self._n_bus + 1) * self._n_bus)
        return place, (cells % self._n_bus).astype(np.int32), first.astype(np.int32)

    @cached_property
    def mean_of_ends(self) -> sp.csr_matrix:
        return self._at_ends(0.5, 0.5)

    @cached_property
    def angles_to_flows(self) -> sp.csr_matrix:
        return self._at_ends(1 / self.x_pu, -1 / self.x_pu)

    @cached_property
    def losses_to_buses(self) -> sp.csr_matrix:
        return self.mean_of_ends.T.tocsr()

    def _at_ends(self, at_start: float | Floats, at_end: float | Floats) -> sp.csr_matrix:
        values = np.concatenate([np.broadcast_to(value, len(self)) for value in (at_start, at_end)])
        places = np.tile(np.arange(len(self)), 2), np.r_[self.start, self.end]
        return sp.csr_matrix((values, places), shape=(len(self), self._n_bus))

    def branch_range(self, emergency: bool, rating: Floats | None = None) -> tuple[Floats, Floats]:
        """Each branch's flow limits, as limits on its corridor's u. For `rating`, see `Branches.limits`."""
        return self._ranges[emergency] if rating is None else self._branch_range(emergency, rating)

    def range(self, circuits: Ints, emergency: bool, rating: Floats | None = None) -> tuple[Floats, Floats]:
        """The limits that the circuits in service put on u."""
        members = self.member_table
        return self._tightest(members, circuits[members] > 0, emergency, rating)

    def range_without_one(self, circuits: Ints, branches: Ints, rating: Floats | None = None) -> tuple[Floats, Floats]:
        """The emergency limits on the corridor of each of these branches, once it has lost one circuit."""
        members = self.member_table[self.of_branch[branches]]
        return self._tightest(members, circuits[members] > (members == branches[:, None]), True, rating)

    def _tightest(self, members: Ints, live: Mask, emergency: bool, rating: Floats | None) -> tuple[Floats, Floats]:
        low, high = self.branch_range(emergency, rating)
        lower, upper = (np.full((len(members), *low.shape[1:]), limit) for limit in (-np.inf, np.inf))
        for branch, counts in zip(members.T, (live & (members >= 0)).T, strict=True):
            rows = np.flatnonzero(counts)
            lower[rows], upper[rows] = (
                np.maximum(lower[rows], low[branch[rows]]),
                np.minimum(upper[rows], high[branch[rows]]),
            )
        return lower, upper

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
        order = self.ac[np.argsort(self.of_branch[self.ac], kind="stable")]
        corridor = self.of_branch[order]
        slot = np.arange(len(order)) - np.searchsorted(corridor, corridor)
        table = np.full((len(self), slot.max(initial=0) + 1), -1)
        table[corridor, slot] = order
        return table

    def _branch_range(self, emergency: bool, rating: Floats | None = None) -> tuple[Floats, Floats]:
        share = np.where(self.share == 0, 1.0, self.share)
        low, high = (limit.T / share for limit in self._branches.limits(emergency, rating))
        return np.where(share > 0, low, high).T, np.where(share > 0, high, low).T


_KNOWN: WeakKeyDictionary[Grid, Corridors] = WeakKeyDictionary()


def corridors_of(grid: Grid) -> Corridors:
    if grid not in _KNOWN:
        _KNOWN[grid] = Corridors(grid.branches, grid.n_bus)
    return _KNOWN[grid]
