"""The few limits that no dispatch keeps together, found by a small LP on distribution factors.

The operation LP sheds load in all congested parts of the grid at once, and the cut of its duals lets help in one part
make up for another. Here each part gets its own.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..clock import Clock
from ..flows.steps import Controls, Steps
from ..flows.topology import Topology
from ..nodal.network import Network
from ..problem.grid import Floats, Ints
from ..problem.study import Study
from ..solver import INF, Program

_SIGNIFICANT = 2e-3  # of the largest multiplier; the costs that steer the operation LP give smaller ones
_MOST_NEW = 120
_MOST_KEPT = 60
_CLEAR = 1e-5  # as a share of the ratings


def binding_limits(network: Network) -> Ints:
    """The limits that the last solution of an LP pays for. Each is twice its corridor, plus 1 for the upper one."""
    worth = network.program.reduced_costs[network.flow]
    order = np.argsort(-np.abs(worth), kind="stable")[:_MOST_NEW]
    order = order[np.abs(worth[order]) > _SIGNIFICANT * np.abs(worth).max(initial=0)]
    return 2 * order + (worth[order] < 0)


def nodal_duals(network: Network) -> tuple[Floats, Floats]:
    """Of the LP that was last solved: each bus's price, and the weight on each corridor's limits."""
    duals, corridors = network.program.duals, network.corridors
    price, gain = duals[network.balance], corridors.total(network.circuits * corridors.gain)
    return price, -duals[network.law] * np.sqrt(corridors.x_pu) - gain * (corridors.incidence @ price)


class Conflicts:
    """Remembers the limits that have been in a conflict, since they are likely to be in the next plan's."""

    def __init__(self, study: Study, clock: Clock) -> None:
        self._study, self._clock, self._controls = study, clock, Controls(study.grid)
        self._known: dict[int, None] = {}  # the latest last

    def find(self, condition: int, circuits: Ints, suspects: Ints) -> Iterator[tuple[Floats, Floats]]:
        """Among the known limits and the `suspects`, worst first, in the form of `nodal_duals`. Losses are left out."""
        limits = np.union1d(np.array(list(self._known)[-_MOST_KEPT:], int), suspects).astype(int)
        if not len(limits):
            return
        topology = Topology(self._study.grid, circuits)
        corridor, sign = limits // 2, 2 * (limits % 2) - 1
        step = Steps.of(self._controls, self._study.timeline.single(condition), circuits, False)
        low, high = topology.limits(step.rating)
        most = sign * np.where(sign > 0, high[corridor, 0], low[corridor, 0])
        limits, corridor, sign, most = (values[np.isfinite(most)] for values in (limits, corridor, sign, most))
        per_bus = sign[:, None] * topology.sensitivities(corridor)
        members, n_bus = self._controls.island_rows(topology), len(step.load)
        slopes = self._controls.slopes(np.vstack([per_bus, members]), np.zeros(len(self._controls.links), bool))
        slopes[np.abs(slopes) < 1e-9] = 0.0

        program = Program(self._clock)
        program.set_options(presolve="off")
        setting, overload = (
            program.add_columns(len(step.low), step.low[:, 0], step.high[:, 0]),
            program.add_columns(1, 0, INF, 1.0),
        )
        room = most - sign * topology.flows(-step.load)[corridor, 0]
        rows = program.add_rows(len(limits), -INF, room, (overload, -np.maximum(np.abs(most), 1e-3)))
        balance = program.add_rows(len(members), *np.tile(members[:, :n_bus] @ step.load[:, 0], (2, 1)))
        program.add_entries(np.r_[rows, balance][:, None], setting, slopes)
        for side in (1.0, -1.0):  # an island that cannot balance is a conflict of its own
            program.add_entries(balance, program.add_columns(len(balance), 0, INF, 1e3), side)

        while program.solve() and program.objective > _CLEAR:
            duals = program.duals
            weight = np.where(duals[rows] < -1e-12, -duals[rows], 0.0)
            price, pull = (duals[balance] @ members - weight @ per_bus)[:n_bus], np.zeros(len(topology.gain))
            np.add.at(pull, corridor, sign * weight)
            for limit in limits[weight > 0].tolist():
                self._known[limit] = self._known.pop(limit, None)
            yield price, pull
            if not weight.any():
                return
            program.set_row_bounds(rows[[(weight * np.maximum(np.abs(most), 1e-3)).argmax()]], -INF, INF)
