"""The limits of one state that are rows of the dispatch LP. A limit joins when it is broken, and leaves when idle."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..problem.grid import Floats, Ints
from ..sifting import Columns, Dense, Rows, Sparse
from .goal import Goal
from .limits import BALANCE, CONTROL, FLOW, INTACT, Batch, Limit, Tangents, Watch
from .resets import Resets

LIMIT_TOLERANCE = 1e-6
"""Of a limit, or of 1 pu if that is more: what a dispatch with losses may exceed it by."""

_BROKEN_PU = 5e-8
_IDLE_STEPS, _IDLE_WITH_LOSSES = 16, 3  # with losses, each row takes power flows
_IDLE_CONTROL = 100  # no estimate tells when such a limit is near
_MOST_NEW = 40
_NEAR_WITH_LOSSES = 0.01  # of a limit: what the lossless estimate may miss
_SETTLED_PU = 2e-4  # a change in the losses that the gradients make up for
_BALANCED_PU = 5e-6
_SWEEPS = 4

# Costs per pu, against 1 for moving a unit.
_RESERVE_USED, _WISH_BROKEN, _OVERLOAD, _IMBALANCE = 30.0, 90.0, 1e5, 1e7


class Source(NamedTuple):
    """Columns that feed the ports."""

    columns: Columns
    to_ports: sp.csr_matrix
    from_ports: sp.csr_matrix


class LimitRows:
    """`fixed` is what the ports hold while all columns are 0. The rows start as those of a similar state."""

    rows: Rows
    positions: Ints
    _idle: Ints
    _batches: list[Batch] | None
    _tangents: Tangents
    _matrices: list[Floats]

    def __init__(
        self,
        watch: Watch,
        column: int,
        goal: Goal,
        sources: Sequence[Source],
        fixed: Floats,
        start: LimitRows | Ints,
        penalty: float,
        resets: Resets | None = None,
    ) -> None:
        self.watch, self._column, self._goal, self._sources, self._fixed = watch, column, goal, sources, fixed
        self.penalty, self._resets = penalty, resets
        self._batches = None
        self.error_pu = 0.0
        """By how much the last solution breaks a row, once its own losses count."""
        if isinstance(start, LimitRows):
            self._idle = np.where(start.rows.tight | (watch.table[1, start.positions] == BALANCE), 0, start._idle + 1)
            self.positions, self._tangents, self._matrices = start.positions, start._tangents, start._matrices
            self._batches, status = start._batches, start.rows.status
            most = (
                np.where(watch.table[1, self.positions] == CONTROL, _IDLE_CONTROL, _IDLE_WITH_LOSSES)
                if watch.lossy
                else _IDLE_STEPS
            )
            if (self._idle > most).any():  # several at once, since each change takes work
                kept = np.flatnonzero(self._idle <= most // 2)
                self.positions, self._idle, status = self.positions[kept], self._idle[kept], status[kept]
                self._tangents, self._batches = self._tangents.only(kept), None
                self._matrices = [matrix[kept] for matrix in self._matrices]
        else:
            self.positions, self._idle, status = start, np.zeros(len(start), int), np.zeros(len(start), np.int8)
            self._tangents = self._first_tangents(start, np.zeros(len(watch.topology.gain)))
            self._matrices = self._coefficients(self._tangents.slope)
        self._write(status)

    def ports(self) -> Floats:
        ports = self._fixed
        for source in self._sources:
            ports = ports + source.to_ports @ source.columns.value
        return ports

    def set_penalty(self, penalty: float) -> None:
        """That of an overload, unless the goal has its own."""
        self.penalty = penalty
        self.rows.penalty = self._penalties()

    def broken(self, ports: Floats, passed_over: Ints | None = None) -> Ints:
        """The watched limits that are not rows and should be, worst first, with one for each quantity."""
        watch, goal = self.watch, self._goal
        if watch.lossy and len(self.positions):
            corridors, ports = watch.topology.corridors, ports.copy()
            ports[: watch.topology.grid.n_bus] -= corridors.losses_to_buses @ self._tangents.loss[0]
        over = watch.slope @ ports + watch.offset - watch.bound[self._column]
        if self._resets:
            over += self._resets.effects(watch.table[0], watch.slope)
        if near := goal.reserve + _NEAR_WITH_LOSSES * watch.lossy:
            over += near * watch.size
        over[self.positions] = 0.0
        if passed_over is not None:
            over[passed_over] = 0.0
        found = (over > _BROKEN_PU).nonzero()[0]
        if len(found) > 1:
            found = found[np.argsort(-over[found], kind="stable")]
            quantity = watch.table[2, found] * 4 + watch.table[1, found]
            found = found[np.sort(np.unique(quantity, return_index=True)[1])][: _MOST_NEW + len(self.positions)]
        return found

    def add(self, positions: Ints) -> None:
        loss = self._tangents.loss[0] if len(self.positions) else np.zeros(len(self.watch.topology.gain))
        new, none = self._first_tangents(positions, loss), np.zeros(len(positions), np.int8)
        self._tangents = Tangents(*map(np.concatenate, zip(self._tangents, new, strict=True)))
        self._matrices = list(map(np.concatenate, zip(self._matrices, self._coefficients(new.slope), strict=True)))
        self.positions, self._idle = np.concatenate([self.positions, positions]), np.concatenate([self._idle, none])
        self._batches = None
        self._write(np.concatenate([self.rows.status, none]))

    def losses_missed_pu(self, ports: Floats) -> float:
        """About what the linear losses lack at these ports. They lie on a tangent, so it grows with the move."""
        if not len(self.positions):
            return 0.0
        topology, n_bus = self.watch.topology, self.watch.topology.grid.n_bus
        loss, corridors = self._tangents.loss[0], topology.corridors
        power = ports[:n_bus] - corridors.losses_to_buses @ loss
        power -= self.watch.spread(topology, False) * np.bincount(topology.island, power)[topology.island]
        flow = topology.flows(power[:, None], ports[n_bus : n_bus + len(corridors.shifters), None])
        return float(((np.sqrt(topology.curvature[:, 0]) * np.abs(flow[:, 0]) - np.sqrt(loss)) ** 2).sum())

    def follow_losses(self, ports: Floats) -> bool:
        """Linearise the rows at these ports. Says whether the last solution keeps them, with its own losses."""
        if not len(self.positions):
            return True
        self._batches = self._batches or self.watch.batches(self.positions)
        each = np.broadcast_to(ports, self._tangents.slope.shape)
        if self._resets:
            each = each + self._resets.ports(self.watch.table[0, self.positions])
        expected = np.einsum("ij,ij->i", self._tangents.slope, each) + self._tangents.offset
        for _ in range(_SWEEPS):
            self._tangents, change = self.watch.tangents(self._batches, each, self._tangents)
            # One sweep is enough, since the next round brings another, unless the losses changed much.
            if change <= 0.1 * self._tangents.loss[0].sum():
                break
        self._matrices = self._coefficients(self._tangents.slope)
        value, size = (
            np.einsum("ij,ij->i", self._tangents.slope, each) + self._tangents.offset,
            self.watch.size[self.positions],
        )
        allowed = np.maximum(self.watch.bound[self._column, self.positions], expected)
        self.error_pu = float(np.maximum(value - allowed, 0).max())
        tolerance = np.where(size > 0, LIMIT_TOLERANCE / 2 * np.maximum(size, 1), _BALANCED_PU)
        solved = self.rows
        self._write(solved.status)
        self.rows.excess, self.rows.dual = solved.excess, solved.dual
        return bool(change <= _SETTLED_PU and (value <= allowed + tolerance).all())

    def has(self, positions: Ints) -> bool:
        """Whether these are its first rows, as the balances are."""
        return np.array_equal(self.positions[: len(positions)], positions)

    @property
    def losses_pu(self) -> float:
        return float(self._tangents.loss[0].sum())

    def binding(self) -> Iterator[tuple[Limit, float, float]]:
        """With their duals and their bounds."""
        which = self.rows.dual.nonzero()[0]
        for position, dual in zip(self.positions[which].tolist(), self.rows.dual[which].tolist(), strict=True):
            if (limit := self.watch.limits[position]).kind != BALANCE or limit.outage != INTACT:
                yield limit, dual, self.watch.bound[self._column, position]

    def bus_prices(self) -> Floats:
        """The LP's objective's slope in each bus's load."""
        return self.rows.dual @ self._tangents.slope[:, : self.watch.topology.grid.n_bus]

    def _first_tangents(self, positions: Ints, loss: Floats) -> Tangents:
        watch, slope = self.watch, self.watch.slope[positions]
        if not watch.lossy:
            return Tangents(slope, watch.offset[positions], np.zeros((len(positions), 0)))
        drawn = slope[:, : watch.topology.grid.n_bus] @ (watch.topology.corridors.losses_to_buses @ loss)
        return Tangents(slope, watch.offset[positions] - drawn, np.tile(loss, (len(positions), 1)))

    def _coefficients(self, slope: Floats) -> list[Floats]:
        return [(source.from_ports @ slope.T).T for source in self._sources]

    def _write(self, status: Ints) -> None:
        watch, tangents = self.watch, self._tangents
        upper = watch.bound[self._column, self.positions] - tangents.offset - tangents.slope @ self._fixed
        terms: list[Dense | Sparse] = [
            Dense(source.columns, matrix) for source, matrix in zip(self._sources, self._matrices, strict=True)
        ]
        if self._resets:
            terms.append(self._resets.term(watch.table[0, self.positions], tangents.slope))
        self.rows = Rows(terms, upper, penalty=self._penalties())
        self.rows.status = status
        if self._goal.reserve:
            self.rows.reserve, self.rows.reserve_price = self._goal.reserve * watch.size[self.positions], _RESERVE_USED

    def _penalties(self) -> Floats:
        goal, penalty = self._goal, np.full(len(self.positions), self.penalty)
        if goal.overload_price is not None:
            outage, kind, index, _ = self.watch.table[:, self.positions]
            penalty = np.where(kind == BALANCE, _IMBALANCE, _OVERLOAD)
            if goal.overload_price:
                penalty[kind == FLOW] *= [goal.overload_price[k] for k in index[kind == FLOW].tolist()]
            if goal.wishes:
                penalty[outage != INTACT] = _WISH_BROKEN
        return penalty
