"""A new dispatch for one state, or else the conflict that stands in its way.

Where the LP cannot keep the limits, its duals weigh the few that conflict. With its injections held, their weighted sum
is exact at that plan and an estimate at all others.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...model.flows.contingencies import Contingencies
from ...model.flows.power_flow import Steps, excess, settle
from ...model.flows.topology import Topology
from ...model.nodal.lp import NodalLp
from ...model.operation.goal import Goal
from ...model.operation.result import Operation
from ...model.operation.violations import HOLDS_PU
from ...model.problem.grid import Floats, Ints
from ...model.problem.study import State
from ..evaluator import Evaluator
from .duals import binding_limits
from .limits import SAFETY, Limits
from .moves import Moves
from .sensitivities import Sensitivities, carried_over

_RESERVE = 0.05  # of each limit, left free where it can be, so that the dispatch serves the next plans too
_LOSS_DOUBT_PU = 0.05  # an excess that lower losses might remove
_LEAST_DUAL = 1e-3  # of the highest; a lower one only keeps the reserve


@dataclass(eq=False)
class Served:
    """A state under one dispatch."""

    state: State
    setting: Floats
    power: Floats | None = None  # None where that dispatch does not serve it
    excess_pu: float = 0.0
    conflict: Sensitivities | None = None  # where it fails, on the plan that it fails on


class Redispatcher:
    def __init__(self, evaluator: Evaluator, moves: Moves, stage: int, has_few_states: bool) -> None:
        self._evaluator, self._engine, self._moves = evaluator, evaluator.engine, moves
        self._study = study = evaluator.study
        self._has_few_states = has_few_states
        self._may_shed = study.shed_limit_pu > 0 or study.outage_shed_limit_pu > 0
        # An overload is the dearer, the more a circuit that relieves it costs.
        price, offered = np.full(len(study.corridors), np.inf), ~moves.is_device & (study.candidates.at_most[stage] > 0)
        per_pu = study.candidates.cost[offered] / study.grid.ratings[moves.branch[offered]] ** 0.5
        np.minimum.at(price, moves.corridor[offered], per_pu)
        price = np.clip(price / (np.median(per_pu[per_pu > 0]) if per_pu.any() else 1.0), 0.05, 30)
        self._goal = Goal(reserve=_RESERVE, overload_price=tuple(price.tolist()))

    def serve(self, known: Contingencies, built: Ints, old: Served) -> Served:
        engine, study, state, intact = self._engine, self._study, old.state, known.topology
        engine.clock.check()
        whole = steps = engine.steps(intact.circuits, study.timeline.single(state.condition))
        topology, failure = intact, None if state.outage is None else study.outages[state.outage]
        if state.outage is not None and failure:
            topology, steps = known.after(state.outage), steps.after(failure, intact.circuits)
        is_tied = self._evaluator.is_tied(state)
        if (
            self._has_few_states
            and not is_tied
            and (served := self._by_nodal_lp(built, state, topology, intact, steps))
        ):
            return served
        flows = settle(topology, steps, old.setting[:, None], engine.lossy)
        operation = Operation(study, known, topology, steps, flows, excess(topology, steps, flows), is_tied=is_tied)
        can_balance = _can_balance(topology, steps)
        if (is_tied or operation.shortfall_pu[0] > HOLDS_PU) and can_balance:
            target = np.clip(flows.setting, steps.low, steps.high)
            if is_tied:
                lp = engine.lp(known, steps, self._goal, True, target)
            else:
                lp = engine.lp_on(topology, failure, steps, self._goal, target)
            (step,), operation.flows = next(lp.solve(np.zeros(1, int), flows.setting))
            operation.solutions[0] = step.solution()
            operation.shortfall_pu[0] = operation.solutions[0].lacks_pu
        served = Served(state, operation.flows.setting[:, 0], operation.flows.power[:, 0])
        over = sum(operation.lacking_pu(0).values())
        if over <= HOLDS_PU:
            engine.cached.keep(state.outage, served.setting, steps.load)
            return served
        # That LP sheds nothing, and does not look for a dispatch that holds only because it keeps the losses low.
        served.power = None
        if (self._may_shed or (engine.lossy and over < _LOSS_DOUBT_PU)) and self._evaluator.serves(state, built):
            return served
        served.excess_pu, failing = over, -1 if state.outage is None else study.failing_branch[state.outage]
        if can_balance:
            limits, share = binding_limits(self._moves, operation, state.outage), over / np.median(study.grid.ratings)
            served.conflict = self._conflict(built, limits, operation.flows.flow, topology, intact, min(share, 1.0))
        elif failing >= 0 and topology.n_island > intact.n_island:
            flow = settle(intact, whole, old.setting[:, None], False).flow
            own = flow[intact.corridors.of_branch[[failing]], 0]
            limits = Limits.of_bridges(self._moves, np.array([failing]), np.zeros(1, int), own)
            served.conflict = Sensitivities.of_flows(self._moves, built, limits, flow, intact)
        return served

    def _by_nodal_lp(
        self, built: Ints, state: State, topology: Topology, intact: Topology, steps: Steps
    ) -> Served | None:
        """With few states its basis stays warm from plan to plan, and it is some ten times quicker."""
        moves, corridors = self._moves, self._moves.corridors
        lp = self._evaluator.states.lp(NodalLp, state, intact.circuits)
        shed_pu, network = lp.shortfall(), lp.networks[0]
        if not lp.solved or (shed_pu and not _can_balance(topology, steps)):
            return None
        dispatch, flow = lp.dispatch(), lp.program.values[network.flow]
        setting = self._engine.controls.setting(
            dispatch.output_pu, dispatch.flow_pu, dispatch.circuits, dispatch.added_rad
        )
        if not shed_pu:
            return Served(state, setting, corridors.flows_to_buses @ (topology.gain * flow))
        dual = -lp.program.reduced_costs[network.flow] * (topology.gain != 0)
        binding = np.flatnonzero(np.abs(dual / np.where(topology.gain, topology.gain, 1)) > 1e-7)
        failing = -1 if state.outage is None else self._study.failing_branch[state.outage]
        after = intact if failing >= 0 else topology
        limits = Limits.of_branches(
            moves, after, (binding, failing, 0), np.sign(dual[binding]), steps.rating, intact.circuits
        )
        limits = replace(limits, price=np.abs(dual[binding]) / corridors.x_pu[binding] / limits.weight)
        excess = shed_pu / max(float(limits.price.sum()), shed_pu)
        return Served(
            state, setting, None, shed_pu, self._conflict(built, limits, flow[:, None], topology, intact, excess)
        )

    def _conflict(
        self, built: Ints, limits: Limits, flow: Floats, topology: Topology, intact: Topology, at_least: float
    ) -> Sensitivities | None:
        """The sum of these limits at their prices. `flow` is on the state's own `topology`.

        It is taken to be exceeded by `at_least` where those flows hide that, as they do shedding and redispatch.
        """
        if not len(limits):
            return None
        moves, limits = self._moves, limits.only(limits.price >= _LEAST_DUAL * limits.price.max())
        limits = limits.scaled(limits.price / limits.price.sum()).summed()
        # An outage that is no single circuit is imitated by the injections that give its angles on the intact grid.
        gain = topology.gain if (limits.failing >= 0).all() else intact.gain
        network = moves.network(intact.circuits, intact)
        angle = carried_over(flow * moves.corridors.x_pu[:, None], gain, network)
        conflict = Sensitivities(moves, built, limits, angle, topology=network)
        if not np.isfinite(conflict.excess[0]):
            return None
        if conflict.excess[0] > 2 * SAFETY:
            return conflict
        return conflict.changed(constant=limits.constant - conflict.excess + at_least + SAFETY)


def _can_balance(topology: Topology, steps: Steps) -> bool:
    if topology.circuits[steps.controls.links].any():
        return True
    least, most = (
        steps.controls.units_to_buses @ np.clip(limit[: steps.controls.n_unit], -1e9, 1e9)
        for limit in (steps.low, steps.high)
    )
    return bool(
        (topology.by_island(steps.load - most) <= HOLDS_PU).all()
        and (topology.by_island(least - steps.load) <= HOLDS_PU).all()
    )
