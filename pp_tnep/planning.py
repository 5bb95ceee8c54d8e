"""`plan` and `evaluate`: check, translate, search, write back."""

from __future__ import annotations

import inspect
import logging
import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, Literal, TypeAlias

import pandapower as pp
import pandas as pd

from .ac import AcOptions, plan_ac
from .analysis.imbalance import Imbalance
from .analysis.infeasibility import infeasibility
from .errors import InputError
from .model.operation.verification import assess
from .options import Costs, OutageOptions, Profiles, Scenario, Stage, StudyOptions
from .progress import progress_listener, share_listener
from .search import solve
from .search.interrupt import announced, finishing
from .search.settings import GeneticOptions, Method, Milestone, Outcome, Settings
from .tables.checks.options import Fields, check_running_options, check_search_options
from .tables.columns import Findings, nearest
from .tables.reading.formulation import Formulation, formulate
from .tables.reading.other_formats import as_pandapower
from .tables.reading.plans import read_plan, read_start
from .tables.record import add_record
from .tables.wording import counted
from .tables.writing.result import WRITING_BACK, expanded_net
from .tables.writing.saved import built_with_shunts, plain_values, read_result

logger = logging.getLogger(__name__)

_READING = "reading: checking the net, the candidates and the options"
_INTERRUPTED_IN_AC = (
    "Interrupted: the search ends here. Waiting for the AC check of the best plan so far. "
    "A second Ctrl-C aborts, and loses the plan."
)

CandidateSource: TypeAlias = pd.DataFrame | str | os.PathLike[str] | None
Built: TypeAlias = Mapping[int, int] | Sequence[Mapping[int, int]] | pd.DataFrame


