"""One stage's local search on several processes: each improves its own region of the plan, and the gains add up."""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np

from ...model.blas import one_thread
from ...model.clock import Clock, TimeUp
from ...model.problem.grid import Floats, Ints, Mask
from ...model.problem.study import State, Study
from ...model.workers import on_workers
from ..allowance import Allowance
from ..evaluator import Evaluator
from ..genetic.vgch import Vgch
from ..interrupt import abortable, relayed
from .moves import Moves
from .stage import StageSearch

logger = logging.getLogger(__name__)

_SHORTEST_S = 6.0  # of a shift; a worker needs about two to find its way about
_SHIFTS = (0.55, 0.35)  # of the time. Each has other borders, and the rest is for the plan as a whole.
_LEAST_PROJECTS = 12  # in a region
_HAND_IN_S = 0.4  # a worker stops so much sooner


class Improver(Protocol):
    """What each region's search does. It is sent to the workers."""

    @property
    def starts_apart(self) -> bool:
        """Whether each takes the whole plan in the first shift, since they come to differ."""

    def run(self, stage: StageSearch, until: float, at_home: bool) -> None: ...

    def merge(self, stage: StageSearch, built: Ints, region: Mask, until: float) -> None:
        """Take what is better from the plan of another region's search."""

    def projects(self, stage: StageSearch) -> Mask:
        """The candidates that the search is likely to spend its time on."""


class _Job(NamedTuple):
    study: Study
    stage: int
    built: Ints
    least: Ints
    most: Ints
    states: list[State]
    improver: Improver
    seed: int
    allowance: Allowance


@one_thread()
def _work(job: _Job) -> tuple[Ints, int]:
    """The plan, and the LPs that it took."""
    clock = Clock(job.allowance.left())
    if not clock.remaining:
        return job.built, 0
    vgch, rng = Vgch(Evaluator(job.study, clock)), np.random.default_rng(job.seed)
    stage = StageSearch(vgch, Moves(job.study), job.stage, job.built, rng, clock.check)
    with suppress(TimeUp), job.allowance.spent_on(clock), relayed(clock):
        stage.limit(job.least, job.most)
        stage.take_up(job.states)
        job.improver.run(stage, clock.seconds - _HAND_IN_S, at_home=False)
    return stage.built, clock.lp_solves


class Crew:
    """This process takes a region too. With one worker, or too little to share, it takes the whole plan."""

    def __init__(self, workers: int) -> None:
        self._workers = workers

    def run(self, stage: StageSearch, improver: Improver, until: float, on_shift: Callable[[], None]) -> None:
        clock = stage.clock
        seconds = until - clock.elapsed
        for number, share in enumerate(_SHIFTS if seconds * min(_SHIFTS) >= _SHORTEST_S else (sum(_SHIFTS),)):
            if self._workers == 1 or share * seconds < _SHORTEST_S or not clock.is_before(until):
                break
            projects = improver.projects(stage)
            if (count := min(self._workers, int(projects.sum()) // _LEAST_PROJECTS)) < 2:
                break
            regions = [np.ones(len(projects), bool)] * count
            if number or not improver.starts_apart:
                regions = _split(stage.moves, regions[0], projects, count, stage.rng)
            for region, built in self._shift(stage, improver, regions, min(clock.elapsed + share * seconds, until)):
                improver.merge(stage, built, region, until)
            on_shift()
        improver.run(stage, until, at_home=True)

    def _shift(
        self, stage: StageSearch, improver: Improver, regions: list[Mask], until: float
    ) -> list[tuple[Mask, Ints]]:
        """The other regions' plans."""
        clock, tabu, start = stage.clock, stage.tabu, stage.built
        limits = [(np.where(region, tabu.least, start), np.where(region, tabu.most, start)) for region in regions]
        allowance, seeds = Allowance(until - clock.elapsed), stage.rng.integers(2**31, size=len(regions)).tolist()
        jobs = [
            _Job(stage.moves.study, stage.number, start, *limits[k], stage.states, improver, seeds[k], allowance)
            for k in range(1, len(regions))
        ]
        done: list[tuple[Ints, int]] = []
        try:
            try:
                results = on_workers(_work, jobs, len(regions), clock.remaining)
            except Exception as error:  # each back end has its own
                results = iter(())
                self._go_on_alone(error)
            try:
                stage.tabu = tabu.within(*limits[0])
                improver.run(stage, until, at_home=True)
            finally:
                stage.tabu = tabu
            try:
                with abortable(clock):
                    done += results
            except TimeUp:
                raise
            except Exception as error:
                clock.check()
                self._go_on_alone(error)
        finally:
            allowance.revoke()
        clock.lp_solves += sum(lp_solves for _, lp_solves in done)
        return [
            (region, built) for region, (built, _) in zip(regions[1:], done, strict=False) if (built != start).any()
        ]

    def _go_on_alone(self, error: Exception) -> None:
        logger.warning("A worker was lost (%s). The search goes on in this process.", type(error).__name__)
        self._workers = 1


def _split(moves: Moves, among: Mask, projects: Mask, count: int, rng: np.random.Generator) -> list[Mask]:
    """Into regions with as many projects each: between one of them and another that is far away, and so on."""
    if count == 1:
        return [among]
    own = np.flatnonzero(among & projects)
    distance = moves.hops(int(rng.choice(own)))
    far = int(own[np.argmax(np.minimum(distance[own], 1e6) * rng.uniform(0.5, 1, len(own)))])
    nearer: Floats = np.minimum(distance, 1e6) - np.minimum(moves.hops(far), 1e6)
    nearer += rng.random(len(moves.corridors) + 1)[moves.corridor] / 2  # alternatives in one place stay together
    first = among & (nearer <= np.quantile(nearer[own], count // 2 / count))
    if not 0 < np.count_nonzero(first & projects) < len(own):
        return [among]
    halves = (first, count // 2), (among & ~first, count - count // 2)
    return [region for half, parts in halves for region in _split(moves, half, projects, parts, rng)]
