"""Alternatives to a new circuit on the German grid. Each function adds them to a net that holds its candidates."""

from __future__ import annotations

import numpy as np
import pandapower as pp

import pp_tnep

from .dispatch import load
from .reference.market_study import MarketStudy
from .reference.year_study import Security, YearStudy

Study = YearStudy | MarketStudy


def _loading(study: Study) -> np.ndarray:
    """Of each line with nothing built, in the year study."""
    year = study if isinstance(study, YearStudy) else load("year")
    return Security(year).loading(np.zeros(len(year.candidates), int))[0][: len(year.net.line)]


def conductors(net: pp.pandapowerNet, study: Study) -> None:
    """One that is 50 % stronger for each overloaded line, at 35 % of a circuit's cost."""
    for k in np.flatnonzero(_loading(study) > 1):
        line = net.line.iloc[k]
        pp_tnep.create_upgrade(net, int(line.name), 0.35 * study.candidates.cost.iloc[k], max_i_ka=1.5 * line.max_i_ka)


def tightest(study: Study, count: int) -> np.ndarray:
    """The lines whose overload is dearest to cure with circuits beside them."""
    over = np.nan_to_num(_loading(study), posinf=0) - 1
    return np.argsort(-over * study.candidates.cost.to_numpy()[: len(over)])[:count]


def compensation(net: pp.pandapowerNet, study: Study) -> None:
    """A series reactor that adds half to the reactance of each of 40 tight lines."""
    for k in tightest(study, 40):
        pp_tnep.create_upgrade(net, int(net.line.index[k]), 8.0, compensation_percent=-50.0)


def shifters(net: pp.pandapowerNet, study: Study, cost: float = 60.0) -> None:
    for k in tightest(study, 5):
        pp_tnep.create_upgrade(net, int(net.line.index[k]), cost, max_shift_degree=20, shifter_x_ohm=10)


def _north_and_south(net: pp.pandapowerNet, study: Study) -> tuple[list[int], list[int]]:
    """The five 380 kV buses with the most wind and sun, and the five with the most load."""
    ends = (
        profile.mean().groupby(net[table].bus).sum().loc[lambda mw: net.bus.vn_kv[mw.index] > 300].nlargest(5)
        for table, profile in (("sgen", study.sgen_mw), ("load", study.load_mw))
    )
    north, south = (each.index.tolist() for each in ends)
    return north, south


def links(net: pp.pandapowerNet, study: Study, cost: float = 1500.0) -> None:
    """Five of 2 GW."""
    for start, end in zip(*_north_and_south(net, study), strict=True):
        pp_tnep.create_candidate(net, start, end, cost=cost, dc_rating_mw=2000)


def batteries(net: pp.pandapowerNet, study: Study, cost: float = 600.0) -> None:
    """Five of 500 MW for four hours."""
    for bus in _north_and_south(net, study)[0]:
        pp_tnep.create_storage_candidate(net, bus, max_p_mw=500, max_e_mwh=2000, cost=cost, efficiency_percent=85)


def plants(net: pp.pandapowerNet, study: Study, cost: float = 400.0) -> None:
    """Five gas turbines of 500 MW."""
    for bus in _north_and_south(net, study)[1]:
        pp_tnep.create_plant_candidate(net, bus, max_p_mw=500, cost=cost, cost_per_mwh=110)
