"""The AC check and ac=True on large studies: python -m benchmarks.ac_scale MEASUREMENT ...

Each prints one line of figures. `libraries` needs lightsim2grid and pypowsybl. Install them in an environment of their
own, since pandapower changes its solver when it finds the first.
"""

from __future__ import annotations

import copy
import logging
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks
from pandapower.contingency import run_contingency

import pp_tnep
from pp_tnep.converters import read_matpower, write_matpower

from .ac import passes, timed, with_capacitors
from .dispatch import FOLDER
from .national import FIXED, load, profiles
from .rows import stressed_file

Figures = dict[str, Any]
_LARGEST_LOADS = 100
_JUDGED_HOURS, _JUDGED_OUTAGES = 12, 5  # by a plain power flow: of each kind of hour, and in each hour that binds
_PREVENTIVE = pp_tnep.OutageOptions(preventive=True)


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


def plan_year(with_shunts: bool, **keywords: Any) -> tuple[pp.pandapowerNet, float]:
    """The plants share the losses by their size. Capacitors may go at each load, and reactors at each 380 kV bus."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    study = load("year")
    net = study.net
    net.gen["slack_weight"] = net.gen["max_p_mw"]
    if with_shunts:
        pp_tnep.create_shunt_candidates(net, net.load["bus"].unique(), -50.0, 1.5, max_steps=8)
        pp_tnep.create_shunt_candidates(net, net.bus.index[net.bus["vn_kv"] == 380], 100.0, 3.0, max_steps=6)
    keywords |= FIXED | {"profiles": profiles(study), "distributed_slack": True, "progress": False}
    return timed(pp_tnep.plan, net, study.candidates, **keywords)


def check_year(workers: int) -> Figures:
    result = plan_year(False, time_limit=40)[0]
    report, seconds = timed(pp_tnep.validate_ac, result, n_minus_1=True, workers=workers)
    states = report.states
    return {
        "seconds": seconds,
        "hours": len(states),
        "hold": states["ok"].sum(),
        "bind": states["binds"].sum(),
        "outages": len(report.outages),
        "diverge": report.diverged["name"].tolist(),
    }


def plan_year_in_ac() -> Figures:
    result, seconds = plan_year(True, ac=True, time_limit=600)
    states, rng = result.res_tnep_ac_state, np.random.default_rng(0)
    wrong = judged = 0
    for binds, group in states.groupby("binds"):
        for state in group.sample(min(len(group), _JUDGED_HOURS), random_state=0).itertuples():
            net = pp_tnep.at_stage(result, 0, state.scenario)
            net.gen[["min_p_mw", "max_p_mw"]] = np.nan  # a shared slack knows no limits
            nets = [
                net,
                *(_after(net, result, state.scenario, k) for k in rng.choice(net.line.index, _JUDGED_OUTAGES * binds)),
            ]
            wrong, judged = wrong + sum(passes(each, 1e-7) != state.ok for each in nets), judged + len(nets)
    figures = {
        key: result.res_tnep[key] for key in ("dc_investment_cost", "investment_cost", "stop_reason", "ac_outages")
    }
    counts = {"bind": states["binds"].sum(), "others_hold": (states["ok"] & ~states["binds"]).sum()}
    return {"seconds": seconds, **figures, **counts, "judged_by_runpp": judged, "judged_otherwise": wrong}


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
    "year_check": partial(check_year, 1),
    "year_check_2_workers": partial(check_year, 2),
    "year_plan": plan_year_in_ac,
}

if __name__ == "__main__":
    if not sys.argv[1:] or set(sys.argv[1:]) - set(MEASUREMENTS):
        raise SystemExit(f"name some of these measurements: {', '.join(MEASUREMENTS)}")
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    pp_tnep.validate_ac(pp_tnep.plan(pp_tnep.cases.garver6(), method="vgch"))  # so that no run pays for imports
    for name in sys.argv[1:]:
        values = (
            f"{key} {f'{value:.6g}' if isinstance(value, float) else value}"
            for key, value in MEASUREMENTS[name]().items()
        )
        print(f"{name}: {', '.join(values)}", flush=True)
