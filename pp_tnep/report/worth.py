"""The report's section on what each project is worth."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

from ..analysis.appraisal import METHODS, appraisal_of, need_in_words, shown_figures
from ..errors import InputError
from ..tables.columns import numbers
from ..tables.wording import Names, amount, printable
from .equipment import own_name

_QUICK_WORK = 3e4  # projects x states x buses
_QUICK_PROJECTS = 30
_LEADING = ("npv", "bcr", "benefit", "benefit_error", "cost")  # what a decision rests on
# The appraisal has these as changes, in which a saving is negative while a benefit is positive.
_SAVINGS = {
    "generation_cost": "Generation cost saved a year{money}",
    "losses_mwh": "Losses saved, MWh/a",
    "curtailment_mwh": "Curtailment avoided, MWh/a",
    "unserved_mwh": "Unserved energy avoided, MWh/a",
    "eens_mwh": "Expected energy not served avoided, MWh/a",
    "overloaded_hours": "Overloaded hours avoided, h/a",
    "co2_t": "CO2 avoided, t/a",
}
_ADVICE = {
    (
        "toot",
        "pint",
    ): "Rank by TOOT to decide which projects stay in the plan: it is what each adds when all others are "
    "built. Use PINT only to choose which to build first, or if the others may never come.",
    (
        "toot",
    ): "Rank by TOOT to decide which projects stay in the plan: it is what each adds when all others are built.",
    ("pint",): "PINT is what each project gives when no other is built, so it shows which to build first. To decide "
    "which projects stay in the plan, appraise them by TOOT.",
}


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
    span: str
    advice: str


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
    if table.empty:
        return None
    parts = [_part(expanded, table, method, headers, unit) for method, headers in methods.items()]
    advice = (
        f"{_ADVICE[tuple(methods)]} A project without which the plan fails is needed whatever its value, "
        "and the rows do not add up to the worth of the plan."
    )
    notes = [printable(note) for note in table.attrs.get("notes", ())]
    return Worth(parts, notes, _span(expanded, wanted is not True), advice)


def _span(expanded: pp.pandapowerNet, is_given: bool) -> str:
    stages = expanded.res_tnep_stage
    years = numbers(stages, "years", 1).sum()
    text = f"Cost, benefit and net present value cover the study's {amount(years)} year{'s' * bool(years != 1)}"
    text += ", discounted stage by stage" if (stages["discount"] != 1).any() else ", without discounting"
    # A table does not tell which costs it was made with.
    return text + ", unless the appraisal was given a period of its own" * is_given + "."


def _part(expanded: pp.pandapowerNet, table: pd.DataFrame, method: str, headers: dict[str, str], unit: str) -> Part:
    """The best project first, and each figure such that more is better."""
    if f"{method}_npv" in table:
        table = table.sort_values(f"{method}_npv", ascending=False, kind="stable")
    columns = {column.removeprefix(f"{method}_"): column for column in headers}
    figures = [*(each for each in _LEADING if each in columns), *(each for each in columns if each not in _LEADING)]
    values = table[[columns[each] for each in figures]].to_numpy(float)
    values = values * [-1 if each in _SAVINGS else 1 for each in figures]
    titles = [
        _SAVINGS[each].format(money=f", {unit}" * bool(unit)) if each in _SAVINGS else headers[columns[each]]
        for each in figures
    ]
    names, offers = Names(expanded), expanded.tnep_candidate
    rows = [
        {
            "project": printable(project),
            "name": own_name(offers.loc[labels[:1]], names.candidate(labels[0])) if len(labels) == 1 else "",
            "needed": needed,
            "figures": row,
        }
        for project, labels, needed, row in zip(
            table["project"], table["candidates"], need_in_words(table), values.tolist(), strict=True
        )
    ]
    largest = np.nan_to_num(np.abs(values)).max(axis=0, initial=0)
    return Part(method, METHODS[method], titles, [0 if size >= 1000 else 2 for size in largest], rows)
