"""`plan_futures`: what to build now, when it is not known which future will come."""

from __future__ import annotations

import inspect
import logging
import math
import os
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np
import pandapower as pp
import pandas as pd

from .analysis.infeasibility import infeasibility
from .errors import InputError, PlanInfeasible, Problem
from .options import Criterion, Future, StudyOptions
from .planning import CandidateSource, plan
from .progress import progress_listener
from .search.futures import Hedge, hedge
from .search.interrupt import finishing
from .search.record import closes
from .search.settings import GeneticOptions, Milestone, Outcome, Settings, StopReason
from .tables.checks.options import Fields, check_search_options
from .tables.columns import Findings, nearest
from .tables.reading.formulation import Formulation, formulate
from .tables.reading.other_formats import as_pandapower
from .tables.record import add_record
from .tables.writing.result import expanded_net
from .tables.writing.saved import plain_values

logger = logging.getLogger(__name__)

CHOSEN = "chosen"
_SEARCH_KEYWORDS = ("method", "genetic", "seed", "time_limit", "workers")


@dataclass(frozen=True, kw_only=True, eq=False)
class FuturesPlan:
    """One first stage, and how each future goes on from it.

    Attributes:
        first_stage: what to build now, in the columns of `res_tnep_built`.
        nets: by future, its verified plan as `plan` returns one. Its status and bound are those of that future alone.
        costs: the objective in each future (columns) after the "chosen" first stage, and after the one that is
            "best for" each future (rows). It is inf where no plan was found, and NaN where time ran out.
        regret: `costs` less the best plan known for each future.
        common: the circuits that all of `nets` have built by their last stage.
        probabilities: by future; they sum to 1.
        objective: the expected cost, or the worst regret.
        lower_bound: no first stage does better than this.
        status: "optimal" only with a proof.
        stop_reason: as in `plan`; "iterations" means that `max_nodes` ended the search.
    """

    first_stage: pd.DataFrame
    nets: dict[str, pp.pandapowerNet]
    costs: pd.DataFrame
    regret: pd.DataFrame
    common: pd.DataFrame
    probabilities: pd.Series
    criterion: Criterion
    objective: float
    lower_bound: float
    status: Literal["optimal", "feasible"]
    stop_reason: StopReason


def plan_futures(
    net: pp.pandapowerNet,
    candidates: CandidateSource = None,
    *,
    futures: Sequence[Future],
    criterion: Criterion = "expected",
    max_nodes: int = 200,
    **options: Any,
) -> FuturesPlan:
    """Find the first stage that serves all futures best. Each future plans its later stages for itself.

    Args:
        net, candidates: as for `plan`.
        criterion: "expected" minimises the expected cost, and "regret" the most by which any future pays more than
            for its own best plan.
        max_nodes: the most nodes of the search tree. Each may plan every future anew.
        options: any keyword of `plan` but `ac`, `gap`, `start` and `on_plan`. `time_limit` is for the whole call.

    Raises:
        InputError: with the faults of the input, before anything is solved.
        PlanInfeasible: if no plan was found for one of the futures, or no first stage that serves them all.
    """
    started = time.perf_counter()
    given = _checked(options, {"futures": futures, "criterion": criterion, "max_nodes": max_nodes})
    seconds = math.inf if given["time_limit"] is None else float(given["time_limit"])
    given["seed"] = int.from_bytes(os.urandom(4)) if given["seed"] is None else int(given["seed"])
    formulations = _formulate(*as_pandapower(net, candidates, StudyOptions.among(given)), futures, seconds / 2)
    weights = np.array([future.probability for future in futures], dtype=float)
    weights /= weights.sum()
    with progress_listener(given["progress"], seconds) as listener:
        settings = Settings(
            method=given["method"],
            genetic=given["genetic"] or GeneticOptions(),
            seed=given["seed"],
            seconds=max(0.95 * seconds - (time.perf_counter() - started), 0.0),
            workers=int(given["workers"]),
            on_progress=listener,
        )
        found = hedge([each.study for each in formulations], weights, criterion, settings, max_nodes)

    names, search = [future.name for future in futures], {key: given[key] for key in _SEARCH_KEYWORDS}
    if not found.shared:
        raise _no_plan(names, formulations, found, search, started + seconds - time.perf_counter())
    with finishing():
        nets = {
            name: _expanded(formulation, outcome, alone.lower_bound, search, time.perf_counter() - started)
            for name, formulation, outcome, alone in zip(names, formulations, found.shared, found.alone, strict=True)
        }
    rows = pd.Index([CHOSEN, *(f"best for {name}" for name in names)], name="first_stage")
    costs = pd.DataFrame([[outcome.best.objective for outcome in found.shared], *found.costs], rows, names)
    built = nets[names[0]].res_tnep_built
    return FuturesPlan(
        first_stage=built[built["stage"] == 0].reset_index(drop=True),
        nets=nets,
        costs=costs,
        regret=costs - [outcome.best.objective for outcome in found.alone],
        common=_common([each.res_tnep_built for each in nets.values()]),
        probabilities=pd.Series(weights, names, name="probability"),
        criterion=criterion,
        objective=found.objective,
        lower_bound=found.lower_bound,
        status="optimal" if found.optimal else "feasible",
        stop_reason=found.stop_reason,
    )


