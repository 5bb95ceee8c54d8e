"""What can be said of a study's objective without solving anything."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from ...model.problem.study import Study


def cost_step(study: Study) -> float:
    """The least by which two plans' objectives can differ, where the costs are round numbers; else 0."""
    costs = np.unique(np.abs(study.standing_cost))
    if study.prices_operation or not costs.any():
        return 0.0
    # Read as decimals, each cost to its own precision: beside a prohibitive one, the others are still not zero.
    decimals = [Fraction(f"{cost:.12g}") for cost in costs]
    return math.gcd(*(d.numerator for d in decimals)) / math.lcm(*(d.denominator for d in decimals))


def plain_bound(study: Study) -> float:
    """The committed projects, with every unit at its cheapest."""
    bound, units = committed_cost(study), study.grid.units
    for condition in (study.conditions[index] for index in study.priced_conditions):
        low, high = (np.clip(limit, -1e9, 1e9) for limit in (condition.min_output_pu, condition.max_output_pu))
        pieces = np.full(len(units), -np.inf)
        at_ends = [units.piece_slope * limit[units.piece_unit] + units.piece_intercept for limit in (low, high)]
        np.maximum.at(pieces, units.piece_unit, np.minimum(*at_ends))
        linear = np.minimum(units.linear * low, units.linear * high) + units.constant
        bound += condition.hours * float(linear.sum() + pieces[np.isfinite(pieces)].sum())
    return bound


def committed_cost(study: Study) -> float:
    candidates = study.candidates
    if (study.standing_cost >= 0).all():
        return study.investment(candidates.at_least)
    return float(study.discounts.min() * (candidates.cost @ candidates.at_least[-1]))
