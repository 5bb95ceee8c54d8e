"""`res_tnep_schedule`: the dispatch of every step. Whatever shows a step later reads it from here."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...model.clock import Clock
from ...model.flows.power_flow import power_flow
from ...model.operation.assessment import Assessment
from ...model.operation.engine import Engine
from ...model.operation.goal import Goal
from ...model.operation.result import dispatch_of
from ...model.operation.verification import assess
from ...model.problem.dispatch import Dispatch
from ...model.problem.grid import BASE_MVA, Floats, Ints
from ...model.problem.study import Plan
from ...model.problem.timeline import Block, Timeline
from ..columns import numbers
from ..reading.formulation import Formulation
from ..reading.projects.stores import on_schedule
from ..reading.steps.scaling import Pattern

TABLE = "res_tnep_schedule"
_KEYS = ["stage", "scenario"]
_DECIMALS = 7
_TRACE = 1e-6  # of a slack's share in what rounding leaves over, for islands that have none


def _controls(formulation: Formulation) -> tuple[pd.Index, Floats]:
    """The column of each of the `Controls`, such as "gen 3", and the factor to its unit there."""
    corridors, units, branches = formulation.study.corridors, formulation.units, formulation.branches
    tables = units, branches.iloc[corridors.links], branches.iloc[corridors.shifter_branch]
    names = pd.concat([table["element"] + " " + table["index"].astype(str) for table in tables], ignore_index=True)
    names[names.duplicated()] += " link"  # that of a new plant
    factors = units["sign"] * BASE_MVA, np.full(len(corridors.links), BASE_MVA), np.degrees(corridors.shifter_sign)
    return pd.Index(names), np.concatenate(factors)


def scheduled_mw(formulation: Formulation, conditions: Ints) -> Floats:
    """Conditions x units: what the stores draw that are `on_schedule`, and 0 for all else."""
    net, units, states = formulation.net, formulation.units, formulation.states.iloc[conditions]
    p_mw = np.zeros((len(conditions), len(units)))
    for stage, timetable in enumerate(formulation.timetables):
        mine, stores = np.flatnonzero(states["stage"] == stage), np.flatnonzero(on_schedule(units, timetable))
        if len(mine) and len(stores):
            steps = timetable.rows(states["scenario"].to_numpy()[mine])
            given = Pattern(net, formulation.options.all_stages[stage], steps).values("storage", "p_mw")
            p_mw[np.ix_(mine, stores)] = (given * numbers(net.storage, "scaling", 1))[
                :, units["row"].to_numpy()[stores]
            ]
    return p_mw


def schedule_table(formulation: Formulation, assessment: Assessment) -> dict[str, pd.DataFrame]:
    """There is none where the schedules leave no choice."""
    if assessment.settings is None:
        return {}
    names, factor = _controls(formulation)
    values = assessment.settings * factor
    values[:, : len(formulation.units)] += scheduled_mw(formulation, np.arange(len(values)))
    table = pd.DataFrame(values.round(_DECIMALS) + 0.0, columns=names, copy=False)
    return {TABLE: pd.concat([formulation.states[_KEYS], table], axis=1)}


class PlannedDispatch:
    """That of a `result`. What the result does not hold is dispatched again, with the stores on their schedule.

    `formulation` may have fewer steps than the result. `scenario` is then the number of its first one there.
    """

    def __init__(self, formulation: Formulation, plan: Plan, result: Any, scenario: int = 0) -> None:
        self._formulation, self._plan, self._result = formulation, plan, result
        study = formulation.study
        self._study = replace(study, grid=replace(study.grid, stores=None))
        self._states = formulation.states[_KEYS].assign(scenario=lambda table: table["scenario"] + scenario)

    @cached_property
    def _engine(self) -> Engine:
        return Engine(self._study, Clock())

    def of(self, conditions: Ints) -> tuple[Floats, Floats]:
        """For these conditions of one stage: the controls, and what each bus sheds less what it spills."""
        if (setting := self._saved(conditions)) is not None:
            return setting, np.subtract(*self._relief(conditions))
        circuits = self._circuits(conditions[0])
        goal = Goal() if self._engine.is_rigid(circuits, self._block(conditions[:1])) else Goal.of(self._study)
        operation = self._engine.operate(circuits, self._block(conditions), goal)
        relief = np.subtract(*operation.relief) * (not operation.rigid)
        return (operation.as_scheduled or operation.flows).setting, relief

    def outputs_pu(self, conditions: Ints) -> tuple[Floats, Floats, Floats]:
        """Conditions x units; conditions x links: the flow on one circuit; and conditions x shifters, in radians."""
        setting, controls = self.of(conditions)[0], self._engine.controls
        outputs = setting[: controls.n_unit].T - scheduled_mw(self._formulation, conditions) / BASE_MVA
        flows = setting[controls.of_links].T / np.maximum(self._circuits(conditions[0])[controls.links], 1)
        return outputs, flows, setting[controls.of_shifters].T

    def in_full(self, condition: int) -> Assessment:
        """Of all the formulation's steps, which are few. That of this `condition` is the result's dispatch."""
        timeline, which = self._study.timeline, np.array([condition])
        held = Timeline(timeline.stage, timeline.hours, self._block(np.arange(len(timeline))).rows)
        assessment = assess(replace(self._study, conditions=tuple(held), exhaustive=True), self._plan)
        setting, solved = self._saved(which), assessment.dispatches[condition]
        if setting is None or not solved.solved:
            return assessment
        planned = self._as_planned(solved, which, setting)
        assessment.ledger.note_shortfall(condition, planned.shed_pu, planned.spill_pu)
        return replace(assessment, dispatches=assessment.dispatches | {condition: planned})

    def _as_planned(self, solved: Dispatch, which: Ints, setting: Floats) -> Dispatch:
        """The flows of one step's `setting`, which no unit leaves. `solved` lends its prices and two-phase losses."""
        study, relief = self._study, self._relief(which)
        topology, branches = self._engine.contingencies(solved.circuits).topology, study.grid.branches
        steps = self._engine.steps(solved.circuits, self._block(which)).less(relief[0] - relief[1])
        if study.losses == "two_phase":
            half = np.tile(solved.loss_pu * solved.circuits * ~branches.is_link / 2, 2)
            steps = steps.less(-np.bincount(np.r_[branches.start, branches.end], half, study.grid.n_bus)[:, None])
        weight = study.grid.units.is_slack[:, None] + _TRACE
        flows = power_flow(topology, steps, setting, weight, study.losses == "consistent")._replace(setting=setting)
        planned = dispatch_of(study, topology, steps, flows, relief[:, :, 0])
        if study.losses == "two_phase":
            planned = replace(planned, loss_pu=np.where(branches.is_link, planned.loss_pu, solved.loss_pu))
        return replace(planned, price=solved.price, feasible=solved.feasible)

    def _circuits(self, condition: int) -> Ints:
        return self._study.circuits(self._plan[self._study.timeline.stage[condition]])

    def _rows(self, name: str, conditions: Ints) -> pd.DataFrame:
        """The table's rows for these conditions, with the position of each in `column`."""
        wanted = self._states.iloc[conditions].assign(column=np.arange(len(conditions)))
        return wanted.merge(self._result[name], on=_KEYS)

    def _saved(self, conditions: Ints) -> Floats | None:
        if TABLE not in self._result:
            return None
        names, factor = _controls(self._formulation)
        setting = (self._rows(TABLE, conditions).reindex(columns=names).to_numpy(float) / factor).T
        if setting.shape[1] != len(conditions) or not np.isfinite(setting).all():
            return None
        setting[: len(self._formulation.units)] += scheduled_mw(self._formulation, conditions).T / BASE_MVA
        return setting

    def _relief(self, conditions: Ints) -> Floats:
        rows, relief = self._rows("res_tnep_shed", conditions), np.zeros((2, self._study.grid.n_bus, len(conditions)))
        node = pd.Series(np.arange(self._study.grid.n_bus), self._formulation.buses.label)
        node = node[~node.index.duplicated()].loc[rows["bus"]].to_numpy()
        relief[:, node, rows["column"].to_numpy()] = rows[["shed_mw", "spill_mw"]].to_numpy().T / BASE_MVA
        return relief

    def _block(self, conditions: Ints) -> Block:
        block, formulation = self._study.timeline.block(conditions), self._formulation
        if not (stores := formulation.study.grid.stores) or "res_tnep_storage" not in self._result:
            return block
        rows, output = self._rows("res_tnep_storage", conditions), np.zeros((len(conditions), len(stores.unit)))
        built = self._result["storage"]
        for k, unit in enumerate(stores.unit.tolist()):
            index = formulation.units["index"].iat[unit]
            own = (
                [index]
                if stores.branch[k] < 0
                else built.index[built.get("tnep_candidate", np.nan + built["bus"]) == index]
            )
            mine = rows[rows["storage"].isin(own)]
            np.subtract.at(output[:, k], mine["column"].to_numpy(), mine["p_mw"].to_numpy() / BASE_MVA)
        return block.holding(stores.unit, output)
