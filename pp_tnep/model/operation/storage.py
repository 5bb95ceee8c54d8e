"""The rows that link the steps of a window through the stores' energy."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..problem.grid import Floats, Ints, Stores
from ..sifting import Columns, Rows, Sparse
from .frame import Frame
from .recourse import Recourse
from .step import Step

_CYCLING, _HOLDING = 2.0, 0.05  # against 1 for moving a unit, so that a store rests where it is of no use
_LEFT_SHORT = 100.0  # against 1 for shedding


class EnergyBalance:
    """`level = level before + length * (charge * root - discharge / root)`, where `root` is that of the efficiency.

    Charging and discharging share a step, so together they keep within the power. Without a `start`, the window ends
    at the level where it began. Otherwise it ends at `end` or higher.
    """

    def __init__(
        self, frame: Frame, steps: Sequence[Step], length_h: Floats, start: Floats | None, end: Floats | None
    ) -> None:
        stores = frame.study.grid.stores
        assert stores
        self._stores, self._steps, self._length_h, self._is_cyclic = stores, steps, length_h, start is None
        size, root, weights = stores.sizes(frame.topology.circuits), np.sqrt(stores.efficiency), steps[0].weights
        n_store, count = len(size), len(steps) * len(size)
        self._energy, power = stores.energy_puh * size, np.tile(stores.power_pu * size, len(steps))
        charge, discharge, own = np.arange(count), np.arange(count, 2 * count), np.arange(count)
        self._level = level = 2 * count + np.arange(count + n_store).reshape(-1, n_store)
        costs = weights.movement * np.repeat([_CYCLING, 0.0, _HOLDING], [count, count, level.size])
        self.columns = columns = Columns(
            costs, np.zeros(len(costs)), np.r_[power, power, np.tile(self._energy, len(level))]
        )
        columns.kept = np.ones(len(costs), bool)
        if start is not None:
            columns.lower[level[0]] = columns.upper[level[0]] = np.clip(start, 0, self._energy)

        def terms(n_row: int, *parts: tuple[Ints, Floats | float]) -> Sparse:
            column, value = map(np.concatenate, zip(*(np.broadcast_arrays(*part) for part in parts), strict=True))
            return Sparse(columns, n_row, np.tile(own[:n_row], len(parts)), column, value)

        output = frame.segments.to_variables[stores.unit].tocoo()
        outputs = [
            Sparse(step.setting.columns, count, output.row + k * n_store, output.col, output.data)
            for k, step in enumerate(steps)
        ]
        is_store = np.isin(frame.segments.variable, stores.unit)
        for step in steps:
            step.setting.columns.kept = is_store
        anchor = -np.concatenate([step.setting.anchor[stores.unit] for step in steps])
        moves = (charge, -np.outer(length_h, root).ravel()), (discharge, np.outer(length_h, 1 / root).ravel())
        nothing = np.zeros(count)
        self._rows = [
            Rows([*outputs, terms(count, (charge, 1.0), (discharge, -1.0))], anchor, anchor),
            Rows([terms(count, (level[1:].ravel(), 1.0), (level[:-1].ravel(), -1.0), *moves)], nothing, nothing),
            Rows([terms(count, (charge, 1.0), (discharge, 1.0))], power),
        ]
        if start is None:
            self._rows.append(Rows([terms(n_store, (level[-1], 1.0), (level[0], -1.0))], 0 * root, 0 * root))
        elif end is not None:
            penalty = np.full(n_store, _LEFT_SHORT * weights.penalty / length_h.min())
            self._rows.append(Rows([terms(n_store, (level[-1], -1.0))], -end, penalty=penalty))
        self._sustained: dict[Recourse, Rows] = {}

    def parts(self) -> tuple[list[Columns], list[Rows]]:
        for k, step in enumerate(self._steps):
            for case in step.cases.values():
                if case not in self._sustained and case.freedom.free[self._stores.unit].any():
                    self._sustained[case] = self._sustain(k, case)
        return [self.columns], [*self._rows, *self._sustained.values()]

    def _sustain(self, k: int, case: Recourse) -> Rows:
        """After an outage: `0 <= level - hours * output / root` and `level - hours * output * root <= energy`."""
        stores, n_store = self._stores, len(self._energy)
        hours, root = sustain_h(stores, self._length_h[k]), np.sqrt(stores.efficiency)
        outputs, given = case.outputs(np.tile(stores.unit, 2), hours * np.r_[1 / root, -root])
        level = Sparse(
            self.columns,
            2 * n_store,
            np.arange(2 * n_store),
            np.tile(self._level[k], 2),
            np.repeat([-1.0, 1.0], n_store),
        )
        return Rows([*outputs, level], np.r_[0 * root, self._energy] - given)

    @property
    def levels(self) -> Floats:
        """Stores x the start and the end of each step."""
        levels = self.columns.value[self._level].T
        return levels - levels.min(axis=1, keepdims=True) if self._is_cyclic and not self._sustained else levels

    @property
    def left_short_pu(self) -> float:
        return float(self._rows[-1].excess.sum() / self._length_h[-1])


def sustain_h(stores: Stores, length_h: Floats | float) -> Floats | float:
    return length_h if stores.sustain_h is None else stores.sustain_h


def range_after_outage(stores: Stores, circuits: Ints, levels: Floats, length_h: Floats) -> tuple[Floats, Floats]:
    """Stores x steps: the least and the most output that each can keep up, from its level at the start of the step."""
    hours, root = np.maximum(sustain_h(stores, length_h), 1e-300), np.sqrt(stores.efficiency)[:, None]
    room, held = (stores.energy_puh * stores.sizes(circuits))[:, None] - levels[:, :-1], levels[:, :-1]
    if stores.sustain_h == 0:
        return np.full(held.shape, -np.inf), np.full(held.shape, np.inf)
    return -np.maximum(room, 0) / hours / root, np.maximum(held, 0) / hours * root
