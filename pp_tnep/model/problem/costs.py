"""What an hour of operation costs."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .grid import Floats, Ints, Mask, Units
from .study import Study

_NOISE_PU = 1e-11  # a prohibitive price would turn it into money
_CHORDS = 10  # of a quadratic cost, where its prices need only be about right
_LARGEST_PU = 100.0  # more than any unit with such a cost gives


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
    nearer: Floats  # the rise of the unit's kinks between this one and its flattest piece
    to_units: sp.csr_matrix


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
    of, output, side, rise = np.reshape(found, (-1, 4)).T
    to_units = sp.csr_matrix((np.ones(len(of)), (np.arange(len(of)), of.astype(int))), shape=(len(of), len(units)))
    own, other = (to_units @ to_units.T).nonzero()
    is_nearer = (side[own] == side[other]) & (side[own] * (output[own] - output[other]) > 0)
    nearer = np.bincount(own, is_nearer * rise[other], len(of))
    return Kinks(linear, constant, of.astype(int), output, side, rise, nearer, to_units)


def best_response(study: Study, low: Floats, high: Floats, most_pu: Floats, price: Floats) -> tuple[Floats, Floats]:
    """By step, a bound on the units' cost less what they earn at these prices; and their outputs there.

    It is exact but for a unit with both a square and kinks. All are steps x units; `most_pu` may be infinite.
    """
    units, kinks = study.grid.units, kinks_of(study.grid.units)
    unused = study.prices.curtailment * curtailable(units, most_pu)
    slope = kinks.linear - unused - price
    rise = kinks.side * np.clip(-kinks.side * slope[:, kinks.unit] - kinks.nearer, 0, kinks.rise)
    slope += rise @ kinks.to_units
    slope[np.abs(slope) < 1e-12 * np.abs(price)] = 0.0  # an endless unit would turn rounding into money
    output = np.clip(-slope / np.maximum(2 * units.quadratic, 1e-200), low, high)
    cost = ((units.quadratic * output + slope) * output + unused * high).sum(axis=1) - rise @ kinks.output_pu
    # Within a kink's range of prices, its unit sits on it.
    step, kink = np.nonzero((rise != 0) & (np.abs(rise) < kinks.rise))
    cells = step, kinks.unit[kink]
    output[cells] = np.clip(kinks.output_pu[kink], low[cells], high[cells])
    return cost + kinks.constant, output


def price_steps(study: Study) -> tuple[Ints, Floats, Floats, Floats]:
    """The units' ranges in pieces of about one price: each one's unit, its two ends, and that price."""
    units, kinks, widest = study.grid.units, kinks_of(study.grid.units), study.timeline.envelope[1]
    curved = np.flatnonzero(units.quadratic > 0)
    low, high = (
        limit[curved].clip(-_LARGEST_PU, _LARGEST_PU) for limit in (widest.min_output_pu, widest.max_output_pu)
    )
    unit = np.r_[np.arange(len(units)), kinks.unit, np.tile(curved, _CHORDS + 1)]
    begin = np.r_[np.full(len(units), -np.inf), kinks.output_pu, np.linspace(low, high, _CHORDS + 1).ravel()]
    unit, begin = (each[np.lexsort((begin, unit))] for each in (unit, begin))
    end = np.where(np.r_[np.diff(unit) == 0, False], np.roll(begin, -1), np.inf)
    inside = np.where(
        np.isinf(begin), np.minimum(end, _LARGEST_PU) - 1, (begin + np.minimum(end, begin + _LARGEST_PU)) / 2
    )
    piece, kink = (kinks.to_units.T.tocsr()[unit]).nonzero()
    bent = kinks.side[kink] * kinks.rise[kink] * (kinks.side[kink] * (inside[piece] - kinks.output_pu[kink]) > 0)
    return (
        unit,
        begin,
        end,
        kinks.linear[unit] + 2 * units.quadratic[unit] * inside + np.bincount(piece, bent, len(unit)),
    )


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
