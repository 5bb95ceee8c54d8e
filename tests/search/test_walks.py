"""Walks on the duals of failed LPs: their estimates against power flows, and their plans against enumeration."""

from dataclasses import replace

import numpy as np
import pytest

from pp_tnep.model.flows.topology import Topology
from pp_tnep.model.nodal.lp import NodalLp
from pp_tnep.model.operation.verification import assess
from pp_tnep.model.problem.study import State
from pp_tnep.search import sizes, solve
from pp_tnep.search.evaluator import Evaluator
from pp_tnep.search.exact.decomposition import Decomposition
from pp_tnep.search.genetic import vgch
from pp_tnep.search.record import Record
from pp_tnep.search.settings import Settings
from pp_tnep.search.walks import bottlenecks
from pp_tnep.search.walks.estimates import Estimates, Neighbourhood
from pp_tnep.search.walks.exchange import Exchange
from tests.model.oracle import optimum
from tests.model.years import random_year

from .test_bounds import needy_study
from .test_regional import cheapest_of_all


@pytest.mark.parametrize("losses", ["none", "consistent"])
def test_a_walk_among_bottlenecks_mostly_ends_at_the_best_plan(losses):
    found = []
    for seed in range(8):
        study = random_year(seed, fixed=False, n_step=2, losses=losses, strength=0.9)
        evaluator, right = Evaluator(study), cheapest_of_all(study)
        walker = bottlenecks.BottleneckWalk(evaluator, Record(evaluator.clock), np.random.default_rng(0))
        if (plan := walker.walk(study.candidates.at_least)) is not None:
            assert assess(replace(study, exhaustive=True), plan).feasible
        found += [plan is not None and study.investment(plan) == right] if right < np.inf else []
    assert len(found) >= 3
    assert np.mean(found) >= 0.7


def congested(count, **keywords):
    """Studies without outages that fail with nothing built, and hold with everything."""
    for seed in range(200):
        study = replace(random_year(seed, fixed=False, strength=0.5, **keywords), outages=(), exhaustive=True)
        evaluator, limits = Evaluator(study), study.candidates
        if evaluator.failure(0, limits.at_least[0]) and not evaluator.failure(0, limits.at_most[0]):
            yield study
            if not (count := count - 1):
                return
    raise AssertionError("too few such studies")


def test_a_bottleneck_is_the_blamed_flows_of_a_new_power_flow():
    compared = 0
    for study in congested(6, n_step=1, n_bus=9, n_new=6):
        corridors, rng, every = study.corridors, np.random.default_rng(0), np.arange(6)
        operation = Evaluator(study).states.lp(NodalLp, State(0), study.circuits(0 * every))
        shed, network = operation.shortfall(), operation.networks[0]
        flow, worth = operation.program.values[network.flow], -operation.program.reduced_costs[network.flow]
        topology = Topology(study.grid, network.circuits)
        power, size = corridors.incidence.T @ (topology.gain * flow), max(np.abs(worth * flow).sum(), shed)

        def afresh(built, study=study, power=power, flow=flow, worth=worth, shed=shed, size=size):
            moved = Topology(study.grid, study.circuits(built)).flows(power[:, None])[:, 0] - flow
            return (shed + worth @ moved) / size

        estimates = Estimates(study, study.candidates.at_most[0])
        slot, region = estimates.learn(network, shed), Neighbourhood(estimates, every)
        if afresh(region.counts) > 0:
            assert estimates.excess[slot] == -np.inf
            continue
        region.watch(np.array([slot]))
        for _ in range(8):
            which = every[region.counts > 0]
            expected = [afresh(region.counts - (every == k)) for k in which]
            assert region.after(which, -1)[0] == pytest.approx(expected, abs=1e-7)
            region.move(int(rng.choice(which)), -1)
            if rng.random() < 0.3:
                region.watch(np.array([slot]))
            assert region.excess[0] == pytest.approx(afresh(region.counts), abs=1e-7)
        compared += 1
    assert compared >= 3


@pytest.mark.parametrize(("losses", "n_step"), [("none", 1), ("consistent", 1), ("none", 4)])
def test_exchanges_from_building_everything_mostly_end_at_the_best_plan(losses, n_step):
    found = []
    for study in congested(10, n_step=n_step, losses=losses):
        evaluator = Evaluator(study)
        record = Record(evaluator.clock)
        Exchange(evaluator, record, np.random.default_rng(0), study.candidates.at_most).run()
        assert assess(study, record.best).feasible
        found.append(record.objective == cheapest_of_all(study))
    assert np.mean(found) >= 0.7


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("features", [(), ("odd branches", "must run"), ("tolerance", "scenarios")])
def test_the_steps_of_a_large_grid_give_the_optimum_without_the_decomposition(features, seed, monkeypatch):
    for module in (sizes, vgch):
        monkeypatch.setattr(module, "LARGE_GRID", 0)
    monkeypatch.setattr(Decomposition, "run", lambda _: None)
    study = needy_study(features, skip=seed)
    outcome, right = solve(study, Settings()), optimum(study)
    assert outcome.best.objective == pytest.approx(right)
    assert outcome.lower_bound <= right * (1 + 1e-6)
