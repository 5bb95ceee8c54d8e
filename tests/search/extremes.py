"""Random studies whose costs, prices, ratings and reactances span many orders of magnitude, and a judge of claims."""

from dataclasses import replace
from typing import NamedTuple
from unittest import mock

import numpy as np

from pp_tnep.model.clock import Clock
from pp_tnep.model.problem.grid import LARGE_GRID
from pp_tnep.model.problem.study import Prices
from pp_tnep.search import sizes, solve
from pp_tnep.search.evaluator import Evaluator
from pp_tnep.search.exact import branching
from pp_tnep.search.exact.bounds import plain_bound
from pp_tnep.search.finalists import conclude
from pp_tnep.search.genetic.vgch import Vgch
from pp_tnep.search.record import Record
from pp_tnep.search.settings import GeneticOptions, Settings
from pp_tnep.search.twins import Twins
from tests.model.cycle_oracle import best_cost, plan_cost
from tests.model.oracle import FEATURES, random_study

METHODS = (
    "auto", "milp", "cbga", "vgch", "branching alone", "branching from a poor plan", "branching as on a large grid",
    "branching to a gap", "decomposition",
)  # fmt: skip
_QUICK = GeneticOptions(population=4, stall_iterations=4)


def extreme_study(seed):
    rng = np.random.default_rng([seed, 1])

    def factors(count, low, high):
        """All near 1, or a few outliers, or all over the range of exponents."""
        return 10 ** (rng.uniform(low, high, count) * (rng.random(count) < rng.choice([0, 0.25, 0.25, 1])))

    features = [feature for feature in FEATURES if rng.random() < 0.22]
    study = random_study(seed, features, losses="consistent" if rng.random() < 0.3 else "none")
    branches, units, candidates = study.grid.branches, study.grid.units, study.candidates
    power, currency = 10 ** (rng.uniform(-2, 2) * (rng.random() < 0.5)), 10.0 ** rng.integers(-9, 10)

    # Resistances only fall, so that losses stay a small part of the flow.
    x, rating = factors(len(branches), -5, 2), power * factors(len(branches), *rng.choice([(-3, 7), (0, 7), (0, 2)]))
    x[rng.integers(len(x))] *= -0.3 if rng.random() < 0.1 else 1
    limits = ("min_flow_pu", "max_flow_pu", "emergency_min_pu", "emergency_max_pu")
    branches = replace(
        branches,
        x_pu=branches.x_pu * x / power,
        r_pu=branches.r_pu * np.minimum(np.abs(x), 1) / power,
        **{name: getattr(branches, name) * rating for name in limits},
    )

    cost = candidates.cost * factors(len(candidates), -6, 12)
    cost = (10 ** np.rint(np.log10(cost)) if rng.random() < 0.3 else cost) * currency
    price = currency / power * 10 ** (rng.uniform(-6, 6) * (rng.random() < 0.5)) * factors(8, -6, 9)
    units = replace(
        units,
        linear=units.linear * price[:3],
        quadratic=units.linear * price[3] / power * (np.arange(3) == 0) * (rng.random() < 0.3),
        piece_slope=units.piece_slope * price[4],
        piece_intercept=units.piece_intercept * price[4] * power,
    )
    prices = Prices(
        losses=30 * price[5] * (rng.random() < 0.3 and study.losses != "none"),
        shed=study.prices.shed * price[6],
        curtailment=study.prices.curtailment * price[7],
    )

    # External grids: none, one, or two that may trade without limit.
    endless = np.where(np.arange(3) < rng.choice([0, 0, 0, 1, 2]), np.inf, 0)
    takes = 0 if study.prices_operation else endless
    conditions = tuple(
        replace(
            condition,
            load_pu=condition.load_pu * power,
            sheddable_pu=condition.sheddable_pu * power,
            min_output_pu=condition.min_output_pu * power - takes,
            max_output_pu=condition.max_output_pu * power + endless,
        )
        for condition in study.conditions
    )
    budgets = study.budgets * np.median(cost) / 30

    # A free candidate; fixed costs, or subsidies that make the objective negative.
    cost[rng.integers(len(cost))] *= rng.random() > 0.1
    if study.prices_operation and rng.random() < 0.3:
        units = replace(units, constant=np.full(3, rng.choice([-1, 1]) * currency * 10 ** rng.uniform(0, 5)))
    return replace(
        study,
        grid=replace(study.grid, branches=branches, units=units),
        candidates=replace(candidates, cost=cost),
        budgets=budgets,
        conditions=conditions,
        prices=prices,
        shed_limit_pu=study.shed_limit_pu * power,
        outage_shed_limit_pu=study.outage_shed_limit_pu * power,
    )


def _branch(study, method):
    """On grids this small the heuristics find the optimum, which would hide a proof that cuts it off."""
    clock = Clock()
    evaluator, record = Evaluator(study, clock), Record(clock)
    record.lower_bound = plain_bound(study)
    if "poor" in method:
        record.offer(study.candidates.at_most, evaluator.score(study.candidates.at_most))
    with mock.patch.object(branching, "LARGE_GRID", 0 if "large" in method else LARGE_GRID):
        brancher = branching.Brancher(Vgch(evaluator), record, admit=lambda _: None)
    brancher.relax()
    brancher.prove(gap=0.2 * ("gap" in method))
    reason = "proved" if record.proved else "stalled"
    return conclude(study, Twins(study), record, study.candidates.at_least, reason, clock, np.inf, 1)


class Judgement(NamedTuple):
    method: str
    proved: bool
    wrong: list[str]  # the claims that enumeration refutes


def judge(seed):
    study, method = extreme_study(seed), METHODS[seed % len(METHODS)]
    if method.startswith("branching"):
        outcome = _branch(study, method)
    elif method == "decomposition":
        with mock.patch.object(sizes, "LARGE_GRID", 0):
            outcome = solve(study, Settings(seed=seed, genetic=_QUICK))
    else:
        outcome = solve(study, Settings(method=method, seed=seed, genetic=_QUICK))
    # What the manual promises: 0.01 MW where losses count, else the solver's noise.
    feasible_pu, priced_pu = (3e-6, 1e-8) if study.losses == "none" else (1e-4, 1e-4)

    hours = sum(condition.hours for condition in study.conditions)

    def margin(cost):
        return 2e-6 * abs(cost.value) + priced_pu * cost.slope + 1e-5 * study.prices.losses * hours

    best, found, wrong = best_cost(study), outcome.best, []
    if outcome.lower_bound > best.value + margin(best):
        wrong.append(f"bound {outcome.lower_bound:.9g} above the optimum {best.value:.9g}")
    if outcome.optimal and found.objective > best.value + margin(best):
        wrong.append(f"{found.objective:.9g} called optimal, but {best.value:.9g} can be had")
    if found.feasible:
        own = plan_cost(study, found.plan)
        if own.value == np.inf and plan_cost(study, found.plan, feasible_pu).value == np.inf:
            wrong.append("an infeasible plan called feasible")
        elif own.value < np.inf and own.attained and abs(found.objective - own.value) > margin(own):
            wrong.append(f"a plan of cost {own.value:.9g} said to cost {found.objective:.9g}")
    return Judgement(method, outcome.stop_reason == "proved", wrong)
