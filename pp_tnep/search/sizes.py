"""The sizes at which the search changes its way, each with its reason."""

from __future__ import annotations

import numpy as np

from ..model.problem.grid import LARGE_GRID
from ..model.problem.study import Plan, Study

FEW_CANDIDATES = 25  # about as many as a shortlist for a MILP holds
_FEW_CONDITIONS = 24  # in a stage: as many as have a warm LP each
_FEW_COPIES = 4  # of the grid in a MILP, for each stage; with more it chokes
_FEW_CIRCUITS = 12  # summed over the stages; with more, the tree is too deep for a proof on the side
_FEW_CORRIDORS = 12  # a plan of more is likely to be stuck in one of its parts
_MANY_CIRCUITS = 20  # on a large grid: with more, neither cuts nor a few children undo a poor first plan
_PROVABLE_BUSES = 2500  # on a larger grid, even the root of the whole MILP takes longer than the search


def is_large(study: Study) -> bool:
    return study.grid.n_bus > LARGE_GRID


def has_many_states(study: Study) -> bool:
    """Whether there are so many states and candidates that LPs for each trial would not get far."""
    many_states = bool(study.outages) or np.bincount(study.timeline.stage).max() > _FEW_CONDITIONS
    return bool(many_states) and len(study.candidates) > FEW_CANDIDATES


def chokes_milp(study: Study, copies: int) -> bool:
    return copies > _FEW_COPIES * study.n_stage and len(study.candidates) > FEW_CANDIDATES


def proof_is_near(study: Study, plan: Plan) -> bool:
    return not is_large(study) and bool((plan - study.candidates.at_least).sum() <= _FEW_CIRCUITS)


def has_many_parts(study: Study, plan: Plan) -> bool:
    return not is_large(study) and bool(np.count_nonzero(plan[-1]) > _FEW_CORRIDORS)


def has_many_circuits(study: Study, plan: Plan) -> bool:
    return bool((plan - study.candidates.at_least)[-1].sum() > _MANY_CIRCUITS)


def milp_can_bound(study: Study) -> bool:
    return study.grid.n_bus < _PROVABLE_BUSES


def milp_can_prove(study: Study) -> bool:
    """Stages multiply the trees, and on a large grid the MILP finds endless ways to waste power as losses."""
    return study.n_stage == 1 and not (is_large(study) and study.losses != "none")
