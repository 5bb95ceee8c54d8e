"""The AC equations of a planning problem: a network for each condition, and what a design puts into service in it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...model.problem.grid import Floats, Ints, Mask
from ...search.checked.check import Designs
from ..equations.balance import AcState
from ..equations.batch import Lost, circuits_after
from ..equations.network import AcNetwork

INTACT = -1
"""In place of the asset that fails."""


class Joint(NamedTuple):
    assets: tuple[int, ...]
    whole: bool  # all their circuits fail, and not one of each


@dataclass(frozen=True, eq=False)
class Grids:
    """The networks hold one circuit of every candidate, and differ only in their loads and units."""

    designs: Designs
    network: Callable[[int], AcNetwork]  # by condition
    branch_asset: Ints  # per branch of the DC model; -1 if it is not in the networks
    shunt_stepper: Ints  # per shunt candidate
    outages: Ints  # assets; numbers beyond the last one are those of the `joint` outages
    correctable: Mask  # per outage: whether controls may move freely after it
    redispatch_pu: dict[int, float]  # by outage, where they may move within a limit
    joint: dict[int, Joint]
    stores: Ints  # units
    store_pu: Floats  # conditions x stores: the schedule that the intact grid keeps, since their energy links the steps
    is_long: bool  # only some of its steps are searched on

    @cached_property
    def candidate_asset(self) -> Ints:
        return self.branch_asset[self.designs.study.candidates.branch]

    @cached_property
    def replaced_asset(self) -> Ints:
        return np.append(self.branch_asset, -1)[self.designs.study.candidates.replaces]

    @cached_property
    def shunt_node(self) -> Ints:
        network = self.network(0)
        return network.two_ports.ends[0, network.steppers.two_port[self._shunt_part]]

    @cached_property
    def step_pu(self) -> Floats:
        """Per shunt candidate, the admittance of one step."""
        return self.network(0).steppers.admittance_pu[self._shunt_part, 1:2, 0, 0].ravel()

    @cached_property
    def _shunt_part(self) -> Ints:
        steppers = self.network(0).steppers
        part = np.zeros(len(steppers.position), int)
        part[steppers.stepper] = np.arange(len(steppers.stepper))
        return part[self.shunt_stepper]

    def circuits(self, built: Ints) -> Ints:
        """Per asset, given one stage of a design."""
        plan = self.designs.plan(built)
        circuits = np.append(self.network(0).circuits, 0)  # the last takes what belongs to no asset
        circuits[self.candidate_asset] = plan
        circuits[self.replaced_asset[plan > 0]] = 0
        return circuits[:-1]

    def lost(self, outage: int, circuits: Ints) -> Lost:
        """Nothing if none of it stands."""
        assets, whole = self.joint.get(outage, ((outage,) * (outage != INTACT), False))
        return tuple(asset for asset in assets for _ in range(circuits[asset] if whole else min(circuits[asset], 1)))

    def can_fail(self, built: Ints) -> Mask:
        """By outage number."""
        stands = self.circuits(built) > 0
        return np.r_[stands, [stands[list(joint.assets)].any() for joint in self.joint.values()]].astype(bool)

    def state(
        self, condition: int, built: Ints, outage: int = INTACT, caution: float = 1.0, is_led: bool = False
    ) -> AcState:
        """One that `is_led` goes with the intact state, whose dispatch it may leave as far as the outage allows."""
        network, circuits = self.network(condition), self.circuits(built)
        circuits = circuits_after(circuits, self.lost(outage, circuits))
        max_position = network.steppers.range[1].copy()
        max_position[self.shunt_stepper] = built[self.designs.n_candidate :]
        limit_pu = self.redispatch_pu.get(outage, np.inf) if is_led else np.inf
        state = AcState(network, circuits, max_position, outage != INTACT, caution, limit_pu)
        if len(self.stores) and (outage == INTACT or (is_led and limit_pu == np.inf)):
            return state.with_fixed(
                network.p.start + self.stores, self.store_pu[condition] * state.running[self.stores]
            )
        return state
