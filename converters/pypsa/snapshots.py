"""A PyPSA network's snapshots as factors on one net, in which each load and unit is at its highest."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_tnep.errors import InputError
from pp_tnep.tables.columns import listing, numbers

from .net import build_net, capacity_mw, one_port_tables

logger = logging.getLogger(__name__)

_NOT_IN_A_SCENARIO = {
    "generators": ("p_set", "p_min_pu", "marginal_cost"),
    "lines": ("s_max_pu",),
    "transformers": ("s_max_pu",),
    "links": ("p_set", "p_min_pu", "p_max_pu", "efficiency"),
}


def snapshots_in(network: Any, period: int | None) -> pd.Index:
    periods = list(network.investment_periods)
    if period is None and len(periods) <= 1:
        return network.snapshots
    if period not in periods:
        raise InputError(f"period must be one of the network's investment periods ({listing(periods)}), not {period}")
    return network.snapshots[network.snapshots.get_level_values(0) == period]


def net_with_profiles(
    network: Any, snapshots: pd.Index, max_circuits: int
) -> tuple[pp.pandapowerNet, dict[str, pd.DataFrame]]:
    """The net, and `load_scale`, `gen_scale` and `sgen_scale` with a row for each of `snapshots`."""

    def series(component: str, attribute: str) -> pd.DataFrame:
        return network.get_switchable_as_dense(component, attribute).loc[snapshots].fillna(0.0)

    demand = series("Load", "p_set")
    peak = demand.sum(axis=1).idxmax()
    position = network.snapshots.get_loc(peak)
    ports = one_port_tables(network, position)

    loads = ports["loads"]
    load_factors, highest = _as_factors(demand)
    loads["p_set"] = highest
    loads["q_set"] = _at_peak(series("Load", "q_set"), demand)

    units = ports["generators"]
    unsized = capacity_mw(units) == 0
    available, least, set_point = (series("Generator", name) for name in ("p_max_pu", "p_min_pu", "p_set"))
    output = available.copy()
    output.loc[:, unsized] = set_point.loc[:, unsized]
    unit_factors, highest = _as_factors(output)
    units["p_max_pu"] = np.where(unsized, units["p_max_pu"], highest)
    # A scenario scales a unit's minimum along with its maximum, which must not make it higher than it is.
    units["p_min_pu"] = (least / unit_factors.where(unit_factors > 0)).min().fillna(0.0)
    units["p_set"] = np.where(unsized, highest, units["p_set"] / unit_factors.loc[peak].replace(0.0, np.inf))

    for name in ("storage_units", "stores"):
        ports[name]["p_set"] = numbers(network.components[name].static, "p_set", 0)
    net = build_net(network, position, ports, max_circuits)
    _warn_of_other_series(network, peak)
    factors = {"load": load_factors, "gen": unit_factors, "sgen": unit_factors}
    return net, {
        f"{element}_scale": table[list(net[element]["name"])].set_axis(net[element].index, axis=1)
        for element, table in factors.items()
        if len(net[element])
    }


def _at_peak(values: pd.DataFrame, of: pd.DataFrame) -> np.ndarray:
    return values.to_numpy(float)[of.abs().to_numpy(float).argmax(axis=0), np.arange(of.shape[1])]


def _as_factors(series: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """Each column over its value of greatest size, and those values."""
    highest = _at_peak(series, series)
    return (series / highest).fillna(1.0), highest


def _warn_of_other_series(network: Any, peak: Any) -> None:
    def varying(attributes: dict[str, tuple[str, ...]]) -> list[str]:
        series = {
            f"{name}.{key}": network.components[name].dynamic[key] for name in attributes for key in attributes[name]
        }
        return [name for name, values in series.items() if (values.nunique() > 1).any()]

    if names := varying(_NOT_IN_A_SCENARIO):
        message = "scenarios carry each load and each unit's availability, but not the course of %s: values are from %s"
        logger.warning(message, listing(names), peak)
    if names := varying(dict.fromkeys(("storage_units", "stores"), ("p_set",))):
        logger.warning("scenarios do not carry the course of %s: the static set point holds", listing(names))
