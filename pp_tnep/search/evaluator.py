"""Cached verdicts on plans."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..model.clock import Clock
from ..model.expansion.bridges import bridge_cuts
from ..model.nodal.lp import NodalLp
from ..model.nodal.pool import States
from ..model.nodal.spans import Spans
from ..model.operation.engine import Engine
from ..model.operation.goal import ANY, Goal
from ..model.operation.limits import INTACT
from ..model.operation.outages import Outages
from ..model.operation.result import Operation
from ..model.operation.windows import operations
from ..model.problem.dispatch import Dispatch
from ..model.problem.grid import Ints
from ..model.problem.study import Plan, State, Study, applies
from ..model.problem.timeline import Timeline
from . import rules
from .cut_pool import CutPool
from .reserve import Reserve

_MOST_CONTINGENCIES = 3  # new ones from one dispatch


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
    priced: Dispatch | None = None  # see `Evaluator.priced`; kept where it would take a whole window to find again


@dataclass
class _Verdict:
    """What is known of one set of circuits in one stage."""

    failure: Failure | None = None
    passed: set[State] = field(default_factory=set)
    complete: bool = False
    operating_cost: float | None = None


class Evaluator:
    """Judges plans stage by stage.

    Most of a study's states never decide anything. The few that have failed some plan are `critical`, and are tried
    first, the latest failure in front. A quick verdict tries only those. After `start_learning`, failures leave cuts
    in a `pool`, which is asked before an LP is.

    The dispatch engine gives the full verdict and the cost. A critical state that stands alone is tried on a warm
    nodal LP, which is several times quicker from one plan to the next.
    """

    def __init__(self, study: Study, clock: Clock | None = None) -> None:
        self.study, self.clock = study, clock or Clock()
        self.states = States(study, self.clock)
        self.engine = Engine(study, self.clock)
        self.spans = Spans(study, self.clock) if study.grid.stores else None
        self.pool: CutPool | None = None
        self.conditions = [study.timeline.in_stage(stage).tolist() for stage in range(study.n_stage)]
        load = study.timeline.total_load_pu
        self.critical = [[State(indices[load[indices].argmax()])] for indices in self.conditions]
        self.reserve = Reserve(study, Clock())
        """That of the search whose plan is returned. Others keep no time back."""
        self._contingencies: dict[int, set[int]] = {}
        self._priced: dict[int, tuple[Ints, Timeline]] = {}
        self._cheapest: dict[int, tuple[bytes, Operation]] = {}
        self._last: tuple[int, Operation] | None = None
        self._secure: tuple[float, Plan | None] = np.inf, None
        self._cuts: dict[int, dict[int, Ints]] = {}
        self._verdicts: list[dict[bytes, _Verdict]] = [{} for _ in range(study.n_stage)]

    def start_learning(self) -> None:
        """Plans that have failed are tried again, since their cuts are the strongest."""
        self.pool = CutPool(self.study, self.clock)
        self._verdicts = [{key: each for key, each in known.items() if not each.failure} for known in self._verdicts]

    def score(self, plan: Plan, quick: bool = False) -> Score:
        """The shortfall is that of the first state to fail in each stage, and of the rules broken."""
        failures = [self.failure(stage, built, quick) for stage, built in enumerate(plan)]
        shortfall = rules.violation(self.study, plan) + sum(failure.shortfall_pu for failure in failures if failure)
        objective = self.study.investment(plan)
        is_secure = not (quick or any(failures) or rules.violation_of_alternatives(self.study, plan[-1]))
        if is_secure and objective < self._secure[0]:
            self._secure = objective, plan.copy()
        if not shortfall:
            objective += sum(self.operating_cost(stage, built) for stage, built in enumerate(plan))
        return Score(shortfall, objective)

    def failure(self, stage: int, built: Ints, quick: bool = False) -> Failure | None:
        verdict = self._verdict(stage, built)
        if verdict.failure or verdict.complete:
            return verdict.failure
        circuits, critical = self.study.circuits(built), self.critical[stage]
        failure = next(filter(None, (self._try(state, circuits, verdict) for state in critical)), None)
        if not failure and (self.study.outages or self.spans or len(self.conditions[stage]) > 1):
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
            indices, timeline = self._priced_steps(stage)
            total, circuits, began = 0.0, self.study.circuits(built), self.clock.elapsed
            for rows, operation in (
                operations(self.engine, circuits, timeline, Goal.of(self.study), tied=True) if len(indices) else ()
            ):
                total += float(timeline.hours[rows] @ operation.costs().sum(axis=1))
                self._note_contingencies(indices[rows], operation)
                if not self.spans and len(rows) == len(indices):
                    self._cheapest[stage] = rules.key(built), operation
            verdict.operating_cost = total
            if self.spans:
                seconds = (self.clock.elapsed - began) * self.study.n_stage
                self.reserve.note_pricing(built[None], max(self.reserve.pricing_s, seconds))
        return verdict.operating_cost

    def _priced_steps(self, stage: int) -> tuple[Ints, Timeline]:
        if stage not in self._priced:
            whole = self.study.timeline
            indices = np.intersect1d(self.study.priced_conditions, self.conditions[stage])
            if self.spans:
                indices = whole.in_stage(stage)
            own = whole.view(indices, whole.stage[indices], whole.hours[indices]) if self.spans else whole.only(indices)
            self._priced[stage] = indices, own
        return self._priced[stage]

    def dispatch(self, state: State, built: Ints) -> Dispatch:
        """Some dispatch that sheds least."""
        lp = self.states.lp(NodalLp, state, self.study.circuits(built))
        lp.shortfall()
        return lp.dispatch()

    def cheapest(self, condition: int, built: Ints) -> tuple[Dispatch, float]:
        """With its prices, and the cost of an hour. A store may give its full power."""
        stage, study = int(self.study.timeline.stage[condition]), self.study
        key, operation = self._cheapest.get(stage, (None, None))
        found = np.flatnonzero(self._priced_steps(stage)[0] == condition)
        if not (operation and key == rules.key(built) and len(found) and found[0] in operation.solutions):
            block, found = study.timeline.single(condition), np.zeros(1, int)
            operation = self.engine.operate(study.circuits(built), block, Goal.of(study), quantify=True, tied=True)
            self._note_contingencies(np.array([condition]), operation)
        return operation.dispatch(int(found[0])), float(operation.costs()[found[0]].sum())

    def priced(self, failure: Failure, built: Ints) -> Dispatch | None:
        """The dispatch that comes closest, with what 1 pu more load at each bus would add to its shortfall."""
        state, circuits = failure.state, self.study.circuits(built)
        if failure.priced or state.linked:
            return failure.priced
        return _priced(self.engine, self._operated(state.condition, circuits), 0, state.outage)

    def _operated(self, condition: int, circuits: Ints) -> Operation:
        if (
            not self._last
            or self._last[0] != condition
            or not np.array_equal(self._last[1].topology.circuits, circuits)
        ):
            self._last = (
                condition,
                self.engine.operate(circuits, self.study.timeline.single(condition), ANY, True, tied=True),
            )
        return self._last[1]

    def is_tied(self, state: State) -> bool:
        """Whether it holds or fails along with other states."""
        study = self.study
        return study.preventive and bool(study.outages) and (state.outage is None or study.is_preventive(state.outage))

    def working_conditions(self) -> list[int]:
        """All of a short study's; of a long one's, those that are critical or priced."""
        if self.study.exhaustive:
            return list(range(len(self.study.conditions)))
        return sorted({state.condition for state in self.working_states()})

    def working_states(self) -> set[State]:
        """Those that are critical or priced, with each span as its steps."""
        states = {step for critical in self.critical for state in critical for step in self.steps_of(state)}
        return states | {State(index) for index in self.study.priced_conditions}

    def steps_of(self, state: State) -> list[State]:
        if not state.linked:
            return [state]
        steps = [State(index) for index in self.study.timeline.span_of(state.condition)]
        return steps if state.outage is None else [*steps, state._replace(linked=False)]

    def bridge_cuts(self, stage: int) -> dict[int, Ints]:
        if stage not in self._cuts:
            self._cuts[stage] = bridge_cuts(self.engine, stage)
        return self._cuts[stage]

    def serves(self, state: State, built: Ints) -> bool:
        return not self._try(state, self.study.circuits(built), _Verdict())

    @property
    def has_passed_a_plan(self) -> bool:
        return all(any(each.complete and not each.failure for each in known.values()) for known in self._verdicts)

    def is_known_to_hold(self, stage: int, built: Ints) -> bool:
        verdict = self._verdict(stage, built)
        return verdict.complete and not verdict.failure

    def secure_plan(self) -> Plan | None:
        """The cheapest that has been scored and holds, whatever it spends."""
        return self._secure[1]

    def is_known_to_fail(self, plan: Plan) -> bool:
        return any(self._verdict(stage, built).failure for stage, built in enumerate(plan))

    def note_feasible(self, stage: int, built: Ints) -> None:
        """Another check has shown that all the stage's states hold."""
        verdict = self._verdict(stage, built)
        verdict.failure, verdict.complete = None, True

    def contingencies(self) -> dict[int, list[int]]:
        """By condition, the preventive contingencies that have bound."""
        return {condition: sorted(outages) for condition, outages in self._contingencies.items()}

    def _note_contingencies(self, indices: Ints, operation: Operation) -> None:
        for column, solution in operation.solutions.items() if operation.is_tied else ():
            known = self._contingencies.setdefault(int(indices[column]), set())
            dearest = sorted(solution.binding, key=solution.binding.__getitem__, reverse=True)
            new = [limit.outage for limit in dearest if limit.outage != INTACT and limit.outage not in known]
            known.update(list(filter(self.study.is_preventive, dict.fromkeys(new)))[:_MOST_CONTINGENCIES])

    def _verdict(self, stage: int, built: Ints) -> _Verdict:
        key = rules.key(built)
        return self._verdicts[stage].get(key) or self._verdicts[stage].setdefault(key, _Verdict())

    def _try(self, state: State, circuits: Ints, verdict: _Verdict) -> Failure | None:
        if state in verdict.passed or not (state.outage is None or applies(self.study.outages[state.outage], circuits)):
            return None
        shortfall = self.pool.shortfall_pu(state.condition, circuits) if self.pool and state.outage is None else None
        if shortfall or (shortfall == 0 and not (state.linked or self.is_tied(state))):
            failure = Failure(state, shortfall) if shortfall else None
        elif self.spans and state.linked:
            shortfall = self.spans.shortfall(state.condition, circuits)
            failure = Failure(state, shortfall) if shortfall else None
        elif self.is_tied(state):
            failure = self._try_tied(state.condition, circuits, verdict)
        else:
            failure = self._try_alone(state, circuits)
        if not failure:
            verdict.passed.add(state)
        return failure

    def _try_alone(self, state: State, circuits: Ints) -> Failure | None:
        lp = self.states.lp(NodalLp, state, circuits)
        shortfall = lp.shortfall()
        if not lp.solved and self.engine.lossy:  # its losses may only have failed to converge
            shortfall = self._shortfall_by_engine(state, circuits)
        if not shortfall:
            return None
        if self.pool and state.outage is None and lp.solved:
            self.pool.learn(state.condition, lp.networks[0])
        return Failure(state, shortfall)

    def _shortfall_by_engine(self, state: State, circuits: Ints) -> float:
        if state.outage is None:
            return float(self._operated(state.condition, circuits).shortfall_pu[0])
        step = self.engine.steps(circuits, self.study.timeline.single(state.condition))
        return float(self.engine.after(state.outage, circuits, step, step.schedule).shortfall_pu[0])

    def _try_tied(self, condition: int, circuits: Ints, verdict: _Verdict) -> Failure | None:
        if State(condition) in verdict.passed:
            return None
        operation = self._operated(condition, circuits)
        lacking = operation.lacking_pu(0)
        if not lacking:
            verdict.passed.add(State(condition))
            return None
        self._note_contingencies(np.array([condition]), operation)
        outage = max(lacking, key=lacking.__getitem__)
        return Failure(State(condition, outage), sum(lacking.values()))

    def _try_the_rest(self, stage: int, circuits: Ints, verdict: _Verdict) -> Failure | None:
        """The first failure that the engine finds. Its worst step joins the critical states."""
        began = self.clock.elapsed
        for indices, operation in self._operations(stage, circuits):
            outages = Outages(self.engine, operation, until_failure=True)
            for outage, columns, excess_pu in chain([operation.intact], outages.failed(np.ones(len(indices), bool))):
                if len(columns):
                    column = int(columns[excess_pu.argmax()])
                    state = State(int(indices[column]), outage)
                    if failure := self._try(state, circuits, verdict):
                        return failure
                    state = state._replace(linked=bool(self.spans))
                    self._note_contingencies(indices, operation)
                    return Failure(state, float(excess_pu.max()), _priced(self.engine, operation, column, outage))
        self.reserve.note_check(self.clock.elapsed - began)
        return None

    def _operations(self, stage: int, circuits: Ints) -> Iterator[tuple[Ints, Operation]]:
        whole = self.study.timeline
        if not self.study.links_steps(circuits):
            for indices, block in self.engine.blocks(stage):
                yield indices, self.engine.operate(circuits, block, until_failure=True)
            return
        every = whole.in_stage(stage)
        for rows, operation in operations(
            self.engine, circuits, whole.view(every, whole.stage[every], whole.hours[every]), ANY
        ):
            yield every[rows], operation


def _priced(engine: Engine, operation: Operation, column: int, outage: int | None) -> Dispatch | None:
    outages = Outages(engine, operation)
    if outage is not None and not outages.is_tied(outage, column):
        start, circuits = operation.flows.setting[:, [column]], operation.topology.circuits
        operation, column = engine.after(outage, circuits, outages.steps.only([column]), start, Goal()), 0
    solution = operation.solutions.get(column)
    return (
        None if solution is None or solution.overload_pu else replace(operation.dispatch(column), price=solution.price)
    )
