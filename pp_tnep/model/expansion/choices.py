"""The MILP's investment variables, and the rows that concern them alone."""

from __future__ import annotations

import numpy as np

from ..problem.grid import Floats, Ints
from ..problem.study import Plan, Study
from ..solver import INF, Program
from .cut import Cut
from .disjunctive import Rungs
from .scale import DEAREST, Scale

_CUT_SLACK = 1e-5


class Choices:
    """A switch for each circuit and stage, up to `depth`. One more integer, the tail, counts the circuits beyond."""

    def __init__(
        self,
        program: Program,
        study: Study,
        scale: Scale,
        at_least: Plan | None,
        at_most: Plan | None,
        depth: Ints | None,
    ) -> None:
        self.program, self.study, self.scale = program, study, scale
        self.at_least = study.candidates.at_least if at_least is None else at_least
        self.at_most = study.candidates.at_most if at_most is None else at_most
        # Outages, replacements and alternatives each need a binary for the first new circuit.
        first = bool(study.outages or study.candidates.exclusive or (study.candidates.replaces >= 0).any())
        self._depth = self.at_most[-1] if depth is None else np.maximum(depth, self.at_least[-1] + first)
        self._add_circuits()
        self._add_exclusions()
        self._add_budgets()
        self.ladders = [self._stage_ladders(stage) for stage in range(study.n_stage)]

    def _add_circuits(self) -> None:
        """A binary for each circuit and stage: circuits are built in order, and stay."""
        study, program = self.study, self.program
        room = np.maximum(np.minimum(self.at_most, self._depth + 1) - self.at_least, 0).ravel()
        cell = np.repeat(np.arange(room.size), room)
        self._stage, self._candidate = np.unravel_index(cell, self.at_most.shape)
        begins = np.cumsum(room) - room
        number = np.arange(len(cell)) - begins[cell] + self.at_least.ravel()[cell]  # counted from 0
        self._is_tail = number == self._depth[self._candidate]
        self._size = np.where(self._is_tail, self.at_most.ravel()[cell] - number, 1)
        self._is_tail &= self._size > 1
        self.switch = program.add_columns(len(cell), 0, self._size, self._standing_costs().ravel()[cell], integer=True)

        later = np.flatnonzero(np.diff(cell) == 0) + 1
        program.add_rows(len(later), 0, INF, (self.switch[later - 1], self._size[later]), (self.switch[later], -1.0))

        now = np.flatnonzero(self._stage < study.n_stage - 1)
        next_cell = cell[now] + len(study.candidates)
        place = number[now] - self.at_least.ravel()[next_cell]
        now, then = now[place >= 0], (begins[next_cell] + place)[place >= 0]
        program.add_rows(len(now), 0, INF, (self.switch[then], 1.0), (self.switch[now], -1.0))
        self._number, self._is_first = number, number == 0

    def _standing_costs(self) -> Floats:
        """Stages x candidates, in units. The committed circuits go into the objective's constant."""
        discounts, whole = self.study.discounts, self.study.candidates.cost / self.scale.unit
        least = discounts[discounts > 0].min(initial=1.0)
        cost = self.scale.costs(self.study.candidates.cost * least) / least
        committed = np.diff(self.at_least, axis=0, prepend=0)
        # What is cut off a committed circuit's cost counts at the best discount that it could be built at.
        rest = np.minimum.accumulate(discounts) @ committed @ np.where(cost * least < DEAREST / 2, 0, whole - cost)
        self.program.offset += float(discounts @ committed @ cost + rest)
        return np.outer(-np.diff(discounts, append=0.0), cost)

    def _add_exclusions(self) -> None:
        """`sum(first circuits) <= 1` in each group of alternatives."""
        last = self._is_first & (self._stage == self.study.n_stage - 1)
        for group in self.study.candidates.exclusive:
            row = self.program.add_rows(1, -INF, 1 - np.count_nonzero(self.at_least[-1, group]))
            self.program.add_entries(row, self.switch[last & np.isin(self._candidate, group)], 1.0)

    def _add_budgets(self) -> None:
        """`cost of what stands in the stage - cost of what stood before <= budget`, in shares of the budget."""
        study, committed = self.study, np.diff(self.at_least, axis=0, prepend=0)
        for stage in np.flatnonzero(np.isfinite(study.budgets)):
            share = np.minimum(study.candidates.cost / max(study.budgets[stage], 1e-100), 2.0)
            share[share < 1e-6] = 0.0  # within the solver's tolerance, so left to the check of each plan
            sign = (self._stage == stage) * 1.0 - (self._stage == stage - 1)
            row = self.program.add_rows(1, -INF, 1 - committed[stage] @ share)
            self.program.add_entries(row, self.switch, sign * share[self._candidate])

    def _stage_ladders(self, stage: int) -> tuple[Ints, Rungs]:
        """The circuits that are sure to be there, and the rungs. A branch that may be replaced is a rung too."""
        candidates, program = self.study.candidates, self.program
        sure = self.study.circuits(self.at_least[stage])
        here = self._stage == stage
        replaces = np.where(here & self._is_first, candidates.replaces[self._candidate], -1)
        replaces[sure[replaces] == 0] = -1
        old, which = np.unique(replaces[replaces >= 0], return_inverse=True)
        kept = program.add_columns(len(old), 0, 1)
        program.add_entries(program.add_rows(len(old), 1, 1, (kept, 1.0))[which], self.switch[replaces >= 0], 1.0)
        rungs = Rungs(
            np.r_[candidates.branch[self._candidate[here]], old],
            np.r_[self.switch[here], kept],
            np.r_[np.ones(here.sum(), int), sure[old]],
            np.r_[self._is_tail[here], np.zeros(len(old), bool)],
        )
        sure[old] = 0
        return sure, rungs

    def add_cut(self, cut: Cut) -> None:
        stage, last = self.study.conditions[cut.condition].stage, cut.help.shape[1] - 1
        row_of = np.full(len(self.study.candidates), -1)
        row_of[cut.candidates] = np.arange(len(cut.candidates))
        which = np.flatnonzero((self._stage == stage) & (row_of[self._candidate] >= 0))
        rows, number = row_of[self._candidate[which]], np.minimum(self._number[which], last)
        most_beyond = np.maximum.accumulate(cut.help[:, ::-1], axis=1)[:, ::-1]
        above = np.minimum(number + 1, last)
        gain = np.where(self._is_tail[which], most_beyond[rows, number], cut.help[rows, above]) - cut.help[rows, number]
        gain += cut.slope[rows] * (self._is_tail[which] | (self._number[which] >= last))
        tiny = np.abs(gain) < 1e-7  # the solver would drop them without a word
        row = self.program.add_rows(1, cut.missing(self.at_least[stage]) - _CUT_SLACK - 1e-7 * tiny.sum(), INF)
        self.program.add_entries(row, self.switch[which[~tiny]], gain[~tiny])

    def exclude(self, plan: Plan, stage: int | None = None) -> None:
        """Rule out this plan, or every plan that has its circuits in `stage`."""
        if ((plan < self.at_least) | (plan > np.minimum(self.at_most, self.exact_up_to)))[
            slice(None) if stage is None else stage
        ].any():
            return
        on = self._number < plan[self._stage, self._candidate]
        counted = np.ones(len(on), bool) if stage is None else self._stage == stage
        row = self.program.add_rows(1, 1 - (on & counted).sum(), INF)
        self.program.add_entries(row, self.switch[counted], np.where(on, -1.0, 1.0)[counted])

    def require_outside(self, fewest: Ints, most: Ints) -> bool:
        """Some candidate must end with fewer or more circuits. Says whether one can. `depth` must reach `most`."""
        last = self._stage == self.study.n_stage - 1
        more, fewer = (last & (self._number == count[self._candidate]) for count in (most, fewest - 1))
        row = self.program.add_rows(1, 1 - fewer.sum(), INF)
        self.program.add_entries(row, self.switch[more | fewer], np.where(more, 1.0, -1.0)[more | fewer])
        return bool((more | fewer).any())

    @property
    def exact_up_to(self) -> Ints:
        """By candidate, the circuits that obey the voltage law."""
        has_tail = np.bincount(self._candidate[self._is_tail], minlength=len(self._depth)) > 0
        return np.where(has_tail, self._depth, self.at_most[-1])

    def start_from(self, plan: Plan) -> tuple[Ints, Ints] | None:
        """The switches and their values in `plan`, if it is within the limits."""
        if not ((self.at_least <= plan) & (plan <= self.at_most)).all():
            return None
        return self.switch, np.clip(plan[self._stage, self._candidate] - self._number, 0, self._size)

    def fractional_plan(self, values: Floats) -> Floats:
        cells = self._stage * len(self.study.candidates) + self._candidate
        return self.at_least + np.bincount(cells, values[self.switch], self.at_least.size).reshape(self.at_least.shape)

    def plan(self, values: Floats) -> Plan:
        return self.fractional_plan(np.rint(values)).astype(int)
