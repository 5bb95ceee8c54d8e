"""Newton's method on many power flows of one grid at once, with reactive limits as pandapower enforces them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...model.problem.grid import Floats, Ints, Mask
from ...model.problem.timeline import split
from .elimination import elimination_for
from .network import Complexes

_ITERATIONS = 12  # for each set of units at their limits
_LOST_PU = 1e5
_CLEAR = 10.0  # a unit this many times the mismatch from its limit stays on that side of it
_HELD = 1e12  # on the diagonal, it keeps a variable where it is
_SINGLE_PRECISION_SPAN = 1e4  # of the admittances, up to which a Jacobian in single precision converges as fast
_CHUNK_ENTRIES = 600_000  # blocks x states in one elimination: enough to hide Python's overhead, and still in cache


class Stop(NamedTuple):
    """One state's solution with some units held at their reactive limits."""

    va: Floats
    vm: Floats
    regulated: Mask
    fixed_q_pu: Floats


class Changes(NamedTuple):
    """What single states add to the admittance matrix, in the order of the states."""

    state: Ints
    row: Ints
    column: Ints
    admittance_pu: Complexes

    def among(self, states: Ints) -> Changes:
        """Of these states, which ascend, numbered by their position there."""
        first, last = np.searchsorted(self.state, [states[0], states[-1] + 1])
        position = np.searchsorted(states, self.state[first:last])
        kept = states[position] == self.state[first:last]
        return Changes(position[kept], *(values[first:last][kept] for values in self[1:]))


@dataclass(eq=False)
class Problems:
    """Arrays are states x nodes. Solving changes them in place."""

    va: Floats
    vm: Floats
    drawn_pu: Complexes  # at constant power, less what units inject, apart from regulating and slack power
    by_voltage_pu: Complexes | None  # 2 x states x nodes: the load that goes with vm and with vm**2
    live: Mask
    reference: Mask
    regulated: Mask
    q_range_pu: Floats  # 2 x states x nodes, of the regulating units together
    weight: Floats | None  # each node's part in a shared slack; all 0 in a state whose references cover it alone
    changes: Changes


class Solved(NamedTuple):
    converged: Mask
    needed_pu: Complexes  # states x nodes: what slacks and regulating units inject on top
    shared_pu: Floats  # per state: the slack that is shared out by weight
    path: list[Stop]  # of the first state, before each change of the units at their limits and at the end


