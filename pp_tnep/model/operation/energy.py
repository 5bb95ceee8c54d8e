"""The rows that link a store's steps within a day."""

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


def add_energy_balance(program: Program, stores: Stores, steps: Sequence[Injections]) -> Energy:
    """`level = level before + length * (charge * root - discharge / root)`, and the day ends where it began.

    `root` is that of the efficiency. Charging and discharging share the step, so together they keep within the power.
    """
    shape = len(steps), len(stores.unit)
    size = program.add_columns(shape[1], 0, INF)
    charge, discharge, level = (program.add_columns(shape[0] * shape[1], 0, INF).reshape(shape) for _ in range(3))
    root = np.sqrt(stores.efficiency)
    for k, step in enumerate(steps):
        assert step.condition.time is not None
        length, count = step.condition.time[1], shape[1]
        program.add_rows(count, 0, 0, (step.output[stores.unit], 1.0), (charge[k], 1.0), (discharge[k], -1.0))
        moves = (charge[k], -length * root), (discharge[k], length / root)
        program.add_rows(count, 0, 0, (level[k], 1.0), (level[k - 1], -1.0), *moves)
        program.add_rows(count, -INF, 0, (charge[k], 1.0), (discharge[k], 1.0), (size, -stores.power_pu))
        program.add_rows(count, -INF, 0, (level[k], 1.0), (size, -stores.energy_puh))
    return Energy(size, charge, level)
