"""A bound for studies that are too large for the MILP: Benders cuts against plans with fractions of circuits.

Real dispatches of the nearest whole plan tell which limits are at stake. Each stage is bounded by itself.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice

import numpy as np

from ..model.expansion.benders import Cutter, Multipliers, shares_dispatch
from ..model.expansion.cut import Cut
from ..model.expansion.master import Master
from ..model.expansion.separation import Relaxation, Suspect
from ..model.operation.engine import Engine
from ..model.operation.goal import Goal
from ..model.operation.limits import FLOW, INTACT
from ..model.problem.grid import Floats, Ints
from ..model.problem.representatives import means_of, similar_steps
from ..model.problem.study import Study, applies
from .exact.copper_plate import CopperPlate
from .local.limits import Conflict
from .local.planner import LocalSearch
from .record import Record

logger = logging.getLogger(__name__)

_BROKEN, _BROKEN_PRICED = 0.01, 1e-5  # of a cut, before it is worth a row; a priced one spans far more than is at stake
_SEPARATING_SHARE = 0.85  # of the time that is left, so that the master can still use the last cuts
_ANSWERS, _BATCH = 3, 20  # of one LP, and the bundles that join it for each; more of either gain next to nothing
_STRICTNESS = (
    0.1,
    1.0,
)  # how hard the further bundles' limits are, beside the suspects'; softer ones give shorter cuts
_MOST_CONFLICTS = 300  # in a round
_CUTS_AT_ONCE = 25  # then the master moves, or further cuts would rule out a plan that it has left already
_REST = 3  # rounds, for a conflict that gave no cut
_UNITS_TRIED = 3  # for rounding a cut
_MEAN_CELLS, _MEANS = 30_000, (12, 96)  # buses x means in all stages, and the means of one
_SMOOTHING = 0.5  # the weight of the last plan that got cuts
_PATIENCE, _WORTHWHILE = 4, 0.04  # so many rounds must add this share to what the cuts have added


class Cutting:
    """It goes on where it left off."""

    def __init__(self, local: LocalSearch, plate: CopperPlate, record: Record) -> None:
        self._study, self._plate, self._record, self._clock = plate.study, plate, record, local.evaluator.clock
        weights = -np.diff(self._study.discounts, append=0.0)
        self._stages = [_Stage(local, plate, k, weight, record.tick) for k, weight in enumerate(weights.tolist())]
        self._gains: list[float] = []
        self.is_exhausted = False

    def run(self, rounds: float = math.inf, patient: bool = False) -> None:
        """Until the bound all but stops rising, or if `patient`, until no cut is found."""
        self._raise_bound()
        while rounds and not (self._record.proved or self.is_exhausted):
            rounds, gains = rounds - 1, self._gains
            for number, stage in enumerate(self._stages):
                share = _SEPARATING_SHARE / (len(self._stages) - number)
                stage.round(self._clock.elapsed + share * self._clock.remaining, self._raise_bound)
            gains.append(sum(stage.weight * stage.master.bound for stage in self._stages))
            logger.debug("  round %d: bound %.8g", len(gains), self._record.lower_bound)
            enough = _WORTHWHILE * (1e-2 if patient else 1.0)
            if len(gains) > _PATIENCE and not gains[-1] - gains[-1 - _PATIENCE] > enough * gains[-1]:
                self.is_exhausted = patient
                return

    def _raise_bound(self) -> None:
        study = self._study
        standing = study.candidates.at_least @ study.candidates.cost + [stage.master.bound for stage in self._stages]
        if not study.prices_operation:  # else a stage's bound holds a cost of operation, which the next need not pay
            standing = np.maximum.accumulate(standing)
        weights = np.array([stage.weight for stage in self._stages])
        bound = math.inf if math.inf in standing else float(weights @ standing) + self._plate.cost
        self._record.raise_bound(min(bound, self._record.objective))


class _Stage:
    """`weight` is what a circuit's standing in this stage adds to the objective, for each unit of its cost."""

    def __init__(
        self, local: LocalSearch, plate: CopperPlate, stage: int, weight: float, tick: Callable[[], None]
    ) -> None:
        evaluator, self.weight, self._tick, self._clock = local.evaluator, weight, tick, local.evaluator.clock
        self._study, self._working, self._rng = evaluator.study, local.stage(stage).fork(), np.random.default_rng(stage)
        self._cutter = Cutter(self._study, stage)
        self._relaxation = Relaxation(self._study, self._cutter.bundles, evaluator.clock)
        self._counts = counts = self._cutter.bundles.counts
        self._means = _Means(plate, stage, evaluator.engine) if plate.study.prices_operation and weight else None
        hours = dict(enumerate((self._means.study.timeline.hours / weight).tolist())) if self._means else {}
        cost = self._study.candidates.cost[:, None] * (counts - counts[:, :1])
        self.master = Master(cost, counts, hours, evaluator.clock)
        self.master.solve([self._one_more(which) for which in evaluator.bridge_cuts(stage).values()])
        self._source: dict[Cut, Conflict] = {}
        self._due: dict[Conflict, int] = {}
        self._rounds, self._shares = 0, self.master.shares

    def _one_more(self, which: Ints) -> Cut:
        counts = self._counts[which]
        more = counts[:, :-1] > counts[:, :1]
        return Cut(0, which, more * 1.0, 1.0 - more[:, -1], counts[:, -1], 1.0)

    def round(self, until: float, on_bound: Callable[[], None]) -> None:
        """The master gets the cuts that are found by that time on the clock."""
        master, cuts = self.master, list[Cut]()
        self._rounds += 1
        for cut in chain(self._feasibility_cuts(), self._priced_cuts()):
            cuts.append(cut)
            if not self._clock.is_before(until):
                break
            if len(cuts) == _CUTS_AT_ONCE and self._rounds > 1 and not cut.is_priced:
                master.solve(cuts)
                self._relaxation.follow(master.shares)
                cuts = []
                on_bound()
        master.solve(cuts)
        on_bound()
        self._source = {cut: self._source[cut] for cut in master.cuts if cut in self._source}

    def _feasibility_cuts(self) -> Iterator[Cut]:
        self._relaxation.follow(self.master.shares)
        for conflict in self._conflicts():
            self._tick()
            self._due[conflict] = self._rounds + (1 if self._rounds == 1 else _REST)
            for cut in self._separated(conflict):
                self._source[cut], self._due[conflict] = conflict, self._rounds + 1
                yield cut

    def _priced_cuts(self) -> Iterator[Cut]:
        if self._means:
            # Cuts at the master's own plan would swing from one extreme to the other.
            self._shares = _SMOOTHING * self._shares * (self._shares > 0.01) + (1 - _SMOOTHING) * self.master.shares
            found = self._means.cuts(self._shares, self._rounded(self._shares), self._tick)
            yield from (cut for cut in found if self.master.missing(cut) > _BROKEN_PRICED)

    def _rounded(self, shares: Floats) -> Ints:
        counts = self._counts
        more = (shares * (counts - counts[:, :1])).sum(axis=1) + self._rng.uniform(0.2, 0.8)
        built = np.minimum(counts[:, 0] + more.astype(int), counts[:, -1])
        for group in self._study.candidates.exclusive:
            built[group[np.argsort(-more[group] - 9 * counts[group, 0])[1:]]] = 0
        return built

    def _conflicts(self) -> Iterator[Conflict]:
        """Those of the cuts that bind, and for each limit the worst; but none that is resting."""
        known = dict.fromkeys(self._source[cut] for cut in self.master.binding if cut in self._source)
        limits: set[frozenset[tuple[int, int]]] = set()
        for conflict in self._working.conflicts(self._rounded(self.master.shares)):
            limit = frozenset((each.corridor, each.sign) for each in conflict.suspects)
            if limit not in limits and self._due.get(conflict, 0) <= self._rounds:
                limits.add(limit)
                yield conflict
            if len(limits) == _MOST_CONFLICTS:
                break
        yield from (conflict for conflict in known if self._due.get(conflict, 0) <= self._rounds)

    def _separated(self, conflict: Conflict) -> Iterator[Cut]:
        """A dispatch may fail in several parts of the grid, and each gets its own cut."""
        suspects, missing = (
            _certain(self._study, self._cutter.bundles.committed, conflict.suspects),
            self.master.missing,
        )
        if not all(each.outage is None or shares_dispatch(self._study, each.outage) for each in suspects):
            suspects = [each for each in suspects if each.outage == suspects[0].outage]
        is_lone = len(suspects) == 1  # its first answer is the same for any plan, so it is only of use once
        while suspects:
            strictness = float(np.exp(self._rng.uniform(*np.log(_STRICTNESS))))
            answers = self._relaxation.multipliers(conflict.condition, suspects, _BATCH, strictness)
            found = list(islice(answers, 1 if is_lone and self._rounds == 1 else _ANSWERS))
            cuts = (self._cutter.cut(conflict.condition, states) for states in found[is_lone:] or found)
            if not (best := max(filter(None, cuts), key=missing, default=None)):
                return
            if missing(best := max(self._roundings(best), key=missing)) > _BROKEN:
                yield best
            suspects.remove(max(suspects, key=partial(_weight, self._cutter, found[0])))

    def _roundings(self, cut: Cut) -> list[Cut]:
        """In units of the helps that the master leans on most."""
        used = np.where(cut.help < 1, self.master.shares[cut.candidates, :-1] * cut.help, 0).ravel()
        units = cut.help.ravel()[np.argsort(-used)[: min(_UNITS_TRIED, np.count_nonzero(used > 0.1))]]
        return [cut, *filter(None, map(cut.rounded, units))]


