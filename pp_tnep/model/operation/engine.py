"""The dispatch engine: for a set of circuits and some steps, the dispatch, its cost, and what fails.

Studies differ in the columns and the rows of one LP. Power flows stand in for it wherever they show the answer.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..clock import Clock
from ..flows.contingencies import Contingencies
from ..flows.power_flow import Flows, follows_shares, power_flow, settle
from ..flows.steps import Steps
from ..flows.topology import Topology
from ..nodal.two_phase import FirstPhase
from ..problem.grid import Floats, Ints
from ..problem.study import Outage, Study
from ..problem.timeline import Block, split
from .cached import CachedDispatches
from .dispatcher import Dispatcher
from .frame import Frame
from .goal import ANY, Goal
from .limits import Limit
from .lp import DispatchLp
from .result import Operation
from .segments import Variables
from .step import WarmStart

_KEPT_CELLS = 8_000_000  # conditions x buses
_REMEMBERED = 150  # limits


class Engine:
    """Keeps what carries over from one call to the next: the last circuits' factors and LP, and good dispatches.

    `operate` takes each step by itself, so a store may give its full power there. `windows.operations` links them.
    """

    def __init__(self, study: Study, clock: Clock) -> None:
        self.study, self.clock, self.lossy = study, clock, study.losses == "consistent"
        self.variables = Variables(study)
        self.controls = self.variables.controls
        self.cached = CachedDispatches()
        self.suspicion: dict[int, int] = {}
        """By outage, when it last failed. Those are tried first."""
        self.open_after_central = 0
        self._last: Contingencies | None = None
        self._blocks: dict[int, Block] = {}
        self._lps: dict[tuple[Goal, bool], DispatchLp] = {}
        self._likely: dict[Limit, None] = {}

    def contingencies(self, circuits: Ints) -> Contingencies:
        if self._last is None or not np.array_equal(circuits, self._last.topology.circuits):
            self._last = Contingencies(self.study, Topology(self.study.grid, circuits.copy()))
            for lp in self._lps.values():  # what bound on the last circuits is likely to on these
                self._likely = dict.fromkeys([*lp.bound_so_far, *self._likely][:_REMEMBERED])
            self._lps.clear()
        return self._last

    def blocks(self, stage: int) -> Iterator[tuple[Ints, Block]]:
        """All the stage's conditions. The first blocks are kept for the next time."""
        for indices in split(self.study.timeline.in_stage(stage)):
            self.clock.check()
            block = self._blocks.get(indices[0]) or self.study.timeline.block(indices)
            if (len(self._blocks) + 1) * block.load_pu.size <= _KEPT_CELLS:
                self._blocks[indices[0]] = block
            yield indices, block

    def steps(self, circuits: Ints, block: Block) -> Steps:
        return Steps.of(self.controls, block, circuits, bool(self.study.outages))

    def is_rigid(self, circuits: Ints, block: Block) -> bool:
        """Whether the schedules leave no choice of dispatch."""
        return slack_weight(self.contingencies(circuits).topology, self.steps(circuits, block)) is not None

    def operate(
        self,
        circuits: Ints,
        steps: Steps | Block,
        goal: Goal = ANY,
        quantify: bool = False,
        until_failure: bool = False,
        tied: bool = False,
        starts: Mapping[int, WarmStart] | None = None,
    ) -> Operation:
        """The intact grid, under a dispatch that survives the preventive contingencies.

        Args:
            quantify: where the schedules leave no choice, also work out the shedding and the prices.
            until_failure: leave the other steps untried once one has failed.
            tied: where the schedules leave no choice, shed for the preventive contingencies even if not allowed.
            starts: by column, those of the same steps on other circuits. With any mapping, the solutions have theirs.
        """
        study, known = self.study, self.contingencies(circuits)
        steps, squares = steps if isinstance(steps, Steps) else self.steps(circuits, steps), None
        if study.losses == "two_phase":
            if study.prices_operation:
                squares = self._dispatched(self.dispatcher(known, steps, Goal.of(study)), False, False).flows.flow ** 2
            else:
                squares = self._first_phase.squares(steps, circuits, False)
            steps = _with_losses(known.topology, steps, squares)
        operation = self._dispatched(self.dispatcher(known, steps, goal, tied, starts), quantify, until_failure)
        operation.squares = squares
        return operation

    def _dispatched(self, dispatcher: Dispatcher, quantify: bool, until_failure: bool) -> Operation:
        if dispatcher.operation.rigid:
            dispatcher.fixed(quantify, until_failure)
        else:
            dispatcher.free(self.cached, None, until_failure)
        return dispatcher.operation

    def dispatcher(
        self,
        known: Contingencies,
        steps: Steps,
        goal: Goal,
        tied: bool = False,
        starts: Mapping[int, WarmStart] | None = None,
    ) -> Dispatcher:
        study, topology = self.study, known.topology
        weight, is_tied = slack_weight(topology, steps), study.preventive and bool(study.outages)
        if weight is None and goal.objective == "cost" and not self.lossy:  # no step keeps these, or starts from them
            flows = Flows.at_rest(topology, steps)
        elif weight is None:
            flows = self._near_schedule(topology, steps, self.lossy and goal.objective == "redispatch")
        else:
            flows = power_flow(topology, steps, steps.schedule, weight, self.lossy)
            # With nothing to shed, a fixed dispatch survives an outage or not, and the outage is named for it.
            may_act = (study.shed_limit_pu or study.redispatch_pu) and goal.overload_price is None
            is_tied &= bool(may_act or tied or study.fails_link.any())
        scheduled = None if weight is None else flows
        operation = Operation(study, known, topology, steps, flows, np.zeros(len(steps)), scheduled, is_tied)
        limit = study.shed_limit_pu
        return Dispatcher(operation, goal, limit, lambda: self.lp(known, steps, goal, is_tied, starts=starts))

    def lp(
        self,
        known: Contingencies,
        steps: Steps,
        goal: Goal,
        is_tied: bool,
        target: Floats | None = None,
        starts: Mapping[int, WarmStart] | None = None,
    ) -> DispatchLp:
        """That of the intact grid, set to these steps."""
        if is_new := (goal, is_tied) not in self._lps:
            frame = Frame(self.study, self.variables, known.topology, goal, known, is_tied)
            self._lps[goal, is_tied] = DispatchLp(frame, self.clock)
        lp = self._lps[goal, is_tied]
        lp.frame.load(steps, target, self._likely if is_new and not goal.wishes else ())
        lp.start_from(starts)
        return lp

    def after(
        self, outage: int, circuits: Ints, steps: Steps, start: Floats, goal: Goal = ANY, until_failure: bool = False
    ) -> Operation:
        """After an outage that leaves the dispatch free. It stays near the controls' setting `start`.

        `steps` are those of the intact grid, without any losses as loads.
        """
        study, known, failure = self.study, self.contingencies(circuits), self.study.outages[outage]
        self.clock.check()
        topology, steps, squares = known.after(outage), steps.after(failure, circuits), None
        if study.losses == "two_phase":
            squares = self._first_phase.squares(steps, topology.circuits, True, failure.units)
            steps = _with_losses(topology, steps, squares)
        if goal.reserve and (cached := self.cached.of(outage)):
            flows = cached[0].adapted(topology, steps, self.lossy)
        else:
            flows = settle(topology, steps, start, self.lossy)
        operation = Operation(study, known, topology, steps, flows, np.zeros(len(steps)), squares=squares)

        def lp() -> DispatchLp:
            return self.lp_on(
                topology, failure, steps, goal, np.clip(flows.setting if goal.reserve else start, steps.low, steps.high)
            )

        Dispatcher(operation, goal, study.outage_shed_limit_pu, lp).free(self.cached, outage, until_failure)
        return operation

    def lp_on(self, topology: Topology, outage: Outage | None, steps: Steps, goal: Goal, target: Floats) -> DispatchLp:
        """For one grid alone."""
        frame = Frame(self.study, self.variables, topology, goal, outage=outage)
        frame.load(steps, target)
        return DispatchLp(frame, self.clock)

    def given(self, circuits: Ints, block: Block, setting: Floats | None, relief: Floats | None = None) -> Operation:
        """The flows of a known dispatch, on any circuits. `relief` is what the buses shed less what they spill."""
        known, steps = self.contingencies(circuits), self.steps(circuits, block)
        if setting is None or slack_weight(known.topology, steps) is not None:
            operation = self.dispatcher(known, steps, ANY).operation
        else:
            steps = steps if relief is None else steps.less(relief)
            # On its own circuits it balances. On others, the running units make up the difference.
            setting, units = np.clip(setting, steps.low, steps.high), slice(self.controls.n_unit)
            weight = (np.abs(setting[units]) + 1e-9) * (steps.high > steps.low)[units]
            flows = power_flow(known.topology, steps, setting, weight, self.study.losses != "none")
            operation = Operation(self.study, known, known.topology, steps, flows, np.zeros(len(steps)))
        return operation

    def _near_schedule(self, topology: Topology, steps: Steps, lossy: bool) -> Flows:
        """Units without a schedule take up what they can, and the others the rest."""
        free = steps.unscheduled[: self.controls.n_unit, None].astype(float)
        setting = power_flow(topology, steps, steps.schedule, free, False).setting if free.any() else steps.schedule
        return settle(topology, steps, setting, lossy)

    @cached_property
    def _first_phase(self) -> FirstPhase:
        return FirstPhase(self.study, self.clock)


def slack_weight(topology: Topology, steps: Steps) -> Floats | None:
    """Each unit's part in the balance of its island, if that is all the freedom there is."""
    units, n_unit = topology.grid.units, steps.controls.n_unit
    free = np.any(steps.high > steps.low, axis=1)
    share = np.zeros(n_unit) if units.share is None else units.share
    island = topology.island[units.bus]
    choices = np.r_[island[free[:n_unit] & (share == 0)], np.unique(island[share > 0])]
    if free[n_unit:].any() or len(np.unique(choices)) < len(choices) or not follows_shares(topology):
        return None
    return np.where(share > 0, share, free[:n_unit])[:, None]


def _with_losses(topology: Topology, steps: Steps, squares: Floats) -> Steps:
    return replace(steps.less(-(topology.corridors.losses_to_buses @ (topology.curvature * squares))), lossless=steps)
