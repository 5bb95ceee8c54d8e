"""The time that a search keeps back for the final check of its plan."""

from __future__ import annotations

import math

from ..model.clock import Clock
from ..model.operation.goal import Goal
from ..model.operation.verification import estimated_seconds
from ..model.problem.study import Plan, Study

_SAFETY = 1.25
_FURTHER_WORKER = 0.6  # of the speed of the first
# The most that is kept, as shares of the time limit.
_FOR_A_GUESS = 0.25  # the grid with nothing built takes far more LPs than a plan will
_FOR_CHECKS = 0.5
_FOR_PRICING = 0.9
_FOR_THE_CLOSEST = 0.4


class Reserve:
    """`study` is the one that will be verified. Each report replaces the last of its kind.

    Attributes:
        pricing_s: what dispatching all steps at least cost takes on one core; 0 until that is known.
    """

    def __init__(self, study: Study, clock: Clock, workers: int = 1) -> None:
        self._study, self._clock, self._limit_s, self._workers = study, clock, clock.seconds, workers
        self.plans = 1
        """How many may have to be priced at the end."""
        self.pricing_s = self._for_checks_s = self._for_pricing_s = self._for_closest_s = 0.0

    def keep_for_closest(self, wanted: bool) -> None:
        """While no plan is known within a budget, there may be none."""
        self._for_closest_s = _FOR_THE_CLOSEST * self._limit_s if wanted and self._limit_s < math.inf else 0.0
        self._keep()

    def guess(self) -> float:
        """Before any plan is known. Returns the seconds that the check of no new circuits would take."""
        plan = self._study.candidates.at_least
        seconds = estimated_seconds(self._study, plan, Goal.of(self._study)) / self._speed(plan)
        if self._study.prices_operation:
            self._for_pricing_s = min(_SAFETY * seconds, _FOR_A_GUESS * self._limit_s)
        else:
            self._for_checks_s = min(_SAFETY * seconds, _FOR_A_GUESS * self._limit_s)
        self._keep()
        return seconds

    def estimate_pricing(self, plan: Plan) -> None:
        """On a few of the steps. Without a time limit nothing may depend on the machine's speed."""
        if self._limit_s < math.inf:
            self.note_pricing(plan, estimated_seconds(self._study, plan, Goal.of(self._study)))

    def note_pricing(self, plan: Plan, seconds: float) -> None:
        self.pricing_s = seconds
        self._for_pricing_s = min(_SAFETY * self.plans * seconds / self._speed(plan), _FOR_PRICING * self._limit_s)
        self._keep()

    def note_check(self, seconds: float) -> None:
        """Of all states of one stage. Verifying takes longer, as it also finds the peak loadings."""
        wanted = min(4 * seconds, _SAFETY * seconds + 10) * self._study.n_stage
        self._for_checks_s = min(wanted, _FOR_CHECKS * self._limit_s)
        self._keep()

    def _speed(self, plan: Plan) -> float:
        is_linked = self._study.links_steps(self._study.circuits(plan[-1]))
        return 1.0 if is_linked else 1 + _FURTHER_WORKER * (self._workers - 1)

    def _keep(self) -> None:
        self._clock.reserved = max(self._for_checks_s, self._for_pricing_s) + self._for_closest_s
