"""A plan to start from: a saved result, or a sheet of what is built."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import pandapower as pp
import pandas as pd

from pp_tnep.errors import InputError, Problem

from ..files import FilePath, decode, read_unpacked
from ..sheets.cells import MAX_SHEET_BYTES, Row, Sheet, as_text, fold, quoted, text_sheets, within_limits
from ..sheets.workbook import is_workbook, workbook_sheets
from ..sheets.writer import SHEET_SUFFIXES

_NEEDED = ("candidate", "circuits")
_WHOLE = (*_NEEDED, "stage", "from_bus", "to_bus")
_MOST_DIGITS = 15


def read_built(path: FilePath) -> pd.DataFrame | None:
    """Return the table that `write_plan` writes, or one with its columns `candidate` and `circuits`.

    None if the file may be a saved result instead.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in SHEET_SUFFIXES:
        return None
    data, source = read_unpacked(path, MAX_SHEET_BYTES), str(path)
    sheets = workbook_sheets(data, source) if is_workbook(data) else text_sheets(decode(data, source, None), source)
    if any(sheet.name == "res_tnep_built" for sheet in sheets):
        return None
    for sheet in sheets:
        rows = within_limits(sheet.rows(), sheet.place)
        cells = next(rows, Row(0, {})).cells
        headers = {column: "_".join(fold(as_text(cell)).split()) for column, cell in cells.items()}
        if set(_NEEDED) <= set(headers.values()):
            return _table(sheet, headers, rows)
    raise InputError(f"{source} holds no plan: its first row must name the columns candidate and circuits")


def _table(sheet: Sheet, headers: dict[int, str], rows: Iterator[Row]) -> pd.DataFrame:
    names = [name for name in headers.values() if name in (*_WHOLE, "element")]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"{sheet.place} has the column {twice[0]} twice")
    records, problems = [], []
    for row in rows:
        cells = {headers[column]: as_text(cell) for column, cell in row.cells.items() if headers.get(column) in names}
        record: dict[str, object] = {"element": cells.get("element", "")}
        for name in _WHOLE:
            digits = cells.get(name, "").removesuffix(".0")
            if digits.isascii() and digits.isdecimal() and len(digits) <= _MOST_DIGITS:
                record[name] = int(digits)
            elif digits or name in _NEEDED or (name == "stage" and name in names):
                problems.append(Problem(sheet.place, row.number, name, f"must be a whole number, not {quoted(digits)}"))
        records.append({"stage": 0} | record)
    if problems:
        raise InputError(problems)
    return pd.DataFrame(records, columns=list(dict.fromkeys(["stage", *names])))


def checked_result(net: pp.pandapowerNet, source: FilePath) -> pp.pandapowerNet:
    if "res_tnep" not in net:
        raise InputError(f"{source} holds a grid, not a plan; save one with 'pp-tnep plan {source} --output plan.json'")
    return net
