import copy
import gzip
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import linprog

import pp_tnep
from pp_tnep import Costs, OutageOptions, Profiles, Scenario, Stage
from tests.tables import nets

from .test_appraisal import PRICES, windy_coast

HOURLY = Costs(generation=True, shed_per_mwh=1000)
TIMES = pd.date_range("2030-01-01", periods=3, freq="h")


def add_unit(net, bus, price, most_mw=400, **columns):
    unit = pp.create_gen(net, bus, 0, slack=not len(net.gen), min_p_mw=0, max_p_mw=most_mw, **columns)
    pp.create_poly_cost(net, unit, "gen", cp1_eur_per_mw=price)


def meshed():
    net = nets.buses(4)
    for bus, price in ((0, 10), (1, 33), (3, 80)):
        add_unit(net, bus, price, controllable=True)
    pp.create_loads(net, [2, 3], [90, 260])
    for ends in ((0, 1), (1, 2), (2, 3), (0, 2)):
        nets.line(net, *ends, max_loading_percent=100)
    nets.offer(net, 1, 3, 1, max_circuits=2)
    return net


def test_a_year_and_who_gains_worked_out_by_hand():
    """Wind is free. The town's price is that of shedding without the circuit, and that of gas with it."""
    expanded = pp_tnep.evaluate(windy_coast(), None, {0: 1}, losses=False, costs=PRICES)
    before, shares = pp.to_json(expanded), []
    year = pp_tnep.operate(expanded, progress=lambda milestone: shares.append(milestone.verified))
    assert year.price_per_mwh.loc["base"].tolist() == pytest.approx([0, 50], abs=1e-3)
    assert year.flow_mw["line"].loc["base"].tolist() == pytest.approx([100, 100])
    assert year.dispatch_mw.loc["base"].to_dict() == pytest.approx({("gen", 0): 80, ("sgen", 0): 200})
    totals = {"generation_cost": 4, "congestion_rent": 10, "curtailment_mwh": 50e3, "co2_t": 32e3, "shed_mwh": 0}
    assert year.totals[list(totals)].to_dict() == pytest.approx(totals, rel=1e-5)
    assert np.isnan(year.totals["eens_mwh"]) and shares == [1]
    assert year.congestion[["hours", "rent"]].to_numpy().tolist() == [pytest.approx([1000, 10], rel=1e-5)]
    assert year.without_plan.shed_mw.loc["base"].tolist() == pytest.approx([0, 60])
    assert year.without_plan.flow_mw.columns.tolist() == [("line", 0)]
    gains = {"consumers": 280 - 14, "producers": -114, "grid": 10 - 100, "total": 62}
    assert year.benefit.to_dict() == pytest.approx(gains, rel=1e-5)
    assert pp.to_json(expanded) == before


def test_prices_and_rent_are_those_of_pandapowers_optimal_power_flow():
    expanded = pp_tnep.evaluate(meshed(), None, {0: 1}, losses=False, costs=HOURLY)
    year, net = pp_tnep.operate(expanded), copy.deepcopy(expanded)
    pp.rundcopp(net)
    assert year.price_per_mwh.iloc[0].tolist() == pytest.approx(net.res_bus.lam_p.tolist(), abs=1e-3)
    assert year.flow_mw["line"].iloc[0].tolist() == pytest.approx(net.res_line.p_from_mw.tolist(), abs=1e-3)
    rent = 8760 * net.res_bus.lam_p @ net.res_bus.p_mw
    assert [year.totals["congestion_rent"], year.congestion["rent"].sum()] == pytest.approx([rent] * 2, rel=1e-4)
    assert len(year.congestion) == (net.res_line.loading_percent > 99.99).sum()


def with_link(net):
    pp.create_dcline(net, 0, 3, 0, 2, 0, 1, 1, max_p_mw=30, min_p_mw=-30)


def with_interface(net):
    pp_tnep.create_interface(net, [("line", 0, 1), ("line", 3, 1)], max_mw=70, name="West")


def with_shifter(net):
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 0, "tap_min": -2, "tap_max": 2, "tap_step_degree": 1}
    pp.create_transformer_from_parameters(net, 0, 3, 60, 230, 230, 0.3, 6, 0, 0, tap_changer_type="Ideal", **taps)
    net.trafo["controllable"] = True


def with_stores_and_a_plant(net):
    pp.create_storage(net, 3, 0, 60, min_p_mw=-20, max_p_mw=20, controllable=True)
    pp_tnep.create_storage_candidate(net, 3, 1, 10, 15)
    pp_tnep.create_plant_candidate(net, 3, 1, 25, cost_per_mwh=5)


def on_schedule(net):
    net.gen["p_mw"] = [0, 20, 80]


