"""Which steps a store links, and how long it takes each to last."""

import numpy as np
import pandas as pd
import pytest

from pp_tnep.tables.reading.steps.profiles import step_names
from pp_tnep.tables.reading.steps.runs import find_runs

BERLIN = "Europe/Berlin"


def times(start, count, step="h", zone=None):
    return pd.date_range(start, periods=count, freq=step, tz=zone)


def days(*dates, step=1):
    first, *others = (times(date, round(24 / step), pd.Timedelta(hours=step)) for date in dates)
    return first.append(others)


def lasting(lengths, start="2030-01-15"):
    return pd.Timestamp(start) + pd.to_timedelta(np.cumsum([0, *lengths[:-1]]), unit="h")


def without_leap_day(index):
    return index[index.day != 29]


UNEVEN = [6, 1, 1, 3, 2, 11]
CASES = {  # the index and its hours; the number of steps in each run, and their lengths
    "over midnight": (times("2030-01-15", 72), 1, [72], 1),
    "quarter hours": (times("2030-01-15", 200, "15min"), 0.25, [200], 0.25),
    "ten minutes": (times("2030-01-15", 200, "10min"), 1 / 6, [200], 1 / 6),
    "three hours": (times("2030-01-15", 20, "3h"), 3, [20], 3),
    "a week for the year": (times("2030-01-15", 168), 52.14, [168], 1),
    "daily": (times("2030-01-15", 9, "D"), 24, [9], 24),
    "weekly": (times("2030-01-15", 9, "7D"), 168, [9], 168),
    "periods": (pd.period_range("2030-01-15", periods=30, freq="h"), 365, [30], 1),
    "times as text": (times("2030-01-15", 30).strftime("%Y-%m-%dT%H:%MZ"), 365, [30], 1),
    "picked days": (days("2030-01-15", "2030-07-15"), 182.5, [24, 24], 1),
    "picked days out of order": (days("2030-07-15", "2030-01-15", step=3), 547.5, [8, 8], 3),
    "picked days of quarter hours": (days("2030-01-15", "2030-01-17", step=0.25), 45.6, [96, 96], 0.25),
    "a weight that equals the gap": (days("2030-01-15", "2030-01-19"), 73, [24, 24], 1),
    "adjacent picked days": (days("2030-01-15", "2030-01-16"), np.repeat([300, 65], 24), [24, 24], 1),
    "picked days from six to six": (times("2030-01-15 06:00", 48), np.repeat([300, 65], 24), [24, 24], 1),
    "a day without weight": (days("2030-01-15", "2030-01-16"), np.repeat([365, 0], 24), [24, 24], 1),
    "one heavy step": (times("2030-01-15", 4), [1, 365, 1, 365], [4], 1),
    "a missing hour": (times("2030-01-15", 9).delete(4), 1, [4, 4], 1),
    "uneven": (lasting(UNEVEN * 2), UNEVEN * 2, [12], UNEVEN * 2),
    "uneven with a long step": (lasting([1, 1, 40, 2, 5]), [1, 1, 40, 2, 5], [5], [1, 1, 40, 2, 5]),
    "uneven picked days": (
        lasting(UNEVEN).append(lasting(UNEVEN, "2030-07-15")),
        np.outer([300, 65], UNEVEN).ravel(),
        [6, 6],
        UNEVEN * 2,
    ),
    "picked hours": (pd.to_datetime(["2030-01-15 18:00", "2030-07-15 03:00"]), 4380, [1, 1], 1),
    "one step": (times("2030-01-15", 1), 8760, [1], 1),
    "spring in a zone": (times("2030-03-30", 72, zone=BERLIN), 1, [72], 1),
    "autumn in a zone": (times("2030-10-26", 72, zone=BERLIN), 1, [72], 1),
    "spring on the clock": (times("2030-03-30", 72, zone=BERLIN).tz_localize(None), 1, [72], 1),
    "autumn on the clock": (times("2030-10-26", 72, zone=BERLIN).tz_localize(None), 1, [72], 1),
    "autumn in quarter hours": (times("2030-10-27", 99, "15min", BERLIN).tz_localize(None), 0.25, [99], 0.25),
    "a long day": (times("2030-10-25", 5, "D", BERLIN), 24, [5], [24, 24, 25, 24, 24]),
    "a long night": (times("2030-10-26 12:00", 5, "6h").tz_localize(BERLIN), 6, [5], [6, 6, 7, 6, 6]),
    "local midnight": (times("2030-01-15 20:00", 8, zone="Asia/Kolkata"), np.repeat([9, 5], 4), [4, 4], 1),
    "no leap day": (without_leap_day(times("2028-02-28", 72)), 1, [48], 1),
    "no leap day in a zone": (without_leap_day(times("2028-02-28", 72, zone=BERLIN)), 1, [48], 1),
    "no times": (pd.RangeIndex(2000, 2050), 1, [50], 1),
    "no times, uneven": (pd.RangeIndex(6), UNEVEN, [6], UNEVEN),
    "no times, picked days": (pd.RangeIndex(48), np.repeat([20, 3], 24), [24, 24], np.repeat([20, 3], 24)),
    "no times, a day for the year": (pd.RangeIndex(24), 365, [1] * 24, 1),
    "no times, one heavy step": (pd.RangeIndex(3), [1, 182.5, 1], [1, 1, 1], 1),
    "no times, no weight": (pd.RangeIndex(2), [1, 0], [1, 1], 1),
}


def runs_of(index, hours):
    return find_runs(step_names(index), np.broadcast_to(hours, len(index)).astype(float))


@pytest.mark.parametrize("case", CASES)
def test_runs_and_lengths(case):
    index, hours, sizes, length_h = CASES[case]
    runs = runs_of(index, hours)
    assert runs.number.tolist() == np.repeat(range(len(sizes)), sizes).tolist()
    assert runs.length_h == pytest.approx(np.broadcast_to(length_h, len(index)))


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("no times", ""),
        ("picked days", ""),
        ("no times, uneven", "take their hours for their lengths"),
        ("no times, a day for the year", "weights, not lengths"),
        ("picked hours", "no step follows another"),
    ],
)
def test_a_guess_is_named(case, words):
    doubt = runs_of(*CASES[case][:2]).doubt
    assert words in doubt if words else not doubt
