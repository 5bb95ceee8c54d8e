"""Many plans compared within a time limit: on all steps if they fit, else on as many as do."""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import suppress
from typing import Generic, TypeVar

import pandapower as pp

from ..model.clock import Clock, TimeUp
from ..model.problem.study import Study
from .sampling import Sample, most_steps, sample_of, spread_sample

logger = logging.getLogger(__name__)

Item = TypeVar("Item")
Result = TypeVar("Result")

_LEAST_COUNT = 4  # typical steps of each stage; fewer would say nothing
_FIRST_PROBE, _GROWTH = 6, 4  # steps
_PROBING_SHARE = 0.06  # of the time
_SAFETY = 1.25
_FURTHER_WORKER = 0.6  # of the speed of the first
_JUDGED_AFTER = 0.15  # of the time; the first results also bear what is done only once


def keep_time(share: float) -> None:
    """As the `on_progress` of an assessment under a binding clock, which power flows and workers do not look at."""
    if share < 1:
        Clock().check()


class Pacer(Generic[Item, Result]):
    """Times the work on a few steps, picks the sample that fits, and takes a smaller one if it falls behind.

    Args:
        result: whose peaks join each sample.
        work: gives each item's result on a sample, in order, after one more plan that they are compared with.
        probe: operates one typical plan on a sample.
    """

    def __init__(
        self,
        study: Study,
        result: pp.pandapowerNet | None,
        clock: Clock,
        work: Callable[[Sample, Sequence[Item]], Generator[Result, None, None]],
        probe: Callable[[Sample], object],
        workers: int = 1,
    ) -> None:
        self._study, self._result, self._clock = study, result, clock
        self._work, self._probe, self._workers = work, probe, workers
        self._fixed_s = self._step_s = 0.0
        self._warned = False

    @property
    def whole_seconds(self) -> float:
        """What one plan takes on all steps; 0 until something was timed."""
        return self._seconds(len(self._study.conditions))

    def results(
        self, items: Sequence[Item], count: int | None, may_shrink: bool = True
    ) -> Iterator[tuple[Item, Sample, Result]]:
        """Of the items that time allows. `count` is that of `sample_of`, if time does not matter."""
        clock, left = self._clock, list(items)
        least = _LEAST_COUNT if may_shrink and self._steps(_LEAST_COUNT) < self._steps(count) else count
        with suppress(TimeUp):
            if left and clock.remaining < math.inf and self._steps(_LEAST_COUNT) < self._steps(count):
                self._measure(len(left) + 1, self._steps(count))
            while left:
                count = self._fitting(len(left) + 1, count, least)
                clock.check()
                sample = sample_of(self._study, count, self._result)
                began, allowed = clock.elapsed, clock.remaining
                results = self._work(sample, tuple(left))
                try:
                    for done, result in enumerate(results, start=2):
                        yield left.pop(0), sample, result
                        self._rescale((clock.elapsed - began) / done, self._steps(count))
                        is_judged = clock.elapsed - began > _JUDGED_AFTER * allowed and done > self._workers
                        if left:
                            clock.check()
                        if is_judged and len(left) * self._seconds(self._steps(count)) > clock.remaining:
                            if count != least:
                                break
                            self._warn_if_short(len(left), count)
                finally:
                    with warnings.catch_warnings():
                        warnings.simplefilter("ignore", UserWarning)  # joblib's, of the tasks that are dropped
                        results.close()

    def _steps(self, count: int | None) -> int:
        return most_steps(self._study, count, self._result is not None)

    def _seconds(self, steps: int) -> float:
        return self._fixed_s + self._step_s * steps

    def _rescale(self, seconds: float, steps: int) -> None:
        if expected := self._seconds(steps):
            self._fixed_s, self._step_s = self._fixed_s * seconds / expected, self._step_s * seconds / expected
        else:
            self._step_s = seconds / steps

    def _measure(self, n_plan: int, wanted: int) -> None:
        """On more and more steps, until it is plain that all fit, or the measuring gets dear."""
        clock, size, last = self._clock, _FIRST_PROBE, (0, 0.0)
        until = clock.elapsed + _PROBING_SHARE * clock.remaining
        speed = 1 + _FURTHER_WORKER * (self._workers - 1)
        while True:
            sample, began = spread_sample(self._study, size), clock.elapsed
            self._probe(sample)
            steps, seconds = len(sample.conditions), (clock.elapsed - began) / speed
            # Noise must not make further steps look free.
            self._step_s = min(max((seconds - last[1]) / max(steps - last[0], 1), seconds / steps / 2), seconds / steps)
            self._fixed_s, last = seconds - self._step_s * steps, (steps, seconds)
            size = _GROWTH * max(size, steps)
            fits = _SAFETY * n_plan * seconds * wanted / steps <= clock.remaining
            if fits or size >= wanted or clock.elapsed + speed * self._seconds(size) > until:
                return

    def _fitting(self, n_plan: int, count: int | None, least: int | None) -> int | None:
        each_s = self._clock.remaining / n_plan
        if count != least and self._seconds(self._steps(count)) > each_s:
            assert least is not None
            count = count or len(self._study.conditions)
            while count > least and _SAFETY * self._seconds(self._steps(count)) > each_s:
                count = max(int(0.9 * count), least)
        if count == least:
            self._warn_if_short(n_plan, count)
        return count

    def _warn_if_short(self, n_plan: int, count: int | None) -> None:
        seconds, clock = n_plan * self._seconds(self._steps(count)), self._clock
        if seconds > clock.remaining and not self._warned:
            self._warned = True
            logger.warning(
                "Operating the grid %d times, in up to %d steps each, takes about %.0f s, "
                "and time_limit leaves %.0f s. The dearest projects come first, and others may be left unexamined.",
                *(n_plan, self._steps(count), math.ceil(seconds), clock.remaining),
            )
