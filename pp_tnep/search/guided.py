"""The default search's variant of the genetic algorithm, in which the constructive heuristic does the exploring."""

from __future__ import annotations

import numpy as np

from ..model.grid import Floats
from ..model.study import Plan
from . import rules
from .cbga import Cbga
from .evaluator import Score
import os
E=lambda k,d: float(os.environ.get(k,d))
_NOISE = E('NOISE',0.4)  # standard deviation of the logarithm of the factor on each cost
_TABOO = 20.0  # the factor on a candidate that was just removed


class GuidedCbga(Cbga):
    """Random circuits are nearly always useless, and the repair step puts back whatever was taken out.

    So here the heuristic works with noisy costs, which builds a varied population, and a mutation removes a few
    circuits and makes them dear, so that the repair must find another way.
    """

    def populate(self, first: Plan) -> None:
        self.admit(first)
        for _ in range(int(E('POP',1)*self.options.population) if len(self._genes) else 0):
            if self.record.proved:
                break
            self.admit(self.vgch.improve(self.study.candidates.at_least.astype(np.int64), self._noise()))

    def cross(self, mother: Plan, father: Plan) -> Plan:
        """Cut between the genes in which the parents differ, since in a long table most cuts would only copy one."""
        child = mother.copy()
        differing = np.flatnonzero((mother != father).any(axis=0))
        if len(differing) > 1 and self.rng.random() < E('CROSS',0.5):
            tail = differing[self.rng.integers(1, len(differing)) :]
            child[:, tail] = father[:, tail]
        return rules.legalise(self.study, child, self.rng)

    def mutate(self, plan: Plan) -> None:
        self._bias = self._noise()
        for _ in range(1 + self.rng.integers(int(E('RUIN',4)))):
            if (removed := self._remove_random(plan)) is not None:
                self._bias[removed] *= _TABOO if self.rng.random() < E('TAB',0.5) else 1.0
        if self.rng.random() < E('ADD',0.3):
            self._add_wanted(plan)

    def improve(self, plan: Plan) -> None:
        self.vgch.improve(plan, self._bias, self._worst_objective)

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

    def _noise(self) -> Floats:
        return self.rng.lognormal(0.0, _NOISE, len(self.study.candidates))
