"""The DC search, and from its plan the search under the AC check, on a working set of steps that grows."""

from __future__ import annotations

import logging
import math
import time
from dataclasses import replace

import numpy as np
import pandas as pd

from ...model.clock import Clock, TimeUp
from ...search import sizes, solve
from ...search.checked.check import Design
from ...search.checked.local_search import CheckedSearch
from ...search.settings import Milestone, Outcome, Settings, StopReason
from ...tables.reading.formulation import Formulation
from ...tables.reading.plans import Start
from ..check.contingency import Rules
from ..check.profiles import MOST_BINDING, TELLING
from ..options import AcOptions
from .dc_side import DcSide
from .headroom import usable_share
from .hours import Hours
from .incurable import incurable_outages, waive_incurable
from .shunt_hints import suggest_shunts
from .translation import Translation
from .verdicts import Judge

logger = logging.getLogger(__name__)

_DC_SHARE = 0.4  # of the time that the final check leaves; half as much where mending takes long
_IMPROVING_SHARE = 0.3  # of the time that is left, in a long study: most of it is for the other steps
_MOST_ROUNDS = 25  # in which steps that fail join the search
_SCHEDULES = 3  # of the stores, each of the plan that was repaired for the one before
_BATCH_SECONDS = 4e-6  # for each bus of each power flow in a batch


