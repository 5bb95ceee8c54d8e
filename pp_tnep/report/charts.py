"""Loading before and after, the AC voltage profile, and the course of the search."""

from __future__ import annotations

from itertools import cycle
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..errors import InputError
from ..tables.checks.options import is_whole
from ..tables.columns import numbers
from ..tables.wording import Names
from ..tables.writing.saved import read_result
from .comparison import KEYS, Comparison
from .flows import state_flows, state_number, state_voltages
from .style import (
    AS_TEXT,
    BLUE,
    FONT_PT,
    INK,
    MUTED,
    VERMILION,
    add_legend,
    axes_or_new,
    say,
    shortened,
    stage_colours,
    tidy,
)

_NAMED_BUSES = 40
_MOST_STAGES = 6


def plot_loading(
    expanded: pp.pandapowerNet,
    ax: Axes | None = None,
    *,
    stage: int | str = -1,
    scenario: int | str | None = None,
    most: int = 15,
) -> Axes:
    """Draw the loading of the `most` loaded existing branches under the planned dispatch, before and after the plan.

    `stage` and `scenario` are as for `at_stage`; the default is the last stage's peak.
    """
    if not is_whole(most) or most < 1:
        raise InputError(f"most must be a whole number from 1, not {most!r}")
    expanded = read_result(expanded)
    planned = state_flows(expanded, stage, scenario)[[*KEYS, "loading_percent"]]
    table = Comparison(expanded).intact_before(*state_number(expanded, stage, scenario))
    table = table.astype({"element": object, "side": object}).merge(planned, on=KEYS, how="left")
    table = table.rename(columns={"loading_percent": "after"})
    ax = axes_or_new(ax, (7, 4))
    if table.empty:
        return say(ax, "No existing branch has a rating.")
    table = table.loc[table[["before", "after"]].max(axis=1).nlargest(most).index]
    before, after, rows = numbers(table, "before"), numbers(table, "after"), np.arange(len(table))
    names = Names(expanded)
    labels = [
        shortened(names.element(element, index), 64) + f", {side}" * bool(side) + " (replaced)" * bool(np.isnan(left))
        for element, index, side, left in zip(table["element"], table["index"], table["side"], after, strict=True)
    ]
    ax.hlines(rows, before, np.where(np.isnan(after), before, after), color="#b9c2cb", linewidth=1.5)
    entries: list[tuple[Artist, str]] = [
        (ax.plot(before, rows, "D", color=VERMILION, markerfacecolor="white", markersize=5.5)[0], "without the plan"),
        (ax.plot(after, rows, "o", color=BLUE, markersize=5)[0], "with the plan"),
        (ax.axvline(100, color=INK, linewidth=0.8, linestyle="dashed", zorder=1), "limit"),
    ]
    ax.set_yticks(rows, labels, **AS_TEXT)
    ax.set(xlabel="Loading, %", xlim=(0, None), ylim=(len(rows) - 0.4, -0.6))
    tidy(ax, grid="x")
    add_legend(ax, entries)
    return ax


def plot_outages(branches: pd.DataFrame, with_before: bool, most: int, ax: Axes) -> None:
    """The report's chart of an N-1 plan, from `Loading.after_outages`."""
    # Every spur has no backup without the plan, and those would crowd out the rest.
    ranked = branches[["n1", *["before"] * with_before]].replace({"before": {np.inf: np.nan}}).max(axis=1)
    table = branches.loc[ranked.nlargest(most).index]
    rows, style = np.arange(len(table)), {"markerfacecolor": "white", "markersize": 5.5}
    series: list[tuple[str, str, str, dict[str, Any]]] = [
        ("intact", "with the plan, intact", "o", style | {"color": MUTED}),
        ("n1", "with it, worst outage", "o", {"color": BLUE, "markersize": 5}),
    ]
    if with_before:
        series.append(("before", "without it", "D", style | {"color": VERMILION}))
    values = table[[column for column, *_ in series]].to_numpy(float)
    edge = 1.08 * values[np.isfinite(values)].max(initial=100)
    ax.hlines(rows, values[:, 0], np.minimum(values[:, 1], edge), color="#b9c2cb", linewidth=1.5)
    entries: list[tuple[Artist, str]] = [
        (ax.plot(values[:, k], rows, marker, **look)[0], name) for k, (_, name, marker, look) in enumerate(series)
    ]
    if len(alone := rows[np.isinf(values).any(axis=1)]):
        words = "no backup" + " without the plan" * bool(np.isfinite(values[:, 1]).all())
        entries.append((ax.plot(np.full(len(alone), edge), alone, ">", color=VERMILION)[0], words))
    entries.append((ax.axvline(100, color=INK, linewidth=0.8, linestyle="dashed", zorder=1), "limit"))
    labels = [
        shortened(name, 36) + f", {shortened(outage, 36)} out" * bool(outage)
        for name, outage in zip(table["name"], table["n1_outage"], strict=True)
    ]
    ax.set_yticks(rows, labels, **AS_TEXT)
    ax.set(xlabel="Loading, %", xlim=(0, 1.03 * edge), ylim=(len(rows) - 0.4, -0.6))
    tidy(ax, grid="x")
    add_legend(ax, entries, columns=2)


