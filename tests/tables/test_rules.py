"""An operator's rules and options through the public functions, against pandapower and PyPSA."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_tnep
from pp_tnep import Costs, InputError, OutageOptions, Profiles, Scenario
from pp_tnep.tables.writing.saved import original

from . import nets

KV = 220
LINE = {"length_km": 10, "r_ohm_per_km": 0.03, "x_ohm_per_km": 0.3, "c_nf_per_km": 0}
DAY = pd.date_range("2030-06-01", periods=4, freq="6h")


def rated(mw):
    return LINE | {"max_i_ka": mw / KV / 3**0.5}


def triangle(load_mw=150, ratings=(100, 100, 100)):
    """Bus 0 supplies bus 2: two thirds go over line 0, and the rest over lines 1 and 2. Candidate 0 doubles line 0."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, KV)
    pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=1000)
    pp.create_load(net, 2, load_mw)
    for ends, mw in zip(((0, 2), (0, 1), (1, 2)), ratings, strict=True):
        pp.create_line_from_parameters(net, *ends, **rated(mw))
    pp_tnep.create_candidate(net, 0, 2, 10, max_circuits=3, **rated(100))
    return net


def planned(net, saved=False, **options):
    """With flows that pandapower confirms in every stored state. A `saved` one is also evaluated again."""
    result = pp_tnep.plan(net, **{"losses": False} | options)
    result = pp.from_json_string(pp.to_json(result)) if saved else result
    for scenario, flows in result.res_tnep_flow.groupby("scenario"):
        state = pp_tnep.at_stage(result, 0, scenario)
        pp.rundcpp(state, numba=False)
        for row in flows.itertuples():
            theirs = state[f"res_{row.element}"].loc[row.index]
            assert theirs.iloc[0] == pytest.approx(row.p_mw, abs=1e-4)
            assert theirs.loading_percent == pytest.approx(row.loading_percent, abs=1e-3)
    if saved:
        net, candidates, options = original(result)
        assert built(pp_tnep.plan(net, candidates, **vars(options))) == built(result)
    return result


def built(result):
    return dict(result.res_tnep_built[["candidate", "circuits"]].to_numpy().tolist())


@pytest.mark.parametrize(
    ("scales", "follows", "circuits"),
    [
        ({}, None, 0),
        ({"rating_scale": {0: 0.55}}, None, 2),  # line 0 carries 100, 60, 43 and 33 MW
        ({"rating_scale": {1: 0.4}}, None, 1),
        ({"rating_scale": {1: 0.4}}, 1, 3),
        ({"rating_scale": 0.5}, None, 2),
        ({"rating_scale": {0: 0.9}, "candidate_scale": {0: 0.5}}, None, 2),
    ],
)
def test_ratings_by_scenario_and_by_profile(scales, follows, circuits):
    net = triangle()
    net.tnep_candidate["follows_line"] = np.nan if follows is None else follows
    result = planned(net, "candidate_scale" in scales, scenarios=[Scenario("winter"), Scenario("summer", **scales)])
    assert built(result).get(0, 0) == circuits
    assert result.res_tnep_loading["loading_percent"].max() == pytest.approx(
        result.res_tnep_flow["loading_percent"].max()
    )
    series = {
        name: pd.DataFrame([dict.fromkeys(value, 1.0), value]) if isinstance(value, dict) else pd.Series([1.0, value])
        for name, value in scales.items()
    }
    assert built(planned(net, profiles=Profiles(load_scale=pd.Series([1.0, 1.0]), **series))) == built(result)


