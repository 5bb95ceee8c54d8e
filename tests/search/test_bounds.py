"""Benders cuts, the decomposition and the bounds by stage, against enumeration."""

from itertools import islice

import numpy as np
import pandapower as pp
import pytest

import pp_tnep
from pp_tnep.model.clock import Clock
from pp_tnep.model.expansion.cut import Cut
from pp_tnep.options import StudyOptions
from pp_tnep.search import sizes
from pp_tnep.search.bounding import Bounding
from pp_tnep.search.evaluator import Evaluator
from pp_tnep.search.exact.bounds import plain_bound
from pp_tnep.search.exact.decomposition import Decomposition
from pp_tnep.search.hybrid import Hybrid
from pp_tnep.search.record import Record
from pp_tnep.search.settings import GeneticOptions
from pp_tnep.tables.reading.formulation import formulate
from tests.model.oracle import optimum, plans, random_study

from .cuts import fresh_search, judge_cuts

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
    assert np.array_equal([built for built in every if not evaluator.failure(0, built)], holding)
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


@pytest.mark.parametrize("seed", [7, 15, 17, 20, 21, 29, 37, 41, 49, 56, 74, 79, 84, 100])
def test_cuts_against_fractional_plans_hold_for_every_plan(seed):
    assert judge_cuts(seed, rounds=3)[1] == []


def test_a_cut_is_rounded_to_whole_circuits():
    """Each circuit gives 0.7 of what is lacking, so it takes two, of either candidate."""
    cut = Cut(0, np.arange(2), np.array([[0, 0.7, 1]] * 2), np.zeros(2), np.full(2, 2), 1.0).rounded(0.7)
    assert [cut.missing(np.array(built)) for built in ([1, 0], [1, 1], [0, 2])] == pytest.approx([0.5, 0, 0])


def test_a_new_circuit_carries_what_the_old_one_beside_it_does():
    """Of two ways, the direct line is overloaded. A cheap circuit on the other could take any flow within its rating,
    and so all of the excess, but for the voltage law: beside a short line, it draws next to nothing there.
    """
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 380.0)
    pp.create_ext_grid(net, 0)
    pp.create_load(net, 1, 300.0)
    pp.create_lines_from_parameters(net, [0, 0, 2], [1, 2, 1], [50.0, 50.0, 5.0], 0.0, 0.25, 0.0, [0.2, 1.0, 1.0])
    for start, cost, km, i_ka in ((0, 50.0, 50.0, 0.2), (2, 1.0, 5.0, 1.0)):
        data = {"length_km": km, "r_ohm_per_km": 0.0, "x_ohm_per_km": 0.25, "max_i_ka": i_ka, "max_circuits": 1}
        pp_tnep.create_candidate(net, start, 1, cost, **data)
    study = formulate(net, None, StudyOptions(losses=False, redispatch=False)).study
    search = fresh_search(study)
    search.cutting.run(1)
    assert search.result.lower_bound < 1.01
    search.cutting.run()
    assert 25 < search.result.lower_bound <= 50
