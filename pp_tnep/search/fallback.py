"""Where no plan serves the load: the cheapest of those that shed least."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..model.clock import TimeUp
from ..model.study import Plan, Prices, Study
from . import rules
from .cbga import Cbga
from .evaluator import Evaluator
from .hybrid import Hybrid
from .record import Record

_SHED_PRICE = 1e4  # for 1 pu, in costs of the dearest circuit: any circuit that saves 0.01 MW is built
_WORK = 1e6  # nodes times rows


def least_shed_plan(failed: Cbga, closest: Plan) -> Plan:
    """Search the study again with a steep price on shedding, and without its outages."""
    study, clock, candidates = failed.study, failed.evaluator.clock, failed.study.candidates
    if not len(candidates):
        return closest
    record = Record(clock)
    search = Hybrid(Evaluator(_shedding_at_a_price(study), clock), record, failed.options, failed.rng)
    small = search.cbga.effort == 1
    with suppress(TimeUp):
        for start in (closest, candidates.at_least, *([candidates.at_most] * small)):
            search.cbga.admit(search.cbga.vgch.improve(rules.legalise(study, start, failed.rng)))
        search.recombine(0)
        if small:
            search.brancher.prove(_WORK)
    return closest if record.best is None else record.best


def _shedding_at_a_price(study: Study) -> Study:
    units = study.grid.units
    costs = ("quadratic", "linear", "constant", "piece_slope", "piece_intercept")
    free = replace(units, **{name: np.zeros_like(getattr(units, name)) for name in costs})
    return replace(
        study,
        grid=replace(study.grid, units=free),
        conditions=tuple(replace(condition, hours=1.0) for condition in study.conditions),
        prices=Prices(shed=_SHED_PRICE * max(study.candidates.cost.max(), 1e-6)),
        shed_limit_pu=math.inf,
        outages=(),
    )
