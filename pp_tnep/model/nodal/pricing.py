"""The cost of operation, as terms of a program."""

from __future__ import annotations

import numpy as np

from ..problem.costs import curtailable, kinks_of
from ..problem.grid import Floats, Ints
from ..problem.study import Study
from ..solver import INF, Program
from .injections import Injections

_FIRST_TANGENTS = 7
_TANGENT_ERROR = 3e-7  # relative; a finer tangent would drown in the solver's tolerance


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
        units, condition, self._weight = study.grid.units, injections.condition, weight

        # beyond >= side * (p - kink), for each kink of a piecewise cost
        self._kinks = kinks = kinks_of(units)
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
        self._square_cost = self._weighted(units.quadratic[self._curved] * self._base_pu) * self._base_pu
        program.set_costs(self._square, self._square_cost)
        program.set_costs(self._beyond, self._weighted(kinks.rise))
        self._set_linear_costs()

    def _set_linear_costs(self) -> None:
        program, injections, kinks, prices = self._program, self._injections, self._kinks, self._study.prices
        condition = injections.condition
        curtails = curtailable(self._study.grid.units, condition.max_output_pu)
        losses, shed, curtailment = self._weighted(np.array([prices.losses, prices.shed, prices.curtailment]))

        # A price that is cut down still counts in full on the output that the unit cannot avoid.
        whole = self._weight * kinks.linear
        cheapest = np.where(whole > 0, condition.min_output_pu, condition.max_output_pu)
        limited = np.isfinite(cheapest)
        linear = np.where(limited, self._weighted(kinks.linear), whole)
        program.set_costs(injections.output, linear + losses - curtailment * curtails)
        program.set_costs(injections.shed, shed + losses)
        program.set_costs(injections.spill, -losses)
        offset = self._weight * kinks.constant + (whole - linear)[limited] @ cheapest[limited]
        offset += curtailment * condition.max_output_pu[curtails].sum() - losses * condition.load_pu.sum()
        program.offset += float(offset)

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


def _row_size(point: Floats) -> Floats:
    """A tangent is divided by this, so that a steep cost is met closely at a small output too."""
    return np.clip(point**2, 1e-4, 1.0)
