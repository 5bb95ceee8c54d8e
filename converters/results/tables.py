"""A result's tables for a reader: with names and times beside the numbers that stand for them."""

from __future__ import annotations

import json
import logging
from typing import TYPE_CHECKING

import pandapower as pp
import pandas as pd

from pp_tnep.tables.columns import texts
from pp_tnep.tables.wording import Names, printable
from pp_tnep.tables.writing.saved import built_with_shunts

from ..files import FilePath

if TYPE_CHECKING:
    from pp_tnep.analysis.operating_year import OperatingYear

logger = logging.getLogger(__name__)

_INPUT_TABLES = ("input", "profile")
_MOST_SCHEDULE_CELLS, _EXCEL_COLUMNS = 1_000_000, 16_384
# By table, the header for the words of its `element` and `index`.
_ELEMENTS = {
    **dict.fromkeys(("flow", "loading", "binding"), "branch"),
    **dict.fromkeys(("outage", "exempt"), "outage"),
    "dispatch": "unit",
}
_OTHER_ELEMENTS = {"outage_": "outage", "limiting_": "limiting_branch"}


def built_table(expanded: pp.pandapowerNet) -> pd.DataFrame:
    """Return `res_tnep_built` with the names of stages and buses, and then the shunts that were built."""
    built = built_with_shunts(expanded)
    leading = ["candidate", "stage", "from_bus", "to_bus", "circuits"]  # programs may read a file by position
    built = built.reindex(columns=list(dict.fromkeys([*leading, *built])))
    for column, names in (("stage", expanded.res_tnep_stage), ("from_bus", expanded.bus), ("to_bus", expanded.bus)):
        built.insert(built.columns.get_loc(column) + 1, f"{column}_name", built[column].map(names["name"]))
    return built


def marked_built(expanded: pp.pandapowerNet) -> pd.DataFrame:
    """A file that holds this table alone must still say that the plan fails."""
    built = built_table(expanded)
    return built.assign(secure=False) if expanded.res_tnep["status"] == "infeasible" else built


def appraisal_table(appraisal: pd.DataFrame) -> pd.DataFrame:
    """A cell holds no list."""
    return appraisal.assign(candidates=[" ".join(map(str, labels)) for labels in appraisal["candidates"]])


def workbook_tables(
    expanded: pp.pandapowerNet, path: FilePath, year: OperatingYear | None, appraisal: pd.DataFrame | None
) -> dict[str, pd.DataFrame]:
    entries = {**expanded.res_tnep, **expanded.res_tnep["options"]}
    del entries["options"]
    values = [json.dumps(value) if isinstance(value, dict | list) else value for value in entries.values()]
    tables = {"built": marked_built(expanded), "summary": pd.DataFrame({"key": list(entries), "value": values})}
    names = Names(expanded)
    if appraisal is not None:
        tables["appraisal"] = appraisal_table(appraisal)
    if year is not None:
        years = {"without_plan": year.without_plan, "with_plan": year}
        prices = pd.DataFrame({name: each.mean_price_per_mwh for name, each in years.items()}).dropna(how="all")
        of_the_year = {
            "totals": year.with_and_without.reset_index(names="figure"),
            "benefit": year.benefit.dropna().rename_axis("to").reset_index(),
            "congestion": year.congestion,
            "mean_price_per_mwh": _with_names(expanded, names, prices.reset_index()),
        }
        tables |= {name: table for name, table in of_the_year.items() if len(table)}
    for key, table in expanded.items():
        name = key.removeprefix("res_tnep_")
        if name == key or name in tables or name.startswith(_INPUT_TABLES) or not len(table):
            continue
        if name == "schedule" and (table.size > _MOST_SCHEDULE_CELLS or len(table.columns) + 2 > _EXCEL_COLUMNS):
            message = "%s leaves out res_tnep_schedule, which has %d rows of %d columns; a .json result holds it"
            logger.warning(message, path, *table.shape)
        elif name in ("stage", "alternative"):
            tables[name] = table.reset_index(names=name)
        else:
            tables[name] = _with_names(expanded, names, table, name)
    return tables


def _with_names(expanded: pp.pandapowerNet, names: Names, table: pd.DataFrame, name: str = "") -> pd.DataFrame:
    """Each column of words comes before the numbers that it explains."""
    words: dict[str, tuple[str, list[str]]] = {}
    if "stage" in table and names.staged:
        words["stage"] = "stage_name", [names.stage(k) if k >= 0 else "" for k in table["stage"]]
    if {"stage", "scenario"} <= set(table) and name != "state":
        states = zip(table["stage"].tolist(), table["scenario"].tolist(), strict=True)
        words["scenario"] = "step", [names.scenarios(stage)[k] if min(stage, k) >= 0 else "" for stage, k in states]
    for column in {"bus", "from_bus", "to_bus"} & set(table):
        words[column] = f"{column}_name", [names.bus(bus) if bus >= 0 else "" for bus in table[column].tolist()]
    if name in _ELEMENTS:
        for prefix, header in {"": _ELEMENTS[name], **_OTHER_ELEMENTS}.items():
            if f"{prefix}element" in table:
                words[f"{prefix}element"] = header, names.elements(table, prefix)
    if name == "alternative_built":
        words["candidate"] = "route", [names.candidate(label) for label in table["candidate"]]
    table = table.rename(columns=lambda column: _control(expanded, column)) if name == "schedule" else table.copy()
    for column, (header, cells) in words.items():
        if header not in table:
            table.insert(table.columns.get_loc(column), header, cells)
    return table


def _control(expanded: pp.pandapowerNet, column: str) -> str:
    """A column of the schedule, such as "gen 3", with the name of that row if it has one."""
    element, *rest = column.split()
    name = printable(texts(expanded[element].loc[[int(rest[0])]], "name")[0]) if rest else ""
    return f"{column} ({name})" if name else column
