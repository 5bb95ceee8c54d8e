"""The cells of a file of time series, under their headers. Whole columns are parsed at once: there are millions."""

from __future__ import annotations

import datetime
import io
import re
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from statistics import median_low
from typing import Any

import numpy as np
import pandas as pd

from pp_tnep.errors import InputError

from ..files import MAX_FILE_BYTES, MB, FilePath, decode, read_bytes
from ..sheets.cells import Row, as_text, clean, fold, text_sheets
from ..sheets.numbers import Numbers, decimal_mark, parse
from ..sheets.workbook import Grid, is_workbook, workbook_grids

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".ods", ".parquet", ".pq")
MAX_VALUES = MAX_FILE_BYTES // 2

_SAMPLE_ROWS = 60
_SAMPLE_CELLS = 5000
_STEP_HEADER = re.compile(
    r"(?:|(?:utc|local|start)?(?:date|time|datetime|dateandtime|timestamp|timestep)(?:utc|local|cet|start)?|step|t|h"
    r"|snapshots?|index|unnamed0|year|month|day|hour|hourending|he|minute|period|mtu|label|scenario"
    r"|datum|zeit|uhrzeit|zeitstempel|stunde|fecha|fechahora|data|datahora|hora|heure)"
)
_DATE = re.compile(r"\d{1,4}([-./])\d{1,2}\1\d{1,4}|\d{1,2}:\d\d")
_UNIT_CELL = re.compile(r"[(\[]?([kmg]?wh?|[km]var?|p\.?u\.?|%|h|-)[)\]]?", re.IGNORECASE)
_REMARK = re.compile(r"(?:grand )?(?:totals?|sum|summe|som[am]|suma|mean|average|source|notes?)\b|#|//", re.IGNORECASE)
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

    def __post_init__(self) -> None:
        self.cells = self.cells.dropna(how="all")
        self.headers += [""] * (self.cells.shape[1] - len(self.headers))
        filled = self.cells.notna().any().reindex(range(len(self.headers)), fill_value=False)
        used = [position for position, header in enumerate(self.headers) if header or filled[position]]
        self.cells = self.cells.reindex(columns=used)
        if len(self.cells) and self.cells[used[0]].dtype == object:
            remark = self.cells[used[0]].map(lambda cell: isinstance(cell, str) and bool(_REMARK.match(cell)))
            self.cells = self.cells[~remark]
        if self.cells.empty:
            raise InputError(f"{self.place}: there is nothing under the header")
        count = next((k for k, position in enumerate(used) if not self._gives_step(position, k == 0)), len(used))
        self.step_columns, self.value_columns = used[:count], used[count:]

    def _gives_step(self, position: int, first: bool) -> bool:
        header, cell = step_word(self.headers[position]), self.cells[position].iloc[0]
        is_time = isinstance(cell, datetime.date | datetime.time) or (isinstance(cell, str) and _DATE.match(cell))
        return bool(is_time or (_STEP_HEADER.fullmatch(header) and (first or len(header) > 1)))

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


def step_word(header: str) -> str:
    return re.sub(r"[\W_]+", "", fold(re.sub(r"[(\[].*", "", header[:100]) or header[:100]))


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
    data, source = read_bytes(path), str(path)
    if data.startswith(b"PAR1"):
        return [("", partial(_parquet_table, data, source, decimal))]
    if not is_workbook(data):
        return [("", partial(_text_table, decode(data, source, encoding), source, separator, decimal))]
    grids = workbook_grids(data, source)
    if not grids:
        raise InputError(f"{source} has no worksheet")
    return [(grid.name, partial(_grid_table, grid, decimal)) for grid in [g for g in grids if not g.hidden] or grids]


def _header(rows: list[Row], place: str) -> tuple[list[str], int]:
    """The headers, and the number of the last row that they take. Titles above them are narrower than the table."""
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
        return with_units, rows[k + 1].number
    return headers, rows[k].number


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
    headers, last = _header(rows, source)
    sample = (parse(cell) for row in rows if row.number > last for cell in row.cells.values())
    mark = decimal or decimal_mark(filter(None, islice(sample, _SAMPLE_CELLS)), separator)
    width = max(row.width or 0 for row in rows if row.number >= last)
    last = next((row.number - 1 for row in rows if row.number > last), last)  # a header may hold line breaks
    body = text.split("\n", last)[last:] or [""]
    too_wide = f"it has more cells than the header's {len(headers)}"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("error", pd.errors.ParserWarning)
            cells = pd.read_csv(
                io.BytesIO(body[0].encode()),
                sep=separator,
                names=range(width),
                index_col=False,
                skipinitialspace=True,
                skip_blank_lines=False,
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
    return RawTable(source, "", headers, cells, separator, mark)


def _regularity(rows: list[Row], separator: str) -> tuple[bool, bool, bool]:
    """Under the right separator, a header is as wide as the rows below it. A comma may also be a decimal mark."""
    widths = Counter(row.width for row in rows)
    width = widths.most_common(1)[0][0] if rows else 0
    first = next((row for row in rows if row.width == width), None)
    headed = first is not None and (first is rows[0] or 0 not in first.cells or not re.match(r"-?\d", first.cells[0]))
    return bool(width and width > 1 and headed), separator in ";\t|" and width != 1, separator != " "


def _grid_table(grid: Grid, decimal: str | None) -> RawTable:
    values = grid.read()[0]
    rows = (Row(number, {k: cell for k, cell in enumerate(row) if cell != ""}) for number, row in enumerate(values, 1))
    headers, last = _header(list(islice((row for row in rows if row.cells), _SAMPLE_ROWS)), grid.place)
    cells = pd.DataFrame(values[last:], index=range(last + 1, len(values) + 1))
    for position in cells.columns[cells.dtypes == "object"]:
        cells[position] = cells[position].mask(cells[position] == "")
    return RawTable(grid.place, grid.name, list(map(clean, headers)), cells, decimal=decimal)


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
    steps = frame.index.to_flat_index()
    cells = frame.set_axis(range(1, len(headers) + 1), axis=1).set_axis(range(1, len(frame) + 1))
    cells.insert(0, 0, steps)
    return RawTable(source, "", ["", *headers], cells, decimal=decimal)
