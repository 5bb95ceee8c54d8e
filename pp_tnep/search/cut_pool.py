"""The Benders cuts that a search has found, which refuse most poor plans without an LP."""

from __future__ import annotations

import numpy as np

from ..model.clock import Clock
from ..model.expansion.benders import Cutter, Multipliers
from ..model.expansion.conflicts import Conflicts, binding_limits, nodal_duals
from ..model.expansion.cut import Cut
from ..model.nodal.network import Network
from ..model.problem.grid import Floats, Ints
from ..model.problem.study import Study

_BROKEN = 1e-4
_WORTH_KEEPING = 1e-2  # what the plan that a cut comes from must miss of it
_LP_WORTH = 3.0  # in searches for conflicts
_RETRY = 0.15
_NONE = np.zeros(0, int)


class CutPool:
    def __init__(self, study: Study, clock: Clock) -> None:
        self._study, self._conflicts = study, Conflicts(study, clock)
        self._cutters = [Cutter(study, stage) for stage in range(study.n_stage)]
        self.cuts: list[Cut] = []
        self._credit = _LP_WORTH  # looking for conflicts ahead of an LP goes on while it pays

    def broken(self, condition: int, built: Ints) -> list[Cut]:
        return [cut for cut in self.cuts if cut.condition == condition and cut.missing(built) > _BROKEN]

    def shortfall_pu(self, condition: int, circuits: Ints) -> float:
        """About what the condition lacks, by a known cut or a conflict of known limits; 0 if they do not tell."""
        built = circuits[self._study.candidates.branch]
        if not (broken := self.broken(condition, built)):
            self._credit += _RETRY
            if self._credit > 0:
                broken = self._separate(condition, circuits, _NONE)
                self._credit = min(self._credit + (_LP_WORTH if broken else -1), _LP_WORTH)
        return max((cut.lack * cut.missing(built) for cut in broken), default=0.0)

    def learn(self, condition: int, network: Network) -> None:
        """From an LP that the circuits of its network fail."""
        parts = self._separate(condition, network.circuits, binding_limits(network))
        if not parts and (cut := self._cut(condition, network.circuits, *nodal_duals(network))):
            self.cuts.append(cut)

    def gains(self, cuts: list[Cut], built: Ints) -> Floats:
        """For each candidate, the shares of what these cuts miss that one more circuit would give."""
        gains = np.zeros(len(built))
        for cut in cuts:
            gains[cut.candidates] += np.minimum(cut.at(built + 1) - cut.at(built), cut.missing(built))
        return gains

    def _separate(self, condition: int, circuits: Ints, suspects: Ints) -> list[Cut]:
        conflicts = self._conflicts.find(condition, circuits, suspects)
        found = [cut for each in conflicts if (cut := self._cut(condition, circuits, *each))]
        self.cuts += found
        return found

    def _cut(self, index: int, circuits: Ints, price: Floats, pull: Floats) -> Cut | None:
        condition = self._study.conditions[index]
        cutter = self._cutters[condition.stage]
        weight = cutter.bundles.weights(pull, circuits, condition.rating)
        cut = cutter.cut(index, [Multipliers(None, price, weight, cutter.bundles.gains(circuits))])
        return cut if cut and cut.missing(circuits[self._study.candidates.branch]) > _WORTH_KEEPING else None
