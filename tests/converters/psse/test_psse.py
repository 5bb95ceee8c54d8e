import json
import random
import re

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_tnep
from pp_tnep import InputError, OutageOptions
from pp_tnep.converters import read_psse, write_psse_changes
from pp_tnep.converters.psse import layout, verdicts
from pp_tnep.converters.psse.case import Case

from .samples import KV, injections_mva, raw, small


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


def test_every_field_is_read_or_has_a_verdict(read, monkeypatch):
    asked, table = set(), Case.table

    def noted(case, section, **defaults):
        asked.update((section, field) for field in defaults)
        return table(case, section, **defaults)

    monkeypatch.setattr(Case, "table", noted)
    more = {
        "two-terminal dc": ["'LCC',1,10,50,250", "2", "4"],
        "vsc dc line": ["'VSC',1,10", "5,2,2,-20", "30,1,1,100"],
    }
    read(raw(35, more=more))
    fields = {
        (section, field)
        for version in layout.VERSIONS
        for section in (*layout.sections(version), "ntermdcconv")
        if section not in ("impcor", "owner", "gne", "sub")
        for line in layout.record_lines(section, version)
        for field in line
    }
    for patterns in (verdicts.NO_EFFECT, verdicts.WITH_THEIR_RECORD):
        listed = {(section, field) for section, field in fields if re.fullmatch(patterns.get(section, ""), field)}
        assert not listed & asked
        fields -= listed
    assert fields <= asked


THREE = ["1,2,3,'1',1,1,1,0,0,2,'T',1", "0,0.1,100,0,0.1,100,0,0.1,100", *["0.9,0,0,100"] * 2, "1,0,0,100"]


def test_three_windings_keep_their_ratings_at_any_tap(read, caplog):
    net = read(small(load=["2,'1',1,1,1,105,0"], transformer=THREE))
    result = pp_tnep.evaluate(net, None, {}, losses=False)
    assert result.res_tnep_flow["rating_mw"].tolist() == pytest.approx([100] * 3)
    assert result.res_tnep["shed_mw"] == pytest.approx(5)
    assert "the ratings of transformers are in MVA" in caplog.text


@pytest.mark.parametrize("spurs", [0, 6], ids=["by pandapower", "in a batch"])
def test_a_line_takes_its_reactor_with_it_and_the_emergency_band_holds(read, spurs):
    def case(status):
        buses = ["1,'A',230,3", "2,'B',230,1,1,1,1,1,0,1.05,0.95,1.1,0.9", "3,'C',230"]
        lines = [
            "1,2,'1',0,0.2",
            f"1,2,'2',0,0.2,1.0,0,0,0,0,0,0,-0.5,{status}",
            *(f"1,3,'{k}',0,0.1" for k in range(spurs)),
        ]
        return read(small(bus=buses, load=["2,'1',1,1,1,50,30"], branch=lines))

    pp.runpp(opened := case(0), numba=False)
    report = pp_tnep.validate_ac(case(1), n_minus_1=OutageOptions(preventive=True))
    assert report.outages["min_vm_pu"].iloc[1] == pytest.approx(opened.res_bus["vm_pu"].min(), abs=1e-5)
    assert report.ok and 0.9 < opened.res_bus["vm_pu"].min() < 0.95
    assert spurs == 0 or "newton" in set(report.outages["method"])


@pytest.mark.parametrize("last", [" , ,", "", "/ defaults"])
def test_a_line_of_defaults_alone(read, last):
    first, second = (["1,2,0,'1'", "0,0.2", "1.05", last], ["2,3,0,'1'", "0,0.1", last, last])
    net = read(small(transformer=first + second))
    assert net.trafo[["vk_percent", "tap_step_percent"]].to_numpy().ravel() == pytest.approx([20, 5, 10, 0])


def test_any_section_may_be_empty(read):
    motor = small(generator=[], branch=["1,2,'1',0,0.1"]).replace(
        "Q", "0\n" * 9 + "2,'1',1,1,2,1,1,1,1,1,30,230,2,25\n0\nQ"
    )
    assert read(motor).load["p_mw"].tolist() == [25]
    assert len(read("0\n\n\n1\n0\nQ\n").bus) == 1


