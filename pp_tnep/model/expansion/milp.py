"""The expansion problem as a mixed-integer program, over any subset of its states and candidates."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..clock import Clock
from ..operation.assessment import Dispatch
from ..operation.energy import add_energy_balance
from ..operation.injections import Injections, output_limits
from ..operation.pricing import OperatingCost
from ..problem.grid import Floats, Ints
from ..problem.study import Condition, Outage, Plan, State, Study
from ..solver import INF, Program
from . import cutsets
from .benders import Cut
from .big_m import Reach, plain_shifts, reach_of, with_schedules
from .disjunctive import DisjunctiveNetwork, Rungs
from .scale import DEAREST, Scale, guessed_objective

_ENDLESS_PU = 1e6  # more than any set of buses lacks
_LP_WORK = 0.02
_CUT_SLACK = 1e-5


@dataclass(frozen=True)
class Solution:
    plan: Plan | None  # the best under the cutoff
    objective: float
    bound: float
    finished: bool
    work: float
    stopped: bool = False  # because `on_plan` refused `plan`


class Expansion:
    """The disjunctive model. With fewer states, or with losses, it is a relaxation, so its plans need checking.

    Args:
        states: those to serve. With `priced`, the intact ones among them add their operating cost.
        at_least, at_most: narrower limits on the plan than the study's.
        depth: by candidate, how many circuits obey the voltage law. Any more do not, which is a relaxation, and
            a much smaller one where ten circuits are allowed and two are plausible.
        guards: by condition, the outages that its intact dispatch must survive as it is.
        tangents: evenly spaced tangents under each corridor's loss, each way.
        around: by condition, a dispatch at whose flows more tangents go.
        linear: take the losses to equal the tangents of `around`. That is small and close, but no relaxation.
        guess_reach: limit unrated flows by a guess where nothing proves a limit. That is no relaxation either.
        size: about what the optimum comes to. Bounds hold whatever it is, but are sharp only near it.
    """

    def __init__(
        self,
        study: Study,
        clock: Clock,
        states: Sequence[State],
        *,
        at_least: Plan | None = None,
        at_most: Plan | None = None,
        depth: Ints | None = None,
        guards: Mapping[int, Sequence[int]] | None = None,
        priced: bool = True,
        tangents: int = 4,
        around: Mapping[int, Dispatch] | None = None,
        linear: bool = False,
        guess_reach: bool = False,
        size: float | None = None,
    ) -> None:
        self.study, self.program = study, Program(clock)
        self._at_least = study.candidates.at_least if at_least is None else at_least
        self._at_most = study.candidates.at_most if at_most is None else at_most
        # Outages, replacements and alternatives each need a binary for the first new circuit.
        first = bool(study.outages or study.candidates.exclusive or (study.candidates.replaces >= 0).any())
        self._depth = self._at_most[-1] if depth is None else np.maximum(depth, self._at_least[-1] + first)
        self._tangents, self._around, self._linear = tangents, around or {}, linear
        self._priced = priced and study.prices_operation
        self._guess_reach = guess_reach
        self._shifts = plain_shifts(study.grid)
        self._networks: list[DisjunctiveNetwork] = []
        self._costs: list[OperatingCost] = []
        self._demands: list[cutsets.Demand] = []
        self._basic: list[Ints] = []
        self._binding: list[Ints] = []
        self._values = np.zeros(0)

        self.scale = Scale.of(size or guessed_objective(study, self._priced))

        self._add_circuits()
        self._add_exclusions()
        self._add_budgets()
        self._ladders = [self._stage_ladders(stage) for stage in range(study.n_stage)]
        self._intact: dict[int, Injections] = {}
        for state in states:
            self._add_state(state, (guards or {}).get(state.condition, ()))
        self._add_days()

    def _add_circuits(self) -> None:
        """A binary for each circuit and stage: circuits are built in order, and stay."""
        study, program = self.study, self.program
        room = np.maximum(np.minimum(self._at_most, self._depth + 1) - self._at_least, 0).ravel()
        cell = np.repeat(np.arange(room.size), room)
        self._stage, self._candidate = np.unravel_index(cell, self._at_most.shape)
        begins = np.cumsum(room) - room
        number = np.arange(len(cell)) - begins[cell] + self._at_least.ravel()[cell]  # counted from 0
        self._is_tail = number == self._depth[self._candidate]
        self._size = np.where(self._is_tail, self._at_most.ravel()[cell] - number, 1)
        self._is_tail &= self._size > 1
        self.switch = program.add_columns(len(cell), 0, self._size, self._standing_costs().ravel()[cell], integer=True)

        later = np.flatnonzero(np.diff(cell) == 0) + 1
        program.add_rows(len(later), 0, INF, (self.switch[later - 1], self._size[later]), (self.switch[later], -1.0))

        now = np.flatnonzero(self._stage < study.n_stage - 1)
        next_cell = cell[now] + len(study.candidates)
        place = number[now] - self._at_least.ravel()[next_cell]
        now, then = now[place >= 0], (begins[next_cell] + place)[place >= 0]
        program.add_rows(len(now), 0, INF, (self.switch[then], 1.0), (self.switch[now], -1.0))
        self._number, self._is_first = number, number == 0

    def _standing_costs(self) -> Floats:
        """Stages x candidates, in units. The committed circuits go into the objective's constant."""
        discounts, whole = self.study.discounts, self.study.candidates.cost / self.scale.unit
        least = discounts[discounts > 0].min(initial=1.0)
        cost = self.scale.costs(self.study.candidates.cost * least) / least
        committed = np.diff(self._at_least, axis=0, prepend=0)
        # What is cut off a committed circuit's cost counts at the best discount that it could be built at.
        rest = np.minimum.accumulate(discounts) @ committed @ np.where(cost * least < DEAREST / 2, 0, whole - cost)
        self.program.offset += float(discounts @ committed @ cost + rest)
        return np.outer(-np.diff(discounts, append=0.0), cost)

    def _add_exclusions(self) -> None:
        """`sum(first circuits) <= 1` in each group of alternatives."""
        last = self._is_first & (self._stage == self.study.n_stage - 1)
        for group in self.study.candidates.exclusive:
            row = self.program.add_rows(1, -INF, 1 - np.count_nonzero(self._at_least[-1, group]))
            self.program.add_entries(row, self.switch[last & np.isin(self._candidate, group)], 1.0)

    def _add_budgets(self) -> None:
        """`cost of what stands in the stage - cost of what stood before <= budget`, in shares of the budget."""
        study, committed = self.study, np.diff(self._at_least, axis=0, prepend=0)
        for stage in np.flatnonzero(np.isfinite(study.budgets)):
            share = np.minimum(study.candidates.cost / max(study.budgets[stage], 1e-100), 2.0)
            share[share < 1e-6] = 0.0  # within the solver's tolerance, so left to the check of each plan
            sign = (self._stage == stage) * 1.0 - (self._stage == stage - 1)
            row = self.program.add_rows(1, -INF, 1 - committed[stage] @ share)
            self.program.add_entries(row, self.switch, sign * share[self._candidate])

    def _stage_ladders(self, stage: int) -> tuple[Ints, Rungs]:
        """The circuits that are sure to be there, and the rungs. A branch that may be replaced is a rung too."""
        candidates, program = self.study.candidates, self.program
        sure = self.study.circuits(self._at_least[stage])
        here = self._stage == stage
        replaces = np.where(here & self._is_first, candidates.replaces[self._candidate], -1)
        replaces[sure[replaces] == 0] = -1
        old, which = np.unique(replaces[replaces >= 0], return_inverse=True)
        kept = program.add_columns(len(old), 0, 1)
        program.add_entries(program.add_rows(len(old), 1, 1, (kept, 1.0))[which], self.switch[replaces >= 0], 1.0)
        rungs = Rungs(
            np.r_[candidates.branch[self._candidate[here]], old],
            np.r_[self.switch[here], kept],
            np.r_[np.ones(here.sum(), int), sure[old]],
            np.r_[self._is_tail[here], np.zeros(len(old), bool)],
        )
        sure[old] = 0
        return sure, rungs

    def _add_state(self, state: State, guards: Sequence[int]) -> None:
        study, condition = self.study, self.study.conditions[state.condition]
        intact = state.outage is None
        outage = Outage() if state.outage is None else study.outages[state.outage]
        if not intact and not self._may_fail(condition.stage, outage):
            return
        limit = study.shed_limit_pu if intact else study.outage_shed_limit_pu
        injections = Injections(self.program, study.grid, [condition], may_shed=limit > 0, may_spill=False)
        if 0 < limit < INF:
            injections.add_total(injections.shed, limit)
        self._add_network(state.condition, injections, injections.add_balance(), None if intact else outage)
        if outage.units:
            injections.set_condition(condition, outage.units)
        if not intact:
            return
        self._intact[state.condition] = injections
        for guarded in guards:
            if self._may_fail(condition.stage, study.outages[guarded]):
                balance = injections.add_balance(True, study.redispatch_pu)
                self._add_network(state.condition, injections, balance, study.outages[guarded])
        if self._priced:
            weight, dearest = condition.hours / self.scale.unit, DEAREST / max(condition.sheddable_pu.sum(), 1e-3)
            self._costs.append(OperatingCost(self.program, study, injections, weight, dearest))
            if state.condition in self._around:
                self._costs[-1].add_tangents_at(self._around[state.condition].output_pu)

    def _add_days(self) -> None:
        """Link the steps of each day that the model holds whole."""
        study, program, stores = self.study, self.program, self.study.grid.stores
        for first in np.unique(study.timeline.day[list(self._intact)]).tolist() if stores else ():
            if stores and all(index in self._intact for index in study.timeline.day_of(first)):
                steps = [self._intact[index] for index in study.timeline.day_of(first)]
                sure, rungs = self._ladders[study.conditions[first].stage]
                size = add_energy_balance(program, stores, steps).size
                rows = program.add_rows(len(size), stores.sizes(sure), stores.sizes(sure), (size, 1.0))
                program.add_entries(rows[:, None], rungs.switch, -1.0 * (stores.branch[:, None] == rungs.branch))

    def _may_fail(self, stage: int, outage: Outage) -> bool:
        """Whether the state can be stated. Where nothing is built to fail, it must ask no more than the intact one."""
        sure, rungs = self._ladders[stage]
        if outage.units or sure[list(outage.branches)].any():
            return True
        study, branches = self.study, self.study.grid.branches
        (low, high), (least, most) = branches.limits(False), branches.limits(True)
        milder = (most >= high).all() and (least <= low).all()
        milder &= not branches.weather or (np.diff(branches.weather.thermal_pu.clip(0, 1e30), axis=0) >= 0).all()
        implied = milder and (study.guards(outage) or study.outage_shed_limit_pu >= study.shed_limit_pu)
        return bool(implied and np.isin(outage.branches, rungs.branch).any())

    def _add_network(self, index: int, injections: Injections, balance: Ints, outage: Outage | None) -> None:
        study, condition = self.study, self.study.conditions[index]
        grid, (sure, rungs) = study.grid.rated(condition.rating), self._ladders[condition.stage]
        sure, step = sure.copy(), rungs.step.copy()
        for branch in outage.branches if outage else ():
            if outage and outage.whole:
                sure[branch] = step[rungs.branch == branch] = 0
            elif sure[branch]:
                sure[branch] -= 1
            else:
                step[np.flatnonzero((rungs.branch == branch) & (step > 0) & ~rungs.is_tail)[:1]] -= 1
        rungs = replace(rungs, step=step).only(step > 0)
        most = study.grid.branches.existing.copy()
        most[study.candidates.branch] = self._at_most[condition.stage]
        reach = reach_of(grid, condition, most, self._shifts)
        if self._guess_reach and reach.proved_pu == INF:
            reach = Reach(reach.likely_pu, reach.likely_pu)
        network = DisjunctiveNetwork(
            self.program,
            grid,
            balance,
            sure,
            rungs,
            outage is not None,
            reach,
            self._shifts,
            condition.link_pu,
            injections.shift,
        )
        self._networks.append(network)
        self._note_demand(condition, outage, sure, rungs, reach.proved_pu)
        basic, binding = network.basic_start()
        self._basic.append(basic)
        self._binding.append(binding)
        if study.losses != "none":
            self._add_losses(network, self._around.get(index))

    def _note_demand(self, condition: Condition, outage: Outage | None, sure: Ints, rungs: Rungs, reach: float) -> None:
        study, grid = self.study, self.study.grid
        low, high = grid.branches.limits(outage is not None, condition.rating)
        rating = np.minimum(with_schedules(grid, np.maximum(-low, high), condition), min(reach, _ENDLESS_PU))
        least, most = (
            np.bincount(grid.units.bus, np.clip(limit, -_ENDLESS_PU, _ENDLESS_PU), grid.n_bus)
            for limit in output_limits(condition, outage.units if outage else ())
        )
        allowance = max(study.shed_limit_pu, study.outage_shed_limit_pu)
        if allowance < INF:
            self._demands.append(cutsets.Demand(condition.load_pu - most, allowance, rating, sure * rating, rungs))
        if least.any() and study.losses == "none" and not grid.branches.link_loss.any():  # what must run must get out
            self._demands.append(cutsets.Demand(least - condition.load_pu, 0.0, rating, sure * rating, rungs))

    def _add_losses(self, network: DisjunctiveNetwork, around: Dispatch | None) -> None:
        linear = self._linear and around is not None
        network.add_losses(linear)
        lossy = network.lossy
        if self.study.losses == "two_phase" and not linear:
            return  # those losses belong to another dispatch, so no tangent holds under them
        if around is not None:
            flow = around.corridor_flows(self.study.corridors)
            point = np.clip(flow, -network.top, network.top)[lossy]
            self._basic.append(network.loss[lossy])
            self._binding.append(network.add_tangents(lossy, point, exact=linear))
        for share in () if linear else np.arange(1, self._tangents + 1) / (self._tangents + 0.25):
            for sign in (1, -1):
                network.add_tangents(lossy, sign * share * network.likely_top[lossy])

    def relax(self, cut_rounds: int = 0) -> float:
        """The optimum with fractional circuits: inf if there is none, -inf if the solver cannot tell.

        Each round adds the cut-set inequalities that the optimum breaks, and they stay for `solve`.
        """
        program, grid, rng = self.program, self.study.grid, np.random.default_rng(0)
        program.set_options(solve_relaxation=True)
        if self._basic:
            program.start_from(np.concatenate(self._basic), program.rows_except(np.concatenate(self._binding)))
            self._basic.clear()
        try:
            solved = program.solve()
            for _ in range(cut_rounds if solved and grid.n_bus <= cutsets.MAX_BUSES else 0):
                before, values = program.objective, program.values
                if not sum(cutsets.add_violated(program, grid, demand, values, rng) for demand in self._demands):
                    break
                solved = program.solve()
                if not solved or program.objective - before < 1e-3 * abs(before):
                    break
        finally:
            program.set_options(solve_relaxation=False)
        return self._bound(program.objective) if solved or program.infeasible else -INF

    def fractional_plan(self) -> Floats:
        """The circuits of the relaxation's optimum."""
        added = np.bincount(self._cells, self.program.values[self.switch], self._at_least.size)
        return self._at_least + added.reshape(self._at_least.shape)

    def solve(
        self,
        cutoff: float = INF,
        work: float = INF,
        on_plan: Callable[[Plan], bool] | None = None,
        on_bound: Callable[[float], None] | None = None,
        *,
        start: Plan | None = None,
        tolerance: float = 0.0,
        careful: bool = False,
    ) -> Solution:
        """Branch and bound for a plan under `cutoff`, as `Program.solve_mip` does it."""
        if not len(self.switch):
            objective = self.relax()
            self._values = self.program.values if np.isfinite(objective) else self._values
            plan = self._at_least.copy() if -INF < objective + self.scale.resolution < cutoff else None
            return Solution(plan, objective, min(objective, cutoff), objective > -INF, _LP_WORK)
        fits = start is not None and ((self._at_least <= start) & (start <= self._at_most)).all()
        result = self.program.solve_mip(
            cutoff / self.scale.unit,
            work,
            on_solution=(lambda values: on_plan(self._plan(values))) if on_plan else None,
            on_bound=(lambda bound: on_bound(self._bound(bound))) if on_bound else None,
            start=(self.switch, self._switches(start)) if start is not None and fits else None,
            tolerance=tolerance / self.scale.unit,
            careful=careful,
        )
        plan = None
        if result.values is not None:
            self._values, plan = result.values, self._plan(result.values)
        objective = result.objective * self.scale.unit
        return Solution(plan, objective, self._bound(result.bound), result.finished, result.work, result.stopped)

    def _switches(self, plan: Plan) -> Ints:
        return np.clip(plan[self._stage, self._candidate] - self._number, 0, self._size)

    def _bound(self, objective: float) -> float:
        return self.scale.bound(objective, self.program.offset)

    def tighten(self) -> bool:
        """Add tangents where the last solution under-estimates losses or costs. Says whether it does anywhere."""
        rows = self.program.n_rows
        for cost in self._costs:
            cost.refine(self._values, 1e-7)
        if self.study.losses == "consistent" and not self._linear:
            for network in self._networks:
                flow, missed = network.missed_losses(self._values)
                network.add_tangents(network.lossy[missed > 1e-6], flow[missed > 1e-6])
        return self.program.n_rows > rows

    def add_cut(self, cut: Cut) -> None:
        stage, last = self.study.conditions[cut.condition].stage, cut.help.shape[1] - 1
        row_of = np.full(len(self.study.candidates), -1)
        row_of[cut.candidates] = np.arange(len(cut.candidates))
        which = np.flatnonzero((self._stage == stage) & (row_of[self._candidate] >= 0))
        rows, number = row_of[self._candidate[which]], np.minimum(self._number[which], last)
        most_beyond = np.maximum.accumulate(cut.help[:, ::-1], axis=1)[:, ::-1]
        above = np.minimum(number + 1, last)
        gain = np.where(self._is_tail[which], most_beyond[rows, number], cut.help[rows, above]) - cut.help[rows, number]
        tiny = np.abs(gain) < 1e-7  # the solver would drop them without a word
        row = self.program.add_rows(1, cut.missing(self._at_least[stage]) - _CUT_SLACK - 1e-7 * tiny.sum(), INF)
        self.program.add_entries(row, self.switch[which[~tiny]], gain[~tiny])

    def exclude(self, plan: Plan, stage: int | None = None) -> None:
        """Rule out this plan, or every plan that has its circuits in `stage`."""
        if ((plan < self._at_least) | (plan > np.minimum(self._at_most, self.exact_up_to)))[
            slice(None) if stage is None else stage
        ].any():
            return
        on = self._number < plan[self._stage, self._candidate]
        counted = np.ones(len(on), bool) if stage is None else self._stage == stage
        row = self.program.add_rows(1, 1 - (on & counted).sum(), INF)
        self.program.add_entries(row, self.switch[counted], np.where(on, -1.0, 1.0)[counted])

    @property
    def exact_up_to(self) -> Ints:
        """By candidate, the circuits that obey the voltage law."""
        has_tail = np.bincount(self._candidate[self._is_tail], minlength=len(self._depth)) > 0
        return np.where(has_tail, self._depth, self._at_most[-1])

    @property
    def _cells(self) -> Ints:
        return self._stage * len(self.study.candidates) + self._candidate

    def _plan(self, values: Floats) -> Plan:
        added = np.bincount(self._cells, np.rint(values[self.switch]), self._at_least.size)
        return self._at_least + added.astype(int).reshape(self._at_least.shape)
