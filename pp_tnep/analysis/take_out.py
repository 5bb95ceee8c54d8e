"""What goes wrong when a plan lacks a circuit."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandapower as pp

from ..model.clock import Clock, TimeUp
from ..model.nodal.lp import NodalLp
from ..model.nodal.pool import States
from ..model.operation.assessment import Assessment
from ..model.operation.engine import Engine
from ..model.operation.outages import Outages
from ..model.operation.verification import assess
from ..model.problem.dispatch import TOLERANCE_PU, Dispatch
from ..model.problem.grid import BASE_MVA, LARGE_GRID, Ints
from ..model.problem.study import Plan, State
from ..model.problem.timeline import Block
from ..options import Element
from ..tables.reading.formulation import Formulation
from ..tables.reading.plans import additions
from .islanding import cut_off
from .needs import Need, Needs, secure_steps
from .pacing import Pacer, keep_time
from .sampling import Sample, affordable_steps, on_steps, peak_steps

_AT_LIMIT = 1e-4  # of the limit
_SCREENING_SHARE = 0.6  # of the time, where plans that pass must still be compared
_COUNTING_SHARE = 0.4  # of the time that is left, for the hours and outages that need each circuit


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
    islanded: list[int] = field(default_factory=list)
    needed_hours: float = 0.0  # this and the next are of all states
    needed_for: list[Element] = field(default_factory=list)


class Examined(NamedTuple):
    consequence: Consequence
    steps: int | None = None  # on which its figures rest, if not on all
    may_fail: bool = False  # in one of the others


class _Solved(NamedTuple):
    state: State
    dispatch: Dispatch

    @property
    def shortfall_pu(self) -> float:
        dispatch = self.dispatch
        return float(dispatch.shed_pu.sum() + dispatch.spill_pu.sum()) if dispatch.solved else math.inf


class _Baseline(NamedTuple):
    """What the whole plan does on a sample."""

    sample: Sample
    operating_cost: float
    shortfalls_pu: dict[State, float]


class Consequences:
    """Compares other plans with one plan, by the assessment that `evaluate` makes."""

    def __init__(self, expanded: pp.pandapowerNet, formulation: Formulation, plan: Plan, clock: Clock) -> None:
        self._clock = clock
        self._expanded, self._formulation, self._plan = expanded, formulation, plan
        self._study = study = formulation.study
        self._states, self._engine = States(study, Clock(), slots=1), Engine(study, Clock())
        self._secure = secure_steps(expanded)
        self._needs = Needs(study, plan, self._secure)
        is_large = not study.exhaustive or (
            study.outages and study.grid.n_bus > LARGE_GRID and not study.prices_operation
        )
        # In a large study, a state that fails is found much sooner than the one that fails worst.
        self._screens = bool(is_large and self._secure.any() and not (study.preventive or study.losses == "two_phase"))
        self._screens &= not study.grid.stores
        self._peaks: dict[int, tuple[Ints, Block, States]] = {}
        self._pacer = Pacer(study, expanded, clock, self._comparisons, self._probe)

    @property
    def whole_seconds(self) -> float:
        """What an assessment of all steps takes, as far as that is known."""
        return self._pacer.whole_seconds

    def of(self, plans: Sequence[Plan], on_progress: Callable[[float], None]) -> list[Examined | None]:
        """None for those that time does not reach, which are the last."""
        needs: dict[int, Need] = {}

        def report() -> None:
            on_progress((len(found) + len(needs)) / (2 * len(plans)))

        def count_needs(which: Sequence[int]) -> None:
            with suppress(TimeUp), self._clock.share(_COUNTING_SHARE):
                for k in which:
                    needs[k] = self._needs.of(plans[k])
                    report()

        study, found, passed = self._study, dict[int, Examined](), set[int]()
        count = None
        if self._screens:
            count = affordable_steps(study, int(np.count_nonzero(additions(self._plan))) + 1)
            is_enough = self._secure.all() and not (study.prices_operation or study.shed_limit_pu)
            with suppress(TimeUp), self._clock.share(1.0 if is_enough else _SCREENING_SHARE):
                for peaks_only in (True, False):
                    for k in (k for k in range(len(plans)) if k not in found):
                        if consequence := self._screened(plans[k], peaks_only):
                            found[k] = Examined(consequence)
                        elif not peaks_only:
                            passed.add(k)
                            found |= {k: Examined(Consequence())} if is_enough else {}
                        report()
        if not study.exhaustive:  # a sample could miss the few steps that fail
            count_needs([k for k in range(len(plans)) if k not in found and k not in passed])
            passed |= {k for k, need in needs.items() if not need.fails}
            with suppress(TimeUp):
                for k in (k for k, need in needs.items() if need.fails):
                    found[k] = Examined(self._at_worst(plans[k], needs[k]))
        rest = [(k, plan) for k, plan in enumerate(plans) if k not in found]
        for (k, _), sample, consequence in self._pacer.results(rest, count):
            steps = None if sample.study is study else len(sample.conditions)
            found[k] = Examined(consequence, steps, bool(steps) and k not in passed and consequence.feasible_without)
            report()
        count_needs([k for k in sorted(found) if not (found[k].consequence.feasible_without or k in needs)])
        return [self._with_need(found[k], needs.get(k)) if k in found else None for k in range(len(plans))]

    def _with_need(self, examined: Examined, need: Need | None) -> Examined:
        if need is None:
            hours = 0.0 if examined.consequence.feasible_without and not examined.may_fail else math.nan
        else:
            hours = float(need.hours.max())
        outages = [self._formulation.outages[outage] for outage in need.outages] if need else []
        return examined._replace(consequence=replace(examined.consequence, needed_hours=hours, needed_for=outages))

    def _at_worst(self, plan: Plan, need: Need) -> Consequence:
        """From the step that seems to fail worst, along with those that stores link to it."""
        study, worst = self._study, int(need.excess_pu.argmax())
        steps = np.array(study.timeline.span_of(worst) if study.grid.stores else [worst])
        stage = study.timeline.stage[steps]
        part = study.timeline.view(steps, 0 * stage, study.timeline.hours[steps])
        alone = replace(study, conditions=part, step_hours=study.durations[steps], discounts=np.ones(1))
        alone = replace(alone, exhaustive=len(steps) == 1)
        assessment = assess(alone, plan[stage[:1]], on_progress=keep_time, with_peaks=False)
        first = int(study.timeline.stage[np.flatnonzero(need.excess_pu)[0]])
        # The shedding stays unknown if stores get through these steps alone, but not through the whole run.
        verdict = Consequence(False, math.nan, first, *self._formulation.state_of(worst), shed_mw=math.nan)
        return self._described(verdict, plan, _solved_states(assessment, steps))

    def _screened(self, plan: Plan, peaks_only: bool) -> Consequence | None:
        """A failure in the first stage that has one. The peaks alone can show that only for the first that changes."""
        changed = np.flatnonzero((plan != self._plan).any(axis=1)).tolist()
        for stage in changed[:1] if peaks_only else changed:
            circuits = self._study.circuits(plan[stage])
            peaks = self._peak_blocks(stage) if peaks_only or stage != changed[0] else []
            every = () if peaks_only else ((steps, block, None) for steps, block in self._engine.blocks(stage))
            for steps, block, states in chain(peaks, every):
                self._clock.check()
                if failure := self._failure(circuits, steps, block, states):
                    return self._with_state(Consequence(False, math.nan, stage), plan, *failure)
        return None

    def _peak_blocks(self, stage: int) -> list[tuple[Ints, Block, States | None]]:
        """The steps in which the plan's own loadings peak, with LPs of their own."""
        if stage not in self._peaks and len(steps := peak_steps(self._expanded, self._study, stage)):
            peaks = on_steps(self._study, steps := np.sort(steps))
            self._peaks[stage] = steps, peaks.timeline.block(np.arange(len(steps))), States(peaks, Clock(), slots=1)
        return [self._peaks[stage]] if stage in self._peaks else []

    def _failure(self, circuits: Ints, steps: Ints, block: Block, own: States | None) -> tuple[_Solved, NodalLp] | None:
        """Among the steps that the whole plan secures. `own` numbers its conditions as the block's columns."""
        wanted = self._secure[steps]
        found = self._engine.operate(circuits, block, until_failure=bool(wanted.all()))
        outages = Outages(self._engine, found, until_failure=True)
        for violation in chain([found.intact], outages.failed(wanted & (found.shortfall_pu == 0))):
            columns = violation.columns[np.argsort(-violation.excess_pu, kind="stable")]
            for column in columns[wanted[columns]].tolist():
                state = State(int(steps[column]), violation.outage)
                in_lp = state if own is None else State(column, violation.outage)
                operation = (own or self._states).lp(NodalLp, in_lp, circuits)
                if operation.shortfall(exact=True):
                    return _Solved(state, operation.dispatch()), operation
        return None

    def _probe(self, sample: Sample) -> None:
        assess(sample.study, self._plan, on_progress=keep_time, with_peaks=False)

    def _comparisons(self, sample: Sample, plans: Sequence[tuple[int, Plan]]) -> Generator[Consequence, None, None]:
        baseline = _baseline(sample, self._plan)
        return (self._compared(plan, baseline) for _, plan in plans)

    def _compared(self, plan: Plan, baseline: _Baseline) -> Consequence:
        study, (sample, own_cost, shortfalls) = self._study, baseline
        assessment = assess(sample.study, plan, on_progress=keep_time, with_peaks=False)
        states = _solved_states(assessment, sample.conditions)
        worse = [s for s in states if s.shortfall_pu > shortfalls.get(s.state, 0.0) + 2 * TOLERANCE_PU]
        failing = [solved for solved in worse if not solved.dispatch.feasible]
        feasible = assessment.feasible and (sample.study is study or bool(self._secure.all()))
        verdict = Consequence(
            feasible_without=feasible,
            operating_saving=assessment.objective - assessment.investment - own_cost if feasible else math.nan,
            needed_from_stage=min((int(study.timeline.stage[s.state.condition]) for s in failing), default=-1),
        )
        return self._described(verdict, plan, states)

    def _described(self, verdict: Consequence, plan: Plan, states: list[_Solved]) -> Consequence:
        study = self._study
        # As in a result's `shed_mw`, a state that cannot be solved counts only where no other falls short.
        worst = max(states, key=lambda s: (_shed_pu(s), s.shortfall_pu, s.state.outage is None))
        if worst.shortfall_pu <= TOLERANCE_PU:
            return verdict
        circuits = study.circuits(plan[study.timeline.stage[worst.state.condition]])
        operation = self._states.lp(NodalLp, worst.state, circuits)
        operation.shortfall()
        return self._with_state(verdict, plan, worst, operation)

    def _with_state(self, verdict: Consequence, plan: Plan, worst: _Solved, operation: NodalLp) -> Consequence:
        """`operation` is the state's LP, solved."""
        formulation, ((condition, outage, _), dispatch) = self._formulation, worst
        shed_mw = dispatch.shed_pu * BASE_MVA
        nodes = [node for node in np.argsort(-shed_mw, kind="stable") if shed_mw[node] > 1e-6]
        stage, scenario = formulation.state_of(condition)
        short = dispatch.shed_pu + dispatch.spill_pu > TOLERANCE_PU
        island, outage = cut_off(self._engine, self._plan[stage], plan[stage], outage, short)
        buses = formulation.buses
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
            binding=self._binding(worst, operation, bool(island.any())) if dispatch.solved else [],
            islanded=buses.index[(buses.node >= 0) & island[buses.node]].tolist(),
        )

    def _binding(self, solved: _Solved, operation: NodalLp, is_islanded: bool) -> list[Element]:
        """The branches at a limit. Those with the largest price difference across them, which matter, come first.

        Where an island is the cause, a branch without such a difference has no part in it, and is left out.
        """
        branches, dispatch = self._study.grid.branches, solved.dispatch
        low, high = branches.limits(solved.state.outage is not None, dispatch.rating)
        limit = np.where(dispatch.flow_pu > 0, high, low)
        at_limit = np.abs(dispatch.flow_pu) >= np.abs(limit) * (1 - _AT_LIMIT) - 10 * TOLERANCE_PU
        which = np.flatnonzero(at_limit & (dispatch.circuits > 0) & (np.abs(dispatch.flow_pu) > TOLERANCE_PU))
        if operation.solved:
            prices = operation.prices()
            difference = np.abs(prices[branches.start[which]] - prices[branches.end[which]])
            which = which[np.argsort(-difference, kind="stable")]
            which = which[: np.count_nonzero(difference > _AT_LIMIT) if is_islanded else None]
        rows = self._formulation.branches.iloc[which]
        return list(dict.fromkeys(zip(rows["element"].tolist(), rows["index"].tolist(), strict=True)))


def _baseline(sample: Sample, plan: Plan) -> _Baseline:
    own = assess(sample.study, plan, 0.0, on_progress=keep_time, with_peaks=False)
    shortfalls = {solved.state: solved.shortfall_pu for solved in _solved_states(own, sample.conditions)}
    return _Baseline(sample, own.objective - own.investment, shortfalls)


def _solved_states(assessment: Assessment, conditions: Ints) -> list[_Solved]:
    """Of an assessment of these conditions, under their numbers in the whole study."""
    solved = [(condition, None, dispatch) for condition, dispatch in assessment.dispatches.items()]
    after = [(result.condition, result.outage, result.dispatch) for result in assessment.outages if result.dispatch]
    return [_Solved(State(int(conditions[k]), outage), dispatch) for k, outage, dispatch in (*solved, *after)]


def _shed_pu(solved: _Solved) -> float:
    """Rounded, so that the solver's noise does not choose between equal states."""
    return round(float(solved.dispatch.shed_pu.sum()), 7)
