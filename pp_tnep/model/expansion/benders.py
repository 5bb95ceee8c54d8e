"""Benders cuts: what one dispatch's multipliers prove about every plan, as an inequality on the circuits alone.

Weigh each bus's balance with any price, and each corridor's voltage law with any weights that sum to zero at every
bus. The angles drop out, and each corridor can then do no better than its own best flow:

    sum over corridors of max over u of ((price difference * gain + weight * x) * u - mean price * curvature * u**2)
        >= sum of price * (load - the most that units and shedding can do)

That holds for any multipliers, so a cut is valid however roughly an LP found them, and with losses too. States that
share one dispatch add their inequalities before its units choose their outputs, and its cost may be added as well.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..nodal.injections import output_limits, relief
from ..problem.costs import best_response
from ..problem.dispatch import RESIDUAL_PU, TOLERANCE_PU
from ..problem.grid import Floats, Mask
from ..problem.study import Condition, Outage, Study
from .bundles import ENDLESS_PU, Bundles, Tables
from .cut import Cut
from .feeders import Feeders

_NOISE = 1e-10  # of the highest price
_DROPPED = 1e-3  # of a cut: what the candidates left out of it could give in all


class Multipliers(NamedTuple):
    """Of one state. With its `gain`, a bundle's u has the slope `weight`, which is 0 unless a limit binds there."""

    outage: int | None
    price: Floats  # per bus
    weight: Floats  # per bundle
    gain: Floats


def has_cuts(study: Study) -> bool:
    """They know nothing of losses that follow no flow."""
    return study.losses != "two_phase" and bool(len(study.candidates))


def shares_dispatch(study: Study, outage: int | None) -> bool:
    """Whether the units keep their outputs through this outage."""
    return study.is_preventive(outage) and not study.redispatch_pu


def moving_units(study: Study) -> Mask:
    """Those that move even then, to take up the change in losses."""
    return (study.grid.balancing > 0) & study.has_losses


def most_shed_pu(study: Study, outage: int | None) -> float:
    """In a state with its own dispatch."""
    if outage is None:
        return study.shed_limit_pu
    return study.outage_shed_limit_pu + (study.shed_limit_pu if study.is_preventive(outage) else 0.0)


