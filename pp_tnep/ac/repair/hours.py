"""The steps of a long study: set points for each, and a place in the search for those that no control cures."""

from __future__ import annotations

import logging
import math
import time
from itertools import chain, zip_longest

import numpy as np
import pandapower as pp
import pandas as pd

from ...model.problem.grid import Ints
from ...search.checked.check import Design
from ...tables.columns import Findings
from ...tables.editing import copy_net
from ...tables.reading.plans import read_plan
from ...tables.reading.projects.shunts import build_shunts
from ...tables.writing.operating_point import hold_state
from ...tables.writing.result import build_plan
from ...tables.writing.saved import drop_stages_after
from ...tables.writing.schedule import PlannedDispatch
from ...tables.writing.stage_net import with_set_points
from ..check.adjustment import excess
from ..check.contingency import Rules
from ..check.profiles import TELLING, binding_steps
from ..check.step_arrays import StepArrays
from ..check.time_series import TimeSeries, Year
from .translation import Translation
from .verdicts import Case, Judge

logger = logging.getLogger(__name__)

_JOINING = 8  # steps of each stage, in one round
_SAMPLE = 500  # steps of each stage, on which the first rounds run


class Hours:
    """It keeps each step's set points from one design to the next, since most of them still hold."""

    def __init__(self, translation: Translation, rules: Rules) -> None:
        self._translation, self._rules = translation, rules
        self._timeline = translation.formulation.study.timeline
        self._design = translation.designs.at_least
        self._result: pp.pandapowerNet | None = None
        self.stages: list[tuple[TimeSeries, Year]] = []
        self.stride = len(self._timeline) // len(translation.designs.at_least) // _SAMPLE | 1
        """Every so many steps make the sample. It is odd, so that it meets all hours of the day."""
        self._hopeless: set[int] = set()
        self._seconds_to_adjust = self._seconds_to_run = 0.0

    @property
    def seconds_left(self) -> float:
        """What it will take to give all steps their set points on another design, going by those so far."""
        run = sum(int(year.was_run.sum()) for _, year in self.stages)
        return self._seconds_to_adjust * (len(self._timeline) - run) + self._seconds_to_run * run

    def join_binding(self, judge: Judge, result: pp.pandapowerNet) -> bool:
        """Says whether any of the result's binding steps is new. Without outages, a few will do."""
        count, stages = None if len(judge.grids.outages) else TELLING, enumerate(binding_steps(result))
        joined = [judge.join(k, self._timeline.in_stage(k)[steps[:count]].tolist(), True) for k, steps in stages]
        return any(joined)

    def operate(self, judge: Judge, design: Design, result: pp.pandapowerNet, stride: int, seconds: float) -> None:
        """The steps outside the working set: so many apart, and all that failed before.

        They start from the dispatch of `result`, which is that of the design's circuits, or of others much like them.
        """
        deadline, failed = time.perf_counter() + seconds, [year.failing for _, year in self.stages]
        if result is not self._result or not np.array_equal(design, self._design):
            self._take_over(design, result)
        for stage, (series, year) in enumerate(self.stages):
            steps = np.union1d(np.arange(0, len(year.values), stride), failed[stage] if failed else []).astype(int)
            working = self._steps(stage, judge.conditions[stage])
            year.verdicts = {step: each for step, each in year.verdicts.items() if step not in working}
            year.lacks = {step: each for step, each in year.lacks.items() if step in year.verdicts}
            steps = np.setdiff1d(steps, np.r_[working, list(year.verdicts)])
            began, known = time.perf_counter(), steps[year.was_run[steps]]
            series.run(year, known)
            ran, new = time.perf_counter(), np.setdiff1d(steps, known)
            hopeless = self._steps(stage, list(self._hopeless))
            wanted = np.union1d(new, np.setdiff1d(np.intersect1d(year.failing, known), hopeless))
            series.adjust(year, wanted, max(deadline - ran, 0.0) / (len(self.stages) - stage))
            if len(new) > len(known):
                self._seconds_to_adjust = (time.perf_counter() - ran) / len(wanted)
                self._seconds_to_run = self._seconds_to_run or self._seconds_to_adjust / 2
            elif len(known) >= _SAMPLE // 2:
                self._seconds_to_run = (ran - began) / len(known)
            logger.info(
                "AC, stage %d: of %d steps, %d got new set points and %d fail; %.1f s",
                *(stage, len(steps), len(wanted), len(year.failing), time.perf_counter() - began),
            )

    def _take_over(self, design: Design, result: pp.pandapowerNet) -> None:
        formulation, earlier, stages = self._translation.formulation, self.stages, []
        dispatch = PlannedDispatch(formulation, read_plan(formulation, result.res_tnep_built, Findings()), result)
        for stage, held in enumerate(result.res_tnep_stage["peak_scenario"].tolist()):
            net = self._net(design, result, stage, held)
            series = TimeSeries(StepArrays(formulation, stage, dispatch, net, held, self._rules), self._rules.workers)
            if earlier and result is self._result:
                series.arrays.share_dispatch(earlier[stage][0].arrays)
            year = series.carried_over(*earlier[stage][::-1], result is self._result) if earlier else series.blank()
            if self._translation.designs.plan(design - self._design).any():
                year.verdicts.clear()
            stages.append((series, year))
        self.stages, self._design, self._result = stages, design.copy(), result

    def _net(self, design: Design, result: pp.pandapowerNet, stage: int, held: int) -> pp.pandapowerNet:
        """With the rows that the design's own result will have."""
        translation, formulation = self._translation, self._translation.formulation
        net, plan = copy_net(formulation.net), translation.designs.plan(design)
        build_plan(net, formulation, plan)
        if len(shunts := translation.shunts_built(design)):
            build_shunts(net, shunts)
        drop_stages_after(net, stage)
        built = pd.DataFrame({"candidate": formulation.candidates.index[plan[stage] > 0], "stage": stage})
        hold_state(net, {**result, "res_tnep_built": built}, list(formulation.options.all_stages), stage, held)
        return net

    def join_failing(self, judge: Judge, design: Design) -> list[int]:
        """Returns the conditions that have joined. Steps that fail in the same way have a few to stand for them."""
        joined = []
        for stage, (_, year) in enumerate(self.stages):
            conditions, by_cause = self._timeline.in_stage(stage), dict[tuple[object, ...], list[int]]()
            for step in sorted(year.failing.tolist(), key=lambda step: -excess(year.verdicts[step])):
                if conditions[step] not in self._hopeless and conditions[step] not in judge.conditions[stage]:
                    cause = year.verdicts[step].in_brief().violations[0][:3]
                    by_cause.setdefault(cause, []).append(int(conditions[step]))
            causes = sorted(by_cause.values(), key=len, reverse=True)[:_JOINING]
            curable = [self._from_first_curable(judge, design, stage, each) for each in causes]
            chosen = [each for each in chain(*zip_longest(*curable)) if each is not None][:_JOINING]
            judge.join(stage, chosen, with_outages=False)
            joined += chosen
        return joined

    def _from_first_curable(self, judge: Judge, design: Design, stage: int, conditions: list[int]) -> list[int]:
        """They come with the worst first. Where one fails whatever is built, the worse half is given up."""
        designs = judge.grids.designs
        equipped = np.r_[designs.plan(design[stage]), designs.equipment.most]
        trials = equipped, design[stage], designs.everything(np.random.default_rng(0))[stage]
        while conditions and all(judge.violation_pu(Case(conditions[0]), built) for built in trials):
            half = math.ceil(len(conditions) / 2)
            self.give_up(conditions[:half])
            conditions = conditions[half:]
        return conditions

    def give_up(self, conditions: list[int]) -> None:
        self._hopeless |= {*conditions}

    def with_set_points(self, judge: Judge, net: pp.pandapowerNet) -> pp.pandapowerNet:
        """`net` is the result of the design that was last operated, with the set points of the working set."""
        tables, lenders = [net.res_tnep_set_point], []
        for stage, (series, year) in enumerate(self.stages):
            working, steps = self._steps(stage, judge.conditions[stage]), np.arange(len(year.values))
            year.values[working], year.lenders[working] = series.stored(net).values[working], working
            tables.append(series.changes(year, np.setdiff1d(steps, working)))
            lenders.append(pd.DataFrame({"stage": stage, "scenario": steps, "set_points_of": year.lenders}))
        net["res_tnep_ac_state"] = pd.concat(lenders, ignore_index=True)
        points = pd.concat([table for table in tables if len(table)]).sort_values(["stage", "scenario"], kind="stable")
        return with_set_points(net, points)

    def _steps(self, stage: int, conditions: list[int]) -> Ints:
        return np.flatnonzero(np.isin(self._timeline.in_stage(stage), conditions))
