"""`plan(..., ac=True)`: the DC search, the search under the AC check from its plan, and the final verdict."""

from __future__ import annotations

import logging
import math
import time
from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

from ...errors import InputError
from ...model.clock import Clock, TimeUp
from ...model.operation.assessment import Assessment
from ...model.operation.verification import assess
from ...search import rules, sizes, solve
from ...search.checked.check import Design, tightened
from ...search.checked.local_search import CheckedSearch
from ...search.interrupt import finishing
from ...search.settings import Milestone, Outcome, Settings, StopReason
from ...tables.reading.formulation import Formulation
from ...tables.reading.plans import Start
from ...tables.record import add_record
from ...tables.wording import joined
from ...tables.writing.result import expanded_net
from ..check.contingency import Rules
from ..check.profiles import MOST_BINDING, ProfileCheck
from ..check.report import AcReport
from ..check.states import CORRECTIONS
from ..check.validation import as_planned, check_states
from ..net.beyond import steered_equipment, unchecked_rules
from ..net.outages import CAUTIONS
from ..options import AcOptions
from .bound import transport_bound
from .changes import changes_table
from .confirmation import with_operation
from .failure import binding_violations, no_valid_plan
from .incurable import incurable_outages, waive_incurable
from .shunt_hints import suggest_shunts
from .translation import Translation
from .verdicts import Judge
from .working_set import join_binding, join_failing, rounds_for

logger = logging.getLogger(__name__)

_DC_SHARE = 0.4  # of the time that the final check leaves; half as much where mending takes long
_DELIVERED = 4  # designs put to the final check, best first, before giving up
_ALTERNATIVES = 9
_AC_HEADROOM = 1.2  # a rating is a current, so above 1 pu a branch carries more MW than the DC model lets it
_BATCH_SECONDS = 4e-6  # for each bus of each power flow in a batch


def plan_ac(
    formulation: Formulation, settings: Settings, options: AcOptions, start: Start | None = None
) -> tuple[Outcome, pp.pandapowerNet]:
    """The DC search's outcome and the expanded net, in place of `solve` and `expanded_net`.

    If there is no plan even in DC, the outcome says so. Raises `PlanInfeasible` if there is none in AC.
    """
    study = formulation.study
    rules = unchecked_rules(formulation.options.outage_options, bool(study.grid.interfaces))
    if beyond := [*rules, *steered_equipment(study)]:
        raise InputError(
            f"ac=True cannot be used with {joined(beyond)}; plan in DC, and check the plan with validate_ac"
        )
    options = as_planned(options, formulation.options.distributed_slack, formulation.options.redispatch)
    return _Planner(_without_shedding(formulation), settings, options, start).run()


def _without_shedding(formulation: Formulation) -> Formulation:
    study = formulation.study
    if study.shed_limit_pu or study.outage_shed_limit_pu:
        logger.warning("with ac=True all load is served: shed_tolerance_mw and the price of shedding are not used")
    strict = replace(study, shed_limit_pu=0.0, outage_shed_limit_pu=0.0, prices=replace(study.prices, shed=0.0))
    return replace(formulation, study=strict)


class _Delivery(NamedTuple):
    design: Design
    net: pp.pandapowerNet
    report: AcReport

    @property
    def holds(self) -> bool:
        return binding_violations(self.report).empty and self.net.res_tnep["status"] != "infeasible"


