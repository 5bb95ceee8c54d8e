"""A plan in a few lines."""

from __future__ import annotations

import math
from typing import Any

import pandapower as pp
import pandas as pd

from pp_tnep.converters.results import built_table

from ..analysis.appraisal import METHODS, need_in_words, shown_figures
from ..analysis.explanation import in_names
from ..analysis.operating_year import in_words
from ..analysis.plan_comparison import OF_THE_STUDY, PlanComparison
from ..tables.wording import OPERATING_COSTS, STOP_REASONS, Names, amount, counted
from ..tables.writing.saved import stages_of
from .terminal import Terminal, printable

_NEGLIGIBLE_MW = 1e-4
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
    if len(built):
        _show_built(terminal, built, staged=len(expanded.res_tnep_stage) > 1)
    else:
        terminal.say("Nothing is built.")
    terminal.say()
    for label, text in _figures(expanded).items():
        terminal.say(f"{label}: {text}")
    if _profile_steps(expanded) or result["status"] == "infeasible":
        _show_binding(terminal, expanded)
    if "res_tnep_ac_change" in expanded:
        _show_ac_changes(terminal, expanded.res_tnep_ac_change, Names(expanded))


def _profile_steps(expanded: pp.pandapowerNet) -> int:
    """Over all stages, or 0 in a study without profiles."""
    steps, own = expanded.res_tnep["options"]["profiles"], [stage.profiles for stage in stages_of(expanded)]
    return int(sum(steps if profiles is None else len(pd.Series(profiles.hours)) for profiles in own))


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
            terminal.table([corner, *map(printable, table)], rows, left={corner})
            terminal.say()
    summary = f"The plans differ in {len(differences):,} of {counted(len(comparison.projects), 'project')}"
    terminal.say(summary + "; --output comparison.xlsx lists all" * (len(differences) > _BUILT_SHOWN) + ".")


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


def _show_built(terminal: Terminal, built: pd.DataFrame, *, staged: bool) -> None:
    rest = built.drop(built["cost"].nlargest(_BUILT_SHOWN // 2).index) if len(built) > _BUILT_SHOWN else built[:0]
    rows = [
        {
            "Stage": row.stage_name if staged else "",
            "From": _bus(row.from_bus, row.from_bus_name),
            "To": _bus(row.to_bus, row.to_bus_name),
            "Element": row.element,
            "Circuits": row.circuits,
            "Cost": amount(row.cost),
            "Discounted": amount(row.discounted_cost) if (built["discounted_cost"] != built["cost"]).any() else "",
            "Candidate": row.candidate,
            "Name": "" if pd.isna(row.name) else row.name,
        }
        for row in built.drop(rest.index).sort_values("stage", kind="stable").itertuples()
    ]
    _show_rows(terminal, rows, left={"Stage", "From", "To", "Element", "Name"})
    if len(rest):
        cheaper = f"{counted(rest['circuits'].sum(), 'circuit')} in {len(rest):,} cheaper rows"
        terminal.say(f"and {cheaper}, for {amount(rest['cost'].sum())}; --output plan.xlsx lists all")


def _figures(expanded: pp.pandapowerNet) -> dict[str, str]:
    result, stages = expanded.res_tnep, expanded.res_tnep_stage
    figures = {"Investment cost": amount(result["investment_cost"])}
    if (stages["discount"] != 1).any():
        figures["Investment cost"] += f" (discounted; {amount(stages['cost'].sum())} undiscounted)"
    if operating := {label: amount(result[key]) for key, label in OPERATING_COSTS.items() if result[key]}:
        figures |= operating | {"Total cost": amount(result["objective"])}
    if "dc_investment_cost" in result:
        proof = "optimal" if result["dc_optimal"] else "best found"
        figures["On the DC model alone"] = f"{amount(result['dc_investment_cost'])} ({proof})"
    if result["losses_mw"] > 0:
        figures["Losses"] = f"{result['losses_mw']:.2f} MW" + (" in the last stage" if len(stages) > 1 else "")
    if result["shed_mw"] > _NEGLIGIBLE_MW:
        figures["Load shed"] = f"{amount(result['shed_mw'])} MW at most"
    if steps := _profile_steps(expanded):
        figures["Checked"] = counted(steps, "step") + (" under N-1" if result["options"].get("n_minus_1") else "")
        if result["shed_mwh"] > _NEGLIGIBLE_MW:
            figures["Energy shed"] = f"{amount(result['shed_mwh'], 1)} MWh in {amount(result['shed_hours'], 1)} hours"
        if result["insecure_hours"] > 0:
            figures["Not secure"] = f"{amount(result['insecure_hours'], 1)} hours"
    if len(exempt := expanded.res_tnep_exempt):
        outages = list(map(Names(expanded).element, exempt["element"], exempt["index"]))
        more = f" and {len(outages) - 10} more" if len(outages) > 10 else ""
        figures["Exempt from N-1"] = ", ".join(outages[:10]) + more
    figures["Status"] = _status(result)
    figures["Search"] = f"{result['lp_solves']:,} LPs in {result['seconds']:.1f} s"
    return figures


def _status(result: dict[str, Any]) -> str:
    if result["status"] == "fails_in_ac":
        return f"FAILS IN AC in {result['ac_states_failed']:,} of {result['ac_states']:,} steps"
    if result["status"] != "feasible":
        return "optimal (proved)" if result["status"] == "optimal" else result["status"]
    reason = STOP_REASONS.get(result["stop_reason"], result["stop_reason"])
    status = f"feasible, not proved optimal ({reason})"
    if math.isfinite(result["gap"]) and result["lower_bound"] > 0:
        status += f"; lower bound {amount(result['lower_bound'])}, gap {result['gap']:.1%}"
        if result.get("grid_gap", math.nan) > result["gap"]:
            status += f", or {result['grid_gap']:.1%} of the cost that a grid can change"
    return status


def _bus(index: Any, name: Any) -> str:
    if pd.isna(index):
        return ""
    return str(index) if pd.isna(name) or str(name) in ("", str(index)) else f"{index} ({name})"
