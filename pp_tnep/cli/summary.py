"""A plan in a few lines."""

from __future__ import annotations

import math
from typing import Any

import pandapower as pp
import pandas as pd

from ..tables.wording import OPERATING_COSTS, STOP_REASONS, amount
from .terminal import Terminal

_NEGLIGIBLE_MW = 1e-4
_SUGGESTIONS_SHOWN = 20


def built_table(expanded: pp.pandapowerNet) -> pd.DataFrame:
    """Return `res_tnep_built` with the names of stages and buses, and then the shunts that were built."""
    built = expanded.res_tnep_built.copy()
    shunts = expanded.get("res_tnep_shunt")
    if shunts is not None and len(shunts):
        shunts = shunts.rename(columns={"bus": "from_bus", "steps": "circuits"}).assign(element="shunt")
        built = pd.concat([table for table in (built, shunts) if len(table)], ignore_index=True)
        built = built.reindex(columns=list(dict.fromkeys([*expanded.res_tnep_built, *shunts])))
        built["to_bus"] = built["to_bus"].astype("Int64")
    for column, names in (("stage", expanded.res_tnep_stage), ("from_bus", expanded.bus), ("to_bus", expanded.bus)):
        built.insert(built.columns.get_loc(column) + 1, f"{column}_name", built[column].map(names["name"]))
    return built


def show_plan(terminal: Terminal, expanded: pp.pandapowerNet, title: str) -> None:
    result, built = expanded.res_tnep, built_table(expanded)
    terminal.record |= {
        **{key: value for key, value in result.items() if key != "format_version"},
        "built": built.astype(object).where(built.notna(), None).to_dict("records"),
        "stages": expanded.res_tnep_stage.reset_index(names="stage").to_dict("records"),
        "exempt": expanded.res_tnep_exempt.to_dict("records"),
    }
    terminal.say(f"{title}\n")
    if len(built):
        _show_built(terminal, built, staged=len(expanded.res_tnep_stage) > 1)
    else:
        terminal.say("Nothing is built.")
    terminal.say()
    for label, text in _figures(expanded).items():
        terminal.say(f"{label}: {text}")
    if "res_tnep_ac_change" in expanded:
        _show_ac_changes(terminal, expanded.res_tnep_ac_change)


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


def _show_ac_changes(terminal: Terminal, changes: pd.DataFrame) -> None:
    terminal.record["ac_changes"] = changes.to_dict("records")
    if len(changes):
        terminal.say("\nChanges to the DC plan:")
        rows = [
            [
                row["name"] or f"{row['table'].removeprefix('tnep_')} {row['candidate']}",
                row["dc_count"],
                row["count"],
                row["cures"],
            ]
            for row in changes.fillna("").to_dict("records")
        ]
        terminal.table(["Candidate", "In DC", "In AC", "Cures"], rows, left={"Candidate", "Cures"})


def _show_built(terminal: Terminal, built: pd.DataFrame, *, staged: bool) -> None:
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
        for row in built.sort_values("stage", kind="stable").itertuples()
    ]
    headers = [header for header in rows[0] if any(row[header] != "" for row in rows)]
    cells = [[row[header] for header in headers] for row in rows]
    terminal.table(headers, cells, left={"Stage", "From", "To", "Element", "Name"})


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
    if len(exempt := expanded.res_tnep_exempt):
        outages = [f"{element} {index}" for element, index in zip(exempt["element"], exempt["index"], strict=True)]
        more = f" and {len(outages) - 10} more" if len(outages) > 10 else ""
        figures["Exempt from N-1"] = ", ".join(outages[:10]) + more
    figures["Status"] = _status(result)
    figures["Search"] = f"{result['lp_solves']:,} LPs in {result['seconds']:.1f} s"
    return figures


def _status(result: dict[str, Any]) -> str:
    if result["status"] != "feasible":
        return "optimal (proved)" if result["status"] == "optimal" else result["status"]
    reason = STOP_REASONS.get(result["stop_reason"], result["stop_reason"])
    status = f"feasible, not proved optimal ({reason})"
    if math.isfinite(result["gap"]) and result["lower_bound"] > 0:
        status += f"; lower bound {amount(result['lower_bound'])}, gap {result['gap']:.1%}"
    return status


def _bus(index: Any, name: Any) -> str:
    if pd.isna(index):
        return ""
    return str(index) if pd.isna(name) or str(name) in ("", str(index)) else f"{index} ({name})"
