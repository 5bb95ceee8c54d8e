"""The outages of a net, and what may be done after each."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np
import pandapower as pp
import pandas as pd

from ...errors import InputError, Problem
from ...options import GROUP, Element, OutageOptions
from ...tables.columns import flags, numbers, texts
from ...tables.reading.outages import joint_members
from ..equations.operating_point import OperatingPoint
from .limits import BRANCH_ENDS
from .set_points import SetPoint, changes, set_points

BRANCH_TABLES = (*BRANCH_ENDS, "dcline")
_UNIT_TABLES = ("gen", "sgen", "storage", "ext_grid")
CAUTIONS = (1.0, 10.0)  # times the usual margins: wider ones if pandapower disagrees with the first point


def check_named(net: pp.pandapowerNet, criterion: OutageOptions) -> None:
    problems = []
    members = [member for group in (criterion.groups or {}).values() for member in group]
    for argument in ("outages", "exempt", "groups", "n_minus_1_1"):
        named = members if argument == "groups" else getattr(criterion, argument)
        for item in () if named is None or isinstance(named, str) else named:
            element, index = item if isinstance(item, tuple | list) and len(item) == 2 else (None, None)
            if element == GROUP and argument == "exempt":
                continue
            if element not in (*BRANCH_TABLES, *_UNIT_TABLES, "tnep_candidate"):
                problems.append(f"{argument}: {item!r} is not a branch or a unit, such as ('line', 7)")
            elif element not in net or index not in net[element].index:
                problems.append(f"{argument}: there is no {element} {index!r}")
    rating = criterion.emergency_rating
    if rating not in ("rate_b", "rate_c") and not (isinstance(rating, int | float) and rating > 0):
        problems.append(f"emergency_rating must be a positive factor, 'rate_b' or 'rate_c', not {rating!r}")
    if isinstance(criterion.exempt, str) and (criterion.exempt != "incurable" or "res_tnep_exempt" not in net):
        problems.append("exempt must be a list of elements, or 'incurable' for a result that was planned with it")
    if problems:
        raise InputError(Problem("n_minus_1", None, None, message) for message in problems)


def list_outages(net: pp.pandapowerNet, criterion: OutageOptions, exempt: Iterable[Element]) -> list[Element]:
    """The rows in service that may fail. The new circuits of a candidate are alike, so the first stands for all."""
    if criterion.outages is None:
        named = [(element, index) for element in BRANCH_TABLES for index in net[element].index]
    else:
        named = _rows(net, criterion.outages)
    if criterion.generators:
        for element in ("gen", "sgen"):
            table = net[element]
            runs = np.fmax(numbers(table, "max_p_mw"), numbers(table, "p_mw")) > 0
            is_unit = (flags(table, "controllable", False) | (element == "gen")) & (texts(table, "tnep_role") == "")
            named += [(element, index) for index in table.index[runs & is_unit]]
    spared = set(_rows(net, exempt, with_heirs=False))
    circuits = {
        (element, index): ("tnep_candidate", candidate) if candidate >= 0 else (element, index)
        for element in {element for element, _ in named}
        for index, candidate, in_service in zip(
            net[element].index, _new_circuits(net, element), flags(net[element], "in_service", True), strict=True
        )
        if in_service
    }
    first: dict[Element, Element] = {}
    for element, index in named:
        if (element, index) in circuits and (element, index) not in spared:
            first.setdefault(circuits[element, index], (element, int(index)))
    return list(first.values())


def joint_outages(
    net: pp.pandapowerNet, criterion: OutageOptions, exempt: Iterable[Element]
) -> dict[Element, list[Element]]:
    """The groups and the pairs of N-1-1, numbered as in a result, with an entry for each circuit that they take."""
    found, spared = {}, set(exempt)
    for number, (_, members, at_once) in enumerate(joint_members(criterion)):
        lost: list[Element] = []
        for member in members:
            rows = [(name, row) for name, row in _rows(net, [member]) if net[name].at[row, "in_service"]]
            circuits = [(name, row) for name, row in rows for _ in range(int(net[name].loc[row].get("parallel", 1)))]
            lost += circuits if at_once else rows[:1]
        if lost and (GROUP, number) not in spared:
            found[GROUP, number] = lost
    return found


def _new_circuits(net: pp.pandapowerNet, element: str) -> np.ndarray:
    """Per row, the candidate that it was newly built from, or -1."""
    table = net[element]
    return np.where(np.isnan(numbers(table, "tnep_stage")), -1, numbers(table, "tnep_candidate", -1)).astype(int)


def new_rows(net: pp.pandapowerNet, element: str, candidates: str, label: int) -> pd.DataFrame:
    """The rows of a table that a plan built from one row of a table of candidates."""
    table = net[element]
    return table[(numbers(table, candidates) == label) & ~np.isnan(numbers(table, "tnep_stage"))]


def rows_of(net: pp.pandapowerNet, element: Element) -> list[Element]:
    """The row itself, or those that a plan built from a candidate."""
    return _rows(net, [element], with_heirs=False) if element[0] == "tnep_candidate" else [element]


def _rows(net: pp.pandapowerNet, elements: Iterable[Element], with_heirs: bool = True) -> list[Element]:
    """What a plan built from a candidate, and what has taken the place of a branch."""
    rows, offers = [], net.get("tnep_candidate", pd.DataFrame())
    for element, index in elements:
        heirs = offers.index[numbers(offers, f"replaces_{element}") == index] if with_heirs else ()
        for label in [index] if element == "tnep_candidate" else heirs:
            tables = (*BRANCH_TABLES, *_UNIT_TABLES)
            rows += [(name, row) for name in tables for row in new_rows(net, name, "tnep_candidate", label).index]
        rows += [(element, index)] * (element not in ("tnep_candidate", GROUP))
    return rows


def allows_correction(outage: Element, criterion: OutageOptions) -> bool:
    """No dispatch can be set beforehand for the loss of a unit, so a preventive criterion covers branches only."""
    return redispatch_mw(outage, criterion) > 0


def redispatch_mw(outage: Element, criterion: OutageOptions) -> float:
    """By how much the units may move after it. There is time for anything between the two outages of N-1-1."""
    _, members, at_once = joint_members(criterion)[outage[1]] if outage[0] == GROUP else ("", [outage], True)
    if not (at_once and criterion.ties_dispatch) or any(element in _UNIT_TABLES for element, _ in members):
        return math.inf
    return float(criterion.redispatch_limit_mw or 0.0)


def corrective_action(net: pp.pandapowerNet, solution: OperatingPoint, lost: Sequence[Element]) -> list[SetPoint]:
    return [
        point for point in changes(net, set_points(net, solution)) if point[:2] not in lost or point[0] in BRANCH_TABLES
    ]
