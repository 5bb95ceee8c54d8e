"""A weighted sample of real steps that stands for a long time series where operation is priced."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...model.problem.grid import Floats, Ints
from ...model.problem.timeline import Timeline, split

_AT_THE_EXTREMES = 3.0  # further chance for the highest and the lowest net load, which shed and curtail
_LEAST_SPANS = 6  # with fewer, a season is missing


class Sample(NamedTuple):
    indices: Ints
    timeline: Timeline  # of those steps, each with the hours that it stands for
    is_whole: bool


class Steps:
    """One stage's steps. Each is drawn with a chance in proportion to its `stake`, evenly along the net load."""

    def __init__(self, timeline: Timeline, stage: int) -> None:
        self._timeline, self.indices = timeline, timeline.in_stage(stage)
        blocks = map(timeline.block, split(self.indices))
        self._net_load = np.concatenate(
            [each.load_pu.sum(axis=1) - np.nan_to_num(each.max_output_pu, posinf=0).sum(axis=1) for each in blocks]
        )
        rank = self._net_load.argsort().argsort() / max(len(self.indices) - 1, 1)
        self.stake: Floats = 1 + _AT_THE_EXTREMES * (2 * rank - 1) ** 8

    def draw(self, count: int, linked: bool, rng: np.random.Generator) -> Sample:
        """With `linked`, whole spans of steps, over each of which the stores balance."""
        timeline, indices = self._timeline, self.indices
        hours = timeline.hours[indices]
        unit = np.unique(timeline.span[indices], return_inverse=True)[1] if linked else np.arange(len(indices))
        size = np.bincount(unit)
        count = max(round(count / size.mean()), _LEAST_SPANS)
        if count >= len(size):
            return Sample(indices, timeline.view(indices, timeline.stage[indices], hours), True)
        chance = inclusion_chances(np.bincount(unit, hours * self.stake), count)
        order = np.argsort(np.bincount(unit, self._net_load) / size, kind="stable")
        drawn = np.flatnonzero(np.isin(unit, drawn_evenly(chance, order, rng)))
        weight, block = hours[drawn] / chance[unit[drawn]], timeline.block(indices[drawn])
        if linked:
            block = block._replace(time=np.c_[unit[drawn], block.time[:, 1]])
        weight *= hours.sum() / max(weight.sum(), 1e-300)
        return Sample(indices[drawn], Timeline(timeline.stage[indices[drawn]], weight, block.rows), False)


def drawn_evenly(chance: Floats, order: Ints, rng: np.random.Generator) -> Ints:
    """Systematic sampling: each with its chance, and spread evenly along this order."""
    passed = np.floor(np.r_[0, np.cumsum(chance[order])] + rng.random())
    return np.sort(order[np.diff(passed) > 0])


def inclusion_chances(stake: Floats, count: int) -> Floats:
    """In proportion to the stake, but at most 1, and `count` in all."""
    chance = np.zeros(len(stake))
    while True:
        certain = chance >= 1
        chance = np.where(certain, 1.0, stake * (count - certain.sum()) / max(stake[~certain].sum(), 1e-300))
        if (chance <= 1).all():
            return chance
