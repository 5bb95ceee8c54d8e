"""The AC equations of a net as plain arrays, in per unit. Nodes, branches and controls go by position.

An *asset* is a row of a pandapower table that can be built or can fail. It stands in service a whole number of times,
so one `AcNetwork` serves every plan and every outage.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.problem.grid import Floats, Ints, Mask
from ...options import Element

Complexes = NDArray[np.complexfloating[Any, Any]]


@dataclass(frozen=True, eq=False)
class Nodes:
    band_pu: Floats  # 2 x 2 x nodes: intact and after an outage, the lowest and the highest voltage
    load_pu: Complexes  # 3 x nodes: the parts that go with 1, vm and vm**2, of all that is not controlled
    load_shares: Complexes  # 3 x nodes: how more load divides among those parts, active as real, reactive as imaginary
    has_demand: Mask
    set_vm_pu: Floats  # the set point of the units that regulate the node, else NaN
    adjustable: Mask  # whether that set point may change

    def __len__(self) -> int:
        return len(self.has_demand)


@dataclass(frozen=True, eq=False)
class TwoPorts:
    """Branches, and shunts that are switched: those have both ends at one node. All data are for one circuit."""

    ends: Ints  # 2 x branches
    asset: Ints
    admittance_pu: Complexes  # 2 x 2 x branches: the current into an end, by its own voltage and by the other end's
    max_current_pu: Floats  # 2 x 2 x branches: normal and emergency, at each end
    rated_pu: Floats  # 2 x branches: the current at which the loading is 100 %
    angle_range_rad: Floats  # 2 x branches
    susceptance_pu: Floats  # with the shift, for a first guess at the angles
    shift_rad: Floats


@dataclass(frozen=True, eq=False)
class Units:
    """Whatever has an active power of its own: generators, external grids, controllable injections, DC links."""

    elements: list[Element]
    asset: Ints
    scheduled_pu: Floats
    range_pu: Floats  # 2 x units: what redispatch may choose from; the schedule itself where there is none
    slack_range_pu: Floats  # 2 x units: the range that holds while the unit is its island's slack
    slack_rank: Floats  # the lowest is an island's slack: below 0 if named, below -1 if a grid, inf if it cannot be
    slack_weight: Floats  # its part in a shared slack; all 0 where the slack covers losses and imbalance alone


@dataclass(frozen=True, eq=False)
class Terminals:
    """Where units meet the grid. The first ones are the units' own, in their order; a DC link has a second one.

    A terminal injects `gain * p + offset`. Row 0 of both holds for a unit's p > 0, and row 1 otherwise.
    """

    unit: Ints
    node: Ints
    gain: Floats
    offset_pu: Floats
    scheduled_q_pu: Floats
    q_range_pu: Floats  # 2 x terminals
    regulates: Mask  # its reactive power follows from a voltage set point


@dataclass(frozen=True, eq=False)
class Steppers:
    """Tap changers and switched shunts. Each sets the admittances of some two-ports by a whole-numbered position."""

    elements: list[Element]
    position: Floats
    range: Floats  # 2 x steppers
    two_port: Ints  # per part; a three-winding transformer has three
    stepper: Ints  # per part
    admittance_pu: Complexes  # parts x positions x 2 x 2, from the stepper's lowest position up


@dataclass(frozen=True, eq=False)
class AcInterfaces:
    """Each limits a sum of active powers: into the first end of two-ports, and those of DC links."""

    labels: list[int]
    of_ports: Floats  # interfaces x two-ports: the sign with which one circuit counts
    of_units: Floats
    raised_pu: Floats  # interfaces x assets: what each circuit adds to both limits
    range_pu: Floats  # 2 x interfaces

    def limits_pu(self, circuits: Ints) -> Floats:
        return self.range_pu + np.outer([-1, 1], self.raised_pu @ circuits)


@dataclass(frozen=True, eq=False)
class AcNetwork:
    """An operating point of it is one vector, which the slices `va`, `vm`, `p`, `q` and `position` take apart."""

    base_mva: float
    assets: dict[Element, int]
    circuits: Ints  # per asset, as the net has them
    nodes: Nodes
    two_ports: TwoPorts
    units: Units
    terminals: Terminals
    steppers: Steppers
    bus_node: Ints  # per row of the net's buses; -1 if it is out of service
    interfaces: AcInterfaces

    @cached_property
    def _slices(self) -> list[slice]:
        n_node = len(self.nodes)
        sizes = [0, n_node, n_node, len(self.units.asset), len(self.terminals.unit), len(self.steppers.position)]
        edges = np.cumsum(sizes).tolist()
        return [slice(edges[k], edges[k + 1]) for k in range(5)]

    @property
    def va(self) -> slice:
        return self._slices[0]

    @property
    def vm(self) -> slice:
        return self._slices[1]

    @property
    def p(self) -> slice:
        return self._slices[2]

    @property
    def q(self) -> slice:
        return self._slices[3]

    @property
    def position(self) -> slice:
        return self._slices[4]

    @cached_property
    def shared_from_pu(self) -> Floats:
        """Per unit: what it gives as the slack before its part of a shared slack. An external grid starts from 0."""
        return self.units.scheduled_pu * (self.units.slack_rank >= -1)

    def scheduled_point(self) -> Floats:
        """The net's own set points, with flat angles."""
        set_vm_pu = self.nodes.set_vm_pu
        vm_pu = np.where(np.isnan(set_vm_pu), np.nanmean(np.append(set_vm_pu, 1.0)), set_vm_pu)
        controls = (self.units.scheduled_pu, self.terminals.scheduled_q_pu, self.steppers.position)
        return np.concatenate([np.zeros(len(vm_pu)), vm_pu, *controls])

    def admittances(self, point: Floats) -> tuple[Complexes, Complexes]:
        """Each two-port's admittances, interpolated between positions, and each stepped part's slope."""
        steppers = self.steppers
        if not len(steppers.stepper):
            return self.two_ports.admittance_pu, np.zeros((2, 2, 0), complex)
        lowest, highest = steppers.range[:, steppers.stepper]
        steps = point[self.position][steppers.stepper] - lowest
        below = np.clip(np.floor(steps), 0, highest - lowest - 1).astype(int)
        parts = np.arange(len(below))
        lower, upper = (steppers.admittance_pu[parts, below + k].transpose(1, 2, 0) for k in (0, 1))
        admittance = self.two_ports.admittance_pu.copy()
        admittance[:, :, steppers.two_port] = lower + (steps - below) * (upper - lower)
        return admittance, upper - lower

    def currents(self, point: Floats, admittance: Complexes, two_ports: Ints) -> tuple[Complexes, Complexes]:
        """2 x `two_ports`: one circuit's current into each end, and the phasor of the other end's angle.

        Both are measured from the angle at their own end, which makes them nearly linear in the point.
        """
        ends = self.two_ports.ends[:, two_ports]
        vm, va = point[self.vm][ends], point[self.va][ends]
        turn = np.exp(1j * (va[::-1] - va))
        return admittance[:, 0, two_ports] * vm + admittance[:, 1, two_ports] * vm[::-1] * turn, turn


