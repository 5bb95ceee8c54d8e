"""A planning problem: a grid, what may be built on it, and the operating states that it must serve.

An operating state is a `Condition` (load and generator limits), a set of circuits and perhaps an `Outage`.
A plan is feasible when all its states are. A static study has one stage and one condition.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from .grid import Floats, Grid, Ints

Plan = Ints
"""Stages x candidates: the new circuits standing in each stage, so no column ever falls."""

LossModel = Literal["none", "two_phase", "consistent"]


@dataclass(frozen=True, eq=False)
class Condition:
    """The load and the generator limits of one scenario in one stage."""

    stage: int
    hours: float  # its weight in the objective: discount x years x hours a year
    load_pu: Floats  # per bus: consumption less generation, of all that is not dispatched
    sheddable_pu: Floats  # per bus: the consumption alone, so at least 0 and at least `load_pu`
    min_output_pu: Floats  # per unit; may be -inf
    max_output_pu: Floats  # per unit; may be inf
    scheduled_pu: Floats  # per unit, or NaN; where nothing else decides the dispatch, it stays close to this


@dataclass(frozen=True)
class Outage:
    """One circuit of each of `branches` fails (three for a three-winding transformer), or else one unit does."""

    branches: tuple[int, ...] = ()
    unit: int | None = None


class State(NamedTuple):
    """A condition and perhaps an outage, by index. Under preventive security the intact state guards the branches."""

    condition: int
    outage: int | None = None


def applies(outage: Outage, circuits: Ints) -> bool:
    """Whether there is anything to fail."""
    return outage.unit is not None or any(circuits[branch] for branch in outage.branches)


def after(circuits: Ints, outage: Outage) -> Ints:
    """The circuits left in service."""
    left = circuits.copy()
    for branch in outage.branches:
        left[branch] = max(left[branch] - 1, 0)
    return left


@dataclass(frozen=True, eq=False)
class Candidates:
    branch: Ints  # each candidate's own row of `Branches`
    cost: Floats  # per circuit
    at_least: Plan  # committed projects
    at_most: Plan  # 0 before a candidate's earliest stage
    replaces: Ints  # the existing branch that leaves service, whole, with the first new circuit; or -1
    exclusive: tuple[Ints, ...] = ()  # at most one candidate of each is built; those that replace one branch form one

    def __len__(self) -> int:
        return len(self.branch)


@dataclass(frozen=True)
class Prices:
    """For an hour at 1 pu, in the candidates' currency."""

    losses: float = 0.0
    shed: float = 0.0
    curtailment: float = 0.0


@dataclass(frozen=True, eq=False)
class Study:
    grid: Grid
    candidates: Candidates
    discounts: Floats  # per stage
    budgets: Floats  # per stage, undiscounted; inf for none
    conditions: tuple[Condition, ...]  # at least one for each stage
    losses: LossModel = "none"
    prices: Prices = Prices()
    shed_limit_pu: float = 0.0  # in each intact state; inf where only its price limits shedding
    outage_shed_limit_pu: float = 0.0
    outages: tuple[Outage, ...] = ()  # an outage of a branch without circuits is passed over
    preventive: bool = False  # one dispatch serves the intact grid and every branch outage

    @property
    def n_stage(self) -> int:
        return len(self.discounts)

    @cached_property
    def prices_operation(self) -> bool:
        units = self.grid.units
        costs = (units.quadratic, units.linear, units.constant, units.piece_slope, units.piece_intercept)
        prices = self.prices
        priced = (prices.losses and self.losses != "none") or prices.shed or prices.curtailment
        return bool(priced) or any(cost.any() for cost in costs)

    @cached_property
    def has_budget(self) -> bool:
        return bool(np.isfinite(self.budgets).any())

    @cached_property
    def standing_cost(self) -> Floats:
        """Stages x candidates: the cost of a circuit's standing in each stage, which sums to its discounted cost."""
        return np.outer(-np.diff(self.discounts, append=0.0), self.candidates.cost)

    def investment(self, plan: Plan) -> float:
        return float(self.discounts @ self.spending(plan))

    def spending(self, plan: Plan) -> Floats:
        """What each stage spends, undiscounted."""
        spent = plan @ self.candidates.cost
        spent[1:] = spent[1:] - spent[:-1]
        return spent

    def circuits(self, built: Ints) -> Ints:
        """The circuits in service on each branch, given one stage of a plan."""
        circuits = self.grid.branches.existing.copy()
        circuits[self.candidates.branch] = built
        if self._has_replacements:
            circuits[self.candidates.replaces[(built > 0) & (self.candidates.replaces >= 0)]] = 0
        return circuits

    @cached_property
    def _has_replacements(self) -> bool:
        return bool((self.candidates.replaces >= 0).any())
