"""The outages of a net, and whether it survives each in AC."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandapower as pp
import pandas as pd

from ...errors import InputError, Problem
from ...model.clock import Clock
from ...options import Element, OutageOptions
from ...tables.columns import flags, numbers, texts
from ..equations.balance import State
from ..equations.network import AcNetwork
from ..equations.operating_point import THOROUGH, Solution, find_operation, start_for
from ..options import AcOptions
from .controls import SetPoint, changes, set_points
from .limits import BRANCH_ENDS
from .power_flow import Verdict, run_power_flow
from .reading import read_network

BRANCH_TABLES = (*BRANCH_ENDS, "dcline")
_UNIT_TABLES = ("gen", "sgen", "storage", "ext_grid")
CAUTIONS = (1.0, 10.0)  # times the usual margins: wider ones if pandapower disagrees with the first point


def check_named(net: pp.pandapowerNet, criterion: OutageOptions) -> None:
    problems = []
    for argument in ("outages", "exempt"):
        named = getattr(criterion, argument)
        for item in () if named is None or isinstance(named, str) else named:
            element, index = item if isinstance(item, tuple | list) and len(item) == 2 else (None, None)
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
    spared = set(_rows(net, exempt))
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


def _new_circuits(net: pp.pandapowerNet, element: str) -> np.ndarray:
    """Per row, the candidate that it was newly built from, or -1."""
    table = net[element]
    return np.where(np.isnan(numbers(table, "tnep_stage")), -1, numbers(table, "tnep_candidate", -1)).astype(int)


def new_rows(net: pp.pandapowerNet, element: str, candidates: str, label: int) -> pd.DataFrame:
    """The rows of a table that a plan built from one row of a table of candidates."""
    table = net[element]
    return table[(numbers(table, candidates) == label) & ~np.isnan(numbers(table, "tnep_stage"))]


def _rows(net: pp.pandapowerNet, elements: Iterable[Element]) -> list[Element]:
    rows = []
    for element, index in elements:
        if element == "tnep_candidate":
            rows += [(name, row) for name in BRANCH_TABLES for row in new_rows(net, name, element, index).index]
        else:
            rows.append((element, index))
    return rows


def allows_correction(outage: Element, criterion: OutageOptions) -> bool:
    """No dispatch can be set beforehand for the loss of a unit, so a preventive criterion covers branches only."""
    return not criterion.preventive or outage[0] in _UNIT_TABLES


@dataclass
class OutageCheck:
    """The outages of one state's net. `planned` holds set points that a plan found for some of them."""

    net: pp.pandapowerNet
    options: AcOptions
    criterion: OutageOptions
    redispatch: bool
    planned: Mapping[Element, Sequence[SetPoint]]
    clock: Clock

    def run(self, outage: Element) -> tuple[Verdict, Sequence[SetPoint]]:
        """The verdict, and the corrective action that it needs. A failure is reported without any."""
        correctable = allows_correction(outage, self.criterion)
        if correctable and (action := self.planned.get(outage)) and (verdict := self._verdict(outage, action)).ok:
            return verdict, action
        uncorrected = self._verdict(outage)
        if uncorrected.ok or not correctable:
            return uncorrected, ()
        for caution in CAUTIONS:
            action = self._search(outage, caution)
            if action is None:
                break
            if (verdict := self._verdict(outage, action)).ok:
                return verdict, action
        return uncorrected, ()

    def _verdict(self, outage: Element, action: Sequence[SetPoint] = ()) -> Verdict:
        self.clock.check()
        return run_power_flow(self.net, self.options, outage, self.criterion.emergency_rating, action)

    def _search(self, outage: Element, caution: float) -> list[SetPoint] | None:
        network = self._network
        if outage not in network.assets:
            return None
        circuits = network.circuits.copy()
        circuits[network.assets[outage]] -= 1
        state = State(network, circuits, after_outage=True, caution=caution)
        operation = find_operation([state], [start_for(state, self._intact)], self.clock, THOROUGH)
        return corrective_action(self.net, operation.solutions[0], outage) if operation.passes else None

    @cached_property
    def _network(self) -> AcNetwork:
        criterion = self.criterion
        return read_network(
            self.net, self.options, self.redispatch, criterion.emergency_rating, criterion.outages or ()
        )

    @cached_property
    def _intact(self) -> Solution:
        state = State(self._network, self._network.circuits)
        return find_operation([state], [start_for(state)], self.clock).solutions[0]


def corrective_action(net: pp.pandapowerNet, solution: Solution, outage: Element) -> list[SetPoint]:
    return [
        point for point in changes(net, set_points(net, solution)) if point[:2] != outage or outage[0] in BRANCH_TABLES
    ]
