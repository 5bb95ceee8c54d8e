"""The check of profiles: every step in a batch, and the steps that bind by pandapower and under every outage."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd

from ...model.problem.grid import Ints
from ...model.problem.study import Plan
from ...tables.editing import copy_net, set_cells
from ...tables.reading.formulation import Formulation
from ...tables.reading.ratings import derated_cells
from ...tables.reading.steps.scaling import Pattern
from ...tables.writing.schedule import PlannedDispatch
from ...tables.writing.stage_net import at_stage
from ..net.power_flow import AcVerdict, run_power_flow
from .contingency import Rules
from .report import AcReport
from .states import StateChecks, StateName, state_names
from .step_arrays import StepArrays
from .time_series import TimeSeries, Year

MOST_BINDING = 48  # steps in each stage; profiles of no more than this bind in all
TELLING = 3  # of the steps that bind: the peak, the lowest load and the highest loading
_CONFIRMED_DIVERGENCES = 3


def is_long(result: pp.pandapowerNet) -> bool:
    """Whether its steps borrow set points, or it has many steps and not set points for each of them."""
    states, own = result.res_tnep_state, result.res_tnep_set_point
    if not any(name.startswith("res_tnep_profile") for name in result):
        return False
    known = result.get("res_tnep_ac_state", ())
    if len(own) and "set_points_of" in known and (known["set_points_of"] != known["scenario"]).any():
        return True
    return bool(states["scenario"].max() >= MOST_BINDING and own.groupby(["stage", "scenario"]).ngroups < len(states))


def binding_steps(result: pp.pandapowerNet) -> list[Ints]:
    """By stage: the peak, the lowest load, and the steps in which the DC model loads branches most, tightest first."""
    found = []
    for stage, states in result.res_tnep_state.groupby("stage"):
        by_load, by_loading = (
            states.sort_values(column, ascending=False, kind="stable")["scenario"].to_numpy()
            for column in ("load_mw", "max_loading_percent")
        )
        binding = result.res_tnep_binding["scenario"][result.res_tnep_binding["stage"] == stage]
        rest = by_loading if len(states) <= MOST_BINDING else by_loading[:1]
        found.append(pd.unique(np.r_[by_load[[0, -1]], rest, binding])[:MOST_BINDING])
    return found


class ProfileCheck:
    """`result` is that of `plan` in `formulation`. With `as_given`, steps are run without what the DC model sheds."""

    def __init__(
        self, formulation: Formulation, plan: Plan, result: pp.pandapowerNet, rules: Rules, as_given: bool = False
    ) -> None:
        self._formulation, self._plan, self._result, self._as_given = formulation, plan, result, as_given
        self._binding = binding_steps(result)
        count = sum(map(len, self._binding))
        self._is_long = count < len(result.res_tnep_state)
        if self._is_long:
            rules = replace(rules, brief=True, agreements=2, correction_work=rules.correction_work / 4 / count)
        self._rules = rules

    def series(self, stage: int) -> TimeSeries:
        result = self._result
        held = int(result.res_tnep_stage["peak_scenario"].iloc[stage])
        net = self._as_it_is(stage, held) if self._as_given else at_stage(result, stage, held)
        dispatch = PlannedDispatch(self._formulation, self._plan, result)
        return TimeSeries(StepArrays(self._formulation, stage, dispatch, net, held, self._rules), self._rules.workers)

    def run(self, known: Sequence[tuple[TimeSeries, Year]] = (), passed: AcReport | None = None) -> AcReport:
        """`known` has, by stage, the steps that have been run at the result's set points already, and `passed` those
        that have also held in their outages.
        """
        checks, names, adjusted = StateChecks(self._result, self._rules), state_names(self._result), []
        done = checks.take_over(passed) if passed is not None else set()
        for stage, binding in enumerate(self._binding):
            series, year = known[stage] if known else ((series := self.series(stage)), series.stored(self._result))
            in_full = binding if self._rules.criterion or (self._as_given and not self._is_long) else binding[:0]
            states = [name for name in names if name.stage == stage]
            waiting = [*(() if self._rules.adjust else in_full), *year.verdicts]
            series.run(year, np.setdiff1d(np.arange(len(states)), waiting))
            if self._rules.adjust:
                before, others = year.values.copy(), np.setdiff1d(year.failing, in_full)
                year.lenders[year.failing] = -1
                series.adjust(year, np.intersect1d(year.failing, in_full))  # these lend to none, as they may yet move
                series.adjust(year, others)
                adjusted.append(series.changes(year, others, before))
            confirmed, binds = {*binding[:TELLING].tolist(), *_extremes(year.verdicts)}, set(binding.tolist())
            for step, state in enumerate(states):
                if (stage, step) in done:
                    continue
                lender, is_adjusted = int(year.lenders[step]), bool(self._rules.adjust and year.is_adjusted[step])
                state = replace(state, binds=step in binds, set_points_of=lender, is_adjusted=is_adjusted)
                if state.binds and len(in_full):
                    checks.run(state, self._net(series, state), series.set_points(year, step) if is_adjusted else [])
                    continue
                if step in confirmed or not (verdict := year.verdicts[step]).method:
                    points = series.set_points(year, step) if is_adjusted else []
                    verdict = run_power_flow(self._net(series, state), self._rules.options, adjusted=points)
                if not verdict.converged and checks.wants_collapse:
                    checks.note_collapse(state, series.collapse(year, step))
                checks.note(state, verdict, year.lacks.get(step, ()))
        return checks.report(adjusted)

    def _net(self, series: TimeSeries, state: StateName) -> pp.pandapowerNet:
        if not self._as_given:
            return at_stage(self._result, state.stage, state.scenario)
        net, units = self._as_it_is(state.stage, state.scenario), self._formulation.units
        if (is_grid := (units["element"] == "ext_grid").to_numpy()).sum() > 1:  # all but one are held at a dispatch
            p_mw = series.arrays.dispatch_mw(state.scenario)[is_grid]
            set_cells(net.ext_grid, units["row"].to_numpy()[is_grid], "tnep_p_mw", p_mw)
        return net

    def _as_it_is(self, stage: int, step: int) -> pp.pandapowerNet:
        formulation = self._formulation
        net, stages = copy_net(formulation.net), formulation.options.all_stages
        timetable = formulation.timetables[stage].rows([step])
        cells = Pattern(formulation.net, stages[stage], timetable).cells()
        for element, column, values in (*cells, *derated_cells(formulation.net, timetable)):
            set_cells(net[element], np.arange(len(values)), column, values)
        return net


def _extremes(verdicts: dict[int, AcVerdict]) -> list[int]:
    """The steps with the highest loading and the lowest and highest voltage, and a few of those that diverge."""
    solved = [step for step, verdict in verdicts.items() if verdict.converged]
    diverged = [step for step, verdict in verdicts.items() if not verdict.converged]
    figures = [(-verdicts[k].max_loading_percent, verdicts[k].min_vm_pu, -verdicts[k].max_vm_pu) for k in solved]
    worst = np.nan_to_num(figures).argmin(axis=0) if solved else ()
    return [*(solved[k] for k in worst), *diverged[:: len(diverged) // _CONFIRMED_DIVERGENCES + 1]]
