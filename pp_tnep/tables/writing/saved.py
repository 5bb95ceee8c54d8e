"""What a result remembers of its input, and the way back from a result to a planning problem."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ...errors import InputError
from ...options import PROFILE_TABLES, STAGE_VALUES, Costs, OutageOptions, Stage, StudyOptions
from ..columns import numbers, plain
from ..defaults import with_defaults
from ..editing import RECORD, copy_net, set_cells
from ..format import STAGED_TABLES, check_format, drop_role_rows
from ..reading.steps.timetable import Series, Timetable, scenarios_in
from ..record import restored

_INPUT_TABLES = ("res_tnep_stage", "res_tnep_input", "res_tnep_input_stage", "res_tnep_input_scenario")


def read_result(net: pp.pandapowerNet) -> pp.pandapowerNet:
    """`net` with all that a file lost of it. Raises `InputError` unless it is a result that this release can read."""
    net = with_defaults(restored(net)) if isinstance(net, pp.pandapowerNet) and RECORD in net else net
    if not isinstance(net, pp.pandapowerNet) or not isinstance(net.get("res_tnep"), dict):
        raise InputError("this is not a result of plan or evaluate: it has no res_tnep")
    check_format(net)
    if not all(name in net for name in _INPUT_TABLES) or not len(net["res_tnep_stage"]):
        raise InputError(
            "the res_tnep_* tables of this result were cleared, or it was saved without include_results=True; "
            "plan or evaluate it again"
        )
    return net


def built_with_shunts(expanded: pp.pandapowerNet) -> pd.DataFrame:
    """`res_tnep_built`, and then the shunts, whose `circuits` are steps."""
    built, shunts = expanded.res_tnep_built.copy(), expanded.get("res_tnep_shunt")
    if shunts is not None and len(shunts):
        shunts = shunts.rename(columns={"bus": "from_bus", "steps": "circuits"}).assign(element="shunt")
        built = pd.concat([table for table in (built, shunts) if len(table)], ignore_index=True)
        built = built.reindex(columns=list(dict.fromkeys([*expanded.res_tnep_built, *shunts])))
        built["to_bus"] = built["to_bus"].astype("Int64")
    return built


def original(expanded: pp.pandapowerNet) -> tuple[pp.pandapowerNet, pd.DataFrame, StudyOptions]:
    """The net, candidates and options that gave a result. Outages found incurable then are now listed as exempt."""
    expanded = read_result(expanded)
    net = released(expanded)
    drop_stages_after(net, -1)
    record = expanded.res_tnep["options"]
    outages = record["n_minus_1"]
    if outages:
        exempt = expanded.res_tnep_exempt
        listed = None if outages["outages"] is None else [(name, index) for name, index in outages["outages"]]
        exempt = list(zip(exempt["element"].tolist(), exempt["index"].tolist(), strict=True))
        outages = OutageOptions(**outages | {"outages": listed, "exempt": exempt})
    options = StudyOptions(
        losses=record["losses"],
        stages=stages_of(expanded) if record["stages"] else None,
        scenarios=scenarios_in(expanded.res_tnep_input_scenario) if record["scenarios"] else None,
        profiles=timetable_of(expanded, None).profiles() if record.get("profiles") else None,
        redispatch=record["redispatch"],
        distributed_slack=record.get("distributed_slack", False),
        shed_tolerance_mw=record["shed_tolerance_mw"],
        costs=record["costs"] and Costs(**record["costs"]),
        n_minus_1=outages,
    )
    return net, net.tnep_candidate, options


def released(expanded: pp.pandapowerNet) -> pp.pandapowerNet:
    """A copy with the circuits of all stages, that holds no state: every cell is as it was in the input."""
    expanded = read_result(expanded)
    net = copy_net(expanded)
    drop_role_rows(net)
    for (element, column), cells in expanded.res_tnep_input.groupby(["element", "column"], sort=False):
        positions = net[element].index.get_indexer(cells["index"])
        set_cells(net[element], positions[positions >= 0], column, numbers(cells, "value")[positions >= 0])
    return net


def drop_stages_after(net: pp.pandapowerNet, stage: int) -> None:
    for name in STAGED_TABLES:
        if (later := numbers(net[name], "tnep_stage") > stage).any():
            net[name] = net[name][~later].copy()


def options_record(options: StudyOptions, n_step: int) -> dict[str, Any]:
    """The options as plain values; of stages, scenarios and the steps of profiles, only how many were given."""
    counted = replace(options, stages=None, scenarios=None, profiles=None, n_minus_1=options.outage_options or False)
    counts = {"stages": len(options.stages or ()), "scenarios": len(options.scenarios or ())}
    return plain_values(counted) | counts | {"profiles": n_step if options.profiles else 0}


def profile_tables(timetable: Timetable, stage: int | None) -> dict[str, pd.DataFrame]:
    """The study's profiles, or a stage's own."""
    return {_profile_key(name, stage): series.frame() for name, series in timetable.series.items()}


def timetable_of(results: Mapping[str, Any], stage: int | None) -> Timetable:
    """The study's, or that which holds in a stage."""
    if stage is not None and (own := _saved_series(results, stage)):
        states = results["res_tnep_state"]
        states = states[states["stage"] == stage]
        return Timetable.of_steps(states["name"], states["hours"], own)
    return Timetable(results["res_tnep_input_scenario"], _saved_series(results, None))