@pytest.mark.parametrize(
    "records",
    [
        {"generator": ["1,'1'", "3,'1',10,0,300,-300,1.03,2"]},
        {"facts": ["'STATCOM',3,0,1,0,0,1.03,300" + "," * 12 + "2"]},
        {"vsc": ["'VSC',1,1", "1,1,2,100,1", "3,2,1,10,1.03,0,0,0,0,2000,1,300,-300,2"]},
    ],
    ids=["generator", "statcom", "vsc"],
)
def test_a_remote_bus_gets_its_voltage(read, records):
    buses = ["1,'A',230,3", "2,'B',230,1", f"3,'C',230,{1 + ('generator' in records)}"]
    net = read(small(bus=buses, load=["2,'1',1,1,1,50,30"], branch=["1,2,'1',0,0.1", "2,3,'1',0,0.05"], **records))
    pp.runpp(net, numba=False, enforce_q_lims=True)
    assert net.res_bus.at[2, "vm_pu"] == pytest.approx(1.03, abs=1e-4)
    assert net.dcline["max_p_mw"].tolist() == pytest.approx([3**0.5 * 230 * 2] * ("vsc" in records))


def test_a_solved_case_with_units_at_their_limits_keeps_its_voltages(read):
    """From VS, the unit at bus 2 would be limited for taking in what that at bus 3 cannot give, and stay so."""
    lines = ["1,2,'1',0,0.1", "2,3,'1',0,0.02"]
    loads, held = ["3,'1',1,1,1,50,20"], "2,'1',0,0,60,-30,1.0"
    flat = ["1,'A',230,3", "2,'B',230,2", "3,'C',230,1"]
    pp.runpp(
        solved := read(small(bus=flat, load=loads, branch=lines, generator=["1,'1'", held, "3,'1',0,10"])), numba=False
    )
    buses = [f"{k},'',230,{2 + (k == 1)},1,1,1,{vm},{va}" for k, vm, va in solved.res_bus.iloc[:, :2].itertuples()]
    net = read(small(bus=buses, load=loads, branch=lines, generator=["1,'1'", held, "3,'1',0,10,10,-10,1.05"]))
    pp.runpp(net, numba=False, enforce_q_lims=True)
    assert net.res_bus["vm_pu"].tolist() == pytest.approx(solved.res_bus["vm_pu"].tolist(), abs=1e-6)


def test_series_facts_devices_and_both_poles_of_a_dc_grid(read):
    facts = ["'TCSC',1,2,3,0,0,1,0" + "," * 9 + "0.01,-0.05", "'BYPASS',2,3,2"]
    converters = [
        f"{bus}{',' * 12}{setting},1,0,{pole}"
        for bus, setting, pole in ((1, 500, 1), (2, -80, 1), (3, 500, -1), (2, -30, -1))
    ]
    net = read(small(facts=facts, multi=["'GRID',4,0,0,1,1,0,3", *converters]))
    assert net.line["x_ohm_per_km"].tolist() == pytest.approx([-0.05 * 529, 0], abs=1e-3)
    assert net.load["p_mw"].tolist() == [80, -80, 30, -30]


def test_a_replaced_branch_is_retired_in_its_own_section(read, tmp_path):
    buses = ["1,'A',230,3", "2,'B',220", "3,'C',20"]
    net = read(small(bus=buses, branch=["1,2,'7',0,0.1"], transformer=[THREE[0][:-1] + "3", *THREE[1:]]))
    offers = pd.DataFrame({"from_bus": 1, "to_bus": 2, "x_pu": 0.1, "cost": 1, "replaces_trafo": [0, 1]})
    write_psse_changes(pp_tnep.evaluate(net, offers, {0: 1, 1: 1}, losses=False), tmp_path / "plan.raw")
    text = (tmp_path / "plan.raw").read_text()
    assert text.startswith("1, 100, 33, 0, 0, 60")
    assert re.search(r"BEGIN BRANCH DATA\n1,2,'7 ',+0 / replaced\n0", text)
    assert re.search(r"BEGIN TRANSFORMER DATA\n1,2,3,'1 ',+0 / replaced\n(,\n){4}1,2,0,'2 '", text)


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
