"""In which hours, and after which outages, a plan fails once a part of it is taken out."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandapower as pp

from ..model.blas import one_thread
from ..model.clock import Clock
from ..model.operation.engine import Engine
from ..model.operation.goal import ANY
from ..model.operation.limits import INTACT
from ..model.operation.outages import Outages
from ..model.operation.result import Operation
from ..model.operation.windows import operations
from ..model.problem.grid import Floats, Ints, Mask
from ..model.problem.study import Plan, Study
from ..model.problem.timeline import Block, split
from ..tables.columns import flags

_BLAMED = 0.05  # pu of shortfall for 1 pu of a limit; a reserve that is only wished for stays far below


class Need(NamedTuple):
    """Of the steps that the whole plan secures."""

    excess_pu: Floats  # by step: about how badly it fails, or 0
    hours: Floats  # by stage: those of a year that fail
    outages: list[int]  # that some step fails, that with the most hours first

    @property
    def fails(self) -> bool:
        return bool(self.excess_pu.any())


def secure_steps(expanded: pp.pandapowerNet) -> Mask:
    """The first format says only which are feasible in the intact grid, and lists each outage that fails."""
    states, outages = expanded.res_tnep_state, expanded.res_tnep_outage
    if "secure" in states:
        return flags(states, "secure", False)
    keys = ["stage", "scenario"]
    failing = outages[~flags(outages, "feasible", True)].set_index(keys).index
    return flags(states, "feasible", False) & ~states.set_index(keys).index.isin(failing)


def _may_rest(study: Study) -> bool:
    """Whether all load may be shed, and a grid that carries nothing keeps every limit."""
    grid, branches = study.grid, study.grid.branches
    if study.shed_limit_pu < np.inf or study.redispatch_pu or grid.units.share is not None:
        return False
    ranges = [branches.limits(False), branches.limits(True)]
    ranges += [grid.interfaces.limits(0 * branches.existing)] if grid.interfaces else []
    is_idle = not branches.shift_rad.any() and all((low <= 0).all() and (high >= 0).all() for low, high in ranges)
    return is_idle and all(map(study.is_preventive, study.outages))


class Needs:
    """Gives a verdict on every step, which takes far less time than its best dispatch."""

    def __init__(self, study: Study, plan: Plan, secure: Mask) -> None:
        self._study, self._plan, self._secure = study, plan, secure
        self._engine, self._may_rest = Engine(study, Clock()), _may_rest(study)
        self._restless: dict[int, list[tuple[Ints, Block]]] = {}

    @one_thread()
    def of(self, plan: Plan) -> Need:
        """Raises `TimeUp` when the clock runs out that was binding when this object was made."""
        study = self._study
        excess_pu, hours = np.zeros(len(self._secure)), defaultdict[int, float](float)
        for stage in np.flatnonzero((plan != self._plan).any(axis=1)).tolist():
            for steps, operation in self._operations(stage, study.circuits(plan[stage])):
                self._engine.clock.check()
                for outage, columns, excess in self._failures(operation, self._secure[steps]):
                    np.maximum.at(excess_pu, steps[columns], excess)
                    hours[outage] += study.durations[steps[columns]].sum()
        hours.pop(INTACT, None)
        by_stage = np.bincount(study.timeline.stage, study.durations * (excess_pu > 0))
        return Need(excess_pu, by_stage, sorted(hours, key=lambda outage: (-hours[outage], outage)))

    def _operations(self, stage: int, circuits: Ints) -> Iterator[tuple[Ints, Operation]]:
        engine, timeline = self._engine, self._study.timeline
        blocks = self._restless_blocks(stage) if self._may_rest else engine.blocks(stage)  # both keep theirs
        if not (blocks and self._study.links_steps(circuits)):
            return ((steps, engine.operate(circuits, block)) for steps, block in blocks)
        every = timeline.in_stage(stage)
        linked = operations(engine, circuits, timeline.view(every, timeline.stage[every], timeline.hours[every]), ANY)
        return ((every[rows], operation) for rows, operation in linked)

    def _restless_blocks(self, stage: int) -> list[tuple[Ints, Block]]:
        """The steps in which some power must flow. Any other holds on any circuits, with all its load shed."""
        if stage not in self._restless:
            timeline, parts = self._study.timeline, []
            for steps in split(timeline.in_stage(stage)):
                block = timeline.block(steps)
                least = np.clip(0.0, block.min_output_pu, block.max_output_pu)
                forced = block.load_pu < (self._study.grid.units_to_buses @ least.T).T
                parts.append(steps[forced.any(axis=1) | np.nan_to_num(block.link_pu).any(axis=1)])
            self._restless[stage] = [(part, timeline.block(part)) for part in split(np.concatenate(parts)) if len(part)]
        return self._restless[stage]

    def _failures(self, operation: Operation, wanted: Mask) -> Iterator[tuple[int, Ints, Floats]]:
        known, short = operation.contingencies, operation.shortfall_pu
        intact = np.flatnonzero(wanted & (short > 0))
        yield INTACT, intact, short[intact]
        # A preventive contingency makes the intact grid fail, and the shadow prices say which one did.
        for column in (column for column in intact.tolist() if column in operation.solutions):
            blamed = {limit.outage for limit, price in operation.solutions[column].binding.items() if price > _BLAMED}
            for outage in {alike for each in blamed - {INTACT} for alike in known.alike(each)}:
                yield outage, np.array([column]), short[[column]]
        for failed, columns, excess in Outages(self._engine, operation).failed(wanted & (short == 0), all_of_them=True):
            assert failed is not None
            yield from ((outage, columns, excess) for outage in known.alike(failed))