def _saved_series(results: Mapping[str, Any], stage: int | None) -> dict[str, Series]:
    keys = {name: _profile_key(name, stage) for name in PROFILE_TABLES}
    return {name: Series.of(results[key]) for name, key in keys.items() if key in results}


def _profile_key(name: str, stage: int | None) -> str:
    """At most 31 characters, as the name of an Excel sheet."""
    return f"res_tnep_profile{'' if stage is None else stage}_{name.replace('candidate_scale', 'candidate')}"


def plain_values(value: Any) -> Any:
    """`value` as JSON would hand it back."""
    if hasattr(value, "__dataclass_fields__"):
        value = asdict(value)
    if isinstance(value, dict):
        return {key: plain_values(member) for key, member in value.items()}
    if isinstance(value, list | tuple):
        return [plain_values(member) for member in value]
    return plain(value)


def stage_inputs(options: StudyOptions) -> pd.DataFrame:
    """The stages' scales (with an index of -1) and their values by element."""
    rows: list[tuple[int, str, int, float]] = []
    for number, stage in enumerate(options.all_stages):
        rows += [(number, "load_scale", -1, stage.load_scale), (number, "gen_scale", -1, stage.gen_scale)]
        if (scale := stage.sgen_scale) is not None:
            factors = dict(scale.items()) if hasattr(scale, "items") else {-1: scale}
            rows += [(number, "sgen_scale", index, value) for index, value in (factors or {-1: 1.0}).items()]
        for name in STAGE_VALUES:
            if (values := getattr(stage, name)) is not None:
                rows += [(number, name, index, value) for index, value in values.items()]
    return pd.DataFrame(rows, columns=["stage", "field", "index", "value"]).astype({"index": np.int64, "value": float})


def stages_of(expanded: pp.pandapowerNet) -> list[Stage]:
    stages = []
    inputs = expanded.res_tnep_input_stage
    for row in expanded.res_tnep_stage.itertuples():
        fields: dict[str, Any] = {}
        for _, name, index, value in inputs[inputs["stage"] == row.Index].itertuples(index=False):
            if name in STAGE_VALUES or index != -1:
                fields.setdefault(name, {})[index] = value
            else:
                fields[name] = value
        budget = row.budget if math.isfinite(row.budget) else None
        if _saved_series(expanded, row.Index):
            fields["profiles"] = timetable_of(expanded, row.Index).profiles()
        stages.append(Stage(row.name, row.discount, years=row.years, budget=budget, **fields))
    return stages
