"""Limits on the sum of several branches' flows."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence

import pandapower as pp
import pandas as pd

from .tables.checks.options import Fields
from .tables.columns import Findings
from .tables.reading.interfaces import MEMBER_COLUMNS, MEMBERS, TABLE, check_interfaces
from .tables.reading.projects.candidates import TABLE as CANDIDATES


def create_interface(
    net: pp.pandapowerNet,
    branches: Sequence[tuple[str, int, int]],
    max_mw: float | None,
    min_mw: float | None = None,
    *,
    name: str | None = None,
    raised_by: Mapping[int, float] | None = None,
) -> int:
    """Limit the sum of some flows in the intact grid, and return the interface's index in `net.tnep_interface`.

    Args:
        branches: `(table, index, sign)` for each. Sign 1 counts the flow from the from bus, or from the high-voltage
            side. The table may be "tnep_candidate".
        max_mw, min_mw: None is no limit.
        raised_by: by candidate, the MW by which each of its circuits widens both limits.

    Raises:
        InputError: if a branch or a limit cannot be used. The net is then unchanged.
    """
    findings, raised = Findings(), raised_by or {}
    fields = Fields(findings, {"branches": branches, "raised_by": raised})
    listed = isinstance(branches, list | tuple) and len(branches) > 0
    triples = listed and all(isinstance(each, list | tuple) and len(each) == 3 and each[2] != 0 for each in branches)
    fields.expect("branches", triples, "a list such as [('line', 7, 1), ('trafo', 2, -1)]")
    fields.expect("raised_by", isinstance(raised, Mapping), "a dict of MW by candidate")
    findings.raise_problems()

    label = int(net[TABLE].index.max()) + 1 if len(net.get(TABLE, ())) else 0
    counted = [index for table, index, _ in branches if table == CANDIDATES]
    members = [*branches, *((CANDIDATES, index, 0) for index in raised if index not in counted)]
    rows = [(label, *each, raised.get(each[1], 0.0) if each[0] == CANDIDATES else 0.0) for each in members]
    limits = {
        "max_mw": float("nan") if max_mw is None else max_mw,
        "min_mw": float("nan") if min_mw is None else min_mw,
    }
    new = {
        TABLE: pd.DataFrame({"name": name or f"interface {label}", **limits, "in_service": True}, index=[label]),
        MEMBERS: pd.DataFrame(rows, columns=list(MEMBER_COLUMNS)),
    }
    trial = copy.copy(net)
    trial.update(new)
    check_interfaces(trial, findings)
    findings.raise_problems()
    for table, added in new.items():
        net[table] = pd.concat([net[table], added], ignore_index=table == MEMBERS) if len(net.get(table, ())) else added
    return label
