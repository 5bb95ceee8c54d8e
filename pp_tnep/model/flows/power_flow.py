"""The DC power flow with losses, for many time steps at once: each is a column."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..problem.corridors import corridors_of
from ..problem.grid import Floats, Grid, Ints, Mask
from ..problem.study import Outage, after
from ..problem.timeline import Block
from .topology import Topology

_LOSS_ROUNDS = 60
_LOSS_PRECISION_PU = 1e-7  # on any one corridor
_RUNAWAY_PU = 1e6
_FITTING_ROUNDS = 3
_CACHED_CELLS = 30_000  # buses x steps whose loss iteration stays in the processor's cache


class Levers:
    """What a dispatch sets: each unit's output, then the flow of each link, then what each shifter adds."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.links = grid, corridors_of(grid).links
        self.n_unit = len(grid.units)
        self.of_links = slice(self.n_unit, self.n_unit + len(self.links))
        self.of_shifters = slice(self.of_links.stop, None)
        self._start, self._end = grid.branches.start[self.links], grid.branches.end[self.links]
        self._lost = grid.branches.link_loss[self.links]
        self.units_to_buses = self._to_buses(grid.units.bus)
        self._starts, self._ends = self._to_buses(self._start), self._to_buses(self._end)

    def _to_buses(self, bus: Ints) -> sp.csr_matrix:
        return sp.csr_matrix((np.ones(len(bus)), (bus, np.arange(len(bus)))), shape=(self.grid.n_bus, len(bus)))

    def power(self, setting: Floats) -> Floats:
        """What the levers inject at each bus."""
        power = self.units_to_buses @ setting[: self.n_unit]
        if len(self.links):
            sent, lost = setting[self.of_links], self._lost[:, None]
            power += self._ends @ (sent - lost * np.maximum(sent, 0)) - self._starts @ (
                sent - lost * np.minimum(sent, 0)
            )
        return power

    def setting(self, output_pu: Floats, flow_pu: Floats, circuits: Ints, added_rad: Floats | None = None) -> Floats:
        """From a dispatch's outputs, its flows on one circuit of each branch, and its shifts."""
        added_rad = np.zeros(len(corridors_of(self.grid).shifters)) if added_rad is None else added_rad
        return np.r_[output_pu, flow_pu[self.links] * circuits[self.links], added_rad]

    def link_losses(self, setting: Floats) -> Floats:
        return self._lost @ np.abs(setting[self.of_links])

    def slopes(self, per_bus: Floats, backward: Mask) -> Floats:
        """From rows as `Topology.sensitivity` to slopes in each lever, with these links sending backward."""
        arriving = per_bus[:, self._end] * (1 - self._lost * ~backward)
        links = arriving - per_bus[:, self._start] * (1 - self._lost * backward)
        return np.hstack([per_bus[:, self.grid.units.bus], links, per_bus[:, self.grid.n_bus :]])

    def island_rows(self, topology: Topology) -> Floats:
        """Each island's total injection, in the form of `Topology.sensitivity`."""
        island = np.r_[topology.island, np.full(len(topology.corridors.shifters), -1)]
        return (np.arange(topology.n_island)[:, None] == island).astype(float)


@dataclass(frozen=True, eq=False)
class Steps:
    """Conditions as columns. `low`, `high` and `schedule` go by lever."""

    levers: Levers
    load: Floats
    low: Floats
    high: Floats
    schedule: Floats  # within the limits
    unscheduled: Mask  # per lever
    rating: Floats | None = None  # see `Weather`

    @staticmethod
    def of(levers: Levers, block: Block, circuits: Ints, outages: bool) -> Steps:
        """With `outages`, a link keeps within both its ratings, so that the same limits serve every state."""
        branches, links, count = levers.grid.branches, levers.links, len(block.load_pu)
        rating = block.rating.T if block.rating.size else None
        least, most = np.outer([-np.inf, np.inf], np.ones(len(links)))[:, :, None]
        for emergency in (False, True)[: (1 + outages) * bool(len(links))]:
            own_least, own_most = (limit[links].reshape(len(links), -1) for limit in branches.limits(emergency, rating))
            least, most = np.maximum(least, own_least), np.minimum(most, own_most)
        fixed = block.link_pu.T if block.link_pu.size else np.full((len(links), count), np.nan)
        live, shifts = circuits[links, None], corridors_of(levers.grid).shift_range_rad[:, :, None] + np.zeros(count)
        low, high = (
            np.vstack([units.T, np.where(live > 0, np.where(np.isnan(fixed), link, fixed), 0.0) * live, shift])
            for units, link, shift in ((block.min_output_pu, least, shifts[0]), (block.max_output_pu, most, shifts[1]))
        )
        if (is_new := levers.grid.units.is_new) is not None:  # a new plant can do what its link can
            link = levers.n_unit + np.argmax(branches.start[links] == levers.grid.units.bus[is_new, None], axis=1)
            unit = np.flatnonzero(is_new)
            low[unit], high[unit] = (np.clip(limit[unit], low[link], high[link]) for limit in (low, high))
        schedule = np.vstack([block.scheduled_pu.T, fixed * live, shifts[0] + np.nan])
        unscheduled = np.isnan(schedule)
        schedule[unscheduled] = 0.0
        load, low, high = map(np.ascontiguousarray, (block.load_pu.T, low, high))
        schedule = np.ascontiguousarray(np.clip(schedule, low, high))
        return Steps(levers, load, low, high, schedule, unscheduled.all(axis=1), rating)

    def __len__(self) -> int:
        return self.load.shape[1]

    def only(self, columns: Any) -> Steps:
        load, low, high, schedule = (x.take(columns, axis=1) for x in (self.load, self.low, self.high, self.schedule))
        rating = None if self.rating is None else self.rating.take(columns, axis=1)
        return Steps(self.levers, load, low, high, schedule, self.unscheduled, rating)

    def after(self, outage: Outage, circuits: Ints) -> Steps:
        """Without the unit or the link circuit that fails."""
        kept = np.ones((len(self.low), 1))
        kept[list(outage.units)] = 0.0
        if len(links := self.levers.links):
            kept[self.levers.of_links, 0] -= (circuits - after(circuits, outage))[links] / np.maximum(
                circuits[links], 1
            )
        if kept.all() and kept.min(initial=1) == 1:
            return self
        low, high, schedule = (np.where(kept > 0, x, 0.0) * kept for x in (self.low, self.high, self.schedule))
        return replace(self, low=low, high=high, schedule=schedule)