class AcSteps(NamedTuple):
    """What differs between the time steps of one network."""

    points: Floats  # steps x an operating point: the set points
    load_pu: Complexes  # steps x 3 x nodes
    range_pu: Floats  # 2 x steps x units, as in `Units`
    slack_range_pu: Floats
    factors: Floats | None  # steps x assets, on the ratings

    def only(self, which: Ints) -> AcSteps:
        factors = None if self.factors is None else self.factors[which]
        ranges = self.range_pu[:, which], self.slack_range_pu[:, which]
        return AcSteps(self.points[which], self.load_pu[which], *ranges, factors)

    def network(self, network: AcNetwork, step: int) -> AcNetwork:
        point, terminals, ports = self.points[step], network.terminals, network.two_ports
        is_given = ~terminals.regulates & (terminals.q_range_pu[0] == terminals.q_range_pu[1])
        if self.factors is not None:
            ports = replace(ports, max_current_pu=ports.max_current_pu * self.factors[step, ports.asset])
        ranges = {"range_pu": self.range_pu[:, step], "slack_range_pu": self.slack_range_pu[:, step]}
        return replace(
            network,
            nodes=replace(network.nodes, load_pu=self.load_pu[step]),
            two_ports=ports,
            units=replace(network.units, scheduled_pu=point[network.p], **ranges),  # type: ignore[arg-type]
            terminals=replace(terminals, q_range_pu=np.where(is_given, point[network.q], terminals.q_range_pu)),
        )
