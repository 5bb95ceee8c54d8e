"""One first stage for several futures, by best-first branch and bound on a box around that stage.

Inside a box each future is planned alone, which bounds what they can do together. Where their plans differ in the
first stage, the box is split.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..model.clock import Clock, TimeUp
from ..model.problem.grid import Floats, Ints
from ..model.problem.study import Study
from . import rules
from .driver import solve
from .interrupt import interruptible
from .record import GAP_CLOSED
from .settings import Milestone, Outcome, Settings, StopReason

if TYPE_CHECKING:
    from ..options import Criterion


@dataclass(frozen=True, eq=False)
class Hedge:
    """Every list has an entry for each future."""

    shared: list[Outcome]  # verified plans with one first stage; empty if none was found
    alone: list[Outcome]  # the best plan known, with a bound that holds whatever the first stage
    costs: Floats  # of each future's own first stage (rows) in each future; inf if it fails, NaN if not tried
    objective: float
    lower_bound: float
    optimal: bool
    stop_reason: StopReason
    nodes: int


class _Box(NamedTuple):
    least: Ints
    most: Ints

    def holds(self, least: Ints, most: Ints) -> bool:
        return bool((self.least <= least).all() and (most <= self.most).all())


class _Node(NamedTuple):
    box: _Box
    bounds: Floats  # by future
    choices: Ints  # futures x candidates: the first stage that each prefers in the box


def hedge(studies: Sequence[Study], weights: Floats, criterion: Criterion, settings: Settings, max_nodes: int) -> Hedge:
    """The studies have the same candidates. `weights` are positive and sum to 1."""
    tree = _Tree(studies, weights, criterion, settings)
    with interruptible(tree.clock):
        try:
            reason = tree.run(max_nodes)
        except TimeUp:
            reason = "interrupted" if tree.clock.interrupted else "time_limit"
    return tree.conclude(reason)


class _Future:
    """A study, and what its searches have shown."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.searched: list[tuple[_Box, Outcome]] = []
        self.by_first_stage: dict[bytes, Outcome] = {}

    @property
    def alone(self) -> Outcome:
        root = self.searched[0][1]
        best = min(self.by_first_stage.values(), key=lambda outcome: outcome.best.objective, default=root)
        return replace(best, lower_bound=root.lower_bound)

    def admits(self, box: _Box) -> bool:
        """Whether the least that the box builds keeps the groups of alternatives, and the first budget."""
        study = self._within(box)
        unlimited_later = np.r_[study.budgets[0], np.full(study.n_stage - 1, math.inf)]
        return not rules.violation(replace(study, budgets=unlimited_later), study.candidates.at_least)

    def bound(self, box: _Box) -> float:
        return max(outcome.lower_bound for wider, outcome in self.searched if wider.holds(*box))

    def cost(self, first: Ints) -> float:
        if known := self.by_first_stage.get(rules.key(first)):
            return known.best.objective
        box = _Box(first, first)
        failed = not self.admits(box) or self.bound(box) == math.inf or any(box.holds(*b) for b, _ in self.searched)
        return math.inf if failed else math.nan

    def recall(self, box: _Box) -> Outcome | None:
        """A search of this box, or of a wider one whose plan lies in it."""
        for wider, outcome in reversed(self.searched):
            first = outcome.best.plan[0]
            if wider.holds(*box) and (box.holds(*wider) or (outcome.best.feasible and box.holds(first, first))):
                return outcome
        return None

    def search(self, box: _Box, settings: Settings) -> Outcome:
        near = [outcome.best.plan for wider, outcome in self.searched if wider.holds(*box)]
        outcome = solve(self._within(box), replace(settings, starts=tuple(near[-1:])))
        self.searched.append((box, outcome))
        key = rules.key(outcome.best.plan[0])
        known = self.by_first_stage.get(key)
        if outcome.best.feasible and (known is None or outcome.best.objective < known.best.objective):
            self.by_first_stage[key] = outcome
        return outcome

    def _within(self, box: _Box) -> Study:
        candidates = self.study.candidates
        at_least, at_most = np.maximum(candidates.at_least, box.least), np.vstack([box.most, candidates.at_most[1:]])
        return replace(self.study, candidates=replace(candidates, at_least=at_least, at_most=at_most))


