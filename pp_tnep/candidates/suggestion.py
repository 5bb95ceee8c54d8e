"""`suggest_candidates`: a candidate table for a net that has none."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandapower as pp
import pandas as pd

from ..model.clock import Clock, TimeUp
from ..model.nodal.lp import NodalLp
from ..model.problem.grid import BASE_MVA, Floats
from ..model.problem.representatives import with_representatives
from ..model.problem.study import Plan, State
from ..options import Costs, OutageOptions, Profiles, Scenario, Stage, StudyOptions
from ..search.evaluator import Evaluator
from ..search.genetic.vgch import Vgch, congestion_rent
from ..tables.checks.options import Fields, is_whole
from ..tables.checks.plausibility import implausible
from ..tables.columns import Findings, listing, numbers
from ..tables.reading.formulation import Formulation, formulate
from ..tables.reading.other_formats import as_pandapower
from ..tables.reading.projects.candidates import COLUMNS, TABLE
from ..tables.wording import Names
from .first_plan import first_plan
from .offers import new_corridors, parallel_circuits, stacked

logger = logging.getLogger(__name__)

UnitCost: TypeAlias = float | Mapping[float, float] | None

# Round figures in millions, of the right order for overhead lines and large transformers. They have no source.
_ASSUMED_PER_KM, _ASSUMED_PER_KM_AND_KV, _ASSUMED_PER_MVA = 0.1, 0.0025, 0.012
_MOST_PROBES = 40
_EXTRA_COLUMNS = ("kind", "score", "relief_mw", "in_first_plan", "assumed")


def suggest_candidates(
    net: pp.pandapowerNet,
    *,
    cost_per_km: UnitCost = None,
    cost_per_mva: UnitCost = None,
    limit: int | None = 100,
    max_circuits: int = 3,
    neighbours: int = 3,
    max_length_km: float | None = None,
    losses: bool | Literal["two_phase"] = True,
    stages: Sequence[Stage] | None = None,
    scenarios: Sequence[Scenario] | None = None,
    profiles: Profiles | None = None,
    redispatch: bool = True,
    distributed_slack: bool = False,
    shed_tolerance_mw: float | None = None,
    costs: Costs | None = None,
    n_minus_1: bool | OutageOptions = False,
    time_limit: float | None = None,
) -> pd.DataFrame:
    """Offer a circuit beside each line and transformer, and new lines between nearby buses, the most useful first.

    Args:
        net: a pandapower net, or a PyPSA network. It is not changed, and its own candidates are not looked at.
        cost_per_km: of one line circuit: a number, or numbers by voltage in kV. None assumes a figure.
        cost_per_mva: of a transformer: a number, or numbers by its higher voltage. None assumes a figure.
        limit: the most rows, or None for all. It gives way where a plan needs more.
        max_circuits: of each candidate.
        neighbours: new corridors from each bus that has coordinates.
        max_length_km: of a new corridor. None is 1.5 times the longest line of its voltage.
        time_limit: seconds for the whole call. If they run out, the list is as long, but less well ordered.

    The other arguments are those of `plan`, and describe the study that the list is for.

    Returns:
        A candidate table. Its column `assumed` names whatever in a row is a guess.

    Example:
        >>> expanded = plan(net, suggest_candidates(net, cost_per_km={220: 0.6, 380: 1.1}, cost_per_mva=0.012))
    """
    options, findings = StudyOptions.among(locals()), Findings()
    _check_costs(findings, cost_per_km=cost_per_km, cost_per_mva=cost_per_mva)
    _check_sizes(findings, limit, max_circuits, neighbours, max_length_km)
    Fields(findings, {"time_limit": time_limit}).number("time_limit", positive=True, optional=True, infinite=True)
    clock = Clock()
    nothing = pd.DataFrame(columns=["from_bus", "to_bus", "cost"], index=pd.RangeIndex(0))
    net, _, options = as_pandapower(net, nothing, options)
    grid = formulate(net, nothing, replace(options, n_minus_1=False), findings)
    for warning in implausible(grid.net):
        logger.warning("%s", warning)
    clock.seconds = math.inf if time_limit is None else float(time_limit)
    parallel = parallel_circuits(grid)
    offers = stacked([parallel, new_corridors(grid, parallel, neighbours, max_length_km)])
    if offers.empty:
        logger.warning("the net has no line or transformer in service to model a candidate on")
        return nothing
    offers = _priced(grid, offers, cost_per_km, cost_per_mva).assign(max_circuits=max_circuits)
    offers.index += _first_free_label(net)
    ranked = _ranked(formulate(net, offers, options, seconds=clock.remaining / 2), offers, clock)

    needed = int(ranked["in_first_plan"].sum())
    if limit is not None and needed > limit:
        logger.warning("the best attempt at a plan builds %d candidates, so the list is longer than %d", needed, limit)
    chosen = ranked if limit is None else ranked.head(max(limit, needed))
    _warn_of_assumptions(chosen)
    return _finished(net, chosen).set_axis(offers.index[: len(chosen)])


def beside_each_branch(
    net: pp.pandapowerNet, cost_per_km: UnitCost, cost_per_mva: UnitCost, cost_per_line: float, max_circuits: int
) -> pd.DataFrame:
    """A copy of every line and transformer in service, as candidates that follow the net's own."""
    findings = Findings()
    _check_costs(findings, cost_per_km=cost_per_km, cost_per_mva=cost_per_mva)
    _check_sizes(findings, None, max_circuits, 0, None)
    Fields(findings, {"cost_per_line": cost_per_line}).number("cost_per_line")
    nothing = pd.DataFrame(columns=["from_bus", "to_bus", "cost"], index=pd.RangeIndex(0))
    grid = formulate(net, nothing, StudyOptions(), findings)
    if (offers := parallel_circuits(grid, of_each=True)).empty:
        return nothing
    offers = _priced(grid, offers, cost_per_km, cost_per_mva).assign(max_circuits=max_circuits)
    offers["cost"] += cost_per_line * (offers["kind"] == "parallel line")
    _warn_of_assumptions(offers)
    own = net.get(TABLE, nothing).index
    return _finished(net, offers).set_axis(offers.index + max(_first_free_label(net), own.max() + 1 if len(own) else 0))


