import json
import random

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_tnep
from pp_tnep import InputError
from pp_tnep.converters import read_psse, write_psse_changes

from .samples import KV, injections_mva, raw


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "case.raw").write_bytes(text.encode(encoding))
        return read_psse(tmp_path / "case.raw")

    return read


def assert_solves_the_equations(net, **changes):
    pp.runpp(net, numba=False)
    vm = net.res_bus["vm_pu"].loc[list(KV)].to_numpy()
    power = injections_mva(vm * np.exp(1j * np.radians(net.res_bus["va_degree"].loc[list(KV)].to_numpy())), **changes)
    load = 110 + 30j + (10 + 5j) * vm[2] + (20 + 4j) * vm[2] ** 2
    assert [*vm[:2], power[1].real, *power[2:]] == pytest.approx([1.02, 1.01, 60, -load, 0, -40 - 10j], abs=1e-4)
    assert power[0] == pytest.approx(complex(*net.res_ext_grid.loc[0]), abs=1e-4)


@pytest.mark.parametrize("version", range(30, 36))
def test_every_version(read, version):
    net = read(raw(version))
    assert_solves_the_equations(net)
    assert net.bus.loc[1, ["name", "area_name", "zone_name"]].tolist() == ["O'NEIL", "NORTH", "COAST"]
    assert net.line.loc[0, ["psse_ckt", "rating_b_mva", "rating_c_mva"]].tolist() == ["A1", 220, 240]
    assert (net.trafo.at[0, "sn_mva"], net.gen.at[0, "max_p_mw"], net.gen.at[0, "psse_id"]) == (200, 90, "G1")


@pytest.mark.parametrize(
    "units",
    [
        {"codes": "2,2,1,0.001,-0.004", "z": "0.005,0.125,250", "hv": "420,380", "lv": "129.36,0"},
        {
            "codes": f"3,3,2,{0.1e6 * 1.05**2},{np.hypot(0.001, 0.004) * 1.05**2 / 2}",
            "z": f"{0.004 * 200e6},{np.hypot(0.004, 0.1)},200",
            "hv": "1,420",
            "lv": f"{0.98 * 132 / 120},120",
        },
    ],
)
def test_unit_codes_give_the_same_transformer(read, units):
    assert_solves_the_equations(read(raw(**units)))


def test_a_winding_out_of_service_and_impedance_correction(read):
    assert_solves_the_equations(read(raw(status=4)), without=0)
    by_ratio = {"impedance correction": ["3, 0.9,0.8, 1.0,1.0, 1.1,1.4, 0,0"]}
    assert_solves_the_equations(read(raw(table=3, more=by_ratio)), factor=1.2)
    by_angle = {"impedance correction": ["3, -20,2,0, 0,1,0", "8,1.2,0.2, 0,0,0"]}
    assert_solves_the_equations(read(raw(35, table=3, more=by_angle)), factor=1.1 + 0.1j)


def test_dc_lines(read, caplog):
    converter = "{},2,30,10,0,5,{},{},1"
    classic = ["'LCC',1,10,-50,250", converter.format(2, 400, 0.26), converter.format(4, 132, 0.78)]
    sourced = ["'VSC',1,10", "5,2,2,-20,1,100,0,0,60", "30,1,1,100,1.03,100,0,0,70,0,1,25,-25"]
    more = {"two-terminal dc": classic, "vsc dc line": sourced, "multi-section line": ["1,2,'&1',1,4"]}
    net = read(raw(more=more))
    pp.runpp(net, numba=False, enforce_q_lims=True)
    ka = (np.sqrt(100**2 + 4 * 10 * 19.9) - 100) / 20
    expected = [[50 + 10 * 0.2**2, -50], [20, -(100 * ka - 0.1)]]
    assert net.res_dcline[["p_from_mw", "p_to_mw"]].to_numpy() == pytest.approx(np.array(expected))
    power_factor = 252 / (2 * 1.35 * 400 * 0.26)  # the DC voltage over that without delay and overlap
    assert net.res_dcline.at[0, "q_from_mvar"] == pytest.approx(50.4 * np.tan(np.arccos(power_factor)), rel=0.01)
    assert net.dcline["max_p_mw"].tolist() == pytest.approx([50.4, 60])
    assert "not modelled: multi-section lines" in caplog.text


