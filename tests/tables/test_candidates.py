"""The candidate table: its forms, its checks and its project options."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.converter.pandamodels.to_pm import init_ne_line

import pp_tnep
from pp_tnep import InputError, Stage
from pp_tnep.tables.reading.projects.shunts import check_shunt_candidates

from .nets import assert_flows_match, built, buses, feeder, garver, line, offer, places, reloaded

LINE_TYPE, TRAFO_TYPE = "490-AL1/64-ST1A 220.0", "100 MVA 220/110 kV"


def two_voltages():
    net = buses(3, [220.0, 220.0, 110.0])
    pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=1000)
    pp.create_loads(net, [1, 2], [80, 60], [10, 20])
    return net


def test_each_form_builds_what_pandapower_would():
    net, by_hand = two_voltages(), two_voltages()
    ohms = {"r_ohm_per_km": 0.06, "x_ohm_per_km": 0.3, "c_nf_per_km": 11.0, "max_i_ka": 0.5}
    pp_tnep.create_candidate(net, 0, 1, 1, length_km=40, std_type=LINE_TYPE, max_circuits=2, index=7)
    pp_tnep.create_candidate(net, 1, 0, 1, length_km=30, **ohms)
    pp_tnep.create_candidate(net, 2, 1, 1, std_type=TRAFO_TYPE)
    pp_tnep.create_candidate(net, 0, 2, 1, sn_mva=80, vk_percent=11, vkr_percent=0.4, shift_degree=1)
    pp_tnep.create_candidate(net, 0, 1, 1, r_pu=0.02, x_pu=0.1, b_pu=0.01, rating_mw=200, base_mva=484)
    pp.create_line(by_hand, 0, 1, 40, LINE_TYPE, parallel=2)
    pp.create_line_from_parameters(by_hand, 1, 0, 30, **ohms)
    pp.create_transformer(by_hand, 1, 2, TRAFO_TYPE)
    pp.create_transformer_from_parameters(by_hand, 0, 2, 80, 220, 110, 0.4, 11, 0, 0, shift_degree=1)
    pp.create_line_from_parameters(by_hand, 0, 1, 1, 2, 10, 1e5 / (100 * np.pi), 1)

    expanded = reloaded(pp_tnep.evaluate(net, None, {7: 2, 8: 1, 9: 1, 10: 1, 11: 1}, losses=False))
    assert_flows_match(expanded)
    assert expanded.line.tnep_candidate.tolist() == [7, 7, 8, 11]
    assert expanded.trafo.std_type[0] == TRAFO_TYPE
    assert expanded.trafo.tap_step_percent[0] == by_hand.trafo.tap_step_percent[0]
    assert (expanded.line.max_loading_percent == 100).all()
    for solved in (expanded, by_hand):
        pp.runpp(solved, numba=False)
    pd.testing.assert_frame_equal(expanded.res_bus, by_hand.res_bus, atol=1e-6)
    assert expanded.line.dtypes[net.line.columns].equals(net.line.dtypes)


def test_the_charging_of_a_transformer_comes_with_its_stage():
    net = two_voltages()
    line(net, 0, 1, 500)
    offer(net, 2, 1, 1, b_pu=0.1, tap_ratio=1.03, shift_degree=2, max_circuits=2)
    expanded = pp_tnep.evaluate(net, None, [{0: 1}, {0: 1}], losses=False, stages=[Stage("a"), Stage("b")])
    assert sorted(expanded.shunt.charging_of_trafo) == [0, 0, 1, 1]
    assert assert_flows_match(expanded, 0).shunt.charging_of_trafo.tolist() == [0, 0]


def test_the_users_own_columns_keep_their_values():
    net = feeder()
    offer(net, 0, 1, 1)
    own = {"insured": True, "towers": 3, "owner": pd.Categorical(["us"]), "built_on": pd.Timestamp("2020")}
    net.line = net.line.assign(**own)
    lines = pp_tnep.evaluate(net, None, {0: 1}).line[list(own)]
    assert lines.loc[0].tolist() == [True, 3, "us", pd.Timestamp("2020")]
    assert not lines.insured[1]
    assert lines.iloc[1, 1:].isna().all()


def test_ne_line():
    net = feeder(250)
    new = [line(net, 0, 1, in_service=False, parallel=parallel) for parallel in (1, 1, 2)]
    init_ne_line(net, new, [4.0, 4.0, 7.0])
    for expanded in (pp_tnep.plan(net, losses=False), pp_tnep.plan(net, net.ne_line, losses=False)):
        assert built(expanded) == {3: 1}
        assert expanded.res_ne_line.built.tolist() == [False, False, True]
        assert assert_flows_match(expanded).res_line.p_from_mw[0] == pytest.approx(250 / 3)


def test_every_fault_is_listed_in_one_error():
    net = two_voltages()
    good = {"from_bus": 0, "to_bus": 1, "cost": 1.0, "x_pu": 0.1, "rating_mw": 100.0}
    as_line = {"x_pu": None, "rating_mw": None, "length_km": 5, "std_type": LINE_TYPE}
    faults = [
        ("to_bus", {"to_bus": 99}),
        ("to_bus", {"to_bus": 0}),
        ("from_bus", {"from_bus": "north"}),
        ("from_bus", {"from_bus": None}),
        ("cost", {"cost": -1}),
        ("cost", {"cost": None}),
        ("cost", {"cost": np.inf}),
        ("x_pu", {"x_pu": 0}),
        ("x_pu", {"x_pu": None}),
        ("rating_mw", {"rating_mw": -5}),
        ("max_circuits", {"max_circuits": 1.5}),
        ("max_circuits", {"max_circuits": 1e12}),
        ("in_service", {"in_service": "no"}),
        ("committed", {"committed": 2}),
        ("replaces_line", {"replaces_line": 3}),
        ("min_angle_degree", {"min_angle_degree": 5, "max_angle_degree": 1}),
        ("loss_percent", {"loss_percent": 3}),
        (None, {"dc_rating_mw": 100}),
        (None, {"x_pu": None, "rating_mw": None}),
        ("to_bus", as_line | {"to_bus": 2}),
        ("length_km", as_line | {"length_km": None}),
        ("std_type", as_line | {"std_type": "490-AL1/64-ST1A 220"}),
        ("std_type", as_line | {"std_type": TRAFO_TYPE}),
    ]
    rows = [good | change for _, change in faults] + [good, good | {"cost": None, "in_service": False}]
    with pytest.raises(InputError) as error:
        pp_tnep.plan(net, pd.DataFrame(rows), lossess=False, method="exact")
    expected = {("tnep_candidate", row, column) for row, (column, _) in enumerate(faults)}
    assert places(error) == expected | {("lossess", None, None), ("method", None, None)}
    assert len(error.value.problems) == len(faults) + 2
    assert f"did you mean '{LINE_TYPE}'" in str(error.value)
    assert "did you mean 'losses'" in str(error.value)
    assert isinstance(error.value, ValueError)
    assert isinstance(error.value, pp.auxiliary.ppException)


@pytest.mark.parametrize(
    ("candidates", "words"),
    [
        (None, "neither a tnep_candidate nor an ne_line"),
        ([1, 2], "must be a DataFrame"),
        (pd.DataFrame({"cost": [1, 2]}, index=[3, 3]), "more than once"),
        (pd.DataFrame({"cost": [1]}, index=["a"]), "whole numbers"),
        (pd.DataFrame({"cost": [1]}), "column from_bus: is missing"),
    ],
)
def test_tables_that_cannot_be_used(candidates, words):
    with pytest.raises(InputError, match=words):
        pp_tnep.plan(feeder(), candidates)


def test_a_misspelt_column_is_warned_of(caplog):
    net = garver()
    pp_tnep.evaluate(net, net.tnep_candidate.rename(columns={"max_circuits": "max_circuit"}), {}, losses=False)
    assert "did you mean 'max_circuits'" in caplog.text


def test_renumbered_buses_are_noticed():
    net = feeder()
    net.bus["name"] = ["north", "south"]
    offer(net, 0, 1, 1)
    pp.toolbox.reindex_buses(net, {0: 1, 1: 0})
    with pytest.raises(InputError, match="is named 'south', not 'north'"):
        pp_tnep.plan(net)


def test_a_refused_candidate_leaves_the_net_as_it_was():
    net = feeder()
    assert pp_tnep.create_candidates(
        net, [0, 1], [1, 0], [3, 4], x_pu=0.1, rating_mw=[50, 60], owner="us"
    ).tolist() == [0, 1]
    before = net.tnep_candidate.copy()
    for arguments, words in [
        ({"x_pu": 0.1, "index": [1]}, "has a row with this index"),
        ({"x_pu": [0.1, 0.2]}, "2 values for 1 rows"),
        ({"x_pu": 0.1, "max_circuit": 2}, "did you mean 'max_circuits'"),
        ({}, "no electrical data"),
    ]:
        with pytest.raises(InputError, match=words):
            pp_tnep.create_candidates(net, [0], [1], 1, **arguments)
    pd.testing.assert_frame_equal(net.tnep_candidate, before)


def test_shunt_candidates():
    net = feeder()
    assert check_shunt_candidates(net).empty
    assert pp_tnep.create_shunt_candidate(net, 1, -20, 0.5, max_steps=3) == 0
    pp_tnep.create_shunt_candidates(net, [0, 1], 10, 1, in_service=[True, False])
    assert check_shunt_candidates(reloaded(net)).max_steps.to_dict() == {0: 3, 1: 1}
    with pytest.raises(InputError) as error:
        pp_tnep.create_shunt_candidate(net, 5, 0, -1, max_steps=0.5)
    assert {column for _, _, column in places(error)} == {"bus", "q_mvar", "cost", "max_steps"}


def test_an_hvdc_link_is_built_as_a_dcline():
    net = feeder()
    net.gen["vm_pu"] = 1.03
    pp_tnep.create_candidate(net, 1, 0, 5, dc_rating_mw=30, loss_percent=4, max_circuits=3)
    expanded = pp_tnep.plan(net, losses=False)
    assert built(expanded) == {0: 2}
    assert (expanded.dcline.p_mw < -50 / 0.96 / 2 + 1e-4).all()
    assert_flows_match(expanded)
    pp.runpp(expanded, numba=False, enforce_q_lims=True)
    assert expanded.res_dcline.q_from_mvar.abs().max() < 1e-6


def test_at_most_one_of_a_group_is_built():
    net = feeder(250)
    offer(net, 0, 1, 1, group="route")
    offer(net, 0, 1, 2, group="route")
    offer(net, 0, 1, 5)
    assert built(pp_tnep.plan(net, losses=False)) == {0: 1, 2: 1}
    with pytest.raises(InputError, match="candidates 0, 1 exclude each other"):
        pp_tnep.evaluate(net, None, {0: 1, 1: 1})


def test_a_replaced_line_leaves_service_in_its_stage():
    net = feeder(250)
    offer(net, 0, 1, 3, rating_mw=300, replaces_line=0)
    offer(net, 0, 1, 2, max_circuits=2)
    expanded = pp_tnep.plan(net, losses=False, stages=[Stage("now", load_scale=0.3), Stage("later", 0.5)])
    assert expanded.res_tnep["investment_cost"] == 1.5
    assert assert_flows_match(expanded).line.in_service.tolist() == [False, True]
    assert assert_flows_match(expanded, 0).line.in_service.tolist() == [True]


def test_earliest_stage_commitment_and_budget():
    net = feeder(390)
    offer(net, 0, 1, 1, earliest_stage=1)
    offer(net, 0, 1, 4, max_circuits=3)
    offer(net, 0, 1, 9, committed=True, earliest_stage=2)
    stages = [Stage("a", 1, 0.5), Stage("b", 0.5, 0.5), Stage("c", 0.25, budget=9.5)]
    expanded = pp_tnep.plan(net, losses=False, stages=stages)
    assert expanded.res_tnep_stage.cost.tolist() == [4, 1, 9]
    with pytest.raises(InputError, match="committed projects cost 9"):
        pp_tnep.plan(net, stages=[*stages[:2], Stage("c", budget=8)])
    with pytest.raises(InputError, match="earliest_stage is 1"):
        pp_tnep.evaluate(net, None, {0: 1}, stages=stages)
