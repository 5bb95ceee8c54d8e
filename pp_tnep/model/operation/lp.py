"""The dispatch LP: security-constrained economic dispatch (SCED) by constraint generation.

Each step starts from the rows of the one before, and the limits that have ever been broken are tried at once. The full
check for other limits runs on many steps together.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Protocol

import numpy as np

from ..clock import Clock
from ..flows.power_flow import Flows
from ..flows.steps import Steps
from ..problem.costs import typical_price
from ..problem.dispatch import TOLERANCE_PU
from ..problem.grid import Floats, Ints, Mask
from ..sifting import Columns, Rows, SiftingLp
from .frame import Frame
from .limits import INTACT, Limit, Watch
from .segments import Segments, price_of_losses
from .setting import Weights
from .step import Solution, Step, WarmStart
from .violations import Broken, after_each, after_outages, flows_of, in_grid

_TIE_BREAK = 1e-7  # of the typical price
_LEAST_PENALTY = 1e4
_MOST_AT_ONCE = 128  # steps
_MOST_NEW, _MOST_WISHES = 60, 400  # limits of a step in one round
_WISHING_ROUNDS = 3  # a large grid that is not secure has no end of limits to wish for
_CAUTIOUS = 0.01  # of the demand
_RESTARTS = 3
_MOST_ROUNDS = 2000


class Coupling(Protocol):
    """What links some steps."""

    def parts(self) -> tuple[list[Columns], list[Rows]]: ...


class DispatchLp:
    """Solves the steps that its `frame` has loaded."""

    def __init__(self, frame: Frame, clock: Clock) -> None:
        self.frame, self._clock, self._lp = frame, clock, SiftingLp(clock)
        self._last: Step | None = None
        self._at_once = 1
        self._starts: Mapping[int, WarmStart] = {}
        self.bound_so_far: dict[Limit, None] = {}
        self._price = typical_price(frame.study) if frame.goal.objective == "cost" else 1.0
        self._weighed: tuple[Segments, float, Weights, Floats] | None = None

    def start_from(self, starts: Mapping[int, WarmStart] | None) -> None:
        """For some of the steps that the frame has just loaded. Unless None, their solutions have new ones."""
        self._starts, self.frame.keeps_starts, watch = starts or {}, starts is not None, self.frame.watch
        if starts:
            tight = dict.fromkeys(limit for start in starts.values() for limit in start.tight)
            watch.positions(filter(watch.can_hold, tight))
            self._at_once = _MOST_AT_ONCE

    def solve(self, columns: Ints, guess: Floats) -> Iterator[tuple[list[Step], Flows]]:
        """Each step by itself, in batches. `guess` is a setting of the controls for each of the frame's steps."""
        done = 0
        while done < len(columns):
            batch = [self.first_solved(column, guess) for column in columns[done : done + self._at_once].tolist()]
            flows, at_first = self._checked(batch)
            if at_first:
                self._at_once = min(2 * self._at_once, _MOST_AT_ONCE)
            done += len(batch)
            self._last = batch[-1]
            yield batch, flows

    def _checked(self, batch: Sequence[Step]) -> tuple[Flows, bool]:
        """Solve again until no limit is broken. Says whether most steps needed none that was new."""
        flows, changed = self.check(batch)
        at_first, rounds = len(changed) <= len(batch) / 2, 1
        while changed:
            again = [batch[k] for k in changed]
            for step in again:
                step.after_check()
                self.optimise([step])
            rounds += 1
            some, still = self.check(again, not self.frame.goal.wishes or rounds <= _WISHING_ROUNDS)
            flows.put(changed, some)
            changed = [changed[k] for k in still]
        self.bound_so_far |= {limit: None for limit, *_ in batch[-1].limits.binding()}
        return flows, at_first

    def first_solved(self, column: int, guess: Floats) -> Step:
        """Within the limits that are watched so far."""
        frame, last = self.frame, self._last
        if last and (
            last.setting.segments is not frame.segments or not last.settled or not last.limits.has(frame.balances)
        ):
            last = None
        start = self._starts.get(column)
        for _ in range(3):
            if start and len(start.price) == len(self.weights()[1]):
                step = Step(frame, column, *self.weights(), None, start.values, _CAUTIOUS)
                step.resume(start)
            else:
                step = Step(frame, column, *self.weights(), last, self._padded(guess[:, column]))
            self._last = step
            self.optimise([step])
            if not self._rescale(step):
                break
        return step

    def cautiously(self, column: int, guess: Floats, any_will_do: bool) -> Step:
        step = Step(self.frame, column, *self.weights(), None, self._padded(guess[:, column]), _CAUTIOUS)
        step.any_will_do = any_will_do
        self.optimise([step])
        self._checked([step])
        return step

    def _padded(self, setting: Floats) -> Floats:
        return np.concatenate([setting, np.zeros(self.frame.variables.count - len(setting))])

    def apart(self, guess: Floats, share: Floats, resting: Ints) -> list[Step]:
        """All steps, each solved by itself, as a start for solving them `together` with these weights.

        With the stores `resting`, that finds nearly all limits and prices, in LPs that are far smaller.
        """
        frame = self.frame
        ranges = frame.low[:, resting], frame.high[:, resting]
        frame.low[:, resting] = frame.high[:, resting] = np.clip(-frame.anchor[:, resting], *ranges)
        batch = [step for some, _ in self.solve(np.arange(len(share)), guess) for step in some]
        frame.low[:, resting], frame.high[:, resting] = ranges
        weights = self.weights()[0]
        for step, part in zip(batch, share.tolist(), strict=True):
            if step.weights != (own := weights._replace(price=part * weights.price)):
                step.weigh(own)
        return batch

    def together(self, batch: Sequence[Step], coupling: Coupling) -> Flows:
        for step in batch:
            step.setting.open_all()
            step.start_again(1.0)
        while True:
            self.optimise(batch, coupling)
            flows, changed = self.check(batch)
            if not changed:
                return flows
            for step in batch:  # one cannot move unless those that it is linked to do
                step.after_check()

    def unconstrained(self, values: Floats, price: Floats) -> Solution:
        """Of a step in which no limit binds. `price` is in the LP's objective."""
        money = price / self.weights()[0].price - price_of_losses(self.frame.study, "cost")
        return Solution(values, 0.0, 0.0, money, {}, {}, {}, True)

    def weights(self) -> tuple[Weights, Floats]:
        segments, goal = self.frame.segments, self.frame.goal
        if self._weighed is None or self._weighed[:2] != (segments, self._price):
            if goal.objective == "redispatch":
                weights = Weights(0.0, 1.0, _LEAST_PENALTY)
            else:
                top = min(float(np.abs(segments.price).max(initial=0)) / self._price, 1e6)
                weights = Weights(1 / self._price, _TIE_BREAK, max(_LEAST_PENALTY, 10 * top))
            self._weighed = segments, self._price, weights, weights.costs(segments, segments.price)
        return self._weighed[2:]

    def _rescale(self, step: Step) -> bool:
        """The LP counts in the price that is really paid, so that neither tolerances nor tie-breaks hide it."""
        if self.frame.goal.objective != "cost":
            return False
        paid = step.paid() / self.frame.demand_pu[step.column]
        least = self.frame.segments.least_price
        if paid > 100 * self._price or (paid < self._price / 100 and self._price > 100 * least):
            self._price = max(paid, least)
            return True
        return False

    def optimise(self, steps: Sequence[Step], coupling: Coupling | None = None) -> None:
        waits, restarts = coupling is not None and self.frame.lossy, _RESTARTS
        for _ in range(_MOST_ROUNDS):
            blocks, groups = list[Columns](), list[Rows]()
            for parts in (*((step.blocks, step.groups) for step in steps), *([coupling.parts()] if coupling else ())):
                blocks += parts[0]
                groups += parts[1]
            if not self._lp.solve(blocks, groups):
                break
            if not any([step.advance(waits) for step in steps]):  # noqa: C419
                if not waits:
                    return
                waits = False
            elif coupling and not waits and restarts and any(step.is_stuck for step in steps):
                waits, restarts = True, restarts - 1
                for step in steps:
                    step.after_check()
        for step in steps:
            step.settled = False

    def check(self, batch: Sequence[Step], outages: bool = True) -> tuple[Flows, list[int]]:
        """The flows of these solutions, and which steps have been given limits that they break."""
        frame, study = self.frame, self.frame.study
        self._clock.check()
        values = np.column_stack([step.setting.values for step in batch])
        steps, flows = self.flows(frame.watch, [step.column for step in batch], values)
        resets = [(k, outage, each) for k, step in enumerate(batch) for outage, each in step.settings_after().items()]
        is_open = _Open(batch, [reset[:2] for reset in resets])
        found = list(in_grid(frame.topology, steps, flows))
        if frame.known is not None and frame.is_tied and outages:
            found += after_outages(study, frame.known, steps, flows, is_open)
        broken = Broken.joined(found)
        broken, changed = broken.only(is_open(broken)), self._check_cases(batch)
        if resets and frame.known is not None:
            column, outage, values_after = map(np.array, zip(*resets, strict=True))
            setting = values_after.T[: steps.controls.count]
            later = Broken.joined(
                list(after_each(frame.known, frame.known.kind_of[outage], steps.only(column), setting, frame.lossy))
            )
            later = later._replace(column=column[later.column])
            broken = Broken.joined([broken, later.only(_Open(batch, [])(later))])
        for k, limits in _worst_first(broken, frame.has_recourse, _MOST_WISHES if frame.goal.wishes else _MOST_NEW):
            if not batch[k].settled:
                batch[k].unmet_pu = float(broken.excess_pu[broken.column == k].max())
            elif not (batch[k].fails_an_outage and frame.has_recourse[limits[0].outage]):
                batch[k].require(limits)
                changed.add(k)
        if study.redispatch_pu and frame.known is not None and frame.is_tied:
            # What is shed before an outage has to be served after it, which takes redispatch.
            for k in np.flatnonzero(
                values[frame.variables.shed].sum(axis=0) > study.outage_shed_limit_pu + TOLERANCE_PU
            ).tolist():
                every = [*frame.known.outage.tolist(), *filter(study.is_preventive, frame.known.irregular)]
                if len(batch[k].cases) < len(every) and not (
                    batch[k].fails_an_outage or batch[k].solution().shortfall_pu
                ):
                    batch[k].open(every)
                    changed.add(k)
        return flows, sorted(changed)

    def _check_cases(self, batch: Sequence[Step]) -> set[int]:
        changed = set()
        for outage in sorted({outage for step in batch for outage in step.cases}):
            which = [k for k, step in enumerate(batch) if outage in step.cases and step.settled]
            if not which:
                continue
            watch, cases = self.frame.watch_after(outage), [batch[k].cases[outage] for k in which]
            values = np.column_stack([case.values for case in cases])
            broken = Broken.joined(
                list(in_grid(watch.topology, *self.flows(watch, [batch[k].column for k in which], values)))
            )
            for k, limits in _worst_first(broken, self.frame.has_recourse):
                if len(new := np.setdiff1d(watch.positions(limits), cases[k].limits.positions)):
                    cases[k].limits.add(new)
                    changed.add(which[k])
        return changed

    def flows(self, watch: Watch, columns: list[int], values: Floats) -> tuple[Steps, Flows]:
        """The steps with the load that is served, and their flows."""
        variables, steps = self.frame.variables, watch.steps.only(columns)
        steps = steps.less(values[variables.shed] - values[variables.spill])
        spread = watch.spread(watch.topology, False)
        return steps, flows_of(watch.topology, steps, values[: variables.shed.start], spread, watch.lossy)


