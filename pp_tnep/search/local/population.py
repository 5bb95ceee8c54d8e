"""Chu and Beasley's algorithm where a plan is too large to cut at one point, or to check after each mutation.

Parents are crossed by region, a mutation tears out a few circuits, and the tabu search repairs and improves the child.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial

import numpy as np

from ...model.problem.grid import Ints
from ..settings import GeneticOptions
from .crossover import RegionalCrossover
from .descent import Descent
from .stage import StageSearch

_LARGEST = 6  # each plan takes seconds, and a further one seldom has a better region than all of these
_FOUNDING_SHARE = 0.5  # of the time, for the first plans
_MOST_FOUNDING_LPS = 5000  # for one plan: where it takes more, the time is better spent on that one
_ROUGH = 0.015  # a founder is searched until a round saves less than this share
_NOISE = 0.3  # of the logarithm of the factor on each cost
_CROSSINGS = 6  # in a generation, for each father
_PATIENCE = 3  # generations, in which the cost must fall
_WORTHWHILE = 5e-4  # by this share
_FEW_CORRIDORS = 12  # in a smaller plan one generation tries everything


class Population:
    """The best plan is the stage's own, and the mother of every child, so that gains in different regions add up."""

    def __init__(self, stage: StageSearch, options: GeneticOptions, until: float, on_round: Callable[[], None]) -> None:
        self._stage, self._options, self._until, self._on_round = stage, options, until, on_round
        self._descent, self._cost = Descent(stage, until, on_round), stage.tabu.cost
        self._fathers: list[Ints] = []

    def evolve(self) -> None:
        stage, descent, clock = self._stage, self._descent, self._stage.clock
        began, solves = clock.elapsed, clock.lp_solves
        stage.settle()
        descent.descend(_ROUGH)
        self._on_round()
        while descent.try_devices():
            descent.descend(_ROUGH)
            self._on_round()
        seconds, size = clock.elapsed - began, min(self._options.population, _LARGEST)
        if clock.lp_solves - solves > _MOST_FOUNDING_LPS:
            size = 1
        while len(self._fathers) + 1 < size and clock.elapsed + seconds < began + _FOUNDING_SHARE * (
            self._until - began
        ):
            before = clock.elapsed
            self._found()
            seconds = clock.elapsed - before
        mark, idle = stage.cost, 0
        patience = _PATIENCE if np.count_nonzero(stage.built) > _FEW_CORRIDORS else 1
        while idle < patience and descent.has_time() and (stage.built > stage.tabu.least).any():
            self._breed()
            descent.try_detours(descent.round_size)
            descent.search_regions(descent.round_size // 2)
            self._on_round()
            mark, idle = (stage.cost, 0) if stage.cost < mark * (1 - _WORTHWHILE) else (mark, idle + 1)
            if 0 < idle < patience and size > 1 and clock.elapsed + 2 * seconds < self._until:
                self._found()
                self._fathers = self._fathers[1 - size :]

    def _found(self) -> None:
        """A plan built from nothing at noisy costs, with the same devices. The better one becomes the mother."""
        stage, mother = self._stage, self._stage.built

        def rebuild() -> None:
            tabu, moves, rng = stage.tabu, stage.moves, stage.rng
            stage.tabu, stage.built = copy.copy(tabu), np.where(moves.is_device, mother, tabu.least)
            # An upgrade only pays along with those of the lines in series, so some plans get them nearly for free.
            discount = np.where(moves.replaced >= 0, rng.uniform(0.05, 1.0), 1.0)
            stage.tabu.cost = self._cost * discount * rng.lognormal(0, _NOISE, len(mother))
            stage.construct(self._until)
            if (moves.replaced >= 0).any():
                self._descent.search_regions(self._descent.round_size)
            stage.tabu = tabu
            stage.move_to(tabu.prune(stage.point, self._until))
            self._descent.descend(_ROUGH)
            self._fathers.append(stage.built)

        if self._descent.keep_if_better(rebuild):
            self._fathers[-1] = mother
            self._on_round()

    def _breed(self) -> None:
        stage, clock, options = self._stage, self._stage.clock, self._options
        crossover = RegionalCrossover(stage.tabu, stage.rng)
        for _ in range(_CROSSINGS * len(self._fathers)):
            if clock.children >= options.max_iterations or not self._descent.has_time():
                return
            clock.children += 1
            child = crossover.child(stage.point, self._fathers[stage.rng.integers(len(self._fathers))], self._until)
            if child and self._cost @ child.built < self._cost @ stage.built:
                self._descent.keep_if_better(partial(stage.move_to, child))
