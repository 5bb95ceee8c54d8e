"""From the local clock to UTC, where times give their offset or name their zone."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..sheets.cells import quoted
from .dates import Clock
from .tables import RawTable

# Standard time and summer time, with the former's hours from UTC.
_PAIRS = {
    ("gmt", "bst"): 0,
    ("gmt", "ist"): 0,
    ("wet", "west"): 0,
    ("cet", "cest"): 1,
    ("mez", "mesz"): 1,
    ("eet", "eest"): 2,
    ("ist", "idt"): 2,
    ("acst", "acdt"): 9.5,
    ("aest", "aedt"): 10,
    ("nzst", "nzdt"): 12,
    ("brt", "brst"): -3,
    ("nst", "ndt"): -3.5,
    ("ast", "adt"): -4,
    ("est", "edt"): -5,
    ("cst", "cdt"): -6,
    ("mst", "mdt"): -7,
    ("pst", "pdt"): -8,
    ("akst", "akdt"): -9,
}
_SEVERAL_MEANINGS = ("ast", "bst", "cst", "ist")
_DAY_S = 86_400


def without_interval_ends(clocks: list[Clock]) -> list[Clock]:
    """In "05:00-06:00", the second half is no offset if it moves on with the first."""
    ends = {clock.offset_s for clock in clocks if clock.offset_s <= 0}
    lengths = {(-clock.offset_s - clock.seconds) % _DAY_S for clock in clocks}
    is_interval = len(ends) > 2 or (len(ends) == 2 and len(lengths) == 1) or min(ends, default=0) < -12 * 3600
    return [Clock(clock.seconds) for clock in clocks] if is_interval else clocks


def as_instants(table: RawTable, local: pd.DatetimeIndex, clocks: list[Clock]) -> pd.DatetimeIndex:
    """The times stay on the local clock if nothing says where that is."""
    offsets, zones = np.array([clock.offset_s for clock in clocks]), [clock.zone for clock in clocks]
    names = set(zones) - {""}
    if names and np.isnan(offsets).any():
        pair = next((pair for pair in _PAIRS if names <= set(pair)), None)
        if pair is None and len(names) > 1:
            listed = " and ".join(quoted(name.upper()) for name in sorted(names)[:3])
            table.refuse(None, None, f"the zones {listed} are not known as a pair: write offsets, as in 18:00+01:00")
        if pair is None or "" in zones or (len(names) == 1 and zones[0] in _SEVERAL_MEANINGS):
            table.notes.append(f"took the times in {quoted(min(names).upper())} as the local clock shows them")
            return local
        offsets = 3600 * (_PAIRS[pair] + (np.array(zones) == pair[1]))
    if np.isnan(offsets).all():
        return local
    if np.isnan(offsets).any():
        table.refuse(int(np.isnan(offsets).argmax()), None, "this time has no zone, and others have one")
    return (local - pd.to_timedelta(offsets, "s")).tz_localize("UTC")
