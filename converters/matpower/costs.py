"""MATPOWER's cost tables as pandapower's `poly_cost` and `pwl_cost`, and back."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandapower as pp
import pandas as pd

from .case import Case, listed
from .layout import PIECEWISE, POLYNOMIAL

CONSTANT_COLUMN = "constant_eur"
"""On `net.pwl_cost`: what a curve costs beyond pandapower's, whose first piece runs through the origin."""

_PIECES = 20  # for a polynomial above the second degree
_COEFFICIENTS = ["cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur"]


def add_costs(net: pp.pandapowerNet, case: Case, name: str, units: pd.DataFrame) -> None:
    """Add the table `name`. Each of `units` has its `table` and `element` in `net`, and its `pmin` and `pmax`."""
    costs = case.numbers(name)
    if not len(costs) or units.empty:
        return
    if len(costs) < len(units) or costs.shape[1] < 4:
        case.warn(f"{name} is left out: it needs a row of 4 or more columns for each of {len(units)} units")
        return
    if len(costs) > len(units):
        kind = "the costs of reactive power" if len(costs) == 2 * len(units) else "which belong to no unit"
        case.warn(f"the last {len(costs) - len(units)} rows of {name}, {kind}, were left out")
    costs = costs[: len(units)]
    model, count = pd.Series(costs[:, 0], name="model"), pd.Series(costs[:, 3], name="n")
    needed = count * np.where(model == PIECEWISE, 2, 1)
    case.check(name, model, model.isin([PIECEWISE, POLYNOMIAL]), "is neither 1 (piecewise) nor 2 (polynomial)")
    case.check(name, count, count.isin(range(costs.shape[1])) & (needed <= costs.shape[1] - 4), "does not fit the row")
    case.raise_problems()

    polynomials, curves, approximated = {}, {}, []
    for row, (kind, length, low, high) in enumerate(zip(model, needed, units["pmin"], units["pmax"], strict=True)):
        values = costs[row, 4 : 4 + int(length)]
        if not np.isfinite(values).all():
            case.report(name, row, None, "holds a cost that is not a usable number")
        elif kind == POLYNOMIAL and not values[:-3].any():
            polynomials[row] = [0.0, 0.0, 0.0, *values][-3:]
        elif kind == POLYNOMIAL:
            output = np.linspace(low, max(high, low + 1), _PIECES + 1)
            curves[row] = (output, np.polyval(values, output))
            approximated.append(row + 1)
        elif (np.diff(values[::2]) < 0).any():
            case.report(name, row, None, "has points that are not in rising order of output")
        else:
            output, first = np.unique(values[::2], return_index=True)
            if len(output) > 1:
                curves[row] = (output, values[1::2][first])
            else:
                polynomials[row] = [0.0, 0.0, values[1] if len(values) else 0.0]
    case.raise_problems()
    if approximated:
        case.warn(f"{name} rows {listed(approximated)} are above the second degree, and became {_PIECES} linear pieces")
    _add_polynomials(net, units.loc[list(polynomials)], list(polynomials.values()))
    _add_curves(net, units.loc[list(curves)], list(curves.values()))


def _add_polynomials(net: pp.pandapowerNet, units: pd.DataFrame, coefficients: list[list[float]]) -> None:
    if len(units):
        columns = dict(zip(_COEFFICIENTS, np.transpose(coefficients), strict=True))
        pp.create_poly_costs(net, units["element"].to_numpy(), list(units["table"]), **columns, check=False)


def _add_curves(net: pp.pandapowerNet, units: pd.DataFrame, curves: list[tuple[np.ndarray, np.ndarray]]) -> None:
    if len(units):
        pieces = [np.column_stack([p[:-1], p[1:], np.diff(cost) / np.diff(p)]).tolist() for p, cost in curves]
        rows = pd.DataFrame({"power_type": "p", "element": units["element"], "et": units["table"]})
        rows["points"] = pieces
        rows[CONSTANT_COLUMN] = [cost[0] - p[0] * own[0][2] for (p, cost), own in zip(curves, pieces, strict=True)]
        net.pwl_cost = pd.concat([net.pwl_cost, rows], ignore_index=True) if len(net.pwl_cost) else rows
        net.pwl_cost = net.pwl_cost.reset_index(drop=True).astype({"element": "u4"})


def cost_matrix(net: pp.pandapowerNet, elements: Sequence[tuple[str, int]]) -> np.ndarray | None:
    """MATPOWER's cost table for these elements, or None where none of them has a cost."""
    rows: dict[tuple[str, int], list[float]] = {}
    for cost in net.poly_cost.fillna(dict.fromkeys(_COEFFICIENTS, 0.0)).itertuples():
        sign = -1 if cost.et in ("load", "storage") else 1  # these count what they take, a generator what it gives
        rows[cost.et, cost.element] = [
            POLYNOMIAL,
            0,
            0,
            3,
            cost.cp2_eur_per_mw2,
            sign * cost.cp1_eur_per_mw,
            cost.cp0_eur,
        ]
    for cost in net.pwl_cost[net.pwl_cost["power_type"] == "p"].itertuples():
        low, high, slope = np.array(cost.points, dtype=float).T
        start = low[0] * slope[0] + np.nan_to_num(getattr(cost, CONSTANT_COLUMN, 0.0))
        points = np.column_stack([[low[0], *high], start + np.cumsum([0, *(slope * (high - low))])])
        if cost.et in ("load", "storage"):
            points = points[::-1] * [-1, 1]
        rows[cost.et, cost.element] = [PIECEWISE, 0, 0, len(points), *points.ravel()]
    if not any(element in rows for element in elements):
        return None
    chosen = [rows.get(element, [POLYNOMIAL, 0, 0, 3, 0, 0, 0]) for element in elements]
    width = max(map(len, chosen))
    return np.array([row + [0] * (width - len(row)) for row in chosen], dtype=float)
