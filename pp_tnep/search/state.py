"""What the steps of one search share."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..model.flows.power_flow import follows_shares
from ..model.problem.study import Plan, Study
from . import rules, sizes
from .bounding import Bounding
from .cutting import Cutting
from .evaluator import Evaluator
from .exact.copper_plate import CopperPlate
from .hybrid import Hybrid
from .islands import Archipelago
from .local.economics import Economics
from .local.planner import LocalSearch
from .local.pricing import Pricing
from .record import Record
from .settings import Settings


class Search:
    """`study` and `record` are what LPs and MILPs work on, and have found. For a long priced study, those are of its
    mean steps, whereas `whole` and `result` are of all steps. Otherwise they are the same.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        settings: Settings,
        record: Record,
        rng: np.random.Generator,
        plate: CopperPlate,
        whole: tuple[Study, Record] | None = None,
    ) -> None:
        self.evaluator, self.study, self.clock = evaluator, evaluator.study, evaluator.clock
        self.settings, self.record, self.rng, self.plate = settings, record, rng, plate
        self.whole, self.result = whole or (self.study, record)
        self.hybrid = Hybrid(evaluator, record, settings.genetic, rng)
        self.cbga, self.vgch, self.brancher = self.hybrid.cbga, self.hybrid.cbga.vgch, self.hybrid.brancher
        self.bounding = Bounding(self.hybrid)
        self.islands: Archipelago | None = None
        self.plan: Plan = next(iter(settings.starts), self.study.candidates.at_least).astype(np.int64)
        """The plan at hand, which is verified if none is known to hold. It may be half pruned, or shed least."""
        self.starts: list[Plan] = []
        """Further plans for a population."""
        self.pruned: Plan | None = None
        """The last plan that was shown to need each of its circuits."""
        self.done: set[str] = set()
        """The names of the steps that have run."""

    def on(self, study: Study, record: Record) -> Search:
        """A search of a simpler study with the same candidates, which works on the same plan at hand."""
        evaluator = self.evaluator if study is self.study else Evaluator(study, self.clock)
        other = Search(evaluator, replace(self.settings, workers=1), record, self.rng, CopperPlate(study))
        other.plan, evaluator.reserve = self.plan, self.evaluator.reserve
        return other

    @property
    def is_sampled(self) -> bool:
        return self.result is not self.record

    @cached_property
    def can_linearise(self) -> bool:
        study = self.study
        if study.losses == "two_phase" or not (len(study.corridors) and len(study.candidates)):
            return False
        grids = (self.evaluator.engine.contingencies(study.circuits(built)).topology for built in self.plan)
        return all(map(follows_shares, grids))

    @cached_property
    def lps_are_expensive(self) -> bool:
        """Whether a plan takes so many LPs, or such large ones, that only the local search gets far."""
        study = self.study
        if sizes.has_many_states(study):
            return sizes.is_large(study) or (self.is_sampled and bool(study.outages))
        return sizes.is_large(study) and self.whole.prices_operation

    @cached_property
    def local(self) -> LocalSearch:
        return LocalSearch(self.vgch, self.record, self.rng, self.plan, self._offer, self.settings.workers)

    @cached_property
    def economics(self) -> Economics:
        pricing = Pricing(self.whole, self.local.moves, self.clock, self.rng, self.result.tick, self.is_sampled)
        return Economics(self.local, pricing, self.result)

    @cached_property
    def cutting(self) -> Cutting:
        return Cutting(self.local, self.plate, self.result)

    def _offer(self, plan: Plan) -> None:
        if self.is_sampled:
            self.economics.offer(plan)
        else:
            self.record.offer(plan, self.evaluator.score(plan))

    @property
    def best(self) -> Plan | None:
        """The best plan that is known to hold."""
        return next((each.best for each in (self.result, self.record) if each.score.feasible), None)

    @property
    def is_pruned(self) -> bool:
        """A plan that is proved can spare only what costs nothing."""
        best, candidates = self.best, self.study.candidates
        if best is None or (self.pruned is not None and np.array_equal(best, self.pruned)):
            return True
        return self.result.proved and not ((best > candidates.at_least) & (candidates.cost == 0)).any()

    def unbeaten_start(self) -> tuple[Plan, float] | None:
        """The plan that was given, unless it is known to fail, and a bound on its objective."""
        start = next(iter(self.settings.starts), None)
        if start is None or rules.violation(self.study, start) or self.evaluator.is_known_to_fail(start):
            return None
        known = (score.objective for score, plan in self.result.ranked(estimates=False) if np.array_equal(plan, start))
        return start, next(known, self.study.investment(start) + self.plate.cost)

    def name_step(self, name: str) -> None:
        self.record.step = self.result.step = name
