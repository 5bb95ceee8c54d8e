"""The working set of a stage with redispatch: the states that have failed some plan, and the conflicts seen in them.

Each state keeps the last dispatch that served it, so that only those that a new plan overloads take an LP.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ...model.flows.contingencies import IDLE_PU, Contingencies
from ...model.nodal.network import scaled_limit
from ...model.operation.goal import ANY, UNSHED
from ...model.operation.outages import Outages
from ...model.operation.violations import HOLDS_PU
from ...model.problem.grid import Floats, Ints
from ...model.problem.study import State, applies
from ...model.problem.timeline import Block
from ..evaluator import Evaluator
from .limits import SAFETY, Conflict, Limits
from .moves import Moves
from .redispatch import Redispatcher, Served
from .sensitivities import Sensitivities, carried_over

_UNBALANCED_PU = 5e-6
_SAMPLES = (6, 48, 400)  # steps. A plan that serves one sample fails few states of the next, which LPs are slow on.
_QUICK_CHECK = 50_000  # buses x states, up to which a check of all states takes about as long as a few LPs
_LEAST_KEPT, _KEPT_PER_CIRCUIT = 300, 3  # conflicts: one for which each circuit is needed, and some for its rivals


class Dispatches:
    def __init__(self, evaluator: Evaluator, moves: Moves, stage: int, tick: Callable[[], None]) -> None:
        self._evaluator, self._engine, self._moves, self._stage, self._tick = (
            evaluator,
            evaluator.engine,
            moves,
            stage,
            tick,
        )
        self._study = study = evaluator.study
        self._indices = study.timeline.in_stage(stage)
        self._served: dict[State, Served] = {}
        by_load = self._indices[np.argsort(study.timeline.total_load_pu[self._indices])]
        ranks = [np.linspace(0, 1, count) ** 0.5 * (len(by_load) - 1) for count in _SAMPLES if 2 * count < len(by_load)]
        self._samples = [np.unique(by_load[rank.astype(int)]) for rank in ranks] or [self._indices]
        self._may_shed = study.shed_limit_pu > 0 or study.outage_shed_limit_pu > 0
        self.checks_quickly = study.grid.n_bus * len(self._indices) * (1 + len(study.outages)) <= _QUICK_CHECK
        self._redispatcher = Redispatcher(evaluator, moves, stage, self.checks_quickly)

    def __len__(self) -> int:
        return len(self._served)

    @property
    def states(self) -> list[State]:
        return list(self._served)

    @property
    def conditions(self) -> Ints:
        return np.union1d([state.condition for state in self._served], self._samples[0]).astype(int)

    @property
    def failing(self) -> list[State]:
        """The worst first."""
        failing = (each for each in self._served.values() if each.excess_pu)
        return [each.state for each in sorted(failing, key=lambda each: -each.excess_pu)]

    @property
    def overloaded(self) -> list[State]:
        """Those that fail for another reason than a bridge, which only takes a second way."""
        conflicts = ((state, self._served[state].conflict) for state in self.failing)
        return [state for state, conflict in conflicts if not (conflict and conflict.limits.is_bridge.all())]

    def fork(self) -> Dispatches:
        other = copy.copy(self)
        other._served = dict(self._served)
        return other

    def conflicts(self, built: Ints) -> Iterator[Conflict]:
        """That of each state that this plan fails, the most overloaded first."""
        for served in self._redispatched(built, set()):
            self._served[served.state] = served
            if served.conflict and not (limits := served.conflict.limits).is_bridge.all():
                yield Conflict.of(self._moves, served.state, limits, np.flatnonzero(limits.counted < 0))

    def watch(self, states: Iterable[State], built: Ints) -> None:
        for state in map(self._as_one, states):
            if state not in self._served:
                step = self._engine.steps(self._study.circuits(built), self._study.timeline.single(state.condition))
                self._served[state] = Served(state, step.schedule[:, 0])

    def _as_one(self, state: State) -> State:
        """The outages that a dispatch must survive are part of its intact state."""
        return State(state.condition, None if self._study.is_preventive(state.outage) else state.outage)

    def start(self, built: Ints) -> None:
        if self._study.shed_limit_pu < np.inf:
            self.watch(self._evaluator.critical[self._stage], built)

    def check_all(self, built: Ints, exact: bool) -> bool:
        """Whether every state holds; those that fail join the set. Unless `exact`, only samples are checked."""
        if exact:
            blocks = self._engine.blocks(self._stage)
            return all([self._check(built, *part) for part in blocks])  # noqa: C419 - each adds its failures
        samples = [np.union1d(each, self.conditions) if k == 1 else each for k, each in enumerate(self._samples)]
        return all(self._check(built, sample, self._study.timeline.block(sample)) for sample in samples)

    def _check(self, built: Ints, indices: Ints, block: Block, until_failure: bool = False) -> bool:
        self._tick()
        goal, holds = ANY if self._may_shed else UNSHED, True
        operation = self._engine.operate(self._study.circuits(built), block, goal, until_failure=until_failure)
        outages = Outages(self._engine, operation, goal, until_failure).failed(operation.shortfall_pu == 0)
        for violations in ([operation.intact], outages):
            for violation in violations:
                self._tick()
                # Under preventive security each step stands for all its outages, and they fail for different ones.
                most = 8 if violation.outage is None and operation.is_tied else 2
                for column in violation.columns[np.argsort(-violation.excess_pu, kind="stable")[:most]].tolist():
                    state, holds = self._as_one(State(int(indices[column]), violation.outage)), False
                    self._served[state] = Served(state, operation.flows.setting[:, column])
                if until_failure and not holds:
                    return False
        return holds

    def sync(self, built: Ints, known: Sensitivities | None) -> Sensitivities:
        """A new dispatch for each state that needs one. Those that still fail add their conflicts to the `known`."""
        self._served |= {served.state: served for served in self._redispatched(built, set())}
        if known is None:
            known = Sensitivities(
                self._moves, built, Limits.none(self._moves), np.zeros((len(self._moves.corridors), 0))
            )
        point = known.at(built)
        kept = np.flatnonzero((point.excess <= 0) & (point.limits.price == 0))
        point = point.only(kept[-max(_LEAST_KEPT, _KEPT_PER_CIRCUIT * int(np.count_nonzero(built))) :])
        return point.beside(*(each.conflict for each in self._served.values() if each.conflict))

    def refute(self, point: Sensitivities, built: Ints) -> Sensitivities | None:
        """None if `built` serves the working states that `point` serves. Else `point`, with any new conflict."""
        updates, given_up = [], set(self.failing)
        for looks_further in (self.checks_quickly and not given_up, False):
            for served in self._redispatched(built, given_up):
                if served.excess_pu:
                    return self._learn(point, served.conflict)
                updates.append(served)
            self._served |= {served.state: served for served in updates}
            if not looks_further or self._check(built, self._indices, self._study.timeline.block(self._indices), True):
                break
        return None

    def _learn(self, point: Sensitivities, conflict: Sensitivities | None) -> Sensitivities:
        if conflict is None:
            return point
        angle = carried_over(conflict.angle, conflict.topology.gain, point.topology)
        here = Sensitivities(self._moves, point.built, conflict.limits, angle, topology=point.topology)
        rise = conflict.excess[0] - here.excess[0]
        if here.excess[0] > 0:  # this plan holds, at another dispatch
            if not rise > 10 * SAFETY:
                return point
            here = here.changed(constant=here.limits.constant - here.excess - rise / 10)
        return point.beside(here)

    def _redispatched(self, built: Ints, skipped: set[State]) -> Iterator[Served]:
        """The states that their last dispatch does not serve, the most overloaded first."""
        study, circuits, states = self._study, self._study.circuits(built), []
        for state, served in self._served.items():
            if state in skipped:
                continue
            if state.outage is None or applies(study.outages[state.outage], circuits):
                states.append(served)
            elif served.excess_pu:  # an outage of a circuit that is gone cannot fail
                yield Served(state, served.setting)
        known = self._engine.contingencies(circuits)
        over = self._overloads(known, states) if states else np.zeros(0)
        for k in np.argsort(-over, kind="stable")[: np.count_nonzero(over > HOLDS_PU)]:
            self._tick()
            yield self._redispatcher.serve(known, built, states[k])

    def _overloads(self, known: Contingencies, states: list[Served]) -> Floats:
        """Under each one's last dispatch. It is slight where a power flow cannot tell."""
        study, topology, controls = self._study, known.topology, self._engine.controls
        setting = np.array([served.setting for served in states]).T
        power = np.array([np.zeros(study.grid.n_bus) if each.power is None else each.power for each in states]).T
        flow, rating = topology.flows(power, setting[controls.of_shifters]), None
        if study.grid.branches.weather:
            rating = np.array([study.conditions[served.state.condition].rating for served in states]).T
        low, high = topology.limits(rating)
        outage = np.array([-1 if served.state.outage is None else served.state.outage for served in states])
        kind, intact = np.r_[known.kind_of, -1][outage], outage < 0
        over = np.where(intact, np.maximum(flow - high, low - flow).max(axis=0), 1e-3)
        if len(simple := np.flatnonzero(kind >= 0)):
            factors, own = known.factors_of(kind[simple]), (known.own[kind[simple]], np.arange(len(simple)))
            after = flow[:, simple]
            after += factors.values * after[own]
            low, high = known.limits(kind[simple], None if rating is None else rating[:, simple])
            beyond = np.maximum(after - high, low - after)
            beyond[own] = np.where(factors.bridge, 1e3 * (np.abs(after[own]) - IDLE_PU), beyond[own])
            over[simple] = beyond.max(axis=0)
        if study.preventive and len(known) and intact.any():
            tied = known.excess(flow[:, intact], None if rating is None else rating[:, intact])[0].max(axis=0)
            over[intact] = np.maximum(over[intact], tied)
        doubtful = np.array([served.power is None for served in states])
        doubtful |= intact & bool(study.grid.interfaces or (study.preventive and known.irregular))
        doubtful |= np.abs(topology.by_island(power)).max(axis=0) > _UNBALANCED_PU
        doubtful |= self._has_lost_a_control(topology.circuits, setting)
        return np.where(doubtful, np.maximum(over, 1e-3), over)

    def _has_lost_a_control(self, circuits: Ints, setting: Floats) -> Floats:
        links, branches = self._engine.controls.links, self._study.grid.branches
        flow = setting[self._engine.controls.of_links].T
        low, high = (scaled_limit(limit[links], circuits[links]) for limit in branches.limits(False))
        return np.asarray(((flow < low - HOLDS_PU) | (flow > high + HOLDS_PU)).any(axis=1))
