"""The cells of a file of time series, under their headers. Whole columns are parsed at once: there are millions."""

from __future__ import annotations

import io
import re
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from statistics import median_low
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pp_tnep.errors import InputError, Problem

from ..files import MAX_FILE_BYTES, MB, FilePath, decode, read_unpacked
from ..sheets.cells import Row, as_text, clean, text_cell, text_sheets
from ..sheets.numbers import Numbers, decimal_mark, parse
from ..sheets.values import row_list
from ..sheets.workbook import Grid, is_workbook, workbook_grids
from .roles import role_named

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".ods", ".parquet", ".pq")
MAX_VALUES = MAX_FILE_BYTES // 2

_SAMPLE_ROWS = 60
_SAMPLE_CELLS = 5000
_UNIT_CELL = re.compile(r"[(\[]?([kmg]?wh?|[km]var?|p\.?u\.?|%|h|-)[)\]]?", re.IGNORECASE)
_NOT_GIVEN = {"", "-", "n/a", "#n/a", "na", "nan", "null", "none"}


@dataclass(eq=False)
class RawTable:
    """`cells` has the file's row numbers for its index, and positions for its columns, as `headers` has."""

    place: str
    name: str
    headers: list[str]
    cells: pd.DataFrame
    separator: str | None = None
    decimal: str | None = None
    above: Sequence[Row] = ()  # the header
    title: str = ""  # the names of the file and the sheet
    notes: list[str] = field(default_factory=list)  # what was inferred or left out
    is_plain: bool = True  # whether the headers left nothing to infer

    def __post_init__(self) -> None:
        self.headers += [""] * (self.cells.shape[1] - len(self.headers))
        filled = self.cells.notna().any().reindex(range(len(self.headers)), fill_value=False)
        used = [position for position, header in enumerate(self.headers) if header or filled[position]]
        self.cells = self.cells.reindex(columns=used)
        if len(used) == 1 and len(rows := self.cells.dropna().index) and np.ptp(rows) >= len(rows):
            self.notes.append("skipped empty rows between the values, which are then no steps")
        self.keep(self.cells.notna().any(axis=1).to_numpy())
        if self.above:
            self.notes.append(f"left out {row_list([row.number for row in self.above])} above the header")

    def keep(self, rows: np.ndarray) -> None:
        self.cells = (self.cells if rows.all() else self.cells[rows]).infer_objects(copy=False)
        if self.cells.empty:
            raise InputError(f"{self.place}: there is nothing under the header")

    def refuse(self, row: int | None, header: str | None, message: str) -> NoReturn:
        """`row` counts the cells' rows from 0."""
        number = None if row is None else int(self.cells.index[row])
        raise InputError([Problem(self.place, number, header or None, message)])

    def refuse_unit_in_title(self) -> None:
        title = " ".join(as_text(cell)[:500] for row in self.above for cell in islice(row.cells.values(), 50))
        unit = re.search(r"(?i)(?:\bin |[(\[]|units?\W+)([kg]w)\b", title)
        if unit and not any(re.search(r"(?i)\b[kmg]w\b", header) for header in self.headers):
            factor = 1e-3 if unit[1].lower() == "kw" else 1e3
            cure = f"put [{unit[1]}] in the headers, or give scale={factor:g} (or scale=1 if they are MW)"
            self.refuse(None, None, f"the title says {unit[1]}, and plain numbers are MW: {cure}")

    def block(self, positions: Sequence[int]) -> np.ndarray:
        """Rows x `positions`, as they stand."""
        return self.cells[list(positions)].to_numpy()

    def numbers(self, positions: Sequence[int]) -> tuple[np.ndarray, dict[tuple[int, int], str]]:
        """Steps x `positions`, with NaN for what is no number, and by step and column what is wrong with a cell."""
        values, faults = np.empty((len(self.cells), len(positions)), order="F"), {}
        mixed = {}
        for column, position in enumerate(positions):
            cells = self.cells[position].infer_objects()
            if cells.dtype.kind in "fiu":
                values[:, column] = cells.to_numpy(float, na_value=np.nan)
            else:
                mixed[column] = pd.factorize(cells.astype(object))
        texts = {cell for _, distinct in mixed.values() for cell in distinct if isinstance(cell, str)}
        reader = Numbers(map(clean, texts), self.decimal, self.separator)
        for column, (codes, distinct) in mixed.items():
            read, first_fault = np.full(len(distinct) + 1, np.nan), True
            for code, cell in enumerate(distinct):
                try:
                    read[code] = _number(reader, cell, self.headers[positions[column]])
                except ValueError as error:
                    if first_fault:
                        faults[int((codes == code).argmax()), column], first_fault = str(error), False
            values[:, column] = read[codes]
        return values, faults


