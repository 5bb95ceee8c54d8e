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
    monkeypatch.setattr("pp_tnep.converters.results.tables._MOST_SCHEDULE_CELLS", 2)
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


@pytest.fixture(scope="module")
def priced():
    """Of 80 and then 230 MW in the south, the north gives up to 200 at 10 a MWh, and the south the rest at 30."""
    net = nets.buses(2, geodata=[(10.0, 50.0), (10.01, 50.0)], name=["Nord", "Süd"])
    pp.create_gens(net, [0, 1], 0, slack=[True, False], min_p_mw=0, max_p_mw=500, name=["=Coal", "Gas"])
    pp.create_poly_costs(net, [0, 1], "gen", cp1_eur_per_mw=[10, 30])
    pp.create_load(net, 1, 1)
    nets.line(net, 0, 1)
    nets.offer(net, 0, 1, 7.5)
    profiles = pp_tnep.Profiles(load_mw=pd.DataFrame({0: [80, 230]}, pd.date_range("2030-01-01", periods=2, freq="h")))
    return pp_tnep.evaluate(net, None, {0: 1}, losses=False, profiles=profiles, costs=pp_tnep.Costs(generation=True))


def test_a_workbook_has_names_times_the_totals_and_the_appraisal(priced, expanded, tmp_path):
    year, path = pp_tnep.operate(priced), tmp_path / "plan.xlsx"
    write_plan(priced, path, operation=year, appraisal=pp_tnep.appraise(priced))
    sheets = pd.read_excel(path, sheet_name=None)
    last = sheets["dispatch"].iloc[-1]
    assert [last.step, last.unit, last.bus_name] == ["2030-01-01 01:00:00", "generator 1 at Süd", "Süd"]
    assert sheets["schedule"]["gen 0 (=Coal)"].tolist() == pytest.approx([80, 200])
    assert sheets["totals"].set_index("figure").loc["generation_cost"].tolist() == pytest.approx([5700, 3700, -2000])
    assert sheets["appraisal"]["toot_benefit"].tolist() == pytest.approx([2000])
    for keywords, message in (({"operation": year}, "another plan"), ({"operation": True}, "what operate returned")):
        with pytest.raises(pp_tnep.InputError, match=message):
            write_plan(expanded, path, **keywords)


@pytest.mark.parametrize("operated", [False, True])
def test_geojson_of_the_whole_grid(priced, tmp_path, operated):
    write_plan(
        priced, tmp_path / "grid.geojson", whole_grid=True, operation=pp_tnep.operate(priced) if operated else None
    )
    features = json.loads((tmp_path / "grid.geojson").read_text(), parse_constant=pytest.fail)["features"]
    table = pd.DataFrame([each["properties"] | {"type": each["geometry"]["type"]} for each in features])
    buses, branches = (table[table["layer"] == layer] for layer in ("bus", "branch"))
    assert buses["mean_price_per_mwh"].tolist() == pytest.approx([10, 20], abs=1e-3) and set(buses["type"]) == {"Point"}
    assert branches["loading_percent"].tolist() == pytest.approx([100, 100])
    if operated:
        assert branches["congestion_rent"].sum() == pytest.approx(4000, rel=1e-5)
