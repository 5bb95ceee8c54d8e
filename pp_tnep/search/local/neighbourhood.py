"""Which candidates make up a region, and which limits they bear on."""

from __future__ import annotations

import numpy as np

from ...model.problem.grid import Floats, Ints
from .screening import rank_within
from .sensitivities import Change, Sensitivities

_SIZES = (15, 70)  # candidates in a region: small ones are quick, and large ones find what small ones cannot
_PRICED_SIZES = (12, 30)  # each move is then priced on many more limits
_BUILT_NEARNESS = 1.5  # a region reaches so much further for a candidate that is built
_SPREAD = 0.7  # of the logarithm of the nearness, so that no two regions are the same
_ANCHORS = 4  # corridors beside the seed's own
_RELIEVING = 8  # candidates that join for what they do to the limit that needs the seed, however far away they are
_LIMITS_PER_CANDIDATE = 4  # those left out are checked before a plan counts
_PRICED_LIMITS = 600


def nearness(point: Sensitivities, anchors: Ints, rng: np.random.Generator | None = None) -> Floats:
    """For each candidate, the strongest correlation of its angle with that of one of these corridors."""
    response = point.responses(anchors)
    own = np.abs(response[anchors, np.arange(len(anchors))]) + 1e-300
    near = (np.abs(response[point.moves.corridor]) / np.sqrt(own)).max(axis=1, initial=0) / np.sqrt(point.own_responses)
    return near if rng is None else near * rng.lognormal(0, _SPREAD, len(near))


def around(
    point: Sensitivities, seed: int, removed: Change | None, least: Ints, most: Ints, rng: np.random.Generator
) -> Ints:
    """The candidates that are electrically nearest to the seed, and to the limits that are exceeded without it."""
    moves, limits = point.moves, point.limits
    needed = np.flatnonzero((removed.excess > 0) & (limits.price == 0)) if removed else np.zeros(0, int)
    terms = limits.terms_of(needed)
    anchors = rng.permutation(np.unique(np.r_[limits.corridor[terms], point.lost[terms]]))[:_ANCHORS]
    near = nearness(point, np.r_[moves.corridor[seed], anchors], rng)
    near *= np.where(point.built > least, _BUILT_NEARNESS, 1.0)
    if removed and len(needed) and not limits.are_single:
        worst = needed[removed.excess[needed].argmax()]
        worth = np.minimum(point.relief(np.array([worst]))[0], removed.excess[worst]) * (point.built < most)
        worth *= rng.lognormal(0, _SPREAD / 2, len(worth)) / (moves.study.candidates.cost + 1e-12)
        near[np.argsort(-worth)[: min(_RELIEVING, np.count_nonzero(worth > 0))]] = 1e9
    near[(most <= least) | moves.is_device], near[seed] = 0.0, np.inf
    sizes = _PRICED_SIZES if np.count_nonzero(limits.price) > _PRICED_LIMITS else _SIZES
    nearest = np.argsort(-near)[: int(np.exp(rng.uniform(*np.log(sizes))))]
    return np.sort(nearest[near[nearest] > 0])


def limits_at_stake(point: Sensitivities, candidates: Ints, response: Floats, least: Ints) -> Ints:
    """Those with the least room for what these candidates can do to them."""
    limits, moves, corridor = point.limits, point.moves, point.moves.corridor[candidates]
    if not len(limits):
        return np.zeros(0, int)
    own = np.abs(response[corridor, np.arange(len(corridor))])
    carried = np.abs(point.angle[corridor]).max(axis=1) / (1 / np.abs(moves.susceptance[candidates]) + own)
    reach = np.abs(response) @ (carried * np.where(point.built[candidates] > least[candidates], 2, 0.5))
    factor = np.minimum(np.abs(point.terms.mutual * point.gain), 1e3)
    moved = (reach[limits.corridor] + factor * reach[point.lost]) * np.abs(limits.sign * limits.weight)
    moved = limits.total(moved) - limits.constant
    room = np.where(np.isinf(point.excess), 1.0, np.abs(point.excess))
    stake, is_own = moved / (room + 0.02), np.zeros(len(moves.corridors), bool)
    is_own[corridor] = True
    is_own = is_own[limits.corridor[limits.first]]
    stake[limits.is_bridge & is_own] = np.inf
    stake[np.isinf(point.excess) & ~is_own] = 0.0
    # A corridor's worst few limits stand for its others, until one of those is missed.
    rows = np.flatnonzero((stake > 0.3) & (limits.price == 0))
    rank = rank_within(limits.corridor[limits.first[rows]], stake[rows])
    rows = rows[np.argsort(-stake[rows] / (1 + rank) ** 1.5)[: _LIMITS_PER_CANDIDATE * len(candidates) + 20]]
    priced = np.flatnonzero((limits.price > 0) & ((point.excess > 0) | (stake > 1)))
    worth = limits.price[priced] * (moved + np.minimum(point.excess, 0))[priced]
    return np.sort(np.r_[rows, priced[np.argsort(-worth)[:_PRICED_LIMITS]]])
