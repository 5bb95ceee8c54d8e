"""A net or a result gives the same answers after any of pandapower's file formats."""

import copy
import gzip
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_tnep
from pp_tnep import Costs, Stage
from pp_tnep.tables import record
from pp_tnep.tables.writing.saved import read_result

from .nets import feeder, offer

FORMATS = {
    "json": (pp.to_json, pp.from_json),
    "xlsx": (pp.to_excel, pp.from_excel),
    "db": (pp.to_sqlite, pp.from_sqlite),
    "p": (pp.to_pickle, pp.from_pickle),
}


def saved(net, suffix, folder):
    save, load = FORMATS[suffix]
    save(net, path := str(folder / f"net.{suffix}"))
    return load(path)


def assert_same_tables(read, result):
    for name in (name for name in result if name.startswith("res_tnep_")):
        pd.testing.assert_frame_equal(
            read[name], result[name], check_index_type=False, check_column_type=False, obj=name
        )


@pytest.fixture(scope="module")
def result():
    net = feeder(150)
    net.gen["max_p_mw"] = np.inf
    pp.create_poly_cost(net, 0, "gen", 1e-6)
    pp.create_storage(net, 1, 0, 10, min_p_mw=-5, max_p_mw=5, controllable=True)
    offer(net, 0, 1, 7, max_circuits=3, name="")
    stages = [Stage("2030", 1, 0.5), Stage("007", 0.5)]
    profiles = pp_tnep.Profiles(load_mw=pd.DataFrame({0: [120.0, 150.0]}))
    options = {"losses": False, "n_minus_1": True, "costs": Costs(generation=True)}
    return pp_tnep.plan(net, stages=stages, profiles=profiles, **options)


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_saved_result_reads_as_it_was(result, suffix, tmp_path):
    loaded = saved(result, suffix, tmp_path)
    keys = set(loaded)
    read = read_result(loaded)
    assert read.res_tnep["options"] == result.res_tnep["options"]
    assert list(read.res_tnep_schedule) == ["stage", "scenario", "gen 0", "storage 0"]
    assert_same_tables(read, result)
    first = pp_tnep.at_stage(loaded, "2030", 0)
    assert (len(first.line), first.load.p_mw[0], first.gen.max_p_mw[0]) == (2, 60, np.inf)
    pp.runpp(first, numba=False)
    assert pp_tnep.evaluate(loaded, None, {}, losses=False).gen.max_p_mw[0] == np.inf
    assert set(loaded) == keys
    if suffix == "db":
        assert pp_tnep.converters.read_grid(tmp_path / "net.db").res_tnep["objective"] == result.res_tnep["objective"]


def test_a_result_too_large_for_its_record(result, tmp_path, monkeypatch):
    monkeypatch.setattr(record, "_MOST_CELLS", 12)
    large = copy.deepcopy(result)
    record.add_record(large)
    pp.to_sqlite(large, path := str(tmp_path / "net.db"), include_results=True)
    loaded = pp.from_sqlite(path)
    assert_same_tables(read_result(loaded), result)
    bare = pp.pandapowerNet({name: value for name, value in loaded.items() if not name.startswith("res_tnep")})
    assert "only the state that the net holds" in pp_tnep.validate_ac(bare).notes[0]
    with pytest.raises(pp_tnep.InputError, match="include_results=True"):
        pp_tnep.at_stage(bare, 0)


def test_the_schedule_goes_with_the_other_results(result):
    assert "res_tnep_schedule" not in pp_tnep.at_stage(result, 0)
    assert "res_tnep_schedule" not in pp_tnep.evaluate(result, None, {}, losses=False, redispatch=False)
    cleared = copy.deepcopy(result)
    pp.toolbox.clear_result_tables(cleared)
    assert cleared.res_tnep_schedule.empty


def test_a_result_of_format_2_opens_whole(tmp_path):
    """Release 0.1.0 wrote it: three priced days with a store, of which it keeps 48 hours in full."""
    text = gzip.decompress(Path(__file__).with_name("result_format_2.json.gz").read_bytes()).decode()
    old, step = pp.from_json_string(text), 56
    assert old.res_tnep["format_version"] == 2 and step not in set(old.res_tnep_bus["scenario"])
    net, charging_mw = pp_tnep.at_stage(old, 0, step), old.res_tnep_storage.p_mw[step]
    pp.rundcpp(net, numba=False)
    assert charging_mw > 10 and net.storage.p_mw[0] == pytest.approx(charging_mw)
    assert 10 * net.res_ext_grid.p_mw[0] == pytest.approx(old.res_tnep_state.generation_cost_per_h[step])
    explanation = pp_tnep.explain(old)
    assert explanation.loc[0, ["reason", "feasible_without"]].tolist() == ["supply", False]
    pp_tnep.write_report(old, tmp_path / "plan.html", explanation=explanation, appraisal=False, ac_check=False)
    assert "72 time steps" in (tmp_path / "plan.html").read_text(encoding="utf-8")


def test_a_piecewise_cost_as_a_workbook_holds_it():
    net = feeder(50)
    pp.create_pwl_cost(net, 0, "gen", str([[0, 20, 10], [20, 500, np.float64(40)]]))
    expanded = pp_tnep.evaluate(net, None, {}, losses=False, costs=Costs(generation=True))
    assert expanded.res_tnep["generation_cost"] == pytest.approx(8760 * (20 * 10 + 30 * 40))
