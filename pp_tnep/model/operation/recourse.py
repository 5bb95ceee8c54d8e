"""An outage after which some variables may be set anew: their columns, and the rows that tie them to the intact grid's.

Under preventive security those are the links, and the balancing units as far as the losses change. Under a limit on
redispatch all are, and the units rise and fall by at most that in all. With neither, nothing ties them.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..problem.grid import Floats, Ints, Mask
from ..problem.study import Study
from ..sifting import Columns, Rows, Sparse
from .rows import LimitRows, Source
from .segments import ENDLESS_PU, Segments, Variables, matrix
from .setting import Setting, Weights

_LIGHTER = 1e-3  # of a move in the intact grid, which is made whether or not anything fails
_SOONER = 0.01  # of the penalty in the intact grid: an outage that fails does not make the intact grid shed


def term(columns: Columns, coefficients: sp.spmatrix) -> Sparse:
    entries = coefficients.tocoo()
    return Sparse(columns, coefficients.shape[0], entries.row, entries.col, entries.data)


class Freedom:
    """What may change after one kind of outage, for all steps. `low` and `high` are the variables' limits then."""

    def __init__(
        self,
        study: Study,
        variables: Variables,
        intact: Segments,
        ranges: tuple[Floats, Floats],
        is_preventive: bool,
        failed: tuple[int, ...],
    ) -> None:
        self.study, self.variables, (self.low, self.high) = study, variables, ranges
        grid, n_unit = study.grid, len(study.grid.units)
        self.limit_pu = study.redispatch_pu if is_preventive else np.inf
        self.tied: Mask = np.zeros(variables.count, bool)
        """These start from their value in the intact grid. The others are set from nothing."""
        if is_preventive:
            self.tied[: n_unit if self.limit_pu else None] = True
            self.tied[np.r_[variables.links, variables.balancing, variables.sharing, variables.imbalances]] = False
        self.free = (self.high > self.low).any(axis=0) & (~self.tied | (self.limit_pu > 0))
        falls, rises = (self.free & (self.tied | ends.any(axis=0)) for ends in (self.low < 0, self.high > 0))
        self.segments = Segments(study, variables, "redispatch", falls, rises, np.zeros(0, bool), failed)
        self.segments.penalty = self.segments.penalty * _SOONER
        self.is_shed = self.segments.is_shed
        self.segments.penalty[self.is_shed] = 0.0

        self.kept = (
            sp.diags(self.tied * 1.0) @ intact.to_variables @ sp.diags(self.tied[intact.variable] * 1.0)
        ).tocsr()
        self.kept_to_ports = (variables.to_ports @ self.kept).tocsr()
        self.kept_from_ports = self.kept_to_ports.T.tocsr()
        self.moving = np.flatnonzero(self.tied & self.free)

        # By part of the grid, what the variables add without any losses. Its balancing units make that up.
        groups = np.unique(grid.unit_group[grid.balancing > 0]) if is_preventive else np.zeros(0, int)
        counted = np.ones(variables.count)
        counted[np.r_[variables.balancing, variables.sharing]] = 0.0
        members = sp.csr_matrix(grid.bus_group == groups[:, None], dtype=float)
        self.sums = (members @ variables.to_ports[: grid.n_bus] @ sp.diags(counted)).tocsr()
        self.sum_terms = (self.sums @ self.segments.to_variables, self.sums @ (self.kept - intact.to_variables))
        self.coupling_terms = (self.segments.to_variables[self.moving], self.kept[self.moving])


