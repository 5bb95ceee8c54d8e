"""From the net's loads and generators in each stage and step to the model's conditions."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandapower as pp
import pandas as pd
import scipy.sparse as sp

from ...model.problem.grid import BASE_MVA, Floats, Ints
from ...model.problem.timeline import Block, Timeline
from ...options import StudyOptions
from ..columns import flags, numbers
from .grid.branches import dcline_range_mw
from .grid.buses import Buses
from .grid.transformers import characteristic
from .injections import SIGN
from .projects.candidates import TABLE
from .projects.stores import on_schedule
from .ratings import Sources
from .steps.scaling import PHASES_MW, Pattern
from .steps.timetable import Timetable

_UNBALANCED = {"asymmetric_load": 1, "asymmetric_sgen": -1}


def conditions(
    net: pp.pandapowerNet,
    buses: Buses,
    units: pd.DataFrame,
    branches: pd.DataFrame,
    options: StudyOptions,
    timetables: list[Timetable],
    rated: Sources,
    linked: bool,
) -> Timeline:
    """Every step of the first stage, then of the second, and so on.

    `rated` are the groups of branches whose ratings change, and `linked` is whether stores link the steps.
    """
    hours = [
        stage.discount * options.years(stage) * numbers(timetable.table, "hours")
        for stage, timetable in zip(options.all_stages, timetables, strict=True)
    ]
    stage = np.repeat(np.arange(len(hours)), list(map(len, hours)))
    links = branches[branches["link_max_mw"].notna()]
    return Timeline(stage, np.concatenate(hours), _Source(net, buses, units, links, options, timetables, rated, linked))


class _Source:
    def __init__(
        self,
        net: pp.pandapowerNet,
        buses: Buses,
        units: pd.DataFrame,
        links: pd.DataFrame,
        options: StudyOptions,
        timetables: list[Timetable],
        rated: Sources,
        linked: bool,
    ) -> None:
        self._rated = rated
        self._runs = [
            np.column_stack([each.runs.number, each.runs.length_h]) if linked else np.zeros((len(each), 0))
            for each in timetables
        ]
        self._net, self._buses, self._units, self._timetables = net, buses, units, timetables
        self._stages, self._redispatch = options.all_stages, options.redispatch
        self._resting = [on_schedule(units, each) for each in timetables]
        self._first = np.cumsum([0, *map(len, timetables)])
        self._dcline = np.where(links["element"] == "dcline", net.dcline.index.get_indexer(links["index"]), -1)
        if not any("dcline_mw" in timetable.series for timetable in timetables):
            self._dcline = self._dcline[:0]

    def __call__(self, which: Ints) -> Block:
        stage = np.searchsorted(self._first, which, side="right") - 1
        blocks = [self._block(k, which[stage == k] - self._first[k]) for k in np.unique(stage).tolist()]
        in_order = (np.diff(stage) >= 0).all()
        return Block.joined(blocks).rows(slice(None) if in_order else np.argsort(np.argsort(stage, kind="stable")))

    def _block(self, stage: int, steps: Ints) -> Block:
        net, n_node = self._net, self._buses.n_node
        rows = slice(steps[0], steps[-1] + 1) if (np.diff(steps) == 1).all() else steps
        timetable = self._timetables[stage].rows(rows)
        pattern = Pattern(net, self._stages[stage], timetable)
        load, sheddable = np.zeros((2, n_node, len(steps)))
        resting = self._resting[stage]
        dispatched = self._units[~resting] if resting.any() else self._units
        for node, mw in _consumption(net, self._buses, dispatched, pattern, self._redispatch):
            where = np.flatnonzero(node >= 0)
            to_nodes = sp.csr_matrix((np.full(len(where), 1 / BASE_MVA), (node[where], where)), (n_node, len(node)))
            mw = np.ascontiguousarray(mw.T)
            load += to_nodes @ mw
            sheddable += to_nodes @ np.maximum(mw, 0)
        links = np.full((len(steps), len(self._dcline)), np.nan)
        scheduled = np.append(pattern.has_profile("dcline"), False)[self._dcline]
        links[:, scheduled] = pattern.values("dcline", "p_mw")[:, self._dcline[scheduled]] / BASE_MVA
        lowest, highest, schedule = limits = _unit_limits(net, self._units, pattern, self._redispatch)
        limits[:, :, resting] = 0.0
        return Block(
            load.T,
            sheddable.T,
            lowest,
            highest,
            schedule,
            links,
            self._rated.factors(timetable),
            self._runs[stage][rows],
        )


def _unit_limits(net: pp.pandapowerNet, units: pd.DataFrame, pattern: Pattern, redispatch: bool) -> Floats:
    """The least, the most and the scheduled output in pu, each as steps x units."""
    limits = np.zeros((3, len(units), len(pattern)))
    for element, sign in SIGN.items():
        mine = np.flatnonzero(units["element"].to_numpy() == element)
        if not len(mine):
            continue
        row, free = units["row"].to_numpy()[mine], units["free"].to_numpy()[mine]
        if element == "sgen":  # one that another stage's profile frees is fixed in this one
            free = free & (flags(net.sgen, "controllable", False) | pattern.has_profile("sgen"))[row]
        set_point = pattern.values(element, "p_mw").T[row] * numbers(net[element], "scaling", 1)[row, None]
        if element == "ext_grid":
            set_point = np.full(set_point.shape, 0.0 if units["share"].any() else np.nan)
        limits[:, mine] = set_point * (sign / BASE_MVA)
        if not free.any():
            continue
        lowest, highest = (pattern.values(element, column).T[row[free]] for column in ("min_p_mw", "max_p_mw"))
        set_point = set_point[free]
        # Without redispatch, only slacks are free, and they are there to cover what the others leave.
        default_highest = np.fmax(set_point, lowest) if redispatch and element != "ext_grid" else np.inf
        highest = np.where(np.isnan(highest), default_highest, highest)
        default_lowest = -np.inf if element == "ext_grid" else np.fmin(np.minimum(highest, 0), set_point)
        ends = np.where(np.isnan(lowest), default_lowest, lowest) * (sign / BASE_MVA), highest * (sign / BASE_MVA)
        limits[0, mine[free]], limits[1, mine[free]] = np.minimum(*ends), np.maximum(*ends)
    if (new := (units["element"] == TABLE).to_numpy()).any():
        limits[:2, new] = units.loc[new, ["min_mw", "max_mw"]].to_numpy().T[:, :, None] / BASE_MVA
    sharing = units["share"].to_numpy() > 0  # like pandapower's distributed slack, it knows no limits
    limits[0, sharing], limits[1, sharing] = -np.inf, np.inf
    return limits.transpose(0, 2, 1)


def _consumption(
    net: pp.pandapowerNet, buses: Buses, units: pd.DataFrame, pattern: Pattern, redispatch: bool
) -> Iterator[tuple[Ints, Floats]]:
    """For each table, the node of each row (-1 to leave it out) and what it draws in MW, as steps x rows."""
    for element in ("load", "sgen", "storage", "motor", "ward", "xward", "shunt", *_UNBALANCED):
        table = net[element]
        if not len(table):
            continue
        node = np.where(flags(table, "in_service", True), buses.nodes(table["bus"]), -1)
        node[units["row"][units["element"] == element]] = -1
        with np.errstate(all="ignore"):  # rows out of service have not been checked
            yield node, _drawn_mw(net, buses, element, pattern)
    if len(table := net.dcline):
        lowest, highest = dcline_range_mw(table, redispatch)
        forward = (highest > 0) & ((lowest >= 0) | (numbers(table, "p_mw") >= 0))
        ends = np.array([buses.nodes(table["from_bus"]), buses.nodes(table["to_bus"])])
        live = flags(table, "in_service", True) & (ends >= 0).all(axis=0)
        forward = np.where(pattern.has_profile("dcline"), pattern.values("dcline", "p_mw") > 0, forward)
        for end, receives in ((ends[1], forward), (ends[0], ~forward)):
            yield np.where(live, end, -1), np.where(receives, pattern.values("dcline", "loss_mw"), 0)


def _drawn_mw(net: pp.pandapowerNet, buses: Buses, element: str, pattern: Pattern) -> Floats:
    table = net[element]
    if element in SIGN:
        return -SIGN[element] * pattern.values(element, "p_mw") * numbers(table, "scaling")
    if element in _UNBALANCED:
        phases = [np.nan_to_num(pattern.values(element, column)) for column in PHASES_MW]
        return _UNBALANCED[element] * np.sum(phases, axis=0) * numbers(table, "scaling", 1)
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
