"""Set points for a group of like time steps: lent by one of them, moved by sensitivities, and last by LPs."""

from __future__ import annotations

from collections import Counter
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...model.blas import one_thread
from ...model.clock import Clock, TimeUp
from ...model.problem.grid import Floats, Ints, Mask
from ...search.allowance import Allowance
from ..equations.balance import RESERVES_PU, AcState
from ..equations.batch import AcFlows, PowerFlows
from ..equations.correction import Corrector
from ..equations.network import AcSteps
from ..equations.operating_point import GLANCE, QUICK, THOROUGH, AcOperation, find_operation
from ..net.power_flow import DIVERGED, AcVerdict
from .lack import Lack, lack_of
from .violations import Violations

_CAUTIONS = (1.0, 0.6, 0.3, 0.15, 0.1)  # on the cushions, round by round
_PROGRESS = 0.7  # of its excess, beyond which a round has not helped a step
_MOST_REFUSALS = 2  # LPs in a row that fail for one cause; the steps that are worse off then get none
_NEAR_MISS_PU = 2e-3
_WORTH_A_LENDER = 4  # steps, whose own LPs take as long
_HEAVY = 0.7  # the share of the failing steps that have less load than their new lender


class Group(NamedTuple):
    """The first of the steps lends to those that have no set points yet. `buses` are the net's labels."""

    violations: Violations
    steps: AcSteps
    is_known: Mask  # the step has set points from another plan
    buses: Ints
    allowance: Allowance


class Adjusted(NamedTuple):
    points: Floats  # the set points, with the angles of their power flow
    verdicts: list[AcVerdict]
    lacks: dict[int, list[Lack]]  # by position, for those of the failing steps that got an LP
    lenders: Ints  # by position; -1 for a step that took from none


def verdicts_on(violations: Violations, steps: AcSteps, flows: AcFlows) -> list[AcVerdict]:
    """One without a `method` is left to pandapower."""
    factors = None if steps.factors is None else steps.factors[flows.states]
    found = violations.verdicts(flows, False, steps.slack_range_pu[:, flows.states], factors)
    return [verdict or AcVerdict([DIVERGED], method="") for verdict in found]


def excess(verdict: AcVerdict) -> float:
    """Roughly in per cent of a rating."""
    weights = {"pu": 500.0, "%": 1.0, "degree": 2.0, "MW": 0.3, "Mvar": 0.3}
    parts = (weights[each.unit] * abs(each.value - each.limit) for each in verdict.violations)
    return sum(parts) if verdict.converged else np.inf


@one_thread()
def adjust(group: Group) -> Adjusted:
    """When time runs out, each step keeps the best set points that it has had."""
    return _Adjuster(group).run()


