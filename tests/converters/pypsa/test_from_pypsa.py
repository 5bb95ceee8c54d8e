import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_tnep
from pp_tnep.converters import expand_pypsa, from_pypsa, scenarios_from_pypsa
from pp_tnep.errors import InputError

from .networks import corridor

EXTENDABLE = {"s_nom_extendable": True, "capital_cost": 2.0}


def test_power_flows_are_pypsas(network):
    net = from_pypsa(network)
    assert (network.lines.at["N-E", "x"], network.generators.at["coal", "control"]) == (0, "PQ")
    assert list(net.bus["name"]) == list(network.buses.index)

    network.lpf()
    pp.rundcpp(net, numba=False)
    assert list(net.res_line["p_from_mw"]) == pytest.approx(list(network.lines_t.p0.iloc[0]))
    assert list(net.res_trafo["p_hv_mw"]) == pytest.approx(list(network.transformers_t.p0.iloc[0]))

    network.pf()
    pp.runpp(net, numba=False, enforce_q_lims=True)  # a link holds no voltage
    assert list(net.res_bus["vm_pu"]) == pytest.approx(list(network.buses_t.v_mag_pu.iloc[0]), abs=1e-5)
    assert list(np.radians(net.res_bus["va_degree"])) == pytest.approx(list(network.buses_t.v_ang.iloc[0]), abs=1e-5)


def test_ratings_and_limits(network, caplog):
    network.lines.loc["T-W", "s_nom"] = 0.0
    net = from_pypsa(network)
    line = net.line.loc[0]
    assert line["parallel"] == 2
    assert line["max_i_ka"] * 2 * np.sqrt(3) * 380 * line["max_loading_percent"] / 100 == pytest.approx(1400)
    assert list(net.line["in_service"]) == [True, True, False]
    assert "lines T-W: s_nom or s_max_pu is 0" in caplog.text
    assert list(net.trafo["sn_mva"]) == [160, 200]
    limits = ["name", "min_p_mw", "max_p_mw"]
    assert [list(net[table].loc[0, limits]) for table in ("gen", "sgen", "dcline")] == [
        ["coal", 90, 900],
        ["wind", 0, 50],
        ["cable", 0, 50],
    ]
    assert list(net.poly_cost["cp1_eur_per_mw"]) == [30, 0]


def test_extendable_branches_become_candidates(network):
    network.lines.loc["E-S", [*EXTENDABLE, "s_nom_mod", "s_nom_min", "s_nom_max"]] = [True, 2.0, 250.0, 700.0, 1300.0]
    network.add("Line", "N-S", bus0="north", bus1="south", x=40.0, s_nom_mod=300.0, **EXTENDABLE)
    network.add("Transformer", "T3", bus0="east", bus1="works", x=0.1, s_nom_mod=50.0, s_nom_max=100.0, **EXTENDABLE)
    network.add(
        "Link", "DC", bus0="north", bus1="town", p_nom_extendable=True, p_nom_max=80.0, p_min_pu=-1.0, capital_cost=3.0
    )
    net = from_pypsa(network, max_circuits=6)
    table = net.tnep_candidate.set_index("name")
    assert table[["cost", "max_circuits", "committed"]].to_numpy().tolist() == [
        [500, 3, 1],
        [600, 6, 0],
        [100, 2, 0],
        [240, 1, 0],
    ]
    assert list(table["x_pu"][:3]) == pytest.approx([60 / 1444, 40 / 1444, 0.2])
    assert table.at["DC", "dc_rating_mw"] == 80
    assert net.line.set_index("name")["parallel"].to_dict() == {"N-E": 2, "E-S": 2, "T-W": 1}  # N-S ties no angles


def test_what_is_not_modelled_is_refused_by_name(network):
    network.add("Link", "CHP", bus0="north", bus1="east", bus2="town", efficiency=1.2, p_nom=1.0)
    network.add("Line", "vague", bus0="north", bus1="south", x=1.0, **EXTENDABLE)
    with pytest.raises(InputError, match="lines, row vague, column s_nom_mod"):
        from_pypsa(network)
    network.lines.loc["vague", ["s_nom_mod", "x"]] = [10.0, 0.0]
    with pytest.raises(InputError) as caught:
        from_pypsa(network)
    assert {(p.row, p.column) for p in caught.value.problems} == {
        ("CHP", "bus2"),
        ("CHP", "efficiency"),
        ("vague", "x"),
    }


def test_the_caller_picks_the_snapshot(network):
    network.set_snapshots(pd.date_range("2030-01-01", periods=3, freq="h"))
    network.loads_t.p_set["city"] = [10.0, 20.0, 30.0]
    network.generators_t.p_max_pu["wind"] = [0.0, 0.5, 1.0]
    with pytest.raises(InputError, match=r"3 snapshots.*snapshot=\.\.\."):
        from_pypsa(network)
    with pytest.raises(InputError, match="matches 0"):
        from_pypsa(network, "2031-01-01 00:00")
    for snapshot, load_mw, wind_mw in (("2030-01-01 01:00", 20, 100), (-1, 30, 200)):
        net = from_pypsa(network, snapshot)
        assert (list(net.load["p_mw"]), net.sgen.at[0, "max_p_mw"]) == ([load_mw, 60], wind_mw)


