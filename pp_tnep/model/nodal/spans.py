"""A span of steps as one state: the intact grid in each of them, linked by the stores' energy.

A search tries it on many similar plans. It knows nothing of outages, so it is a relaxation.
"""

from __future__ import annotations

import numpy as np

from ..clock import Clock
from ..problem.dispatch import TOLERANCE_PU
from ..problem.grid import Floats, Ints
from ..problem.study import Study
from ..solver import Program
from .energy import add_energy_balance
from .fictitious import Fictitious
from .loss_iteration import LossIteration
from .lp import is_cluttered

_KEPT = 40  # LPs


class _Span:
    """The fictitious networks of all steps in one program. It is a `LossyLp`."""

    def __init__(self, study: Study, clock: Clock, indices: list[int], circuits: Ints) -> None:
        assert study.grid.stores
        self.stores, self.program = study.grid.stores, Program(clock)
        conditions = (study.conditions[index] for index in indices)
        self.steps = [Fictitious(study, [each], circuits, clock, program=self.program) for each in conditions]
        self.injections, self.networks = self.steps[0].injections, self.steps[0].networks
        self.energy = add_energy_balance(
            self.program, self.stores, [step.injections for step in self.steps], study.timeline.is_whole(indices)
        )

    def set_circuits(self, circuits: Ints) -> None:
        for step in self.steps:
            step.set_state(step.injections.condition, circuits)
        self.program.set_bounds(self.energy.size, *np.tile(self.stores.sizes(circuits), (2, 1)))

    def solve(self, precision: float, enough: float | None = None) -> bool:
        losses = [each for step in self.steps for each in step.losses]
        solved = LossIteration(self, losses).solve(precision, enough) if losses else self.solve_linear(precision)
        for step in self.steps:
            step.solved = solved
        return solved

    @property
    def objective(self) -> float:
        return self.program.objective

    def set_loads(self) -> None:
        for step in self.steps:
            step.set_loads()

    def solve_linear(self, precision: float) -> bool:
        while self.program.solve():
            values = self.program.values
            if not any([step.refine(precision / len(self.steps), values) for step in self.steps]):  # noqa: C419
                return True
        return False

    def missing(self) -> float:
        return self.steps[0].missing()


class Spans:
    """A span goes by any of its conditions."""

    def __init__(self, study: Study, clock: Clock) -> None:
        self._study, self._clock = study, clock
        self._known: dict[int, _Span] = {}

    def shortfall(self, condition: int, circuits: Ints) -> float:
        span, nothing = self._span(condition, circuits), np.zeros(len(self._study.candidates), int)
        if self._carry(span, circuits, nothing, self._study.candidates.cost):
            return sum(step.unserved() for step in span.steps)
        if self._study.losses == "consistent":  # they may only have failed to converge, which the engine will tell
            return 0.0
        return 1.0 + float(span.injections.condition.sheddable_pu.sum())

    def carry(self, condition: int, circuits: Ints, room: Ints, cost: Floats) -> Floats | None:
        """As `Fictitious.carry`. A battery's fictitious energy counts as the flow of as many circuits."""
        span = self._span(condition, circuits)
        if not self._carry(span, circuits, room, cost):
            return None
        carried, new = np.max([step.carried() for step in span.steps], axis=0), span.stores.branch >= 0
        more = (span.program.values[span.energy.size] - span.stores.sizes(circuits)) * span.stores.power_pu
        np.maximum.at(carried, self._candidates(span), more[new])
        return carried

    def _carry(self, span: _Span, circuits: Ints, room: Ints, cost: Floats) -> bool:
        price = [step.offer(room, cost) for step in span.steps][-1]
        new, which = span.stores.branch >= 0, self._candidates(span)
        sizes = span.stores.sizes(circuits)[new]
        span.program.set_bounds(span.energy.size[new], sizes, sizes + room[which])
        weight = price[which] * span.stores.power_pu[new] * (room[which] > 0)
        span.program.set_costs(span.energy.size[new], weight)
        span.program.offset = -float(weight @ sizes)
        return span.solve(TOLERANCE_PU, enough=TOLERANCE_PU)

    def _candidates(self, span: _Span) -> Ints:
        return np.searchsorted(self._study.candidates.branch, span.stores.branch[span.stores.branch >= 0])

    def _span(self, condition: int, circuits: Ints) -> _Span:
        indices = self._study.timeline.span_of(condition)
        span = self._known.pop(indices[0], None)
        if span is None or is_cluttered(span.program, [each for step in span.steps for each in step.losses]):
            span = _Span(self._study, self._clock, indices, circuits)
        span.set_circuits(circuits)
        self._known[indices[0]] = span
        if len(self._known) > _KEPT:
            del self._known[next(iter(self._known))]
        return span
