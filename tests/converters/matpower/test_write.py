import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import scipy.io

import pp_tnep
from pp_tnep.converters import read_matpower, write_matpower
from pp_tnep.errors import InputError

from .oracle import net_voltages, solve, voltages
from .samples import NE_BRANCH, text
from .substation import substation


def test_pypower_solves_the_written_case_as_pandapower_solves_the_net(tmp_path, caplog):
    net = substation()
    untouched = copy.deepcopy(net)
    write_matpower(net, tmp_path / "net.mat")
    assert pp.toolbox.nets_equal(net, untouched)
    assert "index plus 1" in caplog.text

    case = scipy.io.loadmat(tmp_path / "net.mat", simplify_cells=True)["mpc"]
    kept = [0, 2, 3, 4, 5]  # a switch joins bus 1 to bus 0, and the last is the star point
    assert list(case["bus"][:, 0]) == [1, 3, 4, 5, 6, 7]
    pp.runpp(net, numba=False)
    assert voltages(solve(case, ac=True))[:5] == pytest.approx(net_voltages(net, kept), abs=1e-8)
    pp.rundcpp(net, numba=False)
    assert case["gen"][0, 1] == pytest.approx(net.res_ext_grid.at[0, "p_mw"])
    assert solve(case, ac=False)["bus"][:5, 8] == pytest.approx(net.res_bus.loc[kept, "va_degree"].to_numpy())


@pytest.mark.parametrize("suffix", [".m", ".mat"])
def test_a_case_comes_back_as_it_was_read(read, tmp_path, suffix):
    gencost = [[2, 0, 0, 3, 0.1, 14, 3, 0]] * 4 + [[1, 0, 0, 2, 5, 300, 15, 400]]
    dcline = [[20, 35, 1, 40, 0, 0, 0, 1.01, 0.99, -5, 70, -50, 50, -40, 40, 1, 0.02]]
    names = "mpc.bus_name = {'O''Hare; 5%'; 'São'; 'c]'; 'd'; 'e'};"
    net = read(text(names, ne_branch=NE_BRANCH, gencost=gencost, dcline=dcline))
    write_matpower(net, tmp_path / f"2nd case{suffix}")
    back = read_matpower(tmp_path / f"2nd case{suffix}")
    for table in ("bus", "line", "load", "gen", "ext_grid", "dcline", "poly_cost", "pwl_cost"):
        pd.testing.assert_frame_equal(back[table], net[table], obj=table)
    pd.testing.assert_frame_equal(back.tnep_candidate.drop(columns="name")[:1], net.tnep_candidate[:1])
    assert list(back.trafo["matpower_row"]) == list(net.trafo["matpower_row"])
    # Transformers come back listed from their high-voltage side.
    built = [pp_tnep.evaluate(case, None, {0: 1, 1: 1}, losses=False, redispatch=False) for case in (net, back)]
    for case in built:
        pp.runpp(case, numba=False)
    pd.testing.assert_frame_equal(built[0].res_bus, built[1].res_bus, atol=1e-7)


def test_candidates_of_every_form_keep_their_project_options(tmp_path):
    net = substation()
    line = {"from_bus": 0, "to_bus": 2, "length_km": 10, "std_type": "490-AL1/64-ST1A 220.0"}
    offers = [
        line | {"cost": 1, "max_circuits": 2, "committed": 1},
        line | {"cost": 2, "max_circuits": 2, "replaces_line": 0, "group": "north"},
        {"from_bus": 3, "to_bus": 2, "cost": 3, "sn_mva": 50, "vk_percent": 10, "vkr_percent": 0, "group": "north"},
        {"from_bus": 0, "to_bus": 3, "cost": 4, "dc_rating_mw": 80, "loss_percent": 2, "earliest_stage": 1},
    ]
    net["tnep_shunt_candidate"] = pd.DataFrame({"bus": [3], "q_mvar": [-10.0], "cost": [0.5], "max_steps": [3]})
    write_matpower(net, tmp_path / "net.m", pd.DataFrame(offers))
    back = read_matpower(tmp_path / "net.m")
    table = back.tnep_candidate
    options = table[["cost", "max_circuits", "committed", "earliest_stage"]].fillna(0).to_numpy().tolist()
    assert options == [[1, 1, 1, 0], [1, 1, 0, 0], [2, 2, 0, 0], [3, 1, 0, 0], [4, 1, 0, 1]]
    assert table["group"].fillna("").tolist() == ["", "", "1", "1", ""]
    assert table.at[0, "x_pu"] == pytest.approx(0.285 * 10 * 100 / 220**2)
    assert table.loc[3, ["x_pu", "rating_mw"]].tolist() == pytest.approx([0.2, 50])
    assert table.loc[4, ["dc_rating_mw", "loss_percent"]].tolist() == [80, 2]
    assert back.line.at[table.at[2, "replaces_line"], "max_i_ka"] == pytest.approx(2 * 0.96 * 0.9)
    assert back.tnep_shunt_candidate.loc[0, ["bus", "q_mvar", "cost", "max_steps"]].tolist() == [4, -10, 0.5, 3]


def test_a_net_written_and_read_back_gives_the_same_plan_and_flows(tmp_path):
    write_matpower(pp_tnep.cases.garver6(), tmp_path / "garver.m")
    expanded = pp_tnep.plan(read_matpower(tmp_path / "garver.m"), losses=False, method="milp")
    assert expanded.res_tnep["investment_cost"] == pytest.approx(110)

    write_matpower(expanded, tmp_path / "expanded.m")
    back = read_matpower(tmp_path / "expanded.m")
    assert len(back.tnep_candidate) == len(expanded.tnep_candidate) - 4
    pp.rundcpp(expanded, numba=False)
    pp.rundcpp(back, numba=False)
    assert back.res_line["p_from_mw"].to_numpy() == pytest.approx(expanded.res_line["p_from_mw"].to_numpy())


@pytest.mark.parametrize(("limit", "cost"), [(360, 1), (8, 3)])
def test_the_planner_honours_angle_limits(read, limit, cost):
    """100 MW over x = 0.2 pu open an angle of 11.5 degrees."""
    bus = [[n, kind, load, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9] for n, kind, load in ((1, 3, 0), (2, 1, 100))]
    offers = [[1, 2, 0, 0.2, 0, 0, 0, 0, 0, 0, 1, -limit, limit, price] for price in (1, 2)]
    net = read(text(bus=bus, gen=[[1, 0, 0, 9, -9, 1, 100, 1, 200, 0]], branch=[], ne_branch=offers))
    assert pp_tnep.plan(net, losses=False).res_tnep["investment_cost"] == pytest.approx(cost)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    net, path = substation(), tmp_path / "net.m"
    path.write_text("old")
    net.load.loc[0, "p_mw"] = np.nan
    with pytest.raises(InputError, match="load, row 0, column p_mw"):
        write_matpower(net, path)
    with pytest.raises(InputError, match=r"ends in \.m or \.mat"):
        write_matpower(net, tmp_path / "net.txt")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
