"""The search for the cheapest design that passes a check: several starts, then an iterated local search."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ...model.clock import Clock
from ...model.problem.grid import Floats
from ...model.problem.study import Plan
from .. import rules, sizes
from ..evaluator import Evaluator
from ..genetic.vgch import Vgch
from ..settings import Outcome, Settings, StopReason
from .check import Check, Design, Designs, tightened
from .repair import Repairer
from .tightening import Tightening

_DERATINGS = (1.0, 0.93, 0.85)  # on top of the check's share: lighter flows are the DC model's cure for low voltage
_ALTERNATIVES = 4
_NEIGHBOURS = 8  # the elements nearest to a change, which it may have made needless
_BANNED = 1e3  # the bias against putting back what was just taken out
_NOISE = 0.25
_DETOUR = 0.04  # how much dearer than the best a design may be for the search to go on from it
_STALL_ROUNDS = 2  # for each element of the design
_WORK = 2_000.0  # in the units of `Check.work`, for each stage, and more on a large grid
_WORK_PER_BUS = 15.0
_TRIMMING_SHARE = 0.4  # of the time that is left


class CheckedSearch:
    """`found` holds the designs that pass, with their objectives. It stays good if the clock ends the search."""

    def __init__(
        self,
        designs: Designs,
        check: Check,
        clock: Clock,
        settings: Settings,
        effort: float,
        on_round: Callable[[float], None],
    ) -> None:
        self.designs, self.check, self.clock = designs, check, clock
        self.repairer = Repairer(designs, check, clock)
        self.tightening: Tightening | None = None
        """In place of the local search, on a study with too many states for it."""
        self.found: dict[bytes, tuple[float, Design]] = {}
        self._settings, self._rng = settings, np.random.default_rng(settings.seed)
        self._effort, self._on_round = effort, on_round
        self._plain = np.ones(len(designs.cost))
        self._builders = [self.repairer.vgch]

    @property
    def best_objective(self) -> float:
        return min((objective for objective, _ in self.found.values()), default=math.inf)

    def ranked(self) -> list[tuple[float, Design]]:
        return sorted(self.found.values(), key=lambda entry: entry[0])

    def run(self, dc: Outcome, share: float = 1.0) -> StopReason | None:
        """Go on from the DC search. Returns why it stopped; None if the plan of a finished one passes as it is.

        Once a design passes, looking for cheaper ones gets this `share` of the time that is left.
        """
        study, first = self.designs.study, self.designs.of(dc.best.plan)
        if sizes.is_large(study) and sizes.has_many_states(study):
            self.tightening = Tightening(self.repairer, self._settings, dc.best)
            given, is_mended = self.found, self.resume(first)
            self.found |= given
            return None if is_mended and np.array_equal(self.ranked()[0][1], first) else "constructed"
        may_gain = dc.stop_reason == "time_limit" and not self.designs.is_expensive
        if not may_gain and self.repairer.passes(first):
            self.keep(first)
            return None
        began = self._work()
        budget = self._effort * (_WORK + _WORK_PER_BUS * study.grid.n_bus) * study.n_stage
        self._settle(first.copy(), self._plain)
        reason: StopReason = "time_limit"
        with self.clock.share(share if self.found else 1.0):
            for start in self._starts(first, [plan for plan, _ in dc.alternatives]):
                if self.found and self._work() > began + budget / 2:
                    break
                self._settle(start, self._plain, self._most_cost() if self.found else math.inf)
            if not self.found:
                self._from_everything()
            if not self.found:
                return "stalled"
            reason = self._wander(began + budget)
            self._strip()
        return reason

    def trim(self) -> bool:
        """Take out what tightening has added in vain. Says whether there was any."""
        before = self.best_objective
        with self.clock.share(_TRIMMING_SHARE):
            while self.tightening and self.found and (fewer := self.tightening.pruned(self.ranked()[0][1])) is not None:
                best = self.best_objective
                if not self.tightening.mend(fewer) or self.repairer.objective(fewer) >= best:
                    break
                self.keep(fewer)
        return self.best_objective < before

    def keep_circuits(self, design: Design) -> None:
        """From now on, only equipment is added or taken out."""
        self.designs = self.repairer.designs = self.designs.beyond(plan := self.designs.plan(design), most=plan)

    def take_up(self, design: Design) -> None:
        """One from elsewhere is kept if it passes as it is."""
        if not self.designs.overspending(design) and self.repairer.passes(design):
            self.keep(design)

    def resume(self, design: Design) -> bool:
        """After the check has become stricter: make the design pass again, and forget the others if that works."""
        earlier, design = self.found, design.copy()
        self.found = {}
        try:
            if self.tightening is None:
                self._settle(design, self._plain)
            else:
                self.repairer.closest = design
                if self.tightening.mend(design):
                    self.keep(design)
            return bool(self.found)
        finally:
            self.found = self.found or earlier

    def _starts(self, first: Design, alternatives: Sequence[Plan]) -> Iterator[Design]:
        """The DC plan with one more circuit, plans for tighter DC limits, and the next-best DC plans."""
        if self.found:
            yield from self.repairer.single_cures(first, self.designs.investment(self.ranked()[0][1]))
        designs = self.designs
        share = np.ones(len(designs.study.grid.branches))
        for stage, built in enumerate(first):
            for failure in self.check.failures(stage, built, most=4, quick=True):
                share = np.minimum(share, self.check.usable_share(failure.state, built))
        for derating in _DERATINGS:
            builder = Vgch(Evaluator(tightened(designs.study, share * derating), self.clock))
            plan = builder.improve(designs.plan(first).copy())
            if builder.evaluator.score(plan, quick=True).feasible:
                self._builders.append(builder)
                yield designs.of(plan)
        yield from map(designs.of, alternatives[:_ALTERNATIVES])

    def _from_everything(self) -> None:
        """The last resort, for violations that only several additions together relieve."""
        design = self.designs.everything(self._rng)
        if not any(self.check.failures(stage, built, quick=True) for stage, built in enumerate(design)):
            self._settle(design, self._plain)

    def _wander(self, work_limit: float) -> StopReason:
        """Take out a few neighbouring elements, repair without them, and go on from there if it is not much dearer."""
        designs, rng = self.designs, self._rng
        objective, current = self.ranked()[0]
        stalled = 0
        waiting: list[int] = []  # each element has its turn before any has a second
        while stalled < self._effort * _STALL_ROUNDS * np.count_nonzero(current - designs.at_least):
            if self._work() >= work_limit:
                return "iterations"
            if self.clock.remaining < 0.1 * self.clock.seconds:  # the rest is for `_strip`
                return "time_limit"
            best = self.best_objective
            optional = np.flatnonzero(current[-1] > designs.at_least[-1])
            if not len(optional):
                break
            if not (waiting := [column for column in waiting if column in optional]):
                waiting = rng.permutation(optional).tolist()
            near = designs.nearest(np.array([waiting.pop()]), optional, _NEIGHBOURS)
            taken = np.append(near[0], rng.choice(near, rng.integers(3)))
            trial = current.copy()
            for column in taken:
                kept = np.minimum(trial[:, column], trial[-1, column] - 1)
                trial[:, column] = np.maximum(kept, designs.at_least[:, column])
            bias = np.exp(rng.normal(0, _NOISE, len(designs.cost)))
            bias[taken[0]] *= _BANNED if rng.random() < 0.8 else 1
            # Half the time, a DC model fills the gap first. It sees paths of several circuits, which prices do not.
            builder = self._builders[rng.integers(len(self._builders))] if rng.random() < 0.5 else None
            if builder is None or builder.repair(designs.plan(trial), bias[: designs.n_candidate]):
                rules.spread_over_budgets(designs.study, designs.plan(trial))
                limit = best + _DETOUR * designs.investment(current)
                result = self._settle(trial, bias, self._most_cost(), current, limit)
                if result <= max(objective, limit if rng.random() < 0.5 else best):
                    objective, current = result, trial
            stalled = 0 if self.best_objective < best else stalled + 1
        return "stalled"

    def _settle(
        self,
        design: Design,
        bias: Floats,
        most_cost: float = math.inf,
        parent: Design | None = None,
        worth_checking: float = math.inf,
    ) -> float:
        """Repair and prune by quick verdicts until a full one agrees. Returns the objective, or inf."""
        repairer = self.repairer
        self._on_round(self.best_objective)
        quick = True
        while repairer.repair(design, bias, most_cost, quick):
            if not self.found and repairer.passes(design):
                self.keep(design)  # something to return if time runs out
            if quick:
                if parent is None:
                    repairer.prune(design, bias)
                else:
                    changed = np.flatnonzero((design != parent).any(axis=0))
                    near = self.designs.nearest(changed, np.flatnonzero(design[-1]), _NEIGHBOURS + len(changed))
                    # What was just added goes last, or the search would only undo it.
                    repairer.prune(design, bias, np.setdiff1d(near, changed))
                    repairer.prune(design, bias, changed)
                objective = repairer.objective(design)
                if self.designs.overspending(design) or objective > worth_checking:
                    break
                if parent is not None and objective >= self.best_objective:
                    return objective  # good enough to go on from; only a new best needs the full verdict
            if repairer.passes(design):
                return self.keep(design)
            if not quick:
                break
            # The cases that have just failed are critical now. If none has, only a full repair can go on.
            quick = any(repairer.fails(stage, built, quick=True) for stage, built in enumerate(design))
        return math.inf

    def _strip(self) -> None:
        """Make sure that the best design has nothing to spare, with the closest look at each element."""
        self.check.look_closer()
        design = self.ranked()[0][1].copy()
        while self.repairer.prune(design, self._plain, quick=False):
            self.keep(design, first=True)

    def keep(self, design: Design, first: bool = False) -> float:
        objective = self.repairer.objective(design)
        entry = {rules.key(design): (objective, design.copy())}
        self.found = entry | self.found if first else self.found | entry
        self._on_round(self.best_objective)
        return objective

    def _most_cost(self) -> float:
        """A repair that has spent this much is unlikely to be pruned to a new best."""
        design = self.ranked()[0][1]
        return 1.1 * self.designs.investment(design) + float(self.designs.cost[design[-1] > 0].max(initial=0))

    def _work(self) -> float:
        """DC LPs are far cheaper than the check's, which the clock counts too."""
        return self.check.work + self.clock.lp_solves * (0.3 + self.designs.study.grid.n_bus / 100)
