"""The rows of a table that are no steps: totals, notes and repeated headers."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..sheets.cells import quoted
from ..sheets.values import row_list
from .dates import cell_text, is_timelike, plain
from .elements import is_number
from .step_columns import StepColumn
from .tables import RawTable

_TOTAL = (
    r"(?:grand |sub-?|annual |daily )?(?:tota(?:l[es]?|is|al)|sum(?:a|me|ma)?|som(?:a|m?e|ma)?|\u03c3"
    r"|(?:ins)?gesamt(?:summe|ergebnis)?|(?:jahres|tages)summe)"
)
_STATISTIC = r"mean|average|avg|median|mittel(?:wert)?|durchschnitt|media|promedio|moyenne|(?:max|min)(?:im[ou]m?)?"
_SUMMARY = re.compile(rf"(?:{_TOTAL}|{_STATISTIC}|source|quelle|fonte|fuente|not[ea]s?)\b")
_COMMENT = re.compile(r"# |//")
_MOST_LOOKED_AT = 2000
_SURE_SUM_ROWS = 6  # fewer may add up to the last by chance


def drop_other_rows(table: RawTable, steps: Sequence[StepColumn], values: Sequence[int]) -> None:
    """Among times or numbers, a word or the row's sums give it away. Among labels it takes both."""
    first, numbers = table.cells.iloc[:, 0], table.numbers(values)[0]
    keys = [*steps] or [StepColumn(first.name, table.headers[first.name], "label", first)]
    ordered = [key for key in keys if key.most(lambda text: is_number(text) or is_timelike(text))]
    is_empty, last = np.isnan(numbers).all(axis=1), len(first) - 1
    words = {row: _words(table, keys, row) for row in _odd_rows(keys, ordered, is_empty)[-_MOST_LOOKED_AT:]}
    totals = [row for row in words if ordered or re.fullmatch(rf"{_TOTAL}[.:]?", plain(words[row]))]
    others = np.delete(numbers, totals, axis=0)
    # Beside the years 2030 and 2035, "Average year" is a scenario.
    may_be_label = all(key.role in ("label", "year") and not key.most(is_timelike) for key in ordered)
    dropped = np.zeros(len(first), bool)
    for row, text in words.items():
        found = [match for key in keys if (match := _SUMMARY.match(plain(key.texts[row])))]
        is_comment = _COMMENT.match(text) or (ordered and re.match(r"#(?![A-Z/0]+[!?]?$)", text))  # not #REF!
        if is_comment or (all(key.texts[row] == key.header for key in keys) and text):
            dropped[row] = True
        elif is_empty[row]:
            is_note = bool(steps) and (not is_timelike(text) if ordered else not keys[-1].texts[row])
            dropped[row] = bool(found) or is_note
        elif ordered:
            is_named = any(not may_be_label or not re.search("[a-z]", each.string[each.end() :]) for each in found)
            dropped[row] = is_named or (len(others) > 1 and _is_sum(numbers[row], others))
        elif row in totals:
            if not _is_sum(numbers[row], others):
                cause = "is not the sum of the other rows: delete it, or rename it if it is a step"
                table.refuse(row, None, f"{quoted(text)} {cause}")
            dropped[row] = True
    if dropped.any():
        shown = f" ({quoted(text)})" if (text := words[dropped.argmax()]) else ""
        table.notes.append(f"left out {row_list(table.cells.index[dropped].unique())}{shown} as a total or a note")
        table.keep(~dropped)
    elif last > 1 and not (steps and ordered) and _is_sum(numbers[-1], numbers[:-1]):
        if len(first) >= _SURE_SUM_ROWS:
            table.refuse(last, None, "this is the sum of the rows above: delete it, or label it Total")
        table.notes.append(f"took row {table.cells.index[-1]} for a step, although it is the sum of those above")


def _odd_rows(keys: Sequence[StepColumn], ordered: Sequence[StepColumn], is_empty: np.ndarray) -> np.ndarray:
    odd = np.zeros(len(is_empty), bool) if ordered else is_empty.copy()
    for key in keys:
        codes, distinct = pd.factorize(key.texts)
        texts = pd.Series(distinct)
        is_odd = texts.str.lower().str.match(rf"{_SUMMARY.pattern}|#|//") | ((texts == key.header) & (texts != ""))
        if ordered and key is ordered[-1]:  # a date may be merged over its hours
            is_odd |= ~texts.str.contains(r"\d")
            odd |= is_empty & ~texts.map(lambda text: is_number(text) or text[:1].isdigit()).to_numpy(bool)[codes]
        odd |= is_odd.to_numpy()[codes]
    return np.flatnonzero(odd)


def _words(table: RawTable, keys: Sequence[StepColumn], row: int) -> str:
    """The first text of a row, which may stand in any column."""
    texts = (cell_text(cell) for cell in (*(key.texts[row] for key in keys), table.cells.iat[row, 0]))
    return next((text for text in texts if re.search(r"[^\W\d]|^#|^//", text)), "")


def _is_sum(row: np.ndarray, others: np.ndarray) -> bool:
    given = ~np.isnan(row)
    return bool(row[given].any()) and np.allclose(row[given], np.nansum(others[:, given], axis=0), rtol=2e-3)
