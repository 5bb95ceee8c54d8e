"""The default search: the genetic algorithm finds the promising corridors, and small MILPs recombine them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..model.problem.grid import Ints
from ..model.problem.study import Study
from . import rules, sizes
from .evaluator import Evaluator
from .exact.branching import Brancher
from .exact.recombination import NEIGHBOURHOOD_WORK, Recombiner
from .genetic.guided import GuidedCbga
from .genetic.vgch import Vgch
from .record import Record
from .settings import GeneticOptions

_PATIENCE = 25  # children without a better plan, on a small grid
_BREEDING_ALONE = 3  # times as many where no MILP follows
_FEW_ADDITIONS = 5  # so few that a MILP over all candidates is quicker than breeding


class Hybrid:
    """All effort is counted in children and nodes, never in seconds, so that a seed always gives the same plan."""

    def __init__(self, evaluator: Evaluator, record: Record, options: GeneticOptions, rng: np.random.Generator) -> None:
        self.study, self.record = evaluator.study, record
        self.cbga = GuidedCbga(Vgch(evaluator), record, options, rng)
        self.brancher = Brancher(self.cbga.vgch, record, self.cbga.admit)
        self._recombiner = Recombiner(self.cbga, self.brancher)
        self.stage_plans: dict[tuple[int, bytes], Ints] = {}
        """By stage and what stands before it, the best circuits found for that stage alone."""

    @property
    def many_states(self) -> bool:
        """A MILP holds a copy of the grid for each state and soon chokes, while a child mostly fails in the first."""
        evaluator = self.cbga.evaluator
        copies = sum(map(len, evaluator.critical)) + sum(map(len, evaluator.contingencies().values()))
        return sizes.chokes_milp(self.study, copies)

    def breed(self, reach: int) -> None:
        """After `reach` rounds that found nothing, breed for longer; or, where no MILP will follow, start afresh."""
        self.record.step = "breeding"
        cbga, alone = self.cbga, self.many_states
        elders = []
        if alone and reach:
            elders, cbga.population = cbga.population, []
            cbga.populate(cbga.vgch.improve(self.study.candidates.at_least.astype(np.int64)))
        patience = _PATIENCE * cbga.effort * (_BREEDING_ALONE if alone else 1 + reach)
        cbga.evolve(cbga.options.stall_iterations or max(round(patience), 3))
        for elder in elders:
            cbga.admit(elder.plan)

    def recombine(self, reach: int) -> None:
        self.record.step = "recombining"
        if self.study.n_stage > 1:
            self._stage_by_stage(reach)
        if self.many_states:
            return
        if self.study.n_stage > 1:
            self._recombiner.merge(list(self.stage_plans.values()), reach)
        elif not (reach and self._recombiner.relaxation()):
            self._recombiner.population(reach)
        if reach or self.study.n_stage == 1:
            self._recombiner.regions(reach - (self.study.n_stage > 1))

    def second_opinion(self) -> None:
        """Search again from nothing, and mix the two results: they are rarely stuck in the same part of the grid."""
        cbga, clock = self.cbga, self.cbga.evaluator.clock
        self.record.step = "restarting"
        other = Hybrid(cbga.evaluator, Record(clock, lambda _: self.record.tick()), cbga.options, cbga.rng)
        other.cbga.populate(other.cbga.vgch.improve(self.study.candidates.at_least.astype(np.int64)))
        before = None
        while other.record.score != before:
            before = other.record.score
            other.breed(0)
            other.recombine(0)
            cbga.admit(other.cbga.best.copy())
        self._recombiner.merge([other.cbga.best[-1]], 0)

    def _stage_by_stage(self, reach: int) -> None:
        """Solve one stage at a time, which is far easier than all at once.

        Going forwards is short-sighted, so some passes skip stages, and let a later one choose for them.
        """
        last = self.study.n_stage - 1
        passes = [range(last + 1), (0, last)] if not reach else [(last,), (last // 2, last)]
        for stages in passes:
            if not self.record.proved:
                self._pass_through(stages)

    def _pass_through(self, stages: Sequence[int]) -> None:
        study, cbga = self.study, self.cbga
        plan, done = study.candidates.at_least.astype(np.int64), 0
        for stage in sorted(set(stages)):
            known = (stage, rules.key(plan[stage]))
            if known not in self.stage_plans:
                self.stage_plans[known] = self._solve_stage(stage, plan[stage].copy())
            plan[done:], done = self.stage_plans[known], stage + 1
            plan = rules.legalise(study, plan, cbga.rng)
            cbga.rebuild(plan.copy())

    def _solve_stage(self, stage: int, standing: Ints) -> Ints:
        cbga, clock = self.cbga, self.cbga.evaluator.clock
        options = replace(cbga.options, population=max(cbga.options.population // 2, 2))
        search = Hybrid(Evaluator(one_stage(self.study, stage, standing), clock), Record(clock), options, cbga.rng)
        search.cbga.populate(search.cbga.vgch.improve(np.maximum(cbga.best[stage], standing)[None]))
        if (search.cbga.best[0] - standing).sum() <= _FEW_ADDITIONS and cbga.effort == 1 and not search.many_states:
            search.brancher.prove(NEIGHBOURHOOD_WORK)
            return search.cbga.best[0]
        search.breed(0)
        if not search.many_states:
            search._recombiner.population(0)
        return search.cbga.best[0]


def one_stage(study: Study, stage: int, standing: Ints) -> Study:
    """The stage as a static study, on top of the circuits `standing`."""
    indices = study.timeline.in_stage(stage)
    candidates = replace(study.candidates, at_least=standing[None], at_most=study.candidates.at_most[stage][None])
    return replace(
        study,
        candidates=candidates,
        discounts=study.discounts[[stage]],
        budgets=study.budgets[: stage + 1].sum(keepdims=True),
        conditions=study.timeline.view(indices, 0 * indices, study.timeline.hours[indices]),
        step_hours=None,
    )
