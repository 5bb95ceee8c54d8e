"""`summary`: a result in a few lines, for a terminal and for a notebook."""

from __future__ import annotations

import math
from dataclasses import dataclass
from html import escape
from typing import Any

import pandapower as pp
import pandas as pd
from rich.cells import cell_len

from ..tables.wording import NEGLIGIBLE_MW, OPERATING_COSTS, STOP_REASONS, Names, amount, counted
from ..tables.writing.saved import built_with_shunts, read_result
from ..text import spelt_out, table_lines, wrapped
from .scope import failed_in_ac, scope

_WIDTH = 80
MOST_ROWS, _DEAREST_ROWS = 20, 10  # a plan with more rows than the first shows only the second
_TEXT_COLUMNS = ("Stage", "From", "To", "Element", "Name")
_DISPENSABLE = ("Name", "Discounted", "Element", "Candidate")  # in this order, where a row does not fit


@dataclass(frozen=True, eq=False, repr=False)
class PlanSummary:
    """What `summary` returns. It prints within 80 columns, and shows as tables in a notebook.

    Attributes:
        status, investment_cost, objective, gap: as in `res_tnep`.
        built: every row of the plan, shunts included, with stages and buses by name.
        figures: the lines on cost and status, by their labels.
        scope: the lines on what was checked, under which assumptions, and what was not, by their labels.
    """

    status: str
    investment_cost: float
    objective: float
    gap: float
    built: pd.DataFrame
    figures: dict[str, str]
    scope: dict[str, str]

    def __repr__(self) -> str:
        shown, remark = self._shown()
        lines = _fitted(shown) if len(shown) else []
        lines += wrapped(remark, _WIDTH) if remark else []
        for block in (self.figures, self.scope):
            lines += ["", *(line for label, text in block.items() for line in wrapped(f"{label}: {text}", _WIDTH))]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        shown, remark = self._shown()
        parts = [f"<p>{escape(remark)}</p>"] if remark else []
        if len(shown):
            head = "".join(_cell("th", header, header in _TEXT_COLUMNS) for header in shown)
            rows = (
                "".join(_cell("td", text, header in _TEXT_COLUMNS) for header, text in row.items())
                for row in shown.to_dict("records")
            )
            parts.insert(0, _html_table([head, *rows]))
        facts = (self.figures | self.scope).items()
        parts.append(_html_table([_cell("th", label, True) + _cell("td", text, True) for label, text in facts]))
        # The classes keep a notebook from reading dollar signs in names as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def _shown(self) -> tuple[pd.DataFrame, str]:
        """The rows to show, as text, and a remark on the others."""
        built = self.built
        if not len(built):
            return built, "Nothing is built."
        rest = built.drop(built["cost"].nlargest(_DEAREST_ROWS).index) if len(built) > MOST_ROWS else built[:0]
        rows = built.drop(rest.index)
        cells = pd.DataFrame(
            {
                "Stage": rows["stage"],
                "From": rows["from_bus"],
                "To": rows["to_bus"],
                "Element": rows["element"],
                "Circuits": rows["circuits"],
                "Cost": rows["cost"].map(amount),
                "Discounted": rows["discounted_cost"].map(amount),
                "Candidate": rows["candidate"],
                "Name": rows["name"],
            }
        ).astype(str)
        if built["discounted_cost"].equals(built["cost"]):
            del cells["Discounted"]
        remark = (
            f"and {counted(rest['circuits'].sum(), 'circuit')} in {len(rest):,} cheaper rows, "
            f"for {amount(rest['cost'].sum())}"
        )
        return cells.loc[:, (cells != "").any()], remark if len(rest) else ""


def summary(expanded: pp.pandapowerNet) -> PlanSummary:
    """Say what to build, what it costs, what was checked under which assumptions, and what was not.

    Args:
        expanded: a result of `plan` or `evaluate`, or the `net` of a `PlanInfeasible`. It is not changed, and nothing
            is solved.

    Example:
        >>> print(summary(plan(cases.garver6(), losses=False)))
    """
    expanded = read_result(expanded)
    result, names = expanded.res_tnep, Names(expanded)
    headline = {key: result[key] for key in ("status", "investment_cost", "objective", "gap")}
    built = _by_name(expanded, names)
    return PlanSummary(**headline, built=built, figures=_figures(expanded), scope=scope(expanded, names))


