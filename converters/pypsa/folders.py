"""The files of a PyPSA CSV folder in the form that PyPSA reads, also after a spreadsheet program has saved them.

PyPSA itself passes over a column that it does not know, so a file with semicolons would leave every load at 0.
"""

from __future__ import annotations

import io
import logging
import re
import warnings
from collections import Counter
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from pp_tnep.errors import InputError
from pp_tnep.tables.columns import listing

from ..files import decode, read_bytes
from ..sheets.cells import Row, Sheet, fold, quoted, text_sheets
from ..sheets.numbers import Numbers
from .verdicts import VERDICTS

logger = logging.getLogger(__name__)

_WEIGHTINGS = {
    "snapshots": ("objective", "stores", "generators", "weightings"),
    "investment_periods": ("objective", "years"),
}
_INDEX_HEADERS = ("name", "", "snapshot", "snapshots")
_FLAGS = dict.fromkeys(("true", "yes", "1", "1.0"), "True") | dict.fromkeys(("false", "no", "0", "0.0"), "False")
_NOT_GIVEN = ("nan", "na", "n/a", "#n/a", "none", "null")
_TITLE_ROWS = 10

Kinds = dict[str, str]
"""By header: "number", "flag" or "text"."""


def copy_tables(network: Any, files: list[Path], target: Path, source: str) -> None:
    """`network` tells the attributes. Series come last, since their headers are the names in the other tables."""
    names: dict[str, list[str]] = {}
    is_stochastic = any(file.name == "scenarios.csv" for file in files)  # it is refused once it is read
    for file in sorted(files, key=lambda file: "-" in file.stem):
        data, place, (table, _, attribute) = read_bytes(file), f"{source}/{file.name}", file.stem.partition("-")
        if file.suffix == ".csv" and not is_stochastic and (table in VERDICTS or table in _WEIGHTINGS):
            if table in _WEIGHTINGS:
                kinds = dict.fromkeys(("snapshot", "period", "timestep"), "text") | dict.fromkeys(
                    _WEIGHTINGS[table], "number"
                )
            else:
                kinds = dict.fromkeys(names.get(table, ()), "number") if attribute else _attributes(network, table)
            text = decode(data, place)
            if not _is_plain(text, kinds, bool(attribute)):
                text = _rewritten(text, place, kinds, table, attribute)
            if not attribute:
                first = pd.read_csv(io.StringIO(text), usecols=[0], dtype=str, keep_default_na=False)
                names[table] = first.iloc[:, 0].tolist()
            data = text.encode()
        (target / file.name).write_bytes(data)


def _attributes(network: Any, table: str) -> Kinds:
    kinds = {bool: "flag", int: "number", float: "number"}
    return {name: kinds.get(kind, "text") for name, kind in network.components[table].defaults["typ"].items()}


def _key(header: str) -> str:
    return re.sub(r"[\s_-]+", "", fold(header))


def _is_plain(text: str, kinds: Kinds, is_series: bool) -> bool:
    """Whether the file is as PyPSA writes it. That is the rule, and such files may be large."""
    try:
        with warnings.catch_warnings(action="ignore"):
            table = pd.read_csv(io.StringIO(text), index_col=0)
    except ValueError:
        return False
    first, spelt = str(table.index.name or ""), {_key(name) for name in kinds if name not in table}
    wanted = {"number": "fiu" + "b" * is_series, "flag": "b", "text": "Ofiub"}
    return (
        (first in ("", "name") or first in (("snapshot", "snapshots") if is_series else ("snapshot", "period")))
        and (bool(first) or bool(re.match(r'(?:"")?,[^,]', text)))
        and not any(_is_padded(table[column]) for column in table if kinds.get(column) == "text")
        and not _is_padded(table.index)
        and not table.index.hasnans
        and (is_series or "name" not in table)
        and all(
            table[column].dtype.kind in wanted[kinds[column]] or table.empty
            if column in kinds
            else not is_series and _key(column) not in spelt
            for column in table
        )
    )


def _is_padded(cells: Any) -> bool:
    return any(cell != cell.strip() for cell in cells if isinstance(cell, str))


def _header(sheets: list[Sheet], kinds: Kinds) -> tuple[Sheet, Row] | None:
    """The separator and the row under which most headers are known."""
    keys, best, most = {_key(name) for name in kinds}, None, (0, False)
    for sheet in sheets:
        try:
            rows = list(islice(sheet.rows(), _TITLE_ROWS))
        except InputError:
            if len(sheets) == 1:
                raise
            continue
        for row in rows:
            known = sum(_key(cell) in keys for cell in row.cells.values())
            if known and (score := (known, row.width != 1)) > most:
                best, most = (sheet, row), score
    return best


def _rewritten(text: str, place: str, kinds: Kinds, table: str, attribute: str) -> str:
    if (found := _header(text_sheets(text, place), kinds)) is None:
        if attribute and not kinds:
            return text  # PyPSA reads no series without their table
        wanted = f"{'names' if attribute else 'attributes'} of {table}, such as {listing(islice(kinds, 3))}"
        raise InputError(f"{place} has no header with {wanted}")
    sheet, header = found
    rows = [row for row in sheet.rows() if row.number > header.number]
    width, stated = header.width or 0, set(header.cells.values())
    if long := next((row for row in rows if max(row.cells) >= width), None):
        raise InputError(f"{place}, row {long.number}: it has more cells than the header")
    counts = Counter(map(_key, kinds))
    known = {_key(name): name for name in kinds if counts[_key(name)] == 1 and name not in stated}
    used = [k for k in range(width) if k in header.cells or any(k in row.cells for row in rows)]
    headers = {k: own if (own := header.cells.get(k, "")) in kinds else known.get(_key(own), own) for k in used}
    # In a series, "name" may be that of a load.
    marks = [mark for mark in _INDEX_HEADERS if not (attribute and mark in kinds)]
    index = next((k for mark in marks for k in used if headers[k].lower() == mark), used[0])
    if attribute and headers[index] in kinds:
        raise InputError(f"{place} has no column for the snapshots, which must come first")
    if attribute and (strangers := [k for k in used if k != index and headers[k] not in kinds]):
        logger.warning("%s: %s are no %s, and are left out", place, listing(repr(headers[k]) for k in strangers), table)
        used = [k for k in used if k not in strangers]
    numeric = [k for k in used if kinds.get(headers[k]) == "number"]
    decimal = "." if sheet.separator == "," else None
    numbers = Numbers({row.cells[k] for row in rows for k in numeric if k in row.cells}, decimal, sheet.separator)

    def cell(row: Row, k: int) -> str:
        own, kind = row.cells.get(k, ""), kinds.get(headers[k], "text")
        try:
            if k == index and not own:
                raise ValueError("it is empty")
            return own if k == index or kind == "text" else _value(own, kind, numbers)
        except ValueError as error:
            cause = str(error).partition(": give")[0]
            raise InputError(f"{place}, row {row.number}, column {headers[k] or k + 1}: {cause}") from None

    order = [index, *(k for k in used if k != index)]
    cells = [[cell(row, k) for k in order] for row in rows]
    return pd.DataFrame(cells, columns=[headers[k] for k in order]).to_csv(index=False)


def _value(text: str, kind: str, numbers: Numbers) -> str:
    if not text or text.lower() in _NOT_GIVEN:
        return ""
    if kind == "flag":
        if text.lower() not in _FLAGS:
            raise ValueError(f"{quoted(text)} is neither True nor False")
        return _FLAGS[text.lower()]
    value, unit = numbers.read(text)
    if unit:
        raise ValueError(f"{quoted(text)} must be a plain number")
    return repr(value)
