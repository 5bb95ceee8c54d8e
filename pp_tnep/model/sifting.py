"""An LP with few rows and many bounded columns, solved by sifting.

Nearly all of a dispatch's columns rest at a bound. HiGHS sees only those near the margin; the duals then price the
others, and any that should move joins. The optimum is that of the whole LP.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .clock import Clock
from .problem.grid import Floats, Ints, Mask
from .solver import INF, Basis, Matrix, Simplex

_WORKING = 48  # columns of each block, beside the basic ones
_LINKED_BLOCKS = 16  # in an LP of so many, prices shift further, and each further solve is dear
_ACTIVE = 170  # those that moved most in the last solves
_MEMORY = 0.99
_PRICE_TOLERANCE = 1e-9

_LOOSE, _TIGHT, _IN_RESERVE, _EXCEEDED = range(4)


class Columns:
    """All bounds are finite. The last solution stays with them, and starts the next solve."""

    def __init__(self, cost: Floats, lower: Floats, upper: Floats) -> None:
        self.cost, self.lower, self.upper = cost, lower, upper
        self.value = self.price = np.zeros(len(cost))
        """`cost - price` is the reduced cost."""
        self.basic: Mask = np.zeros(len(cost), bool)
        self.kept = self.basic
        """These are never left out: they have often moved, or rows without a penalty need them."""
        self._activity: Floats | float = 0.0
        self._was_at_top = self.basic
        self.first = 0  # in the LP at hand

    def start_as(self, other: Columns) -> None:
        self.price, self.basic = other.price, other.basic
        if len(self.cost) > _ACTIVE:
            at_top = other.price > other.cost
            self._activity = _MEMORY * other._activity + ((at_top != other._was_at_top) | other.basic)
            self._was_at_top = at_top
            self.kept = self._activity > np.partition(self._activity, -_ACTIVE)[-_ACTIVE]


class Dense(NamedTuple):
    """What some columns add to some rows."""

    columns: Columns
    matrix: Floats

    def times(self, values: Floats) -> Floats:
        return self.matrix @ values

    def priced(self, duals: Floats) -> Floats:
        return duals @ self.matrix

    def entries(self, working: Mask) -> tuple[Ints, Ints, Floats]:
        """Rows, columns and values, by column."""
        which = working.nonzero()[0]
        count = len(self.matrix)
        return np.tile(np.arange(count), len(which)), which.repeat(count), self.matrix.T[which].ravel()


class Sparse(NamedTuple):
    """As `Dense`, by its entries. No two lie at one place."""

    columns: Columns
    n_row: int
    row: Ints
    column: Ints
    value: Floats

    def times(self, values: Floats) -> Floats:
        return np.bincount(self.row, self.value * values[self.column], self.n_row)

    def priced(self, duals: Floats) -> Floats:
        return np.bincount(self.column, self.value * duals[self.row], len(self.columns.cost))

    def entries(self, working: Mask) -> tuple[Ints, Ints, Floats]:
        kept = working[self.column]
        return self.row[kept], self.column[kept], self.value[kept]


class Rows:
    """`lower <= sum of terms <= upper`.

    With a `penalty`, a row may exceed `upper` at that price. It then pays `reserve_price` for its last `reserve`.
    """

    def __init__(
        self, terms: Sequence[Dense | Sparse], upper: Floats, lower: Floats | None = None, penalty: Floats | None = None
    ) -> None:
        self.terms, self.upper, self.lower, self.penalty = terms, upper, lower, penalty
        self.reserve: Floats | None = None
        self.reserve_price = 0.0
        self.status: Ints = np.zeros(len(upper), np.int8)
        self.dual = self.excess = np.zeros(len(upper))

    @property
    def tight(self) -> Mask:
        return self.status != _LOOSE


class SiftingLp:
    def __init__(self, clock: Clock) -> None:
        self._simplex = Simplex(clock)

    def solve(self, blocks: Sequence[Columns], groups: Sequence[Rows]) -> bool:
        """Leaves the solution with the columns and the rows, and says whether there is one."""
        first = 0
        for block in blocks:
            block.first, first = first, first + len(block.cost)
        names = "cost", "lower", "upper", "price", "basic", "kept"
        cost, lower, upper, price, basic, kept = (_joined([getattr(block, name) for block in blocks]) for name in names)
        reduced, free = cost - price, upper > lower
        value = np.where(reduced < 0, upper, lower)
        distance = np.where(free & ~basic, np.abs(reduced), INF)
        near = _WORKING if len(blocks) < _LINKED_BLOCKS else 3 * _WORKING
        working = basic | kept | _joined([_least(distance[_span(block)], near) for block in blocks])
        more = _WORKING * max(len(blocks) // 4, 1)
        while True:
            found = self._solve_among(working, cost, lower, upper, value, basic, groups)
            if found is None:
                if (working | ~free).all():
                    return False
                working, basic = working | free, np.zeros(len(cost), bool)
                continue
            price, basic = np.zeros(len(cost)), found
            for rows in groups:
                for term in rows.terms:
                    price[_span(term.columns)] += term.priced(rows.dual)
            now, outside = cost - price, free & ~working
            against = np.where(reduced < 0, now, -now)
            if not (against[outside] > _PRICE_TOLERANCE + 1e-13 * np.abs(price[outside])).any():
                break
            # A ratio test along the way from the old prices to the new: who changes sides first, joins first.
            before = np.abs(reduced)
            ratio = np.where(outside & (against > -before / 2), before / np.maximum(before + against, 1e-300), INF)
            working, more = working | _least(ratio, more), 2 * more
        for block in blocks:
            block.value, block.price, block.basic = (values[_span(block)] for values in (value, price, basic))
        return True

    def _solve_among(
        self,
        working: Mask,
        cost: Floats,
        lower: Floats,
        upper: Floats,
        value: Floats,
        basic: Mask,
        groups: Sequence[Rows],
    ) -> Mask | None:
        """With the other columns at their `value`, which is updated. Returns the basic columns."""
        which, resting = working.nonzero()[0], np.where(working, 0.0, value)
        entries, floors, ceilings, slacks, first = [], [], [], [], 0
        for rows in groups:
            count, given = len(rows.upper), np.zeros(len(rows.upper))
            for term in rows.terms:
                span = _span(term.columns)
                given += term.times(resting[span])
                row, column, coefficient = term.entries(working[span])
                entries.append((row + first, column + span.start, coefficient))
            floors.append(np.full(count, -INF) if rows.lower is None else rows.lower - given)
            ceilings.append(rows.upper - given if rows.reserve is None else rows.upper - given - rows.reserve)
            own = np.arange(first, first + count)
            if rows.penalty is not None:
                slacks.append((own, rows.penalty, np.full(count, INF), rows.status == _EXCEEDED))
            if rows.reserve is not None:
                slacks.append((own, np.full(count, rows.reserve_price), rows.reserve, rows.status == _IN_RESERVE))
            first += count
        row, column, coefficient = map(_joined, zip(*entries, strict=True))
        if len(entries) > 1 or not isinstance(groups[0].terms[0], Dense):
            order = np.argsort(column, kind="stable")
            row, column, coefficient = row[order], column[order], coefficient[order]
        slack_row, slack_cost, slack_top, slack_basic = map(_joined, zip(*slacks, strict=True))
        count = len(slack_row)
        matrix = Matrix(
            np.concatenate([column.searchsorted(which), np.arange(len(row), len(row) + count)]),
            np.concatenate([row, slack_row]),
            np.concatenate([coefficient, np.full(count, -1.0)]),
        )
        solution = self._simplex.solve(
            np.concatenate([cost[which], slack_cost]),
            (np.concatenate([lower[which], np.zeros(count)]), np.concatenate([upper[which], slack_top])),
            matrix,
            (_joined(floors), _joined(ceilings)),
            Basis(np.concatenate([basic[which], slack_basic]), _joined([rows.status for rows in groups]) == _LOOSE),
        )
        if solution is None:
            return None
        values, duals, basis = solution
        value[which], basic = values[: len(which)], np.zeros(len(cost), bool)
        basic[which], first, slack = basis.columns[: len(which)], 0, len(which)
        for rows in groups:
            count = len(rows.upper)
            rows.dual, rows.status = duals[first : first + count], (~basis.rows[first : first + count]).view(np.int8)
            if rows.penalty is not None:
                rows.excess = values[slack : slack + count]
                rows.status[basis.columns[slack : slack + count]], slack = _EXCEEDED, slack + count
            if rows.reserve is not None:
                rows.status[basis.columns[slack : slack + count]], slack = _IN_RESERVE, slack + count
            first += count
        return basic


def _span(block: Columns) -> slice:
    return slice(block.first, block.first + len(block.cost))


def _joined(parts: Sequence[Floats]) -> Floats:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _least(values: Floats, count: int) -> Mask:
    """At most so many, of those that are finite."""
    if len(values) <= count:
        return values < INF
    chosen = np.zeros(len(values), bool)
    chosen[values.argpartition(count)[:count]] = True
    return chosen & (values < INF)
