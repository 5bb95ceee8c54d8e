"""The default search: the genetic algorithm finds the promising corridors, and small MILPs recombine them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..model.grid import Ints
from ..model.study import Study
from . import rules
from .branching import Brancher
from .evaluator import Evaluator
from .guided import GuidedCbga
from .recombination import NEIGHBOURHOOD_WORK, Recombiner
from .record import Record
from .settings import GeneticOptions
from .vgch import Vgch

_PATIENCE = 25  # children without a better plan, on a small grid
_FEW_ADDITIONS = 3  # so few that a MILP over all candidates is as quick as one over a shortlist


class Hybrid:
    """All effort is counted in children and nodes, never in seconds, so that a seed always gives the same plan."""

    def __init__(self, evaluator: Evaluator, record: Record, options: GeneticOptions, rng: np.random.Generator) -> None:
        self.study, self.record = evaluator.study, record
        self.cbga = GuidedCbga(Vgch(evaluator), record, options, rng)
        self.brancher = Brancher(self.cbga.vgch, record, self.cbga.admit)
        self._recombiner = Recombiner(self.cbga, self.brancher)
        self._stage_plans: dict[tuple[int, bytes], Ints] = {}

    def breed(self, reach: int) -> None:
        self.record.step = "breeding"
        cbga = self.cbga
        cbga.evolve(cbga.options.stall_iterations or max(round(_PATIENCE * cbga.effort * (1 + reach)), 3))

    def recombine(self, reach: int) -> None:
        self.record.step = "recombining"
        if self.study.n_stage > 1:
            self._stage_by_stage(reach)
        else:
            self._recombiner.population(reach)
        if reach or self.study.n_stage == 1:
            self._recombiner.regions(reach - (self.study.n_stage > 1))

    def _stage_by_stage(self, reach: int) -> None:
        """Solve one stage at a time, which is far easier than all at once: forwards, or else from the last one back."""
        study, cbga = self.study, self.cbga
        plan = study.candidates.at_least.astype(np.int64)
        backwards = reach % 2
        for stage in [study.n_stage - 1] if backwards else range(study.n_stage):
            if self.record.proved:
                return
            known = (stage, rules.key(plan[stage]))
            if known not in self._stage_plans:
                self._stage_plans[known] = self._solve_stage(stage, plan[stage].copy())
            plan[0 if backwards else stage :] = self._stage_plans[known]
            plan = rules.legalise(study, plan, cbga.rng)
            cbga.rebuild(plan.copy())

    def _solve_stage(self, stage: int, standing: Ints) -> Ints:
        cbga, clock = self.cbga, self.cbga.evaluator.clock
        options = replace(cbga.options, population=max(cbga.options.population // 2, 2))
        search = Hybrid(Evaluator(_one_stage(self.study, stage, standing), clock), Record(clock), options, cbga.rng)
        search.cbga.populate(search.cbga.vgch.improve(np.maximum(cbga.best[stage], standing)[None]))
        search.breed(0)
        if (search.cbga.best[0] - standing).sum() <= _FEW_ADDITIONS and cbga.effort == 1:
            search.brancher.prove(NEIGHBOURHOOD_WORK)
        else:
            search._recombiner.population(0)
        return search.cbga.best[0]


def _one_stage(study: Study, stage: int, standing: Ints) -> Study:
    """The stage as a static study, on top of the circuits `standing`."""
    candidates = replace(study.candidates, at_least=standing[None], at_most=study.candidates.at_most[stage][None])
    return replace(
        study,
        candidates=candidates,
        discounts=study.discounts[[stage]],
        budgets=study.budgets[: stage + 1].sum(keepdims=True),
        conditions=tuple(replace(condition, stage=0) for condition in study.conditions if condition.stage == stage),
    )
