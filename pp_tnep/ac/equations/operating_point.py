"""Finding an AC operating point within all limits, or the one that breaks them least, by successive LPs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...model.clock import Clock
from ...model.problem.grid import Floats, Ints
from ...model.solver import Program
from .balance import AcState
from .linearisation import Linearisation
from .network import Complexes

PASSING_PU = 5e-5  # a violation that the margins in `AcState` absorb
_SMALL_PU = 0.02
_WHOLE = 1e-6


@dataclass(frozen=True)
class Accuracy:
    goal_pu: float  # the violation at which to stop
    settled: float  # give up once two steps expect the same violation, to within this share
    steps: int
    rounding_trials: int
    rounds_failures: bool = False
    hopeless_pu: float = np.inf  # give up at once if a step expects more violation than this
    radius: float = 1.0  # of the first step; a smaller one takes far fewer pivots, if the start is good


QUICK = Accuracy(PASSING_PU, 0.15, 12, 3)
GLANCE = replace(QUICK, hopeless_pu=0.03)
THOROUGH = Accuracy(2e-7, 0.002, 40, 24, rounds_failures=True)


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """One state's point, and what more of each thing would do to the violation."""

    state: AcState
    point: Floats
    prices: Complexes  # per node, for more load
    limit_prices: Floats  # per two-port in service, for a lower rating


@dataclass(frozen=True, eq=False)
class AcOperation:
    """A solution for each of the states that share their controls; mostly there is just one."""

    solutions: tuple[OperatingPoint, ...]
    violation_pu: float
    work: float  # by the sizes of the LPs: about a millisecond each unit, but the same on every machine
    is_estimate: bool = False  # it was given up as hopeless, so the point and the prices mean little

    @property
    def passes(self) -> bool:
        return self.violation_pu <= PASSING_PU

    @property
    def point(self) -> Floats:
        return self.solutions[0].point


def start_for(state: AcState, earlier: OperatingPoint | None = None) -> Floats:
    """An earlier solution is a good start, but its angles mean nothing between islands that have since been joined."""
    if earlier is None:
        return state.with_dc_angles(state.network.scheduled_point())
    before = earlier.state
    same_islands = np.array_equal(*before.island[state.ends]) and before.live[state.live].all()
    return earlier.point if same_islands else state.with_dc_angles(earlier.point)


def find_operation(
    states: Sequence[AcState], starts: Sequence[Floats], clock: Clock, accuracy: Accuracy = QUICK
) -> AcOperation:
    """The first state's controls serve the other states too. Taps and shunts end at whole positions if it passes."""
    relaxed = _descend(states, starts, clock, accuracy)
    if not (accuracy.rounds_failures or relaxed.passes):
        return relaxed
    rounding = _Rounding(starts[0][states[0].network.position], clock, replace(accuracy, hopeless_pu=np.inf))
    operation = rounding.whole(relaxed)
    return replace(operation, work=relaxed.work + rounding.work)


def program_for(
    parts: Sequence[Linearisation],
    radius: float,
    reluctance: float,
    clock: Clock,
    charges: tuple[Ints, Floats, Floats, Floats] | None = None,
) -> Program:
    """One step's LP. The first part leads, and `charges` are the arguments of its `charge`."""
    program = Program(clock)
    # Perturbed costs would swamp those of moving a control, and take up to twenty times the pivots.
    program.set_options(dual_simplex_cost_perturbation_multiplier=0.0)
    for part in parts:
        part.write(program, radius, reluctance, None if part is parts[0] else parts[0])
    if charges:
        parts[0].charge(*charges)
    basis = [(part.power_flow_basis(), part.limit_rows) for part in parts]
    program.start_from(*(np.concatenate(same) for same in zip(*basis, strict=True)))
    return program


def work_of(program: Program) -> float:
    return 2 + program.n_rows / 100 + (program.n_rows / 250) ** 2


