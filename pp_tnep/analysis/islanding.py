"""Whether a shortfall comes from a part of the grid being cut off, and not from a limit."""

from __future__ import annotations

import numpy as np

from ..model.operation.engine import Engine
from ..model.problem.grid import Ints, Mask
from ..model.problem.study import Outage, Study, after


def cut_off(engine: Engine, whole: Ints, fewer: Ints, outage: int | None, short: Mask) -> tuple[Mask, int | None]:
    """The nodes that one stage of a plan joins to the rest and the same with `fewer` circuits does not, if any.

    The state is that after `outage`, and its nodes that shed or spill are `short`. Under preventive security the intact
    grid sheds ahead of an outage, so the one that causes the island is returned too.
    """
    study = engine.study
    island = _island(study, whole, fewer, Outage() if outage is None else study.outages[outage])
    if island.any() or outage is not None or not study.preventive:
        return island, outage
    known = engine.contingencies(study.circuits(fewer))
    for each in (*known.outage[np.isinf(known.own_factor)].tolist(), *filter(study.is_preventive, known.irregular)):
        if ((found := _island(study, whole, fewer, study.outages[each])) & short).any():
            return found, each
    return island, None


def _island(study: Study, whole: Ints, fewer: Ints, outage: Outage) -> Mask:
    """Of each part that falls apart, all but the largest piece. A plant that is not built is no island."""
    grid = study.grid
    joined, split = (grid.islands(after(study.circuits(built), outage) > 0) for built in (whole, fewer))
    size, largest = np.bincount(split), np.zeros(joined.max() + 1, int)
    # Of two equal pieces, that with a slack is the rest of the grid.
    has_slack = np.bincount(split[grid.units.bus], grid.units.is_slack, len(size))
    order = np.lexsort((has_slack[split], size[split]))
    largest[joined[order]] = split[order]
    island = split != largest[joined]
    if grid.units.is_new is not None:
        island[grid.units.bus[grid.units.is_new]] = False
    return island
