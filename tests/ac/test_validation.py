"""`validate_ac` and its report."""

import copy
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_tnep
from pp_tnep import AcOptions, InputError, OutageOptions, Scenario, validate_ac
from pp_tnep.tables.reading.grid.per_unit import add_per_unit_branches

from .nets import add_line, broken_limits_in_place, empty_net, feeder, two_sources, without_circuit


def found(report):
    return set(report.violations[["kind", "element", "index"]].itertuples(index=False, name=None))


def test_a_sound_net_passes_with_pandapowers_figures_and_is_left_alone():
    net = feeder()
    before = pp.to_json(net)
    report = validate_ac(net)
    assert pp.to_json(net) == before
    assert report.ok and report.converged and report.violations.empty
    pp.runpp(net, numba=False)
    state = report.states.iloc[0]
    assert state["ac_losses_mw"] == pytest.approx(net.res_line["pl_mw"].sum())
    assert state["max_loading_percent"] == pytest.approx(net.res_line["loading_percent"].max())
    assert state["min_vm_pu"] == pytest.approx(net.res_bus["vm_pu"].min())


@pytest.mark.parametrize(
    ("table", "column", "value", "expected"),
    [
        ("load", "q_mvar", 35.0, ("undervoltage", "bus", 1)),
        ("ext_grid", "vm_pu", 1.06, ("overvoltage", "bus", 0)),
        ("line", "max_loading_percent", 50.0, ("overload", "line", 0)),
        ("line", "max_angle_degree", 2.0, ("angle", "line", 0)),
        ("line", "in_service", False, ("unsupplied_load", "bus", 1)),
        ("ext_grid", "in_service", False, ("unsupplied_load", "bus", 1)),
        ("ext_grid", "max_p_mw", 60.0, ("active_power", "ext_grid", 0)),
        ("ext_grid", "max_q_mvar", 5.0, ("reactive_power", "ext_grid", 0)),
        ("load", "p_mw", 900.0, ("diverged", "net", -1)),
    ],
)
def test_each_kind_of_violation(table, column, value, expected):
    net = feeder()
    net[table][column] = value
    report = validate_ac(net)
    assert found(report) == {expected}
    assert not report.ok and report.converged == (expected[0] != "diverged" and net.ext_grid["in_service"].all())
    assert json.loads(json.dumps(report.to_dict(), allow_nan=False))["violations"][0]["kind"] == expected[0]


@pytest.mark.parametrize("max_i_ka", [0.0, np.nan, np.inf])
def test_a_line_without_a_rating_has_no_limit(max_i_ka):
    assert validate_ac(feeder(max_i_ka=max_i_ka)).ok


def test_an_impedance_is_held_to_its_rating():
    net = feeder(in_service=False)
    pp.create_impedance(net, 0, 1, 0.005, 0.03, sn_mva=50.0)
    assert found(validate_ac(net)) == {("overload", "impedance", 0)}


def test_buses_without_a_band_take_the_options():
    net = feeder(q_mvar=35.0)
    net.bus = net.bus.drop(columns=["min_vm_pu", "max_vm_pu"])
    assert validate_ac(net).ok
    assert not validate_ac(net, options=AcOptions(min_vm_pu=0.95)).ok


def test_a_second_slack_is_held_at_its_dispatch():
    net = two_sources()
    net.gen.loc[0, ["slack", "p_mw", "max_p_mw"]] = True, 10.0, 10.0  # at the ext_grid's angle it would give 50 MW
    assert validate_ac(net).ok


def test_the_papers_garver_plan_fails():
    net = pp_tnep.cases.garver6()
    named = net.tnep_candidate.reset_index().set_index("name")["index"]
    built = {named["2-3"]: 1, named["2-6"]: 1, named["3-5"]: 1, named["4-6"]: 2}
    report = validate_ac(pp_tnep.evaluate(net, None, built))
    assert not report.ok
    assert report.states["dc_losses_mw"].iloc[0] == pytest.approx(31.32, abs=0.1)


def test_every_stage_and_scenario_is_checked_and_shedding_is_unsupplied_load():
    stages = [pp_tnep.Stage("now"), pp_tnep.Stage("later", load_scale=2.0)]
    scenarios = [Scenario("night", 4000, 0.5), Scenario("peak", 100, 1.0)]
    result = pp_tnep.evaluate(feeder(), None, {}, stages=stages, scenarios=scenarios)
    report = validate_ac(pp.from_json_string(pp.to_json(result)))
    assert report.states["ok"].tolist() == [True, True, True, False]
    assert ("unsupplied_load", "bus", 1) in found(report)
    assert "later, peak" in str(report)


