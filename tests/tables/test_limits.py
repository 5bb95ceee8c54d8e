"""Ratings, vector groups and stored options, against pandapower's own loadings and flows."""

import numpy as np
import pandapower as pp
import pytest

import pp_tnep
from pp_tnep import OutageOptions, validate_ac

from .nets import assert_flows_match, buses, feeder, line, offer, places
from .verdict_net import full_net


def substation(load_mw, vn_kv=(220, 110), **trafo):
    net = buses(2, [220.0, 110.0])
    pp.create_ext_grid(net, 0)
    pp.create_load(net, 1, load_mw)
    pp.create_transformer_from_parameters(net, 0, 1, 100, *vn_kv, 0.3, 12, 0, 0, **trafo)
    return net


def offer_trafo(net, from_bus=0, to_bus=1, **columns):
    return pp_tnep.create_candidate(net, from_bus, to_bus, 10, sn_mva=100, vk_percent=12, vkr_percent=0.3, **columns)


def at_its_limit(net):
    """pandapower's DC flow, with as much of the load as can be served."""
    expanded = pp_tnep.evaluate(net, None, {}, losses=False)
    assert expanded.res_tnep["shed_mw"] > 0
    pp.rundcpp(expanded)
    return expanded


@pytest.mark.parametrize("vn_kv", [(235, 110), (210, 105)])
def test_a_transformer_rated_off_its_buses(vn_kv):
    assert at_its_limit(substation(300, vn_kv)).res_trafo.loading_percent[0] == pytest.approx(100)


def three_windings(load_mw):
    net = buses(3, [220.0, 110.0, 20.0])
    pp.create_ext_grid(net, 0)
    pp.create_load(net, 2, load_mw)
    pp.create_transformer3w_from_parameters(net, 0, 1, 2, 220, 110, 22, 100, 100, 40, 12, 8, 10, 0.3, 0.3, 0.3, 0, 0)
    return net


def test_a_winding_rated_off_its_bus_and_its_switch():
    assert at_its_limit(three_windings(90)).res_trafo3w.loading_percent[0] == pytest.approx(100)
    net = three_windings(25)
    pp.create_switch(net, 2, 0, "t3", in_ka=0.5)
    assert at_its_limit(net).res_trafo3w.i_lv_ka[0] == pytest.approx(0.5)
    assert validate_ac(net).violations.element.tolist() == ["switch"]


@pytest.mark.parametrize("kind", ["l", "t", "b"])
def test_a_switch_limits_its_branch(kind):
    net = substation(90, parallel=2) if kind == "t" else feeder(90)
    if kind == "b":
        net.line["in_service"] = False
    pp.create_switch(net, 1, 0, kind, in_ka=0.2, z_ohm=1.0 * (kind == "b"))
    assert at_its_limit(net).res_switch.loading_percent[0] == pytest.approx(100)
    assert validate_ac(net).violations[["kind", "element"]].to_numpy().tolist() == [["overload", "switch"]]


def test_ac_repair_heeds_switches_and_the_voltage_limits_of_generators():
    net = feeder(60)
    net.load["q_mvar"], net.gen["max_vm_pu"], net.gen["vm_pu"] = 40.0, 1.03, 1.05
    pp.create_switch(net, 0, 0, "l", in_ka=0.17)
    offer(net, 0, 1, 7)
    assert set(validate_ac(net).violations.kind) == {"overvoltage", "overload"}
    expanded = pp_tnep.plan(net, ac=True)
    pp.runpp(expanded, numba=False)
    assert expanded.res_tnep["investment_cost"] == 7
    assert expanded.res_bus.vm_pu[0] <= 1.03


