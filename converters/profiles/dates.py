"""Dates and times as they are spelt: in digits or with a month's name, with a zone, as an interval or as a count."""

from __future__ import annotations

import datetime
import re
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..sheets.cells import as_text, clean, fold

_MONTHS = (
    "january januar janner enero janeiro janvier gennaio januari",
    "february februar febrero fevereiro fevrier febbraio februari",
    "march marz maerz mrz mrt marzo marco mars maart",
    "april abril avril aprile",
    "may mai mayo maio maggio mei",
    "june juni junio junho juin giugno",
    "july juli julio julho juillet luglio",
    "august agosto aout augustus",
    "september septiembre setembro septembre settembre",
    "october oktober octubre outubro octobre ottobre",
    "november noviembre novembro novembre",
    "december dezember diciembre dezembro decembre dicembre",
)
MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in (3, 4, len(name))
    if name[:length] != "jui"
}
_MONTH = rf"(?P<month>{'|'.join(sorted(MONTHS, key=len, reverse=True))})(?![a-z])\.?"
_DAY, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<year>\d{4}|\d\d(?![:\d]))"
_BETWEEN, _END = r"[-./, ]*(?:de )?", r"\.?(?:[t ,_:@]+(?:at |um |- )?|-(?=\d\d)|$)"
_WEEKDAY = r"(?:(?:mo|tu|we|th|fr|sa|su|di|mi|do|so)[a-z]*\.?,? +)?"
_IN_DIGITS = re.compile(rf"{_WEEKDAY}(\d{{4}}|\d\d?)([-./ ]) ?(\d\d?)\2 ?(\d{{4}}|\d\d?(?!:\d\d(?!:))){_END}")
_NAMED = [
    re.compile(_WEEKDAY + pattern)
    for pattern in (
        rf"(?P<year>(?:19|2[01])\d\d)(?P<month>0\d|1[0-2])(?P<day>[0-3]\d)(?:{_END}|(?=(?:\d\d){{1,3}}(?!\d)))",
        rf"{_DAY}{_BETWEEN}{_MONTH}{_BETWEEN}{_YEAR}{_END}",
        rf"{_MONTH}{_BETWEEN}{_DAY}(?!\d){_BETWEEN}{_YEAR}{_END}",
        rf"(?P<year>\d{{4}}){_BETWEEN}{_MONTH}{_BETWEEN}{_DAY}{_END}",
    )
]
YEARLESS = re.compile(rf"\d\d?[-./]\d\d?\.?|{_DAY}{_BETWEEN}(?:[a-z]+\.?)|[a-z]+\.?[-_ ]*\d{{1,3}}|\D*")
"""What may stand before a time of day in place of a date: 15.01., 15 Jan, Day 3 or Winter."""

_CLOCK = re.compile(
    r"(?:(?P<hour>\d\d?)(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?)?"
    r"|(?P<hhmm>\d{4})(?P<ss>\d\d)?)(?!\d)"
    r"(?: ?(?P<half>[ap])\.? ?m\b\.?| ?(?:uhr|hrs|h)\b|[ab*](?![a-z]))? ?(?P<rest>.*)",
    re.DOTALL,
)
_OFFSET = re.compile(r"\(?(?:(z|utc|gmt)|(?:utc|gmt)? ?([-+])(\d\d?):?(\d\d)?)\)?(?: ?\[[\w/+-]+\]| [a-z]{3,5})?")
_ZONE = re.compile(r"[(\[]?([a-z]{1,4}[tz]|[a-z]+/[\w/-]+)[)\]]?")
_UNTIL = re.compile(r" (?:-|to|bis|a) |(?:^|(?<=[\dz]))/(?=\d)|^(?:- |to |bis |a )|^-(?=\d\d?[./h]|\d$|\d+-)")
LOOKS_LIKE_TIME = re.compile(
    r"\d[:h]\d\d|\d[-./]\d\d?[-./]\d|^(?:19|2[01])\d\d[-/]?[wm-]\d\d\b|^\d\d? ?[ap]\.?m\b|"
    r"^p(?:\d+d)?t\d|^\d+ ?min\b|^\d\d?[./]\d\d?\.? \d"
)
_SYMBOLS = str.maketrans({"\u2013": "-", "\u2014": "-", "\u2212": "-", "年": "-", "月": "-", "日": " "})
_COUNTS = {(5e8, 5e9): 1.0, (5e11, 5e12): 1e3, (5e14, 5e15): 1e6, (5e17, 5e18): 1e9}  # of Unix, in a second
_SERIAL_DAYS, _SERIAL_EPOCH = (20_000, 80_000), pd.Timestamp("1899-12-30")