class Recourse:
    """One step after one outage. Its `limits` are set by whoever knows the grid after it."""

    limits: LimitRows

    def __init__(self, freedom: Freedom, column: int, intact: Setting) -> None:
        self.freedom, self._intact = freedom, intact
        low, high, tied = freedom.low[column], freedom.high[column], freedom.tied
        anchor = np.where(tied | freedom.free, 0.0, low)
        moves = np.where(freedom.free, np.where(tied, [[-ENDLESS_PU], [ENDLESS_PU]], [low, high]), 0.0)
        self.setting = setting = Setting(freedom.segments, moves[0], moves[1], anchor, freedom.segments.movement)
        self.anchor = anchor + tied * intact.anchor
        self.sources = [
            Source(setting.columns, freedom.segments.to_ports, freedom.segments.from_ports),
            Source(intact.columns, freedom.kept_to_ports, freedom.kept_from_ports),
        ]
        self.columns, self.rows = [setting.columns], list[Rows]()
        self.idle = 0
        self._soft: list[Rows] = []
        if freedom.is_shed.any():
            shed = term(setting.columns, sp.csr_matrix(freedom.is_shed, dtype=float))
            self._soft.append(Rows([shed], np.full(1, freedom.study.outage_shed_limit_pu)))
        if len(moving := freedom.moving):  # low <= before + rise - fall <= high
            terms = list(map(term, (setting.columns, intact.columns), freedom.coupling_terms))
            self.rows.append(Rows(terms, (high - self.anchor)[moving], (low - self.anchor)[moving]))
        if freedom.sums.shape[0]:
            self._add_exchange()
        self.rows += self._soft

    def _add_exchange(self) -> None:
        """In each part of the grid, `change in units, links and shedding + rise - fall of the balancing units = 0`.

        All that rises stays within the limit, and so does all that falls.
        """
        freedom, own, count = self.freedom, self.setting.columns, self.freedom.sums.shape[0]
        terms = list(map(term, (own, self._intact.columns), freedom.sum_terms))
        if freedom.limit_pu:
            balancing = Columns(np.zeros(2 * count), np.zeros(2 * count), np.full(2 * count, freedom.limit_pu))
            self.columns.append(balancing)
            sign, every = np.repeat([1.0, -1.0], count), np.arange(2 * count)
            terms.append(Sparse(balancing, count, every % count, every, sign))
            moves = np.flatnonzero(freedom.tied[freedom.segments.variable])
            way = np.sign(freedom.segments.movement[moves])
            totals = Sparse(own, 2, 1 * (way < 0), moves, way), Sparse(balancing, 2, every // count, every, sign**2)
            self.rows.append(Rows(totals, np.full(2, freedom.limit_pu)))
        given = freedom.sums @ (self._intact.anchor - self.anchor)
        for side in (1.0, -1.0):
            self._soft.append(Rows([each._replace(value=side * each.value) for each in terms], side * given))

    def start_as(self, other: Recourse) -> None:
        for mine, theirs in zip(self.columns, other.columns, strict=False):
            mine.start_as(theirs)
        for rows, known in zip(self.rows, other.rows, strict=False):
            rows.status = known.status
        self.idle = other.idle + 1

    def weigh(self, weights: Weights, overload: float) -> None:
        self.weights = weights._replace(movement=_LIGHTER * weights.movement)
        self.setting.weigh(self.weights)
        self.limits.set_penalty(overload)
        for number, rows in enumerate(self._soft):
            is_shedding = number == 0 and self.freedom.is_shed.any()
            rows.penalty = np.full(len(rows.upper), weights.penalty * _SOONER if is_shedding else overload)

    @property
    def values(self) -> Floats:
        return self.setting.values + self.freedom.tied * self._intact.values

    @property
    def overload_pu(self) -> float:
        soft = self._soft[int(self.freedom.is_shed.any()) :]
        return float(sum(rows.excess.sum() for rows in (self.limits.rows, *soft)))

    @property
    def shortfall_pu(self) -> float:
        """What it sheds beyond the tolerance, and spills. What was shed before is the intact grid's matter."""
        freedom, own = self.freedom, self.setting.values
        beyond = own[freedom.variables.shed].sum() - freedom.study.outage_shed_limit_pu
        return float(max(beyond, 0.0) + own[freedom.variables.spill].sum())

    def outputs(self, units: Ints, factor: Floats) -> tuple[list[Sparse], Floats]:
        """These units' outputs times `factor`, as terms and a constant."""
        pick = matrix((len(units), len(self.anchor)), (np.arange(len(units)), units, factor))
        parts = (self.setting.columns, self.freedom.segments.to_variables), (self._intact.columns, self.freedom.kept)
        return [term(columns, pick @ mapping) for columns, mapping in parts], pick @ self.anchor