class _Tree:
    def __init__(self, studies: Sequence[Study], weights: Floats, criterion: Criterion, settings: Settings) -> None:
        self.futures = [_Future(study) for study in studies]
        self.weights, self.criterion, self.settings = weights, criterion, settings
        self.clock = Clock(settings.seconds)
        # Pruned leaves stay: a better plan for one future changes every regret, and may open them again.
        self.leaves: list[_Node] = []
        self.nodes = 1
        self._shown = (math.inf, -math.inf)

    def run(self, max_nodes: int) -> StopReason:
        candidates = self.futures[0].study.candidates
        root = _Box(candidates.at_least[0], candidates.at_most[0])
        self.leaves = [self._node(root, [self._search(future, root) for future in self.futures])]
        if not all(future.by_first_stage for future in self.futures):
            return "stalled"
        self._fix(self.leaves[0].choices.max(axis=0), in_any_case=True)
        while True:
            for future in self.futures:
                self._fix(future.alone.best.plan[0])
            bounds = self._values([leaf.bounds for leaf in self.leaves])
            objective, shared = self._incumbent()
            self._shown = objective, min(bounds.min(initial=math.inf), objective)
            cutoff = objective - self._tolerance(shared)
            split = [k for k, leaf in enumerate(self.leaves) if bounds[k] < cutoff and np.ptp(leaf.choices, 0).any()]
            if not split:
                return "stalled"
            if self.nodes + 2 > max_nodes:
                return "iterations"
            self._branch(min(split, key=bounds.__getitem__))

    def conclude(self, reason: StopReason) -> Hedge:
        alone, (objective, shared) = [future.alone for future in self.futures], self._incumbent()
        bound = min(float(self._values([leaf.bounds for leaf in self.leaves]).min(initial=math.inf)), objective)
        worst = objective
        if shared and self.criterion == "regret":  # a future's optimum may lie anywhere down to its bound
            worst = max(mine.best.objective - own.lower_bound for mine, own in zip(shared, alone, strict=True))
            bound = max(bound, 0.0)
        optimal = bool(shared) and worst - bound <= self._tolerance(shared)
        costs = np.array([[future.cost(own.best.plan[0]) for future in self.futures] for own in alone])
        reason = "proved" if optimal and reason != "interrupted" else reason
        return Hedge(shared, alone, costs, objective, objective if optimal else bound, optimal, reason, self.nodes)

    def _branch(self, leaf: int) -> None:
        """On the candidate over which the futures differ by the most money."""
        box, _, choices = self.leaves[leaf]
        spread = np.ptp(choices, axis=0)
        k = int(np.argmax(np.where(spread > 0, spread * self.futures[0].study.candidates.cost, -1)))
        least, most = box.least.copy(), box.most.copy()
        most[k] = (choices[:, k].min() + choices[:, k].max()) // 2
        least[k] = most[k] + 1
        halves = (_Box(box.least, most), _Box(least, box.most))
        children = [self._node(half, found) for half in halves if (found := self._solve(half))]
        self.leaves[leaf : leaf + 1] = children
        self.nodes += 2
        for child in children:
            union = child.choices.max(axis=0)
            if self._values([self._bounds(_Box(union, union))])[0] < self._incumbent()[0]:
                self._fix(union)

    def _fix(self, first: Ints, in_any_case: bool = False) -> None:
        """Plan every future from this first stage; `in_any_case` also once time is up, to have something to return."""
        box = _Box(first, first)
        for future in self.futures:
            if future.admits(box) and future.bound(box) < math.inf and not future.recall(box):
                if not in_any_case:
                    self.clock.check()
                self._search(future, box)

    def _solve(self, box: _Box) -> list[Outcome]:
        """Each future's plan in the box, or nothing if one of them is proved to have none."""
        if not all(future.admits(box) for future in self.futures):
            return []
        outcomes = []
        for future in self.futures:
            self.clock.check()
            outcomes.append(future.recall(box) or self._search(future, box))
            if future.bound(box) == math.inf:
                return []
        return outcomes

    def _search(self, future: _Future, box: _Box) -> Outcome:
        # The futures' own plans take at most about half of the time.
        seconds = self.clock.remaining / (2 * len(self.futures))
        listener = self._report if self.settings.on_progress else None
        outcome = future.search(box, replace(self.settings, seconds=seconds, on_progress=listener))
        self.clock.lp_solves += outcome.lp_solves
        self.clock.interrupted |= outcome.stop_reason == "interrupted"
        self._report(outcome.history[-1])
        return outcome

    def _report(self, inner: Milestone) -> None:
        if self.settings.on_progress:
            self.settings.on_progress(Milestone(self.clock.elapsed, self.clock.lp_solves, *self._shown, inner.step))

    def _node(self, box: _Box, outcomes: list[Outcome]) -> _Node:
        return _Node(box, self._bounds(box), np.array([outcome.best.plan[0] for outcome in outcomes]))

    def _bounds(self, box: _Box) -> Floats:
        return np.array([future.bound(box) for future in self.futures])

    def _values(self, costs: Sequence[Floats | list[float]]) -> Floats:
        """The criterion, for each row of costs by future."""
        table = np.array(costs, dtype=float).reshape(-1, len(self.futures))
        values, possible = np.full(len(table), math.inf), (table < math.inf).all(axis=1)
        if self.criterion == "expected":
            values[possible] = table[possible] @ self.weights
        else:
            values[possible] = (table[possible] - [future.alone.best.objective for future in self.futures]).max(axis=1)
        return values

    def _incumbent(self) -> tuple[float, list[Outcome]]:
        known = [future.by_first_stage for future in self.futures]
        rows = [[each[key] for each in known] for key in known[0] if all(key in each for each in known)]
        if not rows:
            return math.inf, []
        costs = [[outcome.best.objective for outcome in row] for row in rows]
        values = self._values(costs)
        best = np.lexsort((costs @ self.weights, values))[0]
        return float(values[best]), rows[best]

    def _tolerance(self, shared: list[Outcome]) -> float:
        """Relative to the costs, since a regret may be 0."""
        sizes = np.abs([outcome.best.objective for outcome in shared] or np.zeros(len(self.futures)))
        return GAP_CLOSED * float(sizes @ self.weights if self.criterion == "expected" else sizes.max())
