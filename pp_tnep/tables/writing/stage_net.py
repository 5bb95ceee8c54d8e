"""The net of any operating state of a result."""

from __future__ import annotations

import copy
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ...errors import InputError
from ..checks.options import is_whole
from ..columns import Findings, flags, listing, nearest
from ..editing import RESULT_PREFIX
from ..reading.formulation import formulate
from ..reading.plans import read_plan
from ..reading.projects.stores import held_storage
from .operating_point import hold_state
from .result import SET_POINT_COLUMNS, expanded_net
from .saved import drop_stages_after, original, read_result, released, stages_of, timetable_of
from .schedule import PlannedDispatch

LENT_COLUMNS = ("vm_pu", "vm_from_pu", "vm_to_pu", "tap_pos", "step")
"""The AC set points that a time step takes from a similar one, where it has none of its own."""


def at_stage(
    expanded: pp.pandapowerNet, k: int | str, scenario: int | str | datetime | None = None
) -> pp.pandapowerNet:
    """The net as it stands in one stage of a result, with that stage's load and dispatch.

    Args:
        expanded: a result of `plan` or `evaluate`, which is not changed.
        k: the stage's name, or its number from 0; -1 is the last.
        scenario: the name or number of a scenario or a time step, or the step's time.
            None takes the one with the highest load.

    Returns:
        A net without the circuits of later stages and without `res_tnep*` tables. Loads show their full demand:
        what is shed appears as `sgen` rows whose `tnep_role` is "shed".
    """
    expanded = read_result(expanded)
    stage = number_of("stage", k, expanded.res_tnep_stage["name"].tolist())
    if scenario is None:
        scenario = int(expanded.res_tnep_stage["peak_scenario"].iloc[stage])
    number = scenario_number(expanded, stage, scenario)
    details = expanded.res_tnep_bus
    is_detailed = ((details["stage"] == stage) & (details["scenario"] == number)).any()
    net = released(expanded)
    drop_stages_after(net, stage)
    results = expanded if is_detailed else _solved_again(expanded, stage, number)
    hold_state(net, _with_lent_set_points(results, stage, number), stages_of(expanded), stage, number)
    return net


def _with_lent_set_points(results: Any, stage: int, scenario: int) -> Any:
    if "set_points_of" not in (states := results.get("res_tnep_ac_state", ())):
        return results
    lender = states["set_points_of"][(states["stage"] == stage) & (states["scenario"] == scenario)]
    points = results["res_tnep_set_point"]
    lent = points[points["scenario"].isin(lender[lender >= 0]) & points["column"].isin(LENT_COLUMNS)]
    own = points[points["scenario"].isin((scenario, -1))]
    return {**results, "res_tnep_set_point": pd.concat([lent.assign(scenario=scenario), own])}


def with_set_points(expanded: pp.pandapowerNet, set_points: pd.DataFrame) -> pp.pandapowerNet:
    """A copy of a result with this `res_tnep_set_point`, which the state that it holds then follows."""
    net = released(expanded)
    net.update({key: copy.deepcopy(value) for key, value in expanded.items() if key.startswith(RESULT_PREFIX)})
    net["res_tnep_set_point"] = set_points[list(SET_POINT_COLUMNS)].astype(SET_POINT_COLUMNS).reset_index(drop=True)
    stages = stages_of(net)
    held = len(stages) - 1, net.res_tnep["scenario"]
    net["res_tnep_input"] = hold_state(net, _with_lent_set_points(net, *held), stages, *held)
    return net


def scenario_number(expanded: pp.pandapowerNet, stage: int, wanted: Any) -> int:
    names = timetable_of(expanded, stage).table["name"].astype(str).tolist()
    if isinstance(wanted, datetime | np.datetime64) or (isinstance(wanted, str) and wanted not in names):
        with suppress(ValueError, TypeError):
            moment = pd.Timestamp(wanted)
            # A time without a zone is read off the clock that the names use.
            texts = [name[: 25 if moment.tz else 19].removesuffix(" (row") for name in names]
            times = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=moment.tz is not None)
            if (times == moment).any():
                return int((times == moment).argmax())
    return number_of("scenario", wanted, names)


def number_of(kind: str, wanted: Any, names: list[str]) -> int:
    if isinstance(wanted, str) and wanted in names:
        return names.index(wanted)
    if is_whole(wanted) and -len(names) <= wanted < len(names):
        return int(wanted) % len(names)
    raise InputError(
        f"there is no {kind} {wanted!r}: the result has {kind}s 0 to {len(names) - 1}, "
        f"named {listing(map(repr, names))}{nearest(wanted, names) if isinstance(wanted, str) else ''}"
    )


def _solved_again(expanded: pp.pandapowerNet, stage: int, scenario: int) -> dict[str, Any]:
    """The result's tables, with the details of a scenario that it did not keep."""
    net, candidates, options = original(expanded)
    timetables = [timetable_of(expanded, k) for k in range(len(options.all_stages))]
    if (held := held_storage(net, options, timetables)).any():  # one step alone would not show why
        net.storage["controllable"] = flags(net.storage, "controllable", False) & ~held
    step = timetables[stage].rows(np.array([scenario]))
    options = replace(
        options,
        stages=options.stages and [replace(each, profiles=None) for each in options.stages],
        scenarios=None if step.series else [options.all_scenarios[scenario]],
        profiles=step.profiles() if step.series else None,
        n_minus_1=options.outage_options if options.outage_options and options.outage_options.ties_dispatch else False,
    )
    formulation = formulate(net, candidates, options)
    plan = read_plan(formulation, expanded.res_tnep_built, Findings())
    alone = expanded_net(formulation, PlannedDispatch(formulation, plan, expanded, scenario).in_full(stage))
    names = [
        f"res_tnep_{name}" for name in ("flow", "dispatch", "bus", "shed", "shifter") if f"res_tnep_{name}" in alone
    ]
    own = {name: alone[name][alone[name]["scenario"] == 0] for name in names}
    return {**expanded, **{name: table.assign(scenario=scenario) for name, table in own.items()}}
