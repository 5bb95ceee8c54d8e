"""Candidate tables from text files and workbooks."""

from __future__ import annotations

import copy
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from pp_tnep.errors import InputError, Problem
from pp_tnep.tables.reading.projects.candidates import COLUMNS, check_candidates
from pp_tnep.tables.reading.projects.shunts import check_shunt_candidates

from ..files import FilePath, decode, read_unpacked
from .buses import BusFinder, BusKey
from .cells import MAX_SHEET_BYTES, text_sheets
from .forms import complete_candidates, complete_shunt_candidates
from .layout import checked_renames, find_layout
from .values import Reading, read_values
from .vocabulary import CANDIDATES, SHUNT_CANDIDATES, Vocabulary
from .workbook import is_workbook, workbook_sheets

logger = logging.getLogger(__name__)

_GRID_FILES = (".m", ".mat", ".json", ".nc", ".raw", ".rawx", ".uct", ".toml")
_COUNTS = {"max_circuits": 1, "max_steps": 1, "earliest_stage": 0, "committed": 0}  # with their defaults


@dataclass(frozen=True, kw_only=True)
class SheetOptions:
    """How to read a sheet where the file does not tell. These are the keywords of both readers.

    Attributes:
        sheet: a workbook's sheet, by name or by position from 0.
        columns: by the sheet's header, the column that it holds, such as `{"Von": "from_bus", "Länge": "length_mi"}`.
            None drops a column.
        buses: whether buses are given by "index" or by "name".
        decimal: the decimal mark of numbers that are stored as text.
        separator, encoding: those of a text file.
    """

    sheet: str | int | None = None
    columns: Mapping[str, str | None] | None = None
    buses: BusKey | None = None
    decimal: Literal[".", ","] | None = None
    separator: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.buses not in (None, "index", "name"):
            raise InputError(f"buses must be 'index' or 'name', not {self.buses!r}")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}")


def read_candidates(path: FilePath, net: Any, **options: Any) -> pd.DataFrame:
    """Return the candidate table in a text file or a workbook, checked against `net`, which is not changed.

    The header, separator, decimal mark, encoding and sheet are found from the file. Values are converted from the
    units in their headers. Whatever is assumed or left out is logged as a warning.

    Args:
        path: the file.
        net: the pandapower net whose buses the file names, by index or by name.
        options: `sheet`, `columns`, `buses`, `decimal`, `separator` and `encoding`; see `SheetOptions`.

    Raises:
        InputError: listing every problem by the file's own rows and headers, also where the file is ambiguous.
    """
    reading = _read(path, net, CANDIDATES, SheetOptions(**options))
    complete_candidates(reading, net)
    return _finish(reading, lambda table: check_candidates(net, table))


def read_shunt_candidates(path: FilePath, net: Any, **options: Any) -> pd.DataFrame:
    """Return the table for `net.tnep_shunt_candidate` in a file, which is read as by `read_candidates`."""
    reading = _read(path, net, SHUNT_CANDIDATES, SheetOptions(**options))
    complete_shunt_candidates(reading)
    trial = copy.copy(net)  # shares the tables

    def check(table: pd.DataFrame) -> None:
        trial["tnep_shunt_candidate"] = table
        check_shunt_candidates(trial)

    return _finish(reading, check)


def _read(path: FilePath, net: Any, vocabulary: Vocabulary, options: SheetOptions) -> Reading:
    if not isinstance(getattr(net, "bus", None), pd.DataFrame):
        raise InputError(f"net must be a pandapower net, not {type(net).__name__}")
    if Path(path).suffix.lower() in _GRID_FILES:
        raise InputError(f"{path} is a grid or study file, and {vocabulary.what} are read from CSV, TSV or Excel")
    renames = checked_renames(options.columns, vocabulary)
    data, source = read_unpacked(path, MAX_SHEET_BYTES), str(path)
    if is_workbook(data):
        sheets = workbook_sheets(data, source)
    else:
        sheets = text_sheets(decode(data, source, options.encoding), source, options.separator)
    layout = find_layout(sheets, options.sheet, vocabulary, renames)
    return read_values(layout, vocabulary, BusFinder(net.bus), options.decimal, options.buses)


def _finish(reading: Reading, check: Callable[[pd.DataFrame], object]) -> pd.DataFrame:
    table = reading.table
    labels = _labels(table)
    for column in table.columns.intersection(list(_COUNTS)):
        table[column] = table[column].fillna(_COUNTS[column])
    if "in_service" in table:
        table["in_service"] = table["in_service"] != 0
        if len(table) and not table["in_service"].any():
            header = reading.columns["in_service"].header
            reading.doubts.append(f"{header!r} puts every row out of service; drop it if it means 'not built yet'")
    _add_table_problems(reading, check)
    if reading.problems:
        raise InputError(sorted(reading.problems, key=lambda problem: problem.row or 0))
    if reading.assumed:
        reading.doubts.append(f"for want of a unit, read {', '.join(reading.assumed)}")
    for doubt in reading.doubts:
        logger.warning("%s: %s", reading.layout.sheet.place, doubt)
    whole = table.columns.intersection(["bus", "from_bus", "to_bus", *_COUNTS])
    order = [
        column for column in dict.fromkeys(["name", "bus", "bus_name", "q_mvar", *COLUMNS, *table]) if column in table
    ]
    return table[order].astype(dict.fromkeys(whole, "int64")).set_axis(labels)


def _labels(table: pd.DataFrame) -> pd.Index:
    """Keep the sheet's own numbering of candidates, so that results refer to it. Other labels are names."""
    if "index" in table:
        labels = table.pop("index")
        if labels.is_unique and labels.str.fullmatch("[0-9]{1,15}").eq(True).all():
            return pd.Index(labels.astype("int64").to_numpy())
        table["name"] = table["name"].combine_first(labels) if "name" in table else labels
    return pd.RangeIndex(len(table))


def _add_table_problems(reading: Reading, check: Callable[[pd.DataFrame], object]) -> None:
    """Add what the table's own check finds, but not what only follows from a problem already noted."""
    if any(problem.row is None for problem in reading.problems):
        return
    noted = {problem.row for problem in reading.problems}
    try:
        check(reading.table.drop(index=list(noted), errors="ignore"))
    except InputError as error:
        for problem in error.problems or [Problem("", None, None, str(error))]:
            reading.refuse(problem.row, problem.column, problem.message)
