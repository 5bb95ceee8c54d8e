"""The unit of a program's objective, and how far its optimum can be trusted.

HiGHS's tolerances are absolute: it takes a cost under 1e-7 for none, and objectives 1e-6 apart for equal. So the unit
follows the size of the objective, never that of the costs, which may be prohibitive or negligible.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..problem.costs import typical_price
from ..problem.grid import Floats
from ..problem.study import Study

DEAREST = 1e8
"""In units: at least ten thousand times the objective. A higher cost is cut down to it, which is a relaxation."""

_TOLERANCE = 1e-4  # in units; a hundred times the solver's own
_ROUNDING = 1e-12  # of the largest sum


@dataclass(frozen=True)
class Scale:
    unit: float  # the currency in one unit of the objective

    @classmethod
    def of(cls, objective: float) -> Scale:
        """The objective comes to thousands of units. A power of ten keeps round costs round, which helps pruning."""
        return cls(10.0 ** (math.floor(math.log10(abs(objective) or 1.0)) - 3))

    @property
    def resolution(self) -> float:
        """Objectives closer than this cannot be told apart."""
        return _TOLERANCE * self.unit

    def costs(self, costs: Floats) -> Floats:
        """Costs of at least 0, in units."""
        return np.minimum(costs / self.unit, DEAREST)

    def bound(self, objective: float, constant: float = 0.0) -> float:
        """What the solver's optimum proves, in the currency. `constant` is the part that it did not see."""
        return (objective - _ROUNDING * abs(constant)) * self.unit - self.resolution


def guessed_objective(study: Study, priced: bool) -> float:
    """For want of a plan: a few typical circuits, or the load at a typical price if there are none."""
    cost = study.candidates.cost
    if cost.any() or not priced:
        return 3 * float(np.median(cost[cost > 0])) if cost.any() else 1.0
    conditions = (study.conditions[index] for index in study.priced_conditions)
    return typical_price(study) * sum(c.hours * float(c.sheddable_pu.sum()) for c in conditions)