class AcSearch:
    """After `run`, `search` has the designs that pass by the package's own equations."""

    def __init__(self, formulation: Formulation, settings: Settings, options: AcOptions, start: Start | None) -> None:
        self.settings, self.options, self.study, self._start = settings, options, formulation.study, start
        self.deadline = Clock(settings.seconds)
        self.clock = Clock(settings.seconds)  # the search's, which leaves time for the final check
        self.translation = Translation(formulation, options)
        self.designs, self.judge = self.translation.designs, Judge(self.translation.grids, self.clock)
        study_options = formulation.options
        self.rules = Rules(options, study_options.outage_options, study_options.redispatch, settings.workers)
        self.is_long, self.hours = self.judge.grids.is_long, Hours(self.translation, self.rules)
        self.checking_s = min(self._verdict_seconds(), 0.7 * settings.seconds)
        self.clock.seconds -= self.checking_s
        self.history: list[Milestone] = []
        self.stop_reason: StopReason = "stalled"
        self.incurable: list[str] = []
        self.hints: pd.DataFrame | None = None
        self._reported_s = self.dc_began_s = self._operation = 0.0
        self._schedules_left = _SCHEDULES

    @property
    def dc(self) -> Outcome:
        return self.in_dc.outcome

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
        outages = np.count_nonzero(grids.can_fail(self.designs.at_least[-1])[grids.outages])
        states = (MOST_BINDING if outages else 3 * TELLING) * study.n_stage if self.is_long else len(study.conditions)
        batches = _BATCH_SECONDS * study.grid.n_bus * (states * outages + 2 * len(study.conditions))
        return (time.perf_counter() - began + 0.05) * (2 + states * (4 if outages else 2)) + batches

    def run(self) -> None:
        self.in_dc = DcSide(self.translation, self._solve_dc(), self.settings.workers)
        logger.info("AC repair: adding to the DC plan what the AC power flow needs")
        self._search()

    def _solve_dc(self) -> Outcome:
        """It gets a share of the time, and a second one if that is too short to find any plan."""
        study, settings = self.study, replace(self.settings, brief=True)
        share = _DC_SHARE / (
            2 if self.designs.is_expensive or (sizes.is_large(study) and sizes.has_many_states(study)) else 1
        )
        self.dc_began_s = self.clock.elapsed
        outcome = solve(study, replace(settings, seconds=share * self.clock.remaining))
        if outcome.stop_reason == "time_limit" and not outcome.best.feasible and self.clock.remaining:
            self.dc_began_s = self.clock.elapsed
            again = replace(settings, seconds=2 * share * self.clock.remaining, starts=(outcome.best.plan,))
            return solve(study, again)
        return outcome

    def _new_search(self) -> None:
        """With the same working set, but none of the verdicts."""
        effort = 0.0 if self.dc.stop_reason == "interrupted" else self.options.effort
        if self.judge.grids is not self.translation.grids:
            self.judge, earlier = Judge(self.translation.grids, self.clock), self.judge
            self.judge.conditions, self.judge.intact_only = earlier.conditions, earlier.intact_only
        settings = replace(self.settings, starts=(), on_plan=None)
        # One verdict on all steps of a year takes too long to try its plan without a circuit.
        only_adds = self.dc.best.feasible and not self.study.exhaustive
        designs = self.designs.beyond(self.dc.best.plan) if only_adds else self.designs
        self._operation = (self.dc.best.objective - self.dc.best.investment) * only_adds
        self.search = CheckedSearch(designs, self.judge, self.clock, settings, effort, self._report)
        self.search.repairer.trusts_dc = only_adds

    def _search(self) -> None:
        dc, designs = self.dc, self.designs
        self.stop_reason = "stalled" if dc.stop_reason in ("proved", "gap") else dc.stop_reason
        self._new_search()
        try:
            everything = designs.everything(np.random.default_rng(self.settings.seed))
            if dc.best.feasible:
                self.hold_stores(first := designs.of(dc.best.plan))
                if self.is_long:
                    self.hours.join_binding(self.judge, self.in_dc.draft(first))
                if len(self.judge.grids.stores):
                    self.in_dc.leave_room(usable_share(self.judge, first))
                    self.hold_stores(first)
            if dc.best.feasible and self.translation.criterion.exempt == "incurable":
                self.translation.exempt(incurable_outages(self.judge, [everything, designs.of(dc.best.plan)]))
                self._new_search()
            if not self._needs_nothing() and dc.best.feasible:
                start = self.translation.design_of(self._start) if self._start else None
                if start is not None and (start >= self.search.designs.at_least).all():
                    self.search.take_up(start)
                share = _IMPROVING_SHARE if self.is_long else 1.0
                reason = self.search.run(dc, share)
                if not self.search.found:
                    self.hints = suggest_shunts(self.translation, self.judge, self.closest())  # before limits widen
                    tried = [designs.at_least, everything, self.closest()]
                    self.incurable = waive_incurable(self.translation, self.judge, tried)
                if self.incurable:
                    self._new_search()
                    reason = self.search.run(dc, share)
                if reason and self.stop_reason not in ("interrupted", "time_limit"):
                    self.stop_reason = reason
            self._finish_search()
        except TimeUp:
            self.stop_reason = "time_limit"
        except KeyboardInterrupt:
            if dc.stop_reason == "interrupted":
                raise
            self.stop_reason = "interrupted"

    def _finish_search(self) -> None:
        """Equipment is pruned once a sample of the steps holds, since the others seldom ask for much more."""
        stride = self.hours.stride
        self._take_in_steps(stride, is_final=stride == 1)
        if self.search.trim():
            self._take_in_steps(stride, is_final=stride == 1)
        if self.dc.check_seconds > self.hours.seconds_left:  # then each further DC verdict is worth avoiding
            self._take_in_steps(1)
        self._take_in_steps(1, is_final=True)

    def _take_in_steps(self, stride: int, is_final: bool = False) -> None:
        """Steps that fail join the working set, until there are none. Only the final ones get a new DC dispatch."""
        search, hours = self.search, self.hours
        for _ in range(_MOST_ROUNDS * bool(search.found)):
            design = search.ranked()[0][1]
            if is_final and self._asks_more_in_dc(design):
                if search.resume(design):
                    continue
            elif self.is_long and not self.incurable:
                self.clock.reserved = 0.0
                result = self.in_dc.draft(design, roughly=not is_final)
                hours.operate(self.judge, design, result, stride, self.clock.remaining)
                self._keep_time(design, is_assessed=is_final)
                if joined := hours.join_failing(self.judge, design):
                    if not search.resume(design):
                        self.judge.leave(joined)
                        hours.give_up(joined)
                    continue
            return

    def _keep_time(self, design: Design, is_assessed: bool) -> None:
        """For the other steps, and for the DC verdict on further circuits. Without time for that, there are none."""
        needed_s = self.hours.seconds_left + self.dc.check_seconds
        if is_assessed and needed_s > 0.8 * self.clock.remaining and not self.search.tightening:
            self.search.keep_circuits(design)
            needed_s = self.hours.seconds_left
        self.clock.reserved = min(needed_s, 0.8 * self.clock.remaining)

    def _asks_more_in_dc(self, design: Design) -> bool:
        """Whether new circuits fail in some step, give the stores another schedule, or make other steps bind."""
        repairer = self.search.repairer
        if repairer.trusts_dc and not self.in_dc.assess(design).feasible:
            repairer.trusts_dc = False
            return True
        if self._schedules_left and self.hold_stores(design):
            self._schedules_left -= 1
            return True
        return self.is_long and self.hours.join_binding(self.judge, self.in_dc.draft(design))

    def hold_stores(self, design: Design) -> bool:
        """At the design's schedule. Says whether that is a new one."""
        if is_new := len(self.judge.grids.stores) > 0 and self.translation.hold_stores(self.in_dc.assess(design)):
            self.judge.forget()
        return is_new

    def _needs_nothing(self) -> bool:
        """A net that passes in AC gets nothing built, even where the DC model is stricter."""
        nothing = self.designs.at_least
        if self.study.prices_operation or any(self._fails_unexpanded(stage) for stage in range(len(nothing))):
            return False
        if not self.in_dc.assess(nothing).feasible:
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

    def closest(self) -> Design:
        closest = self.search.repairer.closest
        return self.designs.of(self.dc.best.plan) if closest is None else closest

    def _report(self, objective: float) -> None:
        lp_solves, objective = self.dc.lp_solves + self.clock.lp_solves, objective + self._operation
        milestone = Milestone(self.clock.elapsed, lp_solves, objective, -math.inf, "AC repair")
        if objective < (self.history[-1].objective if self.history else math.inf):
            self.history.append(milestone)
        if self.settings.on_progress and milestone.seconds > self._reported_s + 0.2:
            self._reported_s = milestone.seconds
            self.settings.on_progress(milestone)
