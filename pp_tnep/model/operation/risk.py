"""The load that is expected to go unserved because one element has failed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..flows.steps import Steps
from ..problem.grid import Floats, Ints, Mask
from ..problem.study import Outage
from .engine import Engine
from .ledger import NOISE_PU
from .outages import Outages
from .result import FailedSteps, Operation
from .violations import HOLDS_PU


@dataclass(frozen=True, eq=False)
class Risk:
    outages: tuple[Outage, ...]
    unavailability: Floats  # the share of the time for which one circuit or unit is out

    def engine(self, engine: Engine) -> Engine:
        """One for these outages. They last for hours, so the units have time to move whatever the study's rule."""
        free = replace(engine.study, outages=self.outages, preventive=False, redispatch_pu=0.0)
        return Engine(replace(free, outage_shed_limit_pu=0.0), engine.clock)

    def expected_shed_pu(self, engine: Engine, operation: Operation) -> Floats:
        """By step, beyond what the intact grid sheds. `engine` is one of this risk's own."""
        circuits = operation.topology.circuits
        count = [circuits[outage.branches[0]] if outage.branches else 1 for outage in self.outages]
        return _Shedding(engine, operation, self.unavailability * count).expected_pu()


class _Shedding(Outages):
    """The search for outages that fail, with every state that it cannot clear solved for the least shedding."""

    def __init__(self, engine: Engine, operation: Operation, probability: Floats) -> None:
        known = engine.contingencies(operation.topology.circuits)
        alone = replace(operation, study=engine.study, contingencies=known, as_scheduled=None, is_tied=False)
        super().__init__(engine, replace(alone, solutions={}, survives_outages=False))
        self._probability, self._all_load = probability, self.steps
        self._intact_pu, self._expected_pu = operation.relief_totals_pu[0], np.zeros(len(self.steps))
        if self._intact_pu.any():  # an outage that this much shedding survives adds none
            self.steps = self.steps.less(operation.relief[0])

    def expected_pu(self) -> Floats:
        for _ in self.failed(np.isfinite(self._flows.unbalanced), all_of_them=True):
            pass
        return self._expected_pu

    def redispatched(self, outage: int, columns: Ints, setting: Floats) -> FailedSteps:
        if len(columns):
            steps, dark_pu = self._without_dark_islands(outage, self._all_load.only(columns))
            after = self._engine.after(outage, self._circuits, steps, setting[:, columns])
            more = after.relief_totals_pu[0] + dark_pu - self._intact_pu[columns]
            self._expected_pu[columns] += self._probability[self._known.alike(outage)].sum() * more * (more > NOISE_PU)
        return FailedSteps(outage, columns[:0], np.zeros(0))

    def _without_dark_islands(self, outage: int, steps: Steps) -> tuple[Steps, Floats]:
        """An island that nothing feeds loses all its load, which takes no LP to see. Also returns that load."""
        topology, grid = self._known.after(outage), self._study.grid
        links = steps.controls.links[topology.circuits[steps.controls.links] > 0]
        sources = 1.0 * (steps.load != steps.sheddable)
        sources[np.r_[grid.units.bus, grid.branches.start[links], grid.branches.end[links]]] = 1.0
        lost = steps.load * (topology.by_island(sources) == 0)[topology.island]
        return replace(steps, load=steps.load - lost, sheddable=steps.sheddable - lost), lost.sum(axis=0)

    def _clear_most(self, wanted: Mask) -> tuple[Mask, Floats]:
        """The step's own dispatch comes first. No other is tried for an outage that splits the grid."""
        if self._study.losses == "two_phase":
            return super()._clear_most(wanted)
        broken = (self._as_it_is(self.steps, self._flows) > HOLDS_PU) & wanted
        splits = np.isinf(self._known.own_factor)
        if not (doubtful := np.asarray(broken[~splits].any(axis=0))).any():
            return broken, self._flows.setting
        open_, setting = super()._clear_most(doubtful)
        return broken & (open_ | splits[:, None]), setting
