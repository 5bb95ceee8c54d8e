"""Planning on a working set of states against enumeration of all states, and the moves against power flows."""

from dataclasses import replace

import numpy as np
import pytest

from pp_tnep.model.clock import Clock
from pp_tnep.model.flows.topology import Topology
from pp_tnep.model.operation.engine import Engine
from pp_tnep.model.operation.verification import assess
from pp_tnep.model.problem.grid import Interfaces
from pp_tnep.model.problem.representatives import with_representatives
from pp_tnep.model.problem.study import Prices
from pp_tnep.search import sizes, solve, steps
from pp_tnep.search.evaluator import Evaluator
from pp_tnep.search.exact.copper_plate import CopperPlate
from pp_tnep.search.local.moves import Moves
from pp_tnep.search.local.region import Region
from pp_tnep.search.local.schedules import Schedules
from pp_tnep.search.record import Record
from pp_tnep.search.settings import GeneticOptions, Settings
from pp_tnep.search.state import Search
from tests.model.oracle import optimum, plans
from tests.model.years import random_year

LOCAL_STEPS = "constructing on a working set", "first cuts", "local search"
QUICK = GeneticOptions(population=6, stall_iterations=10)


def branch_outages_only(study):
    return replace(study, outages=study.outages[:-2])


def cheapest_of_all(study):
    """The first plan, cheapest first, that serves every step and outage. `assess` is tested against plain LPs."""
    evaluator = Evaluator(study)
    return next((cost for cost, plan in plans(study) if evaluator.score(plan).feasible), np.inf)


def searched(study, seed=0):
    """By the local search alone."""
    evaluator = Evaluator(study)
    rng = np.random.default_rng(seed)
    search = Search(evaluator, Settings(genetic=QUICK), Record(evaluator.clock), rng, CopperPlate(study))
    alone = [step._replace(needs=()) for step in steps.STEPS["auto"] if step.name in LOCAL_STEPS]
    steps.take(alone, search)
    return search.record, search.record.lower_bound


def with_replacements(study, rng):
    """The first candidates become a stronger conductor, a series capacitor and a reactor of two existing lines."""
    branches, candidates = study.grid.branches, study.candidates
    rows = {name: values.copy() for name, values in vars(branches).items() if isinstance(values, np.ndarray)}
    old, new = rng.choice(np.flatnonzero(branches.existing == 1), 2, replace=False)[[0, 1, 1]], candidates.branch[:3]
    for name, values in rows.items():
        values[new] = values[old] * (name != "existing")
    for name in ("min_flow_pu", "max_flow_pu", "emergency_min_pu", "emergency_max_pu"):
        rows[name][new[0]] *= 1.5
    rows["x_pu"][new[1:]] *= [0.6, 1.7]
    replaces = np.r_[old, np.full(len(candidates) - 3, -1)]
    candidates = replace(
        candidates,
        replaces=replaces,
        exclusive=(np.array([1, 2]),),
        cost=candidates.cost / np.where(replaces >= 0, 3, 1),
    )
    return replace(study, grid=replace(study.grid, branches=replace(branches, **rows)), candidates=candidates)


def with_interface(study, rng):
    count = len(study.grid.branches)
    sign, raised = rng.integers(-1, 2, (1, count)) * (rng.random(count) < 0.5), np.zeros((1, count))
    raised[0, study.candidates.branch[-1]] = 0.2
    return replace(
        study, grid=replace(study.grid, interfaces=Interfaces(sign * 1.0, raised, *np.array([[-0.1], [0.1]])))
    )


