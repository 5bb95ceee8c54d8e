"""From `Profiles` as planners have them to a checked timetable."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ....model.problem.grid import Floats, Ints, Mask
from ....options import FACTORS, PROFILE_TABLES, Profiles
from ...checks.clock_changes import is_skipped
from ...checks.options import Fields, is_whole
from ...checks.time_steps import step_hours
from ...columns import Findings, listing, plain, texts
from .timetable import Series, Timetable

FACTOR_NOISE = 1e-3
"""How far below 0 a factor may lie and still count as 0."""

_COPIED_CELLS = 20_000_000  # larger profiles are shared with the caller, so that they are held only once
_MOST_COLUMNS_NAMED = 5


def read_profiles(net: pp.pandapowerNet, profiles: Profiles, place: str, findings: Findings) -> Timetable:
    """The timetable is of use only if `findings` gained no problem. `place` is what messages call the profiles."""
    before, tables = len(findings.problems), _tables(profiles, place, findings)
    if len(findings.problems) > before:
        return Timetable.of_steps([], [], {})
    index = next(iter(tables.values())).index
    copy = sum(table.size for table in tables.values()) <= _COPIED_CELLS
    values = {name: _as_floats(table, copy) for name, table in tables.items()}
    if (skipped := _skipped_by_clocks(index, [values[name] for name in values if name != "hours"])).any():
        index, values = index[~skipped], {name: array[~skipped] for name, array in values.items()}

    series = {}
    for name, table in tables.items():
        where, columns = f"{place}.{name}", table.columns if isinstance(table, pd.DataFrame) else None
        labels = None if columns is None else _labels(net, PROFILE_TABLES[name], columns, where, findings)
        _complain(~np.isfinite(values[name]), "has a gap: it needs a finite number", index, columns, where, findings)
        if name == "hours":
            _complain(values[name] < 0, "must not be negative", index, None, where, findings)
        elif name in FACTORS and (name != "load_scale" or columns is None) and (values[name] < 0).any():
            _complain(values[name] < -FACTOR_NOISE, "a factor must not be negative", index, columns, where, findings)
            values[name] = np.maximum(values[name], 0)
        series[name] = Series(labels, values[name])
    if "hours" in series:
        hours = series.pop("hours").values[:, 0]
    else:
        hours = step_hours(index, place, findings) if profiles.hours is None else np.full(len(index), profiles.hours)
    return Timetable.of_steps(step_names(index), hours, series)


def step_names(index: pd.Index) -> np.ndarray:
    """The hour that daylight saving repeats has the same label twice, so repeats get their row."""
    is_clock = isinstance(index, pd.DatetimeIndex) and index.tz is None and not index.microsecond.any()
    names = np.array(index.strftime("%Y-%m-%d %H:%M:%S") if is_clock else [str(label) for label in index], object)
    for row in np.flatnonzero(pd.Index(names).duplicated(keep=False)):
        names[row] = f"{names[row]} (row {row})"
    return names


def _tables(profiles: Profiles, place: str, findings: Findings) -> dict[str, Any]:
    """Those that are given, with `hours` last if it is a Series."""
    tables = {name: getattr(profiles, name) for name in PROFILE_TABLES if getattr(profiles, name) is not None}
    if not tables:
        findings.add(place, None, None, "is empty: give at least one of load_mw, sgen_mw, gen_mw or a factor")
    if isinstance(profiles.hours, pd.Series):
        tables["hours"] = profiles.hours
    else:
        Fields(findings, {"hours": profiles.hours}, place).number("hours", positive=True, optional=True)
    first = None
    for name, table in tables.items():
        where, one_for_all = f"{place}.{name}", name in FACTORS or name == "hours"
        if not isinstance(table, pd.DataFrame | pd.Series if one_for_all else pd.DataFrame) or not len(table):
            kind = "a DataFrame or Series" if one_for_all else f"a DataFrame by index of net.{PROFILE_TABLES[name]}"
            findings.add(where, None, None, f"must be {kind}, with a row for each time step")
        elif table.index.hasnans if not isinstance(table.index, pd.MultiIndex) else False:
            findings.add(where, None, None, f"its index has no label in row {table.index.isna().argmax()}")
        elif first is None:
            first = name
        elif difference := _difference(tables[first].index, table.index):
            findings.add(where, None, None, f"its steps must be those of {first}, but {difference}")
    return tables


def _difference(first: pd.Index, other: pd.Index) -> str:
    zoned = [getattr(index, "tz", None) is not None for index in (first, other)]
    if all(zoned):
        other = other.tz_convert(first.tz)
    elif any(zoned):
        return "only one of them has a time zone"
    if first.equals(other):
        return ""
    if len(lacking := first.difference(other, sort=False)):
        return f"it lacks {listing(lacking)}"
    extra = other.difference(first, sort=False)
    return f"it also has {listing(extra)}" if len(extra) else "they are ordered or repeated differently"


def _as_floats(table: pd.DataFrame | pd.Series, copy: bool) -> Floats:
    table = table.to_frame() if isinstance(table, pd.Series) else table
    if all(dtype == np.float64 for dtype in table.dtypes):
        return table.to_numpy(copy=copy)
    if not all(dtype.kind in "fiub" for dtype in table.dtypes):
        table = table.astype(object).apply(pd.to_numeric, errors="coerce")
    return table.to_numpy(dtype=float, na_value=np.nan)


def _skipped_by_clocks(index: pd.Index, arrays: list[Floats]) -> Mask:
    """Exports in local time often keep an empty row for the hour that does not exist."""
    empty = np.flatnonzero(np.all([np.isnan(array[:, :1]).all(axis=1) for array in arrays], axis=0))
    skipped = np.zeros(len(index), bool)
    for row in empty[is_skipped(index[empty])]:
        skipped[row] = all(np.isnan(array[row]).all() for array in arrays)
    return skipped & ~skipped.all()


def _labels(net: pp.pandapowerNet, element: str, columns: pd.Index, where: str, findings: Findings) -> Ints:
    """Columns are element indices, also as text, or else names that only one element has."""
    table = net[element]
    names = pd.Series(table.index, texts(table, "name").astype(str))
    known: dict[Any, int] = names[~names.index.duplicated(keep=False) & (names.index != "")].to_dict()
    known |= {str(label): label for label in table.index.tolist()}
    keys = [
        str(int(c)) if is_whole(c) or (isinstance(c, float) and c.is_integer()) else str(c).strip() for c in columns
    ]
    labels = np.array([known.get(key, -1) for key in keys], np.int64)
    if unknown := [repr(plain(column)) for column, key in zip(columns, keys, strict=True) if key not in known]:
        findings.add(where, None, None, f"columns are indices of net.{element}, which has no {listing(unknown)}")
    elif len(repeated := pd.unique(labels[pd.Index(labels).duplicated()])):
        findings.add(where, None, None, f"has more than one column for {element} {listing(repeated)}")
    return labels


def _complain(
    faulty: Mask, message: str, index: pd.Index, columns: pd.Index | None, where: str, findings: Findings
) -> None:
    concerned = np.flatnonzero(faulty.any(axis=0))
    for k in concerned[:_MOST_COLUMNS_NAMED]:
        rows = index[faulty[:, k]]
        more = f", here and in {len(rows) - 1} more rows up to {rows[-1]}" * (len(rows) > 1)
        findings.add(where, rows[0], None if columns is None else str(columns[k]), message + more)
    if len(rest := concerned[_MOST_COLUMNS_NAMED:]) and columns is not None:
        findings.add(where, None, None, f"the same holds for the columns {listing(columns[rest])}")