class _Means:
    """The cost of an hour is convex in its load and limits, so that of a mean of steps is at most their mean cost."""

    def __init__(self, plate: CopperPlate, stage: int, engine: Engine) -> None:
        whole, timeline = plate.study, plate.study.timeline
        indices = np.flatnonzero((timeline.stage == stage) & (timeline.hours > 0))
        count = int(np.clip(_MEAN_CELLS // (whole.grid.n_bus * whole.n_stage), *_MEANS))
        group = similar_steps(timeline, indices, count)
        self.study = study = replace(whole, conditions=means_of(timeline, indices, group), step_hours=None)
        self._floor = np.bincount(group, (timeline.hours * plate.hourly)[indices]) / study.timeline.hours
        self._cutter = Cutter(study, stage)
        self._relaxation = Relaxation(study, self._cutter.bundles, engine.clock)
        self._engine = Engine(replace(study, grid=replace(study.grid, stores=None), losses="none"), engine.clock)
        self._suspects: list[list[Suspect]] = [[] for _ in self._floor]

    def cuts(self, shares: Floats, built: Ints, tick: Callable[[], None]) -> Iterator[Cut]:
        study, block = self.study, self.study.timeline.block(np.arange(len(self._floor)))
        operation = self._engine.operate(study.circuits(built), block, Goal.of(study), tied=True)
        self._relaxation.follow(shares)
        for index, known in enumerate(self._suspects):
            tick()
            binding = operation.solutions[index].binding if index in operation.solutions else {}
            new = [
                Suspect(None if each.outage == INTACT else each.outage, each.index, each.sign)
                for each in binding
                if each.kind == FLOW and (each.outage == INTACT or shares_dispatch(study, each.outage))
            ]
            suspects = _certain(study, self._cutter.bundles.committed, (*known, *new))
            if found := list(islice(self._relaxation.multipliers(index, suspects, _BATCH), _ANSWERS)):
                known[:] = [each for each in suspects if _weight(self._cutter, found[-1], each) > 0]
                states = [state for number, state in enumerate(found[-1]) if not number or state.price.any()]
                if cut := self._cutter.cut(index, states, self._floor[index]):
                    yield cut


def _certain(study: Study, committed: Ints, suspects: tuple[Suspect, ...]) -> list[Suspect]:
    """Those after an outage that every plan must survive."""
    certain = (each for each in suspects if each.outage is None or applies(study.outages[each.outage], committed))
    return list(dict.fromkeys(certain))


def _weight(cutter: Cutter, states: list[Multipliers], suspect: Suspect) -> float:
    own = cutter.bundles.bundle[cutter.bundles.corridor == suspect.corridor]
    return max((suspect.sign * state.weight[own]).max() for state in states if state.outage == suspect.outage)
