import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_tnep
from pp_tnep import Costs, Profiles, Stage
from tests.tables import nets

PRICES = Costs(generation=True, shed_per_mwh=1000, hours=1000, cost_unit=1e6)
CHANGES = ["generation_cost", "curtailment_mwh", "unserved_mwh", "overloaded_hours", "co2_t"]


def figures(row, method, names):
    return [row[f"{method}_{name}"] for name in names]


def windy_coast():
    """250 MW of free wind behind a line of 100 MW; 280 MW of load beside 120 MW of gas at 50 a MWh and 0.4 t."""
    net = nets.buses(2)
    pp.create_sgen(net, 0, 250, controllable=True, min_p_mw=0, max_p_mw=250)
    pp.create_gen(net, 1, 0, slack=True, min_p_mw=0, max_p_mw=120, co2_t_per_mwh=0.4)
    pp.create_poly_cost(net, 0, "gen", cp1_eur_per_mw=50)
    pp.create_load(net, 1, 280)
    nets.line(net, 0, 1)
    for cost in (10, 4):
        nets.offer(net, 0, 1, cost)
    return net


def test_two_circuits_that_stand_in_for_each_other_worked_out_by_hand():
    """With 0, 1 and 2 new circuits, wind gives 100, 200 and 250 MW, gas 120, 80 and 30, and 60, 0 and 0 are shed."""
    expanded = nets.reloaded(pp_tnep.evaluate(windy_coast(), None, {0: 1, 1: 1}, losses=False, costs=PRICES))
    before = pp.to_json(expanded)
    first = pp_tnep.appraise(expanded).iloc[0]
    assert figures(first, "toot", CHANGES) == pytest.approx([-2.5, -50e3, 0, 0, -20e3])
    assert figures(first, "pint", CHANGES) == pytest.approx([-2, -100e3, -60e3, -1000, -16e3])
    assert figures(first, "toot", ["benefit", "npv", "bcr"]) == pytest.approx([2.5, -7.5, 0.25])
    assert figures(first, "pint", ["benefit", "npv", "bcr"]) == pytest.approx([62, 52, 6.2])
    both = pp_tnep.appraise(expanded, {"coast": [0, 1]}, co2_per_t=100).iloc[0]
    assert (both.project, both.circuits, both.cost) == ("coast", 2, 14)
    assert [both.toot_npv, both.pint_npv] == pytest.approx([60 + 4.5 + 3.6 - 14] * 2)
    assert pp.to_json(expanded) == before


def test_a_later_project_counts_from_its_stage_and_at_its_discount():
    stages = [Stage("now"), Stage("later", 0.5)]
    expanded = pp_tnep.evaluate(windy_coast(), None, [{0: 1}, {1: 1}], losses=False, stages=stages)
    later = pp_tnep.appraise(expanded, costs=Costs(**vars(PRICES) | {"years": 10}), method="toot").iloc[1]
    assert (later.stage, later.cost, "pint_npv" in later) == (1, 2, False)
    assert figures(later, "toot", ["generation_cost", "benefit", "bcr"]) == pytest.approx([-2.5, 12.5, 6.25])


def test_a_meshed_grid_agrees_with_pandapowers_optimal_power_flow():
    net = nets.buses(4)
    for bus, price, co2 in ((0, 10, 1.0), (1, 33, 0.5), (3, 80, 0.2)):
        unit = pp.create_gen(net, bus, 0, slack=not bus, min_p_mw=0, max_p_mw=400, controllable=True, co2_t_per_mwh=co2)
        pp.create_poly_cost(net, unit, "gen", cp1_eur_per_mw=price)
    pp.create_loads(net, [2, 3], [90, 260])
    for ends in ((0, 1), (1, 2), (2, 3), (0, 2)):
        nets.line(net, *ends, max_loading_percent=100)
    routes = [(0, 3), (2, 3), (1, 3)]
    for ends in routes:
        nets.offer(net, *ends, 1)

    def optimum(built):
        grid = copy.deepcopy(net)
        for ends in built:
            nets.line(grid, *ends, max_loading_percent=100)
        pp.rundcopp(grid)
        return 1000 * np.array([grid.res_cost / 1e6, grid.res_gen.p_mw @ grid.gen.co2_t_per_mwh])

    table = pp_tnep.appraise(pp_tnep.evaluate(net, None, dict.fromkeys(range(3), 1), losses=False, costs=PRICES))
    whole, bare = optimum(routes), optimum([])
    for ends, (_, row) in zip(routes, table.iterrows(), strict=True):
        expected = {"toot": whole - optimum(set(routes) - {ends}), "pint": optimum([ends]) - bare}
        for method, change in expected.items():
            assert figures(row, method, ["generation_cost", "co2_t"]) == pytest.approx(change, rel=1e-4, abs=1e-2)


