"""Small studies with an operator's rules and options, and their right answers by enumeration on a plain LP."""

import itertools
from dataclasses import replace

import numpy as np

from pp_tnep.model.problem.grid import Interfaces, Stores, Weather
from pp_tnep.model.problem.study import Outage

from .oracle import DenseLp, random_study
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


def _add_network(lp, study, condition, circuits, output, shifts, emergency):
    grid, branches, weather = study.grid, study.grid.branches, study.grid.branches.weather
    low, high = (
        (branches.emergency_min_pu, branches.emergency_max_pu)
        if emergency
        else (branches.min_flow_pu, branches.max_flow_pu)
    )
    if weather:
        high = np.minimum(high * np.r_[condition.rating, 1][weather.group], weather.high_pu)
        low = -high
    angle, balance, flows = [lp.variable() for _ in range(grid.n_bus)], [[] for _ in range(grid.n_bus)], {}
    for bus, column in zip(grid.units.bus, output, strict=True):
        balance[bus].append((column, 1))
    for k in np.flatnonzero(circuits):
        i, j, flows[k] = branches.start[k], branches.end[k], lp.variable(low[k], high[k])
        balance[i].append((flows[k], -circuits[k]))
        balance[j].append((flows[k], circuits[k]))
        if not branches.is_link[k]:
            law = [(angle[i], 1), (angle[j], -1), (flows[k], -branches.x_pu[k]), (shifts[k], -1)]
            lp.equal.append((law, branches.shift_rad[k]))
    lp.equal += list(zip(balance, condition.load_pu, strict=True))
    if grid.interfaces and not emergency:
        for side, limit in ((1, grid.interfaces.max_pu[0]), (-1, -grid.interfaces.min_pu[0])):
            terms = [(column, side * grid.interfaces.sign[0, k] * circuits[k]) for k, column in flows.items()]
            lp.below.append((terms, limit + grid.interfaces.raise_pu[0] @ circuits))


def _add_dispatch(lp, study, condition, failed=(), hours=0.0):
    limits = np.array([condition.min_output_pu, condition.max_output_pu]).T
    output = [
        lp.variable(*ends * (k not in failed), hours * study.grid.units.linear[k]) for k, ends in enumerate(limits)
    ]
    leeway = study.grid.branches.shift_range_rad
    return output, [
        lp.variable(*ends) for ends in (np.zeros((len(study.grid.branches), 2)) if leeway is None else leeway.T)
    ]


def _left(circuits, outage):
    lost = np.isin(np.arange(len(circuits)), outage.branches)
    return np.maximum(circuits - lost * (99 if outage.whole else 1), 0)


def stage_cost(study, stage, built):
    """Without losses, shedding or lossy links."""
    circuits = np.r_[study.grid.branches.existing[: -len(built)], built]
    outages = [each for each in study.outages if each.units or (_left(circuits, each) != circuits).any()]
    tied = [each for each in outages if study.preventive and not (each.units or each.corrective)]
    conditions, lp, outputs = [each for each in study.conditions if each.stage == stage], DenseLp(), []
    for condition in conditions:
        output, shifts = _add_dispatch(lp, study, condition, hours=condition.hours)
        outputs.append(output)
        _add_network(lp, study, condition, circuits, output, shifts, False)
        for outage in tied:
            after, rises = _add_dispatch(lp, study, condition)[0], [lp.variable(0) for _ in output]
            lp.below += [
                ([(new, 1), (old, -1), (up, -1)], 0) for new, old, up in zip(after, output, rises, strict=True)
            ]
            lp.equal += [
                ([(after[k], 1), (output[k], -1)], 0) for k in (study.grid.stores.unit if study.grid.stores else ())
            ]
            lp.below.append(([(up, 1) for up in rises], study.redispatch_pu))
            _add_network(lp, study, condition, _left(circuits, outage), after, shifts, True)
    for k, unit in enumerate(study.grid.stores.unit if study.grid.stores else ()):
        stores, size = study.grid.stores, built[-1] if k else 1
        for first in range(0, len(conditions), _STEPS):
            level = [lp.variable(0, stores.energy_puh[k] * size) for _ in range(_STEPS)]
            for step in range(_STEPS):
                charge, discharge, root = lp.variable(0), lp.variable(0), stores.efficiency[k] ** 0.5
                length = conditions[first + step].time[1]
                lp.below.append(([(charge, 1), (discharge, 1)], stores.power_pu[k] * size))
                lp.equal.append(([(outputs[first + step][unit], 1), (charge, 1), (discharge, -1)], 0))
                lp.equal.append(
                    ([(level[step], 1), (level[step - 1], -1), (charge, -length * root), (discharge, length / root)], 0)
                )
    if (cost := lp.minimum()) == np.inf:
        return cost
    lp = DenseLp()
    for condition, outage in itertools.product(conditions, [each for each in outages if each not in tied]):
        _add_network(
            lp, study, condition, _left(circuits, outage), *_add_dispatch(lp, study, condition, outage.units), True
        )
    return cost + (lp.minimum() if lp.cost else 0)
