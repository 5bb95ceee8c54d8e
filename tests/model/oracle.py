"""Random small studies, and their right answers by enumeration on an LP that shares no code with the product."""

import itertools
from dataclasses import replace

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_matrix

from pp_tnep.model.problem.grid import Branches, Grid
from pp_tnep.model.problem.study import Candidates, Condition, Outage, Prices, Study

from .studies import make_units

FEATURES = (
    "stages", "scenarios", "n-1", "preventive", "unit outages", "priced", "priced shedding", "tolerance",
    "links", "projects", "budget", "odd branches", "must run",
)  # fmt: skip


def random_study(seed, features=(), losses="none"):
    rng = np.random.default_rng(seed)
    has = set(features).__contains__
    n_bus, n_stage = 5, 2 if has("stages") or has("budget") else 1
    secure = has("n-1") or has("preventive")
    old = [(k, int(rng.integers(k))) for k in range(1, n_bus - (0 if secure else seed % 2))] + [(0, 3), (1, 2)]
    new = [old[rng.integers(len(old))], (int(rng.integers(4)), 4)]
    new += [tuple(rng.choice(n_bus, 2, replace=False)) for _ in range(3 if n_stage == 1 else 2)]
    size, n_old, n_new = len(old) + len(new), len(old), len(new)
    x, rating = rng.uniform(0.05, 0.5, size), rng.uniform(0.4, 1.1, size) * (1.5 if secure else 1)
    rating[n_old:] *= 1.5
    low, shift, is_link = -rating, np.zeros(size), np.zeros(size, bool)
    if has("odd branches"):
        low = low * rng.uniform(0.5, 1, size)
        shift[[rng.integers(n_old), n_old + 2]] = rng.uniform(-0.1, 0.1, 2)
        unrated = rng.integers(size)
        low[unrated], rating[unrated] = -np.inf, np.inf
    if has("links"):
        is_link[[n_old - 1, size - 1]] = True
    emergency = 1.2 if seed % 2 else 1.0
    branches = Branches(
        *np.array(old + new).T,
        existing=np.r_[rng.choice([1, 1, 2], n_old), np.zeros(n_new, int)],
        x_pu=x,
        r_pu=x * rng.uniform(0, 0.3, size) * ~is_link,
        shift_rad=shift,
        min_flow_pu=low,
        max_flow_pu=rating,
        emergency_min_pu=low * emergency,
        emergency_max_pu=rating * emergency,
        is_link=is_link,
        link_loss=0.03 * is_link,
    )
    units = make_units([0, 1, 4])
    if has("priced"):
        pieces = {
            "piece_unit": np.array([1, 1]),
            "piece_slope": np.array([0, 9.0]),
            "piece_intercept": np.array([0, -4.0]),
        }
        units = make_units([0, 1, 4], linear=rng.uniform(1, 60, 3), curtailable=np.arange(3) == 2, **pieces)

    load, top = rng.uniform(0.2, 1.1, n_bus) * [0.3, 0.5, 1.2, 1.3, 0.6], rng.uniform(0.8, 1.2, 3) * [3, 0.8, 1.6]
    discounts, conditions = np.array([1.0, rng.choice([0.6, 0.6, 1.0, 1.1])])[:n_stage], []
    for stage, scenario in itertools.product(range(n_stage), range(2 if has("scenarios") else 1)):
        scaled = load * (0.8 if stage < n_stage - 1 else 1) * (rng.uniform(0.6, 1.3, n_bus) if scenario else 1)
        least = top * [0, 0, 0.7 * has("must run")]
        conditions.append(Condition(stage, discounts[stage], scaled, scaled, least, top, np.full(3, np.nan)))

    at_most = np.tile(np.r_[3 if n_stage == 1 else 2, 2, np.ones(n_new - 2, int)], (n_stage, 1))
    at_least, replaces, exclusive = 0 * at_most, np.full(n_new, -1), ()
    if has("projects"):
        replaces[0], exclusive = old.index(new[0]), (np.array([1, 2]),)
        at_least[-1, 3] = seed % 2
        at_most[: n_stage - 1, 2] = 0
    outages = [Outage((branch,)) for branch in range(size)] if secure else []
    outages += [Outage(units=(unit,)) for unit in (1, 2)] if has("unit outages") else []
    tolerance = 0.1 * has("tolerance")
    return Study(
        grid=Grid(n_bus, branches, units),
        candidates=Candidates(
            n_old + np.arange(n_new), rng.integers(10, 60, n_new) * 1.0, at_least, at_most, replaces, exclusive
        ),
        discounts=discounts,
        budgets=np.array([90.0, 35.0]) if has("budget") else np.full(n_stage, np.inf),
        conditions=tuple(conditions),
        losses=losses,
        prices=Prices(shed=120.0 * has("priced shedding"), curtailment=15.0 * has("priced")),
        shed_limit_pu=np.inf if has("priced shedding") and not tolerance else tolerance,
        outage_shed_limit_pu=tolerance,
        outages=tuple(outages),
        preventive=has("preventive"),
    )


class DenseLp:
    def __init__(self):
        self.bounds, self.cost, self.equal, self.below = [], [], [], []

    def variable(self, low=-np.inf, high=np.inf, cost=0.0):
        self.bounds.append((low, high))
        self.cost.append(cost)
        return len(self.cost) - 1

    def minimum(self):
        def matrix(rows):
            entries = [(row, column, value) for row, (terms, _) in enumerate(rows) for column, value in terms]
            row, column, value = np.reshape(entries, (-1, 3)).T
            shape = len(rows), len(self.cost)
            return coo_matrix((value, (row.astype(int), column.astype(int))), shape), [bound for _, bound in rows]

        result = linprog(self.cost, *matrix(self.below), *matrix(self.equal), bounds=self.bounds)
        return result.fun if result.status == 0 else np.inf


