"""The rows of a table that are no steps: totals, notes and repeated headers."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..sheets.cells import quoted
from ..sheets.values import row_list
from .dates import cell_text, is_timelike, plain
from .step_columns import StepColumn
from .tables import RawTable

_TOTAL = (
    r"(?:grand |sub-?|annual |daily )?(?:tota(?:l[es]?|is|al)|sum(?:a|me|ma)?|som(?:a|m?e|ma)?|\u03c3"
    r"|(?:ins)?gesamt(?:summe|ergebnis)?|(?:jahres|tages)summe)"
)
_STATISTIC = r"mean|average|avg|median|mittel(?:wert)?|durchschnitt|media|promedio|moyenne|(?:max|min)(?:im[ou]m?)?"
_SUMMARY = re.compile(rf"(?:{_TOTAL}|{_STATISTIC}|source|quelle|fonte|fuente|not[ea]s?)\b")
_COMMENT = re.compile(r"#(?![a-z/]+[!?]?$)|//")  # but not an error such as #REF!
_MOST_LOOKED_AT = 2000
_SURE_SUM_ROWS = 6  # fewer may add up to the last by chance


def drop_other_rows(table: RawTable, steps: Sequence[StepColumn], values: Sequence[int]) -> None:
    """Among times or numbers, a word or the row's sums give it away. Among labels it takes both."""
    first = table.cells.iloc[:, 0]
    keys = [*steps] or [StepColumn(first.name, "", "label", first)]
    ordered = [key for key in keys if key.most(lambda text: _is_number(text) or is_timelike(text))]
    odd = np.zeros(len(first), bool)
    for key in keys if steps or first.dtype == object else ():
        texts = pd.Series(key.texts)
        is_remark = texts.str.match(rf"(?i)(?:{_SUMMARY.pattern}|#|//)") | (texts == key.header)
        odd |= (is_remark | ~texts.str.contains(r"\d") if key in ordered else is_remark).to_numpy()
    odd[-1] = True
    numbers = table.numbers(values)[0]
    odd |= np.isnan(numbers).all(axis=1)
    rows, dropped = np.flatnonzero(odd)[-_MOST_LOOKED_AT:], np.zeros(len(first), bool)
    words = {row: plain(next(filter(None, (cell_text(cell) for cell in _lead(table, keys, row))), "")) for row in rows}
    is_step = {row: bool(ordered) and all(re.search(r"\d", key.texts[row]) for key in ordered[-1:]) for row in rows}
    suspects = [row for row in rows if not is_step[row] or _is_summary(keys, row) or _COMMENT.match(words[row])]
    named = [row for row in suspects if ordered or re.fullmatch(rf"(?:{_TOTAL}|{_STATISTIC})[.:]?", words[row])]
    others = np.delete(numbers, named, axis=0)
    for row in suspects:
        is_empty = np.isnan(numbers[row]).all()
        if _COMMENT.match(words[row]) or all(key.header and key.texts[row] == key.header for key in keys):
            dropped[row] = True
        elif ordered:
            is_note = is_empty and bool(steps or row == len(first) - 1) and words[row] not in ("-", "n/a")
            dropped[row] = _is_summary(keys, row) or is_note or _sums_up(numbers[row], others, only_sum=True)
        elif row in named:
            dropped[row] = is_empty or _sums_up(numbers[row], others, only_sum=False)
            if not dropped[row] and re.match(_TOTAL, words[row]):
                cause = "is not the sum of the other rows: delete it, or rename it if it is a step"
                table.refuse(row, None, f"{quoted(keys[0].texts[row])} {cause}")
        else:
            dropped[row] = is_empty and (_is_summary(keys, row) or row == len(first) - 1 > 0)
    if dropped.any():
        shown = quoted(next(filter(None, map(cell_text, _lead(table, keys, int(dropped.argmax())))), ""))
        table.notes.append(f"left out {row_list(table.cells.index[dropped].unique())} ({shown}) as a total or a note")
        table.keep(~dropped)
    elif len(first) > 2 and not (steps and ordered) and _sums_up(numbers[-1], numbers[:-1], only_sum=True):
        if len(first) >= _SURE_SUM_ROWS:
            table.refuse(len(first) - 1, None, "this is the sum of the rows above: delete it, or label it Total")
        table.notes.append(f"took row {table.cells.index[-1]} for a step, although it is the sum of those above")


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.,]+", text))


def _lead(table: RawTable, keys: Sequence[StepColumn], row: int) -> list[object]:
    return [table.cells.iat[row, 0], *(key.texts[row] for key in keys)]


def _is_summary(keys: Sequence[StepColumn], row: int) -> bool:
    return any(_SUMMARY.match(plain(key.texts[row])) for key in keys)


def _sums_up(row: np.ndarray, others: np.ndarray, only_sum: bool) -> bool:
    given = ~np.isnan(row)
    if not len(others) or not row[given].any():
        return False
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        statistics = (np.nansum,) if only_sum else (np.nansum, np.nanmean, np.nanmedian, np.nanmax, np.nanmin)
        return any(np.allclose(row[given], statistic(others[:, given], axis=0), rtol=2e-3) for statistic in statistics)
