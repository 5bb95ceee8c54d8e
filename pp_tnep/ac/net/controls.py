"""What an operator may adjust in a net."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import TrafoController
from pandapower.control.controller.shunt_control import ShuntController

from ...model.problem.grid import Floats, Ints, Mask
from ...options import Element
from ...tables.columns import flags, numbers, stored_options, texts
from ...tables.reading.grid.branches import dcline_range_mw
from ...tables.reading.grid.transformers import is_shifter
from ..equations.network import Terminals, Units
from ..options import AcOptions
from . import limits

DISPATCHED_COLUMN = "tnep_dispatched"  # marks an injection that is free without being `controllable`

NodesOf = Callable[[str, Any], Ints]


_UNIT_DEFAULTS: dict[str, Any] = {
    "element": "",
    "index": 0,
    "p": 0.0,
    "min_p": 0.0,
    "max_p": 0.0,
    "slack_min_p": 0.0,
    "slack_max_p": 0.0,
    "rank": np.inf,
    "weight": 0.0,
    "node": 0,
    "gain": 1.0,
    "reverse_gain": 1.0,
    "offset": 0.0,
    "reverse_offset": 0.0,
    "q": 0.0,
    "min_q": -np.inf,
    "max_q": np.inf,
    "vm": np.nan,
    "adjustable": False,
}


def shares_slack(net: pp.pandapowerNet, options: AcOptions) -> bool:
    if options.distributed_slack is None:
        return bool(stored_options(net).get("distributed_slack", False))
    return options.distributed_slack


def stepping_rows(net: pp.pandapowerNet, options: AcOptions) -> dict[str, pd.Index]:
    """The taps and shunts that may move: those marked `controllable` or `oltc`, and those with a controller."""
    driven = set()
    for controller in net.controller["object"][flags(net.controller, "in_service", True)]:
        if isinstance(controller, TrafoController):
            driven |= {(controller.element, index) for index in np.atleast_1d(controller.element_index)}
        elif isinstance(controller, ShuntController):
            driven |= {("shunt", index) for index in np.atleast_1d(controller.shunt_index)}
    rows = {}
    for element in ("trafo", "trafo3w", "shunt"):
        table = net[element]
        marked = flags(table, "controllable", False) | flags(table, "oltc", False)
        marked |= np.array([(element, index) in driven for index in table.index], bool)
        marked &= options.adjust_taps
        if element == "trafo":
            marked |= is_shifter(table)  # its angle is a part of the dispatch
        if element == "shunt":
            marked |= ~np.isnan(numbers(table, "tnep_shunt_candidate"))
            movable = (numbers(table, "max_step") >= 1) & ~flags(table, "step_dependency_table", False)
        else:
            movable = (numbers(table, "tap_max") > numbers(table, "tap_min")) & ~np.isnan(numbers(table, "tap_pos"))
        rows[element] = table.index[marked & movable & flags(table, "in_service", True)]
    return rows


def read_units(
    net: pp.pandapowerNet,
    options: AcOptions,
    redispatch: bool,
    nodes_of: NodesOf,
    base_mva: float,
    assets: dict[Element, int],
    also: Collection[Element],
) -> tuple[Units, Terminals, Floats, Mask]:
    """Also returns each terminal's voltage set point, and whether that may change. New assets join `assets`."""
    parts = [
        *_machines(net, options, redispatch),
        *_injections(net, options, redispatch, also),
        *_links(net, options, redispatch),
    ]
    pieces: dict[str, list[Any]] = {column: [] for column in _UNIT_DEFAULTS}
    for element, buses, values in parts:
        table = net[element]
        ends = ("from_bus", "to_bus") if element == "dcline" else ("bus",)
        live = flags(table, "in_service", True) & values.pop("wanted", True)
        for end in ends:
            live &= flags(net.bus.reindex(table[end]), "in_service", False)
        node = np.zeros(len(table), int)
        node[live] = nodes_of("xward", table.index[live]) if element == "xward" else nodes_of("bus", table[buses][live])
        values |= {"element": element, "index": table.index, "node": node}
        for column, default in _UNIT_DEFAULTS.items():
            pieces[column].append(np.broadcast_to(values.get(column, default), len(table))[live])
    data = {column: np.concatenate(piece) for column, piece in pieces.items()}

    def per_unit(*columns: str) -> Floats:
        return np.array([data[column] for column in columns], float) / base_mva

    named = [(str(element), int(index)) for element, index in zip(data["element"], data["index"], strict=True)]
    position = {element: k for k, element in enumerate(dict.fromkeys(named))}
    own = slice(len(position))
    units = Units(
        elements=list(position),
        asset=np.array([assets.setdefault(element, len(assets)) for element in position], int),
        scheduled_pu=per_unit("p")[0, own],
        range_pu=per_unit("min_p", "max_p")[:, own],
        slack_range_pu=per_unit("slack_min_p", "slack_max_p")[:, own],
        slack_rank=data["rank"][own],
        slack_weight=data["weight"][own] * shares_slack(net, options),
    )
    terminals = Terminals(
        unit=np.array([position[element] for element in named], int),
        node=data["node"],
        gain=np.array([data["gain"], data["reverse_gain"]]),
        offset_pu=per_unit("offset", "reverse_offset"),
        scheduled_q_pu=per_unit("q")[0],
        q_range_pu=per_unit("min_q", "max_q"),
        regulates=~np.isnan(data["vm"]),
    )
    return units, terminals, data["vm"], data["adjustable"]


