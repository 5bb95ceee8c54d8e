"""How long the steps of a time index last. Clock changes are ordinary; any other gap or repeat is a fault."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...model.problem.grid import Floats, Ints
from ..columns import Findings
from .clock_changes import in_changed_hour

_HOUR = pd.Timedelta(hours=1)
_ADVICE = "; mend the index, or give hours= if the steps are not meant to follow each other"
_MOST_NAMED = 5
_ISO_TIME = r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?(Z|[+-]\d\d:\d\d)?"
_CLOCK = r"(?<![\d+-])(\d\d?):(\d\d)"


def step_hours(index: pd.Index, place: str, findings: Findings) -> Floats:
    """Each step lasts until the next, and the last as long as the one before it. Without times, each is an hour."""
    times = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    times = pd.Timestamp(0) + times if isinstance(times, pd.TimedeltaIndex) else times
    if len(index) < 2:
        return np.ones(len(index))
    if not isinstance(times, pd.DatetimeIndex):
        return _hours_of_labels(index, place, findings)
    order = time_order(times)
    times, shuffled = times[order], bool((np.diff(order) != 1).any())
    hours, usual = spacing(times)
    if shuffled and usual >= 1 and (hours != usual).any() and hours.all():
        findings.warnings.append(f"{place}: the times are not in order, so each step is taken to last one hour")
        return np.ones(len(index))
    before = len(findings.problems)
    is_mostly_regular = (hours == usual).mean() >= 0.5
    longer = np.r_[False, hours > usual, False]
    is_stretch = longer[:-2] & (np.r_[0, hours[:-1]] == hours) | longer[2:] & (np.r_[hours[1:], 0] == hours)
    is_month = (usual >= 28 * 24) & (hours < 1.5 * usual)
    gap = (hours > usual) & (hours % usual == 0) & is_mostly_regular & ~is_stretch & ~is_month
    for k in np.flatnonzero(gap)[:_MOST_NAMED]:
        first, missing = times[k] + usual * _HOUR, round(hours[k] / usual) - 1
        steps = f"the step {first} is" if missing == 1 else f"{missing} steps from {first} on are"
        findings.add(place, None, None, f"there is a gap after {times[k]}: {steps} missing{_ADVICE}")
    for k in np.flatnonzero(hours == 0)[:_MOST_NAMED]:
        findings.add(place, times[k], None, f"this time is repeated, and no clock changes then{_ADVICE}")
    if len(findings.problems) == before and hours.max() > 1.5 * hours.min():
        lengths = f"from {duration(hours.min())} to {duration(hours.max())}, at {times[hours.argmax()]}"
        findings.warnings.append(f"{place}: the times are uneven, and each step lasts until the next: {lengths}")
    return np.r_[hours, hours[-1]][np.argsort(order)]


def _hours_of_labels(index: pd.Index, place: str, findings: Findings) -> Floats:
    """Times that were left as text, or in a level of the index, still say how long their steps are."""
    if index.dtype.kind in "iuf":
        return np.ones(len(index))
    labels = pd.Series([" ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in index])
    if labels.str.fullmatch(_ISO_TIME).all():
        times = pd.DatetimeIndex(pd.to_datetime(labels, format="ISO8601", utc=True, errors="coerce"))
        times = times if labels.str.extract(_ISO_TIME)[0].notna().any() else times.tz_localize(None)
        if not times.hasnans:
            hours, usual = spacing(times[time_order(times)])
            if usual < 1 or (hours == usual).all():
                return step_hours(times, place, findings)
    clock = labels.str.extract(_CLOCK).astype(float)
    if clock[0].isna().any():
        return np.ones(len(index))
    minutes = np.diff(60 * clock[0] + clock[1]) % 1440
    usual = float(pd.Series(np.minimum(minutes, 1440 - minutes)).mode()[0])
    length = usual / 60 if 0 < usual < 60 else 1.0
    if usual != 60:
        cure = "give the profiles a DatetimeIndex, or give hours= if that is wrong"
        findings.warnings.append(f"{place}: its times are labels, so each is taken to last {duration(length)}; {cure}")
    return np.full(len(index), length)


def time_order(times: pd.DatetimeIndex) -> Ints:
    """The rows from the earliest to the latest. Of a local hour that is there twice, the first comes first."""
    rows = np.arange(len(times))
    if times.is_monotonic_increasing and times.is_unique:
        return rows
    if np.sign(np.diff(times.asi8)).sum() < -len(times) / 2 or times[::-1].is_monotonic_increasing:
        rows = rows[::-1] if times[0] != times[-1] else rows
    times = times[rows]
    key, again = times.as_unit("ms").asi8.copy(), times.duplicated() & (times.tz is None)
    if again.any():
        by_day = pd.Series(key[again]).groupby(times[again].normalize().asi8)
        first, last = (by_day.transform(end).to_numpy() for end in ("min", "max"))
        is_one_hour = last - first < 3_600_000
        is_one_hour[is_one_hour] = in_changed_hour(times[again][is_one_hour], forward=False)
        key[again] = np.where(is_one_hour, last, key[again])
    return rows[np.lexsort((times.asi8, again, key))]


def spacing(index: pd.DatetimeIndex, stated: Floats | None = None) -> tuple[Floats, float]:
    """The hours from each time to the next, without clock changes and a missing leap day, and the most common of them.

    Where they are as `stated`, no such cause is looked for.
    """
    hours = ((index[1:] - index[:-1]) / _HOUR).to_numpy(float, copy=True)
    lengths, counts = np.unique(hours[hours > 0], return_counts=True)
    usual = float(lengths[counts.argmax()]) if len(lengths) else 1.0
    odd = (hours != usual) & (True if stated is None else hours != stated[:-1])
    for forward in (True, False) if index.tz is None else ():
        if len(k := np.flatnonzero(odd & np.isclose(hours - usual, 1 if forward else -1, rtol=0, atol=1e-9))):
            first = index[k] + min(usual, 1) * _HOUR if forward else index[k + 1]
            # A long step need not touch the changed hour with its name.
            hours[k[in_changed_hour(first, forward, max(min(usual, 24) - 1, 0))]] = usual
    if len(k := np.flatnonzero(odd & (hours == usual + 24))):  # a leap year cut to 8760 hours
        following = index[k] + usual * _HOUR
        hours[k[(following.month == 2) & (following.day == 29)]] = usual
    return hours, usual


def duration(hours: float) -> str:
    return f"{hours:.4g} h" if hours >= 1 else f"{60 * hours:.4g} min"
