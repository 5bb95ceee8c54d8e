"""The report's section on a year of operation: its totals with the plan and without, who gains, and the prices."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from ..analysis.operating_year import OperatingYear, Operator, in_words
from ..model.clock import Clock, TimeUp
from ..tables.columns import Findings
from ..tables.wording import printable
from .grid_map import GridView
from .html import figure_rows, svg
from .style import FONT_PT, INK, say

_MOST_LIMITS = 10
_JUDGED_AFTER = 0.2  # of the time; the first steps also bear what is done only once


class Market(NamedTuple):
    totals: list[tuple[str, list[str]]]
    gains: list[tuple[str, list[str]]]
    limits: list[dict[str, Any]]
    maps: list[tuple[str, Markup]]
    notes: list[str]
    stage: int = -1


def market_of(view: GridView, wanted: bool | OperatingYear | None, unit: str, seconds: float) -> Market | None:
    """`wanted` is the `operation` of `write_report`."""
    if wanted is False or (wanted is None and not view.net.res_tnep["options"]["costs"]):
        return None
    if isinstance(wanted, OperatingYear):
        wanted.check_is_of(view.net)
    year = wanted if isinstance(wanted, OperatingYear) else _in_time(view.net, seconds)
    if year is None:
        note = "Operating every step with the plan and without it would take longer than time_limit allows."
        return Market([], [], [], [], [note])
    years = {"Without the plan": year.without_plan, "With the plan": year}
    prices = {title: each.mean_price_per_mwh for title, each in years.items()}
    known = pd.concat(prices.values()).dropna()
    maps = []
    if len(known):
        # One scale for both, which a few buses at the price of shedding must not flatten.
        scale = Normalize(known.quantile(0.02, interpolation="lower"), known.quantile(0.98, interpolation="higher"))
        maps = [(title, svg(partial(_price_map, view, price, scale), 4.2)) for title, price in prices.items()]
    return Market(
        figure_rows(in_words(year.with_and_without, unit)),
        figure_rows(year.benefit.dropna().rename(str.capitalize).to_frame()),
        year.congestion.head(_MOST_LIMITS).to_dict("records"),
        maps,
        [printable(note) for note in dict.fromkeys(note for each in years.values() for note in each.notes)],
        year.stage,
    )


def _in_time(expanded: pp.pandapowerNet, seconds: float) -> OperatingYear | None:
    """Gives up as soon as it is plain that both years will not fit."""
    clock = Clock(seconds)

    def keep_pace(done: int, share: float) -> None:
        if (
            clock.elapsed > _JUDGED_AFTER * seconds
            and clock.elapsed > seconds * (done + share) / 2
            and done + share < 2
        ):
            raise TimeUp

    with suppress(TimeUp), clock.binding():
        operator = Operator(expanded, -1, Findings())
        year = operator.year(True, partial(keep_pace, 0))
        year.without_plan = operator.year(False, partial(keep_pace, 1))
        return year
    return None


def _price_map(view: GridView, price: pd.Series, scale: Normalize, ax: Axes) -> None:
    price = price.dropna()
    if price.empty:
        say(ax, "No hour has prices.")
        return
    view.outline(ax)
    x, y = view.xy[view.buses.nodes(price.index)].T
    colours = ScalarMappable(scale, "viridis")
    ax.scatter(x, y, 90 * view.scale**2.5, colours.to_rgba(np.asarray(price)), edgecolors=INK, linewidths=0.3, zorder=3)
    bar = ax.figure.colorbar(colours, ax=ax, shrink=0.7, extend="both")
    bar.set_label("Mean price per MWh", fontsize=FONT_PT)
    bar.ax.tick_params(labelsize=FONT_PT)
    assert bar.solids
    bar.solids.set_rasterized(False)
