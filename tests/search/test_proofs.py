"""Status, bound and cost are true whatever the sizes of the numbers."""

import numpy as np
import pandas as pd
import pytest

import pp_tnep
from pp_tnep.model.clock import Clock
from pp_tnep.model.solver import Basis, Matrix, Simplex
from tests.search.extremes import judge


@pytest.mark.parametrize("seed", [*range(21, 31), 296, 859])
def test_no_claim_is_refuted_by_enumeration(seed):
    """`benchmarks/proofs.py` runs thousands. The last two have unlimited trade and a steep quadratic cost."""
    assert judge(seed).wrong == []


def proved(net, candidates=None, **options):
    result = pp_tnep.plan(net, candidates, **{"losses": False} | options).res_tnep
    assert result["status"] == "optimal"
    assert result["lower_bound"] == pytest.approx(result["objective"], rel=1e-6)
    return result["objective"]


def test_a_tiny_unit_of_cost_with_candidates_forbidden_by_a_huge_one():
    net, unit = pp_tnep.cases.garver6(), 1e-9
    offers = pd.concat([net.tnep_candidate.assign(cost=1e10), net.tnep_candidate], ignore_index=True)
    assert proved(net, offers.assign(cost=offers["cost"] * unit)) == pytest.approx(110 * unit, rel=1e-9)


def test_a_price_on_shedding_does_not_hide_the_investment():
    assert proved(pp_tnep.cases.garver6(), costs=pp_tnep.Costs(shed_per_mwh=1e4)) == pytest.approx(110)


def test_shedding_right_up_to_the_tolerance_where_that_pays():
    costs = pp_tnep.Costs(shed_per_mwh=1e-9, losses_per_mwh=1.0)
    result = pp_tnep.evaluate(pp_tnep.cases.garver6(), None, {8: 3, 10: 2, 13: 3}, costs=costs, shed_tolerance_mw=20)
    assert result.res_tnep["status"] == "feasible"
    assert result.res_tnep["shed_mw"] == pytest.approx(20, abs=1e-4)


def test_an_lp_that_the_solver_refuses_has_no_optimum():
    """Losses that run away give such coefficients. Their step then counts as failed."""
    one, matrix = np.ones(1), Matrix(np.array([0, 1]), np.zeros(1, int), np.full(1, 2e15))
    assert Simplex(Clock()).solve(one, (0 * one, one), matrix, (one, one), Basis(one < 0, one > 0)) is None
