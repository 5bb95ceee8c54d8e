"""Dispatches that have served a state. One that is scaled to another hour's load often serves that too."""

from __future__ import annotations

from collections.abc import Callable, Hashable

import numpy as np

from ..flows.power_flow import Flows, Steps, settle
from ..flows.topology import Topology
from ..problem.grid import Floats, Ints, Mask
from .redispatch import Redispatch

HOLDS_PU = 1e-7
"""An excess over a limit that is rounding noise."""

_KEPT = 8  # for each kind of state
_FOLLOWING = 32  # steps
_SAMPLE = 24  # steps on which a new dispatch must show its worth, before it is tried on all

Judge = Callable[[Steps, Flows], Floats]


class Witnesses:
    def __init__(self, lossy: bool) -> None:
        self._lossy = lossy
        self._known: dict[Hashable, list[tuple[Floats, float]]] = {}

    def of(self, key: Hashable) -> list[tuple[Floats, float]]:
        """Settings of the levers, each with its total load; the latest first."""
        return self._known.setdefault(key, [])

    def keep(self, key: Hashable, step: Steps, flows: Flows) -> tuple[Floats, float]:
        witness = flows.setting[:, 0], float(step.load.sum())
        self._known[key] = [witness, *self.of(key)[: _KEPT - 1]]
        return witness

    def adapted(self, witness: tuple[Floats, float], topology: Topology, steps: Steps) -> Flows:
        setting, load = witness
        scale = np.clip(steps.load.sum(axis=0) / load, 0, 2) if load > 0 else np.ones(len(steps))
        return settle(topology, steps, setting[:, None] * scale, self._lossy)


class Errand:
    """Finding a dispatch for each of some steps on one topology: known ones first, then new ones.

    `flows` and `excess` start as those of any dispatch, and end as those of the best found.
    """

    def __init__(self, topology: Topology, steps: Steps, flows: Flows, judge: Judge) -> None:
        self._topology, self._steps, self._judge = topology, steps, judge
        self.flows, self.excess = flows, judge(steps, flows)
        self.open: Mask = self.excess > HOLDS_PU
        """Neither served nor given up."""
        self.certain: Mask = np.zeros(len(steps), bool)

    def try_known(self, witnesses: Witnesses, key: Hashable) -> None:
        for witness in witnesses.of(key):
            if self.open.any():
                self._try(witnesses, witness, np.flatnonzero(self.open))

    def solve(
        self, lp: Redispatch, witnesses: Witnesses | None, key: Hashable, provable: bool, every_failure: bool
    ) -> None:
        """Without `witnesses`, each step's dispatch stays near its schedule."""
        columns = np.flatnonzero(self.open)
        for column in columns if witnesses is None else columns[np.argsort(-self.excess[columns], kind="stable")]:
            if not self.open[column]:
                continue
            step, start = self._steps.only([column]), self.flows.only([column])
            flows = lp.solve(step, start, (step.schedule if witnesses is None else start.setting)[:, 0])
            self.flows.put([column], flows)
            self.excess[column], self.open[column] = self._judge(step, flows)[0], False
            if self.excess[column] > HOLDS_PU:
                if not every_failure:
                    return
                self.certain[column] = provable and lp.least_overload_pu() > 100 * HOLDS_PU
            elif witnesses is None:
                self._carry_on(column, flows.setting - step.schedule, lp.lossy)
            else:
                witness, left = witnesses.keep(key, step, flows), np.flatnonzero(self.open)
                nearest = left[np.argsort(np.abs(left - column), kind="stable")]
                if len(left) and self._try(witnesses, witness, nearest[:_SAMPLE]) and len(left) > _SAMPLE:
                    self._try(witnesses, witness, nearest[_SAMPLE:])

    def _carry_on(self, column: int, redispatch: Floats, lossy: bool) -> None:
        """The steps that follow are often served by the same change of their schedules."""
        if len(columns := column + np.flatnonzero(self.open[column : column + _FOLLOWING])):
            steps = self._steps.only(columns)
            self._take(columns, steps, settle(self._topology, steps, steps.schedule + redispatch, lossy))

    def _try(self, witnesses: Witnesses, witness: tuple[Floats, float], columns: Ints) -> bool:
        steps = self._steps if len(columns) == len(self._steps) == 1 else self._steps.only(columns)
        return self._take(columns, steps, witnesses.adapted(witness, self._topology, steps))

    def _take(self, columns: Ints, steps: Steps, flows: Flows) -> bool:
        excess = self._judge(steps, flows)
        better = np.flatnonzero(excess < self.excess[columns])
        self.flows.put(columns[better], flows.only(better))
        self.excess[columns[better]] = excess[better]
        self.open[columns] = excess > HOLDS_PU
        return bool((excess <= HOLDS_PU).any())
