"""Handing the best plan over while the search goes on, so that a run that is killed leaves something."""

from __future__ import annotations

import math

import numpy as np

from ..model.operation.verification import assess
from ..model.problem.study import Plan, Study
from . import rules
from .settings import Outcome
from .state import Search
from .twins import Twins

_FIRST_S = 1.0  # a shorter search is sooner repeated than resumed
_PAUSE = 9.0  # times what the last hand-over took, so that they take a tenth of the time
_CHECKS = 3.0  # the first is expected to take so many final checks; none begins with less time left


class Keeper:
    """`study` is the one that plans are verified in."""

    def __init__(self, study: Study, twins: Twins, search: Search) -> None:
        self._study, self._twins, self._search = study, twins, search
        self._tried: Plan | None = None
        self._objective, self._due_s, self._took_s = math.inf, _FIRST_S, 0.0

    def hand_over_if_due(self) -> None:
        search, plan = self._search, self._search.best
        clock, record, settings = search.clock, search.result, search.settings
        needed_s = _CHECKS * max(clock.reserved, self._took_s)
        is_due = max(self._due_s, needed_s) <= clock.elapsed <= settings.seconds - needed_s
        is_new = plan is not None and (self._tried is None or not np.array_equal(plan, self._tried))
        if plan is None or not (settings.on_plan and is_due and is_new and clock.remaining):
            return
        began, self._tried = clock.elapsed, plan.copy()
        found = assess(self._study, self._twins.split(plan), 0.0, settings.workers)
        if found.feasible and not rules.violation(self._study, found.plan) and found.objective < self._objective:
            self._objective = found.objective
            settings.on_plan(
                Outcome(
                    best=found,
                    lower_bound=record.lower_bound,
                    optimal=False,
                    stop_reason="interrupted",
                    alternatives=(),
                    history=tuple(record.history),
                    lp_solves=clock.lp_solves,
                    seconds_to_best=began,
                    copper_plate=search.plate.cost,
                )
            )
        self._took_s = clock.elapsed - began
        self._due_s = clock.elapsed + _PAUSE * self._took_s
