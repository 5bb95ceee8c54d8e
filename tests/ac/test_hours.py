"""An operating point for every hour, and the verdicts once the controls are set, against plain power flows."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_tnep
from pp_tnep import AcOptions, OutageOptions, Profiles, at_stage, plan, validate_ac
from pp_tnep.ac.check.states import StateChecks
from pp_tnep.ac.net.power_flow import run_power_flow
from pp_tnep.ac.net.set_points import SetPoint
from pp_tnep.ac.repair.screening import OutageScreen

from .nets import add_line, broken_limits_in_place, empty_net, feeder, offer_line, two_sources, without_circuit

QUICK = AcOptions(effort=0.1)


def waves(count, mean=0.75, swing=0.5):
    return Profiles(load_scale=pd.Series(mean + swing * np.sin(np.arange(count) / 9)))


def with_cells(net, cells):
    net = copy.deepcopy(net)
    for element, index, column, value in cells.itertuples(index=False):
        net[element].loc[index, column] = value
    return net


def test_every_step_of_a_long_study_holds_also_after_saving():
    net = feeder(q_mvar=38.0)
    net.bus.at[1, "max_vm_pu"] = 1.0  # so that no one position of the capacitor serves all hours
    offer_line(net, 0, 1, 10.0)
    pp_tnep.create_shunt_candidate(net, 1, -10.0, 1.0, max_steps=6)
    result = pp.from_json_string(pp.to_json(plan(net, ac=QUICK, profiles=waves(5001), losses=False)))
    states = result.res_tnep_ac_state
    assert result.res_tnep["status"] == "feasible" and states["ok"].all() and len(states) == 5001
    assert result.res_tnep_built.empty and len(result.res_tnep_set_point) < 2000
    for state in states[states["method"] == "newton"].iloc[:45:11].itertuples():
        assert broken_limits_in_place(step := at_stage(result, 0, state.scenario)) == []
        assert state.min_vm_pu == pytest.approx(step.res_bus["vm_pu"].min())
    assert validate_ac(result).states["min_vm_pu"].tolist() == pytest.approx(states["min_vm_pu"].tolist())
    peak = at_stage(result, 0)
    peak.shunt["step"] = peak.shunt["max_step"] - 1
    assert broken_limits_in_place(peak) == ["voltage"]


def test_an_hour_that_only_its_reactive_load_sets_apart_gets_its_equipment_or_an_honest_status(caplog, tmp_path):
    net, q_mvar = feeder(), pd.DataFrame({0: np.full(60, 5.0)})
    q_mvar.loc[31, 0] = 50.0
    profiles = Profiles(load_scale=waves(60, swing=0.2).load_scale, load_mvar=q_mvar)
    offer_line(net, 0, 1, 10.0, length_km=4000.0)
    net.tnep_candidate["in_service"] = False
    result = plan(net, ac=QUICK, profiles=profiles, losses=False)
    assert (result.res_tnep["status"], result.res_tnep["ac_states_failed"]) == ("fails_in_ac", 1)
    assert "fails in AC in 1 of 60 steps, most often by undervoltage at bus 1" in caplog.text
    pp_tnep.write_report(result, tmp_path / "plan.html", explanation=False)
    assert "but fails in 1 of its 60 steps" in (tmp_path / "plan.html").read_text(encoding="utf-8")

    pp_tnep.create_shunt_candidate(net, 1, -10.0, 1.0, max_steps=6)
    result = plan(net, ac=QUICK, profiles=profiles, losses=False)
    assert result.res_tnep["status"] == "feasible" and broken_limits_in_place(at_stage(result, 0, 31)) == []


def test_what_the_final_check_finds_is_mended_and_only_those_steps_are_checked_again(monkeypatch):
    """The search is made to miss the outages that need a capacitor at bus 1. That one takes the other's row."""
    net = feeder(q_mvar=22.0, parallel=2, max_i_ka=1.0)
    pp.create_load(net, pp.create_bus(net, 110.0, min_vm_pu=0.95, max_vm_pu=1.0), 60.0, 40.0)
    add_line(net, 0, 2)
    offer_line(net, 0, 1, 50.0)
    pp_tnep.create_shunt_candidates(net, [1, 2], -10.0, 1.0, max_steps=4)
    failing, suspected, checked = OutageScreen.failing, [], []
    monkeypatch.setattr(OutageScreen, "suspect", lambda *case: suspected.append(case))
    monkeypatch.setattr(OutageScreen, "failing", lambda *a, **k: failing(*a, **k) if suspected else [])
    run = StateChecks.run
    monkeypatch.setattr(StateChecks, "run", lambda *a: checked.append(a[1].scenario) or run(*a))
    outages = OutageOptions(outages=[("line", 0)])
    result = plan(net, ac=QUICK, profiles=waves(60), n_minus_1=outages, losses=False)
    assert result.res_tnep["status"] == "feasible" and result.res_tnep_shunt["bus"].tolist() == [1, 2]
    peak, lowest = result.res_tnep_state["load_mw"].agg(["idxmax", "idxmin"])
    assert (checked.count(peak), checked.count(lowest)) == (2, 1)
    assert validate_ac(result, n_minus_1=True).ok
    assert all(broken_limits_in_place(at_stage(result, 0, step)) == [] for step in (lowest, 30))


