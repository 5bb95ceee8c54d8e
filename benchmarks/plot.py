"""Cost and bound against time, for the rows on which the baseline takes longest."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from . import store
from .baseline import Run
from .rows import OUTPUT, Row

PICTURE = OUTPUT / "time_against_cost.png"
_PANELS = 6


def draw(rows: Sequence[Row], runs: Mapping[str, Run]) -> None:
    measured = [(row, record) for row in rows if row.name in runs and (record := store.load("auto", row))]
    slowest = sorted(measured, key=lambda entry: -runs[entry[0].name].total_s)
    chosen = [entry for grid in (False, True) for entry in [e for e in slowest if bool(e[0].growth) == grid][:3]]
    figure = Figure(figsize=(11, 6), layout="constrained")
    for axes, (row, record) in zip(figure.subplots(2, _PANELS // 2).ravel(), chosen, strict=False):
        ours, theirs = np.array(record["runs"][0]["history"]), runs[row.name]
        plans = [*theirs.plans, (theirs.total_s, theirs.cost)]
        for label, colour, cost, bound in (
            ("pp_tnep", "tab:blue", ours[:, [0, 1]], ours[:, [0, 2]]),
            ("MILP", "tab:orange", np.array(plans), np.array(theirs.bounds)),
        ):
            axes.step(*cost.T, where="post", color=colour, label=f"{label}: plan")
            axes.step(*bound.T, where="post", color=colour, linestyle=":", label=f"{label}: bound")
        axes.set(title=row.name, xscale="log", xlim=(0.05, None), xlabel="s", ylim=(0, 2 * ours[-1, 1] or 1))
    figure.axes[0].set_ylabel("M$")
    if chosen:
        figure.axes[0].legend(fontsize="small")
        figure.savefig(PICTURE, dpi=80)
