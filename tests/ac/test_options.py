"""Interfaces, joint outages, limited redispatch, shifters, plants and stores in AC, against plain power flows."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_tnep
from pp_tnep import AcOptions, OutageOptions, Profiles, at_stage, plan, validate_ac

from .nets import add_line, broken_limits_in_place, empty_net, feeder, offer_line, two_sources, without_circuit

QUICK = {"ac": AcOptions(effort=0.1), "losses": False}


def test_an_interface_is_checked_and_kept():
    net = two_sources()
    pp_tnep.create_interface(net, [("line", 0, 1)], 60)
    (violation,) = validate_ac(net).violations.itertuples()
    pp.runpp(solved := copy.deepcopy(net), numba=False)
    assert (violation.kind, violation.limit) == ("interface", 60)
    assert violation.value == pytest.approx(solved.res_line.at[0, "p_from_mw"])
    assert (
        broken_limits_in_place(result := plan(net, pd.DataFrame(columns=["from_bus", "to_bus", "cost"]), **QUICK)) == []
    )
    assert 59 < result.res_line.at[0, "p_from_mw"] <= 60


def test_an_interface_that_only_the_losses_break_gets_the_circuit_that_raises_it():
    net = feeder()
    pp_tnep.create_interface(net, [("line", 0, 1)], 60.2, raised_by={offer_line(net, 0, 1, 10.0): 50})
    result = plan(net, **QUICK)
    assert (result.res_tnep["dc_investment_cost"], result.res_tnep["investment_cost"]) == (0, 10)


@pytest.mark.parametrize(
    "rule", [{"groups": {"tower": [("line", 0), ("line", 1)]}}, {"n_minus_1_1": [("line", 0), ("line", 1)]}]
)
def test_joint_outages_are_checked_and_survived(rule):
    net = feeder(q_mvar=35.0)
    for _ in range(2):
        add_line(net, 0, 1)
    offer_line(net, 0, 1, 10.0)
    pp_tnep.create_shunt_candidate(net, 1, -5.0, 1.0, max_steps=6)
    criterion = OutageOptions(**rule)
    (violation,) = validate_ac(net, n_minus_1=criterion).violations.itertuples()
    pp.runpp(after := without_circuit(without_circuit(net, 0), 1), numba=False)
    assert (violation.outage_element, violation.value) == ("group", pytest.approx(after.res_bus.at[1, "vm_pu"]))

    result = plan(net, n_minus_1=criterion, **QUICK)
    after = without_circuit(without_circuit(result, 0), 1)
    after.shunt["step"] = after.shunt["max_step"]
    assert result.res_tnep_built.empty and broken_limits_in_place(after) == []
    after.shunt["step"] -= 1
    assert broken_limits_in_place(after) == ["voltage"]


def test_a_limit_on_redispatch_is_checked_and_kept():
    net = two_sources()  # with a circuit out, the generator must take over about 33 MW
    offer_line(net, 0, 1, 10.0)
    verdicts = [validate_ac(net, n_minus_1=OutageOptions(redispatch_limit_mw=mw)).ok for mw in (20, 45)]
    result = plan(net, n_minus_1=OutageOptions(redispatch_limit_mw=20), **QUICK)
    assert verdicts == [False, True] and result.res_tnep_built.empty
    after, actions = without_circuit(result, 0), result.res_tnep_ac_correction.query("outage_index == 0")
    for action in actions.itertuples():
        after[action.element].loc[action.index, action.column] = action.value
    assert broken_limits_in_place(after) == [] and abs(after.gen.at[0, "p_mw"] - result.gen.at[0, "p_mw"]) <= 20 + 1e-3


def test_a_new_shifter_is_set_in_ac():
    net = empty_net(2)
    pp.create_ext_grid(net, 0, 1.03, min_p_mw=0.0, max_p_mw=500.0)
    pp.create_load(net, 1, 150.0, 10.0)
    add_line(net, 0, 1, 10.0, 0.45)
    add_line(net, 0, 1, 40.0, 0.6)
    offer_line(net, 0, 1, 10.0, 10.0)
    pp_tnep.create_upgrade(net, 0, 2.0, max_shift_degree=10, shifter_x_ohm=0.5)
    result = plan(net, profiles=Profiles(load_scale=pd.Series(np.linspace(1, 0.3, 30))), **QUICK)
    assert (result.res_tnep["investment_cost"], result.res_tnep["status"]) == (2, "feasible")
    for step in (0, 3, 20):
        assert broken_limits_in_place(at_stage(result, 0, step)) == []


def test_plants_are_built_for_what_only_ac_lacks_and_keep_their_availability():
    net = feeder(p_mw=110.0, q_mvar=25.0, length_km=10.0)  # 114 MVA: enough in DC
    offer_line(net, 0, 1, 10.0, 10.0)
    plant = pp_tnep.create_plant_candidate(net, 1, 2.0, 1.0, max_circuits=4)
    available = pd.DataFrame({plant: np.linspace(0.5, 1, 20)})
    profiles = Profiles(load_scale=pd.Series(np.linspace(1.02, 0.9, 20)), candidate_scale=available)
    result = plan(net, profiles=profiles, redispatch=False, **QUICK)
    assert result.res_tnep["dc_investment_cost"] == 0 < result.res_tnep["investment_cost"] <= 4
    for step in (0, 2, 19):
        assert broken_limits_in_place(hour := at_stage(result, 0, step)) == []
        assert (hour.sgen["p_mw"] <= 2.0 * available.at[step, plant] + 1e-6).all()


def test_a_store_keeps_its_schedule_in_ac():
    net = feeder(p_mw=100.0, q_mvar=45.0, length_km=10.0)
    offer_line(net, 0, 1, 50.0, 10.0)
    pp_tnep.create_storage_candidate(net, 1, 30.0, 120.0, 5.0)
    pp_tnep.create_shunt_candidate(net, 1, -20.0, 1.0, max_steps=3)
    hours = pd.date_range("2030-01-01", periods=12, freq="h")
    result = plan(net, profiles=Profiles(load_scale=pd.Series([1.25, 1.2, *[0.6] * 10], hours)), **QUICK)
    assert result.res_tnep["ac_states_failed"] == 0 and result.res_tnep["investment_cost"] <= 8
    for step in (0, 1, 5):
        assert broken_limits_in_place(hour := at_stage(result, 0, step)) == []
        assert hour.storage["p_mw"].sum() == pytest.approx(result.res_tnep_storage["p_mw"].iloc[step], abs=1e-5)
