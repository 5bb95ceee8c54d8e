"""`plan(..., ac=True)`. Every plan is confirmed by a plain power flow."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pytest

import pp_tnep
from pp_tnep import AcOptions, Costs, InputError, OutageOptions, PlanInfeasible, Scenario, Stage, at_stage, plan
from pp_tnep.search.checked.local_search import CheckedSearch

from .nets import (
    add_line,
    broken_limits,
    broken_limits_in_place,
    empty_net,
    feeder,
    offer_line,
    two_sources,
    without_circuit,
)

BRIEF = AcOptions(effort=0.1)


def cost(result):
    return result.res_tnep["investment_cost"]


def sagging():
    """Fine in DC, but the load's bus is under 0.95 pu until a second line or 10 Mvar is built."""
    net = feeder(q_mvar=35.0)
    offer_line(net, 0, 1, 10.0, max_circuits=3)
    return net


@pytest.fixture(scope="module")
def garver():
    return plan(pp_tnep.cases.garver6(), ac=BRIEF, method="vgch")


def test_garver_passes_and_beats_the_greedy_plan(garver):
    assert broken_limits(garver) == [] and pp_tnep.validate_ac(garver).ok
    assert cost(garver) <= 230


def test_the_result_says_what_ac_cost(garver):
    summary, changes = garver.res_tnep, garver.res_tnep_ac_change
    assert summary["status"] == "feasible" and summary["shed_mw"] == 0
    assert summary["lower_bound"] <= 110  # the published optimum of the transport model
    assert summary["gap"] == pytest.approx(1 - summary["lower_bound"] / cost(garver)) and summary["gap"] < 1
    assert summary["ac_states"] == 1 and summary["ac_checked"] == "1 state ran in AC, by pandapower."
    assert summary["dc_lower_bound"] <= 130 <= summary["dc_investment_cost"]
    assert changes["extra_cost"].sum() == pytest.approx(cost(garver) - summary["dc_investment_cost"])
    extra = changes[changes["count"] > changes["dc_count"]]
    assert len(extra) and (extra["kind"] != "").all()


def test_a_net_that_passes_gets_nothing_built(garver):
    again = plan(pp.from_json_string(pp.to_json(garver)), ac=True)
    assert cost(again) == 0 and again.res_tnep["status"] == "optimal" and broken_limits_in_place(again) == []


def test_nothing_is_built_where_only_the_dc_model_objects():
    net = feeder(p_mw=116.0, q_mvar=0.0, length_km=5.0)  # 114 MVA at 1 pu, but the grid runs at 1.04
    net.ext_grid["vm_pu"] = 1.04
    offer_line(net, 0, 1, 10.0, 5.0)
    assert cost(plan(net)) == 10
    result = plan(net, ac=True)
    assert cost(result) == 0 and broken_limits_in_place(result) == [] and result.ext_grid.at[0, "vm_pu"] == 1.04


def test_shunts_make_garver_cheaper(garver):
    net = pp_tnep.cases.garver6()
    for bus in (2, 4, 5):
        pp_tnep.create_shunt_candidate(net, bus, -30.0, 1.5, max_steps=3)
    before = pp.to_json(net)
    result = plan(net, ac=BRIEF, method="vgch")
    assert pp.to_json(net) == before
    assert cost(result) < cost(garver) and broken_limits_in_place(result) == []
    assert cost(result) == result.res_tnep_built["cost"].sum() + 1.5 * result.shunt["max_step"].sum()


@pytest.mark.parametrize("seed", range(2))
def test_agrees_with_enumeration_where_nothing_can_be_adjusted(seed):
    rng = np.random.default_rng(seed)
    net = empty_net(4)
    pp.create_ext_grid(net, 0, vm_pu=1.02, min_p_mw=0.0, max_p_mw=500.0)
    for bus in (1, 2, 3):
        add_line(net, bus - 1, bus, 25.0)
        pp.create_load(net, bus, rng.uniform(25, 40), rng.uniform(10, 25))
    offers = [
        (a, b, rng.uniform(25, 70), round(rng.uniform(5, 20), 2)) for a, b in [(0, 1), (0, 2), (0, 3), (1, 2), (1, 3)]
    ]
    for a, b, length_km, price in offers:
        offer_line(net, a, b, price, length_km)

    def passes(chosen):
        trial = copy.deepcopy(net)
        for a, b, length_km, _ in chosen:
            add_line(trial, a, b, length_km)
        return not broken_limits_in_place(trial)

    subsets = (chosen for size in range(6) for chosen in itertools.combinations(offers, size))
    cheapest = next(filter(passes, sorted(subsets, key=lambda chosen: sum(offer[3] for offer in chosen))))
    assert cheapest
    result = plan(net, ac=BRIEF, method="vgch")
    assert result.res_tnep["lower_bound"] <= cost(result) == pytest.approx(sum(offer[3] for offer in cheapest))


