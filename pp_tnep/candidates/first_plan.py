"""One plan from all suggestions, which shows which of them matter."""

from __future__ import annotations

import logging
import math
from functools import partial

import numpy as np

from ..analysis.imbalance import Imbalance
from ..analysis.sampling import sample_of
from ..model.clock import Clock
from ..model.operation.goal import Goal
from ..model.operation.verification import estimated_seconds
from ..model.problem.grid import LARGE_GRID
from ..model.problem.study import Plan, Study
from ..search import solve
from ..search.settings import Settings
from ..tables.reading.formulation import Formulation

logger = logging.getLogger(__name__)

_LARGE_STUDY_S, _SECOND_TRY_S = 120.0, 10.0
_HOPELESS_S = 4.0  # the closest plan only orders the list
_SEARCH_SHARE = 0.7  # of the time that is left
_CHECK_SHARE = 0.4  # of that time, beyond which a check of all steps leaves too little for a search
_SAMPLED_STEPS = 48


def first_plan(formulation: Formulation, clock: Clock) -> tuple[Study, Plan]:
    """With the study that it is for: the whole one, or a sample where a check of all steps would take too long."""
    study = formulation.study
    if reason := Imbalance(formulation).certain():
        logger.warning("no plan can serve the load, even with every suggestion: %s", reason.text)
        study = study if study.exhaustive else sample_of(study, _SAMPLED_STEPS).study
        settings = Settings(seconds=min(_SEARCH_SHARE * clock.remaining, _HOPELESS_S))
        return study, solve(study, settings, hopeless=True, catches_ctrl_c=False).best.plan
    study = _affordable(study, clock)
    return study, _searched(study, clock)


def _affordable(study: Study, clock: Clock) -> Study:
    if study.exhaustive or clock.remaining == math.inf:
        return study
    seconds = estimated_seconds(study, study.candidates.at_least.astype(np.int64), Goal.of(study))
    if seconds <= _CHECK_SHARE * clock.remaining:
        return study
    sample = sample_of(study, _SAMPLED_STEPS).study
    if sample is not study:
        logger.warning(
            "one check of all %d steps takes about %.0f s, so the list rests on %d typical ones, "
            "and may lack what others need; raise time_limit",
            *(len(study.conditions), seconds, len(sample.conditions)),
        )
    return sample


def _searched(study: Study, clock: Clock) -> Plan:
    search, seconds = partial(solve, study, catches_ctrl_c=False), _SEARCH_SHARE * clock.remaining
    is_large = study.grid.n_bus > LARGE_GRID and bool(study.outages or not study.exhaustive)
    most_s = _LARGE_STUDY_S if is_large or not study.exhaustive else math.inf
    outcome = search(
        Settings(method="auto" if is_large else "vgch", seconds=min(seconds, most_s), first_plan_only=True)
    )
    ran_out = outcome.stop_reason == "time_limit" and seconds < most_s
    if not (outcome.best.feasible or ran_out) and outcome.lower_bound < math.inf:
        seconds = min(_SECOND_TRY_S, _SEARCH_SHARE * clock.remaining)
        outcome = search(Settings(seconds=seconds, starts=(outcome.best.plan,)))
    if not outcome.best.feasible and ran_out:
        logger.warning("time ran out before a plan was found, so the list may not allow one; raise time_limit")
    elif not outcome.best.feasible:
        logger.warning(
            "no plan was found even with every suggestion; plan() will say why. "
            "Where the grid is the cause, raise max_circuits or neighbours"
        )
    return outcome.best.plan
