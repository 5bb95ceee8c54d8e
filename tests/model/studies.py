"""Array studies for the tests of the model and the search, built without pandapower."""

import numpy as np

from pp_tnep.model.problem.grid import Branches, Grid, Units
from pp_tnep.model.problem.study import Candidates, Condition, Outage, Study


def make_units(bus, **costs):
    zeros, none = np.zeros(len(bus)), np.zeros(0)
    fields = {"quadratic": zeros, "linear": zeros, "constant": zeros, "curtailable": zeros > 0}
    pieces = {"piece_unit": none.astype(int), "piece_slope": none, "piece_intercept": none}
    return Units(bus=np.asarray(bus), is_slack=np.arange(len(bus)) == 0, **(fields | pieces | costs))


def from_cases(stages, discounts=(1.0,), losses="none", n_minus_1=False):
    """The reference's cases as a study. Branch k is corridor k as it exists, branch k + corridors its candidate."""
    case, size = stages[0], len(stages[0].cost)
    rating = np.tile(case.rating_mw / 100, 2)
    branches = Branches(
        start=np.tile(case.start, 2),
        end=np.tile(case.end, 2),
        existing=np.r_[case.existing, np.zeros(size, int)],
        x_pu=np.tile(case.x_pu, 2),
        r_pu=np.tile(np.maximum(case.r_pu, 0), 2),
        shift_rad=np.tile(case.shift_rad, 2),
        min_flow_pu=-rating,
        max_flow_pu=rating,
        emergency_min_pu=-rating,
        emergency_max_pu=rating,
        is_link=np.zeros(2 * size, bool),
        link_loss=np.zeros(2 * size),
    )
    buses = np.flatnonzero(case.gen_max_mw)
    most = np.tile(case.max_new, (len(stages), 1))
    conditions = tuple(
        Condition(
            stage=k,
            hours=discounts[k],
            load_pu=stage.load_mw / 100,
            sheddable_pu=np.maximum(stage.load_mw, 0) / 100,
            min_output_pu=np.zeros(len(buses)),
            max_output_pu=stage.gen_max_mw[buses] / 100,
            scheduled_pu=np.full(len(buses), np.nan),
        )
        for k, stage in enumerate(stages)
    )
    failing = np.flatnonzero(np.r_[case.existing, case.max_new]) if n_minus_1 else []
    return Study(
        grid=Grid(len(case.load_mw), branches, make_units(buses)),
        candidates=Candidates(size + np.arange(size), case.cost, 0 * most, most, np.full(size, -1)),
        discounts=np.array(discounts[: len(stages)]),
        budgets=np.full(len(stages), np.inf),
        conditions=conditions,
        losses=losses,
        outages=tuple(Outage((int(branch),)) for branch in failing),
    )


def named_plan(case, text):
    """A static plan from corridors named by their published bus numbers, once for each circuit."""
    names = [f"{start + 1}-{end + 1}" for start, end in zip(case.start, case.end, strict=True)]
    return np.bincount([names.index(name) for name in text.split()], minlength=len(names))[None]
