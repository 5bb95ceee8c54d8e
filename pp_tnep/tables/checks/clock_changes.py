"""The local hours that clocks skip or repeat. A time without a zone may be from anywhere, so every zone counts."""

from __future__ import annotations

import zoneinfo
from datetime import datetime, timedelta
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd

from ...model.problem.grid import Mask

_HOUR = timedelta(hours=1)
_LIKELY_ZONES = ("Europe/Berlin", "America/New_York", "Australia/Sydney", "Europe/London", "Europe/Helsinki")
_PROBE = timedelta(days=20)  # no zone changes its clocks and back within this
_MOST_YEARS = 200


def in_changed_hour(times: pd.DatetimeIndex, forward: bool, ahead_h: float = 0) -> Mask:
    """Whether each time, or one up to `ahead_h` later, lies in such an hour. A step may be named after its end."""
    found = np.zeros(len(times), bool)
    for likely in (True, False):
        years = times[~found].year.unique()[:_MOST_YEARS]
        starts = pd.DatetimeIndex(sorted(at for year in years for at in _changes(int(year), likely)[forward]))
        found |= starts.searchsorted(times + ahead_h * _HOUR, "right") > starts.searchsorted(times - _HOUR, "left")
    return found


def is_skipped(index: pd.Index) -> Mask:
    """Whether each label is a local time that clocks somewhere jump over."""
    if not isinstance(index, pd.DatetimeIndex) or index.tz is not None or index.hasnans:
        return np.zeros(len(index), bool)
    return in_changed_hour(index, forward=True)


def changed_hour(day: pd.Timestamp, forward: bool) -> float | None:
    """The hour of that day that is skipped or repeated, in the likeliest zone that changes its clocks then."""
    starts = (at for likely in (True, False) for at in _changes(day.year, likely)[forward])
    return next((at.hour + at.minute / 60 for at in starts if at.date() == day.date()), None)


@cache
def _changes(year: int, likely: bool) -> dict[bool, list[datetime]]:
    """The starts of the hours that are skipped (True) and repeated (False)."""
    found: dict[bool, dict[datetime, None]] = {True: {}, False: {}}
    probes = [datetime(year, 1, 1) + k * _PROBE for k in range(timedelta(days=366) // _PROBE + 2)]
    for zone in _zones(likely):
        offsets = [zone.utcoffset(probe) or timedelta() for probe in probes]
        for probe, (before, after) in zip(probes, pairwise(offsets), strict=False):
            if abs(after - before) == _HOUR:
                low, high = 0, _PROBE // timedelta(minutes=15)
                while high - low > 1:  # the old offset holds to the end of the changed hour
                    middle = (low + high) // 2
                    is_before = zone.utcoffset(probe + timedelta(minutes=15 * middle)) == before
                    low, high = (middle, high) if is_before else (low, middle)
                found[after > before][probe + timedelta(minutes=15 * high) - _HOUR] = None
    return {forward: list(starts) for forward, starts in found.items()}


@cache
def _zones(likely: bool) -> list[zoneinfo.ZoneInfo]:
    return [zoneinfo.ZoneInfo(name) for name in (_LIKELY_ZONES if likely else sorted(zoneinfo.available_timezones()))]