def test_losses_and_hours_that_fail_an_outage_are_those_of_evaluate():
    net = nets.feeder(90)
    nets.offer(net, 0, 1, 10)
    study = {"n_minus_1": True, "costs": Costs(losses_per_mwh=50, hours=100)}
    without, expanded = (pp_tnep.evaluate(net, None, built, **study) for built in ({}, {0: 1}))
    row = pp_tnep.appraise(expanded).iloc[0]
    saved_mwh = 100 * (without.res_tnep["losses_mw"] - expanded.res_tnep["losses_mw"])
    assert saved_mwh > 10 and np.isnan(row.toot_co2_t)
    assert figures(row, "toot", ["losses_mwh", "overloaded_hours", "benefit"]) == pytest.approx(
        [-saved_mwh, -100, 50 * saved_mwh]
    )


@pytest.mark.parametrize(("steps", "precision"), [("auto", 1e-6), (60, 0.1)])
def test_long_profiles_in_full_and_from_a_sample(steps, precision):
    net = nets.feeder(1.0)
    net.gen["co2_t_per_mwh"] = 0.5
    nets.offer(net, 0, 1, 10)
    load_mw = 60 + 70 * np.sin(np.arange(5100) / 50) ** 200
    profiles, excess_mw = Profiles(load_mw=pd.DataFrame({0: load_mw})), np.maximum(load_mw - 100, 0)
    expanded = pp_tnep.evaluate(net, None, {0: 1}, losses=False, redispatch=False, profiles=profiles)
    table = pp_tnep.appraise(expanded, method="toot", steps=steps)
    expected = [-excess_mw.sum(), -np.count_nonzero(excess_mw), 0.5 * excess_mw.sum()]
    assert figures(table.iloc[0], "toot", CHANGES[2:]) == pytest.approx(expected, rel=precision)
    assert any("estimated from" in note for note in table.attrs["notes"]) == (steps != "auto")


def test_free_shedding_is_no_saving(caplog):
    expanded = pp_tnep.evaluate(windy_coast(), None, {0: 1, 1: 1}, losses=False, costs=Costs(generation=True))
    table = pp_tnep.appraise(expanded)
    assert table.toot_npv.notna().all() and table.pint_npv.isna().all()
    assert "unserved energy changes, and has no price" in caplog.text


def test_bad_input_and_an_empty_plan():
    net = windy_coast()
    assert pp_tnep.appraise(pp_tnep.evaluate(net, None, {})).empty
    expanded = pp_tnep.evaluate(net, None, {0: 1})
    with pytest.raises(pp_tnep.InputError) as error:
        pp_tnep.appraise(expanded, {"a": [0, 1], "b": []}, co2_per_t=-1, method="cba", steps=0)
    assert {place[:2] for place in nets.places(error)} == {
        *(("projects", name) for name in "ab"),
        *((name, None) for name in ("co2_per_t", "method", "steps")),
    }
    expanded.gen["co2_t_per_mwh"] = "0,4"
    with pytest.raises(pp_tnep.InputError, match="gen, row 0, column co2_t_per_mwh"):
        pp_tnep.appraise(expanded)
    with pytest.raises(pp_tnep.InputError, match="not a result"):
        pp_tnep.appraise(net)


def test_outage_rates_give_a_security_project_its_worth():
    """The old line is out for 20 hours a year, and the town of 90 MW then has no supply."""
    net = nets.feeder(90)
    nets.offer(net, 0, 1, 1)
    study = {"losses": False, "n_minus_1": True, "costs": Costs(shed_per_mwh=3000, years=10, cost_unit=1e6)}
    expanded = pp_tnep.evaluate(net, None, {0: 1}, **study)
    table = pp_tnep.appraise(expanded)
    assert (table.needed[0], table.toot_bcr[0]) == (True, 0) and "The plan fails without" in table.attrs["notes"][0]
    expanded.line.loc[0, ["outages_per_year", "outage_hours"]] = 2, 10
    row = pp_tnep.appraise(expanded).iloc[0]
    assert figures(row, "toot", ["eens_mwh", "benefit", "benefit_error"]) == pytest.approx([-1800, 54, 0])


def test_a_sample_states_its_error_and_misses_no_need():
    """The town's own unit covers all but three hours, and what the circuit saves varies from hour to hour."""
    net = windy_coast()
    net.gen["max_p_mw"] = 200
    load_mw = np.random.default_rng(1).uniform(60, 260, 5100)
    load_mw[600:] = 50
    load_mw[[700, 701, 4000]] = 310
    study = {"profiles": Profiles(load_mw=pd.DataFrame({0: load_mw})), "costs": Costs(generation=True)}
    expanded = pp_tnep.evaluate(net, None, {0: 1}, losses=False, **study)
    row = pp_tnep.appraise(expanded, method="toot", steps=20, costs=Costs(generation=True, shed_per_mwh=60)).iloc[0]
    exact = 50 * (np.clip(load_mw, 100, 200) - 100).sum() + 3 * 10 * (60 - 50)
    assert 0 < abs(row.toot_benefit - exact) < 3 * row.toot_benefit_error < 0.5 * exact
    row = pp_tnep.appraise(expanded, method="toot", steps=1).iloc[0]
    assert row.needed and row.toot_overloaded_hours <= -3
    reason = pp_tnep.explain(expanded, time_limit=0).iloc[0]
    assert (reason.reason, reason.needed_hours, reason.shed_mw) == ("supply", 3, pytest.approx(10))
