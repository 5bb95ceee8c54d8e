"""Which states hold on a set of circuits, for a block of conditions at once.

A state holds when a dispatch is shown that keeps every limit with no shedding. A state for which none is found is a
`Breach`. Where that is not certain to fail, the operation LP has the last word.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..clock import Clock
from ..flows.contingencies import CLEAR_PU, Contingencies
from ..flows.lossy_outages import LossyOutages
from ..flows.power_flow import Flows, Levers, Steps, excess, power_flow, settle
from ..flows.topology import Singular, Topology
from ..operation.injections import balancing_units
from ..problem.grid import Floats, Ints, Mask
from ..problem.study import Study
from ..problem.timeline import Block, split
from .redispatch import Redispatch
from .witnesses import HOLDS_PU, Errand, Witnesses

_RESERVE = 0.08  # of each limit, left free so that a dispatch also serves other hours and other plans
_CENTRAL = "central"  # the key of the dispatches that survive most outages as they are
_SCREENED_BUSES = 300
_SCREENED_CONDITIONS = 24
_KEPT_CELLS = 8_000_000  # conditions x buses
_MOST_CENTRAL = 6  # new ones for a block


def pays_to_screen(study: Study, n_condition: int) -> bool:
    """Whether checking so many conditions by power flows is quicker than a warm LP for each doubtful state."""
    return study.losses != "two_phase" and (study.grid.n_bus > _SCREENED_BUSES or n_condition > _SCREENED_CONDITIONS)


class Breach(NamedTuple):
    """Under preventive security, one of the intact grid may stand for that of a branch outage."""

    outage: int | None
    columns: Ints
    excess_pu: Floats
    certain: Mask
    power: Floats | None = None  # buses x columns: the injections that came closest, where the dispatch is free


class Security:
    """Keeps what carries over from one check to the next: the factors of the last circuits, and good dispatches."""

    def __init__(self, study: Study, clock: Clock) -> None:
        self.study, self.clock, self.lossy = study, clock, study.losses != "none"
        self.levers = Levers(study.grid)
        self.witnesses = Witnesses(self.lossy)
        self.suspicion: dict[int, int] = {}
        """By outage, when it last failed. Those are tried first."""
        self.open_after_central = 0
        self._last: Contingencies | None = None
        self._blocks: dict[int, Block] = {}

    def contingencies(self, circuits: Ints) -> Contingencies:
        if self._last is None or not np.array_equal(circuits, self._last.topology.circuits):
            self._last = Contingencies(self.study, Topology(self.study.grid, circuits.copy()))
        return self._last

    def blocks(self, stage: int) -> Iterator[tuple[Ints, Block]]:
        """All the stage's conditions. The first blocks are kept for the next time."""
        for indices in split(self.study.timeline.in_stage(stage)):
            self.clock.check()
            block = self._blocks.get(indices[0]) or self.study.timeline.block(indices)
            if (len(self._blocks) + 1) * block.load_pu.size <= _KEPT_CELLS:
                self._blocks[indices[0]] = block
            yield indices, block

    def can_check(self, circuits: Ints) -> bool:
        """Whether power flows say anything about these circuits."""
        try:
            return self.follows_shares(self.contingencies(circuits).topology)
        except Singular:
            return False

    def follows_shares(self, topology: Topology) -> bool:
        """A distributed slack moves as one, whereas a power flow balances each island apart."""
        grid = self.study.grid
        if grid.units.share is None:
            return True
        sharing = grid.units.share > 0
        return len(np.unique(topology.island[grid.units.bus[sharing]])) == len(np.unique(grid.unit_group[sharing]))


