"""What a plan does in each operating state."""

from __future__ import annotations

from dataclasses import dataclass

from ..problem.corridors import Corridors
from ..problem.grid import Floats, Ints
from ..problem.study import Plan
from .ledger import Ledger


@dataclass(frozen=True, eq=False)
class Dispatch:
    """One operating state, solved."""

    circuits: Ints  # per branch, in service in this state
    output_pu: Floats  # per unit
    flow_pu: Floats  # per branch, on one circuit; 0 without circuits
    loss_pu: Floats  # per branch, on one circuit; a link's loss is counted under every loss model
    angle_rad: Floats  # per bus, up to a constant in each island
    shed_pu: Floats  # per bus
    spill_pu: Floats  # per bus: generation that may not be lowered and cannot be delivered
    price: Floats  # per bus: what an hour of 1 pu more load costs; NaN unless operation is priced
    feasible: bool
    solved: bool = True  # False if no shedding or spilling keeps the flows within limits; the arrays are then zero
    added_rad: Floats | None = None  # per shifter
    rating: Floats | None = None  # that of its condition

    def corridor_flows(self, corridors: Corridors) -> Floats:
        return corridors.flows(self.angle_rad, self.added_rad)


@dataclass(frozen=True, eq=False)
class OutageResult:
    """An outage that the plan fails, or that it survives only at a limit or by redispatch."""

    condition: int
    outage: int
    dispatch: Dispatch | None  # None for a failure whose shedding was not worked out

    @property
    def feasible(self) -> bool:
        return self.dispatch is not None and self.dispatch.feasible


@dataclass(frozen=True, eq=False)
class Assessment:
    """A plan, verified on freshly built models. Costs are discounted, in the candidates' currency."""

    plan: Plan
    feasible: bool  # every state is; budgets and the rules between candidates are not looked at
    dispatches: dict[int, Dispatch]  # by condition, the intact state: of each, or of a few in a long study
    outages: tuple[OutageResult, ...]  # in a long study, only each failed outage's worst condition in each stage
    ledger: Ledger
    investment: float
    generation_cost: float
    loss_cost: float
    shed_cost: float
    curtailment_cost: float
    lp_solves: int
    stored: tuple[Floats, Floats] | None = None  # conditions x stores: the output, and the energy after it

    @property
    def objective(self) -> float:
        return self.investment + self.generation_cost + self.loss_cost + self.shed_cost + self.curtailment_cost
