"""What a plan does in each operating state."""

from __future__ import annotations

from dataclasses import dataclass

from ..problem.dispatch import Dispatch
from ..problem.grid import Floats
from ..problem.study import Plan
from .ledger import Ledger
from .meter import Readings


@dataclass(frozen=True, eq=False)
class OutageResult:
    """An outage that the plan fails, or that it survives only at a limit or by redispatch."""

    condition: int
    outage: int
    dispatch: Dispatch | None  # None for a failure whose shedding was not worked out
    excess_pu: float = 0.0  # in a long study, about how badly it fails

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
    settings: Floats | None  # conditions x `Controls`; None where the schedules leave no choice
    stored: tuple[Floats, Floats] | None = None  # conditions x stores: the output, and the energy after it
    readings: Readings | None = None  # of a meter, if one was given

    @property
    def objective(self) -> float:
        return self.investment + self.generation_cost + self.loss_cost + self.shed_cost + self.curtailment_cost
