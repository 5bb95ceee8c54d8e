"""A plan can be operated as it says: with links under preventive N-1, a limit on redispatch, and heavy losses."""

import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import pp_tnep
from pp_tnep import Costs, OutageOptions

from .nets import buses, line, offer


def two_circuits(rating_mw):
    """100 MW behind two like circuits. A third costs 50."""
    net = buses(2)
    pp.create_ext_grid(net, 0, min_p_mw=0.0, max_p_mw=500.0)
    pp.create_load(net, 1, p_mw=100.0)
    line(net, 0, 1, rating_mw, parallel=2)
    offer(net, 0, 1, 50.0, rating_mw)
    return net


def iceland(factor):
    net = pn.iceland()
    net.load[["p_mw", "q_mvar"]] *= factor
    return net


def test_a_limit_on_redispatch_allows_tolerated_shedding_after_the_outage_alone():
    """After an outage 5 of the tolerated 10 MW are shed, at no price. The infeed falls by 5 of 1000 MW."""
    net = two_circuits(95.0)
    study = {"losses": False, "costs": Costs(shed_per_mwh=100.0, hours=1.0), "shed_tolerance_mw": 10.0}
    assert pp_tnep.plan(net, n_minus_1=True, **study).res_tnep["objective"] == pytest.approx(0.0, abs=1e-3)

    result = pp_tnep.plan(net, n_minus_1=OutageOptions(redispatch_limit_mw=1000.0), **study).res_tnep
    assert result["lower_bound"] <= 1e-3
    assert result["objective"] == pytest.approx(0.0, abs=1e-3)


@pytest.mark.parametrize("rule", [{"preventive": True}, {"redispatch_limit_mw": 5.0}], ids=["preventive", "limit"])
def test_units_across_an_hvdc_link_keep_their_dispatch_after_an_outage(rule):
    """A town takes 100 MW over two circuits of 60 MW, and over a lossless link from a plant in another AC island.

    To survive the loss of a circuit that plant must give 40 MW, and to survive the loss of the link it must give none.
    No dispatch is within 5 MW of both, so the third circuit is needed. There are no losses for any unit to take up.
    """
    net = two_circuits(60.0)
    overseas = pp.create_bus(net, vn_kv=230.0)
    pp.create_gen(net, overseas, p_mw=0.0, min_p_mw=0.0, max_p_mw=100.0)
    pp.create_dcline(net, overseas, 1, 0.0, 0.0, 0.0, 1.0, 1.0, max_p_mw=100.0)
    study = {"losses": False, "n_minus_1": OutageOptions(**rule)}

    found = (
        pp_tnep.evaluate(net, None, {}, **study).res_tnep["status"],
        pp_tnep.plan(net, **study).res_tnep["objective"],
    )
    assert found == ("infeasible", pytest.approx(50.0))


def test_the_peak_loadings_are_those_of_the_planned_flows():
    """The report's map and its table of branches show these peaks, and its chart shows the flows."""
    result = pp_tnep.plan(pp_tnep.cases.ieee24())
    peaks = result.res_tnep_loading["loading_percent"]
    assert peaks.max() == pytest.approx(result.res_tnep_flow["loading_percent"].max(), abs=0.01)
    assert peaks.max() < 100.01


@pytest.mark.parametrize("factor", [1.1, 1.4])
def test_a_grid_that_holds_without_redispatch_holds_with_it(factor):
    net, nothing = iceland(factor), pd.DataFrame(columns=["from_bus", "to_bus", "cost"])
    fixed = pp_tnep.evaluate(net, nothing, {}, redispatch=False)
    assert fixed.res_tnep["status"] == "feasible" and fixed.res_tnep_state["max_loading_percent"].max() < 10
    assert pp_tnep.evaluate(net, nothing, {}).res_tnep["status"] == "feasible"


def test_nothing_is_built_for_a_grid_that_is_hardly_loaded():
    net = iceland(1.3)
    candidates = pp_tnep.suggest_candidates(net, losses=False, limit=10)
    assert pp_tnep.plan(net, candidates, method="vgch").res_tnep["investment_cost"] == 0
