"""The rows that link a store's steps within a span."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..problem.grid import Ints, Stores
from ..solver import INF, Program
from .injections import Injections


class Energy(NamedTuple):
    size: Ints  # per store; the caller bounds it
    charge: Ints  # steps x stores
    level: Ints  # after the step


def add_energy_balance(
    program: Program,
    stores: Stores,
    steps: Sequence[Injections],
    is_cyclic: bool,
    after_outages: Sequence[Sequence[Injections]] = (),
) -> Energy:
    """`level = level before + length * (charge * root - discharge / root)`.

    `root` is that of the efficiency. Charging and discharging share the step, so together they keep within the power.
    If it `is_cyclic` the span ends where it began, and otherwise it starts at any level.
    What a store gives in each step's `after_outages`, it keeps up for as long as it must, or to the end of the step.
    """
    shape = len(steps), len(stores.unit)
    size = program.add_columns(shape[1], 0, INF)
    charge, discharge, level = (program.add_columns(shape[0] * shape[1], 0, INF).reshape(shape) for _ in range(3))
    root, before = np.sqrt(stores.efficiency), np.roll(level, 1, axis=0)
    if not is_cyclic:
        before[0] = program.add_columns(shape[1], 0, INF)
        program.add_rows(shape[1], -INF, 0, (before[0], 1.0), (size, -stores.energy_puh))
    for k, step in enumerate(steps):
        assert step.condition.time is not None
        length, count = step.condition.time[1], shape[1]
        program.add_rows(count, 0, 0, (step.output[stores.unit], 1.0), (charge[k], 1.0), (discharge[k], -1.0))
        moves = (charge[k], -length * root), (discharge[k], length / root)
        program.add_rows(count, 0, 0, (level[k], 1.0), (before[k], -1.0), *moves)
        program.add_rows(count, -INF, 0, (charge[k], 1.0), (discharge[k], 1.0), (size, -stores.power_pu))
        program.add_rows(count, -INF, 0, (level[k], 1.0), (size, -stores.energy_puh))
        hours = length if stores.sustain_h is None else min(stores.sustain_h, length)
        for later in after_outages[k] if after_outages else ():
            output = later.output[stores.unit]
            program.add_rows(count, -INF, 0, (output, hours / root), (before[k], -1.0))
            program.add_rows(count, -INF, 0, (output, -hours * root), (before[k], 1.0), (size, -stores.energy_puh))
    return Energy(size, charge, level)
