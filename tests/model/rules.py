"""Small studies with an operator's rules and options."""

import itertools
from dataclasses import replace

import numpy as np

from pp_tnep.model.problem.grid import Interfaces, Stores, Weather
from pp_tnep.model.problem.study import Outage

from .oracle import FEATURES, random_study
from .studies import make_units

RULES = ("ratings", "interface", "shifters", "groups", "n-1-1", "redispatch limit", "battery")
_STEPS = 3


def ruled_study(seed, rules, features=(), losses="none"):
    has, rng = set(rules).__contains__, np.random.default_rng(seed)
    study = random_study(seed, (*features, *["n-1"] * has("redispatch limit")), losses)
    grid, candidates, new = study.grid, study.candidates, study.candidates.branch
    candidates = replace(candidates, at_most=np.minimum(candidates.at_most, 2))
    branches, conditions, outages = grid.branches, list(study.conditions), list(study.outages)
    if has("battery"):
        grid, candidates, conditions = _with_battery(grid, candidates, conditions, rng)
        branches = grid.branches
    if has("ratings"):
        thermal = np.array([branches.max_flow_pu, branches.emergency_max_pu])
        group = np.where(branches.is_link, -1, rng.integers(-1, 3, len(branches)))
        branches = replace(branches, weather=Weather(group, thermal, -1.2 * thermal[1], 1.2 * thermal[1]))
        conditions = [replace(each, rating=rng.uniform(0.6, 1.3, 3)) for each in conditions]
    if has("shifters"):
        leeway = np.zeros((2, len(branches)))
        leeway[:, [rng.integers(new[0] - 1), new[2]]] = rng.uniform(0.02, 0.2, (2, 2)) * [[-1], [1]]
        branches = replace(branches, shift_range_rad=leeway * ~branches.is_link)
    if has("interface"):
        sign = ((branches.start == 0) * 1.0 - (branches.end == 0))[None] * (np.arange(len(branches)) != new[1])
        raised = 0.4 * (np.arange(len(branches)) == new[-1])[None]
        grid = replace(grid, interfaces=Interfaces(sign, raised, np.array([-0.2]), rng.uniform(0.5, 1.5, 1)))
    if has("groups"):
        outages += [Outage((0, int(new[0])), whole=True), Outage((2,), units=(1,), whole=True)]
    if has("n-1-1"):
        outages += [Outage(pair, corrective=True) for pair in itertools.combinations((1, 3, int(new[1])), 2)]
    if has("redispatch limit"):
        study = replace(study, preventive=True, redispatch_pu=rng.uniform(0.05, 0.4))
    grid = replace(grid, branches=branches)
    return replace(study, grid=grid, candidates=candidates, conditions=tuple(conditions), outages=tuple(outages))


def mixed_study(seed, losses="none", always=(), never=()):
    """With a random choice of features and rules, and a plan that builds most candidates."""
    rng = np.random.default_rng(seed)
    usable = [each for each in FEATURES if each not in ("stages", "budget", "projects")]
    features = [each for each in usable if rng.random() < (0.6 if each == "priced" else 0.3) or each in always]
    rules = [each for each in RULES if rng.random() < 0.22 or each in always]
    study = ruled_study(seed, set(rules) - set(never), set(features) - set(never), losses)
    if rng.random() < 0.5:  # links that lose nothing
        branches = replace(study.grid.branches, link_loss=0 * study.grid.branches.link_loss)
        study = replace(study, grid=replace(study.grid, branches=branches))
    return study, np.where(rng.random(len(study.candidates)) < 0.75, study.candidates.at_most, 0)


def _with_battery(grid, candidates, conditions, rng):
    """The last candidate becomes a battery behind its link, and the second unit an existing store."""
    changes = {name: getattr(grid.branches, name).copy() for name in vars(grid.branches) if name not in _OPTIONAL}
    own = {"start": grid.n_bus, "end": 3, "is_link": True, "link_loss": 0, "r_pu": 0, "shift_rad": 0}
    own |= {"min_flow_pu": -0.5, "emergency_min_pu": -0.5, "max_flow_pu": 0.5, "emergency_max_pu": 0.5}
    for name, value in own.items():
        changes[name][-1] = value
    units = make_units([0, 1, 4, grid.n_bus], linear=np.r_[grid.units.linear, 0], is_new=np.arange(4) == 3)
    stores = Stores(
        np.array([1, 3]),
        np.array([-1, candidates.branch[-1]]),
        np.array([0.3, 0.5]),
        rng.uniform(0.2, 0.9, 2),
        np.array([1, 0.8]),
    )
    steps = []
    for number, each in enumerate(conditions):
        for share, length in zip(rng.permutation([1.1, 0.6, 0.8]), (1.0, 2.0, 1.0), strict=True):
            load = np.r_[each.load_pu * share, 0]
            low, high = np.r_[each.min_output_pu, -0.5], np.r_[each.max_output_pu * 1.2, 0.5]
            low[1], high[1] = -0.3, 0.3
            limits = {"min_output_pu": low, "max_output_pu": high, "scheduled_pu": np.full(4, np.nan)}
            time = np.array([number, length])
            steps.append(
                replace(each, hours=each.hours * length / 4, load_pu=load, sheddable_pu=load, time=time, **limits)
            )
    grid = replace(grid, n_bus=grid.n_bus + 1, branches=replace(grid.branches, **changes), units=units, stores=stores)
    return grid, replace(candidates, cost=np.r_[candidates.cost[:-1], 12.0]), steps


_OPTIONAL = ("shift_range_rad", "weather")
