"""What a year of operation comes to under one plan: the indicators of a cost-benefit analysis."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..model.operation.meter import Meter
from ..model.operation.survey import has_free_dispatch
from ..model.operation.verification import assess
from ..model.problem.dispatch import TOLERANCE_PU
from ..model.problem.grid import BASE_MVA, Floats, Mask
from ..model.problem.study import Plan
from .pacing import keep_time
from .sampling import Sample

INDICATORS = (
    *("generation_cost", "losses_mwh", "curtailment_mwh", "unserved_mwh", "eens_mwh"),
    *("overloaded_hours", "co2_t"),
)


class Year(NamedTuple):
    indicators: Floats  # stages x `INDICATORS`
    # These go by step, for an hour, and are NaN where no dispatch exists.
    cost: Floats  # of operation, with the price of the energy that outages leave unserved
    co2_t: Floats
    secure: Mask


def year_of(task: tuple[Sample, Plan, Meter, int]) -> Year:
    """By the assessment that `evaluate` makes. The last of `task` is the number of workers."""
    (study, _, hours), plan, meter, workers = task
    # Where the schedules leave no choice, there is no better dispatch to spend time on.
    seconds = math.inf if study.exhaustive or has_free_dispatch(study) else 0.0
    assessment = assess(study, plan, seconds, workers, keep_time, with_peaks=False, meter=meter)
    assert assessment.readings
    values, secure = assessment.readings.values, assessment.ledger.secure
    energy = (BASE_MVA * values[name] for name in ("losses", "curtailed", "shed", "eens"))
    overloaded = ~secure | ~(values["shed"] <= 2 * TOLERANCE_PU)
    hourly = np.column_stack([values["costs"][:, 0], *energy, overloaded, values["co2"]])
    yearly = np.zeros((study.n_stage, len(INDICATORS)))
    np.add.at(yearly, study.timeline.stage[hours > 0], (hourly * hours[:, None])[hours > 0])
    cost = values["costs"].sum(axis=1) + study.prices.shed * np.nan_to_num(values["eens"])
    return Year(yearly, cost, values["co2"], secure)
