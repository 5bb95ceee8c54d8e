"""Time `pp_tnep.plan` on one row, and check each plan with the baseline's own LP."""

from __future__ import annotations

import logging
import sys
import time
from dataclasses import replace
from typing import Any

import numpy as np
import pandapower as pp

import pp_tnep
from pp_tnep.converters import read_matpower

from . import store
from .reference.grid_case import Case
from .reference.textbook_milp import shed_mw
from .rows import Row, select, stressed_file

LARGE_GRID_SECONDS = 30
PROOF_SECONDS = 600
TIMED_SEEDS, SEEDS = 3, 20
SHED_NOISE_MW = 0.01
CHECKED_UP_TO = {False: 7000, True: 1000}  # buses, by losses; beyond, the baseline's LP is too slow


def study(row: Row) -> tuple[pp.pandapowerNet, dict[str, Any]]:
    """The net and the keywords of `plan`."""
    net = read_matpower(stressed_file(row.case, row.growth)) if row.growth else getattr(pp_tnep.cases, row.case)()
    if row.perturbation:
        load, cost = row.factors(len(net.bus), len(net.tnep_candidate))
        net.load["p_mw"] *= load[net.load["bus"] - 1]
        net.tnep_candidate["cost"] *= cost
    stages = getattr(pp_tnep.cases, f"{row.case}_stages")() if row.staged else None
    return net, {"losses": row.losses, "stages": stages, "redispatch": not row.fixed, "n_minus_1": row.n_minus_1}


def standing(net: pp.pandapowerNet, expanded: pp.pandapowerNet) -> np.ndarray:
    """Stages x corridors, as the baseline gives a plan."""
    built = expanded.res_tnep_built
    added = np.zeros((len(expanded.res_tnep_stage), len(net.tnep_candidate)), int)
    added[built["stage"], net.tnep_candidate.index.get_indexer(built["candidate"])] = built["circuits"]
    return added.cumsum(axis=0)


def holds(row: Row, stages: list[Case], plan: np.ndarray) -> bool | None:
    """Whether the baseline's LP serves the load in every stage and outage. None if that is too slow to ask."""
    if len(stages[0].load_mw) > CHECKED_UP_TO[row.losses]:
        return None
    for case, new in zip(stages, plan, strict=True):
        circuits, nothing = case.existing + new, 0 * new
        failing = np.eye(len(new), dtype=int)[circuits > 0] if row.n_minus_1 else []
        for lost in (nothing, *failing):
            if shed_mw(replace(case, existing=circuits - lost), nothing, row.losses) > SHED_NOISE_MW:
                return False
    return True


def options(kind: str, row: Row) -> tuple[dict[str, Any], range]:
    """The keywords that make up a kind of measurement, and its seeds."""
    if kind == "milp":
        return {"method": "milp", "time_limit": PROOF_SECONDS}, range(1)
    if kind == "paper":
        return {"method": "cbga", "losses": "two_phase" if row.losses else False}, range(5)
    if row.growth:
        return {"time_limit": LARGE_GRID_SECONDS}, range(1)
    return {}, range(TIMED_SEEDS, SEEDS) if kind == "seeds" else range(TIMED_SEEDS)


def measure(kind: str, row: Row) -> store.Record:
    (net, keywords), (more, seeds) = study(row), options(kind, row)
    pp_tnep.plan(pp_tnep.cases.garver6(), losses=False, method="vgch")  # so that no run pays for imports
    runs, plans = [], []
    for seed in seeds:
        began = time.perf_counter()
        expanded = pp_tnep.plan(net, seed=seed, progress=False, **keywords | more)
        total_s, result = time.perf_counter() - began, expanded.res_tnep
        history = expanded.res_tnep_history
        plans.append(standing(net, expanded))
        runs.append(
            {
                "cost": result["investment_cost"],
                "found_s": result["seconds_to_best"],
                "total_s": total_s,
                "history": history[["seconds", "objective", "lower_bound"]].to_numpy().tolist(),
                "lps_to_best": int(history["lp_solves"][history["objective"] <= result["objective"] + 1e-6].min()),
                **{key: result[key] for key in ("status", "lower_bound", "gap", "lp_solves", "losses_mw")},
            }
        )
    peak_mb = store.peak_mb()  # before the check, whose memory is the baseline's
    stages, distinct = row.stages(), {plan.tobytes(): plan for plan in plans}
    verdicts = {key: holds(row, stages, plan) for key, plan in distinct.items()}
    return {
        "runs": [run | {"holds": verdicts[plan.tobytes()]} for run, plan in zip(runs, plans, strict=True)],
        "peak_mb": peak_mb,
    }


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    which, (chosen,) = sys.argv[1], select(sys.argv[2:])
    if which != "seeds":
        store.keep_to_one_core()
    store.save(which, chosen, measure(which, chosen))
