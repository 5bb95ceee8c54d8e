"""What plans cost to operate, on a sample of steps that grows as needed, and the shadow prices that say why."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...model.clock import Clock
from ...model.operation.engine import Engine
from ...model.operation.goal import Goal
from ...model.operation.result import Operation
from ...model.operation.step import WarmStart
from ...model.operation.windows import operations
from ...model.problem.grid import Floats, Ints
from ...model.problem.study import Plan, Study
from ...model.problem.timeline import Timeline, split
from .. import rules
from .duals import binding_limits
from .limits import Limits
from .moves import Moves
from .sample import Sample, Steps, drawn_evenly, inclusion_chances
from .screening import rank_within
from .sensitivities import Sensitivities
from .worth import savings

_FIRST_CELLS = 25_000  # buses x steps of the first sample, which then takes a few tenths of a second
_FIRST_STEPS = (32, 96)
_FEWEST_RACED, _RACING = 14, 3  # steps that a plan is tried on first, and how many times as many follow
_SIGMAS = 2.0  # standard errors, by which it must be worse on those
_CALM = 0.3  # of the mean rent: the chance of a step without congestion, which a move may congest
_ROOM = 0.25  # of a limit: about how far it can be relieved before the next one binds
_PAST_PRICE = 0.5  # a limit that has stopped binding costs between nothing and its last shadow price to break
_FAR = 0.6  # of a limit: so much room outlasts any one move
_KEPT = 4  # dispatches of a sample, in each stage


class Priced(NamedTuple):
    """One plan's dispatch of a sample. The limits' prices are for all the hours that their steps stand for."""

    steps: Timeline
    hourly: Floats  # the cost of an hour in each step
    rent: Floats  # and its congestion rent
    point: Sensitivities
    price: Floats  # by bus and step


class Pricing:
    """`study` has the real steps with their hours."""

    def __init__(
        self,
        study: Study,
        moves: Moves,
        clock: Clock,
        rng: np.random.Generator,
        tick: Callable[[], None],
        samples: bool,
    ) -> None:
        self.study, self._moves, self._rng, self._tick = study, moves, rng, tick
        self._engine, self._goal = Engine(study, clock), Goal.of(study)
        self._steps = [Steps(study.timeline, stage) for stage in range(study.n_stage)]
        self._size = int(np.clip(_FIRST_CELLS // study.grid.n_bus, *_FIRST_STEPS))
        if not samples:
            self._size = len(study.conditions)
        self._samples: dict[tuple[int, bool], Sample] = {}
        self._forget()

    def __getstate__(self) -> dict[str, Any]:
        """A worker gets the same samples, and calls `restart`."""
        return {name: getattr(self, name) for name in ("study", "_goal", "_steps", "_size", "_samples")}

    def restart(self, moves: Moves, clock: Clock, rng: np.random.Generator) -> None:
        self._moves, self._rng, self._tick, self._engine = moves, rng, clock.check, Engine(self.study, clock)
        self._forget()

    def _forget(self) -> None:
        self._costs: dict[tuple[int, bool, bytes], float] = {}
        self._recent: dict[tuple[int, bool, bytes], Priced] = {}
        self._starts: dict[tuple[int, bool], dict[int, WarmStart]] = {}
        self._schedules: dict[tuple[int, bytes], Timeline] = {}
        self._refused: dict[bytes, float] = {}
        self._rough: dict[int, tuple[bytes, Priced]] = {}
        self._past: dict[tuple[int, bool], Limits] = {}

    @property
    def is_exact(self) -> bool:
        return all(self._size >= len(steps.indices) for steps in self._steps)

    @property
    def size(self) -> int:
        return min(self._size, max(len(steps.indices) for steps in self._steps))

    def is_linked(self, *plans: Plan) -> bool:
        """Plans are only compared on the same sample, and a store needs one of whole days."""
        return any(self.study.links_steps(self.study.circuits(built)) for plan in plans for built in plan[-1:])

    def objective(self, plan: Plan, linked: bool) -> float:
        """inf where a step fails."""
        return self.study.investment(plan) + sum(self._cost(stage, built, linked) for stage, built in enumerate(plan))

    def _cost(self, stage: int, built: Ints, linked: bool) -> float:
        key = stage, linked, rules.key(built)
        if key not in self._costs:
            self._priced(stage, built, linked)
        return self._costs[key]

    def _sample(self, stage: int, linked: bool) -> Sample:
        if (stage, linked) not in self._samples:
            self._samples[stage, linked] = self._steps[stage].draw(self._size, linked, self._rng)
        return self._samples[stage, linked]

    def _priced(self, stage: int, built: Ints, linked: bool) -> Priced:
        key = stage, linked, rules.key(built)
        found = self._recent.pop(key, None)
        if found is None:
            hours = self._sample(stage, linked).timeline.hours
            found = self._dispatched(stage, built, linked, np.arange(len(hours)), hours)
        self._recent[key], self._costs[key] = found, float(found.steps.hours @ found.hourly)
        if len(self._recent) > _KEPT * self.study.n_stage:
            del self._recent[next(iter(self._recent))]
        return found

    def _dispatched(self, stage: int, built: Ints, linked: bool, rows: Ints, hours: Floats) -> Priced:
        """These steps of the sample, each by itself and from its basis on the last plan."""
        circuits, starts = self.study.circuits(built), self._starts.setdefault((stage, linked), {})
        timeline = real = self._sample(stage, linked).timeline
        if self.study.links_steps(circuits):
            timeline = self._with_stores_scheduled(stage, circuits, timeline)
        parts, prices, costs, rents = [], [], [], []
        for part in split(np.arange(len(rows))):
            self._tick()
            own = {k: starts[row] for k, row in enumerate(rows[part].tolist()) if row in starts}
            operation = self._engine.operate(circuits, timeline.block(rows[part]), self._goal, tied=True, starts=own)
            starts |= {int(rows[part[k]]): each.start for k, each in operation.solutions.items() if each.start}
            limits = binding_limits(self._moves, operation)
            column = limits.column[limits.first]
            rents.append(np.bincount(column, limits.price, len(part)))
            limits = replace(limits, price=limits.price * hours[part][column])
            parts.append(Sensitivities.of_flows(self._moves, built, limits, operation.flows.flow, operation.topology))
            prices.append(_nodal_prices(operation))
            costs.append(_hourly_costs(operation))
        steps, point = real.view(rows, real.stage[rows], hours), parts[0].beside(*parts[1:])
        return Priced(steps, np.concatenate(costs), np.concatenate(rents), point, np.hstack(prices))

    def saving(self, old: Plan, new: Plan) -> float:
        """-inf where a step fails. A plan that a few steps show to be clearly worse is not dispatched on the others."""
        linked, pair = self.is_linked(old, new), rules.key(old) + rules.key(new)
        is_new = np.array([(stage, linked, rules.key(built)) not in self._costs for stage, built in enumerate(new)])
        if is_new.any() and pair in self._refused:
            return self._refused[pair]
        before, known, size = self.objective(old, linked), np.where(is_new[:, None], old, new), _FEWEST_RACED
        certain = before - self.objective(known, linked) + self.study.investment(known) - self.study.investment(new)
        while is_new.any() and math.isfinite(certain) and _RACING * size <= self.size:
            found = [
                self._saved(stage, old[stage], new[stage], linked, size) for stage in np.flatnonzero(is_new).tolist()
            ]
            saved, variance = np.sum(found, axis=0)
            if certain + saved + _SIGMAS * math.sqrt(variance) < 0:
                return self._refused.setdefault(pair, float(certain + saved))
            size *= _RACING
        after = self.objective(new, linked)
        return before - after if after < math.inf else -math.inf

    def _saved(self, stage: int, old: Ints, new: Ints, linked: bool, size: int) -> tuple[float, float]:
        """In operation, judging by so many steps that are drawn by their congestion rent; and the variance of that."""
        known = self._priced(stage, old, linked)
        hours = known.steps.hours
        chance = inclusion_chances(hours * (known.rent + _CALM * known.rent.mean() + 1e-100), min(size, len(hours) - 1))
        rows = drawn_evenly(chance, np.argsort(known.rent), self._rng)
        rough = self._dispatched(stage, new, linked, rows, hours[rows] / chance[rows])
        self._rough[stage] = rules.key(new), rough
        saved, is_open = rough.steps.hours * (known.hourly[rows] - rough.hourly), chance[rows] < 1
        spread = saved[is_open] - saved[is_open].mean() if np.isfinite(saved).all() and is_open.any() else 0.0
        return float(saved.sum()), float(np.sum((1 - chance[rows][is_open]) * spread**2))

    def _with_stores_scheduled(self, stage: int, circuits: Ints, timeline: Timeline) -> Timeline:
        """As suits the first plan with these stores. Linked steps take thirty times as long, and a line moves a store's
        schedule little.
        """
        stores = self.study.grid.stores
        assert stores
        if (key := (stage, stores.sizes(circuits).tobytes())) not in self._schedules:
            parts = operations(self._engine, circuits, timeline, self._goal, tied=True)
            output = np.hstack([operation.flows.setting[stores.unit] for _, operation in parts]).T
            block = timeline.block(np.arange(len(timeline)))
            low, high = block.min_output_pu.copy(), block.max_output_pu.copy()
            low[:, stores.unit] = high[:, stores.unit] = output
            block = block._replace(min_output_pu=low, max_output_pu=high)
            self._schedules[key] = Timeline(timeline.stage, timeline.hours, block.rows)
        return self._schedules[key]

    def schedule_stores_afresh(self) -> None:
        if self._schedules:
            self._schedules.clear()
            self._costs = {key: cost for key, cost in self._costs.items() if not key[1]}
            self._recent = {key: priced for key, priced in self._recent.items() if not key[1]}

    def linearised(self, stage: int, built: Ints, linked: bool) -> Sensitivities:
        """Each limit that binds is exceeded by its room, and those that bound on earlier plans are near."""
        point = self._priced(stage, built, linked).point
        point = point.only(np.isfinite(point.excess), np.arange(point.angle.shape[1]))
        past, binding = self._past.get((stage, linked), Limits.none(self._moves)), len(point.limits)
        limits = Limits.joined(replace(point.limits, constant=point.limits.constant - point.excess), past)
        point = Sensitivities(self._moves, built, limits, point.angle, topology=point.topology)
        is_binding, group = np.arange(len(limits)) < binding, (limits.column[limits.first] << 24) + limits.place
        is_worst = rank_within(group, np.where(is_binding, np.inf, point.excess)) == 0
        kept = np.flatnonzero(is_binding | (is_worst & (point.excess > -_FAR)))
        point, is_binding = point.only(kept, np.arange(point.angle.shape[1])), is_binding[kept]
        self._past[stage, linked] = limits = point.limits
        return point.changed(
            constant=limits.constant + np.where(is_binding, _ROOM, -np.maximum(point.excess, 0)),
            price=limits.price * np.where(is_binding, 1.0, _PAST_PRICE),
        )

    def savings(self, stage: int, built: Ints, linked: bool) -> Floats:
        """For a plan that has just been found clearly worse, by the few steps that showed it."""
        key, priced = self._rough.get(stage, (None, None))
        if priced is None or key != rules.key(built) or (stage, linked, key) in self._costs:
            priced = self._priced(stage, built, linked)
        return savings(priced.point, priced.price, priced.steps)

    def review(self, plan: Plan) -> float:
        """The objective over all steps. The steps in which much is at stake are drawn more often from now on."""
        total, timeline = self.study.investment(plan), self.study.timeline
        for built, steps in zip(plan, self._steps, strict=True):
            whole = timeline.view(steps.indices, timeline.stage[steps.indices], timeline.hours[steps.indices])
            rent = np.zeros(len(whole))
            for rows, operation in operations(self._engine, self.study.circuits(built), whole, self._goal, tied=True):
                self._tick()
                total += float(whole.hours[rows] @ _hourly_costs(operation))
                limits = binding_limits(self._moves, operation)
                rent[rows] = np.bincount(limits.column[limits.first], limits.price, len(rows))
            if rent.any():
                steps.stake = np.maximum(steps.stake, 3 * rent / rent.mean())
        return total

    def grow(self, factor: int) -> None:
        """Draw afresh, so that circuits that only suit the last sample are found out."""
        self._size, self._samples = factor * self._size, {}
        self._forget()


def _hourly_costs(operation: Operation) -> Floats:
    lacking = [bool(operation.lacking_pu(column)) for column in range(len(operation.steps))]
    return np.where(lacking, math.inf, operation.costs().sum(axis=1))


def _nodal_prices(operation: Operation) -> Floats:
    """Where no LP was needed, they differ by the marginal losses alone."""
    study, topology, units = operation.study, operation.topology, operation.study.grid.units
    level = float(units.linear @ operation.flows.weight.mean(axis=1))
    price = np.full(operation.steps.load.shape, level)
    if study.losses != "none" and len(operation.solutions) < len(operation.steps):
        marginal = topology.gradients(2 * topology.curvature * operation.flows.flow)[: study.grid.n_bus]
        price -= (level + study.prices.losses) * marginal
    for column, solution in operation.solutions.items():
        if solution.is_money:
            price[:, column] = solution.price
    return price


class StageCosts:
    """The objective as one stage's search sees it, in that stage's money. Its moves change the `plan` from that stage
    on if they are `carried`, and otherwise only how soon circuits are built.
    """

    def __init__(self, pricing: Pricing, plan: Plan, stage: int, carried: bool) -> None:
        study = pricing.study
        self._pricing, self._plan, self._stage, self._carried = pricing, plan.copy(), stage, carried
        hours = np.bincount(study.timeline.stage, study.timeline.hours)
        self._unit = max(study.discounts[stage] - (0 if carried else np.r_[study.discounts, 0][stage + 1]), 1e-9)
        self._worth = (hours[stage:].sum() / max(hours[stage], 1e-300) if carried else 1.0) / self._unit
        before = study.candidates.cost @ plan[stage - 1] if stage else 0.0
        self.most_cost = float(before + study.budgets[stage])

    def restart(self, moves: Moves, clock: Clock, rng: np.random.Generator) -> None:
        self._pricing.restart(moves, clock, rng)

    def refresh(self) -> None:
        self._pricing.schedule_stores_afresh()

    def plan_with(self, built: Ints) -> Plan:
        plan, stage, candidates = self._plan.copy(), self._stage, self._pricing.study.candidates
        if self._carried:
            later = np.where(built < plan[stage], plan[stage:] + built - plan[stage], np.maximum(plan[stage:], built))
            for group in candidates.exclusive:
                later[:, group[built[group] == 0]] *= not built[group].any()
            plan[stage:] = np.maximum(later, candidates.at_least[stage:])
        plan[stage] = built
        return plan

    def saving(self, old: Ints, new: Ints) -> float:
        plans, study = (self.plan_with(old), self.plan_with(new)), self._pricing.study
        if (worse := rules.violation(study, plans[1]) - rules.violation(study, plans[0])) > 1e-12:
            return -math.inf
        saving = self._pricing.saving(*plans) / self._unit
        return math.inf if worse < -1e-12 and saving > -math.inf else saving

    def point(self, built: Ints) -> Sensitivities:
        point = self._pricing.linearised(self._stage, built, self._pricing.is_linked(self.plan_with(built)))
        return point.changed(price=point.limits.price * self._worth)

    def savings(self, built: Ints) -> Floats:
        return self._worth * self._pricing.savings(self._stage, built, self._pricing.is_linked(self.plan_with(built)))
