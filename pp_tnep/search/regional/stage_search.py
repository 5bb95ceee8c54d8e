"""One stage of a large study: search on a working set of states, check them all, add what fails, and go on."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ...model.operation.engine import Engine
from ...model.problem.grid import Ints
from .dispatches import Dispatches
from .local_search import LocalSearch
from .schedules import Schedules
from .sensitivities import Sensitivities

_REGIONS_PER_ROUND = (20, 120)  # between power flows of the working steps: at first, and at most
_STUCK = 4e-3  # a round that saves less than this share is followed by one of detours
_MOST_SETTLINGS = 30
_MOST_CHECKS = 12
_FEW_STEPS = 12
_FORGETTING = 0.8
_SATURATION_SIZES = (12, 50, 200, 0)  # candidates; 0 for all
_SWAP_ADDITIONS = 4
_EXCHANGE_WORTH = 3  # in regions: exchanges have little chance in them, so that a round without gain says more


def has_one_dispatch(engine: Engine, stage: int, built: Ints) -> bool:
    """Whether the same dispatch must serve a step's intact grid and all its branch outages."""
    study = engine.study
    first = study.timeline.block(study.timeline.in_stage(stage)[:1])
    return engine.is_rigid(study.circuits(built), first) or (
        study.preventive and bool(study.outages) and study.exhaustive
    )