STUDIES = {
    "preventive": (None, {"n_minus_1": OutageOptions(preventive=True)}),
    "limited redispatch": (None, {"n_minus_1": OutageOptions(redispatch_limit_mw=20)}),
    "losses": (None, {"losses": True, "costs": Costs(generation=True, shed_per_mwh=1000, losses_per_mwh=9)}),
    "link": (with_link, {"n_minus_1": True}),
    "interface": (with_interface, {}),
    "shifter": (with_shifter, {"losses": "two_phase"}),
    "stores": (with_stores_and_a_plant, {}),
    "fixed": (on_schedule, {"redispatch": False}),
    "unpriced": (None, {"costs": None}),
}


@pytest.mark.parametrize("name", STUDIES)
def test_every_kind_of_study_agrees_with_its_result(name):
    net, (change, keywords) = meshed(), STUDIES[name]
    if change:
        change(net)
    profiles = Profiles(load_scale=pd.Series([0.3, 1.1, 0.8], TIMES))
    study = {"losses": False, "costs": HOURLY, "profiles": profiles} | keywords
    expanded = pp_tnep.evaluate(net, None, dict.fromkeys(net.tnep_candidate.index, 1), **study)
    year, result = pp_tnep.operate(expanded), expanded.res_tnep
    assert year.flow_mw.index.equals(TIMES)
    for table, keys, column, ours in (
        ("flow", ["element", "index"], "p_mw", year.flow_mw),
        ("dispatch", ["element", "index"], "p_mw", year.dispatch_mw),
        ("bus", "bus", "price_per_mwh", year.price_per_mwh),
        ("storage", "storage", "stored_mwh", year.stored_mwh),
    ):
        if f"res_tnep_{table}" in expanded:
            theirs = expanded[f"res_tnep_{table}"].pivot(index="scenario", columns=keys, values=column)
            assert ours[theirs.columns].to_numpy() == pytest.approx(theirs.to_numpy(), abs=1e-5, nan_ok=True), table
    assert year.totals["operating_cost"] == pytest.approx(result["objective"] - result["investment_cost"])
    assert year.totals["losses_mwh"] == pytest.approx(expanded.res_tnep_state["losses_mw"].sum())
    assert year.totals["insecure_hours"] == result["insecure_hours"]
    if name == "unpriced":
        assert year.totals[["congestion_rent", "mean_price_per_mwh"]].isna().all()
        return
    if name in ("losses", "stores"):
        assert year.benefit["total"] == pytest.approx(-year.with_and_without.loc["operating_cost", "change"])
    if name in ("preventive", "link", "interface", "stores", "fixed"):
        assert year.congestion["rent"].sum() == pytest.approx(year.totals["congestion_rent"], rel=1e-4, abs=1e-2)
    if name == "interface":
        assert year.flow_mw["tnep_interface", 0].max() == pytest.approx(70)
        assert "interface West" in year.congestion["name"].tolist()
    assert year.congestion["outage"].any() == (name in ("preventive", "limited redispatch"))


def test_a_long_year_in_a_chosen_stage():
    """The line carries what it can at 10 a MWh, and the town makes the rest at 30."""
    net = nets.buses(2)
    add_unit(net, 0, 10)
    add_unit(net, 1, 30)
    pp.create_load(net, 1, 1)
    nets.line(net, 0, 1)
    nets.offer(net, 0, 1, 5)
    load_mw = 50 + 80 * np.sin(np.arange(2600) / 50) ** 200
    stages = [Stage("now"), Stage("later", 0.5, 1.7)]
    study = {"profiles": Profiles(load_mw=pd.DataFrame({0: load_mw})), "stages": stages, "costs": HOURLY}
    expanded = pp_tnep.evaluate(net, None, [{}, {0: 1}], losses=False, **study)
    for year, limit_mw, is_full in (
        (pp_tnep.operate(expanded, "now"), 100, load_mw > 100),
        (pp_tnep.operate(expanded), 200, 1.7 * load_mw > 200),
    ):
        assert year.price_per_mwh[1].tolist() == pytest.approx(np.where(is_full, 30, 10), abs=1e-3)
        assert year.price_per_mwh.index.equals(pd.RangeIndex(2600))
        assert year.totals["congestion_rent"] == pytest.approx(20 * limit_mw * is_full.sum(), rel=1e-5)
        assert year.congestion["hours"].tolist() == [is_full.sum()] == [year.totals["congested_hours"]]


def test_hours_that_fail_have_no_prices_and_say_so(caplog):
    scenarios = [Scenario("low", 100, 0.5), Scenario("peak", 10)]
    study = {"losses": False, "costs": Costs(generation=True), "scenarios": scenarios}
    year = pp_tnep.operate(pp_tnep.evaluate(windy_coast(), None, {}, **study))
    assert year.price_per_mwh[1].isna().tolist() == [False, True]
    assert year.mean_price_per_mwh[1] == pytest.approx(50)
    assert year.totals[["shed_mwh", "unpriced_hours"]].tolist() == pytest.approx([600, 10])
    assert "10 hours fail" in caplog.text and year.benefit.isna().all()


