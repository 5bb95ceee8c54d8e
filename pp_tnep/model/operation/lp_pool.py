"""A study's operating states, and the LPs that are kept warm for them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..clock import Clock
from ..flows.contingencies import Contingencies
from ..flows.topology import Singular, Topology
from ..problem.grid import Floats, Ints
from ..problem.study import Outage, State, Study, after
from .assessment import Dispatch
from .best_dispatch import BestDispatch
from .injections import balancing_units
from .lp import TOLERANCE_PU, Operation

Kind = TypeVar("Kind", bound=Operation)

_GUARDS_AT_ONCE = 3


def overloads(study: Study, dispatch: Dispatch) -> Floats:
    """For each of the study's outages, the worst excess over an emergency limit if no injection changes, in pu.

    It is 0 where all limits hold, -inf where there is nothing to fail, and inf where the factors do not tell: for
    units, links and several branches at once. With losses it is an estimate.
    """
    try:
        known = Contingencies(study, Topology(study.grid, dispatch.circuits))
    except Singular:
        return np.full(len(study.outages), np.inf)
    rating = None if dispatch.rating is None else dispatch.rating[:, None]
    excess = np.r_[known.excess(dispatch.corridor_flows(study.corridors)[:, None], rating)[0][:, 0], -np.inf]
    excess = excess[known.kind_of]
    excess[known.irregular] = np.inf
    return excess


class States:
    """Keeps one LP of each kind for each condition, or for every `slots`-th where there are more."""

    def __init__(self, study: Study, clock: Clock, slots: int = 24) -> None:
        self.study, self.clock, self._slots = study, clock, slots
        self._operations: dict[tuple[type, int, bool], Any] = {}
        self._checker: Operation | None = None
        self._guards_branches = any(map(study.guards, study.outages))

    def operation(self, kind: type[Kind], state: State, circuits: Ints) -> Kind:
        """The LP of this kind, set to the state."""
        study = self.study
        outage = Outage() if state.outage is None else study.outages[state.outage]
        if outage.branches:
            circuits = after(circuits, outage)
        key = (kind, state.condition % self._slots, state.outage is not None)
        if key not in self._operations:
            conditions = [study.conditions[state.condition]]
            conditions += study.timeline.envelope if len(study.conditions) > self._slots else ()
            self._operations[key] = kind(study, conditions, circuits, self.clock, key[2])
        operation: Kind = self._operations[key]
        if self._guards_branches and state.outage is None and kind is not Operation:
            for guarded in self.guarded(state.condition):
                if guarded not in operation.guarded:
                    operation.guard(guarded)
        operation.set_state(study.conditions[state.condition], circuits, outage.units)
        return operation

    def guarded(self, condition: int, kind: type[Operation] = Operation) -> list[Outage]:
        """The outages that the condition's preventive LP holds so far."""
        operation = self._operations.get((kind, condition % self._slots, False))
        return operation.guarded if operation else []

    def secure(self, operation: Operation, solve: Callable[[], bool]) -> bool:
        """Solve an intact state. Under preventive security, guard the outages that break it, until none does."""
        while solve():
            broken = self.broken(operation)
            if not broken:
                return True
            for outage in broken:
                operation.guard(outage)
        return False

    def shortfall(self, state: State, circuits: Ints) -> float:
        """As `Operation.shortfall`. Under preventive security, a branch outage is the intact state's to answer for."""
        if state.outage is not None and not self.study.guards(state.outage):
            return self.operation(Operation, state, circuits).shortfall()
        operation = self.operation(Operation, State(state.condition), circuits)
        if self.secure(operation, lambda: not operation.shortfall()):
            return 0.0
        return operation.shortfall() or float(np.finfo(np.float32).eps)

    def best_dispatch(
        self, kind: type[BestDispatch], least_shed: Dispatch, condition: int, precision: float
    ) -> tuple[Dispatch, BestDispatch | None]:
        """The best dispatch that sheds no more than it must, or than it may at a price.

        Should that LP fail, as it can at the very edge of feasibility, `least_shed` stands.
        """
        study = self.study
        shed = max(float(least_shed.shed_pu.sum()), study.shed_limit_pu if study.prices.shed else 0.0)
        spill = float(least_shed.spill_pu.sum())
        shed, spill = (amount if amount > TOLERANCE_PU / 10 else 0.0 for amount in (shed, spill))
        operation = self.operation(kind, State(condition), least_shed.circuits)
        if not self.secure(operation, lambda: operation.optimise(shed, spill, precision)):
            return least_shed, None
        dispatch = operation.dispatch()
        return (dispatch, operation) if dispatch.feasible or not least_shed.feasible else (least_shed, None)

    def suspects(self, dispatch: Dispatch, excess: Floats | None = None) -> list[int]:
        """The outages that need an LP of their own, given an intact dispatch; the likeliest to fail first."""
        study = self.study
        if not study.outages:
            return []
        excess = overloads(study, dispatch) if excess is None else excess
        exact = study.losses == "none" and dispatch.shed_pu.sum() <= study.outage_shed_limit_pu + TOLERANCE_PU
        doubtful = excess > (TOLERANCE_PU / 10 if exact and dispatch.feasible else -np.inf)
        order = [int(outage) for outage in np.argsort(-excess, kind="stable") if doubtful[outage]]
        return [outage for outage in order if not study.guards(outage)]

    def broken(self, operation: Operation) -> list[Outage]:
        """A few of the worst branch outages that the operation's dispatch does not survive."""
        if not self._guards_branches:
            return []
        study, dispatch = self.study, operation.dispatch()
        excess = overloads(study, dispatch)
        exact = study.losses == "none"
        broken: list[Outage] = []
        for index in np.argsort(-excess, kind="stable"):
            outage = study.outages[index]
            if excess[index] <= (TOLERANCE_PU / 10 if exact else -np.inf) or len(broken) == _GUARDS_AT_ONCE:
                break
            if (
                study.guards(outage)
                and outage not in operation.guarded
                and not self._survives(operation, dispatch, outage)
            ):
                broken.append(outage)
        return broken

    def _survives(self, operation: Operation, dispatch: Dispatch, outage: Outage) -> bool:
        condition = operation.injections.condition
        low, high = dispatch.output_pu.copy(), dispatch.output_pu.copy()
        free = balancing_units(self.study.grid, condition)
        low[free], high[free] = condition.min_output_pu[free], condition.max_output_pu[free]
        load = condition.load_pu - dispatch.shed_pu + dispatch.spill_pu
        held = replace(condition, load_pu=load, min_output_pu=low, max_output_pu=high, scheduled_pu=dispatch.output_pu)
        circuits = after(dispatch.circuits, outage)
        if self._checker is None:
            self._checker = Operation(replace(self.study, outage_shed_limit_pu=0.0), [held], circuits, self.clock, True)
        self._checker.set_state(held, circuits)
        if len(self.study.corridors.shifters) and dispatch.added_rad is not None:
            added = np.maximum(np.r_[dispatch.added_rad, -dispatch.added_rad], 0)
            self._checker.program.set_bounds(self._checker.injections.shift.ravel(), added, added)
        return not self._checker.shortfall()
