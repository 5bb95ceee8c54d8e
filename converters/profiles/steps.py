"""The steps of a time series, from the columns that give their date, time or label."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_tnep.tables.checks.time_steps import spacing, time_order

from ..sheets.cells import quoted
from .dates import MONTHS, YEARLESS, Clock, clock_in, counted_times, date_in, days_of, is_timelike, plain
from .periods import PARTS_OF_DAY, seconds_of_day
from .step_columns import StepColumn
from .tables import RawTable
from .zones import as_instants, without_interval_ends

_PARTS = ("year", "month", "day")
_DAY_S = 86_400
_SHORT_STEPS_A_YEAR = {days * count for days in (365, 366) for count in (48, 96, 144, 288)}
_ORDER_NAMES = {"dmy": "the day", "mdy": "the month", "ymd": "the year"}


class Steps(NamedTuple):
    index: pd.Index
    hours: float | None = None  # of each step, where labels show it


def read_steps(table: RawTable, columns: Sequence[StepColumn], day_first: bool | None, stated_h: float | None) -> Steps:
    """Times if the table has dates, else its own labels, else the count of its rows from 0.

    `stated_h` is None unless the user says how long steps last, and NaN if a column does.
    """
    for column in columns:
        if is_timelike(column.header) and re.match(r"\d", column.header):
            table.refuse(None, None, f"it starts with {quoted(column.header)}: add a header that names the columns")
    columns = _filled_down([column for column in columns if not _is_row_number(column)] or columns[-1:])
    columns = [_with_counted_times(table, column) for column in _with_parts_joined(table, columns)]
    dated = [column for column in columns if column.cells.dtype.kind == "M" or column.is_dated]
    if not dated:
        return _undated(table, columns, stated_h)
    # UTC has no clock changes, and a step goes by its start.
    dates = min(dated, key=lambda column: (column.names_end, not re.search("utc|gmt", column.header.lower())))
    return Steps(_times(table, dates, [column for column in columns if column not in dated], day_first, stated_h))


def _is_row_number(column: StepColumn) -> bool:
    """As pandas writes it, without a header."""
    is_unnamed = column.role == "label" and not re.search("[a-z]", column.header.lower().replace("unnamed", ""))
    return is_unnamed and column.is_counted and column.counts.max() < 1e7 and not (column.counts % 1).any()


def _filled_down(columns: Sequence[StepColumn]) -> list[StepColumn]:
    """A date or a season may be merged over its hours."""
    return [
        *(replace(column, cells=column.cells.ffill()) for column in columns[:-1] if column.role != "flag"),
        *columns[-1:],
    ]


def _with_parts_joined(table: RawTable, columns: list[StepColumn]) -> list[StepColumn]:
    parts = {column.role: column for column in columns if column.role in _PARTS and not column.is_dated}
    if not {"year", "day"} <= parts.keys():
        return columns
    texts = {role: pd.Series(column.texts, column.cells.index) for role, column in parts.items()}
    if "month" in parts:
        months = {text: str(MONTHS.get(plain(text).rstrip("."), text)) for text in texts["month"].unique()}
        years = texts["year"].str.replace(r"^(\d\d)$", r"20\1", regex=True)
        dates = years + "-" + texts["month"].map(months) + "-" + texts["day"]
    else:
        dates = pd.to_datetime(texts["year"] + " " + texts["day"], format="%Y %j", errors="coerce")
        if dates.isna().any():
            return columns
    joined = replace(parts["day"], role="date", header="", cells=dates)
    return [joined, *(column for column in columns if column not in parts.values())]


def _with_counted_times(table: RawTable, column: StepColumn) -> StepColumn:
    if column.role not in ("date", "time", "label", "day", "second") or column.cells.dtype.kind == "M":
        return column
    if not column.most(lambda text: re.fullmatch(r"\d{5}[\d.,]*(?:[eE]\+?\d+)?", text)) or not column.is_counted:
        return column
    if all(date and clock_in(date.rest) and date.numbers[2] <= 31 for date in map(date_in, column.texts[:50])):
        return column  # 2030013118 is also a count of seconds
    counted = counted_times(column.counts, column.role in ("date", "time", "day") or bool((column.counts % 1).any()))
    if counted is None:
        return column
    table.notes.append(f"took {quoted(column.header)} for {counted[1]}")
    return replace(column, cells=pd.Series(counted[0], column.cells.index))


def _times(
    table: RawTable, dates: StepColumn, others: list[StepColumn], day_first: bool | None, stated_h: float | None
) -> pd.DatetimeIndex:
    within = [column for column in others if column.role in PARTS_OF_DAY or column.most(is_timelike)]
    within = [column for column in within if not column.names_end] or within
    within = within or [replace(column, role="period") for column in others if column.is_counted][-1:]
    if dates.cells.dtype.kind == "M" and dates.cells.notna().all():
        stamps = pd.DatetimeIndex(dates.cells).rename(None).as_unit("ns")
        stamps = stamps.round("s") if stamps.tz is None else stamps  # workbooks hold floats
        if not within or (stamps.tz_localize(None) != stamps.tz_localize(None).normalize()).any():
            return _from_start(table, dates, stamps)
        days, clocks = stamps.tz_localize(None), None
    else:
        days, clocks = _days(table, dates, day_first, stated_h is not None)
    source = dates
    if within and (clocks is None or not any(clock.seconds for clock in clocks)):
        spelt = next((column for column in within if not column.is_counted and column.most(_clock)), None)
        if spelt is None:
            return days + pd.to_timedelta(seconds_of_day(table, within, days, stated_h), "s")
        source, clocks = spelt, _clocks(table, spelt, spelt.texts)
    assert clocks is not None
    for column in others:
        if column.role == "zone":
            zones = _clocks(table, column, ["0 " + re.sub(r"^(?=\d)", "+", text) for text in column.texts])
            clocks = [zone._replace(seconds=clock.seconds) for clock, zone in zip(clocks, zones, strict=True)]
    local = days + pd.to_timedelta([clock.seconds for clock in clocks], "s")
    return _from_start(table, source, as_instants(table, local, clocks))


def _clock(text: str) -> Clock | None:
    return clock_in(text) if text else None


def _clocks(table: RawTable, column: StepColumn, texts: Iterable[str], empty: bool = False) -> list[Clock]:
    clocks = list(map(clock_in if empty else _clock, texts))
    if None in clocks:
        _refuse_time(table, column, clocks.index(None))
    return without_interval_ends([clock for clock in clocks if clock])


def _refuse_time(table: RawTable, column: StepColumn, row: int) -> None:
    text = column.texts[row]
    cause = f"{quoted(text)} is not a time such as 2030-01-31 18:00" if text else "this step has no time"
    table.refuse(row, None, cause)


def _days(
    table: RawTable, column: StepColumn, day_first: bool | None, are_picked: bool
) -> tuple[pd.DatetimeIndex, list[Clock]]:
    codes, distinct = pd.factorize(column.texts)
    found = list(map(date_in, distinct))
    if None in found:
        _refuse_time(table, column, int((codes == found.index(None)).argmax()))
    dates = [date for date in found if date]
    numbers, kinds = np.array([date.numbers for date in dates]), pd.Series([date.orders for date in dates])
    clocks = _clocks(table, column, [dates[code].rest for code in codes], empty=True)
    is_fixed = (kinds == ("ymd",)).to_numpy()
    orders = next((kind for kind in kinds if kind != ("ymd",)), ("ymd",))
    if day_first is not None and not is_fixed.all():
        orders = ("dmy" if day_first else "mdy",)
    fixed = days_of(numbers, "ymd")
    readings = {order: fixed.where(is_fixed, days_of(numbers, order))[codes] for order in orders}
    best = min(readings.values(), key=lambda days: days.isna().sum())
    if best.hasnans:
        row = int(best.isna().argmax())
        table.refuse(row, None, f"there is no such date as {quoted(column.texts[row])}")
    valid = {order: days for order, days in readings.items() if not days.hasnans}
    if all(days.equals(best) for days in valid.values()):
        return best, clocks
    # Days that follow each other in one reading alone settle it, unless they may be typical days of each month.
    following = [order for order, days in valid.items() if set(np.diff(np.unique(days.asi8))) == {_DAY_S * 10**9}]
    is_daily = best.is_unique and len({clock.seconds for clock in clocks}) == 1
    row = int(np.argmax(np.any([days != best for days in valid.values()], axis=0)))
    if len(following) != 1 or (len(set(best)) <= 12 and (are_picked or is_daily)):
        meanings = " or ".join(dict.fromkeys(f"{days[row]:%d %B %Y}" for days in valid.values()))
        cure = "say which with day_first=True or day_first=False" + ", or write the year in full" * ("ymd" in valid)
        table.refuse(row, None, f"{quoted(column.texts[row])} may be {meanings}: {cure}")
    table.notes.append(f"took {_ORDER_NAMES[following[0]]} to come first, as only then do the days follow each other")
    return valid[following[0]], clocks


def _from_start(table: RawTable, column: StepColumn, times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    if not column.names_end or len(times) < 2 or (times == times.normalize()).all():
        return times
    hours, usual = spacing(times[time_order(times)])
    if (hours == usual).mean() < 0.5:
        table.refuse(None, column.header, "these are the ends of uneven steps: give their starts instead")
    table.notes.append(f"took {quoted(column.header)} for the end of each step, which is named after its start")
    return times - pd.Timedelta(hours=usual).round("s")


def _undated(table: RawTable, columns: list[StepColumn], stated_h: float | None) -> Steps:
    """Labels keep their text. If they hold a time of day, that gives the steps' length."""
    for column in columns:
        if (column.texts == "").any():
            table.refuse(int((column.texts == "").argmax()), None, "this step has no label, and others have one")
    labels = pd.Series(
        [" ".join(parts) for parts in zip(*(column.texts for column in columns), strict=True)], dtype=object
    )
    whole = len(labels) and labels.str.fullmatch(r"-?\d{1,15}").all()
    index = pd.Index(labels.astype("int64" if whole else object)) if columns else pd.RangeIndex(len(table.cells))
    if stated_h is not None:
        return Steps(index)
    counted = [
        column for column in columns if column.role in PARTS_OF_DAY and column.most(lambda text: text[0].isdigit())
    ]
    seconds = None
    if spelt := [column for column in columns if column.most(is_timelike)]:
        seconds = _trailing_clocks(table, spelt)
    for column in columns:
        if column.role == "date" and column.is_counted and column.counts.max() > 366:
            _refuse_time(table, column, 0)
    counted = [column for column in counted if column not in spelt and (column.role == "hour" or column.is_counted)]
    if seconds is None and counted:
        if counted[0].role == "hour" and not counted[0].is_counted and counted[0].most(_clock):
            seconds = np.array([clock.seconds for clock in _clocks(table, counted[0], counted[0].texts)])
        else:
            seconds = seconds_of_day(table, counted, None, None)
    if seconds is None and len(index) in _SHORT_STEPS_A_YEAR:
        cause = f"its {len(index):,} steps have no times, and are too many for the hours of a year"
        table.refuse(None, None, f"{cause}: add their times, or give hours= for how long each lasts")
    return Steps(index, None if seconds is None else _length_h(table, seconds))


