"""A day as one state: the intact grid in each of its steps, linked by the stores' energy.

Every other check lets a store give its full power in any step, which is a relaxation. This one comes on top.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from ..operation.best_dispatch import LeastCost
from ..operation.energy import add_energy_balance
from ..operation.fictitious import Fictitious
from ..operation.loss_iteration import RESIDUAL_PU, LossIteration
from ..operation.lp import TOLERANCE_PU, is_cluttered
from ..operation.lp_pool import States
from ..operation.pricing import hourly_costs
from ..problem.grid import Floats, Ints
from ..problem.study import Plan, Study
from ..problem.timeline import Block, Timeline
from ..solver import Program
from .check import Check, Security, pays_to_screen

Kind = TypeVar("Kind", Fictitious, LeastCost)

_KEPT = 40  # LPs
_CYCLING_COST = 1e-6  # of the typical price, so that a store rests where it is of no use
_COST_PRECISION = 1e-7


class _Day(Generic[Kind]):
    """The operation LPs of all steps in one program. It is a `LossyLp`."""

    def __init__(self, kind: type[Kind], states: States, indices: list[int], circuits: Ints) -> None:
        study, self._states, self.program = states.study, states, Program(states.clock)
        assert study.grid.stores
        self.stores, self.cuts_first = study.grid.stores, kind.cuts_first
        conditions = (study.conditions[index] for index in indices)
        self.steps: list[Kind] = [
            kind(study, [each], circuits, states.clock, program=self.program) for each in conditions
        ]
        self.injections, self.networks = self.steps[0].injections, self.steps[0].networks
        self.energy = add_energy_balance(self.program, self.stores, [step.injections for step in self.steps])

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

    def guard(self) -> bool:
        """Under preventive security, add the outages that the last solution does not survive. Says whether any."""
        broken = [(step, outage) for step in self.steps for outage in self._states.broken(step)]
        for step, outage in broken:
            step.guard(outage)
        return bool(broken)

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
        return sum(step.unserved() for step in self.steps) if self.cuts_first else self.steps[0].missing()


class Days:
    """A day goes by any of its conditions."""

    def __init__(self, states: States) -> None:
        self._states, self._study = states, states.study
        self._security = Security(states.study, states.clock)
        self._known: dict[tuple[type, int], Any] = {}

    def doubtful(self, stage: int, circuits: Ints) -> list[int]:
        """The stage's days, but for those that power flows show to hold while the stores rest."""
        study, indices = self._study, self._study.timeline.in_stage(stage)
        if pays_to_screen(study, len(indices)) and self._security.can_check(circuits):
            resting = ((part, _held(study, block, 0.0, 0.0)) for part, block in self._security.blocks(stage))
            failing = [part[Check(self._security, circuits, block).intact.columns] for part, block in resting]
            indices = np.concatenate(failing)
        return np.unique(study.timeline.day[indices]).tolist()

    def shortfall(self, condition: int, circuits: Ints) -> float:
        day, nothing = self._day(Fictitious, condition, circuits), np.zeros(len(self._study.candidates), int)
        while self._carry(day, circuits, nothing, self._study.candidates.cost):
            if (unserved := sum(step.unserved() for step in day.steps)) or not day.guard():
                return unserved
        return 1.0 + float(day.injections.condition.sheddable_pu.sum())

    def carry(self, condition: int, circuits: Ints, room: Ints, cost: Floats) -> Floats | None:
        """As `Fictitious.carry`. A battery's fictitious energy counts as the flow of as many circuits."""
        day = self._day(Fictitious, condition, circuits)
        if not self._carry(day, circuits, room, cost):
            return None
        carried, new = np.max([step.carried() for step in day.steps], axis=0), day.stores.branch >= 0
        more = (day.program.values[day.energy.size] - day.stores.sizes(circuits)) * day.stores.power_pu
        np.maximum.at(carried, self._candidates(day), more[new])
        return carried

    def operating_cost(self, stage: int, circuits: Ints) -> float:
        study, total = self._study, 0.0
        for first in np.unique(study.timeline.day[study.timeline.in_stage(stage)]).tolist():
            for step in self._best(first, circuits).steps:
                condition = step.injections.condition
                total += condition.hours * float(hourly_costs(study, condition, step.dispatch()).sum())
        return total

    def schedule(self, plan: Plan) -> tuple[Floats, Floats]:
        """Conditions x stores: the best output, and the energy after it."""
        study, timeline = self._study, self._study.timeline
        assert study.grid.stores
        output, level = np.zeros((2, len(timeline), len(study.grid.stores.unit)))
        for stage, built in enumerate(plan):
            circuits, every = study.circuits(built), np.unique(timeline.day[timeline.in_stage(stage)]).tolist()
            for first in every if study.prices_operation else self.doubtful(stage, circuits):
                if (day := self._best(first, circuits)).steps[0].solved:
                    values, rows = day.program.values, timeline.day_of(first)
                    output[rows] = [values[step.injections.output[day.stores.unit]] for step in day.steps]
                    level[rows] = values[day.energy.level] - values[day.energy.level].min(axis=0)
        return output, level

    def _best(self, first: int, circuits: Ints) -> _Day[Any]:
        """Solved for the least cost; should that fail at the edge of feasibility, for the least shedding."""
        study = self._study
        self.shortfall(first, circuits)
        least, day = self._day(Fictitious, first, None), self._day(LeastCost, first, circuits)
        if not least.steps[0].solved:
            return least
        hours = np.array([step.injections.condition.hours for step in day.steps]) + 1e-100
        for step, known, share in zip(day.steps, least.steps, hours / hours.mean(), strict=True):
            held = known.dispatch()
            shed = max(held.shed_pu.sum(), study.shed_limit_pu if study.prices.shed else 0.0)
            step.cap(*(float(amount) * bool(amount > TOLERANCE_PU / 10) for amount in (shed, held.spill_pu.sum())))
            step.weigh(share)
            if not study.prices_operation:
                day.program.set_costs(step.injections.shed, 1.0)
        day.program.set_costs(day.energy.charge.ravel(), _CYCLING_COST)
        load = sum(float(step.injections.condition.sheddable_pu.sum()) for step in day.steps)
        while day.solve(_COST_PRECISION * max(load, 1e-3)):
            if not day.guard():
                return day
        return least

    def _carry(self, day: _Day[Fictitious], circuits: Ints, room: Ints, cost: Floats) -> bool:
        price = [step.offer(room, cost) for step in day.steps][-1]
        new, which = day.stores.branch >= 0, self._candidates(day)
        sizes = day.stores.sizes(circuits)[new]
        day.program.set_bounds(day.energy.size[new], sizes, sizes + room[which])
        weight = price[which] * day.stores.power_pu[new] * (room[which] > 0)
        day.program.set_costs(day.energy.size[new], weight)
        day.program.offset = -float(weight @ sizes)
        return day.solve(TOLERANCE_PU, enough=TOLERANCE_PU)

    def _candidates(self, day: _Day[Any]) -> Ints:
        return np.searchsorted(self._study.candidates.branch, day.stores.branch[day.stores.branch >= 0])

    def _day(self, kind: type[Kind], condition: int, circuits: Ints | None) -> _Day[Kind]:
        """Without `circuits`, as it was left."""
        indices = self._study.timeline.day_of(condition)
        day = self._known.pop((kind, indices[0]), None)
        if circuits is not None:
            if day is None or is_cluttered(day.program, [each for step in day.steps for each in step.losses]):
                day = _Day(kind, self._states, indices, circuits)
            day.set_circuits(circuits)
        self._known[kind, indices[0]] = day
        if len(self._known) > _KEPT:
            del self._known[next(iter(self._known))]
        return day


def on_schedule(study: Study, output_pu: Floats) -> Study:
    """The study with its stores held at these outputs, as closely as the losses are known."""
    leeway_pu = TOLERANCE_PU / 100 if study.losses == "none" else RESIDUAL_PU
    timeline = study.timeline
    held = Timeline(timeline.stage, timeline.hours, _Scheduled(study, output_pu, leeway_pu))
    return replace(study, grid=replace(study.grid, stores=None), conditions=tuple(held) if study.exhaustive else held)


@dataclass(frozen=True)
class _Scheduled:
    study: Study
    output_pu: Floats
    leeway_pu: float

    def __call__(self, which: Ints) -> Block:
        return _held(self.study, self.study.timeline.block(which), self.output_pu[which], self.leeway_pu)


def _held(study: Study, block: Block, output_pu: Floats | float, leeway_pu: float) -> Block:
    assert study.grid.stores
    unit, (low, high, schedule) = study.grid.stores.unit, (values.copy() for values in block[2:5])
    leeway = leeway_pu * (np.abs(output_pu) > 0)
    low[:, unit], high[:, unit], schedule[:, unit] = output_pu - leeway, output_pu + leeway, output_pu
    return block._replace(min_output_pu=low, max_output_pu=high, scheduled_pu=schedule)
