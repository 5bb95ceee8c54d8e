"""Profiles, against pandapower's own power flow of each time step."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_tnep
from pp_tnep import InputError, Profiles, Stage
from pp_tnep.tables.reading import formulation

from . import nets

HOURS = pd.date_range("2030-01-01", periods=30, freq="h")
FIXED = {"losses": False, "redispatch": False}


@pytest.fixture(params=["solved in full", "surveyed"])
def either_way(request, monkeypatch):
    if request.param == "surveyed":
        monkeypatch.setattr(formulation, "_EXHAUSTIVE_WORK", 0)


def ring():
    net = nets.buses(4)
    for start in range(4):
        nets.line(net, start, (start + 1) % 4, x_ohm=30 + 10 * start)
        nets.offer(net, start, (start + 1) % 4, 10 + start, x_pu=(30 + 10 * start) / 529, max_circuits=3)
    pp.create_ext_grid(net, 0, min_p_mw=-500, max_p_mw=500)
    pp.create_gen(net, 1, 20, min_p_mw=0, max_p_mw=90)
    pp.create_loads(net, [2, 3], [50, 40], [10, 8], index=[7, 3], name=["town", "mill"], scaling=[1, 0.9])
    pp.create_sgen(net, 3, 30)
    pp.create_storage(net, 2, 0, 100)
    pp.create_dcline(net, 0, 2, 5, 0, 0, 1, 1)
    return net


def series(index=HOURS):
    rng = np.random.default_rng(0)

    def table(low, high, columns=(0,)):
        return pd.DataFrame(rng.uniform(low, high, (len(index), len(columns))), index, list(columns))

    return {
        "load_mw": table(20, 110, (3, 7)),
        "sgen_mw": table(0, 60),
        "gen_mw": table(0, 80),
        "storage_mw": table(-15, 15),
        "dcline_mw": table(1, 25),
    }


def in_step(net, tables, step):
    net = copy.deepcopy(net)
    for name, table in tables.items():
        net[name.removesuffix("_mw")].loc[table.columns, "p_mw"] = table.iloc[step]
    return net


def flows(net, **options):
    pp.rundcpp(net, numba=False, **options)
    return net.res_line["p_from_mw"].fillna(0).to_numpy()


def test_the_loadings_are_pandapowers_in_every_step_and_outage(either_way):
    net, tables = ring(), series(HOURS[:10])
    result = pp_tnep.evaluate(net, None, {}, profiles=Profiles(**tables), n_minus_1=True, **FIXED)
    loading = np.zeros((10, 6, 4))
    for step in range(10):
        state = in_step(net, tables, step)
        for outage in range(6):  # the lines, the link, and none
            state.line["in_service"], state.dcline["in_service"] = state.line.index != outage, outage != 4
            loading[step, outage] = np.abs(flows(state))
    intact, after = loading[:, 5], loading[:, :5].max(axis=1)
    rows = result.res_tnep_loading.query("element == 'line'")
    assert rows["loading_percent"].to_numpy() == pytest.approx(intact.max(axis=0))
    assert rows["scenario"].tolist() == intact.argmax(axis=0).tolist()
    assert rows["n1_loading_percent"].to_numpy() == pytest.approx(after.max(axis=0))
    assert rows["n1_step"].tolist() == [str(HOURS[step]) for step in after.argmax(axis=0)]
    assert rows["outage_index"].tolist() == loading[:, :5].max(axis=0).argmax(axis=0).tolist()
    assert rows["n1_hours_overloaded"].tolist() == (after > 100).sum(axis=0).tolist()
    assert result.res_tnep_state["secure"].tolist() == (loading.max(axis=(1, 2)) <= 100).tolist()
    assert 0 < result.res_tnep["insecure_hours"] < 10
    assert result.res_tnep_binding["loading_percent"].iloc[0] == pytest.approx(after.max())


def test_a_plan_serves_every_step_and_gives_the_net_of_any_also_once_saved(either_way):
    net, tables = ring(), series()
    before = copy.deepcopy(tables)
    result = pp_tnep.plan(net, profiles=Profiles(**tables), n_minus_1=True, **FIXED)
    assert result.res_tnep["status"] == "optimal"
    assert result.res_tnep["investment_cost"] > 0
    assert result.res_tnep_loading.query("element == 'line'")["n1_loading_percent"].max() <= 100
    for name, table in tables.items():
        pd.testing.assert_frame_equal(table, before[name])
        table.iloc[:] = 0.0
    saved = nets.reloaded(result)
    for step, wanted in ((4, 4), (11, HOURS[11]), (17, "2030-01-01 17:00")):
        state = pp_tnep.at_stage(saved, 0, wanted)
        assert flows(state) == pytest.approx(flows(in_step(result, before, step)), abs=1e-5)
        assert state.load.q_mvar.to_numpy() == pytest.approx(0.2 * state.load.p_mw.to_numpy())


def test_with_redispatch_wind_is_a_maximum_and_a_generator_starts_from_its_set_point(either_way):
    net = nets.feeder(60)
    pp.create_sgen(net, 1, 10)
    pp.create_gen(net, 1, 0, min_p_mw=0, max_p_mw=50)
    wind, gen = pd.DataFrame({0: [200.0, 20, -0.003]}), pd.DataFrame({0: [0.0, 10, 30.003], 1: [0.0, 30, 30]})
    result = pp_tnep.evaluate(net, None, {}, profiles=Profiles(sgen_mw=wind, gen_mw=gen), losses=False)
    states = [pp_tnep.at_stage(result, 0, step) for step in range(3)]
    assert [state.sgen.p_mw[0] for state in states] == pytest.approx([60, 20, -0.003], abs=1e-4)
    assert [state.gen.p_mw[1] for state in states] == pytest.approx([0, 30, 30], abs=1e-4)


def test_factors_names_and_reactive_load():
    net, factor = ring(), pd.Series([0.5, 1.5, -1e-6])
    by_name = pd.DataFrame({"town": 50 * factor.clip(lower=0), "3": 40 * factor.clip(lower=0)})
    given = Profiles(load_scale=factor), Profiles(load_mw=by_name, load_mvar=pd.DataFrame({7: [1.0, 2, 3]}))
    scaled, absolute = (pp_tnep.evaluate(net, None, {}, profiles=profiles, **FIXED) for profiles in given)
    assert scaled.res_tnep_flow["p_mw"].to_numpy() == pytest.approx(absolute.res_tnep_flow["p_mw"].to_numpy())
    assert pp_tnep.at_stage(absolute, 0, 1).load.q_mvar.to_dict() == pytest.approx({7: 2, 3: 12})


def test_stages_scale_the_profiles_or_bring_their_own_of_any_length(either_way):
    common, own = pd.DataFrame({0: [50.0, 90]}), pd.DataFrame({0: [40.0, 250, 70]}, HOURS[:3])
    net = nets.feeder()
    nets.offer(net, 0, 1, 10, max_circuits=3)
    stages = [Stage("a"), Stage("b", 0.8, load_scale=1.5), Stage("c", 0.5, profiles=Profiles(load_mw=own))]
    result = nets.reloaded(pp_tnep.plan(net, stages=stages, profiles=Profiles(load_mw=common), losses=False))
    assert result.res_tnep_state["load_mw"].tolist() == pytest.approx([50, 90, 75, 135, 40, 250, 70])
    assert result.res_tnep["investment_cost"] == pytest.approx(8 + 5)
    assert pp_tnep.at_stage(result, "c", HOURS[2]).load.p_mw[0] == pytest.approx(70)
    assert pp_tnep.explain(result)["needed_from_stage"].tolist() == [1, 2]


@pytest.mark.parametrize("profiles", [None, Profiles(sgen_mw=pd.DataFrame({0: [10.0], 1: [20.0]}))])
def test_a_stage_scales_static_generators_apart_also_once_saved(profiles):
    net = nets.feeder(100)
    pp.create_sgens(net, [1, 1], [10, 20])
    stages = [Stage(str(k), gen_scale=2, sgen_scale=scale) for k, scale in enumerate((None, 3, {1: 0.5}))]
    result = nets.reloaded(pp_tnep.evaluate(net, None, {}, stages=stages, profiles=profiles, **FIXED))
    assert [pp_tnep.at_stage(result, k).sgen.p_mw.tolist() for k in range(3)] == [[20, 40], [30, 60], [10, 10]]
    assert result.res_tnep_flow["p_mw"].tolist() == pytest.approx([40, 10, 80])
    with pytest.raises(InputError, match="sgen_scale"):
        pp_tnep.evaluate(net, None, {}, stages=[Stage("a", sgen_scale={7: 2})])


def test_a_distributed_slack_shares_as_pandapowers_does(either_way):
    net, tables = ring(), series(HOURS[:4])
    net.gen["slack_weight"], net.line["max_i_ka"] = 3.0, 1.0
    result = pp_tnep.evaluate(net, None, {}, profiles=Profiles(**tables), distributed_slack=True, **FIXED)
    lossy = pp_tnep.evaluate(net, None, {}, profiles=Profiles(**tables), distributed_slack=True, redispatch=False)
    for step in range(4):
        state = in_step(net, tables, step)
        state.line["r_ohm_per_km"] = 0.0
        pp.runpp(state, distributed_slack=True, numba=False)
        assert pp_tnep.at_stage(result, 0, step).gen.p_mw[0] == pytest.approx(state.res_gen.p_mw[0], abs=1e-4)
        covered = pp_tnep.at_stage(lossy, 0, step).gen.p_mw[0] - state.res_gen.p_mw[0]
        assert covered == pytest.approx(0.75 * lossy.res_tnep_state["losses_mw"][step], abs=0.01)


def durations(index, **more):
    load = pd.DataFrame({0: 50.0}, index)
    return pp_tnep.evaluate(nets.feeder(), None, {}, profiles=Profiles(load_mw=load, **more), **FIXED).res_tnep_state


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York", "America/Santiago"])
@pytest.mark.parametrize(("step", "hours"), [("h", 1), ("15min", 0.25)])
def test_clock_changes_are_ordinary(zone, step, hours):
    year = pd.date_range("2024-01-01", "2025-01-01", freq=step, tz=zone)
    changes = np.flatnonzero(np.diff(year.tz_localize(None)) != np.diff(year.tz_convert(None)))
    assert len(changes) == 2
    for index in (year[change - 6 : change + 7] for change in changes):
        for given in (index, index.tz_localize(None)):
            states = durations(given)
            assert states["hours"].tolist() == [hours] * 13
            assert states["name"].is_unique


def test_steps_of_any_length():
    uneven = pd.to_datetime(["2030-01-01 00:00", "2030-01-01 00:30", "2030-01-01 02:30", "2030-01-01 04:30"])
    assert durations(uneven)["hours"].tolist() == [0.5, 2, 2, 2]
    assert durations(HOURS[[0, 1, 2, 9]], hours=3.0)["hours"].tolist() == [3] * 4
    leap = pd.date_range("2028-02-28 22:00", periods=28, freq="h")
    assert durations(leap[leap.day != 29])["hours"].tolist() == [1] * 4


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda load: load.drop(HOURS[5]), "the step 2030-01-01 05:00:00 is missing"),
        (lambda load: load.iloc[[0, 1, 1, 2]], "row 2030-01-01 01:00:00: this time is repeated"),
        (
            lambda load: load.mask((load.index == HOURS[8])[:, None] & (load.columns == 7)),
            "08:00:00, column 7: has a gap",
        ),
        (lambda load: load.rename(columns={3: 99}), "net.load, which has no 99"),
        (lambda load: load.rename(columns={3: "town"}), "more than one column for load 7"),
        (lambda load: load.astype(object).mask(load == load.iloc[2, 0], "n/a"), "02:00:00, column 3: has a gap"),
        (lambda load: load[7], "must be a DataFrame"),
        (lambda load: None, "is empty"),
    ],
)
def test_a_fault_is_named(change, words):
    with pytest.raises(InputError, match=words):
        pp_tnep.plan(ring(), profiles=Profiles(load_mw=change(series()["load_mw"])))


def test_tables_must_have_the_same_steps_in_whatever_zone():
    tables = series(HOURS[:4].tz_localize("UTC"))
    load, sgen = tables["load_mw"], tables["sgen_mw"]
    pp_tnep.evaluate(ring(), None, {}, profiles=Profiles(load_mw=load, sgen_mw=sgen.tz_convert("Asia/Tokyo")))
    with pytest.raises(InputError, match=r"profiles\.sgen_mw: .* it lacks 2030-01-01 03:00"):
        pp_tnep.evaluate(ring(), None, {}, profiles=Profiles(load_mw=load, sgen_mw=sgen[:3]))


def test_without_a_cure_the_best_plan_comes_with_what_remains(either_way):
    net = nets.feeder()
    nets.offer(net, 0, 1, 10)
    with pytest.raises(pp_tnep.PlanInfeasible, match="step '2030-01-01 01:00:00'") as caught:
        pp_tnep.plan(net, profiles=Profiles(load_mw=pd.DataFrame({0: [150.0, 230, 90]}, HOURS[:3])), **FIXED)
    closest = caught.value.net
    assert nets.built(closest) == {0: 1}
    assert closest.res_tnep_state["secure"].tolist() == [True, False, True]
    assert closest.res_tnep_loading["loading_percent"].tolist() == pytest.approx([115, 115])


def test_a_failing_intact_grid_is_reported_once(either_way):
    profiles = Profiles(load_scale=pd.Series([5.0, 6]))
    result = pp_tnep.evaluate(ring(), None, {}, profiles=profiles, n_minus_1=True, **FIXED)
    assert not result.res_tnep_state["feasible"].any()
    assert result.res_tnep_outage.empty
