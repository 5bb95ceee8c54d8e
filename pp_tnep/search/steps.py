"""The order of steps: one table for each method, read from the top."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..model.problem.simpler import on_schedule, without_prices
from ..model.problem.study import Plan
from . import needs, sizes
from .bounding import LONG_WORK, SHORT_WORK
from .evaluator import Evaluator, Score
from .exact.bounds import committed_cost
from .exact.decomposition import Decomposition
from .finalists import look_for_ties
from .genetic.cbga import Cbga
from .genetic.vgch import Vgch
from .islands import Archipelago, worth_workers
from .least_shed import least_shed_plan
from .local.stage import has_one_dispatch
from .needs import Need
from .rationing import Rationing
from .record import Record
from .settings import Method
from .state import Search

logger = logging.getLogger(__name__)

_CBGA_PATIENCE = 500
_IDLE_ROUNDS = 2
_FIRST_SHARE = 0.3  # of the population: enough for a plan that prunes a small tree
_SEARCH_SHARE = 0.88  # of the time that is left; in the rest, cuts reach most of the bound that they ever do
_FIRST_ROUNDS = 2
_WORTH_PRUNING = 1.2  # times the cost of the best plan
_BOUNDING_SHARE = 0.15  # of the time that is left, for the transport bound of a large grid


class Step(NamedTuple):
    """It is given up once it has used its `share` of the time that is left."""

    name: str
    run: Callable[[Search], object]
    needs: tuple[Need, ...] = ()
    share: float = 1.0


def take(steps: Sequence[Step], search: Search) -> None:
    for step in steps:
        if lacking := next((need for need in step.needs if not need.is_met(search)), None):
            logger.info("%s: skipped, since %s", step.name, lacking.otherwise)
            continue
        search.name_step(step.name)
        began, before = search.clock.elapsed, _standing(search)
        try:
            with search.clock.share(step.share) if step.share < 1 else nullcontext():
                step.run(search)
        finally:
            search.done.add(step.name)
            changes = (x for pair in zip(before, _standing(search), strict=True) for x in pair)
            logger.info(
                "%s: %.1f s, objective %.8g -> %.8g, bound %.8g -> %.8g",
                step.name,
                search.clock.elapsed - began,
                *changes,
            )


def _standing(search: Search) -> tuple[float, float]:
    return (search.result if search.result.score.feasible else search.record).objective, search.result.lower_bound


def _start_without_losses(search: Search) -> None:
    """Those LPs are several times quicker, and leave little to add."""
    evaluator = Evaluator(replace(search.study, losses="none"), search.clock)
    evaluator.start_learning()
    Vgch(evaluator).improve(search.plan)


def _serve_all_load(search: Search) -> None:
    """A route over several new corridors saves nothing until it is whole."""
    study = search.study
    with search.clock.share(1.0 if study.exhaustive else 0.2):
        serving = Vgch(Evaluator(replace(study, shed_limit_pu=0.0), search.clock))
        search.starts.append(serving.improve(search.plan.copy(), None, math.inf if study.exhaustive else -math.inf))


def _take_up(search: Search) -> None:
    """The given plan goes on record as it is. The local search also adds what it lacks."""
    start, is_published = search.settings.starts[0], search.settings.method in ("cbga", "vgch")
    if is_published or not (needs.leads_locally(search) or (search.is_sampled and search.can_linearise)):
        search.record.offer(start, search.evaluator.score(start))
    elif search.local.take_up(start) and search.is_sampled:
        search.evaluator.reserve.plans = 2  # what the sample prefers may turn out dearer than the start
        search.economics.review()


def _construct(search: Search) -> None:
    given = [start.copy() for start in search.settings.starts[1:]]
    if search.settings.starts and not sizes.is_large(search.study):  # a poor start must not make the search worse
        given.append(search.study.candidates.at_least.astype(np.int64))
    search.starts[:0] = [search.plan, *given]
    for plan in search.starts:
        search.record.offer(search.vgch.improve(plan), search.evaluator.score(plan))


def _start_from_schedules(search: Search) -> None:
    """A plan that is secure at the scheduled dispatch is so with redispatch too, and is found much sooner."""
    inner = search.on(on_schedule(search.study), Record(search.clock, lambda _: search.record.tick()))
    inner.plan, engine = search.plan.copy(), inner.evaluator.engine
    helps = has_one_dispatch(engine, 0, inner.plan[0]) and not has_one_dispatch(
        search.evaluator.engine, 0, inner.plan[0]
    )
    if helps and inner.local.construct():
        search.local.restart(inner.plan)
        search.local.offer_if_secure()


def _construct_on_working_set(search: Search) -> None:
    local = search.local
    if sizes.is_large(search.study):  # on a small grid, the MILP's relaxation gives a better one
        search.done.add("bounding")
    if not (search.settings.starts and local.holds and search.whole.prices_operation):
        local.restart(search.plan)
        local.construct()


def _decompose(search: Search) -> None:
    """Without prices. No plan costs less to operate than the copper plate."""
    study, plain = search.study, without_prices(search.study)
    operation = search.record.lower_bound - committed_cost(study)

    def take_over(plan: Plan, _: Score) -> None:
        for stage, built in enumerate(plan):
            search.evaluator.note_feasible(stage, built)
        search.record.offer(plan, search.evaluator.score(plan))

    def raise_bound(bound: float) -> None:
        search.record.raise_bound(bound + operation)

    inner = search.on(plain, Record(search.clock, lambda _: search.record.tick(), take_over, raise_bound))
    inner.evaluator.start_learning()
    try:
        take(_DECOMPOSITION, inner)
    finally:
        inner.evaluator.pool = None
        search.done |= inner.done & ({"bounding", "constructing"} if plain is study else set())
        search.starts += inner.starts
        search.pruned = inner.pruned


def _persist(search: Search) -> None:
    """Without a time limit, only while that gains."""
    clock, idle = search.clock, 0
    while not search.result.proved and idle < _IDLE_ROUNDS:
        before, solves = _standing(search), clock.lp_solves
        take(_FURTHER, search)
        is_busy = clock.seconds < math.inf and clock.lp_solves > solves
        idle = 0 if is_busy or _standing(search) != before else idle + 1


def _bound_by_cuts(search: Search) -> None:
    """Before pruning, which may take all the time, and after it: each circuit that stays leaves a cut."""
    pool = search.evaluator.pool
    if pool and search.vgch.repair(search.plan, np.ones(search.plan.shape[1])):
        search.brancher.relax_within(pool.cuts, search.study.investment(search.plan))


def _construct_by_slope_scaling(search: Search) -> None:
    """Far better where many small lacks each take a whole circuit, and far worse where a few large ones need all."""
    search.vgch.lumpy, plan = True, search.study.candidates.at_least.astype(np.int64)
    try:
        holds = search.vgch.repair(plan, np.ones(plan.shape[1]))
        if holds and search.study.investment(plan) < _WORTH_PRUNING * search.record.objective:
            search.cbga.admit(search.vgch.improve(plan))
    finally:
        search.vgch.lumpy = False


def _cut_whole_plans(search: Search) -> None:
    """Cuts seldom prove a plan of many circuits, though they keep raising its bound."""
    with search.clock.share(0.15 if sizes.has_many_circuits(search.study, search.plan) else 0.4):
        Decomposition(search.brancher, search.cbga).run()


def _search_locally(search: Search) -> None:
    local = search.local
    best = search.best
    if search.is_sampled and best is not None and search.record.score.feasible and search.record.best is not None:
        best = search.economics.cheaper(best, search.record.best)
    if best is not None and not (local.holds and np.array_equal(best, local.plan)):
        local.take_up(best)
    elif best is None and search.is_sampled:
        local.construct()
    if search.is_sampled and local.holds and search.whole.shed_limit_pu < math.inf:
        search.evaluator.reserve.estimate_pricing(local.plan)
    if search.whole.prices_operation and local.holds and search.economics.matters():
        search.economics.improve()
    else:
        local.improve(search.settings.genetic)
    if search.record.score.feasible and search.record.best is not None:
        search.starts.append(search.record.best.copy())


def _drop_needless(search: Search) -> None:
    """By full verdicts, until none can go: a circuit may be needed only because of another that is dropped later."""
    evaluator, best = search.evaluator, search.best
    assert best is not None
    plan, before = best.copy(), None
    pruning = search.vgch.pruning._replace(
        fails=search.local.judge(best) if "local" in vars(search) else evaluator.failure
    )
    try:
        while before is None or not np.array_equal(plan, before):
            before = plan.copy()
            pruning.prune(plan, search.study.candidates.cost)
        search.pruned = plan
    finally:
        search.record.offer(plan, evaluator.score(plan), wins_ties=True)


def _bound_at_the_root(search: Search) -> None:
    assert search.best is not None
    search.cbga.admit(search.best.copy())
    try:
        search.bounding.close_in(LONG_WORK)
    finally:  # if its share of the time was too short, a second try would get no further
        search.bounding.done = True


def _populate(search: Search) -> None:
    first = search.starts[0] if search.starts else search.plan
    for plan in search.starts:
        search.cbga.admit(plan)
    search.cbga.populate(first, _FIRST_SHARE)
    search.bounding.try_proof()
    search.name_step("breeding")
    search.cbga.populate(first, 1 - _FIRST_SHARE)
    search.hybrid.breed(0)
    search.bounding.try_proof()


def _rounds(search: Search, idle: int, patience: int) -> None:
    """Recombine and breed in turn, until `patience` rounds in a row find nothing, of which `idle` have."""
    hybrid, record, settings = search.hybrid, search.record, search.settings
    if not search.islands and settings.workers > 1 and worth_workers(hybrid):
        search.islands = Archipelago(hybrid, settings.workers)
    bred = not idle
    while not record.proved and idle < patience:
        before = record.score
        if search.islands:
            bounds = settings.method == "auto" and record.score.feasible and not search.bounding.done
            search.islands.round(idle, bounds)
            search.bounding.done |= bounds
        else:
            if not bred:
                hybrid.breed(idle)
            hybrid.recombine(idle)
        idle, bred = 0 if record.score < before else idle + 1, False


def _widen(search: Search) -> None:
    _rounds(search, 1, _IDLE_ROUNDS + search.hybrid.many_states)


def _prove(search: Search) -> None:
    if search.study.n_stage > 1:
        search.bounding.narrow(0.0, math.inf)
    search.bounding.prove(math.inf)


def _look_for_any_plan(search: Search) -> None:
    _rounds(search, 1, _IDLE_ROUNDS)
    search.bounding.prove(LONG_WORK)


def _breed_as_published(search: Search) -> None:
    options = search.settings.genetic
    cbga = Cbga(search.vgch, search.record, options, search.rng)
    for plan in search.starts[1:]:
        cbga.admit(plan)
    cbga.populate(search.plan)
    cbga.evolve(options.stall_iterations or _CBGA_PATIENCE)


def _shed_least(search: Search) -> None:
    search.plan = least_shed_plan(search.cbga, search.plan)
    search.record.offer(search.plan, search.evaluator.score(search.plan))


def _ration(search: Search) -> None:
    """It may even find a plan that holds, which the final check then shows."""
    hints = [plan for plan in (search.plan, search.record.best, search.evaluator.secure_plan()) if plan is not None]
    closest = Rationing(search.vgch, search.record.tick).closest(hints)
    search.plan = search.study.candidates.at_least.astype(np.int64) if closest is None else closest


def _close_in(search: Search) -> None:
    search.bounding.close_in(LONG_WORK if sizes.is_large(search.study) else SHORT_WORK)


_TAKING_UP = Step("taking up the start", _take_up, (needs.A_START,))
_DROPPING = Step("dropping needless circuits", _drop_needless, (needs.NO_PRICES, needs.A_PLAN, needs.NOT_PRUNED))
_SERVING = Step("serving all load", _serve_all_load, (needs.A_PRICE_ON_SHEDDING,))
_CONSTRUCTING = Step("constructing", _construct)
_BOUNDING = Step(
    "bounding",
    lambda search: search.brancher.relax(),
    (needs.NO_BOUND_YET, needs.WIDE_GAP, needs.A_SMALL_RELAXATION),
)
_EARLY_BOUNDING = _BOUNDING._replace(needs=(*_BOUNDING.needs, needs.TIME_FOR_A_BOUND))
_SHEDDING_LEAST = Step("shedding least", _shed_least, (needs.NO_PLAN, needs.NO_RATIONING))
_BREEDS = needs.UNPROVED, needs.MORE_THAN_A_PLAN, needs.CHEAP_LPS, needs.ROOM_TO_BREED, needs.NO_GOOD_START
_IMPROVES = *_BREEDS, needs.A_FULL_SEARCH, needs.A_PLAN
_SEARCHES_LOCALLY = needs.CAN_GAIN, needs.MORE_THAN_A_PLAN, needs.LINEAR_LIMITS
_ANY_CUTS = needs.CAN_GAIN, needs.HOPE, needs.MORE_THAN_A_PLAN, needs.CUTS_BOUND
_CUTS = *_ANY_CUTS, needs.A_FULL_SEARCH

_DECOMPOSITION = (
    Step("starting without losses", _start_without_losses, (needs.LOSSES, needs.NO_STARTS), 0.4),
    Step("bounding", _bound_by_cuts),
    _CONSTRUCTING,
    Step("bounding", _bound_by_cuts, (needs.UNPROVED,)),
    Step("scaling slopes", _construct_by_slope_scaling, (needs.WIDE_GAP, needs.MANY_CIRCUITS), 0.25),
    Step("cutting whole plans", _cut_whole_plans, (needs.UNPROVED,)),
    Step("relaxing", lambda search: search.brancher.relax(), (needs.WIDE_GAP,), _BOUNDING_SHARE),
    _DROPPING._replace(share=0.3),
)

_DEFAULT = (
    _TAKING_UP,
    Step("decomposing", _decompose, (needs.LARGE, needs.FEW_STATES, needs.CUTS)),
    Step(
        "starting from the schedules",
        _start_from_schedules,
        (needs.LOCAL_LEAD, needs.PREVENTIVE_YEAR, needs.NO_STARTS),
        0.5,
    ),
    Step("constructing on a working set", _construct_on_working_set, (needs.UNPROVED, needs.LOCAL_LEAD)),
    Step(
        "first cuts",
        lambda search: search.cutting.run(_FIRST_ROUNDS),
        (*_ANY_CUTS, needs.LOCAL_LEAD, needs.NOT_SAMPLED_LATER),
        0.1,
    ),
    _SERVING._replace(needs=(*_SERVING.needs, needs.CHEAP_LPS)),
    _CONSTRUCTING._replace(needs=(needs.NOT_CONSTRUCTED, needs.CHEAP_LPS)),
    _EARLY_BOUNDING,
    Step(
        "first local search",
        _search_locally,
        (*_SEARCHES_LOCALLY, needs.MANY_OR_LARGE, needs.CHEAP_LPS, needs.A_SMALL_MILP, needs.NOT_SAMPLED_LATER),
        0.4,
    ),
    Step("branching at the root", _bound_at_the_root, (*_IMPROVES, needs.LARGE, needs.A_SMALL_MILP), 0.6),
    Step(
        "local search",
        _search_locally,
        (*_SEARCHES_LOCALLY, needs.LARGE, needs.NOT_SEARCHED, needs.NOT_SAMPLED_LATER),
        _SEARCH_SHARE,
    ),
    _DROPPING._replace(needs=(*_DROPPING.needs, needs.MORE_THAN_A_PLAN, needs.SEARCHED_LOCALLY)),
    Step("cutting", lambda search: search.cutting.run(), (*_CUTS, needs.NOT_SAMPLED_LATER), 0.5),
    Step("breeding", _populate, _BREEDS),
    Step("recombining", lambda search: _rounds(search, 0, 1), _BREEDS),
    Step("branching to a proof", _prove, (*_BREEDS, needs.A_PROOF)),
    Step("looking for any plan", _look_for_any_plan, (*_BREEDS, needs.NO_PLAN)),
    Step("narrowing the gap", _close_in, _IMPROVES),
    Step("widening", _widen, (*_IMPROVES, needs.A_BETTER_WAY)),
    Step("restarting", lambda search: search.hybrid.second_opinion(), (*_IMPROVES, needs.MANY_PARTS)),
    Step("narrowing the gap further", lambda search: search.bounding.close_in(LONG_WORK), _IMPROVES),
    _BOUNDING,
    _SHEDDING_LEAST._replace(needs=(*_SHEDDING_LEAST.needs, needs.CHEAP_LPS)),
    _DROPPING._replace(needs=(*_DROPPING.needs, needs.MORE_THAN_A_PLAN)),
    Step("breaking ties", lambda s: look_for_ties(s.evaluator, s.record, s.brancher), (needs.A_PLAN, needs.LOSSES)),
)

STEPS: dict[Method, tuple[Step, ...]] = {
    "auto": _DEFAULT,
    "milp": _DEFAULT,
    "vgch": (_TAKING_UP, _SERVING, _CONSTRUCTING, _DROPPING, _BOUNDING, _SHEDDING_LEAST),
    "cbga": (
        _TAKING_UP,
        _SERVING,
        _CONSTRUCTING,
        _EARLY_BOUNDING,
        Step("breeding", _breed_as_published),
        _DROPPING,
        _BOUNDING,
        _SHEDDING_LEAST,
        Step("breaking ties", lambda s: look_for_ties(s.evaluator, s.record, None), (needs.A_PLAN, needs.LOSSES)),
    ),
}

_PRICING = Step("pricing real steps", _search_locally, (needs.SAMPLED, *_SEARCHES_LOCALLY, needs.HOPE), _SEARCH_SHARE)

ON_ALL_STEPS = (
    _PRICING,
    Step("cutting", lambda search: search.cutting.run(), (*_CUTS, needs.SAMPLED)),
    Step("using the time left", _persist, (needs.CAN_GAIN, needs.TO_THE_END)),
)
"""These follow the default steps, which have seen only the means of a long priced study."""

WITHIN_BUDGET = (Step("spending the budget", _ration),)
"""This follows where no plan was found that keeps it."""

_FURTHER = (
    Step("cutting", lambda search: search.cutting.run(patient=True), (*_CUTS, needs.MORE_CUTS), 0.7),
    Step("local search", _search_locally, (*_SEARCHES_LOCALLY, needs.HOPE, needs.MANY_OR_LARGE), 0.5),
    _DROPPING,
    Step("widening", _widen, (*_BREEDS, needs.A_PLAN, needs.A_BETTER_WAY, needs.EXACT_PRICES), 0.2),
    Step("branching to a proof", _prove, (needs.UNPROVED, needs.CHEAP_LPS, needs.A_SMALL_MILP, needs.EXACT_PRICES)),
)
