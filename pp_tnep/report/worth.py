"""The report's section on what each project is worth."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

from ..analysis.appraisal import METHODS, appraisal_of, need_in_words, shown_figures
from ..errors import InputError
from ..tables.wording import printable

_QUICK_WORK = 3e4  # projects x states x buses
_QUICK_PROJECTS = 30


class Part(NamedTuple):
    """One method's table."""

    method: str
    title: str
    headers: list[str]
    digits: list[int]
    rows: list[dict[str, Any]]


class Worth(NamedTuple):
    parts: list[Part]
    notes: list[str]


def worth_of(expanded: pp.pandapowerNet, wanted: bool | pd.DataFrame | None, unit: str, seconds: float) -> Worth | None:
    """`wanted` is the `appraisal` of `write_report`."""
    built = expanded.res_tnep_built["candidate"]
    if wanted is None:
        work = built.nunique() * len(expanded.res_tnep_state) * len(expanded.bus)
        wanted = bool(expanded.res_tnep["options"]["costs"] and work <= _QUICK_WORK and len(built) <= _QUICK_PROJECTS)
    if wanted is False:
        return None
    table: pd.DataFrame = appraisal_of(expanded, time_limit=seconds) if wanted is True else wanted
    methods = shown_figures(table, unit)
    if not methods or not {"project", "candidates", "cost"} <= set(table):
        raise InputError("appraisal must be a table that appraise returned")
    if strangers := {label for labels in table["candidates"] for label in labels} - set(built):
        raise InputError(f"the appraisal is of another plan: this one does not build candidate {min(strangers)}")
    parts = []
    for method, headers in methods.items():
        values = table[list(headers)].to_numpy(float)
        largest = np.nan_to_num(np.abs(values)).max(axis=0, initial=0)
        rows = [
            {"project": printable(project), "needed": needed, "figures": figures}
            for project, needed, figures in zip(table["project"], need_in_words(table), values.tolist(), strict=True)
        ]
        parts.append(
            Part(method, METHODS[method], list(headers.values()), [0 if size >= 1000 else 2 for size in largest], rows)
        )
    return Worth(parts, [printable(note) for note in table.attrs.get("notes", ())]) if len(table) else None
