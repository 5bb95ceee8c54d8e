"""Benders cuts, the decomposition and the bounds by stage, against enumeration."""

from itertools import islice

import numpy as np
import pytest

from pp_tnep.model.clock import Clock
from pp_tnep.search import sizes
from pp_tnep.search.bounding import Bounding
from pp_tnep.search.evaluator import Evaluator
from pp_tnep.search.exact.bounds import plain_bound
from pp_tnep.search.exact.decomposition import Decomposition
from pp_tnep.search.hybrid import Hybrid
from pp_tnep.search.record import Record
from pp_tnep.search.settings import GeneticOptions
from tests.model.oracle import optimum, plans, random_study

KINDS = [(), ("odd branches", "must run"), ("links",), ("tolerance", "scenarios")]


def needy_study(features=(), losses="none", skip=0):
    """One whose load is served with everything built, but not with nothing."""
    studies = (random_study(seed, features, losses) for seed in range(200))
    limits = ((study, study.candidates.at_least[-1], study.candidates.at_most[-1]) for study in studies)
    needy = (
        study
        for study, least, most in limits
        if Evaluator(study).failure(study.n_stage - 1, least) and not Evaluator(study).failure(study.n_stage - 1, most)
    )
    return next(islice(needy, skip, None))


def learning(study, clock=None):
    evaluator = Evaluator(study, clock)
    evaluator.start_learning()
    return evaluator


def searching(study, learns=False):
    clock = Clock()
    search = Hybrid(
        learning(study, clock) if learns else Evaluator(study, clock),
        Record(clock),
        GeneticOptions(),
        np.random.default_rng(0),
    )
    search.record.lower_bound = plain_bound(study)
    search.cbga.admit(study.candidates.at_most.astype(np.int64))  # a poor plan, so that the bound has work to do
    return search


@pytest.mark.parametrize("losses", ["none", "consistent"])
@pytest.mark.parametrize("features", KINDS)
def test_no_cut_refuses_a_plan_that_holds(features, losses):
    study = needy_study(features, losses)
    evaluator, every = learning(study), [plan[0] for _, plan in plans(study)]
    holding = [built for built in every if not Evaluator(study).failure(0, built)]
    for built in every:
        evaluator.failure(0, built)
    assert holding
    assert evaluator.pool.cuts
    assert max(cut.missing(built) for cut in evaluator.pool.cuts for built in holding) < 1e-6
    cheap = [built for built in holding if study.candidates.cost @ built <= 120]
    shorter = [cut.within(study.candidates.cost, 120, 0.5) for cut in evaluator.pool.cuts]
    assert all(cut.missing(built) < 1e-6 for cut in shorter for built in cheap)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("features", [*KINDS, ("stages",), ("budget",)])
def test_the_decomposition_proves_the_optimum(features, seed, monkeypatch):
    monkeypatch.setattr(sizes, "LARGE_GRID", 0)
    study = needy_study(features, skip=seed)
    search = searching(study, learns=True)
    Decomposition(search.brancher, search.cbga).run()
    assert search.record.proved
    assert search.record.objective == pytest.approx(optimum(study))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("features", [(), ("stages",), ("stages", "priced"), ("stages", "projects")])
def test_a_narrowed_bound_stays_under_the_optimum(features, seed):
    study = needy_study(features, skip=seed)
    search = searching(study)
    Bounding(search).narrow(0.15, np.inf)
    right = optimum(study)
    assert search.record.lower_bound <= right * (1 + 1e-6)
    assert search.record.lower_bound > 0
