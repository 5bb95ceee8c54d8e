"""Why no plan serves the load."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd

from ..errors import PlanInfeasible
from ..model.expansion.incurable import incurable_outages
from ..model.problem.grid import BASE_MVA, Floats, Ints
from ..options import GROUP
from ..search import solve
from ..search.settings import Outcome, Settings
from ..tables.columns import listing
from ..tables.reading.formulation import Formulation
from .imbalance import Imbalance, Reason, named, redispatch_note, state_name

_LOSS_RESIDUAL_MW = 0.02  # losses match their flows only so closely, which leaves a little generation unused
_NEXT_STEPS = {
    "generation": "Raise the generators' max_p_mw or the stage's gen_scale, offer plants with create_plant_candidate, "
    "lower the load, "
    "or allow shedding with shed_tolerance_mw.",
    "island": "Offer a candidate that joins it to the grid, and look for open switches and branches out of service.",
    "budget": "Raise the budget, or allow shedding with shed_tolerance_mw.",
    "congestion": "Raise the candidates' max_circuits, or offer more, such as those of suggest_candidates().",
    "surplus": "Offer more ways out for that power, such as those of suggest_candidates(), or lower min_p_mw.",
}


def infeasibility(
    formulation: Formulation, outcome: Outcome, closest: pp.pandapowerNet, seconds: float
) -> PlanInfeasible:
    """The error for a search that found no feasible plan. `closest` is its result; `seconds` may go to finding out."""
    seconds = 0.0 if outcome.stop_reason == "interrupted" else seconds
    reason = (
        _imbalance(formulation, closest)
        or _budget(formulation, closest, outcome.over_budget, seconds)
        or _outage(formulation, closest, seconds)
        or _in_closest_plan(formulation, outcome, closest)
    )
    proved = reason.proved or outcome.lower_bound == math.inf
    if proved:
        verdict, advice = "No plan serves the load", ""
    else:
        when = {"time_limit": " within the time limit", "interrupted": " before the search was interrupted"}
        verdict = f"No plan that serves the load was found{when.get(outcome.stop_reason, '')}"
        advice = " It is not proved that there is none: more time, or method='milp', may find one."
    advice = _next_step(formulation, reason) + advice
    message = f"{verdict}: {reason.text}.{advice} The error's `net` holds the plan that comes closest."
    return PlanInfeasible(message, closest, reason.buses, reason.cause, proved=proved)


def _next_step(formulation: Formulation, reason: Reason) -> str:
    """Empty where the reason has a cure of its own."""
    if reason.cause not in _NEXT_STEPS or reason.has_cure:
        return ""
    step = _NEXT_STEPS[reason.cause]
    if reason.cause in ("congestion", "surplus") and formulation.study.outages:
        step = step.replace("suggest_candidates()", "suggest_candidates(n_minus_1=True)")
    if reason.cause in ("congestion", "surplus", "island") and formulation.study.preventive:
        step += ' The intact grid may be held back for an outage; exempt="incurable" leaves out those with no cure.'
    if reason.cause in ("congestion", "surplus") and not formulation.options.redispatch:
        step += " Without redispatch=False, the generators could relieve the grid too."
    return f" {step}"


def _imbalance(formulation: Formulation, closest: pp.pandapowerNet) -> Reason | None:
    imbalance, states = Imbalance(formulation), closest.res_tnep_state
    reason = imbalance.certain() or imbalance.surplus((~states["feasible"] & (states["spill_mw"] > 0)).to_numpy())
    if reason and reason.cause == "generation":
        return replace(reason, buses=_short_buses(closest) or reason.buses)
    return reason


def _budget(formulation: Formulation, closest: pp.pandapowerNet, spent: Floats | None, seconds: float) -> Reason | None:
    study = formulation.study
    if not np.isfinite(study.budgets).any():
        return None
    if spent is None:
        unlimited = replace(study, budgets=np.full(study.n_stage, math.inf))
        settings = Settings(method="vgch", seconds=seconds)
        if seconds <= 0 or not (found := solve(unlimited, settings, catches_ctrl_c=False).best).feasible:
            return None
        spent = study.spending(found.plan)
    budgets, spending = (listing(f"{value:,.6g}" for value in row) for row in (study.budgets, spent))
    text = f"the budget of {budgets} does not suffice, whereas a plan that spends {spending} exists"
    if (hours := closest.res_tnep["insecure_hours"]) and len(study.conditions) > study.n_stage:
        text += f". The best that was found within it leaves {hours:,.6g} hours a year insecure"
    return Reason("budget", text, _short_buses(closest))


def _outage(formulation: Formulation, closest: pp.pandapowerNet, seconds: float) -> Reason | None:
    failed = closest.res_tnep_outage[~closest.res_tnep_outage["feasible"]]
    if not len(failed):
        return None
    elements = list(dict.fromkeys(zip(failed["element"], failed["index"].tolist(), strict=True)))
    number = {element: k for k, element in enumerate(formulation.outages)}
    suspects = tuple(formulation.study.outages[number[element]] for element in elements)
    proved = incurable_outages(replace(formulation.study, outages=suspects), seconds) if seconds > 0 else []
    incurable = [elements[k] for k in proved]
    if not incurable and not closest.res_tnep_state["feasible"].all():
        return None
    culprits = incurable or elements
    of_named = pd.MultiIndex.from_frame(failed[["element", "index"]]).isin(culprits)
    buses = [bus for bus in dict.fromkeys(failed["bus"][of_named].tolist()) if bus >= 0]
    names = listing(repr(formulation.groups[k]) if element == GROUP else f"{element} {k}" for element, k in culprits)
    text = (
        f"no candidate can cure the outage of {names}" if incurable else f"the closest plan fails the outage of {names}"
    )
    text += f", which leaves {named(buses)} short" if buses else ""
    text += (
        ". Offer more candidates, such as those of suggest_candidates(n_minus_1=True), "
        f"or exempt it with n_minus_1=OutageOptions(exempt={culprits[:3]!r}), "
        'or every outage that no candidate can cure with exempt="incurable"'
    )
    return Reason("outage", text, buses, bool(incurable))


def _in_closest_plan(formulation: Formulation, outcome: Outcome, closest: pp.pandapowerNet) -> Reason:
    states = closest.res_tnep_state
    shortfall = (states["shed_mw"] + states["spill_mw"]).fillna(math.inf).where(~states["feasible"], -1)
    number = max(outcome.best.dispatches, key=lambda condition: shortfall.iat[condition])
    state, dispatch = states.iloc[number], outcome.best.dispatches[number]
    where, buses = state_name(formulation, number), _short_buses(closest, number)
    if not dispatch.solved:
        text = (
            f"{where}no dispatch or shedding keeps the flows within their limits; look at phase shifts and angle limits"
        )
        return Reason("congestion", text, buses)
    headroom: Floats = formulation.study.conditions[number].max_output_pu - dispatch.output_pu
    if state["shed_mw"] > 0 and not state["spill_mw"] and headroom.sum() * BASE_MVA < _LOSS_RESIDUAL_MW:
        text = f"{where}there is too little generation for the load and {state['losses_mw']:,.4g} MW of losses"
        return Reason("generation", text + redispatch_note(formulation), buses)
    if cut_off := _cut_off(formulation, outcome, number):
        text = f"{where}the closest plan leaves the load at {named(cut_off)} cut off from all generation"
        others = [bus for bus in buses if bus not in cut_off]
        return Reason("island", text + (f", and {named(others)} short" if others else ""), buses or cut_off)
    flows = closest.res_tnep_flow
    full = flows[
        (flows["stage"] == state["stage"])
        & (flows["scenario"] == state["scenario"])
        & (flows["loading_percent"] > 99.99)
    ]
    limits = listing(f"{element} {index}" for element, index in zip(full["element"], full["index"], strict=True))
    sheds = state["shed_mw"] > 0
    effect = (
        f"{state['shed_mw']:,.6g} MW unserved" if sheds else f"{state['spill_mw']:,.6g} MW of fixed generation stranded"
    )
    text = f"{where}congestion leaves {effect} at {named(buses)}" + (f", with {limits} at the limit" if limits else "")
    return Reason("congestion" if sheds else "surplus", text, buses)


def _cut_off(formulation: Formulation, outcome: Outcome, number: int) -> list[int]:
    """The buses with load that the closest plan joins to no source, as when a budget or a group rules out the link."""
    study, condition = formulation.study, formulation.study.conditions[number]
    island = study.grid.islands(study.circuits(outcome.best.plan[condition.stage]) > 0)
    sources = np.r_[study.grid.units.bus[condition.max_output_pu > 0], np.flatnonzero(condition.load_pu < 0)]
    return _buses(formulation, np.flatnonzero(~np.isin(island, island[sources]) & (condition.load_pu > 0)))


def _short_buses(closest: pp.pandapowerNet, condition: int | None = None) -> list[int]:
    """The buses that shed, or else that spill; the worst first."""
    rows = closest.res_tnep_shed
    if condition is not None:
        state = closest.res_tnep_state.iloc[condition]
        rows = rows[(rows["stage"] == state["stage"]) & (rows["scenario"] == state["scenario"])]
    column = "shed_mw" if rows["shed_mw"].any() else "spill_mw"
    return list(dict.fromkeys(rows[rows[column] > 0].sort_values(column, ascending=False)["bus"].tolist()))


def _buses(formulation: Formulation, nodes: Ints) -> list[int]:
    return formulation.buses.label[nodes].tolist()