def _by_name(expanded: pp.pandapowerNet, names: Names) -> pd.DataFrame:
    built = built_with_shunts(expanded).sort_values("stage", kind="stable", ignore_index=True)
    return built.assign(
        stage=[names.stage(stage) if names.staged else "" for stage in built["stage"]],
        name=["" if pd.isna(name) else str(name) for name in built["name"]],
        **{end: ["" if pd.isna(bus) else names.bus(bus) for bus in built[end]] for end in ("from_bus", "to_bus")},
    )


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
    if result["shed_mw"] > NEGLIGIBLE_MW:
        figures["Load shed"] = f"{amount(result['shed_mw'])} MW at most"
    if len(expanded.res_tnep_state) > len(stages):
        if result["shed_mwh"] > NEGLIGIBLE_MW:
            figures["Energy shed"] = f"{amount(result['shed_mwh'], 1)} MWh in {amount(result['shed_hours'], 1)} hours"
        if result.get("insecure_hours", 0) > 0:
            figures["Not secure"] = f"{amount(result['insecure_hours'], 1)} hours"
    figures["Status"] = _status(expanded)
    if result["stop_reason"] != "evaluated":
        figures["Search"] = f"{counted(result['lp_solves'], 'LP')} in {result['seconds']:.1f} s"
    return figures


def _status(expanded: pp.pandapowerNet) -> str:
    result = expanded.res_tnep
    if result["status"] == "fails_in_ac":
        failed = f"{result['ac_states_failed']:,} of {result['ac_states']:,} steps"
        return f"FAILS IN AC in {failed}. The plan holds on the DC model, but is not secure as it stands"
    if result["status"] == "infeasible":
        return f"INFEASIBLE. This plan {_failure(expanded)}"
    if result["status"] == "optimal":
        return "optimal (proved, gap 0%)"
    if result["stop_reason"] == "evaluated":
        return "feasible (the plan was given, so a cheaper one may exist)"
    status = f"feasible, not proved optimal ({STOP_REASONS.get(result['stop_reason'], result['stop_reason'])})"
    if not (math.isfinite(result["gap"]) and result["lower_bound"] > 0):
        return f"{status}; the gap is not known"
    status += f"; lower bound {amount(result['lower_bound'])}, gap {result['gap']:.1%}"
    if result.get("grid_gap", math.nan) > result["gap"]:
        status += f", or {result['grid_gap']:.1%} of the cost that a grid can change"
    return status


def _failure(expanded: pp.pandapowerNet) -> str:
    if failed_in_ac(expanded):
        return "FAILS IN AC"
    states, outages = expanded.res_tnep_state, expanded.res_tnep_outage
    if failed := int((~states["feasible"]).sum()):
        return "cannot balance load and generation within the limits" + (
            f" in {failed:,} of {len(states):,} states" if len(states) > 1 else ""
        )
    failing = outages[~outages["feasible"]].drop_duplicates(["element", "index"])
    if not len(failing):
        return "is not secure"
    return f"fails after the outage of {Names(expanded).listed(failing, 3)}"


def _fitted(cells: pd.DataFrame) -> list[str]:
    for dropped in range(len(_DISPENSABLE) + 1):
        kept = cells.drop(columns=list(_DISPENSABLE[:dropped]), errors="ignore")
        lines = table_lines(list(kept), kept.to_numpy().tolist(), _TEXT_COLUMNS, _WIDTH)
        if max(map(cell_len, lines)) <= _WIDTH:
            break
    return lines


def _cell(tag: str, text: Any, left: bool) -> str:
    return f'<{tag} style="text-align: {"left" if left else "right"}">{escape(spelt_out(str(text)))}</{tag}>'


def _html_table(rows: list[str]) -> str:
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"
