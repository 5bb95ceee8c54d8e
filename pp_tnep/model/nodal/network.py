"""The DC network inside an operation LP, whose circuits are switched in place."""

from __future__ import annotations

import numpy as np

from ..problem.corridors import corridors_of
from ..problem.grid import Floats, Grid, Ints
from ..problem.study import Condition
from ..solver import INF, Program


def add_voltage_law(
    program: Program, grid: Grid, which: Ints, low: Floats, high: Floats, added: Ints
) -> tuple[Ints, Ints, Ints]:
    """`x * u = angle[start] - angle[end] - shift` on the corridors `which`. Returns the angles, u and the rows.

    `added` are the columns of `Injections.shift`.
    """
    corridors = corridors_of(grid)
    free = np.full(grid.n_bus, INF)
    free[grid.reference_buses] = 0.0  # left free, it picks up rounding noise that can derail the dual simplex
    angle = program.add_columns(grid.n_bus, -free, free)
    flow = program.add_columns(len(which), low, high)
    # Halfway between radians and power: short lines magnify neither the tolerance nor the coefficients much.
    scale = 1 / np.sqrt(corridors.x_pu[which])
    shift = corridors.shift_rad[which] * scale
    rows = program.add_rows(
        len(which),
        shift,
        shift,
        (angle[corridors.start[which]], scale),
        (angle[corridors.end[which]], -scale),
        (flow, -corridors.x_pu[which] * scale),
    )
    place = np.searchsorted(which, corridors.shifters)
    there = np.isin(corridors.shifters, which)
    program.add_entries(rows[place[there]], added[:, there], np.outer([-1, 1], scale[place[there]]))
    return angle, flow, rows


def add_transfers(
    program: Program, grid: Grid, balance: Ints, branches: Ints, low: Floats, high: Floats
) -> tuple[Ints, Ints]:
    """Flows free of the voltage law, one each way: `sent` leaves a bus and `(1 - link_loss) * sent` arrives."""
    start, end = balance[grid.branches.start[branches]], balance[grid.branches.end[branches]]
    delivered = 1 - grid.branches.link_loss[branches]
    forward = program.add_columns(len(branches), np.maximum(low, 0), np.maximum(high, 0))
    backward = program.add_columns(len(branches), np.maximum(-high, 0), np.maximum(-low, 0))
    for sent, sender, receiver in ((forward, start, end), (backward, end, start)):
        program.add_entries(sender, sent, -1.0)
        program.add_entries(receiver, sent, delivered)
    return forward, backward


def scaled_limit(limit: Floats, circuits: Ints) -> Floats:
    """The limit on several circuits together. No circuits carry nothing, even of an unlimited kind."""
    return np.where(circuits > 0, limit, 0.0) * circuits


def link_limits(
    grid: Grid, circuits: Ints, emergency: bool, schedule_pu: Floats | None, rating: Floats | None = None
) -> tuple[Floats, Floats]:
    """For each link, the limits on all its circuits together."""
    links = corridors_of(grid).links
    low, high = (limit[links] for limit in grid.branches.limits(emergency, rating))
    if schedule_pu is not None:
        low, high = (np.where(np.isnan(schedule_pu), limit, schedule_pu) for limit in (low, high))
    return scaled_limit(low, circuits[links]), scaled_limit(high, circuits[links])


