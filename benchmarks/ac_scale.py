"""The AC check and ac=True on large studies: python -m benchmarks.ac_scale MEASUREMENT ... [rts=FOLDER]

Each prints one line of figures. `libraries` needs lightsim2grid and pypowsybl. Install them in an environment of their
own, since pandapower changes its solver when it finds the first. For RTS-GMLC's data, see `reference/rts_study.py`.
"""

from __future__ import annotations

import copy
import logging
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
from pandapower.contingency import run_contingency

import pp_tnep
from pp_tnep.converters import read_matpower, write_matpower

from .ac import passes, timed, with_capacitors
from .dispatch import FOLDER
from .national import FIXED, load, profiles
from .reference.rts_study import COSTS, rts_study
from .rows import stressed_file

Figures = dict[str, Any]
Study = tuple[pp.pandapowerNet, dict[str, Any]]  # with the keywords of `plan`
_LARGEST_LOADS = 100
_JUDGED_HOURS, _JUDGED_OUTAGES = 100, 5
_NETWORKS = {
    name: getattr(pandapower.networks, name)
    for name in (
        *("case9", "case14", "case30", "case39", "case57", "case118", "case24_ieee_rts", "case_illinois200"),
        *("GBreducednetwork", "iceland", "create_cigre_network_hv", "create_cigre_network_mv"),
        *("mv_oberrhein", "example_multivoltage"),
    )
}
_PREVENTIVE, _CURABLE = pp_tnep.OutageOptions(preventive=True), pp_tnep.OutageOptions(exempt="incurable")


def plan_case(case: str, **keywords: Any) -> Figures:
    if case[0].isalpha():
        net = getattr(pp_tnep.cases, case)()
    else:
        net = with_capacitors(read_matpower(stressed_file(case)), None if case == "300_ieee" else _LARGEST_LOADS)
    result, seconds = timed(pp_tnep.plan, net, ac=True, progress=False, **keywords)
    figures = {key: result.res_tnep[key] for key in ("dc_investment_cost", "investment_cost", "lower_bound")}
    return figures | {"passes": passes(pp.from_json_string(pp.to_json(result))), "seconds": seconds}


def outages() -> Figures:
    """Every branch outage, beside `run_contingency`: each branch's and bus's worst value must agree."""
    net = pandapower.networks.case1354pegase()
    cases = {element: {"index": net[element].index.to_numpy()} for element in ("line", "trafo")}
    report, seconds = timed(pp_tnep.validate_ac, net, n_minus_1=_PREVENTIVE)
    theirs, their_seconds = timed(run_contingency, copy.deepcopy(net), cases, enforce_q_lims=True, numba=False)
    found = report.violations[report.violations["outage_element"] != ""]
    differing, largest = 0, 0.0
    for kind, element, column, limit, sign in (
        ("overload", "line", "max_loading_percent", 100, 1),
        ("overload", "trafo", "max_loading_percent", 100, 1),
        ("overvoltage", "bus", "max_vm_pu", net.bus["max_vm_pu"], 1),
        ("undervoltage", "bus", "min_vm_pu", net.bus["min_vm_pu"], -1),
    ):
        mine = found[(found["kind"] == kind) & (found["element"] == element)]
        ours = (sign * mine["value"]).groupby(mine["index"]).max().reindex(net[element].index)
        worst = sign * theirs[element][column]
        differing += int((ours.notna() != (worst > sign * limit + 1e-7)).sum())
        largest = np.fmax(largest, (ours - worst).abs().max())
    return {
        "outages": len(report.outages),
        "seconds": seconds,
        "run_contingency_s": their_seconds,
        "times_faster": their_seconds / seconds,
        "violations": len(found),
        "elements_that_differ": differing,
        "largest_difference": largest,
    }