def _is_positive(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and not isinstance(value, bool) and bool(0 < value < math.inf)


def _check_costs(findings: Findings, **given: UnitCost) -> None:
    for name, cost in given.items():
        values = [*cost.keys(), *cost.values()] if isinstance(cost, Mapping) and cost else [cost]
        if cost is not None and not all(map(_is_positive, values)):
            findings.add(name, None, None, f"must be a positive number, or such numbers by voltage in kV, not {cost!r}")


def _check_sizes(findings: Findings, limit: Any, max_circuits: Any, neighbours: Any, max_length_km: Any) -> None:
    counts = {
        "limit": (1 if limit is None else limit, 1),
        "max_circuits": (max_circuits, 1),
        "neighbours": (neighbours, 0),
    }
    for name, (value, least) in counts.items():
        if not is_whole(value) or value < least:
            findings.add(name, None, None, f"must be a whole number from {least}, not {value!r}")
    if max_length_km is not None and not _is_positive(max_length_km):
        findings.add("max_length_km", None, None, f"must be a positive number, not {max_length_km!r}")


def _priced(grid: Formulation, offers: pd.DataFrame, cost_per_km: UnitCost, cost_per_mva: UnitCost) -> pd.DataFrame:
    """A missing figure is assumed in proportion to those that were given, so that it is in their currency."""
    kv = np.maximum(grid.buses.kv(offers["from_bus"]), grid.buses.kv(offers["to_bus"]))
    size_mva = numbers(offers, "size_mva")
    is_line = np.isnan(size_mva)
    given = np.where(is_line, _at_voltages(cost_per_km, kv), _at_voltages(cost_per_mva, kv))
    ratios = [
        price / _assumed(level, line)
        for cost, line in ((cost_per_km, True), (cost_per_mva, False))
        if cost is not None
        for level, price in (cost.items() if isinstance(cost, Mapping) else [(np.median(kv), cost)])
    ]
    unknown = np.isnan(given)
    price = np.where(unknown, _assumed(kv, is_line) * (np.median(ratios) if ratios else 1.0), given)
    guesses = [
        "; ".join(filter(None, [f"cost of {each:.4g} per {'km' if line else 'MVA'}" * bool(guessed), other]))
        for each, line, guessed, other in zip(price, is_line, unknown, offers["assumed"], strict=True)
    ]
    cost = price * np.where(is_line, numbers(offers, "length_km"), size_mva)
    return offers.assign(cost=[float(f"{value:.6g}") for value in cost], assumed=guesses)


def _assumed(kv: Any, is_line: Any) -> Floats:
    return np.where(is_line, _ASSUMED_PER_KM + _ASSUMED_PER_KM_AND_KV * kv, _ASSUMED_PER_MVA)


def _at_voltages(cost: UnitCost, kv: Floats) -> Floats:
    """NaN where the caller gave no figure. One for 380 kV also serves 400 kV."""
    if not isinstance(cost, Mapping):
        return np.full(len(kv), np.nan if cost is None else cost)
    levels, prices = np.array(list(cost.items()), dtype=float).T
    distance = np.abs(np.log(kv[:, None] / levels))
    return np.where(distance.min(axis=1) < 0.1, prices[distance.argmin(axis=1)], np.nan)


def _first_free_label(net: pp.pandapowerNet) -> int:
    """Rows that an earlier plan built must not pass for circuits of the new candidates."""
    return int(max(numbers(net[name], TABLE, -1).max(initial=-1) for name in ("line", "trafo", "dcline"))) + 1


def _ranked(formulation: Formulation, offers: pd.DataFrame, clock: Clock) -> pd.DataFrame:
    """The candidates of one feasible plan come first, so that any head of the list that holds them allows a plan."""
    study, plan = first_plan(formulation, clock)
    evaluator = Evaluator(with_representatives(study), clock)
    relief_pu, merit, loading = np.zeros((3, len(study.candidates)))
    try:
        for relief in _reliefs(evaluator, plan):
            relief_pu = np.maximum(relief_pu, relief)
            merit = np.maximum(merit, _normalised(relief / study.candidates.cost))
        if study.prices_operation:
            merit = np.maximum(merit, _normalised(Vgch(evaluator).savings(plan)[0] / study.candidates.cost))
        loading = _loading(evaluator, plan)
    except TimeUp:
        logger.warning("time ran out while the suggestions were scored, so some scores are too low; raise time_limit")
    ranked = offers.loc[formulation.candidates.index].assign(
        score=merit.round(4),
        relief_mw=(relief_pu * BASE_MVA).round(2),
        in_first_plan=plan[-1] > 0,
        loading=loading,
    )
    return ranked.sort_values(["in_first_plan", "score", "loading"], ascending=False, kind="stable")


def _reliefs(evaluator: Evaluator, plan: Plan) -> Iterator[Floats]:
    """By the LP's prices, the shedding that one circuit of each candidate would end.

    The grid as it is shows only its first bottlenecks. The plan less one circuit shows what could stand in for it.
    """
    study = evaluator.study
    probes = [(stage, np.zeros_like(built)) for stage, built in enumerate(plan)]
    dearest = np.argsort(-study.candidates.cost * (plan[-1] > 0), kind="stable")[: np.count_nonzero(plan[-1])]
    for candidate in dearest[:_MOST_PROBES]:
        stage = int(np.argmax(plan[:, candidate] == plan[-1, candidate]))
        probes.append((stage, plan[stage] - (np.arange(plan.shape[1]) == candidate)))
    for stage, built in probes:
        if failure := evaluator.failure(stage, built):
            operation = evaluator.states.lp(NodalLp, failure.state, study.circuits(built))
            operation.shortfall()
            if operation.solved:
                yield np.clip(
                    congestion_rent(study, replace(operation.dispatch(), price=operation.prices())),
                    0,
                    failure.shortfall_pu,
                )


def _loading(evaluator: Evaluator, plan: Plan) -> Floats:
    """Where prices say nothing: how full a new circuit would run at the planned grid's peak, per unit of cost."""
    study = evaluator.study
    peak = max(evaluator.conditions[-1], key=study.timeline.total_load_pu.__getitem__)
    angle = evaluator.dispatch(State(peak), plan[-1]).angle_rad
    branches, which = study.grid.branches, study.candidates.branch
    flow = (angle[branches.start[which]] - angle[branches.end[which]] - branches.shift_rad[which]) / branches.x_pu[
        which
    ]
    return np.minimum(np.abs(flow) / np.maximum(branches.max_flow_pu[which], 1e-9), 1) / study.candidates.cost**0.5


def _normalised(values: Floats) -> Floats:
    return np.maximum(values, 0) / values.max() if values.max() > 0 else np.zeros(len(values))


def _warn_of_assumptions(chosen: pd.DataFrame) -> None:
    if guesses := sorted({guess for text in chosen["assumed"] for guess in text.split("; ") if guess}):
        logger.warning("the suggestions rest on assumptions, which their column 'assumed' names: %s", listing(guesses))


def _finished(net: pp.pandapowerNet, chosen: pd.DataFrame) -> pd.DataFrame:
    names = Names(net)
    ends = {end: chosen[end].astype(np.int64) for end in ("from_bus", "to_bus")}
    routes = [f"{names.bus(start)}-{names.bus(end)}" for start, end in zip(*ends.values(), strict=True)]
    table = chosen.assign(**ends, name=chosen["kind"] + " " + routes).dropna(axis=1, how="all")
    return table[[column for column in (*COLUMNS, *_EXTRA_COLUMNS) if column in table]]