class Newton:
    """One admittance matrix, and the order in which its Jacobians are eliminated."""

    def __init__(self, n_node: int, ends: Ints, admittance_pu: Complexes) -> None:
        """`admittance_pu` is as in `TwoPorts`, for all circuits together."""
        nodes = np.arange(n_node)
        rows, columns = np.r_[np.repeat(ends, 2, axis=0).ravel(), nodes], np.r_[ends[[0, 1, 1, 0]].ravel(), nodes]
        self._matrix = sp.csr_matrix((np.r_[admittance_pu.ravel(), np.zeros(n_node)], (rows, columns)), (n_node,) * 2)
        self._elimination = elimination_for(n_node, ends)
        self._rows, self._columns = np.repeat(nodes, np.diff(self._matrix.indptr)), self._matrix.indices
        self._places = self._elimination.place(self._rows, self._columns)
        self._diagonal = self._elimination.place(nodes, nodes)
        series = np.abs(admittance_pu[0, 1][ends[0] != ends[1]])
        is_even = len(series) and series.max() < _SINGLE_PRECISION_SPAN * np.median(series)
        self._real = np.dtype(np.float32 if is_even else np.float64)
        self._complex = np.promote_types(self._real, np.complex64)
        self._chunk = max(_CHUNK_ENTRIES // self._elimination.n_entry, 16)

    def solve(self, problems: Problems, guide: Sequence[Stop], tolerance_pu: float) -> Solved:
        """Units beyond a reactive limit are held at it, all at once and for good, and the flow is solved again.

        `guide` is the path of a neighbouring state, whose steps each state then takes too.
        """
        count = len(problems.va)
        solved = Solved(np.zeros(count, bool), np.zeros_like(problems.drawn_pu), np.zeros(count), [])
        fixed_q = np.zeros(problems.va.shape)
        states, turn = np.arange(count), 0
        with np.errstate(all="ignore"):  # a state that diverges overflows
            while len(states := self._converge(problems, solved, fixed_q, states, tolerance_pu)):
                if states[0] == 0:
                    arrays = problems.va, problems.vm, problems.regulated, fixed_q
                    solved.path.append(Stop(*(values[0].copy() for values in arrays)))
                q_pu = solved.needed_pu[states].imag
                within = np.clip(q_pu, *problems.q_range_pu[:, states])
                beyond = (q_pu != within) & problems.regulated[states] & ~problems.reference[states]
                fixed_q[states] += np.where(beyond, within, 0.0)
                problems.regulated[states] &= ~beyond
                solved.converged[states] = ~beyond.any(axis=1)
                states, turn = states[beyond.any(axis=1)], turn + 1
                if turn < len(guide):
                    problems.va[states] += (guide[turn].va - guide[turn - 1].va) * ~problems.reference[states]
                    problems.vm[states] += (guide[turn].vm - guide[turn - 1].vm) * ~problems.regulated[states]
        return solved

    def _converge(self, problems: Problems, solved: Solved, fixed_q: Floats, states: Ints, tolerance_pu: float) -> Ints:
        """Returns the states that are solved, or close enough to tell which units are beyond their limits."""
        done = [states[:0]]
        for left in range(_ITERATIONS, -1, -1):
            going_on = [states[:0]]
            for chunk in split(states, self._chunk) if len(states) else ():
                voltage, power, mismatch = self._mismatch(problems, solved, fixed_q, chunk)
                worst = np.abs(mismatch.view(float)).max(axis=1)
                settled = (worst < tolerance_pu) | self._limits_are_clear(problems, solved, chunk, worst)
                done.append(chunk[settled])
                if left and (more := ~settled & (worst < _LOST_PU)).any():
                    self._step(problems, solved, chunk[more], voltage[more], power[more], mismatch[more])
                    going_on.append(chunk[more])
            states = np.concatenate(going_on)
        return np.sort(np.concatenate(done))

    def _mismatch(
        self, problems: Problems, solved: Solved, fixed_q: Floats, states: Ints
    ) -> tuple[Complexes, Complexes, Complexes]:
        """The voltages, the power that flows into the grid, and what the equations miss."""
        vm, va = problems.vm[states], problems.va[states]
        voltage = np.empty(vm.shape, complex)
        voltage.real, voltage.imag = vm * np.cos(va), vm * np.sin(va)
        current = np.ascontiguousarray((self._matrix @ voltage.T).T)
        changes = problems.changes.among(states)
        np.add.at(current, changes[:2], changes.admittance_pu * voltage[changes.state, changes.column])
        power = voltage * current.conj()
        mismatch = power + problems.drawn_pu[states]
        if problems.by_voltage_pu is not None:
            mismatch += vm * (problems.by_voltage_pu[0, states] + vm * problems.by_voltage_pu[1, states])
        mismatch *= problems.live[states]
        solved.needed_pu[states] = mismatch
        covered = problems.reference[states]
        if problems.weight is not None:
            weight = problems.weight[states]
            mismatch.real -= weight * solved.shared_pu[states, None]
            covered &= ~weight.any(axis=1, keepdims=True)
        mismatch.real *= ~covered
        mismatch.imag = (mismatch.imag - fixed_q[states]) * ~problems.regulated[states]
        return voltage, power, mismatch

    def _limits_are_clear(self, problems: Problems, solved: Solved, states: Ints, worst: Floats) -> Mask:
        clear = np.zeros(len(states), bool)
        if len(near := np.flatnonzero(worst < 1e-2)):
            free = problems.regulated[states[near]] & ~problems.reference[states[near]]
            nodes = np.flatnonzero(free.any(axis=0))
            cells = np.ix_(states[near], nodes)
            q_pu, (lowest, highest) = solved.needed_pu[cells].imag, problems.q_range_pu
            beyond = np.where(free[:, nodes], np.maximum(lowest[cells] - q_pu, q_pu - highest[cells]), -np.inf)
            clear[near] = (beyond > 0).any(axis=1) & (np.abs(beyond) > _CLEAR * worst[near, None]).all(axis=1)
        return clear

    def _step(
        self, problems: Problems, solved: Solved, states: Ints, voltage: Complexes, power: Complexes, missed: Complexes
    ) -> None:
        dead = ~problems.live[states].T
        reference, still = problems.reference[states].T, problems.regulated[states].T | dead
        weight = None if problems.weight is None else problems.weight[states].T
        shares = np.zeros(len(states), bool) if weight is None else weight.any(axis=0)
        factors = self._jacobian(problems, states, voltage, power)
        # Under a shared slack the reference is tied to ground softly, and the slack is sized so that the tie is idle.
        tie = np.where(shares, np.abs(self._matrix.diagonal())[:, None], _HELD)
        factors[self._diagonal, 0, 0] += np.where(reference, tie, _HELD * dead)
        factors[self._diagonal, 1, 1] += self._real.type(_HELD) * still
        self._elimination.factorise(factors)
        step = np.empty((len(dead), 2, len(states)), self._real)
        step[:, 0], step[:, 1] = -missed.real.T, -missed.imag.T
        self._elimination.solve(factors, step)
        if shares.any():
            response = np.zeros_like(step)
            response[:, 0] = weight
            self._elimination.solve(factors, response)
            cells = reference.argmax(axis=0), 0, np.arange(len(states))
            more = np.where(shares, -step[cells] / response[cells], 0)
            step += more * response
            solved.shared_pu[states] += more
        problems.va[states] += (step[:, 0] * ~(reference | dead)).T
        problems.vm[states] *= 1 + (step[:, 1] * ~still).T.astype(float)

    def _jacobian(self, problems: Problems, states: Ints, voltage: Complexes, power: Complexes) -> Floats:
        """Of active and reactive power, by angle and relative magnitude."""
        voltage = np.ascontiguousarray(voltage.T, self._complex)
        terms = voltage.conj()[self._columns]
        terms *= self._matrix.data.conj().astype(self._complex)[:, None]
        terms *= voltage[self._rows]
        entries = np.zeros((self._elimination.n_entry, 2, 2, len(states)), self._real)
        entries[self._places, 0, 0] = entries[self._places, 1, 1] = terms.imag
        entries[self._places, 0, 1], entries[self._places, 1, 0] = terms.real, -terms.real
        state, row, column, admittance = problems.changes.among(states)
        added = voltage[row, state] * (admittance * voltage[column, state]).conj()
        blocks = np.array([[added.imag, added.real], [-added.real, added.imag]], self._real).transpose(2, 0, 1)
        np.add.at(entries.transpose(0, 3, 1, 2), (self._elimination.place(row, column), state), blocks)
        by_vm = power
        if problems.by_voltage_pu is not None:
            vm = problems.vm[states]
            by_vm = power + vm * (problems.by_voltage_pu[0, states] + 2 * vm * problems.by_voltage_pu[1, states])
        own = np.empty((len(voltage), 2, 2, len(states)), self._real)
        own[:, 0, 0], own[:, 1, 0] = -power.imag.T, power.real.T
        own[:, 0, 1], own[:, 1, 1] = by_vm.real.T, by_vm.imag.T
        entries[self._diagonal] += own
        return entries
