"""The columns of the dispatch LP: each variable's range, cut into segments of one price.

The variables are the `Controls`, then what each bus sheds and spills, and the imbalance of each distributed slack.
The grid sees them through its ports: each bus's injection, each shifter's angle, each link's flow, and the output of
each unit that takes up the change in losses.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..flows.steps import Controls, Steps
from ..problem.costs import kinks_of
from ..problem.dispatch import SPILL_PENALTY
from ..problem.grid import Floats, Ints, Mask
from ..problem.study import Study
from .chords import CHORDS
from .goal import Objective

ENDLESS_PU = 1e6
"""In place of no limit, so that the LP has an optimum before the limits that stop a trade have joined it."""

_UNSCHEDULED = 0.01  # such a variable moves first, but does not trade with another for nothing


class Variables:
    def __init__(self, study: Study) -> None:
        self._study, grid = study, study.grid
        self.controls = controls = Controls(grid)
        self._segments: dict[tuple[Objective, bytes, tuple[int, ...]], Segments] = {}
        n_bus, n_control, units = grid.n_bus, controls.count, grid.units
        self.sharing = np.zeros(0, int) if units.share is None else np.flatnonzero(units.share)
        groups, self.share_group = np.unique(grid.unit_group[self.sharing], return_inverse=True)
        self.shed, self.spill = slice(n_control, n_control + n_bus), slice(n_control + n_bus, n_control + 2 * n_bus)
        self.count = self.spill.stop + len(groups)
        every = np.arange(self.count)
        self.imbalances, self.links = every[self.spill.stop :], every[controls.of_links]
        self.balancing = np.setdiff1d(np.flatnonzero(grid.balancing), self.sharing)
        self.direct = np.r_[every[:n_control][controls.of_shifters], self.links, self.balancing]
        """The controls that are ports, after the buses."""
        self.n_port, bus = n_bus + len(self.direct), np.arange(n_bus)
        self.to_ports = matrix(
            (self.n_port, self.count),
            (units.bus, every[: controls.n_unit], 1.0),
            (grid.branches.start[controls.links], self.links, -1.0),
            (grid.branches.end[controls.links], self.links, 1.0),
            (bus, every[self.shed], 1.0),
            (bus, every[self.spill], -1.0),
            (n_bus + np.arange(len(self.direct)), self.direct, 1.0),
        )
        """As if no link lost anything."""

    def ranges(self, steps: Steps, may_shed: bool) -> tuple[Floats, Floats]:
        """Steps x variables. A unit of a distributed slack stays at its schedule, and moves with the imbalance."""
        low, high = np.zeros((2, len(steps), self.count))
        low[:, : self.shed.start], high[:, : self.shed.start] = steps.low.T, steps.high.T
        if may_shed:
            high[:, self.shed], high[:, self.spill] = (most.T for most in steps.relief)
        low[:, self.sharing] = high[:, self.sharing] = steps.schedule[self.sharing].T
        low[:, self.imbalances], high[:, self.imbalances] = -np.inf, np.inf
        return low.clip(-ENDLESS_PU, ENDLESS_PU, out=low), high.clip(-ENDLESS_PU, ENDLESS_PU, out=high)

    def segments(
        self,
        objective: Objective,
        low: Floats,
        high: Floats,
        anchor: Floats,
        unscheduled: Mask,
        failed: tuple[int, ...],
    ) -> Segments:
        """For these steps. They keep the columns of earlier ones, so that one set soon serves all."""
        key = objective, unscheduled.tobytes(), tuple(np.intersect1d(failed, self.sharing).tolist())
        known, movable = self._segments.get(key), (high > low).any(axis=0)
        if known:
            movable |= known.movable
        falls, rises = (np.asarray(movable & ends.any(axis=0)) for ends in (low < anchor, high > anchor))
        if known and not ((falls & ~known.falls) | (rises & ~known.rises)).any():
            return known
        if known:
            falls, rises = falls | known.falls, rises | known.rises
        self._segments[key] = Segments(self._study, self, objective, falls, rises, unscheduled, failed)
        return self._segments[key]

    def ports(self, values: Floats, load: Floats) -> Floats:
        """Each is a column for each step. The losses of AC circuits are left out."""
        setting = values[: self.shed.start]
        return np.vstack(
            [self.controls.power(setting) + values[self.shed] - values[self.spill] - load, values[self.direct]]
        )


class Segments:
    """A variable's value is its anchor plus its segments. The anchor is where it costs nothing to be.

    Args:
        falls, rises: the variables that may go under their anchor, and over it.
        failed: units that take no share of an imbalance.
    """

    def __init__(
        self,
        study: Study,
        variables: Variables,
        objective: Objective,
        falls: Mask,
        rises: Mask,
        unscheduled: Mask,
        failed: tuple[int, ...] = (),
    ) -> None:
        self._study, self._variables = study, variables
        self.falls, self.rises, self.movable = falls, rises, falls | rises
        units, self._kinks = study.grid.units, kinks_of(study.grid.units)
        share = np.zeros(0) if units.share is None else (units.share * ~np.isin(np.arange(len(units)), failed))
        own = np.arange(variables.count)
        follow = matrix(
            (variables.count, variables.count),
            (own, own, 1.0),
            (variables.sharing, variables.imbalances[variables.share_group], share[variables.sharing]),
        )
        bent, curved = np.zeros((2, variables.count), bool)
        if objective == "cost":
            bent[self._kinks.unit], curved[: len(units)] = True, units.quadratic > 0
            curved[variables.imbalances] = (follow.T @ (bent | curved))[variables.imbalances] > 0
        curved &= falls | rises
        bent &= (falls | rises) & ~curved
        self.curved = np.flatnonzero(curved)
        """Their chords are the last columns."""
        self._curved_units = follow[: len(units)][:, self.curved].tocsr() if len(self.curved) else None
        plain = ~(bent | curved)
        parts: list[tuple[Any, ...]] = [
            (np.flatnonzero(plain & falls), -np.inf, 0.0, 0.0),
            (np.flatnonzero(plain & rises), 0.0, np.inf, 0.0),
            *(self._pieces(unit) for unit in np.flatnonzero(bent).tolist()),
            (np.repeat(self.curved, CHORDS), 0.0, np.inf, 0.0),
        ]
        self.variable, self._start, self._end, steeper = map(
            np.concatenate, zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
        )
        self._origin, count = np.clip(0.0, self._start, self._end), len(self.variable)
        self.chords = slice(count - CHORDS * len(self.curved), count)
        self.to_variables = (follow @ matrix((variables.count, count), (self.variable, np.arange(count), 1.0))).tocsr()
        self.to_ports = (variables.to_ports @ self.to_variables + self._link_losses()).tocsr()
        self.from_ports = self.to_ports.T.tocsr()

        price, penalty = self._prices(objective)
        self.price, self.penalty = price @ self.to_variables + steeper, penalty[self.variable]
        """Per pu: in the objective's own unit, and against 1 for shedding."""
        self.is_shed, self.is_spill = (
            (self.variable >= part.start) & (self.variable < part.stop) for part in (variables.shed, variables.spill)
        )
        self.injects = np.asarray((variables.to_ports[: study.grid.n_bus] @ self.to_variables).sum(axis=0)).ravel()
        paid = np.abs(np.r_[self.price, units.quadratic])
        self.least_price = float(paid[paid > 0].min(initial=np.inf))
        weight = np.ones(variables.count)
        weight[: len(unscheduled)][unscheduled] = _UNSCHEDULED if objective == "redispatch" else 1.0
        # No two variables weigh the same, so that one dispatch is the best, whatever the LP started from.
        weight *= 1 + (own * 0.6180339887 % 1) * (0.01 if objective == "redispatch" else 1.0)
        self.movement = np.where(self._end <= 0, -1.0, 1.0) * weight[self.variable]

    def _pieces(self, unit: int) -> tuple[Ints, Floats, Floats, Floats]:
        """Of a piecewise cost, with how much steeper each is than the flattest."""
        kinks = self._kinks
        mine = np.flatnonzero(kinks.unit == unit)
        slopes = np.r_[0.0, np.cumsum(kinks.rise[mine] * (kinks.side[mine] > 0))]
        slopes -= np.r_[np.cumsum((kinks.rise[mine] * (kinks.side[mine] < 0))[::-1])[::-1], 0.0]
        ends = np.r_[-np.inf, kinks.output_pu[mine], np.inf]
        return np.full(len(slopes), unit), ends[:-1], ends[1:], slopes

    def _link_losses(self) -> sp.csr_matrix:
        """A link that loses has its anchor at 0, so each of its two segments sends one way. Also notes them."""
        variables, branches = self._variables, self._study.grid.branches
        columns = np.flatnonzero(np.isin(self.variable, variables.links))
        link = variables.controls.links[self.variable[columns] - variables.controls.n_unit]
        forward, lost = self._start[columns] >= 0, branches.link_loss[link]
        both = (np.bincount(link, minlength=len(branches))[link] == 2) & (lost > 0)
        self.two_way = np.array([columns[both & ~forward], columns[both & forward]])
        """Backward and forward, the columns of each link that could burn power by sending both ways."""
        receiver = np.where(forward, branches.end[link], branches.start[link])
        return matrix((variables.n_port, len(self.variable)), (receiver, columns, np.where(forward, -lost, lost)))

    def _prices(self, objective: Objective) -> tuple[Floats, Floats]:
        """By variable. Losses are whatever is injected and not consumed, so their price goes on every injection."""
        study, variables, n_unit = self._study, self._variables, len(self._study.grid.units)
        price, penalty = np.zeros((2, variables.count))
        penalty[variables.spill] = SPILL_PENALTY
        penalty[variables.shed] = not (objective == "cost" and study.prices.shed)
        loss_price = price_of_losses(study, objective)
        price[:n_unit], price[variables.shed], price[variables.spill] = loss_price, loss_price, -loss_price
        if objective == "cost":
            price[:n_unit] += self._kinks.linear - study.prices.curtailment * study.grid.units.curtailable
            price[variables.shed] += study.prices.shed
        return price, penalty

    def bounds(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """From the variables' limits less their anchors. Those of the chords are left to `Chords`."""
        lower, upper = (
            (np.minimum(np.maximum(limit.take(self.variable, axis=0).T, self._start), self._end) - self._origin).T
            for limit in (low, high)
        )
        return lower, upper

    def curvature_prices(self, middle: Floats, anchor: Floats) -> Floats:
        """Curved variables x chords: what the slope at the middle of each adds to `price`."""
        units, kinks, follow = self._study.grid.units, self._kinks, self._curved_units
        assert follow is not None
        output = anchor[: len(units), None] + follow @ middle
        slope = 2 * units.quadratic[:, None] * output
        if len(kinks.unit):
            beyond = kinks.side[:, None] * (output[kinks.unit] - kinks.output_pu[:, None]) > 0
            np.add.at(slope, kinks.unit, beyond * (kinks.side * kinks.rise)[:, None])
        return follow.T @ slope


def price_of_losses(study: Study, objective: Objective) -> float:
    if objective != "cost":
        return float(objective == "losses")
    prices = study.prices
    if prices.losses or study.losses != "consistent" or study.grid.units.are_priced:
        return prices.losses
    return 1e-5 * (prices.curtailment or prices.shed)  # among equally cheap dispatches, that with low losses


def matrix(shape: tuple[int, int], *parts: tuple[Ints, Ints, Floats | float]) -> sp.csr_matrix:
    """From rows, columns and values."""
    row, column, value = map(np.concatenate, zip(*(np.broadcast_arrays(*part) for part in parts), strict=True))
    return sp.csr_matrix((value, (row, column)), shape=shape, dtype=float)
