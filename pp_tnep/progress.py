"""The progress bar of a long search, or of any long work."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from .search.settings import Milestone

Listener = Callable[[Milestone], None]

_QUIET_SECONDS = 1.0  # a run shorter than this shows nothing


@contextmanager
def progress_listener(
    progress: bool | Listener | None, seconds: float, title: str = "planning"
) -> Iterator[Listener | None]:
    """What to call as the search goes on. With None, a bar appears on a terminal once the run proves long."""
    if callable(progress):
        yield progress
        return
    console = Console(stderr=True)
    if not (console.is_terminal if progress is None else progress):
        yield None
        return
    columns = (
        TextColumn(title),
        BarColumn(20),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
    )
    bar = Progress(*columns, console=console, transient=progress is None, refresh_per_second=4)
    task = bar.add_task("", total=seconds if math.isfinite(seconds) else None)

    def show(milestone: Milestone) -> None:
        if milestone.verified is not None and not math.isfinite(seconds):
            bar.update(task, total=1.0, completed=milestone.verified, description=_describe(milestone))
        else:
            bar.update(task, completed=milestone.seconds, description=_describe(milestone))

    timer = threading.Timer(0.0 if progress else _QUIET_SECONDS, bar.start)  # also while the input is still being read
    timer.start()
    try:
        yield show
    finally:
        if not progress:
            timer.cancel()
        timer.join()
        if bar.live.is_started:
            with suppress(OSError):  # a closed terminal must not lose the result
                bar.stop()


@contextmanager
def share_listener(progress: bool | Listener | None, title: str) -> Iterator[Callable[[float], None]]:
    """For work that is no search: what to call with the share of it that is done."""
    started = time.perf_counter()
    with progress_listener(progress, math.inf, title) as listener:

        def report(share: float) -> None:
            if listener:
                listener(Milestone(time.perf_counter() - started, 0, math.inf, -math.inf, "verifying", share))

        yield report


def _describe(milestone: Milestone) -> str:
    if milestone.verified is not None:
        return f"{milestone.verified:.0%} of the states checked"
    best = f"best {milestone.objective:,.6g}" if math.isfinite(milestone.objective) else "no plan yet"
    bound = f", bound {milestone.lower_bound:,.6g}" if math.isfinite(milestone.lower_bound) else ""
    return f"{best}{bound}, {milestone.lp_solves:,} LPs"
