"""What a pandapower user meets in the first hour: pandapower's own networks, grown, and the usual slips."""

import copy
import logging

import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import pp_tnep
from pp_tnep.cli.wording import in_command_terms
from tests.tables.nets import CONDUCTOR, ring

NO_CANDIDATES = pd.DataFrame(columns=["from_bus", "to_bus", "cost"])


@pytest.fixture(scope="module")
def iceland():
    return pn.iceland()


def grown(net, factor):
    net = copy.deepcopy(net)
    net.load[["p_mw", "q_mvar"]] *= factor
    return net


def test_a_grid_that_holds_without_redispatch_holds_with_it(iceland):
    net = grown(iceland, 1.4)
    fixed = pp_tnep.evaluate(net, NO_CANDIDATES, {}, redispatch=False)
    assert fixed.res_tnep["status"] == "feasible" and fixed.res_tnep_state["max_loading_percent"].max() < 10
    assert pp_tnep.plan(net, NO_CANDIDATES).res_tnep["status"] == "optimal"


def test_nothing_is_built_for_placeholder_ratings_and_that_is_said(iceland, caplog):
    net = grown(iceland, 1.3)
    candidates = pp_tnep.suggest_candidates(net, losses=False, limit=10)
    assert "column max_i_ka" in caplog.messages[0] and "placeholder" in caplog.messages[0]
    expanded = pp_tnep.plan(net, candidates, method="vgch")
    assert expanded.res_tnep["investment_cost"] == 0
    assert "no real rating" in pp_tnep.summary(expanded).scope["Not checked"]


def test_suggest_says_first_that_generation_is_short(caplog):
    pp_tnep.suggest_candidates(grown(ring(), 3), time_limit=0.05)
    assert "too little generation" in caplog.messages[0]


@pytest.mark.parametrize(
    ("column", "hint"), [("rating_mva", "'rating_mw'"), ("max_i_a", "'max_i_ka'. Convert"), ("x_ohm_per_kn", "per_km")]
)
def test_a_hint_does_not_lead_to_a_column_that_means_something_else(column, hint):
    with pytest.raises(pp_tnep.InputError, match=hint):
        pp_tnep.create_candidate(ring(), 0, 1, cost=8, length_km=20, x_ohm_per_km=0.39, **{column: 120})


def test_a_result_is_planned_again_without_a_warning_and_prints_its_circuits(caplog, monkeypatch):
    net = ring()
    pp.create_transformer(net, 1, pp.create_bus(net, 20), "40 MVA 110/20 kV")
    built = pp_tnep.plan(pp_tnep.evaluate(net, None, {0: 1}), losses=False, n_minus_1=True).res_tnep_built
    assert not caplog.text
    monkeypatch.setenv("COLUMNS", "80")
    with pd.option_context("display.max_columns", 0, "display.width", 80):
        assert "circuits" in str(built) and "circuits" in str(built.assign(name="a long name " * 3))


def test_each_phase_of_a_call_logs_one_line(caplog):
    def phases(function, *arguments, **keywords):
        caplog.clear()
        function(*arguments, **keywords)
        return [each.getMessage().split(":")[0] for each in caplog.records if not each.name.endswith(".steps")]

    caplog.set_level(logging.INFO, "pp_tnep")
    net, search = ring(), ["reading", "search", "verification"]
    assert phases(pp_tnep.plan, net, method="vgch", losses=False) == [*search, "writing back"]
    assert phases(pp_tnep.plan, net, method="vgch", ac=pp_tnep.AcOptions(effort=0)) == [
        *search,
        "AC repair",
        "AC verification",
        "writing back",
    ]
    assert phases(pp_tnep.evaluate, net, None, {0: 1}) == ["reading", "verification", "writing back"]
    assert phases(pp_tnep.validate_ac, net) == ["reading", "verification", "writing back"]


def test_a_failure_under_n_minus_1_names_the_next_step():
    net = ring()
    pp.create_load(net, end := pp.create_bus(net, 110), 5)
    pp.create_line(net, 2, end, 5, CONDUCTOR)
    with pytest.raises(pp_tnep.PlanInfeasible) as error:
        pp_tnep.plan(net, losses=False, n_minus_1=True)
    assert "suggest_candidates(n_minus_1=True)" in str(error.value) and 'exempt="incurable"' in str(error.value)
    reworded = in_command_terms(str(error.value))
    assert "'pp-tnep suggest --n-minus-1'" in reworded and "--exempt-incurable" in reworded
    assert "INFEASIBLE. This plan fails after the outage of line South" in str(pp_tnep.summary(error.value.net))
