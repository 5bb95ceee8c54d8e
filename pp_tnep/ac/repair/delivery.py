"""The final check of the best designs, and mending what it finds."""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

from ...model.clock import TimeUp
from ...search.checked.check import Design
from ...search.settings import Outcome
from ...tables.writing.result import expanded_net
from ..check.contingency import Rules
from ..check.profiles import ProfileCheck
from ..check.report import AcReport
from ..check.states import CORRECTIONS
from ..check.validation import check_states
from ..net.outages import CAUTIONS
from .confirmation import still_passing, with_operation
from .searching import AcSearch

logger = logging.getLogger(__name__)

_DELIVERED = 4  # designs put to the final check, best first, before giving up
_OVERRUN = 0.05  # of the time limit, for one more final check
_ALTERNATIVES = 9


class Delivery(NamedTuple):
    design: Design
    net: pp.pandapowerNet
    report: AcReport
    violations: pd.DataFrame  # those in the states that it was searched on with their outages, in which it must hold

    @property
    def holds(self) -> bool:
        return self.violations.empty and self.net.res_tnep["status"] != "infeasible"


def best_that_holds(run: AcSearch) -> Delivery:
    """Or else the closest. No plan is returned without its verdict, whatever the time."""
    run.clock.seconds, run.clock.reserved = math.inf, 0.0
    waiting = [design for _, design in run.search.ranked()[:_DELIVERED]]
    closest, whole_check_s = None, 0.0
    for _ in range(_DELIVERED):
        if not waiting or not run.in_dc.assess(design := waiting.pop(0)).feasible:
            continue
        for caution in CAUTIONS:
            earlier = closest if run.is_long and closest and _only_adds_shunts(run, closest.design, design) else None
            if run.is_long and closest and not _has_time_for(run, whole_check_s * _share_left(earlier)):
                return _out_of_time(run, closest)
            began = run.deadline.elapsed
            if (delivery := _deliver(run, design, caution, earlier)).holds or run.incurable:
                return delivery
            closest = delivery if run.is_long else closest or delivery
            whole_check_s = max(whole_check_s, run.deadline.elapsed - began)
            if _learn(run, delivery, whole_check_s * _share_left(delivery)):
                waiting = [run.search.ranked()[0][1]]
                break
    return closest or _deliver(run, run.closest(), 1.0)


def _only_adds_shunts(run: AcSearch, before: Design, after: Design) -> bool:
    added = np.diff(after - before, axis=0, prepend=0)
    return bool(added.min() >= 0 and not run.designs.plan(added).any())


def _share_left(earlier: Delivery | None) -> float:
    """Of a whole final check, once the states that passed it are left out. Writing the result takes about a tenth."""
    if earlier is None or not (outages := earlier.report.states["outages"]).any():
        return 1.0
    return min(0.1 + float(outages[~earlier.report.states["ok"]].sum() / outages.sum()), 1.0)


def _has_time_for(run: AcSearch, seconds: float) -> bool:
    return run.deadline.elapsed + seconds <= (1 + _OVERRUN) * run.settings.seconds


def _out_of_time(run: AcSearch, closest: Delivery) -> Delivery:
    run.stop_reason = closest.net.res_tnep["stop_reason"] = "time_limit"
    return closest


def _learn(run: AcSearch, delivery: Delivery, checking_s: float) -> bool:
    """Mend what the final check has found in outages that the search had cleared. Says whether that worked."""
    missed, judge = [], run.judge
    failed = delivery.violations[["stage", "scenario", "outage_element", "outage_index"]]
    for stage, scenario, *outage in failed.drop_duplicates().itertuples(index=False):
        condition = int(run.study.timeline.in_stage(stage)[scenario])
        judge.screen.suspect(condition, run.translation.asset_of(delivery.net, *outage))
        missed.append(condition)
    if not (judge.is_large or len(judge.grids.stores)):
        return False
    logger.info("AC repair: mending %d states that failed the final check", len({*missed}))
    judge.doubt(missed)
    run.clock.seconds = run.settings.seconds - checking_s * run.is_long
    try:
        return run.search.resume(delivery.design)
    except TimeUp:
        return False
    finally:
        run.clock.seconds = math.inf


def _result(run: AcSearch, design: Design) -> pp.pandapowerNet:
    """Without set points."""
    assessment, designs, dc = run.in_dc.assess(design), run.designs, run.dc
    # The table of alternatives has circuits only, so it cannot show a design with shunts.
    others = [
        (designs.plan(other), objective)
        for objective, other in run.search.ranked()
        if not (run.is_long or other[:, designs.n_candidate :].any() or np.array_equal(other, design))
    ]
    dc_history = (replace(step, seconds=step.seconds + run.dc_began_s, step=f"DC: {step.step}") for step in dc.history)
    outcome = Outcome(
        best=assessment,
        lower_bound=-math.inf,
        copper_plate=dc.copper_plate,
        optimal=False,
        stop_reason=run.stop_reason,
        alternatives=tuple(others[:_ALTERNATIVES]),
        history=(*dc_history, *run.history),
        lp_solves=dc.lp_solves + run.clock.lp_solves,
        seconds_to_best=run.history[-1].seconds if run.history else run.clock.elapsed,
    )
    return expanded_net(run.translation.formulation, assessment, outcome, run.translation.shunts_built(design))


def _deliver(run: AcSearch, design: Design, caution: float, earlier: Delivery | None = None) -> Delivery:
    """The states that held in an `earlier` one, which had the same circuits, keep their set points and verdicts."""
    net, translation, dc = _result(run, design), run.translation, run.dc
    run.hold_stores(design)
    if run.is_long:
        run.hours.join_binding(run.judge, net)
        seconds = max(run.deadline.remaining - run.checking_s * _share_left(earlier), 0.0) if run.search.found else 0.0
        run.hours.operate(
            run.judge, design, run.in_dc.draft(design), 1, 0.0 if run.stop_reason == "interrupted" else seconds
        )
    # A plan that is known to fail is not worth much work on its outages, nor any once the time is over.
    work = math.inf if run.search.found else Rules.correction_work if run.stop_reason != "time_limit" else 0.0
    passed = still_passing(earlier.net, earlier.report, net) if earlier else None
    net = with_operation(net, translation, run.judge, design, run.in_dc.assess(design), caution, work > 0, passed)
    rules = replace(run.rules, correction_work=work)
    if run.is_long:
        net = run.hours.with_set_points(run.judge, net)
        check = ProfileCheck(translation.formulation, run.designs.plan(design), net, rules)
        report = check.run(run.hours.stages, passed)
    else:
        report = check_states(net, rules)
    net[CORRECTIONS], net["res_tnep_ac_state"] = report.corrections, report.states
    net.res_tnep.update(
        lower_bound=math.nan,
        gap=math.nan,
        grid_gap=math.nan,
        dc_objective=float(dc.best.objective) if dc.best.feasible else math.nan,
        dc_investment_cost=float(dc.best.investment) if dc.best.feasible else math.nan,
        dc_lower_bound=float(dc.lower_bound) if math.isfinite(dc.lower_bound) else math.nan,
        dc_optimal=bool(dc.optimal),
        ac_states=len(report.states),
        ac_states_failed=int((~report.states["ok"]).sum()),
        ac_outages=len(report.outages),
        ac_checked=report.checked,
    )
    searched = [k for each in run.judge.conditions for k in each if k not in run.judge.intact_only]
    states = translation.formulation.states.iloc[searched][["stage", "scenario"]]
    return Delivery(design, net, report, report.violations.merge(states))
