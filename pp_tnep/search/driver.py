"""One search from start to finish: which steps each method takes, and when it stops."""

from __future__ import annotations

import math
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from ..model.clock import Clock, TimeUp
from ..model.operation.goal import Goal
from ..model.operation.survey import has_free_dispatch
from ..model.operation.verification import estimated_seconds
from ..model.problem.representatives import with_representatives
from ..model.problem.study import Plan, Study
from . import rules, sizes
from .bounding import GOOD_GAP, LONG_WORK, SHORT_WORK, Bounding
from .evaluator import Evaluator
from .exact.bounds import plain_bound
from .exact.decomposition import Decomposition
from .finalists import conclude, look_for_ties
from .genetic.cbga import Cbga
from .genetic.islands import Archipelago, worth_workers
from .genetic.vgch import Vgch
from .hybrid import Hybrid
from .interrupt import FinalCheck, interruptible
from .least_shed import least_shed_plan
from .record import Record
from .regional.strategy import CrowdedSearch
from .settings import Outcome, Settings, StopReason
from .twins import Twins
from .walks.bottlenecks import suits_walk
from .walks.exchange import Exchange

_CBGA_PATIENCE = 500
_IDLE_ROUNDS = 2
_CLOSE_GAP = 0.005  # within it, on a grid too large for a proof by the MILP, breeding is unlikely to pay
_FIRST_SHARE = 0.3  # of the population: enough for a plan that prunes a small tree
_BOUNDING_SHARE = 0.15  # of the time limit, for the transport bound of a large grid
_LOSSLESS_SHARE = 0.4  # of the time limit, for the plan that a large grid with losses starts from
_EXCHANGE_SHARE = 0.3  # of the time that is left, before the MILP's bound has its turn
_ROOT_SHARE = 0.6  # of what is then left, for that bound
_MOST_RESERVED = 0.25  # of the time limit, for the final verification of a short study
_LEAST_SEARCHED = 0.1  # of the time limit, however long the verification takes
_SERVING_SHARE = 0.2  # of the time limit of a long study, for a plan that sheds nothing
_CLOSEST_S, _CLOSEST_SHARE = 10.0, 0.25  # at most, for the closest plan of a study that is known to have none
_SAFETY = 1.3
_FURTHER_WORKER = 0.6  # of the speed of the first


def solve(study: Study, settings: Settings, *, hopeless: bool = False, catches_ctrl_c: bool = True) -> Outcome:
    """Search, and verify the best plan afresh. Ctrl-C and the time limit end the search, not the verification.

    Args:
        hopeless: it is proved that there is no plan, so only the closest one is looked for, and briefly.
        catches_ctrl_c: False for a caller who has no use for the plan so far, and gets `KeyboardInterrupt`.
    """
    twins = Twins(study)
    search = _Search(
        with_representatives(twins.study), replace(settings, starts=tuple(map(twins.merged, settings.starts)))
    )
    clock, record, check = search.clock, search.record, search.final_check

    def advance(share: float) -> None:
        record.tick(share)
        check.advance(share)

    with interruptible(clock, check.announce) if catches_ctrl_c else nullcontext():
        try:
            reason = search.run_hopeless(study) if hopeless else search.run(study)
        except TimeUp:
            reason = "interrupted" if clock.interrupted else "proved" if hopeless else "time_limit"
        record.step = "verifying"
        check.begin()
        seconds = 0.0 if clock.interrupted else settings.seconds - clock.elapsed
        return conclude(study, twins, record, search.unchecked, reason, clock, seconds, settings.workers, advance)


