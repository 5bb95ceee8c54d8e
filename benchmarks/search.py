"""The search on priced studies and among alternatives, beside simple ways to plan. `benchmarks.national` runs these."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp

import pp_tnep
from pp_tnep.converters import read_matpower, study_from_pypsa

from . import offers, store
from .dispatch import FIXED, circuits, kept, load, market, only, operating_cost, profiles, rts, summary, timed
from .reference import idle_options
from .reference.market_study import Market, by_hand
from .rows import stressed_file

Offer = Callable[[pp.pandapowerNet, Any], object]

_SEEDS = 5
_SWAPS_TRIED = 2  # for each built circuit
_STRIDE, _PRICED_IN_FULL = 11, 8
_SCIGRID_COSTS = pp_tnep.Costs(generation=True, shed_per_mwh=3000, years=15, cost_unit=1e6)


def plan_market(time_limit: float, workers: int = 1) -> store.Record:
    study = market()
    keywords = study.arguments() | {"time_limit": time_limit, "workers": workers, "progress": False}
    result, seconds = timed(pp_tnep.plan, study.net, study.candidates, **keywords)
    record, hours, history = summary(result, seconds), np.arange(len(study.load_mw)), result.res_tnep_history
    right = Market(study).run(circuits(result), hours)[0]
    record |= {"circuits": circuits(result).sum(), "difference": abs(operating_cost(result) / right - 1)}

    def plan_by_hand() -> tuple[float, float]:
        new, seconds = timed(by_hand, study)
        return Market(study).run(new, hours)[0] + study.candidates.cost @ new, seconds

    to_beat, by_hand_s = kept("market_by_hand_total", plan_by_hand)
    as_good_s = history["seconds"][history["objective"] <= to_beat].min()
    return record | {"by_hand": to_beat, "by_hand_s": by_hand_s, "as_good_s": as_good_s}


def _with_candidates(study: Any) -> pp.pandapowerNet:
    net = copy.deepcopy(study.net)
    net["tnep_candidate"] = study.candidates.copy()
    return net


def _with_alternatives(result: pp.pandapowerNet, seconds: float, study: Any) -> store.Record:
    return summary(result, seconds) | {"alternatives": circuits(result)[len(study.candidates) :].sum()}


def plan_year_with(offer: Offer | None, time_limit: float = 60, seed: int = 0, workers: int = 1) -> store.Record:
    study = load("year")
    net = _with_candidates(study)
    more = offer(net, study) if offer else None
    keywords = FIXED | {"profiles": profiles(study), "time_limit": time_limit, "seed": seed, "progress": False}
    keywords["workers"] = workers
    return _with_alternatives(*timed(pp_tnep.plan, net, **keywords | (more if isinstance(more, dict) else {})), study)


def what_ifs_on_year() -> store.Record:
    """From a plan of 60 s: without its dearest project, cold and from that plan; and its near-optimal ranges."""
    study = load("year")
    net, keywords = _with_candidates(study), FIXED | {"profiles": profiles(study), "progress": False}
    old = pp_tnep.plan(net, time_limit=60, **keywords)
    ranges, seconds = timed(pp_tnep.near_optimal, old, progress=False)
    built = ranges[ranges["circuits"] > 0]
    record = {"old": old.res_tnep["objective"], "ranges_s": seconds, "plans": ranges.attrs["plans"]}
    record |= {"projects": len(built), "examined": built["examined"].sum()}
    record["can_have_fewer"] = (built["min_circuits"] < built["circuits"]).sum()
    dearest = old.res_tnep_built.nlargest(1, "cost")["candidate"]
    net.tnep_candidate["in_service"] = ~net.tnep_candidate.index.isin(dearest)
    for name, more in (("cold", {"time_limit": 60}), ("warm", {"time_limit": 15, "start": old})):
        result, record[f"{name}_s"] = timed(pp_tnep.plan, net, **keywords | more)
        record[name] = result.res_tnep["objective"]
    return record


def _idle(option: str) -> Offer:
    return lambda net, _: idle_options.OPTIONS[option](net)


def prove_with_idle_options() -> store.Record:
    """Seconds for each, and how many keep the proof."""
    plain, record, proved = read_matpower(stressed_file("3012wp_k", 1.3)), {}, 0
    for name, option in idle_options.OPTIONS.items():
        if name != "dear_battery":
            net = copy.deepcopy(plain)
            result, record[name] = timed(pp_tnep.plan, net, losses=False, time_limit=30, progress=False, **option(net))
            proved += result.res_tnep["status"] == "optimal"
    return record | {"proved": proved}


def plan_everything(alternatives: bool) -> store.Record:
    """The market study in three stages with budgets, with a limit on the flow across its five tightest lines."""
    study = market()
    net = _with_candidates(study)
    members = [("line", int(line), 1) for line in net.line.index[offers.tightest(study, 5)]]
    pp_tnep.create_interface(net, members, max_mw=3000, min_mw=-3000)
    kinds = offers.conductors, offers.compensation, offers.shifters, offers.links, offers.batteries, offers.plants
    for offer in kinds if alternatives else ():
        offer(net, study)
    stages = [pp_tnep.Stage(str(2030 + 5 * k), load_scale=1 + 0.05 * k, discount=0.8**k, budget=2500) for k in range(3)]
    keywords = study.arguments() | {"stages": stages, "time_limit": 600, "progress": False}
    keywords["costs"] = pp_tnep.Costs(generation=True, shed_per_mwh=3000, years=5, cost_unit=1e6)
    return _with_alternatives(*timed(pp_tnep.plan, net, **keywords), study)


def _objective(net: pp.pandapowerNet, new: np.ndarray, **keywords: Any) -> tuple[float, pp.pandapowerNet]:
    built = {int(index): int(count) for index, count in zip(net.tnep_candidate.index, new, strict=True) if count}
    result = pp_tnep.evaluate(net, None, built, **keywords)
    return result.res_tnep["objective"], result


def plan_rts(folder: Path) -> store.Record:
    net, keywords = rts(folder, batteries=False)
    result, seconds = timed(pp_tnep.plan, net, time_limit=120, **keywords)
    kept("rts_plan", lambda: circuits(result))
    return summary(result, seconds) | {"circuits": circuits(result).sum()}


def rts_neighbours(folder: Path) -> store.Record:
    """Of `rts_plan`: every removal and addition, and for each circuit the swaps with the best additions at its ends.

    All are priced on every eleventh hour, and those that come closest on all hours.
    """
    (net, keywords), new = rts(folder, batteries=False), kept("rts_plan", lambda: None)
    each, hours = np.eye(len(new), dtype=int), slice(None, None, _STRIDE)
    roughly = cache(
        lambda *counts: _objective(net, np.array(counts), **keywords | {"profiles": only(keywords["profiles"], hours)})[
            0
        ]
    )
    removed, added = np.flatnonzero(new), np.flatnonzero(new < net.tnep_candidate.max_circuits)
    plans, ends = [*(new - each[removed]), *(new + each[added])], net.tnep_candidate[["from_bus", "to_bus"]].to_numpy()
    for old in removed:
        nearby = (k for k in added if k != old and {*ends[k]} & {*ends[old]})
        plans += [
            new - each[old] + each[k] for k in sorted(nearby, key=lambda k: roughly(*new + each[k]))[:_SWAPS_TRIED]
        ]
    closest = sorted(plans, key=lambda plan: roughly(*plan))[:_PRICED_IN_FULL]
    best, *others = (_objective(net, plan, **keywords)[0] for plan in (new, *closest))
    record = {"objective": best, "tried": len(plans), "better": sum(other < best for other in others)}
    return record | {"most_saved": best - min(others), "next_roughly_dearer_by": roughly(*closest[-1]) - roughly(*new)}


def _scigrid(path: Path) -> tuple[Any, pp.pandapowerNet, dict[str, Any]]:
    """Ratings at 70 %, and a circuit on offer beside each line at the year study's costs. Its day lasts a year."""
    import pypsa

    network = pypsa.Network(path)
    lines = network.lines
    lines["s_max_pu"] = 0.7
    network.snapshot_weightings.loc[:, "objective"] = 365.0
    net, keywords = study_from_pypsa(network)
    for _, line in net.line.iterrows():
        data = line[["length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "max_i_ka", "max_loading_percent"]]
        per_km = 1.5 if net.bus.vn_kv[line.from_bus] > 300 else 1.0
        cost = 2 + per_km * lines.length[line["name"]]
        pp_tnep.create_candidate(net, line.from_bus, line.to_bus, cost, max_circuits=3, **data)
    return network, net, keywords | {"costs": _SCIGRID_COSTS, "losses": False, "progress": False}


def plan_scigrid(path: Path) -> store.Record:
    _, net, keywords = _scigrid(path)
    result, seconds = timed(pp_tnep.plan, net, time_limit=60, **keywords)
    return summary(result, seconds) | {"circuits": circuits(result).sum()}


def scigrid_greedy(path: Path) -> store.Record:
    """In PyPSA: keep adding circuits where the price spread per cost is highest, in batches that halve when one does
    not pay. The plan is then priced as ours is.
    """
    network, net, keywords = _scigrid(path)
    offered, loads, lines = net.tnep_candidate, network.loads, network.lines.loc[net.line["name"]].copy()
    network.add("Generator", "shed " + loads.index, bus=loads.bus.to_numpy(), p_nom=1e5, marginal_cost=3000.0)
    network.storage_units["cyclic_state_of_charge"] = True
    parallel = net.line.parallel.to_numpy()

    def price(new: np.ndarray) -> tuple[float, np.ndarray]:
        network.lines.loc[lines.index, "num_parallel"] = lines.num_parallel * (1 + new / parallel)
        network.lines.loc[lines.index, "s_nom"] = lines.s_nom * (1 + new / parallel)
        network.optimize(
            solver_options={"output_flag": False, "threads": 1}, include_objective_constant=False, progress=False
        )
        nodal = network.buses_t.marginal_price
        spread = np.abs(nodal[lines.bus0].to_numpy() - nodal[lines.bus1].to_numpy()).mean(axis=0)
        return (
            network.objective * 15 / 1e6 + offered.cost @ new,
            spread * lines.s_nom.to_numpy() / parallel / offered.cost,
        )

    def greedy() -> tuple[float, np.ndarray]:
        new, refused, batch, idle = np.zeros(len(offered), int), np.zeros(len(offered), bool), 8, 0
        best, merit = price(new)
        while idle < 12:
            chosen = np.argsort(-np.where(refused | (new == offered.max_circuits), 0, merit))[:batch]
            objective, then = price(trial := new + np.isin(np.arange(len(new)), chosen))
            if objective < best:
                new, best, merit, idle = trial, objective, then, 0
            elif batch > 1:
                batch //= 2
            else:
                refused[chosen], idle = True, idle + 1
        return best, new

    (theirs, new), seconds = timed(greedy)
    return {
        "objective": _objective(net, new, **keywords)[0],
        "in_pypsa": theirs,
        "circuits": new.sum(),
        "seconds": seconds,
    }


SEARCH: dict[str, Callable[[], store.Record]] = {
    "market_plan": partial(plan_market, 300),
    "market_plan_two_workers": partial(plan_market, 200, 2),
    "year_what_ifs": what_ifs_on_year,
    **{f"seed_{seed}_two_workers": partial(plan_year_with, None, 40, seed, 2) for seed in range(3)},
    "conductors": partial(plan_year_with, offers.conductors, 120),
    "links": partial(plan_year_with, offers.links),
    "cheap_links": partial(plan_year_with, partial(offers.links, cost=100.0)),
    "shifters": partial(plan_year_with, offers.shifters),
    "cheap_shifters": partial(plan_year_with, partial(offers.shifters, cost=5.0)),
    "batteries": partial(plan_year_with, offers.batteries),
    "cheap_batteries": partial(plan_year_with, partial(offers.batteries, cost=5.0)),
    **{f"seed_{seed}": partial(plan_year_with, None, seed=seed) for seed in range(_SEEDS)},
    **{f"idle_{name}": partial(plan_year_with, _idle(name)) for name in idle_options.OPTIONS if name != "plain"},
    "idle_3012wp_k": prove_with_idle_options,
    "everything": partial(plan_everything, True),
    "everything_but_alternatives": partial(plan_everything, False),
}
ON_PUBLIC_DATA: dict[str, dict[str, Callable[[Path], store.Record]]] = {
    "rts": {"rts_plan": plan_rts, "rts_neighbours": rts_neighbours},
    "scigrid": {"scigrid_plan": plan_scigrid, "scigrid_greedy": scigrid_greedy},
}
