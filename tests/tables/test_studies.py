"""Stages, scenarios, operating costs and outages, through the public functions."""

import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_tnep
from pp_tnep import Costs, GeneticOptions, InputError, OutageOptions, Scenario, Stage

from .nets import assert_flows_match, built, buses, feeder, line, offer, places, reloaded

HOURLY = Costs(generation=True, hours=1)


def market():
    """Cheap power at bus 0 and dear power at the load."""
    net = feeder(250)
    pp.create_gen(net, 1, 0, min_p_mw=0, max_p_mw=300)
    pp.create_poly_cost(net, 0, "gen", 10)
    pp.create_poly_cost(net, 1, "gen", 50, cp0_eur=100)
    return net


def test_every_bad_option_is_named():
    with pytest.raises(InputError) as error:
        pp_tnep.plan(
            pp_tnep.cases.garver6(),
            losses="twophase",
            redispatch="yes",
            shed_tolerance_mw=-1,
            stages=[Stage("a", 0, np.nan, load_mw={77: 1}), Stage("a", gen_mw=[1, 2], budget="lots"), "b"],
            scenarios=[Scenario("s", -1, {0: None}, {0: -1})],
            costs=Costs(cost_unit=0, shed_per_mwh=None, generation=True),
            n_minus_1=OutageOptions(outages=[("lines", 0), 3], exempt=[("line", 99)], emergency_rating="rateB"),
            genetic=GeneticOptions(population=1, mutation_rate=5),
            seed=1.5,
            time_limit=0,
            workers=0,
            progress="loud",
        )
    keywords = ("losses", "redispatch", "shed_tolerance_mw", "seed", "time_limit", "workers", "progress")
    fields = {
        ("stages", 0): ("discount", "load_scale", "load_mw"),
        ("stages", 1): ("gen_mw", "budget"),
        ("stages", 2): (None,),
        ("stages", None): ("name",),
        ("scenarios", 0): ("hours", "load_scale", "gen_scale"),
        ("costs", None): ("cost_unit", "shed_per_mwh", "generation"),
        ("n_minus_1", None): ("outages", "exempt", "emergency_rating"),
        ("genetic", None): ("population", "mutation_rate"),
    }
    expected = {(*place, column) for place, columns in fields.items() for column in columns}
    assert places(error) == expected | {(name, None, None) for name in keywords}
    assert "did you mean 'two_phase'" in str(error.value)


def test_discount_factors():
    assert pp_tnep.discount_factor(0.1, 7, "paper") == pytest.approx(0.478, abs=5e-4)
    assert pp_tnep.discount_factor(0.1, 2) == pytest.approx(1 / 1.21)
    with pytest.raises(InputError, match="such as 0"):
        pp_tnep.discount_factor(10, 2)


def test_a_line_pays_for_itself_over_hours_years_and_stages():
    net = market()
    offer(net, 0, 1, 30, max_circuits=3)
    options = {
        "losses": False,
        "stages": [Stage("a", 1, years=2), Stage("b", 0.5, years=10)],
        "scenarios": [Scenario("peak", 1000), Scenario("rest", 7760, 0.4)],
        "costs": Costs(generation=True, cost_unit=1e6),
    }
    expanded = pp_tnep.plan(net, **options)

    def objective(first, second):
        yearly = [1000 * (250 * 10 + 100 + 40 * max(150 - 100 * n, 0)) + 7760 * 1100 for n in (first, second)]
        return 30 * first + 15 * (second - first) + (2 * yearly[0] + 5 * yearly[1]) / 1e6

    best = min(itertools.starmap(objective, itertools.combinations_with_replacement(range(4), 2)))
    assert expanded.res_tnep_stage.circuits.tolist() == [0, 1]
    assert expanded.res_tnep["objective"] == pytest.approx(best)
    assert expanded.res_tnep["generation_cost"] == pytest.approx(best - 15)
    assert expanded.res_tnep_bus.query("stage == 1").price_per_mwh.tolist() == pytest.approx([10, 50, 10, 10])


def test_piecewise_costs_and_a_load_that_answers_the_price():
    net = feeder(30)
    pp.create_pwl_cost(net, 0, "gen", [[10, 40, 10], [40, 500, 30]])
    pp.create_load(net, 1, 5, controllable=True, min_p_mw=0, max_p_mw=50)
    pp.create_poly_cost(net, 1, "load", -20)
    expanded = pp_tnep.evaluate(reloaded(net), None, {}, losses=False, costs=HOURLY)
    assert expanded.load.p_mw.tolist() == pytest.approx([30, 10])
    assert expanded.res_tnep["generation_cost"] == pytest.approx(40 * 10 - 10 * 20)
    assert_flows_match(expanded)


