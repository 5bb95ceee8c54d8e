"""Planning on a working set of states against enumeration of all states, and the moves against power flows."""

from dataclasses import replace

import numpy as np
import pytest

from pp_tnep.model.clock import Clock
from pp_tnep.model.operation.engine import Engine
from pp_tnep.model.operation.verification import assess
from pp_tnep.model.problem.representatives import with_representatives
from pp_tnep.model.problem.study import Prices
from pp_tnep.search import sizes, solve
from pp_tnep.search.evaluator import Evaluator
from pp_tnep.search.record import Record
from pp_tnep.search.regional.planner import RegionalSearch
from pp_tnep.search.regional.region import Region
from pp_tnep.search.regional.schedules import Schedules
from pp_tnep.search.regional.sensitivities import Sensitivities
from pp_tnep.search.settings import GeneticOptions, Settings
from tests.model.oracle import optimum, plans
from tests.model.years import random_year

QUICK = GeneticOptions(population=6, stall_iterations=10)


def branch_outages_only(study):
    return replace(study, outages=study.outages[:-2])


def cheapest_of_all(study):
    """The first plan, cheapest first, that serves every step and outage. `assess` is tested against plain LPs."""
    evaluator = Evaluator(study)
    return next((cost for cost, plan in plans(study) if evaluator.score(plan).feasible), np.inf)


def searched(study, seed=0):
    evaluator = Evaluator(study)
    record = Record(evaluator.clock)
    search = RegionalSearch(evaluator, record, np.random.default_rng(seed), study.candidates.at_least)
    bound = search.bound()
    search.construct()
    search.improve()
    return record, bound


@pytest.mark.parametrize("seed", range(6))
def test_a_move_is_priced_as_a_new_power_flow_would_have_it(seed):
    study = branch_outages_only(random_year(seed, fixed=True, n_bus=9, n_new=7, strength=0.6))
    rng, working = np.random.default_rng(seed), Schedules(Engine(study, Clock()), 0, lambda: None)
    built = rng.integers(1, 3, 7)
    working.start(built)
    point, every = working.sync(built), np.arange(7)
    corridors = study.corridors.of_branch[study.candidates.branch]
    region = Region(point, every, point.responses(corridors), np.arange(len(point.limits)))
    weight, power = (
        rng.uniform(0.5, 2, len(point.limits)),
        point.topology.corridors.incidence.T @ (point.angle * (point.topology.gain / study.corridors.x_pu)[:, None]),
    )

    def afresh(counts):
        topology = Sensitivities(study, counts, point.limits, point.angle).topology
        angle = topology.flows(power) * study.corridors.x_pu[:, None]
        return np.clip(Sensitivities(study, counts, point.limits, angle).excess, 0, 20)

    for _ in range(8):
        step = int(rng.choice([1, -1])) if region.counts.any() else 1
        which = every[region.counts + step >= 0]
        expected = [afresh(region.counts + step * (every == k)) @ weight for k in which]
        assert region.penalties(which, step, weight) == pytest.approx(expected, rel=1e-4, abs=1e-4)
        region.move(int(rng.choice(which)), step)
        assert region.excess == pytest.approx(afresh(region.counts), abs=1e-5)
    assert np.clip(region.change().excess, 0, 20) == pytest.approx(region.excess, abs=1e-5)


@pytest.mark.parametrize(("seed", "fixed"), [(0, True), (2, True), (3, True), (4, False), (5, False)])
def test_planning_on_the_working_set_gives_the_enumerated_optimum_of_all_states(seed, fixed):
    study = branch_outages_only(random_year(seed, fixed=fixed, n_step=26, n_bus=5, n_new=3, strength=1.4))
    outcome, right = solve(study, Settings(genetic=QUICK)), optimum(study)
    assert (outcome.best.objective if outcome.best.feasible else np.inf) == pytest.approx(right)
    assert outcome.lower_bound == pytest.approx(right)


@pytest.mark.parametrize("kind", ["fixed", "losses", "free", "preventive", "units too"])
def test_the_regional_search_alone_finds_plans_that_hold_and_mostly_the_best(kind):
    excesses = []
    for seed in range(10):
        study = random_year(
            seed,
            fixed=kind not in ("free", "preventive"),
            n_step=30 if kind in ("fixed", "units too") else 4,
            losses="consistent" if kind == "losses" else "none",
            preventive=kind == "preventive",
            strength=1.3,
        )
        study = study if kind == "units too" else branch_outages_only(study)
        study = replace(study, exhaustive=study.exhaustive or kind == "preventive")  # a long one is not searched so
        (record, bound), right = searched(study), cheapest_of_all(study)
        assert bound <= right + 1e-6
        if record.score.feasible:
            assert assess(replace(study, exhaustive=True), record.best).feasible
        if right < np.inf:
            excesses.append(record.objective - right)
    assert len(excesses) >= 3
    assert np.isfinite(excesses).all()
    assert np.isclose(excesses, 0).mean() >= 0.7


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(sizes, "FEW_CANDIDATES", 0)
    monkeypatch.setattr(sizes, "LARGE_GRID", 0)
    monkeypatch.setattr(sizes, "_LOCAL_BUSES", 0)


