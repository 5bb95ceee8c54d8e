"""A lower bound for a large study under outages: ways around the bridges, plus the transport of its worst hours."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...model.expansion.bridges import cover_bound
from ...model.expansion.relaxation import has_transport_bound, transport_bound
from ...model.problem.grid import Ints
from ...model.problem.study import State
from ..evaluator import Evaluator
from .bounds import first_bound, operating_bound

_STATES_TRIED = 3


def many_states_bound(evaluator: Evaluator, conditions: list[Ints]) -> float:
    """`conditions` are, for each stage, those that are likely to bind."""
    study = evaluator.study
    if (study.standing_cost < 0).any():
        return first_bound(study)
    standing = np.maximum.accumulate([_least_standing(evaluator, stage, some) for stage, some in enumerate(conditions)])
    if standing[-1] == math.inf:
        return math.inf
    return float(study.discounts @ np.diff(standing, prepend=0)) + operating_bound(study)


def _least_standing(evaluator: Evaluator, stage: int, conditions: Ints) -> float:
    """What the circuits that stand in the stage cost at least, undiscounted."""
    study, cuts = evaluator.study, list(evaluator.bridge_cuts(stage).values())
    candidates, least = study.candidates, study.candidates.at_least.copy()
    lone = np.unique([cut[0] for cut in cuts if len(cut) == 1]).astype(int)
    least[stage, lone] += 1
    covering, left = cover_bound(candidates.cost, [cut for cut in cuts if not np.isin(cut, lone).any()])
    bound = float(candidates.cost @ least[stage]) + covering
    # What the cuts leave of each cost may be charged again, for the capacity that the intact grid lacks.
    rest = replace(study, candidates=replace(candidates, cost=left, at_least=least))
    if bound == math.inf or not has_transport_bound(study):
        return bound
    worst = _most_overloaded(evaluator, study.circuits(least[stage]), conditions)
    return bound + max(
        0.0, *(transport_bound(rest, evaluator.clock, State(index), None, bound or None) for index in worst)
    )


def _most_overloaded(evaluator: Evaluator, circuits: Ints, conditions: Ints) -> list[int]:
    timeline, engine = evaluator.study.timeline, evaluator.engine
    badness = timeline.total_load_pu[conditions]
    if engine.is_rigid(circuits, timeline.block(conditions[:1])):
        operation = engine.given(circuits, timeline.block(conditions), None)
        low, high = operation.topology.limits(operation.steps.rating)
        over = np.maximum(operation.flows.flow - high, low - operation.flows.flow)
        badness = np.abs(operation.topology.gain) @ np.maximum(over, 0)
    return conditions[np.argsort(-badness)[:_STATES_TRIED]].tolist()