class _Adjuster:
    def __init__(self, group: Group) -> None:
        self._violations, self._steps, self._buses = group.violations, group.steps, group.buses
        self._network, self._clock = group.violations.network, Clock(group.allowance.left())
        self._flows = PowerFlows(self._network, self._network.circuits)
        count = len(group.steps.points)
        self._points, self._verdicts = group.steps.points.copy(), [AcVerdict([DIVERGED], method="")] * count
        self._solved = self._points.copy()  # the power flow at those set points
        self._excess, self._lacks = np.full(count, np.inf), dict[int, list[Lack]]()
        self._is_known, self._lenders, self._unrun = group.is_known, np.full(count, -1), True

    def run(self) -> Adjusted:
        every = np.arange(len(self._points))
        with suppress(TimeUp):
            lender = self._solved_with_reserve(0)
            points = np.where(self._is_known[:, None], self._points, self._lent(lender, 0, every, False))
            self._lenders[~self._is_known] = 0
            points[0] = lender.solutions[0].state.as_set(lender.point)
            self._correct(lender, 0, every, points)
            self._lend_again()
            self._give_lps(lender)
        if self._unrun:
            self._try(every, self._points.copy())
        self._points[:, self._network.va] = self._solved[:, self._network.va]
        return Adjusted(self._points, self._verdicts, self._lacks, self._lenders)

    def _state(self, step: int) -> AcState:
        return AcState(self._steps.network(self._network, step), self._network.circuits)

    def _solved_with_reserve(self, step: int) -> AcOperation:
        """As far from the voltage limits as it can be, so that its set points suit many."""
        state = self._state(step)
        start = state.with_dc_angles(self._steps.points[step])
        for reserve_pu in RESERVES_PU[1::2]:
            self._clock.check()
            if (operation := find_operation([state.with_reserve(reserve_pu)], [start], self._clock, GLANCE)).passes:
                return operation
        return find_operation([state], [start], self._clock)

    def _lent(self, lender: AcOperation, step: int, which: Ints, with_dispatch: bool) -> Floats:
        """Its voltages, and its moves of the other controls: a phase shifter has its own angle in each step."""
        network, points = self._network, self._steps.points[which]
        lent = lender.solutions[0].state.as_set(lender.point)
        moved = points + lent - self._steps.points[step]
        points[:, network.vm] = lent[network.vm]
        points[:, network.position] = np.clip(moved[:, network.position].round(), *network.steppers.range)
        if with_dispatch:
            points[:, network.p] = np.clip(moved[:, network.p], *self._steps.range_pu[:, which])
        return points

    def _lend_again(self) -> None:
        """Where many still fail, or have no power flow to correct, one of the more heavily loaded lends to them."""
        demand = self._steps.load_pu.real.sum(axis=(1, 2))
        while len(failing := np.flatnonzero(self._excess > 0)) > _WORTH_A_LENDER:
            step = int(failing[np.argsort(demand[failing], kind="stable")[int(_HEAVY * len(failing))]])
            lender, before = self._solved_with_reserve(step), self._excess.copy()
            self._correct(lender, step, failing, self._lent(lender, step, failing, True))
            self._lenders[self._excess < before] = step
            if np.count_nonzero(self._excess) > len(failing) - _WORTH_A_LENDER:
                return

    def _try(self, which: Ints, points: Floats) -> tuple[AcFlows, AcSteps, Floats]:
        """Run these set points, and keep those that are better. Also returns each one's excess."""
        steps = self._steps.only(which)._replace(points=points)
        (flows,) = self._flows.intact(points, steps.load_pu)
        verdicts, self._unrun = verdicts_on(self._violations, steps, flows), False
        found = np.array([excess(verdict) for verdict in verdicts])
        for k in np.flatnonzero(found <= self._excess[which]).tolist():
            step = which[k]
            self._points[step], self._solved[step] = points[k], flows.point[k]
            self._verdicts[step], self._excess[step] = verdicts[k], found[k]
        return flows, steps, found

    def _correct(self, lender: AcOperation, step: int, which: Ints, points: Floats) -> None:
        flows, steps, found = self._try(which, points)
        if not (rows := (found > 0) & (found < np.inf)).any():
            return
        try:
            corrector = Corrector(self._state(step), lender.point, self._clock)
        except RuntimeError:
            return
        for turn, caution in enumerate(_CAUTIONS):
            self._clock.check()
            which, before = which[rows], found[rows]
            flows, steps, found = self._try(which, corrector.corrected(flows, steps, rows, caution))
            if not (rows := (found > 0) & (found < (_PROGRESS * before if turn > 1 else np.inf))).any():
                return

    def _give_lps(self, lender: AcOperation) -> None:
        """The mildest first. The worst of each cause gets one too, to say what it lacks."""
        failing = np.flatnonzero(self._excess > 0)
        failing = failing[np.argsort(self._excess[failing], kind="stable")].tolist()
        causes = {step: self._verdicts[step].in_brief().violations[0][:3] for step in failing}
        worst, refusals = {cause: step for step, cause in causes.items()}, Counter[object]()
        for step, cause in causes.items():
            if refusals[cause] < _MOST_REFUSALS or step == worst[cause]:
                self._clock.check()
                refusals[cause] = 0 if self._by_lp(step, lender) else refusals[cause] + 1

    def _by_lp(self, step: int, lender: AcOperation) -> bool:
        state, start, network = self._state(step), self._solved[step], self._network
        if self._excess[step] == np.inf:
            start = self._points[step].copy()
            start[network.vm] = lender.point[network.vm]
            start = state.with_dc_angles(start)
        operation = find_operation([state], [start], self._clock, QUICK)
        if not operation.passes and operation.violation_pu < _NEAR_MISS_PU:
            operation = find_operation([state], [operation.point], self._clock, THOROUGH)
        self._try(np.array([step]), state.as_set(operation.point)[None])
        if self._excess[step]:
            self._lacks[step] = lack_of(operation.solutions[0], self._buses)
        return not self._excess[step]