def _checked(options: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """Return `options` with the defaults of `plan`."""
    findings, parameters = Findings(), inspect.signature(plan).parameters.values()
    defaults = {each.name: each.default for each in parameters if each.kind is each.KEYWORD_ONLY}
    for name in options:
        if name not in defaults:
            findings.add(name, None, None, f"plan_futures has no such option{nearest(name, [*defaults, *own])}")
    given = defaults | options
    if given["ac"]:
        findings.add("ac", None, None, "futures are planned on the DC model; check each future's plan in AC afterwards")
    if given["gap"] is not None:
        findings.add("gap", None, None, "the search over futures ends by time_limit or max_nodes, not by a gap")
    for name in ("start", "on_plan"):
        if given[name] is not None:
            findings.add(name, None, None, "this is for one plan, and each future has its own")
    check_search_options(given, findings)
    fields, futures, names = Fields(findings, own), own["futures"], set()
    fields.word("criterion", get_args(Criterion))
    fields.whole("max_nodes", 1)
    listed = isinstance(futures, list | tuple) and len(futures) > 0 and all(isinstance(f, Future) for f in futures)
    for row, future in enumerate(futures if fields.expect("futures", listed, "a list of Future objects") else ()):
        fields = Fields(findings, vars(future), "futures", row)
        fields.number("probability", positive=True)
        if fields.expect("name", isinstance(future.name, str) and future.name != "", "text"):
            fields.expect("name", future.name not in names, "one that no other future has")
            names.add(future.name)
    findings.raise_problems()
    return given


def _formulate(
    net: pp.pandapowerNet, candidates: Any, common: StudyOptions, futures: Sequence[Future], seconds: float
) -> list[Formulation]:
    """A fault or a warning that all futures share is given once."""
    formulations, problems = [], list[Problem]()
    for row, future in enumerate(futures):
        own: dict[str, Any] = {} if future.stages is None else {"stages": future.stages}
        if future.scenarios is not None or future.profiles is not None:
            own |= {"scenarios": future.scenarios, "profiles": future.profiles}
        try:
            formulations.append(formulate(net, candidates, replace(common, **own), None, seconds / len(futures)))
        except InputError as error:
            if not error.problems:
                raise
            for problem in error.problems:
                is_own = problem.table.startswith(tuple(own))
                problems.append(replace(problem, table=f"futures[{row}].{problem.table}") if is_own else problem)
    if problems:
        raise InputError({str(problem): problem for problem in problems}.values())
    for warning in dict.fromkeys(warning for each in formulations for warning in each.warnings):
        logger.warning("%s", warning)
    return formulations


def _expanded(
    formulation: Formulation, outcome: Outcome, bound: float, search: dict[str, Any], seconds: float
) -> pp.pandapowerNet:
    """What `outcome` proved holds only in its box, so the net gets `bound`, which holds for any first stage."""
    best = outcome.best
    optimal = best.feasible and closes(bound, best.objective)
    bound = best.objective if optimal else bound
    reason: StopReason = "proved" if optimal else "stalled" if outcome.optimal else outcome.stop_reason
    history = (Milestone(seconds, outcome.lp_solves, outcome.history[-1].objective, bound, "verified"),)
    outcome = replace(outcome, lower_bound=bound, optimal=optimal, stop_reason=reason, alternatives=(), history=history)
    expanded = expanded_net(formulation, best, outcome)
    expanded.res_tnep["options"] = plain_values({"ac": False, **search}) | expanded.res_tnep["options"]
    expanded.res_tnep["seconds"] = seconds
    add_record(expanded)
    return expanded


def _common(built: list[pd.DataFrame]) -> pd.DataFrame:
    circuits = pd.concat([each.groupby("candidate")["circuits"].sum() for each in built], axis=1, join="inner")
    described = built[0].drop_duplicates("candidate")[["candidate", "from_bus", "to_bus", "name", "element"]]
    return described.join(circuits.min(axis=1).rename("circuits"), on="candidate", how="inner").reset_index(drop=True)


def _no_plan(
    names: list[str], formulations: list[Formulation], found: Hedge, search: dict[str, Any], seconds: float
) -> PlanInfeasible:
    for name, formulation, alone in zip(names, formulations, found.alone, strict=True):
        if not alone.best.feasible:
            closest = _expanded(formulation, alone, alone.lower_bound, search, alone.history[-1].seconds)
            error = infeasibility(formulation, alone, closest, seconds)
            error.args = (f"In the future {name!r}: {error}",)
            return error
    proved = found.lower_bound == math.inf
    verdict = "no first stage serves them all" if proved else "no first stage was found that serves them all"
    advice = (
        "Raise the budgets, or offer candidates that no group of alternatives rules out"
        if proved
        else "Allow more time or more nodes"
    )
    return PlanInfeasible(
        f"Each future has a plan of its own, but {verdict}. {advice}.", cause="futures", proved=proved
    )