def _trailing_clocks(table: RawTable, columns: list[StepColumn]) -> np.ndarray:
    """Of labels such as "18:00", "15 Jan 18:00" or "Winter 18:00". Any other that looks like a time is refused."""
    column = next((column for column in columns if not column.names_end), columns[0])
    seconds = []
    for row, text in enumerate(map(plain, column.texts)):
        parts = re.fullmatch(r"(.*?)[ ,_t]*(?<![\d./-])(\d\d?(?:[:h]\d\d| ?[ap]\.?m).*)", text)
        clock = clock_in(parts[2]) if parts and YEARLESS.fullmatch(parts[1]) else None
        if clock is None:
            cause = f"{quoted(column.texts[row])} looks like a time, but is not one such as 2030-01-31 18:00"
            table.refuse(row, None, f"{cause}: write it so, or give hours= to take it as a label")
        seconds.append(clock.seconds)
    return np.array(seconds)


def _length_h(table: RawTable, seconds: np.ndarray) -> float | None:
    """None for times that were picked from all over a day or a year."""
    strides = np.diff(seconds)
    strides = strides if (strides > 0).sum() >= (strides < 0).sum() else -strides
    if not (strides > 0).any():
        return None
    usual = float(pd.Series(strides[strides > 0]).mode()[0])
    regular = (strides == usual) | (strides < 0) | (np.abs(strides - usual) == 3600)
    if regular.all() and (usual <= 3600 or ((strides == usual).sum() > 1 and _DAY_S % usual == 0)):
        return usual / 3600
    if usual < 3600:
        table.refuse(
            int(regular.argmin()) + 1,
            None,
            "the times are uneven here: add their dates, or give hours= for their length",
        )
    return None
