"""Choosing shunt steps together with the operating point: the same successive LPs, with a price on each step."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...model.clock import Clock
from ...model.problem.grid import Floats, Ints
from ...model.solver import Program
from .balance import State
from .linearisation import Linearisation
from .operating_point import PASSING_PU, program_for, work_of

_RADII = (1.0, 0.5, 0.25, 0.12)
_RELUCTANCE = 0.01  # moving a control is all but free beside building
_WHOLE = 1e-4
_RESOLVE_WORK = 0.1  # of a fresh LP's


def size_steps(
    states: Sequence[State], starts: Sequence[Floats], steppers: Ints, free: Ints, price: Floats, clock: Clock
) -> tuple[Ints, float]:
    """The steps beyond `free` that these steppers need, and the work that it took.

    The states allow all steps. `price` is per step, where 1 pu of violation costs 1.
    """
    parts = [Linearisation(state, start) for state, start in zip(states, starts, strict=True)]
    columns, work = states[0].network.position.start + steppers, 0.0
    room = states[0].bounds[1, columns] - free
    for radius in _RADII:
        program = program_for(parts, radius, _RELUCTANCE, clock, (columns, free, room, price))
        work += work_of(program)
        if not program.solve():
            return np.zeros(len(free), int), work
        if radius != _RADII[-1]:
            for part in parts:
                part.read(program.values, program.duals)
    solves = clock.lp_solves
    steps = _dive(program, parts, room)
    return steps, work + _RESOLVE_WORK * work_of(program) * (clock.lp_solves - solves)


def _dive(program: Program, parts: list[Linearisation], room: Floats) -> Ints:
    """Round one at a time, the nearest to its next step first: up, or down if others can make up for it for less."""
    bought = parts[0].bought
    lowest, highest, steps = np.zeros(len(room)), room.copy(), program.values[bought]
    allowed = sum(part.expected_pu(program.values) for part in parts) + PASSING_PU / 5
    while (fraction := steps - np.floor(steps + _WHOLE)).max() > _WHOLE:
        which, outcomes = fraction.argmax(), []
        down, up = highest.copy(), lowest.copy()
        down[which], up[which] = np.floor(steps[which]), np.ceil(steps[which])
        for bounds in ((up, highest), (lowest, down)):
            program.set_bounds(bought, *bounds)
            if program.solve() and (bounds[0] is up or sum(p.expected_pu(program.values) for p in parts) <= allowed):
                outcomes.append((program.objective, program.values[bought], *bounds))
        if not outcomes:
            break
        _, steps, lowest, highest = min(outcomes, key=lambda outcome: outcome[0])
    return np.ceil(steps - _WHOLE).astype(int)
