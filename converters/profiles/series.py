"""One table, from its cells to its steps and its series."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pp_tnep.tables.checks.clock_changes import is_skipped
from pp_tnep.tables.checks.time_steps import time_order
from pp_tnep.tables.columns import Findings, listing

from ..sheets.cells import quoted
from ..sheets.numbers import parse
from ..sheets.values import row_list
from .dates import cell_text, is_timelike
from .headers import Matcher, Target
from .rows import drop_other_rows
from .shapes import key_column, spread, unfold
from .step_columns import StepColumn, step_columns
from .steps import Steps, read_steps
from .tables import RawTable

_MOST_NAMED = 20  # columns of one table


@dataclass(eq=False)
class Sheet:
    """`values` and `targets` go by the columns' positions, and `meanings` are the targets in words."""

    table: RawTable
    steps: Steps
    values: dict[int, np.ndarray]
    targets: dict[int, list[Target]]
    meanings: list[str]

    def release(self) -> None:
        """Only what messages need is kept while further tables are read."""
        self.values, self.table.cells = {}, pd.DataFrame()


def read_sheet(
    table: RawTable,
    field: str | None,
    matcher: Matcher,
    day_first: bool | None,
    day_rows: bool | None,
    hours: Any,
    findings: Findings,
) -> Sheet:
    _drop_remarks(table, matcher)
    drop_other_rows(table, *_columns(table, matcher)[:2])
    columns, _, key = _columns(table, matcher)
    if unfold(table, columns, key, day_rows, partial(matcher.fit, field=field)):
        columns, _, key = _columns(table, matcher)
    if key is not None:
        spread(table, columns, key)
    columns, positions, _ = _columns(table, matcher, has_key=False)
    weights = [position for position in positions if field == "hours" or matcher.gives_hours(table.headers[position])]
    stated_h = float(hours) if isinstance(hours, Real) else np.nan if hours is not None or weights else None
    steps = read_steps(table, columns, day_first, stated_h)
    values, faults = table.numbers(positions)
    for position in weights if len(values) > (12 if columns and steps.index.is_unique else 3) else ():
        if (np.diff(values[:, positions.index(position)]) == 1).mean() > 0.9:
            cause = "this would be how long each step lasts, but it counts up: head it 'hour' if it numbers the steps"
            table.refuse(None, table.headers[position], cause)

    kept = ~np.isnan(values).all(axis=1)
    kept[~kept] = ~is_skipped(steps.index[~kept])  # exports in local time keep an empty row for that hour
    if not kept.all():
        table.notes.append(f"left out {row_list(table.cells.index[~kept].unique())}, for the hour that clocks skip")
    rows = np.flatnonzero(kept)
    if not len(rows):
        table.refuse(None, None, "there is nothing under the header")
    if isinstance(steps.index, pd.DatetimeIndex):
        rows = rows[_order(table, steps.index[rows], are_picked=stated_h is not None)]
    in_order = values if np.array_equal(rows, np.arange(len(values))) else values[rows]
    series = dict(zip(positions, in_order.T, strict=True))
    targets, meanings = matcher.targets(table, field, series, findings)

    gaps = ~np.isfinite(values) & kept[:, None] & np.isin(positions, list(targets))
    faulty = np.flatnonzero(gaps.any(axis=0))
    for column in faulty[:_MOST_NAMED]:
        at = np.flatnonzero(gaps[:, column])
        fault = faults.get((at[0], column), "there is a gap; every step needs a finite number")
        more = f" (and in {len(at) - 1:,} more rows)" if len(at) > 1 else ""
        findings.add(table.place, table.cells.index[at[0]], table.headers[positions[column]] or None, fault + more)
    if len(faulty) > _MOST_NAMED:
        findings.add(table.place, None, None, f"{len(faulty) - _MOST_NAMED:,} more columns have such faults")
    return Sheet(table, steps._replace(index=steps.index[rows]), series, targets, meanings)


def _drop_remarks(table: RawTable, matcher: Matcher) -> None:
    """Columns that hold no number, and whose headers name nothing."""
    positions = _columns(table, matcher)[1]
    remarks = [
        position
        for position in positions
        if (table.cells[position].dtype == object or table.cells[position].isna().all())
        and not matcher.may_name(table.headers[position])
        and not any((number := parse(cell_text(cell))) and not number.unit for cell in table.cells[position].unique())
    ]
    if 0 < len(remarks) < len(positions):
        table.notes.append(f"left out {listing(quoted(table.headers[k]) for k in remarks)}, with no numbers")
        table.cells = table.cells.drop(columns=remarks)


def _columns(table: RawTable, matcher: Matcher, has_key: bool = True) -> tuple[list[StepColumn], list[int], int | None]:
    """Those of the steps, the positions of the values, and that of the elements' names."""
    key = key_column(table, matcher.is_series) if has_key else None
    columns = [column for column in step_columns(table, matcher.is_series) if column.position != key]
    taken = {column.position for column in columns}
    positions = [position for position in table.cells if position not in taken and position != key]
    if not positions:
        table.refuse(None, None, "it has no column of numbers beside its steps")
    if key is not None and not columns and not any(map(is_timelike, table.headers)):  # "name" then names the steps
        return _columns(table, matcher, has_key=False)
    return columns, positions, key


def _order(table: RawTable, times: pd.DatetimeIndex, are_picked: bool) -> np.ndarray:
    """Steps that were picked, such as typical days, keep the order that the user gave them."""
    order, rows = time_order(times), np.arange(len(times))
    is_reversed = np.array_equal(order, rows[::-1])
    if np.array_equal(order, rows) or (are_picked and not is_reversed):
        return rows
    table.notes.append("turned the rows round, as the newest came first" if is_reversed else "sorted the rows by time")
    return order
