"""Every step of a result on the grid without the plan, and with it: peaks, duration curves and overloaded hours."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

from ..model.clock import Clock
from ..model.flows.contingencies import Contingencies
from ..model.flows.loadings import Peaks
from ..model.operation.engine import Engine
from ..model.operation.peaks import loadings_of
from ..model.operation.result import Operation
from ..model.problem.grid import Floats, Ints
from ..tables.columns import Findings, numbers
from ..tables.reading.formulation import formulate
from ..tables.reading.plans import read_plan
from ..tables.writing.saved import original
from ..tables.writing.schedule import PlannedDispatch

KEYS = ["element", "index", "side"]

_CURVES = 6
_CURVE_POINTS = 200


class Curve(NamedTuple):
    branch: tuple[str, int, str]
    outage: tuple[str, int] | None
    hours: Floats  # for so many, the loading is at least that high
    before: Floats
    after: Floats | None  # None for a branch that the plan replaces


@dataclass
class Without:
    """One stage without the plan. It is empty where power flows say nothing about that grid."""

    loading: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=[*KEYS, "before", "hours_before"]))
    overloaded: Ints | None = None  # per step, how many branches are
    curves: list[Curve] = field(default_factory=list)


class Comparison:
    """Both grids carry the planned dispatch.

    Outages count only where that dispatch must survive them as it is. With redispatch after an outage, a flow above
    the limit before any unit has moved is no overload.
    """

    def __init__(self, expanded: pp.pandapowerNet) -> None:
        self._formulation = formulation = formulate(*original(expanded))
        self._plan = read_plan(formulation, expanded.res_tnep_built, Findings())
        study = formulation.study
        self.with_outages = bool(study.outages) and (study.preventive or not formulation.options.redispatch)
        self._study = study = study if self.with_outages else replace(study, outages=())
        self._planned = PlannedDispatch(formulation, self._plan, expanded)
        self._old, self._new = Engine(study, Clock()), Engine(study, Clock())

    @cached_property
    def stages(self) -> list[Without]:
        return [self._stage(stage) for stage in range(self._study.n_stage)]

    def intact_before(self, stage: int, scenario: int) -> pd.DataFrame:
        """The loading of each existing rated AC branch in one state. NaN if the losses do not settle on that grid."""
        study, old = self._study, self._study.circuits(0 * self._plan[stage])
        steps = study.timeline.in_stage(stage)[[scenario]]
        before = self._old.given(old, study.timeline.block(steps), *self._planned.of(steps))
        settles = np.isfinite(before.flows.unbalanced[0])
        before.flows.flow[:] = before.flows.flow if settles else 0.0
        intact = loadings_of(self._old, before).peaks(steps, study.durations[steps])[0]
        percent = 100 * intact.flow_pu / study.grid.ratings if settles else np.nan
        table = self._formulation.branches[KEYS].assign(before=percent)
        return table[(old > 0) & np.isfinite(study.grid.ratings) & ~study.grid.branches.is_link]

    def _stage(self, stage: int) -> Without:
        study = self._study
        old, new = study.circuits(0 * self._plan[stage]), study.circuits(self._plan[stage])
        peaks: Peaks | None = None
        counts, flows, ratings = [], [], []
        for steps, before, after in self._checks(stage, old, new):
            before.flows.flow[:, np.isinf(before.flows.unbalanced)] = 0.0  # the losses did not settle
            loadings = loadings_of(self._old, before)
            overloaded = loadings.overloaded(False) | loadings.overloaded(True)
            found = self._worse(*loadings.peaks(steps, study.durations[steps]))
            peaks = found if peaks is None else peaks.merged(found)
            counts.append(np.maximum(overloaded.sum(axis=0), np.isinf(before.flows.unbalanced)))
            ratings.append(before.steps.rating)
            flows.append(np.array([before.flows.flow, after.flows.flow], np.float32))
        assert peaks is not None
        percent = np.where(np.isfinite(study.grid.ratings) & (peaks.flow_pu >= 0), 100 * peaks.flow_pu, np.nan)
        table = self._formulation.branches[KEYS].assign(before=percent, hours_before=peaks.hours_overloaded)
        worst = np.lexsort((-percent, -peaks.hours_overloaded))
        worst = worst[np.isfinite(percent[worst]) & ~study.grid.branches.is_link[worst]]
        # Parallel branches, and those that one outage overloads, would show the same curve again.
        for cause in (study.corridors.of_branch, np.where(peaks.outage >= 0, peaks.outage, -1 - np.arange(len(old)))):
            worst = worst[np.sort(np.unique(cause[worst], return_index=True)[1])]
        hours, flow = study.durations[study.timeline.in_stage(stage)], np.concatenate(flows, axis=2)
        grids = self._old.contingencies(old), self._new.contingencies(new)
        rating = np.hstack([each for each in ratings if each is not None]) if study.grid.branches.weather else None
        factors = np.broadcast_to(study.grid.branches.factors(rating), (len(old), len(hours)))
        curves = [self._curve(k, int(peaks.outage[k]), hours, grids, flow, factors[k]) for k in worst[:_CURVES]]
        return Without(table[old > 0], np.concatenate(counts), curves)

    def _checks(self, stage: int, old: Ints, new: Ints) -> Iterator[tuple[Ints, Operation, Operation]]:
        for steps, block in self._new.blocks(stage):
            setting, relief = self._planned.of(steps)
            yield steps, self._old.given(old, block, setting, relief), self._new.given(new, block, setting, relief)

    def _worse(self, intact: Peaks, after: Peaks) -> Peaks:
        """For each branch the higher of the two peaks, as a share of the rating that applies to it."""
        with np.errstate(invalid="ignore"):
            shares = intact.flow_pu / self._rating_pu(False), after.flow_pu / self._rating_pu(True)
        is_after = shares[1] > shares[0]
        return Peaks(
            np.where(is_after, shares[1], shares[0]),
            np.where(is_after, after.condition, intact.condition),
            np.where(is_after, after.outage, -1),
            np.maximum(intact.hours_overloaded, after.hours_overloaded),
        )

    def _rating_pu(self, emergency: bool) -> Floats:
        low, high = self._study.grid.branches.limits(emergency)
        return np.maximum(np.maximum(-low, high), 1e-300) if emergency else self._study.grid.ratings

    def _curve(
        self,
        branch: int,
        outage: int,
        hours: Floats,
        grids: tuple[Contingencies, Contingencies],
        flows: Floats,
        factor: Floats,
    ) -> Curve:
        """After the branch's worst outage, if that is of one circuit; else in the intact grid."""
        corridors, fails = self._study.corridors, outage >= 0 and grids[0].kind_of[outage] >= 0
        corridor, marks = corridors.of_branch[branch], np.linspace(0, hours.sum(), _CURVE_POINTS)
        percents: list[Floats | None] = []
        for grid, flow in zip(grids, flows, strict=True):
            carried = flow[corridor].astype(float)
            if fails and (kind := grid.kind_of[outage]) >= 0:
                carried += grid.factors_of(np.array([kind])).values[corridor, 0] * flow[grid.own[kind]]
            percent = 100 * np.abs(carried * corridors.share[branch]) / (self._rating_pu(fails)[branch] * factor)
            order = np.argsort(-percent)
            at = np.minimum(np.searchsorted(hours[order].cumsum(), marks), len(order) - 1)
            percents.append(percent[order][at] if grid.topology.circuits[branch] else None)
        assert percents[0] is not None
        name = tuple(self._formulation.branches[KEYS].iloc[branch])
        return Curve(name, self._formulation.outages[outage] if fails else None, marks, percents[0], percents[1])


