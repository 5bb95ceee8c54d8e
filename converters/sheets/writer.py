"""Tables as CSV, TSV and Excel files, in which text stays text."""

from __future__ import annotations

import csv
import errno
import io
import math
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_tnep.atomic import atomic_write
from pp_tnep.errors import InputError

from ..files import FilePath
from .cells import FORMULA_STARTS

SHEET_SUFFIXES = (".csv", ".tsv", ".xlsx")
_EXCEL_ROWS = 1_048_576
_EXCEL_CHARACTERS = 32_767


def write_candidates(candidates: pd.DataFrame, path: FilePath, net: Any = None) -> None:
    """Write a table of candidates or shunt candidates as .csv, .tsv or .xlsx, for editing and reading back.

    With `net`, the buses' names are written beside their indices.
    """
    table = candidates.rename_axis("candidate").reset_index()
    for end in ("bus", "from_bus", "to_bus"):
        if net is not None and end in table and f"{end}_name" not in table and net.bus["name"].notna().any():
            table.insert(table.columns.get_loc(end) + 1, f"{end}_name", table[end].map(net.bus["name"]))
    write_tables({"shunt candidates" if "bus" in table else "candidates": table}, path)


def write_tables(tables: Mapping[str, pd.DataFrame], path: FilePath) -> None:
    """Write each table as a sheet of a workbook, or the first one as a text file. Indices are not written."""
    suffix = Path(path).suffix.lower()
    if suffix not in SHEET_SUFFIXES:
        raise InputError(f"cannot write {path}: a sheet's suffix is one of {', '.join(SHEET_SUFFIXES)}")
    with atomic_write(path) as draft:
        if suffix == ".xlsx":
            _write_workbook(tables, draft)
        else:
            _write_text(next(iter(tables.values())), draft, "," if suffix == ".csv" else "\t")


def _rows(table: pd.DataFrame) -> Iterator[list[Any]]:
    yield [str(column) for column in table.columns]
    for row in table.itertuples(index=False, name=None):
        yield [_plain(value) for value in row]


def _plain(value: Any) -> str | float | None:
    value = value.item() if isinstance(value, np.generic) else value
    if pd.isna(value) is True:
        return None
    return value if isinstance(value, int | float) else str(value)


def _write_text(table: pd.DataFrame, path: Path, separator: str) -> None:
    # Excel takes a file for UTF-8 only if it has a byte-order mark.
    with path.open("w", encoding="utf-8-sig", errors="replace", newline="") as stream:
        writer = csv.writer(stream, delimiter=separator)
        for row in _rows(table):
            writer.writerow(_text_cell(value) for value in row)


def _text_cell(value: str | float | None) -> str | float | None:
    if isinstance(value, str):
        return "'" + value if value.lstrip("' ").startswith(FORMULA_STARTS) else value
    if isinstance(value, float) and abs(value) >= 1 and len(repr(value).partition(".")[2]) == 3:
        return f"{value!r}0"  # 1.234 could be read as 1234
    return value


def _write_workbook(tables: Mapping[str, pd.DataFrame], path: Path) -> None:
    from lxml.etree import SerialisationError
    from openpyxl import Workbook

    for name, table in tables.items():
        if len(table) >= _EXCEL_ROWS:
            raise InputError(f"cannot write {path.name}: the table {name} has more rows than Excel holds; write .json")
    workbook, packed = Workbook(write_only=True), io.BytesIO()
    try:
        _fill(workbook, tables)
        workbook.save(packed)
    except SerialisationError as error:  # lxml's name for an OSError, such as IO_ENOSPC
        code = getattr(errno, str(error).removeprefix("IO_"), errno.EIO)
        raise OSError(code, f"{os.strerror(code)} (its sheets are drafted in {tempfile.gettempdir()})") from error
    finally:
        _drop_drafts(workbook)
    path.write_bytes(packed.getvalue())


def _drop_drafts(workbook: Any) -> None:
    """openpyxl streams each sheet to a temporary file. After a failure it keeps those open, and the disk full."""
    for worksheet in workbook.worksheets:
        if (writer := worksheet._writer) is not None:
            for step in (getattr(worksheet._rows, "close", bool), writer.close, writer.cleanup):
                with suppress(Exception):
                    step()


def _fill(workbook: Any, tables: Mapping[str, pd.DataFrame]) -> None:
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    for name, table in tables.items():
        worksheet = workbook.create_sheet(name[:31])
        worksheet.freeze_panes = "A2"
        for k, column in enumerate(table.columns, 1):
            widest = max(len(str(value)) for value in [column, *table[column].head(200)])
            worksheet.column_dimensions[get_column_letter(k)].width = min(widest, 50) + 2
        rows = ([_workbook_cell(worksheet, value) for value in row] for row in _rows(table))
        header = next(rows)
        for cell in header:
            cell.font = Font(bold=True)
        worksheet.append(header)
        for row in rows:
            worksheet.append(row)


def _workbook_cell(worksheet: Any, value: str | float | None) -> Any:
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if not isinstance(value, str) and (value is None or math.isfinite(value)):
        return value
    cell = WriteOnlyCell(worksheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value))[:_EXCEL_CHARACTERS])
    cell.data_type = "s"  # openpyxl takes "=1+1" for a formula and "#N/A" for an error
    if cell.value.startswith(FORMULA_STARTS):
        cell.quotePrefix = True  # so that it stays text when someone edits it
    return cell
