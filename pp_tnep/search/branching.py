"""Branch and bound on the MILP: over all candidates for a bound or a proof, over a few to recombine plans."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..model.milp import Expansion, Solution
from ..model.states import State
from ..model.study import Plan, Study
from .evaluator import Evaluator, Failure
from .record import GAP_CLOSED, Record, closes
from .vgch import Vgch

_PROOF_ROUNDS = 12


def cost_step(study: Study) -> float:
    """The least by which two plans' objectives can differ, where the costs are round numbers; else 0."""
    costs = np.abs(study.standing_cost).ravel()
    if study.prices_operation or not costs.any():
        return 0.0
    unit = 10.0 ** (math.floor(math.log10(costs.max())) - 6)
    whole = np.rint(costs / unit)
    return float(np.gcd.reduce(whole.astype(np.int64))) * unit if np.abs(costs / unit - whole).max() < 1e-5 else 0.0


def plain_bound(study: Study) -> float:
    """The bound that needs no LP: what is committed, with every unit at its cheapest."""
    candidates, units = study.candidates, study.grid.units
    bound = np.minimum(study.standing_cost * candidates.at_least, study.standing_cost * candidates.at_most).sum()
    if (study.discounts >= 0).all():
        bound = max(bound, study.discounts.min() * (candidates.cost @ candidates.at_least[-1]))
    for condition in study.conditions if study.prices_operation else ():
        reach = 10 * max(condition.sheddable_pu.sum(), 1.0)
        low, high = (np.clip(x, -reach, reach) for x in (condition.min_output_pu, condition.max_output_pu))
        pieces = np.full(len(units), -np.inf)
        at_ends = [units.piece_slope * x[units.piece_unit] + units.piece_intercept for x in (low, high)]
        np.maximum.at(pieces, units.piece_unit, np.minimum(*at_ends))
        linear = np.minimum(units.linear * low, units.linear * high) + units.constant
        bound += condition.hours * (linear.sum() + pieces[np.isfinite(pieces)].sum())
    return float(bound)


