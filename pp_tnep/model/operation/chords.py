"""Curved costs in an LP: chords that are short near the last solution, and that always span the whole range."""

from __future__ import annotations

import numpy as np

from ..problem.grid import Floats

_EDGES = np.array([-np.inf, -6.0, -2.0, -0.7, 0.0, 0.7, 2.0, 6.0, np.inf])  # in units of `Chords.scale`
CHORDS = len(_EDGES) - 1
_FINEST_PU = 1e-9


class Chords:
    """Arrays have a row for each variable with a curved cost."""

    def __init__(self, centre: Floats, scale: Floats) -> None:
        self._centre, self._scale = centre, np.maximum(scale, _FINEST_PU)
        self.middle = np.zeros((len(centre), CHORDS))

    def bounds(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Of the columns, for variables within these limits. The first of each variable starts at its lower one."""
        edges = np.clip(self._centre[:, None] + self._scale[:, None] * _EDGES, low[:, None], high[:, None])
        lower, upper = np.zeros(self.middle.shape), np.diff(edges, axis=1)
        self.middle, self._ends = edges[:, :-1] + upper / 2, (low, high)
        lower[:, 0], upper[:, 0] = low, edges[:, 1]
        return lower.ravel(), upper.ravel()

    def gap(self, value: Floats, reduced: Floats) -> tuple[Floats, Floats]:
        """How far each variable is from where its own slope meets the LP's price, and what it loses by that."""
        best = np.where(reduced[:, 0] > 0, self._ends[0], self._ends[1])
        crosses = (reduced[:, 0] <= 0) & (reduced[:, -1] >= 0)
        best[crosses] = _interpolated(0 * value, reduced, self.middle)[crosses]
        distance = np.abs(best - value)
        return distance, distance * np.abs(_interpolated(value, self.middle, reduced))

    def move_to(self, value: Floats, distance: Floats) -> None:
        self._centre = value
        self._scale = np.clip(distance / 3, np.maximum(self._scale / 12, _FINEST_PU), 8 * self._scale)


def _interpolated(at: Floats, known: Floats, values: Floats) -> Floats:
    """As `np.interp`, for each row."""
    rows, right = np.arange(len(at)), np.clip((known < at[:, None]).sum(axis=1), 1, CHORDS - 1)
    span = known[rows, right] - known[rows, right - 1]
    share = np.clip((at - known[rows, right - 1]) / np.where(span > 0, span, 1.0), 0, 1)
    return values[rows, right - 1] + share * (values[rows, right] - values[rows, right - 1])
