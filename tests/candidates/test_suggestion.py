import json
import logging

import numpy as np
import pandapower as pp
import pandapower.networks as examples
import pytest

import pp_tnep
from pp_tnep.candidates.geography import bus_coordinates, is_geographic
from tests.ac import nets as ac_nets
from tests.tables import nets


def place(net, points):
    net.bus["geo"] = [json.dumps({"type": "Point", "coordinates": point}) for point in points]
    return net


def chain(points, length_km):
    """Lines 0-1 and 1-2, and a load at bus 3, which nothing reaches."""
    net = place(ac_nets.empty_net(4), points)
    pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=500)
    pp.create_load(net, 3, 20)
    for start in (0, 1):
        ac_nets.add_line(net, start, start + 1, length_km)
    return net


@pytest.mark.parametrize(("name", "growth"), [("example_multivoltage", 2.5), ("create_cigre_network_hv", 1.5)])
def test_suggest_plan_and_report_from_an_example_net(name, growth, tmp_path):
    net = getattr(examples, name)()
    net.load["p_mw"] *= growth
    before = pp.to_json(net)
    candidates = pp_tnep.suggest_candidates(net, limit=1, losses=False)
    assert pp.to_json(net) == before and candidates.in_first_plan.all()
    expanded = pp_tnep.plan(net, candidates, losses=False, method="vgch")
    assert len(expanded.res_tnep_built) and expanded.res_tnep["shed_mw"] == 0
    nets.assert_flows_match(expanded)
    pp_tnep.write_report(expanded, tmp_path / "plan.html", explanation=False)
    assert "rests on assumed figures" in (tmp_path / "plan.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["case14", "example_multivoltage"])
def test_a_parallel_circuit_carries_what_its_twin_does(name):
    """Also with placeholder lengths and taps off their neutral position."""
    net = getattr(examples, name)()
    if name == "example_multivoltage":
        net.trafo.loc[0, "tap_pos"] = 2
        net.line["parallel"] = 1
    candidates = pp_tnep.suggest_candidates(net, limit=None, neighbours=0, losses=False)
    flows = pp_tnep.evaluate(net, candidates, dict.fromkeys(candidates.index, 1), losses=False).res_tnep_flow
    flows = flows[flows.element.isin(["line", "trafo"])]
    pairs = flows.groupby(["from_bus", "to_bus"]).filter(lambda rows: len(rows) == 2).groupby(["from_bus", "to_bus"])
    assert pairs.ngroups >= 15
    for column in ("p_mw", "rating_mw"):
        assert pairs[column].first().to_numpy() == pytest.approx(pairs[column].last().to_numpy(), rel=1e-5, abs=1e-6)


def test_a_short_list_allows_a_plan_for_the_study(caplog):
    net = nets.garver()
    pp.create_line_from_parameters(net, 4, 6, 1, 15, 160, 0, 0.25)
    study = {"losses": False, "n_minus_1": True, "stages": pp_tnep.cases.garver6_stages()}
    with caplog.at_level(logging.WARNING):
        candidates = pp_tnep.suggest_candidates(net, limit=1, max_circuits=5, **study)
    assert len(candidates) > 1 and "longer than 1" in caplog.text
    assert pp_tnep.plan(net, candidates, method="vgch", **study).res_tnep["shed_mw"] == 0


def test_the_congested_branch_ranks_first_with_its_relief():
    net = nets.feeder(130)
    pp.create_load(net, spur := pp.create_bus(net, 230), 10)
    nets.line(net, 0, spur)
    table = pp_tnep.suggest_candidates(net, losses=False)
    assert table[["to_bus", "score", "relief_mw"]].to_numpy().tolist() == [[1, 1, 30], [spur, 0, 0]]


@pytest.mark.parametrize(
    ("points", "length_km", "geographic", "expected_km"),
    [
        ([[10, 60], [11, 60], [12, 60], [12, 60.5]], 55.6, True, 55.6),
        ([[179.5, 0], [-179.5, 0], [-178.5, 0], [-178.5, 0.5]], 111.2, True, 55.6),
        ([[0, 0], [1, 0], [2, 0], [2, 0.5]], 10, False, 5),
        ([[5e5, 5e6], [5.1e5, 5e6], [5.2e5, 5e6], [5.2e5, 5.1e6]], 10, False, 100),
    ],
    ids=["degrees", "date line", "drawing", "metres, and remote"],
)
def test_new_corridors_reach_an_unconnected_bus(points, length_km, geographic, expected_km):
    net = chain(points, length_km)
    assert is_geographic(net, bus_coordinates(net)) == geographic
    first = pp_tnep.suggest_candidates(net, cost_per_km=2).iloc[0]
    assert (first.kind, first.from_bus, first.to_bus) == ("new corridor", 2, 3)
    assert (first.length_km, first.cost) == pytest.approx((expected_km, 2 * expected_km), rel=0.01)


def test_no_plan_is_a_warning(caplog):
    net = chain([[0, 0], [1, 0], [2, 0], [2, 0.5]], 10)
    table = pp_tnep.suggest_candidates(net, max_length_km=1)
    assert set(table.kind) == {"parallel line"} and "no candidate reaches the island" in caplog.text


def test_costs_are_the_callers_and_guesses_are_marked():
    net = examples.example_simple()
    net.load["p_mw"] *= 12
    given = pp_tnep.suggest_candidates(net, cost_per_km={110: 4e5, 20: 1e5}, cost_per_mva=1e4).set_index("kind")
    assert (given.assumed == "").all() and given.cost["parallel transformer"] == 25e4
    assert sorted(set((given.cost / given.length_km).dropna())) == [1e5, 4e5]
    partly = pp_tnep.suggest_candidates(net, cost_per_km={110: 4e5}).set_index("kind")
    assert "per MVA" in partly.assumed["parallel transformer"]
    assert 1e5 < partly.cost["parallel transformer"] < 1e6  # in the caller's currency
    placeholders = pp_tnep.suggest_candidates(examples.case9(), cost_per_km=1, neighbours=0)
    assert (placeholders.assumed == "length from reactance").all() and (placeholders.length_km > 100).all()


def test_a_result_can_be_expanded_again():
    net = nets.feeder(150)
    grown = pp_tnep.plan(net, pp_tnep.suggest_candidates(net, max_circuits=1))
    grown.load["p_mw"] = 250.0
    assert len(pp_tnep.plan(grown, pp_tnep.suggest_candidates(grown, max_circuits=1)).line) == 3


def test_all_bad_arguments_are_named():
    with pytest.raises(pp_tnep.InputError) as error:
        pp_tnep.suggest_candidates(nets.feeder(), cost_per_km={"hv": 1}, cost_per_mva=np.nan, limit=0, max_length_km=-1)
    assert {problem.table for problem in error.value.problems} == {
        "cost_per_km",
        "cost_per_mva",
        "limit",
        "max_length_km",
    }


def test_a_large_secure_study_backs_up_its_bridges(monkeypatch):
    monkeypatch.setattr("pp_tnep.candidates.first_plan.LARGE_GRID", 0)
    net = nets.buses(4, geodata=[(10, 50), (10.1, 50), (10.2, 50), (10.1, 50.1)])
    pp.create_ext_grid(net, 0)
    pp.create_loads(net, [2, 3], 10)
    for ends, km in (((0, 1), 7), ((0, 1), 7), ((1, 2), 7), ((1, 3), 11)):
        nets.line(net, *ends)
        net.line.loc[net.line.index[-1], "length_km"] = km
    table = pp_tnep.suggest_candidates(net, cost_per_km=1, n_minus_1=True, losses=False)
    first = table[table.in_first_plan]
    assert (table.kind == "new corridor").any()
    assert sorted(zip(first.from_bus, first.to_bus, strict=True)) in ([(2, 3)], [(1, 2), (1, 3)])
