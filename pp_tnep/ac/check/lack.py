"""What a state lacks that no control cures, and how far a state is from having a power flow solution."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...model.problem.grid import Floats, Ints
from ..equations.batch import PowerFlows
from ..equations.network import AcNetwork
from ..equations.operating_point import PASSING_PU, OperatingPoint

_MOST_PLACES = 5
_TRIALS, _REFINEMENTS = 10, 2  # shares of the load in a batch, and batches
_WEAKEST = 3


class Lack(NamedTuple):
    """`kind` is "capacitor" or "reactor" in Mvar, "generation" or "load" in MW, or "rating" in MVA."""

    kind: str
    element: str
    row: int
    value: float
    unit: str


class Collapse(NamedTuple):
    load_share: float
    weakest_buses: tuple[int, ...]


def lack_of(solution: OperatingPoint, buses: Ints) -> list[Lack]:
    """The largest of the fictitious injections and overloads that its point needs. `buses` are the net's labels."""
    state, network = solution.state, solution.state.network
    balance, label, names = state.balance(solution.point), _labels(network, buses), list(network.assets)
    found = []
    for values, kinds, unit in (
        (balance.deficit_pu.imag, ("reactor", "capacitor"), "Mvar"),
        (balance.deficit_pu.real, ("load", "generation"), "MW"),
    ):
        for node in np.flatnonzero(np.abs(values) > PASSING_PU).tolist():
            size = abs(float(values[node])) * network.base_mva
            found.append(Lack(kinds[bool(values[node] > 0)], "bus", int(label[node]), size, unit))
    over = state.count * (np.abs(balance.current_pu) - state.max_current_pu).max(axis=0, initial=0.0)
    for port in np.flatnonzero(over > PASSING_PU).tolist():
        element, row = names[network.two_ports.asset[state.two_ports[port]]]
        found.append(Lack("rating", element or "switch", row if element else -1, over[port] * network.base_mva, "MVA"))
    found.sort(key=lambda lack: -lack.value)
    return [lack for lack in found[:_MOST_PLACES] if lack.value > 0.02 * found[0].value]


def _labels(network: AcNetwork, buses: Ints) -> Ints:
    """By node. One inside a transformer, or at the open end of a line, goes by its neighbour."""
    label, there = np.full(len(network.nodes), -1), network.bus_node >= 0
    label[network.bus_node[there][::-1]] = buses[there][::-1]
    for near, far in (network.two_ports.ends, network.two_ports.ends[::-1]):
        inner = (label[near] < 0) & (label[far] >= 0)
        label[near[inner]] = label[far[inner]]
    return label


def collapse_of(network: AcNetwork, point: Floats, buses: Ints) -> Collapse:
    """Loads and active powers are scaled together, at the other set points of `point`."""
    flows, low, high, weakest = PowerFlows(network, network.circuits), 0.0, 1.0, tuple[int, ...]()
    for _ in range(_REFINEMENTS):
        shares = np.linspace(low, high, _TRIALS + 1)[1:]
        points, load = np.tile(point, (_TRIALS, 1)), np.tile(network.nodes.load_pu, (_TRIALS, 1, 1))
        points[:, network.p] *= shares[:, None]
        load[:, :2] *= shares[:, None, None]  # the rest is mostly shunts
        (batch,) = flows.intact(points, load)
        last = int(np.flatnonzero(np.r_[True, batch.converged])[-1]) - 1
        if last >= 0:
            vm_pu = np.where(batch.live[last], batch.point[last, network.vm], np.inf)
            order = dict.fromkeys(_labels(network, buses)[np.argsort(vm_pu, kind="stable")[: np.isfinite(vm_pu).sum()]])
            low, weakest = float(shares[last]), tuple(map(int, order))[:_WEAKEST]
        high = float(shares[min(last + 1, _TRIALS - 1)])
    return Collapse(low, weakest)
