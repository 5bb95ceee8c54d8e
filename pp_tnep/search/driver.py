"""One search from start to finish: which steps each method takes, and when it stops."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..model.clock import Clock, TimeUp
from ..model.operation.security import pays_to_screen
from ..model.problem.representatives import with_representatives
from ..model.problem.study import Plan, Study
from . import rules, sizes
from .evaluator import Evaluator
from .exact.bounds import plain_bound
from .finalists import conclude, look_for_ties
from .genetic.cbga import Cbga
from .genetic.islands import Archipelago, worth_workers
from .genetic.vgch import Vgch
from .hybrid import Hybrid
from .interrupt import interruptible
from .least_shed import least_shed_plan
from .record import Record
from .regional.strategy import CrowdedSearch
from .settings import Outcome, Settings, StopReason
from .twins import Twins

_CBGA_PATIENCE = 500
_IDLE_ROUNDS = 2
_PROOF_WORK = 2.5e6  # nodes times rows
_MOST_ROUNDS = 40  # of the MILP, each after a false plan
_MOST_RESERVED = 0.25  # of the time limit, for the final verification; twice that for long profiles


def solve(study: Study, settings: Settings) -> Outcome:
    """Search, and verify the best plan afresh. Ctrl-C and the time limit end the search, not the verification."""
    twins = Twins(study)
    search = _Search(
        with_representatives(twins.study), replace(settings, starts=tuple(map(twins.merged, settings.starts)))
    )
    clock, record = search.clock, search.record
    with interruptible(clock):
        try:
            reason = search.run()
        except TimeUp:
            reason = "interrupted" if clock.interrupted else "time_limit"
        record.step = "verifying"
        seconds = 0.0 if clock.interrupted else settings.seconds - clock.elapsed
        return conclude(study, twins, record, search.unchecked, reason, clock, seconds, settings.workers)


class _Search:
    def __init__(self, study: Study, settings: Settings) -> None:
        self.study, self.settings = study, settings
        self.clock = Clock(0.97 * settings.seconds)
        self.record = Record(self.clock, settings.on_progress)
        self.record.lower_bound = plain_bound(study)
        self.rng = np.random.default_rng(settings.seed)
        self.evaluator = Evaluator(study, self.clock)
        self.hybrid = Hybrid(self.evaluator, self.record, settings.genetic, self.rng)
        self.vgch, self.brancher = self.hybrid.cbga.vgch, self.hybrid.brancher
        self._bounded = False
        self.unchecked: Plan = study.candidates.at_least.astype(np.int64)
        """Worth verifying if nothing feasible is known: the first plan, perhaps half pruned, or the least-shed one."""

    def run(self) -> StopReason:
        method, record = self.settings.method, self.record
        self._reserve_time_to_verify()
        plans: list[Plan] = []
        if method in ("auto", "milp") and sizes.is_crowded(self.study):
            crowded = CrowdedSearch(self.vgch, record, self.rng, self.settings)
            try:
                crowded.run()
            finally:
                self.unchecked, self._bounded, plans = crowded.plan, crowded.has_bound, crowded.others
            if crowded.is_final:
                return "proved" if record.proved else "time_limit" if crowded.ran_out else "stalled"
        plans = self._construct() + plans
        reason: StopReason = "constructed"
        if method == "cbga":
            reason = self._breed_as_published(plans)
        elif method != "vgch":
            reason = self._breed_and_recombine(plans)
        self._bound()
        if not record.score.feasible:
            record.step = "shedding least"
            self.unchecked = least_shed_plan(self.hybrid.cbga, self.unchecked)
            record.offer(self.unchecked, self.evaluator.score(self.unchecked))
        elif method != "vgch":
            look_for_ties(self.evaluator, record, self.brancher if method != "cbga" else None)
        return "proved" if record.proved else reason

    def _construct(self) -> list[Plan]:
        record = self.record
        plans = [self.unchecked, *(rules.legalise(self.study, start, self.rng) for start in self.settings.starts)]
        if self.study.prices.shed:  # a route over several new corridors saves nothing until it is whole
            serving = Vgch(Evaluator(replace(self.study, shed_limit_pu=0.0), self.clock))
            plans.append(serving.improve(self.unchecked.copy()))
        for plan in plans:
            record.offer(self.vgch.improve(plan), self.evaluator.score(plan))
        # The bound may end the run at once, and may not get its turn later.
        if not record.score.feasible or self.settings.seconds < math.inf or sizes.is_large(self.study):
            self._bound()
        return plans

    def _reserve_time_to_verify(self) -> None:
        """Verification solves each condition, refines its dispatch and tries each outage. Scale from one cold LP."""
        study, clock = self.study, self.clock
        began = clock.elapsed
        self.evaluator.failure(0, self.unchecked[0], quick=True)
        lps = 3.0 if study.losses == "none" else 20.0
        if not pays_to_screen(study, len(study.conditions)):  # or else the evaluator keeps time for the outages
            lps += 0.1 * len(study.outages)
        lps *= len(study.conditions) if study.exhaustive or study.prices_operation else 4 * study.n_stage
        reserve = lps * (clock.elapsed - began)
        clock.seconds = max(
            clock.seconds - reserve, (1 - _MOST_RESERVED * (1 if study.exhaustive else 2)) * clock.seconds
        )

    def _bound(self) -> None:
        if not (self.record.proved or self._bounded):
            self.record.step, self._bounded = "bounding", True
            self.brancher.relax()

    def _breed_as_published(self, plans: list[Plan]) -> StopReason:
        options = self.settings.genetic
        cbga = Cbga(self.vgch, self.record, options, self.rng)
        self.record.step = "breeding"
        for plan in plans[1:]:
            cbga.admit(plan)
        cbga.populate(plans[0])
        cbga.evolve(options.stall_iterations or _CBGA_PATIENCE)
        return "iterations" if cbga.exhausted else "stalled"

    def _breed_and_recombine(self, plans: list[Plan]) -> StopReason:
        hybrid, study = self.hybrid, self.study
        self.record.step = "breeding"
        for plan in plans:
            hybrid.cbga.admit(plan)
        hybrid.cbga.populate(plans[0])
        hybrid.breed(0)

        proof_is_near = sizes.proof_is_near(study, hybrid.cbga.best) and not hybrid.many_states
        if proof_is_near:
            hybrid.polish()
        if self.settings.method == "milp":
            self._rounds(0 if proof_is_near else 1)
            self._prove(math.inf)
            return "stalled"

        if self.settings.brief and self.record.score.feasible:
            self._rounds(0 if proof_is_near or sizes.is_large(study) else 1)
            return "stalled"
        if proof_is_near:
            self._prove(_PROOF_WORK)
        self._rounds(_IDLE_ROUNDS + hybrid.many_states)
        if sizes.has_many_parts(study, hybrid.cbga.best) and not (self.record.proved or hybrid.many_states):
            hybrid.second_opinion()
        if not self.record.score.feasible:
            self._prove(10 * _PROOF_WORK)
        elif sizes.proof_may_follow(study) and not hybrid.many_states:
            self._prove(_PROOF_WORK)
        return "stalled"

    def _rounds(self, patience: int) -> None:
        """Recombine and breed in turn, until `patience` rounds in a row find nothing."""
        hybrid, record, workers = self.hybrid, self.record, self.settings.workers
        islands = Archipelago(hybrid, workers) if workers > 1 and worth_workers(hybrid) else None
        idle, bred = 0, True
        while not record.proved and idle < patience:
            before = record.score
            if islands:
                islands.round(idle)
            else:
                if not bred:
                    hybrid.breed(idle)
                hybrid.recombine(idle)
            idle, bred = 0 if record.score < before else idle + 1, False

    def _prove(self, work: float) -> None:
        self.record.step = "branching"
        # Nothing but exclusion tightens the MILP under two-phase losses, so it might never end.
        endless = self.study.losses == "two_phase" and self.settings.seconds == math.inf
        self.brancher.prove(work, _MOST_ROUNDS if endless or work < math.inf else math.inf)
