"""The linear program of one step towards an AC operating point."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ...model.problem.grid import Floats, Ints, Mask
from ...model.solver import INF, Program
from .balance import AcState, Balance
from .network import Complexes

# Moving a control costs far less than any violation, so that only those move that must.
_MOVE_COST = {"p": 1e-3, "slack": 8e-4, "vm": 3e-3, "q": 1e-4, "position": 2e-5}
_MAX_VOLTAGE_STEP_PU = 0.15
_MAX_ANGLE_STEP_RAD = 1.0
_WATCHED_LOADING = 0.8
_CHORD_RAD = 0.12
_AT_LIMIT = 1e-7
_BEYOND_REDISPATCH = 10.0  # against 1 for any other violation, so that the others say what is lacking


class Linearisation:
    """One state's part of the program. It lasts from step to step, and remembers the branches worth watching.

    Columns are changes to the point. Fictitious injections and overloads, at a price of 1, keep the program
    feasible, so that a state without a power flow solution has a finite violation like any other.
    """

    def __init__(self, state: AcState, point: Floats) -> None:
        self.state = state
        self.point = np.clip(point, *state.bounds)
        self.balance: Balance = state.balance(self.point)
        self.prices: Complexes = np.zeros(len(state.live), complex)  # per node: the violation's slope in its load
        self.limit_prices: Floats = np.zeros(len(state.count))  # per two-port in service: its slope in the rating
        self._beyond = np.zeros(0, int)
        self.violation_pu = self.balance.violation_pu
        """With the redispatch beyond its limit, once a step has been taken."""
        self._watched: Mask = np.zeros(state.ends.shape, bool)
        network = state.network
        self._move_cost = np.zeros(len(point))
        self._move_cost[network.vm] = _MOVE_COST["vm"] * state.regulated
        self._move_cost[network.p] = _MOVE_COST["p"]
        self._move_cost[network.p.start + state.slacks] = _MOVE_COST["slack"]
        self._move_cost[network.q] = _MOVE_COST["q"] * ~network.terminals.regulates
        self._move_cost[network.position] = _MOVE_COST["position"]
        self._controls = np.flatnonzero(self._move_cost)
        span = np.minimum(state.bounds[1] - state.bounds[0], np.abs(network.nodes.load_pu).sum() + 1)
        span[network.position] = np.diff(network.steppers.range, axis=0)[0]
        self._span = np.maximum(span, 1e-9)
        self._span[network.vm] = _MAX_VOLTAGE_STEP_PU
        self._span[network.va] = _MAX_ANGLE_STEP_RAD

    def write(self, program: Program, radius: float, reluctance: float, leader: Linearisation | None) -> None:
        """`radius` is the share of its span that a control may move, and `reluctance` scales the cost of that.

        A `leader` sets this state's controls, or else the dispatch that its `redispatch_pu` counts from.
        """
        self._program = program
        self._elastic: list[Ints] = []
        self._elastic_cost: list[Floats] = []
        state, network = self.state, self.state.network
        target_vm, follows = state.held_vm_pu, leader is not None and state.redispatch_pu == INF
        if leader is not None and follows:
            target_vm = np.where(state.regulated & np.isnan(target_vm), leader.point[network.vm], target_vm)
        side = self._regulation(target_vm)
        self._add_columns(self._bounds(side, target_vm), radius, reluctance, follows)
        slopes = self.current_slopes()
        self._add_balance(slopes)
        first_limit = program.n_rows
        self._add_current_limits(slopes, radius)
        self._add_angle_limits()
        self._add_interface_limits()
        if state.redispatch_pu < INF:
            self._limit_redispatch(leader)
        elif leader is not None:
            self._follow(leader, side)
        self.limit_rows = np.arange(first_limit, program.n_rows)

    def read(self, values: Floats, duals: Floats) -> tuple[float, float]:
        """Take the step. Returns the violation that the program expects, and the largest share that a control moved."""
        step = values[self._up]
        step[self._controls] -= values[self._down]
        self.point = self.point + step
        self.balance = self.state.balance(self.point)
        self.violation_pu = self.balance.violation_pu + float(values[self._beyond].sum())
        self.prices = duals[self._active_rows] + 1j * duals[self._reactive_rows]
        self.limit_prices = np.bincount(self._cut_branch, -duals[self._cut_rows], len(self.state.count)).astype(float)
        return self.expected_pu(values), float((np.abs(step) / self._span)[self._controls].max(initial=0.0))

    def expected_pu(self, values: Floats) -> float:
        return float(values[np.concatenate(self._elastic)] @ np.concatenate(self._elastic_cost))

    def enter_violation(self, row: Ints) -> None:
        self._program.add_entries(row, np.concatenate(self._elastic), np.concatenate(self._elastic_cost))

    def charge(self, variables: Ints, free: Floats, room: Floats, price: Floats) -> None:
        """Make what these variables take beyond `free` cost its `price`, in the columns `bought`."""
        self.bought = self._program.add_columns(len(variables), 0.0, room, price)
        rows = self._program.add_rows(len(variables), -INF, free - self.point[variables], (self.bought, -1.0))
        self._enter(rows, variables, np.ones(len(rows)))
        self.limit_rows = np.concatenate([self.limit_rows, rows])

    def power_flow_basis(self) -> Ints:
        """The columns that a power flow solves for: a far better start for the simplex method than none."""
        state, network = self.state, self.state.network
        basic = np.zeros(len(self.point), bool)
        basic[network.va] = state.live
        basic[network.va.start + state.references] = False
        basic[network.vm] = state.live & ~state.regulated
        basic[network.p.start + state.slacks] = True
        first = np.unique(network.terminals.node[state.regulators], return_index=True)[1]
        basic[network.q.start + state.regulators[first]] = True
        return self._up[basic]

    def _regulation(self, target_vm: Floats) -> Ints:
        """Per node with a given set point: -1 or 1 if its units, at a reactive limit, let the voltage sink or rise.

        Where they are at the limit and the voltage is at the set point, the last prices say which way to go on.
        """
        state, network = self.state, self.state.network
        side = np.zeros(len(target_vm), int)
        may_drift = ~np.isnan(target_vm) & ~state.is_slack_node
        if may_drift.any():
            columns = network.q.start + state.regulators
            node = network.terminals.node[state.regulators]
            gap = self.point[network.vm] - target_vm
            for direction, bound in ((-1, state.bounds[1]), (1, state.bounds[0])):
                room = np.bincount(node, direction * (self.point[columns] - bound[columns]) > _AT_LIMIT, len(gap))
                pushed = (np.abs(gap) <= _AT_LIMIT) & (direction * self.prices.imag < 0)
                side[may_drift & (room == 0) & ((direction * gap > _AT_LIMIT) | pushed)] = direction
        return side

    def _bounds(self, side: Ints, target_vm: Floats) -> Floats:
        state, network = self.state, self.state.network
        bounds = state.bounds.copy()
        vm = bounds[:, network.vm]
        held = ~np.isnan(state.held_vm_pu)
        set_point = np.clip(target_vm, *state.band_pu)
        vm[0] = np.where(held & (side >= 0), set_point, vm[0])
        vm[1] = np.where(held & (side <= 0), set_point, vm[1])
        vm[:] = np.sort(vm, axis=0)
        for direction, limit in ((-1, 1), (1, 0)):
            stuck = state.regulators[side[network.terminals.node[state.regulators]] == direction]
            bounds[:, network.q.start + stuck] = network.terminals.q_range_pu[limit, stuck]
        still = np.concatenate([network.va.start + state.references, np.flatnonzero(np.tile(~state.live, 2))])
        bounds[:, still] = self.point[still]
        return bounds

    def _add_columns(self, bounds: Floats, radius: float, reluctance: float, follows: bool) -> None:
        state, network = self.state, self.state.network
        # What a power flow solves for always keeps the room to make up for the last step's error.
        reach = self._span * min(2 * radius + 0.05, 1.0)
        reach[network.q] = INF
        reach[self._controls] = INF if follows else radius * self._span[self._controls]
        reach[network.p.start + state.slacks] += np.abs(self.balance.deficit_pu.real).sum()
        lowest, highest = (np.clip(limit, *(bounds - self.point)) for limit in (-reach, reach))
        cost, controls = self._move_cost * (0.0 if follows else reluctance), self._controls
        least, most = lowest.copy(), highest.copy()
        least[controls], most[controls] = np.maximum(lowest[controls], 0), np.maximum(highest[controls], 0)
        self._up = self._program.add_columns(len(reach), least, most, cost)
        back = np.maximum(-highest[controls], 0), np.maximum(-lowest[controls], 0)
        self._down = self._program.add_columns(len(controls), *back, cost[controls])
        self._down_of = np.full(len(reach), -1)
        self._down_of[controls] = self._down

    def _enter(self, rows: Ints, variables: Ints, coefficients: Floats) -> None:
        """Entries in the change of some of the point's variables, of which a control has two columns."""
        rows, variables = (np.broadcast_to(place, coefficients.shape) for place in (rows, variables))
        self._program.add_entries(rows, self._up[variables], coefficients)
        down = self._down_of[variables]
        split = down >= 0
        self._program.add_entries(rows[split], down[split], -coefficients[split])

    def _add_elastic(self, count: int, cost: Floats) -> Ints:
        self._elastic.append(self._program.add_columns(count, 0.0, INF, cost))
        self._elastic_cost.append(cost)
        return self._elastic[-1]

    def current_slopes(self) -> tuple[Ints, Complexes]:
        """5 x 2 x two-ports: the variables that the current into each end depends on, and its slopes in them."""
        state, network, balance = self.state, self.state.network, self.balance
        ends, vm = state.ends, self.point[network.vm][state.ends]
        own, other = balance.admittance_pu[:, 0, state.two_ports], balance.admittance_pu[:, 1, state.two_ports]
        by_other_vm = other * balance.turn
        by_other_va = 1j * by_other_vm * vm[::-1]
        stepper = np.zeros(len(network.two_ports.asset), int)
        stepper[network.steppers.two_port] = network.position.start + network.steppers.stepper
        change = np.zeros_like(balance.admittance_pu)
        change[:, :, network.steppers.two_port] = balance.admittance_slope_pu
        by_position = network.currents(self.point, change, state.two_ports)[0]
        vm_of, va_of = network.vm.start + ends, network.va.start + ends
        variables = np.array([vm_of, vm_of[::-1], va_of, va_of[::-1], np.tile(stepper[state.two_ports], (2, 1))])
        return variables, np.array([own, by_other_vm, -by_other_va, by_other_va, by_position])

    def jacobian(self) -> sp.csr_matrix:
        """Of the nodes' active and then reactive balance, by the whole point."""
        node, variables, slope = self._balance_slopes(self.current_slopes())
        n_node = len(self.state.live)
        cells = np.r_[node, n_node + node], np.tile(variables, 2)
        return sp.csr_matrix((np.r_[slope.real, slope.imag], cells), (2 * n_node, len(self.point)))

    def interface_slopes(self) -> Floats:
        """Interfaces x the point."""
        state, network, interfaces = self.state, self.state.network, self.state.network.interfaces
        found = np.zeros((len(interfaces.labels), len(self.point)))
        if len(found):
            variables, slopes = self.current_slopes()
            power = self.point[network.vm][state.ends[0]] * slopes[:, 0].real
            power[0] += self.balance.current_pu[0].real
            for row, signs in zip(found, interfaces.of_ports[:, state.two_ports], strict=True):
                np.add.at(row, variables[:, 0].ravel(), (power * signs * state.count).ravel())
            found[:, network.p] += interfaces.of_units * state.terminal_count[: len(state.running)]
        return found

    def _balance_slopes(self, slopes: tuple[Ints, Complexes]) -> tuple[Ints, Ints, Complexes]:
        """Entries by node and variable: change of injection - change of load and outflow."""
        state, network, balance = self.state, self.state.network, self.balance
        vm, load, terminals = self.point[network.vm], network.nodes.load_pu, network.terminals
        outflow = vm[state.ends] * slopes[1].conj()
        outflow[0] += balance.current_pu.conj()
        n_node, n_terminal = len(vm), len(terminals.unit)
        parts: tuple[tuple[Any, Any, Any], ...] = (
            (np.broadcast_to(state.ends, outflow.shape), slopes[0], -state.count * outflow),
            (np.arange(n_node), network.vm.start + np.arange(n_node), -(load[1] + 2 * vm * load[2]) * state.live),
            (terminals.node, network.p.start + terminals.unit, balance.gain),
            (terminals.node, network.q.start + np.arange(n_terminal), 1j * state.terminal_count),
        )
        if state.weight is not None:
            parts += ((terminals.node, np.full(n_terminal, network.p.start + state.slacks[0]), state.sharing()),)
        node, variables, slope = (
            np.concatenate([array.ravel() for array in same]) for same in zip(*parts, strict=True)
        )
        return node, variables, slope

    def _add_balance(self, slopes: tuple[Ints, Complexes]) -> None:
        """At each live node: change of injection - change of load and outflow + fictitious injection = deficit."""
        (node, variables, slope), balance, program = self._balance_slopes(slopes), self.balance, self._program
        n_node = len(balance.deficit_pu)
        deficit = np.concatenate([balance.deficit_pu.real, balance.deficit_pu.imag])
        supplied, absorbed = (self._add_elastic(2 * n_node, np.ones(2 * n_node)) for _ in range(2))
        rows = program.add_rows(2 * n_node, deficit, deficit, (supplied, 1.0), (absorbed, -1.0))
        self._active_rows, self._reactive_rows = rows[:n_node], rows[n_node:]
        self._enter(self._active_rows[node], variables, slope.real)
        self._enter(self._reactive_rows[node], variables, slope.imag)

    def _add_current_limits(self, slopes: tuple[Ints, Complexes], radius: float) -> None:
        """Chords of the circle |current| = limit, with a corner in the present current's direction.

        A tangent would let each step slide along it and out of the circle. The chords shorten with the radius.
        """
        state, current = self.state, self.balance.current_pu
        loading = np.abs(current) / state.max_current_pu
        heavy = np.flatnonzero(loading.max(axis=0) > _WATCHED_LOADING)
        self._watched[loading[:, heavy].argmax(axis=0), heavy] = True
        end, branch = np.nonzero(self._watched)
        branches, slot = np.unique(branch, return_inverse=True)
        overload = self._add_elastic(len(branches), state.count[branches].astype(float))[slot]

        width = _CHORD_RAD * np.sqrt(radius)
        corners = np.array([-6 * _CHORD_RAD, -width, 0.0, width, 6 * _CHORD_RAD])[:, None]
        normal = np.exp(-1j * (np.angle(current[end, branch]) + (corners[1:] + corners[:-1]) / 2))
        scale = 1 / np.cos(np.diff(corners, axis=0) / 2)
        room = state.max_current_pu[end, branch] - scale * (normal * current[end, branch]).real
        rows = self._program.add_rows(room.size, -INF, room.ravel(), (np.tile(overload, len(room)), -1.0))
        coefficients = ((scale * normal)[:, None] * slopes[1][:, end, branch]).real
        self._enter(rows.reshape(len(room), 1, len(branch)), slopes[0][:, end, branch], coefficients)
        self._cut_rows, self._cut_branch = rows, np.tile(branch, len(room))

    def _add_angle_limits(self) -> None:
        state, va = self.state, self.point[self.state.network.va]
        room = state.angle_range_rad - (va[state.ends[0]] - va[state.ends[1]])
        near = np.flatnonzero(np.minimum(-room[0], room[1]) < 0.1)
        if len(near):
            price = (state.count * state.stiffness_pu())[near]
            below, above = (self._add_elastic(len(near), price) for _ in range(2))
            start, end = self._up[state.network.va.start + state.ends[:, near]]
            terms = (start, 1.0), (end, -1.0), (below, 1.0), (above, -1.0)
            self._program.add_rows(len(near), room[0, near], room[1, near], *terms)

    def _add_interface_limits(self) -> None:
        room = self.state.interface_range_pu - self.balance.interface_pu
        if np.isfinite(room).any():
            below, above = (self._add_elastic(room.shape[1], np.ones(room.shape[1])) for _ in range(2))
            rows = self._program.add_rows(room.shape[1], room[0], room[1], (below, 1.0), (above, -1.0))
            slopes = sp.coo_matrix(self.interface_slopes())
            self._enter(rows[slopes.row], slopes.col, slopes.data)

    def _limit_redispatch(self, leader: Linearisation | None) -> None:
        """`sum(rises) <= limit` and `sum(falls) <= limit`. Links are free, and a slack may rise for the losses."""
        state, network, program = self.state, self.state.network, self._program
        units = np.setdiff1d(np.flatnonzero(state.running), network.terminals.unit[len(state.running) :])
        variables, size = network.p.start + units, state.terminal_count[units]
        before = network.units.scheduled_pu[units] if leader is None else leader.point[variables]
        rise, fall = (program.add_columns(len(units), 0.0, INF) for _ in range(2))
        gap = before - self.point[variables]
        rows = program.add_rows(len(units), gap, gap, (rise, -1.0), (fall, 1.0))
        self._enter(rows, variables, np.ones(len(rows)))
        if leader is not None:
            leader._enter(rows, variables, -np.ones(len(rows)))
        self._beyond = self._add_elastic(2, np.full(2, _BEYOND_REDISPATCH))
        totals = program.add_rows(2, -INF, state.redispatch_pu, (self._beyond, -1.0))
        program.add_entries(totals[0], rise, size * ~np.isin(units, state.slacks))
        program.add_entries(totals[1], fall, size * 1.0)

    def _follow(self, leader: Linearisation, side: Ints) -> None:
        """The controls equal the leader's. So do regulated voltages, unless their units are at a reactive limit."""
        state, network = self.state, self.state.network
        nodes = np.flatnonzero(state.regulated & np.isnan(state.held_vm_pu))
        columns = state.set_point_columns()
        variables = np.concatenate([network.vm.start + nodes, columns])
        drift = np.concatenate([side[nodes], np.zeros(len(columns))])
        gap = leader.point[variables] - self.point[variables]
        rows = self._program.add_rows(len(gap), np.where(drift < 0, -INF, gap), np.where(drift > 0, INF, gap))
        self._enter(rows, variables, np.ones(len(rows)))
        leader._enter(rows, variables, -np.ones(len(rows)))
