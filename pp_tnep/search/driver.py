"""One search from start to finish: its steps, the time that is kept back, and the final verification."""

from __future__ import annotations

import logging
import math
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..model.blas import one_thread
from ..model.clock import Clock, TimeUp
from ..model.operation.survey import has_free_dispatch
from ..model.problem.representatives import with_representatives
from ..model.problem.study import Study
from . import rules
from .evaluator import Evaluator
from .exact.bounds import committed_cost
from .exact.copper_plate import CopperPlate
from .finalists import conclude
from .interrupt import FinalCheck, interruptible
from .keeper import Keeper
from .least_shed import least_shed_plan
from .record import Record
from .reserve import Reserve
from .settings import Milestone, Outcome, Settings, StopReason
from .state import Search
from .steps import ON_ALL_STEPS, STEPS, WITHIN_BUDGET, take
from .twins import Twins

logger = logging.getLogger(__name__)

_MOST_RESERVED = 0.25  # of the time limit, for the final verification of a short study
_HOPELESS = 2.0  # times the limit; a plan is checked up to about so much sooner than the grid with nothing built
_MEANS_SHARE = 0.3  # of the time, for breeding and bounding on the mean steps of a long priced study
_CLOSEST_S, _CLOSEST_SHARE = 10.0, 0.25  # at most, for the closest plan of a study that is known to have none


@one_thread()
def solve(study: Study, settings: Settings, *, hopeless: bool = False, catches_ctrl_c: bool = True) -> Outcome:
    """Search, and verify the best plan afresh. Ctrl-C and the time limit end the search, not the verification.

    Args:
        hopeless: it is proved that there is no plan, so only the closest one is looked for, and briefly.
        catches_ctrl_c: False for a caller who has no use for the plan so far, and gets `KeyboardInterrupt`.
    """
    twins, clock = Twins(study), Clock(0.97 * settings.seconds)
    rng = np.random.default_rng(settings.seed)
    starts = tuple(twins.merged(rules.legalise(study, start, rng)) for start in settings.starts)

    def on_progress(milestone: Milestone) -> None:
        if settings.on_progress:
            settings.on_progress(milestone)
        if milestone.step != "verifying":
            keeper.hand_over_if_due()

    listener = on_progress if settings.on_plan else settings.on_progress
    search = new_search(twins.study, replace(settings, starts=starts, on_progress=listener), clock)
    record, check, keeper = search.result, FinalCheck(clock, settings.seconds), Keeper(study, twins, search)

    def advance(share: float) -> None:
        record.tick(share)
        check.advance(share)

    with interruptible(clock, check.announce) if catches_ctrl_c else nullcontext():
        try:
            if hopeless:
                search.name_step("shedding least")
                record.lower_bound = math.inf
            _reserve_time_to_verify(search, study, check)
            reason = _come_closest(search) if hopeless else _run_within_budget(search)
        except TimeUp:
            reason = "interrupted" if clock.interrupted else "proved" if hopeless else "time_limit"
        reason = "gap" if clock.is_satisfied and not clock.interrupted else reason
        record.step = "verifying"
        logger.info("verification: checking the best plan afresh in every state")
        check.begin()
        seconds, plan = 0.0 if clock.interrupted else settings.seconds - clock.elapsed, search.best
        plan = search.plan if plan is None else plan
        outcome = conclude(
            study, twins, record, plan, reason, clock, seconds, settings.workers, advance, search.unbeaten_start()
        )
    secure = None if outcome.best.feasible else search.evaluator.secure_plan()
    over_budget = None if secure is None or not rules.violation(study, secure) else study.spending(secure)
    return replace(outcome, copper_plate=search.plate.cost, over_budget=over_budget)


def new_search(study: Study, settings: Settings, clock: Clock) -> Search:
    means, plate = with_representatives(study), CopperPlate(study)
    record = result = Record(clock, settings.on_progress, enough=settings.gap)
    result.lower_bound = committed_cost(study) + plate.cost
    if means is not study:
        unseen = 0.0 if means.prices_operation else plate.cost
        record = Record(clock, lambda _: result.tick(), on_bound=lambda bound: result.raise_bound(bound + unseen))
        record.lower_bound = committed_cost(study) + CopperPlate(means).cost
    rng = np.random.default_rng(settings.seed)
    return Search(Evaluator(means, clock), settings, record, rng, plate, None if means is study else (study, result))


def _run_within_budget(search: Search) -> StopReason:
    """Time is kept back for the closest plan, until some plan is known to keep the budget."""
    if not search.study.has_budget or search.settings.first_plan_only:
        return _run(search)
    reserve = search.evaluator.reserve
    reason: StopReason = "time_limit"
    search.record.on_first_plan = search.result.on_first_plan = partial(reserve.keep_for_closest, False)
    reserve.keep_for_closest(True)
    with suppress(TimeUp):
        reason = _run(search)
    if search.best is None:
        reserve.keep_for_closest(False)
        take(WITHIN_BUDGET, search)
    search.clock.check()
    return reason


def _run(search: Search) -> StopReason:
    method, clock = search.settings.method, search.clock
    goes_on = method in ("auto", "milp") and not search.settings.first_plan_only
    shares_time = goes_on and search.is_sampled and search.can_linearise and not search.lps_are_expensive
    with clock.share(_MEANS_SHARE) if shares_time else nullcontext():
        take(STEPS[method], search)
    if goes_on:
        take(ON_ALL_STEPS, search)
    if search.result.proved:
        return "proved"
    if method == "vgch":
        return "constructed"
    if method == "cbga" and clock.children >= search.settings.genetic.max_iterations:
        return "iterations"
    ran_out = "local" in vars(search) and search.local.ran_out
    return "time_limit" if ran_out else "stalled"


def _come_closest(search: Search) -> StopReason:
    clock = search.clock
    clock.seconds = min(clock.seconds, clock.elapsed + min(_CLOSEST_S, _CLOSEST_SHARE * search.settings.seconds))
    clock.reserved = 0.0
    with clock.share(0.3):  # this also finds the steps that bind
        search.vgch.improve(search.plan)
    search.plan = least_shed_plan(search.cbga, search.plan)
    clock.check()
    return "proved"


def _reserve_time_to_verify(search: Search, whole: Study, check: FinalCheck) -> None:
    """In a short study, scale from one cold LP. The search keeps more once it has timed a full check."""
    study, clock, is_limited = search.study, search.clock, search.settings.seconds < math.inf
    search.evaluator.reserve = reserve = Reserve(whole, clock, search.settings.workers)
    linked = study.links_steps(study.circuits(search.plan[-1]))
    is_quick = study.exhaustive or not (
        whole.prices_operation or linked or (study.preventive and has_free_dispatch(study))
    )
    if is_limited and not is_quick:  # first, as the time may run out in the next LP
        seconds = reserve.guess()
        if search.is_sampled and whole.shed_limit_pu == math.inf and seconds > _HOPELESS * search.settings.seconds:
            check.expect(seconds)
    if is_limited and is_quick:
        began = clock.elapsed
        search.vgch.warm_up(search.plan)
        states = len(study.conditions) if study.exhaustive else 4 * study.n_stage
        lps = (2.5 if study.losses == "none" else 20.0) * states
        clock.seconds -= min(lps * (clock.elapsed - began), _MOST_RESERVED * clock.seconds)
