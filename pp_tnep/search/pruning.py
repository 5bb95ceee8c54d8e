"""Phase II of Villasana and Garver's heuristic, for any judge of a plan: try without each circuit, dearest first."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..model.problem.grid import Floats, Ints
from ..model.problem.study import Plan


class Pruning(NamedTuple):
    """The arrays go by stage and column of a plan. `fails` and `operating_cost` take a stage and what stands in it."""

    at_least: Plan
    standing_cost: Floats
    fails: Callable[[int, Ints], object]
    operating_cost: Callable[[int, Ints], float]
    violation: Callable[[Plan], float]  # of budgets and alternatives

    def prune(self, plan: Plan, cost: Floats, among: Ints | None = None) -> None:
        """In place. With stages, a circuit may merely come later."""
        built = np.flatnonzero(plan[-1] > self.at_least[0])
        built = built if among is None else np.intersect1d(built, among)
        for column in built[np.argsort(-cost[built], kind="stable")].tolist():
            self._postpone(plan, column)

    def _postpone(self, plan: Plan, column: int) -> None:
        """Take its circuits out of one stage after the other, and keep the best point on that way."""
        counts = plan[:, column]
        kept, best, change = counts.copy(), (self.violation(plan), 0.0), 0.0
        try:
            for stage, built in enumerate(plan):
                while counts[stage] > max(self.at_least[stage, column], counts[stage - 1] if stage else 0):
                    before = self.operating_cost(stage, built)
                    counts[stage] -= 1
                    if self.fails(stage, built):
                        counts[stage] += 1
                        break
                    change += self.operating_cost(stage, built) - before - self.standing_cost[stage, column]
                    if (now := (self.violation(plan), change)) <= best:
                        kept, best = counts.copy(), now
        finally:  # also when time runs out, so that the plan stays feasible
            counts[:] = kept
