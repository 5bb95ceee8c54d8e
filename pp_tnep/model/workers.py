"""Independent tasks on joblib's active back end: processes by default, threads, or a Dask cluster."""

from __future__ import annotations

import logging
import math
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from multiprocessing.process import BaseProcess
from typing import TypeVar

logger = logging.getLogger(__name__)

Task = TypeVar("Task")
Result = TypeVar("Result")

_TASKS_PER_WORKER = 4  # at a time, on a back end that hands over no result before the last
_WATCH_S = 0.5


def shared_out(
    function: Callable[[Task], Result], tasks: Callable[[], Iterable[Task]], workers: int
) -> Iterator[Result]:
    """The results in order. Tasks are made as workers come free; after a worker is lost, the rest run here."""
    done = 0
    if workers > 1:
        try:
            for result in on_workers(function, tasks(), workers):
                done += 1
                yield result
            return
        except Exception as error:  # each back end has its own for a lost worker; a fault of ours recurs below
            logger.warning("A worker was lost (%s). The rest runs in this process.", type(error).__name__)
    yield from map(function, islice(tasks(), done, None))


def on_workers(
    function: Callable[[Task], Result], tasks: Iterable[Task], workers: int, seconds: float = math.inf
) -> Iterator[Result]:
    """The results in order. The first tasks start at once, where the back end lets the caller go on meanwhile.

    Raises the back end's own error if a worker is lost, or the `seconds` are over.
    """
    import joblib

    backend, deadline = joblib.parallel.get_active_backend()[0], time.monotonic() + seconds
    is_timed, streams = seconds < math.inf and backend.supports_timeout, backend.supports_return_generator
    parallel = joblib.Parallel(
        workers,
        return_as="generator" if streams else "list",
        timeout=seconds if is_timed else None,
        batch_size=1,
        max_nbytes=None,
        initializer=_serve,
    )
    jobs = map(joblib.delayed(function), tasks)
    batches = iter(lambda: list(islice(jobs, _TASKS_PER_WORKER * workers)), [])
    results = parallel(jobs) if streams else chain.from_iterable(map(parallel, batches))

    def timed() -> Iterator[Result]:
        for result in results:
            yield result
            if is_timed:  # joblib counts afresh for each task
                parallel.timeout = max(deadline - time.monotonic(), 0.0)

    return timed()


def _serve() -> None:
    """Starts a worker process. The caller decides what Ctrl-C means, and the worker ends when the caller does."""
    if (caller := multiprocessing.parent_process()) is None:
        return
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with, args=(caller,), name="pp_tnep watch", daemon=True).start()


def _end_with(caller: BaseProcess) -> None:
    if caller.sentinel is not None:
        caller.join()
    while caller.sentinel is None and os.getppid() == caller.pid:  # loky gives none
        time.sleep(_WATCH_S)
    os._exit(1)
