import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from pp_tnep.tables.reading.grid.per_unit import CHARGING_COLUMN, add_per_unit_branches

from .oracle import net_voltages, solve, voltages

KV = {1: 230.0, 2: 230.0, 3: 138.0, 4: 138.0}
COLUMNS = ["from_bus", "to_bus", "r_pu", "x_pu", "b_pu", "rating_mw", "tap_ratio", "shift_degree", "in_service"]
BRANCHES = pd.DataFrame(
    [
        (1, 2, 0.01, 0.10, 0.05, 100, 0, 0, True),
        (2, 3, 0.01, 0.08, 0.04, 0, 1.05, 0, True),
        (4, 1, 0.02, 0.12, 0.06, 80, 0.93, 4, True),  # listed from its low-voltage side
        (3, 4, 0.01, 0.20, -0.02, 50, 0, -3, True),
        (1, 3, -0.01, -0.90, 0.00, 50, 0, 0, True),
        (2, 4, 0.01, 0.10, 0.30, 50, 0, 0, False),
    ],
    columns=COLUMNS,
)


def _net():
    net = pp.create_empty_network()
    pp.create_buses(net, 4, vn_kv=list(KV.values()), index=list(KV))
    pp.create_ext_grid(net, 1)
    pp.create_loads(net, [3, 4], p_mw=40.0, q_mvar=10.0)
    return net


def _matrices():
    bus = [[n, 3 if n == 1 else 1, 40 * (n > 2), 10 * (n > 2), 0, 0, 1, 1, 0, kv, 1, 1.1, 0.9] for n, kv in KV.items()]
    branch = [[*row[:6], 0, 0, *row[6:], -360, 360] for row in BRANCHES.to_numpy(float)]
    return {"baseMVA": 100, "bus": bus, "gen": [[1, 0, 0, 999, -999, 1, 100, 1, 999, 0]], "branch": branch}


def test_rows_give_pypowers_voltages_and_flows():
    net = _net()
    placed = add_per_unit_branches(net, BRANCHES)
    assert list(placed["table"]) == ["line", *["trafo"] * 5]
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    assert net_voltages(net, list(KV)) == pytest.approx(voltages(solve(_matrices(), ac=True)), abs=1e-9)
    pp.rundcpp(net)
    ends = {("line", False): "p_from_mw", ("trafo", False): "p_hv_mw", ("trafo", True): "p_lv_mw"}
    flows = [net[f"res_{table}"].at[row, ends[table, swapped]] for table, row, swapped in placed.to_numpy()]
    assert flows == pytest.approx(solve(_matrices(), ac=False)["branch"][:, 13], abs=1e-9)
    assert net.res_trafo.at[1, "loading_percent"] == pytest.approx(abs(flows[2]) / 80 * 100)


def test_limits_follow_a_swap_and_an_unrated_transformer_has_none():
    net = _net()
    add_per_unit_branches(net, BRANCHES.assign(min_angle_degree=-10.0, max_angle_degree=20.0))
    assert list(net.trafo.loc[0, ["min_angle_degree", "max_angle_degree"]]) == [-10, 20]
    assert list(net.trafo.loc[1, ["min_angle_degree", "max_angle_degree"]]) == [-20, 10]
    assert np.isinf(net.trafo.at[0, "df"])
    assert list(net.shunt[CHARGING_COLUMN]) == [0, 1, 2, 4] * 2


def test_rows_are_appended_after_those_already_there():
    net = _net()
    add_per_unit_branches(net, BRANCHES)
    placed = add_per_unit_branches(net, BRANCHES.loc[[1, 0], ["from_bus", "to_bus", "x_pu"]])
    assert placed["element"].to_dict() == {1: 5, 0: 1}
    assert (net.line["max_loading_percent"] == 100).all()
    assert add_per_unit_branches(net, BRANCHES[:0]).empty
