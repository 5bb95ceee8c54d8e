"""Villasana and Garver's LP: a fictitious network carries what the real one cannot."""

from __future__ import annotations

import numpy as np

from ..problem.dispatch import TOLERANCE_PU
from ..problem.grid import Floats, Ints
from ..problem.study import Study
from ..solver import INF
from .lp import NodalLp
from .network import add_transfers

_SHED_PENALTY = 1e3  # against 1 for a pu carried by a typical candidate
_SPILL_PENALTY = 1e4
_NUDGE = 1e-2
_LEAST_USE = 0.1  # of its rating, that a new circuit is taken to carry either way


def capacity_pu(study: Study, reach_pu: float) -> Floats:
    """What one circuit of each candidate can carry. An unrated one counts as able to carry `reach_pu`."""
    branches, which = study.grid.branches, study.candidates.branch
    return np.minimum(np.maximum(-branches.min_flow_pu[which], branches.max_flow_pu[which]), max(reach_pu, 1e-3))


class Fictitious(NodalLp):
    """Beside each candidate runs a branch free of the voltage law, priced at the candidate's cost per MW."""

    def _add_objective(self) -> None:
        program, injections = self.program, self.injections
        self._flows: list[Ints] = []
        self._offer: tuple[Floats, Floats] | None = None
        self.capacity_pu = capacity_pu(self.study, injections.condition.sheddable_pu.sum())
        per_pu = self.study.candidates.cost / np.maximum(self.capacity_pu, 1e-9)
        self._typical = float(np.median(per_pu[per_pu > 0])) if per_pu.any() else 1.0
        self._penalty = _SHED_PENALTY * float(np.clip(per_pu.max(initial=0) / self._typical / 100, 1, 100))
        self._over = program.add_columns(1, 0, INF, self._penalty)
        program.add_entries(injections.add_total(injections.shed, self.shed_limit_pu), self._over, -1.0)
        program.set_costs(injections.spill, _SPILL_PENALTY / _SHED_PENALTY * self._penalty)
        self._set_nudge(_NUDGE)

    def _add_network(self, circuits: Ints, emergency: bool, after_outage: bool) -> None:
        super()._add_network(circuits, emergency, after_outage)
        which, closed = self.study.candidates.branch, np.zeros(len(self.study.candidates))
        flows = np.array(add_transfers(self.program, self.study.grid, self.networks[-1].balance, which, closed, closed))
        self._flows.append(flows)
        for columns, direction in zip(flows, (1.0, -1.0), strict=True) if self._interfaces and not after_outage else ():
            assert self._interfaces
            self._interfaces.count(which, columns, direction)
            self._interfaces.widen(which, columns, 1 / np.maximum(self.capacity_pu, 1e-9))
        self._offer = None

    def carry(self, room: Ints, cost: Floats, by_angles: bool = False) -> Floats | None:
        """The fictitious flow beside each candidate, if `room` more circuits may be built at `cost` each.

        With `by_angles`, the price is per MW that a circuit would take at the last solution, not per MW of its rating.
        None where even the fictitious network does not help.
        """
        if by_angles and not self.solved:
            self.carry(room, cost)
        self.offer(room, cost, self._use() if by_angles and self.solved else 1.0)
        if not self.solve(TOLERANCE_PU, enough=TOLERANCE_PU):
            return None
        carried = self.carried()
        return None if carried.max(initial=0) <= TOLERANCE_PU and self.missing() else carried

    def usable_pu(self) -> Floats:
        """What one more circuit of each candidate would carry at the angles of the last solution."""
        return self.capacity_pu * self._use().max(axis=0)

    def _use(self) -> Floats:
        """Forward and backward, the share of each candidate's capacity that the angles would drive through it."""
        study, network, which = self.study, self.networks[0], self.study.candidates.branch
        branches, angle = study.grid.branches, self.program.values[network.angle]
        start, end = branches.start[which], branches.end[which]
        island = study.grid.islands((network.circuits > 0) & ~branches.is_link)
        driven = (island[start] == island[end]) & ~branches.is_link[which]
        driven &= ~np.isin(which, study.corridors.shifter_branch)
        flow = (angle[start] - angle[end] - branches.shift_rad[which]) / np.where(driven, branches.x_pu[which], 1.0)
        share = np.outer([1, -1], flow / np.maximum(self.capacity_pu, 1e-9))
        return np.where(driven, np.clip(share, _LEAST_USE, 1), 1.0)

    def offer(self, room: Ints, cost: Floats, use: Floats | float = 1.0) -> Floats:
        """Returns the price of a fictitious flow beside each candidate, at full `use`."""
        top = room * self.capacity_pu
        price = np.maximum(cost / np.maximum(self.capacity_pu, 1e-9) / self._typical, 1e-3)
        prices, changed = np.broadcast_to(price / use, (2, len(top))), np.arange(len(top))
        if self._offer is not None:
            changed = np.flatnonzero((top != self._offer[0]) | (prices != self._offer[1]).any(axis=0))
        self._offer = top, prices
        if len(changed):
            columns = np.concatenate([flows[:, changed].ravel() for flows in self._flows])
            self.program.set_bounds(columns, 0, np.tile(top[changed], 2 * len(self._flows)))
            self.program.set_costs(columns, np.tile(prices[:, changed].ravel(), len(self._flows)))
        return price

    def carried(self) -> Floats:
        return np.sum([self.program.values[flows].sum(axis=0) for flows in self._flows], axis=0)

    def missing(self) -> float:
        return self.objective if self.objective > TOLERANCE_PU * 1e-3 else 0.0
