"""The Benders cuts that a search has found, which refuse most poor plans without an LP."""

from __future__ import annotations

from itertools import islice

import numpy as np

from ..model.clock import Clock
from ..model.expansion.benders import Cutter, Multipliers
from ..model.expansion.conflicts import Conflict, LocalRedispatch, conflict_of
from ..model.expansion.cut import Cut
from ..model.flows.steps import Controls
from ..model.nodal.network import Network
from ..model.problem.grid import Floats, Ints
from ..model.problem.study import Study

_BROKEN = 1e-4
_MOST_CONFLICTS = 20
_WORTH_KEEPING = 1e-3  # what the plan that a cut comes from must miss of it


class CutPool:
    def __init__(self, study: Study, clock: Clock) -> None:
        self._study, self._clock, self._controls = study, clock, Controls(study.grid)
        self._cutters = [Cutter(study, stage) for stage in range(study.n_stage)]
        self.cuts: list[Cut] = []
        self._dispatched: dict[int, tuple[Ints, Floats]] = {}  # by condition: the last circuits, and their setting
        self._is_exact = study.losses == "none" and not study.shed_limit_pu

    def broken(self, condition: int, built: Ints) -> list[Cut]:
        return [cut for cut in self.cuts if cut.condition == condition and cut.missing(built) > _BROKEN]

    def shortfall_pu(self, condition: int, circuits: Ints) -> float | None:
        """About what the condition lacks, by a known cut or by local redispatch. None if those do not tell."""
        built = circuits[self._study.candidates.branch]
        if broken := self.broken(condition, built):
            return max(cut.lack * cut.missing(built) for cut in broken)
        last, setting = self._dispatched.get(condition, (None, None))
        redispatch = LocalRedispatch(self._study, self._controls, self._clock, condition, circuits, setting)
        # Each circuit that differs may have a conflict of its own.
        most, lacks = _MOST_CONFLICTS if last is None else np.abs(circuits - last).sum().clip(1, _MOST_CONFLICTS), []
        for conflict in islice(redispatch.conflicts(), most):
            cut = self._keep(condition, circuits, conflict)
            lacks.append(cut.lack * cut.missing(built) if cut else conflict.excess_pu * self._is_exact)
        if lacks:
            return max(lacks) or None
        self._dispatched[condition] = circuits, redispatch.setting
        return 0.0 if self._study.losses == "none" and redispatch.serves() else None

    def learn(self, condition: int, network: Network) -> None:
        """From a nodal LP that the circuits of its network fail."""
        self._keep(condition, network.circuits, conflict_of(network))

    def gains(self, cuts: list[Cut], built: Ints) -> Floats:
        """For each candidate, the shares of what these cuts miss that one more circuit would give."""
        gains = np.zeros(len(built))
        for cut in cuts:
            gains[cut.candidates] += np.minimum(cut.at(built + 1) - cut.at(built), cut.missing(built))
        return gains

    def _keep(self, index: int, circuits: Ints, conflict: Conflict) -> Cut | None:
        condition = self._study.conditions[index]
        cutter = self._cutters[condition.stage]
        weight = cutter.bundles.weights(conflict.pull, circuits, condition.rating)
        cut = cutter.cut(index, [Multipliers(None, conflict.price, weight, cutter.bundles.gains(circuits))])
        if not cut or cut.missing(circuits[self._study.candidates.branch]) <= _WORTH_KEEPING:
            return None
        self.cuts.append(cut)
        return cut
