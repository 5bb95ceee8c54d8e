"""AC feasibility as the search's further check, by the package's own equations."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...model.clock import Clock
from ...model.problem.grid import Floats, Ints
from ...search import rules
from ...search.checked.check import CheckFailure
from ..equations.balance import RESERVES_PU, AcState
from ..equations.operating_point import (
    GLANCE,
    QUICK,
    THOROUGH,
    Accuracy,
    AcOperation,
    OperatingPoint,
    find_operation,
    start_for,
)
from ..equations.sizing import size_steps
from . import feedback
from .grids import INTACT, Grids
from .screening import OutageScreen

_NEW_CONTINGENCIES = 2  # outages added to the preventive problem before it is solved again
_MANY_FAILING, _FEW_WAITING = 12, 5  # outages
_ROOMY_LOADING = 0.93  # of each rating, in an action that is to serve other outages too
_UNCURED = 3  # failures after which many others wait, since the circuits for these will change them
_WARM_RADIUS = 0.12
_NEAR_MISS_PU = 0.02
_HAIR_PU = 1e-3  # a miss that is always worth a closer look
_WITH_RESERVE = -2  # in place of an outage: the intact grid with the most reserve
_STEP_PRICE = 0.01  # of a typical 1 pu of shunts, against 1 pu of violation


class Case(NamedTuple):
    """A condition with its own controls: intact, or after the outage of an asset."""

    condition: int
    outage: int = INTACT


class Judge:
    """Most cases never decide anything. Those that have failed some design are `critical`, and are tried first.

    An outage without free corrective action is no case of its own. Once it has failed, it is one of its condition's
    `contingencies`: a further state that the intact grid's controls must serve, or come close enough to.
    """

    def __init__(self, grids: Grids, clock: Clock) -> None:
        self.grids, self.clock = grids, clock
        self.screen = OutageScreen(grids, clock)
        study = grids.designs.study
        self.conditions: list[list[int]] = []
        """By stage, the working set: all of a short study, and of a long one those that have joined."""
        for stage in range(study.n_stage):
            indices = study.timeline.in_stage(stage)
            by_load = indices[np.argsort(-study.timeline.total_load_pu[indices], kind="stable")].tolist()
            self.conditions.append(by_load[:1] if grids.is_long else by_load)
        self.is_large = self.screen.is_selective or grids.is_long
        self._reserve: dict[int, int] = {}  # by condition, the position of the most that it has had
        self.intact_only: set[int] = set()
        self.critical = [[Case(indices[0])] for indices in self.conditions]
        self.contingencies: dict[int, list[int]] = {}
        self.passing: dict[Case, OperatingPoint] = {}
        """The latest point at which each case held."""
        self._work, self._closely = 0.0, False
        self._latest: dict[Case, OperatingPoint] = {}
        self._operations: dict[tuple[Case, int, bytes], AcOperation | None] = {}
        self._hopeless: set[tuple[Case, int, bytes]] = set()
        self._passed: set[tuple[int, bytes]] = set()
        self._secured: dict[int, Ints] = {}  # by condition: what stood when it last held, with all its outages

    @property
    def work(self) -> float:
        return self._work + self.screen.work

    def join(self, stage: int, conditions: Iterable[int], with_outages: bool) -> bool:
        """Add to the working set, and say whether that asks anything new."""
        new = [k for k in conditions if k not in self.conditions[stage] or (with_outages and k in self.intact_only)]
        self.conditions[stage] += [k for k in new if k not in self.conditions[stage]]
        self.intact_only = self.intact_only - {*new} if with_outages else self.intact_only | {*new}
        self.doubt(new)
        return bool(new)

    def leave(self, conditions: list[int]) -> None:
        for working, critical in zip(self.conditions, self.critical, strict=True):
            working[:] = [k for k in working if k not in conditions]
            critical[:] = [case for case in critical if case.condition not in conditions]

    def doubt(self, conditions: Iterable[int]) -> None:
        """Forget that these have held."""
        for condition in conditions:
            self._passed.clear()
            self._secured.pop(condition, None)

    def forget(self) -> None:
        """All verdicts, since the states have changed."""
        for known in (self._operations, self._hopeless, self._passed, self._secured, self.passing):
            known.clear()

    def look_closer(self) -> None:
        self._closely = not self.grids.designs.is_expensive
        self._operations = {
            key: known
            for key, known in self._operations.items()
            if not known or known.passes or known.violation_pu > _NEAR_MISS_PU
        }

    def failures(self, stage: int, built: Ints, most: int = 1, quick: bool = False) -> list[CheckFailure]:
        if (stage, rules.key(built)) in self._passed:
            return []
        critical = self.critical[stage]
        found = list(islice(filter(None, (self._failure(case, built) for case in critical)), most))
        if not (found or quick):
            found = list(islice((each for each in self.sweep(stage, built) if not each.is_wish), most))
            if not found:
                self._passed.add((stage, rules.key(built)))
        failed = [failure.state for failure in found]
        critical[:] = failed + [case for case in critical if case not in failed]
        return found

    def sweep(self, stage: int, built: Ints) -> Iterator[CheckFailure]:
        n_candidate = self.grids.designs.n_candidate
        for condition in self.conditions[stage]:
            more = built - self._secured.get(condition, built + 1)
            if more.min(initial=0) < 0 or more[:n_candidate].any() or condition not in self._secured:
                holds = True
                for failure in self._in_condition(condition, built):
                    yield failure
                    holds &= failure.is_wish or not self._failure(failure.state, built)
                if holds:
                    self._secured[condition] = built.copy()

    def fails(self, stage: int, built: Ints, quick: bool) -> bool:
        if (stage, rules.key(built)) in self._passed:
            return False
        for case in self.critical[stage]:
            if self._key(case, built) in self._hopeless or self._failure(case, built, GLANCE):
                self.critical[stage].sort(key=lambda other: other != case)
                return True
        return bool(self.failures(stage, built, quick=quick))

    def violation_pu(self, state: Case, built: Ints) -> float:
        failure = self._failure(state, built)
        return failure.violation_pu if failure else 0.0

    def relief(self, state: Case, built: Ints) -> Floats:
        operation = self.operation(state, built)
        return feedback.expected_relief(self.grids, operation) if operation else np.zeros(len(built))

    def usable_share(self, state: Case, built: Ints) -> Floats:
        return feedback.active_share(self.grids, self.operation(state, built))

    def overloads(self, state: Case, built: Ints) -> Floats:
        return feedback.overloads(self.grids, self.operation(state, built))

    def equipment_for(self, state: Case, built: Ints, price: Floats) -> Ints:
        grids, designs = self.grids, self.grids.designs
        free = built[designs.n_candidate :]
        if (
            not (operation := self.operation(state, built))
            or not self.relief(state, built)[designs.n_candidate :].any()
        ):
            return 0 * free
        states = self._states(state, np.r_[designs.plan(built), designs.equipment.most])
        if self.is_large and state.outage == INTACT:
            states[state] = states[state].with_reserve(RESERVES_PU[-2])
        starts = [solution.point for solution in operation.solutions]
        scale = _STEP_PRICE / (np.median(designs.equipment.cost / np.abs(grids.step_pu)) or price.max())
        steps, work = size_steps(
            [*states.values()],
            starts,
            grids.shunt_stepper,
            free,
            scale * price,
            self.clock,
            not (self.screen.is_selective or designs.is_expensive),
        )
        self._work += work
        return steps

    def intact(self, condition: int, built: Ints) -> AcOperation:
        operation = self.operation(Case(condition), built)
        assert operation is not None
        return operation

    def states(self, condition: int, built: Ints, caution: float = 1.0) -> dict[Case, AcState]:
        """The intact state, and those that share its controls."""
        grids, can_fail = self.grids, self.grids.can_fail(built)
        outages = [INTACT, *(outage for outage in self.contingencies.get(condition, ()) if can_fail[outage])]
        return {Case(condition, k): grids.state(condition, built, k, caution, is_led=True) for k in outages}

    def solve(self, states: list[AcState], starts: list[Floats], accuracy: Accuracy = QUICK) -> AcOperation:
        operation = find_operation(states, starts, self.clock, accuracy)
        self._work += operation.work
        return operation

    def add_contingencies(self, condition: int, built: Ints, intact: OperatingPoint) -> bool:
        """Take on the worst few outages without corrective action that `intact` does not survive, if there are any."""
        if condition in self.intact_only:
            return False
        known = self.contingencies.setdefault(condition, [])
        new = [k for k in self.screen.failing(condition, built, intact, correctable=False) if k not in known]
        known += new[:_NEW_CONTINGENCIES]
        return bool(new)

    def operation(self, case: Case, built: Ints, accuracy: Accuracy = QUICK) -> AcOperation | None:
        """None for an outage that passes: there are too many of those to keep."""
        key = self._key(case, built)
        if key not in self._operations:
            if not (states := self._states(case, built)):
                return None
            known = self._latest | self.passing if accuracy is GLANCE else self._latest
            starts = [start_for(state, known.get(k, known.get(Case(case.condition)))) for k, state in states.items()]
            if self.grids.designs.is_expensive and case in known:
                accuracy = replace(accuracy, radius=_WARM_RADIUS)
            operation = self.solve([*states.values()], starts, accuracy)
            if operation.is_estimate:
                self._hopeless.add(key)
                return operation
            if not operation.passes and operation.violation_pu <= (_NEAR_MISS_PU if self._closely else _HAIR_PU):
                operation = self.solve(
                    [*states.values()],
                    [each.point for each in operation.solutions],
                    replace(THOROUGH, radius=accuracy.radius),
                )
            self._keep(key, states, operation)
        return self._operations[key]

    def _keep(self, key: tuple[Case, int, bytes], cases: Iterable[Case], operation: AcOperation) -> None:
        solutions = dict(zip(cases, operation.solutions, strict=True))
        self._latest |= solutions
        if operation.passes:
            self.passing |= solutions
        self._operations[key] = None if operation.passes and key[0].outage != INTACT else operation

    def _in_condition(self, condition: int, built: Ints) -> Iterator[CheckFailure]:
        while True:
            if failure := self._failure(Case(condition), built):
                yield failure
                if self._failure(Case(condition), built):
                    return
            intact = self._with_reserve(condition, built)
            if not self.add_contingencies(condition, built, intact):
                break
        if condition not in self.intact_only:
            yield from self._in_outages(condition, built, intact)

    def _in_outages(self, condition: int, built: Ints, intact: OperatingPoint) -> Iterator[CheckFailure]:
        failing = self.screen.failing(condition, built, intact, correctable=True)
        is_hard = self.screen.is_selective and len(failing) > _MANY_FAILING and not self.contingencies.get(condition)
        if is_hard and self._reserve.get(condition) and (wish := self._failure(Case(condition, _WITH_RESERVE), built)):
            yield wish._replace(is_wish=True)
            del self._reserve[condition]
            failing = self.screen.failing(condition, built, self._with_reserve(condition, built), correctable=True)
        yield from self.uncorrected(condition, built, failing, _UNCURED if is_hard else len(failing))

    def uncorrected(self, condition: int, built: Ints, outages: list[int], most: int) -> Iterator[CheckFailure]:
        """Those of the outages that no action cures, until `most` have stayed so."""
        known = {k: self.passing[Case(condition, k)] for k in outages if Case(condition, k) in self.passing}
        cured, uncured = self.screen.surviving(condition, built, known), 0
        waiting = [outage for outage in outages if outage not in cured]
        while waiting and uncured < most:
            if failure := self._failure(case := Case(condition, waiting.pop(0)), built):
                yield failure
            if self._failure(case, built):
                uncured += 1
            elif self.is_large and len(waiting) > _FEW_WAITING:
                # The action for one outage often cures milder ones, which power flows tell faster than LPs.
                action = self._with_room(case, built)
                cured = self.screen.surviving(condition, built, dict.fromkeys(waiting, action))
                self.passing |= {Case(condition, outage): action for outage in cured}
                waiting = [outage for outage in waiting if outage not in cured]

    def _with_room(self, case: Case, built: Ints) -> OperatingPoint:
        """An action that keeps off the limits suits more outages."""
        action = self.passing[case]
        if self.screen.is_selective:
            return action
        state = self.grids.state(case.condition, built, case.outage)
        operation = self.solve([state.with_reserve(RESERVES_PU[-2]).derated(_ROOMY_LOADING)], [action.point], GLANCE)
        return replace(operation.solutions[0], state=state) if operation.passes else action

    def _with_reserve(self, condition: int, built: Ints) -> OperatingPoint:
        """A point on its limits fails nearly every outage and every similar step, so a large study keeps off them."""
        case, intact = Case(condition), self.intact(condition, built).solutions[0]
        if not self.is_large or self.contingencies.get(condition):
            return intact
        point = start_for(intact.state, self._latest.pop(Case(condition, _WITH_RESERVE), intact))
        for rank in range(self._reserve.get(condition, 0), len(RESERVES_PU)):
            operation = self.solve([intact.state.with_reserve(RESERVES_PU[rank])], [point], GLANCE)
            self._reserve[condition] = rank
            if operation.passes:
                intact = replace(operation.solutions[0], state=intact.state)
                self._keep(self._key(case, built), [case], replace(operation, solutions=(intact,)))
                break
        return intact

    def _states(self, case: Case, built: Ints) -> dict[Case, AcState]:
        if case.outage == INTACT:
            return self.states(case.condition, built)
        if case.outage == _WITH_RESERVE:
            return {case: self.grids.state(case.condition, built).with_reserve(RESERVES_PU[0])}
        exists = self.grids.can_fail(built)[case.outage]
        return {case: self.grids.state(case.condition, built, case.outage)} if exists else {}

    def _key(self, case: Case, built: Ints) -> tuple[Case, int, bytes]:
        return case, len(self.contingencies.get(case.condition, ())) if case.outage == INTACT else 0, rules.key(built)

    def _failure(self, case: Case, built: Ints, accuracy: Accuracy = QUICK) -> CheckFailure | None:
        operation = self.operation(case, built, accuracy)
        return CheckFailure(case, operation.violation_pu) if operation and not operation.passes else None
