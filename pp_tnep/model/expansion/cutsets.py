"""Cut-set inequalities: the circuits around a set of buses must be able to carry what it lacks.

    sum(rating * circuits, over the branches that leave the set) >= load - generation within it

The linear relaxation meets that with fractions of circuits. Rounding the inequality for whole ones (mixed-integer
rounding) raises the bound by a third on some grids, and HiGHS does not find these sets by itself.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..problem.grid import Floats, Grid, Mask
from ..solver import INF, Program
from .disjunctive import Rungs

MAX_BUSES = 150
"""The search for sets is dense, and on larger grids congestion rarely follows a cut."""

_CUTS_AT_ONCE = 15
_LARGEST_SET = 45
_LEAST_VIOLATION = 0.01


@dataclass(frozen=True)
class Demand:
    """One operating state, as far as cut sets see it."""

    need_pu: Floats  # per bus, what must cross the cut on its account
    allowance_pu: float  # what may be shed in all
    rating_pu: Floats  # per branch, one circuit, finite
    sure_pu: Floats  # per branch, of the circuits that are sure to be there
    rungs: Rungs


def add_violated(program: Program, grid: Grid, demand: Demand, values: Floats, rng: np.random.Generator) -> int:
    """Add the rounded inequalities that the fractional solution `values` breaks most. Returns their number."""
    branches, rungs = grid.branches, demand.rungs
    on, rating = values[rungs.switch], demand.rating_pu[rungs.branch] * rungs.step
    capacity = demand.sure_pu + np.bincount(rungs.branch, on * rating, len(branches))
    sets = _tight_sets(grid, demand.need_pu, capacity, rng)
    crossing = sets[:, branches.start] != sets[:, branches.end]
    lack = sets @ demand.need_pu - demand.allowance_pu - crossing @ demand.sure_pu - 1e-6
    crossing, lack = crossing[lack > 1e-4], lack[lack > 1e-4]
    weights = np.minimum(crossing[:, rungs.branch] * rating, lack[:, None])

    violation, rows, bounds = np.zeros(len(lack)), weights.copy(), lack.copy()
    for divisor in [lack, *(np.full(len(lack), size) for size in np.unique(rating[(on > 1e-6) & (rating > 0)])[:12])]:
        rounded, bound = _round(weights / divisor[:, None], lack / divisor)
        found = (bound - rounded @ on) / np.maximum(np.linalg.norm(rounded, axis=1), 1e-9)
        better = found > violation
        violation[better], rows[better], bounds[better] = found[better], rounded[better], bound[better]

    chosen: dict[bytes, int] = {}
    for cut in np.argsort(-violation, kind="stable")[: 4 * _CUTS_AT_ONCE]:
        if violation[cut] > _LEAST_VIOLATION and len(chosen) < _CUTS_AT_ONCE:
            chosen.setdefault((rows[cut] > 0).tobytes(), cut)
    for cut in chosen.values():
        program.add_entries(program.add_rows(1, bounds[cut], INF), rungs.switch, rows[cut])
    return len(chosen)


def _round(weights: Floats, bound: Floats) -> tuple[Floats, Floats]:
    """The mixed-integer rounding of `weights @ n >= bound`, for whole n >= 0."""
    whole = np.ceil(bound - 1e-9)
    fraction = bound - whole + 1
    rounded = np.floor(weights) + np.minimum(weights % 1 / fraction[:, None], 1)
    rounded = np.where(weights > 0, np.maximum(rounded, 1e-4), 0.0)  # a tiny weight would be dropped, wrongly
    return np.minimum(rounded, whole[:, None]), whole


def _tight_sets(grid: Grid, need: Floats, capacity: Floats, rng: np.random.Generator) -> Mask:
    """From each bus, grow a set, and the complement of one, by the neighbour that leaves it shortest of supply."""
    n_bus, everyone = grid.n_bus, np.arange(grid.n_bus)
    joint = np.zeros((n_bus, n_bus))
    np.add.at(joint, (grid.branches.start, grid.branches.end), capacity)
    joint += joint.T
    np.fill_diagonal(joint, 0)
    degree, jitter = joint.sum(axis=1), 0.1 * float(np.abs(need).mean())
    found = [np.eye(n_bus, dtype=bool), ~np.eye(n_bus, dtype=bool)]
    for sign in (1, -1):
        grown, tie = np.eye(n_bus, dtype=bool), joint.copy()
        own = sign * need - degree + rng.normal(0, jitter, (n_bus, n_bus))
        for _ in range(min(n_bus - 2, _LARGEST_SET)):
            newcomer = np.where(grown, -np.inf, own + 2 * tie + 1e9 * (tie > 1e-9)).argmax(axis=1)
            grown[everyone, newcomer] = True
            tie += joint[newcomer]
            found.append(grown.copy() if sign > 0 else ~grown)
    packed = np.packbits(np.vstack(found), axis=1)
    distinct = np.unique(packed.view(f"V{packed.shape[1]}")).view(np.uint8).reshape(-1, packed.shape[1])
    return np.unpackbits(distinct, axis=1, count=n_bus).astype(bool)
