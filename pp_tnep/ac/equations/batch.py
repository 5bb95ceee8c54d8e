"""Power flows of many operating states of one set of circuits: time steps, outages and set points."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import networkx as nx
import numpy as np
import scipy.sparse as sp

from ...model.problem.grid import Floats, Ints, Mask
from ...model.problem.timeline import split
from .balance import first_of_each, islands, susceptance_factors
from .network import AcNetwork, Complexes
from .newton import Changes, Newton, Problems, Stop

Lost = tuple[int, ...]
"""An asset for each circuit or unit that fails; none in the intact grid."""

_EXACT_PU, _ROUGH_PU = 1e-8, 2e-3  # mismatches
_BATCH_CELLS = 600_000  # states x nodes held at once


def circuits_after(circuits: Ints, lost: Lost) -> Ints:
    return np.maximum(circuits - np.bincount(np.array(lost, int), minlength=len(circuits)), 0)


@dataclass(frozen=True, eq=False)
class AcFlows:
    """Arrays have a row for each state. Those of a state that has not converged mean nothing."""

    network: AcNetwork
    states: Ints  # their positions among those that were asked for
    converged: Mask
    after_outage: Mask
    live: Mask  # per node
    point: Floats  # see `AcNetwork`; of the regulating units' reactive power, it holds the slacks' only
    running: Mask  # per unit
    is_slack: Mask
    shares: Mask  # per unit: whether it takes a part of a shared slack
    two_ports: Ints  # those of the intact grid, to which the following refer
    count: Ints
    current_pu: Floats  # 2 x states x two-ports: the magnitude at each end of one circuit
    losses_pu: Floats  # in the branches
    regulating_q_pu: Floats  # per node, of its regulating units together
    interface_pu: Floats
    interface_range_pu: Floats  # 2 x interfaces, the same in all states
    path: list[Stop]

    def strands_link(self) -> Mask:
        """Per state: whether a DC link has one end dead."""
        terminals, n_unit = self.network.terminals, self.running.shape[1]
        far, near = terminals.node[n_unit:], terminals.node[terminals.unit[n_unit:]]
        return (self.live[:, far] != self.live[:, near]).any(axis=1)

    def loading(self) -> Floats:
        """States x two-ports: the current as a share of its limit."""
        most = self.network.two_ports.max_current_pu[:, :, self.two_ports]
        return (self.current_pu / most[self.after_outage.astype(int)].transpose(1, 0, 2)).max(axis=0)


class _Supply(NamedTuple):
    live: Mask  # per node
    slacks: Ints  # units


class PowerFlows:
    """`circuits` are per asset. An island runs if the net names a slack in it.

    After an outage, or with `start_islands`, one with load also runs on its largest generator.
    """

    def __init__(self, network: AcNetwork, circuits: Ints, start_islands: bool = False) -> None:
        self.network, self._circuits, self._start_islands = network, circuits, start_islands
        ports, terminals = network.two_ports, network.terminals
        self._ports = np.flatnonzero(circuits[ports.asset] > 0)
        self._ends, self._asset = ports.ends[:, self._ports], ports.asset[self._ports]
        self._n_node = len(network.nodes)
        cells = np.arange(len(terminals.node)), terminals.node
        self._to_nodes = sp.csr_matrix((np.ones(len(terminals.node)), cells), (len(terminals.node), self._n_node))
        self._supplies: dict[Lost | None, _Supply] = {}

    def intact(self, points: Floats, load_pu: Complexes | None = None) -> Iterator[AcFlows]:
        """A state for each row of `points`, whose voltages at regulated nodes are the set points.

        `load_pu` is states x 3 x nodes, in place of the network's.
        """
        for states in self._batches(len(points)):
            load = self.network.nodes.load_pu[None] if load_pu is None else load_pu[states]
            yield self._run(states, points[states], load, [()] * len(states), ())

    def after(self, outages: Sequence[Lost], point: Floats, roughly: bool = False) -> Iterator[AcFlows]:
        """A state for each outage, at the set points of `point`. Each starts from the intact grid's solution.

        `roughly` keeps the units that were at a reactive limit there, and stops early. It is several times faster.
        """
        (intact,) = self.intact(point[None])
        guide = intact.path if intact.converged[0] and len(self._supply(()).slacks) else []
        for states in self._batches(len(outages)):
            points, lost = np.tile(point, (len(states), 1)), [outages[k] for k in states]
            yield self._run(states, points, self.network.nodes.load_pu[None], lost, guide, roughly)

    def each(self, outages: Sequence[Lost], points: Floats) -> Iterator[AcFlows]:
        """A state for each outage, at the set points of its own row of `points`."""
        for states in self._batches(len(outages)):
            yield self._run(states, points[states], self.network.nodes.load_pu[None], [outages[k] for k in states], ())

    def _batches(self, count: int) -> list[Ints]:
        return split(np.arange(count), max(_BATCH_CELLS // self._n_node, 16)) if count else []

    def _run(
        self,
        states: Ints,
        points: Floats,
        load: Complexes,
        outages: Sequence[Lost],
        guide: Sequence[Stop],
        roughly: bool = False,
    ) -> AcFlows:
        network, count = self.network, len(states)
        units, terminals, n_unit = network.units, network.terminals, len(network.units.asset)
        circuits = np.tile(self._circuits.astype(np.int16), (count, 1))
        live, is_slack = np.empty((count, self._n_node), bool), np.zeros((count, n_unit), bool)
        for state, lost in enumerate(outages):
            np.subtract.at(circuits[state], list(lost), 1)
            live[state], slacks = self._supply(lost)
            is_slack[state, slacks] = True
        np.maximum(circuits, 0, out=circuits)
        working = circuits[:, units.asset[terminals.unit]] * live[:, terminals.node]
        running = working[:, :n_unit] > 0
        weight = units.slack_weight * running * (is_slack.sum(axis=1, keepdims=True) == 1)
        weight /= np.maximum(weight.sum(axis=1, keepdims=True), 1e-300)
        points[:, network.p] *= ~(is_slack & (units.slack_rank < -1))  # as in pandapower, a grid starts from 0

        admittance = network.admittances(points[0])[0][:, :, self._ports]
        port_count = circuits[:, self._asset]
        moved = self._moved(points)
        problems = self._problems(points, load, working, live, is_slack, weight)
        problems.changes = self._changes(admittance, port_count, moved)
        if guide:
            if roughly:
                guide = guide[-1:]
                problems.regulated &= guide[0].regulated | problems.reference
                problems.drawn_pu -= 1j * guide[0].fixed_q_pu * ~problems.reference
            problems.va[:], problems.vm[:] = guide[0].va, np.where(problems.regulated, problems.vm, guide[0].vm)
            cold = (live & ~self._supply(()).live).any(axis=1)
        else:
            cold = np.ones(count, bool)
        self._start_flat(problems, np.flatnonzero(cold))
        newton = Newton(self._n_node, self._ends, admittance * self._circuits[self._asset])
        solved = newton.solve(problems, guide, _ROUGH_PU if roughly else _EXACT_PU)

        point, node = points.copy(), terminals.node[:n_unit]
        point[:, network.va], point[:, network.vm] = problems.va, problems.vm
        alone = is_slack & ~weight.any(axis=1, keepdims=True)
        point[:, network.p] += weight * solved.shared_pu[:, None] + alone * solved.needed_pu[:, node].real
        with np.errstate(all="ignore"):
            point[:, network.q][:, :n_unit] += is_slack * self._left_to_slacks(solved.needed_pu, working, is_slack)
            carrying = port_count * live[:, self._ends[0]]
            current, losses, sent = self._currents(problems, admittance, moved, carrying)
            interfaces = network.interfaces
            transfer = sent @ interfaces.of_ports[:, self._ports].T
            transfer += (working[:, :n_unit] * point[:, network.p]) @ interfaces.of_units.T
        after_outage = np.array([bool(lost) for lost in outages])
        figures = self._ports, carrying, current, losses, solved.needed_pu.imag
        rest = transfer, interfaces.limits_pu(self._circuits), solved.path
        return AcFlows(
            network, states, solved.converged, after_outage, live, point, running, is_slack, weight > 0, *figures, *rest
        )

    def _problems(
        self, points: Floats, load: Complexes, working: Ints, live: Mask, is_slack: Mask, weight: Floats
    ) -> Problems:
        network, terminals = self.network, self.network.terminals
        p_pu = points[:, network.p][:, terminals.unit]
        gain, offset = (np.where(p_pu > 0, *values) for values in (terminals.gain, terminals.offset_pu))
        points[:, network.q] *= ~terminals.regulates
        drawn = load[:, 0] - (working * (gain * p_pu + offset + 1j * points[:, network.q])) @ self._to_nodes
        regulating = working * terminals.regulates
        own = self._to_nodes[: is_slack.shape[1]]
        by_voltage = np.broadcast_to(load[:, 1:].transpose(1, 0, 2), (2, *live.shape))
        return Problems(
            va=np.zeros(live.shape),
            vm=points[:, network.vm].copy(),
            drawn_pu=np.ascontiguousarray(drawn),
            by_voltage_pu=by_voltage if load[:, 1:].any() else None,
            live=live,
            reference=np.ascontiguousarray(is_slack @ own > 0),
            regulated=np.ascontiguousarray(regulating @ self._to_nodes > 0),
            q_range_pu=self._q_range(regulating),
            weight=np.ascontiguousarray(weight @ own) if weight.any() else None,
            changes=Changes(*np.zeros((4, 0), int)),
        )

    def _q_range(self, regulating: Ints) -> Floats:
        finite = np.clip(self.network.terminals.q_range_pu, -1e9, 1e9)
        return np.array([(regulating * limit) @ self._to_nodes for limit in finite])

    def _left_to_slacks(self, needed_pu: Complexes, working: Ints, is_slack: Mask) -> Floats:
        """Per unit: the reactive power at its node that the other units there cannot give."""
        terminals, n_unit = self.network.terminals, is_slack.shape[1]
        others = working * terminals.regulates
        others[:, :n_unit] *= ~is_slack
        node = terminals.node[:n_unit]
        return needed_pu[:, node].imag - np.clip(needed_pu[:, node].imag, *self._q_range(others)[:, :, node])

    def _moved(self, points: Floats) -> tuple[Ints, Ints, Complexes]:
        """Where taps and shunts differ from the first state's: the state, the two-port and its admittances."""
        network, steppers = self.network, self.network.steppers
        lowest, highest = steppers.range[:, steppers.stepper]
        position = points[:, network.position][:, steppers.stepper] - lowest
        in_service = self._circuits[network.two_ports.asset[steppers.two_port]] > 0
        state, part = np.nonzero((position != position[0]) & in_service)
        below = np.clip(np.floor(position[state, part]), 0, (highest - lowest - 1)[part]).astype(int)
        lower, upper = (steppers.admittance_pu[part, below + k].transpose(1, 2, 0) for k in (0, 1))
        admittance = lower + (position[state, part] - below) * (upper - lower)  # the DC model sets shifters in between
        return state, np.searchsorted(self._ports, steppers.two_port[part]), admittance

    def _changes(self, admittance: Complexes, count: Ints, moved: tuple[Ints, Ints, Complexes]) -> Changes:
        intact = self._circuits[self._asset]
        lost_in, lost = np.nonzero(count != intact)
        state, port = np.r_[lost_in, moved[0]], np.r_[lost, moved[1]]
        parts = (
            admittance[:, :, lost] * (count[lost_in, lost] - intact[lost]),
            (moved[2] - admittance[:, :, moved[1]]) * count[moved[:2]],
        )
        change, ends = np.concatenate(parts, axis=2).ravel(), self._ends[:, port]
        columns = np.tile(state, 4), np.repeat(ends, 2, axis=0).ravel(), ends[[0, 1, 1, 0]].ravel(), change
        order = np.flatnonzero(change)
        order = order[np.argsort(columns[0][order], kind="stable")]
        return Changes(*(values[order] for values in columns))

    def _start_flat(self, problems: Problems, states: Ints) -> None:
        """As pandapower starts: the mean set point, and the angles of a DC power flow."""
        if not len(states):
            return
        vm, regulated = problems.vm[states], problems.regulated[states]
        mean = (vm * regulated).sum(axis=1, keepdims=True) / np.maximum(regulated.sum(axis=1, keepdims=True), 1)
        problems.vm[states] = np.where(regulated, vm, np.where(mean > 0, mean, 1.0))
        ports, n_node = self.network.two_ports, self._n_node
        susceptance = self._circuits[self._asset] * ports.susceptance_pu[self._ports]
        shifted = susceptance * ports.shift_rad[self._ports]
        surplus = -problems.drawn_pu[states].real * problems.live[states]
        if problems.weight is not None:
            surplus -= problems.weight[states] * surplus.sum(axis=1, keepdims=True)
        surplus += np.bincount(self._ends[0], shifted, n_node) - np.bincount(self._ends[1], shifted, n_node)
        grounded = np.zeros(n_node, bool)
        grounded[first_of_each(islands(n_node, self._ends), 1.0 - problems.reference[states[0]])] = True
        problems.va[states] = susceptance_factors(self._ends, susceptance, grounded).solve(surplus.T).T

    def _currents(
        self, problems: Problems, admittance: Complexes, moved: tuple[Ints, Ints, Complexes], count: Ints
    ) -> tuple[Floats, Floats, Floats]:
        """Also the losses, and the active power into each two-port's first end."""
        voltage = problems.vm * np.exp(1j * problems.va)
        at = np.array([voltage[:, end] for end in self._ends])
        current = admittance[:, 0, None] * at + admittance[:, 1, None] * at[::-1]
        there = at[:, moved[0], moved[1]]
        current[:, moved[0], moved[1]] = moved[2][:, 0] * there + moved[2][:, 1] * there[::-1]
        taken = (at.real * current.real + at.imag * current.imag) * count
        return np.abs(current) * (count > 0), taken.sum(axis=0) @ (self._ends[0] != self._ends[1]), taken[0]

    def _supply(self, lost: Lost) -> _Supply:
        """Nearly all outages leave the islands and their slacks as they are, and share one answer."""
        key = None if len(lost) == 1 and self._is_harmless[lost[0]] else lost
        if key not in self._supplies:
            network, circuits = self.network, circuits_after(self._circuits, key or ())
            island = islands(self._n_node, self._ends[:, circuits[self._asset] > 0])
            at = island[network.terminals.node[: len(network.units.asset)]]
            rank = np.where(circuits[network.units.asset] > 0, network.units.slack_rank, np.inf)
            slacks = first_of_each(at, rank)
            has_demand = np.bincount(island, network.nodes.has_demand) > 0
            slacks = slacks[(rank[slacks] < 0) | (has_demand[at[slacks]] & (bool(lost) or self._start_islands))]
            self._supplies[key] = _Supply(np.isin(island, at[slacks]), slacks)
        return self._supplies[key]

    @cached_property
    def _is_harmless(self) -> Mask:
        """Per asset: it is no unit, and its loss parts no nodes."""
        joins = self._ends[0] != self._ends[1]
        start, end = np.sort(self._ends[:, joins], axis=0)
        asset = self._asset[joins]
        keys, corridor = np.unique(start * self._n_node + end, return_inverse=True)
        bridges = nx.bridges(nx.Graph(np.transpose(np.divmod(keys, self._n_node)).tolist()))
        is_bridge = np.isin(keys, [min(pair) * self._n_node + max(pair) for pair in bridges])
        lone = is_bridge & (np.bincount(corridor, self._circuits[asset]) == 1)
        harmless = np.bincount(asset, minlength=len(self._circuits)) == 1
        harmless[asset[lone[corridor]]] = False
        return harmless
