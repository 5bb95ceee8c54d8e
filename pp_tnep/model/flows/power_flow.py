"""The DC power flow with losses, for many time steps at once: each is a column."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..problem.grid import Floats, Mask
from .steps import Steps
from .topology import Topology

_LOSS_ROUNDS = 60
_LOSS_PRECISION_PU = 1e-7  # on any one corridor
_RUNAWAY_PU = 1e6
_FITTING_ROUNDS = 3
_CACHED_CELLS = 30_000  # buses x steps whose loss iteration stays in the processor's cache


class Flows(NamedTuple):
    setting: Floats  # per control, with the imbalance and the losses taken up
    weight: Floats  # per unit: its share of those, of a sum of 1 in each island that has any
    power: Floats  # per bus, net of the losses
    flow: Floats  # per corridor
    unbalanced: Floats  # per step: what islands without a slack lack or spare; inf if the losses did not settle

    @staticmethod
    def at_rest(topology: Topology, steps: Steps) -> Flows:
        """Room for the flows of these steps, with the controls on their schedule."""
        rows = steps.controls.n_unit, topology.grid.n_bus, len(topology.gain)
        weight, power, flow = (np.zeros((count, len(steps))) for count in rows)
        return Flows(steps.schedule.copy(), weight, power, flow, np.zeros(len(steps)))

    def only(self, columns: Any) -> Flows:
        return Flows(*(values.take(columns, axis=-1) for values in self))

    def put(self, columns: Any, other: Flows) -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[..., columns] = theirs


def power_flow(topology: Topology, steps: Steps, setting: Floats, weight: Floats, lossy: bool) -> Flows:
    """The units leave their `setting` in proportion to `weight`, until each island balances with its losses."""
    controls = steps.controls
    unit_island = topology.island[controls.grid.units.bus]
    total = topology.by_island(controls.units_to_buses @ weight)
    weight = weight / np.where(total > 0, total, 1.0)[unit_island]
    spread, given = controls.units_to_buses @ weight, controls.power(setting) - steps.load
    added = setting[controls.of_shifters]
    surplus, power, flow, unsettled = flows_for(topology, given, spread, added, lossy)
    setting = setting.copy()
    setting[: controls.n_unit] -= weight * surplus[unit_island]
    unbalanced = np.where(total > 0, 0.0, np.abs(surplus)).sum(axis=0)
    weight = np.broadcast_to(weight, (controls.n_unit, len(steps))).copy()
    return Flows(setting, weight, power, flow, np.where(unsettled, np.inf, unbalanced))


def flows_for(
    topology: Topology, given: Floats, spread: Floats, added: Floats, lossy: bool
) -> tuple[Floats, Floats, Floats, Mask]:
    """For these injections, where `spread` says which buses take up each island's surplus.

    Returns that surplus, the injections net of it and of the losses, the flows, and where the losses did not settle.
    """
    if not lossy:
        surplus, power = balanced(topology, given, spread)
        return surplus, power, topology.flows(power, added), np.zeros(given.shape[1], bool)
    size, spread = max(_CACHED_CELLS // len(given), 16), np.broadcast_to(spread, given.shape)
    parts = [slice(first, first + size) for first in range(0, max(given.shape[1], 1), size)]
    solved = [_with_losses(topology.columns(part), given[:, part], spread[:, part], added[:, part]) for part in parts]
    surplus, power, flow, unsettled = (np.concatenate(arrays, axis=-1) for arrays in zip(*solved, strict=True))
    return surplus, power, flow, unsettled


def balanced(topology: Topology, net: Floats, spread: Floats) -> tuple[Floats, Floats]:
    """Each island's surplus, and the injections once the units have taken that up."""
    surplus = topology.by_island(net)
    return surplus, net - spread * (surplus if topology.n_island == 1 else surplus[topology.island])


