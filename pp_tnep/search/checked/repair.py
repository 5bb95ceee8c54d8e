"""Making one design pass: add what relieves most for its cost, then drop what is not needed."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ...model.clock import Clock
from ...model.problem.grid import Floats, Ints
from .. import rules
from ..evaluator import Evaluator
from ..genetic.vgch import Vgch
from ..pruning import Pruning
from .check import Check, CheckFailure, Design, Designs

_CASES = 4  # failing cases that one addition is chosen for
_SHORTLIST = 4  # additions that are tried before one is chosen
_MOST_TRIED = 48  # if none of the shortlist helps
_WORTHWHILE = 0.002  # the least share of the violation that an addition must cure
_NOISE_PU = 5e-5
_PACKAGE = -1  # in place of a column: all the equipment that the check asks for
_BLIND_STEPS = 2  # additions that help nothing, in the hope that they do together with the next


class Repairer:
    """Designs change in place. `bias` multiplies the costs that choices go by, to vary them or rule some out."""

    def __init__(self, designs: Designs, check: Check, clock: Clock) -> None:
        self.designs, self.check, self.clock = designs, check, clock
        self.evaluator = Evaluator(designs.study, clock)
        self.vgch = Vgch(self.evaluator)
        self.trusts_dc = False
        """Whether only the DC states that have failed before are tried. The caller then verifies the others."""
        self._trust = np.ones(len(self.designs.cost))  # falls, within one repair, for each promise that is not kept
        self.causes: dict[int, tuple[CheckFailure, Ints]] = {}
        """For each column that was added to: a state that failed, and what stood then."""
        self.closest: Design | None = None
        self._closest_rank = (math.inf,) * 3

    def objective(self, design: Design) -> float:
        """With the DC model's operating cost, for a design that is feasible in it."""
        operation = sum(self.evaluator.operating_cost(*row) for row in enumerate(self.designs.plan(design)))
        return self.designs.investment(design) + operation

    def passes(self, design: Design) -> bool:
        designs = self.designs
        if designs.overspending(design) or not self.evaluator.score(designs.plan(design), self.trusts_dc).feasible:
            return False
        return not any(self.check.failures(stage, built) for stage, built in enumerate(design))

    def repair(self, design: Design, bias: Floats, most_cost: float = math.inf, quick: bool = False) -> bool:
        """Add to the design until it passes the DC model and the check, or its investment exceeds `most_cost`.

        A quick repair looks at the critical cases only.
        """
        designs = self.designs
        blind_steps = 0
        self._trust = np.ones(len(designs.cost))
        while designs.investment(design) <= most_cost:
            stage, failures = self._first_failures(design, quick)
            if failures:
                self._note(design, stage, failures)
                most_tried = _MOST_TRIED if most_cost == math.inf else 2 * _SHORTLIST
                helped = self.relieve(design, stage, failures, bias, most_tried, most_cost)
                blind_steps += not helped
                if helped is None or blind_steps > _BLIND_STEPS:
                    return False
            elif not (repaired := self.repair_in_dc(design, bias, quick)):
                return repaired is None
        return False

    def prune(self, design: Design, bias: Floats, columns: Ints | None = None, quick: bool = True) -> bool:
        """Try without each element, dearest first. With stages, it may merely come later. Says whether any went."""
        before = design.copy()
        self.pruning(partial(self.fails, quick=quick)).prune(design, self.designs.cost / np.sqrt(bias), columns)
        return not np.array_equal(before, design)

    def pruning(self, fails: Callable[[int, Ints], bool]) -> Pruning:
        designs = self.designs
        return Pruning(
            designs.at_least,
            designs.standing_cost,
            fails,
            lambda stage, built: self.evaluator.operating_cost(stage, designs.plan(built)),
            designs.overspending,
        )

    def _first_failures(self, design: Design, quick: bool) -> tuple[int, list[CheckFailure]]:
        for stage, built in enumerate(design):
            if failures := self.check.failures(stage, built, _CASES, quick):
                return stage, failures
        return len(design), []

    def _note(self, design: Design, stage: int, failures: list[CheckFailure]) -> None:
        """Keep the design that gets furthest, in case none passes."""
        violation = sum(failure.violation_pu for failure in failures)
        rank = (-stage, round(math.log(violation) / 0.05), self.designs.investment(design))
        if rank < self._closest_rank and not self.designs.overspending(design):
            self.closest, self._closest_rank = design.copy(), rank

    def relieve(
        self,
        design: Design,
        stage: int,
        failures: list[CheckFailure],
        bias: Floats,
        most_tried: int = _MOST_TRIED,
        most_cost: float = math.inf,
    ) -> bool | None:
        """Add the best of the most promising elements. Says whether that helped; None if there is nothing to add."""
        designs, check = self.designs, self.check

        def violation_pu(trial: Design) -> float:
            return sum(check.violation_pu(failure.state, trial[stage]) for failure in failures)

        violation, price = violation_pu(design), self._price(design, stage, bias)
        promise = sum(check.relief(failure.state, design[stage]) for failure in failures) * self._trust / price
        affordable = price / bias <= most_cost - designs.investment(design)
        allowed = np.flatnonzero((designs.room(design, stage) > 0) & affordable)
        rates: dict[int, float] = {}
        trials: dict[int, Design] = {}

        def weigh(column: int, trial: Design | None) -> None:
            if trial is not None:
                trials[column], relief = trial, violation - violation_pu(trial)
                helps = relief > max(_WORTHWHILE * violation, _NOISE_PU)
                rates[column] = relief / (price @ (trial - design)[stage]) if helps else 0.0

        weigh(_PACKAGE, self.equipped(design, stage, failures, bias))
        if rates.get(_PACKAGE):
            allowed = allowed[allowed < designs.n_candidate]
        for column in _in_order(allowed, promise, price, designs.n_candidate):
            best = max(rates.values(), default=0.0)
            is_enough = len(rates) >= _SHORTLIST or best >= violation / price[column]
            if designs.is_expensive and best:
                is_enough |= (
                    best >= promise[column] or violation_pu(trials[max(rates, key=rates.__getitem__)]) < violation / 2
                )
            if len(rates) >= most_tried or (best and is_enough):
                break
            weigh(column, designs.with_one_more(design, stage, column))
        self._trust[[column for column, rate in rates.items() if not rate and column != _PACKAGE]] *= 0.1
        if not rates:
            return None
        first, *others = sorted(rates, key=lambda column: -rates[column])
        before, design[:] = design.copy(), trials[first]
        # Violations in several places are cured by several additions, which need no new shortlist.
        for column in others:
            if column != _PACKAGE and rates[column] > rates[first] / 2 and (violation := violation_pu(design)):
                trial = designs.with_one_more(design, stage, column)
                if trial is not None and (violation - violation_pu(trial)) / price[column] > 0.9 * rates[column]:
                    design[:] = trial
        self.attribute(before, design, stage, failures[0])
        return rates[first] > 0

    def attribute(self, before: Design, after: Design, stage: int, failure: CheckFailure) -> None:
        for column in np.flatnonzero((after != before).any(axis=0)).tolist():
            self.causes[column] = failure, before[stage].copy()

    def single_cures(self, design: Design, most_cost: float) -> Iterator[Design]:
        """Copies with one more circuit that cures the first failures alone, which relief for its cost may pass over."""
        designs, check = self.designs, self.check
        stage, failures = self._first_failures(design, quick=True)
        if not failures:
            return
        price = self._price(design, stage, np.ones(design.shape[1]))
        relief = sum(check.relief(failure.state, design[stage]) for failure in failures) + 0 * price
        allowed = (designs.room(design, stage) > 0) & (price < most_cost - designs.investment(design)) & (relief > 0)
        columns = np.flatnonzero(designs.plan(allowed))
        for column in columns[np.lexsort((price[columns], -relief[columns]))[: 2 * _SHORTLIST]]:
            trial = designs.with_one_more(design, stage, column)
            if trial is not None and not check.fails(stage, trial[stage], quick=True):
                yield trial

    def equipped(self, design: Design, stage: int, failures: list[CheckFailure], bias: Floats) -> Design | None:
        """A copy with the equipment that the check asks for, as far as budgets allow; None if that is nothing."""
        designs, trial = self.designs, design
        for failure in failures if len(designs.equipment.cost) else ():
            if self.check.violation_pu(failure.state, trial[stage]):
                price = self._price(trial, stage, bias)[designs.n_candidate :]
                steps = self.check.equipment_for(failure.state, trial[stage], price)
                for column in np.repeat(designs.n_candidate + np.arange(len(steps)), steps).tolist():
                    more = designs.with_one_more(trial, stage, column)
                    trial = trial if more is None else more
        return None if trial is design else trial

    def repair_in_dc(self, design: Design, bias: Floats, quick: bool) -> bool | None:
        """Says whether adding circuits has made it hold; None if it holds as it is."""
        plan = self.designs.plan(design)
        if not any(self.evaluator.failure(stage, built, quick or self.trusts_dc) for stage, built in enumerate(plan)):
            return None
        repaired = self.vgch.repair(plan, bias[: plan.shape[1]])
        rules.spread_over_budgets(self.designs.study, plan)
        return repaired

    def _price(self, design: Design, stage: int, bias: Floats) -> Floats:
        designs = self.designs
        added_cost = (designs.standing_cost[stage:] * (design[stage:] == design[stage])).sum(axis=0)
        return np.maximum(added_cost, 1e-9 * (designs.cost.max(initial=0) or 1)) * bias

    def fails(self, stage: int, built: Ints, quick: bool) -> bool:
        checks = (
            lambda quick: self.evaluator.failure(stage, self.designs.plan(built), quick or self.trusts_dc),
            lambda quick: self.check.fails(stage, built, quick),
        )
        return any(check(depth) for depth in dict.fromkeys((True, quick)) for check in checks)


def _in_order(allowed: Ints, promise: Floats, price: Floats, n_candidate: int) -> list[int]:
    """The most promising first. After the shortlist, circuits and shunts take turns, so that both are tried."""
    ranked = allowed[np.lexsort((price[allowed], -promise[allowed]))]
    rest = ranked[_SHORTLIST:]
    is_circuit = rest < n_candidate
    turn = np.where(is_circuit, is_circuit.cumsum(), (~is_circuit).cumsum())
    return [*ranked[:_SHORTLIST].tolist(), *rest[np.argsort(turn, kind="stable")].tolist()]
