"""From the cells under a header to typed columns in the units of the candidate table."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import pandas as pd

from pp_tnep.errors import Problem

from .buses import BusFinder, BusKey
from .cells import Row, Unreadable, as_text, column_letter, fold, quoted, within_limits
from .headers import Meaning, is_money, nearest_header, squash, with_unit
from .layout import Column, Layout, how_to_map, is_header, is_words
from .numbers import Numbers
from .vocabulary import Vocabulary

_NOT_GIVEN = {"-", "--", "\u2013", "\u2014", "n/a", "n.a.", "na", "nan", "<na>", "null", "none", "n/d"}
_YES = {"true", "yes", "y", "x", "on", "active", "sim", "s", "si", "verdadeiro", "verdadero", "wahr", "ja", "vrai"}
_NO = {"false", "no", "n", "off", "inactive", "nao", "falso", "falsch", "nein", "faux"}
_REMARK = re.compile(r"(?:(?:grand |sub-?)?totals?|totais|sum|som[am]|suma|source|fonte|fuente|not[ea]s?|obs)\b|#|//")
_NUMERIC = ("number", "money", "count")
_LIKELY_FRACTION = 1.5


@dataclass
class Reading:
    """A table on its way in, indexed by the sheet's row numbers, with all that is wrong or doubtful so far."""

    layout: Layout
    table: pd.DataFrame = field(default_factory=pd.DataFrame)
    columns: dict[str, Column] = field(default_factory=dict)  # by the table's column that each fills
    left_out: list[str] = field(default_factory=list)  # the headers of columns that hold something
    assumed: list[str] = field(default_factory=list)  # headers without a unit, with the one taken
    problems: list[Problem] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def refuse(self, row: int | None, column: str | None, message: str) -> None:
        """Note a problem in one of the table's columns, under the header that the sheet gives it."""
        header = self.columns[column].header if column in self.columns else column
        self.problems.append(Problem(self.layout.sheet.place, row, header, message))


def read_values(
    layout: Layout, vocabulary: Vocabulary, finder: BusFinder, decimal: str | None, buses: BusKey | None
) -> Reading:
    reading = Reading(layout)
    _choose_columns(reading)
    rows = _data_rows(reading, finder, vocabulary)
    _note_left_out(reading, rows, vocabulary)
    cells = {target: [_cell(reading, row, target) for row in rows] for target in reading.columns}
    reading.table = pd.DataFrame(index=[row.number for row in rows])
    if "corridor" in cells and not {"from_bus", "from_bus_name"} & cells.keys():
        _split_corridors(reading, cells, finder)
    _read_buses(reading, cells, finder, buses)

    numeric = [target for target, column in reading.columns.items() if _meaning(column).quantity.kind in _NUMERIC]
    texts = {cell for target in numeric for cell in cells[target] if isinstance(cell, str)}
    numbers = Numbers(texts, decimal, layout.sheet.separator)
    for target, column in reading.columns.items():
        kind = _meaning(column).quantity.kind
        if kind == "text" and target not in reading.table:
            reading.table[target] = pd.Series(map(_text, cells[target]), reading.table.index, object)
        elif kind not in ("text", "bus"):
            _read_numbers(reading, target, cells[target], numbers)
    return reading


def row_list(numbers: Sequence[int]) -> str:
    more = f" and {len(numbers) - 10:,} more" if len(numbers) > 10 else ""
    return f"row{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:10]))}{more}"


def _meaning(column: Column) -> Meaning:
    assert column.meaning is not None
    return column.meaning


def _choose_columns(reading: Reading) -> None:
    """Give each of the table's columns one source: the caller's choice, else the most telling header."""
    understood = [column for column in reading.layout.columns if column.meaning]
    mapped = {_meaning(column).quantity for column in understood if column.mapped}
    for column in sorted(understood, key=lambda column: (not column.mapped, _meaning(column).rank)):
        meaning = _meaning(column)
        rival = reading.columns.get(meaning.target or "")
        if meaning.target is None and meaning.quantity not in mapped:
            reading.refuse(None, column.header, _unknown_unit(column))
        elif meaning.target and rival is None:
            reading.columns[meaning.target] = column
        elif rival and rival.mapped == column.mapped and meaning.quantity.name not in ("name", "corridor"):
            message = f"it gives the {meaning.target}, and so does {quoted(rival.header)}: "
            cure = "rename one" if rival.header == column.header else f"drop one, as in {how_to_map(column.header, '')}"
            reading.refuse(None, column.header, message + cure)


def _unknown_unit(column: Column) -> str:
    meaning = _meaning(column)
    units = list(meaning.quantity.units.items())
    # Of the spellings of a unit, the first is the short one.
    known = [unit for (_, before), (unit, this) in pairwise([("", None), *units]) if unit and this != before]
    usual = units[0][1][0] if units else "cost"
    cause = f"the unit {meaning.unit!r} is not known" if meaning.unit else "it has no unit"
    listed = ", ".join(known[:4]).replace("per", "/").replace("/cent", "%") or "a cost per circuit or per km"
    return (
        f"{cause} (known: {listed}). Correct the header, say what it holds, as in {how_to_map(column.header, usual)}, "
        f"or drop it with {how_to_map(column.header, '')}"
    )


