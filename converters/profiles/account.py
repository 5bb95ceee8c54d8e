"""The one message that says what was read, and all that was inferred on the way."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Sequence

import pandas as pd

from pp_tnep.tables.checks.time_steps import duration, spacing, time_order

from ..sheets.cells import quoted
from .series import Sheet

logger = logging.getLogger(__name__)


def give_account(sheets: Sequence[Sheet], hours: float | pd.Series | None) -> None:
    """It is a warning, unless the files and the options spelt everything out."""
    steps, is_plain = _steps(sheets[0].steps.index, hours)
    counts = defaultdict[str, int](int)
    for sheet in sheets:
        for note in set(sheet.table.notes):
            counts[note] += 1
    shared = [note for note in dict.fromkeys(sheets[0].table.notes) if counts[note] == len(sheets)]
    lines = ["; ".join([f"read {steps}", *shared])]
    for sheet in sheets:
        notes = [note for note in dict.fromkeys(sheet.table.notes) if note not in shared]
        lines.append("; ".join([*sheet.meanings, *notes]))
    if len(sheets) == 1:
        message = f"{sheets[0].table.place}: {'; '.join(lines)}"
    else:
        places = [f"  {sheet.table.place}" for sheet in sheets]
        message = "\n".join(f"{place}: {line}" for place, line in zip(["profiles", *places], lines, strict=True))
    is_plain = is_plain and not counts and all(sheet.table.is_plain for sheet in sheets)
    logger.log(logging.INFO if is_plain else logging.WARNING, "%s", message)


def _steps(index: pd.Index, hours: float | pd.Series | None) -> tuple[str, bool]:
    count, is_timed = f"{len(index):,} step{'s' * (len(index) > 1)}", isinstance(index, pd.DatetimeIndex)
    ends = [f"{end:%Y-%m-%d %H:%M %Z}".strip() for end in (index.min(), index.max())] if is_timed else None
    span = "from {} to {}".format(*ends or map(quoted, index[[0, -1]]))
    if isinstance(hours, pd.Series):
        return f"{count} of {hours.sum():,.6g} h in all, {span}", True
    if isinstance(hours, int | float):
        return f"{count} of {duration(hours)}, {span}", is_timed
    if not is_timed or len(index) < 2:
        return f"{count}, {span}; each is taken to last 1 h, unless you give hours= for them", False
    lengths, usual = spacing(index[time_order(index)])
    if (lengths == usual).all():
        return f"{count} of {duration(usual)}, {span}", True
    return f"{count} that are {duration(lengths.min())} to {duration(lengths.max())} apart, {span}", False