def test_shunts_come_stage_by_stage_and_are_switched_by_scenario():
    net = sagging()
    net.bus.at[1, "max_vm_pu"] = 1.0
    pp_tnep.create_shunt_candidate(net, 1, -10.0, 1.0, max_steps=6)
    stages = [Stage("a", 1.0, 0.5), Stage("b", 0.8, 1.0), Stage("c", 0.5, 1.25)]
    result = plan(net, ac=BRIEF, stages=stages, scenarios=[Scenario("night", 1, 0.1), Scenario("day", 1, 1.0)])
    assert result.res_tnep_shunt["stage"].tolist() == [1, 2] and result.res_tnep_built.empty
    result = pp.from_json_string(pp.to_json(result))
    for stage, scenario in itertools.product(range(3), range(2)):
        assert broken_limits_in_place(at_stage(result, stage, scenario)) == []
    assert at_stage(result, 2, "night").shunt["step"].sum() == 0


def test_a_budget_moves_an_addition_forward():
    stages = [Stage("a", 1.0, 0.5), Stage("b", 0.5, 1.0, budget=5.0)]
    assert plan(sagging(), ac=BRIEF, stages=stages).res_tnep_built["stage"].tolist() == [0]
    with pytest.raises(PlanInfeasible, match="undervoltage at bus 1") as caught:
        plan(sagging(), ac=BRIEF, stages=[Stage("a", budget=5.0)])
    assert caught.value.cause == "ac" and caught.value.buses == [1]
    assert caught.value.violations["kind"].tolist() == ["undervoltage"]
    assert cost(caught.value.net) == 0 and broken_limits_in_place(caught.value.net) == ["voltage"]


def test_project_rules_hold():
    net = feeder(q_mvar=35.0)
    offer_line(net, 0, 1, 1.0, 400.0, group="route")  # the two would do together, but neither does alone
    offer_line(net, 0, 1, 1.0, 400.0, group="route")
    net.tnep_candidate["c_nf_per_km"] = 0.0
    shorter = offer_line(net, 0, 1, 7.0, 25.0, replaces_line=0)
    offer_line(net, 0, 1, 9.0)
    result = plan(net, ac=BRIEF)
    assert result.res_tnep_built["candidate"].tolist() == [shorter]
    assert not result.line.at[0, "in_service"] and broken_limits_in_place(result) == []


def test_a_dc_link_relieves_the_line():
    net = sagging()
    net.load["q_mvar"], net.load["p_mw"] = 25.0, 90.0
    link = pp_tnep.create_candidate(net, 0, 1, 2.0, dc_rating_mw=8.0, loss_percent=2.0, max_circuits=4)
    result = plan(net, ac=BRIEF)
    assert result.res_tnep_built["candidate"].tolist() == [link] and len(result.dcline) > 1
    assert broken_limits_in_place(result) == []


@pytest.mark.parametrize("preventive", [False, True])
def test_every_outage_passes(preventive):
    net = two_sources()
    net.load["q_mvar"] = 100.0
    for start in (0, 2):
        offer_line(net, start, 1, 5.0 + start, 20.0, 0.4, max_circuits=2)
    result = plan(net, ac=BRIEF, n_minus_1=OutageOptions(preventive=preventive))
    assert cost(result) > result.res_tnep["dc_investment_cost"]
    actions = result.res_tnep_ac_correction
    assert actions.empty or not preventive
    for line in result.line.index:
        after = without_circuit(result, line)
        for point in actions[actions["outage_index"] == line].to_dict("records"):
            after[point["element"]].loc[point["index"], point["column"]] = point["value"]
        assert broken_limits_in_place(after) == []
    assert pp_tnep.validate_ac(pp.from_json_string(pp.to_json(result)), n_minus_1=True).ok