def _with_losses(
    topology: Topology, given: Floats, spread: Floats, added: Floats
) -> tuple[Floats, Floats, Floats, Mask]:
    """The losses of each round's flows are the next one's loads. Also says in which steps they did not settle."""
    net, spread = given, np.ascontiguousarray(spread)
    loss: Any = 0.0
    for _ in range(_LOSS_ROUNDS):
        surplus, power = balanced(topology, net, spread)
        flow = topology.flows(power, added)
        before, loss = loss, np.minimum(topology.curvature * flow**2, _RUNAWAY_PU)
        unsettled = np.abs(loss - before).max(axis=0, initial=0) > _LOSS_PRECISION_PU
        runaway = loss.max(axis=0, initial=0) >= _RUNAWAY_PU
        if not (unsettled & ~runaway).any():
            break
        net = given - topology.corridors.losses_to_buses @ loss
    return surplus, power, flow, unsettled | runaway


def settle(topology: Topology, steps: Steps, setting: Floats, lossy: bool) -> Flows:
    """The power flow of a dispatch near `setting`, in which every unit that has room helps to balance its island.

    Running units move most, so that the pattern of the dispatch is kept.
    """
    controls, n_unit = steps.controls, steps.controls.n_unit
    unit_island = topology.island[controls.grid.units.bus]
    setting = np.clip(setting, steps.low, steps.high)
    if (share := controls.grid.units.share) is not None:  # a distributed slack moves as one, and alone
        sharing = np.flatnonzero(share)
        setting[sharing] = steps.schedule[sharing]
        movable = (steps.high > steps.low)[:n_unit]
        others = ~np.isin(unit_island, unit_island[sharing])
        return power_flow(topology, steps, setting, (share + others)[:, None] * movable, lossy)
    output, low, high = setting[:n_unit], steps.low[:n_unit], steps.high[:n_unit]
    floor = 1e-3 * np.abs(steps.load).mean(axis=0) + 1e-6
    for round_ in range(_FITTING_ROUNDS + 1):
        lacking = topology.by_island(steps.load - controls.power(setting))[unit_island]
        rising = lacking > -1e-9
        room = np.where(rising, high - output, output - low)
        weight = np.minimum(room, np.abs(output) + floor * 30.0**round_)
        total = topology.by_island(controls.units_to_buses @ weight)[unit_island]
        if round_ == _FITTING_ROUNDS or (np.abs(lacking) <= total).all():
            break
        output += np.sign(lacking) * weight * np.minimum(np.abs(lacking) / np.maximum(total, 1e-12), 1.0)
    if lossy and not rising.all():  # the losses may turn a surplus into a lack, so use units that can go either way
        output += np.where(rising, 0.0, weight * np.maximum(lacking / np.maximum(total, 1e-12), -1.0))
        weight = np.where(rising, weight, np.minimum(high - output, np.abs(output) + floor))
    return power_flow(topology, steps, setting, weight, lossy)


def follows_shares(topology: Topology) -> bool:
    """A distributed slack moves as one, whereas a power flow balances each island apart."""
    grid = topology.grid
    if grid.units.share is None:
        return True
    sharing = grid.units.share > 0
    return len(np.unique(topology.island[grid.units.bus[sharing]])) == len(np.unique(grid.unit_group[sharing]))


def excess(topology: Topology, steps: Steps, flows: Flows) -> Floats:
    """For each step, the most by which any limit is broken, in pu of power."""
    low, high = topology.limits(steps.rating)
    over = np.maximum(np.maximum(flows.flow - high, low - flows.flow), 0.0) * np.abs(topology.gain)[:, None]
    worst = np.maximum(over.max(axis=0, initial=0), out_of_range(steps, flows))
    if (interfaces := topology.grid.interfaces) and not topology.emergency:
        total, (low, high) = interface_flows(topology, steps, flows).T, interfaces.limits(topology.circuits)
        worst = np.maximum(worst, np.maximum(total - high, low - total).max(axis=1))
    return worst


def interface_flows(topology: Topology, steps: Steps, flows: Flows) -> Floats:
    assert topology.grid.interfaces
    per_circuit = topology.branch_flows(flows.flow, flows.setting[steps.controls.of_links])
    return (topology.grid.interfaces.sign * topology.circuits) @ per_circuit


def out_of_range(steps: Steps, flows: Flows) -> Floats:
    """`excess`, of the units and the balance alone."""
    beyond = np.maximum(flows.setting - steps.high, steps.low - flows.setting)
    return np.maximum(beyond.max(axis=0, initial=0), flows.unbalanced)
