"""What can be said of a study's objective without solving anything."""

from __future__ import annotations

import math

import numpy as np

from ...model.problem.study import Study


def cost_step(study: Study) -> float:
    """The least by which two plans' objectives can differ, where the costs are round numbers; else 0."""
    costs = np.abs(study.standing_cost).ravel()
    if study.prices_operation or not costs.any():
        return 0.0
    unit = 10.0 ** (math.floor(math.log10(costs.max())) - 6)
    whole = np.rint(costs / unit)
    return float(np.gcd.reduce(whole.astype(np.int64))) * unit if np.abs(costs / unit - whole).max() < 1e-6 else 0.0


def plain_bound(study: Study) -> float:
    """The committed projects, with every unit at its cheapest."""
    candidates, units = study.candidates, study.grid.units
    if (study.standing_cost >= 0).all():
        bound = study.investment(candidates.at_least)
    else:
        bound = float(study.discounts.min() * (candidates.cost @ candidates.at_least[-1]))
    for condition in study.conditions if study.prices_operation else ():
        low, high = (np.clip(limit, -1e9, 1e9) for limit in (condition.min_output_pu, condition.max_output_pu))
        pieces = np.full(len(units), -np.inf)
        at_ends = [units.piece_slope * limit[units.piece_unit] + units.piece_intercept for limit in (low, high)]
        np.maximum.at(pieces, units.piece_unit, np.minimum(*at_ends))
        linear = np.minimum(units.linear * low, units.linear * high) + units.constant
        bound += condition.hours * float(linear.sum() + pieces[np.isfinite(pieces)].sum())
    return bound
