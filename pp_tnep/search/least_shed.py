"""Where no plan serves the load: the cheapest of those that shed least."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

from ..model.clock import Clock, TimeUp
from ..model.problem.simpler import without_prices
from ..model.problem.study import Plan, Prices, Study
from . import rules
from .evaluator import Evaluator
from .genetic.cbga import Cbga
from .genetic.vgch import Vgch
from .hybrid import Hybrid
from .record import Record

_SHED_PRICE = 1e4  # for 1 pu, in costs of the dearest circuit: any circuit that saves 0.01 MW is built
_WORK = 2.0  # work units


def least_shed_plan(failed: Cbga, closest: Plan) -> Plan:
    """Search the study again with a steep price on shedding, and then secure it as far as possible."""
    study, clock, candidates = failed.study, failed.evaluator.clock, failed.study.candidates
    if not len(candidates):
        return closest
    record = Record(clock)
    search = Hybrid(
        Evaluator(_shedding_at_a_price(study, failed.evaluator.working_conditions()), clock),
        record,
        failed.options,
        failed.rng,
    )
    small = search.cbga.effort == 1
    with suppress(TimeUp):
        for start in (closest, candidates.at_least, *([candidates.at_most] * small)):
            search.cbga.admit(search.cbga.vgch.improve(rules.legalise(study, start, failed.rng)))
        search.recombine(0)
        if small:
            search.brancher.prove(_WORK)
        if study.outages:
            return _surviving_most(study, clock, search.cbga.best)
    return closest if record.best is None else record.best


def _surviving_most(study: Study, clock: Clock, plan: Plan) -> Plan:
    """Give up on one outage after the other, so that the plan fails only those that were beyond repair."""
    while True:
        evaluator = Evaluator(study, clock)
        repaired = Vgch(evaluator).improve(plan.copy())
        failure = next(filter(None, (evaluator.failure(stage, built) for stage, built in enumerate(repaired))), None)
        if failure is None or failure.state.outage is None:
            return plan if failure or rules.violation(study, repaired) else repaired
        hopeless = study.outages[failure.state.outage]
        study = replace(study, outages=tuple(outage for outage in study.outages if outage != hopeless))


def _shedding_at_a_price(study: Study, conditions: list[int]) -> Study:
    return replace(
        without_prices(study),
        conditions=tuple(replace(study.conditions[index], hours=1.0) for index in conditions),
        exhaustive=True,
        step_hours=None,
        prices=Prices(shed=_SHED_PRICE * max(study.candidates.cost.max(), 1e-6)),
        shed_limit_pu=math.inf,
        outages=(),
    )
