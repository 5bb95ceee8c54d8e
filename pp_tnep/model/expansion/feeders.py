"""A radial feeder carries no more than the units and loads behind it can, however many circuits it has.

So a second transformer frees only what its plant has left, which may be a small part of its rating.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..nodal.injections import relief
from ..problem.dispatch import RESIDUAL_PU, TOLERANCE_PU
from ..problem.grid import Floats
from ..problem.study import Condition, Study


class Feeders:
    """The `corridors` that are the only way to a tree of buses, in every plan."""

    def __init__(self, study: Study) -> None:
        self._study, corridors, branches, n_bus = study, study.corridors, study.grid.branches, study.grid.n_bus
        is_left, behind, found = np.ones(len(corridors), bool), sp.identity(n_bus, format="csr"), []
        ends = np.array([corridors.start, corridors.end])
        is_unusual = corridors.total(1.0 * ((corridors.gain < 0) | (corridors.curvature < 0))) > 0
        anchors = np.r_[branches.start[corridors.links], branches.end[corridors.links], ends[:, is_unusual].ravel()]
        while True:
            is_leaf = np.bincount(np.r_[ends[:, is_left].ravel(), anchors, anchors], minlength=n_bus) == 1
            if not len(which := np.flatnonzero(is_left & is_leaf[ends].any(axis=0))):
                break
            side = is_leaf[ends[1, which]].astype(int)
            leaf, parent = ends[side, which], ends[1 - side, which]
            found.append((which, side, behind[leaf]))
            behind = behind + sp.csr_matrix((np.ones(len(leaf)), (parent, leaf)), shape=behind.shape) @ behind
            is_left[which] = False
        found.append((np.zeros(0, int), np.zeros(0, int), behind[:0]))
        self.corridors, self._is_at_end = (np.concatenate([each[k] for each in found]) for k in (0, 1))
        self._behind = sp.vstack([each[2] for each in found], format="csr")

    def ranges_pu(self, condition: Condition) -> tuple[Floats, Floats]:
        """Of the power from start to end, with any unit out. Both include 0."""
        study, grid = self._study, self._study.grid
        shed = relief(grid, condition)[0] * bool(study.shed_limit_pu or study.outage_shed_limit_pu)
        most = grid.units_to_buses @ np.maximum(condition.max_output_pu, 0) + shed - condition.load_pu
        least = grid.units_to_buses @ np.minimum(condition.min_output_pu, 0) - condition.load_pu
        export, import_ = (
            np.maximum(self._behind @ each, 0) + 2 * (TOLERANCE_PU + RESIDUAL_PU) for each in (most, -least)
        )
        if study.has_losses:
            import_[:] = np.inf
        return -np.where(self._is_at_end, export, import_), np.where(self._is_at_end, import_, export)
