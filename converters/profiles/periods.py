"""The time of day, from columns that count hours, minutes or the periods of a day."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pp_tnep.tables.checks.clock_changes import changed_hour

from ..sheets.cells import quoted
from .shapes import PERIODS_A_DAY
from .step_columns import StepColumn
from .tables import RawTable

PARTS_OF_DAY = ("hour", "minute", "second", "quarter", "half", "period", "time")

_SECONDS = {"hour": 3600, "half": 1800, "quarter": 900, "minute": 60, "second": 1}
_DAY_S = 86_400


def seconds_of_day(
    table: RawTable, columns: Sequence[StepColumn], days: pd.DatetimeIndex | None, stated_h: float | None
) -> np.ndarray | None:
    """The start of each step on the local clock. Without `days`, None stands for a plain count of the steps."""
    for column in columns:
        if not column.is_counted:
            row = int(np.isnan(column.counts).argmax())
            table.refuse(row, column.header, f"{quoted(column.texts[row])} is not a time of day, such as 18:00 or 18")
    by_role = {column.role: column for column in reversed(columns)}
    main = by_role[
        next(role for role in ("hour", "time", "half", "quarter", "period", "minute", "second") if role in by_role)
    ]
    finer = next((by_role[role] for role in ("minute", "quarter", "half", "period") if role in by_role), main)
    if (seconds := _as_clock(table, main, days is not None)) is not None:
        return seconds
    counts = main.counts
    if finer is not main and (finer.role == "minute" or finer.counts.max() <= 12):
        from_1 = main.names_end or (counts.min() >= 1 and (counts.max() >= 24 or finer.role != "minute"))
        from_1 &= not ((counts == 24).any() and finer.role == "minute" and not finer.counts[counts == 24].any())
        within = 60 * finer.counts if finer.role == "minute" else _within_hour(finer)
        return _on_the_clock(table, main, 3600 * (counts - from_1) + within, days)
    if main.role in ("minute", "second") or (counts % 1).any():
        if main.role not in _SECONDS:
            _refuse_without_unit(table, main, stated_h if days is None else None)
            return None
        return np.round(_SECONDS[main.role] * counts)
    strides = np.diff(np.unique(counts))
    if main.role == "time" and len(strides) and strides.min() > 1 and (days is not None or np.ptp(strides) == 0):
        _refuse_without_unit(table, main, stated_h if days is None else None)
        return None
    length_s = _SECONDS.get(main.role) or _period_s(table, main, days, stated_h)
    if length_s is None:
        return None
    ends_day = counts.max() * length_s >= _DAY_S
    from_1 = bool(counts.min() > 0 and (counts.min() == 1 or ends_day or main.names_end or main.role == "period"))
    stride = int(strides.min()) if from_1 and len(strides) and counts.min() == strides.min() else 1
    if days is not None and (from_1 or main.role != "hour"):
        table.notes.append(f"took {quoted(main.header)} {stride * from_1} for the step that starts at midnight")
    return _on_the_clock(table, main, length_s * (counts - stride * from_1), days)


def _within_hour(column: StepColumn) -> np.ndarray:
    from_1 = column.counts.min() > 0
    return (column.counts - from_1) * _SECONDS.get(column.role, 3600 / (column.counts.max() + (not from_1)))


def _as_clock(table: RawTable, column: StepColumn, is_dated: bool) -> np.ndarray | None:
    """Numbers that spell a time, as 0130 and 1.30 do, or that are a spreadsheet's fraction of a day."""
    if column.role not in ("time", "hour"):
        return None
    counts, texts = column.counts, pd.Series(np.unique(column.texts))
    readings = {}
    if (counts % 1).any():
        readings["hours"] = np.round(3600 * counts) if column.role == "hour" or counts.max() > 1 else None
        readings["hours and minutes"] = _from_digits(np.round(100 * counts, 6) * 100)
        if counts.max() <= 1 and (column.role == "time" or len(texts) > 12):
            readings = {"fractions of a day": 60 * np.round(1440 * counts)}
    elif texts.str.fullmatch(r"0\d{3}|0\d{5}").any() or (
        counts.max() >= 100 and np.ptp(counts) >= 4 * (len(texts) - 1)
    ):
        in_full = texts.str.len().max() > 4
        readings["hhmmss" if in_full else "hhmm"] = _from_digits(counts * (1 if in_full else 100))
        if not is_dated and not texts.str.match(r"0\d").any() and not _is_even(next(iter(readings.values()))):
            return None
    fitting = {name: seconds for name, seconds in readings.items() if seconds is not None}
    if len(fitting) > 1:
        even = {name: seconds for name, seconds in fitting.items() if _is_even(seconds)}
        if len(even) != 1:
            table.refuse(None, column.header, "1.30 may be 1:30 or 1.3 hours: write the times as 01:30")
        fitting = even
    for name, seconds in fitting.items():
        table.notes.append(f"took {quoted(column.header)} for {name}")
        return seconds
    return None


