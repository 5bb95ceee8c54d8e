"""The model of a net, against pandapower's DC power flow."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pandas as pd
import pytest

import pp_tnep

from .nets import assert_flows_match, buses, feeder, line, offer, places, reloaded


def at_given_dispatch(net):
    """With generators at their set points, and limits out of the way."""
    for element in ("line", "trafo", "trafo3w", "impedance"):
        net[element]["max_loading_percent"] = np.inf
    net.ext_grid["min_p_mw"], net.ext_grid["max_p_mw"] = -np.inf, np.inf
    return pp_tnep.evaluate(net, None, {}, losses=False, redispatch=False)


EXAMPLES = {
    "multivoltage": networks.example_multivoltage,
    "oberrhein": networks.mv_oberrhein,
    "cigre_hv": networks.create_cigre_network_hv,
    "cigre_mv": lambda: networks.create_cigre_network_mv(with_der="all"),
    "cigre_lv": networks.create_cigre_network_lv,
    "case118": networks.case118,
    "case1354pegase": networks.case1354pegase,
    "GBnetwork": networks.GBnetwork,
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_flows_equal_pandapowers_on_its_example_nets(name):
    net = EXAMPLES[name]()
    expanded = at_given_dispatch(net)
    assert expanded.res_tnep["shed_mw"] == 0
    solved = assert_flows_match(expanded)
    pp.rundcpp(net)
    assert solved.res_line.p_from_mw.to_numpy() == pytest.approx(net.res_line.p_from_mw.to_numpy(), abs=1e-6)


def random_tap(rng, sides):
    kind = rng.choice(["Ratio", "Symmetrical", "Ideal", "Ideal", ""])
    percent, degree = rng.uniform(0.5, 2), rng.choice([0.0, 30.0, 90.0])
    if kind == "Ideal":
        percent, degree = (0.0, 0.7) if rng.random() < 0.5 else (percent, 0.0)
    return {
        "tap_changer_type": str(kind) or None,
        "tap_side": str(rng.choice(sides)),
        "tap_neutral": 1,
        "tap_pos": int(rng.integers(-4, 6)),
        "tap_step_percent": percent,
        "tap_step_degree": degree,
    }


def every_element(seed):
    """Three meshed voltage levels with scattered indices, joined by every kind of branch."""
    rng = np.random.default_rng(seed)
    index = rng.permutation(60)[:14]
    net = buses(14, [380.0] * 5 + [110.0] * 5 + [20.0] * 4, index=index)
    net.sn_mva = rng.choice([1, 37, 100])
    hv, mv, lv = index[:5], index[5:10], index[10:]
    for level, ohm in ((hv[:4], 40), (mv[:4], 10), (lv[:3], 0.5)):
        for a, b in zip(level, np.roll(level, 1), strict=True):
            line(net, a, b, x_ohm=ohm * rng.uniform(0.5, 2), parallel=rng.integers(1, 4), index=int(100 + a))
    pp.create_switch(net, hv[0], hv[4], "b")
    pp.create_switch(net, hv[1], hv[2], "b", closed=False)
    pp.create_switch(net, mv[0], mv[4], "b", z_ohm=0.4)
    pp.create_switch(net, hv[0], line(net, hv[0], hv[2]), "l", closed=False)
    line(net, hv[1], hv[3], x_ohm=-300)
    line(net, hv[1], hv[3], in_service=False)
    line(net, lv[0], lv[3], x_ohm=1)
    net.bus.loc[lv[3], "in_service"] = False
    for k in range(4):
        second = {key.replace("tap", "tap2"): value for key, value in random_tap(rng, ["hv", "lv"]).items()}
        pp.create_transformer_from_parameters(
            net, hv[k + 1], mv[k + 1], 200, 400, 115, 0.3, 12, 900, 2.0, shift_degree=rng.choice([0, 2]),
            parallel=k + 1, **random_tap(rng, ["hv", "lv"]), **(second if k == 0 else {}),
        )  # fmt: skip
    pp.create_switch(net, mv[4], 3, "t", closed=False)
    for k in range(3):
        tap = random_tap(rng, ["hv", "mv", "lv"])
        pp.create_transformer3w_from_parameters(
            net, hv[k], mv[k], lv[k], 390, 112, 21, 300, 250, 60, 14, 6, 9, 0.3, 0.25, 0.2, 400, 1.0,
            shift_mv_degree=1, shift_lv_degree=150, **tap,
            tap_at_star_point=tap["tap_changer_type"] != "Ideal" and k > 0,
        )  # fmt: skip
    pp.create_switch(net, lv[2], 2, "t3", closed=False)
    pp.create_impedance(net, mv[1], mv[3], 0.01, 0.05, 70)
    pp.create_dcline(net, hv[1], mv[2], rng.choice([-20, 30]), 2.0, 0.5, 1.0, 1.0)
    pp.create_ext_grid(net, hv[4], va_degree=12)
    pp.create_gen(net, mv[1], 40, scaling=0.7)
    pp.create_gen(net, mv[2], 40, in_service=False)
    pp.create_loads(net, index, rng.uniform(1, 30, 14), scaling=rng.uniform(0.5, 1, 14))
    pp.create_sgen(net, lv[1], 8, scaling=0.5)
    pp.create_storage(net, lv[0], -3, 10, scaling=0.9)
    pp.create_motor(net, lv[2], 2, 0.9, efficiency_percent=92, loading_percent=80, scaling=1.2)
    pp.create_shunt(net, mv[3], 5, p_mw=0.4, vn_kv=100, step=2, max_step=3)
    pp.create_ward(net, hv[2], 7, 1, 3, 1)
    pp.create_xward(net, mv[0], 5, 1, 2, 1, 1, 10, 1.0)
    return net


@pytest.mark.parametrize("seed", range(4))
def test_every_kind_of_element(seed):
    expanded = at_given_dispatch(every_element(seed))
    solved = assert_flows_match(expanded)
    angles = expanded.res_tnep_bus.set_index("bus").va_degree
    assert angles.to_numpy() == pytest.approx(solved.res_bus.va_degree[angles.index].to_numpy(), abs=1e-6)


def test_characteristic_tables_of_taps_and_shunts():
    net = every_element(0)
    voltages = {f"{k}_{side}_percent": v for k, v in (("vk", 11.0), ("vkr", 0.4)) for side in ("hv", "mv", "lv")}
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": [0, 0, 1], "step": [1, 2, 2], "voltage_ratio": [1.0, 1.04, 0.97], "angle_deg": [0, 3, -1]}
    ).assign(vk_percent=[12.0, 15.0, 9.0], vkr_percent=0.5, **voltages)
    columns = ["tap_dependency_table", "id_characteristic_table", "tap_pos"]
    net.trafo.loc[1, columns] = True, 0, 2
    net.trafo3w.loc[1, columns] = True, 1, 2
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [1, 2], "q_mvar": 1, "p_mw": [1, 7]}
    )
    net.shunt.loc[0, ["step_dependency_table", "id_characteristic_table"]] = True, 0
    assert_flows_match(at_given_dispatch(net))

    net.trafo.loc[1, "tap_pos"] = 3
    with pytest.raises(pp_tnep.InputError) as error:
        at_given_dispatch(net)
    assert places(error) == {("trafo", 1, "id_characteristic_table")}


def served_mw(net, **options):
    expanded = pp_tnep.evaluate(net, None, {}, losses=False, **options)
    return expanded.res_tnep_state.load_mw[0] - expanded.res_tnep["shed_mw"]


@pytest.mark.parametrize(
    ("cells", "served"),
    [
        ({"parallel": 2, "df": 0.9, "max_loading_percent": 80.0}, 144),
        ({"max_loading_percent": np.nan}, 100),
        ({"max_i_ka": 0.0}, 400),
        ({"max_i_ka": np.nan}, 400),
        ({"max_angle_degree": 3.0}, np.radians(3) * 230**2 / 50),
        ({"min_angle_degree": -3.0, "max_angle_degree": 360.0}, 100),
        ({"x_ohm_per_km": -50.0, "min_angle_degree": -3.0}, np.radians(3) * 230**2 / 50),
    ],
)
def test_limits_of_a_line(cells, served):
    net = feeder(400)
    net.line = net.line.assign(**cells)
    assert served_mw(net) == pytest.approx(served)


def test_a_transformer_without_a_limit_stays_so_when_saved():
    net = buses(2, [230.0, 110.0])
    pp.create_ext_grid(net, 0)
    pp.create_load(net, 1, 400)
    pp.create_transformer_from_parameters(net, 0, 1, 100, 230, 110, 0.3, 10, 0, 0, parallel=2, df=0.9)
    assert served_mw(net) == pytest.approx(180)
    net.trafo["df"] = np.inf
    assert served_mw(reloaded(net)) == pytest.approx(400)


def test_which_units_are_dispatched():
    net = feeder(400)
    pp.create_gen(net, 1, 10, max_p_mw=1000, controllable=False)
    pp.create_gen(net, 1, 20)  # its set point is its maximum
    pp.create_gen(net, 1, 5, max_p_mw=1000, scaling=0)
    pp.create_sgen(net, 1, 1, max_p_mw=1000)
    pp.create_sgen(net, 1, 1, max_p_mw=40, controllable=True, scaling=0.5)
    pp.create_storage(net, 1, 0, 10, min_p_mw=-80, max_p_mw=80, controllable=True)
    net.load[["controllable", "min_p_mw", "max_p_mw"]] = True, 0.0, 400.0  # which is no leave to shed it
    assert served_mw(net) == pytest.approx(100 + 10 + 20 + 1 + 40 + 80)
    assert served_mw(net, redispatch=False) == pytest.approx(100 + 10 + 20 + 1 + 0.5)
    assert_flows_match(pp_tnep.evaluate(net, None, {}, losses=False))


def test_a_dc_line_is_dispatched_within_its_limits():
    net = feeder(400)
    pp.create_dcline(net, 0, 1, 10, 2.0, 1.0, 1.0, 1.0, max_p_mw=50)
    assert served_mw(net) == pytest.approx(100 + 50 * 0.98)  # its fixed loss counts as load
    assert served_mw(net, redispatch=False) == pytest.approx(100 + 10 * 0.98)
    assert_flows_match(pp_tnep.evaluate(net, None, {}, losses=False))
    net.dcline["controllable"] = False
    assert served_mw(net) == pytest.approx(100 + 10 * 0.98)


def test_each_live_island_gets_one_slack():
    net = buses(9)
    for a in (0, 2, 4, 6):
        line(net, a, a + 1)
        pp.create_load(net, a + 1, 60)
    pp.create_ext_grid(net, 0, va_degree=5, max_p_mw=40)
    pp.create_ext_grid(net, 1, max_p_mw=30)
    pp.create_gen(net, 1, 0, slack=True, max_p_mw=5)
    pp.create_gens(net, [2, 3], 0, max_p_mw=[30, 90])
    pp.create_sgen(net, 4, 60)
    pp.create_dcline(net, 3, 6, 60, 0, 0, 1.0, 1.03)
    pp.create_gen(net, 8, 0, max_p_mw=10)  # alone and idle
    expanded = pp_tnep.evaluate(net, None, {}, losses=False)
    solved = assert_flows_match(expanded)
    assert solved.res_load.p_mw.tolist() == [60] * 4
    assert expanded.gen.bus[expanded.gen.slack].tolist() == [3, 5, 6]
    assert expanded.gen.vm_pu.iloc[-1] == 1.03
    assert expanded.ext_grid.tnep_p_mw.to_numpy() == pytest.approx(solved.res_ext_grid.p_mw.to_numpy())
    again = pp_tnep.evaluate(expanded, None, {}, losses=False)
    assert len(again.gen) == len(expanded.gen)


def test_without_redispatch_an_island_out_of_reach_gets_a_slack_of_its_own():
    net = feeder(50)
    pp.create_buses(net, 2, 230)
    line(net, 2, 3)
    pp.create_gen(net, 2, 10, max_p_mw=100)
    pp.create_load(net, 3, 30)
    assert served_mw(net, redispatch=False) == pytest.approx(80)
    offer(net, 1, 2, 7)
    assert pp_tnep.plan(net, losses=False, redispatch=False).res_tnep["investment_cost"] == 7


def test_a_candidate_between_fused_buses_is_of_no_use():
    net = feeder()
    pp.create_switch(net, 1, pp.create_bus(net, 230), "b")
    offer(net, 1, 2, 1)
    offer(net, 0, 2, 5)
    expanded = pp_tnep.plan(net, losses=False)
    assert expanded.res_tnep["investment_cost"] == 5
    assert_flows_match(expanded)


def test_faults_of_the_net_are_named_together():
    net = feeder()
    line(net, 0, 1, x_ohm=0)
    line(net, 0, 1, parallel=0)
    line(net, 0, 1, x_ohm=0, in_service=False)
    pp.create_load(net, 1, np.nan)
    pp.create_gen(net, 1, 0, min_p_mw=5, max_p_mw=1)
    net.load.loc[0, "bus"] = 77
    pp.create_tcsc(net, 0, 1, 1, -10, 5, 170)
    with pytest.raises(pp_tnep.InputError) as error:
        pp_tnep.evaluate(net, None, {})
    assert places(error) == {
        ("line", 1, "x_ohm_per_km"),
        ("line", 2, "parallel"),
        ("load", 0, "bus"),
        ("load", 1, "p_mw"),
        ("gen", 1, "min_p_mw"),
        ("tcsc", None, None),
    }


def test_assumptions_are_warned_of(caplog):
    net = buses(3, [230.0, 230.0, 110.0])
    pp.create_ext_grid(net, 0)
    pp.create_gen(net, 1, 5)
    pp.create_load(net, 2, 50)
    pp.create_line_from_parameters(net, 0, 1, 1, -1, 10, 0, 1)
    pp.create_transformer_from_parameters(net, 1, 2, 99.999, 230, 110, 0, 10, 0, 0)
    assert pp_tnep.evaluate(net, None, {}).res_tnep["losses_mw"] == 0
    for words in ("trafo 0: sn_mva of 99.999", "line 0: the resistance is negative", "gen 0: max_p_mw", "ext_grid 0"):
        assert words in caplog.text


def test_a_net_without_branches_or_generators():
    net = buses(1)
    pp.create_load(net, 0, 5)
    assert served_mw(copy.deepcopy(net)) == pytest.approx(0)
    pp.create_ext_grid(net, 0)
    assert served_mw(net) == pytest.approx(5)
