"""A walk among the plans of a small grid with many states, steered by what each failed state's LP has shown.

The duals of an LP that sheds say which limits are to blame, and by how much. With its injections held, their weighted
sum is one function of the angles, which rank-one updates give for every added or removed circuit. Such a bottleneck
is exact at its own plan and an estimate at others, so its LP is solved again whenever it claims a failure.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...model.nodal.lp import NodalLp
from ...model.problem.dispatch import TOLERANCE_PU
from ...model.problem.grid import Floats, Ints
from ...model.problem.study import Plan, State, Study, applies
from ..evaluator import Evaluator
from ..record import Record

_PATIENCE = 4  # moves for each candidate, without a cheaper plan
_MOST_IDLE_MOVES = 300
_REFRESHED = 2  # states whose LP is solved again after a move
_MOST_BOTTLENECKS = 150
_TABU = (2, 7)  # moves
_WEIGHT_GROWTH = 1.05
_NOISE = 0.25
_TRACE = 1e-6  # of a typical susceptance, in every corridor, so that no plan leaves the grid in pieces


def suits_walk(study: Study) -> bool:
    candidates, branches = study.candidates, study.grid.branches
    plain = not (candidates.exclusive or (candidates.replaces >= 0).any() or branches.is_link[candidates.branch].any())
    static = study.n_stage == 1 and not (study.prices_operation or study.has_budget or study.preventive)
    plain &= not (len(study.corridors.shifters) or study.grid.interfaces or study.grid.stores)
    return plain and static and study.losses != "two_phase"


class _Bottleneck(NamedTuple):
    """The state sheds about `blame @ angles + constant - relief @ built`."""

    state: State
    failing: int  # the branch, or -1
    blame: Floats  # per corridor
    power: Floats  # per bus
    relief: Floats  # per candidate: of those that join two islands, whose angles say nothing
    constant: float


class BottleneckWalk:
    """Adds a circuit while the plan is cheaper than the best, and else removes one. Failing states gain weight."""

    def __init__(self, evaluator: Evaluator, record: Record, rng: np.random.Generator) -> None:
        self._evaluator, self._record, self._rng = evaluator, record, rng
        self._study = study = evaluator.study
        self._corridors, branches = study.corridors, study.grid.branches
        self._incidence = self._corridors.incidence.toarray()
        self._corridor = self._corridors.of_branch[study.candidates.branch]
        self._susceptance = 1 / branches.x_pu[study.candidates.branch]
        self._trace = _TRACE / float(np.median(self._corridors.x_pu))
        self._earth = np.diag(np.isin(np.arange(study.grid.n_bus), study.grid.reference_buses))
        self._bottlenecks: list[_Bottleneck] = []

    def walk(self, start: Plan) -> Plan | None:
        """The cheapest feasible plan on the way."""
        candidates, rng = self._study.candidates, self._rng
        built, cost = start[0].copy(), np.maximum(candidates.cost, 1e-9 * candidates.cost.max(initial=1.0))
        best, ceiling, turn = None, np.inf, 0
        patience = last_turn = min(_PATIENCE * len(built), _MOST_IDLE_MOVES)
        weights: dict[State, float] = {}
        free_from = {step: np.zeros(len(built), int) for step in (1, -1)}
        while (turn := turn + 1) <= last_turn + patience * (best is None):
            if cost @ built < ceiling and self._holds(built):
                best, ceiling, last_turn = built[None].copy(), (1 - 1e-9) * cost @ built, turn + patience
                self._record.offer(best, self._evaluator.score(best))
            step = 1 if cost @ built < ceiling else -1
            movable = built < candidates.at_most[0] if step > 0 else built > candidates.at_least[0]
            if not (movable.any() and self._bottlenecks):
                break
            change = (self._change(built, step, weights) + 1e-6 * rng.random(len(built))) / cost
            change *= rng.lognormal(0, _NOISE, len(built))
            k = int(np.lexsort((change, free_from[step] > turn, ~movable))[0])
            built[k] += step
            free_from[-step][k] = turn + rng.integers(*_TABU)
            self._record.tick()
        return best

    def _holds(self, built: Ints) -> bool:
        """Solves the states that the bottlenecks say fail worst, and all others only if those hold."""
        shedding = self._estimates(built)[0] if self._bottlenecks else np.zeros(0)
        claims = [self._bottlenecks[k] for k in np.argsort(-shedding) if shedding[k] > TOLERANCE_PU]
        states = list(dict.fromkeys(claim.state for claim in claims))
        found = [self._bottleneck(state, built) for state in states[:_REFRESHED]]
        outdated = {id(claim) for claim in claims if claim.state in states[:_REFRESHED]}
        failure = None
        if not any(found) and len(states) <= _REFRESHED:
            if not (failure := self._evaluator.failure(0, built)):
                states = []
            found = [failure and self._bottleneck(failure.state, built)]
        kept = [each for each in self._bottlenecks if id(each) not in outdated]
        self._bottlenecks = [*kept[-_MOST_BOTTLENECKS:], *filter(None, found)]
        return not (states or failure)

    def _bottleneck(self, state: State, built: Ints) -> _Bottleneck | None:
        study, corridors, circuits = self._study, self._corridors, self._study.circuits(built)
        if state.outage is not None and not applies(study.outages[state.outage], circuits):
            return None
        operation = self._evaluator.states.lp(NodalLp, state, circuits)
        if not (shed := operation.shortfall()) or not operation.solved:
            return None
        network, failing = (
            operation.networks[0],
            -1 if state.outage is None else int(study.failing_branch[state.outage]),
        )
        flow, gain = operation.program.values[network.flow], corridors.total(network.circuits * corridors.gain)
        blame = -operation.program.reduced_costs[network.flow] / corridors.x_pu * (gain != 0)
        # An outage that is no single circuit is imitated by the injections that give its angles on the intact grid.
        power = (flow * (gain if failing >= 0 else corridors.total(circuits * corridors.gain))) @ self._incidence
        island = study.grid.islands(network.circuits > 0)
        apart = np.abs(self._incidence @ operation.prices()) * (island[corridors.start] != island[corridors.end])
        relief = apart[self._corridor] * np.minimum(study.grid.ratings[study.candidates.branch], shed)
        return _Bottleneck(
            state, failing, blame, power, relief, shed - blame @ (flow * corridors.x_pu) + relief @ built
        )

    def _estimates(self, built: Ints, step: int = 0) -> tuple[Floats, Floats]:
        """What each bottleneck sheds; and with `step`, also after moving each candidate by that."""
        corridors, incidence, at = self._corridors, self._incidence, self._corridor
        failing, blame, power, relief, constant = map(np.array, list(zip(*self._bottlenecks, strict=True))[1:])
        circuits, rows, lost = self._study.circuits(built), np.arange(len(failing)), corridors.of_branch[failing]
        susceptance = corridors.total(circuits * corridors.gain) / corridors.x_pu + self._trace
        to_angles = np.linalg.solve(incidence.T * susceptance @ incidence + self._earth, incidence.T)
        across = incidence @ to_angles
        angle = power @ to_angles + (susceptance * corridors.shift_rad) @ across - corridors.shift_rad
        own = (
            (failing >= 0)
            * (circuits[failing] > 0)
            / np.where(failing >= 0, self._study.grid.branches.x_pu[failing], 1)
        )
        gain, blamed = own / (1 - own * across[lost, lost]), blame @ across
        mutual, lost_angle = blamed[rows, lost], angle[rows, lost]
        now = (blame * angle).sum(axis=1) + mutual * gain * lost_angle + constant - relief @ built
        if not step:
            return now, now
        to_lost = across[lost][:, at]
        detour = to_lost * gain[:, None]
        effect = (blamed[:, at] + detour * mutual[:, None]) * (angle[:, at] + detour * lost_angle[:, None])
        return now, now[:, None] - effect / (
            across[at, at] + detour * to_lost + step / self._susceptance
        ) - step * relief

    def _change(self, built: Ints, step: int, weights: dict[State, float]) -> Floats:
        """For each candidate, what moving it does to the states' weighted shedding."""
        now, after = self._estimates(built, step)
        numbers: dict[State, int] = {}
        number = np.array([numbers.setdefault(each.state, len(numbers)) for each in self._bottlenecks])
        worst = np.zeros((len(numbers), len(built) + 1))
        np.maximum.at(worst, number, np.minimum(np.column_stack([now, after]), 10 * max(now.max(), 3.0)))
        for state in (state for state, k in numbers.items() if step > 0 and worst[k, 0] > TOLERANCE_PU):
            weights[state] = weights.get(state, 1.0) * _WEIGHT_GROWTH + 1
        weighted = np.array([weights.get(state, 1.0) for state in numbers]) @ worst
        return weighted[1:] - weighted[0]
