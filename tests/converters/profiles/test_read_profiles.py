"""Time series as programs and people save them."""

import bz2
import gzip
import io
import lzma
import random

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest

from pp_tnep import InputError
from pp_tnep.converters import read_profiles, read_simbench

HOURS = pd.date_range("2030-01-13 22:00", periods=3, freq="h")
LOAD = pd.DataFrame({4: [1200.5, 80.25, 0.0], 7: [10.0, -2.5, 30.0]}, HOURS)
TEXT = "time,4,7\n2030-01-13 22:00,1200.5,10\n2030-01-13 23:00,80.25,-2.5\n2030-01-14 00:00,0,30\n"


def same(table, expected=LOAD):
    pd.testing.assert_frame_equal(table, expected, check_freq=False, check_column_type=False)


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        "sep=|\n" + TEXT.replace(",", "|"),
        "Demand forecast\n\n" + TEXT + "\nTotal,1280.75,37.5\n",
        "Zeit;Köln;mill\n13.01.2030 22:00;1.200,5;10\n13.01.2030 23:00;80,25;-2,5\n13.01.2030 24:00;0;30".encode(
            "cp1252"
        ),
        'Date,Time,load 4,load_7\n1/13/30,10:00 PM,"1,200.5",10\n1/13/30,11:00 PM,80.25,-2.5\n1/14/30,12:00 AM,0,30\n',
        "Year\tMonth\tDay\tPeriod\t4\t7 (GW)\n2030\t1\t13\t22\t1200.5\t.01\n"
        "2030\t1\t13\t23\t80.25\t-.0025\n2030\t1\t14\t0\t0\t.03",
        ",4,7\n,kW,MW\n2030-01-13T22:00,1200500,10\n2030-01-13T23:00,80250,-2.5\n2030-01-14,0,30\n",
        TEXT.replace("2030-01-13", "13 Jan 2030")
        .replace("2030-01-14", "January 14, 2030")
        .replace(",", ";")
        .replace("14;", "14,"),
        "time,4,7\n47496.9166666667,1200.5,10\n47496.9583333333,80.25,-2.5\n47497,0,30\n",
    ],
    ids=["plain", "utf-16", "declared", "title and total", "german", "american", "parts", "units", "months", "serial"],
)
def test_text_forms(read, content):
    same(read(content).load_mw)


def test_workbooks_parquet_files_and_folders(tmp_path, net, caplog):
    wind = pd.Series([0.1, 0.2, 0.3], HOURS, name="factor")
    with pd.ExcelWriter(tmp_path / "year.xlsx") as book:
        pd.DataFrame({"read me": []}).to_excel(book, sheet_name="Notes")
        LOAD.to_excel(book, sheet_name="Load (MW)", startrow=2, startcol=1)
        wind.to_excel(book, sheet_name="sgen_scale")
    (folder := tmp_path / "year").mkdir()
    LOAD.to_parquet(folder / "load_mw.parquet")
    wind.to_csv(folder / "sgen_scale.csv")
    LOAD.add_prefix("load_mw.").assign(sgen_scale=wind).rename_axis("time").reset_index().to_parquet(
        tmp_path / "all.pq"
    )
    files = {"load_mw": tmp_path / "year.xlsx", "sgen_scale": folder / "sgen_scale.csv"}
    for source in (tmp_path / "year.xlsx", folder, tmp_path / "all.pq", files):
        profiles = read_profiles(source, net)
        same(profiles.load_mw)
        assert profiles.sgen_scale.to_dict() == wind.to_dict()
    assert "left out 'Notes'" in caplog.text
    with pd.ExcelWriter(tmp_path / "load.xlsx") as book:
        pd.DataFrame({"read me": ["a forecast"]}).to_excel(book, sheet_name="Notes", index=False)
        LOAD.to_excel(book, sheet_name="2030")
    same(read_profiles(tmp_path / "load.xlsx", net).load_mw)


def test_one_table_with_several_fields_and_labels_of_its_own(read):
    profiles = read("step,hours,load_scale,load_scale Mill,sgen_scale [%]\npeak,10,1,0.5,20\nnight,90,0.4,0,5", "a.csv")
    assert profiles.load_scale.to_dict("index") == {"peak": {4: 1, 7: 0.5}, "night": {4: 0.4, 7: 0}}
    assert (profiles.hours.tolist(), profiles.sgen_scale.tolist()) == ([10, 90], [0.2, 0.05])
    assert read("Köln\n1,5\n2,5\n", "b.csv").load_mw.to_dict("list") == {4: [1.5, 2.5]}


def test_clock_changes(read):
    autumn = read("time,4\n2030-10-27 02:00+02:00,1\n2030-10-27 02:00+01:00,2\n2030-10-27 03:00+01:00,3\n").load_mw
    assert autumn.index.equals(pd.date_range("2030-10-27 00:00", periods=3, freq="h", tz="UTC"))
    rows = [f"31.03.2030 0{hour}:00 - 31.03.2030 0{hour + 1}:00,{mw}" for hour, mw in ((1, 5), (2, ""), (3, 6))]
    assert read("\n".join(["MTU (CET),4", *rows])).load_mw.index.hour.tolist() == [1, 3]