@pytest.mark.parametrize("column", ["max_loading_percent_nminus1", "max_loading_nminus1_percent"])
def test_the_loading_limit_after_an_outage(column):
    net = feeder(115)
    net.line[column] = 130.0
    offer(net, 0, 1, 1)
    offer(net, 0, 1, 1.5, max_loading_percent_nminus1=130)
    offer(net, 0, 1, 4, max_circuits=2)
    expanded = pp_tnep.plan(net, losses=False, n_minus_1=True)
    assert expanded.res_tnep["investment_cost"] == 1.5
    assert validate_ac(expanded, n_minus_1=OutageOptions(preventive=True)).ok


def test_the_voltage_band_after_an_outage():
    net = feeder(80)
    line(net, 0, 1)
    net.bus["min_vm_pu"] = 0.98
    criterion = OutageOptions(preventive=True)
    assert set(validate_ac(net, n_minus_1=criterion).violations.outage_element) == {"line"}
    net.bus["min_vm_nminus1_pu"] = 0.95
    assert validate_ac(net, n_minus_1=criterion).ok


def test_a_dc_line_keeps_the_direction_of_its_set_point():
    net = feeder(400)
    pp.create_dcline(net, 1, 0, -10, 0, 0, 1.0, 1.0, max_p_mw=50)
    assert at_its_limit(net).res_dcline.p_to_mw[0] == pytest.approx(50)
    net.dcline[["from_bus", "to_bus"]] = 0, 1
    idle = at_its_limit(net)
    assert idle.res_dcline.p_to_mw[0] == pytest.approx(0, abs=1e-6)
    assert at_its_limit(idle).res_tnep["shed_mw"] == pytest.approx(300)


def test_new_transformers_fit_the_vector_group():
    net = substation(350, shift_degree=-30)
    line(net, 1, pp.create_bus(net, 110), rating_mw=500, x_ohm=0.1)
    new_site = pp.create_bus(net, 110)
    offer(net, 1, new_site, 1, rating_mw=500, x_pu=0.001)
    offer_trafo(net, 2, 0, shift_degree=330)
    offer_trafo(net, 0, new_site)
    offer(net, 1, 0, 10, x_pu=0.12)
    expanded = pp_tnep.plan(net, losses=False)
    assert expanded.trafo.shift_degree.tolist() == [-30] * 4
    assert assert_flows_match(expanded).res_trafo.loading_percent.between(85, 90).all()


@pytest.mark.parametrize(("lv_kv", "shift_degree"), [(220, 30), (220, -60), (110, 30)])
def test_a_shifter_that_stands_at_a_vector_groups_angle_can_be_doubled(lv_kv, shift_degree):
    net = buses(2, [220.0, lv_kv])
    pp.create_ext_grid(net, 0)
    pp.create_load(net, 1, 50)
    for degrees in (0, shift_degree):
        pp.create_transformer_from_parameters(net, 0, 1, 100, 220, lv_kv, 0.3, 12, 0, 0, shift_degree=degrees)
    net.trafo["max_loading_percent"] = 1000.0
    offer_trafo(net, shift_degree=shift_degree, max_loading_percent=1000.0)
    expanded = pp_tnep.evaluate(net, None, {0: 1}, losses=False)
    assert expanded.trafo.shift_degree.tolist() == [0, shift_degree, shift_degree]
    flows = assert_flows_match(expanded).res_trafo.p_hv_mw
    assert flows[2] == pytest.approx(flows[1])


def test_a_vector_group_that_does_not_fit_is_named(caplog):
    net = substation(150, shift_degree=150)
    line_across = offer(net, pp.create_bus(net, 110), 1, 1)
    pp.create_transformer_from_parameters(net, 0, 2, 100, 220, 110, 0.3, 12, 0, 0)
    offer_trafo(net, shift_degree=153)  # a phase shifter
    clash = offer_trafo(net, shift_degree=0)
    with pytest.raises(pp_tnep.InputError, match="set shift_degree to 150") as error:
        pp_tnep.evaluate(net, None, {})
    assert places(error) == {("tnep_candidate", clash, "shift_degree")}
    pp_tnep.evaluate(net, net.tnep_candidate.drop(clash), {}, losses=False)
    assert f"tnep_candidate {line_across}: the net's transformers shift its buses apart" in caplog.text


