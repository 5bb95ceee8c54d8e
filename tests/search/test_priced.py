"""The search where operation is priced: the sample of steps, the copper plate, and plans against enumeration."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

import pp_tnep
from pp_tnep.model.clock import Clock
from pp_tnep.model.operation.engine import Engine
from pp_tnep.model.operation.goal import Goal
from pp_tnep.model.operation.verification import assess
from pp_tnep.model.problem.study import Prices
from pp_tnep.search import sizes, solve
from pp_tnep.search.exact.copper_plate import CopperPlate
from pp_tnep.search.local import pricing
from pp_tnep.search.local.sample import Steps, inclusion_chances
from pp_tnep.search.settings import Settings
from tests.model.oracle import plans, random_study, stage_cost
from tests.model.rules import ruled_study
from tests.model.years import random_year

from .test_local import QUICK, branch_outages_only, with_replacements


def priced_year(seed, n_step, preventive=False, **keywords):
    study = random_year(seed, fixed=False, n_step=n_step, preventive=preventive, **keywords)
    study = branch_outages_only(study) if preventive else replace(study, outages=())
    units = replace(study.grid.units, linear=np.where(study.grid.units.is_slack, 3000.0, 500.0) / n_step)
    prices = Prices(shed=2e4 / n_step)
    return replace(study, grid=replace(study.grid, units=units), prices=prices, shed_limit_pu=np.inf)


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(sizes, "LARGE_GRID", 0)


def test_a_sample_estimates_a_sum_without_bias_and_keeps_the_steps_that_matter_most():
    timeline, rng = priced_year(0, 200).timeline, np.random.default_rng(0)
    steps, load = Steps(timeline, 0), timeline.total_load_pu
    steps.stake[17] = 1e3
    samples = [steps.draw(20, False, rng) for _ in range(60)]
    assert all(len(sample.indices) == 20 and 17 in sample.indices for sample in samples)
    totals = [sample.timeline.hours @ load[sample.indices] ** 2 for sample in samples]
    assert np.mean(totals) == pytest.approx(timeline.hours @ load**2, rel=0.01)
    assert inclusion_chances(np.array([100.0, 1, 1, 2]), 2) == pytest.approx([1, 0.25, 0.25, 0.5])


@pytest.mark.parametrize("seed", range(6))
def test_the_copper_plate_is_the_cost_of_a_grid_without_limits(seed):
    study = random_study(seed, ["priced", "scenarios", *["priced shedding"] * (seed % 2)])
    branches, built = study.grid.branches, study.candidates.at_most[0]
    ends = {
        name: np.full(len(branches), 1e3 * (-1 if "min" in name else 1))
        for name in vars(branches)
        if "min" in name or "max" in name
    }
    wide = replace(study, grid=replace(study.grid, branches=replace(branches, **ends)))
    assert CopperPlate(study).cost == pytest.approx(stage_cost(wide, 0, built), rel=1e-4)
    assert CopperPlate(study).cost <= stage_cost(study, 0, built)


@pytest.mark.parametrize("losses", ["none", "consistent"])
def test_starting_from_the_basis_of_other_circuits_changes_no_cost(losses):
    study = priced_year(0, 6, preventive=True, losses=losses, strength=0.3)
    engine, block, goal, starts = Engine(study, Clock()), study.timeline.block(np.arange(6)), Goal.of(study), {}
    for built in np.random.default_rng(0).integers(0, 3, (4, 5)):
        warm = engine.operate(study.circuits(built), block, goal, starts=starts)
        starts = {column: solution.start for column, solution in warm.solutions.items() if solution.start}
        cold = Engine(study, Clock()).operate(study.circuits(built), block, goal)
        assert warm.costs().sum(axis=1) == pytest.approx(
            cold.costs().sum(axis=1), rel=1e-7 if losses == "none" else 3e-3
        )
    assert starts


@pytest.mark.parametrize(("seed", "kind"), [(0, "plain"), (2, "preventive"), (4, "preventive"), (6, "upgrades")])
def test_no_single_added_removed_or_swapped_circuit_is_better(as_if_large, seed, kind):
    study = priced_year(seed, 5, kind == "preventive", strength=0.35 if kind == "upgrades" else 0.2)
    study = with_replacements(study, np.random.default_rng(seed)) if kind == "upgrades" else study
    best = solve(study, Settings(genetic=QUICK)).best
    assert best.feasible and best.plan.any()
    for _, plan in plans(study):
        change = plan - best.plan
        if change.clip(0).sum() <= 1 and change.clip(max=0).sum() >= -1:
            other = assess(study, plan)
            assert not other.feasible or best.objective <= other.objective + 1e-6


def test_the_few_steps_that_shed_are_found_and_get_their_circuit(as_if_large, monkeypatch):
    """Their net load is an ordinary one, so the first sample misses them."""
    monkeypatch.setattr(pricing, "_FIRST_STEPS", (6, 6))
    study = priced_year(0, 150, n_new=3, strength=3.0)
    load = study.timeline.total_load_pu
    rare, conditions = np.argsort(load)[[70, 80]], list(study.conditions)
    for index in rare:
        moved = np.eye(7)[6] * 7.0
        more = conditions[index].max_output_pu + 7.0 * study.grid.units.is_slack
        pu = conditions[index].load_pu + moved
        conditions[index] = replace(conditions[index], load_pu=pu, sheddable_pu=pu, max_output_pu=more)
    study = replace(study, conditions=tuple(conditions), prices=Prices(shed=500.0))
    outcome = solve(study, Settings(genetic=QUICK))
    assert outcome.best.plan.any()
    assert outcome.best.objective == pytest.approx(min(assess(study, plan).objective for _, plan in plans(study)))
    assert 0 < outcome.lower_bound <= outcome.best.objective


def test_stages_keep_their_budgets_and_build_what_pays_as_soon_as_they_can(as_if_large):
    one = priced_year(0, 4, strength=0.2, n_new=3)
    limits = {name: np.tile(getattr(one.candidates, name), (2, 1)) for name in ("at_least", "at_most")}
    study = replace(
        one,
        candidates=replace(one.candidates, **limits),
        conditions=(*one.conditions, *(replace(each, stage=1) for each in one.conditions)),
        discounts=np.array([1.0, 0.8]),
        budgets=np.full(2, one.candidates.cost.max()),
    )
    best = solve(study, Settings(genetic=QUICK)).best
    assert best.feasible and best.plan[0].any() and (study.spending(best.plan) <= study.budgets).all()
    assert best.objective <= 1.01 * min(assess(study, plan).objective for _, plan in plans(study))


def test_the_gap_on_what_a_grid_can_change_leaves_the_copper_plate_out():
    net = pp_tnep.cases.garver6()
    units = net.gen.index
    pp.create_poly_costs(net, units, "gen", cp1_eur_per_mw=10.0 + 5 * np.arange(len(units)))
    result = pp_tnep.plan(
        net, losses=False, costs=pp_tnep.Costs(generation=True, cost_unit=1e6), method="vgch"
    ).res_tnep
    sizes_mw = net.gen.max_p_mw.to_numpy()
    used = np.diff(np.minimum(np.cumsum(sizes_mw), net.load.p_mw.sum()), prepend=0)
    assert result["copper_plate_cost"] == pytest.approx(used @ net.poly_cost.cp1_eur_per_mw * 8760 / 1e6, rel=1e-6)
    at_stake = result["objective"] - result["copper_plate_cost"]
    assert result["grid_gap"] == pytest.approx((result["objective"] - result["lower_bound"]) / at_stake)
    assert result["grid_gap"] > result["gap"] > 0


def test_a_store_on_the_copper_plate_gives_no_more_than_it_takes():
    study = ruled_study(1, ["battery"], ["priced"])
    plate, unlinked = CopperPlate(study), CopperPlate(replace(study, grid=replace(study.grid, stores=None)))
    assert (
        unlinked.cost
        < plate.cost
        <= assess(study, study.candidates.at_most).objective - study.investment(study.candidates.at_most)
    )
