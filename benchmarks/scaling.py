"""How the time to translate a net and build its operation LP grows with the grid."""

from __future__ import annotations

import logging
import time

from pp_tnep.model.clock import Clock
from pp_tnep.model.nodal.lp import NodalLp
from pp_tnep.options import StudyOptions
from pp_tnep.tables.reading.formulation import formulate

from .product import study
from .rows import select


def main() -> None:
    logging.disable(logging.WARNING)
    print("| Grid | Branches | Build, ms | Per branch, µs |\n|---|--:|--:|--:|")
    for row in select(["1354_pegase@1.2", "2869_pegase@1.2", "9241_pegase@1.2"]):
        net, times = study(row)[0], []
        for _ in range(5):
            began = time.perf_counter()
            model = formulate(net, None, StudyOptions()).study
            operation = NodalLp(model, model.conditions, model.grid.branches.existing, Clock())
            operation.program.set_coefficients([])  # hands the model to HiGHS
            times.append(time.perf_counter() - began)
        branches = len(net.tnep_candidate)
        print(f"| {row.case} | {branches:,} | {min(times) * 1e3:.0f} | {min(times) / branches * 1e6:.0f} |")


if __name__ == "__main__":
    main()
