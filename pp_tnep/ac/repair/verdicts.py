"""Cached AC verdicts on designs, by the package's own equations."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from ...model.clock import Clock
from ...model.problem.grid import Floats, Ints
from ...search import rules
from ..equations.balance import State
from ..equations.operating_point import QUICK, Accuracy, Operation, Solution, find_operation, start_for
from .design import INTACT, AcStudy

_NEW_GUARDS = 2  # outages added to the preventive problem before it is solved again


class Case(NamedTuple):
    """A condition with its own controls: intact, or after the outage of an asset."""

    condition: int
    outage: int = INTACT


class Failure(NamedTuple):
    case: Case
    operation: Operation


class Judge:
    """Most cases never decide anything. Those that have failed some design are `critical`, and are tried first.

    An outage without corrective action is no case of its own. Once it has failed, it is one of its condition's
    `guards`: a further state that the intact grid's controls must serve.
    """

    def __init__(self, study: AcStudy, clock: Clock) -> None:
        self.study, self.clock = study, clock
        self.accuracy: Accuracy = QUICK
        self.work = 0.0
        conditions = study.dc.conditions
        by_load = sorted(range(len(conditions)), key=lambda index: -conditions[index].load_pu.sum())
        self.conditions = [[k for k in by_load if conditions[k].stage == stage] for stage in range(study.dc.n_stage)]
        self.critical = [[Case(indices[0])] for indices in self.conditions]
        self.guards: list[list[int]] = [[] for _ in conditions]
        self._latest: dict[Case, Solution] = {}
        self._operations: dict[tuple[Case, int, bytes], Operation | None] = {}
        self._passed: set[tuple[int, bytes]] = set()

    def look_closer(self, accuracy: Accuracy) -> None:
        """Forget the failures, and judge with `accuracy` from now on."""
        self.accuracy = accuracy
        self._operations = {key: known for key, known in self._operations.items() if not known or known.passes}

    def failures(self, stage: int, built: Ints, most: int = 1, quick: bool = False) -> list[Failure]:
        """Up to `most` cases that fail in the stage. A quick verdict tries the critical ones only."""
        if (stage, rules.key(built)) in self._passed:
            return []
        critical, found = self.critical[stage], []
        for failure in self._sweep(stage, built, quick):
            found.append(failure)
            if len(found) == most:
                break
        failed = [failure.case for failure in found]
        critical[:] = failed + [case for case in critical if case not in failed]
        if not (found or quick):
            self._passed.add((stage, rules.key(built)))
        return found

    def violation_pu(self, case: Case, built: Ints) -> float:
        failure = self._failure(case, built)
        return failure.operation.violation_pu if failure else 0.0

    def intact(self, condition: int, built: Ints) -> Operation:
        operation = self._operation(Case(condition), built)
        assert operation is not None
        return operation

    def latest(self, condition: int, outage: int) -> Solution | None:
        return self._latest.get(Case(condition, outage))

    def states(self, condition: int, built: Ints, caution: float = 1.0) -> dict[Case, State]:
        """The intact state, and those that share its controls."""
        circuits = self.study.circuits(built)
        outages = [INTACT, *(outage for outage in self.guards[condition] if circuits[outage])]
        return {Case(condition, outage): self.study.state(condition, built, outage, caution) for outage in outages}

    def solve(self, states: list[State], starts: list[Floats], accuracy: Accuracy | None = None) -> Operation:
        operation = find_operation(states, starts, self.clock, accuracy or self.accuracy)
        self.work += operation.work
        return operation

    def unguarded(self, condition: int, built: Ints, intact: Solution, caution: float = 1.0) -> list[int]:
        """The first few outages without corrective action that the controls of `intact` do not survive."""
        study, circuits, failing = self.study, self.study.circuits(built), []
        for outage in study.outages[~study.correctable].tolist():
            if circuits[outage] and outage not in self.guards[condition]:
                state = study.state(condition, built, outage, caution).held_at(intact.point)
                if not self.solve([state], [start_for(state, intact)]).passes:
                    failing.append(outage)
                    if len(failing) == _NEW_GUARDS:
                        break
        return failing

    def _sweep(self, stage: int, built: Ints, quick: bool) -> Iterator[Failure]:
        critical = list(self.critical[stage])
        clean = True
        for failure in filter(None, (self._failure(case, built) for case in critical)):
            clean = False
            yield failure
        if quick or not clean:
            return
        for condition in self.conditions[stage]:
            while (intact := self.intact(condition, built)).passes:
                if not (failing := self.unguarded(condition, built, intact.solutions[0])):
                    break
                self.guards[condition] += failing
            else:
                yield Failure(Case(condition), intact)
                continue
            cases = (Case(condition, outage) for outage in self.study.outages[self.study.correctable].tolist())
            yield from filter(None, (self._failure(case, built) for case in cases))

    def _failure(self, case: Case, built: Ints) -> Failure | None:
        operation = self._operation(case, built)
        return Failure(case, operation) if operation and not operation.passes else None

    def _operation(self, case: Case, built: Ints) -> Operation | None:
        """None for an outage that passes: there are too many of those to keep."""
        key = (case, len(self.guards[case.condition]) if case.outage == INTACT else 0, rules.key(built))
        if key not in self._operations:
            if case.outage == INTACT:
                states = self.states(case.condition, built)
            elif self.study.circuits(built)[case.outage]:
                states = {case: self.study.state(case.condition, built, case.outage)}
            else:
                return None
            intact = self._latest.get(Case(case.condition))
            starts = [start_for(state, self._latest.get(one, intact)) for one, state in states.items()]
            operation = self.solve(list(states.values()), starts)
            self._latest.update(zip(states, operation.solutions, strict=True))
            self._operations[key] = None if operation.passes and case.outage != INTACT else operation
        return self._operations[key]