def _from_digits(hhmmss: np.ndarray) -> np.ndarray | None:
    hour, minute, second = hhmmss // 10_000, hhmmss // 100 % 100, hhmmss % 100
    seconds = 3600 * hour + 60 * minute + second
    fits = (minute < 60) & (minute % 5 == 0) & (second == 0) & (seconds >= 0) & (seconds <= _DAY_S)
    is_by_minute = (minute < 60).all() and seconds.max() <= _DAY_S and _is_even(seconds) and not second.any()
    return seconds if fits.all() or is_by_minute else None


def _is_even(seconds: np.ndarray | None) -> bool:
    """Apart from the one stretch of the day that a short file leaves out."""
    if seconds is None:
        return False
    distinct = np.unique(seconds % _DAY_S)
    strides = np.sort(np.diff(distinct, append=distinct[0] + _DAY_S))[:-1]
    return bool(len(strides) and np.ptp(strides) == 0 and _DAY_S % strides[0] == 0)


def _refuse_without_unit(table: RawTable, column: StepColumn, stated_h: float | None) -> None:
    if stated_h is None:
        cure = f"write times as 01:30, or give the unit, as in '{column.header or 'time'} [min]'"
        table.refuse(None, column.header, f"it is not clear whether this counts hours, minutes or seconds: {cure}")


def _period_s(table: RawTable, column: StepColumn, days: pd.DatetimeIndex | None, stated_h: float | None) -> int | None:
    """By how many periods a day has. One with a clock change has an hour's worth more or fewer."""
    counts = column.counts
    most = counts.max() + (counts.min() == 0)
    if days is None and len(np.unique(counts)) == len(counts):
        return None
    for count in PERIODS_A_DAY:
        if most in (count * 23 // 24, count, count * 25 // 24):
            return _DAY_S // count
    if stated_h and (_DAY_S / (3600 * stated_h)) in (*PERIODS_A_DAY, most) and most * stated_h <= 25:
        return round(3600 * stated_h)
    if days is None or most < 24:
        return None if days is None else 3600
    cause = f"{most:g} periods do not make a day, so it is not clear how long one lasts: give hours= for that"
    table.refuse(int(counts.argmax()), column.header, cause)


def _on_the_clock(
    table: RawTable, column: StepColumn, seconds: np.ndarray, days: pd.DatetimeIndex | None
) -> np.ndarray:
    """Markets number the periods of a short or a long day straight through, whatever the clock shows."""
    strides = np.diff(np.unique(seconds))
    if days is None or not len(strides):
        return seconds
    seconds, stride = seconds.copy(), strides.min()
    by_day = pd.Series(seconds).groupby(days.asi8)
    ends, distinct, sizes = by_day.max() + stride, by_day.nunique(), by_day.size()
    if by_day.min().max() >= _DAY_S:  # the count runs on through the year
        return seconds - _DAY_S * (by_day.transform("min").to_numpy() // _DAY_S)
    is_short = (
        (ends == _DAY_S - 3600) & (distinct == sizes) & ((sizes * stride == ends) | (ends.index == ends.index[0]))
    )
    for day in ends.index[is_short | (ends > _DAY_S + stride - min(stride, 3600))]:
        rows, forward = np.flatnonzero(days.asi8 == day), bool(is_short[day])
        hour = changed_hour(pd.Timestamp(day), forward)
        if not forward and (hour is None or ends[day] > _DAY_S + 3600):
            row = rows[seconds[rows].argmax()]
            cause = f"{quoted(column.texts[row])} is past the end of {days[row]:%Y-%m-%d}"
            table.refuse(row, column.header, cause + ", and no clocks go back then" * (hour is None))
        if hour is None:
            continue
        own = seconds[rows]
        if not forward and own[0] == 0 and (np.diff(own[own < _DAY_S]) > 0).all():
            own = np.sort(own)  # some list hour 25 after the hour that it repeats
        seconds[rows] = own + 3600 * (own >= 3600 * hour) if forward else own - 3600 * (own >= 3600 * (hour + 1))
        table.notes.append(f"took {days[rows[0]]:%Y-%m-%d} for a day of {23 if forward else 25} hours")
    return seconds
