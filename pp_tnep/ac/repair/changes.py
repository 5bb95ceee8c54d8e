"""What AC cost: how the plan differs from the DC one, and the violation that each extra element cures."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from ...model.clock import Clock
from ...model.problem.grid import Ints
from ...search.checked.check import Design
from ...search.checked.local_search import CheckedSearch
from ..check.report import describe
from ..net.power_flow import Violation
from .translation import Translation
from .verdicts import Case, Judge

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
_RESERVE = "too little voltage reserve in a step in which many outages fail"
_COMPARABLE = {"pu": 0.1, "%": 100.0, "degree": 30.0}  # excesses of about equal weight


def changes_table(
    translation: Translation, judge: Judge, search: CheckedSearch, dc_design: Design, design: Design, clock: Clock
) -> pd.DataFrame:
    """A row for each candidate of which the two designs differ, with the first stage in which they do."""
    rows = []
    names = [*translation.formulation.candidates["name"], *translation.shunts["name"]]
    for column in np.flatnonzero((design != dc_design).any(axis=0)).tolist():
        difference = design[:, column] - dc_design[:, column]
        stage = int(np.argmax(difference > 0 if difference.max() > 0 else difference != 0))
        if difference[stage] < 0:
            cure = _in_words("")
        elif (search.tightening or search.designs.is_expensive) and column in search.repairer.causes:
            failure, built = search.repairer.causes[column]
            cure = _in_words(_RESERVE) if failure.is_wish else _violation(translation, judge, built, failure.state)
        elif clock.remaining <= (0.1 * min(clock.seconds, 1e6) if search.designs.is_expensive else 0):
            cure = _in_words("not looked into, since time ran out")
        else:
            cure = _cure(translation, judge, search, design, stage, column)
        counts = dc_design[stage, column], design[stage, column]
        cost = translation.designs.standing_cost[:, column] @ difference
        rows.append((*translation.columns[column], names[column], stage, *counts, cost, *cure))
    return pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)


def _cure(
    translation: Translation, judge: Judge, search: CheckedSearch, design: Design, first: int, column: int
) -> tuple[Any, ...]:
    """What goes wrong with one less, at the set points that break the limits least."""
    fewer = design.copy()
    fewer[:, column] = np.minimum(fewer[:, column], design[first, column] - 1)
    for stage in range(first, len(design)):
        for failure in judge.failures(stage, fewer[stage]):
            return _violation(translation, judge, fewer[stage], failure.state)
        if search.repairer.evaluator.failure(stage, translation.designs.plan(fewer[stage])):
            return _in_words("load is shed in the DC model")
    return _in_words("no violation: it lowers the operating cost")


def broken_limits(translation: Translation, judge: Judge, built: Ints, case: Case) -> list[tuple[int, Violation]]:
    """Each with its outage, at the set points that break the limits least."""
    operation = judge.operation(case, built)
    if operation is None or operation.passes:
        return []
    cases = list(judge.states(case.condition, built)) if len(operation.solutions) > 1 else [case]
    return [
        (outage, violation)
        for condition, outage in cases
        for violation in translation.violations(condition, built, outage, operation.solutions[0])
    ]


def _violation(translation: Translation, judge: Judge, built: Ints, case: Case) -> tuple[Any, ...]:
    if not (found := broken_limits(translation, judge, built, case)):
        return _in_words("no operating point keeps a margin to every limit")
    asset, worst = max(found, key=lambda entry: _severity(entry[1]))
    element, row = translation.name((worst.element, worst.row))
    worst, outage = worst._replace(element=element, row=row), translation.name_of_asset(asset)
    return (describe(*worst, *outage), translation.state_of(case.condition)[1], *outage, *worst)


def _severity(violation: Violation) -> float:
    if violation.kind in ("diverged", "unsupplied_load"):
        return math.inf
    return abs(violation.value - violation.limit) / _COMPARABLE.get(violation.unit, max(abs(violation.limit), 1000.0))


def _in_words(words: str) -> tuple[Any, ...]:
    return (words, -1, "", -1, "", "", -1, math.nan, math.nan, "")
