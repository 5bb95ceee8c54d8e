"""A planning problem: a grid, what may be built on it, and the operating states that it must serve.

An operating state is a `Condition` (load and generator limits), a set of circuits and perhaps an `Outage`.
A plan is feasible when all its states are. A static study has one stage and one condition.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from .corridors import Corridors, corridors_of
from .grid import Floats, Grid, Ints, Mask
from .timeline import Condition as Condition
from .timeline import Timeline

Plan = Ints
"""Stages x candidates: the new circuits standing in each stage, so no column ever falls."""

LossModel = Literal["none", "two_phase", "consistent"]


@dataclass(frozen=True)
class Outage:
    """One circuit of each of `branches` fails (three for a three-winding transformer), and so do the `units`."""

    branches: tuple[int, ...] = ()
    units: tuple[int, ...] = ()
    whole: bool = False  # all circuits of the branches fail
    corrective: bool = False  # there is time to redispatch, even under preventive security


class State(NamedTuple):
    """A condition and perhaps an outage, by index. The intact state includes any preventive contingencies."""

    condition: int
    outage: int | None = None
    linked: bool = (
        False  # along with the intact grid in all conditions of that one's `Timeline.span`, which stores link
    )


def applies(outage: Outage, circuits: Ints) -> bool:
    """Whether there is anything to fail."""
    return bool(outage.units) or any(circuits[branch] for branch in outage.branches)


def after(circuits: Ints, outage: Outage) -> Ints:
    """The circuits left in service."""
    left = circuits.copy()
    for branch in outage.branches:
        left[branch] = 0 if outage.whole else max(left[branch] - 1, 0)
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

    @cached_property
    def rivals(self) -> sp.csr_matrix:
        """Candidates x candidates: 1 where two exclude each other."""
        pairs = np.array([pair for group in self.exclusive for pair in permutations(group.tolist(), 2)], int)
        return sp.csr_matrix((np.ones(len(pairs)), tuple(pairs.reshape(-1, 2).T)), shape=(len(self), len(self)))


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
    conditions: Sequence[Condition]  # at least one for each stage
    losses: LossModel = "none"
    prices: Prices = Prices()
    shed_limit_pu: float = 0.0  # in each intact state; inf where only its price limits shedding
    outage_shed_limit_pu: float = 0.0
    outages: tuple[Outage, ...] = ()  # an outage of a branch without circuits is passed over
    preventive: bool = False  # one dispatch serves the intact grid and every branch outage
    redispatch_pu: float = 0.0  # by which that dispatch may still move after one
    exhaustive: bool = True  # whether a result holds every condition's best dispatch, which takes LPs for each
    step_hours: Floats | None = None  # how long each condition lasts in a year

    @cached_property
    def durations(self) -> Floats:
        """Per condition, its hours in a year."""
        return self.timeline.hours if self.step_hours is None else self.step_hours

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline.of(self.conditions)

    @cached_property
    def priced_conditions(self) -> list[int]:
        """Those whose dispatch counts in the objective."""
        counted = (self.timeline.hours > 0) | self.exhaustive
        return np.flatnonzero(counted).tolist() if self.prices_operation else []

    @cached_property
    def failing_branch(self) -> Ints:
        """For each outage, the one AC branch that it concerns, or else -1."""
        simple = [len(o.branches) == 1 and not (o.units or o.whole or o.corrective) for o in self.outages]
        branch = np.array([o.branches[0] if one else -1 for o, one in zip(self.outages, simple, strict=True)], int)
        return np.where(self.grid.branches.is_link[branch], -1, branch) if len(self.grid.branches) else branch

    @cached_property
    def fails_link(self) -> Mask:
        """For each outage."""
        return np.array([self.grid.branches.is_link[list(outage.branches)].any() for outage in self.outages], bool)

    def is_preventive(self, outage: int | Outage | None) -> bool:
        """Whether the intact grid's dispatch must survive this outage, so that it is no state of its own."""
        if not self.preventive or outage is None:
            return False
        outage = outage if isinstance(outage, Outage) else self.outages[outage]
        return not (outage.units or outage.corrective)

    @property
    def corridors(self) -> Corridors:
        return corridors_of(self.grid)

    @property
    def n_stage(self) -> int:
        return len(self.discounts)

    @cached_property
    def prices_operation(self) -> bool:
        prices = self.prices
        priced = (prices.losses and self.losses != "none") or prices.shed or prices.curtailment
        return bool(priced) or self.grid.units.are_priced

    @cached_property
    def has_losses(self) -> bool:
        """A link has its losses under every loss model."""
        return self.losses != "none" or bool(self.grid.branches.link_loss.any())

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

    def links_steps(self, circuits: Ints) -> bool:
        """Whether any store is in service."""
        return bool(self.grid.stores and self.grid.stores.sizes(circuits).any())

    @cached_property
    def _has_replacements(self) -> bool:
        return bool((self.candidates.replaces >= 0).any())
