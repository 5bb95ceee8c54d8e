"""The cost of operation: as terms of a program, and exactly for a known dispatch."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..problem.grid import Floats, Ints, Units
from ..problem.study import Condition, Study
from ..solver import INF, Program
from .assessment import Dispatch
from .injections import Injections

_FIRST_TANGENTS = 7
_TANGENT_ERROR = 3e-7  # relative; a finer tangent would drown in the solver's tolerance
_NOISE_PU = 1e-11  # a prohibitive price would turn it into money


def hourly_costs(study: Study, condition: Condition, dispatch: Dispatch) -> Floats:
    """The costs of generation, losses, shedding and curtailment for one hour."""
    if not (study.prices_operation and dispatch.solved):
        return np.zeros(4)
    units, prices = study.grid.units, study.prices
    unused = (condition.max_output_pu - dispatch.output_pu)[_curtailable(study, condition)]
    return np.array(
        [
            units.hourly_cost(_clean(dispatch.output_pu)).sum(),
            prices.losses * (dispatch.circuits @ dispatch.loss_pu),
            prices.shed * _clean(dispatch.shed_pu).sum(),
            prices.curtailment * _clean(unused).sum(),
        ]
    )


def typical_price(study: Study) -> float:
    """A first guess at what 1 pu costs for an hour. With prices far apart, only a solution tells which ones count."""
    units, prices = study.grid.units, study.prices
    found = np.abs(np.r_[units.linear + units.quadratic, units.piece_slope, prices.losses, prices.curtailment])
    return float(np.median(found[found > 0])) if found.any() else prices.shed or 1.0


class OperatingCost:
    """`weight * (generation + losses + shedding + curtailment)` for one hour, added to a program's objective.

    Losses are whatever is injected and not consumed, so their price goes on every injection.
    Prices appear in the objective alone, never in a row. The cost is never over-estimated: a quadratic one lies on
    tangents, which `refine` adds where they are needed, and a weighted price counts up to `dearest` per pu.
    """

    def __init__(
        self, program: Program, study: Study, injections: Injections, weight: float, dearest: float = INF
    ) -> None:
        self._program, self._study, self._injections, self._dearest = program, study, injections, dearest
        units, condition = study.grid.units, injections.condition
        self._offset = 0.0

        # beyond >= side * (p - kink), for each kink of a piecewise cost
        self._kinks = kinks = _kinks_of(units)
        self._beyond = program.add_columns(len(kinks.unit), 0, INF)
        output = injections.output[kinks.unit]
        program.add_rows(len(output), -kinks.side * kinks.output_pu, INF, (self._beyond, 1.0), (output, -kinks.side))

        self._curved = np.flatnonzero(units.quadratic > 0)
        self._square = program.add_columns(len(self._curved), 0, INF)
        reach = condition.sheddable_pu.sum()
        self._base_pu = float(np.clip(reach, 1e-3, 1.0))  # of the squares, which on a small grid would vanish
        low, high = (
            np.clip(x[self._curved], -reach, reach) for x in (condition.min_output_pu, condition.max_output_pu)
        )
        for point in np.linspace(low, high, _FIRST_TANGENTS):
            self._add_tangents(np.arange(len(point)), point)
        self.set_weight(weight)

    def set_weight(self, weight: float) -> None:
        self._weight = weight
        self._square_cost = (
            self._weighted(self._study.grid.units.quadratic[self._curved] * self._base_pu) * self._base_pu
        )
        self._program.set_costs(self._square, self._square_cost)
        self._program.set_costs(self._beyond, self._weighted(self._kinks.rise))
        self.set_loss_price(self._study.prices.losses)

    def set_loss_price(self, price: float) -> None:
        """Set every linear cost. Call it again after a change of condition, on which the constant depends."""
        study, program, injections, kinks = self._study, self._program, self._injections, self._kinks
        condition, curtailable = injections.condition, _curtailable(study, injections.condition)
        losses, shed, curtailment = self._weighted(np.array([price, study.prices.shed, study.prices.curtailment]))
        self.loss_price = losses / self._weight if self._weight else price

        # A price that is cut down still counts in full on the output that the unit cannot avoid.
        whole = self._weight * kinks.linear
        cheapest = np.where(whole > 0, condition.min_output_pu, condition.max_output_pu)
        limited = np.isfinite(cheapest)
        linear = np.where(limited, self._weighted(kinks.linear), whole)
        program.set_costs(injections.output, linear + losses - curtailment * curtailable)
        program.set_costs(injections.shed, shed + losses)
        program.set_costs(injections.spill, -losses)
        offset = self._weight * kinks.constant + (whole - linear)[limited] @ cheapest[limited]
        offset += curtailment * condition.max_output_pu[curtailable].sum() - losses * condition.load_pu.sum()
        program.offset += float(offset) - self._offset
        self._offset = float(offset)

    def add_tangents_at(self, output_pu: Floats) -> None:
        self._add_tangents(np.arange(len(self._curved)), output_pu[self._curved])

    def refine(self, values: Floats, precision: float) -> bool:
        """Add tangents if the objective is more than `precision` under the true cost; say whether any were."""
        if not len(self._curved):
            return False
        output = values[self._injections.output[self._curved]]
        error = (output / self._base_pu) ** 2 - values[self._square]
        missed = self._square_cost * error
        loose = np.flatnonzero(
            (error > _TANGENT_ERROR * _row_size(output / self._base_pu)) & (missed > precision / len(error))
        )
        if missed.sum() <= precision or not len(loose):
            return False
        self._add_tangents(loose, output[loose])
        return True

    def _weighted(self, prices: Floats) -> Floats:
        return np.clip(self._weight * prices, -self._dearest, self._dearest)

    def _add_tangents(self, which: Ints, point_pu: Floats) -> None:
        """`square >= 2 * point * p - point**2`."""
        output, point = self._injections.output[self._curved[which]], point_pu / self._base_pu
        slope, size = 2 * point / self._base_pu, _row_size(point)
        terms = (self._square[which], 1 / size), (output, -slope / size)
        self._program.add_rows(len(which), -(point**2) / size, INF, *terms)


class _Kinks(NamedTuple):
    """The units' costs but for the squares: `linear @ p + constant + rise @ max(side * (p[unit] - output_pu), 0)`."""

    linear: Floats
    constant: float
    unit: Ints
    output_pu: Floats
    side: Floats
    rise: Floats


@lru_cache(maxsize=1)
def _kinks_of(units: Units) -> _Kinks:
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
    return _Kinks(linear, constant, unit.astype(int), *others)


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


def _row_size(point: Floats) -> Floats:
    """A tangent is divided by this, so that a steep cost is met closely at a small output too."""
    return np.clip(point**2, 1e-4, 1.0)


def _clean(power_pu: Floats) -> Floats:
    return np.where(np.abs(power_pu) > _NOISE_PU, power_pu, 0.0)


def _curtailable(study: Study, condition: Condition) -> np.ndarray:
    return study.grid.units.curtailable & np.isfinite(condition.max_output_pu)
