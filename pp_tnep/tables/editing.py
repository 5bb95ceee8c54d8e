"""Copying nets, and changing their tables without upsetting pandapower's column types."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ..model.problem.grid import Ints

RESULT_PREFIX = "res_tnep"
RECORD = "tnep_record"
_VALUE_IF_MISSING = {"max_loading_percent": 100.0, "df": 1.0}  # an empty cell there would draw a warning
_TRUE_IF_MISSING = {("gen", "controllable"), ("dcline", "controllable")}


def copy_net(net: pp.pandapowerNet) -> pp.pandapowerNet:
    """A deep copy without results: neither a power flow's, which would go stale, nor a plan's."""
    bare = copy.copy(net)
    for key, value in net.items():
        if key.startswith(RESULT_PREFIX) or key in (RECORD, "res_cost"):
            del bare[key]
        elif key.startswith("res_") and isinstance(value, pd.DataFrame) and len(value):
            bare[key] = value.iloc[:0]
        elif key.startswith("_ppc"):
            bare[key] = None
    bare["converged"] = bare["OPF_converged"] = False
    # Most tables are empty, and have nothing to share. Copying them deeply takes longer than copying the others.
    empty = {key: table for key, table in bare.items() if isinstance(table, pd.DataFrame) and not len(table)}
    bare.update(dict.fromkeys(empty))
    copied = copy.deepcopy(bare)
    copied.update({key: table.copy(deep=False) for key, table in empty.items()})
    return copied


def append_rows(net: pp.pandapowerNet, name: str, rows: pd.DataFrame) -> Ints:
    """Append `rows` to a table under new indices, which are returned. Either may have columns of its own."""
    table = net[name]
    first = int(table.index.max()) + 1 if len(table) else 0
    index = np.arange(first, first + len(rows))
    columns = {}
    for column in table.columns.union(rows.columns, sort=False):
        like = table[column] if column in table else rows[column]
        flag = (name, column) in _TRUE_IF_MISSING
        value = _VALUE_IF_MISSING.get(column, np.nan) if name in ("line", "trafo") else np.nan
        old, new = (part[column] if column in part else _blank(like, len(part), flag, value) for part in (table, rows))
        columns[column] = _joined(old, new)
    labels = pd.Index(np.concatenate([table.index.to_numpy(np.int64), index]), name=table.index.name)
    net[name] = pd.DataFrame(columns, index=labels)
    return index


def set_cells(table: pd.DataFrame, positions: Ints, column: str, values: Any) -> None:
    """Write numbers into a column, which keeps its type if they fit it."""
    if column not in table:
        table[column] = np.nan
    dtype = table[column].dtype
    if dtype.kind == "b" or column in ("slack", "in_service"):
        cells = table[column].to_numpy(dtype=bool, na_value=False, copy=True)
    elif dtype.kind in "iu" and np.all(values == np.round(values)) and table[column].notna().all():
        cells = table[column].to_numpy(dtype=getattr(dtype, "numpy_dtype", dtype), copy=True)
    else:
        cells = table[column].to_numpy(dtype=float, na_value=np.nan, copy=True)
    cells[positions] = values
    table[column] = cells


def _blank(like: pd.Series, length: int, flag: bool, value: float) -> pd.Series:
    if like.dtype == bool:
        return pd.Series(np.full(length, flag))
    if isinstance(like.dtype, np.dtype):
        return pd.Series(np.full(length, None if like.dtype == object else value))
    return pd.Series([None] * length, dtype=like.dtype)


def _joined(old: pd.Series, new: pd.Series) -> Any:
    """Both columns in one array, in the old one's type if the new values fit it."""
    if not len(new):
        return old.array
    if old.dtype == new.dtype and isinstance(old.dtype, np.dtype):
        return np.concatenate([old.to_numpy(), new.to_numpy()])
    joined = pd.Series(np.concatenate([old.to_numpy(dtype=object), new.to_numpy(dtype=object)]))
    if old.dtype == object or isinstance(old.dtype, pd.CategoricalDtype):
        return joined.to_numpy()
    try:
        return joined.astype(old.dtype).array
    except (TypeError, ValueError):
        return joined.infer_objects().array
