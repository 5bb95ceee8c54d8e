"""What an AC solution that breaks limits says about the plan: what to add, and which DC limits were too generous."""

from __future__ import annotations

import numpy as np

from ...model.problem.grid import Floats
from ..equations.operating_point import AcOperation, OperatingPoint
from .grids import Grids

_HEAVY_LOADING = 0.7
_LEAST_SHARE = 0.6
_BINDING_PRICE = 0.2
_OVERLOAD_RANGE = (0.02, 0.2)  # less would take many rounds, and more is better taken in two


def expected_relief(grids: Grids, operation: AcOperation) -> Floats:
    """Per candidate and shunt candidate: by how much one more would lower the violation, to first order."""
    relief = sum(_relief(grids, solution, operation.violation_pu) for solution in operation.solutions)
    return np.clip(relief, 0, operation.violation_pu)


def _relief(grids: Grids, solution: OperatingPoint, violation_pu: float) -> Floats:
    state, point, prices = solution.state, solution.point, solution.prices
    network = state.network
    two_ports, terminals = network.two_ports, network.terminals
    ends, vm = two_ports.ends, point[network.vm]
    current = network.currents(point, network.admittances(point)[0], np.arange(ends.shape[1]))[0]
    rating = np.minimum(two_ports.max_current_pu[0], 1e6)
    # A new circuit lowers the angle that drives it, so its rating is a fair cap on what it carries.
    drawn = vm[ends] * current.conj() / np.maximum((np.abs(current) / rating).max(axis=0), 1)
    relief = -(prices[ends].conj() * drawn).real.sum(axis=0)
    # Between islands, angles say nothing. An island that is dead may still have a unit to offer.
    apart = state.island[ends[0]] != state.island[ends[1]]
    relief[apart] = (np.abs(prices[ends[0]] - prices[ends[1]]) * rating.min(axis=0))[apart]
    offers_unit = np.isin(state.island, state.island[terminals.node])
    useful_ends = (state.live | offers_unit)[ends].all(axis=0) & state.live[ends].any(axis=0)
    relief[~state.live[ends].all(axis=0)] = 0
    relief[apart & useful_ends & ~state.live[ends].all(axis=0)] = violation_pu / 2

    size = len(network.assets) + 1
    by_asset = np.bincount(two_ports.asset, relief, size)
    links = terminals.unit[len(network.units.asset) :]
    difference = np.abs(prices[terminals.node[links]].real - prices[terminals.node[len(network.units.asset) :]].real)
    by_asset[network.units.asset[links]] = difference * np.abs(network.units.range_pu[:, links]).max(axis=0)

    limit_price = np.bincount(two_ports.asset[state.two_ports], solution.limit_prices, size)
    asset_rating = np.zeros(size)
    asset_rating[two_ports.asset[::-1]] = rating.min(axis=0)[::-1]
    new, old = grids.candidate_asset, grids.replaced_asset
    uprating = limit_price[old] * (asset_rating[new] - asset_rating[old]) - by_asset[old]
    circuits = by_asset[new] + np.where(limit_price[old] > 0, uprating, 0)

    node, per_step = grids.shunt_node, grids.step_pu
    shunts = -(prices[node] * per_step).real * vm[node] ** 2
    if len(useful := np.flatnonzero(shunts > 0)):
        # At a weak node, one step may carry the voltage right across its band.
        jump_pu = np.abs(per_step[useful]) * state.reactance_pu(node[useful])
        shunts[useful[jump_pu > np.diff(state.band_pu, axis=0)[0, node[useful]]]] = 0
    return np.concatenate([circuits, shunts])


def active_share(grids: Grids, operation: AcOperation | None) -> Floats:
    """Per DC branch: the share of its rating that is left for active power, by reactive flow and low voltage.

    It is known for heavily loaded corridors, and holds for their candidates too.
    """
    share = np.ones(len(grids.network(0).assets) + 1)
    for solution in operation.solutions if operation else ():
        state, point = solution.state, solution.point
        network = state.network
        ends = network.two_ports.ends
        current = network.currents(point, network.admittances(point)[0], np.arange(ends.shape[1]))[0]
        heavy = (np.abs(current[:, state.two_ports]) > _HEAVY_LOADING * state.max_current_pu).any(axis=0)
        corridor = ends.min(axis=0) * len(state.live) + ends.max(axis=0)
        known = np.isin(corridor, corridor[state.two_ports[heavy]])
        active = point[network.vm][ends] * np.abs(np.cos(np.angle(current)))
        np.minimum.at(share, network.two_ports.asset[known], active.mean(axis=0)[known])
    return np.maximum(share, _LEAST_SHARE)[grids.branch_asset]


def overloads(grids: Grids, operation: AcOperation | None) -> Floats:
    """Per DC branch whose limit has a price: the violation as a share of its rating.

    The point itself need show no overload, since fictitious injections may stand in for it.
    """
    share = np.zeros(len(grids.network(0).assets) + 1)
    for solution in operation.solutions if operation and not operation.passes else ():
        assert operation is not None
        state, binds = solution.state, solution.limit_prices > _BINDING_PRICE * solution.state.count
        excess = operation.violation_pu / (state.count * state.max_current_pu.min(axis=0))[binds]
        np.maximum.at(share, state.network.two_ports.asset[state.two_ports[binds]], np.clip(excess, *_OVERLOAD_RANGE))
    return share[grids.branch_asset]
