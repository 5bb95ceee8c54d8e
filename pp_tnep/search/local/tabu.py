"""Repairing, pruning and cheapening a plan against the watched limits, one region at a time."""

from __future__ import annotations

import copy
from collections.abc import Callable

import numpy as np

from ...model.clock import Clock
from ...model.problem.grid import Floats, Ints, Mask
from .. import rules
from .moves import Moves
from .neighbourhood import around, limits_at_stake, nearness
from .region import MOST_COUNTED, Region
from .sensitivities import Change, Sensitivities

Refute = Callable[[Sensitivities, Ints], Sensitivities | None]
"""None if a plan holds. Otherwise the sensitivities, with any limit that was learnt from its failure."""

_FIRST_OFFERS = 20  # candidates to repair one limit with; twice as many at each further attempt
_MOST_REPAIRS = 3  # of one corridor, before it counts as beyond repair
_MOVES_PER_CANDIDATE = 1.8  # longer searches of one region find less than those of the next
_IDLE_PRICED_MOVES = 6  # shadow prices are too rough to be worth following far uphill
_TENURE = (2, 5)  # moves for which one may not be undone
_WEIGHT_GROWTH = 1.3
_MOST_REFUTED = 16  # plans in one region, since each takes LPs
_NEAR_MISS = (0.02, 0.15)  # of a conflict: another dispatch may make up for so much, and for more on a smaller grid
_NEAR_MISS_BUSES = 3.0  # that share, times the buses
_MOST_TORN_OUT = 3  # candidates, in a detour
_HOPELESS = 2.5  # times what was torn out: a repair that is so much dearer is not won back