class Cutter:
    """Turns multipliers into their cut, for one stage. Each outage must concern something that every plan has."""

    def __init__(self, study: Study, stage: int) -> None:
        self._study, self._corridors, self.bundles = study, study.corridors, Bundles(study, stage)
        self._feeders = Feeders(study)
        feeder = np.full(len(study.corridors), -1)
        feeder[self._feeders.corridors] = np.arange(len(self._feeders.corridors))
        self._radial = np.flatnonzero(feeder[self.bundles.corridor] >= 0)  # rows of the tables
        self._feeder = feeder[self.bundles.corridor[self._radial]]

    def cut(self, index: int, states: Sequence[Multipliers], floor: float | None = None) -> Cut | None:
        """The first state has the dispatch, and any others share it. With a `floor` on the cost of an hour, the prices
        are in money. None if the cut would say nothing.
        """
        study, condition, counts = self._study, self._study.conditions[index], self.bundles.counts
        if not (size := max(np.abs(state.price).max(initial=0) for state in states)):
            return None
        states = [
            state._replace(price=_clean(state.price, size), weight=_clean(state.weight, size)) for state in states
        ]
        table, lack = np.zeros(counts.shape), self._need(condition, states, floor is not None) - (floor or 0.0)
        for number, state in enumerate(states):
            outage = None if state.outage is None else study.outages[state.outage]
            loss_price = study.prices.losses if floor is not None and not number else 0.0
            lack -= self._carried(index, state, outage, loss_price, table) + self._linked(
                condition, state, outage, table
            )
            lack -= np.abs(state.price).max() * 2 * (TOLERANCE_PU + RESIDUAL_PU * study.has_losses)
            lack -= 2e-7 * np.abs(state.price).sum()
        least = table.min(axis=1)
        if not (lack := lack - least.sum()) > 0:
            return None
        table = (table - least[:, None]) / lack
        # The help is convex in the circuits, so a chord bounds it beyond the last that the table tells apart.
        chord = (table[:, -1] - table[:, -2]) / np.maximum(counts[:, -1] - counts[:, -2], 1)
        which, table = np.flatnonzero(table.any(axis=1)), np.minimum(table[:, :-1], 1.0)
        slope = np.clip(chord, 0, 1 - table[:, -1])[which]
        scale = size if floor is None else 1.0
        cut = Cut(index, which, table[which], slope, counts[which, -1], lack / scale, floor is not None)
        return cut.within(0 * study.candidates.cost, 1.0, _DROPPED)

    def _need(self, condition: Condition, states: Sequence[Multipliers], is_priced: bool) -> float:
        """The load at these prices, less the most that units and allowed shedding can earn."""
        study, units, (first, *others) = self._study, self._study.grid.units, states
        failed = () if first.outage is None else study.outages[first.outage].units
        low, high = (limit.clip(-ENDLESS_PU, ENDLESS_PU) for limit in output_limits(condition, failed))
        price, sheddable = np.sum([state.price for state in states], axis=0), relief(study.grid, condition)[0]
        moving = moving_units(study)
        paid = np.where(moving, first.price[units.bus], price[units.bus])
        if is_priced:
            earned = -best_response(study, low[None], high[None], condition.max_output_pu[None], paid[None])[0][0]
        else:
            earned = _peak(_clean(paid, np.abs(price).max()), 0.0, low, high).sum()
        earned += _shed(price - study.prices.shed * is_priced, sheddable, most_shed_pu(study, first.outage))
        for state in others:
            earned += _peak(state.price[units.bus] * moving, 0.0, low, high).sum()
            earned += _shed(state.price, sheddable, study.outage_shed_limit_pu)
        return float(price @ condition.load_pu - earned)

    def _carried(
        self, index: int, state: Multipliers, outage: Outage | None, loss_price: float, table: Floats
    ) -> float:
        """The most that the corridors earn as they are committed. What each candidate adds goes to the `table`."""
        corridors, bundles, price = self._corridors, self.bundles, state.price
        tables, at, bundle = self._tables(index, outage), bundles.corridor, bundles.bundle
        rise = price[corridors.end] - price[corridors.start]
        slope = state.weight[bundle, None] + (tables.gain - state.gain[bundle, None]) * rise[at, None]
        bend: Floats | float = 0.0
        if self._study.losses != "none":
            bend = tables.curvature * ((price[corridors.end] + price[corridors.start]) / 2 + loss_price)[at, None]
        value = _peak(_clean(slope, np.abs(price).max()), bend, tables.low, tables.high)
        chosen = bundles.candidate >= 0
        np.add.at(table, bundles.candidate[chosen], value[chosen] - value[chosen, :1])
        if outage:
            table[bundles.lost(outage)[1], 1:] = ENDLESS_PU**2

        own = at[bundles.first]
        loop = np.bincount(own, state.weight - state.gain * rise[own], len(corridors)) / corridors.x_pu
        steered = (loop[corridors.shifters] * corridors.shift_range_rad).max(axis=0).sum()
        return float(value[bundles.first, 0].sum() + loop @ corridors.shift_rad + steered)

    def _tables(self, index: int, outage: Outage | None) -> Tables:
        """With no feeder carrying more than lies behind it."""
        tables, rows, counts = self.bundles.tables(index, outage), self._radial, self.bundles.counts
        gain, low, high = tables.gain[rows], tables.low.copy(), tables.high.copy()
        # The chord over the last two columns needs the help to be convex there.
        gain[np.r_[counts[:, -1] > counts[:, -2], False][self.bundles.candidate[rows]], -2:] = 0.0
        least, most = (each[self._feeder, None] for each in self._feeders.ranges_pu(self._study.conditions[index]))
        with np.errstate(divide="ignore"):
            low[rows], high[rows] = (np.clip(limit[rows], least / gain, most / gain) for limit in (low, high))
        return tables._replace(low=low, high=high)

    def _linked(self, condition: Condition, state: Multipliers, outage: Outage | None, table: Floats) -> float:
        """The same for the links, which include those of new plants and stores."""
        links, branches, bundles = self._corridors.links, self._study.grid.branches, self.bundles
        if not len(links):
            return 0.0
        low, high = (limit[links] for limit in branches.limits(outage is not None, condition.rating))
        if condition.link_pu is not None:
            low, high = (np.where(np.isnan(condition.link_pu), limit, condition.link_pu) for limit in (low, high))
        low, high = (np.clip(limit, -ENDLESS_PU, ENDLESS_PU) for limit in (low, high))
        start, end = state.price[branches.start[links]], state.price[branches.end[links]]
        kept, size, each = 1 - branches.link_loss[links], np.abs(state.price).max(), np.zeros(len(branches) + 1)
        each[links] = _peak(_clean(kept * end - start, size), 0.0, np.maximum(low, 0), np.maximum(high, 0))
        each[links] += _peak(_clean(kept * start - end, size), 0.0, np.maximum(-high, 0), np.maximum(-low, 0))
        lost, branch = bundles.lost(outage or Outage())[0], self._study.candidates.branch
        standing, live = (
            np.r_[np.maximum(bundles.committed - lost, 0), 0],
            (bundles.counts - lost[branch, None]).clip(0),
        )
        table += each[branch, None] * (live - live[:, :1]) - (each * standing)[bundles.replaced, None] * (
            bundles.counts > 0
        )
        return float(each @ standing)


def _clean(values: Floats, size: float) -> Floats:
    return np.where(np.abs(values) > _NOISE * size, values, 0.0)


def _shed(worth: Floats, sheddable_pu: Floats, most_pu: float) -> float:
    if not most_pu:
        return 0.0
    order = np.argsort(-worth)
    return float(np.maximum(worth[order], 0) @ np.diff(np.minimum(np.cumsum(sheddable_pu[order]), most_pu), prepend=0))


def _peak(slope: Floats, bend: Floats | float, low: Floats, high: Floats) -> Floats:
    """The most of `slope * u - bend * u**2` between the limits."""
    if not np.any(bend):
        return np.maximum(slope * low, slope * high)
    inner = np.where(bend > 0, np.clip(slope / np.maximum(2 * bend, 1e-100), low, high), low)
    return np.maximum((slope - bend * inner) * inner, (slope - bend * high) * high)
