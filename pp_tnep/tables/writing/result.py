"""From a verified plan to the expanded net."""

from __future__ import annotations

import math
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ...model.operation.assessment import Assessment
from ...model.problem.study import Plan
from ...search.settings import Outcome
from ..columns import numbers
from ..editing import copy_net
from ..format import FORMAT_VERSION
from ..reading.formulation import Formulation
from ..reading.plans import additions
from ..reading.projects.circuits import build
from ..reading.projects.shunts import build_shunts
from .loading_tables import loading_tables
from .operating_point import CELL_COLUMNS, hold_state
from .saved import options_record, profile_tables, stage_inputs
from .state_tables import Circuits, StateTables, peak_conditions

WRITING_BACK = "writing back: building the expanded net and its result tables"
SET_POINT_COLUMNS = {"stage": np.int64, "scenario": np.int64, **CELL_COLUMNS}
_SHUNT_COLUMNS = {
    **dict.fromkeys(("candidate", "stage", "steps", "bus"), np.int64),
    **{"q_mvar": float, "cost": float, "name": object, "shunt": np.int64},
}


def expanded_net(
    formulation: Formulation,
    assessment: Assessment,
    outcome: Outcome | None = None,
    shunts: pd.DataFrame | None = None,
    set_points: pd.DataFrame | None = None,
) -> pp.pandapowerNet:
    """A copy of the net with the plan built and its results attached.

    Args:
        outcome: the search that found the plan, if one did.
        shunts: the `candidate`, `stage` and `steps` of each shunt to build. They count as investment.
        set_points: see `SET_POINT_COLUMNS`.
    """
    net, study = copy_net(formulation.net), formulation.study
    circuits = Circuits(formulation, build_plan(net, formulation, assessment.plan))
    results = StateTables(formulation, assessment, circuits).tables(net) | loading_tables(
        formulation, assessment, circuits
    )
    results["res_tnep_built"] = _built(formulation, assessment.plan)
    priced = build_shunts(net, shunts) if shunts is not None and len(shunts) else _table([], _SHUNT_COLUMNS)
    results["res_tnep_shunt"] = priced.assign(discounted_cost=priced["cost"] * study.discounts[priced["stage"]])
    results["res_tnep_stage"] = _stages(formulation, assessment, results)
    results["res_tnep_set_point"] = _table([], SET_POINT_COLUMNS) if set_points is None else set_points.copy()
    exempt = [(*element, reason) for element, reason in formulation.exempt.items()]
    results["res_tnep_exempt"] = _table(exempt, {"element": object, "index": np.int64, "reason": object})
    if formulation.groups:
        results["res_tnep_outage_group"] = pd.DataFrame({"name": np.array(formulation.groups, object)})
    results |= _search_tables(formulation, outcome)
    results["res_tnep_input_stage"] = stage_inputs(formulation.options)
    results["res_tnep_input_scenario"] = formulation.timetable.table.copy()
    results |= profile_tables(formulation.timetable, None)
    for stage, timetable in enumerate(formulation.timetables):
        results |= profile_tables(timetable, stage) if timetable is not formulation.timetable else {}

    summary = _summary(formulation, assessment, outcome, results)
    stages = list(formulation.options.all_stages)
    results["res_tnep_input"] = hold_state(net, results, stages, study.n_stage - 1, summary["scenario"])
    net["res_tnep"] = summary
    net.update(results)
    _mark_ne_lines(net)
    return net


def build_plan(net: pp.pandapowerNet, formulation: Formulation, plan: Plan) -> pd.DataFrame:
    """Append a plan's circuits to `net`. Returns each one's `branch` in the study, `stage`, `element` and `index`."""
    added = additions(plan)
    stage, candidate = (np.repeat(positions, added[added > 0]) for positions in np.nonzero(added))
    return pd.DataFrame(
        {
            "branch": formulation.study.candidates.branch[candidate],
            "stage": stage,
            "element": formulation.catalogue.element[candidate],
            "index": build(net, formulation.catalogue, candidate, stage),
        }
    )


def _mark_ne_lines(net: pp.pandapowerNet) -> None:
    """Where pandapower's `ne_line` gave the candidates, answer in its own result table too."""
    ends = ["from_bus", "to_bus"]
    if "ne_line" in net and net.ne_line.filter(ends).equals(net.tnep_candidate.filter(ends)):
        is_built = net.ne_line.index.isin(net.res_tnep_built["candidate"])
        net["res_ne_line"] = pd.DataFrame({"built": is_built}, index=net.ne_line.index)


def _table(rows: list[tuple[Any, ...]], types: dict[str, Any]) -> pd.DataFrame:
    columns = zip(*rows, strict=True) if rows else [()] * len(types)
    return pd.DataFrame(
        {name: np.array(values, dtype=types[name]) for name, values in zip(types, columns, strict=True)}
    )


def _built(formulation: Formulation, plan: Plan) -> pd.DataFrame:
    added, candidates = additions(plan), formulation.candidates
    stage, position = np.nonzero(added)
    cost = added[stage, position] * formulation.study.candidates.cost[position]
    return pd.DataFrame(
        {
            "candidate": formulation.catalogue.labels[position],
            # pandas leaves out the middle columns of a table that is too wide to print.
            "circuits": added[stage, position].astype(np.int64),
            **{name: candidates[name].to_numpy()[position] for name in ("from_bus", "to_bus")},
            "stage": stage,
            "cost": cost,
            "discounted_cost": cost * formulation.study.discounts[stage],
            "name": candidates["name"].to_numpy()[position],
            "element": formulation.catalogue.element[position].astype(object),
        }
    )


