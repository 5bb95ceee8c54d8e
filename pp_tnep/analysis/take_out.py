"""What goes wrong when a plan lacks a circuit."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..model.clock import Clock
from ..model.operation.assessment import Assessment, Dispatch
from ..model.operation.lp import TOLERANCE_PU, Operation
from ..model.operation.lp_pool import States
from ..model.operation.security import Check, Security, pays_to_screen
from ..model.operation.verification import assess
from ..model.problem.grid import BASE_MVA, Ints
from ..model.problem.study import Plan, State
from ..model.problem.timeline import Block
from ..options import Element
from ..tables.reading.formulation import Formulation

_AT_LIMIT = 1e-4  # of the limit


@dataclass(frozen=True)
class Consequence:
    """From `shed_stage` on, the fields describe the state that falls furthest short, if one does."""

    feasible_without: bool = True
    operating_saving: float = 0.0
    needed_from_stage: int = -1
    shed_stage: int = -1
    scenario: int = -1
    outage_element: str = ""
    outage_index: int = -1
    shed_mw: float = 0.0
    spill_mw: float = 0.0
    shed_at: dict[int, float] = field(default_factory=dict)
    binding: list[Element] = field(default_factory=list)


class _Solved(NamedTuple):
    state: State
    dispatch: Dispatch

    @property
    def shortfall_pu(self) -> float:
        dispatch = self.dispatch
        return float(dispatch.shed_pu.sum() + dispatch.spill_pu.sum()) if dispatch.solved else math.inf


class Consequences:
    """Compares other plans with one plan, by the assessment that `evaluate` makes."""

    def __init__(self, formulation: Formulation, plan: Plan) -> None:
        self._formulation, self._study = formulation, formulation.study
        self._states = States(self._study, Clock(), slots=1)
        own = assess(self._study, plan, 0.0)
        self._operating_cost = own.objective - own.investment
        self._shortfalls = {solved.state: solved.shortfall_pu for solved in _solved_states(own)}
        self._plan, self._security = plan, Security(self._study, Clock())
        self._peak_steps: dict[int, tuple[Ints, Block]] = {}
        study = self._study
        is_large = not study.exhaustive or (study.outages and pays_to_screen(study, 1))
        if (
            is_large
            and own.feasible
            and not (study.prices_operation or study.preventive or study.losses == "two_phase")
        ):
            for stage, peaks in own.ledger.peaks.items():
                steps = np.setdiff1d([each.condition for each in peaks], -1)
                self._peak_steps[stage] = steps, study.timeline.block(steps)

    def _failure_at_a_peak(self, plan: Plan) -> _Solved | None:
        """In a large study, a state that fails is found much sooner than the one that fails worst."""
        for stage, (steps, block) in sorted(self._peak_steps.items()):
            circuits = self._study.circuits(plan[stage])
            if np.array_equal(plan[stage], self._plan[stage]) or not self._security.can_check(circuits):
                continue
            check = Check(self._security, circuits, block, every_failure=False)
            for breach in chain([check.intact], check.outages(np.ones(len(steps), bool))):
                if len(breach.columns):
                    state = State(int(steps[breach.columns[breach.excess_pu.argmax()]]), breach.outage)
                    operation = self._states.operation(Operation, state, circuits)
                    if operation.shortfall(exact=True):
                        return _Solved(state, operation.dispatch())
        return None

    def of(self, plan: Plan) -> Consequence:
        study = self._study
        if failure := self._failure_at_a_peak(plan):
            verdict = Consequence(False, math.nan, study.conditions[failure.state.condition].stage)
            return self._with_state(verdict, failure, plan)
        assessment = assess(study, plan)
        saving = assessment.objective - assessment.investment - self._operating_cost
        states = _solved_states(assessment)
        worse = [s for s in states if s.shortfall_pu > self._shortfalls.get(s.state, 0.0) + 2 * TOLERANCE_PU]
        failing = [solved for solved in worse if not solved.dispatch.feasible]
        # As in a result's `shed_mw`, a state that cannot be solved counts only where no other falls short.
        worst = max(states, key=lambda s: (_shed_pu(s), s.shortfall_pu, s.state.outage is None))
        verdict = Consequence(
            feasible_without=assessment.feasible,
            operating_saving=saving if assessment.feasible else math.nan,
            needed_from_stage=min((study.conditions[s.state.condition].stage for s in failing), default=-1),
        )
        return verdict if worst.shortfall_pu <= TOLERANCE_PU else self._with_state(verdict, worst, plan)

    def _with_state(self, verdict: Consequence, worst: _Solved, plan: Plan) -> Consequence:
        formulation, ((condition, outage), dispatch) = self._formulation, worst
        shed_mw = dispatch.shed_pu * BASE_MVA
        nodes = [node for node in np.argsort(-shed_mw, kind="stable") if shed_mw[node] > 1e-6]
        stage, scenario = formulation.state_of(condition)
        element, index = ("", -1) if outage is None else formulation.outages[outage]
        return replace(
            verdict,
            shed_stage=stage,
            scenario=scenario,
            outage_element=element,
            outage_index=index,
            shed_mw=float(shed_mw[nodes].sum()) if dispatch.solved else math.nan,
            spill_mw=float(dispatch.spill_pu.sum() * BASE_MVA) if dispatch.solved else math.nan,
            shed_at={int(formulation.buses.label[node]): float(shed_mw[node]) for node in nodes},
            binding=self._binding(worst, plan[stage]) if dispatch.solved else [],
        )

    def _binding(self, solved: _Solved, built: Plan) -> list[Element]:
        """The branches at a limit. Those with the largest price difference across them, which matter, come first."""
        branches, dispatch = self._study.grid.branches, solved.dispatch
        low, high = branches.limits(emergency=solved.state.outage is not None)
        limit = np.where(dispatch.flow_pu > 0, high, low)
        at_limit = np.abs(dispatch.flow_pu) >= np.abs(limit) * (1 - _AT_LIMIT) - 10 * TOLERANCE_PU
        which = np.flatnonzero(at_limit & (dispatch.circuits > 0) & (np.abs(dispatch.flow_pu) > TOLERANCE_PU))
        operation = self._states.operation(Operation, solved.state, self._study.circuits(built))
        operation.shortfall()
        if operation.solved:
            prices = operation.prices()
            difference = np.abs(prices[branches.start[which]] - prices[branches.end[which]])
            which = which[np.argsort(-difference, kind="stable")]
        rows = self._formulation.branches.iloc[which]
        return list(dict.fromkeys(zip(rows["element"].tolist(), rows["index"].tolist(), strict=True)))


def _solved_states(assessment: Assessment) -> list[_Solved]:
    intact = [_Solved(State(condition), dispatch) for condition, dispatch in assessment.dispatches.items()]
    return intact + [_Solved(State(o.condition, o.outage), o.dispatch) for o in assessment.outages if o.dispatch]


def _shed_pu(solved: _Solved) -> float:
    """Rounded, so that the solver's noise does not choose between equal states."""
    return round(float(solved.dispatch.shed_pu.sum()), 7)
