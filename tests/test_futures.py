"""`plan_futures` on a grid small enough to work out by hand."""

import copy

import numpy as np
import pandapower as pp
import pytest

import pp_tnep
from pp_tnep import Future, InputError, PlanInfeasible, Stage
from tests.tables.test_rules import KV, built, rated


@pytest.fixture(scope="module")
def net():
    """A load of 120 MW behind 100. A small line adds 50 MW for 10, and a large one 200 MW for 18."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, KV)
    pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=1000)
    pp.create_load(net, 1, 120)
    pp.create_line_from_parameters(net, 0, 1, **rated(100))
    pp_tnep.create_candidate(net, 0, 1, 10, **rated(50) | {"x_ohm_per_km": 0.6})
    pp_tnep.create_candidate(net, 0, 1, 18, **rated(200) | {"x_ohm_per_km": 0.15})
    return net


def futures(high=2.0):
    def stages(growth):
        return [Stage("now"), Stage("later", 0.8, growth)]

    return [Future("low", stages(1.0), 9), Future("high", stages(high), 1)]


def test_the_small_line_comes_first(net):
    before = copy.deepcopy(net)
    result = pp_tnep.plan_futures(net, futures=futures(), losses=False)
    assert (result.status, list(result.first_stage["candidate"])) == ("optimal", [0])
    assert result.objective == result.lower_bound == pytest.approx(0.9 * 10 + 0.1 * (10 + 0.8 * 18))
    assert result.regret.to_numpy() == pytest.approx(np.array([[0, 6.4], [0, 6.4], [8, 0]]))
    assert result.common[["candidate", "circuits"]].to_numpy().tolist() == [[0, 1]]
    assert built(result.nets["high"]) == {0: 1, 1: 1}
    assert [each.res_tnep["status"] for each in result.nets.values()] == ["optimal", "feasible"]
    assert result.nets["high"].res_tnep["lower_bound"] == pytest.approx(18)
    assert pp.toolbox.nets_equal(before, net)


def test_futures_without_a_plan_are_named(net):
    with pytest.raises(PlanInfeasible, match="In the future 'high'"):
        pp_tnep.plan_futures(net, futures=futures(high=5.0), losses=False)
    at_odds = [Future("poor", [Stage("now", budget=12)]), Future("large", [Stage("now", load_scale=2)])]
    with pytest.raises(PlanInfeasible, match="no first stage serves them all") as caught:
        pp_tnep.plan_futures(net, futures=at_odds, losses=False)
    assert caught.value.proved


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"futures": []}, "futures: must be a list of Future"),
        ({"futures": [Future("a"), Future("a")]}, "row 1, column name"),
        ({"futures": [Future("a", probability=0)]}, "column probability: must be a positive"),
        ({"futures": futures(high=-1)}, r"futures\[1\].stages, row 1, column load_scale"),
        ({"criterion": "regrets"}, "did you mean 'regret'"),
        ({"ac": True}, "DC model"),
        ({"loses": False}, "no such option"),
    ],
)
def test_bad_input_is_named(net, keywords, message):
    with pytest.raises(InputError, match=message):
        pp_tnep.plan_futures(net, **{"futures": futures()} | keywords)
