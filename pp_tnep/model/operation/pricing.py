"""The cost of operation: as terms of a program, and exactly for a known dispatch."""

from __future__ import annotations

import numpy as np

from ..problem.grid import Floats, Ints
from ..problem.study import Condition, Study
from ..solver import INF, Program
from .assessment import Dispatch
from .injections import Injections

_FIRST_TANGENTS = 7
_TANGENT_ERROR_PU2 = 3e-7  # in p**2; a finer tangent would drown in the solver's tolerance


def hourly_costs(study: Study, condition: Condition, dispatch: Dispatch) -> Floats:
    """The costs of generation, losses, shedding and curtailment for one hour."""
    if not (study.prices_operation and dispatch.solved):
        return np.zeros(4)
    units, prices = study.grid.units, study.prices
    unused = (condition.max_output_pu - dispatch.output_pu)[_curtailable(study, condition)]
    return np.array(
        [
            units.hourly_cost(dispatch.output_pu).sum(),
            prices.losses * (dispatch.circuits @ dispatch.loss_pu),
            prices.shed * dispatch.shed_pu.sum(),
            prices.curtailment * unused.sum(),
        ]
    )


def typical_price(study: Study) -> float:
    """What a program divides its costs by, so that HiGHS sees numbers near 1 in any currency."""
    units, prices = study.grid.units, study.prices
    found = np.abs(np.r_[units.linear + units.quadratic, units.piece_slope, prices.losses, prices.curtailment])
    return float(np.median(found[found > 0])) if found.any() else prices.shed or 1.0


class OperatingCost:
    """`weight * (generation + losses + shedding + curtailment)` for one hour, added to a program's objective.

    Losses are whatever is injected and not consumed, so their price goes on every injection.
    A quadratic cost is under-estimated by tangents, which `refine` adds where they are needed.
    """

    def __init__(self, program: Program, study: Study, injections: Injections, weight: float) -> None:
        self._program, self._study, self._injections, self._weight = program, study, injections, weight
        units, condition = study.grid.units, injections.condition
        self._offset = 0.0
        self.set_loss_price(study.prices.losses)

        # cost >= slope * p + intercept, for each piece
        owners, owner = np.unique(units.piece_unit, return_inverse=True)
        price = typical_price(study)
        cost = program.add_columns(len(owners), cost=weight * price)
        output = injections.output[units.piece_unit]
        program.add_rows(
            len(owner), units.piece_intercept / price, INF, (cost[owner], 1.0), (output, -units.piece_slope / price)
        )

        self._curved = np.flatnonzero(units.quadratic > 0)
        self._square = program.add_columns(len(self._curved), 0, INF, weight * units.quadratic[self._curved])
        reach = condition.sheddable_pu.sum()
        low, high = (
            np.clip(x[self._curved], -reach, reach) for x in (condition.min_output_pu, condition.max_output_pu)
        )
        for point in np.linspace(low, high, _FIRST_TANGENTS):
            self._add_tangents(np.arange(len(point)), point)

    def set_loss_price(self, price: float) -> None:
        """Set every linear cost. Call it again after a change of condition, on which the constant depends."""
        study, program, injections, weight = self._study, self._program, self._injections, self._weight
        units, prices, condition = study.grid.units, study.prices, injections.condition
        self.loss_price = price
        curtailable = _curtailable(study, condition)
        program.set_costs(injections.output, weight * (units.linear + price - prices.curtailment * curtailable))
        program.set_costs(injections.shed, weight * (prices.shed + price))
        program.set_costs(injections.spill, -weight * price)
        available = condition.max_output_pu[curtailable].sum()
        offset = weight * (units.constant.sum() + prices.curtailment * available - price * condition.load_pu.sum())
        program.offset += offset - self._offset
        self._offset = offset

    def add_tangents_at(self, output_pu: Floats) -> None:
        self._add_tangents(np.arange(len(self._curved)), output_pu[self._curved])

    def refine(self, values: Floats, precision: float) -> bool:
        """Add tangents if the objective is more than `precision` under the true cost; say whether any were."""
        if not len(self._curved):
            return False
        output = values[self._injections.output[self._curved]]
        error = output**2 - values[self._square]
        missed = self._weight * self._study.grid.units.quadratic[self._curved] * error
        loose = np.flatnonzero((error > _TANGENT_ERROR_PU2) & (missed > precision / len(error)))
        if missed.sum() <= precision or not len(loose):
            return False
        self._add_tangents(loose, output[loose])
        return True

    def _add_tangents(self, which: Ints, point: Floats) -> None:
        """`square >= 2 * point * p - point**2`."""
        output = self._injections.output[self._curved[which]]
        self._program.add_rows(len(which), -(point**2), INF, (self._square[which], 1.0), (output, -2 * point))


def _curtailable(study: Study, condition: Condition) -> np.ndarray:
    return study.grid.units.curtailable & np.isfinite(condition.max_output_pu)
