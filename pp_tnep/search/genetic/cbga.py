"""The Chu-Beasley genetic algorithm, as Huanca and Gallego (2021) apply it to expansion planning."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...model.problem.study import Plan
from .. import rules
from ..evaluator import Score
from ..record import Record
from ..settings import GeneticOptions
from .vgch import Vgch


class Individual(NamedTuple):
    score: Score
    plan: Plan


class Cbga:
    """A gene is one candidate's circuits in all stages. One child is bred at a time."""

    def __init__(self, vgch: Vgch, record: Record, options: GeneticOptions, rng: np.random.Generator) -> None:
        self.vgch, self.evaluator, self.study = vgch, vgch.evaluator, vgch.study
        self.record, self.options, self.rng = record, options, rng
        self.population: list[Individual] = []
        self._genes = np.flatnonzero((self.study.candidates.at_most > self.study.candidates.at_least).any(axis=0))

    def populate(self, first: Plan) -> None:
        """Step 1: the constructive plan, and copies of it with random circuits added."""
        self.admit(first)
        for _ in range(10 * self.options.population if len(self._genes) else 0):
            if len(self.population) >= self.options.population:
                break
            plan = first.copy()
            for _ in range(self._min_distance + self.rng.integers(self._mutations + 1)):
                self._add_random(plan)
            self.admit(plan)

    def evolve(self, patience: int) -> None:
        """Steps 2 to 6, until step 7 says stop: `patience` children without a better plan, or the last child."""
        stalled = 0
        while stalled < patience and not self.exhausted and not self.record.proved:
            self.evaluator.clock.check()
            self.evaluator.clock.children += 1
            child = self.cross(self.select(), self.select())
            self.mutate(child)
            self.improve(child)
            stalled = 0 if self.admit(child) else stalled + 1

    @property
    def exhausted(self) -> bool:
        return self.evaluator.clock.children >= self.options.max_iterations or not len(self._genes)

    def select(self) -> Plan:
        """Step 2: the winner of a tournament."""
        drawn = self.rng.permutation(len(self.population))[: self.options.tournament]
        return min((self.population[index] for index in drawn), key=lambda individual: individual.score).plan

    def cross(self, mother: Plan, father: Plan) -> Plan:
        """Step 3: cut both at one point, and keep the better child."""
        cut = self.rng.integers(1, max(mother.shape[1], 2))
        children = (np.hstack([mother[:, :cut], father[:, cut:]]), np.hstack([father[:, :cut], mother[:, cut:]]))
        legal = [rules.legalise(self.study, child, self.rng) for child in children]
        return min(legal, key=lambda child: self.evaluator.score(child, quick=True))

    def mutate(self, plan: Plan) -> None:
        """Step 4: add, remove or swap circuits."""
        for _ in range(self._mutations):
            move = self.rng.choice(("add", "remove", "swap"))
            if move != "add":
                self._remove_random(plan)
            if move != "remove":
                self._add_random(plan)

    def improve(self, plan: Plan) -> None:
        """Step 5: repair with the constructive heuristic, and remove what is not needed."""
        self.vgch.improve(plan, worth_checking=self._worst_objective)

    def admit(self, plan: Plan) -> bool:
        """Step 6: replace the worst, if the plan is better and unlike all others. Says whether it is a new best."""
        score = self.evaluator.score(plan, quick=True)
        if score.objective > self._worst_objective:
            self.record.tick()
            return False
        score = self.evaluator.score(plan)
        self.record.offer(plan, score)
        population, distance = self.population, self._min_distance
        is_best = not population or score < population[0].score
        alike = [i for i, other in enumerate(population) if (other.plan != plan).any(axis=0).sum() < distance]
        if alike and self._displaces(score, [population[i].score for i in alike]):
            population[:] = [other for i, other in enumerate(population) if i not in alike]
        elif alike:
            return False
        population.append(Individual(score, plan.copy()))
        population.sort(key=lambda individual: individual.score)
        del population[self.options.population :]
        return is_best

    def _displaces(self, score: Score, alike: list[Score]) -> bool:
        """Whether a plan takes the place of those that it resembles: only a new best does."""
        return score < self.population[0].score

    @property
    def _worst_objective(self) -> float:
        """A dearer plan cannot enter the population."""
        worst = self.population[-1].score if len(self.population) >= self.options.population else None
        return worst.objective if worst and worst.feasible else math.inf

    @property
    def _min_distance(self) -> int:
        return max(1, round(self.options.diversity * len(self._genes)))

    @property
    def _mutations(self) -> int:
        return max(1, round(self.options.mutation_rate * len(self._genes)))

    def _add_random(self, plan: Plan) -> None:
        stage = int(self.rng.integers(len(plan)))
        free = np.flatnonzero(rules.room(self.study, plan, stage) > 0)
        if len(free):
            rules.add(plan, stage, self.rng.choice(free))

    def _remove_random(self, plan: Plan) -> int | None:
        built = np.flatnonzero(plan[-1] > self.study.candidates.at_least[-1])
        if not len(built):
            return None
        candidate = int(self.rng.choice(built))
        rules.remove(self.study, plan, candidate)
        return candidate
