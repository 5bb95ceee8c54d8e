"""What a step may need of the study, and of the search so far. Each says what is lacking where it is not met."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ..model.expansion.benders import has_cuts
from . import sizes
from .bounding import GOOD_GAP
from .state import Search

_CLOSE_GAP = 0.005  # within it, on a grid too large for a proof by the MILP, breeding is unlikely to pay

_LOCAL_STEPS = {"first local search", "local search"}


class Need(NamedTuple):
    otherwise: str
    is_met: Callable[[Search], object]


def leads_locally(search: Search) -> bool:
    return search.can_linearise and (sizes.has_many_states(search.study) or search.lps_are_expensive)


def _can_afford_lps(search: Search) -> bool:
    is_settled = search.best is not None or search.record.lower_bound == math.inf
    return search.settings.method == "milp" or not (search.lps_are_expensive and search.can_linearise and is_settled)


def _is_searched(search: Search) -> bool:
    return sizes.is_large(search.study) and bool(search.done & _LOCAL_STEPS)


def _is_nearly_proved(search: Search) -> bool:
    close = search.record.is_within(_CLOSE_GAP) and not sizes.milp_can_bound(search.study)
    return close and search.settings.method == "auto"


def _cuts_can_bound(search: Search) -> bool:
    study = search.study
    is_too_large = sizes.has_many_states(study) or search.is_sampled or not sizes.milp_can_bound(study)
    is_too_large |= search.lps_are_expensive
    return is_too_large and has_cuts(study) and search.can_linearise and bool((study.standing_cost >= 0).all())


UNPROVED = Need("the plan is proved", lambda search: not search.record.proved)
CAN_GAIN = Need("the plan is proved", lambda s: not (s.result.proved and s.result.score.feasible))
A_PLAN = Need("no plan is known", lambda search: search.best is not None)
HOPE = Need("no plan exists", lambda search: search.record.lower_bound < math.inf)
NO_PLAN = Need("a plan is known", lambda search: search.best is None)
WIDE_GAP = Need("the bound is close", lambda search: not search.record.is_within(GOOD_GAP))
NO_BOUND_YET = Need("that is done", lambda search: "bounding" not in search.done)
MORE_CUTS = Need("no further cut is found", lambda search: not search.cutting.is_exhausted)
MORE_THAN_A_PLAN = Need("a first plan will do", lambda s: not (s.settings.first_plan_only and s.best is not None))
A_FULL_SEARCH = Need("the plan is only a start", lambda s: not s.settings.brief and s.settings.method == "auto")
TO_THE_END = Need("neither a time limit nor a gap is given", lambda search: search.settings.persists)
A_PROOF = Need("no proof is asked for", lambda search: search.settings.method == "milp")
A_START = Need("no plan to start from is given", lambda search: search.settings.starts)
NO_STARTS = Need("a plan to start from is given", lambda search: not search.settings.starts)

LOSSES = Need("there are no losses", lambda search: search.study.losses != "none")
A_PRICE_ON_SHEDDING = Need("shedding has no price", lambda search: search.study.prices.shed)
SAMPLED = Need("every step is priced in each LP", lambda search: search.is_sampled)
PREVENTIVE_YEAR = Need(
    "no long study has to be served by one dispatch for all outages",
    lambda s: s.study.preventive and not s.study.exhaustive and s.study.shed_limit_pu < math.inf,
)
LINEAR_LIMITS = Need("the limits follow no PTDF", lambda search: search.can_linearise)
CUTS = Need(
    "no inequality holds for this study's failures", lambda s: has_cuts(s.study) and s.study.shed_limit_pu < math.inf
)
CUTS_BOUND = Need("the MILP is small enough to bound it, or no inequality holds", _cuts_can_bound)

LARGE = Need("the grid is small", lambda search: sizes.is_large(search.study))
FEW_STATES = Need("there are many states", lambda search: not sizes.has_many_states(search.study))
LOCAL_LEAD = Need("an LP for each trial is quick enough", leads_locally)
NOT_CONSTRUCTED = Need("that is done", lambda search: "constructing" not in search.done)
NO_RATIONING = Need(
    "the budget is spent later", lambda s: not (s.study.has_budget and (s.study.outages or not s.study.exhaustive))
)
NOT_PRUNED = Need("that is done", lambda search: not search.is_pruned)
NO_PRICES = Need("a circuit may be there for what it saves", lambda search: not search.whole.prices_operation)
EXACT_PRICES = Need("the MILP sees only mean steps", lambda search: not search.is_sampled)
# Where LPs are cheap, breeding and recombining find more in that time than a second local search does.
NOT_SEARCHED = Need("that is done", lambda search: "first local search" not in search.done)
SEARCHED_LOCALLY = Need("it comes later", lambda search: search.done & _LOCAL_STEPS)
NO_GOOD_START = Need(
    "the local search's plan will do as a start",
    lambda s: not (s.settings.brief and s.settings.method == "auto" and s.best is not None and _is_searched(s)),
)
NOT_SAMPLED_LATER = Need("it follows on real steps", lambda search: not search.is_sampled)
MANY_OR_LARGE = Need("breeding is quicker", lambda s: sizes.is_large(s.study) or sizes.has_many_states(s.study))
CHEAP_LPS = Need("an LP for each child would take too long", _can_afford_lps)
ROOM_TO_BREED = Need("the plan is all but proved", lambda search: not _is_nearly_proved(search))
A_SMALL_MILP = Need("the whole MILP is too large", lambda search: sizes.milp_can_bound(search.study))
TIME_FOR_A_BOUND = Need(
    "it comes later", lambda s: s.best is None or s.settings.seconds < math.inf or sizes.is_large(s.study)
)
# That model has a copy of the grid for each preventive contingency.
A_SMALL_RELAXATION = Need(
    "it would take the time that plans need",
    lambda s: (
        not (s.study.preventive and (s.lps_are_expensive or sizes.is_large(s.study)) and s.settings.method != "milp")
    ),
)
A_BETTER_WAY = Need(
    "the local search has gone further",
    lambda s: not (sizes.has_many_states(s.study) and "first local search" in s.done),
)
MANY_CIRCUITS = Need("breeding does that for so few circuits", lambda s: sizes.has_many_circuits(s.study, s.plan))
MANY_PARTS = Need(
    "the plan has few parts", lambda s: sizes.has_many_parts(s.study, s.cbga.best) and not s.hybrid.many_states
)
