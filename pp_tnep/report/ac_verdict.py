"""The AC check that a report runs when it is given none."""

from __future__ import annotations

import logging
import math
from dataclasses import replace

import numpy as np
import pandapower as pp

from ..ac import AcReport, validate_ac
from ..errors import InputError
from ..planning import evaluate
from ..tables.columns import numbers
from ..tables.reading.steps.timetable import Timetable
from ..tables.wording import printable
from ..tables.writing.saved import original, stages_of, timetable_of

logger = logging.getLogger(__name__)

_WHOLE_WORK = 2e5  # steps x buses, up to which all steps are run
_OUTAGE_WORK = 150  # states x buses, up to which the outages of a DC plan are run too
_MOST_ADJUSTED_BUSES = 1000  # beyond, the LPs of one state take many seconds
_MOST_LOADED, _EXTREMES = 8, 2  # steps of each stage
_SECONDS_PER_BUS_AND_STEP = 1e-5  # where all steps of a long study are run; the right order on a laptop


def checked_in_ac(
    expanded: pp.pandapowerNet, wanted: bool | AcReport, seconds: float = math.inf
) -> tuple[AcReport | None, str]:
    """The report, or why there is none. Outages are run if the plan was made for them in AC, or they are few."""
    if isinstance(wanted, AcReport):
        return wanted, ""
    if not wanted:
        return None, "The plan was not checked in AC for this report."
    options = expanded.res_tnep["options"]
    work = len(expanded.res_tnep_state) * len(expanded.bus)
    adjust = not options.get("ac") and len(expanded.bus) <= _MOST_ADJUSTED_BUSES
    is_long = work > _WHOLE_WORK and "res_tnep_storage" not in expanded
    try:
        if is_long and not options.get("ac") and all(each.series for each in _timetables(expanded)):
            return _in_some_steps(expanded, adjust), ""
        if work > _WHOLE_WORK and (needed := work * _SECONDS_PER_BUS_AND_STEP) > seconds:
            why = f"The plan was not checked in AC for this report: that takes about {needed:.0f} s."
            logger.warning("%s Raise time_limit, or give a report of validate_ac as ac_check.", why)
            return None, why
        outages = bool(options["n_minus_1"] and (options.get("ac") or work <= _OUTAGE_WORK))
        return validate_ac(expanded, n_minus_1=outages, adjust=adjust), ""
    except InputError as error:
        return None, f"The AC power flow could not be run: {printable(str(error))[:400]}"


def _timetables(expanded: pp.pandapowerNet) -> list[Timetable]:
    return [timetable_of(expanded, stage) for stage in range(len(expanded.res_tnep_stage))]


def _in_some_steps(expanded: pp.pandapowerNet, adjust: bool) -> AcReport:
    """Those with the highest loadings, and those with the most and the least load, where voltages go furthest."""
    chosen = []
    for _, states in expanded.res_tnep_state.groupby("stage"):
        by_load, by_loading = (np.argsort(numbers(states, key, np.inf)) for key in ("load_mw", "max_loading_percent"))
        chosen.append(np.unique(np.r_[by_loading[-_MOST_LOADED:], by_load[:_EXTREMES], by_load[-_EXTREMES:]]))
    net, candidates, options = original(expanded)
    stages = [
        replace(stage, profiles=timetable.rows(steps).profiles())
        for stage, timetable, steps in zip(stages_of(expanded), _timetables(expanded), chosen, strict=True)
    ]
    shapes_dispatch = options.outage_options and options.outage_options.ties_dispatch
    options = replace(options, stages=stages, profiles=None, n_minus_1=options.n_minus_1 if shapes_dispatch else False)
    result = evaluate(net, candidates, expanded.res_tnep_built, **vars(options), progress=False)
    report = validate_ac(result, adjust=adjust)
    tables = {
        name: table.assign(
            scenario=[chosen[k][step] for k, step in zip(table["stage"], table["scenario"], strict=True)]
        )
        for name in ("states", "violations", "lacking", "collapses")
        if len(table := getattr(report, name))
    }
    note = (
        f"Only {len(report.states)} of {len(expanded.res_tnep_state):,} steps were run for this report: the most "
        "loaded, and those with the most and the least load."
    )
    return replace(report, **tables, set_points=report.set_points[:0], notes=(note, *report.notes))