@pytest.mark.filterwarnings("ignore:'alpha' is assumed")
def test_line_temperature():
    net = feeder(60)
    net.load["q_mvar"], net.line["temperature_degree_celsius"] = 0.0, 90.0
    offer(net, 0, 1, 1)
    pp.set_user_pf_options(net, consider_line_temperature=True)
    expanded = pp_tnep.evaluate(net, None, {0: 1})
    pp.runpp(expanded, numba=False)
    assert expanded.res_line.pl_mw[0] > 1.25 * expanded.res_line.pl_mw[1]
    assert expanded.res_tnep["losses_mw"] == pytest.approx(expanded.res_line.pl_mw.sum(), rel=0.03)


def test_stored_options_describe_the_grid_but_do_not_loosen_the_check():
    net = full_net()
    net.load["const_z_p_percent"], net.gen["max_q_mvar"], net.gen["slack_weight"] = 80.0, 1.0, 1.0
    grid = {"trafo_model": "pi", "voltage_depend_loads": False, "switch_rx_ratio": 0.1, "distributed_slack": True}
    pp.runpp(net, enforce_q_lims=True, numba=False, **grid)
    pp.set_user_pf_options(net, **grid, ac=False, enforce_q_lims=False, tolerance_mva=100, only_v_results=True)
    assert validate_ac(net).states.min_vm_pu[0] == pytest.approx(net.res_bus.vm_pu.min(), abs=1e-9)
    assert net.user_pf_options["ac"] is False


def test_an_asymmetric_load_that_is_cut_off_is_unsupplied():
    net = feeder(50)
    pp.create_asymmetric_load(net, pp.create_bus(net, 230), 3, 0, 1, scaling=2)
    assert validate_ac(net).violations[["kind", "value"]].to_numpy().tolist() == [["unsupplied_load", 8]]


def test_empty_cells_take_their_defaults_and_the_result_runs(caplog):
    whole, net = full_net(), full_net()
    empty = {
        "line": "c_nf_per_km g_us_per_km parallel in_service",
        "trafo": "shift_degree parallel",
        "trafo3w": "shift_mv_degree tap_at_star_point",
        "impedance": "rtf_pu xtf_pu gf_pu",
        "gen": "scaling vm_pu slack",
        "load": "scaling const_z_p_percent",
        "storage": "q_mvar",
        "ext_grid": "va_degree",
        "switch": "closed",
    }
    for name, columns in empty.items():
        net[name][columns.split()] = None
    net.trafo["leakage_reactance_ratio_hv"] = 0.5
    net.load = net.load.astype({"p_mw": "Float64", "q_mvar": str, "bus": float})
    pp.create_sgen(net, 1, np.nan, in_service=False)
    pp.create_transformer_from_parameters(net, 1, 3, 9, 220, 110, np.nan, np.nan, 0, 0, in_service=False)
    pp.create_switch(net, 0, line(net, 0, 2), "l", closed=False)
    net.line = net.line.iloc[:-1]  # its switch stays behind, under the index of the next new line
    results = [pp_tnep.evaluate(each, None, {0: 1, 1: 1}, losses=False) for each in (whole, net)]
    for result in results:
        pp.runpp(result, numba=False)
    assert results[1].res_bus.to_numpy() == pytest.approx(results[0].res_bus.to_numpy(), abs=1e-6)
    assert "trafo 0: shift_degree is empty, so 0 is taken" in caplog.text
    assert net.trafo.shift_degree[0] is None


def test_an_infinite_reactive_limit_does_not_hide_the_other():
    net = feeder(50)
    net.gen["min_q_mvar"], net.gen["max_q_mvar"] = -np.inf, 3.0
    assert validate_ac(net).violations.kind.tolist() == ["reactive_power"]
