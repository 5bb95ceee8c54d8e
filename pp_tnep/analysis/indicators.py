"""What a year of operation comes to under one plan: the indicators of a cost-benefit analysis."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..model.operation.ledger import Ledger
from ..model.operation.survey import has_free_dispatch
from ..model.operation.verification import assess
from ..model.problem.dispatch import TOLERANCE_PU
from ..model.problem.grid import BASE_MVA, Floats
from ..model.problem.study import Plan, Study
from ..tables.columns import Findings, numbers, texts
from ..tables.reading.formulation import Formulation
from ..tables.reading.projects.candidates import TABLE
from .pacing import keep_time
from .sampling import Sample, on_steps

CO2_COLUMN = "co2_t_per_mwh"
INDICATORS = ("generation_cost", "losses_mwh", "curtailment_mwh", "unserved_mwh", "overloaded_hours", "co2_t")


class Year(NamedTuple):
    """`indicators` has a row for each stage. Curtailment and CO2 leave out a part that no plan changes."""

    indicators: pd.DataFrame
    operating_cost: float  # over the whole study, discounted


def with_meters(formulation: Formulation, findings: Findings) -> Study:
    """The study, whose assessments then also sum up the units' CO2 and what the curtailable ones give."""
    study, units = formulation.study, formulation.units
    co2 = np.full(len(units), np.nan)
    for element, rows in units.groupby("element").indices.items():
        table = formulation.net[element].loc[units["index"].iloc[rows]]
        co2[rows], given = numbers(table, CO2_COLUMN), texts(table, CO2_COLUMN)
        for k in np.flatnonzero(~np.isfinite(co2[rows]) & (given != "")):
            findings.add(element, table.index[k], CO2_COLUMN, f"must be a finite number, not {given[k]!r}")
    existing = study.grid.units.curtailable & (units["element"] != TABLE).to_numpy()
    meters = np.array([co2 if np.isnan(co2).all() else np.nan_to_num(co2), existing]) * BASE_MVA
    return replace(study, grid=replace(study.grid, units=replace(study.grid.units, meters=meters)))


def operate(task: tuple[Sample, Plan, int]) -> Year:
    """By the assessment that `evaluate` makes. The last of `task` is the number of workers."""
    (study, _, hours), plan, workers = task
    # Where the schedules leave no choice, there is no better dispatch to spend time on.
    seconds = math.inf if study.exhaustive or has_free_dispatch(study) else 0.0
    assessment = assess(study, plan, seconds, workers, keep_time, with_peaks=False)
    ledger = assessment.ledger
    hourly = _hourly(ledger)
    if not study.exhaustive and len(unknown := np.flatnonzero(np.isnan(ledger.shed_pu))):
        # A long study names the steps that fail, but not what each sheds.
        failing = replace(on_steps(study, unknown), exhaustive=True, outages=study.outages if study.preventive else ())
        hourly[unknown] = _hourly(assess(failing, plan, seconds).ledger)
    hourly[:, INDICATORS.index("overloaded_hours")] = ~ledger.secure | ~(ledger.shed_pu <= 2 * TOLERANCE_PU)
    yearly = np.zeros((study.n_stage, len(INDICATORS)))
    np.add.at(yearly, study.timeline.stage[hours > 0], (hourly * hours[:, None])[hours > 0])
    solved = not np.isnan(yearly[:, INDICATORS.index("unserved_mwh")]).any()
    cost = assessment.objective - assessment.investment if solved else math.nan
    return Year(pd.DataFrame(yearly, columns=list(INDICATORS)), cost)


def _hourly(ledger: Ledger) -> Floats:
    """Conditions x indicators; NaN where no dispatch is known."""
    count = len(ledger.shed_pu)
    co2_t, taken_mw = np.array([ledger.metered.get(row, (np.nan, np.nan)) for row in range(count)]).T
    losses_mw, spill_mw, shed_mw = (BASE_MVA * pu for pu in (ledger.losses_pu, ledger.spill_pu, ledger.shed_pu))
    hourly = np.column_stack([ledger.generation_cost, losses_mw, spill_mw - taken_mw, shed_mw, np.zeros(count), co2_t])
    return np.where(np.isnan(shed_mw)[:, None], np.nan, hourly)
