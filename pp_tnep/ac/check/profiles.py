"""The check of profiles: every step in a batch, and the steps that bind by pandapower and under every outage."""

from __future__ import annotations

import copy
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
from ...tables.wording import joined
from ...tables.writing.schedule import PlannedDispatch
from ...tables.writing.stage_net import LENT_COLUMNS, at_stage
from ..net.beyond import steered_equipment
from ..net.power_flow import AcVerdict
from ..net.set_points import SetPoint
from .contingency import Rules
from .report import AcReport
from .states import StateChecks, state_names
from .time_series import TimeSeries

MOST_BINDING = 48  # steps in each stage; profiles of no more than this bind in all
_LENDERS = 3  # that a step tries, the likest first
_CONFIRMED_DIVERGENCES = 3


def is_long(result: pp.pandapowerNet) -> bool:
    """Whether it has many steps, and not set points for each of them."""
    states = result.res_tnep_state
    if states["scenario"].max() < MOST_BINDING or not any(name.startswith("res_tnep_profile") for name in result):
        return False
    return len(result.res_tnep_set_point.groupby(["stage", "scenario"])) < len(states)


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

    def run(self) -> AcReport:
        checks, names = StateChecks(self._result, self._rules), state_names(self._result)
        if self._is_long and (steered := steered_equipment(self._formulation.study)):
            for state in (name for name in names if name.scenario in self._binding[name.stage]):
                checks.run(replace(state, binds=True), at_stage(self._result, state.stage, state.scenario))
            report, note = checks.report(), f"Only the steps that bind were run, since the study has {joined(steered)}."
            return replace(report, notes=(note, *report.notes))
        for stage, binding in enumerate(self._binding):
            mine = [name for name in names if name.stage == stage]
            series, lenders, verdicts = self.screen(stage)
            judged = {*binding.tolist(), *self._set_points(stage), *_extremes(verdicts)}
            for step, state in enumerate(mine):
                state = replace(state, binds=step in binding, set_points_of=int(lenders[step]))
                if step in judged or not verdicts[step].method:
                    checks.run(state, self._net(series, stage, step, int(lenders[step])))
                else:
                    checks.note(state, verdicts[step])
        return checks.report()

    def screen(self, stage: int, every: int = 1) -> tuple[TimeSeries, Ints, dict[int, AcVerdict]]:
        """Whose set points each step runs at; and the verdicts on those without their own, or on a sample of them."""
        result, points = self._result, self._set_points(stage)
        steps = np.arange(len(self._formulation.timetables[stage]))
        held = int(result.res_tnep_stage["peak_scenario"].iloc[stage])
        net = self._as_it_is(stage, held) if self._as_given else at_stage(result, stage, held)
        series = TimeSeries(
            self._formulation, stage, PlannedDispatch(self._formulation, self._plan, result), net, held, self._rules
        )
        lenders, open_steps = (
            np.where(np.isin(steps, list(points)), steps, -1),
            np.setdiff1d(steps[::every], list(points)),
        )
        if not (self._is_long and len(open_steps)):
            return series, lenders, {}
        if not points:
            choices = np.full((len(open_steps), 1), -1)
        elif "set_points_of" in (known := result.get("res_tnep_ac_state", ())):
            choices = known["set_points_of"][known["stage"] == stage].to_numpy()[open_steps, None]
        else:
            choices = series.likeness(open_steps, np.array(list(points)))[:, :_LENDERS]
        verdicts: dict[int, AcVerdict] = {}
        for rank in range(choices.shape[1]):
            found = series.verdicts(open_steps, points, choices[:, rank]) if len(open_steps) else []
            for step, lender, verdict in zip(open_steps.tolist(), choices[:, rank], found, strict=True):
                if not rank or verdict.ok:
                    lenders[step], verdicts[step] = lender, verdict
            failed = np.array([not verdict.ok for verdict in found], bool)
            open_steps, choices = open_steps[failed], choices[failed]
        return series, lenders, verdicts

    def _set_points(self, stage: int) -> dict[int, list[SetPoint]]:
        """By step, those that it can lend."""
        table = self._result.res_tnep_set_point
        table = table[(table["stage"] == stage) & (table["scenario"] >= 0) & table["column"].isin(LENT_COLUMNS)]
        return {
            int(step): [SetPoint(*row) for row in rows[["element", "index", "column", "value"]].itertuples(index=False)]
            for step, rows in table.groupby("scenario")
        }

    def _net(self, series: TimeSeries, stage: int, step: int, lender: int) -> pp.pandapowerNet:
        if not self._as_given:
            result = copy.copy(self._result)
            result["res_tnep_ac_state"] = pd.DataFrame({"stage": [stage], "scenario": step, "set_points_of": lender})
            return at_stage(result, stage, step)
        net, units = self._as_it_is(stage, step), self._formulation.units
        if (is_grid := (units["element"] == "ext_grid").to_numpy()).sum() > 1:  # all but one are held at a dispatch
            set_cells(net.ext_grid, units["row"].to_numpy()[is_grid], "tnep_p_mw", series.dispatch_mw(step)[is_grid])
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
