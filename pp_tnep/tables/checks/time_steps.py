"""How long the steps of a time index last. Clock changes are ordinary; any other gap or repeat is a fault."""

from __future__ import annotations

import zoneinfo
from datetime import timedelta
from functools import cache

import numpy as np
import pandas as pd

from ...model.problem.grid import Floats
from ..columns import Findings

_HOUR = pd.Timedelta(hours=1)
_LIKELY_ZONES = ("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "Australia/Sydney")
_ADVICE = "; mend the index, or give hours= if the steps are not meant to follow each other"
_MOST_NAMED = 5


def step_hours(index: pd.Index, place: str, findings: Findings) -> Floats:
    """Each step lasts until the next, and the last as long as the one before it. Without times, each is an hour."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 2:
        return np.ones(len(index))
    hours, usual = spacing(index)
    regular = np.r_[True, hours == usual, True]
    gap = (hours > usual) & (hours % usual == 0) & regular[:-2] & regular[2:] & (regular[1:-1].mean() >= 0.5)
    for k in np.flatnonzero(gap)[:_MOST_NAMED]:
        first, missing = index[k] + usual * _HOUR, round(hours[k] / usual) - 1
        steps = f"the step {first} is" if missing == 1 else f"{missing} steps from {first} on are"
        findings.add(place, None, None, f"there is a gap after {index[k]}: {steps} missing{_ADVICE}")
    for k in np.flatnonzero(hours == 0)[:_MOST_NAMED]:
        findings.add(place, index[k], None, f"this time is repeated, and no clock changes then{_ADVICE}")
    if (hours < 0).any():
        findings.warnings.append(f"{place}: the times are not in order, so each step is taken to last one hour")
        return np.ones(len(index))
    return np.r_[hours, hours[-1]]


def spacing(index: pd.DatetimeIndex, stated: Floats | None = None) -> tuple[Floats, float]:
    """The hours from each time to the next, without clock changes and a missing leap day, and the most common of them.

    Where they are as `stated`, no such cause is looked for.
    """
    hours = ((index[1:] - index[:-1]) / _HOUR).to_numpy(float, copy=True)
    lengths, counts = np.unique(hours[hours > 0], return_counts=True)
    usual = float(lengths[counts.argmax()]) if len(lengths) else 1.0
    odd = np.flatnonzero((hours != usual) & (True if stated is None else hours != stated[:-1]))
    for k in odd if index.tz is None else ():
        if abs(hours[k] - usual) == 1 and _clocks_change(index[k], index[k + 1], usual, hours[k] > usual):
            hours[k] = usual
    for k in odd:  # a leap year cut to 8760 hours
        if hours[k] == usual + 24 and (index[k] + usual * _HOUR).strftime("%m-%d") == "02-29":
            hours[k] = usual
    return hours, usual


def is_skipped(label: object) -> bool:
    """Whether this is a local time that clocks somewhere jump over."""
    if not isinstance(label, pd.Timestamp) or label.tz is not None:
        return False
    return _jump(label, forward=True) or _jump(label - pd.Timedelta(seconds=1), forward=True)


def _clocks_change(before: pd.Timestamp, after: pd.Timestamp, step_h: float, forward: bool) -> bool:
    # A step may be named after its start or its end, and a long one need not touch the changed hour with its name.
    first = before + min(step_h, 1) * _HOUR if forward else after
    moments = [first, first - pd.Timedelta(seconds=1), *(first + k * _HOUR for k in range(1, int(min(step_h, 24))))]
    return any(_jump(moment, forward) for moment in moments)


def _jump(moment: pd.Timestamp, forward: bool) -> bool:
    local, wanted = moment.to_pydatetime(warn=False), timedelta(hours=1 if forward else -1)

    def jumps(zone: zoneinfo.ZoneInfo) -> bool:
        early, late = (local.replace(tzinfo=zone, fold=fold).utcoffset() or timedelta() for fold in (0, 1))
        return late - early == wanted

    return any(map(jumps, map(zoneinfo.ZoneInfo, _LIKELY_ZONES))) or any(map(jumps, _all_zones()))


@cache
def _all_zones() -> list[zoneinfo.ZoneInfo]:
    return [zoneinfo.ZoneInfo(name) for name in zoneinfo.available_timezones()]
