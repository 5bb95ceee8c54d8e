"""One operating state of an `AcNetwork`: what is in service, and the bounds on its operating point."""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from ...model.problem.grid import Floats, Ints, Mask
from .network import AcNetwork, Complexes

# The point keeps this far inside the limits, so that pandapower's own solution is inside them too.
_VOLTAGE_MARGIN_PU = 1e-4
_POWER_MARGIN_PU = 5e-4
_CURRENT_MARGIN = 3e-4
_ANGLE_MARGIN_RAD = 1e-4
_SLACK_PER_VOLTAGE = 5.0  # pu of a slack's reserve, for each pu of the voltages'

RESERVES_PU = ((0.04, 0.008), (0.02, 0.008), (0.02, 0.004), (0.008, 0.004), (0.0015, 0.0015))
"""Above the lowest voltage and below the highest, from the most wanted. An outage mostly lowers voltages."""


@dataclass(frozen=True, eq=False)
class Balance:
    """The AC equations at one point. Branch values are 2 x `AcState.two_ports`, for one circuit."""

    admittance_pu: Complexes
    admittance_slope_pu: Complexes
    current_pu: Complexes
    turn: Complexes
    gain: Floats  # per terminal: its injection's slope in its unit's active power
    deficit_pu: Complexes  # per node: what would have to be injected for the point to solve the power flow
    interface_pu: Floats
    violation_pu: float  # deficits, overloads, and excess angles and transfers in one sum


