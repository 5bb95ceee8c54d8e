"""The table of steps, on grids that are large enough to reach each, and alternatives to a line on such a grid."""

import logging
import pickle
from itertools import product
from types import SimpleNamespace

import joblib
import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_tnep
from pp_tnep.search import steps
from pp_tnep.search.local import crew

SIDE = 15  # 225 buses
FIXED = {"losses": False, "redispatch": False}
QUICK = pp_tnep.GeneticOptions(population=3, stall_iterations=2)


def mesh(rating_mw=150.0):
    """A plant in one corner feeds a load in the other, over lines that are only tight near those two."""
    net = pp.create_empty_network()
    pp.create_buses(net, SIDE**2, 380.0)
    pairs = [
        (k, k + step)
        for k, step in product(range(SIDE**2), (1, SIDE))
        if k + step < SIDE**2 and (step > 1 or (k + 1) % SIDE)
    ]
    start, end = np.array(pairs).T
    rng, i_ka = np.random.default_rng(0), rating_mw / 380 / 3**0.5
    km = rng.uniform(20, 40, len(pairs))
    pp.create_lines_from_parameters(net, start, end, km, 0.02, 0.25, 0.0, i_ka)
    pp.create_ext_grid(net, 0, min_p_mw=0.0, max_p_mw=2000.0)
    pp.create_load(net, SIDE**2 - 1, 500.0)
    columns = {"from_bus": start, "to_bus": end, "length_km": km, "cost": km.round(), "max_circuits": 3}
    net["tnep_candidate"] = pd.DataFrame(columns | {"r_ohm_per_km": 0.02, "x_ohm_per_km": 0.25, "max_i_ka": i_ka})
    return net


def days(peak_mw, count=2):
    """The load peaks for two hours a day."""
    hours = pd.date_range("2030-01-01", periods=24 * count, freq="h")
    return pp_tnep.Profiles(load_mw=pd.DataFrame({0: np.where(hours.hour.isin([18, 19]), peak_mw, 100.0)}, hours))


def logged(caplog, net, **keywords):
    with caplog.at_level(logging.INFO, "pp_tnep.search"):
        caplog.clear()
        result = pp_tnep.plan(net, genetic=QUICK, **keywords)
    said = [record.getMessage().partition(": ") for record in caplog.records if record.name == steps.__name__]
    return (
        result,
        {name for name, _, outcome in said if "objective" in outcome},
        {name: why for name, _, why in said if "skipped" in why},
    )


def test_each_step_runs_on_a_study_that_needs_it_and_the_log_says_why_others_do_not(caplog, monkeypatch):
    monkeypatch.setattr(steps, "LONG_WORK", 0.05)
    monkeypatch.setattr(steps, "SHORT_WORK", 0.02)
    result, ran, skipped = logged(caplog, mesh(250.0), losses=True)
    assert result.res_tnep["status"] == "optimal"
    assert {"decomposing", "starting without losses", "constructing"} <= ran
    assert skipped["breeding"] == "skipped, since the plan is proved"

    result, ran, skipped = logged(caplog, mesh(300.0), n_minus_1=True, **FIXED)
    assert {"constructing on a working set", "first cuts"} <= ran and result.res_tnep["status"] == "optimal"
    assert skipped["decomposing"] == "skipped, since there are many states"

    result, ran, skipped = logged(caplog, mesh(230.0), n_minus_1=True, **FIXED)
    assert {"local search", "cutting"} <= ran
    assert skipped["breeding"] == "skipped, since an LP for each child would take too long"
    assert skipped["using the time left"] == "skipped, since neither a time limit nor a gap is given"

    priced = {"costs": pp_tnep.Costs(shed_per_mwh=3000, cost_unit=1e6), "profiles": days(500.0, 3), "losses": False}
    result, ran, _ = logged(caplog, mesh(), **priced)
    assert {"pricing real steps", "cutting"} <= ran
    assert result.res_tnep["lower_bound"] > result.res_tnep["copper_plate_cost"] == 0

    with monkeypatch.context() as without_cuts:
        without_cuts.setattr(steps.Decomposition, "run", lambda _: None)
        without_cuts.setattr("pp_tnep.search.bounding.Bounding.close_in", lambda *_, **__: None)
        ran = logged(caplog, mesh(110.0), losses=False)[1]
    assert {"first local search", "branching at the root", "breeding", "recombining", "widening"} <= ran


