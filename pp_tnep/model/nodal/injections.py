"""What enters and leaves the grid at its buses: the part that the nodal LP and the MILP have in common."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..flows import steps
from ..problem.corridors import corridors_of
from ..problem.grid import Floats, Grid, Ints
from ..problem.study import Condition
from ..solver import Program


def relief(grid: Grid, condition: Condition) -> tuple[Floats, Floats]:
    """Per bus, the most that can be shed and the most that can be spilled: together they undo all that is fixed."""

    limits = condition.min_output_pu, condition.max_output_pu, condition.scheduled_pu
    return steps.relief(grid, condition.load_pu, condition.sheddable_pu, *limits)


def output_limits(condition: Condition, failed: tuple[int, ...] = ()) -> tuple[Floats, Floats]:
    low, high = condition.min_output_pu.copy(), condition.max_output_pu.copy()
    low[list(failed)] = high[list(failed)] = 0.0
    return low, high


class Injections:
    """The dispatch: output within limits, and shedding and spilling at the buses that can have them."""

    def __init__(
        self,
        program: Program,
        grid: Grid,
        conditions: Sequence[Condition],
        may_shed: bool = True,
        may_spill: bool = True,
    ) -> None:
        self._program, self._grid = program, grid
        self.condition = conditions[0]
        self._failed: tuple[int, ...] = ()
        sheds, spills = np.zeros((2, grid.n_bus), bool)
        for condition in conditions:
            most_shed, most_spilled = relief(grid, condition)
            sheds |= most_shed > 0
            spills |= most_spilled > 0
        self.shed_bus, self.spill_bus = np.flatnonzero(sheds & may_shed), np.flatnonzero(spills & may_spill)

        most_shed, most_spilled = relief(grid, self.condition)
        self.output = program.add_columns(len(grid.units), *output_limits(self.condition))
        self.shed = program.add_columns(len(self.shed_bus), 0, most_shed[self.shed_bus])
        self.spill = program.add_columns(len(self.spill_bus), 0, most_spilled[self.spill_bus])
        least, most = corridors_of(grid).shift_range_rad
        self.shift = np.array([program.add_columns(len(most), 0, limit) for limit in (most, -least)])
        """What each shifter adds, and what it takes away."""
        self.outputs: list[Ints] = []  # as each network sees them
        self._sharing = np.flatnonzero(grid.units.share) if grid.units.share is not None else np.zeros(0, int)
        self._share_rows: list[Ints] = []

    def _add_shares(self, output: Ints) -> None:
        """`output - share * imbalance = schedule`, with one imbalance for each part of the grid."""
        if self._grid.units.share is not None:
            groups, group = np.unique(self._grid.unit_group[self._sharing], return_inverse=True)
            imbalance, share = self._program.add_columns(len(groups)), self._grid.units.share[self._sharing]
            terms = (output[self._sharing], 1.0), (imbalance[group], -share)
            self._share_rows.append(self._program.add_rows(len(share), *self._share_bounds(), *terms))

    def _share_bounds(self) -> tuple[Floats, Floats]:
        schedule = np.nan_to_num(self.condition.scheduled_pu[self._sharing])
        leeway = np.where(np.isin(self._sharing, self._failed), np.inf, 0.0)
        return schedule - leeway, schedule + leeway

    def add_balance(self, after_outage: bool = False, lossy: bool = False) -> Ints:
        """`output + shed - spill - (outflow and losses, added by the network) = load`, at each bus.

        `after_outage` gives a further network under the same dispatch. If it is `lossy`, the balancing units move.
        """
        program, load, output = self._program, self.condition.load_pu, self.output
        if after_outage and lossy:
            units, output, (low, high) = (
                np.flatnonzero(self._grid.balancing),
                output.copy(),
                output_limits(self.condition),
            )
            output[units] = program.add_columns(len(units), low[units], high[units])
        self.outputs.append(output)
        self._add_shares(output)
        rows = program.add_rows(len(load), load, load)
        program.add_entries(rows[self._grid.units.bus], output, 1.0)
        program.add_entries(rows[self.shed_bus], self.shed, 1.0)
        program.add_entries(rows[self.spill_bus], self.spill, -1.0)
        return rows

    def limit_redispatch(self, before: Injections, most_pu: float, lossy: bool) -> None:
        """The units rise by at most this in all, and fall by as much. With losses, the balancing units are exempt."""
        program, units = self._program, np.flatnonzero(self._grid.balancing * lossy == 0)
        up, down = (program.add_columns(len(units), 0, np.inf) for _ in range(2))
        program.add_rows(
            len(units), 0, 0, (self.output[units], 1.0), (before.output[units], -1.0), (up, -1.0), (down, 1.0)
        )
        self.add_total(up, most_pu)
        self.add_total(down, most_pu)

    def add_total(self, columns: Ints, most: float) -> Ints:
        """`sum(columns) <= most`."""
        row = self._program.add_rows(1, -np.inf, most)
        self._program.add_entries(row, columns, 1.0)
        return row

    def set_condition(self, condition: Condition, failed: tuple[int, ...] = ()) -> None:
        """Set the limits. The loads are the networks' to set, since they add their losses."""
        if condition is self.condition and failed == self._failed:
            return
        self.condition, self._failed = condition, failed
        low, high = output_limits(condition, failed)
        most_shed, most_spilled = relief(self._grid, condition)
        for output in self.outputs:
            self._program.set_bounds(output, low, high)
        for rows in self._share_rows:
            self._program.set_row_bounds(rows, *self._share_bounds())
        self._program.set_bounds(self.shed, 0, most_shed[self.shed_bus])
        self._program.set_bounds(self.spill, 0, most_spilled[self.spill_bus])

    def per_bus(self, values: Floats) -> tuple[Floats, Floats]:
        """Shedding and spilling in a solution."""
        shed, spill = np.zeros((2, self._grid.n_bus))
        shed[self.shed_bus], spill[self.spill_bus] = values[self.shed], values[self.spill]
        return np.maximum(shed, 0), np.maximum(spill, 0)
