"""What AC cost: how the plan differs from the DC one, and the violation that each extra element cures."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from ...model.clock import Clock
from ..check.power_flow import Violation
from ..check.report import describe
from .additions import Repairer
from .design import Design
from .translation import Translation
from .verdicts import Case, Failure

_COLUMNS = {
    "table": object,
    "candidate": np.int64,
    "name": object,
    "stage": np.int64,
    "dc_count": np.int64,
    "count": np.int64,
    "extra_cost": float,
    "cures": object,
    "scenario": np.int64,
    "outage_element": object,
    "outage_index": np.int64,
    "kind": object,
    "element": object,
    "index": np.int64,
    "value": float,
    "limit": float,
    "unit": object,
}
_COMPARABLE = {"pu": 0.1, "%": 100.0, "degree": 30.0}  # excesses of about equal weight


def changes_table(
    translation: Translation, repairer: Repairer, dc_design: Design, design: Design, clock: Clock
) -> pd.DataFrame:
    """A row for each candidate of which the two designs differ, with the first stage in which they do."""
    study, rows = translation.study, []
    names = [*translation.formulation.candidates["name"], *translation.shunts["name"]]
    for column in np.flatnonzero((design != dc_design).any(axis=0)).tolist():
        difference = design[:, column] - dc_design[:, column]
        stage = int(np.argmax(difference > 0 if difference.max() > 0 else difference != 0))
        if difference[stage] < 0:
            cure = _in_words("")
        elif not clock.remaining:
            cure = _in_words("not looked into, since time ran out")
        else:
            cure = _cure(translation, repairer, design, stage, column)
        counts = dc_design[stage, column], design[stage, column]
        cost = study.standing_cost[:, column] @ difference
        rows.append((*translation.columns[column], names[column], stage, *counts, cost, *cure))
    return pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)


def _cure(translation: Translation, repairer: Repairer, design: Design, first: int, column: int) -> tuple[Any, ...]:
    """What goes wrong with one less, at the set points that break the limits least."""
    fewer = design.copy()
    fewer[:, column] = np.minimum(fewer[:, column], design[first, column] - 1)
    for stage in range(first, len(design)):
        for failure in repairer.judge.failures(stage, fewer[stage]):
            return _violation(translation, repairer, fewer[stage], failure)
        if repairer.evaluator.failure(stage, translation.study.plan(fewer[stage])):
            return _in_words("load is shed in the DC model")
    return _in_words("no violation: it lowers the operating cost")


def _violation(translation: Translation, repairer: Repairer, built: Design, failure: Failure) -> tuple[Any, ...]:
    condition = failure.case.condition
    cases: list[Case] = [failure.case]
    if len(failure.operation.solutions) > 1:
        cases = list(repairer.judge.states(condition, built))
    for case in cases:
        verdict = translation.verdict(condition, built, case.outage, failure.operation.solutions[0])
        if verdict.violations:
            worst = max(verdict.violations, key=_severity)
            outage = translation.name_of_asset(case.outage)
            words = describe(*worst) + (f", after the outage of {outage[0]} {outage[1]}" if outage[0] else "")
            return (words, translation.state_of(condition)[1], *outage, *worst)
    return _in_words("no operating point keeps a margin to every limit")


def _severity(violation: Violation) -> float:
    if violation.kind in ("diverged", "unsupplied_load"):
        return math.inf
    return abs(violation.value - violation.limit) / _COMPARABLE.get(violation.unit, max(abs(violation.limit), 1000.0))


def _in_words(words: str) -> tuple[Any, ...]:
    return (words, -1, "", -1, "", "", -1, math.nan, math.nan, "")
