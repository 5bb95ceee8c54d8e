"""Adding candidates to a net, in the manner of pandapower's `create_*` functions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ..model.problem.grid import Ints
from ..tables.columns import COLUMN_CUTOFF, Findings, has_usable_labels, meant_column, nearest
from ..tables.reading.projects import candidates, shunts


def create_candidate(
    net: pp.pandapowerNet,
    from_bus: int,
    to_bus: int,
    cost: float,
    *,
    name: str | None = None,
    max_circuits: int = 1,
    in_service: bool = True,
    index: int | None = None,
    **columns: Any,
) -> int:
    """Add a candidate to `net.tnep_candidate`, and return its index.

    Args:
        cost: of one circuit, in any currency.
        columns: any other column of the candidate table. The electrical data come in one of four forms:
            a line, `length_km` with `std_type` or with `r_ohm_per_km`, `x_ohm_per_km`, `c_nf_per_km`, `max_i_ka`;
            a transformer, `std_type` or `sn_mva`, `vk_percent`, `vkr_percent`;
            per unit, `r_pu`, `x_pu`, `b_pu`, `rating_mw`; or an HVDC link, `dc_rating_mw` and `loss_percent`.

    Raises:
        InputError: if the row cannot be used. The net is then unchanged.
    """
    given: dict[str, Any] = {"name": name, "max_circuits": max_circuits, "in_service": in_service}
    labels = None if index is None else [index]
    return int(create_candidates(net, [from_bus], [to_bus], cost, index=labels, **given, **columns)[0])


def create_candidates(
    net: pp.pandapowerNet,
    from_buses: Sequence[int],
    to_buses: Sequence[int],
    cost: float | Sequence[float],
    *,
    name: str | Sequence[str] | None = None,
    max_circuits: int | Sequence[int] = 1,
    in_service: bool | Sequence[bool] = True,
    index: Sequence[int] | None = None,
    **columns: Any,
) -> Ints:
    """Add several candidates, and return their indices. Each value is one for all, or one for each."""
    given = {"name": name, "from_bus": from_buses, "to_bus": to_buses, "cost": cost, "max_circuits": max_circuits}
    given |= {"in_service": in_service, **columns}
    return _append(net, candidates.TABLE, candidates.COLUMNS, given, index, candidates.read_rows)


def create_shunt_candidate(
    net: pp.pandapowerNet,
    bus: int,
    q_mvar: float,
    cost: float,
    *,
    name: str | None = None,
    max_steps: int = 1,
    in_service: bool = True,
    index: int | None = None,
) -> int:
    """Offer a capacitor or reactor to `plan(..., ac=True)` in `net.tnep_shunt_candidate`, and return its index.

    Args:
        q_mvar: of one step at 1 pu, with pandapower's sign: negative is a capacitor.
        cost: of one step.
    """
    labels = None if index is None else [index]
    created = create_shunt_candidates(
        net, [bus], q_mvar, cost, name=name, max_steps=max_steps, in_service=in_service, index=labels
    )
    return int(created[0])


def create_shunt_candidates(
    net: pp.pandapowerNet,
    buses: Sequence[int],
    q_mvar: float | Sequence[float],
    cost: float | Sequence[float],
    *,
    name: str | Sequence[str] | None = None,
    max_steps: int | Sequence[int] = 1,
    in_service: bool | Sequence[bool] = True,
    index: Sequence[int] | None = None,
) -> Ints:
    """Offer several capacitors or reactors, and return their indices. Each value is one for all, or one for each."""
    given = {"name": name, "bus": buses, "q_mvar": q_mvar, "cost": cost, "max_steps": max_steps}
    return _append(net, shunts.TABLE, shunts.COLUMNS, given | {"in_service": in_service}, index, shunts.read_rows)


def _append(
    net: pp.pandapowerNet,
    name: str,
    known: Sequence[str],
    given: dict[str, Any],
    index: Sequence[int] | None,
    check: Callable[[pp.pandapowerNet, pd.DataFrame, Findings], Any],
) -> Ints:
    findings = Findings()
    lists = {column: list(values) for column, values in given.items() if pd.api.types.is_list_like(values)}
    count = len(next(iter(lists.values()), [None]))
    table = net.get(name, pd.DataFrame(index=pd.RangeIndex(0)))
    first = int(table.index.max()) + 1 if len(table) else 0
    labels = pd.Index(np.arange(first, first + count) if index is None else list(index))
    for column, values in {**lists, "index": labels}.items():
        if len(values) != count:
            findings.add(name, None, column, f"has {len(values)} values for {count} rows")
    for column in given:
        # As in pandapower, a keyword may start a column of the user's own, but not one that looks like a slip.
        if column not in known and column not in table and nearest(column, known, COLUMN_CUTOFF):
            findings.add(name, None, column, f"there is no such column{meant_column(column, known)}")
    for label in labels.intersection(table.index):
        findings.add(name, label, None, "the table has a row with this index already")
    findings.raise_problems()

    rows = pd.DataFrame(given | lists, index=labels)
    if has_usable_labels(name, rows, findings):
        check(net, rows, findings)
    findings.raise_problems()
    for column in [column for column in rows if column in ("from_bus", "to_bus", "bus")]:
        # With the name beside the index, a later renumbering of the buses is noticed.
        names = net.bus["name"].reindex(rows[column]).to_numpy()
        if f"{column}_name" not in rows and pd.notna(names).any():
            rows[f"{column}_name"] = names
    net[name] = pd.concat([table, rows.dropna(axis=1, how="all")]) if len(table) else rows
    return labels.to_numpy(np.int64)
