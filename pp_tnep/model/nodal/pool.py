"""The nodal LPs that a search keeps warm, to try one state on many similar plans."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeVar

from ..clock import Clock
from ..problem.grid import Ints
from ..problem.study import Outage, State, Study, after
from .lp import NodalLp

Kind = TypeVar("Kind", bound=NodalLp)


class States:
    """Keeps one LP of each kind for each condition, or for every `slots`-th where there are more."""

    def __init__(self, study: Study, clock: Clock, slots: int = 24) -> None:
        self.study, self.clock, self._slots = study, clock, slots
        self._lps: dict[tuple[type, int, bool], Any] = {}

    def lp(self, kind: type[Kind], state: State, circuits: Ints, contingencies: Iterable[int] = ()) -> Kind:
        """The LP of this kind, set to the state. It holds the grids after the outages `contingencies` from now on."""
        study = self.study
        outage = Outage() if state.outage is None else study.outages[state.outage]
        if outage.branches:
            circuits = after(circuits, outage)
        key = (kind, state.condition % self._slots, state.outage is not None)
        if key not in self._lps:
            conditions = [study.conditions[state.condition]]
            conditions += study.timeline.envelope if len(study.conditions) > self._slots else ()
            self._lps[key] = kind(study, conditions, circuits, self.clock, key[2])
        lp: Kind = self._lps[key]
        for number in contingencies:
            if study.outages[number] not in lp.contingencies:
                lp.add_contingency(study.outages[number])
        lp.set_state(study.conditions[state.condition], circuits, outage.units)
        return lp