class _Planner:
    def __init__(self, formulation: Formulation, settings: Settings, options: AcOptions, start: Start | None) -> None:
        self.settings, self.options, self.study, self._start = settings, options, formulation.study, start
        self.deadline = Clock(settings.seconds)
        self.clock = Clock(settings.seconds)  # the search's, which leaves time for the final check
        self.translation = Translation(formulation, options)
        self.designs, self.judge = self.translation.designs, Judge(self.translation.grids, self.clock)
        study_options = formulation.options
        self.rules = Rules(options, study_options.outage_options, study_options.redispatch, settings.workers)
        self.rules = replace(self.rules, correction_work=math.inf)
        self.clock.seconds -= min(self._verdict_seconds(), 0.7 * settings.seconds)
        self.history: list[Milestone] = []
        self.stop_reason: StopReason = "stalled"
        self.incurable: list[str] = []
        self._hints: pd.DataFrame | None = None
        self._assessments: dict[bytes, Assessment] = {}
        self._reported_s = self._dc_began_s = 0.0

    def _verdict_seconds(self) -> float:
        """What the final check will take, going by one operating point."""
        if self.settings.seconds == math.inf:
            return 0.0
        study, grids, began = self.study, self.judge.grids, time.perf_counter()
        self.clock.reserved = 0.8 * self.clock.remaining
        try:
            self._fails_unexpanded(0, quick=True)
        except TimeUp:
            return math.inf
        finally:
            self.clock.reserved = 0.0
        outages = np.count_nonzero(grids.circuits(self.designs.at_least[-1])[grids.outages])
        states = len(study.conditions) if study.exhaustive else MOST_BINDING * study.n_stage
        batches = _BATCH_SECONDS * study.grid.n_bus * (states * outages + 2 * len(study.conditions))
        return (time.perf_counter() - began + 0.05) * (2 + states * (4 if outages else 2)) + batches

    def run(self) -> tuple[Outcome, pp.pandapowerNet]:
        self.dc = self._solve_dc()
        self._search()
        with nullcontext() if self.stop_reason == "interrupted" else finishing():
            return self._concluded()

    def _concluded(self) -> tuple[Outcome, pp.pandapowerNet]:
        dc = self.dc
        if not self.search.found and not dc.best.feasible:
            return dc, expanded_net(self.translation.formulation, dc.best, dc)
        delivery = self._best_that_holds()
        net, design = delivery.net, delivery.design
        dc_design = self.designs.of(self.dc.best.plan) if self.dc.best.feasible else design
        hints = suggest_shunts(self.translation, self.judge, dc_design) if self._hints is None else self._hints
        net["res_tnep_shunt_suggestion"] = hints
        if not delivery.holds:
            net.res_tnep.update(status="infeasible", seconds=self.deadline.elapsed)
            add_record(net)
            raise no_valid_plan(net, delivery.report, self.incurable, not self.translation.shunts.empty)
        net["res_tnep_ac_change"] = changes_table(
            self.translation, self.judge, self.search, dc_design, design, self.deadline
        )
        self._add_bound(net, design)
        return replace(dc, best=self._assess(design)), net

    def _solve_dc(self) -> Outcome:
        """It gets a share of the time, and a second one if that is too short to find any plan."""
        study, settings = self.study, replace(self.settings, brief=True)
        share = _DC_SHARE / (
            2 if self.designs.is_expensive or (sizes.is_large(study) and sizes.has_many_states(study)) else 1
        )
        self._dc_began_s = self.clock.elapsed
        outcome = solve(study, replace(settings, seconds=share * self.clock.remaining))
        if outcome.stop_reason == "time_limit" and not outcome.best.feasible and self.clock.remaining:
            self._dc_began_s = self.clock.elapsed
            again = replace(settings, seconds=2 * share * self.clock.remaining, starts=(outcome.best.plan,))
            return solve(study, again)
        return outcome

    def _new_search(self) -> None:
        """With the same working set, but none of the verdicts."""
        effort = 0.0 if self.dc.stop_reason == "interrupted" else self.options.effort
        if self.judge.grids is not self.translation.grids:
            self.judge, earlier = Judge(self.translation.grids, self.clock), self.judge
            self.judge.conditions = earlier.conditions
        settings = replace(self.settings, starts=(), on_plan=None)
        self.search = CheckedSearch(self.designs, self.judge, self.clock, settings, effort, self._report)

    def _search(self) -> None:
        dc, designs = self.dc, self.designs
        self.stop_reason = "stalled" if dc.stop_reason in ("proved", "gap") else dc.stop_reason
        self._new_search()
        try:
            everything = designs.everything(np.random.default_rng(self.settings.seed))
            if dc.best.feasible and not self.study.exhaustive:
                join_binding(self.judge, self._result(designs.of(dc.best.plan)))
            if dc.best.feasible and self.translation.criterion.exempt == "incurable":
                self.translation.exempt(incurable_outages(self.judge, [everything, designs.of(dc.best.plan)]))
                self._new_search()
            if not self._needs_nothing() and dc.best.feasible:
                if self._start:
                    self.search.take_up(self.translation.design_of(self._start))
                reason = self.search.run(dc)
                if not self.search.found:
                    self._hints = suggest_shunts(self.translation, self.judge, self._closest())  # before limits widen
                    tried = [designs.at_least, everything, self._closest()]
                    self.incurable = waive_incurable(self.translation, self.judge, tried)
                if self.incurable:
                    self._new_search()
                    reason = self.search.run(dc)
                if reason and self.stop_reason not in ("interrupted", "time_limit"):
                    self.stop_reason = reason
            self._take_in_steps()
        except TimeUp:
            self.stop_reason = "time_limit"
        except KeyboardInterrupt:
            if dc.stop_reason == "interrupted":
                raise
            self.stop_reason = "interrupted"

    def _take_in_steps(self) -> None:
        """In a long study, steps that bind in the new plan join the working set, and then some that fail."""
        rounds, search = rounds_for(self.study, self.options.effort), self.search
        while search.found and not self.study.exhaustive:
            design = search.ranked()[0][1]
            if join_binding(self.judge, result := self._result(design)):
                if not search.resume(design):
                    return
                continue
            if (rounds := rounds - 1) < 0:
                return
            result = with_operation(result, self.translation, self.judge, design, self._assess(design))
            check = ProfileCheck(self.translation.formulation, self.designs.plan(design), result, self.rules)
            if not (joined := join_failing(self.judge, check)):
                return
            if not search.resume(design):
                self.judge.leave(joined)
                return

    def _needs_nothing(self) -> bool:
        """A net that passes in AC gets nothing built, even where the DC model is stricter."""
        nothing = self.designs.at_least
        if self.study.prices_operation or any(self._fails_unexpanded(stage) for stage in range(len(nothing))):
            return False
        if not self._assess(nothing).feasible:
            return False
        self.search.keep(nothing)
        return True

    def _fails_unexpanded(self, stage: int, quick: bool = False) -> bool:
        built = self.designs.at_least[stage]
        return (
            self.judge.fails(stage, built, quick)
            if self.designs.is_expensive
            else bool(self.judge.failures(stage, built, quick=quick))
        )

    def _closest(self) -> Design:
        closest = self.search.repairer.closest
        return self.designs.of(self.dc.best.plan) if closest is None else closest

    def _best_that_holds(self) -> _Delivery:
        """Or else the closest. No plan is returned without its verdict, whatever the time."""
        self.clock.seconds = math.inf
        waiting = [design for _, design in self.search.ranked()[:_DELIVERED]]
        closest = None
        for _ in range(_DELIVERED):
            if not waiting or not self._assess(design := waiting.pop(0)).feasible:
                continue
            for caution in CAUTIONS:
                if (delivery := self._deliver(design, caution)).holds or self.incurable:
                    return delivery
                closest = closest or delivery
                if self._learn(delivery):
                    waiting = [self.search.ranked()[0][1]]
                    break
                if not (self.study.exhaustive or self.deadline.remaining):
                    return closest
        return closest or self._deliver(self._closest(), 1.0)

    def _learn(self, delivery: _Delivery) -> bool:
        """Mend what the final check has found in outages that the search had cleared. Says whether that worked."""
        missed = []
        failed = binding_violations(delivery.report)[["stage", "scenario", "outage_element", "outage_index"]]
        for stage, scenario, *outage in failed.drop_duplicates().itertuples(index=False):
            condition = int(self.study.timeline.in_stage(stage)[scenario])
            self.judge.screen.suspect(condition, self.translation.asset_of(delivery.net, *outage))
            missed.append(condition)
        if self.study.exhaustive and not self.judge.screen.is_selective:
            return False
        self.judge.doubt(missed)
        self.clock.seconds = self.settings.seconds
        try:
            return self.search.resume(delivery.design)
        except TimeUp:
            return False
        finally:
            self.clock.seconds = math.inf

    def _assess(self, design: Design) -> Assessment:
        plan = self.designs.plan(design).copy()
        if np.array_equal(plan, self.dc.best.plan) and self.dc.best.feasible:
            return self.dc.best
        if rules.key(plan) not in self._assessments:
            assessment = assess(self.study, plan, workers=self.settings.workers)
            if not assessment.feasible and np.array_equal(design, self.designs.at_least):
                return assess(tightened(self.study, np.full(len(self.study.grid.branches), _AC_HEADROOM)), plan)
            if assessment.feasible and assessment.objective < self.dc.best.objective:  # the DC search had missed it
                self.dc = replace(self.dc, best=assessment)
            self._assessments[rules.key(plan)] = assessment
        return self._assessments[rules.key(plan)]

    def _report(self, objective: float) -> None:
        lp_solves = self.dc.lp_solves + self.clock.lp_solves
        milestone = Milestone(self.clock.elapsed, lp_solves, objective, -math.inf, "AC repair")
        if objective < (self.history[-1].objective if self.history else math.inf):
            self.history.append(milestone)
        if self.settings.on_progress and milestone.seconds > self._reported_s + 0.2:
            self._reported_s = milestone.seconds
            self.settings.on_progress(milestone)

    def _result(self, design: Design) -> pp.pandapowerNet:
        """Without set points."""
        assessment, designs, dc = self._assess(design), self.designs, self.dc
        # The table of alternatives has circuits only, so it cannot show a design with shunts.
        others = [
            (designs.plan(other), objective)
            for objective, other in self.search.ranked()
            if not other[:, designs.n_candidate :].any() and not np.array_equal(other, design)
        ]
        dc_history = (
            replace(step, seconds=step.seconds + self._dc_began_s, step=f"DC: {step.step}") for step in dc.history
        )
        outcome = Outcome(
            best=assessment,
            lower_bound=-math.inf,
            copper_plate=dc.copper_plate,
            optimal=False,
            stop_reason=self.stop_reason,
            alternatives=tuple(others[:_ALTERNATIVES]),
            history=(*dc_history, *self.history),
            lp_solves=dc.lp_solves + self.clock.lp_solves,
            seconds_to_best=self.history[-1].seconds if self.history else self.clock.elapsed,
        )
        return expanded_net(self.translation.formulation, assessment, outcome, self.translation.shunts_built(design))

    def _deliver(self, design: Design, caution: float) -> _Delivery:
        net, translation, dc = self._result(design), self.translation, self.dc
        if not self.study.exhaustive:
            join_binding(self.judge, net)
        net = with_operation(net, translation, self.judge, design, self._assess(design), caution)
        rules = self.rules if self.search.found else replace(self.rules, correction_work=Rules.correction_work)
        if self.study.exhaustive:
            report = check_states(net, rules)
        else:
            report = ProfileCheck(translation.formulation, self.designs.plan(design), net, rules).run()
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
        return _Delivery(design, net, report)

    def _add_bound(self, net: pp.pandapowerNet, design: Design) -> None:
        objective, peaks = net.res_tnep["objective"], [conditions[0] for conditions in self.judge.conditions]
        if np.array_equal(design, self.designs.at_least) and not self.study.prices_operation:  # nothing is cheaper
            net.res_tnep.update(status="optimal", stop_reason="proved", lower_bound=objective, gap=0.0)
        elif objective > 0 and (bound := transport_bound(self.judge.grids, peaks, self.deadline)) >= 0:
            net.res_tnep.update(lower_bound=min(bound, objective), gap=max(1 - bound / objective, 0.0))