def libraries() -> Figures:
    """Milliseconds for each outage of the 1354-bus grid."""
    net = pandapower.networks.case1354pegase()
    count = len(net.line) + len(net.trafo)
    figures = {"ours_ms": 1e3 * timed(pp_tnep.validate_ac, net, n_minus_1=_PREVENTIVE)[1] / count}

    import pypowsybl
    from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP
    from lightsim2grid.network import init_from_pandapower

    solved = copy.deepcopy(net)
    pp.runpp(solved, numba=False)
    model = init_from_pandapower(solved)
    start = model.ac_pf(np.ones(len(net.bus), complex), 20, 1e-8)
    analysis = ContingencyAnalysisCPP(model)
    analysis.add_all_n1()
    figures["lightsim2grid_without_q_limits_ms"] = 1e3 * timed(analysis.compute, start, 10, 1e-8)[1] / count

    with tempfile.TemporaryDirectory() as folder:
        write_matpower(net, Path(folder) / "grid.mat")
        grid = pypowsybl.network.load(Path(folder) / "grid.mat")
    security, lines = pypowsybl.security.create_analysis(), grid.get_lines().index[::10].tolist()
    security.add_single_element_contingencies(lines)
    parameters = pypowsybl.loadflow.Parameters(distributed_slack=False, use_reactive_limits=True)
    return figures | {"pypowsybl_ms": 1e3 * timed(security.run_ac, grid, parameters)[1] / len(lines)}


def german_year(growth: float = 1.0) -> Study:
    """The plants share the losses by their size. Capacitors may go at each load, and reactors at each 380 kV bus."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    study = load("year")
    net = study.net
    net.gen["slack_weight"], net["tnep_candidate"] = net.gen["max_p_mw"], study.candidates
    pp_tnep.create_shunt_candidates(net, net.load["bus"].unique(), -50.0, 1.5, max_steps=8)
    pp_tnep.create_shunt_candidates(net, net.bus.index[net.bus["vn_kv"] == 380], 100.0, 3.0, max_steps=6)
    stages = [pp_tnep.Stage("grown", load_scale=growth, gen_scale=growth)] if growth != 1 else None
    return net, FIXED | {"profiles": profiles(study), "stages": stages, "distributed_slack": True, "progress": False}


def rts_year(folder: Path, growth: float = 1.3, **keywords: Any) -> Study:
    """With capacitors and reactors on offer at each load."""
    net, year = rts_study(folder, growth)
    for q_mvar, cost in ((-25.0, 0.75), (25.0, 1.0)):
        pp_tnep.create_shunt_candidates(net, net.load["bus"].unique(), q_mvar, cost, max_steps=8)
    return net, {"profiles": year, "progress": False, **keywords}


def check_year(study: Callable[[], Study], **keywords: Any) -> Figures:
    """That of a DC plan."""
    net, options = study()
    report, seconds = timed(pp_tnep.validate_ac, pp_tnep.plan(net, time_limit=30, **options), **keywords)
    verdicts = report.states["verdict"].value_counts().to_dict()
    lines = len(str(report).splitlines())
    return {
        "seconds": seconds,
        **verdicts,
        "diverge": len(report.diverged),
        "outages": len(report.outages),
        "lines": lines,
    }


def plan_year(study: Callable[[], Study], time_limit: float) -> Figures:
    """A plain power flow judges hours drawn at random, and some outages in some of those that bind."""
    net, options = study()
    result, seconds = timed(pp_tnep.plan, net, ac=True, time_limit=time_limit, **options)
    states, rng, wrong, judged = result.res_tnep_ac_state, np.random.default_rng(0), 0, 0
    with_outages = states[states["outages"] > 0]
    for state in pd.concat([states.sample(_JUDGED_HOURS, random_state=0), with_outages[::4]]).itertuples():
        net = pp_tnep.at_stage(result, 0, state.scenario)
        if options.get("distributed_slack"):
            net.gen[["min_p_mw", "max_p_mw"]] = np.nan  # a shared slack knows no limits
        lines = rng.choice(net.line.index, _JUDGED_OUTAGES * (state.outages > 0))
        holds = [passes(each, 1e-7) for each in (net, *(_after(net, result, state.scenario, line) for line in lines))]
        # A state that fails in some outage may well hold in those that are drawn.
        wrong += holds.count(False) if state.ok else holds[0] and not state.outages_failed
        judged += len(holds)
    keys = "status", "dc_investment_cost", "investment_cost", "stop_reason", "ac_states_failed", "ac_outages"
    figures = {key: result.res_tnep[key] for key in keys} | {"set_points": len(result.res_tnep_set_point)}
    return {"seconds": seconds, **figures, "judged_by_runpp": judged, "judged_otherwise": wrong}


def plan_steps() -> Figures:
    """Seconds for Garver's system, by the number of hours."""
    figures: Figures = {}
    for count in (24, 168, 1000, 8760):
        hours = np.arange(count)
        shape = pp_tnep.Profiles(load_scale=pd.Series(0.8 + 0.1 * np.sin(hours / 3.82) + 0.05 * np.cos(hours / 50)))
        net = with_capacitors(pp_tnep.cases.garver6(), None)
        result, figures[f"{count}_s"] = timed(pp_tnep.plan, net, profiles=shape, ac=True, losses=False, progress=False)
        figures[f"{count}_failing"] = result.res_tnep["ac_states_failed"]
    return figures


