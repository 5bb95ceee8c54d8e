"""The shared first stage against enumeration."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from pp_tnep.search.futures import hedge
from pp_tnep.search.settings import GeneticOptions, Settings
from tests.model.oracle import plans
from tests.model.plain_lp import stage_cost
from tests.model.rules import RULES, ruled_study

_QUICK = Settings(method="milp", genetic=GeneticOptions(population=2, stall_iterations=1))
_WEIGHTS = np.array([0.7, 0.3])


def _stressed(study, rng):
    """With other loads, if possible such that the first stage must build and the last can be served."""
    for _ in range(25):
        scale = rng.uniform(0.3, 2.2, study.grid.n_bus)
        future = replace(study, conditions=tuple(replace(c, load_pu=c.load_pu * scale) for c in study.conditions))
        nothing, everything = study.candidates.at_least[0], study.candidates.at_most[1]
        if stage_cost(future, 0, nothing) == np.inf and stage_cost(future, 1, everything) < np.inf:
            break
    return future


@cache
def drawn(seed):
    """Two futures whose loads lie at other buses, and the cost in each of every first stage that serves both."""
    rng = np.random.default_rng(seed)
    study = ruled_study(seed, [RULES[seed % len(RULES)]] * (seed % 3 > 0), ["stages", *["budget"] * (seed % 4 == 1)])
    at_most = np.minimum(study.candidates.at_most, np.maximum(study.candidates.at_least[-1], 1))
    study = replace(study, candidates=replace(study.candidates, at_most=at_most))
    studies, tables = [], []
    for _ in _WEIGHTS:
        future = _stressed(study, rng)
        operation, table = cache(lambda stage, built, f=future: stage_cost(f, stage, np.array(built))), {}
        for total, plan in plans(future):
            if total < table.get(first := tuple(plan[0]), np.inf) and operation(0, first) < np.inf:
                total += sum(operation(stage, tuple(built)) for stage, built in enumerate(plan))
                table[first] = min(total, table.get(first, np.inf))
        studies.append(future)
        tables.append(table)
    own = np.array([min(table.values(), default=np.inf) for table in tables])
    return studies, own, {first: np.array([t.get(first, np.inf) for t in tables]) for first in tables[0]}


def check(seed, criterion, settings=_QUICK, max_nodes=500):
    studies, own, costs = drawn(seed)
    values = {
        first: cost @ _WEIGHTS if criterion == "expected" else (cost - own).max()
        for first, cost in costs.items()
        if np.isfinite(cost).all()
    }
    best, found = min(values.values(), default=np.inf), hedge(studies, _WEIGHTS, criterion, settings, max_nodes)
    assert found.lower_bound <= best + 1e-4
    assert all(outcome.best.feasible for outcome in found.shared)
    assert len({tuple(outcome.best.plan[0]) for outcome in found.shared}) <= 1
    if found.optimal:
        assert found.objective == pytest.approx(best, abs=1e-4)
        assert values[tuple(found.shared[0].best.plan[0])] == pytest.approx(best, abs=1e-4)
    return found, best


@pytest.mark.parametrize(("seed", "criterion"), [(28, "expected"), (28, "regret"), (33, "regret")])
def test_the_first_stage_is_the_optimum(seed, criterion):
    found, best = check(seed, criterion)
    assert found.optimal if best < np.inf else found.lower_bound == np.inf
    costs = drawn(seed)[2]
    for own, row in zip(found.alone, found.costs, strict=True) if found.shared else ():
        assert row == pytest.approx(costs.get(tuple(own.best.plan[0]), row), abs=1e-4)


def test_a_search_cut_short_keeps_a_valid_bound():
    assert check(28, "expected", max_nodes=1)[0].stop_reason == "iterations"
    check(28, "regret", Settings(method="vgch"))
    assert not check(28, "regret", replace(_QUICK, seconds=0.0))[0].optimal