class _Open:
    """Tells the limits that are neither rows of their step nor left to its recourse."""

    def __init__(self, batch: Sequence[Step], resets: list[tuple[int, int]]) -> None:
        cases = [(k, outage) for k, step in enumerate(batch) for outage in step.cases]
        column, outage = np.array(resets + cases, int).reshape(-1, 2).T
        self._batch, self._later = batch, _codes(column, outage, 0, 0, 0)

    def __call__(self, broken: Broken) -> Mask:
        steps = [(k, self._batch[k]) for k in np.unique(broken.column).tolist()]
        rows = [_codes(k, *step.limits.watch.table[:, step.limits.positions]) for k, step in steps]
        is_row = np.isin(_codes(*broken[1:]), np.concatenate([np.zeros(0, int), *rows]))
        return ~(is_row | np.isin(_codes(broken.column, broken.outage, 0, 0, 0), self._later))


def _codes(column: Ints | int, outage: Ints, kind: Ints | int, index: Ints | int, sign: Ints | int) -> Ints:
    return np.asarray((((column * 2**22 + outage + 1) * 2**22 + index) * 4 + kind) * 2 + (sign > 0))


def _worst_first(broken: Broken, has_recourse: Mask, most: int = _MOST_NEW) -> Iterator[tuple[int, list[Limit]]]:
    """For each step, the worst limit on each quantity, and of each outage with recourse."""
    broken = broken.only(np.lexsort((-broken.excess_pu, broken.column)))
    later = has_recourse[broken.outage]
    same = _codes(broken.column, np.where(later, broken.outage, INTACT), broken.kind * ~later, broken.index * ~later, 0)
    broken = broken.only(np.sort(np.unique(same, return_index=True)[1]))
    columns, starts = np.unique(broken.column, return_index=True)
    table = np.array(broken[2:]).T
    for column, part in zip(columns.tolist(), np.split(table, starts[1:]), strict=False):
        yield column, [Limit(*row) for row in part[:most].tolist()]
