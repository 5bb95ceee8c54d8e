"""Reading the columns of users' tables, and noting what is wrong with them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, Problem
from ..model.problem.grid import Floats, Mask

_MOST_NAMED = 8
COLUMN_CUTOFF = 0.83  # the likeness from which a column is a slip, and not one of the user's own
# By spelling, these would lead to an emergency rating or to nothing.
_RATINGS = ("rating_mva", "rating_a_mva", "rate_a", "rate_a_mva", "rating_kva", "max_mva", "s_nom", "capacity_mva")
_OTHER_UNITS = {"_m": "_km", "_mi": "_km", "_a": "_ka", "_kw": "_mw", "_kwh": "_mwh", "_kva": "_mva", "_kvar": "_mvar"}


def numbers(table: pd.DataFrame, column: str, default: Any = np.nan) -> Floats:
    """A column as a new float array, with `default` where it is missing, empty or no number."""
    if column not in table:
        return np.full(len(table), default, dtype=float)
    series = table[column]
    if series.dtype.kind not in "fiub":
        series = pd.to_numeric(series.astype(object), errors="coerce")
    values = series.to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isnan(values), default, values)


def flags(table: pd.DataFrame, column: str, default: bool) -> Mask:
    return numbers(table, column, float(default)) != 0


def texts(table: pd.DataFrame, column: str) -> np.ndarray:
    """A column as an object array, with "" where it is missing or empty."""
    if column not in table:
        return np.full(len(table), "", dtype=object)
    values = table[column].to_numpy(dtype=object)
    return np.where(pd.isna(values), "", values)


def stored_options(net: Any) -> dict[str, Any]:
    """The net's `user_pf_options`, without those that a file left empty."""
    options = {name: plain(value) for name, value in (net.get("user_pf_options") or {}).items()}
    return {name: value for name, value in options.items() if pd.isna(value) is not True}


def listing(items: Iterable[Any]) -> str:
    """The first few items, for a message."""
    items = list(items)
    more = f" and {len(items) - _MOST_NAMED} more" if len(items) > _MOST_NAMED else ""
    return ", ".join(map(str, items[:_MOST_NAMED])) + more


def nearest(word: Any, known: Iterable[str], cutoff: float = 0.6) -> str:
    """The end of a message that suggests what a misspelt word may have meant."""
    close = get_close_matches(str(word), list(known), n=1, cutoff=cutoff)
    return f"; did you mean {close[0]!r}?" if close else ""


def meant_column(column: Any, known: Iterable[str]) -> str:
    """As `nearest`, for a column. It also says where renaming is not enough, because the unit differs."""
    word, known = str(column).lower(), list(known)
    if word in _RATINGS or get_close_matches(word, ["rating_mva"], cutoff=0.93):
        return "; did you mean 'rating_mw', or 'sn_mva' for a transformer?" if "rating_mw" in known else ""
    for unit, ours in _OTHER_UNITS.items():
        if word.endswith(unit) and (meant := word.removesuffix(unit) + ours) in known:
            return f"; did you mean {meant!r}? Convert the values too, since its unit differs"
    return nearest(word, known, COLUMN_CUTOFF)


def plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


@dataclass
class Findings:
    """All that the checks find, so that the user hears of it at once."""

    problems: list[Problem] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(self, table: str, row: Any, column: str | None, message: str) -> None:
        self.problems.append(Problem(table, plain(row), column, message))

    def raise_problems(self) -> None:
        if self.problems:
            raise InputError(self.problems)


class Rows:
    """A table under check. A cell gets one complaint at most."""

    def __init__(self, name: str, table: pd.DataFrame, findings: Findings) -> None:
        self.name = name
        self.table = table
        self.findings = findings
        self._faulty: dict[str | None, Mask] = {}

    def fault(self, where: Any, column: str | None, message: str) -> None:
        """Complain of the rows in the mask `where`. `{}` in the message stands for the cell's value."""
        known = self._faulty.setdefault(column, np.zeros(len(self.table), dtype=bool))
        for position in np.flatnonzero(where & ~known):
            value = plain(self.table[column].iloc[position]) if column in self.table else None
            self.findings.add(self.name, self.table.index[position], column, message.replace("{}", repr(value)))
        known |= where

    def fault_at(self, position: Any, column: str | None, message: str) -> None:
        self.fault(np.arange(len(self.table)) == position, column, message)

    def warn(self, where: Any, message: str) -> None:
        if np.any(where):
            self.findings.warnings.append(f"{self.name} {listing(self.table.index[where])}: {message}")

    def numbers(self, column: str, default: Any = np.nan, *, required: Any = False, finite: bool = True) -> Floats:
        """The column's values; `required` is true, or a mask, for the rows that must have one."""
        values = numbers(self.table, column)
        empty = np.isnan(values)
        if column in self.table and self.table[column].dtype.kind not in "fiub":
            self.fault(empty & (texts(self.table, column) != ""), column, "{} is not a number")
        self.fault(empty & required, column, "is missing")
        if finite:
            self.fault(np.isinf(values), column, "must be finite, not {}")
        return np.where(empty, default, values)

    def positive(self, column: str, default: Any = np.nan, **options: Any) -> Floats:
        values = self.numbers(column, default, **options)
        self.fault(values <= 0, column, "must be positive, not {}")
        return values

    def not_negative(self, column: str, default: Any = np.nan, **options: Any) -> Floats:
        values = self.numbers(column, default, **options)
        self.fault(values < 0, column, "must not be negative, but is {}")
        return values

    def count(self, column: str, default: Any = np.nan, **options: Any) -> Floats:
        values = self.not_negative(column, default, **options)
        self.fault(np.floor(values) < values, column, "must be a whole number, not {}")
        return values

    def flags(self, column: str, default: bool) -> Mask:
        values = numbers(self.table, column)
        given = texts(self.table, column) != ""
        self.fault(given & (values != 0) & (values != 1), column, "must be True or False, not {}")
        return flags(self.table, column, default)

    def reference(self, column: str, index: pd.Index, what: str, required: Any = True) -> np.ndarray:
        """The positions in `index` of the labels in a column, or -1."""
        labels = self.numbers(column, required=required)
        positions = index.get_indexer(labels)
        self.fault((positions < 0) & ~np.isnan(labels), column, f"there is no {what} {{}}")
        return positions


def has_usable_labels(name: str, table: pd.DataFrame, findings: Findings) -> bool:
    """Whether rows and columns can be told apart by their labels."""
    before = len(findings.problems)
    if len(table) and table.index.dtype.kind not in "iu" and table.index.inferred_type != "integer":
        findings.add(name, None, None, "its index must hold whole numbers; reset_index() gives it one")
    for label in table.index[table.index.duplicated()].unique():
        findings.add(name, label, None, "the index holds this label more than once")
    for column in table.columns[table.columns.duplicated()].unique():
        findings.add(name, None, column, "appears more than once")
    return len(findings.problems) == before
