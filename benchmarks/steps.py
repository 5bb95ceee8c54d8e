"""What each step of the search gains: python -m benchmarks.steps ROW [ROW ...]

Each row is planned once with all steps, and then without each step that ran. There is no time limit, so the figures do
not depend on the machine.
"""

from __future__ import annotations

import logging
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any
from unittest import mock

import pp_tnep
from pp_tnep.search import driver, steps

from .product import study
from .rows import Row, select

# The later steps have nothing to start from without them.
_NEEDED = {"constructing", "constructing on a working set", "breeding"}
_NOTICED = {"objective": ("cost", 1e-6), "lower_bound": ("bound", 5e-3), "lp_solves": ("LPs", 0.2)}


def planned(row: Row, without: str | None) -> tuple[dict[str, Any], list[str]]:
    """The result's summary, and the steps that ran."""
    (net, keywords), ran = study(row), list[str]()

    def noted(table: tuple[steps.Step, ...]) -> tuple[steps.Step, ...]:
        kept = (step for step in table if step.name != without)
        return tuple(
            step._replace(run=lambda search, step=step: (ran.append(step.name), step.run(search))) for step in kept
        )

    with ExitStack() as patches:
        patches.enter_context(mock.patch.dict(steps.STEPS, auto=noted(steps.STEPS["auto"])))
        patches.enter_context(mock.patch.object(driver, "ON_ALL_STEPS", noted(steps.ON_ALL_STEPS)))
        return pp_tnep.plan(net, progress=False, **keywords).res_tnep, list(dict.fromkeys(ran))


def lines(rows: list[Row]) -> Iterator[str]:
    effects: defaultdict[str, list[str]] = defaultdict(list)
    for row in rows:
        usual, ran = planned(row, None)
        for name in (name for name in ran if name not in _NEEDED):
            other = planned(row, name)[0]
            changes = ((word, other[key] / (usual[key] or 1) - 1, least) for key, (word, least) in _NOTICED.items())
            said = ", ".join(f"{word} {100 * change:+.1f} %" for word, change, least in changes if abs(change) > least)
            effects[name].append(f"{row.name}: {said}" if said else "")
            print(f"{row.name} without {name}: {said}", file=sys.stderr, flush=True)
    yield from ("| Step | Rows on which it runs | Without it |", "| --- | --: | --- |")
    for name, found in effects.items():
        yield f"| {name} | {len(found)} | {'; '.join(filter(None, found)) or 'no change'} |"


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print(*lines(select(sys.argv[1:])), sep="\n")