class Date(NamedTuple):
    """Three numbers. `orders` are the ways to read them, such as "dmy"; `rest` is the text that follows."""

    numbers: tuple[int, int, int]
    orders: tuple[str, ...]
    rest: str


class Clock(NamedTuple):
    seconds: float
    offset_s: float = np.nan  # from UTC. "-05:00" may also be the end of an interval, which only a column shows.
    zone: str = ""


def cell_text(cell: Any) -> str:
    """A cell as it would be typed. Workbooks hold times as floats, and 24:00 as a span or as a day of 1900."""
    if isinstance(cell, str):
        return clean(cell)
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, datetime.datetime) and cell.year <= 1900 and cell.tzinfo is None:
        cell = cell - datetime.datetime(1899, 12, 31)
    elif isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(datetime.date.min, cell, None) - datetime.datetime.min
    if isinstance(cell, datetime.timedelta):
        minutes, second = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}" + f":{second:02}" * bool(second)
    return cell.isoformat() if isinstance(cell, datetime.date) else as_text(cell)


def plain(text: str) -> str:
    return " ".join(text[:100].lower().split()) if text.isascii() else fold(text[:100].translate(_SYMBOLS))


def date_in(text: str) -> Date | None:
    """The date with which a text starts."""
    text = plain(text).lstrip("'")
    if found := _IN_DIGITS.match(text):
        first, mark, middle, last = found.groups()
        orders = ("dmy", "mdy", *["ymd"] * (mark == "-" and len(last) == len(first) == 2))
        orders = ("ymd",) if len(first) == 4 else orders[:1] if mark == "." else orders
        return Date((int(first), int(middle), int(last)), orders, text[found.end() :])
    for pattern in _NAMED:
        if found := pattern.match(text):
            month = MONTHS.get(found["month"]) or int(found["month"])
            return Date((int(found["year"]), month, int(found["day"])), ("ymd",), text[found.end() :])
    return None


@lru_cache(maxsize=4096)
def clock_in(text: str) -> Clock | None:
    """The time of day in a text, or the start of its interval. Without a text, it is midnight."""
    if not (found := _CLOCK.fullmatch(plain(text) or "0")):
        return None
    hour, minute = divmod(int(found["hhmm"]), 100) if found["hhmm"] else (int(found["hour"]), int(found["minute"] or 0))
    second = float((found["second"] or found["ss"] or "0").replace(",", "."))
    if minute > 59 or second > 60 or 60 * hour + minute > 1440 or (found["half"] and hour > 12):
        return None
    hour = hour % 12 + 12 * (found["half"] == "p") if found["half"] else hour
    seconds, rest = round(3600 * hour + 60 * minute + second), _UNTIL.split(found["rest"], maxsplit=1)[0].strip()
    if offset := _OFFSET.fullmatch(rest):
        east_s = 3600 * int(offset[3] or 0) + 60 * int(offset[4] or 0)
        return Clock(seconds, -east_s if offset[2] == "-" else east_s, offset[1] if offset[1] == "gmt" else "")
    zone = _ZONE.fullmatch(rest)
    return Clock(seconds, zone=zone[1] if zone else "") if zone or not rest else None


def is_timelike(text: str) -> bool:
    return bool(LOOKS_LIKE_TIME.search(plain(text)) or date_in(text))


def days_of(numbers: np.ndarray, order: str) -> pd.DatetimeIndex:
    """`numbers` has three columns. NaT stands for a date that does not exist."""
    year, month, day = (numbers[:, order.index(part)] for part in "ymd")
    year = np.where(year < 100, year + np.where(year < 70, 2000, 1900), year)
    valid = (year >= 1900) & (year < 2200) & (month >= 1) & (month <= 12)
    months = np.where(valid, 12 * (year - 1970) + month - 1, 0).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1)
    return pd.DatetimeIndex(
        np.where(valid & (days.astype("M8[M]") == months), days, np.datetime64("NaT")), dtype="M8[ns]"
    )


def counted_times(counts: np.ndarray, may_be_days: bool) -> tuple[pd.DatetimeIndex, str] | None:
    """From Unix's count of seconds or a spreadsheet's count of days, with the name of that count."""
    for (least, most), per_second in _COUNTS.items():
        if ((counts >= least) & (counts <= most)).all():
            return pd.to_datetime(np.round(counts / per_second), unit="s"), "Unix time"
    if not may_be_days or not ((counts >= _SERIAL_DAYS[0]) & (counts <= _SERIAL_DAYS[1])).all():
        return None
    minutes = np.round(1440 * counts)  # few decimals leave a time some seconds off
    seconds = 60 * minutes if len(np.unique(minutes)) == len(np.unique(counts)) else np.round(86400 * counts)
    return _SERIAL_EPOCH + pd.to_timedelta(seconds, "s"), "a spreadsheet's count of days"
