"""A result has one dispatch for each step: that of `res_tnep_schedule`."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_tnep
from pp_tnep import Costs, OutageOptions, Profiles, Stage
from pp_tnep.tables.reading import formulation

from .nets import buses, line, offer

STEPS = pd.date_range("2030-01-15", periods=14, freq="h")
PRICED = Costs(generation=True, shed_per_mwh=500.0)


def study():
    """A meshed town with a store, a link and a phase shifter, on offer a line and a battery. Its peaks are shed."""
    net = buses(3)
    pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=1000)
    pp.create_gens(net, [1, 2], 0, min_p_mw=0, max_p_mw=30)
    pp.create_poly_costs(net, [0, 0, 1], ["ext_grid", "gen", "gen"], [10, 40, 80])
    pp.create_loads(net, [1, 2], [20, 1])
    line(net, 0, 1), line(net, 1, 2, 70)
    taps = {"tap_neutral": 0, "tap_pos": 0, "tap_min": -9, "tap_max": 9, "tap_step_degree": 1, "tap_side": "hv"}
    pp.create_transformer_from_parameters(net, 0, 2, 60, 230, 230, 0.3, 6, 0, 0, tap_changer_type="Ideal", **taps)
    net.trafo["controllable"] = True
    pp.create_dcline(net, 0, 2, 5, 2.0, 0.0, 1.0, 1.0, max_p_mw=25)
    pp.create_storage(net, 2, 0, 60, min_p_mw=-20, max_p_mw=20, controllable=True, efficiency_percent=81)
    offer(net, 0, 1, 7)
    pp_tnep.create_storage_candidate(net, 2, 5, 10, 3, max_circuits=2)
    load_mw = 190 + 80 * np.sin(np.arange(len(STEPS)) / 2) + np.arange(len(STEPS)) / 9
    return net, Profiles(load_mw=pd.DataFrame({1: load_mw}, STEPS))


def evaluated(case):
    net, profiles = study()
    options, built = {"costs": PRICED, "profiles": profiles}, {1: 2}
    if case in ("unpriced two-phase", "a stage without profiles"):
        net.tnep_candidate, built = net.tnep_candidate.iloc[:1], {}
    if "two-phase" in case:
        options["losses"] = "two_phase"
    if "unpriced" in case:
        options |= {"costs": None, "shed_tolerance_mw": 200.0}
    if case == "preventive":
        options["n_minus_1"] = OutageOptions(preventive=True, outages=[("line", 1)])
    if case == "stages":
        given = replace(profiles, storage_mw=pd.DataFrame({0: 9 * np.cos(np.arange(len(STEPS)))}, STEPS))
        options["stages"], built = [Stage("early", 1, 0.9, profiles=given), Stage("late", 0.5)], [{1: 1}, {0: 1, 1: 1}]
    if case == "a stage without profiles":
        options["stages"] = [Stage("early", profiles=options.pop("profiles")), Stage("late")]
    return pp_tnep.evaluate(net, None, built, **options)


def assert_shows_the_schedule(result, stage, scenario):
    here = f"stage == {stage} and scenario == {scenario}"
    planned, state = result.res_tnep_schedule.query(here).iloc[0], result.res_tnep_state.query(here).iloc[0]
    net = pp_tnep.at_stage(result, stage, scenario)
    shown = {
        **{f"{name} {k}": net[name].p_mw[k] for name, k in (("gen", 0), ("gen", 1), ("storage", 0), ("dcline", 0))},
        "trafo 0": net.trafo.tap_pos[0],
        "ext_grid 0": net.ext_grid.tnep_p_mw[0],
    }
    if "tnep_candidate 1" in planned:
        shown["tnep_candidate 1"] = -net.storage.p_mw[1:].sum()
    assert shown == pytest.approx(planned[list(shown)].to_dict(), abs=1e-6)
    shed = result.res_tnep_shed.query(here)
    assert dict(zip(net.sgen.bus, net.sgen.p_mw, strict=True)) == pytest.approx(shed.set_index("bus").shed_mw.to_dict())
    assert shed.shed_mw.sum() == pytest.approx(state.shed_mw)
    supply = net.ext_grid.tnep_p_mw.sum() + net.gen.p_mw.sum() + net.sgen.p_mw.sum() - net.storage.p_mw.sum()
    assert supply == pytest.approx(net.load.p_mw.sum() + state.losses_mw, abs=0.02)


@pytest.mark.parametrize(
    "case",
    ["unpriced", "preventive", "stages", "unpriced two-phase", "a stage without profiles"],
)
def test_a_step_that_is_not_detailed_shows_the_schedule(case, monkeypatch):
    monkeypatch.setattr(formulation, "_EXHAUSTIVE_WORK", 0)
    monkeypatch.setattr("pp_tnep.model.operation.details._MOST_DETAILED", 2)
    result = evaluated(case)
    detailed = result.res_tnep_bus.set_index(["stage", "scenario"]).index
    others = result.res_tnep_state.set_index(["stage", "scenario"]).drop(detailed)
    assert others.shed_mw.max() > 1
    for _, steps in others.groupby("stage"):
        for state in (steps.shed_mw.idxmax(), steps.load_mw.idxmin()):
            assert_shows_the_schedule(result, *state)


def test_a_short_study_shows_the_schedule_in_detailed_steps_and_others(monkeypatch):
    monkeypatch.setattr("pp_tnep.tables.writing.state_tables.DETAILED_SCENARIOS", 2)
    result = evaluated("priced")
    detailed = result.res_tnep_bus.scenario
    assert_shows_the_schedule(result, 0, detailed[0])
    assert_shows_the_schedule(result, 0, np.setdiff1d(range(len(STEPS)), detailed)[0])


@pytest.mark.parametrize("costs", [None, PRICED])
def test_a_time_limit_that_is_never_reached_changes_no_table(costs):
    net, profiles = study()
    options = {"profiles": Profiles(load_mw=profiles.load_mw[6:12]), "costs": costs, "losses": False}
    free, limited = (pp_tnep.plan(net, time_limit=limit, **options) for limit in (None, 1e4))
    assert "res_tnep_schedule" in free and set(free) == set(limited)
    for name in (name for name in free if name.startswith("res_tnep_") and name != "res_tnep_history"):
        pd.testing.assert_frame_equal(free[name], limited[name], obj=name)
