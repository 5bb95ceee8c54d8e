"""The DC model's verdicts on the circuits of the designs that the AC search tries."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandapower as pp

from ...model.operation.assessment import Assessment
from ...model.operation.verification import assess
from ...model.problem.grid import Floats
from ...search import rules
from ...search.checked.check import Design, tightened
from ...search.settings import Outcome
from ...tables.writing.result import expanded_net
from .headroom import with_headroom
from .translation import Translation

_AC_HEADROOM = 1.2  # a rating is a current, so above 1 pu a branch carries more MW than the DC model lets it


class DcSide:
    """`outcome` is that of the DC search. It takes in any cheaper plan that turns up later."""

    def __init__(self, translation: Translation, outcome: Outcome, workers: int) -> None:
        self._translation, self.outcome, self._workers = translation, outcome, workers
        self._study, self._designs = translation.formulation.study, translation.designs
        self._assessments: dict[bytes, Assessment] = {}
        self._draft: tuple[bytes, pp.pandapowerNet] | None = None
        self._usable_share: Floats | None = None

    def leave_room(self, usable_share: Floats | None) -> None:
        """From now on, run the stores as if the branches had only this share of their ratings."""
        if usable_share is not None:
            self._usable_share, self._assessments, self._draft = usable_share, {}, None

    def assess(self, design: Design) -> Assessment:
        """Only the grid as it stands may be overloaded a little, since it needs nothing if it passes in AC."""
        plan, best = self._designs.plan(design).copy(), self.outcome.best
        if (key := rules.key(plan)) not in self._assessments:
            share = self._usable_share
            found = None if share is None else with_headroom(self._study, plan, share, self._workers)
            if not found and best.feasible and np.array_equal(plan, best.plan):
                found = best
            self._assessments[key] = found = found or assess(self._study, plan, workers=self._workers)
            if found.feasible and found.objective < best.objective:
                self.outcome = replace(self.outcome, best=found)
        if not self._assessments[key].feasible and np.array_equal(design, self._designs.at_least):
            return self._as_it_stands
        return self._assessments[key]

    @cached_property
    def _as_it_stands(self) -> Assessment:
        roomy = tightened(self._study, np.full(len(self._study.grid.branches), _AC_HEADROOM))
        return assess(roomy, self._designs.plan(self._designs.at_least).copy(), workers=self._workers)

    def draft(self, design: Design, roughly: bool = False) -> pp.pandapowerNet:
        """The DC result of its circuits, or `roughly` that of the circuits that were last asked for."""
        key = rules.key(self._designs.plan(design))
        if not self._draft or not (roughly or self._draft[0] == key):
            self._draft = key, expanded_net(self._translation.formulation, self.assess(design))
        return self._draft[1]
