"""A PyPSA network's snapshots and investment periods, as a study's scenarios, profiles and stages."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_tnep.errors import InputError
from pp_tnep.options import PROFILE_TABLES, Profiles, Scenario, Stage
from pp_tnep.scenarios import hourly_scenarios, pick_scenarios
from pp_tnep.tables.columns import listing, numbers

from .tables import Horizon, Series, whole_horizon


def horizon_of(network: Any, period: int | None) -> Horizon:
    periods = list(network.investment_periods)
    if period is None and len(periods) <= 1:
        return whole_horizon(network)
    if period not in periods:
        raise InputError(f"period must be one of the network's investment periods ({listing(periods)}), not {period}")
    return Horizon(network, np.flatnonzero(network.snapshots.get_level_values(0) == period))


def as_scenarios(
    net: pp.pandapowerNet, series: Series, horizon: Horizon, count: int | None, seed: int
) -> list[Scenario]:
    """A scenario has factors for loads and generators alone, so a storage schedule joins `net` as a load."""
    if "dcline_mw" in series:
        links = listing(net.dcline["name"][~np.isnan(series["dcline_mw"][0])].unique())
        raise InputError(
            f"links {links}: p_set changes by snapshot, which scenarios cannot carry; plan for all snapshots or for one"
        )
    hours = _hours(horizon)
    load_mw = series.get("load_mw", np.zeros((len(hours), 0)))
    if "storage_mw" in series and (varies := np.ptp(series["storage_mw"], axis=0) > 0).any():
        schedule, storage = series["storage_mw"][:, varies], net.storage[varies]
        highest = schedule[np.abs(schedule).argmax(axis=0), np.arange(len(storage))]
        names = list(storage["name"] + " (schedule)")
        pp.create_loads(
            net, storage["bus"].to_numpy(), highest, name=names, in_service=storage["in_service"].to_numpy()
        )
        net.storage.loc[varies, "p_mw"] = 0.0
        load_mw = np.hstack([load_mw, schedule])
    p_mw = numbers(net.load, "p_mw")
    factors = series | {"load_scale": np.divide(load_mw, p_mw, out=np.ones(load_mw.shape), where=p_mw != 0)}
    profiles = {
        f"{element}_scale": pd.DataFrame(factors[f"{element}_scale"], hours.index, net[element].index)
        for element in ("load", "gen", "sgen")
        if len(net[element])
    }
    if count is None:
        return hourly_scenarios(net, **profiles, hours=hours)
    return pick_scenarios(net, **profiles, hours=hours, count=count, seed=seed)


def as_options(net: pp.pandapowerNet, series: Series, horizon: Horizon) -> dict[str, Any]:
    """The keywords of `plan`: `profiles`, or else `stages` that bring their own."""
    hours, network = _hours(horizon), horizon.network

    def profiles(steps: Any) -> Profiles:
        tables = {
            field: pd.DataFrame(values[steps], hours.index[steps], net[PROFILE_TABLES[field]].index).dropna(axis=1)
            for field, values in series.items()
        }
        return Profiles(**{field: table for field, table in tables.items() if table.size}, hours=hours[steps])

    if not network.has_investment_periods:
        return {"profiles": profiles(slice(None))}
    # In PyPSA an asset pays its annuity in each period from its first, and here its cost once.
    weights = network.investment_period_weightings["objective"].loc[horizon.snapshots.unique(0)]
    to_come = weights[::-1].cumsum()[::-1]
    if not (to_come > 0).all():
        raise InputError("investment_period_weightings: the objective weight of the last period must be positive")
    return {
        "stages": [
            Stage(str(period), total, years=weights[period] / total, profiles=profiles(horizon.stage == k))
            for k, (period, total) in enumerate(to_come.items())
        ]
    }


def _hours(horizon: Horizon) -> pd.Series:
    """The objective weightings. Steps are named after their time alone."""
    hours = horizon.network.snapshot_weightings["objective"].iloc[horizon.positions]
    return hours.droplevel(0) if horizon.network.has_investment_periods else hours