def plan(
    net: pp.pandapowerNet,
    candidates: CandidateSource = None,
    *,
    losses: bool | Literal["two_phase"] = True,
    stages: Sequence[Stage] | None = None,
    scenarios: Sequence[Scenario] | None = None,
    profiles: Profiles | None = None,
    redispatch: bool = True,
    distributed_slack: bool = False,
    shed_tolerance_mw: float | None = None,
    costs: Costs | None = None,
    n_minus_1: bool | OutageOptions = False,
    ac: bool | AcOptions = False,
    start: pp.pandapowerNet | Built | None = None,
    method: Method = "auto",
    genetic: GeneticOptions | None = None,
    seed: int | None = 0,
    time_limit: float | None = None,
    gap: float | None = None,
    workers: int = 1,
    progress: bool | Callable[[Milestone], None] | None = None,
    on_plan: Callable[[pp.pandapowerNet], object] | None = None,
    **unknown: Any,
) -> pp.pandapowerNet:
    """Find the cheapest set of new circuits with which the net serves its load, under the DC power flow.

    Args:
        net: a pandapower net, or a PyPSA network. It is not changed.
        candidates: the candidate table, or the path of a sheet. None takes `net.tnep_candidate`, else `net.ne_line`.
        losses: True for losses that match the flows, False for none, "two_phase" for Huanca and Gallego's estimate.
        stages: the periods of a multistage study, in order.
        scenarios: patterns of load and generation, all of which every stage must serve.
        profiles: time series, in place of scenarios. Every step must hold; the search finds those that bind.
        redispatch: False keeps generators at `p_mw`; a slack then covers the imbalance and the losses.
        distributed_slack: without redispatch, share the imbalance and the losses by the units' `slack_weight`.
        shed_tolerance_mw: the shedding that still counts as feasible, in each state. None is 0, but leaves shedding
            in the intact grid unlimited if `costs` prices it.
        costs: what operation adds to the objective. Nothing is priced by default.
        n_minus_1: whether the plan must survive the outage of any one circuit.
        ac: whether the plan must also pass pandapower's AC power flow, as `validate_ac` judges it.
        start: a plan to go on from: a result, or what `evaluate` takes as `built`. If it holds, no dearer plan is
            returned. If not, it is repaired.
        method: "auto" is the genetic algorithm with MILP recombination, "cbga" the published algorithm alone,
            "vgch" its constructive heuristic, and "milp" the exact model, which runs on to a proof.
        genetic: the genetic algorithm's control parameters.
        seed: the same seed gives the same plan, unless time runs out. None draws one, which the result records.
        time_limit: seconds for the whole call. The final verification is never cut short, and may overrun a tiny limit.
            The default method searches until they end or the plan is proved. With None, it stops once it stalls.
        gap: end the search as soon as the plan is proved within this share of the optimum, and no sooner.
        workers: processes that search side by side, and share out the steps of long profiles.
        progress: True or False for a progress bar, or a function to call with each `Milestone`. None shows a bar
            during long runs on a terminal.
        on_plan: a function to call now and then with the verified result of the best plan so far, such as one that
            saves it. That takes about a tenth of the time. With `ac`, these are the plans of the DC search.

    Returns:
        A copy of the net with the new circuits, the last stage's load and dispatch, and the `res_tnep*` tables.

    Raises:
        InputError: with every fault of the input, before anything is solved.
        PlanInfeasible: if no plan was found that serves the load; it says where and why.

    Example:
        >>> expanded = plan(cases.garver6(), losses=False)
        >>> expanded.res_tnep["investment_cost"]
        110.0

    The method is that of D. H. Huanca and L. A. Gallego, IEEE Latin America Transactions 19(11), 2021.
    """
    options, started = StudyOptions.among(locals()), time.perf_counter()
    findings = _refuse_unknown(plan, unknown)
    search = {
        "method": method,
        "genetic": genetic,
        "seed": seed,
        "time_limit": time_limit,
        "gap": gap,
        "workers": workers,
    }
    check_search_options(search | {"progress": progress}, findings)
    fields = Fields(findings, {"ac": ac, "on_plan": on_plan})
    fields.flag("ac", AcOptions)
    fields.expect("on_plan", on_plan is None or callable(on_plan), "a function")
    with progress_listener(progress, _seconds(time_limit)) as listener:
        if listener:
            listener(Milestone(0.0, 0, math.inf, -math.inf, "reading"))
        logger.info(_READING)
        net, candidates, options = as_pandapower(net, candidates, options)
        formulation = formulate(net, candidates, options, findings, _seconds(time_limit) / 2)
        given = None if start is None else read_start(formulation, _as_built(start), findings)
        _log(findings)
        hopeless = Imbalance(formulation).certain()
        if ac and hopeless and hopeless.cause == "surplus":
            hopeless = None  # the losses in AC may take it up
        if hopeless:
            logger.warning(
                "No plan serves the load: %s. Looking briefly for the plan that comes closest.", hopeless.text
            )

        before_search = time.perf_counter() - started
        deadline = started + _seconds(time_limit)
        seconds = max(deadline - time.perf_counter() - _write_back_seconds(formulation.study.grid.n_bus), 0.0)
        search["seed"] = seed = int.from_bytes(os.urandom(4)) if seed is None else int(seed)

        def complete(expanded: pp.pandapowerNet, ac: bool | AcOptions) -> pp.pandapowerNet:
            expanded.res_tnep["options"] = plain_values({"ac": ac, **search}) | expanded.res_tnep["options"]
            expanded.res_tnep["seconds_to_best"] += before_search
            expanded.res_tnep_history["seconds"] += before_search
            expanded.res_tnep["seconds"] = time.perf_counter() - started
            add_record(expanded)
            return expanded

        def hand_over(outcome: Outcome) -> None:
            assert on_plan
            on_plan(complete(expanded_net(formulation, outcome.best, outcome), ac=False))

        settings = Settings(
            method=method,
            genetic=genetic or GeneticOptions(),
            seed=seed,
            seconds=seconds,
            gap=float(gap or 0.0),
            persists=not ac and (time_limit is not None or gap is not None),
            workers=int(workers),
            starts=(given.plan,) if given else (),
            on_progress=listener,
            on_plan=hand_over if on_plan else None,
        )
        logger.info("search: method %s on %s", method, _size(formulation))
        if ac and not hopeless:
            with announced(_INTERRUPTED_IN_AC):
                in_ac = ac if isinstance(ac, AcOptions) else AcOptions()
                outcome, expanded = plan_ac(formulation, settings, in_ac, given)
        else:
            outcome = solve(formulation.study, settings, hopeless=bool(hopeless))
            with finishing():
                logger.info(WRITING_BACK)
                expanded = expanded_net(formulation, outcome.best, outcome)
        if listener:
            listener(_last_milestone(expanded, outcome, time.perf_counter() - started))
    with finishing():
        complete(expanded, ac)
    if not outcome.best.feasible:
        with finishing():
            error = infeasibility(formulation, outcome, expanded, deadline - time.perf_counter())
        raise error
    return expanded


