"""Benders' decomposition: a MILP over the circuits alone, which learns a cut from each plan of its own that fails.

On a large grid a few separate parts are congested, and each has a few cures. Some tens of cuts then prove the optimum,
where a MILP with the grid in it does not get past its first nodes.
"""

from __future__ import annotations

import numpy as np

from ...model.problem.study import Plan
from .. import rules
from ..genetic.guided import GuidedCbga
from .branching import Brancher

_MASTER_WORK = 1.0  # work units
_IDLE_WORK = 2.0  # without a real gain, after which the cuts are taken to be too weak
_PROMISING_GAP = 0.1  # within it they get six times as long
_REAL_GAIN = 0.1  # of the gap
_WORK_PER_BUS = 3e-6  # of a round of local redispatch
_PLANS_TRIED = 2
_DEARER = 1.15  # than the best plan: beyond that, pruning seldom makes up for it


class Decomposition:
    def __init__(self, brancher: Brancher, cbga: GuidedCbga) -> None:
        assert cbga.evaluator.pool
        self._brancher, self._cbga, self._pool = brancher, cbga, cbga.evaluator.pool
        self._study, self._evaluator, self._record = cbga.study, cbga.evaluator, cbga.record

    def run(self) -> None:
        record, clock = self._record, self._evaluator.clock
        record.step, idle, gap, allowed = "decomposing", 0.0, record.gap, _MASTER_WORK
        while not record.proved and idle < _IDLE_WORK * (6 if record.is_within(_PROMISING_GAP) else 1):
            known, solves = len(self._pool.cuts), clock.lp_solves
            plans, work = self._brancher.cheapest_within(self._pool.cuts, allowed)
            for plan in plans[:_PLANS_TRIED]:
                self._complete(plan.astype(np.int64))
            idle += work + (clock.lp_solves - solves) * self._study.grid.n_bus * _WORK_PER_BUS
            if record.gap < (1 - _REAL_GAIN) * gap:
                idle, gap = 0.0, record.gap
            elif len(self._pool.cuts) == known:  # the same master again, which helps only if it was cut short
                if plans or allowed > 2 * _IDLE_WORK:
                    return
                allowed *= 3

    def _complete(self, plan: Plan) -> None:
        """Add what helps the broken cuts most, until the plan holds. Each failure on the way leaves further cuts."""
        study = self._study
        for stage, built in enumerate(plan):
            while failure := self._evaluator.failure(stage, built, quick=True):
                gains = self._pool.gains(self._pool.broken(failure.state.condition, built), built)
                gains *= rules.room(study, plan, stage) > 0
                if failure.state.outage is not None or gains.max() <= 0:
                    break  # the heuristic takes over
                rules.add(plan, stage, (gains / np.maximum(rules.added_cost(study, plan, stage), 1e-100)).argmax())
                if study.investment(plan) > _DEARER * self._record.objective:
                    return
        self._cbga.admit(self._cbga.vgch.improve(plan, worth_checking=self._record.objective))
