"""`PlanInfeasible` says where and why."""

import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_tnep
from pp_tnep import OutageOptions, PlanInfeasible, Scenario, Stage
from tests.tables.nets import built, feeder, line, offer


def failure(net, **options):
    with pytest.raises(PlanInfeasible) as error:
        pp_tnep.plan(net, **{"losses": False} | options)
    assert error.value.net.res_tnep["status"] == "infeasible"
    return error.value


@pytest.fixture
def net():
    net = feeder()
    offer(net, 0, 1, 10, max_circuits=2)
    return net


def test_too_little_generation(net):
    error = failure(net, scenarios=[Scenario("calm"), Scenario("drought", gen_scale=0.2)])
    assert (error.cause, error.buses, error.proved) == ("generation", [1], True)
    assert "in scenario 'drought', there is too little generation, 100 MW for 150 MW" in str(error)
    assert "Raise the generators' max_p_mw" in str(error)


def test_a_shortage_in_long_profiles_is_said_before_any_search(net, caplog):
    load_mw = np.full(6000, 150.0)
    load_mw[[10, 4321, 5000]] = 510, 620, 505
    study = {"profiles": pp_tnep.Profiles(load_mw=pd.DataFrame({0: load_mw}))}
    said = "500 MW for 620 MW of load; that is the worst of 3 steps that cannot balance, out of 6,000"
    error = failure(net, **study)
    assert (error.cause, error.proved, built(error.net)) == ("generation", True, {0: 2})
    assert said in str(error) and "4321" in str(error) and said in caplog.messages[0]
    caplog.clear()
    assert len(pp_tnep.suggest_candidates(net, losses=False, **study)) and said in caplog.messages[0]


def test_a_shortage_that_may_be_shed_is_no_reason(net, caplog):
    scenarios = [Scenario("drought", gen_scale=0.2)]
    for allowance in ({"shed_tolerance_mw": 50}, {"costs": pp_tnep.Costs(shed_per_mwh=1)}):
        assert pp_tnep.plan(net, losses=False, scenarios=scenarios, **allowance).res_tnep["shed_mw"] > 49
    assert "generation" not in caplog.text


def test_too_little_generation_for_the_losses(net):
    net.gen["max_p_mw"] = 150.1
    error = failure(net, losses=True)
    assert error.cause == "generation"
    assert "of losses" in str(error)


def test_an_island_that_no_candidate_reaches(net):
    pp.create_load(net, pp.create_bus(net, 230, index=40), 5)
    error = failure(net)
    assert (error.cause, error.buses, error.proved) == ("island", [40], True)
    assert built(error.net) == {0: 1}
    assert error.net.res_tnep["shed_mw"] == pytest.approx(5)
    assert pickle.loads(pickle.dumps(error)).buses == [40]


def test_congestion(net):
    net.load["p_mw"] = 330.0
    error = failure(net)
    assert (error.cause, error.buses, error.proved) == ("congestion", [1], True)
    assert "leaves 30 MW unserved at bus 1, with line 0, line 1, line 2 at the limit" in str(error)
    assert "suggest_candidates()" in str(error)


def test_generation_that_must_run(net):
    net.gen["min_p_mw"] = 170.0
    error = failure(net)
    assert (error.cause, error.buses, error.proved) == ("surplus", [0], True)
    assert error.net.load.set_index("tnep_role").p_mw["spill"] == pytest.approx(20)


def test_a_budget_that_is_too_small(net):
    error = failure(net, stages=[Stage("now", budget=9)])
    assert (error.cause, error.buses) == ("budget", [1])
    assert "a plan that spends 10 exists" in str(error) and "Raise the budget" in str(error)


def test_an_outage_that_no_candidate_can_cure(net):
    pp.create_load(net, pp.create_bus(net, 230), 5)
    line(net, 1, 2, index=7)
    error = failure(net, n_minus_1=True)
    assert (error.cause, error.buses, error.proved) == ("outage", [2], True)
    assert "OutageOptions(exempt=[('line', 7)])" in str(error)
    for exempt, reason in (([("line", 7)], "listed"), ("incurable", "incurable")):
        expanded = pp_tnep.plan(net, losses=False, n_minus_1=OutageOptions(exempt=exempt))
        assert built(expanded) == {0: 2}
        assert expanded.res_tnep_exempt.to_numpy().tolist() == [["line", 7, reason]]


def test_an_island_that_the_closest_plan_leaves_is_not_called_congestion(net):
    for bus, load_mw in ((40, 5), (41, 8)):
        pp.create_load(net, pp.create_bus(net, 230, index=bus), load_mw)
        offer(net, 0, bus, 1, group="one bay")
    error = failure(net)
    assert (error.cause, error.buses) == ("island", [40])
    assert "the load at bus 40 cut off from all generation" in str(error)


def test_running_out_of_time_proves_nothing():
    error = failure(pp_tnep.cases.ieee24(), n_minus_1=True, stages=[Stage("now", budget=400)], time_limit=1e-3)
    assert not error.proved
    assert "within the time limit" in str(error)