@pytest.mark.parametrize("seed", range(4))
def test_stages_are_planned_one_within_the_next(as_if_large, seed):
    study = branch_outages_only(random_year(2 * seed, fixed=True, n_step=8, n_new=4, strength=1.4))
    lighter = [replace(c, load_pu=0.6 * c.load_pu, sheddable_pu=0.6 * c.load_pu) for c in study.conditions]
    limits = {name: np.tile(getattr(study.candidates, name), (2, 1)) for name in ("at_least", "at_most")}
    study = replace(
        study,
        candidates=replace(study.candidates, **limits),
        conditions=(*lighter, *(replace(c, stage=1) for c in study.conditions)),
        discounts=np.array([1.0, 0.6]),
        budgets=np.full(2, np.inf),
    )
    outcome, right = solve(study, Settings()), cheapest_of_all(study)
    assert outcome.best.feasible == (right < np.inf)
    assert (np.diff(outcome.best.plan, axis=0) >= 0).all()
    assert outcome.lower_bound <= right + 1e-6
    assert right == np.inf or right - 1e-6 <= outcome.best.objective <= 1.3 * right


def test_what_no_candidate_cures_is_left_and_the_rest_is_planned(as_if_large):
    study = branch_outages_only(random_year(0, fixed=True, n_step=30, strength=0.9))
    branches, spur = study.grid.branches, 5  # the one line to the last bus
    grid = replace(
        study.grid, branches=replace(branches, existing=np.where(np.arange(15) == spur, 1, branches.existing))
    )
    elsewhere = (branches.start != 6) & (branches.end != 6)
    offers = replace(study.candidates, at_most=study.candidates.at_most * elsewhere[study.candidates.branch])
    study = replace(study, grid=grid, candidates=offers)
    outcome = solve(study, Settings())
    assert outcome.lower_bound == np.inf
    assert {result.outage for result in outcome.best.outages} == {spur}
    assert outcome.best.investment == cheapest_of_all(replace(study, outages=study.outages[:5] + study.outages[6:])) > 0


@pytest.mark.parametrize("seed", [0, 2])
def test_representative_hours_bound_the_cost_of_all_hours_which_is_what_is_reported(seed):
    study = replace(random_year(seed, fixed=False, n_step=60, n_new=3, strength=0.9), outages=())
    price = np.where(study.grid.units.is_slack, 6.0, 1.0)
    units = replace(study.grid.units, linear=price)
    study = replace(study, grid=replace(study.grid, units=units), prices=Prices(shed=50.0), shed_limit_pu=np.inf)
    assert len(with_representatives(study).priced_conditions) <= 24
    outcome = solve(study, Settings(genetic=QUICK))
    assert outcome.best.objective == pytest.approx(assess(replace(study, exhaustive=True), outcome.best.plan).objective)
    assert outcome.lower_bound <= outcome.best.objective + 1e-6
    for _, plan in plans(study)[:3]:
        assert outcome.best.objective <= assess(study, plan).objective + 0.01 * abs(outcome.best.objective)


def test_a_short_bridge_with_a_light_load_gets_a_second_way():
    study = branch_outages_only(random_year(0, fixed=True, n_bus=9, n_new=7, strength=3.0))
    branches, n_bus = study.grid.branches, study.grid.n_bus
    stub = {"start": 0, "end": n_bus, "x_pu": 1e-5, "shift_rad": 0, "is_link": False}
    rows = {name: values for name, values in vars(branches).items() if values is not None}
    rows = {name: np.r_[stub.get(name, values[0]), values].astype(values.dtype) for name, values in rows.items()}
    rows["existing"][0], rows["end"][-2:], rows["shift_rad"][-2:], rows["is_link"][-2:] = 1, n_bus, 0, False
    loaded = [
        replace(c, load_pu=np.r_[c.load_pu, 0.01], sheddable_pu=np.r_[c.sheddable_pu, 0.01]) for c in study.conditions
    ]
    study = replace(
        study,
        grid=replace(study.grid, n_bus=n_bus + 1, branches=replace(branches, **rows)),
        candidates=replace(study.candidates, branch=study.candidates.branch + 1),
        conditions=tuple(loaded),
        outages=(replace(study.outages[0], branches=(0,)),),
    )
    record, _ = searched(study)
    assert record.objective == pytest.approx(cheapest_of_all(study))
    assert record.best[0, -2:].any()
