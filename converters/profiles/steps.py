"""The steps of a time series, from the columns that give their date, time or number."""

from __future__ import annotations

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from pp_tnep.tables.columns import Findings

from ..sheets.cells import as_text, clean, quoted
from .tables import RawTable, step_word

_DATE = re.compile(r"(\d{1,4})([-./])(\d{1,2})\2(\d{1,4})(?:[T ,]+|$)")
_CLOCK = re.compile(
    r"(?:(\d{1,2})(?::(\d\d)(?::(\d\d(?:\.\d+)?))?)?)? ?([ap]m)? ?(?:(Z|UTC|GMT)|([-+]\d\d):?(\d\d)?)?(?: - .*)?",
    re.IGNORECASE,
)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH, _DAY = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?", r"(?P<day>\d\d?)"
_NAMED_MONTH = [
    re.compile(rf"^{first}[-. ]*{second}[-, ]*(?P<year>\d{{4}}|\d\d)\b(?!:\d\d(?:$| ))", re.IGNORECASE)
    for first, second in ((_DAY, _MONTH), (_MONTH, rf"{_DAY}\b"))
]
_COUNTS = {(30_000, 80_000): ("D", "1899-12-30"), (5e8, 5e9): ("s", "unix"), (5e11, 5e12): ("ms", "unix")}
_PARTS = ("year", "month", "day")


def step_index(table: RawTable, day_first: bool | None, findings: Findings) -> pd.Index:
    """Times if the table has dates, else its own labels, else the count of its rows from 0."""
    columns = {step_word(table.headers[position]): table.cells[position] for position in table.step_columns}
    if all(part in columns for part in _PARTS):
        parts = [columns.pop(part).map(as_text) for part in _PARTS]
        columns = {"date": parts[0] + "-" + parts[1] + "-" + parts[2]} | columns
    if not columns:
        return pd.RangeIndex(len(table.cells))
    columns = {name: _as_dates(name, cells) for name, cells in columns.items()}
    dated = [name for name, cells in columns.items() if _DATE.match(_text(cells.iloc[0]))]
    if not dated:
        return _labels(list(columns.values())[-1], table, findings)
    dates = columns[dated[0]]
    if dates.dtype.kind == "M" and dates.notna().all() and len(columns) == 1:
        return pd.DatetimeIndex(dates).round("s" if dates.dt.tz is None else "ns").rename(None)  # workbooks hold floats
    texts, rest = dates.map(_text), list(columns)[list(columns).index(dated[0]) + 1 :]
    clocks = [columns[name] for name in rest if name not in dated]
    if clocks and texts.str.fullmatch(r"\S+(?:[T ]00:00(?::00)?)?").all():
        texts = texts.str.replace(r"[T ].*", "", regex=True) + " " + _times_of_day(clocks)
    return _times(texts, day_first, table, findings)


def _as_dates(header: str, cells: pd.Series) -> pd.Series:
    """Spell months as numbers, and turn a spreadsheet's count of days or Unix's count of seconds into times."""
    if cells.dtype.kind == "M":
        return cells
    texts = cells.map(_text)
    if re.search("date|time|dat[au]|fecha|zeit", header) and "step" not in header:
        counts = pd.to_numeric(texts.str.replace(",", "."), errors="coerce")
        for (least, most), (unit, origin) in _COUNTS.items():
            if counts.between(least, most).all():
                return pd.to_datetime(counts, unit=unit, origin=origin).dt.round("s")
    if not any(pattern.match(texts.iloc[0]) for pattern in _NAMED_MONTH):
        return cells

    def in_digits(date: re.Match[str]) -> str:
        year = int(date["year"])
        return f"{year + 2000 * (year < 100)}-{_MONTHS.index(date['month'].lower()) + 1}-{date['day']}"

    for pattern in _NAMED_MONTH:
        texts = texts.str.replace(pattern, in_digits, regex=True)
    return texts


