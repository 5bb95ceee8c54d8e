"""One search from start to finish: which steps each method takes, and when it stops."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..model.clock import Clock, TimeUp
from ..model.study import Plan, Prices, Study
from . import rules
from .bounds import plain_bound
from .cbga import Cbga
from .conclusion import conclude, look_for_ties
from .evaluator import Evaluator
from .hybrid import Hybrid
from .interrupt import interruptible
from .islands import Archipelago, worth_workers
from .record import Record
from .settings import Outcome, Settings, StopReason

_CBGA_PATIENCE = 500
_FEW_CIRCUITS = 12  # summed over the stages; with more, the tree is too deep for a proof on the side
_PROOF_WORK = 2.5e6  # nodes times rows
_TWO_PHASE_ROUNDS = 40  # nothing but exclusion tightens the MILP under two-phase losses, so it may never end
_MOST_RESERVED = 0.4  # of the time limit, for the final verification


def solve(study: Study, settings: Settings) -> Outcome:
    """Search, and verify the best plan afresh. Ctrl-C and the time limit end the search, not the verification."""
    search = _Search(study, settings)
    clock, record = search.clock, search.record
    with interruptible(clock):
        try:
            reason = search.run()
        except TimeUp:
            reason = "interrupted" if clock.interrupted else "time_limit"
        record.step = "verifying"
        seconds = 0.0 if clock.interrupted else settings.seconds - clock.elapsed
        return conclude(study, record, search.unchecked, reason, clock, seconds)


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
        self.unchecked: Plan = study.candidates.at_least.astype(np.int64)
        """Worth verifying if nothing feasible is known: the first plan, perhaps half pruned, or the least-shed one."""

    def run(self) -> StopReason:
        method, record = self.settings.method, self.record
        plans = self._construct()
        reason: StopReason = "constructed"
        if method == "cbga":
            reason = self._breed_as_published(plans)
        elif method != "vgch":
            reason = self._breed_and_recombine(plans)
        if method in ("cbga", "vgch"):
            self._bound()
        if not record.score.feasible:
            self._shed_least()
        elif method != "vgch":
            look_for_ties(self.evaluator, record, self.brancher if method != "cbga" else None)
        return "proved" if record.proved else reason

    def _construct(self) -> list[Plan]:
        self._reserve_time_to_verify()
        plans = [self.vgch.improve(self.unchecked)]
        self.record.offer(plans[0], self.evaluator.score(plans[0]))
        for start in self.settings.starts:
            plans.append(self.vgch.improve(rules.legalise(self.study, start, self.rng)))
            self.record.offer(plans[-1], self.evaluator.score(plans[-1]))
        return plans

    def _reserve_time_to_verify(self) -> None:
        """Verification solves each condition twice from cold, and each outage warm. Time one such LP, and scale."""
        study, clock = self.study, self.clock
        began = clock.elapsed
        self.evaluator.failure(0, self.unchecked[0], quick=True)
        lps = len(study.conditions) * ((2 if study.losses == "none" else 4) + 0.1 * len(study.outages))
        reserve = lps * (clock.elapsed - began)
        clock.seconds = max(clock.seconds - reserve, (1 - _MOST_RESERVED) * clock.seconds)

    def _bound(self) -> None:
        if not self.record.proved:
            self.record.step = "bounding"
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
        hybrid, record, exact = self.hybrid, self.record, self.settings.method == "milp"
        for plan in plans:
            hybrid.cbga.admit(plan)
        bound_first = not record.score.feasible or hybrid.cbga.effort < 1  # it may end the run, or miss the deadline
        if bound_first:
            self._bound()
        record.step = "breeding"
        hybrid.cbga.populate(plans[0])
        hybrid.breed(0)
        if not bound_first:
            self._bound()

        islands = (
            Archipelago(hybrid, self.settings.workers) if self.settings.workers > 1 and worth_workers(hybrid) else None
        )
        reach, first, tried_proof = 0, True, False
        while not record.proved and reach < (1 if exact else self._patience()):
            before = record.score
            if islands:
                islands.round(reach)
            else:
                if not first:
                    hybrid.breed(reach)
                hybrid.recombine(reach)
            if not (exact or tried_proof or record.proved) and self._few_circuits():
                record.step, tried_proof = "branching", True
                self.brancher.prove(_PROOF_WORK)
            reach, first = 0 if record.score < before else reach + 1, False

        if not record.proved and (exact or not record.score.feasible):
            record.step = "branching"
            endless = self.study.losses == "two_phase" and self.settings.seconds == math.inf
            self.brancher.prove(math.inf if exact else 10 * _PROOF_WORK, _TWO_PHASE_ROUNDS if endless else math.inf)
        return "stalled"

    def _patience(self) -> int:
        """Rounds without a better plan before the search ends."""
        return 2

    def _few_circuits(self) -> bool:
        best = self.hybrid.cbga.best
        return bool((best - self.study.candidates.at_least).sum() <= _FEW_CIRCUITS)

    def _shed_least(self) -> None:
        """No plan serves the load, so look for the cheapest of those that shed least: put a steep price on shedding."""
        study, candidates = self.study, self.study.candidates
        if study.prices.shed or not len(candidates):
            return
        zero, units = np.zeros(len(study.grid.units)), study.grid.units
        free = replace(
            units,
            quadratic=zero,
            linear=zero,
            constant=zero,
            piece_slope=0 * units.piece_slope,
            piece_intercept=0 * units.piece_slope,
        )
        priced = replace(
            study,
            grid=replace(study.grid, units=free),
            conditions=tuple(replace(condition, hours=1.0) for condition in study.conditions),
            prices=Prices(shed=1e3 * max(candidates.cost.max(), 1e-6)),
            shed_limit_pu=math.inf,
            outages=(),
        )
        search = Hybrid(Evaluator(priced, self.clock), Record(self.clock), self.settings.genetic, self.rng)
        for plan in (self.record.best, candidates.at_least):
            search.cbga.admit(
                search.cbga.vgch.improve(rules.legalise(study, self.unchecked if plan is None else plan, self.rng))
            )
        search.recombine(0)
        if search.cbga.effort == 1:
            search.brancher.prove(_PROOF_WORK / 5)
        self.record.offer(search.cbga.best, self.evaluator.score(search.cbga.best))
        self.unchecked = search.cbga.best
