"""One plain LP with a copy of the grid for every state, under any mix of rules. It shares no code with the product.

AC circuits lose nothing, and one AC grid holds all units but the new plants.
"""

from dataclasses import replace

import numpy as np

from .oracle import DenseLp


def _add_network(lp, study, condition, circuits, dispatch, emergency):
    grid, branches, weather = study.grid, study.grid.branches, study.grid.branches.weather
    output, shifts, shed = dispatch
    low, high = (
        (branches.emergency_min_pu, branches.emergency_max_pu)
        if emergency
        else (branches.min_flow_pu, branches.max_flow_pu)
    )
    if weather:
        top = weather.thermal_pu[int(emergency)] * np.r_[condition.rating, 1][weather.group]
        low, high = np.maximum(-top, weather.low_pu), np.minimum(top, weather.high_pu)
    angle, balance, flows = [lp.variable() for _ in range(grid.n_bus)], [[(column, 1)] for column in shed], []
    for bus, column in zip(grid.units.bus, output, strict=True):
        balance[bus].append((column, 1))
    for k in np.flatnonzero(circuits):
        i, j, count = branches.start[k], branches.end[k], circuits[k]
        ways = [(i, j, low[k], high[k], 1)]
        if branches.is_link[k]:
            ways = [(i, j, 0, high[k], 1), (j, i, 0, -low[k], -1)]
        for sender, receiver, least, most, sign in ways:
            flow = lp.variable(least, most)
            flows.append((k, flow, sign * count))
            balance[sender].append((flow, -count))
            balance[receiver].append((flow, count * (1 - branches.link_loss[k])))
        if not branches.is_link[k]:
            law = [(angle[i], 1), (angle[j], -1), (flow, -branches.x_pu[k]), (shifts[k], -1)]
            lp.equal.append((law, branches.shift_rad[k]))
    lp.equal += list(zip(balance, condition.load_pu, strict=True))
    if grid.interfaces and not emergency:
        for side, limit in ((1, grid.interfaces.max_pu[0]), (-1, -grid.interfaces.min_pu[0])):
            terms = [(column, side * grid.interfaces.sign[0, k] * count) for k, column, count in flows]
            lp.below.append((terms, limit + grid.interfaces.raise_pu[0] @ circuits))


def _add_dispatch(lp, study, condition, shed_limit_pu, failed=()):
    limits = np.array([condition.min_output_pu, condition.max_output_pu]).T
    output = [lp.variable(*ends * (k not in failed)) for k, ends in enumerate(limits)]
    leeway = study.grid.branches.shift_range_rad
    shifts = [lp.variable(*ends) for ends in (np.zeros((len(study.grid.branches), 2)) if leeway is None else leeway.T)]
    shed = [lp.variable(0, most) for most in condition.sheddable_pu]
    lp.below.append(([(column, 1) for column in shed], min(shed_limit_pu, 1e6)))
    return output, shifts, shed


def _price(lp, study, condition, output, shed):
    """Returns the constant."""
    units, prices, hours = study.grid.units, study.prices, condition.hours
    for unit, column in enumerate(output):
        lp.cost[column] = hours * (units.linear[unit] - prices.curtailment * units.curtailable[unit])
    for unit in set(units.piece_unit):
        cost = lp.variable(cost=hours)
        for piece in np.flatnonzero(units.piece_unit == unit):
            lp.below.append(([(output[unit], units.piece_slope[piece]), (cost, -1)], -units.piece_intercept[piece]))
    for column in shed:
        lp.cost[column] = hours * prices.shed
    return hours * prices.curtailment * condition.max_output_pu[units.curtailable].sum()


def _limit_redispatch(lp, study, before, after):
    """The slack's move is what the others and the shedding leave to it, so without the change in losses."""
    moves = [[(new, 1), (old, -1)] for new, old in zip(after[0], before[0], strict=True)]
    del moves[int(study.grid.units.is_slack.argmax())]
    shedding = [(column, 1) for column in after[2]] + [(column, -1) for column in before[2]]
    moves.append([(column, -value) for move in (*moves, shedding) for column, value in move])
    for sign in (1, -1):
        parts = [lp.variable(0) for _ in moves]
        for move, part in zip(moves, parts, strict=True):
            lp.below.append(([(column, sign * value) for column, value in move] + [(part, -1)], 0))
        lp.below.append(([(part, 1) for part in parts], study.redispatch_pu))


