"""Simpler studies that have the same plans, or some of them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .grid import Ints, Mask
from .study import Prices, Study
from .timeline import Block, Timeline

_COSTS = ("quadratic", "linear", "constant", "piece_slope", "piece_intercept")


def without_prices(study: Study) -> Study:
    if not study.prices_operation:
        return study
    units = replace(study.grid.units, **{name: 0 * getattr(study.grid.units, name) for name in _COSTS})
    return replace(study, grid=replace(study.grid, units=units), prices=Prices())


def on_schedule(study: Study) -> Study:
    """Unpriced, and with only the slacks and the units that have no schedule left free."""
    timeline, study = study.timeline, without_prices(study)
    held = Timeline(timeline.stage, timeline.hours, _Held(timeline, study.grid.units.is_slack))
    grid = replace(study.grid, stores=None)
    return replace(study, grid=grid, conditions=held, preventive=False, redispatch_pu=0.0)


@dataclass(frozen=True)
class _Held:
    timeline: Timeline
    is_slack: Mask

    def __call__(self, which: Ints) -> Block:
        block = self.timeline.block(which)
        limits, free = (block.min_output_pu, block.max_output_pu), self.is_slack | np.isnan(block.scheduled_pu)
        low, high = (np.where(free, limit, np.clip(block.scheduled_pu, *limits)) for limit in limits)
        return block._replace(min_output_pu=low, max_output_pu=high)
