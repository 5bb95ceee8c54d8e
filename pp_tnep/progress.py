"""The progress bar of a long search."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from .search.settings import Milestone

Listener = Callable[[Milestone], None]

_QUIET_SECONDS = 1.5  # a run shorter than this shows nothing


@contextmanager
def progress_listener(progress: bool | Listener | None, seconds: float) -> Iterator[Listener | None]:
    """What to call as the search goes on. With None, a bar appears on a terminal once the run proves long."""
    if callable(progress):
        yield progress
        return
    console = Console(stderr=True)
    if not (console.is_terminal if progress is None else progress):
        yield None
        return
    columns = (
        TextColumn("planning"),
        BarColumn(20),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
    )
    bar = Progress(*columns, console=console, transient=progress is None, refresh_per_second=4)
    task = bar.add_task("", total=seconds if math.isfinite(seconds) else None)

    def show(milestone: Milestone) -> None:
        bar.update(task, completed=milestone.seconds, description=_describe(milestone))
        if progress or milestone.seconds >= _QUIET_SECONDS:
            bar.start()

    try:
        yield show
    finally:
        if bar.live.is_started:
            bar.stop()


def _describe(milestone: Milestone) -> str:
    best = f"best {milestone.objective:,.6g}" if math.isfinite(milestone.objective) else "no plan yet"
    bound = f", bound {milestone.lower_bound:,.6g}" if math.isfinite(milestone.lower_bound) else ""
    return f"{best}{bound}, {milestone.lp_solves:,} LPs"