class TabuSearch:
    """`least` and `most` bound each candidate's circuits.

    Attributes:
        refute: asked about each plan that the limits pass, where those are only estimates.
        surprise: by step, what one circuit fewer or more has been seen to cost beyond what the limits' prices say.
        first_weight: of each corridor's limits, which is higher where a circuit beside it is dear.
        most_cost: of a plan that is to count as better.
    """

    def __init__(self, moves: Moves, least: Ints, most: Ints, clock: Clock, rng: np.random.Generator) -> None:
        self.moves, self.least, self.most, self._clock, self._rng = moves, least, most, clock, rng
        cost = moves.study.candidates.cost
        self.cost = np.maximum(cost, 1e-3 * (cost[cost > 0].min() if cost.any() else 1.0))
        cure = np.full(len(moves.corridors), self.cost.max())
        np.minimum.at(cure, moves.corridor[~moves.is_device], self.cost[~moves.is_device])
        self.first_weight = np.sqrt(cure / np.median(self.cost))
        self.refute: Refute | None = None
        self.surprise = {step: np.zeros(len(cost)) for step in (1, -1)}
        self.most_cost = np.inf
        self._near_miss = float(np.clip(_NEAR_MISS_BUSES / moves.study.grid.n_bus, *_NEAR_MISS))
        self._refuted: set[bytes] = set()

    def movable(self, built: Ints, step: int) -> Mask:
        within = (built < self.most) & rules.is_open(self.moves.study, built) if step > 0 else built > self.least
        return within & ~self.moves.is_device

    def barring(self, candidate: int, step: int, built: Ints) -> TabuSearch:
        """A search that may not undo this step, which `built` has taken."""
        bound = np.arange(len(built)) == candidate
        return self.within(
            np.where(bound & (step > 0), built, self.least), np.where(bound & (step < 0), built, self.most)
        )

    def within(self, least: Ints, most: Ints) -> TabuSearch:
        other = copy.copy(self)
        other.least, other.most = least, most
        return other

    def repair(self, point: Sensitivities) -> Sensitivities:
        """Add circuits, worst limit first. The limits that remain exceeded were beyond repair."""
        place = np.unique(point.limits.place // 2, return_inverse=True)[1]
        attempts, must_hold = np.zeros(len(place), int), point.limits.price == 0
        while (open_ := (point.excess > 0) & must_hold & (attempts[place] < _MOST_REPAIRS)).any():
            self._clock.check()
            worst = int(np.where(open_, point.excess, 0).argmax())
            worth = np.minimum(point.relief(np.array([worst]))[0], point.excess[worst]) / self.cost
            worth *= self.movable(point.built, 1)
            best = np.argsort(-worth, kind="stable")[: _FIRST_OFFERS << attempts[place[worst]]]
            attempts[place[worst]] += 1
            if len(candidates := np.sort(best[worth[best] > 0])):
                point = self._add_greedily(point, candidates, (place == place[worst]) & must_hold)
        return point

    def _add_greedily(self, point: Sensitivities, candidates: Ints, wanted: Mask) -> Sensitivities:
        response = point.responses(self.moves.corridor[candidates])
        rows = np.union1d(limits_at_stake(point, candidates, response, self.least), np.flatnonzero(wanted))
        rows = rows[point.limits.price[rows] == 0]
        region, corridor = Region(point, candidates, response, rows), point.limits.corridor[point.limits.first[rows]]
        # A corridor with many exceeded limits counts no more than one with a single one.
        weights = np.c_[wanted[rows], 1 / np.maximum(np.bincount(corridor, point.excess[rows] > 0)[corridor], 1)]
        while (left := region.excess @ weights[:, 0]) > 0:
            if not len(which := np.flatnonzero((region.counts < self.most[candidates]) & region.is_open())):
                break
            relief, gain = ((region.excess - region.excess_after(which, 1)) @ weights).T
            # Help to other limits counts, but only for a circuit that does a fair part of this job.
            if not (fair := relief >= max(0.25 * relief.max(), 1e-3 * min(left, 1))).any():
                break
            worth = np.maximum(gain, 1e-3 * relief) / self.cost[candidates[which]]
            region.move(int(which[np.where(fair, worth, -np.inf).argmax()]), 1)
        return region.change().made() if (region.counts != point.built[candidates]).any() else point

    def saturated(self, point: Sensitivities, size: int) -> Ints:
        """The plan with one more circuit on each of so many candidates around the limits that are exceeded."""
        built, terms = point.built.copy(), point.limits.terms_of(point.violated)
        anchors = np.unique(np.r_[point.limits.corridor[terms], point.lost[terms]])[:100]
        near = nearness(point, anchors) * self.movable(built, 1)
        for candidate in np.argsort(-near)[: min(size, np.count_nonzero(near))].tolist():
            built[candidate] += not (self.moves.study.candidates.rivals[candidate] @ built).any()
        return built

    def prune(self, point: Sensitivities, until: float = np.inf, among: Mask | bool = True) -> Sensitivities:
        """Drop each circuit that no limit needs, dearest first, until that time on the clock."""
        built = np.flatnonzero(self.movable(point.built, -1) & among)
        for candidate in built[np.argsort(-self.cost[built], kind="stable")].tolist():
            while point.built[candidate] > self.least[candidate] and self._clock.is_before(until):
                change = self.without(point, candidate)
                if change is None or _worsens(point, change).any() or self.estimate(point, change) >= 0:
                    break
                if self.refute and (learnt := self.refute(point, change.built)):
                    point = learnt
                    break
                point = change.made()
        return point

    def without(self, point: Sensitivities, candidate: int) -> Change | None:
        """None if that would cut a part of the intact grid off."""
        moves, which = self.moves, np.array([candidate])
        response, count = point.responses(moves.corridor[which]), point.built[which]
        detour = 1 + moves.added(which, count, count - 1)[0] * response[moves.corridor[candidate], 0]
        if abs(detour) < 10 * moves.detour and not point.is_idle(which)[0]:
            return None
        return Change(point, which, count - 1, response)

    def estimate(self, point: Sensitivities, change: Change | Sensitivities) -> float:
        """Of the change in the objective."""
        moved, price = change.built - point.built, point.limits.price
        spent = self.cost @ moved + self.surprise[1] @ np.maximum(moved, 0) - self.surprise[-1] @ np.minimum(moved, 0)
        priced = np.flatnonzero(price)
        return float(
            spent
            + price[priced] @ (change.excess[priced].clip(0, MOST_COUNTED) - point.excess[priced].clip(0, MOST_COUNTED))
        )

    def improve(self, point: Sensitivities, seed: int, step: int = -1) -> Sensitivities:
        """Search the region of one candidate for a better plan, starting with this step of it.

        While the plan is no better than the best, the move is one that lowers the objective at the least harm to the
        limits that must hold. Once it is better, circuits are added until they hold again. A limit weighs more each
        time that it is found exceeded, which drives the search out of any plan that it is stuck in.
        """
        removed = self.without(point, seed) if step < 0 else None
        if step < 0 and removed is None:
            return point
        candidates = around(point, seed, removed, self.least, self.most, self._rng)
        response = point.responses(self.moves.corridor[candidates])
        run = _Run(
            self, point, Region(point, candidates, response, limits_at_stake(point, candidates, response, self.least))
        )
        move: tuple[int, int] | None = int(candidates.searchsorted(seed)), step
        for tenure in self._rng.integers(*_TENURE, size=int(_MOVES_PER_CANDIDATE * len(candidates)) + 5).tolist():
            if move is None or run.refuted == _MOST_REFUTED:
                break
            run.make(*move, tenure)
            if run.is_better and not run.is_violated:
                self._consider(run, run.region.change())
            elif run.is_better and self.refute and run.worst_excess < self._near_miss:
                self._ask(run, run.region.change())
            move = run.next_move()
        if run.best is None:
            return run.point
        best = Change(run.point, candidates, run.best[candidates], response).made()
        if self.refute and len(wrong := np.flatnonzero(_worsens(run.point, best))):
            best = best.only(np.setdiff1d(np.arange(len(best.limits)), wrong))
        return best

    def _consider(self, run: _Run, change: Change) -> None:
        """The region's limits pass it, but there are others."""
        if len(missed := np.flatnonzero(_worsens(run.point, change))):
            missed = np.setdiff1d(missed, run.region.rows)
            run.watch(run.point, missed[np.argsort(-change.excess[missed])[: len(run.region.candidates)]])
        elif (estimate := self.estimate(run.point, change)) < run.ceiling:
            self._ask(run, change, estimate)

    def _ask(self, run: _Run, change: Change, estimate: float | None = None) -> None:
        if self.refute and rules.key(change.built) in self._refuted:
            return
        if self.refute and (learnt := self.refute(run.point, change.built)):
            self._refuted.add(rules.key(change.built))
            run.refuted += 1
            run.watch(learnt, np.arange(len(run.point.limits), len(learnt.limits)))
        else:
            run.keep(change.built, self.estimate(run.point, change) if estimate is None else estimate)

    def detour(self, point: Sensitivities, seed: int) -> tuple[Sensitivities, int]:
        """Do without a built candidate, whatever the repair costs, and search the regions of all that this changes.

        Moving a long line takes several dearer steps, in more than one region. Returns the plan that it ends at,
        perhaps that of `point`, and the number of regions searched.
        """
        rng, trial = self._rng, point
        near = nearness(point, self.moves.corridor[[seed]], rng) * self.movable(point.built, -1)
        near[seed] = np.inf
        for candidate in np.argsort(-near)[: min(1 + rng.integers(_MOST_TORN_OUT), np.count_nonzero(near))].tolist():
            while trial.built[candidate] > self.least[candidate] and (change := self.without(trial, candidate)):
                trial = change.made()
        barred, ceiling = self.barring(seed, -1, trial.built), _HOPELESS * self.cost @ (point.built - trial.built)
        for _ in range(_MOST_REFUTED):
            trial = barred.repair(trial)
            if self.cost @ (trial.built - point.built) >= ceiling or _worsens(point, trial).any():
                break
            if not (self.refute and (learnt := self.refute(point, trial.built))):
                trial, regions = barred.descend(trial, np.flatnonzero(trial.built != point.built))
                return trial, regions + 1
            if learnt is point:
                break
            trial, point = trial.beside(learnt.only([-1]).at(trial.built)), learnt
        return point, 1

    def descend(self, point: Sensitivities, seeds: Ints, until: float = np.inf) -> tuple[Sensitivities, int]:
        """Search the regions of these candidates, and of all that change on the way. Also returns their number."""
        waiting, regions = set(seeds.tolist()), 0
        while waiting and self._clock.is_before(until):
            seed = max(sorted(waiting), key=lambda k: self.cost[k] * self._rng.random())
            waiting.remove(seed)
            if point.built[seed] > self.least[seed] and not self.moves.is_device[seed]:
                before, point, regions = point.built, self.improve(point, seed), regions + 1
                waiting.update(np.flatnonzero(point.built != before).tolist())
        return point, regions


class _Run:
    """The state of the search in one region. `change` is that in the objective, and must get under the `ceiling`."""

    def __init__(self, search: TabuSearch, point: Sensitivities, region: Region) -> None:
        self.point, self.region, candidates = point, region, region.candidates
        self._cost, self._least, self._most = search.cost[candidates], search.least[candidates], search.most[candidates]
        self._start, self._surprise = region.counts.copy(), {k: each[candidates] for k, each in search.surprise.items()}
        self._allowed = max(search.most_cost - search.cost @ point.built, 0.0)
        self._noise = 1e-6 * self._cost.min()
        self.best: Ints | None = None
        self.ceiling, self._spent, self._change, self._correction = -self._noise, 0.0, 0.0, 0.0
        self._turn = self._last_gain = self.refuted = 0
        self._free_from = {step: np.zeros(len(candidates), int) for step in (1, -1)}
        self._price = point.limits.price[region.rows]
        self._weight = ((point.excess[region.rows] <= 0) & (self._price == 0)) * 1.0
        self._weight *= search.first_weight[point.limits.corridor[point.limits.first[region.rows]]]
        self._is_priced = bool(point.limits.price.any() or any(each.any() for each in self._surprise.values()))
        self._operation = region.excess @ self._price

    def make(self, k: int, step: int, tenure: int) -> None:
        self.region.move(k, step)
        self._turn += 1
        self._free_from[-step][k] = self._turn + tenure
        self._spent += step * self._cost[k]
        self._change = self._spent
        if self._is_priced:
            self._change += self._surprises(self.region.counts).sum() + self.region.excess @ self._price
            self._change += self._correction - self._operation
        self.is_better = self._change < self.ceiling and self._spent <= self._allowed
        self.is_violated = self.region.excess @ self._weight > 0

    def _surprises(self, counts: Ints) -> Floats:
        moved = counts - self._start
        return np.where(moved > 0, self._surprise[1], -self._surprise[-1]) * moved

    @property
    def worst_excess(self) -> float:
        return float(self.region.excess[self._weight > 0].max())

    def keep(self, built: Ints, change: float) -> None:
        self._correction += change - self._change  # for the limits outside the region
        self.best, self.ceiling, self._last_gain, self.is_better = built, change - self._noise, self._turn, False

    def watch(self, point: Sensitivities, rows: Ints) -> None:
        if len(rows):
            usual = max(self._weight.sum() / max(np.count_nonzero(self._weight), 1), 1)
            self.point, self.region = point, self.region.also_watching(point, rows)
            self._weight = np.r_[self._weight, usual * (point.excess[rows] <= 0)]
            self._price = np.r_[self._price, np.zeros(len(rows))]
            self.is_violated = self.region.excess @ self._weight > 0

    def next_move(self) -> tuple[int, int] | None:
        region, weight = self.region, self._weight
        repairs = self.is_better and self.is_violated
        if repairs:
            exceeded = region.excess * weight > 0
            weight[exceeded] = weight[exceeded] * _WEIGHT_GROWTH + 1
        elif self._is_priced and not self.is_violated and self._turn > self._last_gain + _IDLE_PRICED_MOVES:
            return None
        best, penalty = (np.inf, 0, 0), region.excess @ weight
        for step in (1,) if repairs else (1, -1) if self._is_priced and self._spent <= self._allowed else (-1,):
            if step > 0:
                movable = (region.counts < self._most) & region.is_open()
            else:
                movable = (region.counts > self._least) & region.removable()
            if not len(which := (movable & (self._free_from[step] <= self._turn)).nonzero()[0]):
                continue
            after, cost = region.excess_after(which, step), self._cost[which]
            harm = after @ weight - penalty
            if self._is_priced:
                net = step * cost + after @ self._price - region.excess @ self._price
                net += (self._surprises(region.counts + step) - self._surprises(region.counts))[which]
                pays = np.where(net < 0, (harm + 1e-9) / np.maximum(-net, self._noise), 1e9 + net)
                score = harm / np.maximum(net, 0.1 * cost) if repairs else pays
            else:
                score = (harm + 1e-9) / cost
            k = int(score.argmin())
            best = min(best, (score[k], int(which[k]), step))
        return best[1:] if best[2] else None


def _worsens(point: Sensitivities, change: Change | Sensitivities) -> Mask:
    """Of the limits that must hold. `change` may have further ones, which `point` is taken to keep."""
    before, price = np.zeros((2, len(change.excess)))
    before[: len(point.excess)], price[: len(point.excess)] = np.maximum(point.excess, 0), point.limits.price
    return (change.excess > before * (1 + 1e-9)) & (price == 0)
