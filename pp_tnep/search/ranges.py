"""The fewest and the most circuits of each candidate, among the plans that cost little more than the best."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..model.blas import one_thread
from ..model.clock import Clock, TimeUp
from ..model.operation.verification import assess
from ..model.problem.grid import Ints, Mask
from ..model.problem.study import Plan, Study
from . import rules, sizes
from .driver import new_search, solve
from .exact.bounds import committed_cost
from .exact.ranging import Ranging
from .interrupt import interruptible
from .record import closes
from .settings import Settings

_PROVING_SHARE = 0.3  # of the time, for proving the best plan where the result has not
_PUSHING_SHARE = 0.5  # of the rest, where the MILP follows
_ROUNDING = 1e-9
_MOST_MISFITS = 4  # changes that a plan has no room for, before it is checked as it is
_FILLING = 0.85  # of the slack, that a plan uses on its working set; the other states take some more


class Ranges:
    """Every plan here has been checked in all states.

    Attributes:
        examined: by candidate, whether a plan with fewer circuits than `fewest` was looked for.
        is_complete: whether it is proved that no plan within the slack lies outside the ranges.
    """

    def __init__(self, study: Study, plan: Plan, objective: float, slack: float, is_optimal: bool) -> None:
        self._study, self._slack, self._is_optimal = study, slack, is_optimal
        self._objectives: dict[bytes, float] = {rules.key(plan): objective}
        self._plans, self.best, self.objective = [(objective, plan)], plan, objective
        self._closed = {step: np.zeros(len(study.candidates), bool) for step in (-1, 1)}
        self._floor, self.is_complete = -math.inf, False

    @property
    def ceiling(self) -> float:
        return self.objective + (self._slack + _ROUNDING) * abs(self.objective)

    @property
    def plans(self) -> list[Plan]:
        return [plan for objective, plan in self._plans if objective <= self.ceiling]

    def limits(self) -> tuple[Ints, Ints]:
        last = np.array([plan[-1] for plan in self.plans])
        return last.min(axis=0), last.max(axis=0)

    def _can_go(self, step: int) -> Mask:
        """As far as the candidates' own limits and costs tell."""
        study, (fewest, most) = self._study, self.limits()
        candidates = study.candidates
        if step < 0:
            return fewest > candidates.at_least[-1]
        alone = study.discounts.min() * candidates.cost * (most + 1 - candidates.at_least[-1])
        return (most < candidates.at_most[-1]) & (self._floor + alone <= self.ceiling)

    @property
    def examined(self) -> Mask:
        return self.is_complete | self._closed[-1] | ~self._can_go(-1)

    @property
    def proved(self) -> Mask:
        return self._is_optimal & (self.is_complete | ~(self._can_go(-1) | self._can_go(1)))

    @one_thread()
    def explore(self, known: Sequence[Plan], seconds: float, workers: int, tick: Callable[[float], None]) -> None:
        """Until all is settled, time runs out or Ctrl-C is pressed. `tick` hears the share of the time that is gone."""
        clock, self._workers = Clock(seconds), workers
        with interruptible(clock), clock.binding(), suppress(TimeUp):
            settings = Settings(on_progress=lambda _: tick(min(clock.elapsed / seconds, 1.0)))
            self._search = search = new_search(self._study, settings, clock)
            self._floor = committed_cost(self._study) + search.plate.cost
            can_prove = sizes.milp_can_bound(self._study) and not search.lps_are_expensive
            if can_prove and not self._is_optimal:
                self._prove_best(replace(settings, method="milp", seconds=_PROVING_SHARE * clock.remaining))
            for plan in known:
                self._judge(plan)
            if search.can_linearise:
                with clock.share(_PUSHING_SHARE if can_prove else 1.0):
                    self._push()
            if can_prove:
                ranging = Ranging(search.vgch, self.best, self.ceiling, search.record.tick)
                self.is_complete = ranging.widen(self.limits, self._judge)

    def _prove_best(self, settings: Settings) -> None:
        outcome = solve(self._study, replace(settings, starts=(self.best,)), catches_ctrl_c=False)
        if outcome.best.feasible:
            self._note(outcome.best.plan, outcome.best.objective)
            self._is_optimal = closes(outcome.lower_bound, self.objective)

    def _note(self, plan: Plan, objective: float) -> None:
        self._objectives[rules.key(plan)] = objective
        if objective <= self.ceiling:
            self._plans.append((objective, plan.copy()))
        if not closes(objective, self.objective):
            self.best, self.objective = plan.copy(), objective

    def _judge(self, plan: Plan) -> bool:
        """Whether it holds within the slack."""
        if rules.key(plan) not in self._objectives:
            score = self._search.evaluator.score(plan)
            objective = score.objective if score.feasible else math.inf
            if self._search.is_sampled and objective <= self.ceiling:  # mean steps cost no more than the real ones
                found = assess(self._study, plan, 0.0, self._workers, lambda _: self._tick(), with_peaks=False)
                objective = found.objective if found.feasible else math.inf
            self._note(plan, objective)
        return self._objectives[rules.key(plan)] <= self.ceiling

    def _tick(self) -> None:
        self._search.record.tick()
        self._search.clock.check()

    def _push(self) -> None:
        """Drop circuits, dearest first, and then add some, cheapest first. A plan takes as many as fit the slack."""
        local, cost, size = self._search.local, self._study.candidates.cost, math.inf
        local.take_up(self.best)
        for step in (-1, 1):
            while len(open_ := np.flatnonzero(self._can_go(step) & ~self._closed[step])):
                plan, moved = self._changed(open_[np.argsort(step * cost[open_], kind="stable")].tolist(), step, size)
                if moved and not (local.take_up(plan) and self._judge(local.plan)):
                    self._closed[step][moved] = len(moved) == 1
                    size = max(len(moved) // 2, 1)
                elif moved:
                    size *= 2

    def _changed(self, candidates: list[int], step: int, size: float) -> tuple[Plan, list[int]]:
        """The best plan with up to so many of these beyond their range. The local search's limits then keep them so."""
        local, study, target = self._search.local, self._study, self.limits()[step > 0] + step
        local.least, local.most = study.candidates.at_least.copy(), study.candidates.at_most.copy()
        plan, moved, misfits, base = self.best, list[int](), 0, self._estimate(self.best)
        for k in candidates:
            self._tick()
            least, most = local.least.copy(), local.most.copy()
            if step < 0:
                local.most[:, k] = np.minimum(most[:, k], target[k])
            else:
                local.least[-1, k] = target[k]
            is_open = step < 0 or rules.is_open(study, plan[-1])[k]
            holds = is_open and local.mend(plan, cheapen=not study.prices_operation)
            holds = holds and not rules.violation(study, local.plan)
            room = (self.ceiling - self.objective) * (_FILLING if moved else 1.0)
            if holds and self._estimate(local.plan) - base <= room:
                plan, moved = local.plan.copy(), [*moved, k]
            else:
                local.least, local.most, misfits = least, most, misfits + bool(moved)
                self._closed[step][k] = not moved
            if len(moved) >= size or misfits == _MOST_MISFITS:
                break
        return plan, moved

    def _estimate(self, plan: Plan) -> float:
        """Of the objective, but for a constant."""
        return self._search.economics.estimate(plan) if self._study.prices_operation else self._study.investment(plan)
