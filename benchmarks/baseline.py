"""Time the textbook MILP on one row."""

from __future__ import annotations

import sys
import time

from . import store
from .reference import textbook_milp
from .rows import Row, select

SECONDS = 300


def measure(row: Row) -> store.Record:
    stages = row.stages()
    wall, cpu = time.perf_counter(), time.process_time()
    result = textbook_milp.solve(stages, textbook_milp.DISCOUNTS[: len(stages)], row.losses, row.n_minus_1, SECONDS)
    return {
        "cost": result.cost,
        "bound": result.bound,
        "found_s": result.found_s,
        "total_s": result.total_s,
        "cpu_share": (time.process_time() - cpu) / (time.perf_counter() - wall),
        "built": result.new.tolist(),
    }


if __name__ == "__main__":
    (chosen,) = select(sys.argv[1:])
    store.save("baseline", chosen, measure(chosen))
