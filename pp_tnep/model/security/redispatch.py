"""The least change of a dispatch that keeps the flows within limits: a small LP with only the limits at stake."""

from __future__ import annotations

import numpy as np

from ..clock import Clock
from ..flows.contingencies import Contingencies
from ..flows.power_flow import Flows, Steps, settle
from ..flows.topology import Topology
from ..problem.grid import Floats, Ints
from ..solver import INF, Program

# Costs per pu, against 1 for moving a unit.
_UNSCHEDULED = 0.01  # such a unit moves first, but does not trade with another for nothing
_RESERVE_USED = 30.0
_OVERLOAD = 1e5
_IMBALANCE = 1e7

_SAFE_PU = 1e-6  # the least reserve, so that the solver's tolerance breaks no limit
_LOSS_RESERVE = 2e-3  # of a limit: spares the last rounds, in which the losses barely move
_ROUNDS = 25
_ROUNDS_OF_WISHES = 6
_SOLVES_PER_PROGRAM = 16  # after which the limits that have stopped binding are dropped

Limit = tuple[int, int, int, float, float, bool]
"""Its corridor, sign, the corridor that fails, the outage factor, the limit, and whether it is a mere wish."""


class Redispatch:
    """One topology, and one step after the other.

    Args:
        reserve: the share of each limit to leave free where it can be, so that the dispatch serves other states too.
        guarded: outages that the same dispatch must survive, if `strict`, or else had better.
        price: for each corridor, how much its overload counts, against 1.
    """

    def __init__(
        self,
        topology: Topology,
        clock: Clock,
        lossy: bool,
        reserve: float = 0.0,
        guarded: Contingencies | None = None,
        strict: bool = False,
        price: Floats | None = None,
    ) -> None:
        self._price = np.ones(len(topology.gain)) if price is None else price
        self._topology, self._clock, self.lossy = topology, clock, lossy
        self._reserve = max(reserve, _LOSS_RESERVE * lossy)
        self._guarded, self._strict = guarded, strict
        self._limits: list[Limit] = []
        self._solves = _SOLVES_PER_PROGRAM
        self._last_bound: Ints = np.zeros(0, int)

    def solve(self, step: Steps, flows: Flows, target: Floats) -> Flows:
        """From the `flows` of any dispatch, to one near `target` that overloads least. The caller checks it."""
        if step.rating is not None:  # the last step's limits are not this one's
            self._limits, self._last_bound, self._solves = [], self._last_bound[:0], _SOLVES_PER_PROGRAM
        if self._solves >= _SOLVES_PER_PROGRAM:
            self._start(step, flows)
        self._solves += 1
        program, target = self._program, np.clip(target, step.low[:, 0], step.high[:, 0])
        program.set_bounds(self._moves, 0, np.r_[step.high[:, 0] - target, target - step.low[:, 0]])
        drift = INF
        for round_ in range(_ROUNDS):
            if not self._add(self._broken(flows.flow, step.rating, round_), step) and drift <= _SAFE_PU:
                break
            moved = flows.setting[:, 0] - target
            needed = self._balance_slopes @ moved - self._topology.by_island(flows.power)[:, 0]
            program.set_row_bounds(self._balance, needed, needed)
            fixed = self._values(flows.flow) - self._slopes @ moved
            program.set_row_bounds(self._rows, -INF, self._aim - fixed)
            if not program.solve():
                break
            up, down = program.values[self._moves].reshape(2, -1)
            flows = settle(self._topology, step, (target + up - down)[:, None], self.lossy)
            expected = fixed + self._slopes @ (up - down)
            self._last_bound[expected >= self._aim - _SAFE_PU] = self._solves
            # Losses move the flows a little from what the LP expects, which matters where it crosses a limit.
            drift = (self._values(flows.flow) - np.maximum(expected, self._limit))[~self._wish].max(initial=0)
            drift = max(
                drift, np.abs(flows.setting[:, 0] - np.clip(flows.setting, step.low, step.high)[:, 0]).max(initial=0)
            )
            if self.lossy and program.values[self._overloads].sum() > _SAFE_PU and round_ > 2:
                drift = 0.0
        return flows

    def least_overload_pu(self) -> float:
        """Of the last step, under the limits that the LP holds. Without losses, no dispatch does better."""
        program = self._program
        program.set_costs(np.arange(program.n_columns, dtype=np.int32), 0.0)
        program.set_costs(self._overloads, 1.0)
        self._solves = _SOLVES_PER_PROGRAM
        return program.objective if program.solve() else 0.0

    def _start(self, step: Steps, flows: Flows) -> None:
        kept = [limit for limit, when in zip(self._limits, self._last_bound, strict=True) if when >= self._solves - 2]
        topology, levers = self._topology, step.levers
        self._program = program = Program(self._clock)
        program.set_options(presolve="off", simplex_scale_strategy=0)
        cost = np.where(step.unscheduled, _UNSCHEDULED, 1.0)
        self._moves = program.add_columns(2 * len(cost), 0, 0, np.tile(cost, 2))
        self._backward = flows.setting[levers.of_links, 0] < 0
        self._balance_slopes = levers.slopes(levers.island_rows(topology), self._backward)
        self._balance = self._add_rows(self._balance_slopes)
        self._overloads = np.zeros(0, np.int32)
        for sign in (1.0, -1.0):
            self._overloads = np.r_[self._overloads, self._add_slacks(self._balance, sign, INF, _IMBALANCE)]
        self._rows, self._slopes = np.zeros(0, np.int32), np.zeros((0, len(cost)))
        self._limits, self._solves, self._last_bound = [], 0, np.zeros(0, int)
        self._table = np.zeros((6, 0))
        self._aim = self._limit = self._scale = np.zeros(0)
        self._wish = np.zeros(0, bool)
        self._add(kept, step)

    def _broken(self, flow: Floats, rating: Floats | None, round_: int) -> list[Limit]:
        """The limits whose reserve is used; after outages, only each corridor's worst."""
        (low, high), found = self._topology.limits(rating), []
        for sign, limit in ((1, high[:, 0]), (-1, low[:, 0])):
            near = np.flatnonzero(sign * flow[:, 0] > sign * limit * (1 - self._reserve * np.sign(sign * limit)))
            found += [(k, sign, k, 0.0, limit[k], False) for k in near.tolist()]
        if self._guarded is None or not (self._strict or round_ < _ROUNDS_OF_WISHES):
            return found
        held = set(self._limits)
        worst: dict[int, tuple[float, Limit]] = {}
        for pairs in self._guarded.pairs(flow, rating, self._reserve):
            over, lost = pairs.over[:, 0], self._guarded.own[pairs.kind]
            upper = (pairs.flow - pairs.high > pairs.low - pairs.flow)[:, 0]
            limit = np.where(upper, pairs.high[:, 0], pairs.low[:, 0])
            wanted = np.flatnonzero(self._strict | np.isfinite(self._guarded.own_factor[pairs.kind]))
            order = wanted[np.lexsort((-over[wanted], pairs.corridor[wanted]))]
            rank = np.arange(len(order)) - np.searchsorted(pairs.corridor[order], pairs.corridor[order])
            for k in order[rank < 3].tolist():
                corridor = int(pairs.corridor[k])
                entry = (corridor, 1 if upper[k] else -1, int(lost[k]), pairs.factor[k], limit[k], not self._strict)
                if entry not in held and over[k] > worst.get(corridor, (-INF,))[0]:
                    worst[corridor] = over[k], entry
        return found + [entry for _, entry in worst.values()]

    def _add(self, limits: list[Limit], step: Steps) -> bool:
        held = set(self._limits)
        if not (new := [limit for limit in limits if limit not in held]):
            return False
        topology, sensitivity = self._topology, self._topology.sensitivity
        self._limits += new
        self._table = np.array(self._limits, float).T
        corridor, sign, _, _, limit, wish = self._table
        self._scale = sign * np.abs(topology.gain[corridor.astype(int)])
        self._limit, self._wish = limit * self._scale, wish > 0
        reserve = self._reserve * np.abs(self._limit) + _SAFE_PU
        self._aim = self._limit - reserve
        self._last_bound = np.r_[self._last_bound, np.full(len(new), self._solves)]

        fresh = slice(-len(new), None)
        per_bus = np.array(
            [sensitivity(k) + f * sensitivity(lost) if f else sensitivity(k) for k, _, lost, f, *_ in new]
        )
        slopes = step.levers.slopes(per_bus * self._scale[fresh, None], self._backward)
        slopes[np.abs(slopes) < 1e-8] = 0.0
        rows, is_wish = self._add_rows(slopes), self._wish[fresh]
        self._rows, self._slopes = np.r_[self._rows, rows], np.vstack([self._slopes, slopes])
        self._add_slacks(rows, -1.0, reserve[fresh], _RESERVE_USED)
        self._add_slacks(rows[is_wish], -1.0, INF, 3 * _RESERVE_USED)
        price = self._price[corridor[fresh][~is_wish].astype(int)]
        self._overloads = np.r_[self._overloads, self._add_slacks(rows[~is_wish], -1.0, INF, _OVERLOAD * price)]
        return True

    def _add_rows(self, slopes: Floats) -> Ints:
        rows = self._program.add_rows(len(slopes), -INF, INF)
        self._program.add_entries(rows[:, None], self._moves, np.hstack([slopes, -slopes]))
        return rows

    def _add_slacks(self, rows: Ints, sign: float, most: float | Floats, cost: float | Floats) -> Ints:
        columns = self._program.add_columns(len(rows), 0, most, cost)
        self._program.add_entries(rows, columns, sign)
        return columns

    def _values(self, flow: Floats) -> Floats:
        corridor, _, lost, factor, _, _ = self._table
        return self._scale * (flow[corridor.astype(int), 0] + factor * flow[lost.astype(int), 0])
