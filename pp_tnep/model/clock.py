"""The time that a run may take, and the count of the LPs that it solved and the children that it bred."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

_binding: ContextVar[Clock | None] = ContextVar("binding clock", default=None)


class TimeUp(Exception):
    """The deadline passed, or the user interrupted. Whoever set the clock catches this."""


class Clock:
    def __init__(self, seconds: float = math.inf) -> None:
        self._began = time.perf_counter()
        self.seconds = seconds
        self.reserved = 0.0
        """Of those seconds, for what must follow the search."""
        self.interrupted = False
        self.is_satisfied = False
        """The search has got as far as it was asked to, so no time remains for it."""
        self.lp_solves = self.children = 0
        self._outer = _binding.get()

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    @property
    def remaining(self) -> float:
        own = 0.0 if self.interrupted or self.is_satisfied else max(self.seconds - self.reserved - self.elapsed, 0.0)
        return min(own, self._outer.remaining) if self._outer else own

    def is_before(self, elapsed: float) -> bool:
        return self.elapsed < elapsed and self.remaining > 0

    @contextmanager
    def binding(self) -> Iterator[None]:
        """Clocks that are made within run out with this one, even that of a verification."""
        token = _binding.set(self)
        try:
            yield
        finally:
            _binding.reset(token)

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
