"""Whatever way a file spells its times, its steps come back as they were, or it is refused."""

import logging
import random

import numpy as np
import pandas as pd
import pytest

from pp_tnep import InputError
from pp_tnep.tables.checks import clock_changes
from pp_tnep.tables.checks.time_steps import step_hours
from pp_tnep.tables.columns import Findings

DATES = [
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d.%m.%Y", "%d.%m.%y", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y"),
    *("%d-%m-%Y", "%y-%m-%d", "%d %b %Y", "%d-%b-%y", "%d%b%Y", "%B %d, %Y", "%a %d %b %Y", "%A, %d.%m.%Y", "%Y-%b-%d"),
]
CLOCKS = ["%H:%M", "%H:%M:%S", "%H:%M:%S.000", "%H%M", "%H%M%S", "%H.%M", "%Hh%M", "%I:%M %p", "%H:%M Uhr"]
ZONES = ["", "", "%z", " %z", " %Z", " (%Z)"]
STARTS = [
    "2030-01-01",
    "2028-02-28",
    "2030-06-14",
    "2030-12-31",
    "2030-03-09",
    "2030-03-30",
    "2030-10-26",
    "2030-11-02",
]


def spelt(draw, times, step):
    """Columns by header, and whether they give the zone."""
    date, clock, zone = draw.choice(DATES), draw.choice(CLOCKS), draw.choice(ZONES)
    local = times.tz_localize(None)
    number = np.asarray((times - times.normalize()) // step) + 1
    counted = {"Hour" if step == pd.Timedelta("1h") else "Period": number}
    spellings = [
        lambda: ({"time": times.strftime(date + draw.choice([" ", ", ", "T"]) + clock + zone)}, bool(zone)),
        lambda: ({"Datum": times.strftime(date), "Uhrzeit": times.strftime(clock + zone)}, bool(zone)),
        lambda: ({"Date": times.strftime(date), "Time": 100 * times.hour + times.minute}, False),
        lambda: ({"Date": times.strftime(date)} | counted, False),
        lambda: ({"Year": times.year, "Month": times.month_name(), "Day": times.day} | counted, False),
        lambda: ({part: getattr(times, part) for part in ("year", "month", "day", "hour", "minute")}, False),
        lambda: (
            {"Date": times.strftime(date), "Interval": times.strftime("%H:%M-") + (local + step).strftime("%H:%M")},
            False,
        ),
        lambda: ({"MTU": times.strftime(f"{date} %H:%M - ") + (times + step).strftime(f"{date} %H:%M")}, False),
        lambda: ({"End": (times + step).strftime(f"{date} %H:%M"), "Start": times.strftime(f"{date} %H:%M")}, False),
        lambda: ({"Interval ending": (local + step).strftime(f"{date} {clock}")}, False),
        lambda: ({"Time stamp": times.strftime(f"{date} {clock}"), "Time zone": times.strftime("%Z")}, True),
        lambda: ({"timestamp": times.strftime("%Y%m%d%H%M")}, False),
        lambda: ({"timestamp": times.asi8 // draw.choice([10**9, 10**6])}, None),
        lambda: ({"Date": np.round((local - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D"), 5)}, False),
        lambda: ({"Date": times.strftime(date), "Time": np.round((times.hour + times.minute / 60) / 24, 6)}, False),
    ]
    return draw.choice(spellings)()


def hours_of(profiles):
    findings = Findings()
    hours = step_hours(profiles.load_mw.index, "", findings) if profiles.hours is None else profiles.hours
    findings.raise_problems()
    return np.broadcast_to(hours, len(profiles.load_mw)).tolist()


def check_spelling(read, seed):
    """Whether the file was read."""
    draw = random.Random(seed)
    step, zone = pd.Timedelta(minutes=draw.choice([15, 30, 60])), draw.choice(["Europe/Berlin", "America/New_York"])
    start = pd.Timestamp(draw.choice(STARTS), tz=zone)
    times = pd.date_range(start, start + pd.DateOffset(days=draw.randint(1, 3)), freq=step, inclusive="left")
    columns, is_zoned = spelt(draw, times, step)
    values = 50.5 + np.arange(len(times))
    table = pd.DataFrame({"Mill": values} | columns if draw.random() < 0.2 else columns | {"Mill": values})
    table = table[::-1] if draw.random() < 0.2 else table
    separator = draw.choice(",;\t")
    text = table.to_csv(index=False, sep=separator)
    if draw.random() < 0.2 and table.columns[0] != "Mill":
        text += draw.choice(["Total", "Gesamt", "Yhteensä", ""]) + separator * len(columns) + str(values.sum())
    try:
        profiles = read(text)
    except InputError as error:
        assert "say which with day_first" in str(error), text
        return False
    expected = (
        times.tz_convert("UTC") if is_zoned else times.tz_convert(None) if is_zoned is None else times.tz_localize(None)
    )
    assert profiles.load_mw[7].tolist() == values.tolist(), text
    assert hours_of(profiles) == [step / pd.Timedelta("1h")] * len(times), text
    assert profiles.load_mw.index.equals(expected), text
    return True


def test_random_spellings_give_the_same_steps_or_a_refusal(read, caplog):
    caplog.set_level(logging.ERROR)
    assert sum(check_spelling(read, seed) for seed in range(75)) > 60


def rows(header, steps):
    return "\n".join([f"{header},Mill", *(f"{step},{60 + k % 7}" for k, step in enumerate(steps))])


@pytest.mark.parametrize(
    ("header", "steps", "hours"),
    [
        ("time", ["23:30", "23:45", "00:00"], 0.25),
        ("Zeit", ["0000", "0030", "0100"], 0.5),
        ("hour", [0, 0.25, 0.5, 0.75], 0.25),
        ("time [min]", [0, 10, 20], 1 / 6),
        ("time", ["15.01. 17:00", "15.01. 17:30"], 0.5),
        ("Season,Time", [f"{season},{time}" for season in "AB" for time in ("00:00", "00:30")], 0.5),
        ("Month,Day,Hour,Minute", ["1,1,0,0", "1,1,0,15", "1,1,0,30"], 0.25),
        ("Day,Period", [f"{day},{k}" for day in (1, 2) for k in range(1, 49)], 0.5),
        ("Scenario", ["Winter 18:00", "Summer 03:00"], 1),
        ("Case", ["Winter peak", "Average winter day", "Total eclipse", "NA"], 1),
        ("Period", range(1, 49), 1),
        ("Scenario", [2030, 2035, "Average year"], 1),
        ("Date,Hour,Interval", [f"2030-01-01,{hour},{k}" for hour in (1, 2) for k in (1, 2, 3, 4)], 0.25),
        ("Date,HE", [f"2030-11-03,{hour}" for hour in (1, 2, 25, *range(3, 25))], 1),
        ("Date,Hour", [f"2030-03-10,{hour}" for hour in (1, 2, *range(4, 25))], 1),
        (
            "Date,Hour Ending,DSTFlag",
            [f"11/03/2030 ,0{hour}:00,N".replace("11/03/2030 ", "2030-11-03") for hour in "1223"],
            1,
        ),
        ("Datum,Stunde", ["27.10.2030,2", ",3A", ",3B", ",4"], 1),
        ("Fecha", ["30 de enero de 2030 22:00", "30 de enero de 2030 22:30"], 0.5),
    ],
)
def test_the_length_of_a_step(read, header, steps, hours):
    assert hours_of(read(rows(header, steps))) == pytest.approx([hours] * len(steps))


@pytest.mark.parametrize(
    ("header", "steps", "message"),
    [
        ("time", ["30/I/2030 18:00", "30/I/2030 18:15"], "row 2: '30/I/2030 18:00' looks like a time"),
        ("time", ["PT0M", "PT15M"], "looks like a time"),
        ("Date,Hours", [f"2030-01-01,{k}" for k in range(1, 6)], "column Hours: .* it counts up"),
        ("month", ["2030-01", "2030-02"], "looks like a time"),
        ("date", [300130, 300131], "row 2: '300130' is not a time"),
        ("time", [0, 900, 1800], "counts hours, minutes or seconds"),
        ("time", ["00:00", "00:15", "00:45", "01:00"], "row 4: the times are uneven"),
        ("Date,Period", [f"2030-01-01,{k}" for k in range(1, 31)], "30 periods do not make a day"),
        ("Date,Hour", [f"2030-07-01,{k}" for k in range(1, 26)], "row 26, column Hour: '25' is past the end"),
        ("Date,Hour", ["2030-07-01,1", "2030-07-01,two", "2030-07-01,3"], "row 3: 'two' is not a time"),
        ("time", ["2030-01-01 00:00 XST", "2030-01-01 02:00 XDT"], "'XDT' and 'XST' are not known"),
        ("step", range(17_520), "too many for the hours of a year"),
        ("Scenario", ["a", "b", "Total"], "row 4: 'Total' is not the sum"),
        ("Demand in kW\ntime", ["2030-01-01"], "the title says kW"),
        ("2030-01-01 00:00", ["2030-01-01 01:00"], "add a header"),
    ],
)
def test_what_is_not_clear_is_refused_with_its_cause(read, header, steps, message):
    with pytest.raises(InputError, match=message):
        read(rows(header, steps))


@pytest.mark.parametrize(
    ("text", "left_out"),
    [
        ("Stunde;4\n1;70\n2;80\n3;75\nGesamt;225\nMittelwert;75\nQuelle: Netz 2030;", "rows 5, 6, 7 ('Gesamt')"),
        ("Date,Hour,4\n2030-01-01,24,70\n2030-01-01,Sum,70\n2030-01-02,1,80\n2030-01-02,2,75", "row 3"),
        ("case,4\npeak,70\nAverage,80\n#3,75\nSum,225", "row 5 ('Sum')"),
        ("time,4\n2030-01-01,70\ntime,4\n2030-01-02,80\n# checked,1\n2030-01-03,75", "rows 3, 5"),
        ("7,4\n7,70\n0,80\n7,75\n# a,1", "row 5"),
        ("time,4,Remarks\n2030-01-01,70,cold\n2030-01-02,80,\n2030-01-03,75,", "'Remarks'"),
        ("4\n70\n80\n75\nTotal", "row 5"),
    ],
)
def test_rows_that_are_no_steps_are_left_out_and_named(read, caplog, text, left_out):
    assert read(text).load_mw[4].tolist() == [70, 80, 75]
    assert f"left out {left_out}" in caplog.text


def test_all_that_was_inferred_is_said_in_one_message(read, caplog):
    caplog.set_level(logging.INFO)
    read("Forecast\nDate,Time,4\n2030-01-30,0115,2\n2030-01-30,0100,1\nTotal,,3\n")
    read("time,Mill\n2030-01-30 01:00,2\n2030-01-30 02:00,1\n")
    assert [record.levelname for record in caplog.records] == ["WARNING", "INFO"]
    for words in (
        "2 steps of 15 min, from 2030-01-30 01:00 to 2030-01-30 01:15",
        "by load index",
        "row 1",
        "row 5",
        "hhmm",
        "newest",
    ):
        assert words in caplog.messages[0]


QUARTERS = pd.date_range("2030-10-27 01:00", periods=16, freq="15min", tz="Europe/Berlin")


@pytest.mark.parametrize(
    "index",
    [
        QUARTERS[::-1],
        QUARTERS.tz_localize(None)[::-1],
        QUARTERS.tz_localize(None).sort_values(),
        QUARTERS.astype(str),
        QUARTERS.strftime("%d.%m.%Y %H:%M"),
        pd.Index(QUARTERS.time),
        QUARTERS - QUARTERS[0],
        pd.MultiIndex.from_product([[2030], QUARTERS]),
    ],
)
def test_any_index_of_quarter_hours_gives_their_length(index):
    assert step_hours(index, "", findings := Findings()).tolist() == [0.25] * 16
    assert not findings.problems


def test_the_zones_are_asked_once_a_year_however_many_times_are_odd():
    year = pd.date_range("2031-01-01", periods=8760, freq="h")
    before = clock_changes._changes.cache_info()
    step_hours(year.repeat(2), "", findings := Findings())
    assert "repeated" in findings.problems[0].message
    step_hours(year[np.arange(8760) % 5 != 3], "", findings := Findings())
    assert "gap" in findings.problems[0].message
    after = clock_changes._changes.cache_info()
    assert after.misses - before.misses <= 2 and after.hits - before.hits < 20