def test_what_can_be_read_in_two_ways_is_asked_or_said(read, caplog):
    with pytest.raises(InputError, match=r"row 2, column 4: '1.200' may be 1.2 or 1200"):
        read("step;4\n0;1.200\n")
    assert read("step;4\n0;1.200\n", decimal=",").load_mw.at[0, 4] == 1200
    with pytest.raises(InputError, match="index of one element and the name of another"):
        read("0,1\n5,6\n", "sgen.csv")
    assert read("0,1\n5,6\n", "sgen.csv", elements="name").sgen_mw.loc[0].to_dict() == {1: 5, 0: 6}
    days = "date,4\n01/02/2030 23:00,1\n02/02/2030 00:00,1\n"
    assert read(days).load_mw.index.month.tolist() == [2, 2]
    assert "took the day to come first" in caplog.text
    for text in ("date,4\n01/02/2030 22:00,1\n01/02/2030 23:00,1\n", "date,4\n01/01/2030,1\n01/02/2030,1\n"):
        with pytest.raises(InputError, match="may be 01 February 2030 or 02 January 2030: say which with day_first"):
            read(text)
    assert read(days, day_first=False).load_mw.index.month.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("80.25", "", "row 3, column 4: there is a gap"),
        ("80.25,-2.5", ",", "row 3, column 7: there is a gap"),
        ("80.25", "8O", "row 3, column 4: '8O' has a unit"),
        ("80.25", "low", "row 3, column 4: 'low' is not a number"),
        ("80.25", "80,25", "row 3: it has more cells than the header's 3"),
        (",7\n", ",Mil\n", "column Mil: the net has no load with the index or name 'Mil'; did you mean 'Mill'"),
        (",7\n", ",Köln\n", "load_mw of load 4 is given twice"),
        (",7\n", ",7 [MWh]\n", "not given in mwh"),
        ("01-14", "02-30", "row 4: there is no such date"),
        ("2030-01-14 00:00", "midnight", "row 4: 'midnight' is not a time"),
        ("23:00", "23:00Z", "row 2: this time has no zone"),
    ],
)
def test_faults_are_named_by_row_and_header(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(TEXT.replace(old, new))


def test_tables_must_say_what_they_hold_and_share_their_steps(read, tmp_path, net):
    with pytest.raises(InputError, match="name the file or sheet like load_mw"):
        read(TEXT, "forecast.csv")
    LOAD.shift(freq="h").to_csv(tmp_path / "later.csv")
    with pytest.raises(InputError, match=r"step 1 is 2030-01-13 23:00:00 here and 2030-01-13 22:00:00 in .*forecast"):
        read_profiles({"load_mw": tmp_path / "forecast.csv", "load_mvar": tmp_path / "later.csv"}, net)
    with pytest.raises(InputError, match="did you mean 'load_mw'"):
        read_profiles({"loads_mw": tmp_path / "forecast.csv"}, net)


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_packed_files(read, packer):
    name = "load_mw.csv" + {gzip: ".gz", bz2: ".bz2", lzma: ".xz"}[packer]
    same(read(packer.compress(TEXT.encode()), name).load_mw)
    with pytest.raises(InputError, match="cannot be unpacked"):
        read(packer.compress(TEXT.encode())[:-9], name)


def test_a_stray_cell_far_away_is_refused_before_memory_is_taken(read):
    book = openpyxl.Workbook()
    book.active["XFD1000000"] = 1
    book.save(data := io.BytesIO())
    with pytest.raises(InputError, match="spans more than the limit"):
        read(data.getvalue(), "load.xlsx")


def test_damaged_text_gives_profiles_or_an_input_error(read):
    draw, refused = random.Random(0), 0
    for _ in range(60):
        text = list(TEXT)
        for _ in range(draw.randint(1, 4)):
            text[draw.randrange(len(text))] = draw.choice(["", "\n", *',;" :-.9eZ', "99999999999"])
        try:
            assert np.isfinite(read("".join(text)).load_mw.to_numpy()).all()
        except InputError:
            refused += 1
    assert 0 < refused < 60


def test_simbench_profiles_are_its_factors_times_the_nets_power(net):
    pytest.importorskip("simbench")
    source = pp.pandapowerNet(net)
    source["load"] = net.load.assign(p_mw=[10.0, 20.0], q_mvar=2.0, profile="town")
    source["sgen"] = net.sgen.assign(profile="wind")
    time = pd.date_range("2016-01-02", periods=8, freq="15min").strftime("%d.%m.%Y %H:%M")
    source["profiles"] = {
        "load": pd.DataFrame({"time": time, "town_pload": np.arange(8) / 10, "town_qload": 0.5}),
        "renewables": pd.DataFrame({"time": time, "wind": 0.3}),
        "powerplants": pd.DataFrame({"time": time}),
    }
    grid, profiles = read_simbench(source)
    same(profiles.load_mw, pd.DataFrame({4: [0, 4.0], 7: [0, 8.0]}, pd.date_range("2016-01-02", periods=2, freq="h")))
    assert (profiles.load_mvar.iat[1, 1], profiles.sgen_mw.iat[1, 1], profiles.gen_mw) == (1, 0.3, None)
    assert "profiles" not in grid and len(source["profiles"]["load"]) == 8
    with pytest.raises(InputError, match="did you mean '1-EHV-mixed--0-no_sw'"):
        read_simbench("1-EHV-mixed-0-no_sw")
