"""Finding a table in a file: its sheet or separator, its header, and the meaning of each column."""

from __future__ import annotations

import logging
import re
from collections import deque
from collections.abc import Iterable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from itertools import islice

from pp_tnep.errors import InputError, Problem

from .cells import Row, Sheet, as_text, fold, quoted, within_limits
from .headers import Meaning, bracketed_unit, is_unit_cell, squash, understand, with_unit
from .vocabulary import Vocabulary

logger = logging.getLogger(__name__)

HEADER_SEARCH_ROWS = 100
_ROWS_AROUND_HEADER = 5
_HEADER_SEARCH_COLUMNS = 500

Renames = Mapping[str, str | None]


@dataclass(frozen=True)
class Column:
    position: int
    header: str
    meaning: Meaning | None
    mapped: bool = False  # by the caller


@dataclass(frozen=True)
class Layout:
    sheet: Sheet
    header_rows: tuple[Row, ...]
    columns: tuple[Column, ...]
    missing: tuple[str, ...]  # required quantities that no column holds
    rows_above: tuple[Row, ...]

    @property
    def title(self) -> str:
        return " ".join(as_text(cell)[:500] for row in self.rows_above for cell in islice(row.cells.values(), 20))

    @property
    def score(self) -> tuple[int, int]:
        return -len(self.missing), sum(column.meaning is not None for column in self.columns)


def how_to_map(header: str, target: str) -> str:
    """Spell out a mapping for Python and for the command."""
    value = f'"{target}"' if target else "None"
    return f"columns={{{quoted(header)}: {value}}} or --column {quoted(f'{header}={target}')}"


def find_layout(sheets: list[Sheet], wanted: str | int | None, vocabulary: Vocabulary, renames: Renames) -> Layout:
    """Return the one table that has the required columns, or raise an `InputError` that says what is missing."""
    layouts, failures = [], []
    for sheet in _wanted_sheets(sheets, wanted):
        rows: list[Row] = []
        try:
            rows.extend(islice(sheet.rows(), HEADER_SEARCH_ROWS))
        except InputError as failure:
            if sheet.separator is None:
                raise
            failures.append(failure)  # quotation marks look misplaced under a wrong separator
        if rows:
            layouts.append(_best_header(sheet, rows, vocabulary, renames))
    if not layouts:
        raise failures[0] if failures else InputError(f"{sheets[0].place if sheets else 'the workbook'} is empty")
    if all(layout.missing for layout in layouts):
        layouts = [_further_down(layout, vocabulary, renames) for layout in layouts]
    best = max(layouts, key=lambda layout: layout.score)
    if best.missing:
        raise InputError(_missing_columns(best, vocabulary))
    if best.sheet.separator is None:
        best = _one_worksheet([layout for layout in layouts if not layout.missing], vocabulary)
    _check_renames(best, vocabulary, renames)
    return best


def is_header(sheet: Sheet, row: Row, vocabulary: Vocabulary) -> bool:
    """Whether a row names all the required columns."""
    return not _best_header(sheet, [row], vocabulary, {}).missing


def _further_down(closest: Layout, vocabulary: Vocabulary, renames: Renames) -> Layout:
    """Search the whole sheet, but only around rows that name a cost, which every table has."""
    sheet, mapped = closest.sheet, {squash(str(header)) for header in renames}

    def names_cost(cell: object) -> bool:
        if not isinstance(cell, str) or cell[0].isdigit():
            return False
        meaning = understand(cell, vocabulary)
        return squash(cell) in mapped or (meaning is not None and meaning.quantity.kind == "money")

    window: deque[Row] = deque(maxlen=_ROWS_AROUND_HEADER)
    with suppress(InputError) if sheet.separator else nullcontext():  # the separator may be the wrong one
        for row in within_limits(sheet.rows(), sheet.place):
            window.append(row)
            if len(window) > 1 and any(map(names_cost, window[-2].cells.values())):
                found = _best_header(sheet, list(window), vocabulary, renames)
                if not found.missing:
                    return found
                closest = max(closest, found, key=lambda layout: layout.score)
    return closest


