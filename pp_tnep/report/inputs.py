"""The report's account of what a study was given."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandapower as pp

from ..tables.columns import flags, numbers, texts
from ..tables.wording import Names, amount, counted, joined, printable

Facts = dict[str, str]

_LOSSES = {True: "modelled, consistent with the flows", False: "ignored", "two_phase": "estimated in two phases"}


def grid_facts(expanded: pp.pandapowerNet) -> Facts:
    def existing(*tables: str) -> int:
        rows = [expanded[name][~(numbers(expanded[name], "tnep_stage") >= 0)] for name in tables]
        return int(sum(numbers(table, "parallel", 1).sum() for table in rows))

    levels = sorted(set(expanded.bus["vn_kv"].dropna()), reverse=True)
    branches = {
        "line": ("line",),
        "transformer": ("trafo", "trafo3w"),
        "impedance": ("impedance",),
        "HVDC link": ("dcline",),
    }
    counts = {noun: existing(*tables) for noun, tables in branches.items()}
    offers = expanded.tnep_candidate[flags(expanded.tnep_candidate, "in_service", True)]
    circuits = counted(int(numbers(offers, "max_circuits", 1).sum()), "circuit")
    facts = {
        "Buses": f"{len(expanded.bus):,}, at {joined([amount(kv) for kv in levels], 6)} kV",
        "Existing circuits": joined([counted(count, noun) for noun, count in counts.items() if count]) or "none",
        "Highest load": f"{amount(expanded.res_tnep_state['load_mw'].max(), 1)} MW",
        "Candidates": f"{len(offers):,}, with up to {circuits}",
    }
    names = expanded.bus["name"].map(printable).astype(str)
    if (names.str.isdigit() & (names != expanded.bus.index.astype(str))).any():
        facts["Buses"] += ". Bus numbers in this report are indices of net.bus, which differ from the buses' names."
    if shunts := len(expanded.get("tnep_shunt_candidate", ())):
        facts["Shunt candidates"] = f"{shunts:,}"
    return facts


def study_facts(expanded: pp.pandapowerNet, names: Names) -> Facts:
    result, options = expanded.res_tnep, expanded.res_tnep["options"]
    facts = {
        "Losses": _LOSSES[options["losses"]],
        "Generation": "redispatched within its limits" if options["redispatch"] else "held at its set points",
        "Outages": f"N-1 ({_settings(options['n_minus_1'])})".removesuffix(" ()")
        if options["n_minus_1"]
        else "not planned for",
        "Prices": _settings(options["costs"]) if options["costs"] else "operation is not priced",
    }
    if options["scenarios"]:
        scenarios = expanded.res_tnep_input_scenario
        hours = zip(scenarios["name"], scenarios["hours"], strict=True)
        facts["Scenarios"] = joined([f"{printable(name)} ({amount(each, 1)} h)" for name, each in hours], 12)
    if any(key.startswith("res_tnep_profile") for key in expanded):
        states = expanded.res_tnep_state
        first, last = (printable(name) for name in states["name"].iloc[[0, -1]])
        facts["Profiles"] = f"{counted(len(states), 'time step')} from {first} to {last}"
    if options.get("distributed_slack") and not options["redispatch"]:
        facts["Generation"] += ", with losses and imbalance shared by slack_weight"
    if len(exempt := expanded.res_tnep_exempt):
        outages = [
            f"{names.element(row['element'], row['index'])} ({row['reason']})" for row in exempt.to_dict("records")
        ]
        facts["Outages left out"] = joined(outages, 20)
    if options["shed_tolerance_mw"]:
        facts["Shedding allowed"] = f"{amount(options['shed_tolerance_mw'])} MW in each state"
    if options.get("ac"):
        facts["Planned for AC"] = _settings(options["ac"]) or "yes"
    if "method" in options:
        search = {key: options.get(key) for key in ("method", "seed", "time_limit", "workers")}
        facts["Search"] = _settings(search | (options.get("genetic") or {}))
        facts["Work"] = f"{counted(result['lp_solves'], 'linear program')} in {result['seconds']:.1f} s"
    return facts


def assumptions(expanded: pp.pandapowerNet) -> list[str]:
    """The guesses that `suggest_candidates` marked in the candidates that are built."""
    built = expanded.tnep_candidate.loc[expanded.res_tnep_built["candidate"]]
    return sorted({printable(guess) for text in texts(built, "assumed") for guess in str(text).split("; ") if guess})


def _settings(values: Any) -> str:
    """Options under the names by which they are given, so that a study can be repeated."""
    parts = []
    for key, value in values.items() if isinstance(values, Mapping) else ():
        if isinstance(value, list):
            parts += [f"{key}: {len(value)} listed"] * bool(value)
        elif value is not None:
            parts.append(f"{key} = {amount(value) if isinstance(value, float) else printable(value)}")
    return ", ".join(parts)
