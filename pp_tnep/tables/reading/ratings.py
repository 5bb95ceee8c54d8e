"""Ratings that change from step to step: which factor each line and candidate follows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

from ...model.problem.grid import Floats, Ints
from ...options import RATING_SCALES
from ..columns import numbers
from .projects.candidates import TABLE
from .steps.timetable import Timetable, factors_by_element

NONE, COMMON = np.iinfo(np.int64).min, np.iinfo(np.int64).min + 1
"""In place of an index: no factor, and the one that is given for the whole table."""


class Sources(NamedTuple):
    """For each of some branches, the line and the candidate whose factors multiply its rating."""

    line: Ints
    candidate: Ints

    @staticmethod
    def of(net: pp.pandapowerNet, element: np.ndarray, index: Ints, candidate: Floats) -> Sources:
        """`element` is the table of each branch's row, and `candidate` its label there, or NaN if it exists."""
        is_new, offers = ~np.isnan(candidate), net[TABLE]
        followed = numbers(offers, "follows_line", numbers(offers, "replaces_line"))
        followed = np.append(followed, np.nan)[offers.index.get_indexer(candidate)]
        line = np.where(element == "line", np.where(is_new, COMMON, index), NONE)
        line[~np.isnan(followed)] = followed[~np.isnan(followed)]
        return Sources(line, np.where(is_new, np.nan_to_num(candidate).astype(np.int64), NONE))

    def grouped(self, timetables: list[Timetable]) -> tuple[Ints, Sources]:
        """Each branch's group of those that are rated alike, or -1 if it never changes; and each group's sources."""
        keys = []
        for labels, scale in zip(self, RATING_SCALES, strict=True):
            given = [_factors(timetable, scale) for timetable in timetables]
            named = np.isin(labels, np.concatenate([each[1] for each in given]))
            common = any((each[0] != 1).any() for each in given)
            keys.append(np.where(named, labels, np.where(common & (labels != NONE), COMMON, NONE)))
        changes = (np.array(keys) != NONE).any(axis=0)
        distinct, number = np.unique(np.array(keys).T[changes], axis=0, return_inverse=True)
        group = np.full(len(changes), -1)
        group[changes] = number.ravel()
        return group, Sources(*distinct.T)

    def factors(self, timetable: Timetable) -> Floats:
        """Steps x branches."""
        product = np.ones((len(timetable), len(self.line)))
        for wanted, scale in zip(self, RATING_SCALES, strict=True) if len(self.line) else ():
            common, labels, values = _factors(timetable, scale)
            column = pd.Index(labels).get_indexer(wanted)
            product[:, column >= 0] *= np.nan_to_num(values[:, column[column >= 0]], nan=1.0)
            product[:, wanted != NONE] *= common
        return product


def row_factors(net: pp.pandapowerNet, element: str, timetable: Timetable) -> Floats:
    """Steps x rows of `line` or `trafo`, in a net with a plan's circuits. pandapower takes a rating of 0 for none."""
    table = net[element]
    candidate = np.where(numbers(table, "tnep_stage") >= 0, numbers(table, TABLE), np.nan)
    sources = Sources.of(net, np.full(len(table), element), table.index.to_numpy(), candidate)
    return np.maximum(sources.factors(timetable), 1e-9)


def derated_cells(net: pp.pandapowerNet, step: Timetable) -> list[tuple[str, str, Floats]]:
    """As `Pattern.cells`. With them, pandapower's loadings refer to the step's ratings."""
    elements = ("line", "trafo") if changes_ratings(step) else ()
    return [(name, "df", numbers(net[name], "df", 1) * row_factors(net, name, step)[0]) for name in elements]


def changes_ratings(timetable: Timetable) -> bool:
    return any(scale in timetable.series or scale in timetable.table for scale in RATING_SCALES)


def _factors(timetable: Timetable, scale: str) -> tuple[Floats, Ints, Floats]:
    """A column for the whole table, and the labels and columns of single elements."""
    series = timetable.series.get(scale)
    if series is None:
        return numbers(timetable.table, scale, 1.0)[:, None], *factors_by_element(timetable.table, scale)
    if series.labels is None:
        return series.values, np.zeros(0, np.int64), series.values[:, :0]
    return np.ones((len(timetable), 1)), series.labels, series.values
