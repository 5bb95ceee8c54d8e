"""What an hour of operation costs."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .grid import Floats, Ints, Mask, Units
from .study import Study

_NOISE_PU = 1e-11  # a prohibitive price would turn it into money


def hourly_costs(study: Study, most_pu: Floats, output_pu: Floats, losses_pu: Floats, shed_pu: Floats) -> Floats:
    """Steps x the costs of generation, losses, shedding and curtailment.

    `most_pu` and `output_pu` are steps x units, and the others are totals by step.
    """
    units, prices = study.grid.units, study.prices
    costs = np.zeros((len(output_pu), 4))
    if units.are_priced:
        costs[:, 0] = units.hourly_cost(_clean(output_pu)).sum(axis=1)
    costs[:, 1], costs[:, 2] = prices.losses * losses_pu, prices.shed * _clean(shed_pu)
    if prices.curtailment:
        unused = np.where(curtailable(units, most_pu), most_pu - output_pu, 0.0)
        costs[:, 3] = prices.curtailment * _clean(unused).sum(axis=1)
    return costs


def curtailable(units: Units, most_pu: Floats) -> Mask:
    return units.curtailable & np.isfinite(most_pu)


def typical_price(study: Study) -> float:
    """A first guess at what 1 pu costs for an hour. With prices far apart, only a solution tells which ones count."""
    units, prices = study.grid.units, study.prices
    found = np.abs(np.r_[units.linear + units.quadratic, units.piece_slope, prices.losses, prices.curtailment])
    return float(np.median(found[found > 0])) if found.any() else prices.shed or 1.0


class Kinks(NamedTuple):
    """The units' costs but for the squares: `linear @ p + constant + rise @ max(side * (p[unit] - output_pu), 0)`."""

    linear: Floats
    constant: float
    unit: Ints
    output_pu: Floats
    side: Floats
    rise: Floats


@lru_cache(maxsize=1)
def kinks_of(units: Units) -> Kinks:
    """Each piecewise cost starts from its flattest piece, so that no steep one has to cancel another."""
    linear, constant, found = units.linear.copy(), float(units.constant.sum()), []
    for unit in np.unique(units.piece_unit).tolist():
        mine = units.piece_unit == unit
        slope, intercept = _upper_envelope(units.piece_slope[mine], units.piece_intercept[mine]).T
        flattest = np.abs(slope + linear[unit]).argmin()
        linear[unit] += slope[flattest]
        constant += intercept[flattest]
        for k, (rise, drop) in enumerate(zip(np.diff(slope), -np.diff(intercept), strict=True)):
            found.append((unit, drop / rise, 1.0 if k >= flattest else -1.0, rise))
    unit, *others = np.reshape(found, (-1, 4)).T
    return Kinks(linear, constant, unit.astype(int), *others)


def _upper_envelope(slopes: Floats, intercepts: Floats) -> Floats:
    """The lines that are highest somewhere, by rising slope."""
    kept: list[tuple[float, float]] = []
    for slope, intercept in dict(sorted(zip(slopes, intercepts, strict=True))).items():
        while len(kept) > 1:
            (s0, i0), (s1, i1) = kept[-2:]
            if (i0 - i1) * (slope - s1) < (i1 - intercept) * (s1 - s0):
                break
            kept.pop()
        kept.append((slope, intercept))
    return np.array(kept)


def _clean(power_pu: Floats) -> Floats:
    return np.where(np.abs(power_pu) > _NOISE_PU, power_pu, 0.0)
