"""A small net with what a bus-branch format has no table for."""

import copy
from functools import cache

import pandapower as pp


def substation():
    return copy.deepcopy(_build())


@cache
def _build():
    net = pp.create_empty_network(sn_mva=7)
    pp.create_buses(net, 6, vn_kv=[220, 220, 220, 110, 20, 110], name=["A", "A'", "B", "C", None, "C"])
    pp.create_switch(net, 0, 1, "b")
    pp.create_ext_grid(net, 1, vm_pu=1.02, va_degree=10)
    pp.create_line(net, 0, 2, 40, "490-AL1/64-ST1A 220.0", parallel=2, df=0.9)
    pp.create_line(net, 1, 2, 50, "490-AL1/64-ST1A 220.0", in_service=False)
    tap = {"tap_side": "lv", "tap_neutral": 0, "tap_pos": 2, "tap_step_percent": 1.5, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(net, 2, 3, 100, 225, 110, 0.3, 12, 0, 0.5, shift_degree=2, parallel=2, **tap)
    windings = (220, 110, 20, 80, 60, 30, 11, 10, 12, 0.3, 0.3, 0.3, 0, 0.2)
    pp.create_transformer3w_from_parameters(net, 0, 5, 4, *windings, shift_lv_degree=150)
    pp.create_impedance(net, 3, 5, 0.01, 0.1, sn_mva=60, bf_pu=0.01)
    pp.create_load(net, 3, 90, 20, scaling=0.8)
    pp.create_gen(net, 2, 30, vm_pu=1.01, max_p_mw=50)
    pp.create_sgen(net, 4, 12, 3)
    pp.create_storage(net, 4, 2, 10, q_mvar=1)
    pp.create_motor(net, 4, 3, 0.9, efficiency_percent=95)
    pp.create_ward(net, 5, 10, 2, 1, 3)
    pp.create_shunt(net, 3, -5, p_mw=0.1, vn_kv=120, step=2, max_step=2)
    return net
