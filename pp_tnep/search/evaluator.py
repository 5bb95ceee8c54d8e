"""Cached verdicts on plans."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..model.clock import Clock
from ..model.operation.assessment import Dispatch
from ..model.operation.best_dispatch import LeastCost
from ..model.operation.lp import Operation
from ..model.operation.lp_pool import States
from ..model.operation.pricing import hourly_costs
from ..model.problem.grid import Ints
from ..model.problem.study import Plan, State, Study, applies
from . import rules

_COST_PRECISION = 1e-7


class Score(NamedTuple):
    """The paper's unfitness and fitness. As a tuple, it sorts the better plan first."""

    shortfall: float
    objective: float

    @property
    def feasible(self) -> bool:
        return self.shortfall == 0


class Failure(NamedTuple):
    state: State
    shortfall_pu: float


@dataclass
class _Verdict:
    """What is known of one set of circuits in one stage."""

    failure: Failure | None = None
    passed: set[tuple[State, int]] = field(default_factory=set)  # with the number of outages guarded at the time
    complete: bool = False
    operating_cost: float | None = None


class Evaluator:
    """Judges plans stage by stage.

    Most of a study's states never decide anything. The few that have failed some plan are `critical`, and are tried
    first, the latest failure in front. A quick verdict tries only those.
    """

    def __init__(self, study: Study, clock: Clock | None = None) -> None:
        self.study, self.clock = study, clock or Clock()
        self.states = States(study, self.clock)
        self.conditions: list[list[int]] = [[] for _ in range(study.n_stage)]
        for index, condition in enumerate(study.conditions):
            self.conditions[condition.stage].append(index)
        self.critical = [
            [State(max(indices, key=lambda index: study.conditions[index].load_pu.sum()))]
            for indices in self.conditions
        ]
        self._verdicts: list[dict[bytes, _Verdict]] = [{} for _ in range(study.n_stage)]

    def score(self, plan: Plan, quick: bool = False) -> Score:
        """The shortfall is that of the first state to fail in each stage, and of the rules broken."""
        failures = [self.failure(stage, built, quick) for stage, built in enumerate(plan)]
        shortfall = rules.violation(self.study, plan) + sum(failure.shortfall_pu for failure in failures if failure)
        objective = self.study.investment(plan)
        if not shortfall:
            objective += sum(self.operating_cost(stage, built) for stage, built in enumerate(plan))
        return Score(shortfall, objective)

    def failure(self, stage: int, built: Ints, quick: bool = False) -> Failure | None:
        verdict = self._verdict(stage, built)
        if verdict.failure or verdict.complete:
            return verdict.failure
        circuits, critical = self.study.circuits(built), self.critical[stage]
        failure = next(filter(None, (self._try(state, circuits, verdict) for state in critical)), None)
        if not failure and (self.study.outages or len(self.conditions[stage]) > 1):
            if quick:
                return None
            failure = self._try_the_rest(stage, circuits, verdict)
        if failure and failure.state != critical[0]:
            critical[:] = [failure.state, *(state for state in critical if state != failure.state)]
        verdict.failure, verdict.complete = failure, True
        verdict.passed.clear()
        return failure

    def operating_cost(self, stage: int, built: Ints) -> float:
        """Discounted, for circuits that are feasible in the stage."""
        if not self.study.prices_operation:
            return 0.0
        verdict = self._verdict(stage, built)
        if verdict.operating_cost is None:
            conditions = [(index, self.study.conditions[index]) for index in self.conditions[stage]]
            verdict.operating_cost = sum(
                condition.hours * float(hourly_costs(self.study, condition, self.cheapest(index, built)[0]).sum())
                for index, condition in conditions
            )
        return verdict.operating_cost

    def dispatch(self, state: State, built: Ints) -> Dispatch:
        """Some dispatch that sheds least."""
        operation = self.states.operation(Operation, state, self.study.circuits(built))
        operation.shortfall()
        return operation.dispatch()

    def cheapest(self, condition: int, built: Ints) -> tuple[Dispatch, Operation | None]:
        operation = self.states.operation(Operation, State(condition), self.study.circuits(built))
        self.states.secure(operation, lambda: not operation.shortfall())
        return self.states.best_dispatch(LeastCost, operation.dispatch(), condition, _COST_PRECISION)

    def guards(self) -> dict[int, list[int]]:
        """By condition, the outages that preventive security has had to guard."""
        if not self.study.preventive:
            return {}
        number = {outage: index for index, outage in enumerate(self.study.outages)}
        return {
            condition: sorted(
                {number[o] for kind in (Operation, LeastCost) for o in self.states.guarded(condition, kind)}
            )
            for condition in range(len(self.study.conditions))
        }

    def _verdict(self, stage: int, built: Ints) -> _Verdict:
        key = rules.key(built)
        return self._verdicts[stage].get(key) or self._verdicts[stage].setdefault(key, _Verdict())

    def _try(self, state: State, circuits: Ints, verdict: _Verdict) -> Failure | None:
        known = (state, len(self.states.guarded(state.condition)))
        if known in verdict.passed or not (state.outage is None or applies(self.study.outages[state.outage], circuits)):
            return None
        if shortfall := self.states.operation(Operation, state, circuits).shortfall():
            return Failure(state, shortfall)
        verdict.passed.add(known)
        return None

    def _try_the_rest(self, stage: int, circuits: Ints, verdict: _Verdict) -> Failure | None:
        for condition in self.conditions[stage]:
            operation = self.states.operation(Operation, State(condition), circuits)
            if not self.states.secure(operation, lambda: not operation.shortfall()):  # noqa: B023 - called at once
                return Failure(State(condition), operation.shortfall() or float(np.finfo(np.float32).eps))
            for outage in self.states.suspects(operation.dispatch()) if self.study.outages else ():
                if failure := self._try(State(condition, outage), circuits, verdict):
                    return failure
        return None