def evaluate(
    net: pp.pandapowerNet,
    candidates: CandidateSource,
    built: Built,
    *,
    losses: bool | Literal["two_phase"] = True,
    stages: Sequence[Stage] | None = None,
    scenarios: Sequence[Scenario] | None = None,
    profiles: Profiles | None = None,
    redispatch: bool = True,
    distributed_slack: bool = False,
    shed_tolerance_mw: float | None = None,
    costs: Costs | None = None,
    n_minus_1: bool | OutageOptions = False,
    workers: int = 1,
    progress: bool | Callable[[Milestone], None] | None = None,
    **unknown: Any,
) -> pp.pandapowerNet:
    """The result that `plan` would return for a given plan. Shedding is reported, not raised.

    Args:
        built: `{candidate index: circuits}`, all in the first stage; or a list of those, with what each stage adds;
            or the `res_tnep_built` of a result.

    The other arguments are those of `plan`. If nothing is built, the net needs no candidate table.
    """
    options, started = StudyOptions.among(locals()), time.perf_counter()
    findings = _refuse_unknown(evaluate, unknown)
    check_running_options({"workers": workers, "progress": progress}, findings)
    logger.info(_READING)
    net, candidates, options = as_pandapower(net, candidates, options)
    if candidates is None and isinstance(net, pp.pandapowerNet) and not {"tnep_candidate", "ne_line"} & set(net):
        candidates = pd.DataFrame(columns=["from_bus", "to_bus", "cost"], index=pd.RangeIndex(0))
    formulation = formulate(net, candidates, options, findings)
    given = read_plan(formulation, built, findings)
    _log(findings)
    logger.info("verification: the given plan on %s", _size(formulation))
    with share_listener(progress, "evaluating") as report:
        assessment = assess(formulation.study, given, workers=int(workers), on_progress=report)
        logger.info(WRITING_BACK)
        expanded = expanded_net(formulation, assessment)
    expanded.res_tnep["seconds"] = time.perf_counter() - started
    add_record(expanded)
    return expanded


def _as_built(start: Any) -> Any:
    """A result's circuits and shunts, in one table."""
    if not isinstance(start, pp.pandapowerNet):
        return start
    try:
        return built_with_shunts(read_result(start))
    except InputError as error:
        raise InputError(f"start: {error}") from None


def _refuse_unknown(function: Callable[..., Any], keywords: Mapping[str, Any]) -> Findings:
    """Misspelt keywords are listed with the other faults of the input."""
    findings = Findings()
    known = [name for name in inspect.signature(function).parameters if name != "unknown"]
    for name in keywords:
        findings.add(name, None, None, f"{function.__name__} has no such option{nearest(name, known)}")
    return findings


def _log(findings: Findings) -> None:
    for warning in findings.warnings:
        logger.warning("%s", warning)


def _size(formulation: Formulation) -> str:
    study = formulation.study
    parts = {
        "bus": formulation.net.bus,
        "candidate": study.candidates,
        "state": study.conditions,
        "outage": study.outages,
    }
    return ", ".join(counted(len(part), noun) for noun, part in parts.items())


def _last_milestone(expanded: pp.pandapowerNet, outcome: Outcome, seconds: float) -> Milestone:
    summary = expanded.res_tnep
    objective = summary["objective"] if outcome.best.feasible else math.inf
    return Milestone(seconds, summary["lp_solves"], objective, min(outcome.lower_bound, objective), "done")


def _seconds(time_limit: Any) -> float:
    """A faulty limit is reported with the other faults, before it counts."""
    return float(time_limit) if isinstance(time_limit, Real) else math.inf


def _write_back_seconds(n_bus: int) -> float:
    """What to keep back from the search for building the result."""
    return 0.1 + 2e-5 * n_bus
