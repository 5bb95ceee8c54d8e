"""The time that a run may take, and the count of the LPs that it solved."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress


class TimeUp(Exception):
    """The deadline passed, or the user interrupted. Whoever set the clock catches this."""


class Clock:
    def __init__(self, seconds: float = math.inf) -> None:
        self._began = time.perf_counter()
        self.seconds = seconds
        self.reserved = 0.0
        """Of those seconds, for what must follow the search."""
        self.interrupted = False
        self.lp_solves = 0

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    @property
    def remaining(self) -> float:
        return 0.0 if self.interrupted else max(self.seconds - self.reserved - self.elapsed, 0.0)

    @contextmanager
    def share(self, part: float) -> Iterator[None]:
        """Give up what runs within, quietly, once it has used this part of the time that is left."""
        whole = self.seconds
        if whole < math.inf:
            self.seconds -= (1 - part) * self.remaining
        try:
            with suppress(TimeUp):
                yield
        finally:
            self.seconds = whole
        self.check()

    def check(self) -> None:
        if not self.remaining:
            raise TimeUp
