"""The multipliers for a cut against a plan with fractions of circuits, from a small LP on the committed grid's PTDF.

At first each new circuit may carry any flow within its rating. Once its bundle is watched, it carries what the old
circuits beside it do, in the same direction.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..clock import Clock
from ..flows.steps import Controls, Steps
from ..flows.topology import Topology
from ..problem.costs import curtailable, price_steps, typical_price
from ..problem.grid import Floats, Ints
from ..problem.study import Study
from ..solver import INF, Program
from .benders import Multipliers, most_shed_pu, moving_units
from .bundles import Bundles

_FAR_PU = 1e4  # in place of no limit
_TRACE = 1e-6  # of a circuit
_KEPT_CELLS = 4_000_000  # of the grids after outages


class Suspect(NamedTuple):
    """A limit that some real dispatch has come up against."""

    outage: int | None
    corridor: int
    sign: int


class _Transfers(NamedTuple):
    """Columns that each inject `size` at one port and take it out at another. The last port is nowhere."""

    columns: Ints
    into: Ints
    out_of: Ints
    size: Floats


class Relaxation:
    """Of one stage. `shares` are candidates x the columns of `Bundles.counts`, with 0 in the first."""

    def __init__(self, study: Study, bundles: Bundles, clock: Clock) -> None:
        self.study, self.bundles, self.clock, self.controls = study, bundles, clock, Controls(study.grid)
        self._grids: dict[int | None, Topology] = {}
        self._intact = Topology(study.grid, bundles.committed)
        self.follow(np.zeros(bundles.counts.shape))

    def follow(self, shares: Floats) -> None:
        bundles, by_row = self.bundles, np.r_[shares, 0 * shares[:1]][self.bundles.candidate]
        self.row, self.column = np.nonzero(by_row > _TRACE)
        self.share = by_row[self.row, self.column]
        self.left = np.maximum(1 - np.bincount(bundles.bundle[self.row], self.share, len(bundles)), 0)
        self.circuits = bundles.committed.astype(float)
        self.circuits[self.study.candidates.branch] += (shares * (bundles.counts - bundles.counts[:, :1])).sum(axis=1)

    def grid(self, outage: int | None) -> Topology:
        if outage is not None and outage not in self._grids:
            if len(self._grids) * len(self.study.corridors) > _KEPT_CELLS / 8:
                self._grids.clear()
            self._grids[outage] = self._intact.without(self.study.outages[outage])
        return self._intact if outage is None else self._grids[outage]

    @cached_property
    def price_steps(self) -> tuple[Ints, Floats, Floats, Floats]:
        return price_steps(self.study)

    def multipliers(
        self, condition: int, suspects: list[Suspect], batch: int, strictness: float | None = None
    ) -> Iterator[list[Multipliers]]:
        """For the least cost. Each further answer watches one more `batch` of bundles. Suspects after different
        outages share a dispatch.

        With a `strictness` it is for the least overload of the suspects, and that of others weighs so many times that.
        """
        is_priced = strictness is None
        outages = list(dict.fromkeys([None] * is_priced + [each.outage for each in suspects]))
        if len(outages) > 1:
            outages = list(dict.fromkeys([None, *outages]))
        lp = _Lp(self, condition, outages[0], strictness)
        states = [_State(lp, outage, number > 0) for number, outage in enumerate(outages)]
        for state in states:
            own = np.array([each[1:] for each in suspects if each.outage == state.outage], int).reshape(-1, 2)
            state.suspect(*own.T)
        while lp.program.solve():
            values, duals = lp.program.values, lp.program.duals * lp.unit
            found = [state.multipliers(duals) for state in states]
            yield found
            scores = [state.violations(values, each.price) for state, each in zip(states, found, strict=True)]
            worst = np.sort(np.concatenate(scores))[-batch:]
            if not worst[-1] > 0:
                return
            for state, score in zip(states, scores, strict=True):
                state.watch(np.flatnonzero((score >= max(worst[0], 1e-3 * worst[-1])) & (score > 0)))


class _Lp:
    """The dispatch, which all states share."""

    def __init__(self, relaxation: Relaxation, index: int, outage: int | None, strictness: float | None) -> None:
        is_priced = strictness is None
        self.relaxation, self.index, self.is_priced = relaxation, index, is_priced
        study, units = relaxation.study, relaxation.study.grid.units
        self.program = program = Program(relaxation.clock)
        program.set_options(presolve="off")
        self.unit = typical_price(study) if is_priced else 1.0
        self.steps = steps = Steps.of(relaxation.controls, study.timeline.single(index), relaxation.circuits, False)
        if outage is not None:
            steps = steps.after(study.outages[outage], relaxation.circuits)
        low, high = (limit[: len(units), 0].clip(-_FAR_PU, _FAR_PU) for limit in (steps.low, steps.high))
        anchor = np.clip(0, low, high)
        self.fixed = study.grid.units_to_buses @ anchor - steps.load[:, 0]
        unit, (begin, end, price) = np.arange(len(units)), np.outer([-_FAR_PU, _FAR_PU, 0], np.ones(len(units)))
        if is_priced:
            unit, begin, end, price = relaxation.price_steps
            price = price - study.prices.curtailment * curtailable(units, steps.high[: len(units), 0])[unit]
        least, most = (np.clip(limit[unit], begin, end) - np.clip(anchor[unit], begin, end) for limit in (low, high))
        free = np.flatnonzero(most > least)
        columns, bus = (
            program.add_columns(len(free), least[free], most[free], price[free] / self.unit),
            units.bus[unit[free]],
        )
        if most_pu := most_shed_pu(study, outage):
            at = np.flatnonzero(steps.relief[0][:, 0] > 0)
            shed = program.add_columns(len(at), 0, steps.relief[0][at, 0], study.prices.shed * is_priced / self.unit)
            program.add_entries(program.add_rows(1, -INF, most_pu), shed, 1.0)
            columns, bus = np.r_[columns, shed], np.r_[bus, at]
        self.dispatch = _Transfers(columns, bus, np.full(len(bus), -1), np.ones(len(bus)))
        self.penalty = strictness or 10 * max(np.abs(price).max(initial=0), study.prices.shed) / self.unit
        self.overload = program.add_columns(1, -1, INF, float(not is_priced))


class _State:
    def __init__(self, lp: _Lp, outage: int | None, shares_dispatch: bool) -> None:
        self._lp, self.outage, relaxation, program = lp, outage, lp.relaxation, lp.program
        study, controls, bundles = relaxation.study, relaxation.controls, relaxation.bundles
        corridors, branches, failure = study.corridors, study.grid.branches, None
        self._grid, steps = relaxation.grid(outage), lp.steps
        if outage is not None:
            failure = study.outages[outage]
            steps = steps.after(failure, relaxation.circuits)
        tables, cells = bundles.tables(lp.index, failure), (relaxation.row, relaxation.column)
        self._bundle, self._corridor = bundles.bundle[relaxation.row], bundles.corridor[bundles.first]
        self._gain = tables.gain[bundles.first, 0]
        low, high = (limit[cells].clip(-_FAR_PU, _FAR_PU) * relaxation.share for limit in (tables.low, tables.high))
        self._new = program.add_columns(len(low), low, high)
        self._range = np.array([limit[bundles.first, 0] * relaxation.left for limit in (tables.low, tables.high)])
        self._reach = self._range + [np.bincount(self._bundle, limit, len(bundles)) for limit in (low, high)]
        self._is_open = (self._grid.island[corridors.start] == self._grid.island[corridors.end])[self._corridor]
        self._is_open &= np.abs(self._range).min(axis=0) < _FAR_PU

        least, most = (limit[controls.n_unit :, 0].clip(-_FAR_PU, _FAR_PU) for limit in (steps.low, steps.high))
        steered = program.add_columns(len(least), least, most)
        at, shifter = bundles.corridor[relaxation.row], study.grid.n_bus + np.arange(len(corridors.shifters))
        moving = study.grid.units.bus[moving_units(study) & shares_dispatch]
        into = np.r_[corridors.end[at], branches.end[controls.links], shifter, moving]
        out_of = np.r_[corridors.start[at], branches.start[controls.links], np.full(len(shifter) + len(moving), -1)]
        size = np.r_[tables.gain[cells] - self._gain[self._bundle], np.ones(len(into) - len(at))]
        columns = np.r_[self._new, steered, program.add_columns(len(moving))]
        self._transfers = _Transfers(*map(np.concatenate, zip(lp.dispatch, (columns, into, out_of, size), strict=True)))

        self._fixed_flow = self._grid.flows(lp.fixed[:, None])[:, 0]
        members = controls.island_rows(self._grid)
        given = -members[:, : len(lp.fixed)] @ lp.fixed
        self._rows, self._per_port, self._watched = np.zeros(0, int), members[:0], np.zeros(0, int)
        self._add_rows(members, given, given, max(lp.penalty, 1) * 10)

    def _add_rows(self, per_port: Floats, low: Floats, high: Floats, penalty: Floats | float | None) -> Ints:
        program, transfers, padded = self._lp.program, self._transfers, np.c_[per_port, np.zeros(len(per_port))]
        slopes = (padded[:, transfers.into] - padded[:, transfers.out_of]) * transfers.size
        row, column = np.nonzero(np.abs(slopes) > 1e-7)
        rows = program.add_rows(len(per_port), low, high)
        program.add_entries(rows[row], transfers.columns[column], slopes[row, column])
        if penalty is not None:
            for side in (1.0, -1.0):
                program.add_entries(rows, program.add_columns(len(rows), 0, INF, penalty), side)
        self._rows, self._per_port = np.r_[self._rows, rows], np.r_[self._per_port, per_port]
        return rows

    def suspect(self, corridor: Ints, sign: Ints) -> None:
        """Each corridor's tightest bundle in that direction."""
        reach = np.where(sign[:, None] > 0, self._reach[1], -self._reach[0])
        reach[(self._corridor != corridor[:, None]) | ~self._is_open] = np.inf
        found = np.isfinite(reach.min(axis=1, initial=np.inf))
        bundle, first = np.unique(reach.argmin(axis=1)[found], return_index=True)
        self.watch(bundle, None if self._lp.is_priced else sign[found][first])

    def watch(self, bundle: Ints, sign: Ints | None = None) -> None:
        """With a `sign`, in that direction alone, and for the overload that is to be least."""
        if not len(bundle):
            return
        lp, corridor = self._lp, self._corridor[bundle]
        (low, high), rating = self._range[:, bundle] - self._fixed_flow[corridor], self._ratings(bundle)
        per_port = self._grid.sensitivities(corridor)
        if sign is None:
            rows = self._add_rows(per_port, low, high, lp.penalty / (1.0 if lp.is_priced else rating))
        else:
            rows = self._add_rows(per_port, np.where(sign < 0, low, -INF), np.where(sign > 0, high, INF), None)
            lp.program.add_entries(rows, lp.overload, -sign * rating)
        row, cell = np.nonzero(bundle[:, None] == self._bundle)
        lp.program.add_entries(rows[row], self._new[cell], -1.0)
        self._watched, self._is_open[bundle] = np.r_[self._watched, bundle], False

    def _ratings(self, bundle: Ints) -> Floats:
        return np.abs(self._reach[:, bundle]).max(axis=0).clip(1e-3, _FAR_PU)

    def multipliers(self, duals: Floats) -> Multipliers:
        dual, weight = duals[self._rows], np.zeros(len(self._gain))
        weight[self._watched] = -dual[len(dual) - len(self._watched) :]
        return Multipliers(self.outage, (dual @ self._per_port)[: len(self._lp.fixed)], weight, self._gain)

    def violations(self, values: Floats, price: Floats) -> Floats:
        """By bundle, about what watching it would add to the objective."""
        transfers, n_bus, corridors = self._transfers, len(price), self._grid.corridors
        moved, n_port = values[transfers.columns] * transfers.size, self._per_port.shape[1] + 1
        ports = np.bincount(transfers.into % n_port, moved, n_port) - np.bincount(
            transfers.out_of % n_port, moved, n_port
        )
        flow = self._grid.flows((self._lp.fixed + ports[:n_bus])[:, None], ports[n_bus:-1, None])[self._corridor, 0]
        flow -= np.bincount(self._bundle, values[self._new], len(flow))
        over = np.maximum(np.maximum(flow - self._range[1], self._range[0] - flow) - _TRACE, 0) * self._is_open
        return over * (np.abs(corridors.incidence @ price)[self._corridor] + 1e-3 * np.abs(price).max())
