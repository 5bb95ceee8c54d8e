import dataclasses
import re
from pathlib import Path

import pandapower as pp
import pytest

from pp_tnep import AcOptions, Costs, GeneticOptions, InputError, OutageOptions, Scenario, Stage, cases
from pp_tnep.converters import read_study
from pp_tnep.converters.grids import read_grid
from pp_tnep.converters.study import build_study

START = 'format_version = 1\ngrid = "garver6"\n'


@pytest.fixture
def study(tmp_path):
    def study(text):
        (path := tmp_path / "study.toml").write_text(text, encoding="utf-8-sig")
        return read_study(path)

    return study


def test_tables_become_option_objects(study):
    text = """losses = "two_phase"
        ac = true
        n_minus_1 = { exempt = [["line", 2]], emergency_rating = "rate_b", storage_hours = 0.5 }
        costs.losses_per_mwh = 50
        [[stages]]
        name = "2030"
        load_mw = { 0 = 12.5 }
        [[scenarios]]
        name = "night"
        load_scale = 0.5
        gen_scale = { 1 = 0 }
    """
    assert study(START + text).options == {
        "losses": "two_phase",
        "ac": True,
        "n_minus_1": OutageOptions(exempt=[("line", 2)], emergency_rating="rate_b", storage_hours=0.5),
        "costs": Costs(losses_per_mwh=50),
        "stages": [Stage("2030", load_mw={0: 12.5})],
        "scenarios": [Scenario("night", load_scale=0.5, gen_scale={1: 0})],
    }


def test_every_field_with_a_default_can_be_written():
    objects = {
        "costs": Costs(),
        "genetic": GeneticOptions(),
        "n_minus_1": OutageOptions(exempt=[], n_minus_1_1=[]),
        "ac": AcOptions(),
    }
    document = {
        key: {name: value for name, value in dataclasses.asdict(options).items() if value is not None}
        for key, options in objects.items()
    }
    assert build_study({"grid": "garver6", **document}, "test").options == objects


def test_paths_are_relative_to_the_file(study, tmp_path):
    (tmp_path / "data").mkdir()
    pp.to_json(cases.garver6(), str(tmp_path / "data" / "net.json"))
    (tmp_path / "data" / "list.csv").write_text("Von,to,x_pu,rating_mw,cost\n4,6,0.3,100,30\n")
    text = "format_version = 1\ngrid = 'data\\net.json'\n[candidates]\nfile = 'data/list.csv'\ncolumns.Von = 'from_bus'"
    assert study(text).net.tnep_candidate.from_bus.tolist() == [4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('grid = "garver6"', "starts with the line format_version = 1"),
        ("format_version = 2", "has format_version 2"),
        ("format_version = 1", "grid: is missing"),
        ('format_version = 1\ngrid = "garver"', "did you mean 'garver6'"),
        (START + "loses = true", "loses: unknown key; did you mean 'losses'"),
        (
            START + "[[stages]]\nname = 'a'\nload_scal = 2",
            r"stages\[0\].load_scal: unknown key; did you mean 'load_scale'",
        ),
        (START + "[[stages]]\ndiscount = 1", r"stages\[0\].name: is missing"),
        (START + "[stages]\nname = 'a'", r"each under its own \[\[name\]\]"),
        (START + "[costs]\nseed = 1", r"seed must stand above the first \[table\]"),
        (START + "seed = true", "seed: must be a whole number, not true"),
        (START + "losses = 1", "must be true or false or 'two_phase', not 1"),
        (START + "n_minus_1.outages = [7]", "must be a pair"),
        (START + "[[scenarios]]\nname = 'a'\nload_scale = { north = 2 }", "indices of elements"),
        (START + "ac.min_vm_pu = 2", "ac: min_vm_pu must be below max_vm_pu"),
        (START + "losses = True", "line 3.*in lower case"),
        (START + 'candidates = "C:\\data\\list.csv"', "line 3.*single quotation marks"),
        (START + "candidates = 'none.csv'", "none.csv: there is no such file"),
        pytest.param(START + "a = " + "[" * 5000, "nested too deeply", id="brackets"),
        pytest.param(START + "a." * 50_000 + "a = 1", "nested too deeply", id="dots"),
    ],
)
def test_mistakes_are_named(study, text, message):
    with pytest.raises(InputError, match=message):
        study(text)


def test_the_manuals_study_has_only_known_keys(study):
    page = (Path(__file__).parents[3] / "docs" / "study-file.md").read_text(encoding="utf-8")
    with pytest.raises(InputError, match=r"grid\.m: there is no such file"):
        study(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("net.json", '{\n"bus": [1,', "line 2, column 11: this is not valid JSON"),
        ("net.json", '{"type": "FeatureCollection"}', "not a net"),
        ("net.json", "[1]", "not a net"),
        pytest.param("net.json", "[" * 100_000, "nested too deeply", id="deep"),
        (
            "net.json",
            '{"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": {"line": 1}}',
            "net.json",
        ),
        ("net.raw", "0, 100.0", "the file ends in the bus data"),
        ("net.p", "x", "pickle"),
        ("net.xlsx", "x", "a sheet holds candidates, not a grid"),
    ],
)
def test_files_that_are_no_grid(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_grid(tmp_path / name)