def _data_rows(reading: Reading, finder: BusFinder, vocabulary: Vocabulary) -> list[Row]:
    layout = reading.layout
    header = layout.header_rows[-1]
    positions = {column.position for column in reading.columns.values()}
    last_read, last_named = max(positions, default=0), layout.columns[-1].position
    rows, remarks = list[Row](), []
    for above, row in pairwise(within_limits(layout.sheet.rows(), layout.sheet.place)):
        if row.number <= header.number or any(row.cells == repeated.cells for repeated in layout.header_rows):
            continue
        if all(isinstance(cell, str) and re.fullmatch(r"[-=:+_| ]+", cell) for cell in row.cells.values()):
            continue
        if positions.isdisjoint(row.cells) or _is_remark(reading, row, finder):
            remarks.append(row.number)
        elif rows and (row.number > above.number + 1 or len(above.cells) == 1) and _starts_table(row, finder):
            if is_header(layout.sheet, row, vocabulary):
                message = f"a second table of {vocabulary.what} starts here: join the two, or give each its own sheet"
                reading.refuse(row.number, None, message)
            reading.doubts.append(f"left out the other table that starts in row {row.number}, and all below it")
            break
        elif row.width and header.width and row.width > header.width and max(row.cells) > last_named:
            message = f"it has {row.width} cells and the header has {header.width}: put quotation marks around "
            reading.refuse(row.number, None, message + f"numbers and names that hold a {layout.sheet.separator!r}")
        else:
            rows.append(row)
    for numbers, doubt in (
        (remarks, "skipped {} as a total or a remark"),
        ([row.number for row in rows if row.hidden], "read the hidden {} too"),
        ([row.number for row in rows if row.width and row.width <= last_read], "found cells missing at the end of {}"),
    ):
        if numbers:
            reading.doubts.append(doubt.format(row_list(numbers)))
    if not rows and not reading.problems:
        reading.refuse(None, None, f"there is nothing under the header in row {header.number}")
    return rows


def _starts_table(row: Row, finder: BusFinder) -> bool:
    return is_words(row) and not any(re.search(r"\d\d", cell) or finder.matches(cell) for cell in row.cells.values())


def _is_remark(reading: Reading, row: Row, finder: BusFinder) -> bool:
    """Whether a row is a total, a note, a heading or commented out. One that names a bus is not."""
    first = next(iter(row.cells.values()))
    if not isinstance(first, str) or not (len(row.cells) == 1 or _REMARK.match(first.lower()) or first == "Σ"):
        return False
    if re.match(r"#\s|//", first):
        return True
    ends = [
        row.cells[column.position]
        for target, column in reading.columns.items()
        if target.removesuffix("_name").endswith("bus") and column.position in row.cells
    ]
    if first.startswith("#") and first in ends:
        return not finder.matches(first)
    return not any(map(finder.matches, ends or finder.split(first) or ()))


def _note_left_out(reading: Reading, rows: list[Row], vocabulary: Vocabulary) -> None:
    filled = {position for row in rows for position in row.cells}
    named = {column.position: column for column in reading.layout.columns}
    if filled and min(filled) < min(named) and "index" not in reading.columns:
        # As pandas writes it: the index comes first, without a header.
        quantity = next(quantity for quantity in vocabulary.quantities if quantity.name == "index")
        reading.columns["index"] = Column(min(filled), column_letter(min(filled)), with_unit(quantity, ""))
    descriptions = []
    for position in sorted(filled - {column.position for column in reading.columns.values()}):
        column = named.get(position)
        if column is None:
            descriptions.append(f"column {column_letter(position)} (no header)")
        elif not column.mapped:
            reading.left_out.append(column.header)
            close = nearest_header(column.header, vocabulary) if len(descriptions) < 40 else None
            hint = f" (is it {close}?)" if close and not column.meaning and close not in reading.columns else ""
            descriptions.append(quoted(column.header) + hint)
    if descriptions:
        reading.doubts.append(f"left out {', '.join(descriptions[:40])}; columns= or --column maps or drops a column")


def _cell(reading: Reading, row: Row, target: str) -> Any:
    column = reading.columns[target]
    cell = row.cells.get(column.position)
    if isinstance(cell, Unreadable):
        reading.refuse(row.number, target, cell.reason)
        return None
    may_be_name = target == "name" or target.removesuffix("_name").endswith("bus")
    return None if isinstance(cell, str) and not may_be_name and cell.lower() in _NOT_GIVEN else cell


def _text(cell: Any) -> str | None:
    return None if cell is None else as_text(cell)


def _split_corridors(reading: Reading, cells: dict[str, list[Any]], finder: BusFinder) -> None:
    ends = [None if cell is None else finder.split(cell) for cell in cells["corridor"]]
    for number, cell, pair in zip(reading.table.index, cells["corridor"], ends, strict=True):
        if cell is not None and pair is None:
            message = f"{quoted(cell)} does not name two buses, as '3-5' does: add the columns from_bus and to_bus"
            reading.refuse(number, "corridor", message)
    for k, end in enumerate(("from_bus", "to_bus")):
        cells[end] = [pair[k] if pair else None for pair in ends]


