"""Cheapening a large grid's plan by exchanging circuits, one region at a time.

An LP is dear there, so a walk tries thousands of plans on the estimates, and only those that pass them all get one.
Each that fails leaves a further estimate.
"""

from __future__ import annotations

import math

import numpy as np

from ...model.nodal.lp import NodalLp
from ...model.problem.grid import Floats, Ints
from ...model.problem.study import Plan, State
from .. import rules
from ..evaluator import Evaluator
from ..record import Record
from .estimates import Estimates, Neighbourhood

_FREED = (2, 10)  # built candidates in a region
_OFFERED = 8  # further candidates for each of those
_LEAST_WORTH = 0.1  # what a candidate could save, as a share of its cost
_MOVES = 60
_MOST_LPS = 8  # in one walk
_NEAR_MISS = 0.02  # of the blamed limits: another dispatch may make up for so much
_TABU = (2, 5)  # moves
_WEIGHT_GROWTH = 1.3
_DETOUR_CHANCE = 0.3
_HOPELESS = 1.5  # times the circuit's cost: a plan without it that is so much dearer is not won back
_PATIENCE = 6  # tries for each built candidate, without a cheaper plan


class Exchange:
    """For one stage without outages. `start` must hold."""

    def __init__(self, evaluator: Evaluator, record: Record, rng: np.random.Generator, start: Plan) -> None:
        self._evaluator, self._record, self._rng, study = evaluator, record, rng, evaluator.study
        self._least, self._most = study.candidates.at_least[0], study.candidates.at_most[0]
        self._cost = np.maximum(study.candidates.cost, 1e-9 * study.candidates.cost.max(initial=1.0))
        self._noise = 1e-9 * self._cost.min()
        self._now = Estimates(study, start[0].copy())
        self._pending = set(self._now.removable.tolist())
        self._idle = 0
        self._tried: set[bytes] = set()

    def run(self, patience: float = 1.0) -> None:
        """Offers each better plan to the record. It may be called again, also after the time has run out."""
        now, record, rng = self._now, self._record, self._rng
        record.step = "exchanging"
        if record.best is not None and self._cost @ record.best[0] < self._cost @ now.built - self._noise:
            self._pending |= set(np.flatnonzero(record.best[0] > now.built).tolist())
            self._move_to(record.best[0].copy())
        self._descend(self._pending)
        while self._idle < patience * _PATIENCE * len(now.removable) and not record.proved:
            before, chance = self._cost @ now.built, self._cost[now.removable]
            seed = int(rng.choice(now.removable, p=chance / chance.sum()))
            if rng.random() < _DETOUR_CHANCE:
                self._detour(seed)
            else:
                self._descend({seed})
            self._idle = 0 if self._cost @ now.built < before - self._noise else self._idle + 1

    def _descend(self, seeds: set[int], barred: int = -1) -> None:
        """Search the regions of these candidates, and of all that are built on the way."""
        while seeds and not self._record.proved:
            seed, before = max(sorted(seeds), key=lambda k: self._cost[k] * self._rng.random()), self._now.built
            self._search_region(seed, 0.0, barred)
            seeds.remove(seed)
            seeds.update(np.flatnonzero(self._now.built > before).tolist())

    def _detour(self, seed: int) -> None:
        """Do without a circuit although that costs more, and see whether the regions around win it back."""
        before = self._now.built
        self._search_region(seed, _HOPELESS * self._cost[seed], seed)
        self._descend(set(np.flatnonzero(self._now.built > before).tolist()), seed)
        if self._cost @ self._now.built > self._cost @ before:
            self._move_to(before)

    def _move_to(self, built: Ints) -> None:
        self._record.offer(built[None], self._evaluator.score(built[None]))
        self._now.move_to(built)

    def _search_region(self, seed: int, allowance: float, barred: int) -> None:
        """Move to the cheapest plan found that costs less than `allowance` more, and has no more of `barred`."""
        now = self._now
        self._evaluator.clock.check()
        if seed not in now.removable:
            return
        if now.without(np.array([seed])).max() <= 0:  # nothing known says that it is needed
            built = now.built - (np.arange(len(now.built)) == seed)
            if self._learn_why_not(built) is None:
                self._move_to(built)
                return
        if (found := self._walk(Neighbourhood(now, self._around(seed)), seed, allowance, barred)) is not None:
            self._move_to(found)

    def _around(self, seed: int) -> Ints:
        """The built candidates that the same circuits could stand in for as for the seed, and those circuits."""
        now, rng, cost = self._now, self._rng, self._cost
        lack = now.without(now.removable)
        needed = (lack.max(axis=0) > 0) | (now.removable == seed)
        built, lack = now.removable[needed], lack[:, needed]
        now.note_use(slots := lack.argmax(axis=0))
        share = np.clip(now.relief(slots) / np.maximum(lack.max(axis=0), 1e-12)[:, None], 0, 1)
        share *= now.built < self._most
        common = (share * (share[built == seed] * np.minimum(cost[seed] / cost, 1))).max(axis=1)
        nearness = np.where(built == seed, np.inf, np.sqrt(common) * rng.lognormal(0, 0.5, len(built)))
        freed = np.argsort(-nearness)[: rng.integers(*_FREED)]
        worth = share[freed] * cost[built[freed], None] / cost
        listed = np.flatnonzero(worth.sum(axis=0) > _LEAST_WORTH)
        worth = worth[:, listed]
        lists = np.vstack([worth, worth[0], worth.sum(axis=0), worth.sum(axis=0)])  # the seed's and the sum count twice
        offered = np.argsort(-lists * rng.lognormal(0, 0.4, lists.shape), axis=1)[:, :_OFFERED]
        return np.union1d(built[freed], listed[offered])

    def _walk(self, region: Neighbourhood, seed: int, allowance: float, barred: int) -> Ints | None:
        """Remove circuits until the plan is cheap enough, and add some while a bottleneck fails and gains weight."""
        candidates, start, weight = region.candidates, region.counts.copy(), np.ones(len(self._now.excess))
        cost, least = self._cost[candidates], self._least[candidates]
        most = np.where(candidates == barred, start - (candidates == seed), self._most[candidates])
        free_from = {step: np.zeros(len(candidates), int) for step in (1, -1)}
        best, ceiling, lps = None, allowance - self._noise, 0
        nearest: tuple[float, Ints | None] = _NEAR_MISS, None
        k, step = int(candidates.searchsorted(seed)), -1
        for turn, tabu in enumerate(self._rng.integers(*_TABU, _MOVES).tolist()):
            region.move(k, step)
            free_from[-step][k] = turn + tabu
            spent, worst = cost @ (region.counts - start), region.excess.max(initial=-math.inf)
            if spent < ceiling and 0 < worst < nearest[0] and rules.key(region.built) not in self._tried:
                nearest = worst, region.built
            elif spent < ceiling and worst <= 0:
                if (slots := self._learn_why_not(region.built)) is None:
                    best, ceiling = region.built, spent - self._noise
                else:
                    weight[slots] = weight[region.slots].mean() if len(region.slots) else 1.0
                    region.watch(slots)
                if (lps := lps + 1) == _MOST_LPS:
                    break
            failing = region.slots[region.excess > 0]
            step = 1 if spent < ceiling and len(failing) else -1
            if step > 0:
                weight[failing] = weight[failing] * _WEIGHT_GROWTH + 1
                self._now.note_use(failing)
            movable = region.counts < most if step > 0 else (region.counts > least) & region.removable()
            if not len(which := np.flatnonzero(movable & (free_from[step] <= turn))):
                break
            k = int(which[(_change(region, which, step, weight[region.slots]) / cost[which]).argmin()])
        if not lps and nearest[1] is not None and self._learn_why_not(nearest[1]) is None:
            return nearest[1]
        return best

    def _learn_why_not(self, built: Ints) -> Ints | None:
        """None if the plan holds. Otherwise the slot of the bottleneck that its LP has shown, if it has shown one."""
        evaluator, critical = self._evaluator, self._evaluator.critical[0]
        self._record.tick()
        self._tried.add(rules.key(built))
        for state in critical:
            if (slots := self._try(state, built)) is not None:
                return slots
        if len(critical) == len(evaluator.conditions[0]):
            evaluator.note_feasible(0, built)
        if not (failure := evaluator.failure(0, built)):
            return None
        return np.zeros(0, int) if (slots := self._try(failure.state, built)) is None else slots

    def _try(self, state: State, built: Ints) -> Ints | None:
        operation = self._evaluator.states.lp(NodalLp, state, self._evaluator.study.circuits(built))
        if not (shed_pu := operation.shortfall()):
            return None
        return np.array([self._now.learn(operation.networks[0], shed_pu)] if operation.solved else [], int)


def _change(region: Neighbourhood, which: Ints, step: int, weight: Floats) -> Floats:
    return weight @ (np.maximum(region.after(which, step), 0) - np.maximum(region.excess, 0)[:, None])