class Flows(NamedTuple):
    setting: Floats  # per lever, with the imbalance and the losses taken up
    weight: Floats  # per unit: its share of those, of a sum of 1 in each island that has any
    power: Floats  # per bus, net of the losses
    flow: Floats  # per corridor
    unbalanced: Floats  # per step: what islands without a slack lack or spare; inf if the losses did not settle

    def only(self, columns: Any) -> Flows:
        return Flows(*(values.take(columns, axis=-1) for values in self))

    def put(self, columns: Any, other: Flows) -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[..., columns] = theirs


def power_flow(topology: Topology, steps: Steps, setting: Floats, weight: Floats, lossy: bool) -> Flows:
    """The units leave their `setting` in proportion to `weight`, until each island balances with its losses."""
    levers = steps.levers
    unit_island = topology.island[levers.grid.units.bus]
    total = topology.by_island(levers.units_to_buses @ weight)
    weight = weight / np.where(total > 0, total, 1.0)[unit_island]
    spread, given = levers.units_to_buses @ weight, levers.power(setting) - steps.load
    added = setting[levers.of_shifters]
    if lossy:
        size = max(_CACHED_CELLS // len(given), 16)
        parts = [slice(first, first + size) for first in range(0, max(len(steps), 1), size)]
        spread = np.broadcast_to(spread, given.shape)
        solved = [
            _with_losses(topology.columns(part), given[:, part], spread[:, part], added[:, part]) for part in parts
        ]
        surplus, power, flow, unsettled = (np.concatenate(arrays, axis=-1) for arrays in zip(*solved, strict=True))
    else:
        (surplus, power), unsettled = _balanced(topology, given, spread), np.zeros(len(steps), bool)
        flow = topology.flows(power, added)
    setting = setting.copy()
    setting[: levers.n_unit] -= weight * surplus[unit_island]
    unbalanced = np.where(total > 0, 0.0, np.abs(surplus)).sum(axis=0)
    weight = np.broadcast_to(weight, (levers.n_unit, len(steps))).copy()
    return Flows(setting, weight, power, flow, np.where(unsettled, np.inf, unbalanced))


def _balanced(topology: Topology, net: Floats, spread: Floats) -> tuple[Floats, Floats]:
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
        surplus, power = _balanced(topology, net, spread)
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
    levers, n_unit = steps.levers, steps.levers.n_unit
    unit_island = topology.island[levers.grid.units.bus]
    setting = np.clip(setting, steps.low, steps.high)
    output, low, high = setting[:n_unit], steps.low[:n_unit], steps.high[:n_unit]
    floor = 1e-3 * np.abs(steps.load).mean(axis=0) + 1e-6
    for round_ in range(_FITTING_ROUNDS + 1):
        lacking = topology.by_island(steps.load - levers.power(setting))[unit_island]
        rising = lacking > -1e-9
        room = np.where(rising, high - output, output - low)
        weight = np.minimum(room, np.abs(output) + floor * 30.0**round_)
        total = topology.by_island(levers.units_to_buses @ weight)[unit_island]
        if round_ == _FITTING_ROUNDS or (np.abs(lacking) <= total).all():
            break
        output += np.sign(lacking) * weight * np.minimum(np.abs(lacking) / np.maximum(total, 1e-12), 1.0)
    if lossy and not rising.all():  # the losses may turn a surplus into a lack, so use units that can go either way
        output += np.where(rising, 0.0, weight * np.maximum(lacking / np.maximum(total, 1e-12), -1.0))
        weight = np.where(rising, weight, np.minimum(high - output, np.abs(output) + floor))
    return power_flow(topology, steps, setting, weight, lossy)


def excess(topology: Topology, steps: Steps, flows: Flows) -> Floats:
    """For each step, the most by which any limit is broken, in pu of power."""
    low, high = topology.limits(steps.rating)
    over = np.maximum(np.maximum(flows.flow - high, low - flows.flow), 0.0) * np.abs(topology.gain)[:, None]
    worst = np.maximum(over.max(axis=0, initial=0), out_of_range(steps, flows))
    if (interfaces := topology.grid.interfaces) and not topology.emergency:
        per_circuit = topology.branch_flows(flows.flow, flows.setting[steps.levers.of_links])
        total, (low, high) = (
            ((interfaces.sign * topology.circuits) @ per_circuit).T,
            interfaces.limits(topology.circuits),
        )
        worst = np.maximum(worst, np.maximum(total - high, low - total).max(axis=1))
    return worst


def out_of_range(steps: Steps, flows: Flows) -> Floats:
    """`excess`, of the units and the balance alone."""
    beyond = np.maximum(flows.setting - steps.high, steps.low - flows.setting)
    return np.maximum(beyond.max(axis=0, initial=0), flows.unbalanced)
