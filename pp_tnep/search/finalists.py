"""From the plans that a search found to the one that it returns."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..model.clock import Clock
from ..model.operation.assessment import Assessment
from ..model.operation.verification import assess
from ..model.problem.study import Plan, Study
from . import rules, sizes
from .evaluator import Evaluator
from .exact.branching import Brancher
from .record import Record, closes
from .settings import Milestone, Outcome, StopReason
from .twins import Twins

_MOST_TIES = 6
_MOST_SWAPS = 200
_ALTERNATIVES = 10
_SAME_COST = 1e-9


def look_for_ties(evaluator: Evaluator, record: Record, brancher: Brancher | None) -> None:
    """Find other plans of the best cost, so that the one with the least losses can be preferred."""
    study, best = evaluator.study, record.best
    if best is None or not _losses_break_ties(study):
        return
    cost = study.candidates.cost
    swaps = [(old, new) for old in np.flatnonzero(best[-1]) for new in np.flatnonzero(cost == cost[old]) if new != old]
    for old, new in swaps[:_MOST_SWAPS]:
        plan, stage = best.copy(), int(np.argmax(best[:, old] == best[-1, old]))
        rules.remove(study, plan, old)
        if rules.room(study, plan, stage)[new] > 0:
            rules.add(plan, stage, new)
            if (score := evaluator.score(plan)).feasible:
                record.offer(plan, score)
    if brancher and best.any() and best.size <= sizes.FEW_CANDIDATES:
        brancher.find_ties(_MOST_TIES)


def conclude(
    study: Study,
    twins: Twins,
    record: Record,
    unchecked: Plan,
    reason: StopReason,
    clock: Clock,
    seconds: float,
    workers: int,
    on_progress: Callable[[float], None] | None = None,
    start: tuple[Plan, float] | None = None,
) -> Outcome:
    """Verify the plans in order of merit until one passes. `seconds` are what is left for finding good dispatches.

    A `start`, which comes with a bound on its objective, is verified too if it may be cheaper, whatever the time.
    """
    deadline, took = clock.elapsed + seconds, 0.0
    verified: list[Assessment] = []
    best: Assessment | None = None
    ranked = [(twins.split(plan), score.objective) for score, plan in record.ranked(estimates=False)]
    contenders = _contenders(twins.study, record, unchecked, cut_short=reason in ("time_limit", "interrupted"))

    def verify(plan: Plan) -> Assessment:
        result = assess(study, plan, deadline - clock.elapsed, workers, on_progress)
        verified.append(replace(result, feasible=result.feasible and not rules.violation(study, plan)))
        return verified[-1]

    for plan in map(twins.split, contenders):
        tied = best and _losses_break_ties(study) and closes(best.objective, study.investment(plan), _SAME_COST)
        # The first plan's objective may have been an estimate, and too low.
        known = min((objective for other, objective in ranked if np.array_equal(other, plan)), default=math.inf)
        is_cheaper = best and not closes(known, best.objective) and clock.elapsed + took < deadline
        if best and not (is_cheaper or (tied and len(verified) < _MOST_TIES and clock.elapsed < deadline)):
            break
        if rules.violation(study, plan) and any(not rules.violation(study, each.plan) for each in verified):
            continue
        began, result = clock.elapsed, verify(plan)
        took = clock.elapsed - began
        merit = (lambda each: each.objective) if is_cheaper else partial(_losses, study)
        if result.feasible and (best is None or merit(result) < merit(best) - 1e-9):
            best = result
    to_beat = best.objective if best else math.inf
    if start and not closes(start[1], to_beat, _SAME_COST):
        plan = twins.split(start[0])
        result = next((each for each in verified if np.array_equal(each.plan, plan)), None) or verify(plan)
        best = result if result.feasible and result.objective < to_beat else best
    lp_solves = clock.lp_solves + sum(result.lp_solves for result in verified)
    best = best or min(
        verified, key=lambda result: (rules.violation(study, result.plan), _shortfall(study, result), result.investment)
    )

    optimal = best.feasible and closes(record.lower_bound, best.objective)
    bound = best.objective if optimal else record.lower_bound
    if reason == "proved" and not optimal and bound < math.inf:
        reason = "stalled"
    end = Milestone(clock.elapsed, lp_solves, best.objective if best.feasible else math.inf, bound, "verified")
    reached = (step.seconds for step in record.history if closes(best.objective, step.objective))
    return Outcome(
        best=best,
        lower_bound=bound,
        optimal=optimal,
        check_seconds=took,
        stop_reason="proved" if optimal and reason != "interrupted" else reason,
        alternatives=_alternatives(study, ranked, best, [result.plan for result in verified if not result.feasible]),
        history=(*record.history, end),
        lp_solves=lp_solves,
        seconds_to_best=next(reached, clock.elapsed),
    )


def _contenders(study: Study, record: Record, unchecked: Plan, cut_short: bool) -> Iterator[Plan]:
    ranked = [plan for _, plan in record.ranked()]
    yield from ranked
    if not ranked:
        yield unchecked
    elif record.first_plan is not None and not any(np.array_equal(record.first_plan, plan) for plan in ranked):
        yield record.first_plan
    if not ranked and record.best is not None and not np.array_equal(record.best, unchecked):
        yield record.best
    # Building everything is a poor plan, but often a plan. In a large study, the one at hand says more.
    if cut_short and not ranked and (not sizes.is_large(study) or (study.exhaustive and not study.outages)):
        yield rules.legalise(study, study.candidates.at_most, np.random.default_rng(0))


def _alternatives(
    study: Study, ranked: list[tuple[Plan, float]], best: Assessment, failed: list[Plan]
) -> tuple[tuple[Plan, float], ...]:
    """The next best plans, leaving out any that is merely a better one with something added."""
    kept = [(best.plan, best.objective)]
    for plan, objective in ranked:
        known = any((plan >= other).all() for other, _ in kept) and not study.prices_operation
        if not (known or any(np.array_equal(plan, other) for other in (best.plan, *failed))):
            kept.append((plan, objective))
        if len(kept) > _ALTERNATIVES:
            break
    return tuple(kept[1:])


def _losses_break_ties(study: Study) -> bool:
    return study.losses != "none" and not study.prices_operation and not sizes.is_large(study)


def _losses(study: Study, result: Assessment) -> float:
    return float(np.maximum(study.timeline.hours, 1e-9) @ np.nan_to_num(result.ledger.losses_pu))


def _shortfall(study: Study, result: Assessment) -> tuple[float, float, int, float]:
    """The insecure hours, what the intact grid lacks, the number of outages failed, and what they lack."""
    ledger, failed = result.ledger, [outage.dispatch for outage in result.outages if not outage.feasible]
    intact = float(np.nan_to_num(ledger.shed_pu + ledger.spill_pu, nan=1e9).sum())
    after_outages = sum(float(d.shed_pu.sum() + d.spill_pu.sum()) if d and d.solved else math.inf for d in failed)
    return float(study.durations @ ~ledger.secure), round(intact, 5), len(failed), round(after_outages, 5)
