"""Plans as users write them, and as the model holds them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...model.problem.study import Plan
from ..columns import Findings, listing, numbers, plain, texts
from .formulation import Formulation
from .projects.candidates import TABLE

_COLUMNS = ("candidate", "stage", "circuits")


def additions(plan: Plan) -> Plan:
    """The circuits that each stage adds."""
    return np.diff(plan, axis=0, prepend=0)


class Start(NamedTuple):
    plan: Plan  # it may go against the study's rules
    shunts: list[tuple[int, Any, int]]  # the stage, the shunt candidate and the steps that it adds


def read_plan(formulation: Formulation, built: Any, findings: Findings) -> Plan:
    """`built` holds the circuits added by candidate: in one mapping, in one for each stage, or in a table."""
    entries = _entries("built", built, formulation.study.n_stage, findings)
    plan, left_out = _standing("built", formulation, entries, findings)
    for label in left_out:
        findings.add("built", label, None, "this candidate is out of service, or has no circuits left to build")
    _check_rules(formulation, plan, findings)
    findings.raise_problems()
    return plan


def read_start(formulation: Formulation, start: Any, findings: Findings) -> Start:
    """As `read_plan`, but it may be a plan for another study. What this one does not allow is left out, and said."""
    study, gone, shunts = formulation.study, list[Any](), []
    if isinstance(start, pd.DataFrame) and set(_COLUMNS) <= set(start):
        stage = numbers(start, "stage")
        start = start.assign(stage=np.where(stage >= study.n_stage, study.n_stage - 1, stage))
        is_shunt = texts(start, "element") == "shunt"
        shunts = _entries("start", start[is_shunt], study.n_stage, findings)
        start, gone = _renumbered(start[~is_shunt], formulation.net[TABLE])
    plan, left_out = _standing("start", formulation, _entries("start", start, study.n_stage, findings), findings)
    findings.raise_problems()
    too_much = formulation.candidates.index[(plan > study.candidates.at_most).any(axis=0)]
    if dropped := list(dict.fromkeys([*gone, *left_out, *too_much])):
        findings.warnings.append(
            f"start: this study does not offer candidates {listing(dropped)}, or not so often or so soon; "
            "the search goes on from the rest"
        )
    return Start(plan, [(stage, label, int(steps)) for stage, label, steps in shunts])


def _renumbered(built: pd.DataFrame, offered: pd.DataFrame) -> tuple[pd.DataFrame, list[Any]]:
    """A row whose number now stands for another route goes to the candidate on its own. Also those that have none."""
    routes = dict(zip(offered.index, _routes(offered), strict=True))
    labels = []
    for label, route, name in zip(built["candidate"], _routes(built), texts(built, "name"), strict=True):
        if label in routes and (routes[label] == route or not route):
            labels.append(label)
            continue
        alike = offered[[bool(route) and other == route for other in routes.values()]]
        named = alike[texts(alike, "name") == name] if len(alike) > 1 else alike
        labels.append(named.index[0] if len(named) else None)
    is_found = np.array([label is not None for label in labels], bool)
    found = built[is_found].assign(candidate=[label for label in labels if label is not None])
    return found, built["candidate"][~is_found].tolist()


def _routes(table: pd.DataFrame) -> list[frozenset[float]]:
    ends = np.c_[numbers(table, "from_bus"), numbers(table, "to_bus")]
    return [frozenset(pair[np.isfinite(pair)].tolist()) for pair in ends]


def _standing(
    name: str, formulation: Formulation, entries: list[tuple[int, Any, Any]], findings: Findings
) -> tuple[Plan, list[Any]]:
    """The plan, and the candidates that are asked for though they cannot be built at all."""
    position = {label: k for k, label in enumerate(formulation.candidates.index)}
    added, left_out = np.zeros((formulation.study.n_stage, len(position)), dtype=np.int64), []
    for stage, label, circuits in entries:
        if label not in formulation.net[TABLE].index:
            findings.add(name, label, None, f"there is no candidate {plain(label)!r}")
        elif label in position:
            added[stage, position[label]] += int(circuits)
        elif circuits:
            left_out.append(label)
    return added.cumsum(axis=0), left_out


def _entries(name: str, built: Any, n_stage: int, findings: Findings) -> list[tuple[int, Any, Any]]:
    """The stage, the candidate and the circuits of each that is well formed."""
    entries, stages = [], built if isinstance(built, list | tuple) else [built] + [{}] * (n_stage - 1)
    if isinstance(built, pd.DataFrame) and set(_COLUMNS) <= set(built):
        if built["stage"].isin(range(n_stage)).all():
            entries = list(zip(built["stage"].astype(int), built["candidate"], built["circuits"], strict=True))
        else:
            findings.add(name, None, "stage", f"the study has only stages 0 to {n_stage - 1}")
    elif not all(isinstance(stage, Mapping | pd.Series) for stage in stages):
        forms = "{candidate index: circuits}, or a list of those, one per stage"
        findings.add(name, None, None, f"must be {'a result, or ' * (name == 'start')}{forms}")
    elif len(stages) != n_stage:
        findings.add(name, None, None, f"lists {len(stages)} stages, but the study has {n_stage}")
    else:
        entries = [(k, label, circuits) for k, stage in enumerate(stages) for label, circuits in stage.items()]
    for _, label, circuits in entries:
        if not _is_count(circuits):
            findings.add(name, label, None, f"circuits must be a whole number from 0, not {plain(circuits)!r}")
    return [entry for entry in entries if _is_count(entry[2])]


def _is_count(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and bool(0 <= value < 2**31 and value == int(value))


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