def failing_grid():
    """The mesh with a wind farm, a double line to a town at bus 4, and a single one on to a village."""
    net = meshed()
    net.gen["max_p_mw"] = [400, 100, 120]
    pp.create_sgen(net, 2, 40)
    pp.create_loads(net, pp.create_buses(net, 2, 230), [30, 10])
    nets.line(net, 2, 4, 35, parallel=2)
    nets.line(net, 4, 5)
    for table, rate, hours in (("line", 2, 30), ("gen", 4, 50), ("sgen", 1, 100), ("tnep_candidate", 3, 10)):
        net[table] = net[table].assign(outages_per_year=rate, outage_hours=hours)
    return net


def least_shed_mw(scale, lines, gen_mw, wind_mw):
    """One LP of `failing_grid` on the angles. All its circuits have one reactance; `lines` are ends and ratings."""
    load = scale * np.array([0, 0, 90, 260, 30, 10])
    across = np.array([np.eye(6)[start] - np.eye(6)[end] for start, end, _ in lines])
    balance = np.c_[np.eye(6), np.eye(6)[:, [0, 1, 3]], -across.T @ across]
    flows, rating = np.c_[np.zeros((len(lines), 9)), across], [mw for *_, mw in lines]
    bounds = [*((0, mw) for mw in load), *gen_mw, *[(None, None)] * 6]
    given = load - wind_mw * np.eye(6)[2]
    return linprog(np.arange(15) < 6, np.r_[flows, -flows], rating * 2, balance, given, bounds).fun


@pytest.mark.parametrize("redispatch", [True, False])
def test_expected_energy_not_served_is_that_of_enumeration(redispatch):
    net, scenarios = failing_grid(), [Scenario("low", 8000, 0.6), Scenario("peak", 760, 1.15)]
    net.gen["p_mw"] = [0, 50, 110]
    expanded = pp_tnep.evaluate(net, None, {0: 2}, losses=False, scenarios=scenarios, redispatch=redispatch)
    lines = [(*ends, 100) for ends in ((0, 1), (1, 2), (2, 3), (0, 2), (4, 5))] + [(2, 4, 35)] * 2 + [(1, 3, 100)] * 2
    gen_mw = [(0, 400), (0, 100), (0, 120)] if redispatch else [(0, 400), (50, 50), (110, 110)]
    states = [(2 * 30 if k < 7 else 3 * 10, lines[:k] + lines[k + 1 :], gen_mw, 40) for k in range(9)]
    states += [(4 * 50, lines, [*gen_mw[:k], (0, 0), *gen_mw[k + 1 :]], 40) for k in range(3)]
    expected = 0.0
    for scenario in scenarios:
        intact_mw = least_shed_mw(scenario.load_scale, lines, gen_mw, 40)
        for hours_out, *state in (*states, (100, lines, gen_mw, 0)):
            more_mw = max(least_shed_mw(scenario.load_scale, *state) - intact_mw, 0)
            expected += scenario.hours * hours_out / 8760 * more_mw
    assert pp_tnep.operate(expanded).totals["eens_mwh"] == pytest.approx(expected, rel=1e-5)
    assert expanded.line["outages_per_year"].tolist()[-2:] == [3, 3]


@pytest.mark.parametrize("name", ["result_format_1.json", "result_format_2.json.gz"])
def test_a_result_of_an_earlier_format(name):
    data = (Path(nets.__file__).parent / name).read_bytes()
    expanded = pp.from_json_string((gzip.decompress(data) if name.endswith("gz") else data).decode())
    states = expanded.res_tnep_state.query("stage == stage.max()")
    assert pp_tnep.operate(expanded).totals["load_mwh"] == pytest.approx(states["hours"] @ states["load_mw"])


def test_bad_input():
    net = failing_grid()
    net.line.loc[1, "outage_hours"], net.gen.loc[2, "outages_per_year"] = np.nan, -1
    net.tnep_candidate["outage_hours"] = 4000
    expanded = pp_tnep.evaluate(net, None, {}, losses=False)
    with pytest.raises(pp_tnep.InputError) as error:
        pp_tnep.operate(expanded)
    assert nets.places(error) == {
        ("line", 1, "outage_hours"),
        ("gen", 2, "outages_per_year"),
        ("tnep_candidate", 0, "outage_hours"),
    }
    for keywords, message in (({"workers": 0}, "workers"), ({"stage": "later"}, "stage")):
        with pytest.raises(pp_tnep.InputError, match=message):
            pp_tnep.operate(expanded, **keywords)
    with pytest.raises(pp_tnep.InputError, match="not a result"):
        pp_tnep.operate(net)
