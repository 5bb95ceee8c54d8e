"""Moving the controls of many like states, by their effects on the limits around one operating point."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ...model.clock import Clock
from ...model.problem.grid import Floats, Mask
from ...model.solver import INF, Program
from .balance import AcState
from .batch import AcFlows
from .linearisation import Linearisation
from .network import AcSteps

# For each unit of change, against 1000 for 1 pu of a limit. A tap or a shunt is rounded afterwards, so it goes last.
_MOVE_COST = {"p": 1.0, "vm": 3.0, "q": 0.1, "position": 0.5}
_VIOLATION_COST, _PER_VOLTAGE = 1e3, 10.0
_LONGEST_VOLTAGE_STEP_PU = 0.05
_SLIGHT = 0.004  # of a limit's strongest effect for its cost; less is left to the next round
_LOADED = 0.5  # from here on, a current keeps about its direction from one state to the next
_NEAR = 12.0  # cushions, within which a limit gets a row
_A_STEP = 0.05  # of a tap or shunt: a move of more is rounded onwards
# What the effects get wrong must not carry a state back over its limit.
_CUSHION_VOLTAGE_PU, _CUSHION_CURRENT, _CUSHION_POWER_PU, _CUSHION_OF_RANGE = 1.5e-3, 8e-3, 0.03, 0.1


class Corrector:
    """The limits are the voltages of load nodes, the reactive power of regulated ones, the slacks, the currents and
    the interfaces. Raises `RuntimeError` if the power flow's Jacobian is singular at `point`.
    """

    def __init__(self, state: AcState, point: Floats, clock: Clock) -> None:
        self._state, self._clock, network = state, clock, state.network
        part, terminals = Linearisation(state, point), network.terminals
        cost = np.zeros(len(point))
        cost[network.p] = _MOVE_COST["p"] * state.running
        cost[network.p.start + state.slacks] = 0.0
        cost[network.vm] = _MOVE_COST["vm"] * (state.regulated & state.live & network.nodes.adjustable)
        cost[network.q] = _MOVE_COST["q"] * (
            ~terminals.regulates & (np.diff(state.bounds[:, network.q], axis=0)[0] > 0)
        )
        cost[network.position] = _MOVE_COST["position"]
        self._controls, self._cost = np.flatnonzero(cost), cost[cost > 0]

        regulators = state.regulators[state.regulated[terminals.node[state.regulators]]]
        self._regulated, first = np.unique(terminals.node[regulators], return_index=True)
        self._loads = np.flatnonzero(state.live & ~state.regulated)
        limited = np.r_[
            network.vm.start + self._loads, network.q.start + regulators[first], network.p.start + state.slacks
        ]
        solved = np.r_[limited, network.va.start + np.setdiff1d(np.flatnonzero(state.live), state.references)]
        jacobian = part.jacobian()[np.tile(state.live, 2)].tocsc()
        if jacobian.shape[0] != len(solved):
            raise RuntimeError("an island has no slack")
        response = np.zeros((len(point), len(self._controls)))
        response[self._controls, np.arange(len(self._controls))] = 1.0
        response[solved] = -splu(jacobian[:, solved]).solve(jacobian[:, self._controls].toarray())

        current, (variables, slopes) = part.balance.current_pu[0], part.current_slopes()
        is_loaded = np.abs(current) > _LOADED * state.max_current_pu.min(axis=0)
        self._direction = np.exp(-1j * np.angle(current) * is_loaded)
        along = np.einsum("kb,kbc->bc", (slopes[:, 0] * self._direction).real, response[variables[:, 0]])
        self._admittance = part.balance.admittance_pu[0][:, state.two_ports]
        self._effects = np.vstack([response[limited], along, part.interface_slopes() @ response])
        strength = np.abs(self._effects) / self._cost
        self._effects[strength < _SLIGHT * strength.max(axis=1, keepdims=True, initial=0.0)] = 0.0
        each = state.bounds[:, network.q.start + regulators]
        self._q_range = np.array([np.bincount(terminals.node[regulators], side)[self._regulated] for side in each])
        lets_go = ~np.isnan(state.held_vm_pu) & ~state.is_slack_node  # at its limit such a unit just stops regulating
        self._q_range[:, lets_go[self._regulated]] = [[-INF], [INF]]

    def corrected(self, flows: AcFlows, steps: AcSteps, rows: Mask, caution: float) -> Floats:
        """New set points for these `rows` of a batch, whose `steps` have the ones that were run."""
        network, controls, points = self._state.network, self._controls, steps.points[rows]
        with np.errstate(all="ignore"):
            below, above, cushion = (values[rows] for values in self._room(flows, steps))
        voltages = controls[controls < network.vm.stop]
        points[:, voltages] = flows.point[rows][:, voltages]  # a unit at its limit has left its set point
        least, most = np.repeat(self._state.bounds[:, None], len(points), axis=1)
        least[:, network.p], most[:, network.p] = steps.range_pu[:, rows]
        least, most = ((bound - points)[:, controls] for bound in (least, most))
        reach = np.where(controls < network.vm.stop, _LONGEST_VOLTAGE_STEP_PU, INF)
        least, most = np.minimum(np.maximum(least, -reach), most), np.maximum(np.minimum(most, reach), least)

        watched = np.flatnonzero((np.minimum(-below, above) < _NEAR * cushion).any(axis=0))
        cushion = caution * np.minimum(cushion, _CUSHION_OF_RANGE * (above - below))
        below, above = (below + cushion)[:, watched], (above - cushion)[:, watched]
        free = np.flatnonzero((least < most).any(axis=0))
        program, moves = self._program(watched, free)
        for k, point in enumerate(points if len(free) else ()):
            low, high = least[k, free], most[k, free]
            program.set_bounds(moves, np.r_[low, -high].clip(0), np.r_[high, -low].clip(0))
            program.set_row_bounds(np.arange(len(watched)), below[k], above[k])
            if program.solve():
                move = np.subtract(*program.values[moves].reshape(2, -1))
                whole = np.sign(move) * np.ceil(np.abs(move) - _A_STEP)
                point[controls[free]] += np.where(controls[free] >= network.position.start, whole, move)
        return points

    def _program(self, watched: Floats, free: Floats) -> tuple[Program, Floats]:
        """Only its bounds differ from one state to the next, so each starts from the last one's basis."""
        program, count = Program(self._clock), len(watched)
        moves = program.add_columns(2 * len(free), 0.0, 0.0, np.tile(self._cost[free], 2))
        price = _VIOLATION_COST * np.where(watched < len(self._loads), _PER_VOLTAGE, 1.0)
        short, over = (program.add_columns(count, 0.0, INF, price) for _ in range(2))
        rows = program.add_rows(count, -INF, INF, (short, 1.0), (over, -1.0))
        effects = sp.coo_matrix(self._effects[np.ix_(watched, free)])
        for side, sign in enumerate((1, -1)):
            program.add_entries(rows[effects.row], moves[side * len(free) + effects.col], sign * effects.data)
        return program, moves

    def _room(self, flows: AcFlows, steps: AcSteps) -> tuple[Floats, Floats, Floats]:
        """States x limits: how far each may fall and rise, and its cushion."""
        state, network, point = self._state, self._state.network, flows.point
        vm, va = point[:, network.vm], point[:, network.va]
        (start, end), ports = state.ends, np.searchsorted(flows.two_ports, state.two_ports)
        other = vm[:, end] * np.exp(1j * (va[:, end] - va[:, start]))
        current = (self._admittance[0] * vm[:, start] + self._admittance[1] * other) * self._direction
        loading = flows.loading()[:, ports]
        if steps.factors is not None:
            loading = loading / steps.factors[:, network.two_ports.asset[state.two_ports]]
        size = flows.current_pu[0][:, ports]
        most = np.where(loading > 1e-3, size / loading, state.max_current_pu[0])
        along = np.sqrt(np.maximum(current.real**2 + most**2 - size**2, 0.0))
        slack_range = steps.slack_range_pu[:, :, state.slacks] if state.weight is None else (-INF, INF)
        parts = (
            (vm[:, self._loads], state.band_pu[:, self._loads], _CUSHION_VOLTAGE_PU),
            (flows.regulating_q_pu[:, self._regulated], self._q_range, _CUSHION_POWER_PU),
            (point[:, network.p.start + state.slacks], slack_range, _CUSHION_POWER_PU),
            (current.real, (-along, along), _CUSHION_CURRENT * np.minimum(most, 1e6)),
            (flows.interface_pu, state.interface_range_pu, _CUSHION_POWER_PU),
        )
        below, above = (np.hstack([bounds[side] - value for value, bounds, _ in parts]) for side in (0, 1))
        return below, above, np.hstack([np.broadcast_to(cushion, value.shape) for value, _, cushion in parts])
