"""Workbooks. An .xlsx is streamed row by row, so that neither a declared size nor compression decides the work."""

from __future__ import annotations

import datetime
import inspect
import io
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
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
_TWO_LETTER_COLUMNS = 702

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_MERGED = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7})"')
_HIDDEN_ROW = re.compile(rb'row r="(\d{1,7})"[^<>]* hidden="(?:1|true)"')
_SAVE_AS = "open it in a spreadsheet program and save it as .xlsx or .csv"
_NOT_CALCULATED = Unreadable("its formula has no saved result: open the file in a spreadsheet program and save it")


def is_workbook(data: bytes) -> bool:
    """Tell by content, since programs give text the suffix .xls and people give workbooks the suffix .csv."""
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def workbook_sheets(data: bytes, source: str) -> list[Sheet]:
    with _reading(source):
        if not data.startswith(b"PK") or "content.xml" in zipfile.ZipFile(io.BytesIO(data)).namelist():
            return [
                Sheet(grid.place, partial(_grid_rows, grid), grid.name, grid.hidden, knows_formats=False)
                for grid in workbook_grids(data, source)
            ]
        _check_archive(zipfile.ZipFile(io.BytesIO(data)), source)
        worksheets = _open(data, results=True).worksheets
    sheets = []
    for worksheet in worksheets:
        place = f"{source}, sheet {worksheet.title!r}"
        rows = partial(_rows, worksheet, data, place)
        sheets.append(Sheet(place, rows, worksheet.title, hidden=worksheet.sheet_state != "visible"))
    return sheets


@dataclass(frozen=True)
class Grid:
    """A worksheet's bare values, from cell A1. An empty cell, and one that holds an error, is ""."""

    place: str
    name: str
    hidden: bool
    _load: Callable[[], Any]

    def read(self) -> tuple[list[list[Any]], list[Any]]:
        """The rows, and the first and last (row, column) of each merged cell, which an .ods file does not tell."""
        from python_calamine import CalamineError

        with _reading(self.place):
            sheet, merges = self._load(), None
            with suppress(CalamineError):
                merges = sheet.merged_cell_ranges
            return sheet.to_python(skip_empty_area=False), merges or []


def _with_merged_cells(book: Any, name: str) -> Any:
    """Older releases of calamine always load them. Newer ones want to be asked, and refuse for an .ods file."""
    if "load_merged_cells" not in inspect.signature(book.get_sheet_by_name).parameters:
        return book.get_sheet_by_name(name)
    from python_calamine import CalamineError

    try:
        return book.get_sheet_by_name(name, load_merged_cells=True)
    except CalamineError:
        return book.get_sheet_by_name(name, load_merged_cells=False)


def workbook_grids(data: bytes, source: str) -> list[Grid]:
    """The sheets of an .xlsx, .xls or .ods file. This is far quicker than `workbook_sheets`, but blind to formats."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    if data.startswith(b"\xd0") and "EncryptedPackage".encode("utf-16-le") in data:
        raise InputError(f"{source} is a password-protected workbook: {_SAVE_AS}, without a password")
    with _reading(source):
        if data.startswith(b"PK"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            _check_archive(archive, source)
            _check_spread(archive, source)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    return [
        Grid(
            f"{source}, sheet {sheet.name!r}",
            sheet.name,
            sheet.visible != SheetVisibleEnum.Visible,
            partial(_with_merged_cells, book, sheet.name),
        )
        for sheet in book.sheets_metadata
        if sheet.typ == SheetTypeEnum.WorkSheet
    ]


def _grid_rows(grid: Grid) -> Iterator[Row]:
    values, merges = grid.read()
    for (first, column), (last, _) in merges:
        for below in values[first + 1 : last + 1]:
            if column < len(below) and any(cell != "" for cell in below):
                below[column] = values[first][column]
    for number, row in enumerate(values, 1):
        if cells := {column: value for column, cell in enumerate(row) if (value := _plain(cell)) != ""}:
            yield Row(number, cells)


def _check_spread(archive: zipfile.ZipFile, source: str) -> None:
    """A grid holds every cell up to the last that is filled, so a stray one far away would take all memory."""
    for name in archive.namelist():
        if name == "content.xml":
            spread = _ods_spread(archive.read(name))
        elif re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
            spread = _xlsx_spread(archive.read(name))
        else:
            continue
        if spread > max(MAX_CELLS, archive.getinfo(name).file_size):
            raise InputError(f"{source} spans more than the limit of {MAX_CELLS:,} cells: delete the stray ones")


def _xlsx_spread(xml: bytes) -> int:
    from openpyxl.utils import column_index_from_string

    last_value = max(xml.rfind(b"v>"), xml.rfind(b"is>"))
    last_row = max(map(int, re.findall(rb'row r="(\d{1,9})"', xml[: max(last_value, 0)])), default=0)
    far = re.findall(rb' r="([A-Z]{3})\d+"[^<>/]*>', xml)
    return last_row * (column_index_from_string(max(far).decode()) if far else _TWO_LETTER_COLUMNS)


def _ods_spread(xml: bytes) -> int:
    """Runs of equal rows and cells are stored once, with their number."""
    spread = 0
    for table in re.split(rb"<table:table[ >]", xml)[1:]:
        row = height = width = 0
        for text in re.split(rb"<table:table-row(?=[ >/])", table)[1:]:
            row, column = row + _repeats(text.partition(b">")[0]), 0
            for attributes in re.findall(rb"<table:(?:covered-)?table-cell([^<>]*)", text):
                column += _repeats(attributes)
                if b"value" in attributes:
                    height, width = row, max(width, column)
        spread += height * width
    return spread


def _repeats(attributes: bytes) -> int:
    count = re.search(rb"""-repeated=["'](\d{1,18})""", attributes)
    return int(count[1]) if count else 1


@contextmanager
def _reading(place: str) -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # each library fails in its own way, and calamine's panic is no Exception
        raise InputError(f"{place} is damaged, or is not a workbook ({error})") from error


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
    if "xl/workbook.bin" in names:
        raise InputError(f"{source} is a binary workbook (.xlsb): {_SAVE_AS}")
    if "[Content_Types].xml" not in names and "content.xml" not in names:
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
    if cell.data_type == "e":
        return Unreadable(f"it holds the error {cell.value}")
    if cell.data_type == "n" and "%" in re.sub(r'"[^"]*"|[\\_].', "", cell.number_format or ""):
        return Percent(round(100 * cell.value, 12))
    return _plain(cell.value)


def _plain(value: Any) -> Any:
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return Unreadable(f"it holds the date or time {value}: format the column as numbers or text and type it again")
    return clean(value) if isinstance(value, str) else value