@pytest.mark.parametrize("redispatch", [False, True])
def test_a_long_study_under_n_1_follows_the_ratings_of_each_hour(redispatch):
    net, rng = pp_tnep.cases.ieee24(), np.random.default_rng(0)
    net.ext_grid[["min_p_mw", "max_p_mw"]] = -5000, 5000
    net.gen["vm_pu"] = net.ext_grid["vm_pu"] = 1.0  # pandapower's DC loading depends on it
    scale = pd.DataFrame(rng.uniform(0.8, 1.3, (450, len(net.line))), columns=net.line.index)
    load = pd.Series(rng.uniform(0.25, 0.4, 450))
    options = {"profiles": Profiles(load_scale=load, gen_scale=load, rating_scale=scale), "losses": False}
    options |= {"n_minus_1": OutageOptions(outages=[("line", k) for k in (3, 9, 20)]), "redispatch": redispatch}
    result = pp_tnep.plan(net, method="vgch" if redispatch else "auto", time_limit=2, **options)
    worst = (
        result.res_tnep_loading.query("element == 'line' and outage_element == 'line'")
        .nlargest(1, "n1_loading_percent")
        .iloc[0]
    )
    state = pp_tnep.at_stage(result, 0, int(worst["n1_scenario"]))
    pp.rundcpp(state, numba=False)
    assert state.res_line["loading_percent"].max() <= 100.001
    if not redispatch:
        state.line.loc[worst["outage_index"], "parallel"] -= 1
        state.line["in_service"] = state.line["parallel"] > 0
        state.line["parallel"] = state.line["parallel"].clip(lower=1)
        pp.rundcpp(state, numba=False)
        assert state.res_line.at[worst["index"], "loading_percent"] == pytest.approx(worst["n1_loading_percent"])
        assert worst["n1_loading_percent"] <= 100.001


def test_an_interface_counts_candidates_and_is_raised_by_them():
    net = triangle()
    pp_tnep.create_interface(net, [("line", 1, -1)], None, -40, name="north")  # 50 MW, and 30 with one more circuit
    result = planned(net)
    assert built(result) == {0: 1}
    assert result.res_tnep_interface.loc[0, ["name", "p_mw"]].tolist() == ["north", pytest.approx(-30)]

    net = triangle()
    pp_tnep.create_interface(net, [("line", 0, 1), ("line", 1, 1), ("tnep_candidate", 0, 1)], 100, raised_by={0: 30})
    result = planned(net, saved=True)
    assert built(result) == {0: 2}
    assert result.res_tnep_interface.loc[0, ["p_mw", "max_mw"]].tolist() == pytest.approx([150, 160])
    assert built(pp_tnep.plan(result, losses=False)) == {}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([("line", 9, 1)], 10), "there is no line 9"),
        (([("lines", 0, 1)], 10), "did you mean"),
        (([("line", 0, 2)], 10), "must be 1 or -1"),
        (([("line", 0)], 10), "a list such as"),
        (([("line", 0, 1), ("line", 0, 1)], 10), "already"),
        (([("line", 0, 1)], 10, 20), "more than max_mw"),
        (([("line", 0, 1)], "much"), "max_mw"),
    ],
)
def test_a_faulty_interface_is_refused_and_leaves_no_trace(arguments, words):
    net = triangle()
    with pytest.raises(InputError, match=words):
        pp_tnep.create_interface(net, *arguments)
    assert "tnep_interface" not in net


def test_groups_and_pairs_of_outages():
    net = triangle(90)
    assert built(planned(net, n_minus_1=True)) == {}
    tower = OutageOptions(groups={"tower": [("line", 0), ("line", 1)]})
    assert built(planned(net, saved=True, n_minus_1=tower)) == {0: 1}
    failed = pp_tnep.evaluate(net, None, {}, losses=False, n_minus_1=tower)
    assert failed.res_tnep_outage.query("not feasible")[["element", "shed_mw"]].to_numpy().tolist() == [
        ["group", pytest.approx(90)]
    ]
    assert failed.res_tnep_outage_group["name"].tolist() == ["tower"]
    assert "tower" in pp_tnep.explain(pp_tnep.plan(net, losses=False, n_minus_1=tower)).to_string()
    pairs = OutageOptions(n_minus_1_1=[("line", 0), ("line", 2), ("tnep_candidate", 0)])
    assert built(planned(net, n_minus_1=pairs)) == {0: 1}
    joined = OutageOptions(groups={"busbar": [("line", 0), ("line", 1), ("tnep_candidate", 0)]})
    with pytest.raises(pp_tnep.PlanInfeasible, match="busbar"):
        pp_tnep.plan(net, losses=False, n_minus_1=joined)
    with pytest.raises(InputError, match=r"'tower'.*no line 7"):
        pp_tnep.plan(net, n_minus_1=OutageOptions(groups={"tower": [("line", 7)]}))


