"""The columns that no search reads, but that value a plan: emissions, and how often and how long things fail."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...model.operation.meter import Meter
from ...model.operation.risk import Risk
from ...model.problem.grid import BASE_MVA, Floats
from ...model.problem.study import Outage
from ...options import BRANCH_TABLES
from ..columns import Findings, Rows
from .formulation import Formulation
from .projects.candidates import FAILURE_COLUMNS, TABLE

_YEAR_H = 8760.0


def read_meter(formulation: Formulation, findings: Findings, in_full: bool = False) -> Meter:
    """Raises for the faults of these columns, and for those already in `findings`."""
    units, branches = formulation.units, formulation.branches
    co2 = np.full(len(units), np.nan)
    for element, rows in units.groupby("element").indices.items():
        co2[rows] = _rows(formulation, element, units.iloc[rows], findings).numbers("co2_t_per_mwh")
    failing: dict[Outage, float] = {}
    # A new plant fails as a circuit of its link.
    for table, is_branch in ((branches[branches["element"].isin(BRANCH_TABLES)], True), (units, False)):
        for element, mine in table[is_branch | (table["element"] != TABLE)].groupby("element"):
            once = mine.drop_duplicates("index")
            share = _unavailability(_rows(formulation, element, once, findings))
            for index, value in zip(once["index"][share >= 0], share[share >= 0].tolist(), strict=True):
                positions = tuple(mine.index[mine["index"].to_numpy() == index].tolist())
                failing[Outage(branches=positions) if is_branch else Outage(units=positions)] = value
    findings.raise_problems()
    likely = {outage: share for outage, share in failing.items() if share}
    risk = Risk(tuple(likely), np.array(list(likely.values()))) if failing else None
    return Meter(BASE_MVA * (co2 if np.isnan(co2).all() else np.nan_to_num(co2)), risk, in_full)


def _rows(formulation: Formulation, element: str, listed: pd.DataFrame, findings: Findings) -> Rows:
    return Rows(element, formulation.net[element].loc[listed["index"]], findings)


def _unavailability(rows: Rows) -> Floats:
    """NaN for a row that states no rate."""
    often, long = FAILURE_COLUMNS
    rate = rows.not_negative(often)
    hours = rate * np.where(rate == 0, 0.0, rows.not_negative(long, required=rate > 0))
    rows.fault(hours > _YEAR_H, long, f"{{}} hours for each of its {often} are more than a year")
    return hours / _YEAR_H
