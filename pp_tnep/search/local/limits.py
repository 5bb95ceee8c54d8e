"""The limits that the search watches, as functions of the angles across corridors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...model.expansion.separation import Suspect
from ...model.flows.topology import Topology
from ...model.problem.grid import Floats, Ints, Mask
from ...model.problem.study import State
from .moves import Moves

SAFETY = 1e-5
"""Of a limit, so that no verdict hangs on rounding."""

_STRANDED_RAD = 1e2  # an angle that only a loaded bridge reaches
_BY_LIMIT = ("constant", "price")


class Coefficients(NamedTuple):
    """What a plan makes of each term: it is `times * (slope * angle + bias)`, after the loss of this susceptance."""

    times: Ints
    bias: Floats  # -inf while its corridor has no circuit
    failing_susceptance: Floats


@dataclass(frozen=True, eq=False)
class Limits:
    """A limit is exceeded, as a share of itself, by its `constant` plus its terms.

    A term is `weight * (sign * angle - reach)`, with the angle across one corridor, in one state, after one outage or
    none. Its reach is that of the corridor's tightest circuit in service. A branch's limit has one term. An interface
    has one for each member, and so has a conflict: limits that no dispatch keeps together, weighed by their duals.

    A limit with a `price` may be exceeded at that price. All others must hold.
    """

    limit: Ints  # each term's, in rising order
    corridor: Ints
    failing: Ints  # a branch, or whichever stands in its place; -1 for none
    column: Ints  # the state's, among the injections
    sign: Floats
    weight: Floats
    reach_rad: Floats  # a column for each of the corridor's branches, and a last one that holds in any case
    counted: Ints  # the branch for each of whose circuits the term counts; -1 for once
    constant: Floats
    price: Floats

    @staticmethod
    def none(moves: Moves) -> Limits:
        whole, real, width = np.zeros(0, int), np.zeros(0), moves.corridors.member_table.shape[1] + 1
        return Limits(whole, whole, whole, whole, real, real, np.zeros((0, width)), whole, real, real)

    @staticmethod
    def of_branches(
        moves: Moves,
        topology: Topology,
        where: tuple[Ints, Ints | int, Ints | int],
        sign: Floats | float,
        rating: Floats | None,
        intact: Ints | None = None,
    ) -> Limits:
        """`where` is each one's corridor, failing branch and column. Where `topology` is that after an outage, the
        `intact` circuits tell which branches it has taken.
        """
        corridors, circuits = topology.corridors, topology.circuits
        corridor, failing, column, signs = (np.array(each) for each in np.broadcast_arrays(*where, sign))
        members, (used, place) = corridors.member_table[corridor], np.unique(column, return_inverse=True)
        reach, emergency = np.full(members.shape, np.inf), (failing >= 0) | topology.emergency
        for kind in np.unique(emergency).tolist():
            ends = corridors.branch_range(kind, None if rating is None else rating[:, used])
            low, high = (end[members] if rating is None else end[members, place[:, None]] for end in ends)
            reach[emergency == kind] = np.where(signs[:, None] > 0, high, -low)[emergency == kind]
        reach[members < 0] = np.inf
        if intact is not None:
            reach[(intact[members] > 0) & (circuits[members] == 0)] = np.inf
        reach *= corridors.x_pu[corridor, None]
        live = circuits[members] > (members == failing[:, None])
        size = np.where(live, reach, np.inf).min(axis=1, initial=np.inf)
        size = np.where(np.isinf(size), reach.min(axis=1, initial=np.inf), size)
        weight, count = 1 / np.maximum(np.abs(size), 1e-3 * corridors.x_pu[corridor]), len(corridor)
        weight[np.isinf(size)] = 1.0
        reach = np.column_stack([reach, np.full(count, np.inf)])
        terms = corridor, moves.original[failing], column, signs * 1.0, weight, reach, np.full(count, -1)
        return Limits(np.arange(count), *terms, np.full(count, SAFETY), np.zeros(count))

    @staticmethod
    def of_bridges(moves: Moves, failing: Ints, column: Ints, flow: Floats) -> Limits:
        """That each failing circuit is no loaded bridge. A short or lightly loaded one strands a smaller angle."""
        corridor, count = moves.corridors.of_branch[failing], len(failing)
        reach = np.full((count, moves.corridors.member_table.shape[1] + 1), np.inf)
        reach[:, -1] = np.clip(0.3 * np.abs(flow) * moves.corridors.x_pu[corridor] / moves.detour, 1e-9, _STRANDED_RAD)
        terms = corridor, moves.original[failing], column, np.sign(flow), 1 / reach[:, -1], reach, np.full(count, -1)
        return Limits(np.arange(count), *terms, np.zeros(count), np.zeros(count))

    @staticmethod
    def of_interface(moves: Moves, number: int, sign: float, column: int, links_pu: float) -> Limits:
        """`links_pu` is what links add to its flow, less what they widen it by."""
        grid, corridors = moves.study.grid, moves.corridors
        assert grid.interfaces
        way, widening = sign * grid.interfaces.sign[number], grid.interfaces.raise_pu[number]
        branch = np.flatnonzero(((way != 0) | (widening != 0)) & ~grid.branches.is_link)
        corridor, count = corridors.of_branch[branch], len(branch)
        reach = np.full((count, corridors.member_table.shape[1] + 1), np.inf)
        reach[:, -1] = widening[branch]
        slope = way[branch] * corridors.share[branch] / corridors.x_pu[corridor]
        most = grid.interfaces.max_pu[number] if sign > 0 else -grid.interfaces.min_pu[number]
        terms = corridor, np.full(count, -1), np.full(count, column), slope, np.ones(count), reach, branch
        found = Limits(np.zeros(count, int), *terms, np.array([links_pu - most + SAFETY * abs(most)]), np.zeros(1))
        return found.scaled(np.array([1 / max(abs(most), 1.0)])).only(np.full(1, count > 0))

    @staticmethod
    def joined(first: Limits, *others: Limits) -> Limits:
        parts = (first, *others)
        starts = np.cumsum([0, *map(len, parts)])
        arrays = {each.name: np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(first)}
        arrays["limit"] = np.concatenate([part.limit + start for part, start in zip(parts, starts, strict=False)])
        return Limits(**arrays)

    def __len__(self) -> int:
        return len(self.constant)

    @cached_property
    def first(self) -> Ints:
        """Each limit's first term."""
        return np.searchsorted(self.limit, np.arange(len(self)))

    @property
    def are_single(self) -> bool:
        return len(self.limit) == len(self)

    @cached_property
    def is_bridge(self) -> Mask:
        return (np.isfinite(self.reach_rad[:, -1]) & (self.counted < 0))[self.first]

    @cached_property
    def place(self) -> Ints:
        """By limit, a number that is the same for those on one element and in one direction."""
        first = self.first
        return (self.corridor[first] * 3 + self.is_bridge + 2 * (self.counted[first] >= 0)) * 2 + (self.sign[first] > 0)

    def distinct(self) -> Limits:
        """Of the same limit, the first stays."""
        first = self.first
        key = (((self.column[first] << 21) + self.failing[first] + 1) << 24) + self.place
        interface = np.where(self.counted[first] >= 0, self.constant, 0.0)  # several may start with the same member
        order = np.lexsort((interface, key))
        is_new = (np.diff(key[order], prepend=-1) != 0) | (np.diff(interface[order], prepend=np.nan) != 0)
        return self.only(np.sort(order[is_new]))

    def terms_of(self, which: Any) -> Ints:
        """Those of these limits, in their order."""
        which = np.arange(len(self))[which]
        if self.are_single:
            return which
        size = np.diff(self.first, append=len(self.limit))[which]
        return np.repeat(self.first[which] - (np.cumsum(size) - size), size) + np.arange(size.sum())

    def only(self, which: Any) -> Limits:
        terms = self.terms_of(which)
        arrays = {
            each.name: getattr(self, each.name)[which if each.name in _BY_LIMIT else terms] for each in fields(self)
        }
        arrays["limit"] = np.cumsum(np.isin(terms, self.first)) - 1 if not self.are_single else np.arange(len(terms))
        return Limits(**arrays)

    def scaled(self, factor: Floats) -> Limits:
        return replace(self, weight=self.weight * factor[self.limit], constant=self.constant * factor)

    def summed(self) -> Limits:
        """One limit with all the terms."""
        return replace(self, limit=0 * self.limit, constant=self.constant.sum(keepdims=True), price=np.zeros(1))

    def total(self, terms: Floats) -> Floats:
        """Each limit's excess, from its terms on the last axis."""
        return (terms if self.are_single else np.add.reduceat(terms, self.first, axis=-1)) + self.constant

    def coefficients(
        self, moves: Moves, terms: Ints | slice, circuits: Callable[[Ints], Ints], failing: Ints
    ) -> Coefficients:
        """`circuits` counts those of a table of branches with a row for each term, and `failing` is what fails now."""
        members, reach = moves.corridors.member_table[self.corridor[terms]], self.reach_rad[terms]
        counts = circuits(np.column_stack([members, self.counted[terms], failing]))
        susceptance = moves.failing_susceptance[failing] * (counts[:, -1] > 0)
        live = counts[:, :-2] > (members == np.where(susceptance != 0, failing, -1)[:, None])
        tightest = np.minimum(np.where(live, reach[:, :-1], np.inf).min(axis=1, initial=np.inf), reach[:, -1])
        count = np.where(self.counted[terms] < 0, 1, counts[:, -2])
        return Coefficients(count, -self.weight[terms] * tightest, susceptance)


class Conflict(NamedTuple):
    """Limits that no dispatch of a condition keeps together, on some plan."""

    condition: int
    suspects: tuple[Suspect, ...]

    @staticmethod
    def of(moves: Moves, state: State, limits: Limits, terms: Any) -> Conflict:
        """The state's outage is that of the terms that name no failing branch."""
        found = np.c_[moves.outage[limits.failing[terms]], limits.corridor[terms], np.sign(limits.sign[terms])]
        rows = found.astype(int).tolist()
        return Conflict(state.condition, tuple(Suspect(state.outage if own < 0 else own, *rest) for own, *rest in rows))
