"""Which columns of a table say what step a row is, and which part of it each gives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..sheets.numbers import parse
from .dates import cell_text, date_in, is_timelike
from .roles import names_end, role_named, step_word
from .tables import RawTable

_SAMPLE = 30


@dataclass(frozen=True, eq=False)
class StepColumn:
    position: int
    header: str
    role: str
    cells: pd.Series

    @cached_property
    def texts(self) -> np.ndarray:
        codes, distinct = pd.factorize(self.cells)
        return np.array([*map(cell_text, distinct), ""], object)[codes]

    @cached_property
    def counts(self) -> np.ndarray:
        """NaN for what is no number. "H3", "HE 03" and the repeated hour's "3B" are 3."""
        codes, distinct = pd.factorize(self.texts)
        digits = pd.Series(distinct).str.extract(r"(?i)^(?:he|h|hour|hr|p)? ?(-?\d+(?:[.,]\d*)?(?:e\+?\d+)?)[abx*h]?$")
        return digits[0].str.replace(",", ".").to_numpy(float)[codes]

    @property
    def is_counted(self) -> bool:
        return bool(np.isfinite(self.counts).all())

    @property
    def is_dated(self) -> bool:
        return self.most(date_in)

    @property
    def names_end(self) -> bool:
        return names_end(self.header)

    def most(self, test: Callable[[str], object]) -> bool:
        """Whether at least half of a sample of the filled cells pass."""
        filled = self.cells.dropna()
        sample = filled.iloc[:: len(filled) // _SAMPLE + 1]
        return 2 * sum(bool(test(cell_text(cell))) for cell in sample) >= max(len(sample), 1)


def step_columns(table: RawTable, is_series: Callable[[str], bool]) -> list[StepColumn]:
    """By header or by content, wherever they stand. `is_series` knows the headers that name something in the net."""
    found: list[StepColumn] = []
    for k, (position, dtype) in enumerate(table.cells.dtypes.items()):
        header, leads = table.headers[position], k == len(found)
        role = role_named(header)
        if role is None and dtype.kind in "fiub":
            continue
        column = StepColumn(position, header, role or "label", table.cells[position])
        is_number = dtype.kind in "fiub" or column.most(lambda text: (number := parse(text)) and not number.unit)
        is_time = not is_number and column.most(is_timelike)
        if role is None or (k and not header):
            is_step = is_time or (leads and not is_number and not is_series(header) and not column.most(parse))
        else:
            is_step = is_time or k == 0 or ((leads or len(step_word(header)) > 1) and not is_series(header))
        if is_step:
            found.append(column)
    return found
