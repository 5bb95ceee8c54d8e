"""`plan(..., ac=True)`: the DC search, then the AC search from its plan, then pandapower's verdict."""

from __future__ import annotations

import logging
import math
import time
from dataclasses import replace

import numpy as np
import pandapower as pp

from ...errors import InputError, PlanInfeasible
from ...model.clock import Clock, TimeUp
from ...model.operation.assessment import Assessment
from ...model.operation.verification import assess
from ...model.problem.grid import Ints
from ...search import solve
from ...search.settings import Milestone, Outcome, Settings, StopReason
from ...tables.reading.formulation import Formulation
from ...tables.record import add_record
from ...tables.writing.result import expanded_net
from ..check.outages import CAUTIONS
from ..check.report import describe
from ..options import AcOptions
from .changes import changes_table
from .confirmation import Delivery, deliver
from .design import INTACT, Design
from .feedback import tightened
from .local_search import AcSearch
from .translation import Translation
from .verdicts import Case, Judge

logger = logging.getLogger(__name__)

_DC_SHARE = 0.4  # of the time limit
_DELIVERED = 4  # designs put to pandapower, best first, before giving up
_ALTERNATIVES = 9
_AC_HEADROOM = 1.2  # a rating is a current, so above 1 pu a branch carries more MW than the DC model lets it


def plan_ac(formulation: Formulation, settings: Settings, options: AcOptions) -> tuple[Outcome, pp.pandapowerNet]:
    """The DC search's outcome and the expanded net, in place of `solve` and `expanded_net`.

    If there is no plan even in DC, the outcome says so. Raises `PlanInfeasible` if there is none in AC.
    """
    if not formulation.study.exhaustive:
        raise InputError(
            f"ac=True solves every time step in AC, and {len(formulation.states):,} are too many for a grid of this "
            "size. Plan without it, and check the result with validate_ac; or give it only the steps that "
            "res_tnep_binding lists"
        )
    return _Planner(_without_shedding(formulation), settings, options).run()


def _without_shedding(formulation: Formulation) -> Formulation:
    study = formulation.study
    if study.shed_limit_pu or study.outage_shed_limit_pu:
        logger.warning("with ac=True all load is served: shed_tolerance_mw and the price of shedding are not used")
    strict = replace(study, shed_limit_pu=0.0, outage_shed_limit_pu=0.0, prices=replace(study.prices, shed=0.0))
    return replace(formulation, study=strict)


