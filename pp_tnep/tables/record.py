"""What pandapower's files lose of a result, kept as text in a table that all of them save.

`to_json` empties infinite cells. `to_excel` and `to_sqlite` leave out dicts, such as `res_tnep`, and by default
empty tables or all results. They also confuse empty text, numbers as text and columns named "index".
"""

from __future__ import annotations

import copy
import json
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from .columns import numbers, plain
from .editing import RECORD, RESULT_PREFIX

_CELL_LENGTH = 30_000  # a workbook's cell holds 32,767 characters
_PROFILES = f"{RESULT_PREFIX}_profile"  # large, and checked to be finite
_MARK = "|"  # keeps a workbook from reading a piece as a number or a formula
_MOST_CELLS = 20_000  # of the result tables that are kept whole, smallest first


def add_record(expanded: pp.pandapowerNet) -> None:
    """For a result that is complete."""
    tables = {name: table for name, table in expanded.items() if isinstance(table, pd.DataFrame) and name != RECORD}
    results = {name: table for name, table in tables.items() if name.startswith(RESULT_PREFIX)}
    results |= {name: tables[name] for name in ("tnep_candidate",) if name in tables and not len(tables[name])}
    by_size = sorted(results, key=lambda name: results[name].size)
    small = by_size[: np.searchsorted(np.cumsum([results[name].size for name in by_size]), _MOST_CELLS)]
    record = {
        "summary": expanded.res_tnep,
        "types": {name: {str(k): str(dtype) for k, dtype in table.dtypes.items()} for name, table in results.items()},
        "tables": {name: _plain_table(results[name]) for name in small},
        "infinite": [
            cells
            for name, table in tables.items()
            if len(table) and not name.startswith(_PROFILES)
            for cells in _infinite(name, table)
        ],
    }
    text = json.dumps(record, default=lambda value: plain(value) if isinstance(value, np.generic) else str(value))
    pieces = [_MARK + text[start : start + _CELL_LENGTH] + _MARK for start in range(0, len(text), _CELL_LENGTH)]
    expanded[RECORD] = pd.DataFrame({"text": pieces})


def restored(net: pp.pandapowerNet) -> pp.pandapowerNet:
    """A shallow copy of a result as it was before it was saved. Anything else comes back as it is."""
    if not isinstance(net, pp.pandapowerNet) or not isinstance(net.get(RECORD), pd.DataFrame):
        return net
    try:
        record = json.loads("".join(piece[1:-1] for piece in net[RECORD]["text"]))
    except (KeyError, TypeError, ValueError):  # cleared, or edited by hand
        return net
    net = copy.copy(net)
    del net[RECORD]
    if "res_tnep" not in net:
        net["res_tnep"] = record["summary"]
        for name, types in record["types"].items():
            if name in record["tables"]:
                net[name] = pd.DataFrame(**record["tables"][name]).astype(types)
            elif name in net:
                net[name] = _with_types(net[name], types)
    for name, column, value, index in record["infinite"]:
        if name in net and column in net[name]:
            values = numbers(net[name], column)
            if not (values == value).any():
                lost = net[name].index.isin(index) & np.isnan(values)
                net[name] = net[name].assign(**{column: np.where(lost, value, values)})
    return net


def _plain_table(table: pd.DataFrame) -> dict[str, Any]:
    return {"data": {str(column): values.tolist() for column, values in table.items()}, "index": table.index.tolist()}


def _infinite(name: str, table: pd.DataFrame) -> list[tuple[str, str, float, list[Any]]]:
    floats = table.select_dtypes(float)
    values = floats.to_numpy(float, na_value=np.nan)
    return [
        (name, floats.columns[k], value, table.index[values[:, k] == value].tolist())
        for value in (-np.inf, np.inf)
        for k in np.flatnonzero((values == value).any(axis=0))
        if isinstance(floats.columns[k], str) and table.index.dtype.kind in "iu"
    ]


def _with_types(table: pd.DataFrame, types: dict[str, str]) -> pd.DataFrame:
    table = table.rename(columns=str)
    if "level_0" in table and "index" in types:  # SQLite swaps such a column with the index
        table = table.assign(index=table.index).set_index("level_0").rename_axis(None)
    table = table.reindex(columns=list(types))
    for column, dtype in types.items():
        table[column] = table[column].map(_as_text).astype(object) if dtype == "object" else table[column].astype(dtype)
    return table


def _as_text(value: Any) -> str:
    if isinstance(value, str):
        return value
    return "" if pd.isna(value) else str(value).removesuffix(".0")
