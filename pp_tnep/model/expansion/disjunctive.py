"""The network of one operating state in the MILP, where binaries decide which circuits obey the voltage law."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..nodal.interfaces import InterfaceRows
from ..nodal.network import add_transfers, add_voltage_law, link_limits
from ..problem.corridors import corridors_of
from ..problem.grid import Floats, Grid, Ints, Mask
from ..solver import INF, Program
from .big_m import Reach, open_spans

_LARGEST = 1e4  # times the likely reach; beside a larger big-M, the solver loses sight of the flows


@dataclass(frozen=True)
class Rungs:
    """Circuits that may be in service. A branch's rungs form a ladder: each is on only if the one before it is."""

    branch: Ints  # the rungs of one branch stand together, lowest first
    switch: Ints  # the column that is 1 when the rung is on
    step: Ints  # the circuits that it adds
    is_tail: Mask  # its column counts all the circuits above the ladder, and they are spared the voltage law

    def only(self, keep: Mask) -> Rungs:
        return Rungs(self.branch[keep], self.switch[keep], self.step[keep], self.is_tail[keep])

    @property
    def first(self) -> Mask:
        return np.diff(self.branch, prepend=-1) != 0

    @property
    def circuits(self) -> Ints:
        """The ladder's circuits in service when this rung is the highest that is on."""
        running = np.cumsum(self.step)
        return running - (running - self.step)[self.first][np.cumsum(self.first) - 1]


