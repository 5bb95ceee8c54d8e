"""Crossing two plans by region."""

from __future__ import annotations

import numpy as np

from ...model.problem.grid import Ints, Mask
from .. import rules
from .sensitivities import Change, Sensitivities
from .tabu import TabuSearch

_CUTS_TRIED = 8  # each takes a few milliseconds, and improving the child a hundred times that
_MARGIN = 2.5  # branches beyond the cut, within which a circuit may have become needless
_WON_BACK = 0.5  # at most about so much of a repair's cost, by searching its regions


class RegionalCrossover:
    """A large plan consists of loosely coupled parts, and two searches are rarely stuck in the same one."""

    def __init__(self, tabu: TabuSearch, rng: np.random.Generator) -> None:
        self._tabu, self._rng = tabu, rng

    def child(self, mother: Sensitivities, father: Ints, until: float) -> Sensitivities | None:
        """The mother's plan with one region from the father's, repaired and improved. None if it has no chance."""
        tabu = self._tabu
        differing = np.flatnonzero((mother.built != father) & ~tabu.moves.is_device)
        cuts = [cut for _ in range(_CUTS_TRIED * bool(len(differing))) if (cut := self._cut(mother, father, differing))]
        if not cuts:
            return None
        _, change, near = min(cuts, key=lambda cut: cut[0])
        repaired = tabu.repair(change.made())
        added = repaired.built > change.built
        child = tabu.prune(repaired, until, near | added)
        patched = tabu.cost @ np.maximum(child.built - change.built, 0)
        if tabu.cost @ (child.built - mother.built) >= _WON_BACK * patched:
            return None
        return tabu.descend(child, np.flatnonzero(child.built > change.built), until)[0]

    def _cut(self, mother: Sensitivities, father: Ints, differing: Ints) -> tuple[float, Change, Mask] | None:
        """Around a random centre, where the father is cheaper. Also about what the child costs more, once repaired."""
        tabu, rng, moves = self._tabu, self._rng, self._tabu.moves
        distance = moves.hops(int(rng.choice(differing)))
        nearest = differing[np.argsort(distance[differing] + rng.random(len(differing)), kind="stable")]
        dearer = np.cumsum((tabu.cost * (father - mother.built))[nearest])
        size = int(np.exp(rng.uniform(0, np.log(len(nearest) + 1))))
        size = size // 2 + int(dearer[size // 2 : size].argmin()) + 1 if size > 1 else 1
        taken, built = np.sort(nearest[:size]), mother.built.copy()
        built[taken] = father[taken]
        if dearer[size - 1] >= 0 or rules.violation_of_alternatives(moves.study, built):
            return None
        try:
            change = Change(mother, taken, father[taken], mother.responses(moves.corridor[taken]))
        except np.linalg.LinAlgError:
            return None
        if np.abs(change.core).max() * moves.detour > np.abs(moves.susceptance[taken]).max() / 10:  # it is in pieces
            return None
        over = np.zeros(len(moves.corridors))
        np.maximum.at(over, mother.limits.corridor[mother.limits.first], change.excess.clip(0, 0.3) ** 0.5)
        repair = over.sum() * float(np.mean(tabu.cost[taken]))
        return dearer[size - 1] + repair, change, distance <= distance[nearest[size - 1]] + _MARGIN
