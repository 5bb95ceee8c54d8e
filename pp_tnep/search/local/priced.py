"""Improving one stage's plan where operation is priced: shadow prices propose, and the dispatch of a sample decides."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import NoneType
from typing import Any

import numpy as np

from ...model.problem.grid import Floats, Ints, Mask
from .. import rules
from .descent import Descent
from .pricing import StageCosts
from .sensitivities import Sensitivities
from .stage import StageSearch

_STUCK = 4e-3  # of the investment: a pass that saves less is followed by a closer look
_FIRST_BATCH = 8  # regions whose moves are priced together
_UNSEEN = 3.0  # times its cost: the nodal prices promise so much that the limits must be missing something
_IDLE_RAD = 1e-6
_GREAT_PROMISE = 0.2  # of the investment; each such route takes a dozen dispatches of the sample
_LONGEST_ROUTE = 14  # circuits
_FOLLOW_UPS = 2  # circuits that may make up for a move that does not pay by itself


@dataclass
class Economising:
    """A descent for each plan or region that it is given. `on_round` stays at home."""

    costs: StageCosts
    surprise: dict[int, Floats]
    on_round: Callable[[], None]
    has_converged: bool = False
    starts_apart = False

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Economising, (self.costs, self.surprise, NoneType)

    def run(self, stage: StageSearch, until: float, at_home: bool) -> None:
        if not at_home:
            self.costs.restart(stage.moves, stage.clock, stage.rng)
        descent = self._descent(stage, until)
        descent.run()
        self.has_converged = descent.has_converged

    def merge(self, stage: StageSearch, built: Ints, region: Mask, until: float) -> None:
        self._descent(stage, until).merge(built, region)

    def _descent(self, stage: StageSearch, until: float) -> PricedDescent:
        stage.tabu.surprise = self.surprise
        return PricedDescent(stage, until, self.on_round, self.costs)

    def projects(self, stage: StageSearch) -> Mask:
        pays = self.costs.savings(stage.built) > stage.tabu.cost
        return (stage.built > stage.tabu.least) | (pays & (stage.built < stage.tabu.most))


class PricedDescent(Descent):
    """Circuits are added where they pay for themselves, and removed where they do not."""

    def __init__(self, stage: StageSearch, until: float, on_round: Callable[[], None], costs: StageCosts) -> None:
        super().__init__(stage, until, on_round)
        self._costs, self._batch, self._scheduled_for = costs, _FIRST_BATCH, stage.built
        stage.tabu.most_cost = costs.most_cost
        self._routed = np.zeros(len(self._cost), bool)
        self.has_converged = False
        """Whether no single move that the prices favour, and no removal or swap, is better."""

    def _saving(self, old: Ints, new: Ints) -> float:
        return self._costs.saving(old, new)

    def _after_repair(self, added: Ints) -> None:
        """The limits alone would have every circuit dropped that is there for what it saves."""

    def _point(self) -> Sensitivities:
        return self._stage.point.beside(self._costs.point(self._stage.built))

    def run(self) -> None:
        """Whole regions by their shadow prices while that gains, and then each single move by its dispatch."""
        self._stage.settle()
        while self.has_time() and not self.has_converged:
            while self._pass(self._price_regions):
                pass
            self.has_converged = not self._pass(self._price_singly) and self.has_time()

    def _pass(self, attempt: Callable[[list[tuple[int, int]], Floats], int]) -> bool:
        """Give each move one turn, the most promising first. Says whether that gained much."""
        stage, tabu, start = self._stage, self._stage.tabu, self._stage.built
        if not np.array_equal(start, self._scheduled_for):
            self._costs.refresh()
            self._scheduled_for = start
        done, luck = np.zeros((2, len(start)), bool), self._rng.random(len(start))
        while self.has_time():
            built, savings = stage.built, self._costs.savings(stage.built)
            if self._try_route(savings):
                continue
            ratio = savings / self._cost * ((built < tabu.most) & rules.is_open(stage.moves.study, built) & ~done[0])
            ratio[self._cost + self._cost @ built > tabu.most_cost] = 0.0
            adding, removing = np.flatnonzero(ratio > 1), np.flatnonzero((built > tabu.least) & ~done[1])
            waiting = [(k, 1) for k in adding[np.argsort(-ratio[adding])].tolist()]
            waiting += [
                (k, -1)
                for k in removing[np.argsort(savings[removing] / self._cost[removing] + luck[removing])].tolist()
            ]
            if not waiting:
                break
            for candidate, step in waiting[: attempt(waiting, savings)]:
                done[int(step < 0), candidate] = True
            if stage.built is not built:
                self._on_round()
        enough = _STUCK * stage.cost if attempt == self._price_regions else 0.0
        return not np.array_equal(start, stage.built) and self._saving(start, stage.built) > enough

    def _try_route(self, savings: Floats) -> bool:
        """For a circuit that has been refused, and still promises a good part of the whole investment."""
        stage, tabu = self._stage, self._stage.tabu
        promise = (savings - self._cost) * (tabu.movable(stage.built, 1) & (tabu.surprise[1] > 0) & ~self._routed)
        if not promise.max(initial=0) > _GREAT_PROMISE * stage.cost:
            return False
        self._routed[candidate := int(promise.argmax())] = True
        if self.keep_if_better(partial(self._follow_congestion, candidate)):
            self._on_round()
        return True

    def _follow_congestion(self, candidate: int) -> None:
        """The first circuits of a route draw flow onto its weak parts, and save nothing until it is whole."""
        stage, before = self._stage, self._stage.built
        for _ in range(_LONGEST_ROUTE):
            self._take_step(candidate, 1)
            loss = -self._saving(before, stage.built)
            if not (0 <= loss < np.inf and self.has_time()):
                return
            promise = (self._costs.savings(stage.built) - self._cost) * stage.tabu.movable(stage.built, 1)
            if promise[candidate := int(promise.argmax())] <= loss:
                return

    def _price_regions(self, waiting: list[tuple[int, int]], savings: Floats) -> int:
        """The moves of several regions are dispatched together. Returns how many had their turn."""
        stage, tabu, base = self._stage, self._stage.tabu, self._point()
        point, proposals, turns = base, list[tuple[int, Sensitivities]](), 0
        for turns, (seed, step) in enumerate(waiting, 1):
            before = point.built
            # No limit shows what a second way beside an idle bridge would carry.
            is_idle = step > 0 and np.abs(base.angle[stage.moves.corridor[seed]]).max() < _IDLE_RAD
            if tabu.movable(before, step)[seed] and not is_idle:
                point = tabu.improve(point, seed, step)
            if not np.array_equal(before, point.built):
                proposals.append((turns, point))
            elif step > 0 and not proposals and savings[seed] > _UNSEEN * (self._cost + tabu.surprise[1])[seed]:
                if not self.keep_if_better(partial(self._move, seed, step)):
                    tabu.surprise[1][seed] = savings[seed]
                return turns
            if len(proposals) == self._batch or not self.has_time():
                break
        size = len(proposals)
        while size and not self.keep_if_better(partial(stage.move_to, proposals[size - 1][1])):
            size //= 2
        if proposals and not size:
            self._learn(base, proposals[0][1])
        self._batch = 2 * self._batch if size == self._batch else max(size, 1) if size < len(proposals) else self._batch
        return turns if size == len(proposals) else proposals[max(size - 1, 0)][0]

    def _learn(self, base: Sensitivities, refused: Sensitivities) -> None:
        """Its moves share the blame for what it costs beyond the estimate."""
        tabu, moved = self._stage.tabu, refused.built - base.built
        loss = min(max(-self._saving(base.built, refused.built), 0.0), 10 * self._cost @ np.abs(moved))
        error = loss - tabu.estimate(base, refused)
        for step, surprise in tabu.surprise.items():
            surprise += (step * moved > 0) * max(error, 0) * 1.01 * self._cost / (self._cost @ np.abs(moved))

    def _price_singly(self, waiting: list[tuple[int, int]], _: Floats) -> int:
        self.keep_if_better(partial(self._swap, *waiting[0]))
        return 1

    def _move(self, candidate: int, step: int) -> None:
        """A device may also stand in for circuits that a limit needs."""
        stage, before = self._stage, self._stage.built
        self._take_step(candidate, step)
        is_needed = step > 0 and stage.moves.is_device[candidate] and len(stage.point.limits)
        if is_needed and -np.inf < self._saving(before, stage.built) <= 0:
            stage.move_to(stage.tabu.prune(self._point(), self._until))

    def _swap(self, candidate: int, step: int) -> None:
        """If one move does not pay by itself, the prices after it may favour another that makes up for it."""
        stage, before = self._stage, self._stage.built
        self._move(candidate, step)
        loss, moved = -self._saving(before, stage.built), stage.built
        if not 0 <= loss < np.inf:
            return
        gain = (self._costs.savings(moved) - self._cost) * stage.tabu.movable(moved, 1)
        gain *= (gain > loss) & (gain - (self._costs.savings(before) - self._cost).clip(0) > loss)
        for other in np.argsort(-gain / self._cost**0.5)[: min(_FOLLOW_UPS, np.count_nonzero(gain))].tolist():
            stage.built = moved + (np.arange(len(before)) == other)
            stage.settle()
            if self._saving(before, stage.built) > 0:
                return
