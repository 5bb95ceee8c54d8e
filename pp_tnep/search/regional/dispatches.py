"""The working set of a stage in which each state has its own dispatch: the states that have failed some plan.

Each keeps the last dispatch that served it, or that overloaded least. Circuits are chosen as if those were fixed,
and an LP then moves only those that the new plan overloads.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...model.flows.contingencies import IDLE_PU, Contingencies
from ...model.flows.power_flow import Steps, excess, settle
from ...model.flows.topology import Topology
from ...model.nodal.fictitious import Fictitious
from ...model.nodal.lp import NodalLp
from ...model.nodal.pool import States
from ...model.operation.engine import Engine
from ...model.operation.goal import UNSHED, Goal
from ...model.operation.outages import Outages
from ...model.operation.violations import HOLDS_PU
from ...model.problem.dispatch import TOLERANCE_PU
from ...model.problem.grid import Floats, Ints
from ...model.problem.study import State, applies
from ...model.problem.timeline import Block
from .limits import Limits, near_limits
from .sensitivities import Sensitivities

_RESERVE = 0.05
_NEAR = 0.98
_LOSS_DOUBT_PU = 0.05  # an excess that lower losses might remove
_SAMPLES = (6, 48, 400)  # steps


@dataclass(eq=False)
class _Served:
    """A state under one dispatch."""

    state: State
    setting: Floats
    power: Floats
    limits: Limits | None  # those that it breaks or nearly does; None where it holds
    angle: Floats | None = None  # with the limits: across each corridor, on the intact grid
    excess_pu: float = 0.0


class Dispatches:
    def __init__(self, engine: Engine, stage: int, tick: Callable[[], None]) -> None:
        self._engine, self._study, self._tick = engine, engine.study, tick
        study, self._indices = self._study, self._study.timeline.in_stage(stage)
        self._states = States(study, engine.clock, slots=1)
        self._served: dict[State, _Served] = {}
        self._blocker: dict[int, State] = {}  # by candidate: the state that last needed it
        # Samples, densest at high load. A plan that serves one fails few states of the next, which LPs are slow on.
        by_load = self._indices[np.argsort(study.timeline.total_load_pu[self._indices])]
        ranks = [np.linspace(0, 1, count) ** 0.5 * (len(by_load) - 1) for count in _SAMPLES if 2 * count < len(by_load)]
        self._samples = [np.unique(by_load[rank.astype(int)]) for rank in ranks] or [self._indices]
        self._stage = stage
        # An overload is the dearer, the more a circuit that relieves it costs.
        self._price = np.full(len(study.corridors), np.inf)
        branch = study.candidates.branch
        offered = (study.corridors.of_branch[branch] >= 0) & (study.candidates.at_most[stage] > 0)
        per_pu = study.candidates.cost[offered] / study.grid.ratings[branch[offered]] ** 0.5
        np.minimum.at(self._price, study.corridors.of_branch[branch[offered]], per_pu)
        self._price = np.clip(self._price / (np.median(per_pu) if per_pu.any() else 1.0), 0.05, 30)
        self._goal = Goal(reserve=_RESERVE, overload_price=tuple(self._price.tolist()))

    def __len__(self) -> int:
        return len(self._served)

    @property
    def conditions(self) -> Ints:
        return np.union1d([state.condition for state in self._served], self._samples[0]).astype(int)

    @property
    def failing(self) -> list[State]:
        return [state for state, served in self._served.items() if served.limits is not None]

    def start(self, built: Ints) -> None:
        """Nothing is known before the first check."""

    def check_all(self, built: Ints, exact: bool) -> bool:
        """Whether every state holds; those that fail join the set. Unless `exact`, only samples are checked."""
        if exact:
            blocks = self._engine.blocks(self._stage)
            return all([self._check(built, *part) for part in blocks])  # noqa: C419 - each adds its failures
        samples = [
            np.union1d(sample, self.conditions) if number == 1 else sample
            for number, sample in enumerate(self._samples)
        ]
        return all(self._check(built, sample, self._study.timeline.block(sample)) for sample in samples)

    def _check(self, built: Ints, indices: Ints, block: Block) -> bool:
        self._tick()
        operation, holds = self._engine.operate(self._study.circuits(built), block, UNSHED), True
        for violation in (
            operation.intact,
            *Outages(self._engine, operation, UNSHED).failed(operation.shortfall_pu == 0),
        ):
            self._tick()
            for column in violation.columns[np.argsort(-violation.excess_pu, kind="stable")[:2]].tolist():
                state, holds = State(int(indices[column]), violation.outage), False
                served = _Served(
                    state, operation.flows.setting[:, column], operation.flows.power[:, column], Limits.none()
                )
                self._served[state] = served
        return holds

    def point_of(self, built: Ints) -> Sensitivities:
        return self._point(built, [])

    def sync(self, built: Ints) -> Sensitivities:
        """A new dispatch for each state that needs one, with the limits of those that still fail."""
        self._served |= {served.state: served for served in self._redispatched(built)}
        return self._point(built, [self._served[state] for state in self.failing])

    def mended(self, built: Ints, most: Ints) -> Ints:
        """With the circuits that Villasana and Garver's LP asks for in each overloaded state.

        That LP moves the dispatch as it chooses, so it also finds circuits far from the overload that free a plant.
        """
        study, built, cost = self._study, built.copy(), self._study.candidates.cost
        overloaded = [each for each in self._served.values() if each.limits and (each.limits.branch >= 0).any()]
        for served in sorted(overloaded, key=lambda each: -each.excess_pu):
            self._tick()
            while True:
                operation = self._states.lp(Fictitious, served.state, study.circuits(built))
                flow = operation.carry(np.maximum(most - built, 0), cost)
                if flow is None or flow.max(initial=0) <= TOLERANCE_PU:
                    break
                built[flow.argmax()] += 1
        return built

    def try_without(self, built: Ints, candidate: int) -> Sensitivities | None:
        """None if the working states hold on `built`, which lacks a circuit of the candidate. Else one that fails."""
        updates, given_up = [], set(self.failing)
        for served in self._redispatched(built, self._blocker.get(candidate), given_up):
            if served.limits is not None:
                self._blocker[candidate] = served.state
                return self._point(built, [served])
            updates.append(served)
        self._served |= {served.state: served for served in updates}
        return None

    def _point(self, built: Ints, failing: list[_Served]) -> Sensitivities:
        parts = [served.limits.in_column(k) for k, served in enumerate(failing) if served.limits is not None]
        angle = np.array([served.angle for served in failing]).reshape(len(failing), len(self._price)).T
        topology = self._engine.contingencies(self._study.circuits(built)).topology
        return Sensitivities(self._study, built, Limits.joined(*parts), angle, topology=topology)

    def _redispatched(
        self, built: Ints, first: State | None = None, skipped: set[State] | None = None
    ) -> Iterator[_Served]:
        """The states that their last dispatch does not serve, the most overloaded first."""
        study, circuits = self._study, self._study.circuits(built)
        known = self._engine.contingencies(circuits)
        states = [
            served
            for state, served in self._served.items()
            if state not in (skipped or ()) and (state.outage is None or applies(study.outages[state.outage], circuits))
        ]
        for served in states:
            if served.state == first:
                yield self._redispatch(known, served)
        states = [served for served in states if served.state != first]
        over = self._overloads(known, states) if states else np.zeros(0)
        for k in np.argsort(-over, kind="stable")[: np.count_nonzero(over > HOLDS_PU)]:
            yield self._redispatch(known, states[k])
        if skipped is None:  # an outage of a circuit that is gone cannot fail
            for state in self.failing:
                if state.outage is not None and not applies(study.outages[state.outage], circuits):
                    self._served[state].limits = None

    def _overloads(self, known: Contingencies, states: list[_Served]) -> Floats:
        topology, conditions = known.topology, self._study.conditions
        added = np.array([served.setting[self._engine.levers.of_shifters] for served in states]).T
        flow = topology.flows(np.array([served.power for served in states]).T, added)
        rating = None
        if self._study.grid.branches.weather:
            rating = np.array([conditions[served.state.condition].rating for served in states]).T
        low, high = topology.limits(rating)
        outage = np.array([-1 if served.state.outage is None else served.state.outage for served in states])
        kind = np.r_[known.kind_of, -1][outage]
        over = np.where(outage < 0, np.maximum(flow - high, low - flow).max(axis=0), 1e-3)
        if len(simple := np.flatnonzero(kind >= 0)):
            factors, own = known.factors_of(kind[simple]), (known.own[kind[simple]], np.arange(len(simple)))
            after = flow[:, simple]
            after += factors.values * after[own]
            low, high = known.limits(kind[simple], None if rating is None else rating[:, simple])
            beyond = np.maximum(after - high, low - after)
            beyond[own] = np.where(factors.bridge, 1e3 * (np.abs(after[own]) - IDLE_PU), beyond[own])
            over[simple] = beyond.max(axis=0)
        return np.where([served.limits is None for served in states], over, np.maximum(over, 1e-3))

    def _redispatch(self, known: Contingencies, old: _Served) -> _Served:
        engine, study, state, intact = self._engine, self._study, old.state, known.topology
        engine.clock.check()
        self._tick()
        block = study.timeline.single(state.condition)
        whole = steps = Steps.of(engine.levers, block, intact.circuits, bool(study.outages))
        topology, failing = intact, -1
        if state.outage is not None:
            topology = known.after(state.outage)
            steps, failing = (
                steps.after(study.outages[state.outage], intact.circuits),
                study.failing_branch[state.outage],
            )
        flows = settle(topology, steps, old.setting[:, None], engine.lossy)
        if excess(topology, steps, flows)[0] > HOLDS_PU and _can_balance(topology, steps):
            failure = None if state.outage is None else study.outages[state.outage]
            lp = engine.lp_on(topology, failure, steps, self._goal, np.clip(flows.setting, steps.low, steps.high))
            flows = next(lp.solve(np.zeros(1, int), flows.setting))[1]
        served = _Served(state, flows.setting[:, 0], flows.power[:, 0], None)
        served.excess_pu = float(excess(topology, steps, flows)[0])
        if served.excess_pu <= HOLDS_PU:
            engine.cached.keep(state.outage, served.setting, steps.load)
            return served
        if engine.lossy and served.excess_pu < _LOSS_DOUBT_PU and (held := self._by_lp(state, intact)):
            return held
        zero, x_pu = np.zeros(1, int), intact.corridors.x_pu
        if failing >= 0 and topology.n_island > intact.n_island:
            # Unless the part that is cut off can serve itself, a second way to it is needed.
            flow = settle(intact, whole, old.setting[:, None], False).flow[:, 0]
            own = flow[intact.corridors.of_branch[[failing]]]
            if not _can_balance(topology, steps):
                served.limits, served.angle = Limits.of_bridges(intact, np.array([failing]), zero, own), flow * x_pu
                return served
        near = near_limits(topology, flows.flow, steps.rating, _NEAR)
        served.limits = (
            near
            if failing < 0
            else Limits.on(intact, near.corridor, np.array(failing), zero, np.sign(near.scale), True, steps.rating)
        )
        added = flows.setting[engine.levers.of_shifters]
        served.angle = (flows.flow if failing < 0 else intact.flows(flows.power, added))[:, 0] * x_pu
        return served

    def _by_lp(self, state: State, intact: Topology) -> _Served | None:
        """The nodal LP also finds a dispatch that holds only because it keeps the losses low."""
        operation = self._states.lp(NodalLp, state, intact.circuits)
        if operation.shortfall():
            return None
        dispatch, corridors = operation.dispatch(), intact.corridors
        carried = corridors.total(dispatch.circuits * corridors.gain) * dispatch.corridor_flows(corridors)
        setting = self._engine.levers.setting(
            dispatch.output_pu, dispatch.flow_pu, dispatch.circuits, dispatch.added_rad
        )
        return _Served(state, setting, corridors.incidence.T @ carried, None)


def _can_balance(topology: Topology, steps: Steps) -> bool:
    if len(steps.levers.links):
        return True
    least, most = (
        steps.levers.units_to_buses @ np.clip(limit[: steps.levers.n_unit], -1e9, 1e9)
        for limit in (steps.low, steps.high)
    )
    return bool(
        (topology.by_island(steps.load - most) <= HOLDS_PU).all()
        and (topology.by_island(least - steps.load) <= HOLDS_PU).all()
    )
