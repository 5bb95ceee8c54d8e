"""The time that a task on a worker may take."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from ..model.clock import Clock


@dataclass
class Allowance:
    """The time for a round, which also runs while the round waits for a free worker."""

    seconds: float
    issued: float = field(default_factory=time.time)  # the one clock that machines share
    running: list[Clock] = field(default_factory=list)  # the rounds in this process

    def left(self) -> float:
        return max(self.seconds - max(time.time() - self.issued, 0.0), 0.0)

    @contextmanager
    def spent_on(self, clock: Clock) -> Iterator[None]:
        self.running.append(clock)
        try:
            yield
        finally:
            self.running.remove(clock)

    def revoke(self) -> None:
        """A back end cannot end its threads, and one that is within HiGHS when Python exits aborts the process."""
        self.seconds = 0.0
        while self.running:
            for clock in list(self.running):
                clock.interrupted = True
            time.sleep(0.01)
