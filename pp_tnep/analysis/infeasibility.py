"""Why no plan serves the load."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandapower as pp
import pandas as pd

from ..errors import PlanInfeasible
from ..model.expansion.incurable import incurable_outages
from ..model.problem.grid import BASE_MVA, Floats, Ints
from ..model.problem.timeline import Condition, Timeline, split
from ..options import GROUP
from ..search import solve
from ..search.settings import Outcome, Settings
from ..tables.columns import listing
from ..tables.reading.formulation import Formulation

_NOISE_MW = 1e-4
_LOSS_RESIDUAL_MW = 0.02  # losses match their flows only so closely, which leaves a little generation unused


@dataclass(frozen=True)
class _Reason:
    cause: str
    text: str
    buses: list[int]
    proved: bool = False


def infeasibility(
    formulation: Formulation, outcome: Outcome, closest: pp.pandapowerNet, seconds: float
) -> PlanInfeasible:
    """The error for a search that found no feasible plan. `closest` is its result; `seconds` may go to finding out."""
    reason = (
        _imbalance(formulation, closest)
        or _budget(formulation, closest, seconds)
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
    message = f"{verdict}: {reason.text}.{advice} The error's `net` holds the plan that comes closest."
    return PlanInfeasible(message, closest, reason.buses, reason.cause, proved=proved)


def _imbalance(formulation: Formulation, closest: pp.pandapowerNet) -> _Reason | None:
    """An island that cannot balance, whatever is built."""
    study, grid = formulation.study, formulation.study.grid
    islands = []
    for at_most in study.candidates.at_most:
        joining = grid.branches.existing > 0
        joining[study.candidates.branch] = at_most > 0
        islands.append(grid.islands(joining))
    failed = np.flatnonzero(~closest.res_tnep_state["feasible"].to_numpy())
    for number, condition in _conditions(study.timeline, failed):
        island = islands[condition.stage]
        load = np.bincount(island, condition.load_pu) * BASE_MVA
        least, most = (
            np.bincount(island[grid.units.bus], limit, len(load)) * BASE_MVA
            for limit in (condition.min_output_pu, condition.max_output_pu)
        )
        lacking = load - most > _NOISE_MW
        if (load - most)[lacking].sum() > study.shed_limit_pu * BASE_MVA + _NOISE_MW:
            where = _state_name(formulation, number)
            buses = _buses(formulation, np.flatnonzero(lacking[island] & (condition.load_pu > 0)))
            if load.sum() > most.sum() + _NOISE_MW:
                text = f"{where}there is too little generation, {most.sum():,.6g} MW for {load.sum():,.6g} MW of load"
                return _Reason("generation", text + _redispatch_note(formulation), _short_buses(closest) or buses, True)
            text = (
                f"{where}no candidate reaches the island with the load at {_named(buses)}, "
                f"which lacks {(load - most)[lacking].sum():,.6g} MW"
            )
            return _Reason("island", text, buses, True)
        burns_power = study.losses != "none" or grid.branches.link_loss.any()
        surplus = least - load > _NOISE_MW
        if surplus.any() and closest.res_tnep_state["spill_mw"].iloc[number] > 0:
            must_run = np.bincount(grid.units.bus, condition.min_output_pu, grid.n_bus) - condition.load_pu
            buses = _buses(formulation, np.flatnonzero(surplus[island] & (must_run > 0)))
            text = (
                f"{_state_name(formulation, number)}the generation at {_named(buses)} may not be lowered, "
                f"and exceeds the load that it can reach by {(least - load)[surplus].sum():,.6g} MW; "
                "lower min_p_mw, make static generators controllable, "
                "or let an ext_grid take power with a lower min_p_mw"
            )
            return _Reason("surplus", text, buses, not burns_power)
    return None


def _conditions(timeline: Timeline, indices: Ints) -> Iterator[tuple[int, Condition]]:
    for part in split(indices) if len(indices) else ():
        yield from zip(part.tolist(), timeline.only(part), strict=True)


def _budget(formulation: Formulation, closest: pp.pandapowerNet, seconds: float) -> _Reason | None:
    study = formulation.study
    if not np.isfinite(study.budgets).any():
        return None
    unlimited = replace(study, budgets=np.full(study.n_stage, math.inf))
    if seconds <= 0 or not (found := solve(unlimited, Settings(method="vgch", seconds=seconds)).best).feasible:
        return None
    budgets, spending = (
        listing(f"{value:,.6g}" for value in row) for row in (study.budgets, study.spending(found.plan))
    )
    text = f"the budget of {budgets} does not suffice, whereas a plan that spends {spending} exists"
    return _Reason("budget", text, _short_buses(closest))


def _outage(formulation: Formulation, closest: pp.pandapowerNet, seconds: float) -> _Reason | None:
    failed = closest.res_tnep_outage[~closest.res_tnep_outage["feasible"]]
    if not len(failed):
        return None
    elements = list(dict.fromkeys(zip(failed["element"], failed["index"].tolist(), strict=True)))
    number = {element: k for k, element in enumerate(formulation.outages)}
    suspects = tuple(formulation.study.outages[number[element]] for element in elements)
    incurable = [elements[k] for k in incurable_outages(replace(formulation.study, outages=suspects), seconds)]
    if not incurable and not closest.res_tnep_state["feasible"].all():
        return None
    named = incurable or elements
    of_named = pd.MultiIndex.from_frame(failed[["element", "index"]]).isin(named)
    buses = [bus for bus in dict.fromkeys(failed["bus"][of_named].tolist()) if bus >= 0]
    names = listing(repr(formulation.groups[k]) if element == GROUP else f"{element} {k}" for element, k in named)
    text = (
        f"no candidate can cure the outage of {names}" if incurable else f"the closest plan fails the outage of {names}"
    )
    text += f", which leaves {_named(buses)} short" if buses else ""
    text += f". Offer other candidates, or exempt it with n_minus_1=OutageOptions(exempt={named[:3]!r})"
    text += ", or all such outages with exempt='incurable'" if incurable else ""
    return _Reason("outage", text, buses, bool(incurable))


def _in_closest_plan(formulation: Formulation, outcome: Outcome, closest: pp.pandapowerNet) -> _Reason:
    states = closest.res_tnep_state
    shortfall = (states["shed_mw"] + states["spill_mw"]).fillna(math.inf).where(~states["feasible"], -1)
    number = max(outcome.best.dispatches, key=lambda condition: shortfall.iat[condition])
    state, dispatch = states.iloc[number], outcome.best.dispatches[number]
    where, buses = _state_name(formulation, number), _short_buses(closest, number)
    if not dispatch.solved:
        text = (
            f"{where}no dispatch or shedding keeps the flows within their limits; look at phase shifts and angle limits"
        )
        return _Reason("congestion", text, buses)
    headroom: Floats = formulation.study.conditions[number].max_output_pu - dispatch.output_pu
    if state["shed_mw"] > 0 and not state["spill_mw"] and headroom.sum() * BASE_MVA < _LOSS_RESIDUAL_MW:
        text = f"{where}there is too little generation for the load and {state['losses_mw']:,.4g} MW of losses"
        return _Reason("generation", text + _redispatch_note(formulation), buses)
    if cut_off := _cut_off(formulation, outcome, number):
        text = f"{where}the closest plan leaves the load at {_named(cut_off)} cut off from all generation"
        others = [bus for bus in buses if bus not in cut_off]
        return _Reason("island", text + (f", and {_named(others)} short" if others else ""), buses or cut_off)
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
    text = f"{where}congestion leaves {effect} at {_named(buses)}" + (f", with {limits} at the limit" if limits else "")
    return _Reason("congestion" if sheds else "surplus", text, buses)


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


def _named(buses: list[int]) -> str:
    return f"bus {buses[0]}" if len(buses) == 1 else f"buses {listing(buses)}"


def _state_name(formulation: Formulation, condition: int) -> str:
    options = formulation.options
    stage, name = formulation.state_of(condition)[0], formulation.states["name"].iat[condition]
    parts = [f"stage {options.all_stages[stage].name!r}"] * bool(options.stages)
    if formulation.timetables[stage].series:
        parts.append(f"step {name!r}")
    elif options.scenarios:
        parts.append(f"scenario {name!r}")
    return f"in {', '.join(parts)}, " if parts else ""


def _redispatch_note(formulation: Formulation) -> str:
    return "" if formulation.options.redispatch else " (with redispatch=False, only a slack may leave its p_mw)"
