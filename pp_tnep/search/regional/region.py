"""A few candidates and the limits that they bear on, as one small dense array that each move updates in place."""

from __future__ import annotations

import numpy as np
from scipy.linalg.blas import dger

from ...model.problem.grid import Floats, Ints, Mask
from .sensitivities import TRACE, Change, Sensitivities, outage_gain

_MOST_COUNTED = 20.0  # of an excess; only a loaded bridge has more


class Region:
    """`response` is X of the candidates' corridors, and `rows` are positions in the base's limits."""

    def __init__(self, base: Sensitivities, candidates: Ints, response: Floats, rows: Ints) -> None:
        study, limits = base.study, base.limits.only(rows)
        self._base, self.candidates, self._response, self.rows, self._limits = base, candidates, response, rows, limits
        self._branch = branch = study.candidates.branch[candidates]
        self.counts, self._circuits = base.built[candidates], base.circuits.copy()
        self._susceptance = 1 / study.grid.branches.x_pu[branch]
        corridor, n_row = base.corridors.of_branch[branch], len(rows)
        parts = (
            response[limits.corridor].T * limits.scale,
            response[base.lost[rows]].T,
            base.angle[corridor][:, limits.column],
            response[corridor],
        )
        self._array = np.ascontiguousarray(np.hstack(parts))
        *by_row, self._among = np.split(self._array, [n_row, 2 * n_row, 3 * n_row], axis=1)
        self._to_watched, self._to_lost, self._angle = by_row
        mutual, self._failing, angle, self._failing_angle = (values[rows] for values in base.terms)
        self._mutual, self._value = mutual * limits.scale, angle * limits.scale + limits.bias
        self._failing_susceptance = base.failing_susceptance[rows]

        # Where a limit watches or fails a candidate's own circuits, a move may switch it on or off.
        self._switch, self._switched = np.nonzero(
            (limits.branch == branch[:, None]) | (limits.failing == branch[:, None])
        )
        self._switching = np.isin(np.arange(len(branch)), self._switch)
        self._conditional = limits.only(self._switched)
        self._note_what_applies()
        self._refresh()

    def change(self) -> Change:
        return Change(self._base, self.candidates, self.counts.copy(), self._response)

    def also_watching(self, rows: Ints) -> Region:
        other = Region(self._base, self.candidates, self._response, np.r_[self.rows, rows])
        for step in (1, -1):  # additions first, so that the grid stays in one piece on the way
            for k in np.repeat(np.arange(len(self.counts)), np.maximum(step * (self.counts - other.counts), 0)):
                other.move(int(k), step)
        return other

    def move(self, k: int, step: int) -> None:
        added, n_row = step * self._susceptance[k], len(self.rows)
        line, share = self._array[k].copy(), added / (1 + added * self._among[k, k])
        watched, lost, angle = line[:n_row] * share, line[n_row : 2 * n_row], line[2 * n_row : 3 * n_row]
        self._mutual -= watched * lost
        self._value -= watched * angle
        self._failing -= share * lost * lost
        self._failing_angle -= share * lost * angle
        dger(-share, line, line[3 * n_row :], a=self._array.T, overwrite_a=True)
        self.counts[k] += step
        self._circuits[self._branch[k]] += step
        if self._switching[k] and min(self.counts[k], self.counts[k] - step) <= 1:
            self._note_what_applies()
        self._refresh()

    def _refresh(self) -> None:
        self._gain = outage_gain(self._failing_susceptance, self._failing)
        self._after = self._value + self._mutual * self._gain * self._failing_angle
        self.excess = np.minimum(np.maximum(self._after, 0), _MOST_COUNTED) * self._applies

    def _note_what_applies(self) -> None:
        self._applies = self._limits.applies(self._circuits).astype(float)
        limits, moved, self._flips = self._conditional, self._branch[self._switch], {}
        for step in (1, -1):
            watched = self._circuits[limits.branch] + step * (limits.branch == moved) > (
                limits.branch == limits.failing
            )
            fails = self._circuits[limits.failing] + step * (limits.failing == moved) > 0
            flip = ((watched | (limits.branch < 0)) & (fails | (limits.failing < 0))) - self._applies[self._switched]
            self._flips[step] = self._switch[flip != 0], self._switched[flip != 0], flip[flip != 0]

    def removable(self) -> Mask:
        """Those whose removal leaves the intact grid in one piece."""
        return np.abs(1 - self._susceptance * self._among.diagonal()) > 10 * TRACE

    def penalties(self, which: Ints, step: int, weight: Floats) -> Floats:
        """The weighted excess after moving each of these candidates alone. `which` is sorted."""
        to_lost = self._to_lost[which]
        detour = to_lost * self._gain
        effect = detour * self._mutual
        effect += self._to_watched[which]
        to_lost *= detour
        to_lost += (self._among.diagonal()[which] + step / self._susceptance[which] * (1 + TRACE))[:, None]
        detour *= self._failing_angle
        detour += self._angle[which]
        effect *= detour
        effect /= to_lost
        np.subtract(self._after, effect, out=effect)
        effect.clip(0, _MOST_COUNTED, out=effect)
        penalty = effect @ (weight * self._applies)
        k, row, flip = self._flips[step]
        if len(k):
            position = np.minimum(which.searchsorted(k), len(which) - 1)
            penalty += np.bincount(
                position, effect[position, row] * weight[row] * flip * (which[position] == k), len(which)
            )
        return penalty
