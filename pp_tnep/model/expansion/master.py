"""The cheapest fractions of circuits that meet a set of cuts.

On a meshed grid nearly every candidate helps every cut a little, so the LP holds only the circuits that its duals
favour. The bound is worked out from those duals over all circuits, so it holds however far the LP got.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..clock import Clock
from ..problem.grid import Floats, Ints
from ..solver import Basis, Matrix, Simplex
from .cut import Cut

_NEW_COLUMNS = 150
_PATIENCE = 3  # solves in which a cut has had room, or a column has been idle, before it leaves
_MOST_PRICINGS = 30
_LAST_RESORT = 1e7  # typical circuits: the price of meeting all cuts with nothing, so that the LP has an optimum
_NOISE = 1e-7
_ROUNDING = 1e-9  # of a cut


class Master:
    """`cost` is candidates x the columns of `counts`, beyond the first.

    Attributes:
        shares: in that shape, what the last solution builds.
        excess: by priced condition, what it pays for an hour beyond the floor.
    """

    def __init__(self, cost: Floats, counts: Ints, hours: dict[int, float], clock: Clock) -> None:
        self._simplex, self._counts, self._shape = Simplex(clock), counts, counts.shape
        self._unit = float(np.median(cost[cost > 0])) if cost.any() else 1.0
        self._cost = cost.ravel() / self._unit
        self._is_offered = (np.diff(counts, prepend=counts[:, :1]) > 0).ravel()
        self._place = dict(zip(hours, range(len(hours)), strict=True))
        self._hours = np.array(list(hours.values())) / self._unit
        self.cuts: list[Cut] = []
        self._help, self._need, self._row_age = np.zeros((0, cost.size)), np.zeros(0), np.zeros(0, int)
        self._columns, self._column_age = np.zeros(0, int), np.zeros(cost.size, int)
        # The columns are the circuits, the excess costs and a last resort; the rows are the candidates and the cuts.
        self._basis = Basis(np.zeros(cost.size + len(hours) + 1, bool), np.ones(len(cost), bool))
        self.shares, self.excess, self.bound = np.zeros(counts.shape), dict.fromkeys(hours, 0.0), 0.0

    @property
    def binding(self) -> list[Cut]:
        return [cut for cut, age in zip(self.cuts, self._row_age, strict=True) if not age]

    def missing(self, cut: Cut) -> float:
        """What the last solution lacks of it."""
        table, paid = self._table(cut), self.excess[cut.condition] / cut.lack if cut.is_priced else 0.0
        return float(1 - paid - table[:, 0].sum() - ((table - table[:, :1]) * self.shares[cut.candidates]).sum())

    def _table(self, cut: Cut) -> Floats:
        return np.c_[cut.help, cut.help[:, -1] + cut.slope * np.maximum(cut.most + 1 - cut.help.shape[1], 0)]

    def solve(self, cuts: list[Cut]) -> None:
        """With these further cuts."""
        if not cuts:
            return
        help_, need = np.zeros((len(cuts), *self._shape)), np.ones(len(cuts)) - _ROUNDING
        for number, cut in enumerate(cuts):
            table = self._table(cut)
            help_[number, cut.candidates], need[number] = table - table[:, :1], need[number] - table[:, 0].sum()
        if any(
            not cut.is_priced and each.max(axis=1).sum() < needed
            for cut, each, needed in zip(cuts, help_, need, strict=True)
        ):
            self.bound = np.inf
            return
        self._forget_idle()
        self.cuts, self._row_age = self.cuts + cuts, np.r_[self._row_age, np.zeros(len(cuts), int)]
        self._help, self._need = np.r_[self._help, help_.reshape(len(cuts), -1)], np.r_[self._need, need]
        self._basis = self._basis._replace(rows=np.r_[self._basis.rows, np.ones(len(cuts), bool)])
        worth = help_.reshape(len(cuts), -1) * self._is_offered / (self._cost + _NOISE)
        entering = np.unique(worth.argmax(axis=1))
        for _ in range(_MOST_PRICINGS):
            self._columns = np.union1d(self._columns, entering[self._is_offered[entering]])
            if (duals := self._solve_held()) is None:
                return
            reduced = np.where(self._is_offered, self._cost - duals @ self._help, np.inf).reshape(self._shape)
            self.bound = max(self.bound, self._unit * (duals @ self._need + reduced.min(axis=1).clip(max=0).sum()))
            held = np.zeros(len(reduced))
            np.minimum.at(held, self._columns // self._shape[1], reduced.ravel()[self._columns])
            gain = (held - reduced.min(axis=1)) / (self._cost.reshape(self._shape).max(axis=1) + _NOISE)
            best = np.argsort(-gain)[: min(_NEW_COLUMNS, np.count_nonzero(gain > _NOISE))]
            if not len(entering := best * self._shape[1] + reduced[best].argmin(axis=1)):
                break
        self._row_age = np.where(self._basis.rows[len(self._counts) :], self._row_age + 1, 0)
        self._column_age = np.where(self.shares.ravel() > 0, 0, self._column_age + 1)

    def _forget_idle(self) -> None:
        kept = self._row_age < _PATIENCE
        self.cuts = [cut for cut, keep in zip(self.cuts, kept, strict=True) if keep]
        self._help, self._need, self._row_age = self._help[kept], self._need[kept], self._row_age[kept]
        self._basis = self._basis._replace(rows=self._basis.rows[np.r_[np.ones(len(self._counts), bool), kept]])
        is_idle = (self._column_age >= _PATIENCE) & ~self._basis.columns[: len(self._cost)]
        self._columns = self._columns[~is_idle[self._columns]]
        self._column_age[is_idle] = 0

    def _solve_held(self) -> Floats | None:
        """The cuts' duals, within what the hours of their conditions can pay for."""
        held, n_cut, n_hour = self._columns, len(self.cuts), len(self._hours)
        candidates, of_column = np.unique(held // self._shape[1], return_inverse=True)
        priced = np.flatnonzero([cut.is_priced for cut in self.cuts])
        place = np.array([self._place[self.cuts[k].condition] for k in priced], int)
        paying = 1 / np.array([self.cuts[k].lack for k in priced]) / self._hours[place]
        once = sp.csr_matrix(
            (np.ones(len(held)), (of_column, np.arange(len(held)))), shape=(len(candidates), len(held))
        )
        excess = sp.csr_matrix((paying, (priced, place)), shape=(n_cut, n_hour))
        helping = np.where(np.abs(self._help[:, held]) > _NOISE, self._help[:, held], 0.0)
        blocks = [[once, None, None], [sp.csr_matrix(helping), excess, sp.csr_matrix(np.ones((n_cut, 1)))]]
        matrix = sp.bmat(blocks, format="csc")
        columns = np.r_[held, len(self._cost) + np.arange(n_hour + 1)]
        rows = np.r_[candidates, len(self._counts) + np.arange(n_cut)]
        found = self._simplex.solve(
            np.r_[self._cost[held], np.ones(n_hour), _LAST_RESORT],
            (np.zeros(len(columns)), np.r_[np.ones(len(held)), np.full(n_hour + 1, np.inf)]),
            Matrix(matrix.indptr, matrix.indices, matrix.data),
            (
                np.r_[np.full(len(candidates), -np.inf), self._need],
                np.r_[np.ones(len(candidates)), np.full(n_cut, np.inf)],
            ),
            Basis(self._basis.columns[columns], self._basis.rows[rows]),
        )
        if found is None:
            return None
        values, duals, basis = found
        self._basis.columns[:], self._basis.rows[:] = False, True
        self._basis.columns[columns], self._basis.rows[rows] = basis
        self.shares = np.zeros(self._shape)
        self.shares.ravel()[held] = values[: len(held)].clip(0, 1)
        self.excess = dict(zip(self._place, (values[len(held) : -1] / self._hours).tolist(), strict=True))
        duals = np.maximum(duals[len(candidates) :], 0)
        duals[priced] /= np.maximum(np.bincount(place, duals[priced] * paying), 1)[place]
        return duals