def test_an_outage_that_only_fails_in_ac_can_be_exempted_as_incurable():
    net = feeder(q_mvar=35.0, parallel=2)
    offer_line(net, 0, 1, 1.0, 2000.0)
    net.tnep_candidate["c_nf_per_km"] = 0.0
    with pytest.raises(PlanInfeasible, match="after the outage of line 0"):
        plan(net, ac=BRIEF, n_minus_1=True)
    result = plan(net, ac=BRIEF, n_minus_1=OutageOptions(exempt="incurable"))
    assert result.res_tnep_exempt.to_numpy().tolist() == [["line", 0, "incurable"]]
    assert pp_tnep.validate_ac(result, n_minus_1=True).ok


def test_the_bound_holds_for_a_plan_that_only_the_dc_model_refuses():
    net = feeder(p_mw=232.0, q_mvar=0.0, length_km=5.0)  # two circuits carry 229 MW at 1 pu
    net.ext_grid["vm_pu"] = 1.04
    offer_line(net, 0, 1, 10.0, 5.0, max_circuits=3)
    summary = plan(net, ac=BRIEF).res_tnep
    add_line(net, 0, 1, 5.0)
    assert broken_limits_in_place(net) == []
    assert summary["lower_bound"] == pytest.approx(10) and summary["dc_lower_bound"] == pytest.approx(20)


def test_what_no_candidate_cures_is_named_and_the_rest_is_planned():
    net = sagging()
    far = pp.create_bus(net, 110.0, min_vm_pu=0.95, max_vm_pu=1.05)
    add_line(net, 0, far)
    pp.create_load(net, far, 60.0, 40.0)
    with pytest.raises(PlanInfeasible, match=r"before anything is built.*\n  undervoltage at bus 2") as caught:
        plan(net, ac=BRIEF)
    rest = caught.value.net
    assert cost(rest) == 10 and caught.value.buses == [far]
    assert broken_limits_in_place(rest) == ["voltage"] and rest.res_bus.at[1, "vm_pu"] > 0.95


def test_the_suggested_shunts_cure_the_voltage():
    net = feeder(q_mvar=40.0)
    offer_line(net, 0, 1, 1.0, 2000.0)
    net.tnep_candidate["c_nf_per_km"] = 0.0
    with pytest.raises(PlanInfeasible, match="Mvar at bus 1") as caught:
        plan(net, ac=BRIEF)
    for row in caught.value.net.res_tnep_shunt_suggestion.itertuples():
        pp_tnep.create_shunt_candidate(net, row.bus, row.q_mvar, 0.1, max_steps=row.max_steps)
    assert broken_limits_in_place(plan(net, ac=BRIEF)) == []


def test_priced_shedding_is_not_used_and_priced_losses_are():
    result = plan(sagging(), ac=BRIEF, costs=Costs(shed_per_mwh=1e-9, losses_per_mwh=0.02))
    assert result.res_tnep["shed_mw"] == 0 and cost(result) > 10 and broken_limits_in_place(result) == []


def test_a_net_without_ac_data_is_refused_before_solving(monkeypatch):
    monkeypatch.setattr("pp_tnep.ac.repair.searching.solve", None)
    with pytest.raises(InputError, match=r"no branch has a resistance.*reactive"):
        plan(pp_tnep.cases.colombia93(), ac=True, losses=False)


def test_a_study_that_fails_in_dc_says_why():
    net = sagging()
    net.ext_grid["max_p_mw"] = 30.0
    with pytest.raises(PlanInfeasible) as caught:
        plan(net, ac=True)
    assert caught.value.cause != "ac"


def test_the_same_seed_gives_the_same_plan(garver):
    again = plan(pp_tnep.cases.garver6(), ac=BRIEF, method="vgch")
    assert again.res_tnep_built.equals(garver.res_tnep_built)
    assert again.res_tnep_set_point.equals(garver.res_tnep_set_point)


def test_ctrl_c_returns_the_best_valid_plan_so_far(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(CheckedSearch, "_wander", interrupt)
    result = plan(sagging(), ac=True)
    assert result.res_tnep["stop_reason"] == "interrupted" and broken_limits_in_place(result) == []


def test_no_time_gives_no_unverified_plan():
    with pytest.raises(PlanInfeasible, match="time limit"):
        plan(sagging(), ac=True, time_limit=1e-3)