def test_costs_that_are_not_convex_are_refused():
    net = market()
    net.poly_cost.loc[0, "cp2_eur_per_mw2"] = -1
    for points in ([[0, 10, 30], [10, 20, 5]], [[0, 10, 1], [15, 20, 5]], [1, 2]):
        pp.create_pwl_cost(net, pp.create_gen(net, 0, 0), "gen", points)
    with pytest.raises(InputError) as error:
        pp_tnep.evaluate(net, None, {}, costs=HOURLY)
    assert places(error) == {("poly_cost", 0, "cp2_eur_per_mw2"), *(("pwl_cost", row, "points") for row in range(3))}
    assert pp_tnep.evaluate(net, None, {}).res_tnep["generation_cost"] == 0


def test_prices_of_shedding_curtailment_and_losses():
    net = feeder()
    offer(net, 0, 1, 100)
    pp.create_sgen(net, 0, 130, controllable=True)
    cheap = pp_tnep.plan(net, losses=False, costs=Costs(shed_per_mwh=1, curtailment_per_mwh=0.5, hours=1)).res_tnep
    assert (cheap["investment_cost"], cheap["shed_cost"], cheap["curtailment_cost"]) == pytest.approx((0, 50, 15))
    capped = pp_tnep.plan(net, losses=False, costs=Costs(shed_per_mwh=1, hours=1), shed_tolerance_mw=10)
    assert built(capped) == {0: 1}
    lossy = pp_tnep.evaluate(
        net, None, {0: 1}, costs=Costs(losses_per_mwh=100, loss_factor=0.6, cost_unit=1e6)
    ).res_tnep
    assert lossy["loss_cost"] == pytest.approx(lossy["losses_mw"] * 100 * 0.6 * 8760 / 1e6)


@pytest.mark.parametrize(
    ("options", "shed"),
    [
        (True, 70),  # one of the two parallel circuits
        (OutageOptions(emergency_rating=1.2), 50),
        (OutageOptions(emergency_rating="rate_b"), 20),
        (OutageOptions(emergency_rating="rate_c"), 70),
        (OutageOptions(outages=[], generators=True), 180 - 10),
        (OutageOptions(outages=[("sgen", 0)]), 0),
    ],
)
def test_outage_options(options, shed):
    net = feeder(180)
    net.line = net.line.assign(parallel=2, rating_b_mva=150.0)
    pp.create_sgen(net, 1, 10)
    expanded = pp_tnep.evaluate(net, None, {}, losses=False, n_minus_1=options)
    assert expanded.res_tnep["shed_mw"] == pytest.approx(shed)
    assert expanded.res_tnep_stage.feasible[0] == (shed == 0)
    if options is True:
        row = expanded.res_tnep_outage.iloc[0]
        assert row[["element", "index", "bus", "limiting_element"]].tolist() == ["line", 0, 1, "line"]
        assert row["max_loading_percent"] == pytest.approx(100)


def test_a_three_winding_transformer_fails_whole():
    net = buses(3, [110.0, 20.0, 10.0])
    pp.create_ext_grid(net, 0)
    pp.create_loads(net, [1, 2], [10, 5])
    pp.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV")
    outages = pp_tnep.evaluate(net, None, {}, losses=False, n_minus_1=True).res_tnep_outage
    assert outages.set_index("element").shed_mw.to_dict() == pytest.approx({"trafo3w": 15})


