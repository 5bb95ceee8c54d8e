"""A PSS/E case as tables of text, from which typed columns are taken, and the problems found in them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pp_tnep.errors import InputError, Problem

from ..matpower.layout import LineProblem
from ..sheets.cells import quoted
from .layout import TITLES

REQUIRED = np.nan
"""In place of a default."""

_LARGEST = 1e12
_MOST_NAMED = 20


@dataclass(eq=False)
class Case:
    """A table's index holds each record's line in a RAW file, or its row from 1 in a RAWX file."""

    source: str
    version: int
    tables: dict[str, pd.DataFrame]
    by_line: bool = True
    warnings: list[str] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    controls: list[pd.DataFrame] = field(default_factory=list)  # of voltages, as `hold_remote_buses` takes them

    def table(self, section: str, **defaults: Any) -> pd.DataFrame:
        """These fields of a section. One whose default is text is text, and the others are numbers."""
        given = self.tables.get(section, pd.DataFrame()).reindex(columns=list(defaults))
        columns = {}
        for name, default in defaults.items():
            codes, distinct = pd.factorize(given[name].to_numpy(object), use_na_sentinel=False)
            texts = np.array(["" if pd.isna(cell) else str(cell).strip("'\"").strip() for cell in distinct], object)
            empty = (texts == "")[codes]
            if isinstance(default, str):
                columns[name] = np.where(empty, default, texts[codes])
                continue
            numbers = np.where(empty, default, np.array(list(map(_number, texts)), dtype=float)[codes])
            self.check(section, given[name], empty | (np.abs(numbers) < _LARGEST), "is not a usable number")
            self.check(section, given[name], ~(empty & np.isnan(numbers)), "is missing")
            columns[name] = numbers
        self.raise_problems()
        return pd.DataFrame(columns, index=given.index)

    def check(self, section: str, column: pd.Series, valid: Any, message: str) -> None:
        """Note a problem for each record that is not `valid`."""
        if np.all(valid):
            return
        wrong, title = column[~np.asarray(valid, dtype=bool)], TITLES.get(section, section)
        for place, cell in wrong.iloc[:_MOST_NAMED].items():
            shown = (
                ""
                if pd.isna(cell) or cell == ""
                else f" = {cell:.15g}"
                if isinstance(cell, float)
                else f" = {quoted(cell)}"
            )
            text = f"{str(column.name).upper()}{shown} {message}"
            if self.by_line:
                self.problems.append(LineProblem(self.source, int(place), str(column.name), f"{title} record: {text}"))
            else:
                self.problems.append(Problem(f"{self.source}, {section}", int(place), None, text))
        if len(wrong) > _MOST_NAMED:
            more = f"{len(wrong) - _MOST_NAMED:,} more {title} records have that fault"
            self.problems.append(Problem(self.source, None, None, more))

    def raise_problems(self) -> None:
        if self.problems:
            raise InputError(self.problems)

    def warn(self, message: str) -> None:
        self.warnings.append(message)


def _number(text: str) -> float:
    try:
        return float(text.lower().replace("d", "e"))  # Fortran's exponent
    except ValueError:
        return np.nan


def at_buses(case: Case, section: str, table: pd.DataFrame, bus: pd.DataFrame, *ends: str) -> pd.DataFrame:
    """The table with whole bus numbers in `ends`, and `live` where all of them are in service."""
    table = table.assign(live=True)
    for end in ends:
        number = table[end].abs()  # a minus sign marks the metered end
        case.check(section, table[end], number.isin(bus.index), "is not among the buses")
        table[end] = number.astype(np.int64)
        table["live"] &= number.isin(bus.index[bus["live"]])
    case.raise_problems()
    return table


def labels(table: pd.DataFrame, *columns: str) -> pd.Series:
    """As "101-102 1A": the buses, then the id in the last column."""
    buses = table[columns[0]].astype(str)
    for column in columns[1:-1]:
        buses = buses + "-" + table[column].astype(str)
    return buses + " " + table[columns[-1]].astype(str)
