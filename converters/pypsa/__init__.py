"""PyPSA networks in and out."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_tnep.errors import InputError
from pp_tnep.options import Scenario
from pp_tnep.tables.reading.other_formats import HOURS_KEY
from pp_tnep.tables.record import restored

from ..flat.net import flatten
from .expand import expand
from .export import export
from .meta import KEY
from .net import build_net
from .profiles import add_profiles
from .snapshots import as_options, as_scenarios, horizon_of
from .tables import Horizon, check_network, find_snapshot, whole_horizon

logger = logging.getLogger(__name__)

MAX_CIRCUITS = 4


def from_pypsa(network: Any, snapshot: Any = None, *, max_circuits: int = MAX_CIRCUITS) -> pp.pandapowerNet:
    """A `pypsa.Network` as a pandapower net, with its extendable branches in `net.tnep_candidate`.

    If the network has a single snapshot, a plan prices operation for as many hours as that is weighted.

    Args:
        snapshot: a label in `network.snapshots`, or a position. Needed where there are several.
        max_circuits: how many circuits may be added to a branch whose `s_nom_max` is infinite.
    """
    check_network(network)
    net = build_net(Horizon(network, np.array([find_snapshot(network, snapshot)])), max_circuits)[0]
    hours = network.snapshot_weightings["objective"].to_numpy(float)
    if len(hours) == 1 and not (hours[0] == 1 and KEY in network.meta):  # `to_pypsa` leaves the weighting at 1
        net[HOURS_KEY] = float(hours[0])
    return net


def scenarios_from_pypsa(
    network: Any,
    count: int | None = 12,
    *,
    period: int | None = None,
    seed: int = 0,
    max_circuits: int = MAX_CIRCUITS,
    redispatch: bool = True,
) -> tuple[pp.pandapowerNet, list[Scenario]]:
    """A net and weighted scenarios that stand for all of a network's snapshots, for `plan(net, scenarios=...)`.

    In the net, each load and generator is at its own highest, and the scenarios scale it down. They are chosen by
    `pick_scenarios`, which always keeps the extreme snapshots, and their hours add up to the objective weightings.

    Args:
        count: how many to pick; None makes a scenario of every snapshot.
        period: the investment period, where the network has several.
        redispatch: as in the study. With False, the scenarios carry the set points in place of the limits.
    """
    check_network(network)
    horizon = horizon_of(network, period)
    net, series = build_net(horizon, max_circuits, redispatch, by_factor=True)
    return net, as_scenarios(net, series, horizon, count, seed)


def study_from_pypsa(
    network: Any, *, period: int | None = None, max_circuits: int = MAX_CIRCUITS, redispatch: bool = True
) -> tuple[pp.pandapowerNet, dict[str, Any]]:
    """A net and the keywords with which `plan(net, **keywords)` plans for every snapshot and investment period.

    The snapshots become `Profiles`, which last as long as their objective weightings. Investment periods become
    `stages`, in which each asset is there from its `build_year`, and a generator for its `lifetime`.

    Args:
        period: one investment period, in place of all.
        redispatch: as in the study. With False, the profiles carry the set points in place of the limits.
    """
    check_network(network)
    horizon = whole_horizon(network) if period is None else horizon_of(network, period)
    net, series = build_net(horizon, max_circuits, redispatch)
    return net, as_options(net, series, horizon) | ({} if redispatch else {"redispatch": False})


def to_pypsa(net: pp.pandapowerNet, candidates: pd.DataFrame | None = None, *, dispatch: bool = True) -> Any:
    """A net, expanded or not, as a new `pypsa.Network`. Open candidates are kept in its `meta`.

    The profiles of a result, in its last stage, become the snapshots.

    Args:
        candidates: in place of the net's own.
        dispatch: whether to write `p_set`. PyPSA's power flows need it, but it pins the units in `optimize`.
    """
    flat = flatten(net, candidates)
    network, placed = export(net, flat, dispatch)
    if HOURS_KEY in net:
        network.snapshot_weightings["objective"] = float(net[HOURS_KEY])
    if "res_tnep" in (net := restored(net)):
        add_profiles(network, net, flat, placed, dispatch)
    for message in flat.warnings:
        logger.warning("%s", message)
    return network


def expand_pypsa(network: Any, expanded: pp.pandapowerNet) -> Any:
    """A copy of `network` with the circuits of `expanded`, which is a result of planning on it.

    An extendable branch keeps its name and gains its new circuits' capacity and admittance. Circuits from other
    candidates are added under their own names. Unbuilt and replaced branches are removed. Where the stages are the
    network's investment periods, each period's circuits are a row of their own, with that `build_year`.
    All else, time series included, stays as it is.
    """
    check_network(network)
    expanded = restored(expanded)
    if not isinstance(expanded, pp.pandapowerNet) or "res_tnep" not in expanded:
        raise InputError("expand_pypsa needs a result of plan or evaluate as its second argument")
    return expand(network, expanded)
