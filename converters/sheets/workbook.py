"""Excel workbooks, streamed row by row, so that neither a declared size nor compression decides the work done."""

from __future__ import annotations

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import repeat
from typing import Any

from pp_tnep.errors import InputError

from ..files import MB
from .cells import MAX_CELLS, Percent, Row, Sheet, Unreadable, clean

MAX_UNPACKED_BYTES = 300 * MB
MAX_PACKING_RATIO = 200  # worksheets pack 5 to 30 times
MAX_PARTS = 10_000
_LAST_ROW = 1_048_576

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_MERGED = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7})"')
_HIDDEN_ROW = re.compile(rb'row r="(\d{1,7})"[^<>]* hidden="(?:1|true)"')
_SAVE_AS = "open it in a spreadsheet program and save it as .xlsx or .csv"
_NOT_CALCULATED = Unreadable("its formula has no saved result: open the file in a spreadsheet program and save it")


def is_workbook(data: bytes) -> bool:
    """Tell by content, since programs give text the suffix .xls and people give workbooks the suffix .csv."""
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def workbook_sheets(data: bytes, source: str) -> list[Sheet]:
    if not data.startswith(b"PK"):
        raise InputError(f"{source} is an old (.xls) or password-protected workbook: {_SAVE_AS}, without a password")
    with _reading(source):
        _check_archive(zipfile.ZipFile(io.BytesIO(data)), source)
        worksheets = _open(data, results=True).worksheets
    sheets = []
    for worksheet in worksheets:
        place = f"{source}, sheet {worksheet.title!r}"
        rows = partial(_rows, worksheet, data, place)
        sheets.append(Sheet(place, rows, worksheet.title, hidden=worksheet.sheet_state != "visible"))
    return sheets


@contextmanager
def _reading(place: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib, the XML parser and openpyxl each fail in their own way
        raise InputError(f"{place} is damaged, or is not an Excel workbook ({error})") from error


def _check_archive(archive: zipfile.ZipFile, source: str) -> None:
    """zipfile unpacks no more than a part declares, so the declared sizes can be trusted."""
    parts = archive.infolist()
    unpacked = sum(part.file_size for part in parts)
    limit = min(MAX_UNPACKED_BYTES, 10 * MB + MAX_PACKING_RATIO * sum(part.compress_size for part in parts))
    if unpacked > limit:
        raise InputError(f"{source} unpacks to {unpacked / MB:.0f} MB, more than the limit of {limit / MB:.0f} MB")
    if len(parts) > MAX_PARTS:
        raise InputError(f"{source} has more than the limit of {MAX_PARTS:,} parts")
    names = archive.namelist()
    if "content.xml" in names or "xl/workbook.bin" in names:
        raise InputError(f"{source} is an OpenDocument (.ods) or binary (.xlsb) workbook: {_SAVE_AS}")
    if "[Content_Types].xml" not in names:
        raise InputError(f"{source} is a zip archive, not a workbook: unpack it first")
    for name in names:
        if name.endswith((".xml", ".rels")) and b"<!ENTITY" in archive.read(name).replace(b"\0", b""):
            raise InputError(f"{source} defines XML entities, which can expand without limit: {_SAVE_AS}")


def _open(data: bytes, *, results: bool) -> Any:
    import openpyxl

    return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results, keep_links=False)


def _rows(worksheet: Any, data: bytes, place: str) -> Iterator[Row]:
    with _reading(place):
        # In streaming mode openpyxl tells nothing of merged cells and hidden rows, nor where a sheet is stored.
        archive = zipfile.ZipFile(io.BytesIO(data))
        xml = archive.read(worksheet._worksheet_path)
        hidden = {int(number) for number in _HIDDEN_ROW.findall(xml)}
        merges = _merged_downwards(xml)
        formulas: Iterator[Any] = repeat(None)
        if _FORMULA.search(xml):
            formulas = _stream(_open(data, results=False)[worksheet.title])
        # Libraries that cannot calculate store 0 as each formula's result, and ask for a calculation on opening.
        stale = "xl/workbook.xml" in archive.namelist() and b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")

        visited = 0
        spans: dict[int, tuple[int, Any]] = {}  # by column: the last row of a merged cell, and its value
        for number, (results, written) in enumerate(zip(_stream(worksheet), formulas, strict=False), 1):
            visited += len(results) + len(spans)
            if number > _LAST_ROW or visited > MAX_CELLS:
                raise InputError(f"{place} spans more than the limit of {_LAST_ROW:,} rows or {MAX_CELLS:,} cells")
            cells = {}
            for column, cell in enumerate(results):
                if written and written[column].data_type == "f" and _lacks_result(cell, stale):
                    cells[column] = _NOT_CALCULATED
                elif cell.value is not None and (value := _value(cell)) != "":
                    cells[column] = value
            if cells:
                spans = {column: span for column, span in spans.items() if span[0] >= number}
                above = {column: value for column, (_, value) in spans.items()}
                spans |= {column: (last, cells[column]) for column, last in merges.get(number, ()) if column in cells}
                yield Row(number, dict(sorted((above | cells).items())), hidden=number in hidden)


def _stream(worksheet: Any) -> Iterator[Any]:
    worksheet.reset_dimensions()  # the declared size may be far too large, or too small
    return worksheet.iter_rows()


def _merged_downwards(xml: bytes) -> dict[int, list[tuple[int, int]]]:
    """Return the column and last row of each merged cell, by its first row."""
    from openpyxl.utils import column_index_from_string

    merges: dict[int, list[tuple[int, int]]] = {}
    for letters, first, last in _MERGED.findall(xml):
        merges.setdefault(int(first), []).append((column_index_from_string(letters.decode()) - 1, int(last)))
    return merges


def _lacks_result(cell: Any, stale: bool) -> bool:
    return cell.data_type == "n" and (cell.value is None or (stale and cell.value == 0))


def _value(cell: Any) -> Any:
    value = cell.value
    if cell.data_type == "e":
        return Unreadable(f"it holds the error {value}")
    if isinstance(value, str):
        return clean(value)
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return Unreadable(f"it holds the date or time {value}: format the column as numbers or text and type it again")
    if cell.data_type == "n" and "%" in re.sub(r'"[^"]*"|[\\_].', "", cell.number_format or ""):
        return Percent(round(100 * value, 12))
    return value
