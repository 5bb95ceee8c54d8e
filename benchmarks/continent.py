"""A year on the stressed PEGASE grids, under N-1 at a fixed dispatch. `benchmarks.national` runs these.

The grids come without profiles, so they are made up from a seed: each region has its own days, weather and wind.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandapower as pp
import pandas as pd
import scipy.sparse as sp
from scipy.signal import lfilter
from scipy.sparse.csgraph import dijkstra

import pp_tnep
from pp_tnep.converters import read_matpower

from . import store
from .dispatch import FIXED, kept, summary, timed
from .rows import stressed_file

_HOURS = pd.date_range("2030-01-01", periods=8760, freq="h")
_REGIONS = 12
_PEAK = 0.8  # of the stressed load, at which the intact grid is already full
_WIND = 0.2  # of a region's peak load
_FARMS = 30  # in a region, at its largest loads


def _regions(net: pp.pandapowerNet, rng: np.random.Generator) -> pd.Series:
    """Each bus goes with the nearest of some random ones."""
    start, end = (net.bus.index.get_indexer(net.tnep_candidate[each]) for each in ("from_bus", "to_bus"))
    graph = sp.csr_matrix((np.ones(len(start)), (start, end)), shape=(len(net.bus),) * 2).sign()
    centres = rng.choice(len(net.bus), _REGIONS, replace=False)
    return pd.Series(dijkstra(graph, False, centres).argmin(axis=0), net.bus.index)


def _weather(rng: np.random.Generator, lasting_h: float) -> np.ndarray:
    """Hours x regions, with a standard deviation of 1. Half of the variance is common to all regions."""
    noise, memory = rng.standard_normal((len(_HOURS), _REGIONS + 1)), np.exp(-1 / lasting_h)
    series = lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=0)
    return (series[:, 1:] + series[:, :1]) / np.sqrt(2)


def continental_year(grid: str) -> tuple[pp.pandapowerNet, pp_tnep.Profiles]:
    """The plants share what the wind leaves as they share the stressed load, where they shed least of it."""
    net, rng = read_matpower(stressed_file(grid)), np.random.default_rng(0)
    output = kept(f"{grid}_output", lambda: pp_tnep.evaluate(net, None, {}, losses=False, progress=False).gen["p_mw"])
    region, hour = _regions(net, rng), np.arange(len(_HOURS))[:, None]
    daily = np.cos(2 * np.pi * (hour - 14 - rng.uniform(-2, 2, _REGIONS)) / 24)
    seasonal = np.cos(2 * np.pi * hour / len(_HOURS)) * rng.uniform(0.3, 1, _REGIONS)
    shape = 1 + 0.15 * daily + 0.15 * seasonal + 0.04 * _weather(rng, 48)
    of_load = region[net.load["bus"]].to_numpy()
    load_mw = (_PEAK * shape / shape.max(axis=0))[:, of_load] * net.load["p_mw"].to_numpy()

    sites = net.load.assign(region=of_load).nlargest(len(net.load), "p_mw").groupby("region").head(_FARMS)
    size = _WIND * _PEAK * net.load["p_mw"].groupby(of_load).sum() / sites["p_mw"].groupby(sites["region"]).sum()
    farms = pp.create_sgens(net, sites["bus"], (sites["p_mw"] * size[sites["region"]].to_numpy()).to_numpy())
    wind = 1 / (1 + np.exp(1 - 1.5 * _weather(rng, 24) - 0.5 * seasonal))
    wind_mw = wind[:, sites["region"]] * net.sgen["p_mw"][farms].to_numpy()
    share = (load_mw.sum(axis=1) - wind_mw.sum(axis=1)) / net.load["p_mw"].sum()

    net.tnep_candidate["max_circuits"] = 9
    net.ext_grid["min_p_mw"], net.ext_grid["max_p_mw"] = -np.inf, np.inf
    return net, pp_tnep.Profiles(
        load_mw=pd.DataFrame(load_mw, _HOURS, net.load.index),
        sgen_mw=pd.DataFrame(wind_mw, _HOURS, farms),
        gen_mw=pd.DataFrame(np.outer(share, output), _HOURS, net.gen.index),
    )


def check_year(grid: str) -> store.Record:
    net, profiles = continental_year(grid)
    result, seconds = timed(pp_tnep.evaluate, net, None, {}, profiles=profiles, progress=False, **FIXED)
    overloaded = (result.res_tnep_loading["n1_loading_percent"] > 100).sum()
    profiles_mb = sum(each.size for each in (profiles.load_mw, profiles.sgen_mw, profiles.gen_mw)) * 8 / 2**20
    return {"seconds": seconds, "peak_mb": store.peak_mb(), "profiles_mb": profiles_mb, "overloaded": overloaded}


def plan_year(grid: str, time_limit: float) -> store.Record:
    net, profiles = continental_year(grid)
    result, seconds = timed(pp_tnep.plan, net, profiles=profiles, time_limit=time_limit, progress=False, **FIXED)
    return summary(result, seconds) | {"circuits": result.res_tnep_built["circuits"].sum()}


CONTINENT: dict[str, Callable[[], store.Record]] = {
    "2869_year_evaluate": partial(check_year, "2869_pegase"),
    "9241_year_evaluate": partial(check_year, "9241_pegase"),
    "2869_year_plan": partial(plan_year, "2869_pegase", 600),
}
