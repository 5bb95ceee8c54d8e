"""One search from start to finish."""

from __future__ import annotations

import math

import numpy as np

from ..model.clock import Clock, TimeUp
from ..model.study import Study
from ..model.verification import assess
from .branching import Brancher, plain_bound
from .cbga import Cbga
from .evaluator import Evaluator
from .guided import GuidedCbga
from .record import Record
from .settings import Outcome, Settings
from .vgch import Vgch
from . import rules


def solve(study: Study, settings: Settings) -> Outcome:
    clock = Clock(settings.seconds * 0.9)
    record = Record(clock, settings.on_progress)
    record.lower_bound = plain_bound(study)
    vgch = Vgch(Evaluator(study, clock))
    rng = np.random.default_rng(settings.seed)
    ga = (Cbga if settings.method == "cbga" else GuidedCbga)(vgch, record, settings.genetic, rng)
    brancher = Brancher(vgch, record, ga.admit)
    reason = "stalled"
    try:
        first = vgch.improve(study.candidates.at_least.astype(np.int64))
        ga.admit(first)
        for start in settings.starts:
            ga.admit(vgch.improve(rules.legalise(study, start, rng)))
        brancher.relax()
        if settings.method != "vgch":
            ga.populate(first)
            ga.evolve(settings.genetic.stall_iterations or 100)
        if settings.method == "milp" or (settings.method == "auto" and study.candidates.at_most.sum() < 40):
            brancher.prove(max_rounds=30)
    except TimeUp:
        reason = "time_limit"
    best = assess(study, record.best if record.best is not None else study.candidates.at_least)
    return Outcome(best, min(record.lower_bound, record.objective) if best.feasible else record.lower_bound, record.proved and best.feasible, "proved" if record.proved else reason,
        tuple((p, s.objective) for s, p in record.ranked()[1:10]), tuple(record.history), clock.lp_solves, record.found_s.get(rules.key(best.plan), 0.0))
