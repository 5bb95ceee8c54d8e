"""Ctrl-C or SIGTERM as a request to stop, and what the user is told while the final check keeps them waiting."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from ..model.clock import Clock, TimeUp
from ..model.waiting import on_interrupt, stoppable

logger = logging.getLogger(__name__)

_NOTICED_S = 2.0  # a shorter wait is not worth an estimate
_TOLERATED_OVERRUN = 0.1  # of the time limit


@contextmanager
def interruptible(clock: Clock, then: Callable[[], None] | None = None) -> Iterator[None]:
    """The first Ctrl-C or SIGTERM runs the clock down, and calls `then`. A second Ctrl-C raises as usual."""

    def stop(_: object) -> None:
        if clock.interrupted:
            raise KeyboardInterrupt
        clock.interrupted = True
        if then:
            then()

    with stoppable(), on_interrupt(stop):
        yield


def finishing() -> AbstractContextManager[None]:
    """For the work that saves a search's result: only a second Ctrl-C ends it."""
    return interruptible(
        Clock(), lambda: logger.warning("Interrupted: the result is saved first. A second Ctrl-C aborts.")
    )


def relayed(clock: Clock) -> AbstractContextManager[None]:
    """For a part of a search that has a clock of its own: Ctrl-C runs that down, and reaches the search too."""

    def stop(as_usual: Callable[[], object]) -> None:
        clock.interrupted = True
        as_usual()

    return on_interrupt(stop)


def abortable(clock: Clock) -> AbstractContextManager[None]:
    """For waits that never look at the clock: Ctrl-C also ends them."""

    def abort(_: object) -> None:
        clock.interrupted = True
        raise TimeUp

    return on_interrupt(abort)


@contextmanager
def announced(message: str) -> Iterator[None]:
    """For work that catches Ctrl-C and goes on for a while."""
    unsaid = [message]

    def say(as_usual: Callable[[], object]) -> None:
        if unsaid:
            logger.warning("%s", unsaid.pop())
        as_usual()

    with stoppable(), on_interrupt(say):
        yield


class FinalCheck:
    """Says why a call goes on after Ctrl-C or its time limit, and for how long."""

    def __init__(self, clock: Clock, limit_s: float) -> None:
        self._clock, self._limit_s = clock, limit_s
        self._seconds: float | None = None  # that it will still take
        self._began_s = 0.0
        self._said_why = self._said_how_long = self._said_overrun = False

    def expect(self, seconds: float) -> None:
        self._seconds = seconds
        if seconds > max(self._limit_s, _NOTICED_S):
            self._said_overrun = True
            logger.warning(
                "One check of all steps takes about %.0f s, which is more than the time limit of %.0f s. "
                "No plan is returned unchecked, so this will take longer. "
                "Raise time_limit, use more workers, or give fewer steps.",
                seconds,
                self._limit_s,
            )

    def begin(self) -> None:
        self._began_s = self._clock.elapsed
        if self._clock.interrupted:
            self.announce()

    def announce(self) -> None:
        if self._said_why:
            return
        seconds = self._clock.reserved if self._seconds is None else self._seconds
        self._said_why, self._said_how_long = True, seconds >= _NOTICED_S
        logger.warning(
            "Interrupted: the search ends here. Waiting for the final check of the best plan so far%s. "
            "A second Ctrl-C aborts, and loses the plan.",
            f", which takes about {seconds:.0f} s" * self._said_how_long,
        )

    def advance(self, share: float) -> None:
        """`share` of the states of one plan is done."""
        now = self._clock.elapsed
        if share >= 1:
            self._began_s = now  # another plan may follow
        if now - self._began_s < _NOTICED_S:
            return
        self._seconds = left = (now - self._began_s) * (1 - share) / share
        if left < _NOTICED_S:
            return
        if self._clock.interrupted and not self._said_how_long:
            self._said_how_long = True
            logger.warning("The final check needs about %.0f s more.", left)
        elif now + left > (1 + _TOLERATED_OVERRUN) * self._limit_s + _NOTICED_S and not self._said_overrun:
            self._said_overrun = True
            logger.warning("The final check needs about %.0f s more, and will overrun the time limit.", left)
