"""What a dispatch is chosen for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..problem.study import Study

_YEAR_WITH_LOSSES = 2e-3  # an estimate that errs on the safe side: the cost is then about 1e-4 above the least

Objective = Literal["cost", "losses", "redispatch"]


@dataclass(frozen=True)
class Goal:
    """Load is served first, as far as it can be and has no price. Then the `objective` is minimised.

    Attributes:
        precision: where losses or costs are curved, the share of the objective that may be left unsaved.
        reserve: the share of each limit to leave free where it can be. Such a dispatch is only there to show that a
            state holds, and may be taken from a similar state.
        overload_price: by corridor, or empty for 1. With it nothing is shed, and limits give way at these prices.
        wishes: whether surviving the outages as it is, is only preferred.
    """

    objective: Objective = "redispatch"
    precision: float = 1e-3
    reserve: float = 0.0
    overload_price: tuple[float, ...] | None = None
    wishes: bool = False

    @property
    def is_rough(self) -> bool:
        return self.precision >= 1e-3

    @staticmethod
    def of(study: Study) -> Goal:
        """That of the dispatch in a result."""
        # Each further digit takes more rounds on more units, so large grids and long profiles stop sooner.
        precision = float(np.clip(1e-5 * (study.grid.n_bus / 100) ** 2, 1e-5, 1e-2))
        if study.prices_operation:
            if study.losses != "consistent":
                return Goal("cost", precision * (1e-4 if study.exhaustive else 1e-3))
            return Goal("cost", precision * 1e-2 if study.exhaustive else _YEAR_WITH_LOSSES)
        return Goal("losses", precision) if study.losses == "consistent" and study.exhaustive else Goal()


ANY = Goal(reserve=0.08)
"""For a verdict alone."""

UNSHED = Goal(reserve=0.08, overload_price=())
"""For the least overloads."""

CENTRAL = Goal(reserve=0.08, overload_price=(), wishes=True)
"""For a dispatch that survives most outages as it is."""