def excess_by_power_flows(study, built, limits, power):
    """Each limit's, from a network that is factorised afresh for its outage."""
    circuits, corridors, found = study.circuits(built), study.corridors, []
    for first, constant in zip(limits.first, limits.constant, strict=True):
        left, failing, sign = circuits.copy(), limits.failing[first], limits.sign[first]
        heirs = study.candidates.branch[(study.candidates.replaces == failing) & (built > 0) & (failing >= 0)]
        failing = heirs[0] if len(heirs) else failing
        left[failing] -= failing >= 0 and left[failing] > 0
        topology = Topology(study.grid, left, emergency=limits.failing[first] >= 0)
        flow = topology.flows(power[:, [limits.column[first]]])
        if limits.counted[first] >= 0:
            interfaces, own = study.grid.interfaces, limits.limit == limits.limit[first]
            total = (interfaces.sign * left) @ topology.branch_flows(flow, np.zeros((0, 1)))
            member = limits.counted[own][limits.sign[own] != 0][0]
            way = np.sign(
                limits.sign[own][limits.sign[own] != 0][0] * interfaces.sign[0, member] * corridors.share[member]
            )
            found.append(way * total[0, 0] - interfaces.limits(left)[1][0])
        elif topology.n_island > 1:
            found.append(np.nan)
        else:
            corridor = limits.corridor[first]
            limit = (topology.high if sign > 0 else topology.low)[corridor, 0]
            found.append(
                limits.weight[first] * sign * (flow[corridor, 0] - limit) * corridors.x_pu[corridor] + constant
            )
    return np.clip(found, 0, 20)


@pytest.mark.parametrize("seed", range(6))
def test_a_move_is_priced_as_a_new_power_flow_would_have_it(seed):
    rng = np.random.default_rng(seed)
    study = branch_outages_only(random_year(seed, fixed=True, n_bus=9, n_new=7, strength=0.6))
    study = with_replacements(with_interface(study, rng) if seed % 2 else study, rng)
    moves, built, every = Moves(study), rng.integers(0, 3, 7) * [1, 1, 0, 1, 1, 1, 1], np.arange(7)
    working = Schedules(Engine(study, Clock()), moves, 0, lambda: None)
    working.start(built)
    point = working.sync(built)
    point = point.only(~point.limits.is_bridge)
    region = Region(point, every, point.responses(moves.corridor), np.arange(len(point.limits)))
    power = study.corridors.incidence.T @ (point.angle * (point.topology.gain / study.corridors.x_pu)[:, None])

    def assert_as_afresh(excess, counts):
        expected = excess_by_power_flows(study, counts, point.limits, power)
        assert excess[~np.isnan(expected)] == pytest.approx(expected[~np.isnan(expected)], abs=1e-4)

    for _ in range(6):
        step = int(rng.choice([1, -1])) if region.counts.any() else 1
        which = every[(region.counts + step >= 0) & (region.is_open() if step > 0 else region.removable())]
        k = int(rng.integers(len(which)))
        assert_as_afresh(region.excess_after(which, step)[k], region.counts + step * (every == which[k]))
        region.move(int(which[k]), step)
        assert_as_afresh(region.excess, region.counts)
    assert_as_afresh(region.change().excess.clip(0, 20), region.counts)
    assert_as_afresh(point.at(region.counts).excess.clip(0, 20), region.counts)


@pytest.mark.parametrize(("seed", "fixed"), [(0, True), (2, True), (3, True), (4, False), (5, False)])
def test_planning_on_the_working_set_gives_the_enumerated_optimum_of_all_states(seed, fixed):
    study = branch_outages_only(random_year(seed, fixed=fixed, n_step=26, n_bus=5, n_new=3, strength=1.4))
    outcome, right = solve(study, Settings(genetic=QUICK)), optimum(study)
    assert (outcome.best.objective if outcome.best.feasible else np.inf) == pytest.approx(right)
    assert outcome.lower_bound == pytest.approx(right)


@pytest.mark.parametrize("kind", ["fixed", "losses", "free", "preventive", "units too", "upgrades"])
def test_the_local_search_alone_finds_plans_that_hold_and_mostly_the_best(kind):
    excesses = []
    for seed in range(6):
        study = random_year(
            seed,
            fixed=kind not in ("free", "preventive"),
            n_step=30 if kind in ("fixed", "units too") else 4,
            losses="consistent" if kind == "losses" else "none",
            preventive=kind == "preventive",
            strength=1.3,
        )
        study = study if kind == "units too" else branch_outages_only(study)
        study = with_replacements(study, np.random.default_rng(seed)) if kind == "upgrades" else study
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
