"""Several populations on several processes or machines, which trade their best plans between rounds."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..model.clock import Clock, TimeUp
from ..model.problem.study import Plan, State, Study
from ..model.workers import on_workers
from .allowance import Allowance
from .bounding import LONG_WORK, Bounding
from .evaluator import Evaluator
from .hybrid import Hybrid
from .interrupt import abortable, relayed
from .record import Record
from .settings import GeneticOptions

logger = logging.getLogger(__name__)

_MIGRANTS = 2
_WORTH_WORKERS = 2000  # corridors x states x circuits built; a smaller study ends before workers have started


@dataclass(frozen=True)
class Island:
    """All that travels to a worker and back. Solver objects cannot, so each round builds its own."""

    plans: tuple[Plan, ...]  # best first
    critical: list[list[State]]
    lp_solves: int = 0
    lower_bound: float = -math.inf
    children: int = 0


def worth_workers(search: Hybrid) -> bool:
    study = search.study
    states = sum(map(len, search.cbga.evaluator.critical)) * (1 if study.losses == "none" else 2)
    corridors = len(study.candidates) + study.grid.n_bus
    return bool(corridors * states * max(search.cbga.best[-1].sum(), 1) >= _WORTH_WORKERS)


def run_round(
    study: Study, options: GeneticOptions, island: Island, seed: int, reach: int | None, allowance: Allowance
) -> Island:
    """One round of the default search on one island. Without a `reach`, it works on the bound instead."""
    clock = Clock(allowance.left())
    if not clock.remaining:
        return replace(island, lp_solves=0, children=0)
    evaluator = Evaluator(study, clock)
    evaluator.critical = [list(states) for states in island.critical]
    search = Hybrid(evaluator, Record(clock), options, np.random.default_rng(seed))
    try:
        with allowance.spent_on(clock), relayed(clock):
            for plan in island.plans:
                search.cbga.admit(plan.copy())
            if reach is None:
                Bounding(search).close_in(LONG_WORK)
            else:
                search.breed(reach)
                search.recombine(reach)
    except TimeUp:
        if clock.interrupted:
            raise
    found = [plan for _, plan in search.record.ranked()[:1]] + [
        individual.plan for individual in search.cbga.population
    ]
    plans = tuple(found) or island.plans
    return Island(plans, evaluator.critical, clock.lp_solves, search.record.lower_bound, clock.children)


class Archipelago:
    """Runs rounds on joblib's active back end, and gathers their best plans in the home search."""

    def __init__(self, home: Hybrid, workers: int) -> None:
        self._home = home
        plans = [individual.plan for individual in home.cbga.population]
        # Each island starts from its own share of the population, so that they work on different plans.
        self._islands = [
            Island(tuple(plans[k::workers] or plans), home.cbga.evaluator.critical) for k in range(workers)
        ]

    def round(self, reach: int, bounds: bool = False) -> None:
        """With `bounds`, the first island, which has the best plan, works on the bound."""
        cbga, clock = self._home.cbga, self._home.cbga.evaluator.clock
        clock.check()
        self._home.record.step = "islands"
        seeds = cbga.rng.integers(2**31, size=len(self._islands)).tolist()
        left = max(cbga.options.max_iterations - clock.children, 0)
        options = replace(cbga.options, max_iterations=left // len(self._islands))
        tasks = [
            (cbga.study, options, island, seeds[k], None if bounds and not k else reach)
            for k, island in enumerate(self._islands)
        ]
        # Workers start late and their plans are judged again here, so they stop a little early.
        allowance = Allowance(max(0.9 * clock.remaining - 1.5, 0.5 * clock.remaining))
        try:
            with abortable(clock):
                timed = [(run_round, *task, allowance) for task in tasks]
                done = list(on_workers(_call, timed, len(tasks), clock.remaining))
        except TimeUp:
            raise
        except Exception as error:  # each back end has its own for a lost worker; a fault of ours recurs below
            clock.check()
            logger.warning("A worker was lost (%s). Its round runs again in this process.", type(error).__name__)
            shares = range(len(tasks), 0, -1)
            done = [run_round(*tasks[-left], Allowance(0.9 * clock.remaining / left)) for left in shares]
        finally:
            allowance.revoke()
        clock.lp_solves += sum(island.lp_solves for island in done)
        clock.children += sum(island.children for island in done)
        for plan in sorted((plan for island in done for plan in island.plans[:_MIGRANTS]), key=cbga.study.investment):
            cbga.admit(plan.copy())
        cbga.record.raise_bound(max(island.lower_bound for island in done))
        self._islands = [
            replace(island, plans=(*done[k - 1].plans[:_MIGRANTS], *island.plans)) for k, island in enumerate(done)
        ]


def _call(task: tuple[Any, ...]) -> Island:
    return task[0](*task[1:])
