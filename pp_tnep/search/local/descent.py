"""Improving one stage's plan: the tabu search proposes, and fresh dispatches of the working set decide."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial

import numpy as np

from ...model.problem.grid import Ints, Mask
from .. import rules
from .stage import StageSearch
from .worth import control_effects

_REGIONS_PER_ROUND = (10, 120)  # between dispatches of the working set, which find what the watched limits miss
_DEVICES_ESTIMATED = 10  # of those that promise most; each estimate prunes the whole plan


class Descent:
    """`until` is a time on the clock. `on_round` is called whenever the stage's plan serves its working set."""

    def __init__(self, stage: StageSearch, until: float, on_round: Callable[[], None]) -> None:
        self._stage, self._until, self._on_round = stage, until, on_round
        self._rng, self._cost = stage.rng, stage.tabu.cost
        self._tried, self._refused = np.zeros((2, len(self._cost)), bool)

    def has_time(self) -> bool:
        self._stage.tick()
        return self._stage.clock.is_before(self._until)

    def descend(self, enough: float) -> None:
        """Search regions until a round of them saves less than this share."""
        stage, count, before = self._stage, _REGIONS_PER_ROUND[0], np.inf
        while stage.cost < before * (1 - enough) and self.has_time():
            before, count = stage.cost, min(4 * count, self.round_size)
            self.search_regions(count)

    @property
    def round_size(self) -> int:
        built = int(np.count_nonzero(self._stage.built > self._stage.tabu.least))
        return min(max(built, _REGIONS_PER_ROUND[0]), _REGIONS_PER_ROUND[1])

    def _seed(self, built: Ints, power: float) -> int | None:
        """A built candidate, drawn by this power of its cost. None if there is none, or no time."""
        tabu = self._stage.tabu
        chance = ((built - tabu.least) * self._cost) ** power * tabu.movable(built, -1)
        return int(self._rng.choice(len(chance), p=chance / chance.sum())) if chance.any() and self.has_time() else None

    def search_regions(self, count: int) -> None:
        point = self._stage.point
        while count and (seed := self._seed(point.built, 0.5)) is not None:
            point, count = self._stage.tabu.improve(point, seed), count - 1
        self._stage.move_to(point)

    def try_detours(self, count: int) -> None:
        stage = self._stage
        while count > 0 and (seed := self._seed(stage.built, 1.0)) is not None:
            trial, regions = stage.tabu.detour(stage.point, seed)
            count -= regions
            if self._cost @ trial.built < self._cost @ stage.built:
                self.keep_if_better(partial(stage.move_to, trial))
            elif stage.tabu.refute:
                stage.move_to(trial.at(stage.built))

    def _saving(self, old: Ints, new: Ints) -> float:
        return float(self._cost @ (old - new))

    def keep_if_better(self, change: Callable[[], None], margin: float = 0.0) -> bool:
        """It may break limits that were not watched, and their repair may cost more than it saved."""
        stage, kept = self._stage, False
        best, overloaded, tabu = stage.built, stage.overloaded, stage.tabu
        try:
            change()
            kept = stage.overloaded <= overloaded and self._saving(best, stage.built) > margin + 1e-9 * self._cost.min()
        finally:
            stage.tabu, stage.built = tabu, stage.built if kept else best
        if not kept:
            stage.settle()
        return kept

    def merge(self, built: Ints, region: Mask) -> bool:
        """That region of another plan, or else all of it, if it is better once it is repaired."""
        return self._take_over(np.where(region, built, self._stage.built)) or self._take_over(built)

    def _take_over(self, built: Ints) -> bool:
        stage = self._stage

        def change() -> None:
            stage.built = built
            stage.settle()
            self._after_repair(np.flatnonzero(stage.built != built))

        return not rules.violation_of_alternatives(stage.moves.study, built) and self.keep_if_better(change)

    def _after_repair(self, added: Ints) -> None:
        self._stage.search_around(added)

    def try_devices(self, least_share: float) -> bool:
        """Put in each that might replace dearer circuits, and take out each that is built. Says whether that gained.

        The first device turns a fixed dispatch's power flows into LPs, which slows the rest of the search. That one
        must save this share of the cost.
        """
        stage, gained = self._stage, False
        for candidate in np.flatnonzero(
            stage.moves.is_device & (stage.built > stage.tabu.least) & ~self._tried
        ).tolist():
            self._tried[candidate] = True
            gained |= self.has_time() and self.keep_if_better(partial(self._force, candidate, -1))
        for candidate in self._promising_devices().tolist():
            margin = 0.0 if stage.tabu.refute else least_share * stage.cost
            if self.has_time() and self._most_saved(candidate) > margin:
                self._tried[candidate] = True
                if self.keep_if_better(partial(self._force, candidate, 1), margin):
                    gained = True
                    self._on_round()
                else:
                    self._refused[candidate] = not margin
        return gained

    def _take_step(self, candidate: int, step: int) -> None:
        """And repair the plan without undoing that."""
        stage = self._stage
        stage.built = stage.built + step * (np.arange(len(stage.built)) == candidate)
        stage.tabu = stage.tabu.barring(candidate, step, stage.built)
        stage.settle()

    def _force(self, candidate: int, step: int) -> None:
        stage, before = self._stage, self._stage.built
        self._take_step(candidate, step)
        stage.move_to(stage.tabu.prune(stage.point, self._until))
        stage.move_to(stage.tabu.descend(stage.point, np.flatnonzero(stage.built > before), self._until)[0])
        for exact in (False, True):
            if self._saving(before, stage.built) > 0:
                stage.confirm(exact)

    def _promising_devices(self) -> Ints:
        """Each is credited with the share of each built circuit's job that it could do."""
        stage, point = self._stage, self._stage.point
        offered = (
            stage.moves.is_device & (stage.built < stage.tabu.most) & rules.is_open(stage.moves.study, stage.built)
        )
        devices = np.flatnonzero(
            offered & ~self._refused & (self._cost < self._cost @ (stage.built - stage.tabu.least))
        )
        if not len(devices):
            return devices
        relief, worth = -control_effects(point, devices).min(axis=0), np.zeros(len(devices))
        for built in np.flatnonzero(stage.tabu.movable(stage.built, -1)).tolist():
            if (change := stage.tabu.without(point, built)) and len(over := np.flatnonzero(change.excess > 0)):
                worth += self._cost[built] * (relief[over] / change.excess[over, None]).min(axis=0).clip(0, 1)
        ratio = np.where(stage.moves.is_control[devices], worth / self._cost[devices], 1.0)
        return devices[np.argsort(-ratio)[: min(_DEVICES_ESTIMATED, np.count_nonzero(ratio >= 1))]]

    def _most_saved(self, device: int) -> float:
        """If each limit had its whole range to itself."""
        stage, before = self._stage, self._stage.built
        if not (rules.is_open(stage.moves.study, before)[device] and before[device] < stage.tabu.most[device]):
            return 0.0
        point, tabu = stage.point.at(before + (np.arange(len(before)) == device)), copy.copy(stage.tabu)
        point = point.changed(
            constant=point.limits.constant + control_effects(point, np.array([device])).min(axis=0)[:, 0]
        )
        tabu.refute = None
        return self._saving(before, tabu.prune(tabu.repair(point), self._until).built)
