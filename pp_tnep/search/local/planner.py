"""The local search of a whole study, stage by stage."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ...model.clock import TimeUp
from ...model.problem.grid import Ints
from ...model.problem.study import Plan
from .. import rules
from ..genetic.vgch import Vgch
from ..record import Record
from ..settings import GeneticOptions
from .crew import Crew
from .moves import Moves
from .population import Breeding, Population
from .stage import StageSearch

_PRUNING_SHARE = 0.4  # of the time, after which the first plan is checked as it is
_LATER_STAGE_SHARE = 0.6  # of the time left; an earlier stage chooses among far fewer circuits
_CONFIRMED_GAIN = 0.005  # a gain of this share is worth a check of all states before the search ends
_SLOW_CHECK = 8  # where that takes LPs, the gain must be so many times as large, and less with each round
_CHECKS_KEPT_FREE = 2.5  # the time left for the last checks, in checks


class LocalSearch:
    """For the least investment that holds: the last stage first, and each earlier one within the next.

    `offer` is given each plan that holds in every state.
    """

    def __init__(
        self,
        vgch: Vgch,
        record: Record,
        rng: np.random.Generator,
        start: Plan,
        offer: Callable[[Plan], None],
        workers: int = 1,
    ) -> None:
        self.crew = Crew(workers)
        self._vgch, self.evaluator, self._record, self._rng, self._offer = vgch, vgch.evaluator, record, rng, offer
        self._study = study = vgch.study
        self.moves, self.plan = Moves(study), start
        """The plan at hand, which changes in place and may not be feasible."""
        self.holds = self.ran_out = False
        self._stages: dict[int, StageSearch] = {}
        self.least, self.most = study.candidates.at_least.copy(), study.candidates.at_most
        for stage in range(study.n_stage):
            lone = [cut[0] for cut in self.evaluator.bridge_cuts(stage).values() if len(cut) == 1]
            self.least[stage:, lone] = np.maximum(self.least[stage:, lone], study.candidates.at_least[stage, lone] + 1)

    @property
    def kept_seconds(self) -> float:
        """What the search leaves of its time for the last checks."""
        return _CHECKS_KEPT_FREE * sum(search.check_seconds for search in self._stages.values())

    def stage(self, stage: int) -> StageSearch:
        if stage not in self._stages:
            self._stages[stage] = StageSearch(
                self._vgch, self.moves, stage, self.plan[stage], self._rng, self._record.tick
            )
        return self._stages[stage]

    def restart(self, plan: Plan) -> None:
        """From another plan, with all that is known of the limits."""
        self.plan[:] = plan
        for stage, search in self._stages.items():
            search.built = plan[stage].copy()

    def take_up(self, plan: Plan) -> bool:
        """Go on from a plan as it is, and add only what it lacks. Says whether it then holds."""
        self.restart(plan)
        self.holds, holds = False, True
        for stage, search in self._forwards():
            search.take_up()
            holds &= self.confirm(stage)
        if holds:
            self.holds = True
            self._offer_within_budgets()
        return holds

    def mend(self, plan: Plan, cheapen: bool) -> bool:
        """`take_up` on the working sets alone, and perhaps search the regions that `least` and `most` have changed."""
        self.restart(plan)
        for stage, search in self._forwards():
            search.settle()
            if cheapen and not search.overloaded:
                search.search_around(np.flatnonzero(search.built != plan[stage]))
            self.plan[stage] = search.built
            if search.overloaded:
                return False
        return True

    def _forwards(self) -> Iterator[tuple[int, StageSearch]]:
        for stage in range(self._study.n_stage):
            search, least = self.stage(stage), np.maximum(self.least[stage], self.plan[stage - 1] if stage else 0)
            search.limit(least, np.maximum(self.most[stage], least))
            yield stage, search

    def judge(self, plan: Plan) -> Callable[[int, Ints], object]:
        """Whether what stands in a stage fails, for plans with less than this one. The working sets refuse most."""
        self.restart(plan)
        for stage, built in enumerate(plan):
            self.stage(stage).limit(built, built)
            self.stage(stage).settle()
        self.holds = False

        def fails(stage: int, built: Ints) -> object:
            search = self.stage(stage)
            try:
                return search.refuses(built) or self.evaluator.failure(stage, built)
            finally:  # the evaluator's own check is quicker than the final one
                self.evaluator.reserve.note_check(search.check_seconds)

        return fails

    def offer_if_secure(self) -> None:
        if not any(map(self.fails, range(self._study.n_stage))):
            self._offer_within_budgets()

    def construct(self) -> bool:
        """Says whether the plan is feasible."""
        return self._pass(None, _PRUNING_SHARE)

    def improve(self, options: GeneticOptions) -> bool:
        """Until the cost stops falling, or only the time for the last checks is left."""
        return self._pass(options, 1.0)

    def _pass(self, options: GeneticOptions | None, share: float) -> bool:
        try:
            self.holds = self._stage_by_stage(options, share)
        except TimeUp:  # what has been reached is the best there is to show
            for stage, search in self._stages.items():
                self.plan[stage] = search.built
            self.plan[:] = np.minimum(np.maximum.accumulate(self.plan), self.most)
            raise
        if self.holds:
            self._offer_within_budgets()
        return self.holds

    def _offer_within_budgets(self) -> None:
        plan = self.plan.copy()
        rules.spread_over_budgets(self._study, plan)
        self._offer(plan)

    def _stage_by_stage(self, options: GeneticOptions | None, share: float) -> bool:
        last, holds, clock = self._study.n_stage - 1, {}, self.evaluator.clock
        end = clock.elapsed + share * clock.remaining
        for stage in range(last, -1, -1):
            search = self.stage(stage)
            within = self.most[stage] if stage == last else np.minimum(self.most[stage], self.plan[stage + 1])
            if stage < last:
                search.built = within
            search.limit(self.least[stage], np.maximum(within, self.least[stage]))
            checks = _CHECKS_KEPT_FREE * sum(self.stage(k).check_seconds for k in range(stage + 1))
            left = min(end - clock.elapsed, clock.remaining - checks)
            until = clock.elapsed + (_LATER_STAGE_SHARE if stage else 1.0) * left
            search.construct(until)
            if options:
                self._cheapen(search, stage, options, until)
            holds[stage] = self.confirm(stage)
            if not holds[stage] and stage < last:
                search.limit(self.least[stage], self.most[stage])
                holds[stage] = self.confirm(stage)
        for stage in range(1, last + 1):  # an earlier stage may have needed what a later one did not
            if (self.plan[stage - 1] > self.plan[stage]).any():
                self.stage(stage).limit(np.maximum(self.plan[stage - 1], self.least[stage]), self.most[stage])
                holds[stage] = self.confirm(stage)
        return all(holds.values())

    def _cheapen(self, search: StageSearch, stage: int, options: GeneticOptions, until: float) -> None:
        confirmed, rounds = search.cost if self.holds else math.inf, 0

        def on_round() -> None:
            nonlocal confirmed, rounds
            rounds += 1
            gain = _CONFIRMED_GAIN * (1 if search.checks_cheaply else max(_SLOW_CHECK - rounds, 1))
            is_due = search.cost < confirmed * (1 - gain) or self.evaluator.is_known_to_hold(stage, search.built)
            if self._study.n_stage == 1 and is_due:
                confirmed, rounds = search.cost, 0
                if self.confirm(stage):
                    self._offer_within_budgets()
            elif rounds % 2 == 0 and search.clock.elapsed < until:
                search.confirm(exact=False)

        self.crew.run(search, Breeding(options, on_round), until, on_round)
        if search.allow_shedding():
            Population(search, replace(options, population=1), until, on_round).evolve()
        self.ran_out = search.clock.elapsed >= until
        if search.checks_cheaply:  # each region was pruned by itself
            search.move_to(search.tabu.prune(search.point))

    def confirm(self, stage: int) -> bool:
        """Check the stage's plan at hand in all its states, repair it if need be, and take it over."""
        search, evaluator = self.stage(stage), self.evaluator
        # The working set does not look for every dispatch that the engine finds.
        holds = search.confirm() or not evaluator.failure(stage, search.built)
        self.plan[stage] = search.built
        evaluator.reserve.note_check(search.check_seconds)
        return holds

    def fails(self, stage: int) -> bool:
        return bool(self.evaluator.failure(stage, self.plan[stage]))