def _descend(states: Sequence[AcState], starts: Sequence[Floats], clock: Clock, accuracy: Accuracy) -> AcOperation:
    """Every step is taken: what it gets wrong is of second order, and the next one mends it.

    A step that falls well short of its promise halves the controls' room to move.
    """
    parts = [Linearisation(state, start) for state, start in zip(states, starts, strict=True)]
    violation, radius, work = sum(part.violation_pu for part in parts), accuracy.radius, 0.0
    expected = least = np.inf
    reluctance = 1.0
    best: tuple[OperatingPoint, ...] = ()
    for step in range(accuracy.steps):
        program = program_for(parts, radius, reluctance, clock)
        work += work_of(program)
        if not program.solve():
            violation = max(violation, 2 * PASSING_PU)  # the point may break the rules that only the LP holds
            break
        duals = program.duals
        outcomes = np.array([part.read(program.values, duals) for part in parts])
        before, expected, moved = expected, outcomes[:, 0].sum(), outcomes[0, 1]
        last, violation = violation, sum(part.violation_pu for part in parts)
        if violation <= accuracy.goal_pu or last / 2 < violation <= PASSING_PU / 5:
            break
        if expected > accuracy.hopeless_pu:
            return AcOperation((), float(expected), work, is_estimate=True)
        agrees = max(abs(expected - before), abs(violation - expected) / 5) <= accuracy.settled * expected
        if reluctance == 1 and accuracy.goal_pu < expected < _SMALL_PU:
            reluctance = 0.02  # so small a violation may be cheaper than the moves that would cure it
        elif agrees and expected > accuracy.goal_pu:
            violation = expected if expected > PASSING_PU else violation
            break
        if step and violation - expected > 0.5 * abs(last - expected):
            radius = 0.5 * np.clip(moved, 0.3 * radius, radius)
        elif moved >= 0.99 * radius and violation < least and expected > accuracy.goal_pu:
            radius = min(2 * radius, 1.0)
        if violation < least:
            least, best = violation, _solutions(parts)
    else:  # the steps have run out, perhaps in the middle of a bad one
        return AcOperation(best or _solutions(parts), float(min(least, violation)), work)
    return AcOperation(_solutions(parts), float(violation), work)


def _solutions(parts: Sequence[Linearisation]) -> tuple[OperatingPoint, ...]:
    return tuple(OperatingPoint(part.state, part.point, part.prices, part.limit_prices) for part in parts)


class _Rounding:
    """From an operation with fractional taps and steps to one with whole ones."""

    def __init__(self, start: Floats, clock: Clock, accuracy: Accuracy) -> None:
        self._start, self._clock, self._accuracy = start, clock, accuracy
        self.work = 0.0

    def whole(self, relaxed: AcOperation) -> AcOperation:
        """Round all at once. If that alone makes it fail, fix one at a time, and let the others make up for it."""
        best = self._all_at_once(relaxed)
        for _ in range(self._accuracy.rounding_trials if relaxed.passes else 0):
            if best.passes:
                break
            position = _positions(relaxed)
            error = position - np.round(position)
            worst = np.abs(error).argmax(axis=0, keepdims=True)
            choices = np.round(position[worst]) + np.array([[0.0], np.sign(error[worst])])
            attempts = (self._fixing(relaxed, worst, choice) for choice in choices)
            if (passing := next((attempt for attempt in attempts if attempt.passes), None)) is None:
                break
            relaxed = passing
            best = min(best, self._all_at_once(relaxed), key=lambda operation: operation.violation_pu)
        return best

    def _all_at_once(self, relaxed: AcOperation) -> AcOperation:
        """A stepper has moved no further than it had to, so the next whole position onwards is tried first."""
        position = _positions(relaxed)
        nearest = np.round(position)
        fractional = np.abs(position - nearest) > _WHOLE
        if not fractional.any():
            return relaxed
        onwards = np.where(fractional, np.where(position > self._start, np.ceil(position), np.floor(position)), nearest)
        everyone = np.arange(len(position))
        first = self._fixing(relaxed, everyone, onwards)
        if first.violation_pu <= max(PASSING_PU, relaxed.violation_pu * 1.05) or np.array_equal(onwards, nearest):
            return first
        return min(first, self._fixing(relaxed, everyone, nearest), key=lambda operation: operation.violation_pu)

    def _fixing(self, operation: AcOperation, steppers: Ints, positions: Floats) -> AcOperation:
        states = [solution.state for solution in operation.solutions]
        states[0] = states[0].with_fixed(states[0].network.position.start + steppers, positions)
        fixed = _descend(states, [solution.point for solution in operation.solutions], self._clock, self._accuracy)
        self.work += fixed.work
        return fixed


def _positions(operation: AcOperation) -> Floats:
    return operation.point[operation.solutions[0].state.network.position]
