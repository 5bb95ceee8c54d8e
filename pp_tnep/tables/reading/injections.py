"""From pandapower's loads and generators to the model's units."""

from __future__ import annotations

from itertools import chain

import numpy as np
import pandapower as pp
import pandas as pd

from ...model.problem.grid import Floats, Ints, Mask
from ...options import OutageOptions, StudyOptions
from ..columns import Findings, Rows, flags, numbers, texts
from .grid.buses import Buses
from .steps.scaling import Pattern
from .steps.timetable import Timetable

SIGN = {"ext_grid": 1, "gen": 1, "sgen": 1, "storage": -1, "load": -1}
"""The tables that may hold units, and whether their `p_mw` is generation or consumption."""


def unit_table(
    net: pp.pandapowerNet, buses: Buses, options: StudyOptions, island: Ints, timetables: list[Timetable]
) -> pd.DataFrame:
    """A row for each unit: `element`, `index`, `row` (its position), `bus`, `node`, `sign`, `slack` and `free`.

    A unit that is not `free` stays at its set point. `island` numbers the nodes that AC circuits may come to join.
    Each gets a `slack`, if the net does not name its `own_slack` there. `share` is its part in a distributed slack.
    """
    parts: dict[str, list[np.ndarray]] = {name: [] for name in ("element", "index", "row", "bus", "own_slack", "free")}
    for element in SIGN:
        table = net[element]
        controllable = flags(table, "controllable", element == "gen")
        if element == "load":
            controllable &= options.prices.generation & _has_cost(net, element)
        if element == "sgen" and options.redispatch:
            controllable |= _has_profile(net, "sgen", options, timetables)
        is_unit = controllable | (element in ("ext_grid", "gen")) | table.index.isin(_may_fail(options, element))
        is_unit |= (element in ("sgen", "storage")) & (numbers(table, "outages_per_year") > 0)
        row = np.flatnonzero(is_unit & _is_live(table, buses))
        parts["element"].append(np.full(len(row), element, dtype=object))
        parts["index"].append(table.index.to_numpy(np.int64)[row])
        parts["row"].append(row)
        parts["bus"].append(numbers(table, "bus")[row].astype(np.int64))
        parts["own_slack"].append(flags(table, "slack", element == "ext_grid")[row])
        # With a scaling of 0, the power flow shows no output whatever p_mw says.
        parts["free"].append((controllable & options.redispatch & (numbers(table, "scaling", 1) != 0))[row])
    units = {name: np.concatenate(pieces) for name, pieces in parts.items()}
    units["node"] = buses.nodes(units["bus"])
    units["sign"] = np.array([SIGN[element] for element in units["element"]], dtype=np.int64)
    table = pd.DataFrame(units)
    own, at = units["own_slack"], island[units["node"]]
    table["slack"] = own | (choose_slacks(net, table, island) & ~np.isin(at, at[own]))
    table["free"] |= own if options.redispatch else table["slack"]
    table["share"] = 0.0
    if options.distributed_slack and not options.redispatch:
        table["share"] = _shares(net, table, at)
        table["free"] = table["share"] > 0
    return table


def _shares(net: pp.pandapowerNet, units: pd.DataFrame, island: Ints) -> Floats:
    """By `slack_weight`, to a sum of 1 in each island. One without weights keeps its slack."""
    weight = np.zeros(len(units))
    for element, default in (("ext_grid", 1.0), ("gen", 0.0)):
        mine = (units["element"] == element).to_numpy()
        weights = numbers(net[element], "slack_weight", default) * (numbers(net[element], "scaling", 1) != 0)
        weight[mine] = weights[units["row"].to_numpy()[mine]]
    weight[units["slack"].to_numpy() & (np.bincount(island, weight)[island] == 0)] = 1.0
    return weight / np.maximum(np.bincount(island, weight)[island], 1e-300)


def _has_profile(net: pp.pandapowerNet, element: str, options: StudyOptions, timetables: list[Timetable]) -> Mask:
    patterns = (Pattern(net, stage, each) for stage, each in zip(options.all_stages, timetables, strict=True))
    return np.any([pattern.has_profile(element) for pattern in patterns], axis=0)


def choose_slacks(net: pp.pandapowerNet, units: pd.DataFrame, island: Ints) -> Mask:
    """One unit in each island that has any: an external grid, else a slack generator, else the largest generator."""
    element, row = units["element"].to_numpy(), units["row"].to_numpy()
    is_gen = element == "gen"
    size = np.zeros(len(units))
    size[is_gen] = numbers(net.gen, "max_p_mw", numbers(net.gen, "p_mw"))[row[is_gen]]
    eligible = element == "ext_grid"
    eligible[is_gen] = (numbers(net.gen, "scaling", 1) != 0)[row[is_gen]] | units["own_slack"].to_numpy()[is_gen]
    order = np.lexsort((-size, ~units["own_slack"].to_numpy(), is_gen))
    order = order[eligible[order]]
    chosen = np.zeros(len(units), dtype=bool)
    chosen[order[np.unique(island[units["node"].to_numpy()[order]], return_index=True)[1]]] = True
    return chosen


def warn_of_missing_limits(
    net: pp.pandapowerNet, units: pd.DataFrame, options: StudyOptions, timetables: list[Timetable], findings: Findings
) -> None:
    if options.distributed_slack and not options.redispatch and not (units["share"] % 1).any():
        findings.warnings.append("distributed_slack: one unit takes it all; set net.gen.slack_weight, say to max_p_mw")
    for element in SIGN if options.redispatch else ():
        table = net[element]
        rows = Rows(element, table, findings)
        free = np.isin(np.arange(len(table)), units["row"][units["free"] & (units["element"] == element)])
        if element in ("sgen", "storage"):
            free &= ~_has_profile(net, element, options, timetables)
        no_max = free & np.isnan(numbers(table, "max_p_mw"))
        if element == "ext_grid":
            rows.warn(no_max, "max_p_mw is missing, so it may supply any amount")
            rows.warn(free & np.isnan(numbers(table, "min_p_mw")), "min_p_mw is missing, so it may take up any amount")
        elif element != "gen" or not any(
            stage.gen_max_mw is not None or "gen_max_mw" in each.series
            for stage, each in zip(options.all_stages, timetables, strict=True)
        ):
            rows.warn(no_max, "max_p_mw is missing, so p_mw is taken as the maximum")


def _is_live(table: pd.DataFrame, buses: Buses) -> Mask:
    return flags(table, "in_service", True) & (buses.nodes(table["bus"]) >= 0)


def _has_cost(net: pp.pandapowerNet, element: str) -> Mask:
    priced = [table["element"].to_numpy()[texts(table, "et") == element] for table in (net.poly_cost, net.pwl_cost)]
    return net[element].index.isin(np.concatenate(priced))


def _may_fail(options: StudyOptions, element: str) -> list[int]:
    outages = options.outage_options or OutageOptions()
    listed = chain(outages.outages or (), outages.n_minus_1_1, *(outages.groups or {}).values())
    return [index for name, index in listed if name == element == "sgen"]
