"""One step in the dispatch LP: its columns and rows, and what changes in them from one round to the next."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..problem.dispatch import RESIDUAL_PU, TOLERANCE_PU
from ..problem.grid import Floats, Ints, Mask
from ..sifting import Columns, Dense, Rows
from .frame import Frame
from .limits import BALANCE, INTACT, Limit
from .recourse import Recourse
from .resets import Resets
from .rows import LimitRows, Source
from .segments import price_of_losses
from .setting import Setting, Weights

_OVERLOAD = 300.0  # against 1 for shedding. Each tenfold costs the solver a digit, so it only rises where it is paid.
_OVER_THE_LIMIT = 10.0  # against 1 for shedding, which a store may shift from step to step
_STRICTER, _LOWER = 1e3, 300.0
_SLIGHT_PU = 0.1  # a shortfall that may only be cheaper than a very large redispatch
_OPENED_AT_ONCE = 8
_IDLE_STEPS = 2
_MOST_MOVES, _MOVES_PER_UNIT = 80, 5
_MOST_HOLDS = 12
_FAR, _AFTER_A_LACK = 0.05, 0.1  # of the demand
_FROM_SIMILAR, _AFTER_A_CHECK = 0.002, 0.05  # of the demand
_MUCH_LONGER = 100.0
_LEAST_PAID = 0.01  # of the typical price
_ROOM = 2.0  # times the error in the losses
_SHED_PRECISION = 1e-6


class WarmStart(NamedTuple):
    """The optimal basis of a step, from which its LP on similar circuits takes a few pivots."""

    tight: list[Limit]
    price: Floats  # per column, in the unit of the goal's objective
    basic: Mask
    values: Floats  # per variable


class Solution(NamedTuple):
    """Prices are in the unit of the goal's objective, or for a step that fails, in pu of shortfall."""

    values: Floats  # per variable
    shortfall_pu: float  # what it sheds beyond the limit, and spills
    overload_pu: float  # where no shedding or spilling keeps the limits
    price: Floats  # per bus
    binding: dict[Limit, float]  # with the shadow price of 1 pu
    bound_pu: dict[Limit, float]  # of those that bind
    recourse: dict[int, tuple[Floats, float]]  # by outage: the variables after it, and what it lacks then
    is_money: bool
    settled: bool = True  # False if the losses did not converge
    start: WarmStart | None = None

    @property
    def lacks_pu(self) -> float:
        return self.shortfall_pu + self.overload_pu


class _Part(NamedTuple):
    """The intact grid, or that after an outage with recourse."""

    setting: Setting
    limits: LimitRows
    weights: Weights


