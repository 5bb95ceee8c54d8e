"""From `poly_cost` and `pwl_cost` to the units' cost functions."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ...model.problem.grid import BASE_MVA, Floats, Ints, Units
from ...options import Costs
from ..columns import Findings, Rows, flags, listing, numbers, texts
from .injections import SIGN
from .projects.candidates import TABLE

_POLYNOMIAL = ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2")
_NOT_CONVEX = "the cost must be convex"


def check_costs(net: pp.pandapowerNet, findings: Findings) -> None:
    """Only the costs of active power of elements in service are looked at."""
    if not (len(net.poly_cost) or len(net.pwl_cost) or "cost_per_mwh" in net.get(TABLE, ())):
        findings.add("costs", None, "generation", "the net has neither poly_cost nor pwl_cost rows")
    poly = _rows_in_use(net, "poly_cost", findings)
    coefficients = np.array([poly.numbers(column, 0) for column in _POLYNOMIAL])
    poly.fault(coefficients[2] < 0, "cp2_eur_per_mw2", f"{_NOT_CONVEX}, but this is {{}}")
    poly.fault(texts(poly.table, "tnep_unpriced") != "", "tnep_unpriced", "generation cannot be priced: {}")
    pwl = _rows_in_use(net, "pwl_cost", findings)
    for position, points in enumerate(pwl.table["points"]):
        if fault := _fault_in(points):
            pwl.fault_at(position, "points", fault)
    for rows, costs_anything in ((poly, coefficients.any(axis=0)), (pwl, True)):
        rows.fault(costs_anything & (texts(rows.table, "et") == "dcline"), "et", "the cost of a dcline is not modelled")
        rows.fault(rows.table.duplicated(["et", "element"]).to_numpy(), "element", "has a cost function already")


def model_units(net: pp.pandapowerNet, units: pd.DataFrame, costs: Costs, findings: Findings) -> Units:
    """`units` are rows of `unit_table`. A cost is a function of the element's own `p_mw`, in its own sign."""
    mw_per_pu = BASE_MVA * units["sign"].to_numpy()
    polynomial = np.zeros((3, len(units)))
    pieces = [np.zeros((0, 3))]
    if costs.generation:
        unit = _units_of(net.poly_cost, units)
        for power, column in enumerate(_POLYNOMIAL):
            polynomial[power, unit[unit >= 0]] = numbers(net.poly_cost, column, 0)[unit >= 0]
            polynomial[power] *= mw_per_pu**power
        polynomial[1] += numbers(units, "cost_per_mwh", 0) * mw_per_pu
        pwl_unit = np.where(texts(net.pwl_cost, "power_type") == "q", -1, _units_of(net.pwl_cost, units))
        for k, points in zip(pwl_unit[pwl_unit >= 0], net.pwl_cost["points"][pwl_unit >= 0], strict=True):
            slope, intercept = _lines(points)
            pieces.append(np.column_stack([np.full(len(slope), k), slope * mw_per_pu[k], intercept]))
        unpriced = units[units["free"] & ~np.isin(np.arange(len(units)), [*unit, *pwl_unit])]
        if len(unpriced := unpriced[unpriced["element"].isin(["gen", "ext_grid"])]):
            named = listing(unpriced["element"] + " " + unpriced["index"].astype(str))
            findings.warnings.append(f"{named}: there is no cost function, so its power costs nothing")
    piece_unit, piece_slope, piece_intercept = np.concatenate(pieces).T
    constant, linear, quadratic = polynomial / costs.cost_unit
    curtailable = (units["free"] & (units["element"] == "sgen")).to_numpy()
    curtailable[curtailable] &= ~np.isinf(numbers(net.sgen, "max_p_mw"))[units["row"].to_numpy()[curtailable]]
    return Units(
        bus=units["node"].to_numpy(),
        is_slack=units["slack"].to_numpy(),
        curtailable=curtailable,
        quadratic=quadratic,
        linear=linear,
        constant=constant,
        piece_unit=piece_unit.astype(np.int64),
        piece_slope=piece_slope / costs.cost_unit,
        piece_intercept=piece_intercept / costs.cost_unit,
        share=units["share"].to_numpy() if units["share"].any() else None,
        is_load=(units["element"] == "load").to_numpy(),
        is_new=is_new if (is_new := (units["element"] == TABLE).to_numpy()).any() else None,
    )


def _rows_in_use(net: pp.pandapowerNet, name: str, findings: Findings) -> Rows:
    table = net[name]
    kind, in_use = texts(table, "et"), texts(table, "power_type") != "q"
    rows = Rows(name, table, findings)
    rows.fault(~np.isin(kind, [*SIGN, "dcline"]), "et", "{} cannot have a cost")
    for element in (*SIGN, "dcline"):
        position = net[element].index.get_indexer(numbers(table, "element"))
        rows.fault((kind == element) & (position < 0), "element", f"there is no {element} {{}}")
        in_use &= (kind != element) | np.append(flags(net[element], "in_service", True), False)[position]
    return Rows(name, table[in_use], findings)


def _units_of(table: pd.DataFrame, units: pd.DataFrame) -> Ints:
    position = {key: k for k, key in enumerate(zip(units["element"], units["index"], strict=True))}
    return np.array([position.get(key, -1) for key in zip(table["et"], table["element"], strict=True)], dtype=np.int64)


def _fault_in(points: Any) -> str:
    try:
        start, end, slope = np.array(points, dtype=float).reshape(len(points), 3).T
    except (TypeError, ValueError):
        return "must be a list of [from MW, to MW, cost per MW]"
    if not len(slope) or not np.isfinite([*start, *slope]).all() or not (start <= end).all():
        return "must be a list of finite [from MW, to MW, cost per MW], each from low to high"
    if not np.allclose(start[1:], end[:-1]):
        return "each segment must start where the one before it ends"
    # Slopes worked out from rounded points may fall by a hair.
    if (np.diff(slope[start < end]) < -1e-4 * np.abs(slope).max()).any():
        return f"{_NOT_CONVEX}, but its slope falls"
    return ""


def _lines(points: Any) -> tuple[Floats, Floats]:
    """The slope and intercept of each segment. As in pandapower, the first one points at the origin."""
    start, end, slope = np.array(points, dtype=float).T
    intercept = np.concatenate([[0], np.cumsum(-np.diff(slope) * start[1:])])
    has_width = (start < end) | (start == end).all()
    return slope[has_width], intercept[has_width]
