"""An operator's rules, alternatives and futures: from a study file, through the command, and out to other formats."""

import copy
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest

import pp_tnep
from pp_tnep import InputError, converters
from pp_tnep.cli.futures import paths_by_future
from tests.cli.test_command import as_json
from tests.tables.test_rules import DAY, triangle

HEAD = 'format_version = 1\ngrid = "grid.json"\nlosses = false\n'
SHEET = """name,from_bus,to_bus,cost,x_pu,rating_mw,max_shift_degree,follows_line,plant_mw,cost_per_mwh,co2_t_per_mwh,\
storage_mw,storage_mwh,efficiency_percent
shifter,1,3,500,0.01,100,20,0,,,,,,
gas,3,3,3,,,,,20,70,0.4,,,
battery,3,3,2,,,,,,,,20,120,81
"""
RULES = """candidates = "offers.csv"
profiles = "day.csv"
contingencies = "ring.con"
[n_minus_1]
outages = []
n_minus_1_1 = [["line", 1], ["line", 2]]
redispatch_limit_mw = 30
emergency_rating = 3
groups = { tower = [["line", 1], ["tnep_candidate", 0]] }
[[upgrades]]
line = 0
cost = 400
max_i_ka = 1
[[interfaces]]
name = "into the city"
branches = [["line", 0, 1], ["line", 2, 1], ["tnep_candidate", 0, 1], ["tnep_candidate", 3, 1]]
max_mw = 115
"""


@pytest.fixture(scope="module")
def grid():
    """Buses count from 1, as PSS/E's do."""
    net = triangle()
    pp.toolbox.reindex_buses(net, {0: 1, 1: 2, 2: 3})
    net.tnep_candidate[["from_bus", "to_bus"]] += 1
    net.bus["name"] = ["a", "b", "c"]
    return net


