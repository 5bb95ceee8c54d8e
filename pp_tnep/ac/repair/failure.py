"""The error for a study in which no plan passes in AC."""

from __future__ import annotations

import pandapower as pp
import pandas as pd

from ...errors import PlanInfeasible
from ..check.report import AcReport, describe
from .shunt_hints import VOLTAGE_FAULTS

_SHOWN = 5
_DESCRIBED = ["kind", "element", "index", "value", "limit", "unit", "outage_element", "outage_index"]
_ENDED = {"time_limit": " within the time limit", "interrupted": " before the search was interrupted"}


def still_failing(report: AcReport, stop_reason: str) -> str:
    """The warning for a plan that holds where it was searched, but not in all steps."""
    worst, failed = report.by_element.iloc[0], int((~report.states["ok"]).sum())
    cause = describe(*worst[["kind", "element", "index", "worst", "limit", "unit"]])
    advice = "No candidate was found to cure that; validate_ac(adjust=True) says what is lacking."
    if stop_reason in _ENDED:
        advice = "The search did not get to its end." + " A longer time_limit may cure them." * (
            stop_reason == "time_limit"
        )
    return f"The plan fails in AC in {failed:,} of {len(report.states):,} steps, most often by {cause}. {advice}"


def no_valid_plan(
    net: pp.pandapowerNet, report: AcReport, violations: pd.DataFrame, incurable: list[str], has_shunts: bool
) -> PlanInfeasible:
    """`net` is the closest plan. `incurable` describes the limits that the search has given up on."""
    cost = net.res_tnep["investment_cost"]
    if incurable:
        lines = [
            "the grid fails in AC before anything is built, and no candidate was found to cure this:",
            *_first_few(incurable, len(incurable), ""),
            f"The plan for the rest, which costs {cost:g}, is in .net, and fails with:",
        ]
    else:
        lines = [
            f"no plan that passes in AC was found{_ENDED.get(net.res_tnep['stop_reason'], '')}. "
            f"The closest, which costs {cost:g}, is in .net, and fails with:"
        ]
    names = report.states.set_index(["stage", "scenario"])["name"]
    words = [
        describe(*(row[key] for key in _DESCRIBED))
        + f", in {names[row['stage'], row['scenario']]!r}" * (len(names) > 1)
        for row in violations.head(_SHOWN).to_dict("records")
    ]
    lines += _first_few(words, len(violations), ", in .violations") or ["load that is shed in the DC model"]
    if violations["kind"].isin(VOLTAGE_FAULTS).any():
        lines.append(
            f"Capacitors or reactors may help: offer {'more' if has_shunts else 'some'} with create_shunt_candidate."
        )
        hints = net.res_tnep_shunt_suggestion
        if sizes := [f"{row.max_steps} x {row.q_mvar:g} Mvar at bus {row.bus}" for row in hints.head(3).itertuples()]:
            lines.append(f"Try {', '.join(sizes)}. All suggestions are in .net.res_tnep_shunt_suggestion.")
    if (violations["outage_element"] != "").any():
        lines.append(
            "For the outages, offer more candidates, such as those of suggest_candidates(n_minus_1=True). "
            'OutageOptions(exempt=[...]) leaves outages out, and exempt="incurable" those that no candidate can cure.'
        )
    elif not violations["kind"].isin(VOLTAGE_FAULTS).all():
        lines.append(
            "Offer more candidates, such as those of suggest_candidates(). "
            "validate_ac(adjust=True) says what is lacking."
        )
    if net.res_tnep["stop_reason"] == "time_limit":
        lines.append("A longer time_limit may find a plan.")
    buses = violations["index"][violations["element"] == "bus"].unique().tolist()
    return PlanInfeasible("\n  ".join(lines), net, buses, "ac", violations)


def _first_few(lines: list[str], count: int, where: str) -> list[str]:
    return lines[:_SHOWN] + [f"and {count - _SHOWN} more{where}"] * (count > _SHOWN)
