"""The first steps on a study with many states: regions where they suit, and walks on a small grid."""

from __future__ import annotations

import math

import numpy as np

from ...model.flows.power_flow import follows_shares
from ...model.problem.scheduled import on_schedule
from ...model.problem.study import Plan
from .. import sizes
from ..evaluator import Evaluator
from ..genetic.vgch import Vgch
from ..record import Record
from ..settings import Settings
from ..walks.bottlenecks import BottleneckWalk, suits_walk
from .planner import RegionalSearch
from .stage_search import has_one_dispatch

_IDLE_WALKS = 5
_SHARE_OF_A_FIRST_STEP = 0.5  # of the time, where the genetic algorithm follows


class CrowdedSearch:
    def __init__(self, vgch: Vgch, record: Record, rng: np.random.Generator, settings: Settings) -> None:
        self._vgch, self._record, self._rng, self._settings = vgch, record, rng, settings
        self._evaluator, self._study = vgch.evaluator, vgch.study
        self.plan: Plan = self._study.candidates.at_least.astype(np.int64)
        """The plan at hand, also when time runs out. It may not be feasible."""
        self.others: list[Plan] = []
        """Further plans for a population."""
        self.is_final = self.has_bound = self.ran_out = False

    def run(self) -> None:
        if self._suits_regions():
            self._search_regions()
        elif self._study.preventive and self._study.shed_limit_pu < math.inf:
            with self._evaluator.clock.share(_SHARE_OF_A_FIRST_STEP):
                self._start_from_schedules()
        if suits_walk(self._study) and not sizes.redispatch_is_local(self._study):
            self._walk()

    def _suits_regions(self) -> bool:
        study, engine = self._study, self._evaluator.engine
        grids = (engine.contingencies(study.circuits(built)).topology for built in self.plan)
        if study.losses == "two_phase" or not all(map(follows_shares, grids)):
            return False
        return self._has_one_dispatch() or (
            bool(study.outages) and not study.preventive and sizes.redispatch_is_local(study)
        )

    def _has_one_dispatch(self) -> bool:
        return has_one_dispatch(self._evaluator.engine, 0, self._study.candidates.at_least[0])

    def _regions(self) -> RegionalSearch:
        regions = RegionalSearch(self._evaluator, self._record, self._rng, self.plan)
        self.plan = regions.plan
        return regions

    def _search_regions(self) -> None:
        study, record, settings = self._study, self._record, self._settings
        # The heuristic's LP sees all that redispatch can do in the intact grid, and knows every kind of candidate.
        if not (self._has_one_dispatch() and self._regions().is_complete):
            self._vgch.improve(self.plan, worth_checking=-math.inf)
        regions = self._regions()
        record.raise_bound(regions.bound())
        self.has_bound = sizes.is_large(study)  # on a small grid, the MILP's relaxation gives a better one
        if not (regions.construct() or record.proved):
            plan = self._vgch.improve(self.plan.copy())
            if (score := self._evaluator.score(plan)).feasible:
                record.offer(plan, score)
                self.plan = plan
                regions = self._regions()

        sees_all = regions.is_complete and not (study.prices_operation or study.shed_limit_pu or study.has_budget)
        nothing_follows = sees_all or settings.first_plan_only or not record.score.feasible
        self.is_final = sizes.is_large(study) and settings.method == "auto" and nothing_follows
        # Where it is proved that no plan exists, the closest one is still worth making cheaper.
        if not settings.first_plan_only and (record.lower_bound == math.inf or not record.proved):
            regions.improve(1.0 if self.is_final else _SHARE_OF_A_FIRST_STEP)
        self.ran_out = self._evaluator.clock.remaining <= regions.kept_seconds
        if record.best is not None and record.score.feasible:
            self.plan = record.best.copy()

    def _start_from_schedules(self) -> None:
        """A plan that is secure at the scheduled dispatch is so with redispatch too, and is found much sooner."""
        study, clock = on_schedule(self._study), self._evaluator.clock
        evaluator = Evaluator(study, clock)
        if study.losses == "two_phase" or not has_one_dispatch(evaluator.engine, 0, self.plan[0]):
            return
        regions = RegionalSearch(evaluator, Record(clock, None), self._rng, self.plan.copy())
        if regions.construct() and (score := self._evaluator.score(regions.plan)).feasible:
            self._record.offer(regions.plan, score)
            self.plan = regions.plan.copy()
            self.others.append(self.plan.copy())

    def _walk(self) -> None:
        """Walk afresh until several walks in a row find nothing cheaper."""
        study, start, cheapest, idle = self._study, self.plan, math.inf, 0
        self._record.step = "walking"
        walker = BottleneckWalk(self._evaluator, self._record, self._rng)
        while idle < _IDLE_WALKS and (plan := walker.walk(start)) is not None:
            self.others.append(plan)
            start, idle = study.candidates.at_least, idle + 1
            if study.investment(plan) < cheapest:
                self.plan, cheapest, idle = plan.copy(), study.investment(plan), 0
