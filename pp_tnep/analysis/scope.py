"""What a result was checked for, under which assumptions, and what it was not, in words."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandapower as pp

from ..ac.check.profiles import is_long
from ..tables.checks.plausibility import count_unrated
from ..tables.columns import numbers
from ..tables.wording import Names, amount, counted, joined
from ..tables.writing.saved import stages_of

_LOSSES = {True: "with losses", False: "without losses", "two_phase": "with a two-phase estimate of the losses"}


def scope(expanded: pp.pandapowerNet, names: Names) -> dict[str, str]:
    """By label. Results of earlier formats lack some options, which then had their defaults."""
    options = expanded.res_tnep["options"]
    lines = {"Checked": _checked(expanded), "Generators": _dispatch(options)}
    if options["n_minus_1"]:
        lines["N-1"] = f"{_outages(options['n_minus_1'])}. {_after_outage(expanded, names)}"
    if len(expanded.res_tnep_exempt):
        lines["Exempt from N-1"] = names.listed(expanded.res_tnep_exempt, 10)
    return lines | {"Shedding": _shedding(expanded), "Not checked": "; ".join(_unchecked(expanded))}


def has_profiles(expanded: pp.pandapowerNet) -> bool:
    return bool(expanded.res_tnep["options"].get("profiles")) or any(stage.profiles for stage in stages_of(expanded))


def failed_in_ac(expanded: pp.pandapowerNet) -> bool:
    """Whether an infeasible result got as far as the AC check, which leaves its suggestions in every result."""
    return expanded.res_tnep["status"] == "infeasible" and "res_tnep_shunt_suggestion" in expanded


def _in_ac(expanded: pp.pandapowerNet) -> bool:
    result = expanded.res_tnep
    return failed_in_ac(expanded) or (bool(result["options"].get("ac")) and result["status"] != "infeasible")


def _checked(expanded: pp.pandapowerNet) -> str:
    options, n_state, n_stage = expanded.res_tnep["options"], len(expanded.res_tnep_state), len(expanded.res_tnep_stage)
    if has_profiles(expanded):
        states = counted(n_state, "step") + f" over {n_stage} stages" * (n_stage > 1)
    else:
        states = counted(n_state // n_stage, "scenario") if n_state > n_stage else "one load case"
        states += f" in each of {n_stage} stages" * (n_stage > 1)
    model = f"DC power flow {_LOSSES[options['losses']]}" + ", and AC power flow" * _in_ac(expanded)
    model += " with the outages" * bool(_in_ac(expanded) and options["n_minus_1"])
    return f"{states}{' under N-1' * bool(options['n_minus_1'])}; {model}"


def _dispatch(options: dict[str, Any]) -> str:
    if not options["redispatch"]:
        slack = "a distributed slack" if options.get("distributed_slack") else "the slack"
        return f"held at their set points; {slack} covers the imbalance"
    priced = (options["costs"] or {}).get("generation")
    return "redispatched freely within their limits, " + ("at least cost" if priced else "whatever that costs")


def _outages(criterion: dict[str, Any]) -> str:
    listed = criterion["outages"]
    kinds = ["each branch" if listed is None else counted(len(listed), "listed element")]
    kinds += ["each generator"] * criterion["generators"]
    if groups := criterion.get("groups"):
        kinds.append(counted(len(groups), "group"))
    if pairs := criterion.get("n_minus_1_1"):
        kinds.append(f"any two of {len(pairs)} elements in turn")
    rating = criterion["emergency_rating"]
    ratings = f"the ratings {rating}" if isinstance(rating, str) else f"{rating * 100:g}% of the ratings"
    return f"outage of {joined(kinds)}" + f", against {ratings}" * (rating != 1)


def _after_outage(expanded: pp.pandapowerNet, names: Names) -> str:
    options = expanded.res_tnep["options"]
    limit_mw = options["n_minus_1"].get("redispatch_limit_mw")
    if options["n_minus_1"]["preventive"] or limit_mw == 0:
        rule, peak = "Preventive: no redispatch after a branch outage", "The highest loading after one"
    elif not options["redispatch"]:
        rule, peak = "Only the slack responds to an outage", "The highest loading after one"
    else:
        limited = limit_mw is not None and math.isfinite(limit_mw)
        redispatch = f"redispatch of at most {amount(limit_mw)} MW" if limited else "free and unlimited redispatch"
        rule, peak = f"Corrective: assumes {redispatch} after the outage", "Before that redispatch, the highest loading"
    if (loading := expanded.get("res_tnep_loading")) is None:
        return rule
    percent = numbers(loading, "n1_loading_percent")
    if not (known := np.isfinite(percent)).any():  # infinite stands for an outage that splits the grid
        return rule
    worst = loading.iloc[int(np.argmax(np.where(known, percent, -1)))]
    branch, outage = (names.element(worst[f"{of}element"], worst[f"{of}index"]) for of in ("", "outage_"))
    return f"{rule}. {peak} is {worst['n1_loading_percent']:.0f}% ({branch}, after the outage of {outage})"


def _shedding(expanded: pp.pandapowerNet) -> str:
    options = expanded.res_tnep["options"]
    tolerance_mw, price = options["shed_tolerance_mw"], (options["costs"] or {}).get("shed_per_mwh")
    if _in_ac(expanded) or not (tolerance_mw or (price and tolerance_mw is None)):
        return "not allowed"
    priced = f", at {amount(price)} per MWh" if price else ""
    if tolerance_mw is None:
        return f"allowed{priced}" + ", but no outage may force any" * bool(options["n_minus_1"])
    return f"up to {amount(tolerance_mw)} MW in each state{priced}"


def _unchecked(expanded: pp.pandapowerNet) -> list[str]:
    criterion, items = expanded.res_tnep["options"]["n_minus_1"], []
    unrated, branches = count_unrated(expanded)
    if unrated:
        items.append(f"the loading of {unrated:,} of {branches:,} lines and transformers, which have no real rating")
    if not _in_ac(expanded):
        items.append("AC power flow (voltages, reactive power)")
    elif criterion and is_long(expanded):
        items.append("outages in AC, except in the steps that bind")
    if not criterion:
        items.append("outages (N-1)")
    elif not criterion["generators"]:
        listed = criterion["outages"] is not None
        items.append("outages that are not listed" if listed else "generator outages")
    return [*items, "stability", "short-circuit currents"]
