"""The package's own AC equations and its search for an operating point, against pandapower's power flow."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pytest
from pandapower.control import DiscreteTapControl

from pp_tnep import AcOptions
from pp_tnep.ac.equations.balance import AcState
from pp_tnep.ac.equations.operating_point import THOROUGH, find_operation, start_for
from pp_tnep.ac.net.reading import read_network
from pp_tnep.ac.net.set_points import apply_set_points, set_points
from pp_tnep.model.clock import Clock

from .nets import add_line, broken_limits_in_place, empty_net, feeder, two_sources

DEFAULT = AcOptions()


def operate(net, options=DEFAULT, redispatch=True):
    """The operation found, and a copy of the net with its set points."""
    network = read_network(net, options, redispatch)
    state = AcState(network, network.circuits)
    operation = find_operation([state], [start_for(state)], Clock(), THOROUGH)
    adjusted = copy.deepcopy(net)
    apply_set_points(adjusted, set_points(net, operation.solutions[0]))
    return operation, adjusted


def every_kind_of_element():
    net = networks.example_multivoltage()
    net.load["scaling"] = 0.4
    net.load.loc[1, ["const_z_p_percent", "const_i_q_percent"]] = 40.0, 30.0
    net.line.at[0, "parallel"] = 2
    net.sgen.loc[0, "scaling"] = 0.7
    pp.create_dcline(
        net, 33, 36, 5.0, 2.0, 0.1, 1.0, 1.0, min_q_from_mvar=-2, max_q_from_mvar=2, min_q_to_mvar=0, max_q_to_mvar=0
    )
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 300.0
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.8, 1.2
    return net


@pytest.mark.parametrize("make", [every_kind_of_element, networks.case30])
def test_pandapower_reproduces_the_point(make):
    operation, net = operate(make())
    assert operation.passes
    pp.runpp(net, enforce_q_lims=True, numba=False)
    network = operation.solutions[0].state.network
    ours = operation.point[network.vm]
    assert np.abs(net.res_bus["vm_pu"].to_numpy()[:, None] - ours).min(axis=1).max() < 1e-6
    assert operation.point[network.p][0] * network.base_mva == pytest.approx(net.res_ext_grid["p_mw"].iloc[0], abs=1e-3)


def test_a_diverging_start_is_cured_by_redispatch():
    net = two_sources()
    net.line.at[0, "length_km"] = 900.0
    net.gen.loc[0, ["max_p_mw", "max_q_mvar", "min_q_mvar"]] = 120.0, 1.0, -60.0
    net.line["c_nf_per_km"], net.load["q_mvar"] = 0.0, 0.0
    assert broken_limits_in_place(copy.deepcopy(net)) == ["diverged"]
    operation, adjusted = operate(net)
    assert operation.passes and broken_limits_in_place(adjusted) == []
    assert not operate(net, redispatch=False)[0].passes


def test_losses_are_shared_so_that_the_slack_keeps_its_limit():
    net = two_sources()
    net.ext_grid["max_p_mw"] = 110.0
    assert broken_limits_in_place(copy.deepcopy(net)) == ["ext_grid p_mw"]
    _, adjusted = operate(net)
    assert broken_limits_in_place(adjusted) == []
    assert 0 < adjusted.gen.at[0, "p_mw"] < 3  # no more moves than must


def test_an_ext_grid_changes_its_voltage_only_if_controllable():
    net = feeder(q_mvar=35.0)
    assert not operate(net)[0].passes
    net.ext_grid["controllable"] = True
    assert broken_limits_in_place(operate(net)[1]) == []
    assert not operate(net, AcOptions(adjust_voltages=False))[0].passes


def test_a_fixed_set_point_gives_way_at_the_reactive_limit():
    net = feeder()
    pp.create_gen(net, 1, 0.0, vm_pu=1.04, min_q_mvar=-5.0, max_q_mvar=5.0, controllable=False)
    operation, adjusted = operate(net)
    assert operation.passes and adjusted.gen.at[0, "vm_pu"] == 1.04
    assert broken_limits_in_place(adjusted) == []
    assert adjusted.res_bus.at[1, "vm_pu"] == pytest.approx(operation.point[3], abs=1e-6)


@pytest.mark.parametrize("mark", ["controllable", "controller", None])
def test_a_marked_tap_moves_by_whole_steps(mark):
    net = feeder(p_mw=0.0, q_mvar=0.0)
    low = pp.create_bus(net, 20.0, min_vm_pu=0.99, max_vm_pu=1.05)
    pp.create_transformer(net, 1, low, "40 MVA 110/20 kV")
    pp.create_load(net, low, 30.0, 12.0)
    if mark == "controller":
        DiscreteTapControl(net, 0, 0.99, 1.05)
    elif mark:
        net.trafo[mark] = True
    operation, adjusted = operate(net)
    assert operation.passes == bool(mark)
    if mark:
        assert adjusted.trafo.at[0, "tap_pos"] in range(-9, 0) and broken_limits_in_place(adjusted) == []


def test_a_switched_shunt_needs_a_step_that_fits_the_band():
    net = feeder(q_mvar=35.0)
    pp.create_shunt(net, 1, -10.0, step=0, max_step=4)
    assert not operate(net)[0].passes
    net.shunt["controllable"] = True
    assert broken_limits_in_place(operate(net)[1]) == []
    net.shunt["q_mvar"] = -150.0  # a fraction of this step would do
    assert not operate(net)[0].passes


def test_a_second_ext_grid_gets_the_angle_of_its_dispatch():
    net = empty_net(3)
    pp.create_ext_grid(net, 0, va_degree=10.0, min_p_mw=0.0, max_p_mw=100.0)
    pp.create_ext_grid(net, 2, va_degree=10.0, min_p_mw=5.0, max_p_mw=10.0)
    add_line(net, 0, 1)
    add_line(net, 1, 2)
    pp.create_load(net, 1, 70.0, 5.0)
    assert broken_limits_in_place(copy.deepcopy(net)) == ["ext_grid p_mw"]
    assert broken_limits_in_place(operate(net)[1]) == []


def test_controllable_injections_give_active_and_reactive_power():
    net = feeder(p_mw=125.0, q_mvar=40.0)
    pp.create_sgen(net, 1, 0.0, scaling=0.5, controllable=True, min_p_mw=0, max_p_mw=10, min_q_mvar=0, max_q_mvar=40)
    pp.create_storage(net, 1, 0.0, 10.0, controllable=True, min_p_mw=-15, max_p_mw=15, min_q_mvar=-20, max_q_mvar=20)
    operation, adjusted = operate(net)
    assert operation.passes and broken_limits_in_place(adjusted) == []
