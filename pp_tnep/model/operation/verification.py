"""The last word on a plan: every state solved again, on models that the search never touched."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..clock import Clock, TimeUp
from ..problem.grid import LARGE_GRID, Ints
from ..problem.study import Plan, State, Study, applies
from .assessment import Assessment, Dispatch, OutageResult
from .best_dispatch import LeastCost, LeastLosses, LeastRedispatch
from .lp import TOLERANCE_PU, Operation
from .lp_pool import States
from .pricing import hourly_costs
from .screening import overloads

_ROUGH_PRECISION = 0.3


def assess(study: Study, plan: Plan, seconds: float = math.inf) -> Assessment:
    """Verify a plan and find its best dispatches.

    The verdict is always completed. `seconds` limits only the search for better dispatches than the ones that
    prove it, and only where they do not decide the objective.
    """
    verifier = _Verifier(study, seconds)
    circuits = [study.circuits(built) for built in plan]
    least_shed = [verifier.least_shed(index, circuits[c.stage]) for index, c in enumerate(study.conditions)]
    dispatches, outages = [], []
    costs = np.zeros(4)
    for index, condition in enumerate(study.conditions):
        dispatch, guarded = verifier.improve(index, *least_shed[index])
        dispatches.append(dispatch)
        outages += guarded + verifier.corrective(index, dispatch)
        costs += condition.hours * hourly_costs(study, condition, dispatch)
    feasible = all(dispatch.feasible for dispatch in dispatches) and all(o.dispatch.feasible for o in outages)
    generation, losses, shed, curtailment = costs.tolist()
    return Assessment(
        plan=plan,
        feasible=feasible,
        dispatches=tuple(dispatches),
        outages=tuple(outages),
        investment=study.investment(plan),
        generation_cost=generation,
        loss_cost=losses,
        shed_cost=shed,
        curtailment_cost=curtailment,
        lp_solves=verifier.clock.lp_solves,
    )


class _Verifier:
    def __init__(self, study: Study, seconds: float) -> None:
        self.study, self.clock, self._seconds = study, Clock(), seconds
        self._states = States(study, self.clock, slots=1)
        # Each round of cuts quarters the error and costs more than the last, so large grids stop sooner.
        self._precision = float(np.clip(1e-5 * (study.grid.n_bus / 100) ** 2, 1e-5, 1e-2))

    def least_shed(self, condition: int, circuits: Ints) -> tuple[Dispatch, list[OutageResult]]:
        operation = self._states.operation(Operation, State(condition), circuits)
        if not self._states.secure(operation, lambda: not operation.shortfall(exact=True)) and self.study.preventive:
            self._states.secure(operation, lambda: operation.solve(TOLERANCE_PU))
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
                dispatch, best = self._states.best_dispatch(kind, dispatch, condition, precision)
                guards = self._binding_guards(condition, best) if best else guards
        self.clock.seconds = math.inf
        return dispatch, guards

    def _cheapest(self, condition: int, least_shed: Dispatch) -> tuple[Dispatch, Operation | None]:
        study, units = self.study, self.study.grid.units
        precision = self._precision * (1e-4 if study.losses == "none" else 1e-2)
        dispatch, operation = self._states.best_dispatch(LeastCost, least_shed, condition, precision)
        if not isinstance(operation, LeastCost):
            return dispatch, None
        price = operation.prices()
        costs_nothing = not (
            study.prices.losses or units.linear.any() or units.quadratic.any() or len(units.piece_unit)
        )
        if study.losses == "consistent" and costs_nothing:
            operation.prefer_low_losses()
            if not self._states.secure(operation, lambda: operation.solve(precision)):
                return replace(dispatch, price=price), None
            dispatch = operation.dispatch()
        return replace(dispatch, price=price), operation

    def corrective(self, condition: int, intact: Dispatch) -> list[OutageResult]:
        suspects = self._states.suspects(intact)
        if not suspects:
            return []
        excess = overloads(self.study, intact)
        results = []
        for outage in sorted(suspects):
            operation = self._states.operation(Operation, State(condition, outage), intact.circuits)
            if operation.shortfall(exact=True) or excess[outage] > 0:
                results.append(OutageResult(condition, outage, operation.dispatch()))
        return results

    def _binding_guards(self, condition: int, operation: Operation) -> list[OutageResult]:
        results = []
        branches = self.study.grid.branches
        for guard, outage in enumerate(operation.guarded):
            dispatch = operation.dispatch(guard)
            margin = np.minimum(
                dispatch.flow_pu - branches.emergency_min_pu, branches.emergency_max_pu - dispatch.flow_pu
            )
            at_limit = (margin[(dispatch.circuits > 0) & ~branches.is_link] < 10 * TOLERANCE_PU).any()
            if applies(outage, operation.networks[0].circuits) and (at_limit or not dispatch.feasible):
                results.append(OutageResult(condition, self.study.outages.index(outage), dispatch))
        return results