def _read_buses(reading: Reading, cells: dict[str, list[Any]], finder: BusFinder, key: BusKey | None) -> None:
    ends = [end for end in ("bus", "from_bus", "to_bus") if end in cells or f"{end}_name" in cells]
    if key is None and not all(f"{end}_name" in cells for end in ends):
        key = _bus_key(reading, [cell for end in ends for cell in cells.get(end, ()) if cell is not None], finder)
    nothing = [None] * len(reading.table)
    for end in ends:
        source = next(name for name in (end, f"{end}_name", "corridor") if name in reading.columns)
        found: list[float] = []
        given = zip(reading.table.index, cells.get(end, nothing), cells.get(f"{end}_name", nothing), strict=True)
        for number, cell, name in given:
            cell, by = (cell, key) if cell is not None else (name, "name")
            buses = [] if cell is None else finder.matches(cell, by)
            if len(buses) == 1 and name is not None and buses[0] not in finder.by_name(name):
                message = f"bus {buses[0]} is not named {quoted(name)}: the net's buses may have been renumbered"
                reading.refuse(number, f"{end}_name", message)
            elif len(buses) != 1 and cell is not None:
                reading.refuse(number, source, finder.why_not(cell, by))
            found.append(buses[0] if len(buses) == 1 else math.nan)
        reading.table[end] = found
        if f"{end}_name" in cells:
            # Kept as the net spells them, for the checks that later find a renumbered bus.
            reading.table[f"{end}_name"] = reading.table[end].map(finder.names).astype(object)


def _bus_key(reading: Reading, cells: list[Any], finder: BusFinder) -> BusKey | None:
    """Decide between index and name where it matters, as in nets whose bus 0 is named 1."""
    conflict = finder.conflict(cells)
    if conflict is None:
        return None
    keys: tuple[BusKey, ...] = ("index", "name")
    fitting = [key for key in keys if all(finder.matches(cell, key) for cell in cells)]
    cure = 'buses="index" or "name" (--buses)'
    if len(fitting) == 1:
        reading.doubts.append(f"{conflict}: took buses by {fitting[0]}, which alone fits all rows; see {cure}")
        return fitting[0]
    reading.refuse(None, None, f"{conflict}: say which is meant with {cure}")
    return None


def _read_numbers(reading: Reading, target: str, cells: list[Any], numbers: Numbers) -> None:
    meaning = _meaning(reading.columns[target])
    kind = meaning.quantity.kind
    values = [math.nan] * len(cells)
    first_with_unit: dict[str, int] = {}
    for k, (number, cell) in enumerate(zip(reading.table.index, cells, strict=True)):
        if cell is None:
            continue
        if kind in ("flag", "count") and (flag := _flag(cell)) is not None:
            values[k] = flag
            continue
        try:
            if kind == "flag":
                raise ValueError(f"{quoted(cell)} is neither yes nor no, true nor false, 1 nor 0")
            value, unit = numbers.read(cell)
            values[k] = value * _factor(cell, unit, meaning)
            first_with_unit.setdefault(squash(unit) if unit else "", number)
        except ValueError as error:
            reading.refuse(number, target, str(error))
    if kind == "money" and len(first_with_unit) > 1:
        rows = sorted(first_with_unit.values())
        reading.refuse(None, target, f"{row_list(rows)} differ in currency or scale: write plain numbers in one unit")
    if meaning.assumed and "" in first_with_unit:
        reading.assumed.append(f"{quoted(reading.columns[target].header)} as {meaning.quantity.assumed}")
    in_percent = meaning.unit in ("percent", "pct") or (not meaning.unit and target.endswith("_percent"))
    fractions = [abs(cell) for cell in cells if isinstance(cell, float)]
    if in_percent and not reading.layout.sheet.knows_formats and 0 < max(fractions, default=0) <= _LIKELY_FRACTION:
        shown = f"{quoted(reading.columns[target].header)} as {max(fractions):g} % at most"
        reading.doubts.append(f"read {shown}; if its cells are formatted as percentages, save the file as .xlsx")
    reading.table[target] = values


def _factor(cell: Any, unit: str, meaning: Meaning) -> float:
    if not unit:
        return meaning.factor
    own = with_unit(meaning.quantity, squash(unit))
    if meaning.quantity.kind == "money":
        if own.target == "cost" and is_money(own.unit):
            return meaning.factor
    elif own.unit and own.target == meaning.target:
        return own.factor
    raise ValueError(f"{quoted(cell)} is not a plain number, and its unit is not that of {meaning.target}")


def _flag(cell: Any) -> float | None:
    word = fold(as_text(cell))
    if word in _YES or word in ("1", "1.0", "1,0", "1.00", "1,00"):
        return 1.0
    return 0.0 if word in _NO or word in ("0", "0.0", "0,0", "0.00", "0,00") else None
