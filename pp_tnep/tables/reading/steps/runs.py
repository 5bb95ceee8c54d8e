"""Which steps follow each other, so that a store carries energy from one to the next, and how long each lasts.

A step's `hours` are its weight in the year. They count as its length only where nothing speaks against that.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ....model.problem.grid import Floats, Ints, Mask
from ...checks.time_steps import spacing

_DAY_H, _SHORTEST_DAY_H, _LONGEST_DAY_H = 24, 23, 25
_LONE_STEP_H = 1.0
_TIME = r"^(\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?)(Z|[+-]\d\d:\d\d)?(?: \(row \d+\))?$"


class Runs(NamedTuple):
    """For each step, the number of its run and its length. The steps of a run follow each other."""

    number: Ints
    length_h: Floats
    doubt: str = ""  # what the user should hear, if there are stores


def find_runs(names: Any, hours: Floats) -> Runs:
    """`names` are those of `step_names`."""
    times = _times(names)
    if len(hours) < 2:
        return _unlinked(len(hours), "there is only one step")
    return _without_times(hours) if times is None else _by_times(*times, hours)


def step_index(names: Any) -> pd.Index:
    """The reverse of `step_names`: times, in UTC if they had a zone; else whole numbers; else the names."""
    if times := _times(names):
        return times[1].rename("time")
    index = pd.Index(names, name="step")
    return index.astype(np.int64) if index.astype(str).str.fullmatch(r"0|-?[1-9]\d{0,17}").all() else index


def _times(names: Any) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex] | None:
    """As the clock shows them, and as instants if they have a zone."""
    parts = pd.Series(names, dtype=object).astype(str).str.extract(_TIME)
    clock = pd.DatetimeIndex(pd.to_datetime(parts[0], format="ISO8601", errors="coerce"))
    if clock.hasnans:
        return None
    if parts[1].isna().any():
        return clock, clock
    offsets = {zone: pd.Timestamp(f"2000-01-01 00:00{zone}").utcoffset() for zone in parts[1].unique()}
    return clock, (clock - pd.TimedeltaIndex(parts[1].map(offsets))).tz_localize("UTC")


def _without_times(hours: Floats) -> Runs:
    if not ((hours > 0) & (hours <= _DAY_H)).all():
        return _unlinked(len(hours), "the steps have no times, and hours of 0 or over 24 are weights, not lengths")
    doubt = "the steps have no times, so stores take their hours for their lengths; if those are weights, give times"
    return Runs(_numbered(_between_days(~_same(hours), hours)), hours, doubt if (hours > 1).any() else "")


def _by_times(clock: pd.DatetimeIndex, instants: pd.DatetimeIndex, hours: Floats) -> Runs:
    gap, usual = spacing(instants, hours)
    is_regular = (gap <= usual) | (spacing(clock, hours)[0] == usual)
    gap = np.where(is_regular & (gap == usual + _DAY_H), usual, gap)  # only the clock tells a missing leap day
    follows = (gap > 0) & (is_regular | _in_proportion(gap, hours))
    follows &= (gap <= _LONGEST_DAY_H) | np.isclose(gap, hours[:-1])
    if not follows.any():
        return _unlinked(len(hours), "by their times, no step follows another")
    length = _lengths(gap, follows, hours, usual if usual <= _LONGEST_DAY_H else _LONE_STEP_H)
    reweighted = ~_same(hours) & ~_same(hours / length)
    at_midnight = clock[1:].normalize() != clock[:-1].normalize()
    return Runs(_numbered(~follows | (reweighted & at_midnight) | _between_days(reweighted, length)), length)


def _in_proportion(gap: Floats, hours: Floats) -> Mask:
    """Uneven steps: the weight for each hour up to the next step is that of a neighbour, so no time is missing."""
    weight = np.divide(hours[:-1], gap, out=np.full(len(gap), np.nan), where=(gap > 0) & (hours[:-1] > 0))
    alike = _same(weight)
    return np.r_[alike, False] | np.r_[False, alike]


def _lengths(gap: Floats, follows: Mask, hours: Floats, lone_h: float) -> Floats:
    """Up to the next step. The last of a run lasts as long as the one before it, unless the run is uneven."""
    length = np.r_[np.where(follows, gap, lone_h), lone_h]
    for run in np.split(np.arange(len(hours)), np.flatnonzero(~follows) + 1):
        before, last = run[:-1], run[-1]
        if not len(before):
            continue
        length[last], weight = length[last - 1], hours[before] / length[before]
        if not _same(length[before]).all() and _same(weight).all() and weight[0] * hours[last] > 0:
            length[last] = min(hours[last] / weight[0], max(length[before].max(), _DAY_H))
    return length


def _between_days(reweighted: Mask, length: Floats) -> Mask:
    """The changes of weight with a whole day of one weight on each side, at whatever hour those days begin."""
    stretch = _numbered(reweighted)
    is_day = ((np.bincount(stretch, length) >= _SHORTEST_DAY_H) & (np.bincount(stretch) > 1))[stretch]
    return reweighted & is_day[:-1] & is_day[1:]


def _unlinked(count: int, cause: str) -> Runs:
    doubt = f"stores shift no energy, since {cause}; index the profiles by the times of consecutive steps"
    return Runs(np.arange(count), np.full(count, _LONE_STEP_H), doubt)


def _same(values: Floats) -> Mask:
    """Of each value and the next."""
    return np.isclose(values[:-1], values[1:], atol=0)


def _numbered(ends: Mask) -> Ints:
    return np.r_[0, np.cumsum(ends)]
