"""The expansion problem as a mixed-integer program, over any subset of its states and candidates."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..clock import Clock
from ..nodal.energy import add_energy_balance
from ..nodal.injections import Injections, output_limits
from ..nodal.pricing import OperatingCost
from ..problem.dispatch import Dispatch
from ..problem.grid import Floats, Ints
from ..problem.study import Condition, Outage, Plan, State, Study
from ..solver import INF, Program
from . import cutsets
from .big_m import Reach, plain_shifts, reach_of, with_schedules
from .choices import Choices
from .disjunctive import DisjunctiveNetwork, Rungs
from .scale import DEAREST, Scale, guessed_objective

_ENDLESS_PU = 1e6  # more than any set of buses lacks
_LP_WORK = 0.02


@dataclass(frozen=True)
class MilpSolution:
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
        contingencies: by condition, the outages that its intact dispatch must survive as it is.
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
        contingencies: Mapping[int, Sequence[int]] | None = None,
        priced: bool = True,
        tangents: int = 4,
        around: Mapping[int, Dispatch] | None = None,
        linear: bool = False,
        guess_reach: bool = False,
        size: float | None = None,
    ) -> None:
        self.study, self.program = study, Program(clock)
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

        self.choices = Choices(self.program, study, self.scale, at_least, at_most, depth)
        self._intact: dict[int, Injections] = {}
        self._after: dict[int, list[Injections]] = {}
        """By condition, the dispatches after outages that have stores of their own."""
        for state in states:
            self._add_state(state, (contingencies or {}).get(state.condition, ()))
        self._link_spans()

    def _add_state(self, state: State, contingencies: Sequence[int]) -> None:
        study, condition = self.study, self.study.conditions[state.condition]
        intact = state.outage is None
        outage = Outage() if state.outage is None else study.outages[state.outage]
        if not intact and not self._may_fail(condition.stage, outage):
            return
        limit = study.shed_limit_pu if intact else study.outage_shed_limit_pu
        injections = self._injections(condition, limit)
        self._add_network(state.condition, injections, injections.add_balance(), None if intact else outage)
        if outage.units:
            injections.set_condition(condition, outage.units)
        if not intact:
            self._after.setdefault(state.condition, []).append(injections)
            return
        self._intact[state.condition] = injections
        for number in contingencies:
            if self._may_fail(condition.stage, study.outages[number]):
                later, lossy = injections, study.has_losses
                if study.redispatch_pu:
                    later = self._injections(condition, study.outage_shed_limit_pu)
                    self._after.setdefault(state.condition, []).append(later)
                    later.limit_redispatch(injections, study.redispatch_pu, lossy)
                balance = later.add_balance(later is injections, lossy)
                self._add_network(state.condition, later, balance, study.outages[number])
        if self._priced:
            weight, dearest = condition.hours / self.scale.unit, DEAREST / max(condition.sheddable_pu.sum(), 1e-3)
            self._costs.append(OperatingCost(self.program, study, injections, weight, dearest))
            if state.condition in self._around:
                self._costs[-1].add_tangents_at(self._around[state.condition].output_pu)

    def _injections(self, condition: Condition, shed_limit_pu: float) -> Injections:
        injections = Injections(self.program, self.study.grid, [condition], shed_limit_pu > 0, may_spill=False)
        if 0 < shed_limit_pu < INF:
            injections.add_total(injections.shed, shed_limit_pu)
        return injections

    def _link_spans(self) -> None:
        """Link the steps of each span that the model holds whole."""
        study, program, stores = self.study, self.program, self.study.grid.stores
        for first in np.unique(study.timeline.span[list(self._intact)]).tolist() if stores else ():
            if stores and all(index in self._intact for index in study.timeline.span_of(first)):
                span = study.timeline.span_of(first)
                sure, rungs = self.choices.ladders[study.conditions[first].stage]
                steps, later = [self._intact[k] for k in span], [self._after.get(k, []) for k in span]
                size = add_energy_balance(program, stores, steps, study.timeline.is_whole(span), later).size
                rows = program.add_rows(len(size), stores.sizes(sure), stores.sizes(sure), (size, 1.0))
                program.add_entries(rows[:, None], rungs.switch, -1.0 * (stores.branch[:, None] == rungs.branch))

    def _may_fail(self, stage: int, outage: Outage) -> bool:
        """Whether the state can be stated. Where nothing is built to fail, it must ask no more than the intact one."""
        sure, rungs = self.choices.ladders[stage]
        if outage.units or sure[list(outage.branches)].any():
            return True
        study, branches = self.study, self.study.grid.branches
        (low, high), (least, most) = branches.limits(False), branches.limits(True)
        milder = (most >= high).all() and (least <= low).all()
        milder &= not branches.weather or (np.diff(branches.weather.thermal_pu.clip(0, 1e30), axis=0) >= 0).all()
        implied = milder and (
            (study.is_preventive(outage) and not study.redispatch_pu)
            or study.outage_shed_limit_pu >= study.shed_limit_pu
        )
        return bool(implied and np.isin(outage.branches, rungs.branch).any())

    def _add_network(self, index: int, injections: Injections, balance: Ints, outage: Outage | None) -> None:
        study, condition = self.study, self.study.conditions[index]
        grid, (sure, rungs) = study.grid.rated(condition.rating), self.choices.ladders[condition.stage]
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
        most[study.candidates.branch] = self.choices.at_most[condition.stage]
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
        return self.choices.fractional_plan(self.program.values)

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
    ) -> MilpSolution:
        """Branch and bound for a plan under `cutoff`, as `Program.solve_mip` does it."""
        if not len(self.choices.switch):
            objective = self.relax()
            self._values = self.program.values if np.isfinite(objective) else self._values
            plan = self.choices.at_least.copy() if -INF < objective + self.scale.resolution < cutoff else None
            return MilpSolution(plan, objective, min(objective, cutoff), objective > -INF, _LP_WORK)
        result = self.program.solve_mip(
            cutoff / self.scale.unit,
            work,
            on_solution=(lambda values: on_plan(self.choices.plan(values))) if on_plan else None,
            on_bound=(lambda bound: on_bound(self._bound(bound))) if on_bound else None,
            start=None if start is None else self.choices.start_from(start),
            tolerance=tolerance / self.scale.unit,
            careful=careful,
        )
        plan = None
        if result.values is not None:
            self._values, plan = result.values, self.choices.plan(result.values)
        objective = result.objective * self.scale.unit
        return MilpSolution(plan, objective, self._bound(result.bound), result.finished, result.work, result.stopped)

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