class _Planner:
    def __init__(self, formulation: Formulation, settings: Settings, options: AcOptions) -> None:
        self.settings, self.options = settings, options
        self.deadline = Clock(settings.seconds)
        self.clock = Clock(settings.seconds)  # the search's, which leaves time for pandapower's verdict
        self.translation = Translation(formulation, options)
        self.clock.seconds -= min(self._verdict_seconds(), 0.7 * settings.seconds)
        self.history: list[Milestone] = []
        self.stop_reason: StopReason = "stalled"
        self._reported_s = self._dc_began_s = 0.0

    def _verdict_seconds(self) -> float:
        """What the final check will take, going by one operating point and one power flow."""
        if self.settings.seconds == math.inf:
            return 0.0
        study, began = self.translation.study, time.perf_counter()
        try:
            solution = Judge(study, Clock(0.2 * self.clock.remaining)).intact(0, study.at_least[0]).solutions[0]
        except TimeUp:
            return math.inf
        self.translation.verdict(0, study.at_least[0], INTACT, solution)
        outages = np.count_nonzero(study.circuits(study.at_least[-1])[study.outages]) * 1.3
        return (time.perf_counter() - began) * (4 + len(study.networks) * (3 + outages))

    def run(self) -> tuple[Outcome, pp.pandapowerNet]:
        formulation = self.translation.formulation
        self.dc = dc = self._solve_dc()
        search = self._search()
        self.clock.seconds = math.inf  # no plan is returned without its verdict
        if not search.found and not dc.best.feasible:
            return dc, expanded_net(formulation, dc.best, dc)
        closest = None
        for _, design in search.ranked()[:_DELIVERED]:
            assessment = self._assess(design)
            for caution in CAUTIONS if assessment.feasible else ():
                delivery = self._deliver(search, design, assessment, caution)
                if delivery.report.ok:
                    return replace(dc, best=assessment), self._with_account(delivery, search, design)
                closest = closest or (delivery, design)
        if closest is None:
            nearest = search.repairer.closest
            design = self.translation.study.design(dc.best.plan) if nearest is None else nearest
            closest = self._deliver(search, design, self._assess(design), 1.0), design
        delivery, design = closest
        if delivery.report.ok and delivery.net.res_tnep["status"] != "infeasible":  # valid, though without margins
            return replace(dc, best=self._assess(design)), self._with_account(delivery, search, design)
        raise self._failure(delivery)

    def _solve_dc(self) -> Outcome:
        """It gets a share of the time, and a second one if that is too short to find any plan."""
        study, settings = self.translation.study.dc, self.settings
        self._dc_began_s = self.clock.elapsed
        outcome = solve(study, replace(settings, seconds=_DC_SHARE * self.clock.remaining))
        if outcome.stop_reason == "time_limit" and not outcome.best.feasible and self.clock.remaining:
            self._dc_began_s = self.clock.elapsed
            again = replace(settings, seconds=2 * _DC_SHARE * self.clock.remaining, starts=(outcome.best.plan,))
            return solve(study, again)
        return outcome

    def _search(self) -> AcSearch:
        interrupted = self.dc.stop_reason == "interrupted"
        self.stop_reason = "stalled" if self.dc.stop_reason == "proved" else self.dc.stop_reason

        def fresh() -> AcSearch:
            judge = Judge(self.translation.study, self.clock)
            return AcSearch(judge, self.settings.seed, 0.0 if interrupted else self.options.effort, self._report)

        search = fresh()
        try:
            if self.translation.criterion.exempt == "incurable" and self.dc.best.feasible:
                self.translation.exempt(self._incurable(search))
                search = fresh()
            if not self._needs_nothing(search) and self.dc.best.feasible:
                alternatives = [plan for plan, _ in self.dc.alternatives]
                reason = search.run(self.dc.best.plan, alternatives, self.dc.stop_reason != "time_limit")
                if reason and self.stop_reason not in ("interrupted", "time_limit"):
                    self.stop_reason = reason
        except TimeUp:
            self.stop_reason = "time_limit"
        except KeyboardInterrupt:
            if interrupted:
                raise
            self.stop_reason = "interrupted"
        return search

    def _incurable(self, search: AcSearch) -> Ints:
        """The outages that fail with corrective action, both in the DC plan and with everything built."""
        study, judge = search.study, search.judge
        designs = (search.everything(), study.design(self.dc.best.plan))
        found = set()
        for stage, conditions in enumerate(judge.conditions):
            for condition in conditions:
                if judge.intact(condition, designs[0][stage]).passes:
                    for outage in study.outages[study.circuits(study.at_least[stage])[study.outages] > 0].tolist():
                        if all(judge.violation_pu(Case(condition, outage), design[stage]) for design in designs):
                            found.add(outage)
        return np.array(sorted(found), int)

    def _needs_nothing(self, search: AcSearch) -> bool:
        """A net that passes in AC gets nothing built, even where the DC model is stricter."""
        study = search.study
        if study.dc.prices_operation or any(search.judge.failures(*row) for row in enumerate(study.at_least)):
            return False
        if not self._assess(study.at_least).feasible:
            return False
        search.keep(study.at_least)
        return True

    def _assess(self, design: Design) -> Assessment:
        study = self.translation.study
        if np.array_equal(study.plan(design), self.dc.best.plan) and self.dc.best.feasible:
            return self.dc.best
        assessment = assess(study.dc, study.plan(design).copy())
        if not assessment.feasible and np.array_equal(design, study.at_least):
            roomier = tightened(study.dc, np.full(len(study.branch_asset), _AC_HEADROOM))
            return assess(roomier, study.plan(design).copy())
        if assessment.feasible and assessment.objective < self.dc.best.objective:  # the DC search had missed it
            self.dc = replace(self.dc, best=assessment)
        return assessment

    def _report(self, objective: float) -> None:
        lp_solves = self.dc.lp_solves + self.clock.lp_solves
        milestone = Milestone(self.clock.elapsed, lp_solves, objective, -math.inf, "AC repair")
        if objective < (self.history[-1].objective if self.history else math.inf):
            self.history.append(milestone)
        if self.settings.on_progress and milestone.seconds > self._reported_s + 0.2:
            self._reported_s = milestone.seconds
            self.settings.on_progress(milestone)

    def _deliver(self, search: AcSearch, design: Design, assessment: Assessment, caution: float) -> Delivery:
        study, dc = self.translation.study, self.dc
        # The table of alternatives has circuits only, so it cannot show a design with shunts.
        others = [
            (study.plan(other), objective)
            for objective, other in search.ranked()
            if not other[:, study.n_candidate :].any() and not np.array_equal(other, design)
        ]
        dc_history = (
            replace(step, seconds=step.seconds + self._dc_began_s, step=f"DC: {step.step}") for step in dc.history
        )
        outcome = Outcome(
            best=assessment,
            lower_bound=-math.inf,
            optimal=False,
            stop_reason=self.stop_reason,
            alternatives=tuple(others[:_ALTERNATIVES]),
            history=(*dc_history, *self.history),
            lp_solves=dc.lp_solves + self.clock.lp_solves,
            seconds_to_best=self.history[-1].seconds if self.history else self.clock.elapsed,
        )
        delivery = deliver(self.translation, search.judge, design, assessment, outcome, caution)
        delivery.net.res_tnep.update(
            lower_bound=math.nan,
            gap=math.nan,
            dc_objective=float(dc.best.objective) if dc.best.feasible else math.nan,
            dc_investment_cost=float(dc.best.investment) if dc.best.feasible else math.nan,
            dc_lower_bound=float(dc.lower_bound) if math.isfinite(dc.lower_bound) else math.nan,
            dc_optimal=bool(dc.optimal),
        )
        return delivery

    def _with_account(self, delivery: Delivery, search: AcSearch, design: Design) -> pp.pandapowerNet:
        net, study = delivery.net, self.translation.study
        dc_design = study.design(self.dc.best.plan) if self.dc.best.feasible else design
        net["res_tnep_ac_change"] = changes_table(self.translation, search.repairer, dc_design, design, self.deadline)
        if np.array_equal(design, study.at_least) and not study.dc.prices_operation:  # nothing can be cheaper
            net.res_tnep.update(status="optimal", stop_reason="proved", lower_bound=net.res_tnep["objective"], gap=0.0)
        return net

    def _failure(self, closest: Delivery) -> PlanInfeasible:
        net, violations = closest.net, closest.report.violations
        net.res_tnep.update(status="infeasible", seconds=self.deadline.elapsed)
        add_record(net)
        when = {"time_limit": " within the time limit", "interrupted": " before the search was interrupted"}
        lines = [
            f"no plan that passes in AC was found{when.get(self.stop_reason, '')}. "
            f"The closest, which costs {net.res_tnep['investment_cost']:g}, is in .net, and fails with:"
        ]
        names = closest.report.states.set_index(["stage", "scenario"])["name"]
        for row in violations.head(5).to_dict("records"):
            words = describe(*(row[key] for key in ("kind", "element", "index", "value", "limit", "unit")))
            words += f", after the outage of {row['outage_element']} {row['outage_index']}" * bool(
                row["outage_element"]
            )
            lines.append(words + f", in {names[row['stage'], row['scenario']]!r}" * (len(names) > 1))
        if len(violations) > 5:
            lines.append(f"and {len(violations) - 5} more, in .violations")
        if violations.empty:
            lines.append("load that is shed in the DC model")
        if violations["kind"].isin(["diverged", "undervoltage", "overvoltage", "reactive_power"]).any():
            offer = "more" if len(self.translation.shunts) else "some"
            lines.append(f"Capacitors or reactors may help: offer {offer} with create_shunt_candidate.")
        if (violations["outage_element"] != "").any():
            lines.append("OutageOptions(exempt=[...]) leaves outages out.")
        buses = violations["index"][violations["element"] == "bus"].unique().tolist()
        return PlanInfeasible("\n  ".join(lines), net, buses, "ac", violations)
