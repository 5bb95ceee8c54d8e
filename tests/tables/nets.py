"""Small nets, and checks against pandapower's own power flow."""

import copy
import functools

import numpy as np
import pandapower as pp
import pytest

import pp_tnep

_empty = functools.cache(pp.create_empty_network)
_garver = functools.cache(pp_tnep.cases.garver6)

GARVER_110 = {10: 1, 13: 3}
GARVER_130 = {5: 1, 8: 1, 10: 1, 13: 2}


def garver():
    return copy.deepcopy(_garver())


def buses(count, vn_kv=230.0, **options):
    net = copy.deepcopy(_empty())
    pp.create_buses(net, count, vn_kv, **options)
    return net


def line(net, from_bus, to_bus, rating_mw=100.0, x_ohm=50.0, **options):
    max_i_ka = rating_mw / (np.sqrt(3) * net.bus.vn_kv[from_bus])
    return pp.create_line_from_parameters(net, from_bus, to_bus, 1.0, x_ohm / 10, x_ohm, 0.0, max_i_ka, **options)


def offer(net, from_bus, to_bus, cost, rating_mw=100.0, x_pu=50 / 529, **options):
    """By default, the twin of `line`."""
    return pp_tnep.create_candidate(
        net, from_bus, to_bus, cost, r_pu=x_pu / 10, x_pu=x_pu, rating_mw=rating_mw, **options
    )


def feeder(load_mw=150.0):
    """A generator of 500 MW at bus 0, a load at bus 1, and a line of 100 MW between them."""
    net = buses(2)
    pp.create_gen(net, 0, load_mw, slack=True, min_p_mw=0, max_p_mw=500)
    pp.create_load(net, 1, load_mw, 0.2 * load_mw)
    line(net, 0, 1)
    return net


def built(expanded):
    return expanded.res_tnep_built.groupby("candidate")["circuits"].sum().to_dict()


def reloaded(net):
    return pp.from_json_string(pp.to_json(net))


def places(error):
    return {(problem.table, problem.row, problem.column) for problem in error.value.problems}


def assert_flows_match(expanded, stage=None, scenario=None):
    """pandapower's DC power flow on the net of a state gives the result's flows and dispatch."""
    net = copy.deepcopy(expanded) if stage is None else pp_tnep.at_stage(expanded, stage, scenario)
    stage = expanded.res_tnep_stage.index[-1] if stage is None else stage
    scenario = expanded.res_tnep_stage.peak_scenario[stage] if scenario is None else scenario
    state = f"stage == {stage} and scenario == {scenario}"
    pp.rundcpp(net)
    flows = expanded.res_tnep_flow.query(state)
    assert len(flows)
    for (element, side), rows in flows.groupby(["element", "side"]):
        table = net[f"res_{element}"].loc[rows["index"]]
        if element == "trafo3w":
            actual = table[f"p_{side}_mw"] * (1 if side == "hv" else -1)
        elif element == "dcline":
            actual = np.where(rows.p_mw > 0, table.p_from_mw, -table.p_to_mw)
        else:
            actual = table["p_hv_mw" if element == "trafo" else "p_from_mw"]
        tolerance = 1e-6 * flows.p_mw.abs().max()
        assert np.nan_to_num(actual) == pytest.approx(rows.p_mw.to_numpy(), rel=1e-6, abs=tolerance), (element, side)
    for element, rows in expanded.res_tnep_dispatch.query(state).groupby("element"):
        actual = net[f"res_{element}"].p_mw.loc[rows["index"]].fillna(0).groupby(rows.bus.to_numpy()).sum()
        assert actual.to_numpy() == pytest.approx(rows.groupby("bus").p_mw.sum().to_numpy(), abs=1e-4), element
    return net


CONDUCTOR = "243-AL1/39-ST1A 110.0"


def ring():
    """Three named buses at 110 kV, with real conductors and a candidate beside each line."""
    net = pp.create_empty_network()
    grid, north, south = pp.create_buses(net, 3, vn_kv=110, name=["Grid", "North", "South"])
    pp.create_ext_grid(net, grid, vm_pu=1.04, min_p_mw=0, max_p_mw=500)
    starts, ends, km = [grid, grid, north], [north, south, south], [20, 30, 15]
    pp.create_lines(net, starts, ends, km, CONDUCTOR)
    pp.create_loads(net, [north, south], p_mw=[150, 90], q_mvar=[45, 27])
    pp_tnep.create_candidates(net, starts, ends, [8, 12, 6], length_km=km, std_type=CONDUCTOR, max_circuits=3)
    return net
