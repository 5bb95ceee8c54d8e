"""Repairing and cheapening a plan against the watched limits, one region at a time."""

from __future__ import annotations

import copy

import numpy as np

from ...model.clock import Clock
from ...model.problem.grid import Floats, Ints, Mask
from ...model.problem.study import Study
from .region import Region
from .sensitivities import Change, Sensitivities, outage_gain

_SIZES = (20, 100)  # candidates in a region: small ones are quick, and large ones find what small ones cannot
_ROWS_PER_CANDIDATE = 4
_MOVES_PER_CANDIDATE = 2.5
_LONGEST_TABU = 3  # moves
_WEIGHT_GROWTH = 1.3
_BUILT_NEARNESS = 3.0  # a region reaches so much further for a candidate that is built
_NEARNESS_SPREAD = 0.7
_ANCHORS = 4
_MOST_REPAIRS = 3  # of one corridor, before it counts as beyond repair
_MOST_TORN_OUT = 3  # candidates, in a detour
_HOPELESS = 2.5  # times what was torn out: a repair that is so much dearer is not won back


class LocalSearch:
    """`least` and `most` bound each candidate's circuits."""

    def __init__(self, study: Study, least: Ints, most: Ints, clock: Clock, rng: np.random.Generator) -> None:
        self._study, self.least, self.most, self._clock, self._rng = study, least, most, clock, rng
        cost = study.candidates.cost
        self._cost = np.maximum(cost, 1e-3 * (cost[cost > 0].min() if cost.any() else 1.0))
        self._corridor = np.maximum(study.corridors.of_branch[study.candidates.branch], 0)
        self._susceptance = 1 / np.where(most > least, study.grid.branches.x_pu[study.candidates.branch], 1.0)

    def repair(self, point: Sensitivities, spare: int = -1) -> Sensitivities:
        """Add circuits, worst limit first. The limits that remain exceeded were beyond repair."""
        attempts = np.zeros((len(point.corridors), 2), int)
        place = point.limits.corridor, (point.limits.branch < 0).astype(int)
        while (open_ := (point.excess > 0) & (attempts[place] < _MOST_REPAIRS)).any():
            self._clock.check()
            worst = int(np.where(open_, point.excess, 0).argmax())
            wanted = (point.limits.corridor == place[0][worst]) & (place[1] == place[1][worst])
            tried = attempts[place[0][worst], place[1][worst]]
            candidates = self._relieving(point, worst, _SIZES[0] << tried, spare)
            change = self._add_greedily(point, candidates, wanted) if len(candidates) else None
            attempts[place[0][worst], place[1][worst]] += 1
            point = change.made() if change else point
        return point

    def _relieving(self, point: Sensitivities, row: int, size: int, spare: int) -> Ints:
        """The candidates whose next circuit does most for one limit, for its cost."""
        limits, at = point.limits, self._corridor
        to_watched, to_lost = point.responses(np.array([limits.corridor[row], point.lost[row]]))[at].T
        detour = to_lost * outage_gain(point.failing_susceptance[[row]], point.terms.failing[[row]])
        angle = point.angle[at, limits.column[row]] + detour * point.terms.failing_angle[row]
        across = self._own_responses(point) + detour * to_lost + 1 / self._susceptance
        relief = limits.scale[row] * (to_watched + detour * point.terms.mutual[row]) * angle / across
        worth = np.minimum(relief, point.excess[row]) / self._cost * (point.built < self.most)
        worth[spare] *= spare < 0
        best = np.argsort(-worth, kind="stable")[:size]
        return np.sort(best[worth[best] > 0])

    def _own_responses(self, point: Sensitivities) -> Floats:
        """Roughly each candidate's `X[d, d]`: a meshed corridor carries over half of what is sent across it."""
        existing = (point.topology.gain / point.corridors.x_pu)[self._corridor]
        return 0.7 / np.abs(np.where(existing != 0, existing, self._susceptance))

    def _add_greedily(self, point: Sensitivities, candidates: Ints, wanted: Mask) -> Change | None:
        response = point.responses(self._corridor[candidates])
        rows = np.union1d(self._rows_at_stake(point, candidates, response), np.flatnonzero(wanted))
        region, moved = Region(point, candidates, response, rows), False
        required, weight = wanted[rows].astype(float), _one_for_each_corridor(point, rows)
        while (left := region.excess @ required) > 0:
            which = np.flatnonzero(region.counts < self.most[candidates])
            if not len(which):
                break
            relief = left - region.penalties(which, 1, required)
            gain = region.excess @ weight - region.penalties(which, 1, weight)
            # Help to other limits counts, but only for a circuit that does a fair part of this job.
            fair = relief >= max(0.25 * relief.max(), 1e-3 * min(left, 1))
            if not fair.any():
                break
            worth = np.maximum(gain, 1e-3 * relief) / self._cost[candidates[which]]
            region.move(int(which[np.where(fair, worth, -np.inf).argmax()]), 1)
            moved = True
        return region.change() if moved else None

    def saturated(self, point: Sensitivities, size: int) -> Ints:
        """The plan with one more circuit on each of so many candidates around the limits that are exceeded."""
        exceeded = point.excess > 0
        anchors = np.unique(np.r_[point.limits.corridor[exceeded], point.lost[exceeded]])[: _SIZES[1]]
        nearness = self._nearness(point, anchors) * (point.built < self.most)
        built, nearest = point.built.copy(), np.argsort(-nearness)[:size]
        built[nearest[nearness[nearest] > 0]] += 1
        return built

    def _nearness(self, point: Sensitivities, anchors: Ints) -> Floats:
        """For each candidate, the strongest correlation of its angle with that of one of these corridors."""
        response = point.responses(anchors)
        own = np.abs(response[anchors, np.arange(len(anchors))]) + 1e-300
        return (np.abs(response[self._corridor]) / np.sqrt(own)).max(axis=1) / np.sqrt(self._own_responses(point))

    def prune(self, point: Sensitivities) -> Sensitivities:
        """Drop each circuit that no limit needs, dearest first."""
        built = np.flatnonzero(point.built > self.least)
        for candidate in built[np.argsort(-self._cost[built], kind="stable")]:
            self._clock.check()
            while point.built[candidate] > self.least[candidate]:
                change = self.without(point, candidate)
                if change is None or _worsens(point, change).any():
                    break
                point = change.made()
        return point

    def without(self, point: Sensitivities, candidate: int) -> Change | None:
        """None if the intact grid would fall apart."""
        response = point.responses(self._corridor[[candidate]])
        if abs(1 - self._susceptance[candidate] * response[self._corridor[candidate], 0]) < 1e-6:
            return None
        return Change(point, np.array([candidate]), point.built[[candidate]] - 1, response)

    def improve(self, point: Sensitivities, seed: int) -> Change | None:
        """Search the region of one built candidate for a cheaper plan.

        Circuits are removed until the plan is cheaper than the best, and added while a limit is exceeded. A limit
        weighs more each time that it is found exceeded, which drives the search out of any plan that it is stuck in.
        """
        candidates = self._around(point, seed)
        response = point.responses(self._corridor[candidates])
        region = Region(point, candidates, response, self._rows_at_stake(point, candidates, response))
        cost, least, most = self._cost[candidates], self.least[candidates], self.most[candidates]
        counted, noise = point.excess <= 0, 1e-6 * cost.min()
        weight, best, ceiling, spent = counted[region.rows] * 1.0, None, -noise, 0.0
        may_add, may_remove = np.zeros((2, len(candidates)), int)
        k, step = int(candidates.searchsorted(seed)), -1
        tabus = self._rng.integers(_LONGEST_TABU, size=int(_MOVES_PER_CANDIDATE * len(candidates)) + 5) + 2
        for turn, tabu in enumerate(tabus.tolist() if region.removable()[k] else ()):
            region.move(k, step)
            spent += step * cost[k]
            (may_remove if step > 0 else may_add)[k] = turn + tabu
            if spent < ceiling and region.excess @ weight == 0:
                change = region.change()
                if not len(missed := np.flatnonzero(_worsens(point, change))):
                    best, ceiling = change, spent - noise
                elif len(missed := np.setdiff1d(missed, region.rows)):
                    missed = missed[np.argsort(-change.excess[missed])[: len(candidates)]]
                    region, weight = (
                        region.also_watching(missed),
                        np.r_[weight, max(weight.sum() / max(len(weight), 1), 1) * counted[missed]],
                    )
            step = 1 if spent < ceiling and region.excess @ weight > 0 else -1
            if step > 0:
                exceeded = region.excess * weight > 0
                weight[exceeded] = weight[exceeded] * _WEIGHT_GROWTH + 1
                which = np.flatnonzero((region.counts < most) & (may_add <= turn))
            else:
                which = np.flatnonzero((region.counts > least) & (may_remove <= turn) & region.removable())
            if not len(which):
                break
            k = int(which[((region.penalties(which, step, weight) - region.excess @ weight) / cost[which]).argmin()])
        return best

    def detour(self, point: Sensitivities, seed: int) -> tuple[Sensitivities, int]:
        """Do without a built candidate, whatever the repair costs, and search the regions of all that this changes.

        Moving a long line takes several dearer steps, in more than one region. Returns the plan that it ends at,
        perhaps `point` itself, and the number of regions searched.
        """
        rng, barred, trial = self._rng, copy.copy(self), point
        barred.most = np.where(np.arange(len(self.most)) == seed, point.built - 1, self.most)
        nearness = self._nearness(point, self._corridor[[seed]]) * rng.lognormal(0, _NEARNESS_SPREAD, len(self.most))
        nearness[point.built <= self.least], nearness[seed] = 0.0, np.inf
        for candidate in np.argsort(-nearness)[: 1 + rng.integers(_MOST_TORN_OUT)].tolist():
            while trial.built[candidate] > self.least[candidate] and (change := self.without(trial, candidate)):
                trial = change.made()
        ceiling = self._cost @ (point.built + _HOPELESS * (point.built - trial.built))
        trial, regions = barred.repair(trial), 1
        if self._cost @ trial.built >= ceiling or _worsens(point, trial).any():
            return point, regions
        moved = set(np.flatnonzero(trial.built != point.built).tolist())
        while moved and self._clock.remaining:
            candidate = max(sorted(moved), key=lambda k: self._cost[k] * rng.random())
            moved.remove(candidate)
            if trial.built[candidate] > self.least[candidate]:
                regions += 1
                if change := barred.improve(trial, candidate):
                    moved.update(np.flatnonzero(change.built != trial.built).tolist())
                    trial = change.made()
        return trial, regions

    def _around(self, point: Sensitivities, seed: int) -> Ints:
        """The candidates that are electrically nearest to the seed, and to the limits for which it is needed."""
        anchors, rng = [self._corridor[seed]], self._rng
        if change := self.without(point, seed):
            needed = np.flatnonzero(change.excess > 0)
            needed = np.unique(np.r_[point.limits.corridor[needed], point.lost[needed]])
            anchors += rng.permutation(needed)[:_ANCHORS].tolist()
        nearness = self._nearness(point, np.array(anchors))
        nearness *= np.where(point.built > self.least, _BUILT_NEARNESS, 1.0) * rng.lognormal(
            0, _NEARNESS_SPREAD, len(nearness)
        )
        nearness[self.most <= self.least], nearness[seed] = 0.0, np.inf
        nearest = np.argsort(-nearness)[: int(np.exp(rng.uniform(*np.log(_SIZES))))]
        return np.sort(nearest[nearness[nearest] > 0])

    def _rows_at_stake(self, point: Sensitivities, candidates: Ints, response: Floats) -> Ints:
        """The limits with the least room for what these candidates can do to them."""
        limits, corridor = point.limits, self._corridor[candidates]
        own = np.abs(response[corridor, np.arange(len(corridor))])
        carried = np.abs(point.angle[corridor]).max(axis=1) / (1 / np.abs(self._susceptance[candidates]) + own)
        reach = np.abs(response) @ (carried * np.where(point.built[candidates] > self.least[candidates], 2, 0.5))
        factor = np.minimum(
            np.abs(point.terms.mutual * outage_gain(point.failing_susceptance, point.terms.failing)), 1e3
        )
        stake = (
            (reach[limits.corridor] + factor * reach[point.lost]) * np.abs(limits.scale) / (np.abs(point.excess) + 0.02)
        )
        stake[(limits.branch < 0) & np.isin(limits.corridor, corridor)] = np.inf
        # A corridor's worst few limits stand for its others, until one of those is missed.
        order = np.flatnonzero(stake > 0.3)
        order = order[np.lexsort((-stake[order], limits.corridor[order]))]
        rank = np.arange(len(order)) - np.searchsorted(limits.corridor[order], limits.corridor[order])
        return np.sort(
            order[np.argsort(-stake[order] / (1 + rank) ** 1.5)[: _ROWS_PER_CANDIDATE * len(candidates) + 20]]
        )


def _worsens(point: Sensitivities, change: Change | Sensitivities) -> Mask:
    return change.excess > np.maximum(point.excess, 0) * (1 + 1e-9)


def _one_for_each_corridor(point: Sensitivities, rows: Ints) -> Floats:
    """Weights under which a corridor with many exceeded limits counts no more than one with a single one."""
    corridor = point.limits.corridor[rows]
    return 1 / np.maximum(np.bincount(corridor, point.excess[rows] > 0)[corridor], 1)