def planned_peaks(expanded: pp.pandapowerNet, with_outages: bool) -> pd.DataFrame:
    """For each stage and branch of the plan: its highest loading `after`, with the `scenario` and the outage.

    `intact` and `n1` are the two peaks apart, whether or not outages count.
    """
    if "res_tnep_loading" not in expanded:  # the first format has the flows alone
        flows = expanded.res_tnep_flow.sort_values("loading_percent", ascending=False, kind="stable")
        table, with_outages = flows.drop_duplicates(["stage", *KEYS]), False
    else:
        table = expanded.res_tnep_loading
    intact, n1 = numbers(table, "loading_percent"), numbers(table, "n1_loading_percent")
    is_n1 = with_outages & (n1 > intact)
    return table[["stage", *KEYS, "from_bus", "to_bus", "rating_mw"]].assign(
        side=table["side"].fillna(""),
        after=np.where(is_n1, n1, intact),
        scenario=np.where(is_n1, numbers(table, "n1_scenario"), numbers(table, "scenario")).astype(np.int64),
        outage_element=np.where(is_n1, table.get("outage_element", ""), ""),
        intact=intact,
        n1=n1,
        n1_element=table.get("outage_element", ""),
        outage_index=numbers(table, "outage_index", -1).astype(np.int64),
    )
