"""The cells of CSV files and workbooks, before any meaning is given to them."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from pp_tnep.errors import InputError

from ..files import MB

MAX_SHEET_BYTES = 100 * MB
MAX_ROWS = 500_000
MAX_COLUMNS = 16_384  # as in Excel
MAX_CELLS = 20_000_000

SEPARATORS = (",", ";", "\t", "|", " ")
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\xad"))


@dataclass(frozen=True)
class Unreadable:
    """A cell without a usable value. It is a problem only in a column that is read."""

    reason: str


@dataclass(frozen=True)
class Percent:
    """A workbook's number that is shown as a percentage: `value` is 80 for 80 %."""

    value: float


@dataclass(frozen=True)
class Row:
    number: int  # as an editor shows it, from 1
    cells: dict[int, Any]  # those that are not empty, by column from 0
    width: int | None = None  # the fields on a line of text, empty ones included
    hidden: bool = False


@dataclass(frozen=True)
class Sheet:
    """A worksheet, or a text file under one separator."""

    place: str  # names it in messages
    rows: Callable[[], Iterator[Row]]  # those that are not empty
    name: str = ""
    hidden: bool = False
    separator: str | None = None
    knows_formats: bool = True  # if not, a cell shown as 80 % is 0.8


def text_sheets(text: str, source: str, separator: str | None = None) -> list[Sheet]:
    """Return the file under each separator that it may have. The header decides between them."""
    if declared := re.match(r'"?sep=(.)"?[^\S\n]*(?=\n)', text, re.IGNORECASE):
        text, separator = text[declared.end() :], separator or declared[1]
    if separator in ("tab", r"\t"):
        separator = "\t"
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise InputError(f"the separator must be one character or 'tab', not {separator!r}")
    if text.lstrip().startswith("<"):
        raise InputError(f"{source} holds HTML or XML: open it in a spreadsheet program and save it as .xlsx or .csv")
    if text.count("\n") > 1_048_576:
        raise InputError(f"{source} has more than the limit of {MAX_ROWS:,} rows")
    separators = [separator] if separator else [mark for mark in SEPARATORS if mark in text] or [","]
    return [Sheet(source, partial(_text_rows, text, source, mark), separator=mark) for mark in separators]


def within_limits(rows: Iterator[Row], place: str) -> Iterator[Row]:
    cells = 0
    for count, row in enumerate(rows, 1):
        cells += len(row.cells)
        if count > MAX_ROWS or cells > MAX_CELLS:
            raise InputError(f"{place} has more than the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells")
        yield row


def clean(text: str) -> str:
    """Drop what copying and pasting leaves around a value."""
    return (text if text.isascii() else unicodedata.normalize("NFC", text.translate(_INVISIBLE))).strip()


def fold(text: str) -> str:
    """Return text in lower case, without accents and with single spaces."""
    letters = unicodedata.normalize("NFKD", text).casefold()
    return " ".join("".join(letter for letter in letters if not unicodedata.combining(letter)).split())


def as_text(cell: Any) -> str:
    """Return a cell as it would be typed: the number 7.0 is "7"."""
    if isinstance(cell, Percent):
        return f"{cell.value:g}%"
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def quoted(cell: Any) -> str:
    """Return a cell for a message: short, and with control characters spelled out."""
    text = as_text(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def column_letter(column: int) -> str:
    return (column_letter(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def _text_rows(text: str, source: str, separator: str) -> Iterator[Row]:
    if separator != " " and '" ' in text:
        text = re.sub(rf'" ++(?={re.escape(separator)}|\n|$)', '"', text)  # csv allows no padding after a quote
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    line = 1
    try:
        for fields in reader:
            if len(fields) > MAX_COLUMNS:
                raise InputError(f"{source}, row {line}: more than the limit of {MAX_COLUMNS:,} columns")
            if reader.line_num > line and any(_holds_rows(field, separator, len(fields)) for field in fields):
                raise csv.Error("one cell holds the rows that follow")
            if cells := {column: value for column, field in enumerate(fields) if (value := text_cell(field))}:
                yield Row(line, cells, len(fields))
            line = reader.line_num + 1
    except csv.Error as error:
        message = f"a quotation mark is misplaced or not closed, or a cell is too long ({error})"
        raise InputError(f"{source}, row {line}: {message}") from None


def _holds_rows(field: str, separator: str, width: int) -> bool:
    """Whether two stray quotation marks have swallowed the lines between them."""
    return "\n" in field and field.count(separator) >= max(width - 1, 3)


def text_cell(field: str) -> str:
    """Undo the two ways in which exports keep a spreadsheet program from evaluating text."""
    text = clean(field)
    if text.startswith("'") and text.lstrip("'").startswith(FORMULA_STARTS):
        return text[1:]
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1]
    return text