def test_scenarios_stand_for_all_snapshots(network):
    network.set_snapshots(pd.date_range("2030-01-01", periods=24, freq="2h"))
    network.snapshot_weightings.loc[:, "objective"] = 2.0
    random = np.random.default_rng(0)
    network.loads_t.p_set["city"] = city = random.uniform(40, 120, 24)
    network.generators_t.p_max_pu["wind"] = wind = np.append(0, random.uniform(0, 0.8, 23))
    net, scenarios = scenarios_from_pypsa(network, 8)
    assert len(scenarios) <= 8
    assert sum(scenario.hours for scenario in scenarios) == 48
    hours = [network.snapshots.get_loc(scenario.name) for scenario in scenarios]
    assert {city.argmax(), city.argmin(), wind.argmax()} <= set(hours)
    for hour, scenario in zip(hours, scenarios, strict=True):
        assert list(net.load["p_mw"] * pd.Series(scenario.load_scale)) == pytest.approx([city[hour], 60])
        assert net.sgen.at[0, "max_p_mw"] * scenario.sgen_scale[0] == pytest.approx(200 * wind[hour])


def test_an_investment_period_has_its_own_assets(network):
    network.set_snapshots(pd.date_range("2030-01-01", periods=2, freq="h"))
    network.investment_periods = [2030, 2040]
    network.lines.loc["T-W", "build_year"] = 2040
    with pytest.raises(InputError, match="2030, 2040"):
        scenarios_from_pypsa(network)
    net, scenarios = scenarios_from_pypsa(network, None, period=2030)
    assert (len(scenarios), list(net.line["in_service"])) == (2, [True, True, False])
    assert scenarios[0].name == "2030-01-01 00:00:00"
    assert from_pypsa(network, -1).line["in_service"].all()


def test_the_plan_comes_back_on_a_copy_of_the_network(network):
    network.loads.loc["mill", "p_set"] = 330.0
    network.lines.loc["T-W", [*EXTENDABLE, "s_nom_mod", "s_nom_min"]] = [True, 2.0, 100.0, 200.0]
    network.transformers.loc["typed", [*EXTENDABLE, "s_nom_min"]] = [True, 2.0, 320.0]
    network.add(
        "Line", "N-S", bus0="north", bus1="south", x=40.0, s_nom_mod=300.0, s_nom_extendable=True, capital_cost=1e6
    )
    net = from_pypsa(network)
    pp_tnep.create_candidate(net, 2, 4, 1.0, x_pu=0.05, rating_mw=250, name="spare", committed=1)
    expanded = pp_tnep.plan(net, losses=False)

    result = expand_pypsa(network, expanded)
    assert network.lines.at["T-W", "s_nom"] == 100
    assert result.lines["s_nom"].to_dict() == {"N-E": 2000, "E-S": 500, "T-W": 200}
    assert result.transformers["s_nom"].to_dict() == {"typed": 320, "shifter": 200, "spare": 250}
    result.generators.loc["wind", "p_set"] = expanded.sgen.at[0, "p_mw"]
    result.links.loc["cable", "p_set"] = expanded.dcline.at[0, "p_mw"]
    result.lpf()
    pp.rundcpp(expanded, numba=False)
    ours = np.radians(expanded.res_bus["va_degree"])
    assert list(result.buses_t.v_ang.iloc[0][network.buses.index]) == pytest.approx(list(ours), abs=1e-6)


def test_a_single_snapshot_is_priced_by_its_weighting():
    network = corridor(50.0)
    network.snapshot_weightings["objective"] = 100.0
    net = pp.from_json_string(pp.to_json(from_pypsa(network)))
    for hours, expected in (({}, 100), ({"hours": 8760.0}, 8760)):
        result = pp_tnep.evaluate(net, None, {}, losses=False, costs=pp_tnep.Costs(generation=True, **hours))
        assert result.res_tnep["objective"] == pytest.approx(50 * 10 * expected)


def test_what_a_solver_or_a_building_site_left_is_no_circuit(caplog):
    network = corridor(50.0, s_nom=199.998, s_nom_min=200.004, s_nom_max=499.99)
    ends = {"bus0": "plant", "bus1": "town"}
    network.add("Line", "trace", x=10, s_nom=2e-5, s_nom_max=300, **ends, **EXTENDABLE)
    network.add("Line", "unfinished", s_max_pu=0, **ends, **EXTENDABLE)
    network.add("Line", "forbidden", s_nom_max=0, **ends, **EXTENDABLE)
    network.add("Link", "idle", p_max_pu=0, p_nom_extendable=True, **ends)
    net = from_pypsa(network)
    offers = net.tnep_candidate[["name", "committed", "max_circuits"]]
    assert offers.to_numpy().tolist() == [["corridor", 0, 3], ["trace", 0, 1]]
    assert net.line.query("in_service")[["name", "parallel"]].to_numpy().tolist() == [["corridor", 2]]
    assert "lines unfinished: s_max_pu is 0 in a snapshot" in caplog.text
    assert pp_tnep.evaluate(net, None, {}, losses=False).res_tnep["shed_mw"] == 0