class _Search:
    def __init__(self, study: Study, settings: Settings) -> None:
        self.study, self.settings = study, settings
        self.clock = Clock(0.97 * settings.seconds)
        self.final_check = FinalCheck(self.clock, settings.seconds)
        self.record = Record(self.clock, settings.on_progress)
        self.record.lower_bound = plain_bound(study)
        self.rng = np.random.default_rng(settings.seed)
        decomposes = settings.method in ("auto", "milp") and sizes.decomposes(study)
        self.evaluator = Evaluator(study, self.clock, learns=decomposes)
        self.hybrid = Hybrid(self.evaluator, self.record, settings.genetic, self.rng)
        self.vgch, self.brancher = self.hybrid.cbga.vgch, self.hybrid.brancher
        self.bounding = Bounding(self.hybrid)
        self._islands: Archipelago | None = None
        self._bounded = self._walked = False
        self.unchecked: Plan = study.candidates.at_least.astype(np.int64)
        """Worth verifying if nothing feasible is known: the first plan, perhaps half pruned, or the least-shed one."""

    def run(self, whole: Study) -> StopReason:
        method, record = self.settings.method, self.record
        self._reserve_time_to_verify(whole)
        plans: list[Plan] = []
        if method in ("auto", "milp") and sizes.is_crowded(self.study):
            crowded = CrowdedSearch(self.vgch, record, self.rng, self.settings)
            try:
                crowded.run()
            finally:
                self.unchecked, self._bounded, plans = crowded.plan, crowded.has_bound, crowded.others
            self._walked = bool(plans)
            if crowded.is_final:
                return "proved" if record.proved else "time_limit" if crowded.ran_out else "stalled"
        plans = self._construct() + plans
        reason: StopReason = "constructed"
        if method == "cbga":
            reason = self._breed_as_published(plans)
        elif method != "vgch":
            plans += self._exchange()
            if not (method == "auto" and record.is_within(_CLOSE_GAP) and not sizes.milp_can_bound(self.study)):
                self._breed_and_recombine(plans)
            reason = "stalled"
        self._bound()
        if not record.score.feasible:
            record.step = "shedding least"
            self.unchecked = least_shed_plan(self.hybrid.cbga, self.unchecked)
            record.offer(self.unchecked, self.evaluator.score(self.unchecked))
        elif method != "vgch":
            look_for_ties(self.evaluator, record, self.brancher if method != "cbga" else None)
        return "proved" if record.proved else reason

    def run_hopeless(self, whole: Study) -> StopReason:
        clock, record = self.clock, self.record
        record.step, record.lower_bound = "shedding least", math.inf
        self._reserve_time_to_verify(whole)
        clock.seconds = min(clock.seconds, clock.elapsed + min(_CLOSEST_S, _CLOSEST_SHARE * self.settings.seconds))
        clock.reserved = 0.0
        with clock.share(0.3):  # this also finds the steps that bind
            self.vgch.improve(self.unchecked)
        self.unchecked = least_shed_plan(self.hybrid.cbga, self.unchecked)
        clock.check()
        return "proved"

    def _construct(self) -> list[Plan]:
        record = self.record
        plans = [self.unchecked, *(rules.legalise(self.study, start, self.rng) for start in self.settings.starts)]
        if self.evaluator.pool and self.study.losses != "none" and not self.settings.starts:
            with self.clock.share(_LOSSLESS_SHARE):  # those LPs are several times quicker, and leave little to add
                Vgch(Evaluator(replace(self.study, losses="none"), self.clock, learns=True)).improve(plans[0])
        if self.study.prices.shed:  # a route over several new corridors saves nothing until it is whole
            serving = Vgch(Evaluator(replace(self.study, shed_limit_pu=0.0), self.clock))
            with self.clock.share(1.0 if self.study.exhaustive else _SERVING_SHARE):
                plans.append(
                    serving.improve(
                        self.unchecked.copy(), worth_checking=math.inf if self.study.exhaustive else -math.inf
                    )
                )
        if (pool := self.evaluator.pool) and self.vgch.repair(plans[0], np.ones(plans[0].shape[1])):
            self.brancher.relax_within(pool.cuts, self.study.investment(plans[0]))  # pruning may take all the time
            with self.clock.share(_BOUNDING_SHARE):
                self._bound()
        for plan in plans:
            record.offer(self.vgch.improve(plan), self.evaluator.score(plan))
        if self.evaluator.pool:
            Decomposition(self.brancher, self.hybrid.cbga).run()
            self.evaluator.pool = None
        # The bound may end the run at once, and may not get its turn later.
        if not record.score.feasible or self.settings.seconds < math.inf or sizes.is_large(self.study):
            self._bound()
        return plans

    def _exchange(self) -> list[Plan]:
        """On a large grid this gains more than breeding does in the same time. Returns its plan, if it ran."""
        study, record = self.study, self.record
        suits = sizes.decomposes(study) and suits_walk(study) and not study.outages
        if not suits or record.proved or record.best is None or not record.score.feasible:
            return []
        exchange = Exchange(self.evaluator, record, self.rng, record.best)
        if sizes.milp_can_bound(study) and self.settings.method == "auto" and not self.settings.brief:
            with self.clock.share(_EXCHANGE_SHARE):
                exchange.run(patience=0.5)
            self.hybrid.cbga.admit(record.best.copy())
            with self.clock.share(_ROOT_SHARE):
                self.bounding.close_in(LONG_WORK)
            self.bounding.done = True
        exchange.run()
        return [record.best.copy()]

    def _reserve_time_to_verify(self, whole: Study) -> None:
        """In a short study, scale from one cold LP. The evaluator keeps more once it has timed a full check."""
        study, clock, limit = self.study, self.clock, self.settings.seconds
        is_quick = study.exhaustive or not (
            study.prices_operation or study.grid.stores or (study.preventive and has_free_dispatch(study))
        )
        seconds = 0.0
        if not is_quick and limit < math.inf:  # first, as the time may run out in the next LP
            seconds = estimated_seconds(whole, whole.candidates.at_least, Goal.of(whole))
            seconds /= 1 + _FURTHER_WORKER * (self.settings.workers - 1) * (not study.grid.stores)
            if study.prices_operation:
                self.final_check.expect(seconds)
        began = clock.elapsed
        self.evaluator.failure(0, self.unchecked[0], quick=True)
        if limit == math.inf:
            return
        if is_quick:
            lps = (2.0 if study.losses == "none" else 20.0) * (
                len(study.conditions) if study.exhaustive else 4 * study.n_stage
            )
            clock.seconds -= min(lps * (clock.elapsed - began), _MOST_RESERVED * clock.seconds)
        elif not study.prices_operation:
            # A plan that holds takes far fewer LPs than the grid without it, so this stands only until one is timed.
            clock.reserved = min(_SAFETY * seconds, _MOST_RESERVED * limit)
        else:
            clock.seconds = max(clock.seconds - _SAFETY * seconds, _LEAST_SEARCHED * clock.seconds)

    def _bound(self) -> None:
        # Its model has a copy of the grid for each guarded outage, and would take the time that plans need.
        too_large = self.study.preventive and sizes.is_large(self.study) and self.settings.seconds < math.inf
        if not (self._bounded or too_large or self.record.is_within(GOOD_GAP)):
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

    def _breed_and_recombine(self, plans: list[Plan]) -> None:
        """Cheap steps first, each only if those before it have left the plan unproved."""
        hybrid, bounding, study, record = self.hybrid, self.bounding, self.study, self.record
        record.step = "breeding"
        for plan in plans:
            hybrid.cbga.admit(plan)
        hybrid.cbga.populate(plans[0], _FIRST_SHARE)
        bounding.try_proof()
        record.step = "breeding"
        hybrid.cbga.populate(plans[0], 1 - _FIRST_SHARE)
        hybrid.breed(0)
        bounding.try_proof()
        self._rounds(0, 1)

        if self.settings.method == "milp":
            if study.n_stage > 1:
                bounding.narrow(0.0, math.inf)
            bounding.prove(math.inf)
        elif not record.score.feasible:
            self._rounds(1, _IDLE_ROUNDS)
            bounding.prove(LONG_WORK)
        elif not self.settings.brief:
            bounding.close_in(LONG_WORK if sizes.is_large(study) else SHORT_WORK)
            self._rounds(1, 1 if self._walked else _IDLE_ROUNDS + hybrid.many_states)
            if sizes.has_many_parts(study, hybrid.cbga.best) and not (record.proved or hybrid.many_states):
                hybrid.second_opinion()
            bounding.close_in(LONG_WORK)

    def _rounds(self, idle: int, patience: int) -> None:
        """Recombine and breed in turn, until `patience` rounds in a row find nothing, of which `idle` have."""
        hybrid, record, workers = self.hybrid, self.record, self.settings.workers
        if not (self._islands or record.proved) and workers > 1 and worth_workers(hybrid):
            self._islands = Archipelago(hybrid, workers)
        bred = not idle
        while not record.proved and idle < patience:
            before = record.score
            if self._islands:
                bounds = self.settings.method == "auto" and record.score.feasible and not self.bounding.done
                self._islands.round(idle, bounds)
                self.bounding.done |= bounds
            else:
                if not bred:
                    hybrid.breed(idle)
                hybrid.recombine(idle)
            idle, bred = 0 if record.score < before else idle + 1, False
