"""A study whose units keep their schedules."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .grid import Ints, Mask
from .study import Prices, Study
from .timeline import Block, Timeline


def on_schedule(study: Study) -> Study:
    """Without prices, and with only the slacks and the units that have no schedule left free."""
    timeline, units = study.timeline, study.grid.units
    held = Timeline(timeline.stage, timeline.hours, _Held(timeline, units.is_slack))
    free = {
        name: 0 * getattr(units, name) for name in ("quadratic", "linear", "constant", "piece_slope", "piece_intercept")
    }
    grid = replace(study.grid, units=replace(units, **free), stores=None)
    return replace(study, grid=grid, conditions=held, prices=Prices(), preventive=False, redispatch_pu=0.0)


@dataclass(frozen=True)
class _Held:
    timeline: Timeline
    is_slack: Mask

    def __call__(self, which: Ints) -> Block:
        block = self.timeline.block(which)
        limits, free = (block.min_output_pu, block.max_output_pu), self.is_slack | np.isnan(block.scheduled_pu)
        low, high = (np.where(free, limit, np.clip(block.scheduled_pu, *limits)) for limit in limits)
        return block._replace(min_output_pu=low, max_output_pu=high)
