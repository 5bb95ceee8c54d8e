"""Making one design pass: add what relieves most for its cost, then drop what is not needed."""

from __future__ import annotations

import math

import numpy as np

from ...model.problem.grid import Floats, Ints
from ...search import rules
from ...search.evaluator import Evaluator
from ...search.genetic.vgch import Vgch
from ..equations.operating_point import PASSING_PU
from .design import Design
from .feedback import expected_relief
from .verdicts import Failure, Judge

_CASES = 4  # failing cases that one addition is chosen for
_SHORTLIST = 4  # additions that are tried before one is chosen
_MOST_TRIED = 48  # if none of the shortlist helps
_WORTHWHILE = 0.002  # the least share of the violation that an addition must cure
_BLIND_STEPS = 2  # additions that help nothing, in the hope that they do together with the next


class Repairer:
    """Designs change in place. `bias` multiplies the costs that choices go by, to vary them or rule some out."""

    def __init__(self, judge: Judge) -> None:
        self.judge, self.study = judge, judge.study
        self.evaluator = Evaluator(self.study.dc, judge.clock)
        self.vgch = Vgch(self.evaluator)
        self._trust = np.ones(len(self.study.cost))  # falls, within one repair, for each promise that is not kept
        self.closest: Design | None = None
        self._closest_rank = (math.inf,) * 3

    def objective(self, design: Design) -> float:
        """With the DC model's operating cost, for a design that is feasible in it."""
        operation = sum(self.evaluator.operating_cost(*row) for row in enumerate(self.study.plan(design)))
        return self.study.investment(design) + operation

    def passes(self, design: Design) -> bool:
        study = self.study
        if study.overspending(design) or not self.evaluator.score(study.plan(design)).feasible:
            return False
        return not any(self.judge.failures(stage, built) for stage, built in enumerate(design))

    def repair(self, design: Design, bias: Floats, most_cost: float = math.inf, quick: bool = False) -> bool:
        """Add to the design until it passes in DC and in AC. Gives up when the investment exceeds `most_cost`.

        A quick repair looks at the critical cases only.
        """
        study, plan = self.study, self.study.plan(design)
        blind_steps = 0
        self._trust = np.ones(len(study.cost))
        while study.investment(design) <= most_cost:
            stage, failures = self._first_failures(design, quick)
            if failures:
                self._note(design, stage, failures)
                most_tried = _MOST_TRIED if most_cost == math.inf else 2 * _SHORTLIST
                helped = self._relieve(design, stage, failures, bias, most_tried)
                blind_steps += not helped
                if helped is None or blind_steps > _BLIND_STEPS:
                    return False
            elif any(self.evaluator.failure(stage, built, quick) for stage, built in enumerate(plan)):
                if not self.vgch.repair(plan, bias[: study.n_candidate]):
                    return False
                rules.spread_over_budgets(study.dc, plan)
            else:
                return True
        return False

    def prune(self, design: Design, bias: Floats, columns: Ints | None = None, quick: bool = True) -> bool:
        """Try without each element, dearest first. With stages, it may merely come later. Says whether any went."""
        before = design.copy()
        built = np.flatnonzero((design > self.study.at_least).any(axis=0))
        if columns is not None:
            built = np.intersect1d(built, columns)
        for column in built[np.argsort(-(self.study.cost / np.sqrt(bias))[built], kind="stable")]:
            self._postpone(design, column, quick)
        return not np.array_equal(before, design)

    def _first_failures(self, design: Design, quick: bool) -> tuple[int, list[Failure]]:
        for stage, built in enumerate(design):
            if failures := self.judge.failures(stage, built, _CASES, quick):
                return stage, failures
        return len(design), []

    def _note(self, design: Design, stage: int, failures: list[Failure]) -> None:
        """Keep the design that gets furthest, in case none passes."""
        violation = sum(failure.operation.violation_pu for failure in failures)
        rank = (-stage, round(math.log(violation) / 0.05), self.study.investment(design))
        if rank < self._closest_rank and not self.study.overspending(design):
            self.closest, self._closest_rank = design.copy(), rank

    def _relieve(
        self, design: Design, stage: int, failures: list[Failure], bias: Floats, most_tried: int
    ) -> bool | None:
        """Add the best of the most promising elements. Says whether that helped; None if there is nothing to add."""
        study = self.study

        def violation_pu(trial: Design) -> float:
            return sum(self.judge.violation_pu(failure.case, trial[stage]) for failure in failures)

        violation = violation_pu(design)
        added_cost = (study.standing_cost[stage:] * (design[stage:] == design[stage])).sum(axis=0)
        price = np.maximum(added_cost, 1e-9 * (study.cost.max(initial=0) or 1)) * bias
        promise = sum(expected_relief(study, failure.operation) for failure in failures) * self._trust / price
        allowed = np.flatnonzero(study.room(design, stage) > 0)
        rates: dict[int, float] = {}
        trials: dict[int, Design] = {}
        for column in _in_order(allowed, promise, price, study.n_candidate):
            best = max(rates.values(), default=0.0)
            if len(rates) >= most_tried or (best and (len(rates) >= _SHORTLIST or best >= violation / price[column])):
                break
            if (trial := self._with_one_more(design, stage, column)) is not None:
                trials[column], relief = trial, violation - violation_pu(trial)
                rates[column] = relief / price[column] if relief > max(_WORTHWHILE * violation, PASSING_PU) else 0.0
        self._trust[[column for column, rate in rates.items() if not rate]] *= 0.1
        if not rates:
            return None
        first, *others = sorted(rates, key=lambda column: -rates[column])
        design[:] = trials[first]
        # Violations in several places are cured by several additions, which need no new shortlist.
        for column in others:
            if rates[column] > rates[first] / 2 and (violation := violation_pu(design)):
                trial = self._with_one_more(design, stage, column)
                if trial is not None and (violation - violation_pu(trial)) / price[column] > 0.9 * rates[column]:
                    design[:] = trial
        return rates[first] > 0

    def _with_one_more(self, design: Design, stage: int, column: int) -> Design | None:
        """Standing in `stage`, and built in the latest stage whose budget and rules allow it."""
        study = self.study
        for built_in in range(stage, -1, -1):
            if study.room(design, built_in)[column] <= 0 or study.room(design, stage)[column] <= 0:
                break
            trial = design.copy()
            trial[built_in:stage, column] += 1
            rules.add(trial, stage, column)
            if study.overspending(trial) <= study.overspending(design):
                return trial
        return None

    def _postpone(self, design: Design, column: int, quick: bool) -> None:
        """Take the element out of one stage after the other, and keep the best point on that way."""
        study, counts = self.study, design[:, column]
        kept, best = counts.copy(), (study.overspending(design), self.objective(design))
        for stage, built in enumerate(design):
            while counts[stage] > max(study.at_least[stage, column], counts[stage - 1] if stage else 0):
                counts[stage] -= 1
                if self.fails(stage, built, quick):
                    counts[stage] += 1
                    break
                if (now := (study.overspending(design), self.objective(design))) <= best:
                    kept, best = counts.copy(), now
        counts[:] = kept

    def fails(self, stage: int, built: Ints, quick: bool) -> bool:
        checks = (
            lambda quick: self.evaluator.failure(stage, self.study.plan(built), quick),
            lambda quick: self.judge.failures(stage, built, quick=quick),
        )
        return any(check(depth) for depth in dict.fromkeys((True, quick)) for check in checks)


def _in_order(allowed: Ints, promise: Floats, price: Floats, n_candidate: int) -> list[int]:
    """The most promising first. After the shortlist, circuits and shunts take turns, so that both are tried."""
    ranked = allowed[np.lexsort((price[allowed], -promise[allowed]))]
    rest = ranked[_SHORTLIST:]
    is_circuit = rest < n_candidate
    turn = np.where(is_circuit, is_circuit.cumsum(), (~is_circuit).cumsum())
    return [*ranked[:_SHORTLIST].tolist(), *rest[np.argsort(turn, kind="stable")].tolist()]
