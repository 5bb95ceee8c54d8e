"""Time series from text files, workbooks and Parquet files."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from pp_tnep.errors import InputError
from pp_tnep.options import Profiles
from pp_tnep.tables.columns import Findings, listing, numbers

from .account import give_account
from .elements import ElementKey
from .headers import FIELDS, Matcher, Target
from .series import Sheet, read_sheet
from .sources import Source, tables_in
from .steps import Steps


@dataclass(frozen=True, kw_only=True)
class ProfileOptions:
    """How to read time series where the files do not tell. These are the keywords of `read_profiles`.

    Attributes:
        elements: how headers name elements: by "index" or "name", or all those of a "bus", an "area" or a "zone".
        day_first: whether 01/02/2030 is the first of February.
        day_rows: whether headers such as 1 to 24 are the hours of a day.
        hours: how long each step lasts, as in `Profiles`.
        capped: whether to cut a generator's MW at the net's `max_p_mw`.
        scale: multiplies all MW and Mvar, after that.
        decimal, separator, encoding: those of a text file.
    """

    elements: ElementKey | None = None
    day_first: bool | None = None
    day_rows: bool | None = None
    hours: float | None = None
    capped: bool | None = None
    scale: float | None = None
    decimal: Literal[".", ","] | None = None
    separator: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        choices = dict.fromkeys(("day_first", "day_rows", "capped"), (True, False))
        for name, allowed in {"elements": get_args(ElementKey), "decimal": (".", ","), **choices}.items():
            if (value := getattr(self, name)) is not None and value not in allowed:
                raise InputError(f"{name} must be {' or '.join(map(repr, allowed))}, not {value!r}")
        if self.scale is not None and not (isinstance(self.scale, Real) and math.isfinite(self.scale)):
            raise InputError(f"scale must be a number, not {self.scale!r}")


def read_profiles(source: Source, net: Any, **options: Any) -> Profiles:
    """Return the time series in CSV, TSV, workbook or Parquet files, for `plan(net, profiles=...)`.

    A table has a row for each step or each day, after a header. A column belongs to an element of `net`, or is
    shared by size among those of a bus, an area or a zone. One message in the log says all that was inferred.

    Args:
        source: a file or a list of files for each field of `Profiles`, as `{"load_mw": "demand.csv"}`. The field
            `available_mw` takes units by name, be they `gen` or `sgen`. Or files or a folder, in which the fields
            are the names of files, the names of sheets, or the start of headers, as in `load_mw 3`.
        net: the pandapower net, which is not changed.
        options: the fields of `ProfileOptions`, such as `elements`, `day_first` and `hours`.

    Raises:
        InputError: for gaps, unknown columns and whatever can be read in two ways, by the file's own rows and headers.
    """
    return read_together([(source, ProfileOptions(**options))], net)


def read_together(parts: Sequence[tuple[Source, ProfileOptions]], net: Any) -> Profiles:
    """As `read_profiles`, for sources that each have options of their own."""
    if not isinstance(getattr(net, "bus", None), pd.DataFrame):
        raise InputError(f"net must be a pandapower net, not {type(net).__name__}")
    stated = [options.hours for _, options in parts if options.hours is not None]
    if any(hours is not stated[0] and hours != stated[0] for hours in stated):
        raise InputError(f"hours must be the same for all tables, not {listing(stated)}")
    hours, findings, sheets = next(iter(stated), None), Findings(), list[Sheet]()
    columns: dict[tuple[str, int | None], np.ndarray] = {}
    implied = columns.copy()
    for source, options in parts:
        matcher = Matcher(net, options.elements)
        for field, table in tables_in(source, options.separator, options.encoding, options.decimal):
            if options.scale is None:
                table.refuse_unit_in_title()
            sheets.append(
                sheet := read_sheet(table, field, matcher, options.day_first, options.day_rows, hours, findings)
            )
            if not findings.problems and (difference := _other_steps(sheet.steps, sheets[0])):
                findings.add(table.place, None, None, f"{difference}; all tables need the same")
            for position, target, values in _scaled(sheet, net, options):
                if not target.is_implied and target[:2] in columns:
                    findings.add(table.place, None, table.headers[position], f"{target} is given twice; remove one")
                (implied if target.is_implied else columns)[target.field, target.element] = values
            sheet.release()
    findings.raise_problems()
    if not any(field != "hours" for field, _ in columns):
        raise InputError(f"{parts[0][0]}: no time series were found; the fields are {', '.join(FIELDS)}")
    steps = sheets[0].steps
    hours = hours if hours is not None else next(filter(None, (sheet.steps.hours for sheet in sheets)), None)
    profiles = Profiles(**({"hours": hours} | _by_field(implied | columns, steps.index, net)))
    give_account(sheets, profiles.hours)
    return profiles


def _scaled(sheet: Sheet, net: Any, options: ProfileOptions) -> list[tuple[int, Target, np.ndarray]]:
    scaled, cut = [], dict[str, None]()
    largest = {name: pd.Series(numbers(net[name], "max_p_mw", np.inf), net[name].index) for name in ("gen", "sgen")}
    for position, targets in sheet.targets.items():
        for target in targets:
            values, name = sheet.values[position] * target.factor, FIELDS[target.field]
            is_capped = options.capped and name in largest and target.field.endswith("_mw")
            if is_capped and (values > (most := largest[name][target.element])).any():
                values, cut[sheet.table.headers[position]] = np.minimum(values, most), None
            if options.scale is not None and target.field.endswith(("_mw", "_mvar")):
                values = values * options.scale
            scaled.append((position, target, values))
    if cut:
        sheet.table.notes.append(f"cut {listing(cut)} at max_p_mw")
    return scaled


def _other_steps(steps: Steps, first: Sheet) -> str:
    index, expected, place = steps.index, first.steps.index, first.table.place
    if len(index) == len(expected) and (index == expected).all():
        return ""
    differs = next((k for k, (own, other) in enumerate(zip(index, expected, strict=False)) if own != other), None)
    if differs is None:
        return f"it has {len(index):,} steps and {place} has {len(expected):,}"
    return f"step {differs + 1} is {index[differs]} here and {expected[differs]} in {place}"


def _by_field(columns: dict[tuple[str, int | None], np.ndarray], index: pd.Index, net: Any) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for field in dict.fromkeys(field for field, _ in columns):
        own = {element: values for (name, element), values in columns.items() if name == field}
        if list(own) == [None]:
            fields[field] = pd.Series(own[None], index)
            continue
        if (shared := own.pop(None, None)) is not None:  # holds for those without a column of their own
            own = dict.fromkeys(net[FIELDS[field]].index, shared) | own
        fields[field] = pd.DataFrame(own, index)
    return fields
