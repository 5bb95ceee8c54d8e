"""Whether one state survives its outages: all in one batch, and those that bind again by pandapower."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple, cast

import numpy as np
import pandapower as pp

from ...model.clock import Clock
from ...model.problem.grid import Floats
from ...model.workers import shared_out
from ...options import Element, OutageOptions
from ..equations.balance import AcState
from ..equations.batch import Lost, PowerFlows, circuits_after
from ..equations.operating_point import THOROUGH, OperatingPoint, find_operation, start_for
from ..net.outages import CAUTIONS, allows_correction, corrective_action, redispatch_mw
from ..net.power_flow import AcVerdict, run_power_flow
from ..net.reading import read_network
from ..net.set_points import Controls, SetPoint
from ..options import AcOptions
from .lack import Lack, lack_of
from .violations import Violations

_FEW_OUTAGES = 6  # pandapower runs as many in the time that reading the net takes
_WORTH_WORKERS = 3e5  # nodes x outages


@dataclass(frozen=True)
class Rules:
    """What passes, and how closely to look."""

    options: AcOptions
    criterion: OutageOptions | None
    redispatch: bool
    workers: int = 1
    adjust: bool = False  # the free controls may move in the intact grid too
    holds_stores: bool = False  # at their schedule, which the energy ties to that of other steps
    brief: bool = False  # keep the worst violation of each kind, and correct no outage of a grid that fails intact
    agreements: int = 6  # pandapower runs the tightest outages until so many in a row come out as in the batch
    correction_work: float = 2e5  # for each state, in the units of `AcOperation.work`


class Survival(NamedTuple):
    """A failure is reported without any action."""

    verdict: AcVerdict
    action: Sequence[SetPoint] = ()


def _in_batch(task: tuple[Violations, list[Lost], Floats, bool]) -> list[AcVerdict | None]:
    violations, outages, point, brief = task
    batches = PowerFlows(violations.network, violations.network.circuits).after(outages, point)
    return [verdict for flows in batches for verdict in violations.verdicts(flows, brief)]


class OutageCheck:
    """`intact` is pandapower's verdict on `net`. `planned` holds set points that a plan found for some outages."""

    def __init__(
        self, net: pp.pandapowerNet, intact: AcVerdict, rules: Rules, planned: Mapping[Element, Sequence[SetPoint]]
    ) -> None:
        assert rules.criterion is not None
        self._net, self._intact, self._rules, self._planned = net, intact, rules, planned
        self._criterion = rules.criterion
        self._batched, self._taken = False, cast(Mapping[Element, Sequence[Element]], {})
        self._work = 0.0
        self.lacks: dict[Element, list[Lack]] = {}
        self.not_corrected = 0
        """Failures for which no corrective action was sought."""

    def run(self, taken: Mapping[Element, Sequence[Element]]) -> dict[Element, Survival]:
        """`taken` has, by outage, an entry for each circuit that fails."""
        self._taken, outages = taken, list(taken)
        self._batched = len(outages) > _FEW_OUTAGES and self._equations_agree()
        found = {outage: Survival(verdict) for outage, verdict in zip(outages, self._as_it_is(outages), strict=True)}
        failed = [o for o in outages if not found[o].verdict.ok and allows_correction(o, self._criterion)]
        found |= self._passing({outage: self._planned[outage] for outage in failed if outage in self._planned})
        found |= self._corrected([outage for outage in failed if not found[outage].verdict.ok], found)
        self._confirm(found)
        return found

    def _equations_agree(self) -> bool:
        """They do not on a net with equipment that only pandapower models, such as a static var compensator."""
        (flows,) = self._flows.intact(self._point[None])
        (ours,) = self._violations.verdicts(flows, self._rules.brief)
        return ours is None or ours.agrees_with(self._intact)

    def _as_it_is(self, outages: list[Element]) -> list[AcVerdict]:
        known: dict[Element, AcVerdict | None] = {}
        if self._batched:
            network, workers = self._violations.network, self._rules.workers
            modelled = [outage for outage in outages if self._lost(outage)]
            workers = workers if len(modelled) * len(network.nodes) > _WORTH_WORKERS else 1
            shares = [modelled[k::workers] for k in range(workers)]
            tasks = [
                (self._violations, [self._lost(outage) for outage in share], self._point, self._rules.brief)
                for share in shares
            ]
            known = dict(zip(chain(*shares), chain(*shared_out(_in_batch, lambda: tasks, workers)), strict=True))
        return [known.get(outage) or self._by_pandapower(outage) for outage in outages]

    def _passing(self, actions: Mapping[Element, Sequence[SetPoint]]) -> dict[Element, Survival]:
        """Those of the outages that pass with their actions. Where a flat start fails, pandapower has another."""
        known: dict[Element, AcVerdict | None] = {}
        if self._batched and (modelled := [outage for outage in actions if self._lost(outage)]):
            points = [self._controls.point_with(self._point, actions[o]) for o in modelled]
            batches = self._flows.each([self._lost(outage) for outage in modelled], np.array(points))
            known = dict(zip(modelled, chain(*map(self._violations.verdicts, batches)), strict=True))
        known = {outage: verdict for outage, verdict in known.items() if verdict and verdict.converged}
        verdicts = {o: known.get(o) or self._by_pandapower(o, action) for o, action in actions.items()}
        return {outage: Survival(verdict, actions[outage]) for outage, verdict in verdicts.items() if verdict.ok}

    def _corrected(self, failed: list[Element], found: dict[Element, Survival]) -> dict[Element, Survival]:
        """The most loaded outages have the first claim on the work."""
        failed = [o for o in failed if not any(v.kind == "unsupplied_load" for v in found[o].verdict.violations)]
        failed.sort(key=lambda outage: -np.nan_to_num(found[outage].verdict.max_loading_percent, nan=math.inf))
        cured: dict[Element, Survival] = {}
        for outage in failed:
            if self._work >= self._rules.correction_work or (self._rules.brief and not self._intact.ok):
                self.not_corrected += 1
                continue
            for caution in CAUTIONS:
                if (action := self._search(outage, caution)) is None:
                    break
                cured |= self._passing({outage: action})
                if outage in cured:
                    break
        return cured

    def _confirm(self, found: dict[Element, Survival]) -> None:
        ours = [outage for outage, survival in found.items() if survival.verdict.method == "newton"]
        verdicts = [found[outage].verdict for outage in ours]
        figures = np.array([(-v.max_loading_percent, v.min_vm_pu, -v.max_vm_pu) for v in verdicts]).reshape(-1, 3)
        figures[:, 1] = np.nan_to_num(figures[:, 1])  # what diverges comes first by voltage
        agreed = 0
        for position in dict.fromkeys(np.argsort(figures, axis=0, kind="stable").ravel().tolist()):
            if agreed == self._rules.agreements:
                break
            outage = ours[position]
            verdict = self._by_pandapower(outage, found[outage].action)
            agreed = agreed + 1 if verdict.agrees_with(verdicts[position]) else 0
            if verdict.ok:
                found[outage] = Survival(verdict, found[outage].action)
                continue
            found[outage] = Survival(self._by_pandapower(outage) if found[outage].action else verdict)
            if verdicts[position].ok and allows_correction(outage, self._criterion):
                self._batched = False
                found |= self._corrected([outage], found)

    def _by_pandapower(self, outage: Element, action: Sequence[SetPoint] = ()) -> AcVerdict:
        verdict = run_power_flow(
            self._net, self._rules.options, self._taken[outage], self._criterion.emergency_rating, action
        )
        return verdict.in_brief() if self._rules.brief else verdict

    def _search(self, outage: Element, caution: float) -> list[SetPoint] | None:
        if not self._lost(outage):
            return None
        network, limit_mw = self._violations.network, redispatch_mw(outage, self._criterion)
        if limit_mw < math.inf:  # it counts from what the slack really gives
            (flows,) = self._flows.intact(self._point[None])
            if not flows.converged[0]:
                return None
            output = np.where(flows.shares[0], network.units.scheduled_pu, flows.point[0, network.p])
            network = replace(network, units=replace(network.units, scheduled_pu=output))
        circuits = circuits_after(network.circuits, self._lost(outage))
        state = AcState(network, circuits, None, True, caution, limit_mw / network.base_mva)
        operation = find_operation([state], [start_for(state, self._intact_solution)], Clock(), THOROUGH)
        self._work += operation.work
        if self._rules.adjust and not operation.passes:
            self.lacks[outage] = lack_of(operation.solutions[0], self._net.bus.index.to_numpy())
        return corrective_action(self._net, operation.solutions[0], self._taken[outage]) if operation.passes else None

    def _lost(self, outage: Element) -> Lost:
        """Nothing if a part of it is not in the equations."""
        assets, taken = self._violations.network.assets, self._taken[outage]
        return tuple(assets[each] for each in taken) if all(each in assets for each in taken) else ()

    @cached_property
    def _violations(self) -> Violations:
        options, rating = self._rules.options, self._criterion.emergency_rating
        network = read_network(self._net, options, self._rules.redispatch, rating, [*chain(*self._taken.values())])
        return Violations(self._net, network, options, rating)

    @cached_property
    def _controls(self) -> Controls:
        return Controls(self._net, self._violations.network)

    @cached_property
    def _flows(self) -> PowerFlows:
        return PowerFlows(self._violations.network, self._violations.network.circuits)

    @cached_property
    def _point(self) -> Floats:
        return self._violations.network.scheduled_point()

    @cached_property
    def _intact_solution(self) -> OperatingPoint:
        state = AcState(self._violations.network, self._violations.network.circuits)
        return find_operation([state], [start_for(state)], Clock()).solutions[0]
