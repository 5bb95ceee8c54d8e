"""`near_optimal`: which projects every good plan has, and which are open to choice."""

from __future__ import annotations

import logging
import math

import pandapower as pp
import pandas as pd

from ..errors import InputError
from ..model.operation.verification import assess
from ..progress import Listener, share_listener
from ..search.ranges import Ranges
from ..tables.checks.options import Fields, check_running_options
from ..tables.columns import Findings, texts
from ..tables.reading.formulation import formulate
from ..tables.reading.plans import read_plan
from ..tables.writing.saved import original, read_result

logger = logging.getLogger(__name__)


def near_optimal(
    expanded: pp.pandapowerNet,
    slack: float = 0.05,
    *,
    time_limit: float | None = 120.0,
    workers: int = 1,
    progress: bool | Listener | None = None,
) -> pd.DataFrame:
    """For each candidate, the fewest and the most circuits among the plans within `slack` of the best.

    Args:
        expanded: a result of `plan` or `evaluate` that holds, also one that was saved and read again.
        slack: the share by which a plan's objective may exceed the best that is known.
        time_limit: seconds, after which the ranges found so far are returned. So they are after Ctrl-C.
        workers, progress: as for `evaluate`.

    Returns:
        By candidate: `name`, `from_bus`, `to_bus`, the result's own `circuits`, and `min_circuits` and `max_circuits`
        by the last stage. A plan that holds stands behind each end. Unless the row is `proved`, others may lie beyond.
        `examined` is False where time ran out before a plan with fewer circuits was looked for.
        `attrs` has the best `objective` and the number of `plans`.

    Example:
        >>> ranges = near_optimal(plan(cases.garver6(), losses=False), slack=0.2)
        >>> ranges.query("min_circuits > 0")
    """
    findings = Findings()
    fields = Fields(findings, {"slack": slack, "time_limit": time_limit})
    fields.number("slack")
    fields.number("time_limit", positive=True, optional=True, infinite=True)
    check_running_options({"workers": workers, "progress": progress}, findings)
    expanded = read_result(expanded)
    formulation, summary = formulate(*original(expanded), findings), expanded.res_tnep
    study, plan = formulation.study, read_plan(formulation, expanded.res_tnep_built, findings)
    objective, holds, in_ac = summary["objective"], summary["status"] != "infeasible", summary["options"].get("ac")
    if in_ac:
        logger.warning("the ranges are those of the DC model, without shunts; their plans are not checked in AC")
        found = assess(study, plan, 0.0, int(workers), with_peaks=False)
        objective, holds = found.objective, found.feasible
    if not holds or any(warning.startswith("built:") for warning in findings.warnings):
        raise InputError("near_optimal needs a plan that holds in the DC model, and keeps its budgets and commitments")

    built, others = expanded.res_tnep_alternative_built, expanded.res_tnep_alternative["objective"]
    ranges = Ranges(study, plan, objective, float(slack), summary["status"] == "optimal" and not in_ac)
    known = others.index[others <= ranges.ceiling]
    with share_listener(progress, "looking for other plans") as report:
        ranges.explore(
            [read_plan(formulation, built[built["alternative"] == number], Findings()) for number in known],
            math.inf if time_limit is None else float(time_limit),
            int(workers),
            report,
        )
    if ranges.objective < objective:
        logger.warning("a plan of %.6g was found, so the slack counts from that, not %.6g", ranges.objective, objective)
    if left := int((~ranges.examined).sum()):
        logger.warning(
            "time ran out before %d of the candidates were tried with fewer circuits; raise time_limit", left
        )
    return _table(expanded.tnep_candidate, formulation.candidates.index, plan[-1].tolist(), ranges)


def _table(candidates: pd.DataFrame, offered: pd.Index, circuits: list[int], ranges: Ranges) -> pd.DataFrame:
    """A candidate that cannot be built has no circuits in any plan."""
    fewest, most = ranges.limits()
    counts = pd.DataFrame({"circuits": circuits, "min_circuits": fewest, "max_circuits": most}, offered, dtype="int64")
    verdicts = pd.DataFrame({"proved": ranges.proved, "examined": ranges.examined}, offered)
    table = pd.concat(
        [
            candidates[["from_bus", "to_bus"]],
            counts.reindex(candidates.index, fill_value=0),
            verdicts.reindex(candidates.index, fill_value=True),
        ],
        axis=1,
    )
    table.insert(0, "name", texts(candidates, "name"))
    table.attrs = {"objective": ranges.objective, "plans": len(ranges.plans)}
    return table
