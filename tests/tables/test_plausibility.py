"""Slips of units get one warning each, by table, row and column. Sound data get none."""

import copy

import pandapower as pp
import pytest

import pp_tnep
from pp_tnep.tables.checks.plausibility import implausible
from pp_tnep.tables.reading.projects.candidates import check_candidates
from tests.tables.nets import ring

CABLE = "NA2XS2Y 1x240 RM/25 12/20 kV"


def warnings(net):
    return implausible(net, check_candidates(net))


@pytest.fixture(scope="module")
def sound():
    net = ring()
    pp.create_transformer(net, 1, pp.create_bus(net, 20), "40 MVA 110/20 kV")
    pp_tnep.create_candidate(net, 0, 2, 9, x_pu=0.09, rating_mw=120)
    return net


def test_sound_data_pass_in_silence(sound):
    for net in (sound, pp_tnep.cases.garver6()):
        assert warnings(net) == []


@pytest.mark.parametrize(
    ("table", "row", "column", "value", "cause"),
    [
        *(
            (table, 1, *slip)
            for table in ("line", "tnep_candidate")
            for slip in [
                ("max_i_ka", 645, "amperes"),
                ("std_type", CABLE, "up to 20 kV, but the buses have 110 kV"),
                ("length_km", 30_000, "metres"),
                ("x_ohm_per_km", 11.7, "whole line"),
                ("max_loading_percent", 0.8, "fraction"),
            ]
        ),
        ("line", 0, "df", 80, "per cent"),
        ("tnep_candidate", 3, "x_pu", 11.7, "ohms"),
        ("tnep_candidate", 3, "rating_mw", 120_000, "kW"),
        ("trafo", 0, "sn_mva", 40_000, "kVA"),
        ("trafo", 0, "vk_percent", 0.16, "per unit"),
        ("load", 1, "p_mw", 90_000, "kW"),
        ("bus", 3, "vn_kv", 20_000, "volts"),
        ("ext_grid", 0, "vm_pu", 110, "kV"),
    ],
)
def test_a_slip_is_named_with_its_likely_cause(sound, table, row, column, value, cause):
    net = copy.copy(sound)
    net[table] = net[table].copy()
    net[table].loc[row, column] = value
    (warning,) = warnings(net)
    assert warning.startswith(f"{table}, row {row}, column {column}: ") and cause in warning
