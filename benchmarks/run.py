"""Measure the product, and print it beside the baseline: python -m benchmarks.run [ROW, GROUP or EXTRA ...]

Each timed measurement has a process and the machine to itself. Results are kept in benchmarks/output, so a run can be
resumed; delete a file or a folder there to measure it again. The extras are `national`, which a whole run includes,
and `milp`, `cbga` and `pypsa`, which it leaves out but for the quick proofs.
`rts=FOLDER` and `scigrid=FILE` add public data to `national`.
"""

from __future__ import annotations

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from . import baseline, plot, store, tables
from .rows import Row, select

EXTRAS = ("national", "milp", "cbga", "pypsa")


def kinds(row: Row, run: baseline.Run | None, extras: set[str]) -> list[str]:
    """The timed measurements that make sense on a row."""
    published = row.group in ("paper", "fixed")
    wanted = {
        "auto": True,
        "milp": not (row.growth or row.n_minus_1) and (bool(run and run.proved) or "milp" in extras),
        "paper": row.group == "paper" and "cbga" in extras,
        "pypsa": published and not row.staged and "pypsa" in extras,
    }
    return [kind for kind, on in wanted.items() if on]


def measure(kind: str, row: Row) -> None:
    if store.load(kind, row) is None:
        print(f"{kind}: {row.name}", file=sys.stderr, flush=True)
        module = ["benchmarks.pypsa_expansion"] if kind == "pypsa" else ["benchmarks.product", kind]
        subprocess.run([sys.executable, "-m", *module, row.name], check=False, stdout=subprocess.DEVNULL)


def main() -> None:
    folders = [word for word in sys.argv[1:] if word.startswith(("rts=", "scigrid="))]
    words = [word for word in sys.argv[1:] if word not in folders]
    if not words or "national" in words:
        subprocess.run([sys.executable, "-m", "benchmarks.national", *folders], check=False)
    if words == ["national"]:
        return
    rows = select([word for word in words if word not in EXTRAS])
    runs = {name: baseline.Run(record, baseline.calibration_s()) for name, record in baseline.stored().items()}
    for row in rows:
        for kind in kinds(row, runs.get(row.name), set(words)):
            measure(kind, row)
    # Without a time limit a seed's plan does not depend on the clock, so the further seeds may share the machine.
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(lambda row: measure("seeds", row), [row for row in rows if row.group in ("paper", "fixed")]))
    print(tables.report(rows, runs))
    plot.draw(rows, runs)


if __name__ == "__main__":
    main()
