"""Time series from text files, workbooks and Parquet files."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from pp_tnep.errors import InputError
from pp_tnep.options import Profiles
from pp_tnep.tables.checks.time_steps import is_skipped
from pp_tnep.tables.columns import Findings, listing, nearest

from ..files import FilePath
from .headers import FIELDS, Target, field_named, targets
from .steps import step_index
from .tables import SUFFIXES, RawTable, raw_tables

logger = logging.getLogger(__name__)

_MOST_NAMED = 20  # columns of one table
_MOST_CLOCK_CHANGES = 500


@dataclass(frozen=True, kw_only=True)
class ProfileOptions:
    """How to read time series where the files do not tell. These are the keywords of `read_profiles`.

    Attributes:
        elements: whether headers give elements by "index" or by "name".
        day_first: whether 01/02/2030 is the first of February.
        hours: how long each step lasts, as in `Profiles`.
        decimal, separator, encoding: those of a text file.
    """

    elements: Literal["index", "name"] | None = None
    day_first: bool | None = None
    hours: float | None = None
    decimal: Literal[".", ","] | None = None
    separator: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        for name, allowed in {"elements": ("index", "name"), "day_first": (True, False), "decimal": (".", ",")}.items():
            if (value := getattr(self, name)) is not None and value not in allowed:
                raise InputError(f"{name} must be {allowed[0]!r} or {allowed[1]!r}, not {value!r}")


def read_profiles(source: FilePath | Mapping[str, FilePath], net: Any, **options: Any) -> Profiles:
    """Return the time series in CSV, TSV, workbook or Parquet files, for `plan(net, profiles=...)`.

    A table has a row for each step, after a header. Its first column may give the time. Each other column belongs
    to an element of `net`, by index or by name.

    Args:
        source: a file for each field of `Profiles`, as `{"load_mw": "demand.csv"}`. Or one file or folder, in which
            the fields are the names of files, the names of sheets, or the start of headers, as in `load_mw 3`.
        net: the pandapower net, which is not changed.
        options: `elements`, `day_first`, `hours`, `decimal`, `separator` and `encoding`; see `ProfileOptions`.

    Raises:
        InputError: listing gaps, unknown columns and cells that are no numbers, by the file's own rows and headers.
    """
    if not isinstance(getattr(net, "bus", None), pd.DataFrame):
        raise InputError(f"net must be a pandapower net, not {type(net).__name__}")
    chosen, findings = ProfileOptions(**options), Findings()
    columns: dict[Target, np.ndarray] = {}
    first: tuple[str, pd.Index] | None = None
    for field, table in _tables(source, chosen):
        meant = targets(table, field, net, chosen.elements, findings)
        index, values = _read(table, meant, chosen, findings)
        first = first or (table.place, index)
        if not findings.problems and not (len(index) == len(first[1]) and (index == first[1]).all()):
            findings.add(table.place, None, None, _other_steps(index, *first))
        for (position, target), column in zip(meant.items(), values.T, strict=True):
            if target in columns:
                findings.add(table.place, None, table.headers[position], f"{target} is given twice; remove one")
            columns[target] = column * target.factor
    findings.raise_problems()
    for message in dict.fromkeys(findings.warnings):
        logger.warning("%s", message)
    if first is None or not columns:
        raise InputError(f"{source}: no time series were found; the fields are {', '.join(FIELDS)}")
    return Profiles(**({"hours": chosen.hours} | _by_field(columns, first[1], net)))


def _tables(source: Any, options: ProfileOptions) -> Iterator[tuple[str | None, RawTable]]:
    """Each table, with the field that its place in `source` gives it."""
    files: list[tuple[str | None, FilePath]]
    if isinstance(source, Mapping):
        if unknown := [key for key in source if key not in FIELDS]:
            hint = nearest(unknown[0], FIELDS) or f"; they are {', '.join(FIELDS)}"
            raise InputError(f"{unknown[0]!r} is no field of profiles{hint}")
        files = list(source.items())
    elif not isinstance(source, str | os.PathLike):
        raise InputError(f"profiles are read from a file, a folder or a dict of files, not {type(source).__name__}")
    elif (folder := Path(source).expanduser()).is_dir():
        found = [file for file in sorted(folder.iterdir()) if file.suffix.lower() in SUFFIXES]
        files = [(None, file) for file in _of_fields(source, [(file.stem, file) for file in found])]
    else:
        files = [(None, source)]
    for field, path in files:
        loaders = raw_tables(path, options.separator, options.encoding, options.decimal)
        if len(loaders) > 1 and field is not None:
            loaders = [pair for pair in loaders if field_named(pair[0]) == field]
            if not loaders:
                raise InputError(f"{path} has several sheets: name the one that is meant {field!r}")
        for load in _of_fields(path, loaders) if len(loaders) > 1 else [loaders[0][1]]:
            table = load()
            yield field or field_named(table.name) or field_named(Path(path).stem), table


def _of_fields(place: FilePath, named: list[tuple[str, Any]]) -> list[Any]:
    """Of several files or sheets, those that are named after a field."""
    others = [repr(name) for name, _ in named if field_named(name) is None]
    if len(others) == len(named):
        found = f"it holds {listing(others)}" if others else "it holds no tables"
        raise InputError(f"{place}: {found}. Name each table after what it gives: {', '.join(FIELDS)}")
    if others:
        logger.warning("%s: left out %s, as only tables named like load_mw are read", place, listing(others))
    return [item for name, item in named if field_named(name)]


def _read(
    table: RawTable, meant: Mapping[int, Target], options: ProfileOptions, findings: Findings
) -> tuple[pd.Index, np.ndarray]:
    """The steps, and steps x columns."""
    index = step_index(table, options.day_first, findings)
    values, faults = table.numbers(list(meant))
    kept = np.ones(len(index), dtype=bool)
    for row in np.flatnonzero(np.isnan(values).all(axis=1))[:_MOST_CLOCK_CHANGES]:
        kept[row] = not is_skipped(index[row])  # exports in local time keep an empty row for that hour
    gaps = ~np.isfinite(values) & kept[:, None]
    faulty = np.flatnonzero(gaps.any(axis=0))
    for column in faulty[:_MOST_NAMED]:
        rows, position = np.flatnonzero(gaps[:, column]), list(meant)[column]
        fault = faults.get((rows[0], column), "there is a gap; every step needs a finite number")
        more = f" (and in {len(rows) - 1:,} more rows)" if len(rows) > 1 else ""
        findings.add(table.place, table.cells.index[rows[0]], table.headers[position], fault + more)
    if len(faulty) > _MOST_NAMED:
        findings.add(table.place, None, None, f"{len(faulty) - _MOST_NAMED:,} more columns have such faults")
    return index[kept], values[kept]


def _other_steps(index: pd.Index, place: str, expected: pd.Index) -> str:
    differs = next((k for k, (own, other) in enumerate(zip(index, expected, strict=False)) if own != other), None)
    if differs is None:
        return f"it has {len(index):,} steps and {place} has {len(expected):,}; all tables need the same"
    return f"step {differs + 1} is {index[differs]} here and {expected[differs]} in {place}; all tables need the same"


def _by_field(columns: Mapping[Target, np.ndarray], index: pd.Index, net: Any) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for field in dict.fromkeys(target.field for target in columns):
        own = {target.element: values for target, values in columns.items() if target.field == field}
        if list(own) == [None]:
            fields[field] = pd.Series(own[None], index)
            continue
        if (shared := own.pop(None, None)) is not None:  # holds for those without a column of their own
            own = dict.fromkeys(net[FIELDS[field]].index, shared) | own
        fields[field] = pd.DataFrame(own, index)
    return fields
