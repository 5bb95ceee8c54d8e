"""From a design to a result with set points, and the final check of that result."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import pandapower as pp
import pandas as pd

from ...model.operation.assessment import Assessment
from ...model.problem.grid import Ints
from ...search.checked.check import Design
from ...tables.reading.projects.candidates import TABLE as CANDIDATES
from ...tables.writing.result import SET_POINT_COLUMNS
from ...tables.writing.saved import plain_values
from ...tables.writing.stage_net import with_set_points
from ..check.report import AcReport
from ..check.states import CORRECTIONS, report_table
from ..equations.operating_point import THOROUGH, AcOperation, OperatingPoint, start_for
from ..net.outages import rows_of
from ..net.set_points import SetPoint
from .grids import INTACT
from .translation import Translation
from .verdicts import Case, Judge

_STATE = ["stage", "scenario"]


def with_operation(
    net: pp.pandapowerNet,
    translation: Translation,
    judge: Judge,
    design: Design,
    assessment: Assessment,
    caution: float = 1.0,
    corrects: bool = True,
    passed: AcReport | None = None,
) -> pp.pandapowerNet:
    """A copy of the design's result with the set points and corrective actions of the working set.

    `assessment` is the DC model's of the design's circuits. `caution` multiplies the margins to the limits.
    The states of `passed` keep the set points that they have there.
    """
    points: list[tuple[Any, ...]] = [] if passed is None else [*passed.set_points.itertuples(index=False, name=None)]
    kept = {point[:2] for point in points}
    corrections: list[tuple[Any, ...]] = []
    for built, conditions in zip(design, judge.conditions, strict=True):
        for condition in sorted(conditions):
            if (state := translation.state_of(condition)) in kept:
                continue
            operation = _operating_point(translation, judge, condition, built, assessment, caution)
            intact = translation.set_points(condition, operation.solutions[0], net)
            points += [(*state, *point) for point in intact]
            if operation.passes and corrects:
                actions = _corrections(translation, judge, condition, built, operation, intact, net, caution)
                corrections += [(*state, *row) for row in actions]
    net = with_set_points(net, pd.DataFrame(points, columns=list(SET_POINT_COLUMNS)))
    net.res_tnep["options"]["ac"] = plain_values(asdict(translation.options))
    net[CORRECTIONS] = report_table("corrections", corrections)
    if translation.options.distributed_slack is not None:  # so that a plain power flow finds the same point
        pp.set_user_pf_options(net, distributed_slack=translation.options.distributed_slack)
    return net


def still_passing(earlier: pp.pandapowerNet, report: AcReport, net: pp.pandapowerNet) -> AcReport:
    """The states that held with their outages in an earlier result, for one that only has more shunts.

    With those switched off, it is the same grid. The report's `set_points` are the states' whole ones.
    """
    states = report.states[report.states["ok"] & (report.states["outages"] > 0)]
    shunts = net.res_tnep_shunt.merge(earlier.res_tnep_shunt, "left", ["candidate", "stage"], suffixes=("", "_before"))
    renumbered = shunts.dropna(subset="shunt_before").set_index("shunt_before")["shunt"]

    def of_states(table: pd.DataFrame) -> pd.DataFrame:
        table = table.merge(states[_STATE])
        if "element" in table:
            moved = (table["element"] == "shunt") & table["index"].isin(renumbered.index)
            table.loc[moved, "index"] = renumbered[table.loc[moved, "index"]].to_numpy()
        return table

    new = states[_STATE].merge(shunts[shunts["shunt_before"].isna()], "cross", suffixes=("", "_built"))
    new = new[new["stage_built"] <= new["stage"]].assign(element="shunt", index=lambda rows: rows["shunt"])
    points = pd.concat([of_states(earlier.res_tnep_set_point), new.assign(column="step", value=0.0)])
    tables = report.violations.iloc[:0], of_states(report.outages), of_states(report.corrections)
    return AcReport(states, *tables, set_points=points[list(SET_POINT_COLUMNS)])


def _operating_point(
    translation: Translation, judge: Judge, condition: int, built: Ints, assessment: Assessment, caution: float
) -> AcOperation:
    """As close to the DC dispatch and the net's own set points as the limits allow; else the search's own point.

    A large study keeps the latter, since new set points would take long, and need all outages screened again.
    """
    known = judge.intact(condition, built)
    keeps_point = judge.is_large or judge.grids.designs.is_expensive
    if keeps_point and caution == 1 and not judge.contingencies.get(condition):
        return known
    for is_fresh in (False,) if keeps_point else (True, False):
        while True:
            states = list(judge.states(condition, built, caution).values())
            if is_fresh:
                dc_point = translation.dc_point(states[0].network, assessment.dispatches[condition])
                starts = [state.with_dc_angles(dc_point) for state in states]
            else:
                starts = [start_for(state, known.solutions[0]) for state in states]
            operation = judge.solve(states, starts, THOROUGH)
            if not (operation.passes and judge.add_contingencies(condition, built, operation.solutions[0])):
                break
        if operation.passes:
            return operation
    return known


def _corrections(
    translation: Translation,
    judge: Judge,
    condition: int,
    built: Ints,
    operation: AcOperation,
    intact_points: list[SetPoint],
    net: pp.pandapowerNet,
    caution: float,
) -> list[tuple[Any, ...]]:
    """For each outage that the intact grid's set points do not survive: the outage, and a set point that changes."""
    grids, rows, intact = judge.grids, [], operation.solutions[0]
    before = {point[:3]: point.value for point in intact_points}
    actions: dict[int, OperatingPoint] = {}
    if judge.is_large:
        known = {k.outage: at for k, at in judge.passing.items() if k.condition == condition and k.outage > INTACT}
        known = {outage: at for outage, at in known.items() if grids.can_fail(built)[outage]}
        actions = {outage: known[outage] for outage in judge.screen.surviving(condition, built, known)}
    elif condition not in judge.intact_only:
        for outage in judge.screen.failing(condition, built, intact, correctable=True):
            state = grids.state(condition, built, outage, caution)
            starts = (start_for(state, earlier) for earlier in (intact, judge.passing.get(Case(condition, outage))))
            operations = (judge.solve([state], [start], THOROUGH) for start in starts)
            if passing := next((found for found in operations if found.passes), None):
                actions[outage] = passing.solutions[0]
    for case, solution in zip(judge.states(condition, built), operation.solutions, strict=False):
        if case.outage in grids.redispatch_pu:
            actions[case.outage] = solution
    for outage, solution in sorted(actions.items()):
        element, index = translation.name_of_asset(outage)
        if element == CANDIDATES:
            element, index = rows_of(net, (element, index))[0]
        after = translation.set_points(condition, solution, net)
        rows += [(element, index, *point) for point in after if abs(point.value - before[point[:3]]) > 1e-9]
    return rows
