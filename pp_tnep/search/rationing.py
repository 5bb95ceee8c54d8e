"""Where the budget buys no plan that holds: the one within it that leaves the fewest hours insecure."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..model.clock import TimeUp
from ..model.operation.outages import Outages
from ..model.problem.grid import Floats, Ints
from ..model.problem.study import Plan, State
from ..model.problem.timeline import Block
from . import rules
from .genetic.vgch import Vgch

Move = tuple[tuple[int, int], ...]
"""Circuits that are added together, each by its stage and candidate."""

_STRIDE = 96  # steps are tried so many at a time, spread evenly over the stage
_ENOUGH_FAILING, _MOST_LPS = 150, 20_000  # either ends the sampling of a stage
_SECURE_STEPS = 16  # in the sample, since a new circuit may draw too much flow onto an old one
_SAMPLING_SHARE = 0.15  # of the time that is left
_FEW_PLANS = 200  # all of which are tried
_FEW_OFFERS = 150  # beyond, only those candidates are tried that some plan or state has asked for
_CURED_STATES = 6  # for each of which Villasana and Garver's heuristic proposes circuits
_MOST_TRIALS = 600  # without a time limit
_WEIGHTS = np.array([1.0, 0.3, 0.3, 0.3])  # of `Insecurity`, each as a share of what it is with nothing built


class Insecurity(NamedTuple):
    """As a tuple, it sorts the better plan first. All are summed over the hours."""

    hours: float
    intact_pu: float
    outages: float
    after_outages_pu: float


class Rationing:
    """A greedy choice by relief for cost, and then exchanges. Long stages are judged on a sample of their steps."""

    def __init__(self, vgch: Vgch, tick: Callable[[], None]) -> None:
        self._vgch, self._engine, self._study, self._tick = vgch, vgch.evaluator.engine, vgch.study, tick
        self._clock, self._cost = self._engine.clock, self._study.candidates.cost
        self._base = self._study.candidates.at_least.astype(np.int64)
        self._samples: list[tuple[Ints, Block, Floats]] = []
        self._known: dict[tuple[int, bytes], tuple[Floats, list[State]]] = {}
        self._best: tuple[Insecurity, float, Plan] | None = None

    def closest(self, hints: Sequence[Plan]) -> Plan | None:
        """`hints` are plans whose circuits are worth trying, within the budget or not. None if none was judged."""
        with suppress(TimeUp):
            self._samples = [self._sample(stage) for stage in range(self._study.n_stage)]
            self._scale = _WEIGHTS / np.maximum(self._judged(self._base), 1e-12)
            for plan in hints:
                if not rules.violation(self._study, plan):
                    self._judged(plan)
            singles: list[Move] = [((stage, k),) for stage in range(len(self._base)) for k in range(len(self._cost))]
            offers = [move for move in singles if self._with(self._base, move) is not None]
            if len(every := list(islice(self._all_plans(offers), _FEW_PLANS + 1))) <= _FEW_PLANS:
                for plan in every:
                    self._judged(plan)
            else:
                wanted = np.any([plan[-1] > self._base[-1] for plan in (self._base, *hints)], axis=0)
                self._search([move for move in offers if wanted[move[0][1]]], offers * (len(offers) <= _FEW_OFFERS))
        return self._best and self._best[2]

    def _sample(self, stage: int) -> tuple[Ints, Block, Floats]:
        """The steps that fail with nothing built, and a few that do not, with the hours that each stands for."""
        study, clock, every = self._study, self._clock, self._study.timeline.in_stage(stage)
        count, solves = math.ceil(len(every) / _STRIDE), clock.lp_solves
        until, tried, fails = clock.elapsed + _SAMPLING_SHARE * clock.remaining / study.n_stage, [], []
        order = every[np.argsort(study.timeline.total_load_pu[every], kind="stable")]
        for offset in np.random.default_rng(0).permutation(count):
            tried.append(steps := np.sort(order[offset::count]))
            fails.append(self._by_step(self._base[stage], steps, study.timeline.block(steps))[0][0] > 0)
            is_enough = sum(map(np.sum, fails)) >= _ENOUGH_FAILING or clock.lp_solves - solves > _MOST_LPS
            if is_enough or not clock.is_before(until):
                break
        steps, failing = np.concatenate(tried), np.concatenate(fails)
        hours = np.maximum(study.durations[steps], 1e-9) * len(every) / len(steps)
        spacing = math.ceil((~failing).sum() / _SECURE_STEPS) if count > 1 else 1
        kept = np.r_[np.flatnonzero(failing), np.flatnonzero(~failing)[:: max(spacing, 1)]]
        return steps[kept], study.timeline.block(steps[kept]), (hours * np.where(failing, 1, spacing))[kept]

    def _by_step(self, built: Ints, steps: Ints, block: Block) -> tuple[Floats, list[State]]:
        """`Insecurity` x steps, for an hour of each. Also the worst state of each cause, the most frequent first."""
        self._tick()
        self._clock.check()
        operation = self._engine.operate(self._study.circuits(built), block, quantify=self._study.exhaustive)
        found, causes = np.zeros((4, len(steps))), []
        found[1] = np.nan_to_num(operation.shortfall_pu, posinf=1e3)
        failed = Outages(self._engine, operation).failed(operation.shortfall_pu == 0, all_of_them=True)
        for outage, columns, excess_pu in (operation.intact, *failed):
            if outage is not None:
                found[2, columns] += 1
                found[3, columns] += np.minimum(excess_pu, 1e3)
            if len(columns):
                causes.append((len(columns), State(int(steps[columns[excess_pu.argmax()]]), outage)))
        found[0] = found.any(axis=0)
        return found, [state for _, state in sorted(causes, key=lambda cause: -cause[0])]

    def _of_stage(self, stage: int, built: Ints) -> tuple[Floats, list[State]]:
        if (key := (stage, rules.key(built))) not in self._known:
            if len(self._known) >= _MOST_TRIALS and self._clock.remaining == math.inf:
                raise TimeUp
            steps, block, hours = self._samples[stage]
            found, states = self._by_step(built, steps, block)
            self._known[key] = found @ hours, states
        return self._known[key]

    def _judged(self, plan: Plan) -> Floats:
        """The plan must be within the budget. Of equal ones, the cheapest is kept."""
        total = np.sum([self._of_stage(stage, built)[0] for stage, built in enumerate(plan)], axis=0)
        entry = Insecurity(*(float(f"{each:.5g}") for each in total)), self._study.investment(plan), plan.copy()
        if self._best is None or entry[:2] < self._best[:2]:
            self._best = entry
        return np.asarray(total)

    def _with(self, plan: Plan, move: Move) -> Plan | None:
        """None if the rules forbid it."""
        plan = plan.copy()
        for stage, candidate in move:
            rules.add(plan, stage, candidate)
        is_allowed = (plan <= self._study.candidates.at_most).all() and not rules.violation(self._study, plan)
        return plan if is_allowed else None

    def _all_plans(self, offers: list[Move], plan: Plan | None = None) -> Iterator[Plan]:
        yield (plan := self._base if plan is None else plan)
        for number, move in enumerate(offers):
            if (more := self._with(plan, move)) is not None:
                yield from self._all_plans(offers[number:], more)

    def _cures(self, plan: Plan) -> list[Move]:
        """Circuits in series help only together."""
        cures = []
        for stage, built in enumerate(plan):
            is_affordable = self._cost <= self._study.budgets[stage] - self._study.spending(plan)[stage]
            for state in self._of_stage(stage, built)[1][:_CURED_STATES]:
                cured = built.copy()
                self._vgch.serve(state, cured, np.where(is_affordable, self._study.candidates.at_most[stage], built))
                move = tuple((stage, k) for k in np.repeat(np.arange(len(built)), cured - built).tolist())
                cures += [move, *((circuit,) for circuit in move)]
        return [move for move in cures if move]

    def _search(self, likely: list[Move], others: list[Move]) -> None:
        self._fill(self._base, likely)
        moves, before = list(dict.fromkeys([*likely, *others])), None
        while self._best and self._best is not before:
            before = self._best
            self._fill(before[2], moves)
            for k in sorted(np.flatnonzero(before[2][-1] > self._base[-1]).tolist(), key=lambda k: -self._cost[k]):
                rules.remove(self._study, fewer := before[2].copy(), k)
                if not rules.violation(self._study, fewer):
                    self._fill(fewer, [move for move in moves if move[0][1] != k], barred=k)
                if self._best is not before:
                    break
            # A choice by relief for cost may leave no room for one large project that does more.
            for move in moves if self._best is before else ():
                if (alone := self._with(self._base, move)) is not None and self._relief(self._base, alone) > 0.5 * (
                    self._relief(self._base, before[2])
                ):
                    self._fill(alone, moves)

    def _relief(self, plan: Plan, other: Plan) -> float:
        return float(self._scale @ (self._judged(plan) - self._judged(other)))

    def _fill(self, plan: Plan, moves: list[Move], barred: int = -1) -> None:
        """Add what relieves most for its cost. A move's last figure stands for it until that is the highest."""
        merit = dict.fromkeys(moves, math.inf)
        while True:
            cures = [move for move in self._cures(plan) if all(k != barred for _, k in move)]
            merit, fresh = dict.fromkeys(cures, math.inf) | merit | dict.fromkeys(cures, math.inf), dict[Move, Plan]()
            while merit and (move := max(merit, key=merit.__getitem__)) not in fresh:
                more = self._with(plan, move)
                if more is None or (relief := self._relief(plan, more)) <= 1e-9:
                    del merit[move]
                else:
                    fresh[move], merit[move] = more, relief / max(sum(self._cost[k] for _, k in move), 1e-9)
            if not merit:
                return
            plan = fresh[move]
