"""What is proved of one plan. The operation LP's verdict is not a proof where losses make its problem non-convex."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...model.expansion.milp import Expansion
from ...model.problem.dispatch import RESIDUAL_PU
from ...model.problem.study import Plan, State, Study
from ...model.problem.timeline import WHOLE_RUN
from ..evaluator import Evaluator
from ..record import GAP_CLOSED

_ROUNDS = 12


def certainly_fails(evaluator: Evaluator, plan: Plan, state: State) -> bool:
    """Whether even the convex relaxation of the state fails. Two-phase losses are what their LP says they are."""
    study = evaluator.study
    return study.losses == "two_phase" or math.inf in _bounds(evaluator, study, plan, state, priced=False)


def least_objective(evaluator: Evaluator, plan: Plan) -> float:
    """A bound on a feasible plan's objective. It is the plan's own where that is as right as the losses are."""
    study, objective = evaluator.study, evaluator.score(plan).objective
    if not study.prices_operation or study.losses == "two_phase":
        return objective
    convex = study.losses == "none" and not study.grid.branches.link_loss.any()
    if study.grid.stores:  # its steps' costs cannot be bounded one by one
        is_rolled = np.bincount(study.timeline.run).max() > WHOLE_RUN
        return objective if convex and not (is_rolled or study.grid.stores.sustain_h) else -math.inf
    unproved = 0.0
    for index in study.priced_conditions:
        condition = study.conditions[index]
        dispatch, cost = evaluator.cheapest(index, plan[condition.stage])
        if convex and dispatch.feasible:
            continue
        claimed = study.investment(plan) + condition.hours * cost
        accuracy = GAP_CLOSED * abs(objective) / 2 / len(study.priced_conditions)
        accuracy += 2 * RESIDUAL_PU * condition.hours * float(np.abs(np.nan_to_num(dispatch.price)).max())
        # Shedding without a price is only ever the least there can be.
        held = study if study.prices.shed else replace(study, shed_limit_pu=float(dispatch.shed_pu.sum()))
        for bound in _bounds(evaluator, held, plan, State(index), around={index: dispatch}, size=abs(objective)):
            if bound >= claimed - accuracy:
                break
        else:
            unproved += claimed - bound
    return objective - unproved


def _bounds(evaluator: Evaluator, study: Study, plan: Plan, state: State, **options: Any) -> Iterator[float]:
    """Rising bounds on the plan's investment and its cost in one state."""
    options.update(at_least=plan, at_most=plan, contingencies=evaluator.contingencies(), tangents=2)
    fixed = Expansion(study, evaluator.clock, evaluator.steps_of(state), **options)
    for _ in range(_ROUNDS):
        solution = fixed.solve()
        yield solution.bound
        if solution.plan is None or not fixed.tighten():
            return
