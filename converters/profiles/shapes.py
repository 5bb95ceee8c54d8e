"""Tables with a row for each day, for each element or for each value, brought to a row for each step."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ..sheets.cells import quoted
from ..sheets.numbers import parse
from .dates import clock_in, date_in, is_timelike, plain
from .roles import step_word
from .step_columns import StepColumn
from .tables import RawTable

PERIODS_A_DAY = (24, 48, 96, 144, 288, 1440)

_KEY = re.compile(
    r"(?:(area|region|zone|bus|node)|name|unit|element|plant|load|gen|generator|sgen)(?:id|uid|name|number|no)?"
)
_PERIOD = re.compile(r"(?:(he|h|hr|hour|hour ending|hora|stunde)|(p|sp|q|qh|period))?[ _]?(\d{1,4})(?:\.0)?([abx*])?")


def key_column(table: RawTable, is_series: Callable[[str], bool]) -> int | None:
    """The column that says whose values a row holds, as "Area" or "Unit" does, if there is one."""
    for position in list(table.cells)[:-1]:
        if _KEY.fullmatch(step_word(header := table.headers[position])):
            column = StepColumn(position, header, "label", table.cells[position])
            is_word = column.most(lambda text: not (number := parse(text)) or number.unit)
            if is_word or (column.most(str.isdigit) and not is_series(header)):
                return position
    return None


def unfold(
    table: RawTable,
    steps: Sequence[StepColumn],
    key: int | None,
    day_rows: bool | None,
    fit: Callable[[list[str]], bool],
) -> bool:
    """Turn columns of times into rows, and say whether there were any. `fit` knows headers that suit the net."""
    positions = [p for p in table.cells if p != key and all(p != step.position for step in steps)]
    headers = [table.headers[position] for position in positions]
    is_clock = [is_timelike(header) and bool(date_in(header) or clock_in(header)) for header in headers]
    parts = [_PERIOD.fullmatch(plain(header)) for header in headers]
    numbers = sorted({int(part[3]) for part in parts if part})
    is_day = any(count <= len(numbers) <= count * 25 // 24 for count in PERIODS_A_DAY)
    is_day = is_day and numbers[0] in (0, 1) and numbers == list(range(numbers[0], numbers[0] + len(numbers)))
    has_days = any(map(_names_days, steps)) and not _has_time_of_day(steps)
    if day_rows is False or not (sum(is_clock) > 1 or (is_day and (has_days or day_rows))):
        if day_rows:
            table.refuse(None, None, "a row for each day needs headers such as 1 to 24, H1 to H24 or 00:00 to 23:45")
        return False
    if sum(is_clock) > 1:
        labels, header = {p: h for p, h, timed in zip(positions, headers, is_clock, strict=True) if timed}, "time"
    else:
        labels = {position: part[3] for position, part in zip(positions, parts, strict=True) if part}
        labels = dict(sorted(labels.items(), key=lambda item: int(item[1])))
        header = "hour" if len(numbers) <= 25 else "period"
        if not day_rows and key is None and fit([table.headers[position] for position in labels]):
            span = f"the headers {numbers[0]} to {max(numbers)} may be the {header}s of a day, or elements of the net"
            table.refuse(None, None, f"{span}: say which with day_rows=True or day_rows=False")
    first = table.headers[next(iter(labels))]
    if rest := [quoted(table.headers[position]) for position in positions if position not in labels]:
        table.notes.append(f"left out {', '.join(rest[:8])} beside the columns of times")
    kept = [step.position for step in steps] + ([] if key is None else [key])
    values = table.block(list(labels))
    wanted = ~_spare_cells(pd.isna(values), len(labels))
    rows, columns = np.nonzero(wanted)
    cells = table.cells[kept].iloc[rows].set_axis(range(len(kept)), axis=1)
    cells[len(kept)], cells[len(kept) + 1] = np.array(list(labels.values()), object)[columns], values[wanted]
    table.headers, table.cells = [*(table.headers[position] for position in kept), header, ""], cells
    if date_in(next(iter(labels.values()))) and key is None and len(kept) == 1:
        table.headers[0] = "name"
    table.notes.append(f"took the columns {quoted(first)} and on for times")
    return True


def _names_days(step: StepColumn) -> bool:
    is_typical = step.role == "label" and re.search("season|day", step_word(step.header))
    return bool(step.role in ("date", "day", "month") or is_typical or step.is_dated)


def _has_time_of_day(steps: Sequence[StepColumn]) -> bool:
    def tells_time(text: str) -> bool:
        date = date_in(text)
        return bool(date and (clock := clock_in(date.rest)) and clock.seconds) if date else is_timelike(text)

    counted = ("hour", "minute", "quarter", "half", "period")
    return any(step.role in counted or any(map(tells_time, step.texts[:3])) for step in steps)


def _spare_cells(empty: np.ndarray, width: int) -> np.ndarray:
    """The empty cells at the end of a day that lacks a 25th hour, or a 24th."""
    count = max((count for count in PERIODS_A_DAY if count <= width <= count * 25 // 24), default=0)
    at_end = np.logical_and.accumulate(empty[:, ::-1], axis=1)[:, ::-1]
    return at_end & np.isin(width - at_end.sum(axis=1), (count, count * 23 // 24))[:, None] & bool(count)


def spread(table: RawTable, steps: Sequence[StepColumn], key: int) -> None:
    """A column for each name in the column `key`."""
    positions = [p for p in table.cells if p != key and all(p != step.position for step in steps)]
    if len(positions) != 1 or not steps:
        table.refuse(None, table.headers[key], "beside a column of names, give the steps and one column of values")
    names = StepColumn(key, "", "label", table.cells[key]).texts
    if (names == "").any():
        table.refuse(int((names == "").argmax()), table.headers[key], "this row has no name, and others have one")
    label = pd.Series([" ".join(parts) for parts in zip(*(step.texts for step in steps), strict=True)])
    repeat = label.groupby([label, names]).cumcount()  # the hour that clocks repeat
    row, (column, distinct) = pd.factorize(label + "\n" + repeat.astype(str))[0], pd.factorize(names)
    if (row.max() + 1) * len(distinct) > 2 * len(row) + 100:
        table.refuse(None, table.headers[key], "every name here needs a row for each step, and most are missing")
    cells = table.block(positions)[:, 0]
    values = np.full((row.max() + 1, len(distinct)), np.nan, object if cells.dtype == object else float)
    values[row, column] = cells
    first = table.cells[[step.position for step in steps]].iloc[np.unique(row, return_index=True)[1]]
    kind = (found[1] if (found := _KEY.fullmatch(step_word(table.headers[key]))) else None) or ""
    unit = re.search(r"[(\[].*|\b[kmg]w$", table.headers[positions[0]], re.IGNORECASE)
    suffix = f" [{unit[0].strip('()[]')}]" if unit else ""
    table.notes.append(f"took {quoted(table.headers[key])} for what each row's values belong to")
    headers = [name if plain(name).startswith(kind) else f"{kind} {name}" for name in distinct]
    table.headers = [*(step.header for step in steps), *(header + suffix for header in headers)]
    wide = pd.DataFrame(values, first.index, range(len(steps), len(table.headers)))
    table.cells = pd.concat([first.set_axis(range(len(steps)), axis=1), wide], axis=1)
