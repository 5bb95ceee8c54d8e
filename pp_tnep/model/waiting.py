"""Ctrl-C during native code. Python hears a signal only when its own code runs, and HiGHS may run none for minutes."""

from __future__ import annotations

import logging
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any

logger = logging.getLogger(__name__)

_GLANCE_S = 0.1
_PATIENT_GLANCES = 10


@contextmanager
def on_interrupt(action: Callable[[Callable[[], object]], object]) -> Iterator[None]:
    """Ctrl-C calls `action` with what it would have done otherwise. Only the main thread hears it."""
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or previous in (None, signal.SIG_IGN):
        yield
        return
    usual = previous if callable(previous) else signal.default_int_handler
    signal.signal(signal.SIGINT, lambda number, frame: action(lambda: usual(number, frame)))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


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