class Network:
    """One topology under a dispatch.

    A corridor draws `gain * u + loss / 2` from its start and `-gain * u + loss / 2` from its end. Its loss is
    `curvature * u**2`, which an LP cannot hold, so it stands there as

        curvature * (2 * point * u - point**2  +  excess  +  correction):

    the tangent at `point`; a variable that further tangents hold up, on the corridors that have any; and a constant
    for what those two miss. All three are zero until a `Losses` object moves them.
    """

    def __init__(
        self, program: Program, grid: Grid, balance: Ints, circuits: Ints, emergency: bool, added: Ints
    ) -> None:
        self.program, self.grid, self.balance, self.emergency = program, grid, balance, emergency
        self.corridors = corridors = corridors_of(grid)
        self.circuits = circuits.copy()
        self.curvature = corridors.total(circuits * corridors.curvature)
        self.point, self.correction = np.zeros((2, len(corridors)))
        self.excess = np.full(len(corridors), -1)
        self._start_row, self._end_row = balance[corridors.start], balance[corridors.end]

        everywhere = np.arange(len(corridors))
        self.angle, self.flow, self.law = add_voltage_law(
            program, grid, everywhere, *corridors.range(circuits, emergency), added
        )
        self._gain = corridors.total(circuits * corridors.gain)
        program.add_entries(self._start_row, self.flow, -self._gain)
        program.add_entries(self._end_row, self.flow, self._gain)
        self._schedule_pu: Floats | None = None
        self._rating: Floats | None = None
        self.forward, self.backward = add_transfers(program, grid, balance, corridors.links, *self._link_limits())
        self._links_directed = False

    def basic_start(self) -> tuple[Ints, Ints]:
        """Columns to make basic, and rows to make binding, for a first basis that is a plain power flow."""
        others = np.delete(np.arange(self.grid.n_bus), self.grid.first_buses(self.circuits))
        return np.r_[self.angle[others], self.flow], np.r_[self.balance[others], self.law]

    def set_circuits(self, circuits: Ints) -> None:
        changed = np.flatnonzero(circuits != self.circuits)
        self.circuits[changed] = circuits[changed]
        touched = set(self.corridors.of_branch[changed].tolist())
        if -1 in touched or self._links_directed:
            touched.discard(-1)
            self._open_links()
        if not touched:
            return
        which = sorted(touched)
        low, high = self.corridors.branch_range(self.emergency, self._rating)
        lower, upper = [], []
        for corridor in which:
            gain = curvature = 0.0
            least, most = -INF, INF
            for branch, its_gain, its_curvature in self.corridors.members[corridor]:
                if count := circuits.item(branch):
                    gain += count * its_gain
                    curvature += count * its_curvature
                    least, most = max(least, low.item(branch)), min(most, high.item(branch))
            self._gain[corridor], self.curvature[corridor] = gain, curvature
            lower.append(least)
            upper.append(most)
        self.program.set_bounds(self.flow[which], lower, upper)
        self.write_coefficients(which)

    def set_emergency(self, emergency: bool) -> None:
        if emergency != self.emergency:
            self.emergency = emergency
            self._set_limits()

    def follow(self, condition: Condition) -> None:
        """Take the condition's ratings, and its schedules of links."""
        rerated, rescheduled = condition.rating is not self._rating, condition.link_pu is not self._schedule_pu
        self._rating, self._schedule_pu = condition.rating, condition.link_pu
        if rerated:
            self._set_limits()
        elif rescheduled:
            self._open_links()

    def _set_limits(self) -> None:
        self.program.set_bounds(self.flow, *self.corridors.range(self.circuits, self.emergency, self._rating))
        self._open_links()

    def write_coefficients(self, which: list[int]) -> None:
        """Bring the balance rows up to date with these corridors' circuits and tangent points."""
        entries = []
        for corridor in which:
            start, end, flow = self._start_row.item(corridor), self._end_row.item(corridor), self.flow.item(corridor)
            gain, half = self._gain.item(corridor), self.curvature.item(corridor) / 2
            if start == end:
                gain, half = 0.0, 2 * half
            slope = 2 * half * self.point.item(corridor)
            entries += [(start, flow, -gain - slope), (end, flow, gain - slope)]
            if (excess := self.excess.item(corridor)) >= 0:
                entries += [(start, excess, -half), (end, excess, -half)]
        self.program.set_coefficients(entries)

    def add_excess(self, which: Ints, cost: Floats) -> None:
        self.excess[which] = columns = self.program.add_columns(len(which), 0, INF, cost)
        for rows in (self._start_row, self._end_row):
            self.program.add_entries(rows[which], columns, -self.curvature[which] / 2)

    def set_load(self, load_pu: Floats) -> None:
        half = self.curvature * (self.correction - self.point**2) / 2
        n_bus, corridors = self.grid.n_bus, self.corridors
        total = load_pu + np.bincount(corridors.start, half, n_bus) + np.bincount(corridors.end, half, n_bus)
        self.program.set_row_bounds(self.balance, total, total)

    def direct_links(self, values: Floats) -> bool:
        """Keep each link to one direction, where the LP sends both ways to burn power. Says whether it did."""
        if not len(self.forward):
            return False
        forward, backward = values[self.forward], values[self.backward]
        burning = np.minimum(forward, backward) * self.grid.branches.link_loss[self.corridors.links] > 1e-8
        if burning.any():
            self.program.set_bounds(np.where(forward < backward, self.forward, self.backward)[burning], 0, 0)
            self._links_directed = True
        return bool(burning.any())

    def branch_flows(self, values: Floats) -> Floats:
        """The flow on one circuit of each branch."""
        corridors, flows = self.corridors, np.zeros(len(self.circuits))
        flows[corridors.ac] = corridors.share[corridors.ac] * values[self.flow][corridors.of_branch[corridors.ac]]
        sent = values[self.forward] - values[self.backward]
        flows[corridors.links] = sent / np.maximum(self.circuits[corridors.links], 1)
        return np.where(self.circuits > 0, flows, 0.0)

    def _link_limits(self) -> tuple[Floats, Floats]:
        return link_limits(self.grid, self.circuits, self.emergency, self._schedule_pu, self._rating)

    def _open_links(self) -> None:
        low, high = self._link_limits()
        self.program.set_bounds(self.forward, np.maximum(low, 0), np.maximum(high, 0))
        self.program.set_bounds(self.backward, np.maximum(-high, 0), np.maximum(-low, 0))
        self._links_directed = False