def _wanted_sheets(sheets: list[Sheet], wanted: str | int | None) -> list[Sheet]:
    if wanted is None:
        return sheets
    if sheets and sheets[0].separator is not None:
        raise InputError(f"{sheets[0].place} is a text file and has no sheet {wanted!r}")
    if isinstance(wanted, int):
        found = sheets[wanted : wanted + 1] if wanted >= 0 else []
    else:
        found = [sheet for sheet in sheets if fold(sheet.name) == fold(wanted)]
    if not found:
        raise InputError(f"there is no sheet {wanted!r}; the workbook has {_listed(sheet.name for sheet in sheets)}")
    return found


def _one_worksheet(layouts: list[Layout], vocabulary: Vocabulary) -> Layout:
    likely = [layout for layout in layouts if not layout.sheet.hidden] or layouts
    likely = [layout for layout in likely if re.search(vocabulary.sheet_names, fold(layout.sheet.name))] or likely
    if len(likely) > 1:
        names = _listed(layout.sheet.name for layout in likely)
        raise InputError(f"the sheets {names} all look like {vocabulary.what}: choose one with sheet= or --sheet")
    if others := _listed(layout.sheet.name for layout in layouts if layout is not likely[0]):
        logger.warning("%s was read, and not %s: choose with sheet= or --sheet", likely[0].sheet.place, others)
    return likely[0]


def _best_header(sheet: Sheet, rows: list[Row], vocabulary: Vocabulary, renames: Renames) -> Layout:
    """Return the first header that has all required columns, else the one that comes closest."""
    rows = [replace(row, cells=dict(islice(row.cells.items(), _HEADER_SEARCH_COLUMNS))) for row in rows]
    targets = {squash(str(header)): target for header, target in renames.items()}

    def layout(first: int, count: int, bracket: int | None = None) -> Layout:
        header_rows = tuple(rows[first : first + count])
        columns = _columns(_joined(header_rows, bracket), vocabulary, targets)
        held = {column.meaning.quantity.name for column in columns if column.meaning}
        missing = tuple(group[0] for group in vocabulary.required if held.isdisjoint(group))
        return Layout(sheet, header_rows, columns, missing, tuple(rows[:first]))

    best = None
    for k, row in enumerate(rows):
        if best is not None and not any(isinstance(cell, str) and not cell[0].isdigit() for cell in row.cells.values()):
            continue
        found = layout(k, 1)
        if k + 1 < len(rows) and _is_units_row(rows[k + 1], row, vocabulary):
            found = max(layout(k, 2, bracket=1), layout(k, 2), key=lambda option: option.score)
        elif k > 0 and _is_units_row(rows[k - 1], row, vocabulary):
            found = layout(k - 1, 2, bracket=0)
        elif k + 1 < len(rows) and is_words(rows[k + 1]) and len(row.cells) > 1:
            # A header in two rows, such as "Bus" over "From" and "To".
            two_rows = layout(k, 2)
            if two_rows.score > max(found.score, layout(k + 1, 1).score):
                found = two_rows
        if not found.missing:
            return found
        if best is None or found.score > best.score:
            best = found
    assert best is not None
    return best


def is_words(row: Row) -> bool:
    return all(isinstance(cell, str) and not re.fullmatch(r"[-+\d.,\s]*\d", cell[:40]) for cell in row.cells.values())


def _is_units_row(row: Row, header: Row, vocabulary: Vocabulary) -> bool:
    own = [cell for position, cell in row.cells.items() if cell != header.cells.get(position)]
    if not own or not is_words(row):
        return False
    units = sum(is_unit_cell(cell, vocabulary) for cell in own)
    return 2 * units > len(own)


def _joined(rows: tuple[Row, ...], bracket: int | None) -> dict[int, str]:
    """Return each column's header. The row at `bracket` holds units."""
    names = [row for k, row in enumerate(rows) if k != bracket]
    headers = {}
    for position in sorted({position for row in names for position in row.cells}):
        parts = [as_text(row.cells[position]) for row in names if position in row.cells]
        if bracket is not None:
            unit = as_text(rows[bracket].cells.get(position, ""))
            if squash(unit) and unit not in parts and squash(unit) != bracketed_unit(" ".join(parts)):
                parts.append(f"[{unit.strip('()[]')}]")
        headers[position] = " ".join(" ".join(dict.fromkeys(parts)).split())
    return headers