class StageSearch:
    """`built` is the plan at hand, which serves the working set as far as the candidates allow."""

    def __init__(
        self, engine: Engine, stage: int, built: Ints, rng: np.random.Generator, tick: Callable[[], None]
    ) -> None:
        self._engine, self._rng, self._tick, self.built = engine, rng, tick, built
        self._study = study = engine.study
        one_dispatch = has_one_dispatch(engine, stage, built)
        self.working = (Schedules if one_dispatch else Dispatches)(engine, stage, tick)
        few_steps = len(study.timeline.in_stage(stage)) <= _FEW_STEPS
        self.checks_cheaply = few_steps or (one_dispatch and not (engine.lossy or study.preventive))
        self.check_seconds = 0.0
        """What a check of all states may take."""
        self.limit(built, built)

    def limit(self, least: Ints, most: Ints) -> None:
        self._local = LocalSearch(self._study, least, most, self._engine.clock, self._rng)
        self.built, self._beyond_repair = np.clip(self.built, least, most), 0

    @property
    def cost(self) -> float:
        return float(self._study.candidates.cost @ self.built)

    def conditions(self) -> Ints:
        """Those that are likely to bind."""
        if not len(self.working):
            self.working.start(self.built)
        return self.working.conditions

    def construct(self, until: float) -> None:
        """Pruning stops at that time on the clock."""
        self.conditions()
        self._settle()
        if isinstance(self.working, Dispatches):
            self.confirm(exact=False)
        self._saturate()
        self._prune(until)

    def _saturate(self) -> None:
        """Where no single circuit helps, many together may. Pruning then drops those that were not needed."""
        for size in _SATURATION_SIZES:
            stuck, before = self._point, self.built
            if not (stuck.excess > 0).any() or self._beyond_repair >= _overloaded(stuck):
                return
            self.built = self._local.saturated(stuck, size) if size else self._local.most
            if _overloaded(self._settle()) >= _overloaded(stuck):
                self.built = before
                self._settle()
        self._beyond_repair = _overloaded(self._point)

    def confirm(self, exact: bool = True) -> bool:
        """Check all states, and repair the plan for those that fail, until it holds or nothing more helps."""
        clock = self._engine.clock
        for _ in range(_MOST_CHECKS):
            began, before = clock.elapsed, self.built
            holds = self.working.check_all(before, exact)
            # A check is quick while the dispatches of the last one still serve, which says little about the next.
            self.check_seconds = max(clock.elapsed - began, self.check_seconds * (_FORGETTING if exact else 1.0))
            if holds and exact:
                return True
            self._settle()
            self._saturate()
            if np.array_equal(before, self.built) or (not exact and isinstance(self.working, Schedules)):
                return holds
        return False

    def _settle(self) -> Sensitivities:
        for _ in range(_MOST_SETTLINGS):
            point = self.working.sync(self.built)
            if isinstance(self.working, Dispatches) and self.working.failing:
                self.built = self.working.mended(self.built, self._local.most)
                point = self.working.sync(self.built)
            repaired = self._local.repair(point)
            if repaired is point:
                break
            self.built = repaired.built
        self._point = repaired
        return repaired

    def _prune(self, until: float) -> None:
        if isinstance(self.working, Schedules):
            self.built = self._local.prune(self._point).built
            self._settle()
            return
        cost = self._study.candidates.cost
        for candidate in sorted(np.flatnonzero(self.built > self._local.least).tolist(), key=lambda k: -cost[k]):
            while self.built[candidate] > self._local.least[candidate] and self._engine.clock.elapsed < until:
                if not self._exchange(self.working, candidate, 0):
                    break

    def rounds(self, until: float) -> Iterator[int]:
        """Cheapen the plan until that time. Yields each round's number of regions, with the working set served."""
        clock, count, stuck = self._engine.clock, _REGIONS_PER_ROUND[0], False
        while clock.elapsed < until and len(seeds := np.flatnonzero(self.built > self._local.least)):
            if isinstance(self.working, Dispatches):
                for seed in self._rng.permutation(seeds).tolist():
                    if self.built[seed] > self._local.least[seed] and clock.elapsed < until:
                        self._exchange(self.working, seed, _SWAP_ADDITIONS)
                yield _EXCHANGE_WORTH * int(np.count_nonzero(self.built))
                continue
            before, count = self.cost, min(count, 2 * len(seeds))
            (self._try_detours if stuck else self._search_regions)(count, until)
            stuck = self.cost > before * (1 - _STUCK)
            yield count
            count = min(2 * count, _REGIONS_PER_ROUND[1])

    def _seed(self, built: Ints, power: float, until: float) -> int | None:
        """A built candidate, drawn by this power of its cost. None if there is none, or no time."""
        self._tick()
        clock = self._engine.clock
        chance = ((built - self._local.least) * (self._study.candidates.cost + 1e-12)) ** power
        if not (chance.any() and clock.remaining and clock.elapsed < until):
            return None
        return int(self._rng.choice(len(chance), p=chance / chance.sum()))

    def _search_regions(self, count: int, until: float) -> None:
        point = self._point
        while count and (seed := self._seed(point.built, 0.5, until)) is not None:
            change, count = self._local.improve(point, seed), count - 1
            point = change.made() if change else point
        self.built = point.built
        self._settle()

    def _try_detours(self, count: int, until: float) -> None:
        while count > 0 and (seed := self._seed(self.built, 1.0, until)) is not None:
            best, cost, overloaded = self.built, self.cost, _overloaded(self._point)
            trial, regions = self._local.detour(self._point, seed)
            count -= regions
            if self._study.candidates.cost @ trial.built >= cost:
                continue
            try:  # it may break limits that were not watched
                self.built = trial.built
                if _overloaded(self._settle()) <= overloaded and self.cost < cost:
                    best = self.built
            finally:
                rejected, self.built = self.built is not best, best
            if rejected:
                self._settle()

    def _exchange(self, working: Dispatches, candidate: int, additions: int) -> bool:
        """Take out one circuit, and put in cheaper ones for the states that then fail."""
        point = working.point_of(self.built)
        if self._local.without(point, candidate) is None:
            return False
        built, cost = self.built.copy(), self._study.candidates.cost
        built[candidate] -= 1
        while (failing := working.try_without(built, candidate)) is not None:
            repaired = self._local.repair(failing, spare=candidate) if additions > 0 else failing
            if repaired is failing or cost @ repaired.built >= self.cost:
                return False
            built, additions = repaired.built, additions - 1
        self.built = built
        return True


def _overloaded(point: Sensitivities) -> int:
    return len(np.unique(point.limits.corridor[point.excess > 0]))
