"""Measure product and baseline, and print the tables: python -m benchmarks.run [ROW or GROUP ...]

Each measurement has a process and the machine to itself. Results are kept in benchmarks/output, so a run can be
resumed; delete a file or a folder there to measure it again.
"""

from __future__ import annotations

import subprocess
import sys

from . import store, tables
from .rows import Row, select

MODULES = {"baseline": ["benchmarks.baseline"], "pypsa": ["benchmarks.pypsa_expansion"]}


def kinds(row: Row) -> list[str]:
    """The measurements that make sense on a row."""
    published = row.group in ("paper", "fixed")
    baseline = store.load("baseline", row)
    wanted = {
        "auto": True,
        "milp": published and baseline is not None and tables.proved(baseline),
        "paper": row.group == "paper",
        "pypsa": published and not row.staged,
        "recheck": row.group == "large" and row.losses,
        "long": row.case == "9241_pegase" and row.losses,
    }
    return [kind for kind, on in wanted.items() if on]


def measure(kind: str, row: Row) -> None:
    if store.load(kind, row) is None:
        print(f"{kind}: {row.name}", file=sys.stderr, flush=True)
        command = [sys.executable, "-m", *MODULES.get(kind, ["benchmarks.product", kind]), row.name]
        subprocess.run(command, check=False, stdout=subprocess.DEVNULL)


def main() -> None:
    words = [word for word in sys.argv[1:] if word != "national"]
    if not sys.argv[1:] or "national" in sys.argv:
        subprocess.run([sys.executable, "-m", "benchmarks.national"], check=False)
    if sys.argv[1:] and not words:
        return
    rows = select(words)
    for row in rows:
        measure("baseline", row)
        for kind in kinds(row):
            measure(kind, row)
    print(tables.report(rows))


if __name__ == "__main__":
    main()
