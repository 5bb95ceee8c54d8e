"""The stored measurements as Markdown tables."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from statistics import geometric_mean, median

from . import store
from .baseline import Run
from .rows import Row
from .store import Record

SLOW_BASELINE_S = 5
SAME_COST = 1e-3

Measured = Sequence[tuple[Row, Record, Run | None]]


def report(rows: Sequence[Row], baselines: Mapping[str, Run]) -> str:
    measured = [(row, product) for row, (product,) in _measured(rows, "auto")]
    small = [(row, product, baselines.get(row.name)) for row, product in measured if not row.growth]
    large = [(row, product, baselines.get(row.name)) for row, product in measured if row.growth]
    parts = [default_table(small), speed_ups(small), large_table(large), paper_table(rows), pypsa_table(rows)]
    return "\n\n".join(part for part in parts if part)


def default_table(measured: Measured) -> str:
    header = "Row|Cost|Reached|Best plan, s|Whole call, s|Gap|Proof, s|Baseline: cost|Found, s|Ended, s"
    return _table(header, (_default_row(*entry) for entry in measured))


def _default_row(row: Row, product: Record, baseline: Run | None) -> list[str]:
    runs, milp = product["runs"] + (store.load("seeds", row) or {"runs": []})["runs"], store.load("milp", row)
    cheapest = min(run["cost"] for run in runs)
    right = row.best_known or min(cheapest, baseline.cost if baseline else math.inf)
    reached = [run for run in runs if run["cost"] <= right + SAME_COST and run["holds"]]
    proof = "" if milp is None else _s(milp, "total_s")
    if milp and milp["runs"][0]["status"] != "optimal":
        proof += f", gap {milp['runs'][0]['gap']:.1%}"
    ours = [f"{len(reached)}/{len(runs)}", _s(product, "found_s"), _s(product, "total_s")]
    theirs = [_ended(baseline), f"{baseline.found_s:.2f}", f"{baseline.total_s:.1f}"] if baseline else [""] * 3
    return [row.name, _cost(cheapest), *ours, f"{max(run['gap'] for run in runs):.0%}", proof, *theirs]


def speed_ups(measured: Measured) -> str:
    """Geometric means over the rows on which the baseline is slow."""
    lines = []
    for label, held_out in (("Published", False), ("Perturbed", True)):
        slow = [
            (row, run)
            for row, _, run in measured
            if run and run.total_s >= SLOW_BASELINE_S and row.is_held_out == held_out and not row.n_minus_1
        ]
        line = [label]
        for kind, key in (("auto", "found_s"), ("auto", "total_s"), ("milp", "total_s")):
            pairs = [(store.load(kind, row), run) for row, run in slow if kind == "auto" or run.proved]
            ratios = [getattr(theirs, key) / _median(ours, key) for ours, theirs in pairs if ours]
            line.append(f"{geometric_mean(ratios):.1f} ({len(ratios)} rows)" if ratios else "")
        lines.append(line)
    return _table("Times sooner|Best plan|Whole call|Proof", (line for line in lines if any(line[1:])))


def large_table(measured: Measured) -> str:
    lines = []
    for row, product, baseline in measured:
        (run,) = product["runs"]
        ours = [_cost(run["cost"]), _cost(run["lower_bound"]), f"{run['found_s']:.1f}", f"{run['total_s']:.1f}"]
        holds = {True: "yes", False: "NO", None: "not asked"}[run["holds"]]
        theirs = [_ended(baseline), _cost(baseline.bound(30)), f"{baseline.total_s:.1f}"] if baseline else [""] * 3
        lines.append([row.name + "*" * row.is_held_out, *ours, f"{product['peak_mb']:.0f}", holds, *theirs])
    return _table("Row|Cost|Bound|Best plan, s|Whole call, s|MB|Holds|Baseline: cost|Bound at 30 s|Ended, s", lines)


def _ended(baseline: Run) -> str:
    return _cost(baseline.cost) + ("" if baseline.proved else "†")


def paper_table(rows: Sequence[Row]) -> str:
    lines = (
        [
            row.name,
            ", ".join(_cost(run["cost"]) for run in product["runs"]),
            f"{_median(product, 'lps_to_best'):,.0f}",
            f"{_median(product, 'lp_solves'):,.0f}",
            _s(product, "total_s"),
        ]
        for row, (product,) in _measured(rows, "paper")
    )
    return _table('method="cbga"|Cost by seed|LPs to the best plan|LPs in all|Whole call, s', lines)


def pypsa_table(rows: Sequence[Row]) -> str:
    lines = (
        [
            row.name,
            f"{record['total_s']:.1f}",
            *(
                text
                for way in ("nearest", "up")
                for text in (_cost(record[way]["cost"]), f"{record[way]['shed_mw']:.1f}")
            ),
        ]
        for row, (record,) in _measured(rows, "pypsa")
    )
    return _table("PyPSA|Seconds|Rounded: cost|Shed, MW|Rounded up: cost|Shed, MW", lines)


def _measured(rows: Sequence[Row], *kinds: str) -> Iterator[tuple[Row, list[Record]]]:
    for row in rows:
        records = [record for kind in kinds if (record := store.load(kind, row))]
        if len(records) == len(kinds):
            yield row, records


def _median(record: Record, key: str) -> float:
    return median(run[key] for run in record["runs"])


def _s(record: Record, key: str) -> str:
    return f"{_median(record, key):.2f}"


def _cost(value: float) -> str:
    return f"{value:.3f}".rstrip("0").removesuffix(".") if math.isfinite(value) else "no plan"


def _table(header: str, lines: Iterable[list[str]]) -> str:
    titles, body = header.split("|"), list(lines)
    rule = ["---"] + ["--:"] * (len(titles) - 1)
    return "\n".join("| " + " | ".join(cells) + " |" for cells in (titles, rule, *body)) if body else ""
