"""Profiles by area, by bus and by unit, and with a row for each day."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_tnep
from pp_tnep import InputError
from pp_tnep.converters import read_matpower, read_profiles, write_matpower
from tests.tables import nets


@pytest.fixture(scope="module")
def net():
    net = nets.buses(4, index=[1, 2, 3, 4], name=["Ash", "Birch", "Cedar", "Dale"], zone=["N", "S", "S", "S"])
    net.bus["area"] = [1, 1, 2, 2]
    pp.create_ext_grid(net, 1, name="import", min_p_mw=0, max_p_mw=1000)
    for bus in (2, 3, 4):
        nets.line(net, 1, bus, 1000)
    pp.create_loads(net, [1, 2, 2, 3, 4, 4], [10, 20, 10, 30, 10, 99], scaling=[1, 1, 1, 1, 2, 1])
    net.load.loc[5, "in_service"] = False
    pp.create_gen(net, 3, 0, name="Wind", min_p_mw=0, max_p_mw=80)
    pp.create_sgen(net, 4, 5, name="Sun", max_p_mw=20)
    return net


@pytest.mark.parametrize(
    ("text", "elements", "drawn_mw"),
    [
        ("Area 1,area_2\n80,100", None, [20, 40, 20, 60, 40]),
        ("1,2\n80,100", "area", [20, 40, 20, 60, 40]),
        ("Area 1,Area 2,Total\n80,100,180", None, [20, 40, 20, 60, 40]),
        ("N,S [GW]\n5,0.16", None, [5, 40, 20, 60, 40]),
        ("Birch,Dale\n60,7", None, [10, 40, 20, 30, 7]),
        ("bus 2,bus 4\n60,7", None, [10, 40, 20, 30, 7]),
        ("2,4\n60,7", "bus", [10, 40, 20, 30, 7]),
        ("load 1,load 2\n80,100", None, [10, 80, 100, 30, 20]),
        ("System load\n180", None, [20, 40, 20, 60, 40]),
        ("time,Area,MW\n2030-01-01,1,80\n2030-01-01,2,100", None, [20, 40, 20, 60, 40]),
    ],
)
def test_a_column_is_shared_by_size_so_that_the_power_flow_draws_it(read, net, text, elements, drawn_mw):
    result = pp_tnep.evaluate(net, None, {}, profiles=read(text, elements=elements), losses=False)
    pp.rundcpp(result, numba=False)
    assert result.res_load["p_mw"].tolist() == pytest.approx([*drawn_mw, 0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n80,100", 'single loads, or of areas: say which with elements="index" or "area"'),
        ("1,2,3,4\n1,2,3,4", 'or of buses: say which with elements="index" or "bus"'),
        ("Area 3\n1", "no load with the area '3'"),
        ("Area 1,Birch\n1,2", "load_mw of load 1 is given twice"),
        ("time,Area,MW\n2030-01-01,1,80\n2030-01-01,2,100\n2030-01-02,1,80", "row 4, column area 2 .*: there is a gap"),
    ],
)
def test_numbers_that_suit_areas_or_buses_are_not_taken_for_loads(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_areas_survive_a_matpower_file(net, tmp_path, caplog):
    write_matpower(net, path := tmp_path / "case.m")
    path.write_text(path.read_text() + "\nmpc.areas = [1 1; 2 3];\n")
    (tmp_path / "load.csv").write_text("area 1,area 2\n80,100\n")
    caplog.clear()
    case = read_matpower(path)
    assert not caplog.text
    assert read_profiles(tmp_path / "load.csv", case).load_mw.iloc[0].tolist() == [20, 60, 60, 40]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        *((f"{name}.csv", "Wind,Sun\n30,10\n0,15") for name in ("units", "available_mw", "sgen_mw")),
        ("sgen_scale.csv", "Wind,Sun\n0.375,2\n0,3"),
    ],
)
def test_one_file_by_unit_name_limits_either_kind_of_generator(read, net, name, text):
    profiles = read(text, name)
    result = pp_tnep.evaluate(net, None, {}, profiles=profiles, losses=False, redispatch=False)
    states = [pp_tnep.at_stage(result, 0, step) for step in (0, 1)]
    assert [(state.gen.p_mw[0], state.gen.max_p_mw[0], state.sgen.p_mw[0]) for state in states] == [
        (30, 30, 10),
        (0, 0, 15),
    ]


def test_units_can_be_capped_and_scaled_and_must_exist(read, caplog):
    assert read("Wind\n50\n90", "wind.csv", capped=True, scale=2).gen_max_mw[0].tolist() == [100, 160]
    assert read("Wind\n50\n90", "schedule.csv").gen_max_mw is None
    assert "cut Wind at max_p_mw" in caplog.text and "set points" in caplog.text
    for header, message in (("0", "no gen or sgen with the name '0'"), ("import", "is an ext_grid")):
        with pytest.raises(InputError, match=message):
            read(f"{header}\n1", "available_mw.csv")


@pytest.mark.parametrize(
    "headers",
    [range(1, 26), [f"H{hour:02}" for hour in range(1, 26)], range(1, 51), [f"{hour:02}:00" for hour in range(24)]],
)
def test_a_row_for_each_day(read, headers):
    per_hour, has_long_day = len(headers) // 24, len(headers) % 24 > 0
    times = pd.date_range("2030-10-26", "2030-10-29", freq=f"{60 // per_hour}min", tz="CET" if has_long_day else None)[
        :-1
    ]
    lines = [",".join(["Date", "Bus", *map(str, headers)])]
    for day, values in pd.Series(np.arange(len(times)), times).groupby(times.date):
        lines += [",".join([str(day), str(bus), *map(str, bus * values)]) for bus in (1, 3)]
    load = read("\n".join(lines)).load_mw
    assert load.index.equals(times.tz_localize(None))
    assert load.to_dict("list") == {0: list(range(len(times))), 3: list(range(0, 3 * len(times), 3))}


def test_hours_as_headers_are_not_taken_for_loads(tmp_path):
    net = nets.buses(1)
    pp.create_loads(net, [0] * 30, 10)
    lines = [["Year", "Month", "Day", *range(1, 25), "Total"], [2030, 1, 1, *[600] * 24, 14_400]]
    (path := tmp_path / "load_mw.csv").write_text("\n".join(",".join(map(str, line)) for line in lines))
    with pytest.raises(InputError, match="may be the hours of a day, or elements"):
        read_profiles(path, net)
    assert read_profiles(path, net, day_rows=True).load_mw.to_numpy().tolist() == [[20] * 30] * 24
    assert read_profiles(path, net, day_rows=False).load_mw.shape == (1, 24)


def test_a_row_for_each_element(read):
    load = read("Name,2030-01-01 00:00,2030-01-01 00:30\nAsh,1,2\nCedar,3,4").load_mw
    assert load.to_dict("list") == {0: [1, 2], 3: [3, 4]}
    assert load.index.equals(pd.date_range("2030-01-01", periods=2, freq="30min"))
