"""One condition in full: its least shedding, its best dispatch, and the outages that it fails or barely survives."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..clock import Clock, TimeUp
from ..operation.assessment import Dispatch, OutageResult
from ..operation.best_dispatch import LeastCost, LeastLosses, LeastRedispatch
from ..operation.ledger import Ledger
from ..operation.lp import TOLERANCE_PU, Operation
from ..operation.lp_pool import States, overloads
from ..problem.grid import LARGE_GRID, Ints
from ..problem.study import State, Study, applies
from .check import Check

_ROUGH_PRECISION = 0.3


def note_dispatch(ledger: Ledger, row: int, study: Study, dispatch: Dispatch) -> None:
    demand = study.conditions[row].sheddable_pu.sum()
    flow = dispatch.flow_pu / study.grid.branches.factors(dispatch.rating)
    ledger.note_flows(np.array([row]), study.grid, demand, dispatch.output_pu[:, None], flow[:, None])
    ledger.note_shortfall(row, dispatch.shed_pu, dispatch.spill_pu)
    ledger.losses_pu[row], ledger.feasible[row] = dispatch.loss_pu @ dispatch.circuits, dispatch.feasible
    if not dispatch.solved:
        for values in (ledger.losses_pu, ledger.shed_pu, ledger.spill_pu, ledger.loading, ledger.generation_cost):
            values[row] = np.nan


def dispatch_of(check: Check, column: int) -> Dispatch:
    """A step whose power flow holds. It has no angles."""
    topology, flows, levers, rating = check.topology, check.flows, check.steps.levers, check.steps.rating
    branches, nothing = topology.grid.branches, np.zeros(topology.grid.n_bus)
    flow = topology.branch_flows(flows.flow[:, [column]], flows.setting[levers.of_links, [column]])[:, 0]
    loss = branches.link_loss * np.abs(flow) * branches.is_link + check.lossy * branches.loss_factor * flow**2
    unknown = nothing + np.nan
    setting, rating = flows.setting[:, column], None if rating is None else rating[:, column]
    arrays = setting[: levers.n_unit], flow, loss, unknown, nothing, nothing, unknown
    return Dispatch(topology.circuits, *arrays, True, added_rad=setting[levers.of_shifters], rating=rating)


class Solver:
    """`seconds` on the clock limit only the search for better dispatches, where they do not decide the objective."""

    def __init__(self, study: Study, clock: Clock, seconds: float) -> None:
        self.study, self.clock, self._seconds = study, clock, seconds
        self.states = States(study, self.clock, slots=1)
        # Each round of cuts quarters the error and costs more than the last, so large grids stop sooner.
        self._precision = float(np.clip(1e-5 * (study.grid.n_bus / 100) ** 2, 1e-5, 1e-2))

    def least_shed(self, condition: int, circuits: Ints) -> tuple[Dispatch, list[OutageResult]]:
        operation = self.states.operation(Operation, State(condition), circuits)
        if not self.states.secure(operation, lambda: not operation.shortfall(exact=True)) and self.study.preventive:
            self.states.secure(operation, lambda: operation.solve(TOLERANCE_PU))
        return operation.dispatch(), self._binding_guards(condition, operation)

    def improve(
        self, condition: int, dispatch: Dispatch, guards: list[OutageResult]
    ) -> tuple[Dispatch, list[OutageResult]]:
        study = self.study
        if not dispatch.solved or (study.losses == "two_phase" and not study.prices_operation):
            return dispatch, guards
        if study.prices_operation:
            dispatch, best = self._cheapest(condition, dispatch)
            return dispatch, self._binding_guards(condition, best) if best else guards
        kind = LeastRedispatch if study.losses == "none" else LeastLosses
        # A rough pass first, so that a large grid has a fair dispatch should time run out.
        rough = [_ROUGH_PRECISION] if kind is LeastLosses and study.grid.n_bus > LARGE_GRID else []
        self.clock.seconds = self._seconds
        with suppress(TimeUp):
            for precision in (*rough, self._precision):
                dispatch, best = self.states.best_dispatch(kind, dispatch, condition, precision)
                guards = self._binding_guards(condition, best) if best else guards
        self.clock.seconds = math.inf
        return dispatch, guards

    def _cheapest(self, condition: int, least_shed: Dispatch) -> tuple[Dispatch, Operation | None]:
        study, units = self.study, self.study.grid.units
        precision = self._precision * (1e-4 if study.losses == "none" else 1e-2)
        dispatch, operation = self.states.best_dispatch(LeastCost, least_shed, condition, precision)
        if not isinstance(operation, LeastCost):
            return dispatch, None
        price = operation.prices()
        costs_nothing = not (
            study.prices.losses or units.linear.any() or units.quadratic.any() or len(units.piece_unit)
        )
        if study.losses == "consistent" and costs_nothing:
            operation.prefer_low_losses()
            if not self.states.secure(operation, lambda: operation.solve(precision)):
                return replace(dispatch, price=price), None
            dispatch = operation.dispatch()
        return replace(dispatch, price=price), operation

    def corrective(self, condition: int, intact: Dispatch) -> list[OutageResult]:
        """Where the intact grid fails, that is said once, and not again for each outage."""
        if not (intact.feasible and self.study.outages):
            return []
        excess = overloads(self.study, intact)
        results = (
            self.after(State(condition, k), intact.circuits) for k in sorted(self.states.suspects(intact, excess))
        )
        return [result for result in results if not result.feasible or excess[result.outage] > 0]

    def after(self, state: State, circuits: Ints) -> OutageResult:
        assert state.outage is not None
        operation = self.states.operation(Operation, state, circuits)
        operation.shortfall(exact=True)
        return OutageResult(state.condition, state.outage, operation.dispatch())

    def _binding_guards(self, condition: int, operation: Operation) -> list[OutageResult]:
        results = []
        branches = self.study.grid.branches
        low, high = branches.limits(True, operation.injections.condition.rating)
        for guard, outage in enumerate(operation.guarded):
            dispatch = operation.dispatch(guard)
            margin = np.minimum(dispatch.flow_pu - low, high - dispatch.flow_pu)
            at_limit = (margin[(dispatch.circuits > 0) & ~branches.is_link] < 10 * TOLERANCE_PU).any()
            if applies(outage, operation.networks[0].circuits) and (at_limit or not dispatch.feasible):
                results.append(OutageResult(condition, self.study.outages.index(outage), dispatch))
        return results
