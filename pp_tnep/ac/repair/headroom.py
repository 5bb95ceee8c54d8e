"""A schedule for the stores that leaves the branches room for reactive power.

The DC model has a store give just what its own ratings ask for, and in AC no single step may give more.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...model.operation.assessment import Assessment
from ...model.operation.verification import assess
from ...model.problem.grid import Floats, Ints
from ...model.problem.study import Plan, Study
from ...model.problem.timeline import Block, Timeline
from ...search.checked.check import Design, tightened
from .verdicts import Judge

_CASES = 8
_SPARE = 0.99  # of a rating, for the losses


def usable_share(judge: Judge, design: Design) -> Floats | None:
    """Per branch, in the states that the design fails by an overload. None if there are none."""
    shares = [
        _SPARE * judge.usable_share(failure.state, built)
        for stage, built in enumerate(design)
        for failure in judge.failures(stage, built, _CASES)
        if judge.overloads(failure.state, built).any()
    ]
    return np.min(shares, axis=0) if shares else None


def with_headroom(study: Study, plan: Plan, share: Floats, workers: int) -> Assessment | None:
    """The plan in `study`, with its stores run as if the ratings were that `share`, or as near to it as they can."""
    assert study.grid.stores is not None
    for power in (1.0, 0.5, 0.2):
        tight = assess(tightened(study, share**power), plan, 0.0, workers)
        if tight.feasible and tight.stored is not None:
            timeline = study.timeline
            held = Timeline(timeline.stage, timeline.hours, _Held(timeline, study.grid.stores.unit, tight.stored[0]))
            conditions = tuple(held) if study.exhaustive else held
            pinned = replace(study, grid=replace(study.grid, stores=None), conditions=conditions)
            found = assess(pinned, plan, workers=workers)
            return replace(found, stored=tight.stored) if found.feasible else None
    return None


@dataclass(frozen=True)
class _Held:
    timeline: Timeline
    units: Ints
    output_pu: Floats

    def __call__(self, conditions: Ints) -> Block:
        return self.timeline.block(conditions).holding(self.units, self.output_pu[conditions])
