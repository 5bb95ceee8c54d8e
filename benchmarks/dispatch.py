"""A year dispatched at least cost under preventive N-1, beside the reference. `benchmarks.national` runs these."""

from __future__ import annotations

import pickle
import time
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from joblib.externals.loky import get_reusable_executor

import pp_tnep

from . import store
from .reference.market_study import YEARS as YEARS_PRICED
from .reference.market_study import Market, MarketStudy, by_hand, market_study
from .reference.rts_study import COSTS, branch_table, rts_study
from .reference.year_study import YearStudy, year_study
from .rows import OUTPUT

FOLDER = OUTPUT / "national"
YEARS = {"year": ("1-EHV-mixed--0-no_sw", 1.0), "other_year": ("1-EHV-mixed--1-no_sw", 1.1)}
FIXED = {"redispatch": False, "n_minus_1": True, "losses": False}
_LOSSY_HOURS = slice(4368, 4368 + 672)  # four weeks of summer
_WEEK = slice(2016, 2016 + 168)
_BATTERY_BUSES = (113, 213, 313)


def timed(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - began


def kept(name: str, make: Callable[[], Any]) -> Any:
    if not (path := FOLDER / f"{name}.pickle").exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


def load(year: str) -> YearStudy:
    return kept(year, partial(year_study, *YEARS[year]))


def profiles(study: YearStudy) -> pp_tnep.Profiles:
    return pp_tnep.Profiles(load_mw=study.load_mw, sgen_mw=study.sgen_mw, gen_mw=study.gen_mw)


def circuits(result: pp.pandapowerNet) -> np.ndarray:
    built = result.res_tnep_built.groupby("candidate")["circuits"].sum()
    return built.reindex(result.tnep_candidate.index, fill_value=0).to_numpy()


def summary(result: pp.pandapowerNet, seconds: float) -> store.Record:
    figures = {
        key: result.res_tnep[key] for key in ("status", "objective", "lower_bound", "copper_plate_cost", "grid_gap")
    }
    figures["bound_after_5_s"] = result.res_tnep_history.query("seconds <= 5")["lower_bound"].max()
    first = result.res_tnep_history.dropna(subset="objective")["seconds"].min()
    return figures | {"first_plan_s": first, "seconds": seconds, "peak_mb": store.peak_mb()}


def operating_cost(result: pp.pandapowerNet) -> float:
    return float(result.res_tnep["objective"] - result.res_tnep["investment_cost"])


def only(profiles: pp_tnep.Profiles, steps: slice) -> pp_tnep.Profiles:
    tables = {each.name: getattr(profiles, each.name) for each in fields(profiles)}
    return replace(
        profiles, **{name: table[steps] for name, table in tables.items() if isinstance(table, pd.DataFrame)}
    )


def market() -> MarketStudy:
    return kept("market", market_study)


def evaluate_market(planned: bool) -> store.Record:
    """Medians of three, in turns with the reference."""
    study = market()
    new = kept("market_by_hand", lambda: by_hand(study)) if planned else np.zeros(len(study.candidates), int)
    built = {int(index): int(count) for index, count in zip(study.candidates.index, new, strict=True) if count}
    run = partial(timed, pp_tnep.evaluate, study.net, study.candidates, built, progress=False, **study.arguments())
    times, record = [], {}
    for _ in range(3):
        result, seconds = run()
        ours, result = operating_cost(result), None
        record.setdefault("peak_mb", store.peak_mb())
        right, reference_s = timed(lambda: Market(study).run(new, np.arange(len(study.load_mw)))[0])
        times.append([seconds, reference_s, np.nan if planned else run(workers=2)[1]])
        get_reusable_executor().shutdown()  # so that each run starts its workers
    medians = dict(zip(("seconds", "reference_s", "two_workers_s"), np.median(times, axis=0), strict=True))
    return record | medians | {"cost": ours, "difference": abs(ours / right - 1)}


def questions_on_market() -> store.Record:
    """On the plan made by hand. `operate` and `evaluate` are medians of three, taken in turns."""
    study = market()
    new = kept("market_by_hand", lambda: by_hand(study))
    built = {int(index): int(count) for index, count in zip(study.candidates.index, new, strict=True) if count}
    times = []
    for _ in range(3):
        result, evaluate_s = timed(
            pp_tnep.evaluate, study.net, study.candidates, built, progress=False, **study.arguments()
        )
        year, operate_s = timed(pp_tnep.operate, result, progress=False)
        totals, rent, year = year.totals, year.congestion["rent"].sum(), None
        times.append([evaluate_s, operate_s])
    evaluate_s, operate_s = np.median(times, axis=0)
    worth, appraise_s = timed(pp_tnep.appraise, result, progress=False)
    reasons, explain_s = timed(pp_tnep.explain, result, time_limit=110, progress=False)
    return {
        **{"evaluate_s": evaluate_s, "operate_s": operate_s, "ratio": operate_s / evaluate_s},
        "difference": abs(totals["operating_cost"] * YEARS_PRICED / operating_cost(result) - 1),
        "rent_difference": abs(rent / totals["congestion_rent"] - 1),
        **{"appraise_s": appraise_s, "projects": len(worth), "appraised": int(worth["toot_benefit"].notna().sum())},
        **{"explain_s": explain_s, "unexplained": int((reasons["reason"] == "unexamined").sum())},
        "peak_mb": store.peak_mb(),
    }


def evaluate_market_with_losses() -> store.Record:
    study = market()
    keywords = study.arguments() | {"profiles": only(study.arguments()["profiles"], _LOSSY_HOURS), "progress": False}
    run = partial(timed, pp_tnep.evaluate, study.net, study.candidates, {})
    return {"lossless_s": run(**keywords)[1], "seconds": run(**keywords | {"losses": True})[1]}


def rts(folder: Path, batteries: bool) -> tuple[pp.pandapowerNet, dict[str, Any]]:
    net, profiles = rts_study(folder)
    for bus in _BATTERY_BUSES if batteries else ():
        pp.create_storage(net, bus, 0, 800, min_p_mw=-200, max_p_mw=200, controllable=True, efficiency_percent=85)
    outages = pp_tnep.OutageOptions(preventive=True)
    return net, {"profiles": profiles, "costs": COSTS, "n_minus_1": outages, "losses": False, "progress": False}


def evaluate_rts(folder: Path) -> store.Record:
    """With three batteries. No step may gain energy; one that charges and discharges in turn loses some."""
    net, keywords = rts(folder, batteries=True)
    result, seconds = timed(pp_tnep.evaluate, net, None, {}, **keywords)
    stores = result.res_tnep_storage.pivot(index="scenario", columns="storage")
    p_mw, level, root = stores["p_mw"].to_numpy(), stores["stored_mwh"].to_numpy(), 0.85**0.5
    gained = level - np.roll(level, 1, axis=0) - np.where(p_mw > 0, p_mw * root, p_mw / root)
    record = {"seconds": seconds, "cost": operating_cost(result), "peak_mb": store.peak_mb()}
    return record | {"most_gained_mwh": gained.max(), "most_lost_mwh": -gained.min()}


def rts_week_in_pypsa(folder: Path, batteries: bool = True) -> store.Record:
    """Without outages, against PyPSA's own optimum on a network that is built without our converters.

    Free power may be left unused in many equally cheap ways. So curtailment is only compared without batteries, and
    at a small price that settles it.
    """
    net, keywords = rts(folder, batteries)
    costs = replace(COSTS, years=1.0, cost_unit=1.0, curtailment_per_mwh=0.0 if batteries else 0.5)
    keywords |= {"profiles": only(keywords["profiles"], _WEEK), "costs": costs, "n_minus_1": False}
    result = pp_tnep.evaluate(net, None, {}, **keywords)
    network = _in_pypsa(net, keywords["profiles"], branch_table(folder))
    most = network.get_switchable_as_dense("Generator", "p_max_pu").filter(regex="^sgen")
    price = network.generators.marginal_cost.copy()
    network.generators.loc[most.columns, "marginal_cost"] -= costs.curtailment_per_mwh
    network.optimize(assign_all_duals=True, solver_options={"output_flag": False})
    network.generators["marginal_cost"] = price
    ours, theirs = operating_cost(result), float(network.objective + costs.curtailment_per_mwh * most.sum().sum())
    record = {"cost": ours, "pypsa_cost": theirs, "difference": abs(ours / theirs - 1)}
    year = pp_tnep.operate(result, progress=False)
    if not batteries:
        curtailed = (most - network.generators_t.p[most.columns]).sum().sum()
        record["curtailment_mwh"] = [float(year.totals["curtailment_mwh"]), float(curtailed)]
    return record | _year_against(year, network, net)


def _year_against(year: pp_tnep.OperatingYear, network: Any, net: pp.pandapowerNet) -> store.Record:
    """The largest difference in a price and in a limit's rent, and each total beside PyPSA's."""
    price, given = network.buses_t.marginal_price, network.generators_t.p
    ours = year.price_per_mwh.rename(columns="bus {}".format)[price.columns]
    rent = 0.0
    for table, flows in ((network.lines, network.lines_t), (network.links, network.links_t)):
        rent += (flows.p0[table.index].to_numpy() * (price[table.bus1].to_numpy() - price[table.bus0].to_numpy())).sum()
    shadow = (network.lines_t.mu_upper.abs() + network.lines_t.mu_lower.abs()).sum() * network.lines.s_nom
    by_limit = np.sort(year.congestion.query("element != 'dcline'")["rent"])[::-1]
    co2 = pd.concat([net[kind]["co2_t_per_mwh"].rename(f"{kind} {{}}".format) for kind in ("gen", "ext_grid")])
    theirs = {
        "congestion_rent": rent,
        "generation_cost": (given * network.generators.marginal_cost).filter(regex="^(?!shed)").sum().sum(),
        "co2_t": given[co2.index].sum() @ co2.fillna(0),
        "shed_mwh": given.filter(regex="^shed").sum().sum(),
    }
    record = {name: [float(year.totals[name]), float(value)] for name, value in theirs.items()}
    return record | {
        "price_difference": float(np.abs(ours.to_numpy() - price.to_numpy()).max()),
        "limit_rent_difference": float(np.abs(by_limit - shadow.nlargest(len(by_limit)).to_numpy()).max()),
    }


def _in_pypsa(net: pp.pandapowerNet, profiles: Any, branch: pd.DataFrame) -> Any:
    import pypsa

    network, load = pypsa.Network(), profiles.load_mw
    network.set_snapshots(load.index)

    def add(kind: str, prefix: str, table: pd.DataFrame, **columns: Any) -> None:
        names = prefix + " " + table.index.astype(str)
        for key, values in columns.items():
            if isinstance(values, pd.DataFrame):
                columns[key] = values[table.index].set_axis(names, axis=1)
            elif isinstance(values, pd.Series):
                columns[key] = ("bus " + values.astype(str) if key.startswith("bus") else values).to_numpy()
        network.add(kind, names, **columns)

    add("Bus", "bus", net.bus)
    x = branch["X"] * branch["Tr Ratio"].replace(0, 1) / 100
    add("Line", "branch", branch, bus0=branch["From Bus"], bus1=branch["To Bus"], x=x, s_nom=branch["Cont Rating"])
    links = net.dcline
    add("Link", "link", links, bus0=links.from_bus, bus1=links.to_bus, p_nom=links.max_p_mw, p_min_pu=-1.0)
    add("Load", "load", net.load, bus=net.load.bus, p_set=load)
    add("Generator", "shed", net.load, bus=net.load.bus, p_nom=1.0, p_max_pu=load, marginal_cost=COSTS.shed_per_mwh)
    for kind, given in (("gen", profiles.gen_max_mw), ("ext_grid", load.iloc[:, :0]), ("sgen", profiles.sgen_mw)):
        table, price = net[kind], net.poly_cost.query("et == @kind").set_index("element")["cp1_eur_per_mw"]
        most = given.rename(columns=dict(zip(table.name, table.index, strict=True))).reindex(columns=table.index)
        cost = price.reindex(table.index, fill_value=0.0)
        add(
            "Generator", kind, table, bus=table.bus, p_nom=1.0, p_max_pu=most.fillna(table.max_p_mw), marginal_cost=cost
        )
    if net.storage.empty:
        return network
    store, root = net.storage, np.sqrt(net.storage.efficiency_percent / 100)
    size = {"p_nom": store.max_p_mw, "max_hours": store.max_e_mwh / store.max_p_mw, "cyclic_state_of_charge": True}
    add("StorageUnit", "battery", store, bus=store.bus, efficiency_store=root, efficiency_dispatch=root, **size)
    return network


MARKET: dict[str, Callable[[], store.Record]] = {
    "market_evaluate": partial(evaluate_market, False),
    "market_evaluate_by_hand": partial(evaluate_market, True),
    "market_questions": questions_on_market,
    "market_evaluate_losses": evaluate_market_with_losses,
}
RTS: dict[str, Callable[[Path], store.Record]] = {
    "rts_evaluate_batteries": evaluate_rts,
    "rts_week_pypsa": rts_week_in_pypsa,
    "rts_week_pypsa_curtailment": partial(rts_week_in_pypsa, batteries=False),
}
