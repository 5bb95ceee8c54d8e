"""Takes the tables out of a RAWX file, which is JSON."""

from __future__ import annotations

from typing import Any

import pandas as pd

from pp_tnep.errors import InputError

from ..files import parse_json
from .case import Case
from .layout import VERSIONS


def parse_rawx(text: str, source: str) -> Case:
    document = parse_json(text, source)
    network = document.get("network") if isinstance(document, dict) else None
    if not isinstance(network, dict) or "bus" not in network:
        raise InputError(f"{source} is JSON, but not a RAWX file: it has no 'network' with a table 'bus'")
    tables = {name: _table(entry, f"{source}, {name}") for name, entry in network.items() if isinstance(entry, dict)}
    case = Case(source, VERSIONS[-1], tables, by_line=False)
    if not len(tables.get("caseid", ())):
        case.warn("it has no caseid, so 100 MVA and 60 Hz were taken")
    return case


def _table(entry: dict[str, Any], place: str) -> pd.DataFrame:
    names, rows = entry.get("fields", []), entry.get("data") or []
    if not isinstance(names, list) or not isinstance(rows, list) or len(set(map(str, names))) < len(names):
        raise InputError(f"{place}: a table needs a list of distinct 'fields' and a list of 'data'")
    if rows and not isinstance(rows[0], list):
        rows = [rows]  # a set of parameters
    rows = [row for row in rows if row != []]
    for number, row in enumerate(rows, 1):
        if not isinstance(row, list) or len(row) > len(names) or any(isinstance(cell, list | dict) for cell in row):
            raise InputError(f"{place}, row {number}: it must be a list of at most {len(names)} plain values")
    padded = [row + [None] * (len(names) - len(row)) for row in rows]
    table = pd.DataFrame(padded, range(1, len(rows) + 1), [str(name).lower() for name in names], dtype=object)
    return table.loc[:, ~table.columns.duplicated()]
