"""The default search's variant of the genetic algorithm, in which the constructive heuristic does the exploring."""

from __future__ import annotations

import numpy as np

from ...model.problem.grid import LARGE_GRID, Floats
from ...model.problem.study import Plan
from .. import rules
from ..evaluator import Score
from .cbga import Cbga

_NOISE = 0.45  # the largest standard deviation of the logarithm of the factor on each cost
_TABOO = 20.0  # the factor on a candidate that was just removed
_NICHE = 0.4  # of the corridors that the best plan uses: plans that differ in fewer compete for one place


class GuidedCbga(Cbga):
    """Random circuits are nearly always useless, and the repair step puts back whatever was taken out.

    So here the heuristic works at noisy costs, which builds a varied population, and a mutation removes some
    circuits and makes them dear, so that the repair must find another way.
    """

    @property
    def best(self) -> Plan:
        return self.population[0].plan

    @property
    def effort(self) -> float:
        """The share of the usual number of plans to try, which is less where each LP is dear."""
        return min(1.0, LARGE_GRID / self.study.grid.n_bus) ** 0.6

    def populate(self, first: Plan, share: float = 1.0) -> None:
        self.admit(first)
        for _ in range(max(round(share * self.options.population * self.effort), 2) if len(self._genes) else 0):
            if not self.record.proved:
                self.rebuild(self.study.candidates.at_least.astype(np.int64))

    def rebuild(self, plan: Plan) -> None:
        """Complete a partial plan at noisy costs, and offer it to the population."""
        self._vary_costs()
        self.improve(plan)
        self.admit(plan)

    def cross(self, mother: Plan, father: Plan) -> Plan:
        """Cut between the genes in which the parents differ, since in a long table most cuts would only copy one."""
        child = mother.copy()
        differing = np.flatnonzero((mother != father).any(axis=0))
        if len(differing) > 1 and self.rng.random() < 0.4:
            tail = differing[self.rng.integers(1, len(differing)) :]
            child[:, tail] = father[:, tail]
        return rules.legalise(self.study, child, self.rng)

    def mutate(self, plan: Plan) -> None:
        rng, at_least = self.rng, self.study.candidates.at_least
        self._vary_costs()
        if len(plan) > 1 and rng.random() < 0.5:  # the later stages start again from an earlier one
            stage = rng.integers(len(plan) - 1)
            plan[stage + 1 :] = np.maximum(plan[stage], at_least[stage + 1 :])
        for _ in range(1 + rng.integers(4)):
            if (removed := self._remove_random(plan)) is not None and rng.random() < 0.5:
                self._bias[removed] *= _TABOO
        if rng.random() < 0.2 * self.effort:  # a new start, which the taboos send another way
            plan[:] = at_least
        if rng.random() < 0.3:
            self._add_wanted(plan)

    def improve(self, plan: Plan) -> None:
        self.vgch.improve(plan, self._bias, self._worst_objective)

    @property
    def _min_distance(self) -> int:
        used = np.count_nonzero(self.best[-1]) if self.population else 0
        return max(super()._min_distance, round(_NICHE * used))

    def _displaces(self, score: Score, alike: list[Score]) -> bool:
        return score < min(alike)

    def _add_wanted(self, plan: Plan) -> None:
        """Add a circuit where the fictitious network has been of use before."""
        stage = int(self.rng.integers(len(plan)))
        weight = (np.sqrt(self.vgch.wanted) + 1 / plan.shape[1]) * (rules.room(self.study, plan, stage) > 0)
        if weight.any():
            candidate = self.rng.choice(len(weight), p=weight / weight.sum())
            rules.add(plan, stage, candidate)
            self._bias[candidate] *= _TABOO  # pruned last, and not doubled by the repair

    def _vary_costs(self) -> None:
        self.vgch.lumpy = self.rng.random() < 0.6
        self._bias: Floats = self.rng.lognormal(0.0, _NOISE * self.rng.uniform(0.3, 1), len(self.study.candidates))
