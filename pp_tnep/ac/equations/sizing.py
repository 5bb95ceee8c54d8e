"""Choosing shunt steps together with the operating point: the same successive LPs, with a price on each step."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...model.clock import Clock
from ...model.problem.grid import Floats, Ints
from ...model.solver import INF, Program
from .balance import AcState
from .linearisation import Linearisation
from .operating_point import PASSING_PU, program_for, work_of

_RADII = (1.0, 0.5, 0.25, 0.12)
_RELUCTANCE = 0.005  # moving a control is all but free beside building
_WHOLE = 1e-4
_RESOLVE_WORK = 0.1  # of a fresh LP's


def size_steps(
    states: Sequence[AcState],
    starts: Sequence[Floats],
    steppers: Ints,
    free: Ints,
    price: Floats,
    clock: Clock,
    careful: bool,
) -> tuple[Ints, float]:
    """The steps beyond `free` that these steppers need, and the work that it took.

    The states allow all steps. `price` is per step, where 1 pu of violation costs 1.
    """
    parts = [Linearisation(state, start) for state, start in zip(states, starts, strict=True)]
    columns, work = states[0].network.position.start + steppers, 0.0
    room = states[0].bounds[1, columns] - free
    for radius in (radii := _RADII if careful else _RADII[2:]):
        program = program_for(parts, radius, _RELUCTANCE, clock, (columns, free, room, price))
        work += work_of(program)
        if not program.solve():
            return np.zeros(len(free), int), work
        if radius != radii[-1]:
            for part in parts:
                part.read(program.values, program.duals)
    # A violation is cheaper than a whole step, so rounding must not add to it.
    allowed = sum(part.expected_pu(program.values) for part in parts) + PASSING_PU / 5
    bought, solves, values = parts[0].bought, clock.lp_solves, program.values
    row = program.add_rows(1, -INF, allowed)
    for part in parts:
        part.enter_violation(row)
    steps = _dive(program, bought, values[bought], room, careful)
    return steps, work + _RESOLVE_WORK * work_of(program) * (clock.lp_solves - solves)


def _dive(program: Program, bought: Ints, steps: Floats, room: Floats, careful: bool) -> Ints:
    """Round up what is nearest to its next step, and let the others adapt.

    A careful dive takes one at a time, and rounds it down if the others make up for that for less.
    """
    lowest, highest = np.zeros(len(room)), room.copy()
    while (fraction := steps - np.floor(steps + _WHOLE)).max() > _WHOLE:
        which = fraction.argmax() if careful else fraction >= 0.7 * fraction.max()
        down, up, outcomes = highest.copy(), lowest.copy(), []
        down[which], up[which] = np.floor(steps[which]), np.ceil(steps[which])
        for bounds in ((up, highest), (lowest, down))[: 1 + careful]:
            program.set_bounds(bought, *bounds)
            if program.solve():
                outcomes.append((program.objective, program.values[bought], *bounds))
        if not outcomes:
            break
        _, steps, lowest, highest = min(outcomes, key=lambda outcome: outcome[0])
    return np.ceil(steps - _WHOLE).astype(int)
