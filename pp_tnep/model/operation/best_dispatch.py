"""The best dispatch of a state that is known to have one."""

from __future__ import annotations

import numpy as np

from ..problem.grid import Floats, Ints
from ..problem.study import Condition
from ..solver import INF
from .loss_iteration import RESIDUAL_PU
from .lp import TOLERANCE_PU, Operation
from .pricing import OperatingCost, hourly_costs, typical_price

_LOSS_TIE_BREAK = 1e-4  # of the typical price
_DEAREST = 1e6  # times the average price; a unit that dear is either idle or sets the average
_RESCALINGS = 6
_SHIFT_COST = 1e-6  # a radian: enough to leave a shifter alone where it is of no use
_UNSCHEDULED_WEIGHT = 0.01  # a unit without a schedule moves first, but does not trade with another for nothing


class BestDispatch(Operation):
    """An operation LP in which shedding and spilling are capped, so that the objective is free for something else."""

    cuts_first = True

    def _add_objective(self) -> None:
        injections = self.injections
        self._caps = np.r_[injections.add_total(injections.shed, 0.0), injections.add_total(injections.spill, 0.0)]
        self.program.set_costs(injections.shift.ravel(), _SHIFT_COST)

    def optimise(self, shed_pu: float, spill_pu: float, precision: float) -> bool:
        """`precision` is relative, to the load at the typical price or to the losses."""
        self.cap(shed_pu, spill_pu)
        return self.solve(precision * self._size())

    def cap(self, shed_pu: float, spill_pu: float) -> None:
        # The least shedding is only met to a tolerance, and with losses to a wider one.
        slack = 1e-9 if self.study.losses == "none" else RESIDUAL_PU
        most_shed, most_spilt = (cap + slack * (cap > 0) for cap in (shed_pu, spill_pu))
        if shed_pu <= self.shed_limit_pu + TOLERANCE_PU:  # the slack must not carry a feasible state over its limit
            most_shed = min(most_shed, max(shed_pu, self.shed_limit_pu) + 1e-9)
        self.program.set_row_bounds(self._caps, -INF, [most_shed, most_spilt])

    def _size(self) -> float:
        return max(float(self.injections.condition.sheddable_pu.sum()), 1e-3)


class LeastCost(BestDispatch):
    """Minimises the priced generation, losses, shedding and curtailment."""

    def _add_objective(self) -> None:
        super()._add_objective()
        self._price = typical_price(self.study)
        self._cost = OperatingCost(self.program, self.study, self.injections, 1 / self._price, _DEAREST)

    def optimise(self, shed_pu: float, spill_pu: float, precision: float) -> bool:
        """The solver's tolerance swallows prices far under the objective's unit, so that follows the average paid."""
        if self.study.losses == "two_phase":  # its tie-break is in that unit, and must not depend on earlier states
            self._set_price(typical_price(self.study))
        may_fall = True
        for left in reversed(range(_RESCALINGS)):
            if not super().optimise(shed_pu, spill_pu, precision):
                return False
            paid = np.abs(hourly_costs(self.study, self.injections.condition, self.dispatch())).sum() / self._size()
            rises = paid > 100 * self._price
            if not (left and (rises or (may_fall and 0 < paid < self._price / 10))):
                break
            may_fall = not rises
            self._set_price(float(paid))
        return True

    def weigh(self, share: float) -> None:
        """As one of several hours in a program."""
        self._cost.set_weight(share / self._price)

    def _set_price(self, price: float) -> None:
        self._price = price
        self._cost.set_weight(1 / price)

    def set_state(self, condition: Condition, circuits: Ints, failed: tuple[int, ...] = ()) -> None:
        super().set_state(condition, circuits, failed)
        self._cost.set_loss_price(self.study.prices.losses)

    def prefer_low_losses(self) -> None:
        """Among equally cheap dispatches, until the next change of state."""
        self._cost.set_loss_price(self.study.prices.losses + _LOSS_TIE_BREAK * self._price)

    def refine(self, precision: float, values: Floats) -> bool:
        return super().refine(precision, values) or self._cost.refine(values, precision)

    def prices(self) -> Floats:
        """The cost of an hour of 1 pu more load. The rows' duals also hold the loss price of its own supply."""
        return super().prices() * self._price - self._cost.loss_price


class LeastLosses(BestDispatch):
    """Minimises what is injected, of which all but the losses is given."""

    def _add_objective(self) -> None:
        super()._add_objective()
        self.program.set_costs(self.injections.output, 1.0)
        self.program.set_costs(self.injections.shed, 1.0)
        self.program.set_costs(self.injections.spill, -1.0)

    def _size(self) -> float:
        return 0.03 * super()._size()


class LeastRedispatch(BestDispatch):
    """Minimises `sum(|output - schedule|)`, so that a dispatch which already works is left alone."""

    def _add_objective(self) -> None:
        super()._add_objective()
        program, count = self.program, len(self.injections.output)
        self._up, self._down = program.add_columns(count, 0, INF), program.add_columns(count, 0, INF)
        self._schedule = program.add_rows(
            count, 0, 0, (self.injections.output, 1.0), (self._up, -1.0), (self._down, 1.0)
        )

    def set_state(self, condition: Condition, circuits: Ints, failed: tuple[int, ...] = ()) -> None:
        super().set_state(condition, circuits, failed)
        schedule = np.nan_to_num(condition.scheduled_pu)
        self.program.set_row_bounds(self._schedule, schedule, schedule)
        for columns in (self._up, self._down):
            self.program.set_costs(columns, np.where(np.isnan(condition.scheduled_pu), _UNSCHEDULED_WEIGHT, 1.0))
