"""Finding a dispatch for each step of a block: without an LP where one is at hand, and else by the dispatch LP."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ..flows.power_flow import Flows, excess, follows_shares
from ..flows.steps import Steps
from ..problem.dispatch import TOLERANCE_PU
from ..problem.grid import Floats, Ints, Mask
from .cached import Cached, CachedDispatches
from .goal import Goal
from .lp import DispatchLp
from .merit_order import merit_order
from .result import Operation
from .step import Solution, Step
from .violations import HOLDS_PU, after_outages, flows_of

logger = logging.getLogger(__name__)

_SAMPLE = 24  # steps on which a new dispatch must show its worth, before it is tried on all
_MOST_IN_VAIN = 12  # new dispatches in a row that served no other step


class Dispatcher:
    """Fills in an `operation`, whose flows start as those of any dispatch. `lp` is only called if one is needed."""

    def __init__(self, operation: Operation, goal: Goal, shed_limit_pu: float, lp: Callable[[], DispatchLp]) -> None:
        self.operation, self._goal, self._make_lp = operation, goal, lp
        self._shed_limit_pu = shed_limit_pu if goal.overload_price is None else 0.0
        self._lossy = operation.study.losses == "consistent"
        self._has_price = goal.objective != "redispatch"
        self._trusts_flows = follows_shares(operation.topology)
        self._open: Mask = np.ones(len(operation.steps), bool)

    @cached_property
    def lp(self) -> DispatchLp:
        return self._make_lp()

    def judge(self, steps: Steps, flows: Flows) -> Floats:
        """By how much each of these dispatches, as it is, exceeds a limit."""
        operation = self.operation
        if not self._trusts_flows:
            return np.full(len(steps), np.inf)
        over = excess(operation.topology, steps, flows)
        if operation.is_tied and len(held := np.flatnonzero(over <= HOLDS_PU)):
            some = steps.only(held), flows.only(held)
            for broken in after_outages(operation.study, operation.contingencies, *some):
                np.maximum.at(over, held[broken.column], broken.excess_pu)
        return np.where(over > HOLDS_PU, over, 0.0)

    def fixed(self, quantify: bool, until_failure: bool) -> None:
        """Where the schedules leave no choice, an LP can only say what to shed."""
        operation, study = self.operation, self.operation.study
        over = self.judge(operation.steps, operation.flows)
        operation.shortfall_pu[:] = over = np.where(over > TOLERANCE_PU, over, 0.0)
        if self._goal.overload_price is not None:
            return
        may_hold = self._shed_limit_pu > 0 or (operation.is_tied and study.redispatch_pu > 0)
        self._open = (over > 0) & (may_hold | quantify | np.isinf(over))
        if self._goal.objective == "cost":
            prices = study.prices
            shedding_pays = prices.shed and (study.grid.units.are_priced or prices.losses > prices.shed)
            self._open |= (over > 0) | bool(shedding_pays) | quantify
        if self._open.any():
            operation.flows = operation.flows.only(np.arange(len(over)))
            self._solve_in_turn(until_failure)

    def free(self, cached: CachedDispatches, key: int | None, until_failure: bool) -> None:
        operation = self.operation
        if not self._has_price:
            operation.shortfall_pu[:] = self.judge(operation.steps, operation.flows)
            self._open = operation.shortfall_pu > 0
        elif self._goal.objective == "cost" and not self._lossy:
            # On a congested grid it seldom holds, and a sample shows that.
            is_sample = np.arange(len(self._open)) % -(-len(self._open) // _SAMPLE) == 0
            if self._try_merit_order(np.flatnonzero(is_sample)) > is_sample.sum() / 8:
                self._try_merit_order(np.flatnonzero(~is_sample))
        if self._goal.reserve and self._trusts_flows:
            self._try_shedding_all()
            for known in cached.of(key):
                self._try(known, np.flatnonzero(self._open))
            self._solve_worst_first(cached, key, until_failure)
        self._solve_in_turn(until_failure)

    def _try_merit_order(self, columns: Ints) -> int:
        """Where it breaks no limit, nothing is cheaper. Returns in how many of these steps it breaks none."""
        operation, frame = self.operation, self.lp.frame
        if not len(columns) or not (found := merit_order(frame, self.lp.weights()[1], columns)):
            return 0
        (values, price), steps = found, operation.steps.only(columns)
        flows = flows_of(operation.topology, steps, values[: steps.controls.count], np.zeros(len(price)), False)
        held = np.flatnonzero(self.judge(steps, flows) == 0)
        operation.flows.put(columns[held], flows.only(held))
        operation.shortfall_pu[columns[held]], self._open[columns[held]] = 0.0, False
        operation.solutions |= {int(columns[k]): self.lp.unconstrained(values[:, k], price[:, k]) for k in held}
        return len(held)

    def _try_shedding_all(self) -> None:
        """Where only its price limits shedding, a grid at rest shows that a step holds."""
        operation, columns = self.operation, np.flatnonzero(self._open)
        if (
            self._shed_limit_pu < np.inf
            or not len(columns)
            or operation.study.redispatch_pu
            or operation.study.grid.units.share is not None
        ):
            return
        steps = operation.steps.only(columns)
        setting = np.clip(0.0, steps.low, steps.high)
        shed = np.clip(steps.load - steps.controls.power(setting), 0, steps.relief[0])
        topology = operation.topology
        surplus = np.maximum(topology.by_island(steps.controls.power(setting) - steps.load + shed), 0)
        # What must be generated goes to all loads alike.
        shed *= 1 - np.minimum(surplus / np.maximum(topology.by_island(shed), 1e-12), 1)[topology.island]
        steps = steps.less(shed)
        flows = flows_of(operation.topology, steps, setting, np.zeros(len(shed)), self._lossy)
        held = np.flatnonzero(self.judge(steps, flows) == 0)
        operation.flows.put(columns[held], flows.only(held))
        operation.relief[0][:, columns[held]] = shed[:, held]
        operation.shortfall_pu[columns[held]], self._open[columns[held]] = 0.0, False

    def _try(self, known: Cached, columns: Ints) -> bool:
        """Says whether it served any of these steps."""
        if not len(columns):
            return False
        operation = self.operation
        steps = operation.steps if len(columns) == len(operation.steps) == 1 else operation.steps.only(columns)
        flows = known.adapted(operation.topology, steps, self._lossy)
        over = self.judge(steps, flows)
        better = np.flatnonzero(over < operation.shortfall_pu[columns])
        operation.flows.put(columns[better], flows.only(better))
        operation.shortfall_pu[columns[better]] = over[better]
        self._open[columns] = over > 0
        return not over.all()

    def _solve_worst_first(self, cached: CachedDispatches, key: int | None, until_failure: bool) -> None:
        """For as long as each new dispatch serves other steps too."""
        operation, columns, in_vain = self.operation, np.flatnonzero(self._open), 0
        for column in columns[np.argsort(-operation.shortfall_pu[columns], kind="stable")].tolist():
            if not self._open[column]:
                continue
            self.take(*next(self.lp.solve(np.array([column]), operation.flows.setting)))
            if operation.shortfall_pu[column] and until_failure:
                return
            served = False
            if not (operation.shortfall_pu[column] or operation.relief[:, :, column].any()):
                known = cached.keep(key, operation.flows.setting[:, column], operation.steps.load[:, column])
                left = np.flatnonzero(self._open)
                nearest = left[np.argsort(np.abs(left - column), kind="stable")]
                if served := self._try(known, nearest[:_SAMPLE]):
                    self._try(known, nearest[_SAMPLE:])
            if (in_vain := 0 if served else in_vain + 1) == _MOST_IN_VAIN:
                return

    def _solve_in_turn(self, until_failure: bool) -> None:
        operation = self.operation
        if self._open.any() and not (until_failure and operation.shortfall_pu[~self._open].any()):
            for batch, flows in self.lp.solve(np.flatnonzero(self._open), operation.flows.setting):
                self.take(batch, flows)
                if until_failure and operation.shortfall_pu[~self._open].any():
                    break
        operation.shortfall_pu[self._open] = np.nan

    def take(self, batch: Sequence[Step], flows: Flows) -> None:
        operation, variables = self.operation, self.lp.frame.variables
        columns, solutions = [step.column for step in batch], [step.solution() for step in batch]
        if self._lossy and operation.stored is None:
            for k, solution in enumerate(solutions):
                if not solution.settled or (solution.lacks_pu and self._has_price):
                    solutions[k], single = self._solved_surely(batch[k])
                    flows.put([k], single)
        if any(each.lacks_pu and not each.settled for each in solutions):
            logger.warning("The losses did not converge in a step. It counts as failed, but a dispatch may exist.")
        operation.flows.put(columns, flows)
        operation.solutions |= zip(columns, solutions, strict=True)
        operation.shortfall_pu[columns] = [each.lacks_pu for each in solutions]
        self._open[columns] = False
        relief = np.array([each.values[variables.shed.start : variables.spill.stop] for each in solutions])
        operation.relief[:, :, columns] = np.maximum(relief.T, 0).reshape(2, -1, len(columns))

    def _solved_surely(self, step: Step) -> tuple[Solution, Flows]:
        """Short moves from the first guess are slow, but the losses cannot lead them astray."""
        best = step.solution()
        for any_will_do in (False, True):
            if not best.settled or (best.lacks_pu and not any_will_do):
                again = self.lp.cautiously(step.column, self.operation.flows.setting, any_will_do).solution()
                best = min(best, again, key=lambda each: (not each.settled, round(each.lacks_pu, 5)))
        return best, self.lp.flows(self.lp.frame.watch, [step.column], best.values[:, None])[1]
