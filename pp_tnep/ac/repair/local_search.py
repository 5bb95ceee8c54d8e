"""The search for the cheapest design that passes in AC: several starts, then an iterated local search."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.sparse.csgraph import dijkstra

from ...model.problem.grid import Floats, Ints
from ...model.problem.study import Plan
from ...search import rules
from ...search.evaluator import Evaluator
from ...search.genetic.vgch import Vgch
from ...search.settings import StopReason
from ..equations.operating_point import THOROUGH
from .additions import Repairer
from .design import Design
from .feedback import active_share, tightened
from .verdicts import Judge

_DERATINGS = (1.0, 0.93, 0.85)  # on top of the share seen in AC: lighter flows are the DC model's cure for low voltage
_ALTERNATIVES = 4
_NEIGHBOURS = 8  # the elements nearest to a change, which it may have made needless
_BANNED = 1e3  # the bias against putting back what was just taken out
_NOISE = 0.25
_DETOUR = 0.04  # how much dearer than the best a design may be for the search to go on from it
_STALL_ROUNDS = 150
_WORK = 15_000.0  # in the units of `Operation.work`, and more on a large grid
_WORK_PER_NODE = 200.0
_MOST_WORK = 120_000.0


class AcSearch:
    """`found` holds the designs that pass, with their objectives. It stays good if the clock ends the search."""

    def __init__(self, judge: Judge, seed: int, effort: float, on_round: Callable[[float], None]) -> None:
        self.judge, self.study = judge, judge.study
        self.repairer = Repairer(judge)
        self.found: dict[bytes, tuple[float, Design]] = {}
        self._rng = np.random.default_rng(seed)
        self._effort, self._on_round = effort, on_round
        self._plain = np.ones(len(self.study.cost))
        self._builders = [self.repairer.vgch]

    @property
    def best_objective(self) -> float:
        return min((objective for objective, _ in self.found.values()), default=math.inf)

    def ranked(self) -> list[tuple[float, Design]]:
        return sorted(self.found.values(), key=lambda entry: entry[0])

    def run(self, dc_plan: Plan, alternatives: Sequence[Plan], dc_finished: bool) -> StopReason | None:
        """Returns why it stopped; None if the plan of a finished DC search passes as it is."""
        first = self.study.design(dc_plan)
        if dc_finished and self.repairer.passes(first):
            self.keep(first)
            return None
        self._settle(first.copy(), self._plain)
        n_node = len(self.study.networks[0].nodes)
        budget = self._effort * min(_WORK + _WORK_PER_NODE * n_node, _MOST_WORK)
        began = self._work()
        for start in self._starts(first, alternatives):
            self._settle(start, self._plain, self._most_cost() if self.found else math.inf)
            if self.found and self._work() > began + budget / 3:
                break
        if not self.found:
            self._from_everything()
        if not self.found:
            return "stalled"
        reason = self._wander(began + budget)
        self._strip()
        return reason

    def _starts(self, first: Design, alternatives: Sequence[Plan]) -> Iterator[Design]:
        """Plans for tighter DC limits, and the next-best DC plans."""
        study = self.study
        failures = [failure for row in enumerate(first) for failure in self.judge.failures(*row, most=4, quick=True)]
        share = active_share(study, [solution for failure in failures for solution in failure.operation.solutions])
        for derating in _DERATINGS:
            builder = Vgch(Evaluator(tightened(study.dc, share * derating), self.judge.clock))
            plan = builder.improve(study.plan(first).copy())
            if builder.evaluator.score(plan, quick=True).feasible:
                self._builders.append(builder)
                yield study.design(plan)
        yield from map(study.design, alternatives[:_ALTERNATIVES])

    def everything(self) -> Design:
        """All that the rules allow, whatever it costs."""
        study = self.study
        design = study.design(rules.legalise(study.dc, study.dc.candidates.at_most, self._rng))
        design[:, study.n_candidate :] += study.room(design, 0)[study.n_candidate :]
        return design

    def _from_everything(self) -> None:
        """The last resort, for violations that only several additions together relieve."""
        design = self.everything()
        if not any(self.judge.failures(stage, built, quick=True) for stage, built in enumerate(design)):
            self._settle(design, self._plain)

    def _wander(self, work_limit: float) -> StopReason:
        """Take out a few neighbouring elements, repair without them, and go on from there if it is not much dearer."""
        study, rng = self.study, self._rng
        objective, current = self.ranked()[0]
        stalled = 0
        while stalled < self._effort * _STALL_ROUNDS:
            if self._work() >= work_limit:
                return "iterations"
            if self.judge.clock.remaining < 0.1 * self.judge.clock.seconds:  # the rest is for `_strip`
                return "time_limit"
            best = self.best_objective
            optional = np.flatnonzero(current[-1] > study.at_least[-1])
            if not len(optional):
                break
            near = self._nearest(rng.choice(optional, 1), optional)
            taken = np.append(near[0], rng.choice(near, rng.integers(3)))
            trial = current.copy()
            for column in taken:
                kept = np.minimum(trial[:, column], trial[-1, column] - 1)
                trial[:, column] = np.maximum(kept, study.at_least[:, column])
            bias = np.exp(rng.normal(0, _NOISE, len(study.cost)))
            bias[taken[0]] *= _BANNED if rng.random() < 0.8 else 1
            # Half the time, a DC model fills the gap first. It sees paths of several circuits, which prices do not.
            builder = self._builders[rng.integers(len(self._builders))] if rng.random() < 0.5 else None
            if builder is None or builder.repair(study.plan(trial), bias[: study.n_candidate]):
                rules.spread_over_budgets(study.dc, study.plan(trial))
                limit = best + _DETOUR * study.investment(current)
                result = self._settle(trial, bias, self._most_cost(), current, limit)
                if result <= max(objective, limit if rng.random() < 0.5 else best):
                    objective, current = result, trial
            stalled = 0 if self.best_objective < best else stalled + 1
        return "stalled"

    def _settle(
        self,
        design: Design,
        bias: Floats,
        most_cost: float = math.inf,
        parent: Design | None = None,
        worth_checking: float = math.inf,
    ) -> float:
        """Repair and prune by quick verdicts until a full one agrees. Returns the objective, or inf."""
        repairer = self.repairer
        self._on_round(self.best_objective)
        quick = True
        while repairer.repair(design, bias, most_cost, quick):
            if not self.found and repairer.passes(design):
                self.keep(design)  # something to return if time runs out
            if quick:
                if parent is None:
                    repairer.prune(design, bias)
                else:
                    changed = np.flatnonzero((design != parent).any(axis=0))
                    near = self._nearest(changed, np.flatnonzero(design[-1]), _NEIGHBOURS + len(changed))
                    # What was just added goes last, or the search would only undo it.
                    repairer.prune(design, bias, np.setdiff1d(near, changed))
                    repairer.prune(design, bias, changed)
                objective = repairer.objective(design)
                if self.study.overspending(design) or objective > worth_checking:
                    break
                if parent is not None and objective >= self.best_objective:
                    return objective  # good enough to go on from; only a new best needs the full verdict
            if repairer.passes(design):
                return self.keep(design)
            if not quick:
                break
            # The cases that have just failed are critical now. If none has, only a full repair can go on.
            quick = any(repairer.fails(stage, built, quick=True) for stage, built in enumerate(design))
        return math.inf

    def _strip(self) -> None:
        """Make sure that the best design has nothing to spare, with the closest look at each element."""
        self.judge.look_closer(THOROUGH)
        design = self.ranked()[0][1].copy()
        while self.repairer.prune(design, self._plain, quick=False):
            self.keep(design, first=True)

    def keep(self, design: Design, first: bool = False) -> float:
        objective = self.repairer.objective(design)
        entry = {rules.key(design): (objective, design.copy())}
        self.found = entry | self.found if first else self.found | entry
        self._on_round(self.best_objective)
        return objective

    def _most_cost(self) -> float:
        """A repair that has spent this much is unlikely to be pruned to a new best."""
        design = self.ranked()[0][1]
        return 1.1 * self.study.investment(design) + float(self.study.cost[design[-1] > 0].max(initial=0))

    def _work(self) -> float:
        """DC LPs are far cheaper than AC ones, which the clock counts too."""
        return self.judge.work + self.judge.clock.lp_solves * (0.3 + self.study.dc.grid.n_bus / 100)

    def _nearest(self, columns: Ints, among: Ints, count: int = _NEIGHBOURS) -> Ints:
        """Those of `among` that are the fewest branches away from `columns`, which come first themselves."""
        graph, ends = self.study.graph, self.study.column_ends
        if not len(columns):
            return columns
        hops = dijkstra(graph, directed=False, indices=ends[:, columns].ravel(), unweighted=True, min_only=True)
        distance = np.where(np.isin(among, columns), -1, hops[ends[:, among]].sum(axis=0))
        return among[np.argsort(distance, kind="stable")[:count]]