class Check:
    """One block of conditions on one set of circuits.

    Args:
        nearest: give each step the intact dispatch nearest to its schedule, rather than any that holds.
        every_failure: go on after a state has failed, to the other steps under the same outage.
        given: where there is a choice, take these settings of the levers, and this shedding less spilling by bus.
    """

    def __init__(
        self,
        security: Security,
        circuits: Ints,
        block: Block,
        nearest: bool = False,
        every_failure: bool = True,
        given: tuple[Floats, Floats] | None = None,
    ) -> None:
        self._security, self._study, self._every_failure = security, security.study, every_failure
        self.lossy = security.lossy
        self.contingencies = security.contingencies(circuits)
        self.topology = self.contingencies.topology
        self.steps = steps = Steps.of(security.levers, block, circuits, bool(self._study.outages))
        self._weight = self._slack_weight()
        self.rigid = self._weight is not None
        """Whether the schedules leave no choice of dispatch."""
        if self._weight is not None:
            self.flows = power_flow(self.topology, steps, steps.schedule, self._weight, security.lossy)
            self.intact = self._rigid_breach(None, np.arange(len(steps)), excess(self.topology, steps, self.flows))
        elif given is not None:
            self.steps = replace(steps, load=steps.load - given[1])
            self.flows = settle(self.topology, self.steps, given[0], self.lossy)
        else:
            self.flows, self.intact = self._dispatch_intact(nearest)

    def _slack_weight(self) -> Floats | None:
        """Each unit's part in the balance of its island, if that is all the freedom there is."""
        units, n_unit = self._study.grid.units, self.steps.levers.n_unit
        free: Any = (self.steps.high > self.steps.low).any(axis=1)
        share = np.zeros(n_unit) if units.share is None else units.share
        island = self.topology.island[units.bus]
        choices = np.r_[island[free[:n_unit] & (share == 0)], np.unique(island[share > 0])]
        if free[n_unit:].any() or len(np.unique(choices)) < len(choices):
            return None
        return np.where(share > 0, share, free[:n_unit])[:, None]

    def _may_shed(self, outage: int | None) -> bool:
        study = self._study
        guards = outage is None or study.guards(outage)
        return (study.shed_limit_pu if guards else study.outage_shed_limit_pu) > 0 or study.losses == "two_phase"

    def _rigid_breach(self, outage: int | None, columns: Ints, over: Floats) -> Breach:
        broken = over > HOLDS_PU
        over = over[broken]
        return Breach(
            outage, columns[broken], over, (over > CLEAR_PU) & np.isfinite(over) & (not self._may_shed(outage))
        )

    def _dispatch_intact(self, nearest: bool) -> tuple[Flows, Breach]:
        security, steps, study = self._security, self.steps, self._study
        guarded = self.contingencies if study.preventive and study.outages else None
        errand = Errand(self.topology, steps, self._as_scheduled(), self._judge_guarded if guarded else self._judge)
        lp = Redispatch(self.topology, security.clock, security.lossy, _RESERVE, guarded, True)
        return errand.flows, self._run(errand, lp, None, self.topology, steps, np.arange(len(steps)), nearest)

    def _as_scheduled(self) -> Flows:
        """Units without a schedule take up what they can, and the others the rest."""
        steps, lossy = self.steps, self._security.lossy
        free = steps.unscheduled[: steps.levers.n_unit, None].astype(float)
        setting = (
            power_flow(self.topology, steps, steps.schedule, free, False).setting if free.any() else steps.schedule
        )
        return settle(self.topology, steps, setting, lossy)

    def _judge(self, steps: Steps, flows: Flows) -> Floats:
        return excess(self.topology, steps, flows)

    def _judge_guarded(self, steps: Steps, flows: Flows) -> Floats:
        over, study = self._judge(steps, flows), self._study
        if len(held := np.flatnonzero(over <= HOLDS_PU)):
            steps, flows = steps.only(held), flows.only(held)
            weight = np.broadcast_to(self._balancing, flows.weight.shape)
            worst = self._after_simple(steps, flows, weight).max(axis=0, initial=0)
            for outage in self.contingencies.irregular:
                if study.guards(outage):
                    worst = np.maximum(worst, self._held_through(outage, steps, flows.setting, weight)[2])
            over[held] = worst
        return over

    @cached_property
    def _balancing(self) -> Floats:
        weight = np.zeros((self.steps.levers.n_unit, 1))
        weight[balancing_units(self._study.grid, self._study.conditions[0])] = 1.0
        return weight

    def _after_simple(
        self, steps: Steps, flows: Flows, weight: Floats | None = None, all_of_them: bool = True
    ) -> Floats:
        """Kinds x steps: the excess if the dispatch is kept."""
        if not len(self.contingencies):
            return np.zeros((0, len(steps)))
        if self._security.lossy:
            return LossyOutages(self.contingencies, steps, flows, weight).excess(all_of_them)
        return self.contingencies.excess(flows.flow, steps.rating)[0]

    def _held_through(
        self, outage: int, steps: Steps, setting: Floats, weight: Floats
    ) -> tuple[Topology, Floats, Floats]:
        """The grid after any outage, its flows if the dispatch is kept, and their excess; inf if they do not tell."""
        failure = self._study.outages[outage]
        try:
            topology = self.topology.without(failure)
        except Singular:
            return self.topology, np.zeros((len(self.topology.gain), len(steps))), np.full(len(steps), np.inf)
        steps = steps.after(failure, self.topology.circuits)
        setting = np.where(steps.low == steps.high, steps.low, setting)
        weight = weight * ~np.isin(np.arange(len(weight)), failure.units)[:, None]
        flows = power_flow(topology, steps, setting, weight, self._security.lossy)
        over = excess(topology, steps, flows)
        return topology, flows.flow, over if self._security.follows_shares(topology) else np.full(len(steps), np.inf)

    def irregular_flows(self) -> Iterator[tuple[int, Topology, Floats]]:
        """The flows after each outage without factors, before any redispatch."""
        for outage in self.contingencies.irregular:
            if self.rigid or not self._study.outages[outage].units:
                yield outage, *self._held_through(outage, self.steps, self.flows.setting, self.flows.weight)[:2]

    def outages(self, wanted: Mask, all_of_them: bool = False) -> Iterator[Breach]:
        """The breaches in the `wanted` steps, which the caller may narrow down meanwhile. Likely ones come first.

        Without `all_of_them`, some may be missing in a step that has a certain one.
        """
        if wanted.any() and self._study.outages:
            for breach in self._rigid_outages(wanted, all_of_them) if self.rigid else self._free_outages(wanted):
                if len(breach.columns):
                    assert breach.outage is not None
                    self._security.suspicion[breach.outage] = self._security.clock.lp_solves
                    yield breach

    def _rigid_outages(self, wanted: Mask, all_of_them: bool) -> Iterator[Breach]:
        columns = np.flatnonzero(wanted)
        steps, flows = self.steps.only(columns), self.flows.only(columns)
        may_shed = self._study.outage_shed_limit_pu > 0 or (self._study.preventive and self._study.shed_limit_pu > 0)
        over = self._after_simple(steps, flows, all_of_them=all_of_them or may_shed)
        worst = over.max(axis=1, initial=0)
        for kind in np.argsort(-worst, kind="stable")[: np.count_nonzero(worst > HOLDS_PU)]:
            yield self._rigid_breach(int(self.contingencies.outage[kind]), columns, over[kind] * wanted[columns])
        for outage in self.contingencies.irregular:
            self._security.clock.check()
            worst = self._held_through(outage, steps, flows.setting, flows.weight)[2]
            yield self._rigid_breach(outage, columns, np.where(wanted[columns], worst, 0.0))

    def _free_outages(self, wanted: Mask) -> Iterator[Breach]:
        known, study, suspicion = self.contingencies, self._study, self._security.suspicion
        corrective = [k for k in known.irregular if not study.guards(k)]
        done = set()
        if not (study.preventive or self._every_failure):  # a quick refusal saves the work on all other outages
            for outage in sorted(suspicion, key=suspicion.__getitem__, reverse=True)[: 200 // len(self.steps)]:
                if known.kind_of[outage] >= 0 and known.kind_of[outage] not in done:
                    done.add(known.kind_of[outage])
                    yield self._dispatch_after(outage, np.flatnonzero(wanted), self.flows.setting)
        setting = self.flows.setting
        if len(known) and not study.preventive:
            open_, setting = self._clear_most(wanted)
            for kind in np.lexsort((-open_.sum(axis=1), np.isfinite(known.own_factor))):
                if kind not in done and (columns := open_[kind] & wanted).any():
                    yield self._dispatch_after(int(known.outage[kind]), np.flatnonzero(columns), setting)
        for outage in corrective:
            if wanted.any():
                yield self._dispatch_after(outage, np.flatnonzero(wanted), setting)

    def _clear_most(self, wanted: Mask) -> tuple[Mask, Floats]:
        """Kinds x steps: the states that no dispatch made for all outages at once survives. Also the best of those."""
        security, witnesses = self._security, self._security.witnesses
        open_, setting = np.tile(wanted, (len(self.contingencies), 1)), self.flows.setting.copy()
        fewest = open_.sum(axis=0)

        def clear(columns: Ints, flows: Flows) -> int:
            held = np.flatnonzero(self._judge(self.steps.only(columns), flows) <= HOLDS_PU)
            if not len(held):
                return 0
            columns, flows, before = columns[held], flows.only(held), int(open_.sum())
            broken = self._after_simple(self.steps.only(columns), flows) > HOLDS_PU
            open_[:, columns] &= broken
            better = broken.sum(axis=0) < fewest[columns]
            fewest[columns[better]], setting[:, columns[better]] = broken.sum(axis=0)[better], flows.setting[:, better]
            return before - int(open_.sum())

        def pays(witness: tuple[Floats, float]) -> bool:
            """Whether it cleared more states than it took power flows."""
            security.clock.check()
            columns = np.flatnonzero(open_.any(axis=0))
            flows = witnesses.adapted(witness, self.topology, self.steps.only(columns)) if len(columns) else None
            return flows is not None and clear(columns, flows) > 4 * len(columns) + 8

        for witness in witnesses.of(_CENTRAL):
            if not pays(witness) and open_.sum(axis=0).max() <= security.open_after_central:
                break
        for _ in range(_MOST_CENTRAL):
            column = int(open_.sum(axis=0).argmax())
            if open_[:, column].sum() <= security.open_after_central:
                break
            lp = Redispatch(self.topology, security.clock, security.lossy, _RESERVE, self.contingencies)
            step, start = self.steps.only([column]), self.flows.only([column])
            flows = lp.solve(step, start, start.setting[:, 0])
            paid = pays(witnesses.keep(_CENTRAL, step, flows))
            clear(np.array([column]), flows if self._judge(step, flows)[0] <= HOLDS_PU else start)
            security.open_after_central = int(1.3 * open_[:, column].sum()) + 5
            if not paid:
                break
        return open_, setting

    def _dispatch_after(self, outage: int, columns: Ints, setting: Floats) -> Breach:
        security, failure = self._security, self._study.outages[outage]
        security.clock.check()
        unknown = Breach(outage, columns, np.full(len(columns), np.inf), np.zeros(len(columns), bool))
        try:
            topology = self.topology.without(failure)
        except Singular:
            return unknown
        if not len(columns) or (topology.n_island > self.topology.n_island and not security.follows_shares(topology)):
            return unknown
        steps = self.steps if len(columns) == len(self.steps) else self.steps.only(columns)
        steps = steps.after(failure, self.topology.circuits)
        known = security.witnesses.of(outage)
        if known:
            start = security.witnesses.adapted(known[0], topology, steps)
        else:
            start = settle(topology, steps, setting[:, columns], security.lossy)
        errand = Errand(topology, steps, start, lambda some, flows: excess(topology, some, flows))
        lp = Redispatch(topology, security.clock, security.lossy, _RESERVE)
        return self._run(errand, lp, outage, topology, steps, columns, nearest=False)

    def _run(
        self,
        errand: Errand,
        lp: Redispatch,
        outage: int | None,
        topology: Topology,
        steps: Steps,
        columns: Ints,
        nearest: bool,
    ) -> Breach:
        security, study = self._security, self._study
        if study.grid.units.share is not None:  # the dispatches tried here know nothing of shares
            return Breach(outage, columns, np.full(len(columns), np.inf), np.zeros(len(columns), bool))
        if not errand.open.any():
            return Breach(outage, columns[:0], np.zeros(0), np.zeros(0, bool))
        linkless, strict = not len(steps.levers.links), not self._may_shed(outage)
        if linkless:
            most = steps.levers.units_to_buses @ np.minimum(steps.high[: steps.levers.n_unit], 1e9)
            errand.certain[:] = (topology.by_island(steps.load - most) > CLEAR_PU).any(axis=0) & strict
            errand.open &= ~errand.certain
        if not nearest:
            errand.try_known(security.witnesses, outage)
        provable = linkless and strict and not (security.lossy or study.redispatch_pu)
        errand.solve(lp, None if nearest else security.witnesses, outage, provable, self._every_failure)
        failed = np.flatnonzero(errand.excess > HOLDS_PU)
        failed = failed[np.argsort(errand.open[failed], kind="stable")]  # those that were never tried come last
        return Breach(
            outage, columns[failed], errand.excess[failed], errand.certain[failed], errand.flows.power[:, failed]
        )
