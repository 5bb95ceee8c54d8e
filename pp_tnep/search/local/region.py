"""A few candidates and the limits that they bear on, as one small dense array that each move updates in place."""

from __future__ import annotations

import numpy as np
from scipy.linalg.blas import dger

from ...model.problem.grid import Floats, Ints, Mask
from .moves import TRACE
from .sensitivities import Change, Sensitivities, outage_gain

MOST_COUNTED = 20.0  # of an excess; only a loaded bridge has more


class Region:
    """`response` is X of the candidates' corridors, and `rows` are positions among the base's limits."""

    def __init__(self, base: Sensitivities, candidates: Ints, response: Floats, rows: Ints) -> None:
        moves, limits, terms = base.moves, base.limits.only(rows), base.limits.terms_of(rows)
        self._base, self.candidates, self._response, self.rows, self._limits = base, candidates, response, rows, limits
        self._built, self.counts = base.built.copy(), base.built[candidates]
        corridor, slope, n_term = moves.corridor[candidates], limits.sign * limits.weight, len(terms)
        parts = (
            response[limits.corridor].T * slope,
            response[base.lost[terms]].T,
            base.angle[corridor][:, limits.column],
            response[corridor],
        )
        self._array = np.ascontiguousarray(np.hstack(parts))
        *by_term, self._among = np.split(self._array, [n_term, 2 * n_term, 3 * n_term], axis=1)
        self._to_watched, self._to_lost, self._angle = by_term
        mutual, self._failing, angle, self._failing_angle = (values[terms] for values in base.terms)
        self._mutual, self._value = mutual * slope, angle * slope
        self._now = np.array([values[terms] for values in base.coefficients])
        self._is_counted = bool((limits.counted >= 0).any())
        self._added = {step: moves.added(candidates, self.counts, self.counts + step) for step in (1, -1)}
        self._replaces = moves.replaced[candidates] >= 0
        self._rivals = rivals[candidates] if (rivals := moves.study.candidates.rivals).nnz else None
        self._is_idle = base.is_idle(candidates)

        # Where a term watches or fails a candidate's own corridor, a move may change its coefficients too.
        failing = np.where(limits.failing >= 0, base.lost[terms], -1)
        k, term = np.nonzero((limits.corridor == corridor[:, None]) | (failing == corridor[:, None]))
        table, self._terms = self._tabulated(k, terms[term]), terms
        matters = (table != table[0]).any(axis=(0, 1)) | (np.bincount(corridor)[corridor] > 1)[k]
        self._own_k, self._own_term, self._table = k[matters], term[matters], table[:, :, matters]
        self._own_first = np.searchsorted(self._own_k, np.arange(len(candidates) + 1)).tolist()
        is_shared = np.bincount(self._own_term, minlength=n_term)[self._own_term] > 1
        self._shares_terms = np.bincount(self._own_k, is_shared, len(candidates)) > 0
        self._look_up_all()
        self._refresh()

    def _tabulated(self, k: Ints, terms: Ints) -> Floats:
        """3 numbers of circuits x `Coefficients` x these pairs. Only a sum over the circuits tells 2 from more."""
        steps = np.arange(3)[:, None] + (self._least_tabulated() - self.counts)[k]
        found = self._base.coefficients_after(
            np.tile(terms, 3), np.tile(self.candidates[k], 3), self._built, steps.ravel()
        )
        return np.array(found).reshape(3, 3, -1).swapaxes(0, 1)

    def _least_tabulated(self) -> Ints:
        return np.maximum(self.counts - 1, 0) * self._is_counted

    def _look_up_all(self) -> None:
        at, pairs = (self.counts - self._least_tabulated())[self._own_k], np.arange(len(self._own_k))
        self._then = {step: self._table[(at + step).clip(0, 2), :, pairs].T.copy() for step in (1, -1)}
        self._now[:, self._own_term] = self._table[at.clip(0, 2), :, pairs].T
        self._fails_otherwise = bool((self._table[:, 2] != self._table[0, 2]).any())

    def change(self) -> Change:
        return Change(self._base, self.candidates, self.counts.copy(), self._response)

    def also_watching(self, base: Sensitivities, rows: Ints) -> Region:
        """`base` may have further limits."""
        other = Region(base, self.candidates, self._response, np.r_[self.rows, rows])
        # Additions first, so that the grid stays in one piece on the way, but an alternative only once it is free.
        for step in (1, -1, 1):
            free = other.is_open() | (step < 0)
            for k in np.repeat(np.arange(len(self.counts)), np.maximum(step * (self.counts - other.counts), 0) * free):
                other.move(int(k), step)
        return other

    def move(self, k: int, step: int) -> None:
        added, n_term = self._added[step][k], len(self._value)
        if added:
            line, share = self._array[k].copy(), added / (1 + added * self._among[k, k])
            watched, lost, angle = line[:n_term] * share, line[n_term : 2 * n_term], line[2 * n_term : 3 * n_term]
            self._mutual -= watched * lost
            self._value -= watched * angle
            self._failing -= share * lost * lost
            self._failing_angle -= share * lost * angle
            dger(-share, line, line[3 * n_term :], a=self._array.T, overwrite_a=True)
        self.counts[k] += step
        self._built[self.candidates[k]] += step
        if self._replaces[k]:
            for way, each in self._added.items():
                each[k] = self._base.moves.added(self.candidates[k], self.counts[k], self.counts[k] + way)
        own, count = slice(*self._own_first[k : k + 2]), int(self.counts[k])
        if own.stop > own.start and (self._is_counted or (self._shares_terms[k] and min(count, count - step) <= 1)):
            self._table = self._tabulated(self._own_k, self._terms[self._own_term])
            self._look_up_all()
        elif own.stop > own.start:
            self._now[:, self._own_term[own]] = self._table[min(count, 2), :, own]
            self._then[1][:, own] = self._table[min(count + 1, 2), :, own]
            self._then[-1][:, own] = self._table[min(max(count - 1, 0), 2), :, own]
        self._refresh()

    def _refresh(self) -> None:
        times, bias, susceptance = self._now
        self._gain = outage_gain(susceptance, self._failing)
        self._after = self._value + self._mutual * self._gain * self._failing_angle
        self.excess = self._excess(times * (self._after + bias))

    def _excess(self, terms: Floats) -> Floats:
        total = self._limits.total(terms)
        return np.minimum(np.maximum(total, 0, out=total), MOST_COUNTED, out=total)

    def is_open(self) -> Mask | bool:
        """Those that no alternative rules out."""
        return True if self._rivals is None else self._rivals @ self._built == 0

    def removable(self) -> Mask:
        """Those whose removal cuts no part of the intact grid off."""
        return (np.abs(1 + self._added[-1] * self._among.diagonal()) > 10 * self._base.moves.detour) | self._is_idle

    def excess_after(self, which: Ints, step: int) -> Floats:
        """`which` x limits: the excess after moving each of these candidates alone."""
        added, to_lost = self._added[step][which], self._to_lost[which]
        detour = to_lost * self._gain
        value = detour * self._mutual
        value += self._to_watched[which]
        to_lost *= detour
        to_lost += (self._among.diagonal()[which] + (1 + TRACE) / np.where(added, added, 1e-30))[:, None]
        detour *= self._failing_angle
        detour += self._angle[which]
        value *= detour
        value /= to_lost
        np.subtract(self._after, value, out=value)

        position = np.full(len(self.counts), -1)
        position[which] = np.arange(len(which))
        asked = (position[self._own_k] >= 0).nonzero()[0]
        k, term, (times, bias, susceptance) = self._own_k[asked], self._own_term[asked], self._then[step][:, asked]
        cells = position[k], term
        own = self._value_after(k, term, step, susceptance) if self._fails_otherwise else value[cells]
        value += self._now[1]
        if self._is_counted:
            value *= self._now[0]
        value[cells] = times * (own + bias)
        return self._excess(value)

    def _value_after(self, k: Ints, term: Ints, step: int, susceptance: Floats) -> Floats:
        added, lost, angle = self._added[step][k], self._to_lost[k, term], self._angle[k, term]
        share = added / (1 + TRACE + added * self._among[k, k])
        watched = self._to_watched[k, term] * share
        gain = outage_gain(susceptance, self._failing[term] - share * lost * lost)
        failing_angle = self._failing_angle[term] - share * lost * angle
        return self._value[term] - watched * angle + (self._mutual[term] - watched * lost) * gain * failing_angle
