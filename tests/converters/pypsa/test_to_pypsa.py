import numpy as np
import pandapower as pp
import pandas as pd
import pypsa
import pytest

import pp_tnep
from pp_tnep.converters import expand_pypsa, from_pypsa, to_pypsa
from tests.converters.matpower.substation import substation


def test_pypsa_solves_the_network_as_pandapower_solves_the_net():
    net = substation()
    net.trafo["pfe_kw"] = 60.0
    net.trafo3w["shift_lv_degree"] = 0.0  # PyPSA's Newton method starts from flat angles
    network = to_pypsa(net)
    names = ["A", "B", "C", "4", "C (2)"]
    assert network.lines.at["line 0", "s_nom"] == pytest.approx(2 * 0.9 * 0.96 * np.sqrt(3) * 220)
    for theirs, ours in ((network.pf, pp.runpp), (network.lpf, pp.rundcpp)):
        theirs()
        ours(net, numba=False)
        expected = np.radians(net.res_bus["va_degree"].drop(1) - 10)
        assert list(network.buses_t.v_ang.iloc[0][names]) == pytest.approx(list(expected), abs=1e-8)


def test_a_lossy_dc_line_loses_power_backward_too():
    net = substation()
    pp.create_dcline(net, 2, 5, -20, 3, 0.5, 1.01, 1, max_p_mw=30)
    network = to_pypsa(net)
    network.lpf()
    pp.rundcpp(net, numba=False)
    assert network.lines_t.p0.at["now", "line 0"] == pytest.approx(net.res_line.at[0, "p_from_mw"])


def test_a_net_comes_back_with_the_same_plan_and_lpf_matches_the_result():
    garver = to_pypsa(pp_tnep.cases.garver6())
    expanded = pp_tnep.plan(garver, losses=False, method="milp")
    offered = [
        from_pypsa(network).tnep_candidate["max_circuits"].sum() for network in (garver, expand_pypsa(garver, expanded))
    ]
    assert offered[1] == offered[0] - 4
    assert expanded.res_tnep["investment_cost"] == pytest.approx(110)
    network = to_pypsa(expanded)
    network.lpf()
    pp.rundcpp(expanded, numba=False)
    flows = network.lines_t.p0.iloc[0]
    assert list(flows) == pytest.approx(list(expanded.res_line["p_from_mw"]))


@pytest.mark.parametrize("redispatch", [True, False])
def test_a_result_brings_its_profiles_and_its_schedule(redispatch):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 220)
    pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=900)
    pp.create_lines_from_parameters(net, [0, 1], [1, 2], 1, 0, 10, 0, 1)
    pp.create_loads(net, [1, 2], 100, scaling=2)
    pp.create_sgen(net, 2, 80, controllable=True, name="wind")
    pp.create_storage(net, 2, 0, 40, min_p_mw=-20, max_p_mw=20, controllable=True)
    pp.create_dcline(net, 0, 2, 10, 0, 0, 1, 1, max_p_mw=30)
    pp.create_poly_cost(net, 0, "ext_grid", 10, cp2_eur_per_mw2=0.1)
    offers = pd.DataFrame([{"from_bus": 0, "to_bus": 2, "cost": 1, "dc_rating_mw": 20, "max_circuits": 2}])
    times = pd.date_range("2030-01-01", periods=3, freq="2h")
    tables = {"load_mw": {1: [50, 150, 90]}, "sgen_mw": {0: [80, 0, 40]}, "rating_scale": {0: [1, 1.5, 1.2]}}
    profiles = pp_tnep.Profiles(**{name: pd.DataFrame(table, times) for name, table in tables.items()})
    study = {"profiles": profiles, "redispatch": redispatch, "costs": pp_tnep.Costs(generation=True)}
    result = pp_tnep.evaluate(net, offers, {0: 2}, losses=False, **study)
    network = to_pypsa(result)
    assert network.snapshots.equals(times) and network.snapshot_weightings["objective"].tolist() == [2] * 3
    assert network.loads_t.p_set["load 1"].tolist() == [100, 300, 180]
    assert list(network.generators_t.p_max_pu["wind"] * network.generators.at["wind", "p_nom"]) == [80, 0, 40]
    ratings = network.lines_t.s_max_pu["line 0"] * network.lines.at["line 0", "s_nom"]
    assert list(ratings) == pytest.approx(np.sqrt(3) * 220 * np.array([1, 1.5, 1.2]))
    network.lpf()
    flows = result.res_tnep_flow.query("element == 'line'")["p_mw"]
    assert network.lines_t.p0.to_numpy().ravel() == pytest.approx(flows.to_numpy(), abs=1e-5)


def test_project_options_come_back_from_a_saved_network(tmp_path):
    offers = [
        {"from_bus": 0, "to_bus": 2, "cost": 2, "x_pu": 0.1, "max_circuits": 3, "replaces_line": 0, "group": "north"},
        {"from_bus": 2, "to_bus": 3, "cost": 3, "sn_mva": 50, "vk_percent": 10, "vkr_percent": 0, "committed": 1},
        {"from_bus": 0, "to_bus": 3, "cost": 4, "dc_rating_mw": 80, "loss_percent": 2, "earliest_stage": 1},
    ]
    to_pypsa(substation(), pd.DataFrame(offers)).export_to_netcdf(tmp_path / "net.nc")
    table = from_pypsa(pypsa.Network(tmp_path / "net.nc")).tnep_candidate
    options = table[["cost", "max_circuits", "committed", "earliest_stage", "replaces_line"]].fillna(-1)
    assert options.to_numpy() == pytest.approx(np.array([[2, 3, 0, 0, 0], [3, 1, 1, 0, -1], [4, 1, 0, 1, -1]]))
    assert table[["x_pu", "rating_mw"]][:2].to_numpy() == pytest.approx(np.array([[0.1, np.inf], [0.2, 50]]))
    assert (table.at[0, "group"], table.at[2, "dc_rating_mw"]) == ("north", 80)


def test_pypsa_can_optimise_a_network_with_candidates_and_unrated_branches():
    net = substation()
    net.line["max_i_ka"], net.trafo["df"] = np.inf, np.inf
    pp.create_poly_costs(net, [0, 0], ["ext_grid", "gen"], [20.0, 10.0], check=False)
    offers = pd.DataFrame([{"from_bus": 0, "to_bus": 2, "cost": 2, "x_pu": 0.1}])
    network = to_pypsa(net, offers, dispatch=False)
    network.optimize(log_to_console=False, include_objective_constant=False)
    assert network.generators_t.p.loc["now", ["gen 0", "sgen 0"]].tolist() == pytest.approx([50, 12])
