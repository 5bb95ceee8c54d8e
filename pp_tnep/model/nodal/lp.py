"""The nodal LP: one state with its angles as columns, so that a change of circuits is an edit in place.

A search tries its most critical states on it, and builds its heuristics on it. The dispatch engine has the last word.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..clock import Clock
from ..problem.dispatch import SPILL_PENALTY, TOLERANCE_PU, Dispatch
from ..problem.grid import LARGE_GRID, Floats, Ints
from ..problem.study import Condition, Outage, Study, after, applies
from ..solver import INF, Program
from .injections import Injections
from .interfaces import NetworkInterfaces
from .loss_iteration import LossIteration
from .losses import Losses, TieBreak
from .network import Network

# With generation free, the simplex wanders among equal dispatches, which on a large grid takes most of its time.
# Slight, uneven costs on the units steer it. They are lifted wherever they might have caused shedding.
_NUDGE = 1e-4
_NUDGED_SHED_PU = 0.01


def is_cluttered(program: Program, losses: list[Losses]) -> bool:
    """Whether dropped tangents have left so many idle rows that building anew pays."""
    return sum(each.dead_rows for each in losses) > program.n_rows / 3


class NodalLp:
    """Least shedding in one operating state, on an LP that is built once and then edited in place.

    Subclasses change the objective. With `emergency`, the ratings and the shedding allowed are those after an outage.
    `add_contingency` adds networks that must hold under the same dispatch.
    With a `program`, it is only a part of that, and whoever gave it solves it.
    """

    def __init__(
        self,
        study: Study,
        conditions: Sequence[Condition],
        circuits: Ints,
        clock: Clock,
        emergency: bool = False,
        program: Program | None = None,
    ) -> None:
        self.study, self._conditions, self._clock, self._emergency = study, conditions, clock, emergency
        self.shed_limit_pu = study.outage_shed_limit_pu if emergency else study.shed_limit_pu
        self._shared = program
        self._build(circuits, [])

    def _build(self, circuits: Ints, contingencies: list[Outage]) -> None:
        self.program = self._shared or Program(self._clock)
        self.injections = Injections(self.program, self.study.grid, self._conditions)
        self.networks: list[Network] = []
        self.contingencies: list[Outage] = []
        self.losses: list[Losses] = []
        self._tie_breaks: list[TieBreak] = []
        self._nudge = np.zeros(0)
        self._interfaces: NetworkInterfaces | None = None
        self._add_objective()
        self._add_network(circuits, self._emergency, after_outage=False)
        self._cold = True
        self.solved = False
        for outage in contingencies:
            self.add_contingency(outage)

    def _add_objective(self) -> None:
        """`shed + penalty * spill`."""
        self.program.set_costs(self.injections.shed, float(self.shed_limit_pu < INF))
        self.program.set_costs(self.injections.spill, SPILL_PENALTY)
        self._set_nudge(_NUDGE)

    def _set_nudge(self, size: float) -> None:
        if self.study.grid.n_bus > LARGE_GRID and self.study.losses != "two_phase" and not self._shared:
            # Two unlimited units would trade without end.
            limited = np.all([np.isfinite(c.max_output_pu - c.min_output_pu) for c in self._conditions], axis=0)
            self._nudge = size * limited * np.random.default_rng(0).uniform(-1, 1, len(limited))
            self.program.set_costs(self.injections.output, self._nudge)

    @property
    def objective(self) -> float:
        nudged = self._nudge @ self.program.values[self.injections.output] if len(self._nudge) else 0.0
        return self.program.objective - float(nudged)

    @property
    def _threshold(self) -> float:
        """An objective above this means that the state is infeasible."""
        return TOLERANCE_PU + (self.shed_limit_pu if self.shed_limit_pu < INF else 0.0)

    def _add_network(self, circuits: Ints, emergency: bool, after_outage: bool) -> None:
        grid, balance = self.study.grid, self.injections.add_balance(after_outage, self.study.has_losses)
        network = Network(self.program, grid, balance, circuits, emergency, self.injections.shift)
        self.networks.append(network)
        if grid.interfaces and not (emergency or after_outage):
            self._interfaces = NetworkInterfaces(network, grid.interfaces)
            self._interfaces.update()
        network.follow(self.injections.condition)
        if self.study.losses == "consistent":
            self.losses.append(Losses(network))
        elif self.study.losses == "two_phase":
            self._tie_breaks.append(TieBreak(network, self.injections.condition.sheddable_pu.sum()))

    def add_contingency(self, outage: Outage) -> None:
        self.contingencies.append(outage)
        circuits = self.networks[0].circuits
        self._add_network(after(circuits, outage), applies(outage, circuits), after_outage=True)

    def set_state(self, condition: Condition, circuits: Ints, failed: tuple[int, ...] = ()) -> None:
        if not self._shared and is_cluttered(self.program, self.losses):
            self._build(circuits, self.contingencies)
        moved = condition is not self.injections.condition
        self.injections.set_condition(condition, failed)
        self.networks[0].set_circuits(circuits)
        for network, outage in zip(self.networks[1:], self.contingencies, strict=True):
            network.set_circuits(after(circuits, outage))
            network.set_emergency(applies(outage, circuits))
        if self._interfaces:
            self._interfaces.update()
        if moved:
            self.set_loads()

    def shortfall(self, exact: bool = False) -> float:
        """By how much the state misses feasibility, in pu: 0 if a dispatch exists.

        With losses, a clear miss is only estimated unless `exact`.
        """
        if len(self._nudge) and not self._nudge.any():  # lifted last time
            self._set_nudge(_NUDGE)
        missing = self._least_missing(self._threshold)
        if self.solved and missing and len(self._nudge) and (exact or missing < _NUDGED_SHED_PU):
            self._set_nudge(0.0)
            missing = self._least_missing(None if exact else self._threshold)
        elif self.solved and self.losses and exact and (missing or self.shed_limit_pu):
            missing = self._least_missing(None)
        return missing

    def _least_missing(self, enough: float | None) -> float:
        if self.solve(TOLERANCE_PU, enough):
            return self.missing()
        return 1.0 + float(self.injections.condition.sheddable_pu.sum())

    def missing(self) -> float:
        return self.unserved()

    def unserved(self) -> float:
        """What the last solution sheds beyond the limit, and spills."""
        values = self.program.values
        shed = max(values[self.injections.shed].sum() - self.shed_limit_pu, 0.0)
        missing = float(shed + values[self.injections.spill].sum())
        return missing if missing > TOLERANCE_PU else 0.0

    def solve(self, precision: float, enough: float | None = None) -> bool:
        """Minimise to within `precision`, or until it is clear on which side of `enough` the minimum lies."""
        if self._cold:
            self._start_from_power_flow()
        if self.losses:
            self.solved = LossIteration(self, self.losses).solve(precision, enough)
        elif self._tie_breaks:
            self.solved = self._solve_two_phase(precision)
        else:
            self.solved = self.solve_linear(precision)
        return self.solved

    def solve_linear(self, precision: float) -> bool:
        while self.program.solve():
            if not self.refine(precision, self.program.values):
                return True
        return False

    def refine(self, precision: float, values: Floats) -> bool:
        """Tighten whatever but the losses the LP only approximates. Says whether there was anything."""
        return any(len(network.forward) and network.direct_links(values) for network in self.networks)

    def _solve_two_phase(self, precision: float) -> bool:
        """The paper's estimate: solve without losses, add that solution's losses to the loads, and solve again."""
        for tie_break in self._tie_breaks:
            tie_break.update()
            tie_break.network.correction[:] = 0.0
        self.set_loads()
        if not self.solve_linear(precision):
            return False
        for network in self.networks:
            network.correction = self.program.values[network.flow] ** 2
        self.set_loads()
        return self.solve_linear(precision)

    def set_loads(self) -> None:
        for network in self.networks:
            network.set_load(self.injections.condition.load_pu)
            network.follow(self.injections.condition)

    def _start_from_power_flow(self) -> None:
        """Spare the simplex one pivot for each bus and corridor, and with losses, find first tangent points."""
        self._cold = False
        basic, binding = (np.concatenate(part) for part in zip(*(n.basic_start() for n in self.networks), strict=True))
        self.program.start_from(basic, self.program.rows_except(binding))
        if self.losses and self.program.solve():
            for losses in self.losses:
                losses.read(self.program.values)
                losses.move(np.flatnonzero(losses.network.curvature))

    def prices(self) -> Floats:
        """The objective's slope in each bus's load."""
        duals = self.program.duals
        return np.sum([duals[network.balance] for network in self.networks], axis=0)

    def dispatch(self) -> Dispatch:
        """The last solution."""
        grid, network = self.study.grid, self.networks[0]
        values = self.program.values if self.solved else np.zeros(self.program.n_columns)
        flow = network.branch_flows(values)
        loss = grid.branches.link_loss * np.abs(flow) * grid.branches.is_link
        if self.losses:
            loss += grid.branches.loss_factor * flow**2
        elif self._tie_breaks and self.solved:
            corridors, ac = network.corridors, network.corridors.ac
            loss[ac] = (
                corridors.curvature[ac] * network.correction[corridors.of_branch[ac]] * (network.circuits[ac] > 0)
            )
        shed, spill = self.injections.per_bus(values)
        return Dispatch(
            circuits=network.circuits.copy(),
            output_pu=values[self.injections.output],
            flow_pu=flow,
            loss_pu=loss,
            angle_rad=values[network.angle],
            shed_pu=shed,
            spill_pu=spill,
            price=np.full(grid.n_bus, np.nan),
            feasible=self.solved and max(shed.sum() - self.shed_limit_pu, 0) + spill.sum() <= 2 * TOLERANCE_PU,
            solved=self.solved,
            added_rad=np.subtract(*values[self.injections.shift]),
            rating=self.injections.condition.rating,
        )