@pytest.mark.filterwarnings("ignore:The default value of `include_objective_constant`")
@pytest.mark.parametrize("preventive", [False, True])
def test_dispatch_cost_and_prices_equal_pypsas(preventive):
    pypsa = pytest.importorskip("pypsa")
    rng = np.random.default_rng(3)
    ends = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2), (1, 3), (1, 4)]
    x_ohm, rating, load = rng.uniform(20, 80, 8), rng.uniform(50, 90, 8), rng.uniform(40, 110, 5)
    slope, curvature = [10, 22, 35, 41, 60], 0.0 if preventive else 0.01
    net, network = buses(5), pypsa.Network()
    network.add("Bus", [f"b{k}" for k in range(5)], v_nom=230)
    for k, (a, b) in enumerate(ends):
        network.add("Line", f"l{k}", bus0=f"b{a}", bus1=f"b{b}", x=x_ohm[k], r=1, s_nom=rating[k])
        if k:
            line(net, a, b, rating[k], x_ohm[k])
        else:
            offer(net, a, b, 0, rating[k], x_ohm[k] / 529)
    for k in range(5):
        network.add("Load", f"d{k}", bus=f"b{k}", p_set=load[k])
        network.add(
            "Generator", f"g{k}", bus=f"b{k}", p_nom=400, marginal_cost=slope[k], marginal_cost_quadratic=curvature
        )
        pp.create_load(net, k, load[k])
        pp.create_poly_cost(net, pp.create_gen(net, k, 0, max_p_mw=400), "gen", slope[k], cp2_eur_per_mw2=curvature)
    if preventive:
        network.optimize.optimize_security_constrained(branch_outages=network.lines.index)
    else:
        network.optimize()

    outages = preventive and OutageOptions(preventive=True)
    expanded = pp_tnep.evaluate(net, None, {0: 1}, losses=False, costs=HOURLY, n_minus_1=outages)
    prices = network.buses_t.marginal_price.iloc[0].to_numpy()
    assert np.ptp(prices) > 5
    assert expanded.res_tnep["generation_cost"] == pytest.approx(network.objective, rel=1e-6)
    assert expanded.res_tnep_bus.price_per_mwh.to_numpy() == pytest.approx(prices, rel=1e-3)


@pytest.fixture
def year():
    index = pd.date_range("2030-01-01", periods=8760, freq="h")
    hour, rng = np.arange(8760), np.random.default_rng(0)
    load = 0.6 + 0.2 * np.cos(2 * np.pi * hour / 8760) + 0.1 * np.sin(2 * np.pi * hour / 24) + rng.normal(0, 0.02, 8760)
    net = feeder()
    pp.create_sgen(net, 1, 40, index=5)
    return net, pd.Series(load, index), pd.DataFrame({5: rng.beta(2, 4, 8760)}, index)


def test_picked_scenarios_keep_the_extremes_and_the_energy(year):
    net, load, wind = year
    scenarios = pp_tnep.pick_scenarios(net, load, sgen_scale=wind, count=14)
    net_load = 150 * load - 40 * wind[5]
    extremes = {load.idxmax(), load.idxmin(), net_load.idxmax(), net_load.idxmin(), wind[5].idxmax()}
    assert len(scenarios) == 14
    assert {str(hour) for hour in extremes} <= {scenario.name for scenario in scenarios}
    assert sum(scenario.hours for scenario in scenarios) == 8760
    assert sum(scenario.hours * scenario.load_scale for scenario in scenarios) == pytest.approx(load.sum(), rel=0.005)
    assert scenarios == pp_tnep.pick_scenarios(net, load, sgen_scale=wind, count=14)
    assert sum(scenario.hours for scenario in pp_tnep.pick_scenarios(net, load, count=1, hours=0.5)) == 4380
    assert sum(scenario.hours for scenario in pp_tnep.pick_scenarios(net, load[:30] * 0 + 1)) == 30


def test_hours_and_energy_shed(year):
    net, load, wind = year[0], year[1][:500], year[2][:500]
    expanded = pp_tnep.evaluate(net, None, {}, losses=False, scenarios=pp_tnep.hourly_scenarios(net, load, None, wind))
    short = (150 * load - 40 * wind[5] - 100).clip(lower=0)
    assert expanded.res_tnep["shed_hours"] == (short > 0).sum()
    assert expanded.res_tnep["shed_mwh"] == pytest.approx(short.sum(), rel=1e-5)
    assert expanded.res_tnep_flow.scenario.nunique() == 48
    quiet = pp_tnep.at_stage(expanded, 0, str(load.idxmin()))
    assert quiet.gen.p_mw[0] == pytest.approx(150 * load.min() - 40 * wind[5][load.idxmin()])


def test_bad_profiles(year):
    net, load, wind = year
    load.iloc[3] = np.nan
    with pytest.raises(InputError) as error:
        pp_tnep.pick_scenarios(net, load, [1, 2], wind.rename(columns={5: "wind"})[1:], count=0)
    assert [problem.table for problem in error.value.problems] == [
        "count",
        "load_scale",
        "gen_scale",
        *["sgen_scale"] * 2,
    ]
