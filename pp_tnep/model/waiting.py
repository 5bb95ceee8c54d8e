"""Ctrl-C and SIGTERM, also during native code: Python hears a signal only when its own code runs."""

from __future__ import annotations

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

logger = logging.getLogger(__name__)

STOP_SIGNALS = tuple(getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name))
"""What a scheduler sends at the end of a job's time, and a terminal that is closed."""

_GLANCE_S = 0.1
_PATIENT_GLANCES = 10

_listeners: list[Callable[[], object]] = []  # what Ctrl-C does now comes last
_heard: list[list[int]] = []  # for each open `stoppable`, the signals so far


@contextmanager
def on_interrupt(action: Callable[[Callable[[], object]], object]) -> Iterator[None]:
    """Ctrl-C calls `action` with what it would have done otherwise. Only the main thread hears it."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.getsignal(signal.SIGINT)
    usual = partial(previous if callable(previous) else signal.default_int_handler, signal.SIGINT, None)
    hears = previous is not _hear and previous not in (None, signal.SIG_IGN)  # a job in the background ignores it
    _listeners.append(partial(action, _listeners[-1] if _listeners else usual))
    try:
        if hears:
            signal.signal(signal.SIGINT, _hear)
        yield
    finally:
        if hears:
            signal.signal(signal.SIGINT, previous)
        _listeners.pop()


@contextmanager
def stoppable() -> Iterator[None]:
    """`STOP_SIGNALS` count as a first Ctrl-C, and never as a second: schedulers repeat them, and then kill.

    A signal that the program handles or ignores is left to it. So are those of a pool's worker, which must end.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    is_worker, owner = multiprocessing.parent_process() is not None, os.getpid()
    taken = [number for number in STOP_SIGNALS if signal.getsignal(number) == signal.SIG_DFL and not is_worker]

    def stop(number: int, _: object) -> None:
        if os.getpid() != owner:  # a fork
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        elif not was_interrupted():
            _hear(number, None)

    with on_interrupt(lambda as_usual: as_usual()):
        _heard.append([])
        try:
            for number in taken:
                signal.signal(number, stop)
            yield
        finally:
            for number in taken:
                signal.signal(number, signal.SIG_DFL)
            _heard.pop()


def was_interrupted() -> bool:
    """Whether a signal came since the outermost `stoppable` began, whatever was made of it."""
    return any(_heard)


def _hear(number: int, _: object) -> None:
    for signals in _heard:
        signals.append(number)
    _listeners[-1]()


class Run:
    """One run of native code with callbacks. No exception may pass through its frames, so they are raised after it."""

    def __init__(self) -> None:
        self._errors: list[BaseException] = []
        self._calls: SimpleQueue[tuple[Callable[[], object], threading.Event] | None] | None = None

    @property
    def failed(self) -> bool:
        """The native code should then be told to stop."""
        return bool(self._errors)

    def call(self, function: Callable[[], object], wait: bool = True) -> None:
        """For callbacks: on the thread that started the run."""
        if self._calls is None:
            self._guarded(function)
            return
        done = threading.Event()
        self._calls.put((function, done))
        while wait and not self.failed and not done.wait(_GLANCE_S):
            pass

    def here(self, work: Callable[[], object]) -> None:
        """For work that calls back often, or ends soon."""
        with on_interrupt(self._guarded):
            work()
        if self._errors:
            raise self._errors[0]

    def aside(self, work: Callable[[], object], interrupted: Callable[[], bool]) -> None:
        """On a thread of its own, while this one listens. `KeyboardInterrupt` leaves it to end at its next callback."""
        calls = self._calls = SimpleQueue()

        def run() -> None:
            self._guarded(work)
            calls.put(None)

        thread, glances = threading.Thread(target=run, name="pp_tnep solver", daemon=True), 0
        try:
            thread.start()
            while True:
                with suppress(Empty):
                    if (call := calls.get(timeout=_GLANCE_S)) is None:
                        break
                    try:
                        call[0]()
                    except Exception as error:  # the caller may catch it and use the solver again, so that must end
                        self._errors.append(error)
                    call[1].set()
                    continue
                if interrupted() and (glances := glances + 1) == _PATIENT_GLANCES:
                    logger.warning("Waiting for the solver to finish a step of a large MILP. A second Ctrl-C aborts.")
        except BaseException as error:
            self._errors.append(error)
            thread.join(_PATIENT_GLANCES * _GLANCE_S / 2)
            raise
        thread.join()
        if self._errors:
            raise self._errors[0]

    def _guarded(self, function: Callable[[], Any]) -> None:
        try:
            function()
        except BaseException as error:
            self._errors.append(error)