def _stages(formulation: Formulation, assessment: Assessment, results: dict[str, pd.DataFrame]) -> pd.DataFrame:
    study, options = formulation.study, formulation.options
    states, outages, shunts = (results[f"res_tnep_{name}"] for name in ("state", "outage", "shunt"))
    peak, stage = peak_conditions(states), states["stage"].to_numpy()

    def by_stage(values: Any) -> np.ndarray:
        return np.bincount(stage, values, study.n_stage)

    shed, hours = numbers(states, "shed_mw"), numbers(states, "hours")
    most_shed = np.full(study.n_stage, np.nan)
    np.fmax.at(most_shed, stage, shed)
    np.fmax.at(most_shed, outages["stage"].to_numpy(), numbers(outages, "shed_mw"))
    cost = study.spending(assessment.plan) + np.bincount(shunts["stage"], shunts["cost"], study.n_stage)
    return pd.DataFrame(
        {
            "name": [stage.name for stage in options.all_stages],
            "discount": study.discounts,
            "years": [float(options.years(stage)) for stage in options.all_stages],
            "budget": np.where(np.isfinite(study.budgets), study.budgets, np.nan),
            "circuits": additions(assessment.plan).sum(axis=1).astype(np.int64),
            "cost": cost,
            "discounted_cost": cost * study.discounts,
            "peak_scenario": states["scenario"].to_numpy()[peak],
            **{name: numbers(states, name)[peak] for name in ("load_mw", "losses_mw")},
            "shed_mw": most_shed,
            "shed_hours": by_stage(hours * (shed != 0)),
            # A long study counts the steps that fail, but works out the shedding of only the worst.
            "shed_mwh": by_stage(hours * (np.nan_to_num(shed) if study.exhaustive else shed)),
            "feasible": by_stage(~states["secure"]) == 0,
            "insecure_hours": by_stage(hours * ~states["secure"]),
        }
    )


def _search_tables(formulation: Formulation, outcome: Outcome | None) -> dict[str, pd.DataFrame]:
    history = [
        (m.seconds, m.lp_solves, *(x if math.isfinite(x) else math.nan for x in (m.objective, m.lower_bound)), m.step)
        for m in (outcome.history if outcome else ())
    ]
    labels = formulation.catalogue.labels
    from_bus, to_bus = (formulation.candidates[name].to_numpy() for name in ("from_bus", "to_bus"))
    alternatives, built = [], []
    for number, (plan, objective) in enumerate(outcome.alternatives if outcome else ()):
        added = additions(plan)
        built += [(number, labels[k], stage, added[stage, k]) for stage, k in np.argwhere(added)]
        stages = [
            " ".join(f"{from_bus[k]}-{to_bus[k]}" + f":{row[k]}" * int(row[k] > 1) for k in np.flatnonzero(row))
            or "nothing"
            for row in added
        ]
        alternatives.append((objective, formulation.study.investment(plan), added.sum(), "; ".join(stages)))
    return {
        "res_tnep_alternative": _table(
            alternatives, {"objective": float, "investment_cost": float, "circuits": np.int64, "description": object}
        ),
        "res_tnep_alternative_built": _table(
            built, dict.fromkeys(("alternative", "candidate", "stage", "circuits"), np.int64)
        ),
        "res_tnep_history": _table(
            history, {"seconds": float, "lp_solves": np.int64, "objective": float, "lower_bound": float, "step": object}
        ),
    }


def _summary(
    formulation: Formulation, assessment: Assessment, outcome: Outcome | None, results: dict[str, pd.DataFrame]
) -> dict[str, Any]:
    stages = results["res_tnep_stage"]
    shunt_cost = float(results["res_tnep_shunt"]["discounted_cost"].sum())
    objective = float(assessment.objective + shunt_cost)
    lower_bound = gap = grid_gap = math.nan
    copper_plate = outcome.copper_plate if outcome else math.nan
    if outcome:
        lower_bound = float(min(outcome.lower_bound, objective) if assessment.feasible else outcome.lower_bound)
    if outcome and assessment.feasible:
        missing = objective - lower_bound
        gap, grid_gap = (missing and missing / abs(of or math.nan) for of in (objective, objective - copper_plate))
        gap = gap if objective or not missing else math.inf
    proved = outcome is not None and outcome.optimal
    return {
        "status": ("optimal" if proved else "feasible") if assessment.feasible else "infeasible",
        "stop_reason": outcome.stop_reason if outcome else "evaluated",
        "objective": objective,
        "investment_cost": float(assessment.investment + shunt_cost),
        **{
            name: float(getattr(assessment, name))
            for name in ("generation_cost", "loss_cost", "shed_cost", "curtailment_cost")
        },
        "lower_bound": lower_bound,
        "gap": gap,
        "copper_plate_cost": copper_plate,
        "grid_gap": grid_gap,
        "losses_mw": float(stages["losses_mw"].iloc[-1]),
        **{name: float(stages[name].max()) for name in ("shed_mw", "shed_hours", "insecure_hours")},
        "shed_mwh": float(stages["shed_mwh"].max(skipna=False)),
        "scenario": int(stages["peak_scenario"].iloc[-1]),
        "lp_solves": int((outcome or assessment).lp_solves),
        "seconds": math.nan,
        "seconds_to_best": float(outcome.seconds_to_best) if outcome else math.nan,
        "options": options_record(formulation.options, len(formulation.timetable)),
        "format_version": FORMAT_VERSION,
        "version": _release(),
    }


@cache
def _release() -> str:
    return version("pp_tnep")