class AcState:
    """`circuits` are per asset. `max_position` caps the steppers, for shunts that are built only in part."""

    def __init__(
        self,
        network: AcNetwork,
        circuits: Ints,
        max_position: Floats | None = None,
        after_outage: bool = False,
        caution: float = 1.0,
        redispatch_pu: float = np.inf,
    ) -> None:
        self.network, self.redispatch_pu = network, redispatch_pu
        """The most by which the units may rise in all, and fall: from a leading state's point, or the schedule."""
        nodes, two_ports, units, terminals = network.nodes, network.two_ports, network.units, network.terminals
        self.island = islands(len(nodes), two_ports.ends[:, circuits[two_ports.asset] > 0])
        running = circuits[units.asset] > 0
        unit_island = self.island[terminals.node[: len(running)]]
        self.slacks = first_of_each(unit_island, np.where(running, units.slack_rank, np.inf))
        self.live = self._live_nodes(running, after_outage)
        self.slacks = self.slacks[self.live[terminals.node[self.slacks]]]
        powered = self.live & (np.isin(self.island, unit_island[self.slacks]) | (not after_outage))
        running[terminals.unit[~powered[terminals.node]]] = False
        self.running = running
        weight = units.slack_weight * running * self.live[terminals.node[: len(running)]] * (len(self.slacks) == 1)
        self.weight = weight / weight.sum() if weight.any() else None
        """Each unit's part of what the point has the slack give beyond its schedule, if that is shared."""
        self.terminal_count = np.where(running, circuits[units.asset], 0)[terminals.unit]

        self.two_ports = np.flatnonzero((circuits[two_ports.asset] > 0) & self.live[two_ports.ends[0]])
        self.ends = two_ports.ends[:, self.two_ports]
        self.count = circuits[two_ports.asset[self.two_ports]]
        self.max_current_pu = two_ports.max_current_pu[int(after_outage)][:, self.two_ports]
        self.max_current_pu *= 1 - caution * _CURRENT_MARGIN
        self.angle_range_rad = _narrowed(two_ports.angle_range_rad[:, self.two_ports], caution * _ANGLE_MARGIN_RAD)

        limits = network.interfaces.limits_pu(circuits)
        self.interface_range_pu = _narrowed(limits, caution * _POWER_MARGIN_PU)
        if after_outage:
            self.interface_range_pu[:] = [[-np.inf], [np.inf]]
        self.is_slack_node = np.isin(np.arange(len(nodes)), terminals.node[self.slacks])
        self.references = first_of_each(self.island, np.where(self.live, 1.0 - self.is_slack_node, np.inf))
        self.regulators = np.flatnonzero(terminals.regulates & (self.terminal_count > 0))
        with_range = self.regulators[np.diff(terminals.q_range_pu[:, self.regulators], axis=0)[0] > 0]
        self.regulated = np.isin(np.arange(len(nodes)), terminals.node[with_range]) | self.is_slack_node
        self.held_vm_pu = np.where(self.regulated & ~nodes.adjustable, nodes.set_vm_pu, np.nan)
        self.band_pu = nodes.band_pu[int(after_outage)]
        self.bounds = self._bounds(max_position, caution)

    def _live_nodes(self, running: Mask, after_outage: bool) -> Mask:
        """An island needs a solution if it has something to serve, or a slack that the net names."""
        network = self.network
        units, terminals = network.units, network.terminals
        needed = network.nodes.has_demand.copy()
        active = units.slack_rank < 0
        active[terminals.unit[len(active) :]] = True  # DC links
        if not after_outage:  # an outage may trip generation, but a plan may not strand it
            needed |= network.nodes.load_pu[0] != 0
            active |= (units.range_pu[0] > 0) | (units.range_pu[1] < 0)
        needed[terminals.node[(active & running)[terminals.unit]]] = True
        return np.isin(self.island, self.island[needed])

    def _bounds(self, max_position: Floats | None, caution: float) -> Floats:
        network = self.network
        units, terminals = network.units, network.terminals
        bounds = np.empty((2, network.position.stop))
        bounds[:, network.va] = [[-np.inf], [np.inf]]
        bounds[:, network.vm] = _narrowed(self.band_pu, caution * _VOLTAGE_MARGIN_PU)
        active = np.where(self.running, units.range_pu, 0.0)
        active[:, self.slacks] = _narrowed(units.slack_range_pu[:, self.slacks], caution * _POWER_MARGIN_PU)
        if self.weight is not None:
            active[:, self.slacks] = [[-np.inf], [np.inf]]
        bounds[:, network.p] = active
        reactive = np.where(self.terminal_count > 0, terminals.q_range_pu, 0.0)
        reactive[:, self.regulators] = _narrowed(reactive[:, self.regulators], caution * _POWER_MARGIN_PU)
        bounds[:, network.q] = reactive
        bounds[:, network.position] = network.steppers.range
        if max_position is not None:
            bounds[1, network.position] = max_position
        return bounds

    def set_point_columns(self) -> Ints:
        """The parts of a point that stay as they are unless an operator acts, voltage set points aside."""
        network = self.network
        is_set = np.zeros(network.position.stop, bool)
        is_set[network.p] = self.running
        is_set[network.p.start + self.slacks] = False
        is_set[network.q] = ~network.terminals.regulates & (self.terminal_count > 0)
        is_set[network.position] = True
        return np.flatnonzero(is_set)

    def as_set(self, point: Floats) -> Floats:
        """The set points that `point` stands for. A unit at a reactive limit has let its voltage go."""
        network, nodes = self.network, self.network.nodes
        point = point.copy()
        point[network.p] = np.clip(point[network.p], *self.bounds[:, network.p])
        moves = (nodes.adjustable & self.live) | np.isnan(nodes.set_vm_pu)
        point[network.vm] = np.where(moves, point[network.vm], nodes.set_vm_pu)
        point[network.position] = np.round(point[network.position])
        if self.weight is not None:
            point[network.p.start + self.slacks] = network.shared_from_pu[self.slacks]
        return point

    def sharing(self) -> Floats:
        """Per terminal: what it takes over of the slack's output, if that is shared."""
        taken = np.zeros(len(self.terminal_count))
        if self.weight is not None:
            taken[: len(self.weight)] = self.weight
            taken[self.slacks] -= 1
        return taken

    def with_fixed(self, columns: Ints, values: Floats) -> AcState:
        state = copy.copy(self)
        state.bounds = self.bounds.copy()
        state.bounds[:, columns] = values
        return state

    def with_reserve(self, reserve_pu: tuple[float, float]) -> AcState:
        """This state, with its voltages kept so much further from the lower and the upper end of their bands.

        Its slacks keep room too, for the change in losses.
        """
        columns, slacks = np.arange(self.network.vm.start, self.network.vm.stop), self.network.p.start + self.slacks
        state = self.with_fixed(columns, _narrowed(self.bounds[:, columns], np.array(reserve_pu)[:, None]))
        return state.with_fixed(slacks, _narrowed(self.bounds[:, slacks], _SLACK_PER_VOLTAGE * reserve_pu[0]))

    def derated(self, share: float) -> AcState:
        state = copy.copy(self)
        state.max_current_pu = share * self.max_current_pu
        return state

    def balance(self, point: Floats) -> Balance:
        network = self.network
        terminals = network.terminals
        vm, va = point[network.vm], point[network.va]
        admittance, slope = network.admittances(point)
        current, turn = network.currents(point, admittance, self.two_ports)
        gain, injection = self._injections(point)
        load = network.nodes.load_pu
        deficit = load[0] + vm * (load[1] + vm * load[2])
        np.add.at(deficit, self.ends.ravel(), (self.count * vm[self.ends] * current.conj()).ravel())
        np.subtract.at(deficit, terminals.node, injection + 1j * self.terminal_count * point[network.q])
        deficit[~self.live] = 0

        overload = (np.abs(current) - self.max_current_pu).max(axis=0, initial=0.0)
        across = va[self.ends[0]] - va[self.ends[1]]
        excess = np.abs(across - np.clip(across, *self.angle_range_rad)) * self.stiffness_pu()
        violation = np.abs(deficit.real).sum() + np.abs(deficit.imag).sum() + self.count @ (overload + excess)
        interfaces = network.interfaces
        transfer = interfaces.of_ports[:, self.two_ports] @ (self.count * vm[self.ends[0]] * current[0].real)
        transfer += interfaces.of_units @ (self.terminal_count[: len(self.running)] * point[network.p])
        violation += np.abs(transfer - np.clip(transfer, *self.interface_range_pu)).sum()
        return Balance(admittance, slope, current, turn, gain, deficit, transfer, float(violation))

    def stiffness_pu(self) -> Floats:
        """What turns an angle across a branch into the power that one circuit carries."""
        return np.abs(self.network.two_ports.susceptance_pu[self.two_ports])

    def with_dc_angles(self, point: Floats) -> Floats:
        """`point` within bounds, with the angles of a DC power flow in which the units share the imbalance."""
        network, n_node = self.network, len(self.island)
        point = np.clip(point, *self.bounds)
        surplus = np.bincount(network.terminals.node, self._injections(point)[1], n_node)
        surplus = surplus - network.nodes.load_pu.real.sum(axis=0)
        room = np.minimum(np.diff(self.bounds[:, network.p], axis=0)[0], np.abs(surplus).sum())
        weight = room if self.weight is None else self.weight
        share = np.bincount(network.terminals.node[: len(room)], weight, n_node) + 1e-9
        surplus -= share * (np.bincount(self.island, surplus) / np.bincount(self.island, share))[self.island]
        shifted = self.count * (network.two_ports.susceptance_pu * network.two_ports.shift_rad)[self.two_ports]
        surplus += np.bincount(self.ends[0], shifted, n_node) - np.bincount(self.ends[1], shifted, n_node)
        grounded = ~self.live
        grounded[self.references] = True
        point[network.va] = self._factorised(grounded).solve(np.where(self.live, surplus, 0.0))
        return point

    def reactance_pu(self, nodes: Ints) -> Floats:
        """The Thevenin reactance from each of `nodes` to the regulated ones."""
        injections = np.zeros((len(self.live), len(nodes)))
        injections[nodes, np.arange(len(nodes))] = 1
        return self._factorised(self.regulated | ~self.live).solve(injections)[nodes, np.arange(len(nodes))]

    def _factorised(self, grounded: Mask) -> SuperLU:
        susceptance = self.count * self.network.two_ports.susceptance_pu[self.two_ports]
        return susceptance_factors(self.ends, susceptance, grounded)

    def _injections(self, point: Floats) -> tuple[Floats, Floats]:
        terminals = self.network.terminals
        p = point[self.network.p][terminals.unit]
        cells = (p <= 0).astype(int), np.arange(len(p))
        gain = terminals.gain[cells] * self.terminal_count
        injection = gain * p + terminals.offset_pu[cells] * self.terminal_count
        if self.weight is not None:
            injection += self.sharing() * (p[self.slacks[0]] - self.network.shared_from_pu[self.slacks[0]])
        return gain, injection


