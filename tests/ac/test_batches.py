"""Many outages and time steps at once, against one plain power flow for each."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pandas as pd
import pytest

from pp_tnep import AcOptions, InputError, OutageOptions, Profiles, plan, validate_ac
from pp_tnep.ac.equations.elimination import Elimination

from .nets import add_line, broken_limits_in_place, empty_net, feeder, offer_line, without_circuit


def test_the_elimination_solves_what_a_dense_solver_does():
    rng = np.random.default_rng(0)
    edges = np.array([pair for pair in rng.integers(30, size=(60, 2)) if pair[0] != pair[1]]).T
    rows, columns = np.unique(np.c_[edges, edges[::-1], np.tile(np.arange(30), (2, 1))], axis=1)
    blocks = rng.normal(size=(len(rows), 2, 2, 3)) + 9 * (rows == columns)[:, None, None, None] * np.eye(2)[..., None]
    dense = np.zeros((30, 2, 30, 2, 3))
    dense[rows, :, columns] = blocks
    elimination, vectors = Elimination(30, edges), rng.normal(size=(30, 2, 3))
    expected = np.linalg.solve(dense.reshape(60, 60, 3).transpose(2, 0, 1), vectors.reshape(60, 3).T[..., None])
    entries = np.zeros((elimination.n_entry, 2, 2, 3))
    entries[elimination.place(rows, columns)] = blocks
    elimination.factorise(entries)
    elimination.solve(entries, vectors)
    assert pytest.approx(expected[..., 0]) == vectors.reshape(60, 3).T


@pytest.mark.parametrize("shared", [False, True])
def test_outages_come_out_as_in_pandapower(shared):
    net = networks.case30()
    net.gen["max_q_mvar"] *= 0.6
    net.gen["slack_weight"], net.line.loc[9, "parallel"] = np.arange(5.0), 2
    lines = [0, 5, 8, 9, 12, 14, 15, 24, 33, 39]  # 12, 15 and 33 cut off a bus, a generator and a load
    criterion = OutageOptions(outages=[("line", line) for line in lines], preventive=True)
    report = validate_ac(net, n_minus_1=criterion, options=AcOptions(distributed_slack=shared))
    assert (report.outages["method"] == "newton").sum() == 4 and "6 by pandapower" in report.checked
    for outage in report.outages.itertuples():
        after = without_circuit(net, outage.outage_index)
        pp.runpp(after, enforce_q_lims=True, numba=False, distributed_slack=shared)
        vm_pu, loading = after.res_bus["vm_pu"], after.res_line["loading_percent"]
        assert (outage.min_vm_pu, outage.max_loading_percent) == pytest.approx((vm_pu.min(), loading.max()))
        named = report.violations[report.violations["outage_index"] == outage.outage_index].groupby("kind")["index"]
        named = {kind: set(index) for kind, index in named}
        assert named.get("overload", set()) == set(loading.index[loading > 100])
        assert named.get("undervoltage", set()) == set(vm_pu.index[vm_pu < net.bus["min_vm_pu"]])
        assert named.get("unsupplied_load", set()) == set(vm_pu.index[vm_pu.isna()]) & set(net.load["bus"])


def test_equipment_that_only_pandapower_models_leaves_all_outages_to_it():
    net = feeder(q_mvar=35.0, length_km=250.0)
    for _ in range(6):
        add_line(net, 0, 1, 250.0)
    pp.create_svc(net, 1, 100.0, -100.0, 1.02, 140.0)
    report = validate_ac(net, n_minus_1=OutageOptions(preventive=True))
    assert (report.outages["method"] == "pandapower").all()
    assert report.outages["max_vm_pu"].tolist() == pytest.approx([1.02] * 7)


def test_every_step_of_profiles_is_run_and_those_that_diverge_are_listed():
    net = feeder(parallel=2)
    net.load["const_z_p_percent"] = 30.0
    pp.create_sgen(net, 1, 10.0, 2.0, scaling=0.5)
    scale = np.linspace(0.3, 3.0, 60)
    scale[[20, 21]] = 60.0
    profiles = Profiles(load_scale=pd.Series(scale), sgen_mw=pd.DataFrame({0: np.arange(60.0)}))
    before = pp.to_json(net)
    report = validate_ac(net, profiles=profiles, n_minus_1=OutageOptions(preventive=True))
    assert pp.to_json(net) == before
    assert report.diverged["scenario"].tolist() == [20, 21] and "2 diverge" in str(report)
    assert set(report.outages["scenario"]) == set(report.states["scenario"][report.states["binds"]]) >= {0, 20}
    for state in report.states[report.states["method"] == "newton"].iloc[::12].itertuples():
        step = copy.deepcopy(net)
        step.load[["p_mw", "q_mvar"]] *= scale[state.scenario]
        step.sgen[["p_mw", "q_mvar"]] *= state.scenario / 10
        assert state.ok == (broken_limits_in_place(step) == [])
        assert state.ac_losses_mw == pytest.approx(step.res_line["pl_mw"].sum())


def test_bad_workers_and_profiles_are_named():
    with pytest.raises(InputError, match="workers"):
        validate_ac(feeder(), workers=0)
    with pytest.raises(InputError, match="profiles"):
        validate_ac(feeder(), profiles="year.csv")


def test_an_ac_overload_tightens_the_rating_for_the_search_of_a_large_study(monkeypatch):
    monkeypatch.setattr("pp_tnep.search.sizes.is_large", lambda study: True)
    monkeypatch.setattr("pp_tnep.search.sizes.has_many_states", lambda study: True)
    monkeypatch.setattr("pp_tnep.ac.repair.screening._SELECTIVE", 0)
    net = empty_net(3)
    pp.create_ext_grid(net, 0, vm_pu=1.02, min_p_mw=0.0, max_p_mw=500.0)
    pp.create_gen(net, 2, 10.0, 1.02, min_p_mw=0.0, max_p_mw=20.0, min_q_mvar=-5.0, max_q_mvar=5.0, slack_weight=0.02)
    pp.create_load(net, 1, 118.0, 60.0)
    for start in (0, 2):
        add_line(net, start, 1, 5.0, parallel=2)
        offer_line(net, start, 1, 5.0, 5.0, max_circuits=2)
    options = {"n_minus_1": True, "redispatch": False, "distributed_slack": True, "losses": False}
    result = plan(net, ac=True, **options)
    assert result.res_tnep["dc_investment_cost"] == 0 and result.res_tnep["stop_reason"] == "constructed"
    assert result.res_tnep_ac_change[["candidate", "count", "kind"]].to_numpy().tolist() == [[0, 1, "overload"]]
    for line in result.line.index:
        assert broken_limits_in_place(after := without_circuit(result, line)) == []
    assert after.res_gen.at[0, "p_mw"] - 10 == pytest.approx(0.02 * after.res_ext_grid.at[0, "p_mw"])
