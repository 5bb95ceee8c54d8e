"""The rules on a plan that need no power flow: limits, stages, alternatives and budgets."""

from __future__ import annotations

import numpy as np

from ..model.problem.grid import Floats, Ints, Mask
from ..model.problem.study import Plan, Study


def key(circuits: Ints) -> bytes:
    """A compact dictionary key for a plan or one stage of it."""
    flat = circuits.ravel()
    where = flat.nonzero()[0]
    return where.tobytes() + flat[where].astype(np.int64, copy=False).tobytes()


def violation(study: Study, plan: Plan) -> float:
    """How far the plan breaks its budgets and its groups of alternatives; 0 if it keeps them."""
    broken = violation_of_alternatives(study, plan[-1])
    if study.has_budget:
        over = study.spending(plan) - study.budgets * (1 + 1e-9)
        broken += float(over[over > 0].sum() / max(study.candidates.cost.max(initial=0), 1e-12))
    return broken


def violation_of_alternatives(study: Study, built: Ints) -> float:
    """The pairs that are built although they exclude each other."""
    return float((built > 0) @ study.candidates.rivals @ (built > 0) / 2) if study.candidates.exclusive else 0.0


def room(study: Study, plan: Plan, stage: int) -> Ints:
    """How many circuits each candidate may still add in the stage."""
    left = study.candidates.at_most[stage] - plan[stage]
    return left * is_open(study, plan[-1]) if study.candidates.exclusive else left


def is_open(study: Study, built: Ints) -> Mask:
    """The candidates that no built alternative rules out."""
    return (study.candidates.rivals @ built == 0) | (built > 0)


def added_cost(study: Study, plan: Plan, stage: int) -> Floats:
    """What one more circuit in the stage costs. Where one is planned for later, it need only be built sooner."""
    return (study.standing_cost[stage:] * (plan[stage:] == plan[stage])).sum(axis=0)


def add(plan: Plan, stage: int, candidate: int | np.integer) -> None:
    np.maximum(plan[stage:, candidate], plan[stage, candidate] + 1, out=plan[stage:, candidate])


def remove(study: Study, plan: Plan, candidate: int | np.integer) -> None:
    """Take the candidate's last circuit out of every stage."""
    kept = np.minimum(plan[:, candidate], plan[-1, candidate] - 1)
    plan[:, candidate] = np.maximum(kept, study.candidates.at_least[:, candidate])


def legalise(study: Study, plan: Plan, rng: np.random.Generator) -> Plan:
    """The nearest plan within the limits, with one alternative kept of each group."""
    candidates = study.candidates
    plan = np.maximum.accumulate(np.clip(plan, candidates.at_least, candidates.at_most), axis=0).astype(np.int64)
    for group in candidates.exclusive:
        built = group[plan[-1, group] > 0]
        if len(built) > 1:
            committed = built[candidates.at_least[-1, built] > 0]
            dropped = built[built != (committed[0] if len(committed) else rng.choice(built))]
            plan[:, dropped] = candidates.at_least[:, dropped]
    return plan


def spread_over_budgets(study: Study, plan: Plan) -> None:
    """Build circuits a stage sooner, cheapest first, where their own stage cannot afford them."""
    cost = study.candidates.cost
    for stage in range(study.n_stage - 1, 0, -1) if study.has_budget else ():
        while study.spending(plan)[stage] > study.budgets[stage] * (1 + 1e-9):
            movable = np.flatnonzero(plan[stage - 1] < np.minimum(plan[stage], study.candidates.at_most[stage - 1]))
            if not len(movable):
                break
            plan[stage - 1, movable[np.argmin(cost[movable])]] += 1