def susceptance_factors(ends: Ints, susceptance_pu: Floats, grounded: Mask) -> SuperLU:
    """Of the susceptance matrix. A trace of grounding at every node keeps it regular where reactances cancel."""
    nodes = np.arange(len(grounded))
    cells = np.r_[ends[[0, 1, 0, 1]].ravel(), nodes], np.r_[ends[[0, 1, 1, 0]].ravel(), nodes]
    values = np.r_[np.outer([1, 1, -1, -1], susceptance_pu).ravel(), np.where(grounded, 1e6, 1e-9)]
    return splu(sp.csc_matrix((values, cells)))


def islands(n_node: int, ends: Ints) -> Ints:
    graph = sp.csr_matrix((np.ones(ends.shape[1]), tuple(ends)), shape=(n_node, n_node))
    return connected_components(graph, directed=False)[1]


def first_of_each(group: Ints, rank: Floats) -> Ints:
    """The position of the lowest finite rank in each group that has one."""
    order = np.argsort(rank, kind="stable")[: np.isfinite(rank).sum()]
    return order[np.unique(group[order], return_index=True)[1]]


def _narrowed(bounds: Floats, margin: Floats | float) -> Floats:
    return bounds + np.minimum(margin, (bounds[1] - bounds[0]) / 4) * np.array([[1.0], [-1.0]])
