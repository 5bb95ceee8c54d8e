"""A study file that completes its grid from side tables, offers parallel circuits and joins several profiles."""

import gzip
import json
from pathlib import Path

import pandapower as pp
import pytest

import pp_tnep
from pp_tnep import InputError
from pp_tnep.converters import read_matpower, read_study

CASE = """function mpc = small
mpc.baseMVA = 100;
mpc.bus = [
    1 3 0 0 0 0 1 1 0 230 1 1.1 0.9;
    2 2 60 0 0 0 1 1 0 230 1 1.1 0.9;
    3 1 40 0 0 0 2 1 0 138 1 1.1 0.9;
];
mpc.gen = [
    1 0 0 90 -90 1.02 100 1 500 20;
    2 0 0 90 -90 1.01 100 0 50 0;
    3 0 0 90 -90 1 100 0 30 0;
];
mpc.branch = [
    2 3 0.001 0.05 0 200 0 0 1 0 1 -360 360;
    1 2 0.01 0.1 0.02 100 0 0 0 0 1 -360 360;
    1 2 0.02 0.2 0.02 50 0 0 0 0 1 -360 360;
];
mpc.gen_name = {'coal'; '2_WIND_1'; '3_PV_1'};
"""
FILES = {
    "case.m": CASE,
    "bus.csv": "Bus;east;north\n3;7,5;50,5\n1;7;51\n2;7,25;50,75\n9;0;0\n",
    "branch.csv": "UID,Miles,LTE\nT,0,240\nA,10,120\nB,20,\n",
    "fuel.csv": "Unit,Price\nCOAL,30\n",
    "regional.csv": "Year,Month,Day,Period,1,2\n2030,1,1,1,100,50\n2030,1,1,2,60,40\n",
    "wind.csv": "time,2_WIND_1\n2030-01-01 00:00,10\n2030-01-01 01:00,70\n",
}
START = 'format_version = 1\ngrid = "case.m"\n'
STUDY = """
losses = false
costs.generation = true
side_tables = [
    { file = "bus.csv", element = "bus", index_from = "Bus", columns = { east = "longitude", north = "latitude" } },
    { file = "branch.csv", element = "branch", columns = { UID = "name", Miles = "length_mi", LTE = "rating_b_mva" } },
    { file = "fuel.csv", element = "unit", name_from = "Unit", columns = { Price = "cost_per_mwh" } },
]
changes = [
    { element = "unit", names = ["*_WIND_*", "*_PV_*"], values = { in_service = true } },
    { element = "ext_grid", indices = [0], values = { min_p_mw = 0 } },
]
new_elements = [{ element = "gen", buses = [2], values = { max_p_mw = 15, min_p_mw = 0, cost_per_mwh = 20 } }]
parallel_circuits = { cost_per_line = 2, cost_per_km = { 230 = 1 }, cost_per_mva = 0.01, max_circuits = 2 }
profiles = [
    { load_mw = "regional.csv", elements = "area", scale = 1.5 },
    { available_mw = ["wind.csv", "sun*"], capped = true, scale = 2 },
]
"""


@pytest.fixture
def study(tmp_path):
    (data := tmp_path / "data [2030]").mkdir()
    for name, text in FILES.items():
        (data / name).write_text(text)
    (data / "sun.csv.gz").write_bytes(gzip.compress(b"time,3_PV_1\n2030-01-01 00:00,5\n2030-01-01 01:00,0\n"))

    def study(text):
        (tmp_path / "study.toml").write_text(START + text)
        return read_study(tmp_path / "study.toml", data)

    return study


def test_a_study_from_a_case_and_its_side_tables(study, tmp_path, caplog):
    read = study(STUDY)
    net, case = read.net, read_matpower(tmp_path / "data [2030]" / "case.m")
    assert json.loads(net.bus.geo[3])["coordinates"] == [7.5, 50.5]
    assert "left out row 5, for which the grid has no bus" in caplog.text
    assert (net.line.name.tolist(), net.line.rating_b_mva[0], net.trafo.rating_b_mva[0]) == (["A", "B"], 120, 240)
    assert net.line.length_km.tolist() == pytest.approx([16.09344, 32.18688])
    assert net.tnep_candidate.cost.tolist() == pytest.approx([18.0934, 34.1869, 2])
    assert net.tnep_candidate.max_circuits.tolist() == [2, 2, 2]

    # By merit order: wind and sun for nothing, then 15 MW at 20, then coal at 30.
    result = pp_tnep.evaluate(net, None, {0: 1}, **read.options)
    assert result.res_tnep["objective"] - 18.0934 == pytest.approx(
        2 * 15 * 20 + 30 * ((225 - 30 - 15) + (150 - 100 - 15))
    )

    net.gen["in_service"] = net.sgen["in_service"] = False
    for each in (net, case):
        pp.runpp(each, numba=False)
    assert net.res_bus.to_numpy() == pytest.approx(case.res_bus.to_numpy(), abs=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('changes = [{ element = "unit", names = ["col"], values = {} }]', r"changes\[0\]: .* did you mean 'coal'"),
        ('changes = [{ element = "gen", indices = [7], values = {} }]', "the grid has no gen 7"),
        ('changes = [{ element = "gen", values = { max_p_mv = 1 } }]', "did you mean 'max_p_mw'"),
        ('changes = [{ element = "gen", values = { p_mw = "low" } }]', "p_mw must be a number"),
        ('changes = [{ element = "gen", values = { in_service = "no" } }]', "must be true or false"),
        ('new_elements = [{ element = "gen", buses = [8], values = {} }]', "the grid has no bus 8"),
        ('side_tables = [{ file = "bus.csv", element = "bus", columns = {} }]', "with index_from or name_from"),
        (
            'side_tables = [{ file = "bus.csv", element = "branch", columns = {} }]',
            "4 rows, and the MATPOWER case has 3",
        ),
        ('side_tables = [{ file = "branch.csv", element = "branch", columns.Mile = "a" }]', "did you mean 'Miles'"),
        ("parallel_circuits.cost_per_km.high = 1", "voltages in kV"),
        ('profiles = [{ file = "wind.csv", hours = 1 }, { file = "sun*", hours = 2 }]', "hours must be the same"),
    ],
)
def test_mistakes_are_named(study, text, message):
    with pytest.raises(InputError, match=message):
        study(text)


def test_the_example_for_published_data_has_only_known_keys(tmp_path):
    with pytest.raises(InputError, match=r"RTS_GMLC\.m: there is no such file"):
        read_study(Path(__file__).parents[3] / "examples" / "rts_gmlc" / "study.toml", tmp_path)
