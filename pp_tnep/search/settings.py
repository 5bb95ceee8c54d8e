"""What goes into a search, and what comes out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from ..model.operation.assessment import Assessment
from ..model.problem.grid import Floats
from ..model.problem.study import Plan

Method = Literal["auto", "cbga", "vgch", "milp"]
StopReason = Literal["proved", "gap", "stalled", "iterations", "constructed", "time_limit", "interrupted"]


@dataclass(frozen=True, kw_only=True)
class GeneticOptions:
    """The control parameters of the Chu-Beasley genetic algorithm, with the paper's symbols.

    Attributes:
        population: individuals in the population.
        tournament: individuals in each parent's tournament (k_ts).
        mutation_rate: the share of genes that a mutation changes, at least one (k_tm).
        diversity: the share of candidates in which a newcomer must differ from every individual (k_td).
        max_iterations: children bred at most (k_max).
        stall_iterations: children bred without a better plan before the search ends; None lets the method choose.
    """

    population: int = 20
    tournament: int = 3
    mutation_rate: float = 0.05
    diversity: float = 0.02
    max_iterations: int = 10_000
    stall_iterations: int | None = None


@dataclass(frozen=True)
class Milestone:
    """The search at one moment. `objective` is inf until a feasible plan is known."""

    seconds: float
    lp_solves: int
    objective: float
    lower_bound: float
    step: str
    verified: float | None = None  # while a plan is being verified: the share of the states that is done


@dataclass(frozen=True, kw_only=True)
class Settings:
    method: Method = "auto"
    genetic: GeneticOptions = field(default_factory=GeneticOptions)
    seed: int = 0
    seconds: float = float("inf")  # for the search and its final verification
    gap: float = 0.0  # relative; a plan within it ends the search
    persists: bool = False  # go on until the time ends or that gap is reached, even if little is to be gained
    workers: int = 1
    first_plan_only: bool = False  # end the regional search with its first plan
    brief: bool = False  # the plan is only a start for a further check, so "auto" does not go on to a proof
    starts: tuple[Plan, ...] = ()  # they need not be feasible. If the first is, no dearer plan is returned.
    on_progress: Callable[[Milestone], None] | None = None  # called a few times a second
    on_plan: Callable[[Outcome], None] | None = None  # called now and then, with the best plan so far


@dataclass(frozen=True, eq=False)
class Outcome:
    best: Assessment  # verified afresh; if it is not feasible, it is the plan found that falls least short
    lower_bound: float  # on the objective of every feasible plan; inf if it is proved that there is none
    optimal: bool
    stop_reason: StopReason
    alternatives: tuple[tuple[Plan, float], ...]  # other feasible plans with their objectives, best first
    history: tuple[Milestone, ...]  # each gain in the objective or the bound
    lp_solves: int
    seconds_to_best: float
    copper_plate: float = 0.0  # the cost of operation if the grid had no limits
    check_seconds: float = 0.0  # what verifying one plan took
    over_budget: Floats | None = None  # by stage, what a plan spends that holds in all else, if `best` is not feasible
