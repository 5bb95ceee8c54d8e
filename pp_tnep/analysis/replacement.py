"""Other plans than a result's own: the cheapest without a given circuit, and those that cost little more."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandapower as pp

from ..model.clock import Clock, TimeUp
from ..model.operation.verification import assess
from ..model.problem.grid import LARGE_GRID
from ..model.problem.study import Plan, Study
from ..search import rules, solve
from ..search.evaluator import Evaluator
from ..search.genetic.vgch import Vgch
from ..search.settings import Settings
from ..tables.columns import Findings
from ..tables.reading.formulation import Formulation
from ..tables.reading.plans import read_plan
from .pacing import keep_time

Circuit = tuple[int, int]
"""The stage in which a circuit is built, and its candidate's position."""

_SHORTEST_SEARCH_S = 0.1
_SEARCHING_SHARE = 0.95  # of the time that is left; the rest verifies what was found


@dataclass(eq=False)
class Rival:
    plan: Plan
    objective: float
    verified: bool


def without(plan: Plan, circuit: Circuit) -> Plan:
    fewer = plan.copy()
    fewer[circuit[0] :, circuit[1]] -= 1
    return fewer


class Rivals:
    """A pool of feasible plans, which starts with the result's alternatives."""

    def __init__(self, expanded: pp.pandapowerNet, formulation: Formulation, plan: Plan, clock: Clock) -> None:
        self._study, self._plan, self._clock = formulation.study, plan, clock
        self.check_seconds = 0.0
        """What verifying a plan takes, as far as that is known."""
        self.unverified: set[Circuit | None] = set()
        """Where a plan that may replace it was passed over, for lack of time to verify it."""
        self._pool: dict[bytes, Rival] = {}
        self.proved: set[Circuit] = set()
        """Where no cheaper replacement exists, or none at all."""
        self.tried: set[Circuit] = set()
        built = expanded.res_tnep_alternative_built
        passed_in_ac = bool(expanded.res_tnep["options"].get("ac"))
        for number, objective in expanded.res_tnep_alternative["objective"].items():
            self._add(
                read_plan(formulation, built[built["alternative"] == number], Findings()), objective, passed_in_ac
            )

    def search(self, circuits: list[Circuit], seconds: float) -> None:
        """Mend the plan without each circuit, the dearest first. On a small grid, search on with the time left."""
        circuits = sorted(circuits, key=lambda circuit: -self._study.candidates.cost[circuit[1]])
        clock = Clock(min(seconds, _SEARCHING_SHARE * self._clock.remaining - self.check_seconds))
        studies = {circuit: study for circuit in circuits if (study := self._forbidding(circuit))}
        with suppress(TimeUp):
            for circuit, study in studies.items():
                clock.check()
                evaluator = Evaluator(study, clock)
                start = rules.legalise(study, without(self._plan, circuit), np.random.default_rng(0))
                mended = Vgch(evaluator).improve(start)
                if (score := evaluator.score(mended)).feasible:
                    self._add(mended, score.objective, verified=False)
                self.cheapest_without(circuit)  # now, as the time may run out
                self.tried.add(circuit)
        if self._study.grid.n_bus > LARGE_GRID:
            return
        for done, (circuit, study) in enumerate(studies.items()):
            if (share := clock.remaining / (len(studies) - done)) < _SHORTEST_SEARCH_S + 2 * self.check_seconds:
                continue
            starts = tuple(rival.plan.copy() for rival in self._lacking(circuit)[:3])
            try:
                outcome = solve(study, Settings(seconds=share, starts=starts), catches_ctrl_c=False)
            except TimeUp:
                return
            if outcome.best.feasible:
                self._add(outcome.best.plan, outcome.best.objective, verified=True)
            for plan, objective in outcome.alternatives:
                self._add(plan, objective, verified=False)
            if outcome.optimal or outcome.lower_bound == np.inf:
                self.proved.add(circuit)

    def cheapest_without(self, circuit: Circuit | None) -> Rival | None:
        """Verified afresh. None stands for a shunt, which no plan of the pool has."""
        self.unverified.discard(circuit)
        for rival in self._lacking(circuit):
            if not rival.verified and self._clock.remaining > self.check_seconds:
                with suppress(TimeUp):
                    began = self._clock.elapsed
                    assessment = assess(self._study, rival.plan, 0.0, on_progress=keep_time, with_peaks=False)
                    self.check_seconds = self._clock.elapsed - began
                    if not assessment.feasible:
                        del self._pool[rules.key(rival.plan)]
                        continue
                    rival.objective, rival.verified = assessment.objective, True
            if rival.verified:
                return rival
            self.unverified.add(circuit)
        return None

    def up_to(self, objective: float) -> list[Plan]:
        return [rival.plan for rival in self._pool.values() if rival.objective <= objective]

    def _add(self, plan: Plan, objective: float, verified: bool) -> None:
        key = rules.key(plan)
        if not np.array_equal(plan, self._plan) and (verified or key not in self._pool):
            self._pool[key] = Rival(plan, float(objective), verified)

    def _lacking(self, circuit: Circuit | None) -> list[Rival]:
        rivals = list(self._pool.values())
        if circuit:
            most = self._most(circuit)
            rivals = [rival for rival in rivals if (rival.plan[:, circuit[1]] <= most).all()]
        return sorted(rivals, key=lambda rival: (round(rival.objective, 9), np.abs(rival.plan - self._plan).sum()))

    def _most(self, circuit: Circuit) -> Plan:
        """By stage, the circuits that the candidate may have. Building the same one later is no replacement."""
        left = without(self._plan, circuit)[:, circuit[1]]
        return np.maximum(left, left[circuit[0]])

    def _forbidding(self, circuit: Circuit) -> Study | None:
        """None if the circuit is committed."""
        candidates = self._study.candidates
        at_most = candidates.at_most.copy()
        at_most[:, circuit[1]] = np.minimum(at_most[:, circuit[1]], self._most(circuit))
        if (at_most < candidates.at_least).any():
            return None
        return replace(self._study, candidates=replace(candidates, at_most=at_most))
