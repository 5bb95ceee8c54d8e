"""An N-1 plan for the stressed 118-bus grid, confirmed outage by outage with the baseline's LP."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

import pp_tnep

from .product import SHED_NOISE_MW, standing, study
from .reference.textbook_milp import shed_mw
from .rows import select

SECONDS = 120


def main() -> None:
    logging.disable(logging.WARNING)
    (row,) = select(["118_ieee@1.2"])
    net, (case,) = study(row)[0], row.stages()
    options = pp_tnep.OutageOptions(exempt="incurable")
    expanded = pp_tnep.plan(net, losses=False, n_minus_1=options, time_limit=SECONDS, progress=False)
    circuits, nothing = case.existing + standing(net, expanded)[0], 0 * case.existing
    failed = [
        f"{case.start[k] + 1}-{case.end[k] + 1}"
        for k, lost in enumerate(np.eye(len(circuits), dtype=int))
        if shed_mw(replace(case, existing=circuits - lost), nothing) > SHED_NOISE_MW
    ]
    print({key: expanded.res_tnep[key] for key in ("investment_cost", "lower_bound", "seconds_to_best", "seconds")})
    print(expanded.res_tnep_exempt)
    print(f"Of {len(circuits)} outages, the baseline's LP sheds load in: {', '.join(failed) or 'none'}")


if __name__ == "__main__":
    main()
