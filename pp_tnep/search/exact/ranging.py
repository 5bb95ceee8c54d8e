"""The MILP as a question: is any plan under a ceiling outside the ranges of circuits that are known?"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ...model.problem.grid import Ints
from ...model.problem.study import Plan
from ..evaluator import Score
from ..genetic.vgch import Vgch
from ..record import GAP_CLOSED, Record
from .branching import Brancher
from .certificates import certainly_fails

_CUT_ROUNDS = 10
_MOST_DOUBTS = 10  # plans that fail though their convex relaxation holds; there is no proof after the first


class Ranging(Brancher):
    """One row asks for all candidates at once, so that a single tree without a plan proves every range."""

    def __init__(self, vgch: Vgch, best: Plan, ceiling: float, tick: Callable[[], None]) -> None:
        record = Record(vgch.evaluator.clock)
        record.best, record.score = best, Score(0.0, ceiling)
        super().__init__(vgch, record, lambda _: None)
        self._ceiling, self._tick = ceiling + 2 * GAP_CLOSED * abs(ceiling) + 1e-9, tick

    def widen(self, ranges: Callable[[], tuple[Ints, Ints]], judge: Callable[[Plan], bool]) -> bool:
        """`judge` says whether a plan holds within the ceiling, and then widens the `ranges`. Returns the proof."""
        model, scope = None, None
        while self._doubts < _MOST_DOUBTS:
            fewest, most = ranges()
            self._depth = np.maximum(self._depth, most + 1)
            if model is None or scope != self._scope():
                model, scope = self._model(None, tangents=1), self._scope()
                model.program.cap_objective(self._ceiling / model.scale.unit)
                model.relax(0 if self._large else _CUT_ROUNDS)
            if not model.choices.require_outside(fewest, most):
                break
            solution = model.solve(math.inf, math.inf, lambda _: False, lambda _: self._tick(), careful=True)
            self._clock.check()
            if (plan := solution.plan) is None:
                return solution.finished and not self._doubts
            beyond = plan[-1] > model.choices.exact_up_to
            if judge(plan) or scope != self._scope():
                continue
            self._depth[beyond] = plan[-1, beyond] + 1
            if not beyond.any():
                model.tighten()
                self._rule_out(plan)
                model.choices.exclude(*self._excluded[-1])
        return not self._doubts

    def _rule_out(self, plan: Plan) -> None:
        failures = ((stage, self._evaluator.failure(stage, built)) for stage, built in enumerate(plan))
        stage, failure = next(((stage, failure) for stage, failure in failures if failure), (None, None))
        if failure and not certainly_fails(self._evaluator, plan, failure.state):
            self._doubts += 1
        self._excluded.append((plan, stage))