def plot_voltages(expanded: pp.pandapowerNet, ax: Axes | None = None, *, scenario: int | str | None = None) -> Axes:
    """Draw each bus's voltage in the AC power flow of each stage, against its limits.

    `scenario` is a name or a number; the default is each stage's peak. Of many stages, six are drawn.
    """
    expanded = read_result(expanded)
    names, n_stage = Names(expanded), len(expanded.res_tnep_stage)
    stages = np.unique(np.linspace(0, n_stage - 1, _MOST_STAGES).round().astype(int)).tolist()
    profiles = {stage: state_voltages(expanded, stage, scenario) for stage in stages}
    ax = axes_or_new(ax, (7, 3.2))
    solved = [profile for profile in profiles.values() if profile["vm_pu"].notna().any()]
    if not solved:
        return say(ax, "The AC power flow does not converge.")
    band = solved[-1]
    few = len(band) <= _NAMED_BUSES
    band = band if few else band.sort_values("vm_pu")
    place = np.arange(len(band))
    colours = stage_colours(n_stage) if names.staged else [BLUE]
    entries: list[tuple[Artist, str]] = []
    for (stage, profile), marker in zip(profiles.items(), cycle("osD^vP")):
        voltages = profile["vm_pu"].reindex(band.index)
        style: dict[str, Any] = {"markersize": 5 if few else 2, "markeredgecolor": INK, "markeredgewidth": 0.4 * few}
        (dots,) = ax.plot(place, voltages, marker, color=colours[stage], zorder=3, rasterized=len(band) > 3000, **style)
        name = shortened(names.stage(stage)) if names.staged else "voltage"
        entries.append((dots, name + " (diverges)" * bool(voltages.isna().all())))
    for column in ("min_vm_pu", "max_vm_pu"):
        limit = band[column].where(band[column].between(0.5, 1.5))  # 0 and 2 pu are pandapower's "no limit"
        if few or limit.nunique() == 1:
            ax.stairs(limit, np.arange(len(band) + 1) - 0.5, baseline=None, color=VERMILION, linestyle="dashed")
        else:
            ax.plot(place, limit, "_", color=VERMILION, markersize=1.5)
    entries.append((Line2D([], [], color=VERMILION, linestyle="dashed", linewidth=1), "limits"))
    if few:
        labels = [shortened(names.bus(bus), 18) for bus in band.index]
        ax.set_xticks(place, labels, rotation=90 if max(map(len, labels)) * len(labels) > 60 else 0, **AS_TEXT)
    ax.set(xlabel="Bus" if few else "Buses, from the lowest voltage to the highest", ylabel="Voltage, pu")
    ax.use_sticky_edges = False
    ax.margins(x=0.01, y=0.08)
    tidy(ax)
    add_legend(ax, entries)
    return ax


def plot_convergence(expanded: pp.pandapowerNet, ax: Axes | None = None) -> Axes:
    """Draw the cost of the best plan and the lower bound over the time of the search."""
    expanded = read_result(expanded)
    ax = axes_or_new(ax, (7, 2.8))
    history = expanded.res_tnep_history.sort_values("seconds", kind="stable")
    if not np.isfinite(numbers(history, "objective")).any():
        return say(ax, "No search found this plan.")
    in_dc = history["step"].astype(str).str.startswith("DC").to_numpy()
    seconds, objective, bound = (numbers(history, column) for column in ("seconds", "objective", "lower_bound"))
    model = " in DC" * bool(in_dc.any())
    series = [
        ("best plan" + " in AC" * bool(model), np.where(in_dc, np.nan, objective), BLUE, "solid"),
        ("best plan in DC", np.where(in_dc, objective, np.nan), MUTED, "dotted"),
        ("lower bound" + model, bound, VERMILION, "dashed"),
    ]
    entries: list[tuple[Artist, str]] = []
    for name, values, colour, dashes in series:
        if (known := np.isfinite(values)).any():
            times, levels = np.r_[seconds[known], seconds[-1]], np.r_[values[known], values[known][-1]]
            gains = np.flatnonzero(np.diff(levels, prepend=np.inf)).tolist()
            style: dict[str, Any] = {
                "color": colour,
                "linestyle": dashes,
                "marker": "o",
                "markersize": 3,
                "markevery": gains,
            }
            entries.append((ax.step(times, levels, where="post", linewidth=1.4, **style)[0], name))
    ax.set(xlabel="Seconds", ylabel="Cost", xlim=(0, None))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.yaxis.get_offset_text().set_fontsize(FONT_PT)
    tidy(ax)
    add_legend(ax, entries)
    return ax
