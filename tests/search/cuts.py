"""Random studies with prices, profiles, outages and every kind of candidate, and a judge of their cuts and bounds."""

from dataclasses import replace
from unittest import mock

import numpy as np

from pp_tnep.model.expansion.master import Master
from pp_tnep.model.problem.study import Prices
from pp_tnep.search import cutting
from pp_tnep.search.evaluator import Evaluator
from pp_tnep.search.exact.copper_plate import CopperPlate
from pp_tnep.search.record import Record
from pp_tnep.search.settings import Settings
from pp_tnep.search.state import Search
from tests.model.oracle import FEATURES, plans
from tests.model.rules import RULES, ruled_study
from tests.model.years import random_year

from .test_local import branch_outages_only, with_replacements


def varied_study(seed):
    rng = np.random.default_rng([seed, 2])
    losses = "consistent" if rng.random() < 0.2 else "none"
    if seed % 2:
        features = [each for each in FEATURES if rng.random() < (0.5 if each == "priced" else 0.22)]
        return ruled_study(seed, [each for each in RULES if rng.random() < 0.22], features, losses)
    fixed, preventive, links = rng.random(3) < [0.4, 0.5, 0.2]
    study = random_year(
        seed // 2,
        fixed=fixed,
        n_new=4,
        losses=losses,
        preventive=preventive,
        links=links,
        strength=rng.uniform(0.5, 1.3),
    )
    study = branch_outages_only(study) if rng.random() < 0.7 else study
    old, most = study.grid.branches, study.candidates.at_most.copy()
    if rng.random() < 0.6 and np.count_nonzero((old.existing == 1) & ~old.is_link) > 1 and not links:
        study = with_replacements(study, rng)
        if rng.random() < 0.5:  # the last of them steers its flow, or takes another route
            new, branches = study.candidates.branch[2], study.grid.branches
            leeway, end = np.outer([-0.05, 0.1], np.arange(len(old)) == new), branches.end.copy()
            end[new] = branches.start[0]
            changes = {"shift_range_rad": leeway} if rng.random() < 0.5 else {"end": end}
            study = replace(study, grid=replace(study.grid, branches=replace(branches, **changes)))
        most[:, :3] = 1
    most[:, -1] = rng.choice([2, 7])
    study = replace(study, candidates=replace(study.candidates, at_most=most))
    if fixed or rng.random() < 0.4:
        return study
    units = study.grid.units
    units = replace(
        units, linear=np.where(units.is_slack, 50.0, 8.0), quadratic=5.0 * ~units.is_slack * rng.integers(2)
    )
    prices = Prices(shed=300.0, losses=20.0)
    return replace(study, grid=replace(study.grid, units=units), prices=prices, shed_limit_pu=np.inf)


def fresh_search(study):
    """With a working set, but no plan on record, whose cost would cap the bound. None if cuts do not apply."""
    evaluator = Evaluator(study)
    search = Search(evaluator, Settings(), Record(evaluator.clock), np.random.default_rng(0), CopperPlate(study))
    if not (search.can_linearise and (study.standing_cost >= 0).all()):
        return None
    search.local.construct()
    search.result = Record(evaluator.clock)
    return search


def judge_cuts(seed, rounds=5):
    """The share of the way from the copper plate to the optimum that the bound goes, and what enumeration refutes."""
    study, found, solve = varied_study(seed), [], Master.solve
    if not (search := fresh_search(study)):
        return np.nan, []

    def noting(master, cuts):
        found.extend((master, cut) for cut in cuts)
        solve(master, cuts)

    with mock.patch.object(Master, "solve", noting), mock.patch.object(cutting, "_MEANS", (2, 3)):
        search.cutting.run(rounds)
    stages, best, wrong = search.cutting._stages, np.inf, set()
    for investment, plan in plans(study):
        excess, broken = {}, False
        for master, cut in found:
            number = next(k for k, stage in enumerate(stages) if stage.master is master)
            if cut.is_priced:
                cost = cut.lack * cut.missing(plan[number]) * stages[number]._means.study.timeline.hours[cut.condition]
                excess[number, cut.condition] = max(excess.get((number, cut.condition), 0), cost)
            broken |= not cut.is_priced and cut.missing(plan[number]) > 1e-6
        if (
            not (broken or excess or investment + search.plate.cost < best)
            or not (result := search.evaluator.score(plan)).feasible
        ):
            continue
        best, least = min(best, result.objective), investment + search.plate.cost + sum(excess.values())
        if broken:
            wrong.add("a cut refuses a plan that holds")
        if least > result.objective + 1e-6 * abs(result.objective):
            wrong.add("the cuts overrate what a plan costs")
    if (bound := search.result.lower_bound) > best + 1e-6 * abs(best):
        wrong.add(f"bound {bound:.9g} above the optimum {best:.9g}")
    at_stake = best - search.plate.cost
    return (bound - search.plate.cost) / at_stake if 1e-3 * best < at_stake < np.inf else np.nan, sorted(wrong)