def _link_in_time(lp, study, circuits, run, outputs, after_outages):
    stores = study.grid.stores
    for k, unit in enumerate(stores.unit):
        size, root = circuits[stores.branch[k]] if stores.branch[k] >= 0 else 1, stores.efficiency[k] ** 0.5
        energy = stores.energy_puh[k] * size
        level = [lp.variable(0, energy) for _ in run]
        for step, condition in enumerate(run):
            charge, discharge, length = lp.variable(0), lp.variable(0), condition.time[1]
            lp.below.append(([(charge, 1), (discharge, 1)], stores.power_pu[k] * size))
            lp.equal.append(([(outputs[step][unit], 1), (charge, 1), (discharge, -1)], 0))
            moves = [(charge, -length * root), (discharge, length / root)]
            lp.equal.append(([(level[step], 1), (level[step - 1], -1), *moves], 0))
            hours = length if stores.sustain_h is None else stores.sustain_h
            for output in after_outages[step]:
                lp.below.append(([(output[unit], hours / root), (level[step - 1], -1)], 0))
                lp.below.append(([(output[unit], -hours * root), (level[step - 1], 1)], energy))


def _left(circuits, outage):
    lost = np.isin(np.arange(len(circuits)), outage.branches)
    return np.maximum(circuits - lost * (99 if outage.whole else 1), 0)


def _run_cost(study, circuits, run):
    lp, constant, outputs, after_outages, shedding = DenseLp(), 0.0, [], [], []
    for condition in run:
        before = _add_dispatch(lp, study, condition, study.shed_limit_pu)
        constant += _price(lp, study, condition, before[0], before[2])
        _add_network(lp, study, condition, circuits, before, False)
        outputs.append(before[0])
        after_outages.append([])
        shedding += [(column, condition.hours) for column in before[2]]
        for outage in study.outages:
            if not outage.units and (_left(circuits, outage) == circuits).all():
                continue
            after = _add_dispatch(lp, study, condition, study.outage_shed_limit_pu, outage.units)
            is_tied = study.preventive and not (outage.units or outage.corrective)
            if is_tied and not study.redispatch_pu:
                after = np.where(study.grid.units.is_slack, after[0], before[0]).tolist(), *before[1:]
            else:
                after_outages[-1].append(after[0])
                if is_tied:
                    _limit_redispatch(lp, study, before, after)
            _add_network(lp, study, condition, _left(circuits, outage), after, True)
    if study.grid.stores:
        _link_in_time(lp, study, circuits, run, outputs, after_outages)
    if study.shed_limit_pu and not study.prices.shed:  # unpriced shedding may not save money
        money, lp.cost = lp.cost, [dict(shedding).get(column, 0.0) for column in range(len(lp.cost))]
        if (least := lp.minimum()) == np.inf:
            return least
        lp.cost, lp.below = money, [*lp.below, (shedding, least + 1e-9)]
    return lp.minimum() + constant


def stage_cost(study, stage, built):
    """The stage's operating cost, or inf if any of its states fails."""
    circuits, total = np.r_[study.grid.branches.existing[: -len(built)], built], 0.0
    circuits[[old for old, count in zip(study.candidates.replaces, built, strict=True) if old >= 0 and count]] = 0
    runs = {}
    for number, condition in enumerate(study.conditions):
        if condition.stage == stage:
            runs.setdefault(condition.time[0] if study.grid.stores else number, []).append(condition)
    for run in runs.values():
        # Most plans fail the intact grid already, which is quicker to see.
        if study.outages and _run_cost(replace(study, outages=()), circuits, run) == np.inf:
            return np.inf
        if (total := total + _run_cost(study, circuits, run)) == np.inf:
            break
    return total