def plan_networks() -> Figures:
    """pandapower's own, with load and generation grown by 40 %, and with suggested circuits and shunts."""
    return {name: _plan_network(make()) for name, make in _NETWORKS.items()}


def _plan_network(net: pp.pandapowerNet) -> str:
    stages, began = [pp_tnep.Stage("grown", load_scale=1.4, gen_scale=1.4)], time.perf_counter()
    prices = {"cost_per_km": dict.fromkeys(net.bus["vn_kv"], 1.0), "cost_per_mva": 0.02}
    net["tnep_candidate"] = pp_tnep.suggest_candidates(net, stages=stages, **prices)
    for last in (False, True):
        try:
            result = pp_tnep.plan(net, stages=stages, ac=True, time_limit=30, progress=False)
            verdict = f"passes {passes(result)} at {result.res_tnep['investment_cost']:.4g}"
            break
        except pp_tnep.PlanInfeasible as error:
            verdict, hints = repr(str(error)[:400]), error.net.get("res_tnep_shunt_suggestion", ())
            if last or not len(hints):
                break
            for hint in hints.itertuples():
                pp_tnep.create_shunt_candidate(
                    net, hint.bus, hint.q_mvar, 0.03 * abs(hint.q_mvar), max_steps=hint.max_steps
                )
    return f"{verdict} in {time.perf_counter() - began:.0f} s\n"


def _after(net: pp.pandapowerNet, result: pp.pandapowerNet, step: int, line: int) -> pp.pandapowerNet:
    """With the line out, and its corrective action. A new circuit has that of the first one like it."""
    net, actions = copy.deepcopy(net), result.res_tnep_ac_correction
    if (alike := net.line["tnep_candidate"] == net.line.at[line, "tnep_candidate"]).any():
        line = alike.idxmax()
    net.line.at[line, "in_service"] = False
    mine = (actions["scenario"] == step) & (actions["outage_element"] == "line") & (actions["outage_index"] == line)
    for point in actions[mine].to_dict("records"):
        net[point["element"]].loc[point["index"], point["column"]] = point["value"]
    return net


MEASUREMENTS: dict[str, Callable[[], Figures]] = {
    **{case: partial(plan_case, case) for case in ("garver6", "ieee24", "south46", "300_ieee")},
    "1354_pegase": partial(plan_case, "1354_pegase", time_limit=60),
    "2869_pegase": partial(plan_case, "2869_pegase", time_limit=300),
    "outages": outages,
    "libraries": libraries,
    "steps": plan_steps,
    "networks": plan_networks,
    "year_check": partial(check_year, german_year, n_minus_1=True),
    "year_adjust": partial(check_year, german_year, adjust=True),
    "year_plan": partial(plan_year, german_year, 900),
}
ON_RTS: dict[str, Callable[[Path], Figures]] = {
    "rts_adjust": lambda folder: check_year(partial(rts_year, folder), adjust=True),
    "rts_plan": lambda folder: plan_year(partial(rts_year, folder), 300),
    "rts_plan_priced": lambda folder: plan_year(partial(rts_year, folder, costs=COSTS), 300),
    "rts_plan_grown": lambda folder: plan_year(partial(rts_year, folder, 1.32), 300),
    "rts_plan_secure": lambda folder: plan_year(partial(rts_year, folder, 1.2, n_minus_1=_CURABLE, losses=False), 300),
}

if __name__ == "__main__":
    names = [word for word in sys.argv[1:] if not word.startswith("rts=")]
    for word in set(sys.argv[1:]) - set(names):
        MEASUREMENTS |= {name: partial(each, Path(word[4:])) for name, each in ON_RTS.items()}
    if not names or set(names) - set(MEASUREMENTS):
        raise SystemExit(f"name some of these: {', '.join(MEASUREMENTS)}; with rts=FOLDER, {', '.join(ON_RTS)}")
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    pp_tnep.validate_ac(pp_tnep.plan(pp_tnep.cases.garver6(), method="vgch"))  # so that no run pays for imports
    for name in names:
        values = (
            f"{key} {f'{value:.6g}' if isinstance(value, float) else value}"
            for key, value in MEASUREMENTS[name]().items()
        )
        print(f"{name}: {', '.join(values)}", flush=True)
