"""Starts, near-optimal ranges, the closest plan within a budget, and plans with nothing to spare, by enumeration."""

from dataclasses import replace

import numpy as np
import pytest

from pp_tnep.model.operation.verification import assess
from pp_tnep.search import keeper, rationing, rules, sizes, solve, steps
from pp_tnep.search.evaluator import Evaluator
from pp_tnep.search.ranges import Ranges
from pp_tnep.search.settings import GeneticOptions, Settings
from tests.model.oracle import FEATURES, plans, random_study, stage_cost
from tests.model.years import holds, random_year

QUICK = GeneticOptions(population=3, stall_iterations=2)


def drawn(seed):
    rng = np.random.default_rng(seed)
    return random_study(seed, [each for each in FEATURES if rng.random() < 0.25])


def objectives(study, ceiling=np.inf):
    """Of every plan that holds and invests no more than that, by the plain LP."""
    known, found = {}, []
    for total, plan in (entry for entry in plans(study) if entry[0] <= ceiling):
        for stage, built in enumerate(plan):
            if (key := (stage, built.tobytes())) not in known:
                known[key] = stage_cost(study, stage, built)
            total += known[key]
        found += [(total, plan)] * bool(total < np.inf)
    return found


@pytest.mark.parametrize("seed", [0, 5, 7, 10, 15, 17, 18, 21, 23])
def test_the_ranges_are_those_of_enumeration(seed):
    study = drawn(seed)
    best, slack = solve(study, Settings(method="vgch")).best, 0.37 if seed % 2 else 0.11
    ranges = Ranges(study, best.plan, best.objective, slack, is_optimal=False)
    ranges.explore([], np.inf, 1, lambda _: None)
    every = objectives(study, (1 + slack) * best.objective)
    least = min(objective for objective, _ in every)
    near = np.array([plan[-1] for objective, plan in every if objective <= (1 + slack) * least + 1e-9])
    assert ranges.proved.all() and ranges.objective == pytest.approx(least, rel=1e-6)
    assert np.array_equal(ranges.limits(), [near.min(axis=0), near.max(axis=0)])


@pytest.mark.parametrize(("seed", "fixed"), [(0, True), (4, False), (4, True)])
def test_ranges_that_are_only_found_lie_within_the_true_ones_and_are_not_called_proved(seed, fixed, monkeypatch):
    study = random_year(seed, fixed=fixed, n_step=8)
    study = replace(study, outages=study.outages[:-2])
    best = solve(study, Settings(method="milp", genetic=QUICK)).best
    monkeypatch.setattr(sizes, "milp_can_bound", lambda _: False)
    ranges, evaluator = Ranges(study, best.plan, best.objective, 0.5, is_optimal=False), Evaluator(study)
    ranges.explore([], np.inf, 1, lambda _: None)
    near = [plan for cost, plan in plans(study) if cost <= ranges.ceiling and evaluator.score(plan).feasible]
    assert {rules.key(plan) for plan in ranges.plans} <= {rules.key(plan) for plan in near}
    assert ranges.examined.all() and not ranges.proved.any()
    assert len(ranges.plans) > 1


@pytest.mark.parametrize("method", ["auto", "vgch", "cbga"])
@pytest.mark.parametrize("seed", range(3))
def test_no_plan_is_dearer_than_a_start_that_holds_however_short_the_time(seed, method):
    study = random_study(seed, ["stages", "priced", "n-1"][: seed + 1])
    best = solve(study, Settings(method="milp", genetic=QUICK)).best
    for seconds in (0.0, np.inf):
        found = solve(study, Settings(method=method, genetic=QUICK, seconds=seconds, starts=(best.plan,))).best
        assert found.feasible == best.feasible
        assert not best.feasible or found.objective <= best.objective * (1 + 1e-9)


@pytest.mark.parametrize("fixed", [True, False])
@pytest.mark.parametrize("seed", [1, 4, 6, 7])
def test_no_circuit_can_be_dropped(seed, fixed, monkeypatch):
    """Even from a plan of everything that no other step improves."""
    study = random_year(seed, fixed=fixed, n_step=8, losses="consistent" if seed == 7 else "none")
    study = replace(study, outages=study.outages[:-2])
    monkeypatch.setattr(sizes, "FEW_CANDIDATES", 0 if seed % 2 else 25)
    monkeypatch.setitem(steps.STEPS, "auto", (steps._TAKING_UP, steps._DROPPING))
    found = solve(study, Settings(starts=(study.candidates.at_most,))).best
    assert found.feasible and found.plan.any()
    for k in np.flatnonzero(found.plan[0]):
        assert not assess(study, found.plan - (np.arange(found.plan.size) == k)).feasible


@pytest.mark.parametrize("enumerates", [True, False])
@pytest.mark.parametrize(("seed", "fixed"), [(0, True), (4, False), (4, True), (6, False), (7, True)])
def test_the_closest_plan_leaves_the_fewest_hours_that_the_budget_allows(seed, fixed, enumerates, monkeypatch):
    study = random_year(seed, fixed=fixed, n_step=8)
    study = replace(study, outages=study.outages[:-2])
    best = solve(study, Settings(method="milp", genetic=QUICK)).best
    study = replace(study, budgets=np.array([0.8 * best.investment]))
    monkeypatch.setattr(rationing, "_FEW_PLANS", 1000 * enumerates)
    outcome = solve(study, Settings(genetic=QUICK))
    left = [study.durations @ ~assess(study, plan).ledger.secure for _, plan in plans(study)]
    assert not outcome.best.feasible and study.investment(outcome.best.plan) <= study.budgets[0]
    assert study.durations @ ~outcome.best.ledger.secure == pytest.approx(min(left))


def test_plans_are_handed_over_verified_and_each_is_better(monkeypatch):
    monkeypatch.setattr(keeper, "_FIRST_S", 0.0)
    monkeypatch.setattr(keeper, "_PAUSE", 0.0)
    monkeypatch.setattr(keeper, "_CHECKS", 0.0)
    monkeypatch.setattr("pp_tnep.search.record._REPORT_EVERY_S", 0.0)
    study, handed = random_year(1, fixed=False), []
    study = replace(study, outages=study.outages[:-2])
    settings = Settings(genetic=QUICK, starts=(study.candidates.at_most,), on_plan=handed.append)
    final = solve(study, settings).best
    costs = [outcome.best.objective for outcome in handed]
    assert len(costs) > 1 and (np.diff(costs) < 0).all() and costs[-1] >= final.objective
    for outcome in handed:
        circuits = study.circuits(outcome.best.plan[0])
        assert outcome.stop_reason == "interrupted" and all(holds(study, each, circuits) for each in study.conditions)
