"""What can be said of a study's objective without solving anything."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from ...model.problem.costs import curtailable, kinks_of
from ...model.problem.dispatch import RESIDUAL_PU, TOLERANCE_PU
from ...model.problem.grid import Floats
from ...model.problem.study import Study
from ...model.problem.timeline import Block, split

_ENDLESS_PU = 1e7
_HALVINGS = 60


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
    bound, units = _committed(study), study.grid.units
    for condition in (study.conditions[index] for index in study.priced_conditions):
        low, high = (np.clip(limit, -1e9, 1e9) for limit in (condition.min_output_pu, condition.max_output_pu))
        pieces = np.full(len(units), -np.inf)
        at_ends = [units.piece_slope * limit[units.piece_unit] + units.piece_intercept for limit in (low, high)]
        np.maximum.at(pieces, units.piece_unit, np.minimum(*at_ends))
        linear = np.minimum(units.linear * low, units.linear * high) + units.constant
        bound += condition.hours * float(linear.sum() + pieces[np.isfinite(pieces)].sum())
    return bound


def first_bound(study: Study) -> float:
    return _committed(study) + operating_bound(study)


def _committed(study: Study) -> float:
    candidates = study.candidates
    if (study.standing_cost >= 0).all():
        return study.investment(candidates.at_least)
    return float(study.discounts.min() * (candidates.cost @ candidates.at_least[-1]))


def operating_bound(study: Study) -> float:
    """The copper plate: the cheapest dispatch if the grid had no limits, and stores no end of energy."""
    if not study.priced_conditions:
        return 0.0
    timeline, parts = study.timeline, split(np.array(study.priced_conditions))
    plate = sum(float(timeline.hours[part] @ _copper_plate(study, timeline.block(part))) for part in parts)
    return max(plate, plain_bound(study) - _committed(study))


def _copper_plate(study: Study, block: Block) -> Floats:
    """By step. Any price on the balance gives a bound, and bisection finds the one that clears the market."""
    units, prices, kinks = study.grid.units, study.prices, kinks_of(study.grid.units)
    low, high = (limit.clip(-_ENDLESS_PU, _ENDLESS_PU) for limit in (block.min_output_pu, block.max_output_pu))
    unused = prices.curtailment * curtailable(units, block.max_output_pu)
    linear, load = kinks.linear - unused, block.load_pu.sum(axis=1)
    sheddable = np.minimum(block.sheddable_pu.sum(axis=1) + np.maximum(-high, 0).sum(axis=1), study.shed_limit_pu)
    is_nearer = (kinks.side * (kinks.output_pu[:, None] - kinks.output_pu) > 0) & (kinks.side[:, None] == kinks.side)
    nearer = (is_nearer & (kinks.unit[:, None] == kinks.unit)) @ kinks.rise

    def at(price: Floats) -> tuple[Floats, Floats]:
        """The bound, and what is lacking at this price."""
        slope = linear - price[:, None]
        rise = kinks.side * np.clip(-kinks.side * slope[:, kinks.unit] - nearer, 0, kinks.rise)
        np.add.at(slope.T, kinks.unit, rise.T)
        output = np.clip(-slope / np.maximum(2 * units.quadratic, 1e-200), low, high)
        shed = sheddable * (price > prices.shed)
        cost = ((units.quadratic * output + slope) * output + unused * high).sum(axis=1) - rise @ kinks.output_pu
        cost += kinks.constant + (prices.shed - price) * shed + price * load
        slack = TOLERANCE_PU + RESIDUAL_PU * study.has_losses
        # Within a kink's range of prices, its unit sits on it.
        sitting = (rise != 0) & (np.abs(rise) < kinks.rise)
        step, kink = np.nonzero(sitting)
        output[step, kinks.unit[kink]] = np.clip(
            kinks.output_pu[kink], *(x[step, kinks.unit[kink]] for x in (low, high))
        )
        return cost - np.abs(price) * slack, load - output.sum(axis=1) - shed

    top = 2 * (np.abs(linear).max(initial=0) + kinks.rise.sum() + prices.shed)
    top += 2 * (units.quadratic * np.minimum(np.maximum(-low, high), np.abs(load)[:, None] + 1)).max(initial=0)
    # Losses only add to the load, which lowers the cost at a price below 0.
    below, above = np.full(len(load), 0.0 if study.has_losses else -top), np.full(len(load), top)
    for _ in range(_HALVINGS):
        middle = (below + above) / 2
        is_short = at(middle)[1] > 0
        below, above = np.where(is_short, middle, below), np.where(is_short, above, middle)
    return np.maximum(at(below)[0], at(above)[0])
