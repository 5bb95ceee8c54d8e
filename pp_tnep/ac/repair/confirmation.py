"""From a design to a result whose every state pandapower's power flow has been run on."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import pandapower as pp
import pandas as pd

from ...model.operation.assessment import Assessment
from ...model.problem.grid import Floats
from ...search.settings import Outcome
from ...tables.reading.candidates import TABLE as CANDIDATES
from ...tables.writing.result import SET_POINT_COLUMNS, expanded_net
from ...tables.writing.saved import plain_values
from ...tables.writing.stage_net import with_set_points
from ..check.outages import BRANCH_TABLES, new_rows
from ..check.report import AcReport
from ..check.set_points import SetPoint
from ..check.states import CORRECTIONS, report_table
from ..check.validation import check_states, rules_for
from ..equations.operating_point import THOROUGH, Operation, Solution, start_for
from .design import Design
from .translation import Translation
from .verdicts import Judge


@dataclass(frozen=True)
class Delivery:
    net: pp.pandapowerNet
    report: AcReport


def deliver(
    translation: Translation, judge: Judge, design: Design, assessment: Assessment, outcome: Outcome, caution: float
) -> Delivery:
    """`assessment` is the DC model's of the design's circuits. `caution` multiplies the margins to the limits."""
    formulation = translation.formulation
    net = expanded_net(formulation, assessment, outcome, translation.shunts_built(design))
    net.res_tnep["options"]["ac"] = plain_values(asdict(translation.options))
    points: list[tuple[Any, ...]] = []
    corrections: list[tuple[Any, ...]] = []
    for condition, dispatch in assessment.dispatches.items():
        state = translation.state_of(condition)
        built = design[state[0]]
        dc_point = translation.dc_point(translation.study.networks[condition], dispatch)
        operation = _operating_point(judge, condition, built, dc_point, caution)
        intact = translation.set_points(condition, operation.solutions[0], net)
        points += [(*state, *point) for point in intact]
        if operation.passes:
            actions = _corrections(translation, judge, condition, built, operation.solutions[0], intact, net, caution)
            corrections += [(*state, *row) for row in actions]
    net = with_set_points(net, pd.DataFrame(points, columns=list(SET_POINT_COLUMNS)))
    net[CORRECTIONS] = report_table("corrections", corrections)
    criterion = formulation.options.outage_options
    report = check_states(net, rules_for(translation.options, criterion, formulation.options.redispatch, 1))
    net[CORRECTIONS] = report.corrections
    net["res_tnep_ac_state"] = report.states
    return Delivery(net, report)


def _operating_point(judge: Judge, condition: int, built: Design, dc_point: Floats, caution: float) -> Operation:
    """As close to the DC dispatch and the net's own set points as the limits allow; else the search's own point."""
    known = judge.intact(condition, built)
    for start in (dc_point, known.point):
        while True:
            states = list(judge.states(condition, built, caution).values())
            operation = judge.solve(states, [state.with_dc_angles(start) for state in states], THOROUGH)
            failing = operation.passes and judge.unguarded(condition, built, operation.solutions[0], caution)
            if not failing:
                break
            judge.guards[condition] += failing
        if operation.passes:
            return operation
    return known


def _corrections(
    translation: Translation,
    judge: Judge,
    condition: int,
    built: Design,
    intact: Solution,
    intact_points: list[SetPoint],
    net: pp.pandapowerNet,
    caution: float,
) -> list[tuple[Any, ...]]:
    """For each outage that the intact grid's set points do not survive: the outage, and a set point that changes."""
    study, rows = translation.study, []
    before = {point[:3]: point.value for point in intact_points}
    for outage in study.outages[study.correctable & (study.circuits(built)[study.outages] > 0)].tolist():
        state = study.state(condition, built, outage, caution)
        if judge.solve([state.held_at(intact.point)], [start_for(state, intact)]).passes:
            continue
        starts = (start_for(state, earlier) for earlier in (intact, judge.latest(condition, outage)))
        operations = (judge.solve([state], [start], THOROUGH) for start in starts)
        if (operation := next((found for found in operations if found.passes), None)) is None:
            continue
        element, index = translation.name_of_asset(outage)
        if element == CANDIDATES:
            element, index = next(
                (name, row) for name in BRANCH_TABLES for row in new_rows(net, name, element, index).index
            )
        after = translation.set_points(condition, operation.solutions[0], net)
        moved = [point for point in after if abs(point.value - before[point[:3]]) > 1e-9]
        rows += [(element, index, *point) for point in moved]
    return rows