def test_rawx(read):
    network = {
        "caseid": {"fields": ["sbase", "basfrq"], "data": [200.0, 50]},
        "bus": {"fields": ["ide", "ibus", "baskv"], "data": [[3, 1, 100], [None, 2, 100]]},
        "generator": {"fields": ["ibus", "machid", "pt", "pb"], "data": [[1, 1, 90, 0]]},
        "acline": {"fields": ["ibus", "jbus", "ckt", "xpu", "rate1"], "data": [[1, 2, "B ", 0.1, 70]]},
    }
    net = read(json.dumps({"network": network}))
    assert net.line.loc[0, ["x_ohm_per_km", "psse_ckt"]].tolist() == [5, "B"]
    network["acline"]["data"][0][1] = 9
    with pytest.raises(InputError, match="acline, row 1: JBUS = 9 is not among the buses"):
        read(json.dumps({"network": network}))


def test_encodings_and_line_ends(read):
    text = raw().replace("'C'", "'CÓRDOBA'")
    for encoding, end in (("cp1252", "\r\n"), ("utf-16", "\r")):
        assert read(text.replace("\n", end), encoding).bus.at[30, "name"] == "CÓRDOBA"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (raw().replace("30,4,'1'", "30,44,'1'"), "line 21: branch record: JBUS = 44 is not among the buses"),
        (raw().replace("0.01,0.08", "0.01,O.08"), "line 21: branch record: XPU = 'O.08' is not a usable number"),
        (raw(codes="4,1,1,0,0"), "CW = 4 is not one of 1, 2, 3"),
        (raw(hv="420000,0"), "WINDV1 = 420000 is not a usable ratio"),
        (raw().partition("0.98,0")[0], "the file ends in a transformer record"),
        (raw().replace(" 33,", " 29,", 1), "RAW version 29; save it as one of the versions 30 to 35"),
    ],
    ids=["bus", "number", "code", "ratio", "cut", "version"],
)
def test_refusals_give_the_line_and_the_field(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def damaged(text, draw):
    parts = text.replace(",", "\0,\0").replace("\n", "\0\n\0").split("\0")
    for _ in range(draw.randint(1, 3)):
        parts[draw.randrange(len(parts))] = draw.choice(["", "\n", *"0123-',/Q", "-1", "1e11", "1e-300", "nan", "x"])
    return "".join(parts)


def test_a_damaged_file_is_read_or_refused(read):
    draw, refused = random.Random(0), 0
    for _ in range(12):
        try:
            assert len(read(damaged(raw(draw.choice([30, 33, 35])), draw)).bus)
        except InputError:
            refused += 1
    assert 0 < refused < 12


@pytest.mark.parametrize("version", [33, 35])
def test_change_records_added_to_the_case_give_the_expanded_net(read, tmp_path, version):
    net = read(raw(version))
    offers = [
        {"from_bus": 4, "to_bus": 30, "x_pu": 0.1, "b_pu": 0.02, "rating_mw": 90, "max_circuits": 2},
        {"from_bus": 4, "to_bus": 2, "x_pu": 0.2, "r_pu": 0.01, "tap_ratio": 1.03, "shift_degree": 2, "rating_mw": 80},
        {"from_bus": 1, "to_bus": 2, "x_pu": 0.02, "replaces_line": 0},
    ]
    expanded = pp_tnep.evaluate(net, pd.DataFrame(offers).assign(cost=1), {0: 2, 1: 1, 2: 1}, losses=False)
    write_psse_changes(expanded, tmp_path / "plan.raw")
    lines = (tmp_path / "plan.raw").read_text().splitlines()
    assert lines[0].startswith(f"1, 100, {version}") and lines[-1] == "Q"

    def records(title):
        start, end = (next(k for k, line in enumerate(lines) if f"{word} {title}" in line) for word in ("BEGIN", "OF"))
        return lines[start + 1 : end]

    retired, *new = records("BRANCH")
    assert retired == "1,2,'A1'" + "," * (11 if version == 33 else 21) + "0 / replaced"
    merged = read(raw(version, more={"branch": new, "transformer": records("TRANSFORMER")}))
    merged.line.loc[0, "in_service"] = False
    assert merged.line["psse_ckt"].tolist() == ["A1", "1", "2", "3", "1"]
    assert merged.trafo.loc[1, ["psse_ckt", "sn_mva"]].tolist() == ["2", 80]
    merged.gen["p_mw"] = expanded.gen["p_mw"]
    merged.load["p_mw"] = expanded.load["p_mw"]
    for own in (merged, expanded):
        pp.runpp(own, numba=False)
    assert merged.res_bus.iloc[:, :2].to_numpy() == pytest.approx(expanded.res_bus.iloc[:, :2].to_numpy(), abs=1e-5)
