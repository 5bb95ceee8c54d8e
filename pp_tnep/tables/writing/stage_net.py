"""The net of any operating state of a result."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import pandapower as pp
import pandas as pd

from ...errors import InputError
from ...model.operation.verification import assess
from ..checks.options import is_whole
from ..columns import Findings, listing, nearest
from ..editing import RESULT_PREFIX
from ..reading.formulation import formulate
from ..reading.plans import read_plan
from .operating_point import hold_state
from .result import SET_POINT_COLUMNS, expanded_net
from .saved import check_result, drop_stages_after, original, released, stages_of


def at_stage(expanded: pp.pandapowerNet, k: int | str, scenario: int | str | None = None) -> pp.pandapowerNet:
    """The net as it stands in one stage of a result, with that stage's load and dispatch.

    Args:
        expanded: a result of `plan` or `evaluate`, which is not changed.
        k: the stage's name, or its number from 0; -1 is the last.
        scenario: a scenario's name or number. None takes the one with the highest load.

    Returns:
        A net without the circuits of later stages and without `res_tnep*` tables. Loads show their full demand:
        what is shed appears as `sgen` rows whose `tnep_role` is "shed".
    """
    check_result(expanded)
    stage = number_of("stage", k, expanded.res_tnep_stage["name"].tolist())
    if scenario is None:
        scenario = int(expanded.res_tnep_stage["peak_scenario"].iloc[stage])
    number = number_of("scenario", scenario, expanded.res_tnep_input_scenario["name"].tolist())
    details = expanded.res_tnep_bus
    is_detailed = ((details["stage"] == stage) & (details["scenario"] == number)).any()
    net = released(expanded)
    drop_stages_after(net, stage)
    hold_state(net, expanded if is_detailed else _solved_again(expanded, number), stages_of(expanded), stage, number)
    return net


def with_set_points(expanded: pp.pandapowerNet, set_points: pd.DataFrame) -> pp.pandapowerNet:
    """A copy of a result with this `res_tnep_set_point`, which the state that it holds then follows."""
    net = released(expanded)
    net.update({key: copy.deepcopy(value) for key, value in expanded.items() if key.startswith(RESULT_PREFIX)})
    net["res_tnep_set_point"] = set_points[list(SET_POINT_COLUMNS)].astype(SET_POINT_COLUMNS).reset_index(drop=True)
    stages = stages_of(net)
    net["res_tnep_input"] = hold_state(net, net, stages, len(stages) - 1, net.res_tnep["scenario"])
    return net


def number_of(kind: str, wanted: Any, names: list[str]) -> int:
    if isinstance(wanted, str) and wanted in names:
        return names.index(wanted)
    if is_whole(wanted) and -len(names) <= wanted < len(names):
        return int(wanted) % len(names)
    raise InputError(
        f"there is no {kind} {wanted!r}: the result has {kind}s 0 to {len(names) - 1}, "
        f"named {listing(map(repr, names))}{nearest(wanted, names) if isinstance(wanted, str) else ''}"
    )


def _solved_again(expanded: pp.pandapowerNet, scenario: int) -> dict[str, Any]:
    """The result's tables, with the details of a scenario that it did not keep."""
    net, candidates, options = original(expanded)
    formulation = formulate(net, candidates, replace(options, scenarios=[options.all_scenarios[scenario]]))
    plan = read_plan(formulation, expanded.res_tnep_built, Findings())
    alone = expanded_net(formulation, assess(formulation.study, plan))
    names = [f"res_tnep_{name}" for name in ("flow", "dispatch", "bus", "shed")]
    return {**expanded, **{name: alone[name].assign(scenario=scenario) for name in names}}
