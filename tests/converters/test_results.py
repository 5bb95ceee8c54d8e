import json

import pandapower as pp
import pandas as pd
import pytest

import pp_tnep
from pp_tnep.converters import write_plan
from tests.tables import nets


@pytest.fixture(scope="module")
def expanded():
    net = nets.buses(2, geodata=[(10.0, 50.0), (10.01, 50.0)], name=["=Nord", "Süd"])
    pp.create_ext_grid(net, 0)
    pp.create_load(net, 1, 150)
    nets.line(net, 0, 1)
    nets.offer(net, 0, 1, 7.5, max_circuits=2)
    nets.offer(net, 1, pp.create_bus(net, 230), 1)
    profiles = pp_tnep.Profiles(load_scale=pd.Series([0.5, 1.0]))
    return nets.reloaded(pp_tnep.evaluate(net, None, {0: 2, 1: 1}, losses=False, profiles=profiles))


def test_geojson(expanded, tmp_path, caplog):
    write_plan(expanded, tmp_path / "plan.geojson")
    line, unplaced = json.loads((tmp_path / "plan.geojson").read_text(), parse_constant=pytest.fail)["features"]
    assert line["geometry"] == {"type": "LineString", "coordinates": [[10, 50], [10.01, 50]]}
    assert [line["properties"][key] for key in ("to_bus_name", "circuits", "cost", "vn_kv")] == ["Süd", 2, 15, 230]
    assert unplaced["geometry"] is None and "buses 2 have no coordinates" in caplog.text


def test_a_workbook_has_the_results_but_not_the_profiles(expanded, tmp_path):
    write_plan(expanded, tmp_path / "plan.xlsx")
    sheets = pd.read_excel(tmp_path / "plan.xlsx", sheet_name=None)
    assert sheets["built"].loc[0, ["from_bus_name", "cost"]].tolist() == ["=Nord", 15]
    assert sheets["loading"].loc[0, ["branch", "loading_percent"]].tolist() == [
        "line =Nord \N{EN DASH} Süd",
        pytest.approx(50),
    ]
    assert not [name for name in sheets if name.startswith("profile")]


def test_a_workbook_has_the_schedule_unless_it_is_unwieldy(garver_plan, tmp_path, monkeypatch, caplog):
    write_plan(garver_plan, path := tmp_path / "plan.xlsx")
    assert pd.read_excel(path, sheet_name="schedule").filter(like=" ").sum(axis=1).tolist() == [pytest.approx(760)]
    monkeypatch.setattr("pp_tnep.converters.results._MOST_SCHEDULE_CELLS", 2)
    write_plan(garver_plan, path)
    assert "schedule" not in pd.read_excel(path, sheet_name=None) and "leaves out res_tnep_schedule" in caplog.text


def test_refusals_leave_no_file(expanded, garver_plan, tmp_path):
    for net, name, message in (
        (garver_plan, "plan.geojson", "no bus has coordinates"),
        (expanded, "plan.shp", "suffix is one of"),
        (nets.garver(), "plan.xlsx", "not a result"),
    ):
        with pytest.raises(pp_tnep.InputError, match=message):
            write_plan(net, tmp_path / name)
    assert not list(tmp_path.iterdir())