class Step:
    """It starts from the rows and prices of a `similar` step. `guess` is a setting of the variables.

    With losses, the first move from it is at most `reach` times the demand.
    """

    limits: LimitRows
    setting: Setting
    resets: Resets | None
    cases: dict[int, Recourse]

    def __init__(
        self,
        frame: Frame,
        column: int,
        weights: Weights,
        costs: Floats,
        similar: Step | None,
        guess: Floats,
        reach: float = 2.0,
    ) -> None:
        self._frame, self.column, self.weights = frame, column, weights
        segments = frame.segments
        self.setting = setting = Setting(segments, frame.low[column], frame.high[column], frame.anchor[column], costs)
        source = Source(setting.columns, segments.to_ports, segments.from_ports)
        start = similar.limits if similar else frame.balances
        self._overload = _OVERLOAD * weights.penalty
        self.resets = None
        if frame.inner:
            self.resets = Resets(
                frame.inner, column, setting, weights.movement / 10, similar.resets if similar else None
            )
        self.limits = LimitRows(
            frame.watch, column, frame.goal, [source], frame.fixed[column], start, self._overload, self.resets
        )
        self._shed: list[Rows] = []
        is_priced = frame.goal.objective == "cost" and frame.study.prices.shed
        if frame.shed_limit_pu < np.inf and (is_priced or (frame.shed_limit_pu and frame.study.grid.stores)):
            total = Dense(setting.columns, segments.is_shed[None] * 1.0)
            self._shed = [
                Rows([total], np.full(1, frame.shed_limit_pu), penalty=np.full(1, _OVER_THE_LIMIT * weights.penalty))
            ]
        self.cases = {}
        self._is_curved = frame.lossy or len(segments.curved) > 0
        self._moves, self._holds, self._raised, self.settled = 0, 0, set[str](), True
        self._most_moves = _MOST_MOVES + _MOVES_PER_UNIT * min(frame.variables.controls.n_unit, _MOST_MOVES) * (
            not frame.goal.is_rough
        )
        self._lacked = self.unmet_pu = 0.0
        self.any_will_do = False
        if self._is_curved:
            self._start_moving(guess, reach)
        if similar:
            setting.columns.start_as(similar.setting.columns)
            if frame.lossy and frame.goal.is_rough:
                setting.swing_as(similar.setting, _FROM_SIMILAR * frame.demand_pu[column], weights)
            for outage, case in similar.cases.items():
                if case.idle < _IDLE_STEPS and frame.has_recourse[outage] and frame.study.is_preventive(outage):
                    self._open(outage, case)
        elif frame.lossy:
            self.limits.follow_losses(self._ports_at(guess))

    def resume(self, start: WarmStart) -> None:
        """The watch has the limits of that start that mean something on these circuits."""
        frame, columns = self._frame, self.setting.columns
        tight = frame.watch.known(start.tight)
        if len(new := np.setdiff1d(tight, self.limits.positions)):
            self._join(new)
        self.limits.rows.status[:] = np.isin(self.limits.positions, tight)
        columns.price, columns.basic = start.price * self.weights.price, start.basic

    def start_again(self, reach: float) -> None:
        """After a change to the LP, with fresh move limits around the last solution."""
        self._moves, self._holds, self._lacked, self.settled = 0, 0, 0.0, True
        if self._is_curved:
            self._start_moving(self.setting.values, reach)
        for case in self.cases.values() if self._frame.lossy else ():
            case.setting.allow(reach * self._frame.demand_pu[self.column], case.weights)

    def after_check(self) -> None:
        """The full check has added limits."""
        self.start_again(_FROM_SIMILAR if self._frame.goal.is_rough else _AFTER_A_CHECK)

    @property
    def is_stuck(self) -> bool:
        """Whether it falls short while it may hardly move."""
        return self._holds > 0 and self._lacking() > 0

    def _start_moving(self, values: Floats, reach: float) -> None:
        demand = self._frame.demand_pu[self.column]
        self.setting.start_moving(values, reach * demand if self._frame.lossy else np.inf, self.weights, demand)

    def _ports_at(self, values: Floats) -> Floats:
        return self._frame.variables.ports(values[:, None], self._frame.steps.load[:, [self.column]])[:, 0]

    @property
    def blocks(self) -> list[Columns]:
        later = (block for case in self.cases.values() for block in case.columns)
        return [self.setting.columns, *([self.resets.columns] if self.resets else ()), *later]

    @property
    def groups(self) -> list[Rows]:
        tied = (rows for case in self.cases.values() for rows in (case.limits.rows, *case.rows))
        return [self.limits.rows, *self._shed, *(self.resets.rows if self.resets else ()), *tied]

    def weigh(self, weights: Weights) -> None:
        self._overload *= weights.penalty / self.weights.penalty
        self.weights = weights
        self.setting.weigh(weights)
        self.limits.set_penalty(self._overload)
        for rows in self._shed:
            rows.penalty = np.full(1, _OVER_THE_LIMIT * weights.penalty)
        for case in self.cases.values():
            case.weigh(weights, self._overload)

    def _open(self, outage: int, similar: Recourse | None = None) -> None:
        frame, column = self._frame, self.column
        watch = frame.watch_after(outage)
        case = self.cases[outage] = Recourse(frame.freedom_after(outage), column, self.setting)
        if similar and similar.freedom is not case.freedom:
            similar = None
        start = similar.limits if similar else frame.balances_of(watch)
        case.limits = LimitRows(
            watch, column, frame.goal, case.sources, self._ports_at(case.anchor), start, self._overload
        )
        case.weigh(self.weights, self._overload)
        if frame.lossy:
            guess = np.where(
                case.freedom.tied, 0.0, self.setting.values if self._moves or not similar else similar.values
            )
            case.setting.start_moving(guess, frame.demand_pu[column], case.weights, 0.0)
        if similar:
            case.start_as(similar)
        elif frame.lossy:
            case.limits.follow_losses(self._ports_at(self.setting.values))

    def require(self, limits: Iterable[Limit]) -> None:
        """These are broken, worst first."""
        self._join(self._frame.watch.positions(limits))

    def _join(self, positions: Ints) -> None:
        """A limit after an outage with recourse is no row: the grid after that outage joins instead."""
        outage = self._frame.watch.table[0, positions]
        later = self._frame.has_recourse[outage]
        if not later.all():
            self.limits.add(positions[~later])
        if later.any():
            self.open(outage[later].tolist())

    def open(self, outages: Iterable[int]) -> None:
        for outage in [each for each in dict.fromkeys(outages) if each not in self.cases][:_OPENED_AT_ONCE]:
            self._open(outage)

    @property
    def fails_an_outage(self) -> bool:
        return any(case.shortfall_pu + case.overload_pu > _SLIGHT_PU for case in self.cases.values())

    def advance(self, waits: bool = False) -> bool:
        """Take in the last solution. Says whether the LP must be solved again.

        While it `waits` for linked steps to near their optimum, it stays free to move with them.
        """
        frame, parts = self._frame, self._parts()
        ports = [limits.ports() for _, limits, _ in parts]
        if frame.lossy and not self._holds and self._moves < self._most_moves:
            # After a long move, the linear losses say nothing.
            most = _FAR * frame.demand_pu[self.column]
            far = [part for part, at in zip(parts, ports, strict=True) if part.limits.losses_missed_pu(at) > most]
            for setting, _, weights in far:
                setting.step_back(weights)
            if far:
                self._moves += 1
                return True
        broken = [self.limits.broken(ports[0], self._passed_over())]
        broken += [limits.broken(at) for (_, limits, _), at in zip(parts[1:], ports[1:], strict=True)]
        changed = any([part.setting.direct_links() for part in parts]) or any(map(len, broken))  # noqa: C419
        if self._is_curved and not (changed and not frame.lossy):
            changed |= self._follow(parts, ports, changed, waits)
        if len(broken[0]):
            self._join(broken[0])
        for (_, limits, _), positions in zip(parts[1:], broken[1:], strict=True):
            if len(positions):
                limits.add(positions)
        return changed or (self.settled and self._raise_penalties())

    def _parts(self) -> list[_Part]:
        later = (_Part(case.setting, case.limits, case.weights) for case in self.cases.values())
        return [_Part(self.setting, self.limits, self.weights), *later]

    def _passed_over(self) -> Ints | None:
        if not self.cases:
            return None
        outage = self._frame.watch.table[0]
        done = self._frame.has_recourse[outage] if self.fails_an_outage else np.isin(outage, list(self.cases))
        return np.flatnonzero(done)

    def _follow(self, parts: list[_Part], ports: list[Floats], changed: bool, waits: bool) -> bool:
        """One round of successive linear programming. Says whether another is needed."""
        lossy, is_refining = self._frame.lossy, not self._holds
        moving = parts if lossy else parts[:1]
        gain = sum(part.setting.gain() for part in moving) if is_refining and not changed else np.inf
        kept, missed = True, 0.0
        for (_, limits, _), at in zip(parts, ports, strict=True) if lossy else ():
            kept &= limits.follow_losses(at)
            missed += np.abs(limits.rows.dual[:2]).max() * limits.error_pu
        if changed:
            return True
        shed = float(self.setting.columns.value @ self.setting.segments.is_shed) if lossy else 0.0
        if lossy and (lacks := self._lacking() / self.weights.penalty + shed) > 2 * self._lacked + TOLERANCE_PU / 100:
            # The move limits may be to blame.
            self._lacked, self._holds, self._moves = lacks, 0, self._moves // 2
            for setting, _, weights in moving:
                setting.allow(_AFTER_A_LACK * self._frame.demand_pu[self.column], weights)
            return True
        if is_refining:
            # A move gains in proportion to its length and errs by its square, so this says how much longer it could be.
            longer = float(np.clip(gain / (16 * missed + 1e-30), 1, _MUCH_LONGER)) if lossy and gain < np.inf else 1.0
            goes_on = gain * longer + missed > self._enough() and self._moves < self._most_moves
            self._moves += goes_on
            if goes_on or waits:
                for setting, _, weights in moving:
                    setting.move_on(weights, longer)
                return goes_on
        if kept:
            return False
        # What is left is to keep the limits. Each move is as short as the last error, and errs by its square.
        self._holds += 1
        for setting, _, weights in moving:
            setting.hold(_ROOM * max(part.limits.error_pu for part in parts) + TOLERANCE_PU, weights)
        if self._holds > _MOST_HOLDS:
            self._holds, self._moves = 0, self._moves + _MOST_HOLDS
            self.settled = self._moves < 2 * self._most_moves
        return self.settled

    def _lacking(self) -> float:
        """What the LP's objective pays in penalties, if that is more than noise."""
        paid = sum(
            part.weights.penalty * float(part.setting.segments.penalty @ part.setting.columns.value)
            for part in self._parts()
        )
        paid += sum(float(rows.penalty @ rows.excess) for rows in self.groups if rows.penalty is not None)
        return paid if paid > self.weights.penalty * TOLERANCE_PU / 100 and not self._frame.goal.wishes else 0.0

    def _enough(self) -> float:
        """What may be left unsaved, in the LP's objective."""
        weights, goal = self.weights, self._frame.goal
        if lacking := self._lacking():
            share = goal.precision if goal.reserve else _SHED_PRECISION
            return float(max(share * lacking, weights.penalty * TOLERANCE_PU / 100))
        if goal.objective == "redispatch" or self.any_will_do:
            return np.inf
        least = _LEAST_PAID * self._frame.demand_pu[self.column] * (goal.objective == "cost")
        return goal.precision * max(weights.price * self.paid(), least)

    def paid(self) -> float:
        """About the size of the goal's objective."""
        frame, setting = self._frame, self.setting
        value, loss_price = setting.columns.value, price_of_losses(frame.study, frame.goal.objective)
        money = np.abs(setting.price - loss_price * setting.segments.injects) @ np.abs(value)
        return float(money + loss_price * (self.limits.losses_pu + 1e-6 * frame.demand_pu[self.column]))

    def _lacks(self) -> tuple[float, float]:
        """The shortfall and the overload. Under preventive security, the outages' are the intact grid's."""
        value, segments = self.setting.columns.value, self.setting.segments
        shortfall = max(float(value @ segments.is_shed) - self._frame.shed_limit_pu, 0.0) + value @ segments.is_spill
        overload = self.limits.rows.excess.sum()
        if self.cases and not self._frame.study.redispatch_pu:
            overload += sum(
                case.overload_pu for outage, case in self.cases.items() if self._frame.study.is_preventive(outage)
            )
        return float(shortfall), float(overload)

    def _raise_penalties(self) -> bool:
        """Penalties stand for an order of priority. Where they may have been too low for that, try higher ones."""
        if self._frame.goal.overload_price is not None:
            return False
        # The solver fails on costs that are too high, so the others fall too. Those of linked steps must stay alike.
        lower = 1.0 if self._frame.study.grid.stores else _LOWER
        shortfall, overload = self._lacks()
        for case in self.cases.values():
            shortfall, overload = shortfall + case.shortfall_pu, overload + case.overload_pu
        if overload > TOLERANCE_PU and "overload" not in self._raised:
            self._raised.add("overload")
            self._overload *= 10 * _STRICTER
            self.weigh(Weights(*(each / lower for each in self.weights)))
        elif TOLERANCE_PU / 10 < shortfall < _SLIGHT_PU and not self._raised:
            self._raised.add("shortfall")
            price, movement, penalty = self.weights
            self.weigh(Weights(price / lower, movement / lower, penalty * _STRICTER / lower))
        else:
            return False
        self._holds = 0
        return True

    def settings_after(self) -> dict[int, Floats]:
        """The variables after each outage that only resets links."""
        return self.resets.settings() if self.resets else {}

    def solution(self) -> Solution:
        frame, weights = self._frame, self.weights
        shortfall, overload = (amount if amount > TOLERANCE_PU else 0.0 for amount in self._lacks())
        recourse = {outage: (values, 0.0) for outage, values in self.settings_after().items()}
        for outage, case in self.cases.items():
            lacks = case.shortfall_pu + case.overload_pu
            recourse[outage] = case.values, lacks if lacks > TOLERANCE_PU else 0.0
            if (case.limits.rows.tight & (case.limits.watch.table[1, case.limits.positions] != BALANCE)).any():
                case.idle = 0
        if (
            not self.settled
            and (error := max(self.unmet_pu, *(part.limits.error_pu for part in self._parts()))) > RESIDUAL_PU
        ):
            shortfall += error  # it is not shown to hold
        fails = shortfall or overload or any(lacks for _, lacks in recourse.values())
        unit = weights.penalty if fails else weights.price or weights.movement
        binding, bound = dict[Limit, float](), dict[Limit, float]()
        for outage, limits in ((INTACT, self.limits), *((k, case.limits) for k, case in self.cases.items())):
            for limit, dual, most in limits.binding():
                key = limit if outage == INTACT else limit._replace(outage=outage)
                binding[key], bound[key] = -dual / unit, most
        price = sum((case.limits.bus_prices() for case in self.cases.values()), self.limits.bus_prices()) / unit
        if not fails:
            price -= price_of_losses(frame.study, frame.goal.objective)
        is_money = frame.goal.objective == "cost" and not fails
        values, columns, start = self.setting.values, self.setting.columns, None
        if frame.keeps_starts and is_money:
            tight = [frame.watch.limits[k] for k in self.limits.positions[self.limits.rows.tight].tolist()]
            start = WarmStart(tight, columns.price / weights.price, columns.basic, values)
        return Solution(values, shortfall, overload, price, binding, bound, recourse, is_money, self.settled, start)
