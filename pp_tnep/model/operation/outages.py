"""Which outages an operation fails. Outage factors clear nearly all states, and the dispatch LP judges the rest."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..flows.lossy_outages import LossyOutages
from ..flows.power_flow import Flows, excess, follows_shares, power_flow, settle
from ..flows.steps import Steps
from ..flows.topology import Topology
from ..problem.dispatch import TOLERANCE_PU
from ..problem.grid import Floats, Ints, Mask
from .cached import Cached
from .engine import Engine
from .goal import ANY, CENTRAL, Goal
from .result import FailedSteps, Operation
from .violations import HOLDS_PU

_MOST_CENTRAL = 6  # new ones for a block
_WORTH_CENTRAL = 12  # open outages in one step


class Outages:
    """With `until_failure`, each outage's steps are left untried once one has failed it."""

    def __init__(self, engine: Engine, operation: Operation, goal: Goal = ANY, until_failure: bool = False) -> None:
        self._engine, self._operation, self._study = engine, operation, engine.study
        self._goal, self._until_failure = goal, until_failure
        self._known, self._circuits = operation.contingencies, operation.topology.circuits
        self.steps = operation.after_outage or operation.steps.lossless or operation.steps
        self._flows = operation.as_scheduled or operation.flows

    def failed(self, wanted: Mask, all_of_them: bool = False) -> Iterator[FailedSteps]:
        """Among the `wanted` steps, which the caller may narrow down meanwhile. Likely ones come first.

        Without `all_of_them`, some may be missing in a step that fails another.
        """
        if not wanted.any() or not self._study.outages or self._operation.survives_outages:
            return
        by_flows = self._operation.rigid and self._study.losses != "two_phase"
        for found in (self._tied(wanted), self._of_fixed(wanted, all_of_them) if by_flows else self._of_free(wanted)):
            for violation in found:
                if len(violation.columns) and violation.outage is not None:
                    self._engine.suspicion[violation.outage] = self._engine.clock.lp_solves
                    yield violation

    def _tied(self, wanted: Mask) -> Iterator[FailedSteps]:
        """Those that the dispatch LP has held, and found to fail."""
        found: dict[int, dict[int, float]] = {}
        for column, solution in self._operation.solutions.items():
            for outage, (_, lacks) in solution.recourse.items():
                if lacks and wanted[column]:
                    found.setdefault(outage, {})[column] = lacks
        for outage, lacking in found.items():
            yield FailedSteps(outage, np.array(list(lacking)), np.array(list(lacking.values())))

    def is_tied(self, outage: int, column: int) -> bool:
        """Whether the dispatch after it was settled along with that of the intact grid."""
        return not self._is_free(outage) or (column, outage) in self._with_recourse

    def _is_free(self, outage: int) -> bool:
        return not (self._operation.is_tied and self._study.is_preventive(outage))

    def _of_fixed(self, wanted: Mask, all_of_them: bool) -> Iterator[FailedSteps]:
        known, columns = self._known, np.flatnonzero(wanted)
        steps, flows = self.steps.only(columns), self._flows.only(columns)
        may_shed = self._study.outage_shed_limit_pu > 0 and self._goal.overload_price is None

        def judged(outage: int, over: Floats) -> FailedSteps:
            doubtful = (over > TOLERANCE_PU) & (np.isinf(over) | (may_shed and not self._study.is_preventive(outage)))
            fails = (over > TOLERANCE_PU) & ~doubtful
            solved = self.redispatched(outage, columns[doubtful & wanted[columns]], self._flows.setting)
            return FailedSteps(outage, np.r_[columns[fails], solved.columns], np.r_[over[fails], solved.excess_pu])

        if len(known) and not self._operation.is_tied:
            over = self._as_it_is(steps, flows, all_of_them or may_shed)
            over[:, np.isinf(flows.unbalanced)] = np.inf
            worst = over.max(axis=1, initial=0)
            for kind in np.argsort(-worst, kind="stable")[: np.count_nonzero(worst > TOLERANCE_PU)]:
                yield judged(int(known.outage[kind]), over[kind])
        for outage in filter(self._is_free, known.irregular):
            self._engine.clock.check()
            topology, left, after = self._held_through(outage, steps, flows)
            yield judged(outage, excess(topology, left, after) + np.where(follows_shares(topology), 0.0, np.inf))

    def _as_it_is(self, steps: Steps, flows: Flows, all_of_them: bool = True) -> Floats:
        """Kinds x steps: the excess if the dispatch is kept."""
        if self._engine.lossy:
            return LossyOutages(self._known, steps, flows).excess(all_of_them)
        return self._known.excess(flows.flow, steps.rating)[0]

    def _held_through(self, outage: int, steps: Steps, flows: Flows) -> tuple[Topology, Steps, Flows]:
        """Only the slack makes up for what fails."""
        failure, topology = self._study.outages[outage], self._known.after(outage)
        steps = steps.after(failure, self._circuits)
        weight = flows.weight * ~np.isin(np.arange(len(flows.weight)), failure.units)[:, None]
        setting = np.where(steps.low == steps.high, steps.low, flows.setting)
        return topology, steps, power_flow(topology, steps, setting, weight, self._engine.lossy)

    def irregular_flows(self) -> Iterator[tuple[int, Topology, Floats]]:
        """The flows after each outage without factors, before any redispatch."""
        operation = self._operation
        for outage in self._known.irregular:
            if operation.rigid or not self._study.outages[outage].units:
                topology, _, flows = self._held_through(
                    outage, operation.steps if operation.rigid else operation.served, self._flows
                )
                yield outage, topology, flows.flow

    def _of_free(self, wanted: Mask) -> Iterator[FailedSteps]:
        known, suspicion, setting = self._known, self._engine.suspicion, self._flows.setting
        if len(known) and not self._operation.is_tied:
            done = set()
            # A quick refusal saves the work on all other outages.
            likely = sorted(suspicion, key=suspicion.__getitem__, reverse=True) if self._until_failure else []
            for outage in likely[: 200 // len(self.steps)]:
                if known.kind_of[outage] >= 0 and known.kind_of[outage] not in done:
                    done.add(known.kind_of[outage])
                    yield self.redispatched(outage, np.flatnonzero(wanted), setting)
            open_, setting = self._clear_most(wanted)
            for kind in np.lexsort((-open_.sum(axis=1), np.isfinite(known.own_factor))):
                if kind not in done and (columns := open_[kind] & wanted).any():
                    yield self.redispatched(int(known.outage[kind]), np.flatnonzero(columns), setting)
        for outage in filter(self._is_free, known.irregular):
            yield self.redispatched(outage, np.flatnonzero(wanted), setting)

    def redispatched(self, outage: int, columns: Ints, setting: Floats) -> FailedSteps:
        if self._with_recourse:
            columns = columns[[(column, outage) not in self._with_recourse for column in columns.tolist()]]
        if not len(columns):
            return FailedSteps(outage, columns, np.zeros(0))
        steps = self.steps if len(columns) == len(self.steps) else self.steps.only(columns)
        found = self._engine.after(
            outage, self._circuits, steps, setting[:, columns], self._goal, self._until_failure
        ).intact
        return FailedSteps(outage, columns[found.columns], found.excess_pu)

    @cached_property
    def _with_recourse(self) -> set[tuple[int, int]]:
        return {(column, outage) for column, each in self._operation.solutions.items() for outage in each.recourse}

    def _clear_most(self, wanted: Mask) -> tuple[Mask, Floats]:
        """Kinds x steps: the states that no dispatch made for all outages at once survives. Also the best of those."""
        engine, topology = self._engine, self._known.topology
        open_, setting = np.tile(wanted, (len(self._known), 1)), self._flows.setting.copy()
        if self._study.losses == "two_phase" or not follows_shares(topology):
            return open_, setting
        fewest = open_.sum(axis=0)

        def clear(columns: Ints, flows: Flows) -> int:
            held = np.flatnonzero(excess(topology, self.steps.only(columns), flows) <= HOLDS_PU)
            if not len(held):
                return 0
            columns, flows, before = columns[held], flows.only(held), int(open_.sum())
            broken = self._as_it_is(self.steps.only(columns), flows) > HOLDS_PU
            open_[:, columns] &= broken
            better = broken.sum(axis=0) < fewest[columns]
            fewest[columns[better]], setting[:, columns[better]] = broken.sum(axis=0)[better], flows.setting[:, better]
            return before - int(open_.sum())

        def pays(cached: Cached) -> bool:
            """Whether it cleared more states than it took power flows."""
            engine.clock.check()
            columns = np.flatnonzero(open_.any(axis=0))
            flows = cached.adapted(topology, self.steps.only(columns), engine.lossy) if len(columns) else None
            return flows is not None and clear(columns, flows) > 4 * len(columns) + 8

        if not engine.cached.of(CENTRAL):
            columns = np.flatnonzero(wanted)
            clear(columns, settle(topology, self.steps.only(columns), setting[:, columns], engine.lossy))
        for cached in engine.cached.of(CENTRAL):
            if not pays(cached) and open_.sum(axis=0).max() <= engine.open_after_central:
                break
        for _ in range(_MOST_CENTRAL):
            column = int(open_.sum(axis=0).argmax())
            if open_[:, column].sum() <= max(engine.open_after_central, _WORTH_CENTRAL):
                break
            step, start = self.steps.only([column]), self._flows.setting[:, [column]]
            central = next(engine.lp(self._known, step, CENTRAL, True, start).solve(np.zeros(1, int), start))[1]
            paid = pays(engine.cached.keep(CENTRAL, central.setting[:, 0], step.load))
            engine.open_after_central = int(1.3 * open_[:, column].sum()) + 5
            if not paid:
                break
        return open_, setting
