"""Where one circuit is the only way to a part of the grid that cannot balance alone, N-1 demands a second."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..operation.engine import Engine
from ..problem.grid import Floats, Ints, Mask
from ..problem.timeline import Block

_CLEAR_PU = 1e-5
_ENDLESS_PU = 1e6


def bridge_cuts(engine: Engine, stage: int) -> dict[int, Ints]:
    """By outage, candidates of which every feasible plan builds at least one more circuit than is committed."""
    study = engine.study
    candidates, branches, grid = study.candidates, study.grid.branches, study.grid
    circuits = study.circuits(candidates.at_least[stage])
    known = engine.contingencies(circuits)
    outages = known.outage[np.isinf(known.own_factor)].tolist() if len(known) else []
    if not outages:
        return {}
    sides = []
    for branch in study.failing_branch[outages]:
        island = grid.islands((circuits > 0) & (np.arange(len(circuits)) != branch))
        ends = island[[branches.start[branch], branches.end[branch]]]
        sides += [(island == end) & (ends[0] != ends[1]) for end in ends]  # a link may still join the two
    short = _cannot_balance(engine, stage, np.array(sides)).reshape(-1, 2)
    room = candidates.at_most[stage] > candidates.at_least[stage]
    start, end, cuts = branches.start[candidates.branch], branches.end[candidates.branch], {}
    for number, outage in enumerate(outages):
        crossing = [np.flatnonzero(room & (side[start] != side[end])) for side in sides[2 * number : 2 * number + 2]]
        if needed := [cut for cut, is_short in zip(crossing, short[number], strict=True) if is_short]:
            cuts[outage] = min(needed, key=len)
    return cuts


def _cannot_balance(engine: Engine, stage: int, sides: Mask) -> Mask:
    study = engine.study
    grid, shed = study.grid, max(study.outage_shed_limit_pu, study.shed_limit_pu if study.preventive else 0.0)
    is_large = sides.mean(axis=1, keepdims=True) > 0.5  # such a side is summed as the whole less the rest
    smaller = sp.csr_matrix(sides != is_large, dtype=float)

    def lacking(block: Block, output_pu: Floats) -> Floats:
        each = block.load_pu.T - grid.units_to_buses @ output_pu.T.clip(-_ENDLESS_PU, _ENDLESS_PU)
        part = smaller @ each
        return np.where(is_large, each.sum(axis=0) - part, part)

    burns = (study.losses != "none") * grid.branches.loss_factor + grid.branches.link_loss > 0
    keeps_surplus = ~(sides[:, grid.branches.start[burns]] & sides[:, grid.branches.end[burns]]).any(axis=1)
    short = np.zeros(len(sides), bool)
    for _, block in engine.blocks(stage):
        short |= (lacking(block, block.max_output_pu) > shed + _CLEAR_PU).any(axis=1)
        short |= (lacking(block, block.min_output_pu) < -_CLEAR_PU).any(axis=1) & keeps_surplus
    return short