class DisjunctiveNetwork:
    """Each ladder is written as the convex hull of its choices, which is tighter and smaller than one big-M a circuit.

    With z = 1 on the highest rung that is on, the corridor's u splits into a part for each rung, and a rest:

        low * z <= part <= high * z                      each rung; the ladder carries circuits * gain * part
        Low * (1 - on) <= u - sum(parts) <= High * (1 - on)      each ladder, `on` being its first rung

    A limit that is infinite, or too large for the solver, is left out, which is a relaxation.
    """

    def __init__(
        self,
        program: Program,
        grid: Grid,
        balance: Ints,
        sure: Ints,
        rungs: Rungs,
        emergency: bool,
        reach: Reach,
        shifts: Floats,
        link_pu: Floats | None,
        added: Ints,
    ) -> None:
        self._program, self._grid, self._balance, self._sure = program, grid, balance, sure
        self._corridors = corridors = corridors_of(grid)
        is_free = grid.branches.is_link[rungs.branch] | rungs.is_tail
        self._free = rungs.only(is_free)
        self._add_transfers(emergency, reach, link_pu)
        self._rungs = rungs = rungs.only(~is_free)
        self._corridor = corridors.of_branch[rungs.branch]

        is_sure = corridors.total(sure.astype(float)) > 0
        is_open = (np.bincount(self._corridor, minlength=len(corridors)) > 0) & ~is_sure
        self.live = live = np.flatnonzero(is_sure | is_open)
        self._set_ranges(is_sure, is_open, emergency, reach, shifts)

        self.flow = np.full(len(corridors), -1)
        low, high = corridors.range(sure, emergency)
        self.angle, self.flow[live], self.law = add_voltage_law(program, grid, live, low[live], high[live], added)
        self._draw(live, self.flow[live], corridors.total(sure * corridors.gain)[live])
        self._add_ladders()
        if grid.interfaces and not emergency:
            self._add_interfaces(InterfaceRows(program, grid.interfaces, sure))
        self.loss = np.full(len(corridors), -1)
        self.lossy = np.zeros(0, int)

    def _set_ranges(self, is_sure: Mask, is_open: Mask, emergency: bool, reach: Reach, shifts: Floats) -> None:
        """The limits on u: for each corridor whatever is built, and for each rung when it is on."""
        corridors, rungs = self._corridors, self._rungs
        unrated = reach.proved_pu / np.where(corridors.share == 0, 1.0, np.abs(corridors.share))
        low, high = corridors.branch_range(emergency)
        low, high = np.maximum(low, -unrated), np.minimum(high, unrated)
        self._low, self._high = np.full(len(corridors), -INF), np.full(len(corridors), INF)
        there = corridors.ac[self._sure[corridors.ac] > 0]
        np.maximum.at(self._low, corridors.of_branch[there], low[there])
        np.minimum.at(self._high, corridors.of_branch[there], high[there])

        built = np.zeros(len(corridors))
        np.maximum.at(built, self._corridor, np.maximum(-low, high)[rungs.branch])
        spans = np.where(is_sure, np.maximum(-self._low, self._high), built) * corridors.x_pu + shifts
        big = (open_spans(self._grid, is_sure, is_open, spans) + shifts[is_open]) / corridors.x_pu[is_open]
        self._low[is_open], self._high[is_open] = -big, big
        self._low, self._high = _usable(self._low, reach), _usable(self._high, reach)
        self._rung_low = _usable(np.maximum(low[rungs.branch], self._low[self._corridor]), reach)
        self._rung_high = _usable(np.minimum(high[rungs.branch], self._high[self._corridor]), reach)
        self.top = _usable(np.where(is_sure, np.maximum(-self._low, self._high), np.minimum(built, self._high)), reach)
        self.likely_top = np.minimum(self.top, reach.likely_pu)

    def _draw(self, corridor: Ints, columns: Ints, gain: Floats) -> None:
        self._program.add_entries(self._balance[self._corridors.start[corridor]], columns, -gain)
        self._program.add_entries(self._balance[self._corridors.end[corridor]], columns, gain)

    def _add_ladders(self) -> None:
        program, rungs, corridor = self._program, self._rungs, self._corridor
        first = rungs.first
        self._part = part = program.add_columns(
            len(first), np.minimum(self._rung_low, 0), np.maximum(self._rung_high, 0)
        )
        self._draw(corridor, part, rungs.circuits * self._corridors.gain[rungs.branch])
        below = np.flatnonzero(~first) - 1
        ladder = np.cumsum(first) - 1
        for own, whole, side in ((self._rung_low, self._low, -1.0), (self._rung_high, self._high, 1.0)):
            own, slack = _finite(side * own)
            rows = program.add_rows(len(part), -INF, slack, (part, side), (rungs.switch, -own))
            program.add_entries(rows[below], rungs.switch[below + 1], own[below])
            limit, slack = _finite(side * whole[corridor[first]])
            terms = (self.flow[corridor[first]], side), (rungs.switch[first], limit)
            program.add_entries(program.add_rows(len(limit), -INF, limit + slack, *terms)[ladder], part, -side)

    def _add_transfers(self, emergency: bool, reach: Reach, link_pu: Floats | None) -> None:
        """Links and tails: `low * circuits <= flow <= high * circuits`, for the sure links and for each rung."""
        program, grid, links, rungs = self._program, self._grid, self._corridors.links, self._free
        low, high = grid.branches.limits(emergency)
        sent_surely = add_transfers(
            program, grid, self._balance, links, *link_limits(grid, self._sure, emergency, link_pu)
        )
        low, high = (
            _usable(np.clip(limit[rungs.branch], -reach.proved_pu, reach.proved_pu) * rungs.step, reach)
            for limit in (low, high)
        )
        unlimited = np.full(len(low), INF)
        forward, backward = add_transfers(program, grid, self._balance, rungs.branch, -unlimited, unlimited)
        for sent, limit in ((forward, high), (backward, -low)):
            most, slack = _finite(np.maximum(limit, 0))
            program.add_rows(len(sent), -INF, slack, (sent, 1.0), (rungs.switch, -most))
        self._free_top = np.maximum(-low, high)
        self._transfers = np.r_[links, rungs.branch], np.hstack([sent_surely, (forward, backward)])

    def _add_interfaces(self, rows: InterfaceRows) -> None:
        corridors, rungs, (branches, (forward, backward)) = self._corridors, self._rungs, self._transfers
        there = corridors.ac[self._sure[corridors.ac] > 0]
        rows.count(there, self.flow[corridors.of_branch[there]], (self._sure * corridors.share)[there])
        rows.count(rungs.branch, self._part, rungs.circuits * corridors.share[rungs.branch])
        rows.count(branches, forward, 1.0)
        rows.count(branches, backward, -1.0)
        for each in (rungs, self._free):
            rows.widen(each.branch, each.switch, each.step)

    def add_losses(self, linear: bool = False) -> None:
        """Half of each corridor's loss at either end. It is at most that of full circuits, unless `linear`."""
        program, corridors, rungs = self._program, self._corridors, self._rungs
        self._sure_curvature = corridors.total(self._sure * corridors.curvature)
        self._rung_curvature = corridors.curvature[rungs.branch]
        most = self._sure_curvature + np.bincount(self._corridor, rungs.step * self._rung_curvature, len(corridors))
        self.lossy = lossy = np.flatnonzero(most > 0)
        self.loss[lossy] = program.add_columns(
            len(lossy), *((-INF, INF) if linear else (0, most[lossy] * self.top[lossy] ** 2))
        )
        for bus in (corridors.start, corridors.end):
            program.add_entries(self._balance[bus[lossy]], self.loss[lossy], -0.5)
        factor = self._grid.branches.loss_factor[self._free.branch]
        tails = self._free.only(factor > 0)
        full, slack = _finite(factor[factor > 0] * self._free_top[factor > 0] ** 2)
        lost = program.add_columns(len(tails.branch), 0, INF)
        program.add_rows(len(lost), -INF, slack, (lost, 1.0), (tails.switch, -full))
        for bus in (self._grid.branches.start, self._grid.branches.end):
            program.add_entries(self._balance[bus[tails.branch]], lost, -0.5)
        if not linear:
            unbuilt = lossy[(self._sure_curvature[lossy] == 0) & np.isfinite(self.top[lossy])]
            rows = self._rows_by_corridor(unbuilt, program.add_rows(len(unbuilt), -INF, 0, (self.loss[unbuilt], 1.0)))
            on = rows >= 0
            full = (rungs.step * self._rung_curvature)[on] * self.top[self._corridor[on]] ** 2
            program.add_entries(rows[on], rungs.switch[on], -full)

    def add_tangents(self, which: Ints, point: Floats, exact: bool = False) -> Ints:
        """`loss >= curvature * (2 * point * u - point**2)`, with the curvature of the circuits that are on."""
        program, rungs, sure = self._program, self._rungs, self._sure_curvature[which]
        constant = -sure * point**2
        added = program.add_rows(
            len(which),
            constant,
            constant if exact else INF,
            (self.loss[which], 1.0),
            (self.flow[which], -2 * sure * point),
        )
        rows = self._rows_by_corridor(which, added)
        on = rows >= 0
        at = np.zeros(len(self._corridors))
        at[which] = point
        at = at[self._corridor]
        program.add_entries(rows[on], self._part[on], (-2 * at * rungs.circuits * self._rung_curvature)[on])
        program.add_entries(rows[on], rungs.switch[on], (at**2 * rungs.step * self._rung_curvature)[on])
        return added

    def missed_losses(self, values: Floats) -> tuple[Floats, Floats]:
        """On each lossy corridor of an integer solution: u, and how far the loss is under the true one."""
        on = np.rint(values[self._rungs.switch]) * self._rungs.step * self._rung_curvature
        curvature = (self._sure_curvature + np.bincount(self._corridor, on, len(self._corridors)))[self.lossy]
        flow = values[self.flow[self.lossy]]
        return flow, curvature * flow**2 - values[self.loss[self.lossy]]

    def basic_start(self) -> tuple[Ints, Ints]:
        """As `Network.basic_start`, with nothing built."""
        others = np.delete(np.arange(self._grid.n_bus), self._grid.first_buses(self._sure))
        return np.r_[self.angle[others], self.flow[self.live]], np.r_[self._balance[others], self.law]

    def _rows_by_corridor(self, which: Ints, rows: Ints) -> Ints:
        """For each rung, its corridor's row, or -1."""
        row_of = np.full(len(self._corridors), -1)
        row_of[which] = rows
        return row_of[self._corridor]


def _usable(limit: Floats, reach: Reach) -> Floats:
    return np.where(np.abs(limit) > _LARGEST * reach.likely_pu, np.copysign(INF, limit), limit)


def _finite(limit: Floats) -> tuple[Floats, Floats]:
    """A limit as a coefficient, and the slack that lifts its row where there is none."""
    endless = np.isinf(limit)
    return np.where(endless, 0.0, limit), np.where(endless, INF, 0.0)
