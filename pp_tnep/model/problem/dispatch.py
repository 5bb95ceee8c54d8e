"""One operating state, solved."""

from __future__ import annotations

from dataclasses import dataclass

from .corridors import Corridors
from .grid import Floats, Ints

TOLERANCE_PU = 1e-6
"""Shedding that is the solver's noise."""

RESIDUAL_PU = 5e-5
"""How far the losses may be, in all, from those of the flows: half of the 0.01 MW that is promised."""

SPILL_PENALTY = 100.0
"""Against 1 for shedding, so that spilling is the last resort."""


@dataclass(frozen=True, eq=False)
class Dispatch:
    circuits: Ints  # per branch, in service in this state
    output_pu: Floats  # per unit
    flow_pu: Floats  # per branch, on one circuit; 0 without circuits
    loss_pu: Floats  # per branch, on one circuit; a link's loss is counted under every loss model
    angle_rad: Floats  # per bus, up to a constant in each island
    shed_pu: Floats  # per bus
    spill_pu: Floats  # per bus: generation that may not be lowered and cannot be delivered
    price: Floats  # per bus: what an hour of 1 pu more load costs; NaN unless operation is priced
    feasible: bool
    solved: bool = True  # False if no shedding or spilling keeps the flows within limits; the arrays are then zero
    added_rad: Floats | None = None  # per shifter
    rating: Floats | None = None  # that of its condition

    def corridor_flows(self, corridors: Corridors) -> Floats:
        return corridors.flows(self.angle_rad, self.added_rad)