def test_an_outage_that_a_flat_start_does_not_solve_is_run_from_the_intact_grid():
    net = empty_net(5, 380.0)
    pp.create_ext_grid(net, 0, vm_pu=1.1)
    add_line(net, 0, 1, 200.0, 9.0, parallel=2)
    for ends_and_km in ((1, 2, 0.02), (0, 3, 40.0), (1, 4, 100.0)):
        add_line(net, *ends_and_km, 9.0)
    pp.create_gens(net, [2, 3], 0.0, vm_pu=[1.05, 1.1])
    pp.create_load(net, 4, 1100.0)
    after = without_circuit(net, 0)
    after.gen.at[0, "vm_pu"] = 0.8
    assert broken_limits_in_place(after) == ["diverged"]
    verdict = run_power_flow(net, AcOptions(), [("line", 0)], adjusted=[SetPoint("gen", 0, "vm_pu", 0.8)])
    pp.runpp(after, init_vm_pu=0.8, init_va_degree="dc", numba=False)
    assert verdict.losses_mw == pytest.approx(after.res_line["pl_mw"].sum())


def test_adjusting_gives_each_step_one_of_three_verdicts():
    net = two_sources()
    net.line.loc[0, "parallel"] = 1
    scale = np.linspace(0.2, 1.6, 70)
    report = validate_ac(net, profiles=Profiles(load_scale=pd.Series(scale)), adjust=True)
    states = report.states
    assert states["verdict"].drop_duplicates().tolist() == ["holds", "holds_adjusted", "needs_equipment"]
    for state in states.iloc[::6].itertuples():
        step = copy.deepcopy(net)
        step.load[["p_mw", "q_mvar"]] *= scale[state.scenario]
        assert (broken_limits_in_place(step) == []) == (state.verdict == "holds")
        assert (broken_limits_in_place(with_cells(step, report.set_points_in(state.scenario))) == []) == state.ok
    # The line carries about 77 MW, and the generator 70 of the 176 MW.
    worst = report.lacking[report.lacking["scenario"] == 69]
    assert worst["value"].sum() == pytest.approx(29, abs=3) and len(str(report).splitlines()) < 24
    assert report.by_element["hours"].max() <= (~states["ok"]).sum()


def test_what_is_lacking_is_just_enough():
    net = feeder(q_mvar=50.0)
    (lack,) = validate_ac(net, adjust=True).lacking.itertuples()
    assert (lack.kind, lack.element, lack.index, lack.unit) == ("capacitor", "bus", 1, "Mvar")
    for share, broken in ((1.0, []), (0.95, ["voltage"])):
        net.load["q_mvar"] = 50.0 - share * lack.value
        assert broken_limits_in_place(net) == broken


def test_a_state_that_diverges_says_how_much_of_its_load_it_can_carry():
    net = feeder(p_mw=500.0)
    report = validate_ac(net)
    (share,), (weakest,) = report.collapses["load_share"], report.collapses["weakest_buses"]
    assert weakest.startswith("1") and f"still solves at {100 * share:.0f} % of the load" in str(report)
    for factor, diverges in ((share, False), (share + 0.02, True)):
        net.load["scaling"] = factor
        assert (broken_limits_in_place(net) == ["diverged"]) == diverges


def test_adjusting_finds_a_dispatch_that_needs_no_action_after_an_outage():
    net, preventive = two_sources(), OutageOptions(preventive=True)
    assert not validate_ac(net, n_minus_1=preventive).ok
    report = validate_ac(net, n_minus_1=preventive, adjust=True)
    net = with_cells(net, report.set_points_in(0))
    net.line.loc[0, "parallel"] = 1
    assert report.states["verdict"].tolist() == ["holds_adjusted"] and broken_limits_in_place(net) == []


def test_a_large_study_keeps_no_shunt_that_a_later_circuit_makes_needless(monkeypatch):
    monkeypatch.setattr("pp_tnep.search.sizes.is_large", lambda study: True)
    monkeypatch.setattr("pp_tnep.search.sizes.has_many_states", lambda study: True)
    net = empty_net(2)
    pp.create_ext_grid(net, 0, min_p_mw=0.0, max_p_mw=500.0)
    add_line(net, 0, 1)
    pp.create_load(net, 1, 56.5, 22.0)
    offer_line(net, 0, 1, 10.0)
    pp_tnep.create_shunt_candidate(net, 1, -5.0, 1.0, max_steps=2)
    stages = [pp_tnep.Stage("now", load_scale=1.3), pp_tnep.Stage("later", load_scale=2.0)]
    result = plan(net, ac=True, stages=stages, losses=False)
    assert result.res_tnep["investment_cost"] <= 11
    for stage in (0, 1):
        assert broken_limits_in_place(at_stage(result, stage)) == []
