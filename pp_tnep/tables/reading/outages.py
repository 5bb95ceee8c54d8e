"""From `OutageOptions` to the model's outages."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from ...model.problem.grid import Ints
from ...model.problem.study import Outage
from ...model.problem.timeline import Timeline
from ...options import BRANCH_TABLES, GROUP, Element, OutageOptions
from ..columns import Findings, listing


def select_outages(
    branches: pd.DataFrame,
    units: pd.DataFrame,
    replaces: Ints,
    conditions: Timeline,
    options: OutageOptions,
    findings: Findings,
) -> tuple[dict[Element, Outage], list[Element], list[str]]:
    """The outages to plan for, by element; the elements that are exempt from them; and the names of the groups.

    `replaces` is that of `Candidates`. A candidate takes the place of what it replaces in every list but `exempt`.
    """
    legs: dict[Element, tuple[int, ...]] = {}
    for position, key in enumerate(_elements(branches)):
        if key[0] in BRANCH_TABLES:
            legs[key] = (*legs.get(key, ()), position)
    of_units = {key: Outage(units=(position,)) for position, key in enumerate(_elements(units))}
    plants = [key for key in legs if key in of_units]  # each is a link, but fails as a unit does
    possible = of_units | {key: Outage(positions, corrective=key in of_units) for key, positions in legs.items()}

    wanted = [key for key in legs if key not in of_units] if options.outages is None else _keys(options.outages)
    names, heirs = _elements(branches), defaultdict(list)
    for candidate in np.flatnonzero(replaces >= 0).tolist():
        heirs[names[replaces[candidate]]].append(names[candidate - len(replaces)])
    wanted += [heir for key in wanted for heir in heirs[key]]
    if options.generators:
        runs = conditions.envelope[1].max_output_pu > 0
        wanted += [key for key, outage in of_units.items() if key[0] in ("gen", "sgen") and runs[outage.units[0]]]
        wanted += plants
    joint = joint_members(options)
    listed = dict.fromkeys([*wanted, *(key for _, members, _ in joint for key in members)])
    if idle := [f"{name} {index}" for name, index in listed if (name, index) not in possible]:
        findings.warnings.append(f"{listing(idle)}: not in service, so its outage is passed over")
    for number, (_, members, at_once) in enumerate(joint):
        with_heirs = dict.fromkeys([*members, *(heir for key in members for heir in heirs[key])])
        if parts := [possible[key] for key in with_heirs if key in possible]:
            possible[GROUP, number] = Outage(
                branches=tuple(branch for part in parts for branch in part.branches),
                units=tuple(unit for part in parts for unit in part.units),
                whole=at_once,
                corrective=not at_once or any(part.corrective for part in parts),
            )
            wanted.append((GROUP, number))
    exempt = dict.fromkeys([] if isinstance(options.exempt, str) else _keys(options.exempt))
    chosen = {key: possible[key] for key in wanted if key in possible and key not in exempt}
    return chosen, list(exempt), [name for name, _, _ in joint]


def joint_members(options: OutageOptions) -> list[tuple[str, list[Element], bool]]:
    """The groups and then the pairs of N-1-1: each one's name, its members, and whether they fail at once."""
    joint = [(name, _keys(members), True) for name, members in (options.groups or {}).items()]
    for pair in combinations(dict.fromkeys(_keys(options.n_minus_1_1)), 2):
        joint.append((" and ".join(f"{name} {index}" for name, index in pair), list(pair), False))
    return joint


def _keys(elements: Sequence[Element]) -> list[Element]:
    return [(name, int(index)) for name, index in elements]


def _elements(table: pd.DataFrame) -> list[Element]:
    return list(zip(table["element"].tolist(), table["index"].tolist(), strict=True))
