"""The regional search of a whole study: the last stage first, and each earlier one within the next."""

from __future__ import annotations

import numpy as np

from ...model.clock import TimeUp
from ...model.problem.grid import Mask
from ...model.problem.study import Plan
from .. import rules
from ..evaluator import Evaluator
from ..record import Record
from .bound import regional_bound
from .stage_search import StageSearch

_PRUNING_SHARE = 0.4  # of the time, after which the first plan is checked as it is
_LATER_STAGE_SHARE = 0.6  # of the time left; an earlier stage chooses among far fewer circuits
_PATIENCE = 6  # regions for each candidate that is built, over which the cost must fall
_WORTHWHILE = 5e-4  # by this share
_CONFIRMED_GAIN = 0.005  # a gain of this share is worth a check of all states before the search ends
_CHECKS_KEPT_FREE = 2.0  # the time left for the last checks, in checks


class RegionalSearch:
    """Moves only plain AC candidates. Links, replacements and alternatives stay as they are in `start`."""

    def __init__(self, evaluator: Evaluator, record: Record, rng: np.random.Generator, start: Plan) -> None:
        self._evaluator, self._record, self._rng = evaluator, record, rng
        self._study = study = evaluator.study
        self.plan = start.copy()
        """The plan at hand, which may not be feasible."""
        self._stages: dict[int, StageSearch] = {}
        movable = self._movable()
        self.is_complete = bool((movable | (study.candidates.at_most == study.candidates.at_least).all(axis=0)).all())
        self.is_complete &= not (study.grid.interfaces or study.grid.stores or study.redispatch_pu)
        """Whether it can move every candidate, and sees every limit and every way to keep it."""
        self._least = np.where(movable, study.candidates.at_least, start)
        self._most = np.where(movable, study.candidates.at_most, start)
        for stage in range(study.n_stage):
            lone = [cut[0] for cut in evaluator.bridge_cuts(stage).values() if len(cut) == 1 and movable[cut[0]]]
            self._least[stage:, lone] = np.maximum(
                self._least[stage:, lone], study.candidates.at_least[stage, lone] + 1
            )

    def _movable(self) -> Mask:
        study, candidates = self._study, self._study.candidates
        branches, which = study.grid.branches, study.candidates.branch
        island = study.grid.islands((study.circuits(self.plan[0]) > 0) & ~branches.is_link)
        movable = (
            ~branches.is_link[which]
            & ~np.isin(which, study.corridors.shifter_branch)
            & (candidates.replaces < 0)
            & (island[branches.start[which]] == island[branches.end[which]])
        )
        for group in candidates.exclusive:
            movable[group] = False
        return movable

    @property
    def kept_seconds(self) -> float:
        """What the search leaves of its time for the last checks."""
        return _CHECKS_KEPT_FREE * sum(search.check_seconds for search in self._stages.values())

    def construct(self) -> bool:
        """Says whether the plan is feasible."""
        self._record.step = "constructing"
        return self._pass(False, _PRUNING_SHARE)

    def improve(self, share: float = 1.0) -> bool:
        """Until the cost stops falling, or this share of the time before the last checks is spent."""
        self._record.step = "searching regions"
        return self._pass(True, share)

    def bound(self) -> float:
        self._record.step = "bounding"
        return regional_bound(self._evaluator, [self._search(k).conditions() for k in range(self._study.n_stage)])

    def _pass(self, improve: bool, share: float) -> bool:
        try:
            return self._stage_by_stage(improve, share) and self._offer()
        except TimeUp:  # what has been reached is the best there is to show
            for stage, search in self._stages.items():
                self.plan[stage] = search.built
            self.plan[:] = np.minimum(np.maximum.accumulate(self.plan), self._study.candidates.at_most)
            raise

    def _stage_by_stage(self, improve: bool, share: float) -> bool:
        last, holds, clock = self._study.n_stage - 1, {}, self._evaluator.clock
        for stage in range(last, -1, -1):
            search = self._search(stage)
            within = self._most[stage] if stage == last else np.minimum(self._most[stage], self.plan[stage + 1])
            if stage < last:
                search.built = within
            search.limit(self._least[stage], np.maximum(within, self._least[stage]))
            checks = _CHECKS_KEPT_FREE * sum(self._search(k).check_seconds for k in range(stage + 1))
            until = clock.elapsed + share * (_LATER_STAGE_SHARE if stage else 1.0) * (clock.remaining - checks)
            search.construct(until)
            if improve:
                self._cheapen(search, stage, until)
            holds[stage] = self._confirm(search, stage)
            if not holds[stage] and stage < last:
                search.limit(self._least[stage], self._most[stage])
                holds[stage] = self._confirm(search, stage)
        for stage in range(1, last + 1):  # an earlier stage may have needed what a later one did not
            if (self.plan[stage - 1] > self.plan[stage]).any():
                self._stages[stage].limit(np.maximum(self.plan[stage - 1], self._least[stage]), self._most[stage])
                holds[stage] = self._confirm(self._stages[stage], stage)
        return all(holds.values())

    def _search(self, stage: int) -> StageSearch:
        if stage not in self._stages:
            self._stages[stage] = StageSearch(
                self._evaluator.engine, stage, self.plan[stage], self._rng, self._record.tick
            )
        return self._stages[stage]

    def _cheapen(self, search: StageSearch, stage: int, until: float) -> None:
        clock, confirmed = self._evaluator.clock, self._record.objective / self._study.discounts[stage]
        best, mark, tried = search.cost, search.cost, 0
        for number, regions in enumerate(search.rounds(until)):
            if self._study.n_stage == 1 and search.checks_cheaply and search.cost < confirmed * (1 - _CONFIRMED_GAIN):
                confirmed = search.cost
                if self._confirm(search, stage):
                    self._offer()
            elif number % 2 and clock.elapsed < until:
                search.confirm(exact=False)
            best, tried = min(best, search.cost), tried + regions
            if tried >= _PATIENCE * np.count_nonzero(search.built):
                if best > mark * (1 - _WORTHWHILE):
                    break
                mark, tried = best, 0

    def _confirm(self, search: StageSearch, stage: int) -> bool:
        # Where power flows find no dispatch, the operation LP has the last word.
        holds = (search.confirm() and not self._evaluator.spans) or not self._evaluator.failure(stage, search.built)
        self.plan[stage] = search.built
        self._evaluator.keep_time_to_verify(search.check_seconds)
        if holds:
            self._evaluator.note_feasible(stage, search.built)
        return holds

    def _offer(self) -> bool:
        plan = self.plan.copy()
        rules.spread_over_budgets(self._study, plan)
        score = self._evaluator.score(plan)
        self._record.offer(plan, score)
        return score.feasible
