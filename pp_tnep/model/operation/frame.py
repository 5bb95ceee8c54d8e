"""What the steps of one block have in common in the dispatch LP."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..flows.contingencies import Contingencies
from ..flows.steps import Steps
from ..flows.topology import Topology
from ..problem.grid import Floats, Ints
from ..problem.study import Outage, Study
from .goal import Goal
from .limits import BALANCE, INTACT, Limit, Watch
from .recourse import Freedom
from .resets import InnerLinks, movable_links
from .segments import Variables


class Frame:
    """One topology, which may be that after an `outage`. `low`, `high` and `anchor` are steps x variables.

    Args:
        is_tied: whether the dispatch answers for the `known` outages.
    """

    def __init__(
        self,
        study: Study,
        variables: Variables,
        topology: Topology,
        goal: Goal,
        known: Contingencies | None = None,
        is_tied: bool = False,
        outage: Outage | None = None,
    ) -> None:
        self.study, self.variables, self.topology, self.goal, self.known = study, variables, topology, goal, known
        self.is_tied, self.keeps_starts = is_tied, False
        self._failed = outage.units if outage else ()
        self.shed_limit_pu = study.outage_shed_limit_pu if outage else study.shed_limit_pu
        self.lossy = study.losses == "consistent"
        self.watch = Watch(study, variables, topology, known if is_tied else None)
        self._watches: dict[int, Watch] = {}

    def load(self, steps: Steps, target: Floats | None = None, likely: Iterable[Limit] = ()) -> None:
        """Where no price decides, the controls stay near the `target`, or else their schedule."""
        study, variables, goal = self.study, self.variables, self.goal
        self.steps, controls = steps, steps.controls
        low, high = variables.ranges(steps, goal.overload_price is None)
        anchor = np.zeros(low.shape)
        anchor[:, : controls.count] = (steps.schedule if target is None else target).T
        if goal.objective == "losses" or (goal.objective == "cost" and study.grid.units.are_priced):
            anchor[:, : controls.n_unit] = 0.0
        anchor[:, variables.links[study.grid.branches.link_loss[controls.links] > 0]] = 0.0
        self.segments = variables.segments(goal.objective, low, high, anchor, steps.unscheduled, self._failed)
        self.anchor = np.where(self.segments.movable, anchor, low)
        self.fixed = np.ascontiguousarray(variables.ports(self.anchor.T, steps.load).T)
        self.low, self.high = low - self.anchor, high - self.anchor
        self.demand_pu = (
            np.abs(steps.load).sum(axis=0) + np.abs(steps.schedule[: controls.n_unit]).sum(axis=0) / 2 + 1e-6
        )

        used = np.abs(variables.to_ports[: study.grid.n_bus]) @ ((low != 0) | (high != 0)).any(axis=0)
        self._live = (used > 0) | steps.load.any(axis=1)
        self.watch.follow(steps)
        self.balances = self.balances_of(self.watch)
        self.watch.positions(limit for limit in likely if self.watch.can_hold(limit))
        self._freedoms: dict[tuple[bool, Outage], Freedom] = {}
        self._followed: set[int] = set()
        self.inner: InnerLinks | None = None
        recourse = study.fails_link | (study.redispatch_pu > 0)
        if self.is_tied and self.known is not None and len(controls.links) and not (study.redispatch_pu or goal.wishes):
            movable, inner = movable_links(self.topology, steps)
            recourse |= (movable & ~inner).any() | (movable.any() & (self.known.kind_of < 0))
            if inner.any() and not recourse.all():
                self.inner = InnerLinks(variables, self.segments, steps, inner, len(study.outages))
        self.has_recourse = np.r_[recourse & (not goal.wishes), False]
        """By outage, and last for none: whether something may be set anew after it."""

    def balances_of(self, watch: Watch) -> Ints:
        buses = np.flatnonzero(self._live)
        first = buses[np.unique(watch.topology.island[buses], return_index=True)[1]] if len(buses) else np.zeros(1, int)
        return watch.positions(Limit(INTACT, BALANCE, bus, sign) for bus in first.tolist() for sign in (1, -1))

    def watch_after(self, outage: int) -> Watch:
        assert self.known is not None
        if outage not in self._watches:
            self._watches[outage] = Watch(self.study, self.variables, self.known.after(outage), None)
        if outage not in self._followed:
            self._followed.add(outage)
            self._watches[outage].follow(self.steps.after(self.study.outages[outage], self.topology.circuits))
        return self._watches[outage]

    def freedom_after(self, outage: int) -> Freedom:
        """The outages of AC circuits all leave the same."""
        study, failure = self.study, self.study.outages[outage]
        key = study.is_preventive(outage), failure if failure.units or study.fails_link[outage] else Outage()
        if key not in self._freedoms:
            ranges = self.variables.ranges(self.steps.after(key[1], self.topology.circuits), True)
            self._freedoms[key] = Freedom(study, self.variables, self.segments, ranges, key[0], failure.units)
        return self._freedoms[key]
