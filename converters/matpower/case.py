"""A case file's fields as tables with named columns, and the problems found in them."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_tnep.errors import InputError, Problem

from ..files import MB, FilePath, decode, read_bytes
from .layout import Field, LineProblem
from .m_evaluate import evaluate
from .m_nodes import ScriptError
from .mat_file import load_mat

logger = logging.getLogger(__name__)

MAX_CASE_BYTES = 200 * MB
_MOST_NAMED = 20


class Case:
    """Hands out each field once, so that it can name those that nothing took."""

    def __init__(self, path: FilePath) -> None:
        self.source = str(path)
        self.fields = _load(path)
        self._taken = {"version"}
        self._problems: list[Problem] = []
        self._warnings: list[str] = []

    def take(self, name: str) -> Field | None:
        self._taken.add(name)
        field = self.fields.get(name)
        return field if field is not None and field.values.size else None

    def numbers(self, name: str) -> np.ndarray:
        field = self.take(name)
        if field is None:
            return np.zeros((0, 0))
        if field.values.dtype == object:
            rows = [row for row, cells in enumerate(field.values) if not all(isinstance(c, float) for c in cells)]
            if rows:
                self.report(name, rows[0], None, "holds something other than numbers")
                self.raise_problems()
        return field.values.astype(float)

    def table(self, name: str, columns: Sequence[str], required: int) -> pd.DataFrame:
        """A matrix whose columns go by position. Those after the first `required` are 0 where it lacks them."""
        values = self.numbers(name)
        if len(values) and values.shape[1] < required:
            needed = f"{required} ({', '.join(columns[:required])})"
            self.report(name, None, None, f"has {values.shape[1]} columns, but needs {needed}")
            self.raise_problems()
        width = min(values.shape[1], len(columns))
        return pd.DataFrame(values[:, :width], columns=columns[:width]).reindex(columns=columns, fill_value=0.0)

    def labels(self, name: str, count: int) -> np.ndarray:
        """The text that a field such as `bus_name` gives each of `count` rows, else None."""
        labels = np.full(count, None, dtype=object)
        field = self.take(name)
        if field is None:
            return labels
        values = field.values.T if len(field.values) == 1 and count > 1 else field.values
        if len(values) != count:
            self.warn(f"{name} is left out: it has {len(values)} rows, where {count} are needed")
            return labels
        names = (field.column_names or ())[: values.shape[1]]
        for row, cell in enumerate(values[:, names.index("name") if "name" in names else 0]):
            labels[row] = (f"{cell:.15g}" if isinstance(cell, float) else str(cell or "").strip()) or None
        return labels

    def check(self, name: str, column: pd.Series, valid: Any, message: str) -> None:
        """Note a problem for each row that is not `valid`."""
        rows = column.index[~np.asarray(valid)]
        for row in rows[:_MOST_NAMED]:
            self.report(name, row, str(column.name), f"{column.name} = {column[row]:.15g} {message}")
        if len(rows) > _MOST_NAMED:
            self.report(name, None, str(column.name), f"has {len(rows) - _MOST_NAMED} more rows with that fault")

    def check_finite(self, name: str, table: pd.DataFrame, may_be_infinite: Iterable[str] = ()) -> None:
        for column, values in table.items():
            valid = values.notna() if column in may_be_infinite else np.isfinite(values)
            self.check(name, values, valid, "is not a usable number")

    def report(self, name: str, row: int | None, column: str | None, message: str) -> None:
        line = self.fields[name].line_of(row) if name in self.fields else None
        place = name if row is None else f"{name} row {row + 1}:"
        self._problems.append(LineProblem(self.source, line, column, f"{place} {message}"))

    def raise_problems(self) -> None:
        if self._problems:
            raise InputError(self._problems)

    def warn(self, message: str) -> None:
        self._warnings.append(message)

    def log_warnings(self) -> None:
        if unused := [name for name, field in self.fields.items() if name not in self._taken and field.values.size]:
            self.warn(f"these tables are not modelled and were left out: {listed(unused, most=50)}")
        for message in self._warnings:
            logger.warning("%s: %s", self.source, message)


def listed(items: Iterable[Any], most: int = 8) -> str:
    words = [f"{item:.15g}" if isinstance(item, float) else str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def _load(path: FilePath) -> dict[str, Field]:
    data, source = read_bytes(path, MAX_CASE_BYTES), str(path)
    if data.startswith(b"MATLAB ") or Path(path).suffix.lower() == ".mat":
        return _case_fields(load_mat(data, source), None, source)
    text = decode(data, source)
    try:
        variables, output = evaluate(text)
    except ScriptError as error:
        if Path(path).suffix.lower() == ".raw" or re.match(r"\s*+[01],[^\n]*PSS", text[:200]):
            raise InputError(f"{source} is a PSS/E file: read it with read_psse") from None
        raise InputError([LineProblem(source, error.line, None, str(error))]) from None
    return _case_fields(variables, output, source, last_line=text.rstrip().count("\n") + 1)


def _case_fields(
    variables: dict[str, Field], output: str | None, source: str, last_line: int | None = None
) -> dict[str, Field]:
    """The fields of the struct that holds the case. Version 1 of the format has plain variables instead."""
    structs = [name.removesuffix("bus") for name in variables if name.endswith(".bus")]
    if output and structs:
        structs = [f"{output}."]
    elif len(structs) > 1:
        outermost = min(name.count(".") for name in structs)  # a solved case holds copies of itself
        structs = [name for name in structs if name.count(".") == outermost]
    if len(structs) > 1:
        raise InputError(f"{source} holds several cases ({listed(name[:-1] for name in structs)}): keep one")
    prefix = structs[0] if structs else "" if "bus" in variables else f"{output or 'mpc'}."
    fields = {
        name.removeprefix(prefix): field
        for name, field in variables.items()
        if name.startswith(prefix) and (prefix or field.values.size > 1 or name == "baseMVA")
    }
    if missing := [prefix + name for name in ("baseMVA", "bus", "gen", "branch") if name not in fields]:
        message = f"the file ends without {listed(missing)}, which a MATPOWER case needs"
        raise InputError([LineProblem(source, last_line, None, message)])
    return fields
