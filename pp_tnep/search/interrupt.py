"""Ctrl-C as a request to stop. HiGHS would delay or swallow the exception, so the signal only sets a flag."""

from __future__ import annotations

import logging
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from ..model.clock import Clock, TimeUp

logger = logging.getLogger(__name__)


def interruptible(clock: Clock) -> AbstractContextManager[None]:
    """The first Ctrl-C runs the clock down. A second one raises as usual."""

    def stop() -> None:
        if clock.interrupted:
            raise KeyboardInterrupt
        clock.interrupted = True

    return _on_interrupt(stop)


def warn_of_slow_check(seconds: float, limit_s: float) -> None:
    logger.warning(
        "One check of all steps takes about %.0f s, which is more than the time limit of %.0f s. No plan is returned "
        "unchecked, so this will take longer. Raise time_limit, use more workers, or give fewer steps.",
        seconds,
        limit_s,
    )


def abortable(clock: Clock) -> AbstractContextManager[None]:
    """For waits that never look at the clock: Ctrl-C also ends them."""

    def abort() -> None:
        clock.interrupted = True
        raise TimeUp

    return _on_interrupt(abort)


@contextmanager
def _on_interrupt(action: Callable[[], None]) -> Iterator[None]:
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or previous in (None, signal.SIG_IGN):
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: action())
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
