"""A small net that has every modelled table, and passes pandapower's power flow."""

import copy
import functools

import pandapower as pp

import pp_tnep

from .nets import buses, line


def full_net():
    return copy.deepcopy(_full_net())


@functools.cache
def _full_net():
    net = buses(6, [220.0, 220.0, 220.0, 110.0, 110.0, 20.0], min_vm_pu=0.9, max_vm_pu=1.1)
    for ends in ((0, 1), (1, 2)):
        line(net, *ends, rating_mw=300, x_ohm=20, max_loading_percent=100)
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 1, "tap_step_percent": 1.0, "tap_changer_type": "Ratio"}
    tap |= {"tap_min": -2, "tap_max": 2, "tap_step_degree": 0.0}
    pp.create_transformer_from_parameters(net, 1, 3, 100, 220, 110, 0.3, 12, 30, 0.05, **tap)
    pp.create_transformer3w_from_parameters(
        net, 2, 4, 5, 220, 110, 20, 100, 100, 40, 12, 8, 10, 0.3, 0.3, 0.3, 30, 0.05, **tap
    )
    pp.create_impedance(net, 3, 4, 0.01, 0.1, 100)
    pp.create_switch(net, 0, 0, "l", in_ka=2.0)
    pp.create_switch(net, 0, 2, "b", z_ohm=40.0)
    pp.create_dcline(net, 0, 2, 10, 1.0, 0.1, 1.0, 1.0, max_p_mw=20)
    pp.create_ext_grid(net, 0)
    pp.create_gen(net, 1, 20, min_p_mw=0, max_p_mw=50)
    pp.create_sgen(net, 3, 5, 1)
    pp.create_storage(net, 3, 2, 10)
    pp.create_loads(net, [3, 4], [60, 30], [10, 5])
    pp.create_asymmetric_load(net, 5, 1, 2, 3)
    pp.create_asymmetric_sgen(net, 5, 0.1, 0.2, 0.3)
    pp.create_motor(net, 5, 2, 0.9)
    pp.create_shunt(net, 3, -5, p_mw=0.01)
    pp.create_ward(net, 4, 1, 1, 1, 1)
    pp.create_xward(net, 4, 1, 1, 1, 1, 1, 50, 1.0)
    pp.create_poly_cost(net, 0, "ext_grid", 30)
    pp.create_pwl_cost(net, 0, "gen", [[0, 20, 10], [20, 50, 40]])
    pp_tnep.create_candidate(net, 0, 2, 10, length_km=50, std_type="490-AL1/64-ST1A 220.0")
    pp_tnep.create_candidate(net, 1, 3, 4, std_type="100 MVA 220/110 kV", max_circuits=3)
    return net
