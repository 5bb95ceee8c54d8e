"""The textbook MILP's runs, which are kept in a file since they take hours.

    python -m benchmarks.baseline [--seconds S] ROW or GROUP ...     measures these again

Each run is stored with the time of a short calibration run on its machine, and its times are scaled to the present one.
"""

from __future__ import annotations

import argparse
import json
import math
from functools import cache
from pathlib import Path

from . import store
from .reference import textbook_milp
from .reference.grid_case import classic
from .rows import Row, select

SECONDS = 300
RUNS = Path(__file__).with_name("baseline_runs.json")


@cache
def calibration_s() -> float:
    return textbook_milp.solve([classic("ieee24")]).total_s


def measure(row: Row, seconds: float) -> store.Record:
    stages = row.stages()
    result = textbook_milp.solve(stages, textbook_milp.DISCOUNTS[: len(stages)], row.losses, row.n_minus_1, seconds)
    bounds = {round(bound, 3): at for at, bound in reversed(result.bounds.items()) if bound > 0}
    return {
        "calibration_s": round(calibration_s(), 3),
        "limit_s": seconds,
        "total_s": round(result.total_s, 2),
        "plans": [(round(at, 2), round(cost, 4)) for cost, at in result.plans],
        "bounds": [*sorted((at, bound) for bound, at in bounds.items()), (round(result.total_s, 2), result.bound)],
    }


class Run:
    """A stored run, in the seconds of a machine on which the calibration takes `calibration_s`."""

    def __init__(self, record: store.Record, calibration_s: float) -> None:
        pace = calibration_s / record["calibration_s"]
        self.total_s = record["total_s"] * pace
        self.plans, self.bounds = ([(at * pace, value) for at, value in record[key]] for key in ("plans", "bounds"))
        self.cost = min((cost for _, cost in self.plans), default=math.inf)
        self.found_s = next((at for at, cost in self.plans if cost <= self.cost + 1e-3), math.inf)
        self.proved = math.isclose(self.cost, record["bounds"][-1][1], rel_tol=1e-5, abs_tol=1e-4)

    def bound(self, seconds: float) -> float:
        return max([0.0, *(bound for at, bound in self.bounds if at <= seconds + 1)])


def stored() -> dict[str, store.Record]:
    return json.loads(RUNS.read_text()) if RUNS.exists() else {}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="+")
    parser.add_argument("--seconds", type=float, default=SECONDS)
    arguments = parser.parse_args()
    store.keep_to_one_core()
    for chosen in select(arguments.rows):
        runs = stored() | {chosen.name: measure(chosen, arguments.seconds)}
        lines = (f"{json.dumps(name)}: {json.dumps(run)}" for name, run in sorted(runs.items()))
        RUNS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
