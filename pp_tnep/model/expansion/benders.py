"""Benders cuts: what one failure proves about every plan, as an inequality on the circuits alone.

Weigh each bus's balance with any price, and each corridor's voltage law with any weights that sum to zero at every
bus. The angles drop out, and each corridor can then do no better than its own best flow:

    sum over corridors of max over u of ((price difference * gain + weight * x) * u - mean price * curvature * u**2)
        >= sum of price * (load - the most that units and shedding can do)

That holds for any multipliers, so a cut is valid however roughly an LP found them, and with losses too.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..nodal.injections import relief
from ..nodal.network import Network, link_limits
from ..problem.dispatch import RESIDUAL_PU, TOLERANCE_PU
from ..problem.grid import Floats, Ints
from ..problem.study import Condition, Study
from .big_m import plain_shifts, reach_of

DEPTH = 6  # circuits of a candidate that a cut tells apart
_NOISE = 1e-10  # of the highest price
_ENDLESS_PU = 1e12
_DROPPED = 1e-3  # of a cut: what the candidates left out of it could give in all


class Multipliers(NamedTuple):
    price: Floats  # per bus
    loop: Floats  # per corridor, on its voltage law

    @staticmethod
    def of(network: Network) -> Multipliers:
        """From the duals of the LP that was last solved."""
        duals = network.program.duals
        return Multipliers(duals[network.balance], -duals[network.law] / np.sqrt(network.corridors.x_pu))


@dataclass(frozen=True, eq=False)
class Cut:
    """In every plan that serves the condition, the help of the `candidates` sums to at least 1."""

    condition: int
    candidates: Ints
    help: Floats  # a row for each, a column for each number of circuits; the last is for that many or more
    lack_pu: float  # about what the help of 1 comes to

    def missing(self, built: Ints) -> float:
        columns = np.minimum(built[self.candidates], self.help.shape[1] - 1)
        return 1.0 - float(self.help[np.arange(len(columns)), columns].sum())

    def within(self, cost: Floats, budget: float, slack: float) -> Cut:
        """A shorter cut for plans that cost at most `budget`. All that it leaves out could give at most `slack`."""
        most, price = self.help.max(axis=1), cost[self.candidates]
        with np.errstate(divide="ignore"):
            reach = np.where(self.help[:, 0] == 0, most * budget / price, np.inf)
        order = np.lexsort((most, reach))
        given = np.minimum(reach[order], np.cumsum(most[order]))
        count = int(np.searchsorted(given, slack))
        kept, left = np.sort(order[count:]), 1.0 - (given[count - 1] if count else 0.0)
        return Cut(self.condition, self.candidates[kept], np.minimum(self.help[kept] / left, 1.0), self.lack_pu * left)


def has_cuts(study: Study) -> bool:
    """They know nothing of branches that leave service, or of losses that follow no flow."""
    plain = study.losses != "two_phase" and (study.candidates.replaces < 0).all()
    return bool(plain and study.shed_limit_pu < np.inf and len(study.candidates))


class Cutter:
    """Turns multipliers of an intact state into its cut."""

    def __init__(self, study: Study) -> None:
        self._study, self._corridors = study, study.corridors
        self._shifts = plain_shifts(study.grid)
        self._reach: dict[int, float] = {}

    def cut(self, index: int, circuits: Ints, multipliers: Multipliers) -> Cut | None:
        """None if it does not rule out these `circuits`."""
        study, condition = self._study, self._study.conditions[index]
        if not (size := np.abs(multipliers.price).max(initial=0)):
            return None
        price, loop = (np.where(np.abs(values) > _NOISE * size, values / size, 0.0) for values in multipliers)
        most = study.candidates.at_most[condition.stage]
        counts = np.minimum(np.arange(min(most.max(), DEPTH) + 1), most[:, None])
        fixed, table = self._carried(index, circuits, price, loop, np.column_stack([counts, most]))
        # The help is convex in the circuits, so the ends of the range that the last column stands for bound it.
        table = np.column_stack([table[:, :-2], table[:, -2:].max(axis=1)])
        least = table.min(axis=1)
        lack = self._need(condition, price) - loop @ self._corridors.shift_rad - fixed - least.sum()
        lack -= (loop[self._corridors.shifters] * self._corridors.shift_range_rad).max(axis=0).sum()
        lack -= 2 * TOLERANCE_PU + 2 * RESIDUAL_PU * (study.losses != "none") + 2e-7 * np.abs(price).sum()
        if not lack > 0:
            return None
        table = np.minimum((table - least[:, None]) / lack, 1.0)
        helping = np.flatnonzero(table.any(axis=1))
        cut = Cut(index, helping, table[helping], float(lack)).within(0 * study.candidates.cost, 1.0, _DROPPED)
        return cut if cut.missing(circuits[study.candidates.branch]) > 10 * _DROPPED else None

    def _need(self, condition: Condition, price: Floats) -> float:
        """The load at these prices, less the most that units, existing links and allowed shedding can earn."""
        study, grid = self._study, self._study.grid
        low, high = (np.clip(x, -_ENDLESS_PU, _ENDLESS_PU) for x in (condition.min_output_pu, condition.max_output_pu))
        earned = np.maximum(price[grid.units.bus] * low, price[grid.units.bus] * high).sum()
        links = self._corridors.links
        limits = link_limits(grid, grid.branches.existing, False, condition.link_pu, condition.rating)
        earned += self._transferred(links, price, *limits).sum()
        if study.shed_limit_pu:
            order = np.argsort(-price)
            shed = np.diff(np.minimum(np.cumsum(relief(grid, condition)[0][order]), study.shed_limit_pu), prepend=0)
            earned += np.maximum(price[order], 0) @ shed
        return float(price @ condition.load_pu - earned)

    def _transferred(self, links: Ints, price: Floats, low: Floats, high: Floats) -> Floats:
        branches = self._study.grid.branches
        start, end, kept = price[branches.start[links]], price[branches.end[links]], 1 - branches.link_loss[links]
        low, high = (np.clip(limit, -_ENDLESS_PU, _ENDLESS_PU) for limit in (low, high))
        forward = _peak(kept * end - start, 0.0, np.maximum(low, 0), np.maximum(high, 0))
        return forward + _peak(kept * start - end, 0.0, np.maximum(-high, 0), np.maximum(-low, 0))

    def _carried(self, index: int, circuits: Ints, price: Floats, loop: Floats, counts: Ints) -> tuple[float, Floats]:
        """The most that the corridors without candidates earn, and each candidate with each of its `counts`.

        A corridor's first candidate answers for the existing circuits too, which is exact where it is the only one.
        """
        study, corridors, branch = self._study, self._corridors, self._study.candidates.branch
        existing, table = study.grid.branches.existing, np.zeros(counts.shape)
        is_link, rating = study.grid.branches.is_link[branch], study.conditions[index].rating
        limits = (limit[branch[is_link]] for limit in study.grid.branches.limits(False, rating))
        table[is_link] = counts[is_link] * self._transferred(branch[is_link], price, *limits)[:, None]

        branch, counts = branch[~is_link], counts[~is_link]
        own, leads = corridors.of_branch[branch], np.zeros(len(branch), bool)
        order = np.lexsort((-circuits[branch], counts[:, -1] == 0))
        leads[order[np.unique(own[order], return_index=True)[1]]] = True
        total = corridors.total(circuits * corridors.gain)[own]
        part = np.where(leads, 0.0, loop[own] * (circuits * corridors.gain)[branch] / np.where(total, total, 1.0))
        rest = loop - np.bincount(own, part, len(corridors))

        rise = price[corridors.end] - price[corridors.start]
        mean = (price[corridors.end] + price[corridors.start]) / 2 * (study.losses != "none")
        slope = corridors.total(existing * corridors.gain) * rise + rest * corridors.x_pu
        bend = corridors.total(existing * corridors.curvature) * mean
        reach = self._reach_of(index) / np.where(corridors.share == 0, 1.0, np.abs(corridors.share))
        each_low, each_high = (np.clip(limit, -reach, reach) for limit in corridors.branch_range(False, rating))
        low, high, there = *np.outer([-1, 1], np.full(len(corridors), _ENDLESS_PU)), corridors.ac
        there = there[existing[there] > 0]
        np.maximum.at(low, corridors.of_branch[there], each_low[there])
        np.minimum.at(high, corridors.of_branch[there], each_high[there])
        alone = np.bincount(own, leads, len(corridors)) == 0

        first = np.where(leads, slope[own], part * corridors.x_pu[own]), leads * bend[own]
        each = corridors.gain[branch] * rise[own], corridors.curvature[branch] * mean[own]
        table[~is_link] = _peak(
            first[0][:, None] + counts * each[0][:, None],
            first[1][:, None] + counts * each[1][:, None],
            np.where(counts > 0, np.maximum(low[own], each_low[branch])[:, None], low[own, None]),
            np.where(counts > 0, np.minimum(high[own], each_high[branch])[:, None], high[own, None]),
        )
        return float(_peak(slope, bend, low, high)[alone].sum()), table

    def _reach_of(self, index: int) -> float:
        if index not in self._reach:
            study, condition = self._study, self._study.conditions[index]
            most = study.circuits(study.candidates.at_most[condition.stage])
            self._reach[index] = min(
                reach_of(study.grid.rated(condition.rating), condition, most, self._shifts).proved_pu, _ENDLESS_PU
            )
        return self._reach[index]


def _peak(slope: Floats, bend: Floats | float, low: Floats, high: Floats) -> Floats:
    """The most of `slope * u - bend * u**2` between the limits."""
    slope = np.where(np.abs(slope) > _NOISE, slope, 0.0)
    inner = np.where(bend > 0, np.clip(slope / np.maximum(2 * bend, 1e-100), low, high), low)
    return np.maximum((slope - bend * inner) * inner, (slope - bend * high) * high)
