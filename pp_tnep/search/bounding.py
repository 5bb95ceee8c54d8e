"""Raising the bound by branch and bound, as far as the effort that it takes suggests."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from . import rules, sizes
from .evaluator import Evaluator
from .exact.bounds import plain_bound
from .hybrid import Hybrid, one_stage
from .record import Record

GOOD_GAP = 0.15
"""A run that does not prove its plan tries for a bound this close."""

# In work units; see `Program.solve_mip`.
SHORT_WORK = 1.2
LONG_WORK = 15.0
_ROOT_WORK = 0.1
_PROOF_WORK = 12.0

_MOST_ROUNDS = 40  # of the MILP, each after a false plan
_OTHER_PLANS = 3


class Bounding:
    def __init__(self, search: Hybrid) -> None:
        self._search, self._study, self._record = search, search.study, search.record
        self.done = not sizes.milp_can_bound(search.study)
        self._tried = False

    def try_proof(self) -> None:
        """Once, as soon as the best plan is small enough to promise a small tree."""
        search = self._search
        if not self._tried and sizes.proof_is_near(self._study, search.cbga.best) and not search.many_states:
            self._tried, before = True, self._record.score
            self.prove(SHORT_WORK)
            if self._record.score < before:  # the work went into finding a plan
                self.prove(SHORT_WORK)

    def prove(self, work: float) -> None:
        self._record.step = "branching"
        # Nothing but exclusion tightens the MILP under two-phase losses, so it might never end.
        endless = self._study.losses == "two_phase" and self._search.cbga.evaluator.clock.seconds == math.inf
        self._search.brancher.prove(work, _MOST_ROUNDS if endless or work < math.inf else math.inf)

    def close_in(self, work: float) -> None:
        """Bring the bound near the plan. What that takes says whether a proof is worth trying."""
        record = self._record
        if self.done or record.proved:
            return
        spent = self.narrow(GOOD_GAP, work)
        self.done = record.is_within(GOOD_GAP) or work >= LONG_WORK
        if record.is_within(GOOD_GAP) and sizes.milp_can_prove(self._study):
            # A tree grows exponentially with its bound.
            ahead = record.gap / max(record.lower_bound - self._search.brancher.root_bound, record.gap / 3, 1e-100)
            if spent * max(spent / _ROOT_WORK, 1) ** ahead < _PROOF_WORK:
                self.prove(_PROOF_WORK)

    def narrow(self, gap: float, work: float) -> float:
        """Raise the bound to within `gap` of the best plan, if `work` is enough. Returns what it took."""
        self._record.step = "bounding"
        if self._study.n_stage == 1 or (self._study.standing_cost < 0).any():
            return self._search.brancher.prove(work, _MOST_ROUNDS, gap)
        return 0.0 if self._record.is_within(gap) else self._by_stages(gap, work)

    def _by_stages(self, gap: float, work: float) -> float:
        """Apart, the stages need not agree on their circuits. Each is far easier, and their bounds add up."""
        study, record, spent = self._study, self._record, 0.0
        searches = [self._stage_alone(stage) for stage in range(study.n_stage)]
        records = [search.record for search in searches]
        for stage, search in enumerate(searches):
            missing = (1 - 0.99 * gap) * record.objective - sum(done.lower_bound for done in records[:stage])
            later = sum(other.objective for other in records[stage:])
            own_gap = float(np.clip(1 - missing / later, 0, 1)) if gap and 0 < later < math.inf else 0.0
            spent += search.brancher.prove((work - spent) / (study.n_stage - stage), _MOST_ROUNDS, own_gap)
            record.raise_bound(min(sum(each.lower_bound for each in records), record.objective))
            self._search.stage_plans[stage, rules.key(study.candidates.at_least[stage])] = search.cbga.best[0]
        return spent

    def _stage_alone(self, stage: int) -> Hybrid:
        """A search of the stage's share of the objective, with the best plans that are known for it."""
        study, cbga, clock = self._study, self._search.cbga, self._search.cbga.evaluator.clock
        weight = -np.diff(study.discounts, append=0.0)[[stage]]
        alone = replace(one_stage(study, stage, study.candidates.at_least[stage]), discounts=weight)
        search = Hybrid(Evaluator(alone, clock), Record(clock, lambda _: self._record.tick()), cbga.options, cbga.rng)
        search.record.lower_bound = plain_bound(alone)
        known = [plan for (its_stage, _), plan in self._search.stage_plans.items() if its_stage == stage]
        for built in (*(individual.plan[stage] for individual in cbga.population[: 1 + _OTHER_PLANS]), *known):
            search.cbga.admit(search.cbga.vgch.improve(built[None].copy()))
        return search