OFFERS = {
    "conductor": lambda net, cost: pp_tnep.create_upgrade(net, 0, cost, max_i_ka=1.0),
    "link": lambda net, cost: pp_tnep.create_candidate(net, 0, SIDE**2 - 1, cost, dc_rating_mw=400.0),
    "shifter": lambda net, cost: pp_tnep.create_upgrade(net, 0, cost, max_shift_degree=30.0),
    "plant": lambda net, cost: pp_tnep.create_plant_candidate(net, SIDE**2 - 1, 300.0, cost),
    "battery": lambda net, cost: pp_tnep.create_storage_candidate(net, SIDE**2 - 1, 300.0, 800.0, cost),
}


def lopsided():
    """Of the plant's two lines, the short one is overloaded, and the other has room."""
    net = mesh(240.0)
    net.line.loc[0, "length_km"] = net.tnep_candidate.loc[0, "length_km"] = 5.0
    return net


@pytest.fixture(scope="module")
def circuits_alone():
    return pp_tnep.plan(lopsided(), profiles=days(420.0), genetic=QUICK, **FIXED).res_tnep["objective"]


@pytest.mark.parametrize("kind", OFFERS)
def test_an_alternative_is_built_where_it_pays_and_does_no_harm_where_not(kind, circuits_alone):
    for cost, pays in ((1.0, True), (2 * circuits_alone, False)):
        net = lopsided()
        offered = OFFERS[kind](net, cost)
        result = pp_tnep.plan(net, profiles=days(420.0), genetic=QUICK, **FIXED)
        assert (offered in result.res_tnep_built["candidate"].tolist()) == pays
        assert result.res_tnep["objective"] < circuits_alone if pays else result.res_tnep["objective"] == circuits_alone


def towns():
    """Eight of them, each at the end of its own weak line."""
    net = mesh(2000.0)
    net.tnep_candidate = net.tnep_candidate.iloc[:30]
    for k in range(8):
        bus = pp.create_bus(net, 380.0)
        line = {"length_km": 1.0, "r_ohm_per_km": 0.0, "x_ohm_per_km": 5.0, "max_i_ka": 50 / 380 / 3**0.5}
        pp.create_line_from_parameters(net, bus, 27 * k + 7, c_nf_per_km=0.0, **line)
        pp.create_load(net, bus, 80.0)
        for cost in (4.0, 5.0):
            pp_tnep.create_candidate(net, bus, 27 * k + 7, cost, max_circuits=2, **line)
    return net


@pytest.mark.parametrize(("priced", "is_lost"), [(True, False), (False, True)])
def test_workers_search_regions_side_by_side(priced, is_lost, monkeypatch, caplog):
    jobs, work = [], crew._work
    monkeypatch.setattr(crew, "_LEAST_PROJECTS", 2)
    monkeypatch.setattr(crew, "_work", lambda job: jobs.append(job) or work(pickle.loads(pickle.dumps(job))))
    monkeypatch.setattr(steps.Search, "cutting", SimpleNamespace(run=lambda *_: None))
    if is_lost:
        monkeypatch.setattr(crew, "_work", lambda job: jobs.append(job) or 1 / 0)
    costs = pp_tnep.Costs(shed_per_mwh=3000, cost_unit=1e6) if priced else None
    study = {"costs": costs, "profiles": days(500.0, 3), "losses": False, "redispatch": priced, "workers": 2}
    with joblib.parallel_config("threading"):
        result = pp_tnep.plan(towns(), genetic=QUICK, **study)
    assert result.res_tnep["objective"] == pytest.approx(8 * 4.0)
    assert ("A worker was lost" in caplog.text) == is_lost
    assert len(jobs) == 1 if is_lost else 0 < np.count_nonzero(jobs[-1].most > jobs[-1].least) < 30 + 2 * 8


