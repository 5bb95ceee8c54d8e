"""A dispatch for each of many conditions, for checks that go beyond the DC model."""

from __future__ import annotations

import numpy as np

from ..clock import Clock
from ..problem.grid import Floats, Ints
from ..problem.study import Study
from .check import Check, Security
from .condition import Solver


class Dispatcher:
    """Units keep their schedules, unless they are free and a limit asks for a move."""

    def __init__(self, study: Study, built: Ints) -> None:
        self._study, self._circuits = study, study.circuits(built)
        self._security = Security(study, Clock())

    def dispatch_pu(self, conditions: Ints) -> tuple[Floats, Floats]:
        """Conditions x units, and conditions x links: the flow on one circuit."""
        study, security, links = self._study, self._security, self._study.grid.branches.is_link
        if study.losses != "two_phase" and security.can_check(self._circuits):
            setting = Check(security, self._circuits, study.timeline.block(conditions), nearest=True).flows.setting
            output, sent = setting[: security.levers.n_unit].T, setting[security.levers.of_links].T
            return output, sent / np.maximum(self._circuits[links], 1)
        solver = Solver(study, security.clock, 0.0)
        found = [solver.least_shed(condition, self._circuits)[0] for condition in conditions.tolist()]
        return np.array([each.output_pu for each in found]), np.array([each.flow_pu[links] for each in found])