@pytest.fixture(autouse=True)
def _files(grid, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Loading a saved net takes longer than planning this one.
    monkeypatch.setattr("pp_tnep.converters.study.read_grid_and_options", lambda *_, **__: (copy.deepcopy(grid), {}))
    Path("offers.csv").write_text(SHEET)
    Path("ring.con").write_text("CONTINGENCY direct\nOPEN LINE FROM BUS 1 TO BUS 3\nEND\nEND")
    columns = {"load_scale": [0.4, 0.4, 1, 0.4], "rating_scale 0": [1, 1, 0.9, 1], "candidate_scale gas": [0, 0, 1, 1]}
    pd.DataFrame(columns, DAY).to_csv("day.csv")


def study(text):
    Path("study.toml").write_text(HEAD + text)
    return converters.read_study("study.toml")


def test_the_rules_of_a_study_file_are_planned_for_and_exported(caplog, monkeypatch):
    read = study(RULES)
    assert read.options["n_minus_1"].groups["direct"] == [("line", 0), ("tnep_candidate", 3)]
    assert read.options["profiles"].candidate_scale[1].tolist() == [0, 0, 1, 1]
    converters.write_candidates(read.net.tnep_candidate, "again.csv")
    again = converters.read_candidates("again.csv", read.net)
    columns = SHEET.split("\n")[0].split(",")[1:]
    pd.testing.assert_frame_equal(again[columns].astype(float), read.net.tnep_candidate[columns].astype(float))

    # The interface lets in 115 of 150 MW, which takes the plant and the battery.
    results, plan = [], pp_tnep.plan
    monkeypatch.setattr(pp_tnep, "plan", lambda *a, **k: results.append(plan(*a, **k)) or results[0])
    record = as_json(
        "plan study.toml --no-ac-check -o plan.m -o plan.raw -o plan.csv -o plan.json --set n_minus_1.storage_hours=2"
    )
    assert results[0].res_tnep["options"]["n_minus_1"]["storage_hours"] == 2
    pd.testing.assert_frame_equal(pp.from_json("plan.json").res_tnep_schedule, results[0].res_tnep_schedule)
    assert (record["status"], [row["name"] for row in record["built"]]) == ("optimal", ["gas", "battery"])
    assert list(pd.read_csv("plan.csv")["element"]) == ["sgen", "storage"]
    for part in ("into the city", "0 (shifter)", "new plants 0 (gas", "new batteries 0 (battery", "max_e_mwh"):
        assert part in "\n".join(record["warnings"])
    converters.write_matpower(read.net, "offers.m")
    assert "plants and batteries 1 (gas), 2 (battery) are not written" in caplog.text

    pytest.importorskip("pypsa")
    network = converters.expand_pypsa(converters.to_pypsa(read.net), results[0])
    assert network.generators.loc["gas", ["p_nom", "marginal_cost"]].tolist() == [20, 70]
    assert network.storage_units.loc["battery", ["p_nom", "max_hours", "efficiency_store"]].tolist() == [20, 6, 0.9]


def test_ratings_by_snapshot_come_from_pypsa():
    network = pytest.importorskip("pypsa").Network(snapshots=DAY)
    network.add("Bus", ["a", "b"], v_nom=220)
    network.add("Generator", "g", bus="a", p_nom=500)
    network.add("Load", "l", bus="b", p_set=pd.Series([90, 190, 90, 90], DAY))
    sizes = {"s_nom": 100, "s_nom_min": 100, "s_nom_mod": 100, "s_nom_max": 500, "s_nom_extendable": True}
    network.add(
        "Line", "ab", bus0="a", bus1="b", x=3, capital_cost=1, s_max_pu=pd.Series([0.5, 1, 0.6, 1], DAY), **sizes
    )
    assert list(pp_tnep.plan(network, losses=False).res_tnep_built["circuits"]) == [1]  # at the lowest rating, 3


def test_futures_are_planned_and_written_one_by_one():
    Path("day.csv").write_text("load_scale\n0.5\n1\n")
    study(
        'criterion = "regret"\n[[futures]]\nname = "mild"\nprofiles = "day.csv"\n[[futures]]\nname = "hot/dry"\n'
        'scenarios = [{ name = "noon", rating_scale = { 0 = 0.55 }, candidate_scale = 0.9 }]\n'
    )
    record = as_json("plan study.toml --no-ac-check -o plan.csv")
    assert (record["status"], record["objective"]) == ("optimal", 20)
    assert record["regret"]["best for mild"] == {"mild": 0, "hot/dry": None}
    assert record["futures"]["hot/dry"]["investment_cost"] == 20
    assert record["written"] == ["plan-mild.csv", "plan-hot_dry.csv"]
    assert paths_by_future("a.m", ["x", "X"]) == ["a-1-x.m", "a-2-X.m"]


def test_phase_shifters_are_released(grid, monkeypatch):
    monkeypatch.setitem(grid, "trafo", grid.trafo.copy())
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 0, "tap_min": -9, "tap_max": 9, "tap_step_degree": 1}
    for kind in ("Ideal", "Ratio"):
        pp.create_transformer_from_parameters(grid, 1, 2, 100, 220, 220, 0, 10, 0, 0, tap_changer_type=kind, **taps)
    assert study("phase_shifters = [0]").net.trafo["controllable"].tolist() == [True, False]
    with pytest.raises(InputError, match=r"(?s)trafo 1 needs a tap changer.*trafo 5 is not in the grid"):
        study("phase_shifters = [1, 5]")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('criterion = "regret"', "criterion: has no meaning without"),
        ("[[upgrades]]\nline = 9\ncost = 1", r"study.toml: upgrades\[0\]: line: must be an index"),
        ('[[interfaces]]\nbranches = [["line", 0]]', "a table, index and sign"),
        ('[[interfaces]]\nbranches = [["line", 9, 1]]\nmax_mw = 1', r"interfaces\[0\]: .*9"),
    ],
)
def test_faults_name_their_key(text, message):
    with pytest.raises(InputError, match=message):
        study(text)


def test_a_remark_headed_plant_is_no_plant():
    Path("offers.csv").write_text(
        "From,To,Cost,x_pu,Rating (MW),Plant,Battery (kW),Battery (MWh)\n1,3,5,0.1,90,Elm,,\n3,3,1,,,,500,2"
    )
    table = study('candidates = "offers.csv"').net.tnep_candidate
    assert "plant_mw" not in table
    assert table.loc[1, ["storage_mw", "storage_mwh"]].tolist() == [0.5, 2]
