"""From pandapower's loads and generators to the model's units and conditions."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandapower as pp
import pandas as pd
import scipy.sparse as sp

from ...model.problem.grid import BASE_MVA, Floats, Ints, Mask
from ...model.problem.study import Condition
from ...options import StudyOptions
from ..columns import Findings, Rows, flags, numbers, texts
from .branches import dcline_range_mw
from .buses import Buses
from .scaling import Pattern
from .transformers import characteristic

SIGN = {"ext_grid": 1, "gen": 1, "sgen": 1, "storage": -1, "load": -1}
"""The tables that may hold units, and whether their `p_mw` is generation or consumption."""


def unit_table(net: pp.pandapowerNet, buses: Buses, options: StudyOptions, island: Ints) -> pd.DataFrame:
    """A row for each unit: `element`, `index`, `row` (its position), `bus`, `node`, `sign`, `slack` and `free`.

    A unit that is not `free` stays at its set point. `island` numbers the nodes that AC circuits may come to join.
    Each gets a `slack`, if the net does not name its `own_slack` there.
    """
    parts: dict[str, list[np.ndarray]] = {name: [] for name in ("element", "index", "row", "bus", "own_slack", "free")}
    for element in SIGN:
        table = net[element]
        controllable = flags(table, "controllable", element == "gen")
        if element == "load":
            controllable &= options.prices.generation & _has_cost(net, element)
        is_unit = controllable | (element in ("ext_grid", "gen")) | table.index.isin(_may_fail(options, element))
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
    return table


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


def conditions(
    net: pp.pandapowerNet, buses: Buses, units: pd.DataFrame, options: StudyOptions, scenarios: pd.DataFrame
) -> tuple[Condition, ...]:
    """Every scenario of the first stage, then of the second, and so on."""
    result = []
    for number, stage in enumerate(options.all_stages):
        pattern = Pattern(net, stage, scenarios)
        load, sheddable = np.zeros((2, len(scenarios), buses.n_node))
        for node, mw in _consumption(net, buses, units, pattern, options.redispatch):
            where = np.flatnonzero(node >= 0)
            to_nodes = sp.csr_matrix(
                (np.full(len(where), 1 / BASE_MVA), (where, node[where])), (len(node), buses.n_node)
            )
            load += mw @ to_nodes
            sheddable += np.maximum(mw, 0) @ to_nodes
        lowest, highest, scheduled = _unit_limits(net, units, pattern, options.redispatch, len(scenarios)) / BASE_MVA
        hours = stage.discount * options.years(stage) * scenarios["hours"].to_numpy()
        rows = zip(hours.tolist(), load, sheddable, lowest, highest, scheduled, strict=True)
        result += [Condition(number, *row) for row in rows]
    return tuple(result)


def warn_of_missing_limits(
    net: pp.pandapowerNet, units: pd.DataFrame, options: StudyOptions, findings: Findings
) -> None:
    for element in SIGN if options.redispatch else ():
        table = net[element]
        rows = Rows(element, table, findings)
        free = np.isin(np.arange(len(table)), units["row"][units["free"] & (units["element"] == element)])
        no_max = free & np.isnan(numbers(table, "max_p_mw"))
        if element == "ext_grid":
            rows.warn(no_max, "max_p_mw is missing, so it may supply any amount")
            rows.warn(free & np.isnan(numbers(table, "min_p_mw")), "min_p_mw is missing, so it takes up no power")
        elif element != "gen" or not any(stage.gen_max_mw is not None for stage in options.all_stages):
            rows.warn(no_max, "max_p_mw is missing, so p_mw is taken as the maximum")


def _is_live(table: pd.DataFrame, buses: Buses) -> Mask:
    return flags(table, "in_service", True) & (buses.nodes(table["bus"]) >= 0)


def _has_cost(net: pp.pandapowerNet, element: str) -> Mask:
    priced = [table["element"].to_numpy()[texts(table, "et") == element] for table in (net.poly_cost, net.pwl_cost)]
    return net[element].index.isin(np.concatenate(priced))


def _may_fail(options: StudyOptions, element: str) -> list[int]:
    listed = options.outage_options.outages if options.outage_options else None
    return [index for name, index in listed or () if name == element == "sgen"]


def _unit_limits(
    net: pp.pandapowerNet, units: pd.DataFrame, pattern: Pattern, redispatch: bool, n_scenario: int
) -> Floats:
    """The least, the most and the scheduled output in MW, each as scenarios x units."""
    limits = np.zeros((3, n_scenario, len(units)))
    for element, sign in SIGN.items():
        mine = (units["element"] == element).to_numpy()
        if not mine.any():
            continue
        row, free = units["row"].to_numpy()[mine], units["free"].to_numpy()[mine]
        lowest, highest = (pattern.values(element, column)[:, row] for column in ("min_p_mw", "max_p_mw"))
        set_point = pattern.values(element, "p_mw")[:, row] * numbers(net[element], "scaling", 1)[row]
        if element == "ext_grid":
            set_point = np.full(set_point.shape, np.nan)
        # Without redispatch, only slacks are free, and they are there to cover what the others leave.
        default_highest = np.fmax(set_point, lowest) if redispatch and element != "ext_grid" else np.inf
        highest = np.where(np.isnan(highest), default_highest, highest)
        lowest = np.where(np.isnan(lowest), np.fmin(np.minimum(highest, 0), set_point), lowest)
        ends = sign * np.where(free, [lowest, highest], set_point)
        limits[:, :, mine] = ends.min(axis=0), ends.max(axis=0), sign * set_point
    return limits


def _consumption(
    net: pp.pandapowerNet, buses: Buses, units: pd.DataFrame, pattern: Pattern, redispatch: bool
) -> Iterator[tuple[Ints, Floats]]:
    """For each table, the node of each row (-1 to leave it out) and what it draws in MW, as scenarios x rows."""
    for element in ("load", "sgen", "storage", "motor", "ward", "xward", "shunt"):
        table = net[element]
        if not len(table):
            continue
        node = np.where(flags(table, "in_service", True), buses.nodes(table["bus"]), -1)
        node[units["row"][units["element"] == element]] = -1
        with np.errstate(all="ignore"):  # rows out of service have not been checked
            yield node, np.where(node >= 0, _drawn_mw(net, buses, element, pattern), 0)
    if len(table := net.dcline):
        lowest, highest = dcline_range_mw(table, redispatch)
        forward = (highest > 0) & ((lowest >= 0) | (numbers(table, "p_mw") >= 0))
        ends = np.array([buses.nodes(table["from_bus"]), buses.nodes(table["to_bus"])])
        live = flags(table, "in_service", True) & (ends >= 0).all(axis=0)
        yield (
            np.where(live, np.where(forward, ends[1], ends[0]), -1),
            np.where(live, pattern.values("dcline", "loss_mw"), 0),
        )


def _drawn_mw(net: pp.pandapowerNet, buses: Buses, element: str, pattern: Pattern) -> Floats:
    table = net[element]
    if element in SIGN:
        return -SIGN[element] * pattern.values(element, "p_mw") * numbers(table, "scaling")
    if element == "motor":
        at_full_scale = (
            numbers(table, "pn_mech_mw") * numbers(table, "loading_percent") / numbers(table, "efficiency_percent")
        )
        return at_full_scale * pattern.values(element, "scaling")
    if element in ("ward", "xward"):
        return pattern.values(element, "ps_mw") + numbers(table, "pz_mw")
    rated_mw = pattern.values(element, "p_mw") * numbers(table, "step")
    if (tabled := flags(table, "step_dependency_table", False)).any():
        rated_mw = np.where(tabled, characteristic(net.shunt_characteristic_table, table, "step", "p_mw"), rated_mw)
    bus_kv = buses.kv(table["bus"])
    return rated_mw * (bus_kv / numbers(table, "vn_kv", bus_kv)) ** 2