def test_an_edit_to_a_result_counts():
    result = pp_tnep.evaluate(feeder(), None, {})
    result.load["q_mvar"] = 35.0
    assert not validate_ac(result).ok


def test_an_outage_is_one_circuit_and_may_be_corrected():
    net = two_sources()
    assert found(validate_ac(net, n_minus_1=OutageOptions(preventive=True))) == {("overload", "line", 0)}
    assert validate_ac(net, n_minus_1=OutageOptions(preventive=True, emergency_rating=1.6)).ok
    assert validate_ac(net, n_minus_1=OutageOptions(preventive=True, exempt=[("line", 0)])).ok

    report = validate_ac(net, n_minus_1=True)
    assert report.ok and report.outages["corrected"].tolist() == [True, False]
    after = without_circuit(net, 0)
    assert broken_limits_in_place(copy.deepcopy(after)) == ["loading"]
    for point in report.corrections.to_dict("records"):
        after[point["element"]].loc[point["index"], point["column"]] = point["value"]
    assert broken_limits_in_place(after) == []


def test_rate_b_is_the_limit_after_an_outage():
    net = two_sources()
    criterion = OutageOptions(preventive=True, emergency_rating="rate_b")
    net.line["rating_b_mva"] = 120.0
    assert validate_ac(net, n_minus_1=criterion).ok
    net.line["rating_b_mva"] = 100.0
    assert not validate_ac(net, n_minus_1=criterion).ok


def test_an_outage_that_diverges_or_cuts_off_load_fails():
    assert found(validate_ac(feeder(), n_minus_1=True)) == {("unsupplied_load", "bus", 1)}
    net = feeder()
    add_line(net, 0, 1, length_km=600.0)
    report = validate_ac(net, n_minus_1=True)
    assert not report.converged and report.outages["ok"].tolist() == [False, True]


def test_an_island_lives_on_its_own_generator():
    net = feeder()
    pp.create_gen(net, 1, 20.0, min_p_mw=0.0, max_p_mw=80.0, min_q_mvar=-40.0, max_q_mvar=40.0)
    assert validate_ac(net, n_minus_1=OutageOptions(generators=True)).outages["ok"].tolist() == [True, True]
    net.gen["max_p_mw"] = 50.0
    assert found(validate_ac(net, n_minus_1=True)) == {("active_power", "gen", 0)}


def test_a_transformer_fails_with_its_charging():
    net = empty_net(2)
    pp.create_ext_grid(net, 0)
    pp.create_load(net, 1, 10.0)
    branch = {"from_bus": 0, "to_bus": 1, "x_pu": 0.2, "r_pu": 0.01, "is_trafo": True}
    add_per_unit_branches(net, pd.DataFrame([branch | {"b_pu": 0.8}, branch | {"b_pu": 0.0}]))
    report = validate_ac(net, n_minus_1=OutageOptions(preventive=True))
    assert report.outages["ok"].tolist() == [True, False]


def test_names_stay_text():
    net = feeder(q_mvar=35.0)
    net.bus["name"] = ["a", "<script>\x1b[31m"]
    report = validate_ac(net)
    assert "\x1b" not in str(report) and "<script>" in str(report)
    assert "<script>" not in report._repr_html_() and "&lt;script&gt;" in report._repr_html_()


def test_bad_input_is_named():
    with pytest.raises(InputError, match="pandapower net"):
        validate_ac("grid.json")
    with pytest.raises(InputError, match="there is no line 9"):
        validate_ac(feeder(), n_minus_1=OutageOptions(outages=[("line", 9)]))
    with pytest.raises(InputError, match="load, row 0, column q_mvar"):
        validate_ac(feeder(q_mvar=np.nan))
    with pytest.raises(InputError, match="effort"):
        AcOptions(effort=-1)
    net = feeder()
    pp.create_gen(net, 0, 5.0, vm_pu=1.03)
    with pytest.raises(InputError, match="different setpoints"):
        validate_ac(net)


def test_a_net_with_dc_data_only_gets_a_note():
    assert "no AC data" in str(validate_ac(pp_tnep.cases.colombia93()))
