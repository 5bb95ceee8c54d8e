"""The result tables of interfaces, phase shifters and stores. A study without them has none."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ...model.operation.assessment import Assessment
from ...model.problem.grid import BASE_MVA, Interfaces
from ..columns import texts
from ..reading.formulation import Formulation
from ..reading.grid.transformers import tap_positions
from ..reading.interfaces import live_interfaces
from ..reading.projects.stores import on_schedule

Columns = dict[str, Any]


def control_tables(
    net: pp.pandapowerNet, formulation: Formulation, assessment: Assessment, built: pd.DataFrame
) -> dict[str, Callable[[int], Columns]]:
    """By table, what gives its rows for a condition. `built` is as for `Circuits`."""
    study, tables = formulation.study, {}
    if study.grid.interfaces:
        tables["res_tnep_interface"] = partial(_interfaces, live_interfaces(net), study.grid.interfaces, assessment)
    if len(study.corridors.shifters):
        tables["res_tnep_shifter"] = partial(_shifters, net, formulation, assessment, built)
    return dict(tables)


def _interfaces(table: pd.DataFrame, interfaces: Interfaces, assessment: Assessment, number: int) -> Columns:
    dispatch = assessment.dispatches[number]
    lowest, highest = (np.where(np.isinf(x), np.nan, x * BASE_MVA) for x in interfaces.limits(dispatch.circuits))
    p_mw = interfaces.sign @ (dispatch.flow_pu * dispatch.circuits) * BASE_MVA
    names = {"interface": table.index.to_numpy(np.int64), "name": texts(table, "name").astype(object)}
    return {**names, "p_mw": p_mw + 0.0, "min_mw": lowest, "max_mw": highest}


def _shifters(
    net: pp.pandapowerNet, formulation: Formulation, assessment: Assessment, built: pd.DataFrame, number: int
) -> Columns:
    study, dispatch, branches = formulation.study, assessment.dispatches[number], formulation.branches
    added = np.zeros(len(branches))
    if dispatch.added_rad is not None:
        added[study.corridors.shifter_branch] = np.degrees(dispatch.added_rad) * study.corridors.shifter_sign
    steered = study.corridors.shifter_branch[dispatch.circuits[study.corridors.shifter_branch] > 0]
    existing = steered[study.grid.branches.existing[steered] > 0]
    new = built[built["branch"].isin(steered) & (built["stage"] <= study.conditions[number].stage)]
    branch, index = (
        np.r_[existing, new["branch"]].astype(int),
        np.r_[branches["index"].to_numpy()[existing], new["index"]].astype(np.int64),
    )
    return {
        "trafo": index,
        "shift_degree": branches["shift_degree"].to_numpy()[branch] + added[branch],
        "tap_pos": tap_positions(net, net.trafo.loc[index], added[branch]),
    }


def storage_table(formulation: Formulation, assessment: Assessment, built: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Each store's schedule in every step, with pandapower's sign."""
    study, stores, parts = formulation.study, formulation.study.grid.stores, []
    if stores is None or assessment.stored is None:
        return {}
    sizes = np.array([stores.sizes(study.circuits(row)) for row in assessment.plan])[study.timeline.stage]
    output, level = (values / np.maximum(sizes, 1) * BASE_MVA for values in assessment.stored)
    states = formulation.states[["stage", "scenario"]]
    scheduled = np.array([on_schedule(formulation.units, each) for each in formulation.timetables])
    for k, (unit, branch) in enumerate(zip(stores.unit.tolist(), stores.branch.tolist(), strict=True)):
        own = built.loc[built["branch"] == branch, ["index", "stage"]].to_numpy(np.int64).tolist()
        for index, first in own if branch >= 0 else [(formulation.units["index"].iat[unit], 0)]:
            rows = states.assign(storage=index, p_mw=0.0 - output[:, k], stored_mwh=level[:, k])
            parts.append(rows[(rows["stage"] >= first) & ~scheduled[study.timeline.stage, unit]])
    blank = states.iloc[:0].assign(storage=0, p_mw=0.0, stored_mwh=0.0)
    return {"res_tnep_storage": pd.concat(parts, ignore_index=True) if parts else blank}
