"""The variables of one state in the dispatch LP, with their move limits.

Losses are curved, so the optimum may lie between the LP's vertices. Successive linear programming
finds it: a variable that swings back and forth may move less and less, and one that keeps its way more and more.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..problem.grid import Floats
from ..sifting import Columns
from .chords import CHORDS, Chords
from .segments import Segments

_DEAREST = 1e6  # times the average price; a unit that dear is either idle or sets the average
_GROWTH, _FASTEST_GROWTH = 1.6, 6.0
_STILL_PU = 1e-9
_BETWEEN_PU = 1e-2
_SHORT_PU = 0.05
_BURNT_PU = 1e-7


class Weights(NamedTuple):
    """What the LP's objective counts for a unit of each of the segments' costs."""

    price: float
    movement: float
    penalty: float

    def costs(self, segments: Segments, price: Floats) -> Floats:
        money = np.clip(self.price * price, -_DEAREST, _DEAREST)
        return money + self.movement * segments.movement + self.penalty * segments.penalty


class Setting:
    """`low` and `high` are the variables' limits less their `anchor`."""

    def __init__(self, segments: Segments, low: Floats, high: Floats, anchor: Floats, costs: Floats) -> None:
        self.segments, self.anchor, self._low, self._high = segments, anchor, low, high
        self.price = segments.price
        self.columns = Columns(costs, *segments.bounds(low, high))
        self._centre = self._radius = self._last_move = self._before = np.zeros(0)
        self._closed = np.zeros(0, int)
        self._chords: Chords | None = None

    @property
    def values(self) -> Floats:
        return self.anchor + self.segments.to_variables @ self.columns.value

    def weigh(self, weights: Weights) -> None:
        self.columns.cost = weights.costs(self.segments, self.price)

    def direct_links(self) -> bool:
        """Keep each link to one direction, where the LP sends both ways to burn power. Says whether it did."""
        if not (two_way := self.segments.two_way).size:
            return False
        sent = np.abs(self.columns.value[two_way])
        burning = np.flatnonzero(sent.min(axis=0) > _BURNT_PU)
        self._closed = np.r_[self._closed, two_way[sent[:, burning].argmin(axis=0), burning]]
        self.columns.lower[self._closed] = self.columns.upper[self._closed] = 0.0
        return len(burning) > 0

    def open_all(self) -> None:
        """To the variables' whole ranges."""
        self._closed = np.zeros(0, int)
        self.columns.lower, self.columns.upper = self.segments.bounds(self._low, self._high)

    def start_moving(self, values: Floats, radius_pu: float, weights: Weights, demand_pu: float) -> None:
        """Without losses, the radius is infinite."""
        self._centre = np.clip(values - self.anchor, self._low, self._high)
        self._radius, self._last_move, self._before = (
            np.full(len(values), radius_pu),
            np.zeros(len(values)),
            np.zeros(0),
        )
        if len(curved := self.segments.curved):
            self._chords = Chords(self._centre[curved], np.minimum((self._high - self._low)[curved], demand_pu) / 8)
        self._limit_moves(weights)

    def gain(self) -> float:
        """About what further rounds could save, in the LP's objective: what this one did, and what chords miss."""
        columns, segments, move = self.columns, self.segments, self._moved()
        gain = float(self._gap(move)[1].sum())
        if np.isinf(self._radius).all():
            return gain
        if not len(self._before):
            return np.inf
        held = (np.abs(move) >= 0.999 * self._radius) & (move * self._last_move >= 0)
        worth = np.abs(columns.cost - columns.price) * ~columns.basic
        moved = np.abs(columns.value - self._before) * np.where(held, 4, 1)[segments.variable]
        plain = slice(segments.chords.start)
        nearest = worth[segments.chords].reshape(-1, CHORDS).min(axis=1)
        return gain + float(worth[plain] @ moved[plain] + 4 * nearest @ (np.abs(move) * held)[segments.curved])

    def _gap(self, move: Floats) -> tuple[Floats, Floats]:
        if not self._chords:
            return np.zeros(0), np.zeros(0)
        reduced = (self.columns.cost - self.columns.price)[self.segments.chords].reshape(-1, CHORDS)
        return self._chords.gap((self._centre + move)[self.segments.curved], reduced)

    def move_on(self, weights: Weights, longer: float) -> None:
        """Centre the move limits and the chords on the last solution, whose move could have been `longer`."""
        move, radius = self._moved(), self._radius
        size = np.abs(move)
        at_edge, back = size >= 0.999 * radius, move * self._last_move < 0
        changed = np.where(at_edge & ~back, np.clip(longer, _GROWTH, _FASTEST_GROWTH) * radius, radius)
        if len(self._before) and np.isfinite(radius).all() and longer <= 1:
            # A variable that only followed the others must stay free to follow them.
            turned = (size > _STILL_PU) & (back | ~at_edge & (self._last_move == 0))
            changed[turned] = np.minimum(np.maximum(size[turned], 0.2 * size.max()), radius[turned]) / 2
            self._last_move = np.where(size > _STILL_PU, move, self._last_move)
        if self._chords:
            self._chords.move_to((self._centre + move)[self.segments.curved], self._gap(move)[0])
        self._centre, self._radius, self._before = self._centre + move, changed, self.columns.value
        self._limit_moves(weights)

    def step_back(self, weights: Weights) -> None:
        """The last move was too long for the linear losses to say anything."""
        self._radius = np.minimum(self._radius, max(np.abs(self._moved()).max() / 3, _STILL_PU))
        self._limit_moves(weights)

    def hold(self, radius_pu: float, weights: Weights) -> None:
        """The next solution stays this near the last. A long move is at least halved."""
        move = self._moved()
        radius_pu = min(radius_pu, max(float(np.abs(move).max()) / 2, _SHORT_PU))
        self._centre, self._radius = self._centre + move, np.full(len(self._radius), radius_pu)
        self._limit_moves(weights)

    def swing_as(self, other: Setting, radius_pu: float, weights: Weights) -> None:
        """Variables that a similar step left between the vertices start from there, with short moves."""
        values = other._centre + other._moved()
        between = (values > other._low + _BETWEEN_PU) & (values < other._high - _BETWEEN_PU) & (other._last_move != 0)
        self._centre = np.clip(other.anchor + values - self.anchor, self._low, self._high)
        self._radius[between], self._last_move = radius_pu, between * _STILL_PU
        self._limit_moves(weights)

    def allow(self, radius_pu: float, weights: Weights) -> None:
        """Every variable may move at least so far."""
        self._radius = np.maximum(self._radius, radius_pu)
        self._limit_moves(weights)

    def _moved(self) -> Floats:
        return np.bincount(self.segments.variable, self.columns.value, len(self.anchor)) - self._centre

    def _limit_moves(self, weights: Weights) -> None:
        segments, columns = self.segments, self.columns
        low, high = (
            np.maximum(self._centre - self._radius, self._low),
            np.minimum(self._centre + self._radius, self._high),
        )
        columns.lower, columns.upper = segments.bounds(low, high)
        columns.lower[self._closed] = columns.upper[self._closed] = 0.0
        if self._chords:
            chords, curved = segments.chords, segments.curved
            columns.lower[chords], columns.upper[chords] = self._chords.bounds(low[curved], high[curved])
            self.price = segments.price.copy()
            self.price[chords] += segments.curvature_prices(self._chords.middle, self.anchor).ravel()
            self.weigh(weights)
