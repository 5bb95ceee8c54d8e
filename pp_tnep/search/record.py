"""What a search has found so far."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from ..model.clock import Clock
from ..model.problem.study import Plan
from . import rules
from .evaluator import Score
from .settings import Milestone

GAP_CLOSED = 1e-6
"""The relative gap at which a plan counts as proved."""

_REPORT_EVERY_S = 0.2


class Record:
    """`on_plan` and `on_bound` hear of each gain. A gap within `enough` stops the clock."""

    def __init__(
        self,
        clock: Clock,
        on_progress: Callable[[Milestone], None] | None = None,
        on_plan: Callable[[Plan, Score], None] | None = None,
        on_bound: Callable[[float], None] | None = None,
        enough: float = 0.0,
    ) -> None:
        self._enough = enough
        self._clock, self._on_progress, self._on_plan, self._on_bound = clock, on_progress, on_plan, on_bound
        self._reported_s = 0.0
        self._plans: dict[bytes, tuple[Score, Plan]] = {}
        self._estimated: bytes | None = None
        self.best: Plan | None = None
        self.on_first_plan: Callable[[], None] | None = None
        self.first_plan: Plan | None = None
        """That was known to hold. Those with an estimate may not have been checked in every step."""
        self.score = Score(math.inf, math.inf)
        self.lower_bound = -math.inf
        self.step = "constructing"
        self.history: list[Milestone] = []

    @property
    def objective(self) -> float:
        """Of the best feasible plan."""
        return self.score.objective if self.score.feasible else math.inf

    @property
    def proved(self) -> bool:
        """Whether the best plan is optimal, or it is certain that there is none."""
        return self._estimated is None and closes(self.lower_bound, self.objective)

    def is_within(self, gap: float) -> bool:
        return closes(self.lower_bound, self.objective, max(gap, GAP_CLOSED))

    @property
    def gap(self) -> float:
        """In the currency."""
        return max(self.objective - self.lower_bound, 0.0) if self.lower_bound < math.inf else 0.0

    def offer(self, plan: Plan, score: Score, is_estimate: bool = False, wins_ties: bool = False) -> bool:
        """Note a plan with its full verdict, and say whether it is the best so far.

        An objective that `is_estimate` stands only until the next plan that holds.
        """
        if score.feasible:
            if self.first_plan is None and self.on_first_plan:
                self.on_first_plan()
            self._withdraw_estimate(score.objective)
            self.first_plan = plan.copy() if self.first_plan is None else self.first_plan
            self._estimated = rules.key(plan) if is_estimate and rules.key(plan) not in self._plans else None
        better = score < self.score and not (score.feasible and closes(score.objective, self.objective, 1e-10))
        if score.feasible:
            self._plans.setdefault(rules.key(plan), (score, plan.copy()))
        if wins_ties and score == self.score and score.feasible:
            self.best, self._plans = plan.copy(), {rules.key(plan): (score, plan.copy())} | self._plans
        if better:
            self.best, self.score = plan.copy(), score
            if score.feasible:
                self.history.append(self._milestone())
                if self._on_plan:
                    self._on_plan(plan, score)
        self.tick()
        return better

    def _withdraw_estimate(self, objective: float) -> None:
        if self._estimated is not None:
            del self._plans[self._estimated]
            self.score, self.best = next(iter(self.ranked()), (Score(math.inf, math.inf), None))
            floor = min(objective, self.objective)
            self.history = [replace(each, objective=max(each.objective, floor)) for each in self.history]

    def raise_bound(self, bound: float) -> None:
        if bound > self.lower_bound:
            logged = self.history[-1].lower_bound if self.history else -math.inf
            self.lower_bound = bound
            if self._on_bound:
                self._on_bound(bound)
            if self.proved or not closes(logged, bound, 2e-3):
                self.history.append(self._milestone())
        self.tick()

    def ranked(self, estimates: bool = True) -> list[tuple[Score, Plan]]:
        """The feasible plans, best first."""
        entries = (entry for key, entry in self._plans.items() if estimates or key != self._estimated)
        return sorted(entries, key=lambda entry: entry[0])

    def tick(self, verified: float | None = None) -> None:
        if self._enough and self._estimated is None and self.score.feasible and self.is_within(self._enough):
            self._clock.is_satisfied = True
        if self._on_progress and self._clock.elapsed >= self._reported_s + _REPORT_EVERY_S:
            self._reported_s = self._clock.elapsed
            self._on_progress(replace(self._milestone(), verified=verified))

    def _milestone(self) -> Milestone:
        bound = min(self.lower_bound, self.objective)
        return Milestone(self._clock.elapsed, self._clock.lp_solves, self.objective, bound, self.step)


def closes(bound: float, objective: float, gap: float = GAP_CLOSED) -> bool:
    return bound >= objective or (math.isfinite(objective) and objective - bound <= gap * abs(objective))
