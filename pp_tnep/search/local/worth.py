"""What one more of each candidate could save at most, to first order. That only says which are worth a trial."""

from __future__ import annotations

import numpy as np

from ...model.problem.grid import Floats, Ints
from ...model.problem.timeline import Timeline
from .sensitivities import Sensitivities


def control_effects(point: Sensitivities, candidates: Ints) -> Floats:
    """2 x limits x these links, shifters, plants and stores: what each end of its range adds to the excess."""
    moves, corridors, grid = point.moves, point.corridors, point.moves.study.grid
    branches, branch, columns = grid.branches, moves.branch[candidates], np.arange(len(candidates))
    is_link, power = branches.is_link[branch], np.zeros((grid.n_bus, len(candidates)))
    ends = np.array([branches.min_flow_pu[branch], branches.max_flow_pu[branch]]).clip(-1e4, 1e4)
    power[branches.end[branch], columns] = np.where(is_link, 1.0, -moves.susceptance[candidates])
    power[branches.start[branch], columns] -= power[branches.end[branch], columns]
    pickup, island = grid.units_to_buses @ grid.balancing, point.topology.island
    power -= pickup[:, None] * point.topology.by_island(power)[island]
    response = point.topology.transfers(power) * corridors.x_pu[:, None]
    if branches.shift_range_rad is not None:
        ends[:, ~is_link] = branches.shift_range_rad[:, branch[~is_link]]
        # Before it is built, it stands in the line that it would replace.
        old = moves.study.candidates.replaces[candidates]
        own = np.where(
            (point.built[candidates] == 0) & (old >= 0), corridors.of_branch[old], moves.corridor[candidates]
        )
        response[own[~is_link], columns[~is_link]] -= np.sign(corridors.share[branch[~is_link]])
    slope = point.limits.total(point.slopes(response).T).T - point.limits.constant[:, None]
    return slope * ends[:, None, :] * moves.is_control[candidates]


def savings(point: Sensitivities, price: Floats, steps: Timeline) -> Floats:
    """By candidate. `point` has the limits that bind, and `price` the nodal prices, with a column for each step."""
    moves, corridors, study, hours = point.moves, point.corridors, point.moves.study, steps.hours
    branches, at, limits = study.grid.branches, moves.corridor, point.limits
    added = moves.added(slice(None), point.built, point.built + 1)
    # The congestion rent of the flow that it would take, which errs on the high side where that is little.
    flow = point.angle[at] * (added / (1 + np.abs(added) * point.own_responses / 2))[:, None]
    saved = (flow * (price[corridors.end[at]] - price[corridors.start[at]])) @ hours

    term, k = point.own_pairs(np.arange(len(limits.limit)))
    then, now = point.coefficients_after(term, k, point.built, np.ones(len(k), int)), point.coefficients
    with np.errstate(invalid="ignore"):  # a corridor that has no circuit either way
        raised = np.nan_to_num(now.times[term] * now.bias[term] - then.times * then.bias, posinf=0, neginf=0)
    saved += np.bincount(k, limits.price[limits.limit[term]] * raised, len(saved))

    # Under preventive security a bridge has to be idle, so the angles say nothing of a second way beside it.
    bridges = np.unique(limits.corridor[limits.first[np.isinf(point.excess)]])
    response = point.responses(bridges)
    crosses = (np.abs(response[at]) > np.abs(response[bridges, np.arange(len(bridges))]) / 2).any(axis=1)
    carries = np.flatnonzero(branches.is_link[moves.branch] | moves.joins | (crosses & (moves.replaced < 0)))
    branch = moves.branch[carries]
    spread = price[branches.end[branch]] - price[branches.start[branch]]
    low, high = (limit[branch, None].clip(-1e2, 1e2) for limit in branches.limits(False))
    saved[carries] = np.maximum(spread * low, spread * high) @ hours
    _value_plants(point, price, hours, saved)

    if len(shifters := np.flatnonzero(moves.is_control & ~branches.is_link[moves.branch])):
        effects, by_step = control_effects(point, shifters), np.zeros((len(hours), 2, len(shifters)))
        np.add.at(by_step, limits.column[limits.first], (effects * limits.price[:, None]).swapaxes(0, 1))
        saved[shifters] = np.maximum(saved[shifters], 0) - by_step.min(axis=1).sum(axis=0)
    return np.where(moves.is_device & ~moves.is_control, np.maximum(saved, 0) + study.candidates.cost, saved)


def _value_plants(point: Sensitivities, price: Floats, hours: Floats, saved: Floats) -> None:
    """A plant earns its margin. A store that cycles once a day buys in the cheapest hours, and sells in the dearest."""
    grid, branch = point.moves.study.grid, point.moves.branch
    units, stores = grid.units, grid.stores
    for unit in np.flatnonzero(units.is_new).tolist() if units.is_new is not None else ():
        k = int(np.argmax(grid.branches.start[branch] == units.bus[unit]))
        local, power_pu = price[grid.branches.end[branch[k]]], grid.branches.max_flow_pu[branch[k]]
        saved[k] = power_pu * np.maximum(local - units.linear[unit], 0) @ hours
        for store in np.flatnonzero(stores.unit == unit).tolist() if stores else ():
            assert stores
            order, cycled = np.argsort(local), min(stores.energy_puh[store] / power_pu / 24, 0.5) * hours.sum()
            bought, sold = (
                local[each] @ np.diff(np.minimum(np.cumsum(hours[each]), cycled), prepend=0)
                for each in (order, order[::-1])
            )
            saved[k] = power_pu * (sold - bought / stores.efficiency[store])
