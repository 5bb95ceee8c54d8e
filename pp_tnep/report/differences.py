"""`write_comparison`: two or more plans on one HTML page."""

from __future__ import annotations

import os
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ..analysis.operating_year import in_words
from ..analysis.plan_comparison import OF_THE_STUDY, PlanComparison
from ..errors import InputError
from ..tables.wording import printable
from .flows import state_flows
from .grid_map import GridView
from .html import check_page_path, figure_rows, svg, write_page
from .style import BLUE, MUTED, VERMILION, add_legend, shortened


def write_comparison(
    comparison: PlanComparison, path: str | os.PathLike[str], *, title: str | None = None, cost_unit: str = ""
) -> None:
    """Write what `compare` returned as one HTML page: totals, projects, and how each plan differs from the first.

    Args:
        title, cost_unit: as for `write_report`.
    """
    if not isinstance(comparison, PlanComparison):
        raise InputError(f"comparison must be what compare returned, not a {type(comparison).__name__}")
    check_page_path(path)
    unit, totals, projects = printable(cost_unit), comparison.totals, comparison.projects
    (first, *others), differing = comparison.nets, comparison.differences.index
    rows = [
        (label, comparison.routes[label], projects.loc[label].tolist(), label in differing)
        for label in (*differing, *projects.index.difference(differing))
    ]
    write_page(
        path,
        "comparison.html",
        title=printable(title) or "Comparison of expansion plans",
        names=[printable(name) for name in comparison.nets],
        unit=unit,
        notes=comparison.notes,
        study=figure_rows(totals.loc[list(OF_THE_STUDY)].rename(index=OF_THE_STUDY)),
        year=figure_rows(in_words(totals.drop(list(OF_THE_STUDY)), unit)),
        projects=rows,
        differing=len(differing),
        maps=[(printable(name), svg(partial(_difference_map, comparison, first, name), 5.2)) for name in others],
    )


def _difference_map(comparison: PlanComparison, first: str, other: str, ax: Axes) -> None:
    """On the grid of the `other` plan. What the first builds at a bus that this grid lacks has no place."""
    nets, circuits = comparison.nets, comparison.projects
    view = GridView(nets[other], state_flows(nets[other], -1, None))
    view.place_all(coordinates=True)
    view.outline(ax)
    built = pd.concat([nets[name].res_tnep_built[["candidate", "from_bus", "to_bus"]] for name in (first, other)])
    built = built.drop_duplicates("candidate")
    ends = np.c_[view.buses.nodes(built["from_bus"]), view.buses.nodes(built["to_bus"])]
    change = np.sign(circuits[other] - circuits[first]).loc[built["candidate"]].to_numpy()
    entries: list[tuple[Artist, str]] = []
    for sign, colour, style, words in (
        (0, MUTED, "solid", "the same in both"),
        (1, BLUE, "solid", f"more in {shortened(printable(other))}"),
        (-1, VERMILION, "dashed", f"more in {shortened(printable(first))}"),
    ):
        pairs = ends[(change == sign) & (ends >= 0).all(axis=1)]
        width = (3.5 if sign else 2.2) * max(view.scale, 0.7)
        ax.add_collection(LineCollection(list(view.xy[pairs]), colors=colour, linewidths=width, linestyles=style))
        x, y = view.xy[pairs.ravel()].T  # a plant or a transformer has no length
        ax.scatter(x, y, s=4 * width**2, color=colour, zorder=2)
        entries.append((LineCollection([], colors=colour, linewidths=width, linestyles=style), words))
    add_legend(ax, entries, below=True)
