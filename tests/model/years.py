"""Random small grids with bridges, parallel circuits, shifters and islands, over many time steps."""

from dataclasses import replace

import numpy as np

from pp_tnep.model.problem.grid import Branches, Grid
from pp_tnep.model.problem.study import Candidates, Condition, Outage, Study, after, applies

from .oracle import least_cost
from .studies import make_units


def random_year(seed, *, fixed, n_step=6, n_bus=7, n_new=5, losses="none", preventive=False, links=False, strength=1.0):
    """With `fixed`, only each island's slack may leave its schedule. Odd seeds have a second island."""
    rng = np.random.default_rng(seed)
    main = n_bus - 2 * (seed % 2)
    old = [(k, int(rng.integers(k))) for k in range(1, main)] + [(main, main + 1)] * 2 * (main < n_bus)
    tree = len(old)
    old += [tuple(rng.choice(main - 1, 2, replace=False)) for _ in range(main // 2 + 1)]
    new = [old[main - 2], *(old[k][::-1] for k in rng.choice(len(old), n_new - 2, replace=False))]
    new += [tuple(rng.choice(main, 2, replace=False))]
    size, n_old = len(old) + len(new), len(old)
    x, rating = rng.uniform(0.05, 0.4, size), rng.uniform(0.7, 1.5, size) * strength
    shift, is_link = np.zeros(size), np.zeros(size, bool)
    shift[rng.integers(tree, n_old)] = rng.uniform(-0.08, 0.08)
    is_link[n_old - 1] = links
    low, emergency = -rating * rng.choice([1, 1, 0.8], size), rng.choice([1.0, 1.2])
    existing = np.r_[rng.choice([1, 1, 2], n_old), np.zeros(n_new, int)]
    branches = Branches(
        *np.array(old + new).T,
        *(existing, x, x * rng.uniform(0, 0.2, size) * ~is_link, shift),
        *(low, rating, low * emergency, rating * emergency, is_link, 0.03 * is_link),
    )
    bus = np.r_[0, [main] * (main < n_bus), rng.choice(np.arange(1, main), 2, replace=False)].astype(int)
    slack = np.isin(bus, [0, main])
    size_pu, conditions = rng.uniform(0.1, 0.6, n_bus), []
    for _ in range(n_step):
        load = size_pu * rng.uniform(0.2, 1.3, n_bus)
        schedule = np.where(slack, np.nan, rng.uniform(0.0, 0.9, len(bus)))
        least = np.where(slack, -5.0, schedule if fixed else 0.0)
        most = np.where(slack, 5.0, schedule if fixed else schedule + 0.3)
        conditions.append(Condition(0, 1.0, load, load, least, most, schedule))
    most = np.full((1, n_new), 2)
    return Study(
        grid=Grid(n_bus, branches, replace(make_units(bus), is_slack=slack)),
        candidates=Candidates(
            n_old + np.arange(n_new), rng.integers(10, 60, n_new) * 1.0, 0 * most, most, np.full(n_new, -1)
        ),
        discounts=np.ones(1),
        budgets=np.full(1, np.inf),
        conditions=tuple(conditions),
        losses=losses,
        outages=(*(Outage((k,)) for k in range(size)), Outage(units=(len(bus) - 1,)), Outage((tree, tree + 1))),
        preventive=preventive,
        exhaustive=False,
    )


def holds(study, condition, circuits, outage=None):
    """By one plain LP for the state."""
    if outage is None:
        guarded = [o for o in study.outages if study.preventive and o.branches and applies(o, circuits)]
        return least_cost(study, condition, [(circuits, False), *((after(circuits, o), True) for o in guarded)], 0) == 0
    return least_cost(study, condition, [(after(circuits, outage), True)], 0, outage.units) == 0
