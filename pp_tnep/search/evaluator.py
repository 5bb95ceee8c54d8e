"""Cached verdicts on plans."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..model.clock import Clock
from ..model.expansion.bridges import bridge_cuts
from ..model.operation.assessment import Dispatch
from ..model.operation.best_dispatch import LeastCost
from ..model.operation.lp import Operation
from ..model.operation.lp_pool import States
from ..model.operation.pricing import hourly_costs
from ..model.problem.grid import Ints
from ..model.problem.study import Plan, State, Study, applies
from ..model.security.check import Check, Security, pays_to_screen
from ..model.security.days import Days
from . import rules
from .exact.cut_pool import CutPool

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
    first, the latest failure in front. A quick verdict tries only those. With `learns`, failures leave cuts in a
    `pool`, which is asked before an LP is.
    """

    def __init__(self, study: Study, clock: Clock | None = None, learns: bool = False) -> None:
        self.study, self.clock = study, clock or Clock()
        self.states = States(study, self.clock)
        self.security = Security(study, self.clock)
        self.days = Days(self.states) if study.grid.stores else None
        self.pool = CutPool(study, self.clock) if learns else None
        self.conditions = [study.timeline.in_stage(stage).tolist() for stage in range(study.n_stage)]
        load = study.timeline.total_load_pu
        self.critical = [[State(indices[load[indices].argmax()])] for indices in self.conditions]
        self._cuts: dict[int, dict[int, Ints]] = {}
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
        if not failure and (self.study.outages or self.days or len(self.conditions[stage]) > 1):
            if quick:
                return None
            failure = self._try_the_rest(stage, circuits, verdict) or self._try_days(stage, circuits, verdict)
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
        if verdict.operating_cost is None and self.days:
            verdict.operating_cost = self.days.operating_cost(stage, self.study.circuits(built))
        if verdict.operating_cost is None:
            conditions = [(index, self.study.conditions[index]) for index in self.study.priced_conditions]
            verdict.operating_cost = sum(
                condition.hours * float(hourly_costs(self.study, condition, self.cheapest(index, built)[0]).sum())
                for index, condition in conditions
                if condition.stage == stage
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

    def working_conditions(self) -> list[int]:
        """All of a short study's; of a long one's, those that are critical or priced."""
        if self.study.exhaustive:
            return list(range(len(self.study.conditions)))
        return sorted({state.condition for state in self.working_states()})

    def working_states(self) -> set[State]:
        """Those that are critical or priced, with each day as its steps."""
        states = {step for critical in self.critical for state in critical for step in self.steps_of(state)}
        return states | {State(index) for index in self.study.priced_conditions}

    def steps_of(self, state: State) -> list[State]:
        return [State(index) for index in self.study.timeline.day_of(state.condition)] if state.whole_day else [state]

    def bridge_cuts(self, stage: int) -> dict[int, Ints]:
        if stage not in self._cuts:
            self._cuts[stage] = bridge_cuts(self.security, stage)
        return self._cuts[stage]

    def note_feasible(self, stage: int, built: Ints) -> None:
        """Another check has shown that all the stage's states hold."""
        verdict = self._verdict(stage, built)
        verdict.failure, verdict.complete = None, True

    def keep_time_to_verify(self, check_seconds: float) -> None:
        """`check_seconds` is what a check of all states of one stage took. Verifying a plan takes longer."""
        wanted = (
            min(4 * check_seconds, 1.3 * check_seconds + 10) * self.study.n_stage
        )  # it also finds the peak loadings
        self.clock.reserved = min(wanted, self.clock.seconds / 3)

    def guards(self) -> dict[int, list[int]]:
        """By condition, the outages that preventive security has had to guard."""
        if not self.study.preventive:
            return {}
        number = {outage: index for index, outage in enumerate(self.study.outages)}
        return {
            condition: sorted(
                {number[o] for kind in (Operation, LeastCost) for o in self.states.guarded(condition, kind)}
            )
            for condition in self.working_conditions()
        }

    def _verdict(self, stage: int, built: Ints) -> _Verdict:
        key = rules.key(built)
        return self._verdicts[stage].get(key) or self._verdicts[stage].setdefault(key, _Verdict())

    def _try(self, state: State, circuits: Ints, verdict: _Verdict) -> Failure | None:
        if self.days and state.whole_day:
            return Failure(state, shortfall) if (shortfall := self._day_lacks(state, circuits, verdict)) else None
        known = (state, len(self.states.guarded(state.condition)))
        if known in verdict.passed or not (state.outage is None or applies(self.study.outages[state.outage], circuits)):
            return None
        if self.pool and state.outage is None and (shortfall := self.pool.shortfall_pu(state.condition, circuits)):
            return Failure(state, shortfall)
        operation = self.states.operation(Operation, state, circuits)
        if shortfall := operation.shortfall():
            return self._learnt(Failure(state, shortfall), operation)
        verdict.passed.add(known)
        return None

    def _day_lacks(self, state: State, circuits: Ints, verdict: _Verdict) -> float:
        assert self.days
        if (state, 0) not in verdict.passed and (shortfall := self.days.shortfall(state.condition, circuits)):
            return shortfall
        verdict.passed.add((state, 0))
        return 0.0

    def _try_days(self, stage: int, circuits: Ints, verdict: _Verdict) -> Failure | None:
        days = (State(first, whole_day=True) for first in (self.days.doubtful(stage, circuits) if self.days else ()))
        return next(filter(None, (self._try(day, circuits, verdict) for day in days)), None)

    def _try_the_rest(self, stage: int, circuits: Ints, verdict: _Verdict) -> Failure | None:
        if pays_to_screen(self.study, len(self.conditions[stage])) and self.security.can_check(circuits):
            return self._screen(stage, circuits, verdict)
        for condition in self.conditions[stage]:
            operation, failure = self._intact(condition, circuits)
            for outage in self.states.suspects(operation.dispatch()) if self.study.outages and not failure else ():
                if failure := self._try(State(condition, outage), circuits, verdict):
                    break
            if failure:
                return failure
        return None

    def _intact(self, condition: int, circuits: Ints) -> tuple[Operation, Failure | None]:
        operation = self.states.operation(Operation, State(condition), circuits)
        if self.states.secure(operation, lambda: not operation.shortfall()):
            return operation, None
        failure = Failure(State(condition), operation.shortfall() or float(np.finfo(np.float32).eps))
        return operation, self._learnt(failure, operation)

    def _learnt(self, failure: Failure, operation: Operation) -> Failure:
        if self.pool and failure.state.outage is None and operation.solved:
            self.pool.learn(failure.state.condition, operation.networks[0])
        return failure

    def _screen(self, stage: int, circuits: Ints, verdict: _Verdict) -> Failure | None:
        """Power flows clear nearly all states. An LP judges the others, worst first."""
        study, began = self.study, self.clock.elapsed
        for indices, block in self.security.blocks(stage):
            check = Check(self.security, circuits, block, every_failure=False)
            for breach in chain([check.intact], check.outages(np.ones(len(indices), bool))):
                guarded = breach.outage is None or study.guards(breach.outage)
                for condition in indices[breach.columns[np.argsort(-breach.excess_pu, kind="stable")]].tolist():
                    state = State(condition, breach.outage)
                    if (
                        failure := self._intact(condition, circuits)[1]
                        if guarded
                        else self._try(state, circuits, verdict)
                    ):
                        return failure
        self.keep_time_to_verify(self.clock.elapsed - began)
        return None
