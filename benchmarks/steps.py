"""What each step of the search gains: python -m benchmarks.steps ROW [ROW ...]

Each row is planned once with all steps, and then without each step that ran. Effort is given in LPs and in seconds.
"""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator
from unittest import mock

import pp_tnep
from pp_tnep.search import steps

from .product import options, study
from .rows import Row, select

_NEEDED = ("constructing", "breeding")  # the later steps have nothing to start from without them


def planned(row: Row, without: str | None) -> tuple[str, set[str]]:
    """A line of the table, and the steps that ran."""
    (net, keywords), ran = study(row), set[str]()

    def noted(step: steps.Step) -> steps.Step:
        return step._replace(run=lambda search: (ran.add(step.name), step.run(search)))

    table = tuple(noted(step) for step in steps.STEPS["auto"] if step.name != without)
    with mock.patch.dict(steps.STEPS, auto=table):
        result = pp_tnep.plan(net, progress=False, **keywords | options("auto", row)[0]).res_tnep
    figures = (
        f"{result['objective']:.6g} | {result['lower_bound']:.6g} | {result['lp_solves']} | {result['seconds']:.1f}"
    )
    return f"| {row.name} | {without or ''} | {figures} |", ran


def lines(rows: list[Row]) -> Iterator[str]:
    yield from ("| Row | Without | Cost | Bound | LPs | Seconds |", "| --- | --- | --: | --: | --: | --: |")
    for row in rows:
        line, ran = planned(row, None)
        yield line
        names = dict.fromkeys(step.name for step in steps.STEPS["auto"] if step.name in ran - set(_NEEDED))
        yield from (planned(row, name)[0] for name in names)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    pp_tnep.plan(pp_tnep.cases.garver6(), losses=False, method="vgch")  # so that no run pays for imports
    for each in lines(select(sys.argv[1:])):
        print(each, flush=True)
