"""The time that a run may take, and the count of the LPs that it solved."""

from __future__ import annotations

import math
import time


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

    def check(self) -> None:
        if not self.remaining:
            raise TimeUp