def _number(reader: Numbers, cell: Any, header: str) -> float:
    cell = clean(cell) if isinstance(cell, str) else cell
    if isinstance(cell, str) and cell.lower() in _NOT_GIVEN:
        return np.nan
    value, unit = reader.read(cell)
    if unit == "%" and "%" not in header:
        return value / 100
    if unit and unit.lower() not in header.lower() and unit.lower() not in ("mw", "mvar"):
        raise ValueError(f"{cell!r} has a unit of its own: write plain numbers, and the unit in the header")
    return value


def raw_tables(
    path: FilePath, separator: str | None, encoding: str | None, decimal: str | None
) -> list[tuple[str, Callable[[], RawTable]]]:
    """The name of each sheet, and a function that reads it. The format is told by content."""
    data, source = read_unpacked(path), str(path)
    if data.startswith(b"PAR1"):
        return [("", partial(_parquet_table, data, source, decimal))]
    if not is_workbook(data):
        return [("", partial(_text_table, decode(data, source, encoding), source, separator, decimal))]
    grids = workbook_grids(data, source)
    if not grids:
        raise InputError(f"{source} has no worksheet")
    return [(grid.name, partial(_grid_table, grid, decimal)) for grid in [g for g in grids if not g.hidden] or grids]


def _header(rows: list[Row], place: str) -> tuple[list[str], int, list[Row]]:
    """The headers, the number of the last row that they take, and the titles above, which are narrower."""
    if not rows:
        raise InputError(f"{place} is empty")
    last = median_low(max(row.cells) for row in rows[len(rows) // 2 :])
    wide = (k for k, row in enumerate(rows) if max(row.cells) >= last and not str(row.cells.get(0)).startswith("# "))
    k = next(wide, 0)
    headers = [as_text(rows[k].cells.get(position, "")) for position in range(max(rows[k].cells) + 1)]
    below = {position: as_text(cell) for row in rows[k + 1 : k + 2] for position, cell in row.cells.items()}
    units = {position: unit[1] for position, cell in below.items() if (unit := _UNIT_CELL.fullmatch(cell))}
    if set(units.values()) - {"-"} and not any(re.search(r"\d", cell) for cell in below.values()):
        with_units = [f"{text} [{units[p]}]" if units.get(p, "-") != "-" else text for p, text in enumerate(headers)]
        return with_units, rows[k + 1].number, rows[:k]
    return headers, rows[k].number, rows[:k]


def _text_table(text: str, source: str, separator: str | None, decimal: str | None) -> RawTable:
    head = "\n".join(text.split("\n", 2 * _SAMPLE_ROWS)[: 2 * _SAMPLE_ROWS])
    samples: dict[str, list[Row]] = {}
    for sheet in text_sheets(head, source, separator):
        with suppress(InputError):  # quotation marks look misplaced under a wrong separator
            samples[sheet.separator or ","] = list(islice(sheet.rows(), _SAMPLE_ROWS))
    if not samples:
        raise InputError(f"{source}: a quotation mark is misplaced or not closed")
    separator = max(samples, key=lambda mark: _regularity(samples[mark], mark))
    if not _regularity(samples[separator], separator)[0] and len(samples) == 1 and separator in ", ":
        with suppress(InputError):  # one column, whose numbers or header hold the mark
            (sheet,) = text_sheets(head, source, ";")
            if (single := list(islice(sheet.rows(), _SAMPLE_ROWS))) and parse(as_text(single[-1].cells[0])):
                samples[separator := ";"] = single
    rows = samples[separator]
    headers, last, above = _header(rows, source)
    # 0100, 1.30 and a scenario named NA are not what pandas would make of them.
    verbatim = {position: _verbatim for position, header in enumerate(headers) if role_named(header)}
    data = (row.cells for row in rows if row.number > last)
    sample = (parse(cell) for cells in data for position, cell in cells.items() if position not in verbatim)
    mark = decimal or decimal_mark(filter(None, islice(sample, _SAMPLE_CELLS)), separator)
    width = max(row.width or 0 for row in rows if row.number >= last)
    last = next((row.number - 1 for row in rows if row.number > last), last)  # a header may hold line breaks
    body = text.split("\n", last)[last:] or [""]
    too_wide = f"it has more cells than the header's {len(headers)}"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("error", pd.errors.ParserWarning)
            warnings.filterwarnings("ignore", "Both a converter and dtype", pd.errors.ParserWarning)
            cells = pd.read_csv(
                io.BytesIO(body[0].encode()),
                sep=separator,
                names=range(width),
                index_col=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                converters={position: verbatim[position] for position in verbatim if position < width},
                decimal=mark if mark and mark != separator else ".",
                dtype=None if mark and mark != separator else str,  # pandas would take 1.234 for a fraction unasked
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        line = re.search(r"line (\d+)", str(error))
        where = f", row {int(line[1]) + last}" if line else ""
        raise InputError(f"{source}{where}: {too_wide}, or a quotation mark is not closed") from None
    cells = cells.set_axis(cells.index + last + 1)
    if (beyond := cells.iloc[:, len(headers) :].notna().any(axis=1)).any():
        raise InputError(f"{source}, row {beyond.idxmax()}: {too_wide}; put numbers that hold {separator!r} in quotes")
    return RawTable(source, "", headers, cells, separator, mark, above)


def _verbatim(cell: str) -> str | None:
    return text_cell(cell) or None


def _regularity(rows: list[Row], separator: str) -> tuple[bool, bool, bool]:
    """Under the right separator, a header is as wide as the rows below it. A comma may also be a decimal mark."""
    widths = Counter(row.width for row in reversed(rows))
    width = widths.most_common(1)[0][0] if rows else 0
    first = next((row for row in rows if row.width == width), None)
    headed = first is not None and (first is rows[0] or 0 not in first.cells or not re.match(r"-?\d", first.cells[0]))
    return bool(width and width > 1 and headed), separator in ";\t|" and width != 1, separator != " "


def _grid_table(grid: Grid, decimal: str | None) -> RawTable:
    values = grid.read()[0]
    rows = (Row(number, {k: cell for k, cell in enumerate(row) if cell != ""}) for number, row in enumerate(values, 1))
    headers, last, above = _header(list(islice((row for row in rows if row.cells), _SAMPLE_ROWS)), grid.place)
    cells = pd.DataFrame(values[last:], index=range(last + 1, len(values) + 1))
    for position in cells.columns[cells.dtypes == "object"]:
        cells[position] = cells[position].mask(cells[position] == "")
    return RawTable(grid.place, grid.name, list(map(clean, headers)), cells, decimal=decimal, above=above)


def _parquet_table(data: bytes, source: str, decimal: str | None) -> RawTable:
    try:
        import pyarrow.parquet
    except ImportError:
        raise InputError(f"{source} is a Parquet file, which needs the extra: pip install 'pp_tnep[parquet]'") from None
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        too_large = file.metadata.num_rows * file.metadata.num_columns > MAX_VALUES
        frame = None if too_large else file.read(use_threads=False).to_pandas(use_threads=False)
    except Exception as error:  # pyarrow has many kinds
        raise InputError(f"{source} is a damaged Parquet file ({error})") from error
    if frame is None:
        raise InputError(f"{source} holds more than the limit of {MAX_VALUES // MB} million values")
    headers = [" ".join(map(as_text, name)) if isinstance(name, tuple) else as_text(name) for name in frame.columns]
    steps = pd.DataFrame({k: frame.index.get_level_values(k) for k in range(frame.index.nlevels)})
    names = [name if role_named(name := as_text(level)) else "" for level in frame.index.names]
    cells = pd.concat([steps, frame.set_axis(range(len(headers)), axis=1).reset_index(drop=True)], axis=1)
    cells = cells.set_axis(range(cells.shape[1]), axis=1).set_axis(range(1, len(frame) + 1))
    return RawTable(source, "", [*names, *headers], cells, decimal=decimal)