def test_max_iterations_counts_the_children_of_all_populations(monkeypatch):
    from pp_tnep.search.genetic.guided import GuidedCbga

    children, cross = [], GuidedCbga.cross
    monkeypatch.setattr(GuidedCbga, "cross", lambda *parents: children.append(1) or cross(*parents))
    stages = [pp_tnep.Stage("soon", load_scale=0.9), pp_tnep.Stage("later", discount=0.5)]
    genetic = pp_tnep.GeneticOptions(population=4, max_iterations=7)
    monkeypatch.setattr("pp_tnep.search.bounding.Bounding.close_in", lambda *_, **__: None)
    monkeypatch.setattr("pp_tnep.search.bounding.Bounding.try_proof", lambda _: None)
    monkeypatch.setattr("pp_tnep.search.hybrid._FEW_ADDITIONS", 0)
    pp_tnep.plan(pp_tnep.cases.garver6(), losses=False, stages=stages, genetic=genetic)
    assert len(children) == 7


@pytest.mark.parametrize("spurs", [0, 230])
def test_an_outage_that_building_less_cures_is_not_exempt_at_any_size(spurs):
    """The offered line would draw more than its rating once the only other line to its bus fails."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3 + spurs, 380.0)
    pp.create_ext_grid(net, 0, min_p_mw=0.0, max_p_mw=500.0)
    pp.create_load(net, 1, 300.0)
    start, end = np.array([(0, 1), (0, 2), (2, 1), *((0, 3 + k) for k in range(spurs))]).T
    pp.create_lines_from_parameters(net, start, end, 10.0, 0.0, 0.25, 0.0, 1.0)
    pp_tnep.create_candidate(net, 0, 1, 5.0, x_pu=0.004, rating_mw=100.0, max_circuits=1)
    outages = pp_tnep.OutageOptions(exempt="incurable")
    result = pp_tnep.plan(net, losses=False, n_minus_1=outages)
    assert result.res_tnep_exempt.empty and result.res_tnep["investment_cost"] == 0


def stranded_plants():
    """Each has some MW left behind a full transformer. A second one is cheapest where least is left."""
    net = mesh(2000.0)
    net.ext_grid["max_p_mw"], net.load["p_mw"] = 100.0, 1260.0
    del net["tnep_candidate"]
    for k, (left_mw, cost) in enumerate([(10.0, 4.0)] * 8 + [(30.0, 5.0)] * 2):
        bus = pp.create_bus(net, 380.0)
        line = {"length_km": 1.0, "r_ohm_per_km": 0.0, "x_ohm_per_km": 5.0, "max_i_ka": 110 / 380 / 3**0.5}
        pp.create_line_from_parameters(net, bus, 20 * k + 7, c_nf_per_km=0.0, **line)
        pp.create_gen(net, bus, 0.0, min_p_mw=0.0, max_p_mw=110.0 + left_mw)
        pp_tnep.create_candidate(net, bus, 20 * k + 7, cost, max_circuits=1, **line)
    return net


@pytest.mark.parametrize("left_out", ["scaling slopes", "cutting whole plans"])
def test_a_second_circuit_counts_for_what_the_plant_behind_it_has_left(caplog, monkeypatch, left_out):
    monkeypatch.setattr(steps, "_DECOMPOSITION", [step for step in steps._DECOMPOSITION if step.name != left_out])
    monkeypatch.setattr(steps.sizes, "_MANY_CIRCUITS", 1)
    result, ran, _ = logged(caplog, stranded_plants(), losses=False)
    assert result.res_tnep["investment_cost"] == 10  # 60 MW are lacking, which six of the cheap ones free for 24
    assert result.res_tnep["status"] == "optimal" and "breeding" not in ran
