"""Plans as users write them, and as the model holds them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...model.problem.study import Plan
from ..columns import Findings, listing, plain
from .formulation import Formulation
from .projects.candidates import TABLE


def additions(plan: Plan) -> Plan:
    """The circuits that each stage adds."""
    return np.diff(plan, axis=0, prepend=0)


def read_plan(formulation: Formulation, built: Any, findings: Findings) -> Plan:
    """`built` holds the circuits added by candidate: in one mapping, in one for each stage, or in a table."""
    study, candidates = formulation.study, formulation.candidates
    position = {label: k for k, label in enumerate(candidates.index)}
    added = np.zeros((study.n_stage, len(candidates)), dtype=np.int64)
    for stage, label, circuits in _entries(built, study.n_stage, findings):
        if not (isinstance(circuits, int | float | np.number) and 0 <= circuits < 2**31 and circuits == int(circuits)):
            findings.add("built", label, None, f"circuits must be a whole number from 0, not {plain(circuits)!r}")
        elif label not in formulation.net[TABLE].index:
            findings.add("built", label, None, f"there is no candidate {plain(label)!r}")
        elif label in position:
            added[stage, position[label]] += int(circuits)
        elif circuits:
            findings.add("built", label, None, "this candidate is out of service, or has no circuits left to build")
    plan = added.cumsum(axis=0)
    _check_rules(formulation, plan, findings)
    findings.raise_problems()
    return plan


def _entries(built: Any, n_stage: int, findings: Findings) -> list[tuple[int, Any, Any]]:
    if isinstance(built, pd.DataFrame) and {"candidate", "stage", "circuits"} <= set(built):
        if built["stage"].isin(range(n_stage)).all():
            return list(zip(built["stage"].astype(int), built["candidate"], built["circuits"], strict=True))
        findings.add("built", None, "stage", f"the study has only stages 0 to {n_stage - 1}")
        return []
    stages = built if isinstance(built, list | tuple) else [built] + [{}] * (n_stage - 1)
    if not all(isinstance(stage, Mapping | pd.Series) for stage in stages):
        findings.add("built", None, None, "must be {candidate index: circuits}, or a list of those, one per stage")
        return []
    if len(stages) != n_stage:
        findings.add("built", None, None, f"lists {len(stages)} stages, but the study has {n_stage}")
        return []
    return [(number, label, circuits) for number, stage in enumerate(stages) for label, circuits in stage.items()]


def _check_rules(formulation: Formulation, plan: Plan, findings: Findings) -> None:
    """What cannot be built is an error. What only goes against a decision is evaluated, with a warning."""
    study, rows = formulation.study, formulation.candidates
    for k in np.flatnonzero((plan > study.candidates.at_most).any(axis=0)):
        most, earliest = rows["max_circuits"].iloc[k], int(rows["earliest_stage"].iloc[k])
        too_many = f"{plan[-1, k]} circuits are more than the {most} that max_circuits allows"
        findings.add(
            "built", rows.index[k], None, too_many if plan[-1, k] > most else f"its earliest_stage is {earliest}"
        )
    for members in study.candidates.exclusive:
        if len(chosen := members[plan[-1, members] > 0]) > 1:
            findings.add("built", None, None, f"candidates {listing(rows.index[chosen])} exclude each other")
    if (left_out := (plan < study.candidates.at_least).any(axis=0)).any():
        findings.warnings.append(f"built: committed candidates {listing(rows.index[left_out])} are left out or late")
    if (over := study.spending(plan) > study.budgets * (1 + 1e-9)).any():
        findings.warnings.append(f"built: the plan exceeds the budget of stage {listing(np.flatnonzero(over))}")
