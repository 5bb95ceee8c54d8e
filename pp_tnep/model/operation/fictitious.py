"""Villasana and Garver's LP: a fictitious network carries what the real one cannot."""

from __future__ import annotations

import numpy as np

from ..problem.grid import Floats, Ints
from ..problem.study import Study
from ..solver import INF
from .lp import TOLERANCE_PU, Operation
from .network import add_transfers

_SHED_PENALTY = 1e3  # against 1 for a pu carried by a typical candidate
_SPILL_PENALTY = 1e4
_NUDGE = 1e-2


def capacity_pu(study: Study, reach_pu: float) -> Floats:
    """What one circuit of each candidate can carry. An unrated one counts as able to carry `reach_pu`."""
    branches, which = study.grid.branches, study.candidates.branch
    return np.minimum(np.maximum(-branches.min_flow_pu[which], branches.max_flow_pu[which]), max(reach_pu, 1e-3))


class Fictitious(Operation):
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

    def carry(self, room: Ints, cost: Floats) -> Floats | None:
        """The fictitious flow beside each candidate, if `room` more circuits may be built at `cost` each.

        None where even the fictitious network does not help.
        """
        self.offer(room, cost)
        if not self.solve(TOLERANCE_PU, enough=TOLERANCE_PU):
            return None
        carried = self.carried()
        return None if carried.max(initial=0) <= TOLERANCE_PU and self.missing() else carried

    def offer(self, room: Ints, cost: Floats) -> Floats:
        """Returns the price of a fictitious flow beside each candidate."""
        top = room * self.capacity_pu
        price = np.maximum(cost / np.maximum(self.capacity_pu, 1e-9) / self._typical, 1e-3)
        changed = np.arange(len(top))
        if self._offer is not None:
            changed = np.flatnonzero((top != self._offer[0]) | (price != self._offer[1]))
        self._offer = top, price
        if len(changed):
            copies = 2 * len(self._flows)
            columns = np.concatenate([flows[:, changed].ravel() for flows in self._flows])
            self.program.set_bounds(columns, 0, np.tile(top[changed], copies))
            self.program.set_costs(columns, np.tile(price[changed], copies))
        return price

    def carried(self) -> Floats:
        return np.sum([self.program.values[flows].sum(axis=0) for flows in self._flows], axis=0)

    def missing(self) -> float:
        return self.objective if self.objective > TOLERANCE_PU * 1e-3 else 0.0