class Brancher:
    """The MILP holds only the states known to matter, and losses only from below, so each plan of it is checked.

    A plan that fails brings in its state, or more tangents and a row that excludes it, and the MILP runs again.
    """

    def __init__(self, vgch: Vgch, record: Record, admit: Callable[[Plan], object]) -> None:
        self._vgch, self._record, self._admit = vgch, record, admit
        self._evaluator: Evaluator = vgch.evaluator
        self._study, self._clock = vgch.study, vgch.evaluator.clock
        self._step = cost_step(self._study)
        self._excluded: list[tuple[Plan, int | None]] = []
        self._doubt = math.inf  # the cheapest plan that was excluded without a proof that it fails

    def relax(self) -> None:
        """Raise the bound to that of the linear relaxation."""
        self._raise_bound(self._model(tangents=0 if self._study.grid.n_bus > 200 else 3).relax())

    def prove(self, max_nodes: int | None = None, max_rounds: float = math.inf) -> None:
        """Search all candidates, which raises the bound."""
        self._run(None, max_nodes, max_rounds, math.inf)

    def recombine(self, at_most: Plan, max_nodes: int, max_rounds: int, seconds: float) -> None:
        """Search the plans within `at_most`. That says nothing about the bound."""
        self._run(at_most, max_nodes, max_rounds, seconds)

    @property
    def _cutoff(self) -> float:
        best = self._record.objective
        return best - max(self._step * 0.99, GAP_CLOSED * abs(best) / 2) if best < math.inf else best

    def _run(self, at_most: Plan | None, max_nodes: int | None, max_rounds: float, seconds: float) -> None:
        whole, deadline = at_most is None, self._clock.elapsed + seconds
        model, held, rounds = None, None, 0
        while rounds < max_rounds and not self._record.proved and self._clock.elapsed < deadline:
            self._clock.check()
            rounds += 1
            if model is None or held != self._scope():
                held = self._scope()
                model = self._model(at_most=self._affordable(at_most), linear=not whole and self._study.grid.n_bus > 200)
            found: list[Plan] = []
            solution = model.solve(
                self._cutoff,
                max_nodes,
                deadline - self._clock.elapsed,
                on_plan=lambda plan: self._on_plan(plan, found),  # noqa: B023 - called at once
                on_bound=self._raise_bound if whole else lambda _: self._record.tick(),
            )
            if whole:
                self._raise_bound(solution.bound)
            for plan in [*found, *([solution.plan] if solution.plan is not None else [])][-3:]:
                self._admit(self._vgch.improve(plan.copy()))
            if solution.plan is None or not (self._reject(model, solution, held) and (solution.finished or solution.stopped)):
                return

    def _on_plan(self, plan: Plan, found: list[Plan]) -> bool:
        """Take in a plan as soon as the MILP has it. A false one would cut off true ones, so it ends the run."""
        if self._study.investment(plan) > self._cutoff and not self._study.prices_operation:
            return True
        found.append(plan)
        score = self._evaluator.score(plan)
        if score.feasible:
            self._record.offer(plan, score)
        return score.feasible

    def _reject(self, model: Expansion, solution: Solution, held: Any) -> bool:
        """Keep the MILP from offering this plan again, unless it was right about it. Says whether it was wrong."""
        plan = solution.plan
        assert plan is not None
        score = self._evaluator.score(plan)
        if score.feasible and closes(solution.bound, self._record.objective):
            return False
        if score.feasible and not solution.finished:
            return False
        failures = [(stage, self._evaluator.failure(stage, built)) for stage, built in enumerate(plan)]
        stage, failure = next(((stage, failure) for stage, failure in failures if failure), (None, None))
        if held == self._scope() or not failure:
            if failure and not self._certain(plan, failure):
                self._doubt = min(self._doubt, solution.bound)
            self._excluded.append((plan, stage))
            model.tighten()
            model.exclude(plan, stage)
        return True

    def _certain(self, plan: Plan, failure: Failure) -> bool:
        """Whether the failure is proved. With self-consistent losses that takes the convex relaxation."""
        if self._study.losses != "consistent":
            return True
        fixed = Expansion(
            self._study, self._clock, [failure.state], at_least=plan, at_most=plan, guards=self._evaluator.guards(), priced=False
        )
        for _ in range(_PROOF_ROUNDS):
            solution = fixed.solve()
            if solution.plan is None:
                return solution.finished
            fixed.tighten()
        return False

    def _raise_bound(self, bound: float) -> None:
        if self._step and math.isfinite(bound):
            bound = math.ceil(bound / self._step - 1e-3 - GAP_CLOSED * abs(bound) / self._step) * self._step
        if bound >= self._cutoff - 1e-9 * abs(bound if math.isfinite(bound) else 0):
            bound = self._record.objective
        self._record.raise_bound(min(bound, self._doubt))

    def _scope(self) -> tuple[set[State], dict[int, list[int]]]:
        states = {state for critical in self._evaluator.critical for state in critical}
        if self._study.prices_operation:
            states |= {State(index) for index in range(len(self._study.conditions))}
        return states, self._evaluator.guards()

    def _affordable(self, at_most: Plan | None) -> Plan:
        """Leave out the circuits that alone cost more than the best plan."""
        study, candidates = self._study, self._study.candidates
        at_most = candidates.at_most if at_most is None else at_most
        if study.prices_operation or self._cutoff == math.inf or (study.standing_cost < 0).any():
            return at_most
        cost = np.outer(study.discounts, candidates.cost)
        most = np.floor(np.minimum(max(self._cutoff, 0) / np.maximum(cost, 1e-300), 1e9)).astype(int)
        return np.maximum(np.minimum(at_most, most), candidates.at_least)

    def _model(self, **options: Any) -> Expansion:
        study, best = self._study, self._record.best
        states, guards = self._scope()
        around = {}
        if best is not None and (study.losses != "none" or study.prices_operation):
            for index in {state.condition for state in states}:
                built = best[study.conditions[index].stage]
                priced = study.prices_operation
                around[index] = self._evaluator.cheapest(index, built)[0] if priced else self._evaluator.dispatch(State(index), built)
        ordered = sorted(states, key=lambda state: (state.condition, -1 if state.outage is None else state.outage))
        model = Expansion(study, self._clock, ordered, guards=guards, around=around, **options)
        for plan, stage in self._excluded:
            model.exclude(plan, stage)
        return model
