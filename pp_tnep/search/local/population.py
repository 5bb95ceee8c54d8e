"""Chu and Beasley's algorithm where a plan is too large to cut at one point, or to check after each mutation.

Parents are crossed by region, a mutation tears out a few circuits, and the tabu search repairs and improves the child.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import count
from types import NoneType

import numpy as np

from ...model.problem.grid import Ints, Mask
from ..settings import GeneticOptions
from .crossover import RegionalCrossover
from .descent import Descent
from .neighbourhood import nearness
from .stage import StageSearch

_LARGEST = 6  # each plan takes seconds, and a further one seldom has a better region than all of these
_FOUNDING_SHARE = 0.5  # of the time, for the first plans
_MOST_FOUNDING_LPS = 5000  # for one plan: where it takes more, the time is better spent on that one
_ROUGH = 0.015  # a founder is searched until a round saves less than this share
_CLEAR_GAIN = 0.03  # about what breeding gains after that; a device that saves less waits until it is over
_NOISE = 0.3  # of the logarithm of the factor on each cost
_TORN_OUT = (1.0, 2.0)  # times the cost of a repair, around it
_REBUILDS = 3  # in a row without a gain
_CROSSINGS = 6  # in a generation, for each father
_PATIENCE = 3  # generations, in which the cost must fall
_WORTHWHILE = 5e-4  # by this share
_FEW_CORRIDORS = 12  # in a smaller plan one generation tries everything


@dataclass
class Breeding:
    """A population for each plan or region that it is given. `on_round` stays at home."""

    options: GeneticOptions
    on_round: Callable[[], None]
    starts_apart = True

    def __reduce__(self) -> tuple[type, tuple[GeneticOptions, type]]:
        return Breeding, (self.options, NoneType)

    def run(self, stage: StageSearch, until: float, at_home: bool) -> None:
        rounds = count(1)

        def look_for_states() -> None:
            if next(rounds) % 2 == 0 and stage.clock.elapsed < until:
                stage.confirm(exact=False)

        Population(stage, self.options, until, self.on_round if at_home else look_for_states).evolve()

    def merge(self, stage: StageSearch, built: Ints, region: Mask, until: float) -> None:
        Population(stage, self.options, until, self.on_round).merge(built, region)

    def projects(self, stage: StageSearch) -> Mask:
        return stage.built > stage.tabu.least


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
        self._rebuild_around_patches()
        descent.descend(_ROUGH)
        self._on_round()
        self._take_devices(_CLEAR_GAIN)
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
        self._take_devices(0.0)

    def _take_devices(self, least_share: float) -> None:
        while self._descent.try_devices(least_share):
            self._descent.descend(_ROUGH)
            self._on_round()

    def merge(self, other: Ints, region: Mask) -> None:
        """The better of the two becomes the mother, and is crossed with the other."""
        own = self._stage.built
        self._fathers = [own if self._descent.merge(other, region) else other] * _PATIENCE
        if region.all():
            self._breed()

    def _rebuild_around_patches(self) -> None:
        """The circuits that went with a line that is now forbidden may all be in the wrong place."""
        stage, idle = self._stage, 0
        patched, cost = np.flatnonzero(stage.patches), self._cost @ stage.patches
        stage.patches, now = 0 * stage.patches, stage.clock.elapsed
        end = now + _FOUNDING_SHARE * (self._until - now)
        while (
            cost > _ROUGH * stage.cost and idle < _REBUILDS and self._descent.has_time() and stage.clock.elapsed < end
        ):
            near = nearness(stage.point, stage.moves.corridor[patched], stage.rng) * stage.tabu.movable(stage.built, -1)
            nearest = np.argsort(-near)[: np.count_nonzero(near)]
            spent = np.cumsum((self._cost * (stage.built - stage.tabu.least))[nearest])
            torn = nearest[: np.searchsorted(spent, cost * stage.rng.uniform(*_TORN_OUT)) + 1]
            idle = 0 if self._descent.keep_if_better(partial(self._rebuild, torn)) else idle + 1

    def _rebuild(self, torn: Ints) -> None:
        stage, tabu, before = self._stage, self._stage.tabu, self._stage.built
        stage.tabu, stage.built = copy.copy(tabu), before.copy()
        stage.built[torn] = tabu.least[torn]
        stage.tabu.cost = self._cost * stage.rng.lognormal(0, _NOISE, len(before))
        stage.settle()
        stage.tabu = tabu
        point = tabu.prune(stage.point, self._until, stage.built != before)
        stage.move_to(tabu.descend(point, np.flatnonzero(point.built > before), self._until)[0])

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