def _columns(headers: dict[int, str], vocabulary: Vocabulary, targets: Renames) -> tuple[Column, ...]:
    columns = []
    for position, header in headers.items():
        key = next((key for key in (squash(header), squash(header.partition(" [")[0])) if key in targets), None)
        if key is None:
            columns.append(Column(position, header, understand(header, vocabulary)))
            continue
        meaning = understand(targets[key] or "", vocabulary)
        if meaning and (unit := bracketed_unit(header)):
            # The unit in the sheet is the unit of its numbers, whichever column they are sent to.
            stated = with_unit(meaning.quantity, unit)
            meaning = stated if stated.target else meaning
        columns.append(Column(position, header, meaning, mapped=True))
    return _numbered_ends(columns, vocabulary)


def _numbered_ends(columns: list[Column], vocabulary: Vocabulary) -> tuple[Column, ...]:
    """ "Bus 1" is the to end beside "bus0", as in PyPSA, and the from end beside "Bus 2"."""
    held = {column.meaning.quantity.name for column in columns if column.meaning}
    ends = {"bus1": "from_bus", "bus2": "to_bus"} if "bus2" in held else {"bus1": "to_bus"}
    # A lone "I" may be a current or a count.
    lettered = held >= {"i", "j"} and "from_bus" not in held
    ends |= {"i": "from_bus", "j": "to_bus"} if lettered else {"i": "", "j": ""}
    return tuple(
        replace(column, meaning=understand(ends[column.meaning.quantity.name], vocabulary))
        if column.meaning and column.meaning.quantity.name in ends
        else column
        for column in columns
    )


def _check_renames(layout: Layout, vocabulary: Vocabulary, renames: Renames) -> None:
    mapped = [column.header for column in layout.columns if column.mapped]
    used = {squash(text) for header in mapped for text in (header, header.partition(" [")[0])}
    headers = _listed(column.header for column in layout.columns)
    problems = [
        Problem(layout.sheet.place, None, None, f"there is no column {quoted(header)} to map; it has {headers}")
        for header in renames
        if squash(str(header)) not in used
    ]
    if problems:
        raise InputError(problems)


def checked_renames(renames: Renames | None, vocabulary: Vocabulary) -> Renames:
    """Return the caller's mapping, once it is known to lead to columns of the table."""
    if renames is None:
        return {}
    if not isinstance(renames, Mapping):
        raise InputError("columns must map the sheet's headers to the table's columns, such as {'Von': 'from_bus'}")
    problems = []
    for header, target in renames.items():
        meaning = understand(str(target), vocabulary) if target else None
        if target and (meaning is None or meaning.target is None):
            message = f"{quoted(target)} is not a column of {vocabulary.what} with a known unit"
            if understand(str(header), vocabulary):
                message += f"; the sheet's header comes first, as in {{{quoted(target)}: {quoted(header)}}}"
            problems.append(Problem("columns", None, str(header), message))
    if problems:
        raise InputError(problems)
    return renames


def _missing_columns(layout: Layout, vocabulary: Vocabulary) -> str:
    place, needed = layout.sheet.place, " and ".join(layout.missing)
    if not any(column.meaning for column in layout.columns):
        first = _listed(column.header for column in layout.columns)
        return (
            f"{place}: no row is a header with {needed}; the first holds {first}. "
            f"Add a header, or map your own, as in {how_to_map('My header', layout.missing[0])}"
        )
    unknown = [column.header for column in layout.columns if column.meaning is None]
    found = f"Not understood: {_listed(unknown)}. " if unknown else ""
    return (
        f"{place}, row {layout.header_rows[0].number}: {vocabulary.what} need a column for {needed}. {found}"
        f"Add it, or map your own header, as in {how_to_map('My header', layout.missing[0])}"
    )


def _listed(texts: Iterable[str]) -> str:
    return ", ".join(map(quoted, islice(texts, 40)))