def least_cost(study, condition, topologies, shed_limit, failed=(), shed_price=None):
    """One dispatch for all `topologies`: (circuits, emergency). Losses are relaxed by tangents; inf if none."""
    lp, branches, units, prices = DenseLp(), study.grid.branches, study.grid.units, study.prices
    output, constant = [], 0.0
    for unit in range(len(units)):
        alive, curtail = unit not in failed, prices.curtailment * units.curtailable[unit]
        low, high = condition.min_output_pu[unit] * alive, condition.max_output_pu[unit] * alive
        output.append(lp.variable(low, high, units.linear[unit] - curtail))
        constant += curtail * high if curtail else 0.0
    for unit in set(units.piece_unit):
        cost = lp.variable(cost=1.0)
        for piece in np.flatnonzero(units.piece_unit == unit):
            lp.below.append(([(output[unit], units.piece_slope[piece]), (cost, -1)], -units.piece_intercept[piece]))
    shed = [lp.variable(0, most, shed_price or prices.shed) for most in condition.sheddable_pu]
    lp.below.append(([(column, 1) for column in shed], min(shed_limit, 1e6)))
    for number, (circuits, emergency) in enumerate(topologies):
        angle, balance = [lp.variable() for _ in shed], [[(column, 1)] for column in shed]
        for unit, bus in enumerate(units.bus):
            own = number and units.is_slack[unit]
            balance[bus].append((lp.variable(*lp.bounds[output[unit]]) if own else output[unit], 1))
        low, high = branches.limits(emergency)
        for k in np.flatnonzero(circuits):
            i, j, count = branches.start[k], branches.end[k], circuits[k]
            if branches.is_link[k]:
                for sender, receiver, most in ((i, j, high[k]), (j, i, -low[k])):
                    sent = lp.variable(0, most * count)
                    balance[sender].append((sent, -1))
                    balance[receiver].append((sent, 1 - branches.link_loss[k]))
                continue
            flow = lp.variable(low[k], high[k])
            lp.equal.append(([(angle[i], 1), (angle[j], -1), (flow, -branches.x_pu[k])], branches.shift_rad[k]))
            balance[i].append((flow, -count))
            balance[j].append((flow, count))
            if study.losses != "none":
                r, x = branches.r_pu[k], branches.x_pu[k]
                q, top = r * x**2 / (r**2 + x**2), min(max(-low[k], high[k]), 5)
                loss = lp.variable(0, q * top**2)
                balance[i].append((loss, -count / 2))
                balance[j].append((loss, -count / 2))
                lp.below += [([(flow, 2 * q * at), (loss, -1)], q * at**2) for at in np.linspace(-top, top, 41)]
        lp.equal += list(zip(balance, condition.load_pu, strict=True))
    return lp.minimum() + constant


def stage_cost(study, stage, built):
    """The stage's operating cost, or inf if any of its states fails."""
    circuits = np.r_[study.grid.branches.existing[: -len(built)], built]
    circuits[[old for old, count in zip(study.candidates.replaces, built, strict=True) if old >= 0 and count]] = 0
    failures = [(circuits - np.isin(np.arange(len(circuits)), o.branches), o.units) for o in study.outages]
    failures = [(left, unit) for left, unit in failures if left.min() >= 0]
    guarded = [(left, True) for left, unit in failures if study.preventive and not unit]
    total = 0.0
    for condition in (c for c in study.conditions if c.stage == stage):
        topologies, limit = [(circuits, False), *guarded], study.shed_limit_pu
        if limit and study.prices_operation and not study.prices.shed:  # unpriced shedding may not save money
            free = replace(study, grid=replace(study.grid, units=make_units(study.grid.units.bus)), prices=Prices())
            limit = min(least_cost(free, condition, topologies, limit, shed_price=1.0) + 1e-9, limit)
        total += condition.hours * least_cost(study, condition, topologies, limit)
        for left, unit in failures:
            corrective = total < np.inf and not (study.preventive and not unit)
            if corrective and least_cost(study, condition, [(left, True)], study.outage_shed_limit_pu, unit) == np.inf:
                return np.inf
    return total


def plans(study):
    """Every plan within the rules, with its investment, cheapest first."""
    candidates, found = study.candidates, []
    ranges = [range(a, b + 1) for a, b in zip(candidates.at_least.ravel(), candidates.at_most.ravel(), strict=True)]
    for flat in itertools.product(*ranges):
        plan = np.reshape(flat, candidates.at_most.shape)
        added = np.diff(plan, axis=0, prepend=0)
        spent = added @ candidates.cost
        alone = all(np.count_nonzero(plan[-1, group]) <= 1 for group in candidates.exclusive)
        if added.min() >= 0 and alone and (spent <= study.budgets).all():
            found.append((float(study.discounts @ spent), plan))
    return sorted(found, key=lambda entry: entry[0])


def optimum(study, stage_cost=stage_cost):
    known, best = {}, np.inf
    for total, plan in plans(study):
        if total >= best:
            break
        for stage in reversed(range(study.n_stage)):
            key = (stage, plan[stage].tobytes())
            if total < np.inf:
                total += known[key] if key in known else known.setdefault(key, stage_cost(study, stage, plan[stage]))
        best = min(best, total)
    return best
