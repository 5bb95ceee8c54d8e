"""An inequality on the circuits alone, which every plan meets that serves some condition."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..problem.grid import Floats, Ints

_LEAST_FRACTION = 0.05  # rounding up by less makes every small help count twenty times as much


@dataclass(frozen=True, eq=False)
class Cut:
    """The help of the `candidates` sums to at least 1. Where operation is priced, so does the condition's cost beyond
    its floor, as a share of `lack`.
    """

    condition: int
    candidates: Ints
    help: Floats  # a row for each, and a column for each number of circuits
    slope: Floats  # the most that each circuit beyond those adds
    most: Ints  # circuits of each
    lack: float  # what the help of 1 comes to: about so many pu, or the cost of an hour
    is_priced: bool = False

    def at(self, built: Ints) -> Floats:
        """Each candidate's help. `built` may have a column for each of several plans."""
        counts, last = built[self.candidates].T, self.help.shape[1] - 1
        known = self.help[np.arange(len(self.candidates)), np.minimum(counts, last)]
        return (known + self.slope * np.maximum(counts - last, 0)).T

    def missing(self, built: Ints) -> float:
        return 1.0 - float(self.at(built).sum())

    def within(self, cost: Floats, budget: float, slack: float) -> Cut:
        """A shorter cut for plans that cost at most `budget`. All that it leaves out could give at most `slack`."""
        beyond = self.help[:, -1] + self.slope * np.maximum(self.most + 1 - self.help.shape[1], 0)
        most = np.maximum(self.help.max(axis=1), beyond)
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = np.where(self.help[:, 0] == 0, most * budget / cost[self.candidates], np.inf)
        order = np.lexsort((most, reach))
        given = np.fmin(reach[order], np.cumsum(most[order]))
        count = int(np.searchsorted(given, slack))
        kept, left = np.sort(order[count:]), 1.0 - (given[count - 1] if count else 0.0)
        return replace(
            self,
            candidates=self.candidates[kept],
            help=np.minimum(self.help[kept] / left, 1.0),
            slope=np.minimum(self.slope[kept] / left, 1.0),
            most=self.most[kept],
            lack=self.lack * left,
        )

    def rounded(self, unit: float) -> Cut | None:
        """If no circuit helps more than 0.7, it takes two. This is mixed-integer rounding, in units of such a help."""
        whole = math.ceil(1 / unit)
        if (fraction := 1 / unit - (whole - 1)) < _LEAST_FRACTION or self.is_priced:
            return None
        help_, slope = (
            np.minimum((np.floor(each / unit) + np.minimum(each / unit % 1 / fraction, 1)) / whole, 1)
            for each in (self.help, self.slope)
        )
        return replace(self, help=help_, slope=slope)
