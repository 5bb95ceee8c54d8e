"""From `OutageOptions` to the model's outages."""

from __future__ import annotations

import pandas as pd

from ...model.problem.study import Outage
from ...model.problem.timeline import Timeline
from ...options import BRANCH_TABLES, Element, OutageOptions
from ..columns import Findings, listing


def select_outages(
    branches: pd.DataFrame,
    units: pd.DataFrame,
    conditions: Timeline,
    options: OutageOptions,
    findings: Findings,
) -> tuple[dict[Element, Outage], list[Element]]:
    """The outages to plan for, by element, and the elements that are exempt from them."""
    legs: dict[Element, tuple[int, ...]] = {}
    for position, key in enumerate(_elements(branches)):
        if key[0] in BRANCH_TABLES:
            legs[key] = (*legs.get(key, ()), position)
    possible = {key: Outage(branches=positions) for key, positions in legs.items()}
    of_units = {key: Outage(unit=position) for position, key in enumerate(_elements(units))}

    wanted = list(possible) if options.outages is None else [(name, int(index)) for name, index in options.outages]
    if options.generators:
        runs = conditions.envelope[1].max_output_pu > 0
        wanted += [key for key, outage in of_units.items() if key[0] in ("gen", "sgen") and runs[outage.unit]]
    possible |= of_units
    if idle := [f"{name} {index}" for name, index in wanted if (name, index) not in possible]:
        findings.warnings.append(f"{listing(idle)}: not in service, so its outage is passed over")
    exempt = [] if isinstance(options.exempt, str) else [(name, int(index)) for name, index in options.exempt]
    skipped = set(exempt)
    return {key: possible[key] for key in wanted if key in possible and key not in skipped}, list(dict.fromkeys(exempt))


def _elements(table: pd.DataFrame) -> list[Element]:
    return list(zip(table["element"].tolist(), table["index"].tolist(), strict=True))
