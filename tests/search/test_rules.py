"""Ratings, interfaces, outage groups, shifters and batteries, alone and mixed, against enumeration."""

from dataclasses import replace

import numpy as np
import pytest

from pp_tnep.model.operation.verification import assess
from pp_tnep.search import sizes, solve
from pp_tnep.search.settings import GeneticOptions, Settings
from tests.model.oracle import optimum, plans
from tests.model.plain_lp import stage_cost
from tests.model.rules import RULES, ruled_study

_QUICK = GeneticOptions(population=4, stall_iterations=4)


def drawn(seed, losses="none"):
    """The first seeds take one rule each, and the later ones several, with other features."""
    rng = np.random.default_rng(seed)
    rules = [
        rule for k, rule in enumerate(RULES) if k == seed % len(RULES) or (seed >= len(RULES) and rng.random() < 0.3)
    ]
    features = [feature for feature in ("stages", "scenarios", "n-1", "priced") if rng.random() < 0.3]
    study = ruled_study(seed, rules, features, losses)
    units = study.grid.units  # the oracle knows linear prices only
    linear = {name: getattr(units, name)[:0] for name in ("piece_unit", "piece_slope", "piece_intercept")}
    grid = replace(study.grid, units=replace(units, **linear))
    return replace(study, grid=grid, prices=replace(study.prices, curtailment=0.0))


@pytest.mark.parametrize("seed", [*range(10), 20])
def test_the_plan_is_the_optimum_and_the_bound_holds(seed, monkeypatch):
    study = drawn(seed)
    if seed % 3 == 1:  # as on a large grid
        monkeypatch.setattr(sizes, "LARGE_GRID", 0)
    outcome, right = solve(study, Settings(method="milp", genetic=_QUICK)), optimum(study, stage_cost)
    assert outcome.best.feasible == (right < np.inf)
    assert outcome.lower_bound == pytest.approx(right, rel=1e-5)
    assert not outcome.best.feasible or outcome.best.objective == pytest.approx(right, rel=1e-5)


@pytest.mark.parametrize("seed", range(14))
def test_power_flows_give_the_verdicts_of_the_plain_lp(seed, monkeypatch):
    study = replace(drawn(seed), exhaustive=False)
    every = [plan for _, plan in plans(study)]
    for plan in every[:: -max(len(every) // 4, 1)]:
        right = sum(stage_cost(study, stage, built) for stage, built in enumerate(plan))
        found = assess(study, plan)
        assert found.feasible == (right < np.inf)
        assert not found.feasible or found.objective - found.investment == pytest.approx(right, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("seed", range(7, 10))
def test_with_losses_the_bound_stays_under_every_plan_that_holds(seed):
    study = drawn(seed, "consistent")
    outcome = solve(study, Settings(genetic=_QUICK))
    cheaper = [plan for investment, plan in plans(study) if investment < outcome.lower_bound]
    for found in (assess(study, plan) for plan in cheaper[:: -max(len(cheaper) // 6, 1)]):
        assert not found.feasible or found.objective >= outcome.lower_bound * (1 - 1e-4)
    assert outcome.best.feasible or outcome.lower_bound > 0
