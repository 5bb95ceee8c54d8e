"""What the search asks of a further check, and the designs that it asks about."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from ...model.problem.grid import Floats, Ints
from ...model.problem.simpler import without_prices
from ...model.problem.study import Study
from .. import rules

_EXPENSIVE_BUSES = 1000

Design = Ints
"""Stages x (candidates, then equipment): the circuits and the steps of equipment standing in each stage."""


class CheckFailure(NamedTuple):
    state: Any  # as the check names it
    violation_pu: float
    is_wish: bool = False  # no failure of the design, but equipment for it would spare many


class Check(Protocol):
    """`built` is one stage of a design. A quick verdict tries only the states that have failed before."""

    @property
    def work(self) -> float:
        """Spent so far, in units of about a millisecond that are the same on every machine."""

    def failures(self, stage: int, built: Ints, most: int = 1, quick: bool = False) -> list[CheckFailure]: ...

    def sweep(self, stage: int, built: Ints) -> Iterator[CheckFailure]:
        """Every state that fails. The caller may add equipment to `built` in between."""

    def fails(self, stage: int, built: Ints, quick: bool) -> bool:
        """For a design that has lost an element. It may judge by a first estimate."""

    def violation_pu(self, state: Any, built: Ints) -> float:
        """0 if the state holds."""

    def relief(self, state: Any, built: Ints) -> Floats:
        """Per column of a design: by how much one more would lower the violation, to first order."""

    def equipment_for(self, state: Any, built: Ints, price: Floats) -> Ints:
        """The further steps of equipment that relieve the state at the least `price`."""

    def usable_share(self, state: Any, built: Ints) -> Floats:
        """Per branch: the share of its rating that is left for the DC model's flow."""

    def overloads(self, state: Any, built: Ints) -> Floats:
        """Per branch: the share of its rating by which it holds the state back."""

    def look_closer(self) -> None:
        """From now on, spare no effort on a state that only just fails."""


@dataclass(frozen=True, eq=False)
class Equipment:
    """What may be built beside circuits, in steps. The DC model does not see it, and a further step never harms."""

    bus: Ints
    cost: Floats
    most: Ints


@dataclass(frozen=True, eq=False)
class Designs:
    study: Study
    equipment: Equipment

    @property
    def n_candidate(self) -> int:
        return len(self.study.candidates)

    @property
    def is_expensive(self) -> bool:
        """Whether one verdict takes seconds, so that there is time for few."""
        return self.study.grid.n_bus > _EXPENSIVE_BUSES

    @cached_property
    def cost(self) -> Floats:
        return np.concatenate([self.study.candidates.cost, self.equipment.cost])

    @cached_property
    def standing_cost(self) -> Floats:
        return np.outer(-np.diff(self.study.discounts, append=0.0), self.cost)

    @cached_property
    def at_least(self) -> Design:
        return self.of(self.study.candidates.at_least)

    def everything(self, rng: np.random.Generator) -> Design:
        """All that the rules allow, whatever it costs."""
        design = self.of(rules.legalise(self.study, self.study.candidates.at_most, rng))
        design[:, self.n_candidate :] = self.equipment.most
        return design

    def of(self, plan: Ints) -> Design:
        """A plan, with no equipment."""
        return np.hstack([plan, np.zeros((len(plan), len(self.equipment.cost)), int)]).astype(np.int64)

    def beyond(self, plan: Ints, most: Ints | None = None) -> Designs:
        """Those that keep this plan's circuits. What they add goes by its investment alone."""
        study = without_prices(self.study)
        most = study.candidates.at_most if most is None else most.copy()
        candidates = replace(study.candidates, at_least=plan.copy(), at_most=most)
        return Designs(replace(study, candidates=candidates), self.equipment)

    def plan(self, design: Design) -> Ints:
        """A view of the circuits alone."""
        return design[..., : self.n_candidate]

    def investment(self, design: Design) -> float:
        return float((self.standing_cost * design).sum())

    def overspending(self, design: Design) -> float:
        if not self.study.has_budget:
            return 0.0
        spent = np.diff(design @ self.cost, prepend=0.0)
        return float(np.maximum(spent - self.study.budgets * (1 + 1e-9), 0).sum())

    def room(self, design: Design, stage: int) -> Ints:
        """How many more of each may stand in the stage."""
        steps = self.equipment.most - design[stage, self.n_candidate :]
        return np.concatenate([rules.room(self.study, self.plan(design), stage), steps])

    def with_one_more(self, design: Design, stage: int, column: int) -> Design | None:
        """Standing in `stage`, and built in the latest stage whose budget and rules allow it."""
        for built_in in range(stage, -1, -1):
            if self.room(design, built_in)[column] <= 0 or self.room(design, stage)[column] <= 0:
                break
            trial = design.copy()
            trial[built_in:stage, column] += 1
            rules.add(trial, stage, column)
            if self.overspending(trial) <= self.overspending(design):
                return trial
        return None

    def nearest(self, columns: Ints, among: Ints, count: int) -> Ints:
        """Those of `among` that are the fewest branches away from `columns`, which come first themselves."""
        if not len(columns):
            return columns
        sources = self._ends[:, columns].ravel()
        hops = dijkstra(self._graph, directed=False, indices=sources, unweighted=True, min_only=True)
        distance = np.where(np.isin(among, columns), -1, hops[self._ends[:, among]].sum(axis=0))
        return among[np.argsort(distance, kind="stable")[:count]]

    @cached_property
    def _ends(self) -> Ints:
        branches, which, bus = self.study.grid.branches, self.study.candidates.branch, self.equipment.bus
        return np.array([np.r_[branches.start[which], bus], np.r_[branches.end[which], bus]])

    @cached_property
    def _graph(self) -> sp.csr_matrix:
        grid = self.study.grid
        return sp.csr_matrix((np.ones(len(grid.branches)), (grid.branches.start, grid.branches.end)), (grid.n_bus,) * 2)


def tightened(study: Study, share: Floats) -> Study:
    """The study with only `share` of each AC branch's flow limits."""
    branches = study.grid.branches
    share = np.where(branches.is_link | (branches.min_flow_pu >= 0) | (branches.max_flow_pu <= 0), 1.0, share)
    names = ("min_flow_pu", "max_flow_pu", "emergency_min_pu", "emergency_max_pu")
    branches = replace(branches, **{name: getattr(branches, name) * share for name in names})
    return replace(study, grid=replace(study.grid, branches=branches))
