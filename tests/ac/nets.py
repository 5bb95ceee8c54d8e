"""Small nets for the AC tests, and a check of a result that shares no code with the package."""

import copy

import numpy as np
import pandapower as pp

import pp_tnep

LINE = {"r_ohm_per_km": 0.06, "x_ohm_per_km": 0.35, "c_nf_per_km": 9.0}


def empty_net(buses, vn_kv=110.0):
    net = pp.create_empty_network()
    pp.create_buses(net, buses, vn_kv, min_vm_pu=0.95, max_vm_pu=1.05)
    return net


def add_line(net, from_bus, to_bus, length_km=40.0, max_i_ka=0.6, **columns):
    return pp.create_line_from_parameters(net, from_bus, to_bus, length_km, max_i_ka=max_i_ka, **LINE, **columns)


def offer_line(net, from_bus, to_bus, cost, length_km=40.0, max_i_ka=0.6, **columns):
    return pp_tnep.create_candidate(
        net, from_bus, to_bus, cost, length_km=length_km, max_i_ka=max_i_ka, **LINE, **columns
    )


def feeder(p_mw=60.0, q_mvar=10.0, **line):
    """An external grid at 1 pu, one line of 114 MVA and a load. At 35 Mvar the far end sags below 0.95 pu."""
    net = empty_net(2)
    pp.create_ext_grid(net, 0, vm_pu=1.0, min_p_mw=0.0, max_p_mw=500.0)
    add_line(net, 0, 1, **line)
    pp.create_load(net, 1, p_mw, q_mvar)
    return net


def two_sources():
    """A load between the external grid, on a double line, and a generator that is scheduled at nothing."""
    net = empty_net(3)
    pp.create_ext_grid(net, 0, vm_pu=1.02, min_p_mw=0.0, max_p_mw=500.0)
    add_line(net, 0, 1, 20.0, 0.4, parallel=2)
    add_line(net, 2, 1, 20.0, 0.4, parallel=2)
    pp.create_load(net, 1, 110.0, 15.0)
    pp.create_gen(net, 2, 0.0, 1.0, min_p_mw=0.0, max_p_mw=70.0, min_q_mvar=-30.0, max_q_mvar=30.0, controllable=True)
    return net


def broken_limits(net):
    """What a plain power flow on the saved and reloaded net finds, with no tolerance at all."""
    net = pp.from_json_string(pp.to_json(net))
    return broken_limits_in_place(net)


def broken_limits_in_place(net):
    try:
        pp.runpp(net, enforce_q_lims=True, numba=False)
    except pp.LoadflowNotConverged:
        return ["diverged"]
    vm_pu = net.res_bus["vm_pu"]
    found = {
        "unsupplied": vm_pu.loc[net.load["bus"]].isna().any(),
        "voltage": ((vm_pu < net.bus["min_vm_pu"] - 1e-12) | (vm_pu > net.bus["max_vm_pu"] + 1e-12)).any(),
        "loading": any((net[f"res_{name}"]["loading_percent"] > 100).any() for name in ("line", "trafo")),
    }
    for name in ("gen", "ext_grid"):
        running = net[name]["in_service"] & vm_pu.loc[net[name]["bus"]].notna().to_numpy()
        for column in ("p_mw", "q_mvar"):
            value = net[f"res_{name}"][column][running]
            low, high = (net[name].reindex(columns=[f"{end}_{column}"]).iloc[:, 0][running] for end in ("min", "max"))
            found[f"{name} {column}"] = np.any((value < low - 1e-9) | (value > high + 1e-9))
    return [kind for kind, broken in found.items() if broken]


def without_circuit(net, line):
    net = copy.deepcopy(net)
    if net.line.at[line, "parallel"] > 1:
        net.line.at[line, "parallel"] -= 1
    else:
        net.line.at[line, "in_service"] = False
    return net
