"""The stored measurements as Markdown tables."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from statistics import geometric_mean, median

from . import store
from .rows import Row
from .store import Record

SLOW_BASELINE_S = 5
SAME_COST = 1e-3


def proved(baseline: Record) -> bool:
    return math.isclose(baseline["cost"], baseline["bound"], rel_tol=1e-5)


def report(rows: Sequence[Row]) -> str:
    small = [row for row in rows if row.group != "large"]
    large = [row for row in rows if row.group == "large"]
    parts = [default_table(small), speed_ups(small), large_table(large), paper_table(rows), pypsa_table(rows)]
    return "\n\n".join(part for part in parts if part)


def default_table(rows: Sequence[Row]) -> str:
    header = "Row|Cost|Reached|Best plan, s|Whole call, s|LPs|Gap|MB|Proof, s|Baseline: cost|Found, s|Ended, s|MB"
    return _table(header, (_default_row(row, *records) for row, records in _measured(rows, "auto", "baseline")))


def _default_row(row: Row, product: Record, baseline: Record) -> list[str]:
    runs, milp = product["runs"], store.load("milp", row)
    right = row.best_known or baseline["cost"]
    reached = [run for run in runs if run["cost"] <= right + SAME_COST and run["holds"]]
    proof = "" if milp is None else "none" if milp["runs"][0]["status"] != "optimal" else _s(milp, "total_s")
    return [
        row.name,
        _cost(min(run["cost"] for run in runs)),
        f"{len(reached)}/{len(runs)}",
        _s(product, "found_s"),
        _s(product, "total_s"),
        f"{_median(product, 'lp_solves'):,.0f}",
        f"{_median(product, 'gap'):.0%}",
        f"{product['peak_mb']:.0f}",
        proof,
        _cost(baseline["cost"]) + ("" if proved(baseline) else "†"),
        f"{baseline['found_s']:.2f}",
        f"{baseline['total_s']:.1f}",
        f"{baseline['peak_mb']:.0f}",
    ]


def speed_ups(rows: Sequence[Row]) -> str:
    """Geometric means over the rows on which the baseline is slow."""
    lines = []
    for label, groups in (("Published", ("paper", "fixed")), ("Perturbed", ("perturbed",))):
        chosen = [row for row in rows if row.group in groups]
        line = [label]
        for kind, key in (("auto", "found_s"), ("auto", "total_s"), ("milp", "total_s")):
            pairs = [records for _, records in _measured(chosen, kind, "baseline")]
            ratios = [
                theirs[key] / _median(ours, key) for ours, theirs in pairs if theirs["total_s"] >= SLOW_BASELINE_S
            ]
            line.append(f"{geometric_mean(ratios):.1f} ({len(ratios)} rows)" if ratios else "")
        lines.append(line)
    return _table("Times sooner|Best plan|Whole call|Proof", (line for line in lines if any(line[1:])))


def large_table(rows: Sequence[Row]) -> str:
    lines = []
    for kind in ("auto", "long"):
        for row, (product, baseline) in _measured(rows, kind, "baseline"):
            (run,) = product["runs"]
            shed = (store.load("recheck", row) or {}).get("shed_mw")
            lines.append(
                [
                    row.name + (", 300 s" if kind == "long" else ""),
                    _cost(run["cost"]),
                    _cost(run["lower_bound"]),
                    f"{run['found_s']:.1f}",
                    f"{run['total_s']:.1f}",
                    f"{run['lp_solves']:,}",
                    f"{product['peak_mb']:.0f}",
                    {True: "yes", False: "NO", None: "not asked"}[run["holds"]],
                    _cost(baseline["cost"]) + (f", sheds {shed:.1f} MW" if shed and shed > 0.01 else ""),
                    _cost(baseline["bound"]),
                    f"{baseline['total_s']:.0f}",
                    f"{baseline['peak_mb']:.0f}",
                ]
            )
    return _table("Row|Cost|Bound|Best plan, s|Whole call, s|LPs|MB|Holds|Baseline: cost|Bound|Ended, s|MB", lines)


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
    return f"{value:.3f}".rstrip("0").rstrip(".") if math.isfinite(value) else "no plan"


def _table(header: str, lines: Iterable[list[str]]) -> str:
    titles, body = header.split("|"), list(lines)
    rule = ["---"] + ["--:"] * (len(titles) - 1)
    return "\n".join("| " + " | ".join(cells) + " |" for cells in (titles, rule, *body)) if body else ""