@pytest.mark.parametrize(
    ("limit_mw", "cost_per_h"), [(None, 1500), (50, 1500), (20, 1500 + 30 * 40), (0, 1500 + 50 * 40)]
)
def test_a_limit_on_redispatch_keeps_a_dear_plant_running(limit_mw, cost_per_h):
    net = triangle()
    pp.create_poly_cost(net, 0, "ext_grid", 10)
    pp.create_poly_cost(net, pp.create_gen(net, 2, 0, min_p_mw=0, max_p_mw=80), "gen", 50)
    options = {"n_minus_1": OutageOptions(redispatch_limit_mw=limit_mw), "costs": Costs(generation=True, hours=1)}
    assert pp_tnep.evaluate(net, None, {}, losses=False, **options).res_tnep["objective"] == pytest.approx(cost_per_h)


@pytest.mark.parametrize(
    "upgrade", [{"max_i_ka": 1.0}, {"compensation_percent": -60}, {"max_shift_degree": 10, "shifter_x_ohm": 0.1}]
)
def test_an_upgrade_is_cheaper_than_a_line(upgrade):
    net = triangle(170)
    offer = pp_tnep.create_upgrade(net, 0, 3, **upgrade)
    result = planned(net)
    assert built(result) == {offer: 1}
    assert not result.line.at[0, "in_service"]
    assert pp_tnep.plan(net).res_tnep["investment_cost"] == 3


@pytest.mark.parametrize(
    ("upgrade", "rating_mw"),
    [
        ({"compensation_percent": 1}, 130),
        ({"max_shift_degree": 5}, 130),
        ({"max_i_ka": 110 / (3**0.5 * 230)}, 143),
        ({"std_type": "490-AL1/64-ST1A 220.0"}, 1.3 * 0.96 * 3**0.5 * 230),
        ({"max_i_ka": 1.0, "rating_b_mva": 450}, 450),
    ],
)
def test_an_upgrade_keeps_the_emergency_rating_in_proportion(upgrade, rating_mw):
    net = nets.feeder(500)
    lost = nets.line(net, 0, 1, 900, x_ohm=0.01)
    net.line["rating_b_mva"] = [130, 900]
    offer = pp_tnep.create_upgrade(net, 0, 3, **upgrade)
    criterion = OutageOptions(outages=[("line", lost)], emergency_rating="rate_b")
    result = pp_tnep.evaluate(net, None, {offer: 1}, losses=False, n_minus_1=criterion)
    assert result.res_tnep_outage["shed_mw"].tolist() == pytest.approx([500 - rating_mw], abs=0.01)


@pytest.mark.parametrize(
    "tap", [{"tap_side": "hv", "tap_step_degree": 0.1}, {"tap_side": "lv", "tap_step_percent": 0.2}]
)
def test_an_existing_shifter_is_set_within_its_taps(tap):
    net = triangle(190)
    net.line.at[0, "in_service"] = False
    taps = {"tap_changer_type": "Ideal", "tap_neutral": 0, "tap_pos": 1, "tap_min": -20, "tap_max": 20, **tap}
    pp.create_transformer_from_parameters(net, 0, 2, 100, KV, KV, 0.01, 0.62, 0, 0, **taps)
    net.trafo["tap_pos"] = 0
    assert built(planned(net)) == {0: 1}
    net.trafo["controllable"] = True
    result = planned(net, redispatch=False)
    assert built(result) == {}
    assert 0 < abs(result.trafo.at[0, "tap_pos"]) <= 20
    net.trafo[["tap_min", "tap_max"]] = -1, 1
    assert built(planned(net)) == {0: 1}


def test_a_plant_is_weighed_against_a_line():
    net = triangle(170)
    plant = pp_tnep.create_plant_candidate(net, 2, 15, 4, max_circuits=5, cost_per_mwh=30, name="peaker")
    result = planned(net)
    assert built(result) == {plant: 2}
    assert result.sgen[["name", "max_p_mw"]].to_numpy().tolist() == [["peaker", 15]] * 2
    assert built(pp_tnep.plan(result, losses=False)) == {}
    assert built(planned(net, scenarios=[Scenario("calm", candidate_scale={plant: 0.5})])) == {0: 1}
    assert built(planned(net, costs=Costs(generation=True, hours=1))) == {0: 1}
    assert "new plant at" in pp_tnep.explain(result)["circuit"].iloc[0]


