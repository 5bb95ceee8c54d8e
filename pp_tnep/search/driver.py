"""One search from start to finish: which steps each method takes, and when it stops."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..model.clock import Clock, TimeUp
from ..model.operation.security import pays_to_screen
from ..model.problem.grid import LARGE_GRID
from ..model.problem.representatives import with_representatives
from ..model.problem.study import Plan, Study
from . import rules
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
from .regional.bottlenecks import BottleneckWalk, suits_walk
from .regional.planner import RegionalSearch, is_crowded, suits_regions
from .settings import Outcome, Settings, StopReason
from .twins import Twins

_CBGA_PATIENCE = 500
_IDLE_ROUNDS = 2
_IDLE_WALKS = 5
_PROVABLE_BUSES = 1500  # on a larger grid, even the root of the whole MILP takes longer than the search
_MANY_CORRIDORS = 12  # a plan of more is likely to be stuck in one of its parts
_FEW_CIRCUITS = 12  # summed over the stages; with more, the tree is too deep for a proof on the side
_PROOF_WORK = 2.5e6  # nodes times rows
_MOST_ROUNDS = 40  # of the MILP, each after a false plan
_MOST_RESERVED = 0.25  # of the time limit, for the final verification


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
        self._bounded, self._last_checks = False, 0.0
        self.unchecked: Plan = study.candidates.at_least.astype(np.int64)
        """Worth verifying if nothing feasible is known: the first plan, perhaps half pruned, or the least-shed one."""

    def run(self) -> StopReason:
        method, record = self.settings.method, self.record
        self._reserve_time_to_verify()
        crowded = method in ("auto", "milp") and is_crowded(self.evaluator)
        if crowded and suits_regions(self.evaluator) and self._search_regions():
            return (
                "proved" if record.proved else "stalled" if self.clock.remaining > self._last_checks else "time_limit"
            )
        walked = self._walk() if crowded and suits_walk(self.study) else []
        plans = self._construct() + walked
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

    def _search_regions(self) -> bool:
        """Says whether that is all there is to do. If not, its plan is the first of the genetic algorithm."""
        study, record = self.study, self.record
        large = study.grid.n_bus > LARGE_GRID
        regions = RegionalSearch(self.evaluator, record, self.rng, self.unchecked)
        if not regions.is_complete:  # the heuristic chooses among the other candidates, for the peak at first
            self.vgch.repair(self.unchecked, np.ones(len(study.candidates)))
            regions = RegionalSearch(self.evaluator, record, self.rng, self.unchecked)
        self.unchecked = regions.plan
        if large:
            record.raise_bound(regions.bound())
            self._bounded = True
        feasible = regions.construct()
        if not (feasible or record.proved):
            plan = self.vgch.improve(regions.plan.copy())
            if (score := self.evaluator.score(plan)).feasible:
                record.offer(plan, score)
                regions = RegionalSearch(self.evaluator, record, self.rng, plan)
        if (record.lower_bound == math.inf or not record.proved) and not self.settings.first_plan_only:
            regions.improve()
        self._last_checks = regions.kept_seconds
        self.unchecked = (record.best if record.best is not None and record.score.feasible else regions.plan).copy()
        sees_all = regions.is_complete and not (study.prices_operation or study.shed_limit_pu or study.has_budget)
        return (
            large
            and self.settings.method == "auto"
            and (sees_all or self.settings.first_plan_only or not record.score.feasible)
        )

    def _walk(self) -> list[Plan]:
        """Walk afresh until several walks in a row find nothing cheaper. Their plans join the population."""
        record, plans, idle = self.record, [], 0
        record.step = "walking"
        walker = BottleneckWalk(self.evaluator, record, self.rng)
        while (
            idle < _IDLE_WALKS
            and (plan := walker.walk(self.unchecked if not plans else self.study.candidates.at_least)) is not None
        ):
            idle = (
                0
                if self.study.investment(plan) < min(map(self.study.investment, plans), default=math.inf)
                else idle + 1
            )
            plans.append(plan)
        self.unchecked = min(plans, key=self.study.investment, default=self.unchecked).copy()
        return plans

    def _construct(self) -> list[Plan]:
        record = self.record
        plans = [self.unchecked, *(rules.legalise(self.study, start, self.rng) for start in self.settings.starts)]
        if self.study.prices.shed:  # a route over several new corridors saves nothing until it is whole
            serving = Vgch(Evaluator(replace(self.study, shed_limit_pu=0.0), self.clock))
            plans.append(serving.improve(self.unchecked.copy()))
        for plan in plans:
            record.offer(self.vgch.improve(plan), self.evaluator.score(plan))
        # The bound may end the run at once, and may not get its turn later.
        if not record.score.feasible or self.settings.seconds < math.inf or self.study.grid.n_bus > LARGE_GRID:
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
        clock.seconds = max(clock.seconds - reserve, (1 - _MOST_RESERVED) * clock.seconds)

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
        hybrid, n_bus = self.hybrid, self.study.grid.n_bus
        self.record.step = "breeding"
        for plan in plans:
            hybrid.cbga.admit(plan)
        hybrid.cbga.populate(plans[0])
        hybrid.breed(0)

        few_circuits = (hybrid.cbga.best - self.study.candidates.at_least).sum() <= _FEW_CIRCUITS
        proof_is_near = few_circuits and n_bus <= LARGE_GRID and not hybrid.many_states
        if proof_is_near:
            hybrid.polish()
        if self.settings.method == "milp":
            self._rounds(0 if proof_is_near else 1)
            self._prove(math.inf)
            return "stalled"

        if proof_is_near:
            self._prove(_PROOF_WORK)
        self._rounds(_IDLE_ROUNDS + hybrid.many_states)
        has_many_parts = np.count_nonzero(hybrid.cbga.best[-1]) > _MANY_CORRIDORS
        if has_many_parts and n_bus <= LARGE_GRID and not (self.record.proved or hybrid.many_states):
            hybrid.second_opinion()
        if not self.record.score.feasible:
            self._prove(10 * _PROOF_WORK)
        elif LARGE_GRID < n_bus < _PROVABLE_BUSES and not hybrid.many_states:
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
