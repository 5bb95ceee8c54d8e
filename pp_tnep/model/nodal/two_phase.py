"""The first phase of the paper's estimate of the losses, for the dispatch engine."""

from __future__ import annotations

import numpy as np

from ..clock import Clock
from ..flows.steps import Steps
from ..problem.grid import Floats, Ints
from ..problem.study import Condition, Study
from .lp import NodalLp


class FirstPhase:
    """Without prices, the estimate rests on the lossless dispatch with the least flows, which the search sees too."""

    def __init__(self, study: Study, clock: Clock) -> None:
        self._study, self._clock = study, clock
        self._lps: dict[bool, NodalLp] = {}

    def squares(self, steps: Steps, circuits: Ints, emergency: bool, failed: tuple[int, ...] = ()) -> Floats:
        """Corridors x steps: the squared flows."""
        found = np.zeros((len(self._study.corridors), len(steps)))
        for column in range(len(steps)):
            condition = _condition(steps, column, circuits)
            if emergency not in self._lps:
                conditions = [condition, *self._study.timeline.envelope]
                self._lps[emergency] = NodalLp(self._study, conditions, circuits, self._clock, emergency)
            lp = self._lps[emergency]
            lp.set_state(condition, circuits, failed)
            lp.shortfall()
            found[:, column] = lp.networks[0].correction
        return found


def _condition(steps: Steps, column: int, circuits: Ints) -> Condition:
    controls = steps.controls
    low, high, schedule = (values[:, column] for values in (steps.low, steps.high, steps.schedule))
    fixed = np.where(low == high, low, np.nan)[controls.of_links] / np.maximum(circuits[controls.links], 1)
    units = (values[: controls.n_unit] for values in (low, high, np.where(steps.unscheduled, np.nan, schedule)))
    loads, rating = (steps.load[:, column], steps.sheddable[:, column]), steps.rating
    low, high, schedule = units
    return Condition(
        0,
        0.0,
        *loads,
        low,
        high,
        schedule,
        fixed if len(fixed) else None,
        None if rating is None else rating[:, column],
    )