def test_a_battery_needs_the_energy_for_the_peak():
    net, load = triangle(), pd.DataFrame({0: [100, 160, 140, 100]}, DAY)  # 10 MW too much, for 6 hours
    battery = pp_tnep.create_storage_candidate(net, 2, 20, 40, 3, max_circuits=3, efficiency_percent=81)
    result = planned(net, saved=True, profiles=Profiles(load_mw=load))
    assert built(result) == {battery: 2}
    assert result.res_tnep_storage.groupby("scenario")["p_mw"].sum()[1] == pytest.approx(-10)
    assert built(pp_tnep.plan(net, profiles=Profiles(load_mw=load * 0.99))) == {battery: 2}
    assert built(planned(net, profiles=Profiles(load_mw=load + 10))) == {0: 1}
    with pytest.raises(InputError, match="not linked in time without profiles"):
        pp_tnep.plan(net)


def test_the_operating_cost_is_that_of_pypsa():
    pypsa = pytest.importorskip("pypsa")
    load, rating = np.array([90, 170, 150, 60.0]), np.array([1, 0.7, 0.9, 1.1])
    net = triangle()
    pp.create_poly_cost(net, 0, "ext_grid", 10)
    pp.create_storage(net, 2, 0, 90, min_p_mw=-25, max_p_mw=25, controllable=True, efficiency_percent=81)
    pp_tnep.create_plant_candidate(net, 2, 20, 50, max_circuits=9, cost_per_mwh=40)
    net.tnep_candidate = net.tnep_candidate.drop(0)
    profiles = Profiles(load_mw=pd.DataFrame({0: load}, DAY), rating_scale=pd.DataFrame({0: rating}, DAY))
    before, result = copy.deepcopy(net), planned(net, profiles=profiles, costs=Costs(generation=True))
    assert pp.toolbox.nets_equal(before, net)

    network = pypsa.Network(snapshots=DAY)
    network.snapshot_weightings[:] = 6.0
    network.add("Bus", list("012"), v_nom=KV)
    for k, (start, end) in enumerate(("02", "01", "12")):
        network.add(
            "Line", f"line {k}", bus0=start, bus1=end, x=3, s_nom=100, s_max_pu=1 if k else pd.Series(rating, DAY)
        )
    network.add("Load", "load", bus="2", p_set=pd.Series(load, DAY))
    network.add("Generator", "grid", bus="0", p_nom=1000, marginal_cost=10)
    network.add("Generator", "new", bus="2", p_nom_extendable=True, p_nom_mod=20, capital_cost=2.5, marginal_cost=40)
    lossy = {"efficiency_store": 0.9, "efficiency_dispatch": 0.9, "cyclic_state_of_charge": True}
    network.add("StorageUnit", "store", bus="2", p_nom=25, max_hours=90 / 25, **lossy)
    network.optimize(log_to_console=False)
    assert result.res_tnep["objective"] == pytest.approx(network.objective, rel=1e-6)


def test_the_ac_check_follows_the_ratings():
    net, factors = triangle(120), pd.Series(np.linspace(0.6, 1.2, 60))
    result = pp_tnep.evaluate(net, None, {0: 1}, profiles=Profiles(rating_scale=factors))
    loading = pp_tnep.validate_ac(result).states["max_loading_percent"]
    assert (loading * factors).to_numpy() == pytest.approx(loading.iloc[0] * 0.6, rel=1e-4)
    hot = [Scenario("cool"), Scenario("hot", rating_scale=0.6)]
    assert built(pp_tnep.plan(net, scenarios=hot, ac=True)) == {0: 1}


@pytest.mark.parametrize(
    "criterion",
    [
        OutageOptions(outages=[("line", 0)]),
        OutageOptions(outages=[], groups={"tower": [("line", 0)]}),
        OutageOptions(outages=[], n_minus_1_1=[("line", 0), ("tnep_candidate", 0)]),
    ],
)
def test_an_upgrade_does_not_escape_the_outages_of_its_line(criterion):
    net = triangle(120)
    pp_tnep.create_upgrade(net, 0, 1, max_i_ka=1.0)
    assert set(built(pp_tnep.plan(net, losses=False, n_minus_1=criterion))) == {0}
