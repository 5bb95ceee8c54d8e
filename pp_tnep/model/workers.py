"""Independent tasks on joblib's active back end: processes by default, or a Dask cluster."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import TypeVar

logger = logging.getLogger(__name__)

Task = TypeVar("Task")
Result = TypeVar("Result")


def shared_out(
    function: Callable[[Task], Result], tasks: Callable[[], Iterable[Task]], workers: int
) -> Iterator[Result]:
    """The results in order. Tasks are made as workers come free; after a worker is lost, the rest run here."""
    done = 0
    if workers > 1:
        from joblib import Parallel, delayed

        parallel = Parallel(workers, return_as="generator", batch_size=1, max_nbytes=None)
        try:
            for result in parallel(delayed(function)(task) for task in tasks()):
                done += 1
                yield result
            return
        except Exception as error:  # each back end has its own for a lost worker; a fault of ours recurs below
            logger.warning("A worker was lost (%s). The rest runs in this process.", type(error).__name__)
    yield from map(function, islice(tasks(), done, None))
