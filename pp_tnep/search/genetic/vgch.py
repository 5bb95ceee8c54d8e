"""Villasana and Garver's constructive heuristic: add circuits until the load is served, then drop the needless."""

from __future__ import annotations

from functools import partial

import numpy as np

from ...model.nodal.fictitious import Fictitious, capacity_pu
from ...model.problem.dispatch import TOLERANCE_PU, Dispatch
from ...model.problem.grid import LARGE_GRID, Floats, Ints
from ...model.problem.study import Plan, State, Study
from .. import rules, sizes
from ..evaluator import Evaluator, Failure
from ..pruning import Pruning

_BATCH = 5  # on a large grid, each LP adds one in so many of the candidates that carry fictitious flow
_BLIND_STEPS = 3
_RESCALINGS = (15, 4)  # LPs before the first circuits are added, and before later ones
_MOST_DEARER = 50.0
_PRICED_BATCH = 6  # on a large grid, circuits that are added by one set of prices
_UNSTEERED = 0.02
_ECONOMIC_TRIALS = 4


class Vgch:
    """Both phases change the plan in place. `bias` multiplies the costs that they go by, to vary their choices."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator, self.study = evaluator, evaluator.study
        self.pruning = Pruning(
            self.study.candidates.at_least,
            self.study.standing_cost,
            partial(evaluator.failure, quick=True),
            evaluator.operating_cost,
            partial(rules.violation, self.study),
        )
        self.lumpy = False
        """Whether to price a circuit per MW that is needed of it, rather than per MW of its rating."""
        self._dearer = np.ones(len(self.study.candidates))  # for that reason, on a large grid
        self.wanted = np.zeros(len(self.study.candidates))
        """How much fictitious flow each candidate has attracted, in shares of one LP's."""
        # A large grid has many lightly loaded corridors, which the fictitious network would fill and no circuit does.
        # But one state's angles say little about what a circuit carries in many others.
        self._by_angles = sizes.is_large(self.study) and not sizes.has_many_states(self.study)

    def improve(self, plan: Plan, bias: Floats | None = None, worth_checking: float = np.inf) -> Plan:
        """Repair and prune by quick verdicts, until a full one agrees or the cost is over `worth_checking`."""
        evaluator, bias = self.evaluator, np.ones(plan.shape[1]) if bias is None else bias
        while self.repair(plan, bias):
            if self.study.prices_operation:
                self.add_what_pays(plan, bias)
            self.prune(plan, bias)
            rules.spread_over_budgets(self.study, plan)
            quick = evaluator.score(plan, quick=True)
            if not quick.feasible or quick.objective > worth_checking or evaluator.score(plan).feasible:
                break
        return plan

    def warm_up(self, plan: Plan) -> None:
        """Solve the first LP of phase I."""
        study, state = self.study, self.evaluator.critical[0][0]
        lp = self.evaluator.states.lp(Fictitious, state, study.circuits(plan[0]))
        lp.carry(rules.room(study, plan, 0), rules.added_cost(study, plan, 0))

    def repair(self, plan: Plan, bias: Floats) -> bool:
        """Phase I: add a circuit where the fictitious network carries most, until it carries nothing."""
        self._dearer[:] = 1.0
        for stage in range(len(plan)):
            blind_steps = 0
            while failure := self.evaluator.failure(stage, plan[stage], quick=True):
                if self._follow_fictitious(plan, failure, stage, bias):
                    continue
                # The fictitious network misses what ties states together, and the very edge of feasibility.
                blind_steps += not (failure.state.linked or self.evaluator.is_tied(failure.state))
                if blind_steps > _BLIND_STEPS or not self._follow_prices(plan, failure, stage, bias):
                    return False
        return True

    def prune(self, plan: Plan, bias: Floats) -> None:
        """Phase II: try without each circuit, dearest first. With stages, a circuit may merely come later."""
        self.pruning.prune(plan, self.study.candidates.cost / bias**0.5)

    def add_what_pays(self, plan: Plan, bias: Floats) -> None:
        """Add circuits that save more in operation than they cost, trying those that the nodal prices favour."""
        evaluator, study = self.evaluator, self.study
        # On a large grid each trial is dear: the first that pays is taken, and one that does not is not repeated.
        is_large, refused = study.grid.n_bus > LARGE_GRID, np.zeros(plan.shape, bool)
        while (best := evaluator.score(plan, quick=True)).feasible:
            margin = self.savings(plan) - [rules.added_cost(study, plan, t) * bias for t in range(len(plan))]
            margin[[rules.room(study, plan, t) <= 0 for t in range(len(plan))] | refused] = 0
            chosen = None
            for cell in np.argsort(-margin, axis=None, kind="stable")[: _ECONOMIC_TRIALS * (5 if is_large else 1)]:
                stage, candidate = np.unravel_index(cell, plan.shape)
                if margin[stage, candidate] > 0:
                    trial = plan.copy()
                    rules.add(trial, int(stage), int(candidate))
                    if (score := evaluator.score(trial, quick=True)) < best:
                        best, chosen = score, trial
                        if is_large:
                            break
                    else:
                        refused[stage, candidate] = is_large
            if chosen is None:
                return
            plan[:] = chosen

    def savings(self, plan: Plan) -> Floats:
        """Stages x candidates: a first-order estimate of what one more circuit saves from that stage on."""
        saved = np.zeros(plan.shape)
        for index in self.study.priced_conditions:
            condition = self.study.conditions[index]
            if (dispatch := self.evaluator.cheapest(index, plan[condition.stage])[0]).feasible:
                saved[: condition.stage + 1] += condition.hours * congestion_rent(self.study, dispatch)
        return saved

    def serve(self, state: State, built: Ints, most: Ints) -> None:
        """Phase I for one state of one stage, within these limits."""
        study, cost = self.study, self.study.candidates.cost
        while True:
            room = np.maximum(most - built, 0) * rules.is_open(study, built)
            flow = self._carry(state, study.circuits(built), room, cost, np.inf)
            if flow is None or flow.max(initial=0) <= TOLERANCE_PU:
                return
            built[flow.argmax()] += 1

    def _follow_fictitious(self, plan: Plan, failure: Failure, stage: int, bias: Floats) -> bool:
        study, added, need = self.study, False, failure.shortfall_pu
        while True:
            room, cost = rules.room(study, plan, stage), rules.added_cost(study, plan, stage) * bias
            flow = self._carry(failure.state, study.circuits(plan[stage]), room, cost, need)
            carrying = np.flatnonzero(flow > TOLERANCE_PU) if flow is not None else np.zeros(0, int)
            if flow is None or not len(carrying):
                return added
            self.wanted[carrying] += flow[carrying] / flow[carrying].sum()
            batch = 1 if study.grid.n_bus <= LARGE_GRID else max(len(carrying) // _BATCH, 1)
            for candidate in carrying[np.argsort(-flow[carrying], kind="stable")[:batch]]:
                if batch == 1 or rules.room(study, plan, stage)[candidate] > 0:
                    rules.add(plan, stage, candidate)
            added, need = True, max(float(flow.sum() - flow.max()), 0.05 * need)

    def _carry(self, state: State, circuits: Ints, room: Ints, cost: Floats, need_pu: float) -> Floats | None:
        if state.linked and self.evaluator.spans:
            flow = self.evaluator.spans.carry(state.condition, circuits, room, cost)
            return None if flow is None else flow * (room > 0)
        contingencies: list[int] = []
        if self.evaluator.is_tied(state):
            if self.study.grid.n_bus > LARGE_GRID:  # a copy of the grid for each outage would be too slow
                return None
            if not self.study.redispatch_pu:
                state, contingencies = State(state.condition), self.evaluator.contingencies().get(state.condition, [])
        operation = self.evaluator.states.lp(Fictitious, state, circuits, contingencies)
        if self.lumpy and self._by_angles:
            return self._carry_by_slope_scaling(operation, room, cost)
        cost = cost * np.maximum(operation.capacity_pu / need_pu, 1) if self.lumpy else cost
        return operation.carry(room, cost, self._by_angles)

    def _carry_by_slope_scaling(self, lp: Fictitious, room: Ints, cost: Floats) -> Floats | None:
        """Kim and Pardalos's way with fixed charges: a circuit's cost is spread over the flow that it last carried."""
        rounds = _RESCALINGS[1] if (self._dearer > 1).any() else _RESCALINGS[0]
        while (flow := lp.carry(room, cost * self._dearer, True)) is not None and rounds:
            wanted = np.clip(lp.usable_pu() / np.maximum(flow, 1e-9), 1, _MOST_DEARER)
            dearer = np.where(flow > TOLERANCE_PU, np.sqrt(self._dearer * wanted), self._dearer)
            if np.allclose(dearer, self._dearer, rtol=0.05):
                break
            self._dearer, rounds = dearer, rounds - 1
        return flow

    def _follow_prices(self, plan: Plan, failure: Failure, stage: int, bias: Floats) -> bool:
        """Add what relieves the shortfall most for its cost, to first order."""
        study, room = self.study, rules.room(self.study, plan, stage)
        dispatch = self.evaluator.priced(failure, plan[stage])
        cost = np.maximum(rules.added_cost(study, plan, stage) * bias, 1e-12)
        index = congestion_rent(study, dispatch, _UNSTEERED) / cost * (room > 0) if dispatch else 0 * cost
        if not index.max(initial=0) > 0:
            return self._add_shifter(plan, stage, bias)
        branches, touched = study.grid.branches, set[int]()
        for candidate in np.argsort(-index, kind="stable")[: _PRICED_BATCH if study.grid.n_bus > LARGE_GRID else 1]:
            ends = {int(end[study.candidates.branch[candidate]]) for end in (branches.start, branches.end)}
            if index[candidate] > 0 and not ends & touched and rules.room(study, plan, stage)[candidate] > 0:
                rules.add(plan, stage, int(candidate))
            touched |= ends
        return True

    def _add_shifter(self, plan: Plan, stage: int, bias: Floats) -> bool:
        """The fictitious network cannot show what one does, so the cheapest is the last resort."""
        study = self.study
        is_shifter = np.isin(study.candidates.branch, study.corridors.shifter_branch)
        if not (offered := is_shifter & (rules.room(study, plan, stage) > 0)).any():
            return False
        rules.add(plan, stage, np.where(offered, study.candidates.cost * bias, np.inf).argmin())
        return True


def congestion_rent(study: Study, dispatch: Dispatch, unsteered: float = 0.0) -> Floats:
    """For each candidate, the price difference between its ends times the flow that a new circuit would take.

    A share `unsteered` of its capacity counts whatever the angles, which are equal across a bridge that has to be idle.
    """
    branches, which = study.grid.branches, study.candidates.branch
    start, end, prices = branches.start[which], branches.end[which], dispatch.price
    capacity = capacity_pu(study, float(np.abs(dispatch.output_pu).sum()) + float(dispatch.shed_pu.sum()))
    island: Ints = study.grid.islands((dispatch.circuits > 0) & ~branches.is_link)
    steered = ~branches.is_link[which] & (island[start] == island[end])
    flow = capacity * np.sign(prices[end] - prices[start])
    angle = dispatch.angle_rad[start] - dispatch.angle_rad[end] - branches.shift_rad[which]
    flow[steered] = np.clip(angle[steered] / branches.x_pu[which[steered]], -capacity[steered], capacity[steered])
    return flow * (prices[end] - prices[start]) + unsteered * capacity * np.abs(prices[end] - prices[start])