def _text(cell: Any) -> str:
    if cell is pd.NaT or cell is None or cell != cell:
        return ""
    if isinstance(cell, datetime.datetime):
        return pd.Timestamp(cell).round("s" if cell.tzinfo is None else "ns").isoformat()
    return cell.isoformat() if isinstance(cell, datetime.date | datetime.time) else clean(as_text(cell))


def _labels(cells: pd.Series, table: RawTable, findings: Findings) -> pd.Index:
    texts = cells.map(_text)
    if (texts == "").any():
        findings.add(table.place, texts.index[texts == ""][0], None, "this step has no label, and others have one")
    whole = texts.str.fullmatch(r"-?\d{1,15}").all()
    return pd.Index(texts.astype("int64" if whole else object).to_numpy())


def _times_of_day(columns: list[pd.Series]) -> pd.Series:
    """From a time, from an hour and perhaps a minute, or from a count of the day's periods that starts at 1."""
    counts = [pd.to_numeric(cells.map(_text), errors="coerce") for cells in columns[:2]]
    if counts[0].isna().any():
        return columns[0].map(_text)
    first, last = counts[0].min(), counts[0].max()
    minutes = (counts[0] - (first == 1)) * (60 if last <= 25 else 1440 / (last + (first == 0)))
    minutes = (minutes + (counts[1].fillna(0) if len(counts) > 1 else 0)).round().astype(int)
    return (minutes // 60).astype(str) + ":" + (minutes % 60).astype(str).str.zfill(2)


def _times(texts: pd.Series, day_first: bool | None, table: RawTable, findings: Findings) -> pd.Index:
    rows = []
    for number, text in texts.items():
        date = _DATE.match(text)
        clock = _CLOCK.fullmatch(text[date.end() :]) if date else None
        if date is None or clock is None:
            findings.add(table.place, number, None, f"{quoted(text)} is not a time such as 2030-01-31 18:00")
            return pd.RangeIndex(len(texts))
        hour, minute, second = (float(part or 0) for part in clock.groups()[:3])
        hour = hour % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else hour
        offset = 0 if clock[5] else np.nan
        if clock[6]:
            offset = 60 * int(clock[6]) + int(clock[6][0] + (clock[7] or "0"))
        rows.append((int(date[1]), int(date[3]), int(date[4]), 3600 * hour + 60 * minute + second, offset))
    first, middle, last, seconds, offsets = np.array(rows).T
    if (first > 31).all():
        orders = {None: (first, middle, last)}
    else:
        year = np.where(last < 100, last + 2000, last)
        both = {True: (year, middle, first), False: (year, first, middle)}
        stated = True if day_first is None and "." in texts.iloc[0][:3] else day_first
        orders = {order: both[order] for order in both if stated in (None, order)}  # type: ignore[misc]
    readings = {
        order: pd.DatetimeIndex(pd.to_datetime(dict(zip(_PARTS, parts, strict=True)), errors="coerce"))
        + pd.to_timedelta(seconds, "s")
        for order, parts in orders.items()
    }
    order = min(readings, key=lambda order: (readings[order].isna().sum(), _span(readings[order])))
    index = readings[order]
    if index.hasnans:
        row = texts.index[index.isna()][0]
        findings.add(table.place, row, None, f"there is no such date as {quoted(texts[row])}")
    elif any(not other.hasnans and not other.equals(index) for other in readings.values()):
        taken = f"took {quoted(texts.iloc[-1])} for {index[-1]:%d %B %Y}"
        findings.warnings.append(f"{table.place}: {taken}; if that is wrong, give day_first={not order}")
    if np.isnan(offsets).all() or index.hasnans:
        return index
    if np.isnan(offsets).any():
        findings.add(table.place, texts.index[np.isnan(offsets)][0], None, "this time has no zone, and others have one")
        return index
    return (index - pd.to_timedelta(offsets, "min")).tz_localize("UTC")


def _span(index: pd.DatetimeIndex) -> float:
    return np.inf if index.hasnans else float(np.abs(np.diff(index.asi8).astype(float)).sum())