Part = tuple[str, str, dict[str, Any]]
"""A table, its bus column, and values for its rows that differ from `_UNIT_DEFAULTS`, in MW and Mvar."""


def _machines(net: pp.pandapowerNet, options: AcOptions, redispatch: bool) -> Iterator[Part]:
    """A slack is always dispatched. As in pandapower's OPF, only a `controllable` ext_grid changes its voltage."""
    for element in ("ext_grid", "gen"):
        table, is_gen = net[element], element == "gen"
        controllable = flags(table, "controllable", is_gen)
        p_mw = numbers(table, "p_mw" if is_gen else "tnep_p_mw", 0.0) * numbers(table, "scaling", 1.0)
        lowest, highest = limits.active_range_mw(table)
        order = np.arange(len(table)) / (len(table) + 1)
        if is_gen:
            usual = _usual_range_mw(table, p_mw)
            by_size = np.argsort(np.argsort(-numbers(table, "max_p_mw", numbers(table, "p_mw")), kind="stable"))
            rank = np.where(flags(table, "slack", False), order - 1, by_size)
        else:
            usual, rank = (lowest, highest), order - 2
        dispatched = ((redispatch & controllable) | (rank < 0)) & (numbers(table, "scaling", 1.0) != 0)
        min_q, max_q = limits.reactive_range_mvar(net, element)
        values = {
            "p": p_mw,
            "slack_min_p": lowest,
            "slack_max_p": highest,
            "rank": rank,
            "weight": numbers(table, "slack_weight", 0.0 if is_gen else 1.0),
            "min_q": min_q,
            "max_q": max_q,
        }
        values |= {"min_p": np.where(dispatched, usual[0], p_mw), "max_p": np.where(dispatched, usual[1], p_mw)}
        yield (
            element,
            "bus",
            values | {"vm": numbers(table, "vm_pu"), "adjustable": controllable & options.adjust_voltages},
        )
    yield "xward", "bus", {"vm": numbers(net.xward, "vm_pu")}


def _injections(
    net: pp.pandapowerNet, options: AcOptions, redispatch: bool, also: Collection[Element]
) -> Iterator[Part]:
    """Reactive power is an injection here, whatever the table's own sign."""
    for element, sign in (("sgen", 1.0), ("storage", -1.0), ("load", -1.0)):
        table = net[element]
        scaling = numbers(table, "scaling", 1.0)
        p_mw = numbers(table, "p_mw") * scaling
        controllable = flags(table, "controllable", False)
        moves = controllable | flags(table, DISPATCHED_COLUMN, False)
        is_new = ~np.isnan(numbers(table, "tnep_stage"))
        lowest, highest = np.where(moves & (redispatch | is_new), _usual_range_mw(table, p_mw), p_mw)
        q_range = np.array(limits.reactive_range_mvar(net, element))
        q_mvar = numbers(table, "q_mvar", 0.0)
        q_mvar = sign * scaling * (np.clip(q_mvar, *q_range) if element == "sgen" else q_mvar)  # as pandapower does
        free = np.isfinite(q_range).all(axis=0) & controllable & options.adjust_voltages & (element != "load")
        q_range = np.where(free, np.sort(sign * np.minimum(scaling, 1) * np.where(free, q_range, 0), axis=0), q_mvar)
        values = {"p": p_mw, "min_p": lowest, "max_p": highest, "q": q_mvar, "min_q": q_range[0], "max_q": q_range[1]}
        wanted = (controllable & (element != "load")) | table.index.isin([row for name, row in also if name == element])
        wanted &= (scaling != 0) & (texts(table, "tnep_role") == "")
        yield element, "bus", values | {"gain": sign, "reverse_gain": sign, "wanted": wanted}


def _links(net: pp.pandapowerNet, options: AcOptions, redispatch: bool) -> Iterator[Part]:
    table = net.dcline
    lowest, highest = dcline_range_mw(table, redispatch)
    kept, loss_mw = 1 - numbers(table, "loss_percent", 0.0) / 100, numbers(table, "loss_mw", 0.0)
    ends = {
        "from": {"gain": -1.0, "reverse_gain": -kept, "reverse_offset": -loss_mw},
        "to": {"gain": kept, "offset": -loss_mw, "reverse_gain": 1.0},
    }
    for end, values in ends.items():
        min_q, max_q = numbers(table, f"min_q_{end}_mvar", -np.inf), numbers(table, f"max_q_{end}_mvar", np.inf)
        # A converter without a reactive range regulates nothing, so its set point just follows the bus.
        adjustable = (flags(table, "controllable", True) & options.adjust_voltages) | (min_q == max_q)
        values |= {"p": numbers(table, "p_mw"), "min_p": lowest, "max_p": highest, "min_q": min_q, "max_q": max_q}
        yield "dcline", f"{end}_bus", values | {"vm": numbers(table, f"vm_{end}_pu"), "adjustable": adjustable}


def _usual_range_mw(table: pd.DataFrame, p_mw: Floats) -> tuple[Floats, Floats]:
    """A unit without limits may go from nothing to its set point."""
    highest = numbers(table, "max_p_mw", np.maximum(p_mw, numbers(table, "min_p_mw", 0.0)))
    return numbers(table, "min_p_mw", np.minimum(np.minimum(p_mw, highest), 0)), highest
