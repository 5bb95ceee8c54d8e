"""What a dispatch may set, in each of many conditions at once."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..problem.corridors import corridors_of
from ..problem.grid import Floats, Grid, Ints, Mask
from ..problem.study import Outage, after
from ..problem.timeline import Block
from .topology import Topology


class Controls:
    """What a dispatch sets: each unit's output, then the flow of each link, then what each shifter adds."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.links = grid, corridors_of(grid).links
        self.n_unit = len(grid.units)
        self.of_links = slice(self.n_unit, self.n_unit + len(self.links))
        self.count = self.of_links.stop + len(corridors_of(grid).shifters)
        self.of_shifters = slice(self.of_links.stop, self.count)
        self._start, self._end = grid.branches.start[self.links], grid.branches.end[self.links]
        self._lost = grid.branches.link_loss[self.links]
        self.units_to_buses = grid.units_to_buses
        self._starts, self._ends = self._to_buses(self._start), self._to_buses(self._end)

    def _to_buses(self, bus: Ints) -> sp.csr_matrix:
        return sp.csr_matrix((np.ones(len(bus)), (bus, np.arange(len(bus)))), shape=(self.grid.n_bus, len(bus)))

    def power(self, setting: Floats) -> Floats:
        """What the controls inject at each bus."""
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
        """From rows as `Topology.sensitivities` to slopes in each control, with these links sending backward."""
        arriving = per_bus[:, self._end] * (1 - self._lost * ~backward)
        links = arriving - per_bus[:, self._start] * (1 - self._lost * backward)
        return np.hstack([per_bus[:, self.grid.units.bus], links, per_bus[:, self.grid.n_bus :]])

    def island_rows(self, topology: Topology) -> Floats:
        """Each island's total injection, in the form of `Topology.sensitivities`."""
        island = np.r_[topology.island, np.full(len(topology.corridors.shifters), -1)]
        return (np.arange(topology.n_island)[:, None] == island).astype(float)


@dataclass(frozen=True, eq=False)
class Steps:
    """Conditions as columns. `low`, `high` and `schedule` go by control."""

    controls: Controls
    unscheduled: Mask  # per control
    load: Floats
    sheddable: Floats
    low: Floats
    high: Floats
    schedule: Floats  # within the limits
    link_low: Floats  # per link, after an outage
    link_high: Floats
    rating: Floats | None = None  # see `Weather`
    lossless: Steps | None = None  # the same, where these have estimated losses among their loads

    @staticmethod
    def of(controls: Controls, block: Block, circuits: Ints, outages: bool) -> Steps:
        """With `outages`, a link also keeps within its emergency rating, so that no outage forces it to move."""
        branches, links, count = controls.grid.branches, controls.links, len(block.load_pu)
        rating = block.rating.T if block.rating.size else None
        fixed = block.link_pu.T if block.link_pu.size else np.full((len(links), count), np.nan)
        live, corridors = circuits[links, None], corridors_of(controls.grid)
        shifts = (corridors.shift_range_rad * (circuits[corridors.shifter_branch] > 0))[:, :, None] + np.zeros(count)
        least = most = link_low = link_high = fixed
        if len(links):
            limits = (
                limit[links].reshape(len(links), -1) for k in (False, True) for limit in branches.limits(k, rating)
            )
            least, most, link_low, link_high = (
                np.where(live > 0, np.where(np.isnan(fixed), limit, fixed), 0.0) * live for limit in limits
            )
            if outages:
                least, most = np.maximum(least, link_low), np.minimum(most, link_high)
        low, high = (
            np.vstack([block.min_output_pu.T, least, shifts[0]]),
            np.vstack([block.max_output_pu.T, most, shifts[1]]),
        )
        if (is_new := controls.grid.units.is_new) is not None:  # a new plant can do what its link can
            link = controls.n_unit + np.argmax(branches.start[links] == controls.grid.units.bus[is_new, None], axis=1)
            unit = np.flatnonzero(is_new)
            low[unit], high[unit] = (np.clip(limit[unit], low[link], high[link]) for limit in (low, high))
        schedule = np.vstack([block.scheduled_pu.T, fixed * live, shifts[0] + np.nan])
        unscheduled = np.isnan(schedule)
        schedule[unscheduled] = 0.0
        np.minimum(np.maximum(schedule, low, out=schedule), high, out=schedule)
        load, sheddable, low, high, schedule = map(
            np.ascontiguousarray, (block.load_pu.T, block.sheddable_pu.T, low, high, schedule)
        )
        return Steps(
            controls,
            np.asarray(unscheduled.all(axis=1)),
            load,
            sheddable,
            low,
            high,
            schedule,
            link_low,
            link_high,
            rating,
        )

    def __len__(self) -> int:
        return self.load.shape[1]

    def only(self, columns: Any) -> Steps:
        arrays = (getattr(self, field.name) for field in fields(self)[2:-1])
        taken: list[Any] = [x if x is None else x.take(columns, axis=1) for x in arrays]
        return Steps(self.controls, self.unscheduled, *taken)

    def less(self, load_pu: Floats) -> Steps:
        return replace(self, load=self.load - load_pu)

    def after(self, outage: Outage, circuits: Ints) -> Steps:
        """Without the unit or the link circuit that fails, and with the links' emergency ratings."""
        links, of_links = self.controls.links, self.controls.of_links
        if not (outage.units or len(links)):
            return self
        kept, low, high = np.ones((len(self.low), 1)), self.low.copy(), self.high.copy()
        kept[list(outage.units)] = 0.0
        kept[of_links, 0] -= (circuits - after(circuits, outage))[links] / np.maximum(circuits[links], 1)
        low[of_links], high[of_links] = self.link_low, self.link_high
        low, high, schedule = (np.where(kept > 0, x, 0.0) * kept for x in (low, high, self.schedule))
        return replace(self, low=low, high=high, schedule=schedule)

    @cached_property
    def relief(self) -> tuple[Floats, Floats]:
        """Per bus, the most that can be shed and the most that can be spilled."""
        units = slice(self.controls.n_unit)
        return relief(
            self.controls.grid, self.load, self.sheddable, self.low[units], self.high[units], self.schedule[units]
        )


def relief(
    grid: Grid, load_pu: Floats, sheddable_pu: Floats, low_pu: Floats, high_pu: Floats, schedule_pu: Floats
) -> tuple[Floats, Floats]:
    """Per bus, the most that can be shed and spilled: together they undo all that is fixed. Steps may be columns."""
    if (share := grid.units.share) is not None:  # a unit of a distributed slack cannot move alone
        held = ((share > 0) & ~np.isnan(schedule_pu.T) & (high_pu > low_pu).T).T
        low_pu, high_pu = (np.where(held, schedule_pu, limit) for limit in (low_pu, high_pu))
    return (
        sheddable_pu + grid.units_to_buses @ np.maximum(-high_pu, 0),
        np.maximum(sheddable_pu - load_pu, 0) + grid.units_to_buses @ np.maximum(low_pu, 0),
    )
