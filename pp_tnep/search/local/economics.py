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
from .priced import PricedDescent
from .pricing import Pricing, StageCosts

logger = logging.getLogger(__name__)

_SAMPLE_SHARE = 0.35  # of the time that is left, for one sample while a larger one can follow
_REVIEWS_LEFT = 5.0  # pricing all steps is only worth it while there is time for as many
_TIMING_SHARE = 0.2  # of a sample's time, for moving circuits between stages
_SETTLED = 2e-3  # of the investment: a sample that gains less agrees with the one before
_MOST_SAMPLES = 6  # each is twice as large as the last


class Economics:
    def __init__(self, local: LocalSearch, pricing: Pricing, record: Record) -> None:
        self._local, self._pricing, self._record, self._study = local, pricing, record, pricing.study
        self._clock = local.stage(0).clock
        self._surprises: dict[tuple[int, bool], dict[int, Floats]] = {}
        self._reviewed: tuple[Plan, float] | None = None

    def offer(self, plan: Plan) -> None:
        """A plan that holds. Its objective is estimated from the last one that was priced on all steps."""
        pricing, linked = self._pricing, self._pricing.is_linked(plan)
        objective = pricing.objective(plan, linked)
        if self._reviewed and not pricing.is_exact:
            objective += self._reviewed[1] - pricing.objective(self._reviewed[0], linked)
        if math.isfinite(objective):
            self._record.offer(
                plan, Score(rules.violation(self._study, plan), objective), linked or not pricing.is_exact
            )

    def cheaper(self, *plans: Plan) -> Plan:
        return min(plans, key=lambda plan: self._pricing.objective(plan, self._pricing.is_linked(*plans)))

    def matters(self) -> bool:
        """Whether any limit has a shadow price, or any candidate could pay for itself."""
        for stage, built in enumerate(self._local.plan):
            costs = StageCosts(self._pricing, self._local.plan, stage, True)
            worth = costs.point(built).limits.price.sum() + np.maximum(costs.savings(built), 0).sum()
            if worth > 1e-2 * self._local.stage(stage).tabu.cost.min(initial=math.inf):
                return True
        return False

    def improve(self) -> None:
        pricing, clock, plan, samples = self._pricing, self._clock, self._local.plan, 0
        evaluator = self._local.evaluator
        while True:
            before, left = plan.copy(), clock.remaining - self._local.kept_seconds / 2
            is_last = pricing.is_exact or left < _REVIEWS_LEFT * evaluator.pricing_s / 2
            converged = self._search((1.0 if is_last else _SAMPLE_SHARE) * left)
            linked, samples = pricing.is_linked(before, plan), samples + 1
            gain = pricing.objective(before, linked) - pricing.objective(plan, linked)
            logger.info("  on %d steps: a gain of %.6g%s", pricing.size, gain, "" if converged else ", cut short")
            self._local.ran_out = not converged
            is_settled = converged and samples > 1 and gain <= _SETTLED * self._study.investment(plan)
            if is_last or is_settled or samples == _MOST_SAMPLES:
                return
            is_new = not (self._reviewed and np.array_equal(self._reviewed[0], plan))
            if is_new and clock.remaining > _REVIEWS_LEFT * evaluator.pricing_s:
                began = clock.elapsed
                self._reviewed = plan.copy(), pricing.review(plan)
                evaluator.keep_time_to_price(clock.elapsed - began)
                self._record.offer(plan, Score(rules.violation(self._study, plan), self._reviewed[1]))
                logger.info("  on all steps: %.8g", self._reviewed[1])
            pricing.grow(2)

    def _search(self, seconds: float) -> bool:
        """Each stage builds for itself and those after it. Then circuits may come a stage later, or sooner."""
        local, clock, last = self._local, self._clock, self._study.n_stage - 1
        end, converged = clock.elapsed + seconds, True
        turns = [(stage, True) for stage in range(last + 1)] + [(stage, False) for stage in range(last - 1, -1, -1)]
        shares = np.array([(last + 1 - stage) / (last + 1) if carried else _TIMING_SHARE for stage, carried in turns])
        for number, (stage, carried) in enumerate(turns):
            search, plan = local.stage(stage), local.plan
            least = np.maximum(local.least[stage], plan[stage - 1] if stage else 0)
            search.built = plan[stage].copy()
            search.limit(
                least,
                np.maximum(least, np.minimum(local.most[stage], math.inf if carried else plan[stage + 1]).astype(int)),
            )
            search.tabu.surprise = self._surprises.setdefault((stage, carried), search.tabu.surprise)
            costs = StageCosts(self._pricing, plan, stage, carried)
            until = clock.elapsed + (end - clock.elapsed) * shares[number] / shares[number:].sum()
            descent = PricedDescent(search, until, partial(self._note, stage, costs), costs)
            descent.run()
            converged &= descent.has_converged
            local.holds = local.confirm(stage)
            plan[:] = costs.plan_with(search.built)
        if local.holds and not any(local.fails(stage) for stage in range(last + 1)):
            self.offer(plan)
        return converged

    def _note(self, stage: int, costs: StageCosts) -> None:
        """A plan is only on record once it is known to hold, which is at once where shedding has no limit."""
        study = self._study
        if (
            study.shed_limit_pu == math.inf
            and not len(self._local.stage(stage).working)
            and (study.preventive or not study.outages)
        ):
            self.offer(costs.plan_with(self._local.stage(stage).built))
