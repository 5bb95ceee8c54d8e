"""HVDC links that are set anew after an outage, where that changes no balance: two columns for each, and no more.

That holds for a link that loses nothing and has both ends in one island. Any other takes a `Recourse`, which is ten
times slower.
"""

from __future__ import annotations

import numpy as np

from ..flows.steps import Steps
from ..flows.topology import Topology
from ..problem.grid import Floats, Ints, Mask
from ..sifting import Columns, Rows, Sparse
from .segments import ENDLESS_PU, Segments, Variables
from .setting import Setting

_STILL_PU = 1e-9


def movable_links(topology: Topology, steps: Steps) -> tuple[Mask, Mask]:
    """By link: whether it can move while no unit does, and whether it then changes no island's balance."""
    grid, links = topology.grid, steps.controls.links
    start, end = grid.branches.start[links], grid.branches.end[links]
    free = np.asarray((steps.link_high > steps.link_low).any(axis=1))
    # The only link to a part of the grid carries that part's surplus, whatever fails.
    while True:
        ends = grid.bus_group[np.array([start, end])]
        alone = free & (np.bincount(ends[:, free].ravel(), minlength=grid.n_bus)[ends] == 1).any(axis=0)
        if not alone.any():
            return free, free & (topology.island[start] == topology.island[end]) & (grid.branches.link_loss[links] == 0)
        free = free & ~alone


class InnerLinks:
    """What all steps have in common."""

    def __init__(self, variables: Variables, segments: Segments, steps: Steps, inner: Mask, n_outage: int) -> None:
        self.variables, self.n_outage = variables.links[inner], n_outage
        self.to_ports = variables.to_ports[:, self.variables].toarray()
        self.low, self.high = steps.link_low[inner].T, steps.link_high[inner].T
        self.intact = segments.to_variables[self.variables].tocoo()


class Resets:
    """One step's. The columns are outages x links x (up, down), and only outages that have rows may move."""

    def __init__(self, links: InnerLinks, column: int, intact: Setting, cost: float, similar: Resets | None) -> None:
        self._links, self._intact, count = links, intact, len(links.variables)
        self._range = [limit[column] - intact.anchor[links.variables] for limit in (links.low, links.high)]
        size = 2 * count * links.n_outage
        self.columns = Columns(np.full(size, cost), np.zeros(size), np.zeros(size))
        self._status = np.zeros((links.n_outage, count), np.int8)
        self._outages, self.rows = np.zeros(0, int), list[Rows]()
        if similar and len(similar.columns.cost) == size:
            self.columns.price, self.columns.basic, self._status = (
                similar.columns.price,
                similar.columns.basic,
                similar._statuses(),
            )

    def _statuses(self) -> Ints:
        status = self._status.copy()
        if self.rows:
            status[self._outages] = self.rows[0].status.reshape(len(self._outages), -1)
        return status

    def term(self, outage: Ints, slope: Floats) -> Sparse:
        """In limits after these outages, with these slopes in the ports."""
        links, row = self._links, np.flatnonzero(outage >= 0)
        width = 2 * len(links.variables)
        if not np.array_equal(outages := np.unique(outage[row]), self._outages):
            self._open(outages)
        value = (slope[row] @ links.to_ports)[:, :, None] * [1.0, -1.0]
        return Sparse(
            self.columns,
            len(outage),
            row.repeat(width),
            (outage[row, None] * width + np.arange(width)).ravel(),
            value.ravel(),
        )

    def _open(self, outages: Ints) -> None:
        """`low <= intact flow + up - down <= high`."""
        links, columns, count = self._links, self.columns, len(self._links.variables)
        self._status, self._outages, self.rows = self._statuses(), outages, []
        own = (outages[:, None] * 2 * count + np.arange(2 * count)).ravel()
        columns.kept = np.zeros(len(columns.cost), bool)
        columns.kept[own] = True
        columns.upper, columns.basic = ENDLESS_PU * columns.kept, columns.basic & columns.kept
        if n_row := len(outages) * count:
            moves = Sparse(columns, n_row, np.arange(n_row).repeat(2), own, np.tile([1.0, -1.0], n_row))
            row = (np.arange(0, n_row, count)[:, None] + links.intact.row).ravel()
            before = Sparse(
                self._intact.columns,
                n_row,
                row,
                *(np.tile(x, len(outages)) for x in (links.intact.col, links.intact.data)),
            )
            self.rows = [Rows([moves, before], *(np.tile(limit, len(outages)) for limit in self._range[::-1]))]
            self.rows[0].status = self._status[outages].ravel()

    @property
    def moves(self) -> Floats:
        """Outages x links, with a last row for the intact grid."""
        value = self.columns.value
        return np.concatenate([value[::2] - value[1::2], np.zeros(len(self._links.variables))]).reshape(
            self._links.n_outage + 1, -1
        )

    def ports(self, outage: Ints) -> Floats:
        """What they add to the ports after each of these outages."""
        return self.moves[outage] @ self._links.to_ports.T

    def effects(self, outage: Ints, slope: Floats) -> Floats:
        return ((slope @ self._links.to_ports) * self.moves[outage]).sum(axis=1)

    def settings(self) -> dict[int, Floats]:
        """The variables after each outage that moves a link."""
        moves, found = self.moves, {}
        moved = np.flatnonzero(np.abs(moves).max(axis=1) > _STILL_PU).tolist()
        values = self._intact.values if moved else np.zeros(0)
        for outage in moved:
            found[outage] = values.copy()
            found[outage][self._links.variables] += moves[outage]
        return found
