"""Plans, suggestions, appraisals and comparisons as the command shows and records them."""

from __future__ import annotations

from typing import Any

import pandapower as pp
import pandas as pd

from pp_tnep.converters.results import built_table

from ..analysis.appraisal import METHODS, need_in_words, shown_figures
from ..analysis.explanation import in_names
from ..analysis.operating_year import in_words
from ..analysis.plan_comparison import OF_THE_STUDY, PlanComparison
from ..analysis.plan_summary import MOST_ROWS, summary
from ..analysis.scope import has_profiles
from ..tables.wording import Names, amount, counted
from ..text import spelt_out
from .terminal import Terminal

_SUGGESTIONS_SHOWN = 20
_BUILT_SHOWN = 40
_STATES_SHOWN = 5


def show_plan(terminal: Terminal, expanded: pp.pandapowerNet, title: str) -> None:
    result, built = expanded.res_tnep, built_table(expanded)
    terminal.record |= {
        **{key: value for key, value in result.items() if key != "format_version"},
        "built": built.astype(object).where(built.notna(), None).to_dict("records"),
        "stages": expanded.res_tnep_stage.reset_index(names="stage").to_dict("records"),
        "exempt": expanded.res_tnep_exempt.to_dict("records"),
        "binding": expanded.res_tnep_binding.to_dict("records"),
    }
    terminal.say(f"{title}\n")
    terminal.say(str(summary(expanded)))
    if len(built) > MOST_ROWS:
        terminal.say(f"\n--output plan.xlsx lists all {len(built):,} rows of the plan.")
    if has_profiles(expanded) or result["status"] == "infeasible":
        _show_binding(terminal, expanded)
    if "res_tnep_ac_change" in expanded:
        _show_ac_changes(terminal, expanded.res_tnep_ac_change, Names(expanded))


def show_suggestions(terminal: Terminal, table: pd.DataFrame) -> None:
    terminal.record["candidates"] = rows = table.reset_index(names="candidate").to_dict("records")
    if not rows:
        terminal.say("There is nothing to suggest.")
        return
    cells = [
        [row["candidate"], row["name"], amount(row["cost"]), amount(row["relief_mw"], 1), "yes" * row["in_first_plan"]]
        for row in rows[:_SUGGESTIONS_SHOWN]
    ]
    terminal.table(["Candidate", "Name", "Cost", "Relief, MW", "In a first plan"], cells, left={"Name"})
    if len(rows) > len(cells):
        terminal.say(f"and {len(rows) - len(cells)} more")


def show_appraisal(terminal: Terminal, table: pd.DataFrame, unit: str) -> None:
    terminal.record["projects"] = table.astype(object).where(table.notna(), None).to_dict("records")
    if not len(table):
        terminal.say("Nothing is built.")
        return
    shown = table.loc[table["cost"].nlargest(_BUILT_SHOWN).index].sort_index()
    for method, headers in shown_figures(table, unit).items():
        terminal.say(f"{METHODS[method]}:\n")
        rows = [
            [row["project"], needed, *(amount(row[column], 2) for column in headers)]
            for row, needed in zip(shown.to_dict("records"), need_in_words(shown), strict=True)
        ]
        terminal.table(["Project", "Needed", *headers.values()], rows, left={"Project"})
        terminal.say()
    if len(table) > len(shown):
        terminal.say(f"These are the {len(shown)} dearest of {len(table):,}; --output worth.xlsx lists all.")
    terminal.say("A figure is that with the project less that without it, so a saving is negative.")


def show_comparison(terminal: Terminal, comparison: PlanComparison, unit: str) -> None:
    totals, differences = comparison.totals, comparison.differences
    terminal.record |= {"totals": totals.to_dict(), "projects": comparison.projects.to_dict()}
    for corner, table in (
        ("Over the whole study", totals.loc[list(OF_THE_STUDY)].rename(index=OF_THE_STUDY)),
        ("In a year", in_words(totals.drop(list(OF_THE_STUDY)), unit)),
        ("Circuits that differ", differences.head(_BUILT_SHOWN).rename(index=comparison.routes)),
    ):
        if len(table):
            rows = [[label, *(amount(value, 2) for value in row)] for label, row in table.iterrows()]
            terminal.table([corner, *map(spelt_out, table)], rows, left={corner})
            terminal.say()
    differ = f"The plans differ in {len(differences):,} of {counted(len(comparison.projects), 'project')}"
    terminal.say(differ + "; --output comparison.xlsx lists all" * (len(differences) > _BUILT_SHOWN) + ".")


def _show_binding(terminal: Terminal, expanded: pp.pandapowerNet) -> None:
    """The states that fail come first, and then those with the highest loading."""
    states, names = expanded.res_tnep_binding, Names(expanded)
    worst = states.sort_values(["secure", "loading_percent"], ascending=[True, False], kind="stable")[:_STATES_SHOWN]
    rows = [
        {
            "Stage": names.stage(row["stage"]) if names.staged else "",
            "Step": row["step"],
            "Outage": names.element(row["outage_element"], row["outage_index"]) if row["outage_element"] else "",
            "Most loaded": names.element(row["element"], row["index"]),
            "Loading, %": amount(row["loading_percent"], 1),
            "Secure": "yes" if row["secure"] else "NO",
        }
        for row in worst.to_dict("records")
    ]
    if rows:
        terminal.say(f"\nStates that bind ({len(rows)} of {len(states):,}):")
        _show_rows(terminal, rows, left={"Stage", "Step", "Outage", "Most loaded", "Secure"})


def _show_rows(terminal: Terminal, rows: list[dict[str, Any]], left: set[str]) -> None:
    headers = [header for header in rows[0] if any(row[header] != "" for row in rows)]
    terminal.table(headers, [[row[header] for header in headers] for row in rows], left=left)


def _show_ac_changes(terminal: Terminal, changes: pd.DataFrame, names: Names) -> None:
    terminal.record["ac_changes"] = changes.to_dict("records")
    if len(changes):
        terminal.say("\nChanges to the DC plan:")
        rows = [
            [
                row["name"] or f"{row['table'].removeprefix('tnep_')} {row['candidate']}",
                row["dc_count"],
                row["count"],
                in_names(names, row["cures"]),
            ]
            for row in changes.fillna("").to_dict("records")
        ]
        terminal.table(["Candidate", "In DC", "In AC", "Cures"], rows, left={"Candidate", "Cures"})
