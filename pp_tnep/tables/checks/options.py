"""Checks of the option objects, alone and against the net."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any, get_args

import numpy as np
import pandapower as pp
import pandas as pd

from ...options import (
    FACTORS,
    GROUP,
    OUTAGE_TABLES,
    STAGE_VALUES,
    Costs,
    OutageOptions,
    Profiles,
    Scenario,
    Stage,
    StudyOptions,
)
from ...search.settings import GeneticOptions, Method
from ..columns import Findings, Rows, listing, nearest, plain


class Fields:
    """Values under check: the keywords of a call, or the fields of an option object."""

    def __init__(
        self, findings: Findings, values: Mapping[str, Any], table: str | None = None, row: Any = None
    ) -> None:
        self._findings, self.values, self._table, self._row = findings, values, table, row

    def fault(self, name: str, message: str) -> None:
        if self._table is None:
            self._findings.add(name, None, None, message)
        else:
            self._findings.add(self._table, self._row, name, message)

    def expect(self, name: str, holds: bool, what: str, hint: str = "") -> bool:
        if not holds:
            self.fault(name, f"must be {what}, not {plain(self.values[name])!r:.80}{hint}")
        return holds

    def number(
        self,
        name: str,
        *,
        positive: bool = False,
        at_most: float = math.inf,
        optional: bool = False,
        infinite: bool = False,
    ) -> None:
        value = self.values[name]
        if value is None and optional:
            return
        is_number = isinstance(value, Real) and not isinstance(value, bool) and (infinite or math.isfinite(value))
        what = ("a positive number" if positive else "a number from 0") + (
            f" to {at_most:g}" if at_most < math.inf else ""
        )
        self.expect(name, is_number and (value > 0 if positive else value >= 0) and value <= at_most, what)

    def whole(self, name: str, least: int, *, optional: bool = False) -> None:
        value = self.values[name]
        if value is not None or not optional:
            self.expect(name, is_whole(value) and value >= least, f"a whole number from {least}")

    def flag(self, name: str, *others: Any) -> bool:
        """True or False, or else one of the given words, an instance of one of the given classes, or None."""
        value = self.values[name]
        words = [other for other in others if isinstance(other, str)]
        classes = tuple(type(None) if other is None else other for other in others if not isinstance(other, str))
        holds = isinstance(value, (bool, np.bool_, *classes)) or (isinstance(value, str) and value in words)
        *first, last = ["True", "False", *(o.__name__ if isinstance(o, type) else repr(o) for o in others)]
        return self.expect(name, holds, f"{', '.join(first)} or {last}", nearest(value, words))

    def word(self, name: str, words: Sequence[str]) -> None:
        value = self.values[name]
        known = isinstance(value, str) and value in words
        self.expect(name, known, f"one of {', '.join(map(repr, words))}", nearest(value, words))

    def instance(self, name: str, kind: type) -> bool:
        """Whether the value is given, and of this class."""
        value = self.values[name]
        return value is not None and self.expect(name, isinstance(value, kind), f"a {kind.__name__} object")


def is_whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_running_options(keywords: Mapping[str, Any], findings: Findings) -> None:
    fields = Fields(findings, keywords)
    fields.whole("workers", 1)
    if not callable(keywords["progress"]):
        fields.flag("progress", None)


def check_search_options(keywords: Mapping[str, Any], findings: Findings) -> None:
    fields = Fields(findings, keywords)
    fields.word("method", get_args(Method))
    fields.whole("seed", 0, optional=True)
    fields.number("time_limit", positive=True, optional=True, infinite=True)
    fields.number("gap", at_most=1, optional=True)
    check_running_options(keywords, findings)
    if fields.instance("genetic", GeneticOptions):
        genetic = Fields(findings, vars(keywords["genetic"]), "genetic")
        genetic.whole("population", 2)
        genetic.whole("tournament", 1)
        genetic.number("mutation_rate", at_most=1)
        genetic.number("diversity", at_most=1)
        genetic.whole("max_iterations", 0)
        genetic.whole("stall_iterations", 1, optional=True)


def check_study_options(
    net: pp.pandapowerNet, candidates: pd.DataFrame | None, options: StudyOptions, findings: Findings
) -> None:
    fields = Fields(findings, vars(options))
    fields.flag("losses", "two_phase")
    fields.flag("redispatch")
    if fields.flag("distributed_slack") and options.distributed_slack:
        if options.redispatch is True:
            findings.warnings.append("distributed_slack has no effect with redispatch, where every free unit may move")
        for element in ("ext_grid", "gen"):
            Rows(element, net[element], findings).not_negative("slack_weight")
    if fields.instance("profiles", Profiles) and options.scenarios is not None:
        fields.fault("profiles", "give either profiles or scenarios, not both")
    fields.number("shed_tolerance_mw", optional=True, infinite=True)
    for row, stage in _members(fields, "stages", Stage, findings):
        _check_stage(net, Fields(findings, vars(stage), "stages", row))
    for row, scenario in _members(fields, "scenarios", Scenario, findings):
        _check_scenario(net, Fields(findings, vars(scenario), "scenarios", row))
    if fields.instance("costs", Costs):
        costs = Fields(findings, vars(options.costs), "costs")
        for name in ("losses_per_mwh", "loss_factor", "shed_per_mwh", "curtailment_per_mwh", "hours", "years"):
            costs.number(name)
        costs.number("cost_unit", positive=True)
        costs.flag("generation")
        if options.losses is False and options.prices.losses_per_mwh:
            findings.warnings.append("costs: losses_per_mwh has no effect with losses=False")
    if fields.flag("n_minus_1", OutageOptions) and options.outage_options:
        _check_outages(net, candidates, Fields(findings, vars(options.outage_options), "n_minus_1"))


def _members(fields: Fields, name: str, kind: type[Stage | Scenario], findings: Findings) -> list[tuple[int, Any]]:
    """Those members of a list of stages or scenarios that are of the right class."""
    given = fields.values[name]
    if given is None:
        return []
    if not fields.expect(
        name, isinstance(given, list | tuple) and len(given) > 0, f"a list of {kind.__name__} objects"
    ):
        return []
    members = []
    for row, member in enumerate(given):
        if not isinstance(member, kind):
            findings.add(name, row, None, f"must be a {kind.__name__} object, not {member!r:.80}")
            continue
        if not isinstance(member.name, str):
            findings.add(name, row, "name", f"must be text, not {member.name!r:.80}")
        members.append((row, member))
    repeated = [repr(text) for text, count in Counter(str(member.name) for _, member in members).items() if count > 1]
    if repeated:
        findings.add(name, None, "name", f"names must differ, but these are repeated: {listing(repeated)}")
    return members


def _check_stage(net: pp.pandapowerNet, fields: Fields) -> None:
    fields.number("discount", positive=True)
    fields.number("load_scale")
    fields.number("gen_scale")
    if isinstance(fields.values["sgen_scale"], Mapping | pd.Series):
        _check_element_values(net, fields, "sgen_scale", "sgen", signed=False)
    else:
        fields.number("sgen_scale", optional=True)
    fields.number("years", optional=True)
    fields.instance("profiles", Profiles)
    fields.number("budget", optional=True, infinite=True)
    for name, element in STAGE_VALUES.items():
        if fields.values[name] is not None:
            _check_element_values(net, fields, name, element, signed=True)


def _check_scenario(net: pp.pandapowerNet, fields: Fields) -> None:
    fields.number("hours")
    for name, element in FACTORS.items():
        if isinstance(fields.values[name], Mapping | pd.Series):
            _check_element_values(net, fields, name, element, signed=element == "load")
        else:
            fields.number(name, optional=name == "sgen_scale")


def _check_element_values(net: pp.pandapowerNet, fields: Fields, name: str, element: str, signed: bool) -> None:
    given = fields.values[name]
    if not fields.expect(name, isinstance(given, Mapping | pd.Series), f"a dict or Series by index of net.{element}"):
        return
    values = dict(given.items())
    if len(values) < len(given):
        fields.fault(name, f"names a {element} more than once")
    if unknown := values.keys() - set(net[element].index):
        fields.fault(name, f"there is no {element} {listing(sorted(repr(plain(index)) for index in unknown))}")
    lowest = -math.inf if signed else 0
    unusable = [
        index
        for index, value in values.items()
        if not (isinstance(value, float | int | np.number) and math.isfinite(value) and value >= lowest)
    ]
    if unusable:
        fields.fault(name, f"needs a finite number{'' if signed else ' from 0'} for {element} {listing(unusable)}")


def _check_outages(net: pp.pandapowerNet, candidates: pd.DataFrame | None, fields: Fields) -> None:
    fields.flag("generators")
    fields.flag("preventive")
    if isinstance(fields.values["emergency_rating"], str):
        fields.word("emergency_rating", ("rate_b", "rate_c"))
    else:
        fields.number("emergency_rating", positive=True)
    for name in ("outages", "exempt", "n_minus_1_1"):
        given = fields.values[name]
        if name == "exempt" and isinstance(given, str):
            fields.word(name, ("incurable",))
        elif (given is not None or name != "outages") and fields.expect(
            name, isinstance(given, list | tuple), "a list of pairs such as ('line', 7)"
        ):
            for member in given:
                is_group = name == "exempt" and isinstance(member, list | tuple) and list(member[:1]) == [GROUP]
                if not is_group and (fault := fault_in_element(net, candidates, member)):
                    fields.fault(name, fault)
    fields.number("storage_hours", optional=True)
    fields.number("redispatch_limit_mw", optional=True, infinite=True)
    if fields.values["preventive"] is True and fields.values["redispatch_limit_mw"]:
        fields.fault("redispatch_limit_mw", "preventive=True allows no redispatch at all; give only one of the two")
    groups = fields.values["groups"]
    if groups is not None and fields.expect("groups", isinstance(groups, Mapping), "a dict of lists of elements"):
        for title, members in groups.items():
            if not (isinstance(title, str) and isinstance(members, list | tuple) and members):
                fields.fault("groups", f"{title!r:.80} must be a name for a list such as [('line', 7), ('line', 8)]")
                continue
            for fault in filter(None, (fault_in_element(net, candidates, member) for member in members)):
                fields.fault("groups", f"{title!r:.80}: {fault}")


def fault_in_element(
    net: pp.pandapowerNet, candidates: pd.DataFrame | None, member: Any, tables: Sequence[str] = OUTAGE_TABLES
) -> str:
    if not (
        isinstance(member, list | tuple) and len(member) == 2 and isinstance(member[0], str) and is_whole(member[1])
    ):
        return f"{member!r:.80} is not a pair such as ('line', 7)"
    element, index = member
    if element not in tables:
        return f"{element!r} is not one of {', '.join(tables)}{nearest(element, tables)}"
    table = candidates if element == "tnep_candidate" else net[element]
    return "" if table is None or index in table.index else f"there is no {element} {index}"
