"""One stage's plan, kept true to a working set of states: check them all, add what fails, and repair."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import numpy as np

from ...model.operation.engine import Engine
from ...model.problem.grid import Ints
from ...model.problem.study import State
from ..genetic.vgch import Vgch
from .dispatches import Dispatches
from .moves import Moves
from .neighbourhood import nearness
from .schedules import Schedules
from .sensitivities import Sensitivities
from .tabu import TabuSearch

_MOST_SETTLINGS = 30  # rounds of power flows and repairs; each leaves far less than the last
_MOST_CHECKS = 12
_FEW_STEPS = 12
_NEAREST = 3
_SURE = {False: 1e-4, True: 5e-3}  # by losses: an excess that is beyond the margins and the error of the limits
_FORGETTING = 0.8
_SATURATION_SIZES = (12, 50, 200, 100_000)  # candidates


def has_one_dispatch(engine: Engine, stage: int, built: Ints) -> bool:
    """Whether each step's dispatch is given, and has to hold as it is."""
    study = engine.study
    first = study.timeline.block(study.timeline.in_stage(stage)[:1])
    sheds = study.shed_limit_pu == math.inf and (study.preventive or not study.outages)
    return engine.is_rigid(study.circuits(built), first) and not sheds


class StageSearch:
    """`point` is the plan at hand, which serves the working set as far as the candidates allow."""

    point: Sensitivities

    def __init__(
        self, vgch: Vgch, moves: Moves, stage: int, built: Ints, rng: np.random.Generator, tick: Callable[[], None]
    ) -> None:
        self._vgch, self._engine, self._study = vgch, vgch.evaluator.engine, vgch.study
        self.moves, self.number, self.built, self.rng, self.tick = moves, stage, built.copy(), rng, tick
        self.clock = self._engine.clock
        self._schedules = Schedules(self._engine, moves, stage, tick)
        self._dispatches = Dispatches(vgch.evaluator, moves, stage, tick)
        self.working: Schedules | Dispatches = self._dispatches
        self._devices: bytes | None = None
        self._conflicts: Sensitivities | None = None
        self._is_lenient = False
        self.patches = 0 * built
        """What a plan from elsewhere was repaired with, until the plan has been built anew around that."""
        self.check_seconds = 0.0
        """What a check of all states may take."""
        self.limit(built, built)

    def limit(self, least: Ints, most: Ints) -> None:
        self.tabu = TabuSearch(self.moves, least, most, self.clock, self.rng)
        self.built, self._beyond_repair = np.clip(self.built, least, most), 0

    @property
    def cost(self) -> float:
        return float(self._study.candidates.cost @ self.built)

    @property
    def overloaded(self) -> int:
        """How much is left that no repair has cured."""
        if self.working is self._dispatches:
            return len(self._dispatches.failing)
        return len(np.unique(self.point.limits.place[self.point.violated] // 2))

    @property
    def checks_cheaply(self) -> bool:
        few_steps = len(self._study.timeline.in_stage(self.number)) <= _FEW_STEPS
        return few_steps or (self.working is self._schedules and not self._engine.lossy)

    def fork(self) -> Schedules | Dispatches:
        """A working set with the same states, to try other plans on."""
        self._choose_working_set()
        return self.working.fork()

    def _choose_working_set(self) -> None:
        """A link, a shifter or a plant gives a fixed dispatch something to move."""
        if (devices := self.built[self.moves.is_device].tobytes()) != self._devices:
            was_fixed, self._devices = self.working is self._schedules, devices
            is_fixed = not self._is_lenient and has_one_dispatch(self._engine, self.number, self.built)
            self.working = self._schedules if is_fixed else self._dispatches
            if not len(self.working):
                self.working.start(self.built)
            if was_fixed and not is_fixed and hasattr(self, "point"):
                self._dispatches.watch(self._schedules.tightest_states(self.point.built), self.built)
        self.tabu.refute = self._dispatches.refute if self.working is self._dispatches else None

    def allow_shedding(self) -> bool:
        """The limits of a fixed dispatch know nothing of a tolerance. Says whether the search now does."""
        if self.working is not self._schedules or not (self._study.shed_limit_pu or self._study.outage_shed_limit_pu):
            return False
        self._is_lenient, self._devices = True, None
        self.settle()
        return True

    def construct(self, until: float) -> None:
        """Pruning stops at that time on the clock."""
        self.settle()
        if self.working is self._dispatches:
            self.confirm(exact=False)
        self._saturate()
        self.move_to(self.tabu.prune(self.point, until))

    def take_up(self, states: Iterable[State] = ()) -> None:
        """For a plan from elsewhere. The states that are tight in it join the working set before anything is pruned."""
        given = self.built
        self._choose_working_set()
        if self.working is self._schedules:
            self.working.check_all(self.built, exact=False)
        else:
            self._dispatches.watch(states, self.built)
        self.settle()
        self._saturate()
        self.patches = np.maximum(self.built - given, 0) * ~self.moves.is_device

    @property
    def states(self) -> list[State]:
        """Those that took LPs to find."""
        return self._dispatches.states

    def search_around(self, changed: Ints) -> None:
        """The regions of these candidates, and of the circuits nearest to them."""
        changed = changed[~self.moves.is_device[changed]]
        if len(changed):
            near = nearness(self.point, self.moves.corridor[changed]) * self.tabu.movable(self.built, -1)
            nearest = np.argsort(-near)[: min(len(changed) + _NEAREST, np.count_nonzero(near))]
            self.move_to(self.tabu.descend(self.point, np.union1d(changed, nearest))[0])

    def refuses(self, built: Ints) -> bool:
        """Whether a plan with less than the one at hand is sure to fail a working state."""
        self.tick()
        if self.working is self._dispatches:
            return self._dispatches.refute(self.point, built) is not None
        if self._study.shed_limit_pu or self._study.outage_shed_limit_pu:
            return False
        fewer = np.flatnonzero(built != self.point.built)
        is_simple = len(fewer) == 1 and self.point.built.sum() - built.sum() == 1 and not self.moves.is_device[fewer[0]]
        after = (self.tabu.without(self.point, int(fewer[0])) if is_simple else None) or self.point.at(built)
        return bool(after.excess.max(initial=0) > _SURE[self._engine.lossy])

    def _saturate(self) -> None:
        """Where no single circuit helps, many together may. Pruning then drops those that were not needed."""
        if self.overloaded > self._beyond_repair and self.working is self._dispatches and self._mend(with_devices=True):
            self.settle()
        for size in _SATURATION_SIZES:
            stuck, before = self.overloaded, self.built
            if stuck <= self._beyond_repair:
                return
            self.built = self.tabu.saturated(self.point, size)
            self.settle()
            if self.overloaded >= stuck:
                self.built = before
                self.settle()
        self._beyond_repair = self.overloaded

    def confirm(self, exact: bool = True) -> bool:
        """Check all states, and repair the plan for those that fail, until it holds or nothing more helps."""
        self._choose_working_set()
        evaluator = self._vgch.evaluator
        for _ in range(_MOST_CHECKS):
            if evaluator.is_known_to_hold(self.number, self.built):
                return True
            began, before = self.clock.elapsed, self.built
            holds = self.working.check_all(before, exact)
            # The working set takes each step by itself, as if no store ever ran empty.
            if holds and exact and not self._study.links_steps(self._study.circuits(before)):
                evaluator.note_feasible(self.number, before)
            is_secure = holds and exact and not evaluator.failure(self.number, before)
            # A check is quick while the dispatches of the last one still serve, which says little about the next.
            self.check_seconds = max(self.clock.elapsed - began, self.check_seconds * (_FORGETTING if exact else 1.0))
            if exact and evaluator.has_passed_a_plan:  # that one can be returned, if this is still failing then
                evaluator.reserve.note_check(self.check_seconds)
            if holds and exact:
                return is_secure
            self.settle()
            self._saturate()
            if np.array_equal(before, self.built) or (not exact and self.working is self._schedules):
                return holds
        return False

    def move_to(self, point: Sensitivities) -> None:
        """To a plan that the tabu search has found, with the conflicts that it learnt on the way."""
        self.built = point.built
        if self.working is self._dispatches:
            self._conflicts = point
        self.settle()

    def settle(self) -> None:
        """Dispatch the working states afresh, and repair the plan for them."""
        for _ in range(_MOST_SETTLINGS):
            self.point = point = self._sync()
            if self.working is self._dispatches and self._mend():
                self.point = point = self._sync()
            repaired = self.tabu.repair(point)
            if repaired is point:
                break
            self.point, self.built = repaired, repaired.built

    def _sync(self) -> Sensitivities:
        self._choose_working_set()
        if self.working is self._schedules:
            return self._schedules.sync(self.built)
        self._conflicts = self._dispatches.sync(self.built, self._conflicts)
        return self._conflicts

    def _mend(self, with_devices: bool = False) -> bool:
        """Villasana and Garver's LP moves the dispatch too, so it also finds circuits far away that free a plant.

        It takes any flow for steered, and so overrates devices.
        """
        most = np.where(self.moves.is_device & (not with_devices), self.built, self.tabu.most)
        before, self.built = self.built, self.built.copy()
        for state in self._dispatches.overloaded:
            self.tick()
            self._vgch.serve(state, self.built, most)
        return not np.array_equal(before, self.built)
