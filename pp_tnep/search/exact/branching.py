"""Branch and bound on the MILP: over all candidates for a bound or a proof, over a few to recombine plans."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...model.expansion.milp import Expansion
from ...model.expansion.relaxation import has_transport_bound, transport_bound
from ...model.operation.assessment import Dispatch
from ...model.operation.loss_iteration import RESIDUAL_PU
from ...model.problem.grid import LARGE_GRID, Floats
from ...model.problem.study import Plan, State, Study
from ..evaluator import Evaluator
from ..genetic.vgch import Vgch
from ..record import GAP_CLOSED, Record, closes
from .bounds import cost_step, plain_bound
from .certificates import certainly_fails, least_objective

Limits = tuple[Plan, Plan]

_MOST_DOUBTS = 25  # plans that hold only by wasting power; there may be as many as there are plans
_RECOMBINATION_ROUNDS = 5
_ROOT_NODES = 50  # what setting up and cutting cost, in nodes
_CUT_ROUNDS = 10
_TIE_NODES = 300


class Brancher:
    """The MILP is a relaxation, so each of its plans is checked, and a false one tightens it for another run.

    It holds only the states known to matter, losses only from below, and the voltage law only for as many circuits
    of a candidate as are plausible.
    """

    def __init__(self, vgch: Vgch, record: Record, admit: Callable[[Plan], object]) -> None:
        self._vgch, self._record, self._admit = vgch, record, admit
        self._evaluator: Evaluator = vgch.evaluator
        self._study, self._clock = vgch.study, vgch.evaluator.clock
        self._large = self._study.grid.n_bus > LARGE_GRID
        self._step, self._floor = cost_step(self._study), plain_bound(self._study)
        self._depth = np.ones(len(self._study.candidates), int)
        self._excluded: list[tuple[Plan, int | None]] = []
        self._doubts = 0
        self._doubt = math.inf  # a bound on the plans that were excluded without a proof that they fail, or cost more

    def relax(self) -> None:
        """Raise the bound to that of the linear relaxation."""
        study = self._study
        if not (self._large and has_transport_bound(study)):
            self._raise_bound(self._model(None, tangents=0 if self._large else 2).relax(_CUT_ROUNDS))
            return
        around = self._dispatches()
        states = [critical[0] for critical in self._evaluator.critical]
        beyond = np.array([transport_bound(study, self._clock, s, around.get(s.condition), self._size) for s in states])
        standing = np.maximum.accumulate(study.candidates.at_least @ study.candidates.cost + np.maximum(beyond, 0))
        self._raise_bound(
            math.inf if standing[-1] == math.inf else float(study.discounts @ np.diff(standing, prepend=0))
        )

    def fractional_circuits(self) -> Floats:
        """What the linear relaxation builds by the last stage; nothing on a large grid, where asking is too dear."""
        if not self._large:
            model = self._model(None, tangents=2)
            if math.isfinite(model.relax(_CUT_ROUNDS)):
                return model.fractional_plan()[-1]
        return np.zeros(len(self._study.candidates))

    def prove(self, work: float = math.inf, max_rounds: float = math.inf) -> None:
        """Search all candidates, which raises the bound. `work` is counted in nodes times rows."""
        self._run(None, work, max_rounds)

    def recombine(self, at_least: Plan, at_most: Plan, work: float) -> None:
        """Search the plans within these limits. That says nothing about the bound."""
        self._run((at_least, at_most), work, _RECOMBINATION_ROUNDS)

    def find_ties(self, most: int) -> None:
        """Look for other plans that cost as much as the best."""
        model, best = self._model(None), self._record.objective
        model.relax(_CUT_ROUNDS)
        for score, plan in self._record.ranked():
            if closes(best, score.objective):
                model.exclude(plan)
        for _ in range(most):
            tie = model.solve(best + max(self._step / 2, GAP_CLOSED * abs(best)), _TIE_NODES).plan
            if tie is None or not closes(best, self._study.investment(tie)) or (tie > model.exact_up_to).any():
                return
            self._record.offer(tie, self._evaluator.score(tie))
            model.exclude(tie)

    @property
    def _cutoff(self) -> float:
        """Far enough under the best to spare the MILP its equals, near enough for the bound to close the gap."""
        best = self._record.objective
        gap = GAP_CLOSED * abs(best)
        return best - max(self._step * 0.99 - gap, gap / 2) if best < math.inf else best

    @property
    def _size(self) -> float | None:
        best = self._record.objective
        return abs(best) if best < math.inf else None

    def _is_coarse(self, model: Expansion) -> bool:
        """Whether the model was scaled for an objective far from that of the best plan."""
        size = self._size
        return size is not None and size > 0 and not 1e-3 < model.scale.resolution / (GAP_CLOSED * size) < 0.4

    def _run(self, limits: Limits | None, work: float, max_rounds: float) -> None:
        whole = limits is None
        model, scope, rounds = None, None, 0
        while work > 0 and rounds < max_rounds and not self._record.proved and self._doubts < _MOST_DOUBTS:
            rounds += 1
            if model is None or scope != self._scope() or self._is_coarse(model):
                rough = {} if whole else {"linear": self._large, "guess_reach": True}
                model = self._model(limits, tangents=3 if whole else 2, **rough)
                scope = self._scope()
                root = model.relax(_CUT_ROUNDS) if whole or not self._large else -math.inf
                if whole:
                    self._raise_bound(root)
            solution = model.solve(
                self._cutoff,
                None if work == math.inf else int(work / model.program.n_rows) + 1,
                on_plan=partial(self._on_plan, model),
                on_bound=self._raise_bound if whole else lambda _: self._record.tick(),
            )
            work -= (solution.nodes + _ROOT_NODES) * model.program.n_rows
            if whole:
                self._raise_bound(solution.bound)
            self._clock.check()
            if solution.plan is None:
                return
            self._admit(self._vgch.improve(solution.plan.copy()))
            if not (solution.finished or solution.stopped) or closes(solution.bound, self._record.objective):
                return
            if not whole and solution.finished and closes(solution.objective, self._record.objective):
                return
            self._tighten(model, solution.plan, solution.bound, still_current=scope == self._scope())

    def _on_plan(self, model: Expansion, plan: Plan) -> bool:
        """Take in a plan as soon as the MILP has it. A false one would cut off true ones, so it ends the run.

        So does one that is far cheaper than the model was scaled for.
        """
        if self._study.investment(plan) > self._cutoff and not self._study.prices_operation:
            return True
        score = self._evaluator.score(plan)
        if score.feasible:
            self._record.offer(plan, score)
        return score.feasible and not self._is_coarse(model)

    def _tighten(self, model: Expansion, plan: Plan, bound: float, still_current: bool) -> None:
        """Keep the MILP from offering this plan again: it fails, or it costs more than the MILP thinks."""
        beyond = plan[-1] > model.exact_up_to
        self._depth[beyond] = plan[-1, beyond] + 1
        if beyond.any() or not still_current:
            return
        failures = [(stage, self._evaluator.failure(stage, built)) for stage, built in enumerate(plan)]
        stage, failure = next(((stage, failure) for stage, failure in failures if failure), (None, None))
        if failure and not certainly_fails(self._evaluator, plan, failure.state):
            self._doubt = min(self._doubt, bound if self._study.prices_operation else self._study.investment(plan))
            self._doubts, stage = self._doubts + 1, None
        elif not failure and (score := self._evaluator.score(plan)).feasible:
            self._record.offer(plan, score)
            self._doubt = min(self._doubt, max(bound, least_objective(self._evaluator, plan)))
        self._excluded.append((plan, stage))
        model.tighten()
        model.exclude(plan, stage)

    def _raise_bound(self, bound: float) -> None:
        if math.isfinite(bound) and self._step > GAP_CLOSED * abs(bound):
            bound = max(bound, math.ceil(bound / self._step - 1e-3) * self._step)
        # Plans dearer than the best were left out of the model, so its bound holds only up to that.
        self._record.raise_bound(min(bound, self._record.objective, self._doubt))

    def _scope(self) -> tuple[set[State], dict[int, list[int]], bytes]:
        """What a model built now would hold."""
        states = {state for critical in self._evaluator.critical for state in critical}
        states |= {State(index) for index in self._study.priced_conditions}
        return states, self._evaluator.guards(), self._depth.tobytes()

    def _affordable(self, at_least: Plan, at_most: Plan) -> Plan:
        """Leave out the circuits that alone cost more than the best plan."""
        study, best = self._study, self._record.objective
        if best == math.inf:
            return at_most
        cost = np.outer(np.minimum.accumulate(study.discounts), study.candidates.cost)
        spent = self._floor + cost[-1] @ (at_least - study.candidates.at_least)[-1]
        left = max(best + GAP_CLOSED * abs(best) - spent, 0)
        more = np.minimum(left / np.maximum(cost, 1e-100) + 1e9 * (cost == 0), 1e9).astype(int)
        return np.clip(at_least[-1] + more, at_least, at_most)

    def _with_affordable_shedding(self) -> Study:
        """A price limits what a better plan can shed, and a limit gives the MILP its cuts."""
        study, best = self._study, self._record.objective
        price = study.prices.shed * study.timeline.hours.min()
        if not price or best == math.inf:
            return study
        most_pu = (best + GAP_CLOSED * abs(best) - self._floor) / price + RESIDUAL_PU
        return replace(study, shed_limit_pu=min(study.shed_limit_pu, most_pu))

    def _dispatches(self) -> dict[int, Dispatch]:
        """The best plan's dispatch in each condition of the model, around which losses and costs get tangents."""
        study, evaluator, best = self._study, self._evaluator, self._record.best
        if best is None or (study.losses == "none" and not study.prices_operation):
            return {}
        built = {state.condition: best[study.conditions[state.condition].stage] for state in self._scope()[0]}
        if study.prices_operation:
            return {index: evaluator.cheapest(index, built[index])[0] for index in sorted(built)}
        return {index: evaluator.dispatch(State(index), built[index]) for index in sorted(built)}

    def _model(self, limits: Limits | None, **options: Any) -> Expansion:
        study, best = self._with_affordable_shedding(), self._record.best
        states, guards, _ = self._scope()
        if limits is None and best is not None:
            options["depth"] = self._depth = np.maximum(self._depth, best[-1] + 1)
        at_least, at_most = limits or (study.candidates.at_least, study.candidates.at_most)
        options.update(at_least=at_least, at_most=self._affordable(at_least, at_most), size=self._size)
        ordered = sorted(states, key=lambda state: (state.condition, -1 if state.outage is None else state.outage))
        model = Expansion(study, self._clock, ordered, guards=guards, around=self._dispatches(), **options)
        for plan, stage in self._excluded:
            model.exclude(plan, stage)
        return model
