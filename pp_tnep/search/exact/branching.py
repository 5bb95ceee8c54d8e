"""Branch and bound on the MILP: over all candidates for a bound or a proof, over a few to recombine plans."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...model.expansion.bundles import DEPTH
from ...model.expansion.cut import Cut
from ...model.expansion.milp import Expansion
from ...model.expansion.relaxation import has_transport_bound, transport_bound
from ...model.problem.dispatch import RESIDUAL_PU, Dispatch
from ...model.problem.grid import LARGE_GRID, Floats, Ints
from ...model.problem.study import Plan, State, Study
from ..evaluator import Evaluator
from ..genetic.vgch import Vgch
from ..record import GAP_CLOSED, Record, closes
from .bounds import cost_step, plain_bound
from .certificates import certainly_fails, least_objective

Limits = tuple[Plan, Plan]

_MOST_DOUBTS = 25  # plans that hold only by wasting power; there may be as many as there are plans
_RECOMBINATION_ROUNDS = 5
_CUT_ROUNDS = 10
_GOOD_PLANS = 20
_TIE_WORK = 0.2
_CUT_SHORTENING = 0.03  # of its strength, that a cut in the master problem gives up to be short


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
        self._depth = np.zeros(len(self._study.candidates), int)
        self.root_bound = -math.inf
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
            depth, model = self._depth, self._model(None, tangents=2)
            self._depth = depth
            if math.isfinite(model.relax(_CUT_ROUNDS)):
                return model.fractional_plan()[-1]
        return np.zeros(len(self._study.candidates))

    def prove(self, work: float = math.inf, max_rounds: float = math.inf, gap: float = 0.0) -> float:
        """Search all candidates, until the bound is within `gap` of the best plan. Returns the work that it took."""
        return self._run(None, work, max_rounds, gap)

    def relax_within(self, cuts: list[Cut], ceiling: float) -> None:
        """Raise the bound to that of the master problem with fractional circuits, or else to `ceiling`."""
        self._raise_bound(min(self._master(cuts, ceiling)[0].relax(), ceiling))

    def _master(self, cuts: list[Cut], ceiling: float) -> tuple[Expansion, Plan]:
        """For the plans that cost at most `ceiling`. Also the most that it builds."""
        study, candidates = self._study, self._study.candidates
        budget = ceiling / max(float(study.discounts.min()), 1e-100)
        cuts = [cut.within(candidates.cost, budget, _CUT_SHORTENING) for cut in cuts]
        helps = np.zeros(len(candidates), bool)
        for cut in cuts:
            helps[cut.candidates] = True
        most = np.where(helps, candidates.at_most, candidates.at_least)
        most = np.minimum(self._affordable(candidates.at_least, candidates.at_most), most)
        size = ceiling if ceiling < math.inf else None
        model = Expansion(study, self._clock, [], at_most=most, depth=np.full(len(helps), DEPTH), size=size)
        for cut in cuts:
            model.choices.add_cut(cut)
        return model, most

    def cheapest_within(self, cuts: list[Cut], work: float) -> tuple[list[Plan], float]:
        """Benders' master problem, which raises the bound. Returns its plans, cheapest first, and the work."""
        study, (model, most) = self._study, self._master(cuts, self._record.objective)
        plans: list[Plan] = []

        def take(plan: Plan) -> bool:
            plans.append(plan)
            return True

        start = None if self._start is None else np.minimum(self._start, most)
        solution = model.solve(self._cutoff, work, take, start=start)
        self._raise_bound(solution.bound)
        if not len(model.choices.switch) and solution.plan is not None:
            plans = [solution.plan]
        return [plan for plan in plans[::-1] if study.investment(plan) < self._cutoff], solution.work

    def recombine(self, at_least: Plan, at_most: Plan, work: float) -> None:
        """Search the plans within these limits. That says nothing about the bound."""
        self._run((at_least, at_most), work, _RECOMBINATION_ROUNDS)

    def find_ties(self, most: int) -> None:
        """Look for other plans that cost as much as the best."""
        model, best = self._model(None), self._record.objective
        model.relax(_CUT_ROUNDS)
        for score, plan in self._record.ranked():
            if closes(best, score.objective):
                model.choices.exclude(plan)
        for _ in range(most):
            tie = model.solve(best + max(self._step / 2, GAP_CLOSED * abs(best)), _TIE_WORK).plan
            if tie is None or not closes(best, self._study.investment(tie)) or (tie > model.choices.exact_up_to).any():
                return
            self._record.offer(tie, self._evaluator.score(tie))
            model.choices.exclude(tie)

    @property
    def _cutoff(self) -> float:
        """Far enough under the best to spare the MILP its equals, near enough for the bound to close the gap."""
        best = self._record.objective
        gap = GAP_CLOSED * abs(best)
        return best - max(self._step * 0.99 - gap, gap / 2) if best < math.inf else best

    @property
    def _start(self) -> Plan | None:
        return self._record.best if self._record.score.feasible else None

    @property
    def _size(self) -> float | None:
        best = self._record.objective
        return abs(best) if best < math.inf else None

    def _is_coarse(self, model: Expansion) -> bool:
        """Whether the model was scaled for an objective far from that of the best plan."""
        size = self._size
        return size is not None and size > 0 and not 1e-3 < model.scale.resolution / (GAP_CLOSED * size) < 0.4

    def _run(self, limits: Limits | None, work: float, max_rounds: float, gap: float = 0.0) -> float:
        whole, record = limits is None, self._record
        model, scope, rounds, spent = None, None, 0, 0.0
        while spent < work and rounds < max_rounds and not record.is_within(gap) and self._doubts < _MOST_DOUBTS:
            rounds += 1
            if model is None or scope != self._scope() or self._is_coarse(model):
                rough = {} if whole else {"linear": self._large, "guess_reach": True}
                model = self._model(limits, self._plausible() if gap else 1, tangents=1, **rough)
                scope = self._scope()
                # A large grid gets no cut-set rows, and the solver would only solve its relaxation a second time.
                root = -math.inf if self._large else model.relax(_CUT_ROUNDS)
                if whole:
                    self.root_bound = record.lower_bound if self._large else root
                    self._raise_bound(root)
                if record.is_within(gap):
                    break
            solution = model.solve(
                self._cutoff,
                work - spent,
                on_plan=partial(self._on_plan, model),
                on_bound=self._raise_bound if whole else lambda _: record.tick(),
                start=self._start,
                tolerance=0.99 * gap * (self._size or 0.0),
                careful=whole,
            )
            spent += solution.work
            if whole:
                self._raise_bound(solution.bound)
            self._clock.check()
            if solution.plan is None:
                break
            self._admit(self._vgch.improve(solution.plan.copy()))
            if not (solution.finished or solution.stopped) or closes(solution.bound, record.objective):
                break
            if not (solution.finished and closes(solution.objective, record.objective) and (gap or not whole)):
                self._tighten(model, solution.plan, solution.bound, scope == self._scope(), whole)
            elif not whole:
                break
        return spent

    def _plausible(self) -> Ints:
        """A bound that stays well under the best plan is seldom held down by other candidates than these."""
        good = [plan[-1] for _, plan in self._record.ranked()[:_GOOD_PLANS]]
        return np.any([self._depth, *good, self.fractional_circuits() > 1e-3], axis=0).astype(int)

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

    def _tighten(self, model: Expansion, plan: Plan, bound: float, still_current: bool, whole: bool) -> None:
        """Keep the MILP from offering this plan again: it fails, or it costs more than the MILP thinks."""
        beyond = plan[-1] > model.choices.exact_up_to
        self._depth[beyond] = plan[-1, beyond] + 1
        if beyond.any() or not still_current:
            return
        model.tighten()
        if not whole:  # no bound depends on it, so it needs no proof
            model.choices.exclude(plan)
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
        model.choices.exclude(plan, stage)

    def _raise_bound(self, bound: float) -> None:
        if math.isfinite(bound) and self._step > GAP_CLOSED * abs(bound):
            bound = max(bound, math.ceil(bound / self._step - 1e-3) * self._step)
        # Plans dearer than the best were left out of the model, so its bound holds only up to that.
        self._record.raise_bound(min(bound, self._record.objective, self._doubt))

    def _scope(self) -> tuple[set[State], dict[int, list[int]], bytes]:
        """What a model built now would hold."""
        states = self._evaluator.working_states()
        return states, self._evaluator.contingencies(), self._depth.tobytes()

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

    def _model(self, limits: Limits | None, sharp: Ints | int = 1, **options: Any) -> Expansion:
        """`sharp` says which of the candidates outside the best plan obey the voltage law."""
        study, best = self._with_affordable_shedding(), self._record.best
        states, contingencies, _ = self._scope()
        if limits is None and best is not None:
            options["depth"] = self._depth = np.maximum(self._depth, best[-1] + np.maximum(best[-1] > 0, sharp))
        at_least, at_most = limits or (study.candidates.at_least, study.candidates.at_most)
        options.update(at_least=at_least, at_most=self._affordable(at_least, at_most), size=self._size)
        ordered = sorted(states, key=lambda state: (state.condition, -1 if state.outage is None else state.outage))
        model = Expansion(
            study, self._clock, ordered, contingencies=contingencies, around=self._dispatches(), **options
        )
        for plan, stage in self._excluded:
            model.choices.exclude(plan, stage)
        return model
