"""The local search of a study that prices operation, on a sample of its steps that grows as needed."""

from __future__ import annotations

import logging
import math
from functools import partial

import numpy as np

from ...model.problem.grid import Floats
from ...model.problem.study import Plan
from .. import rules
from ..evaluator import Score
from ..record import Record
from .planner import LocalSearch
from .priced import Economising
from .pricing import Pricing, StageCosts

logger = logging.getLogger(__name__)

_SAMPLE_SHARE = 0.35  # of the time that is left, for one sample while a larger one can follow
_REVIEWS_LEFT = 5.0  # pricing all steps is only worth it while there is time for as many
_TIMING_SHARE = 0.2  # against 1 for the first stage's own search: for moving circuits between two stages
_SETTLED = 2e-3  # of the investment: a sample that gains less agrees with the one before
_MOST_SAMPLES = 6  # each is twice as large as the last
_NEGLIGIBLE = 0.01  # of the cheapest candidate's cost


class Economics:
    def __init__(self, local: LocalSearch, pricing: Pricing, record: Record) -> None:
        self._local, self._pricing, self._record, self._study = local, pricing, record, pricing.study
        self._reserve, self._clock = local.evaluator.reserve, local.evaluator.clock
        self._surprises: dict[tuple[int, bool], dict[int, Floats]] = {}
        self._reviewed: tuple[Plan, float] | None = None
        self._is_sample_used = False

    def offer(self, plan: Plan) -> None:
        """A plan that holds. Its objective is estimated from the last one that was priced on all steps."""
        pricing, reviewed = self._pricing, self._reviewed
        linked = pricing.is_linked(plan, *(reviewed[:1] if reviewed else ()))
        objective = pricing.objective(plan, linked)
        if reviewed and not pricing.is_exact:
            objective += reviewed[1] - pricing.objective(reviewed[0], linked)
        if math.isfinite(objective):
            score = Score(rules.violation(self._study, plan), objective)
            self._record.offer(plan, score, is_estimate=linked or not pricing.is_exact)

    def estimate(self, plan: Plan) -> float:
        """Of the objective, on the sample that suits the plan at hand."""
        return self._pricing.objective(plan, self._pricing.is_linked(plan))

    def cheaper(self, *plans: Plan) -> Plan:
        return min(plans, key=lambda plan: self._pricing.objective(plan, self._pricing.is_linked(*plans)))

    def matters(self) -> bool:
        """Whether any limit has a shadow price, or any candidate could pay for itself, perhaps in a few steps only."""
        if not self._matters_in_sample() and self.review():
            self._pricing.grow(1)
        return self._matters_in_sample()

    def _matters_in_sample(self) -> bool:
        for stage, built in enumerate(self._local.plan):
            costs = StageCosts(self._pricing, self._local.plan, stage, True)
            worth = costs.point(built).limits.price.sum() + np.maximum(costs.savings(built), 0).sum()
            if worth > _NEGLIGIBLE * self._local.stage(stage).tabu.cost.min(initial=math.inf):
                return True
        return False

    def improve(self) -> None:
        pricing, plan = self._pricing, self._local.plan
        for number in range(_MOST_SAMPLES):
            if self._is_sample_used and not pricing.is_exact:
                pricing.grow(2)
            self._is_sample_used = True
            before, left = plan.copy(), self._clock.remaining - self._local.kept_seconds / 2
            is_last = pricing.is_exact or left < _REVIEWS_LEFT * self._reserve.pricing_s / 2
            converged = self._search((1.0 if is_last else _SAMPLE_SHARE) * left)
            linked, self._local.ran_out = pricing.is_linked(before, plan), not converged
            gain = pricing.objective(before, linked) - pricing.objective(plan, linked)
            logger.info("  on %d steps: a gain of %.6g%s", pricing.size, gain, "" if converged else ", cut short")
            if is_last or (converged and self._reviewed and gain <= _SETTLED * self._study.investment(plan)):
                return
            if number + 1 < _MOST_SAMPLES:
                self.review()

    def review(self) -> bool:
        """Price the plan at hand on all steps, if that is new and there is time."""
        plan, clock = self._local.plan, self._clock
        is_known = self._pricing.is_exact or (self._reviewed and np.array_equal(self._reviewed[0], plan))
        if is_known:
            return False
        self._reserve.estimate_pricing(plan)
        if clock.remaining < _REVIEWS_LEFT * self._reserve.pricing_s:
            return False
        began = clock.elapsed
        objective = self._pricing.review(plan)
        self._reserve.note_pricing(plan, clock.elapsed - began)
        logger.info("  on all steps: %.8g", objective)
        if math.isfinite(objective) and self._local.holds:
            self._reviewed = plan.copy(), objective
            self._record.offer(plan, Score(rules.violation(self._study, plan), objective))
        return True

    def _search(self, seconds: float) -> bool:
        """Each stage builds for itself and those after it. Then circuits may come a stage later, or sooner."""
        local, clock, count = self._local, self._clock, self._study.n_stage
        end, converged, plan = clock.elapsed + seconds, True, local.plan
        turns = [(stage, True) for stage in range(count)] + [(stage, False) for stage in range(count - 2, -1, -1)]
        shares = np.array([1 - stage / count if carried else _TIMING_SHARE for stage, carried in turns])
        for number, (stage, carried) in enumerate(turns):
            search, least = local.stage(stage), np.maximum(local.least[stage], plan[stage - 1] if stage else 0)
            most = local.most[stage] if carried else np.minimum(local.most[stage], plan[stage + 1])
            search.built = plan[stage].copy()
            search.limit(least, np.maximum(least, most))
            surprise = self._surprises.setdefault((stage, carried), search.tabu.surprise)
            costs = StageCosts(self._pricing, plan, stage, carried)
            until = clock.elapsed + (end - clock.elapsed) * shares[number] / shares[number:].sum()
            descent = Economising(costs, surprise, partial(self._note, stage, costs))
            local.crew.run(search, descent, until, descent.on_round)
            converged &= descent.has_converged
            local.confirm(stage)
            plan[:] = costs.plan_with(search.built)
        local.holds = not any(map(local.fails, range(count))) and bool((np.diff(plan, axis=0) >= 0).all())
        if local.holds:
            self.offer(plan)
        return converged

    def _note(self, stage: int, costs: StageCosts) -> None:
        """A plan goes on record at once where shedding has no limit, and no state has ever failed."""
        study, search = self._study, self._local.stage(stage)
        if study.shed_limit_pu == math.inf and not len(search.working) and (study.preventive or not study.outages):
            self.offer(costs.plan_with(search.built))
