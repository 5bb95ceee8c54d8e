"""`plan(..., ac=True)`: the search, the final check, and the result that they make."""

from __future__ import annotations

import logging
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pandapower as pp

from ...search.checked.check import Design
from ...search.interrupt import finishing
from ...search.settings import Outcome, Settings
from ...tables.reading.formulation import Formulation
from ...tables.reading.plans import Start
from ...tables.record import add_record
from ...tables.writing.result import WRITING_BACK, expanded_net
from ..check.validation import as_planned
from ..options import AcOptions
from .bound import transport_bound
from .changes import changes_table
from .delivery import best_that_holds
from .failure import no_valid_plan, still_failing
from .searching import AcSearch
from .shunt_hints import suggest_shunts

logger = logging.getLogger(__name__)


def plan_ac(
    formulation: Formulation, settings: Settings, options: AcOptions, start: Start | None = None
) -> tuple[Outcome, pp.pandapowerNet]:
    """The DC search's outcome and the expanded net, in place of `solve` and `expanded_net`.

    If there is no plan even in DC, the outcome says so. Raises `PlanInfeasible` if there is none in AC.
    """
    options = as_planned(options, formulation.options.distributed_slack, formulation.options.redispatch)
    run = AcSearch(_without_shedding(formulation), settings, options, start)
    run.run()
    with nullcontext() if run.stop_reason == "interrupted" else finishing():
        return _concluded(run)


def _without_shedding(formulation: Formulation) -> Formulation:
    study = formulation.study
    if study.shed_limit_pu or study.outage_shed_limit_pu:
        logger.warning("with ac=True all load is served: shed_tolerance_mw and the price of shedding are not used")
    strict = replace(study, shed_limit_pu=0.0, outage_shed_limit_pu=0.0, prices=replace(study.prices, shed=0.0))
    return replace(formulation, study=strict)


def _concluded(run: AcSearch) -> tuple[Outcome, pp.pandapowerNet]:
    dc = run.dc
    if not run.search.found and not dc.best.feasible:
        logger.info(WRITING_BACK)
        return dc, expanded_net(run.translation.formulation, dc.best, dc)
    logger.info("AC verification: checking the best plans with the AC power flow")
    delivery = best_that_holds(run)
    logger.info(WRITING_BACK)
    net, design = delivery.net, delivery.design
    dc_design = run.designs.of(run.dc.best.plan) if run.dc.best.feasible else design
    hints = suggest_shunts(run.translation, run.judge, dc_design) if run.hints is None else run.hints
    net["res_tnep_shunt_suggestion"] = hints
    is_near = run.is_long and run.search.found and not run.incurable and net.res_tnep["status"] != "infeasible"
    if not (delivery.holds or is_near):
        net.res_tnep.update(status="infeasible", seconds=run.deadline.elapsed)
        add_record(net)
        has_shunts = not run.translation.shunts.empty
        raise no_valid_plan(net, delivery.report, delivery.violations, run.incurable, has_shunts)
    net["res_tnep_ac_change"] = changes_table(run.translation, run.judge, run.search, dc_design, design, run.deadline)
    _add_bound(run, net, design)
    if not delivery.report.ok:
        net.res_tnep["status"] = "fails_in_ac"
        logger.warning("%s", still_failing(delivery.report, run.stop_reason))
    return replace(dc, best=run.in_dc.assess(design)), net


def _add_bound(run: AcSearch, net: pp.pandapowerNet, design: Design) -> None:
    objective, peaks = net.res_tnep["objective"], [conditions[0] for conditions in run.judge.conditions]
    if np.array_equal(design, run.designs.at_least) and not run.study.prices_operation:  # nothing is cheaper
        net.res_tnep.update(status="optimal", stop_reason="proved", lower_bound=objective, gap=0.0)
    elif objective > 0 and (bound := transport_bound(run.judge.grids, peaks, run.deadline)) >= 0:
        net.res_tnep.update(lower_bound=min(bound, objective), gap=max(1 - bound / objective, 0.0))
