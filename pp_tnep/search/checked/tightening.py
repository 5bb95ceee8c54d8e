"""Making a very large design pass: equipment where that cures a state, and else tighter ratings for the search."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...model.operation.assessment import Assessment
from ...model.problem.grid import Floats, Ints
from ..driver import solve
from ..settings import Settings
from .check import CheckFailure, Design, tightened
from .repair import Repairer

_RELIEVED = 4  # failures in one round
_NEIGHBOURS = 3  # elements, in whose states one is tried too
_TRIED = 12  # circuits for each
_WORTH_EQUIPMENT = 0.5  # of a violation with overloads in it; if less is cured, the cause is a lack of circuits


class Tightening:
    """With so many states, a trial for each addition would take too long."""

    def __init__(self, repairer: Repairer, settings: Settings, assessment: Assessment) -> None:
        self._repairer, self._check, self._designs = repairer, repairer.check, repairer.designs
        self._settings, self._study = settings, repairer.designs.study
        self._plain = np.ones(len(repairer.designs.cost))
        self._assessment = assessment  # of the latest plan
        self._first = self._designs.of(assessment.plan)
        self._needed_for: dict[int, dict[tuple[int, Any], None]] = defaultdict(dict)  # by column: stages and states

    def mend(self, design: Design) -> bool:
        """Change the design in place, and say whether it passes."""
        while True:
            before, overloads = design.copy(), np.zeros((len(design), len(self._study.grid.branches)))
            left: list[tuple[int, CheckFailure]] = []
            for stage, built in enumerate(design):
                for failure in self._check.sweep(stage, built):
                    if not self.equip(design, stage, failure) and not failure.is_wish:
                        left.append((stage, failure))
                        overloads[stage] = np.maximum(overloads[stage], self._check.overloads(failure.state, built))
            if not left:
                return True
            equipped = design.copy()
            replanned = overloads.any() and self._plan_again(design, overloads)
            # Where tighter ratings do not help, as for a voltage, circuits nearby are tried one by one.
            others = [
                each
                for each in left
                if not (replanned and self._check.overloads(each[1].state, equipped[each[0]]).any())
            ]
            for stage, failure in others[:_RELIEVED]:
                still_fails = self._check.violation_pu(failure.state, design[stage])
                if still_fails and not self._repairer.relieve(design, stage, [failure], self._plain, _TRIED):
                    return False
            if others and self._repairer.repair_in_dc(design, self._plain, quick=False) is False:
                return False
            self._attribute(design, equipped, left)
            self._note(equipped, design)
            if np.array_equal(design, before):
                return False

    def pruned(self, design: Design) -> Design | None:
        """A copy without what the states that it was added for can do without; None if that is nothing.

        `mend` puts back what other states need, and those are asked too the next time.
        """
        designs, fewer = self._designs, design.copy()
        added = np.flatnonzero((design > self._first).any(axis=0))
        for column in added[np.argsort(-designs.cost[added], kind="stable")].tolist():
            near = designs.nearest(np.array([column]), added, 1 + _NEIGHBOURS).tolist()
            states = [state for other in near for state in reversed(self._needed_for[other])]
            self._repairer.pruning(partial(self._fails, list(dict.fromkeys(states)))).prune(
                fewer, designs.cost, np.array([column])
            )
        if np.array_equal(fewer, design):
            return None
        self._study = designs.study  # the ratings were tightened for a plan with more circuits
        return fewer

    def _fails(self, states: list[tuple[int, Any]], stage: int, built: Ints) -> bool:
        in_ac = (self._check.violation_pu(state, built) for of_stage, state in states if of_stage == stage)
        return any(in_ac) or bool(self._repairer.evaluator.failure(stage, self._designs.plan(built), quick=True))

    def _note(self, before: Design, after: Design) -> None:
        for column in np.flatnonzero((after != before).any(axis=0)).tolist():
            stage, (failure, _) = int((after != before)[:, column].argmax()), self._repairer.causes[column]
            self._needed_for[column][stage, failure.state] = None

    def equip(self, design: Design, stage: int, failure: CheckFailure) -> bool:
        """Says whether that makes the state hold."""
        check, violation = self._check, failure.violation_pu
        while violation:
            trial = self._repairer.equipped(design, stage, [failure], self._plain)
            left = violation if trial is None else check.violation_pu(failure.state, trial[stage])
            is_overloaded = not failure.is_wish and check.overloads(failure.state, design[stage]).any()
            if trial is None or left > violation * (_WORTH_EQUIPMENT if is_overloaded else 0.95):
                return False
            self._repairer.attribute(design, trial, stage, failure)
            self._note(design, trial)
            design[:], violation = trial, 0.0 if failure.is_wish else left
        return True

    def _plan_again(self, design: Design, overloads: Floats) -> bool:
        """Each branch's highest DC flow must fall by its overload. Says whether the search has added circuits."""
        study, clock, plan = self._study, self._repairer.clock, self._designs.plan(design)
        branches, share = study.grid.branches, np.ones(overloads.shape[1])
        for stage, peaks in self._assessment.ledger.peaks.items():
            limits = (np.maximum(-low, high) for low, high in map(branches.limits, (False, True)))
            with np.errstate(all="ignore"):
                used = np.fmax(*(peak.flow_pu / limit for peak, limit in zip(peaks, limits, strict=True)))
            used = np.where(used > 0, np.minimum(used, 1), 1.0)
            share = np.minimum(share, np.where(overloads[stage] > 0, used / (1 + overloads[stage]), 1.0))
        study = replace(tightened(study, share), candidates=replace(study.candidates, at_least=plan.copy()))
        clock.check()
        outcome = solve(study, replace(self._settings, seconds=clock.remaining, first_plan_only=True, on_progress=None))
        clock.lp_solves += outcome.lp_solves
        if outcome.stop_reason == "interrupted":
            raise KeyboardInterrupt
        if not outcome.best.feasible or np.array_equal(outcome.best.plan, plan):
            return False
        self._study, self._assessment, plan[:] = study, outcome.best, outcome.best.plan
        return True

    def _attribute(self, design: Design, before: Design, left: list[tuple[int, CheckFailure]]) -> None:
        """Each new circuit is put down to the state that it promises to relieve most."""
        relief = np.array([self._check.relief(failure.state, before[stage]) for stage, failure in left])
        for column in np.flatnonzero((design != before).any(axis=0)).tolist():
            stage, failure = left[int(relief[:, column].argmax())]
            self._repairer.causes[column] = failure, before[stage]
