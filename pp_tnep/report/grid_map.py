"""The grid as a map: branches by loading, and new circuits by stage."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.transforms import Affine2D

from ..candidates.geography import bus_coordinates, is_geographic
from ..errors import InputError
from ..model.problem.grid import Floats, Ints, Mask
from ..tables.columns import listing, numbers
from ..tables.reading.grid.buses import fuse_buses
from ..tables.wording import Names
from ..tables.writing.saved import read_result
from .flows import state_flows, with_nodes
from .labels import Labels
from .layout import automatic_layout, completed, hops_from
from .style import INK, LOADING_CLASSES, add_legend, axes_or_new, shortened, stage_colours

NAMED_NODES = 130
"""Up to this many nodes, each gets its name."""

# The flows of one state are those after shedding, so none is an overload.
_LOADING_STEPS, _LOADING_NAMES, _LOADING_COLOURS, _LOADING_WIDTHS_PT = map(
    np.array, zip(*LOADING_CLASSES[:-1], strict=True)
)
_CASING_PT = 4.4
_MOST_DRAWN = 8  # parallel circuits of one row
_MOST_BADGES = 40  # for the dearest projects
_CLOSE_UP_NODES = 14
_MARKERS = {"generation": "s", "other bus": "o"}


def plot_grid(
    expanded: pp.pandapowerNet,
    ax: Axes | None = None,
    *,
    stage: int | str = -1,
    scenario: int | str | None = None,
    around: Sequence[int] | None = None,
    coordinates: bool = True,
    legend: bool = True,
) -> Axes:
    """Draw the grid of one state. New circuits have their stage's colour, and their number in the report's plan.

    Args:
        stage, scenario: as for `at_stage`. The default is the last stage's peak.
        around: buses whose neighbourhood alone is drawn, as a schematic.
        coordinates: whether to place buses by `net.bus.geo`, where at least half of them have it.
    """
    expanded = read_result(expanded)
    view = GridView(expanded, state_flows(expanded, stage, scenario))
    if around is None:
        view.place_all(coordinates)
    else:
        view.place_around(list(around))
    return view.plot(axes_or_new(ax, (8, 6)), legend)


def numbered_projects(expanded: pp.pandapowerNet) -> pd.DataFrame:
    """`res_tnep_built` and then `res_tnep_shunt`, stage by stage, with the `number` that the map shows."""
    shunts = expanded.res_tnep_shunt.rename(columns={"bus": "from_bus", "steps": "circuits"})
    shunts = shunts.assign(element="shunt", to_bus=shunts["from_bus"])
    table = expanded.res_tnep_built
    if len(shunts):
        table = pd.concat([part for part in (table, shunts) if len(part)])
    table = table.sort_values("stage", kind="stable").reset_index(drop=True)
    return table.assign(number=table.index + 1)


class GridView:
    """The nodes' places, and one state's flows."""

    def __init__(self, expanded: pp.pandapowerNet, flows: pd.DataFrame) -> None:
        self.net, self.flows, self.stage = expanded, flows, flows.attrs["stage"]
        self.buses, self.names = fuse_buses(expanded), Names(expanded)
        self.colours = stage_colours(len(expanded.res_tnep_stage))
        # The branches of all stages shape the layout, so that it is the same in each.
        ever = expanded.res_tnep_flow.drop_duplicates(["element", "index", "side"])
        self.edges: Ints = with_nodes(expanded, self.buses, ever)[["start", "end"]].to_numpy(np.int64)
        self.xy: Floats = np.full((self.buses.n_node, 2), np.nan)

    @property
    def shown(self) -> Mask:
        return ~np.isnan(self.xy[:, 0])

    @property
    def scale(self) -> float:
        """Lines and dots shrink on a crowded map."""
        return float(np.clip((100 / max(self.shown.sum(), 1)) ** 0.3, 0.35, 1))

    @property
    def generates(self) -> Mask:
        units = self.net.res_tnep_dispatch
        generating = units[units["element"].isin(["gen", "sgen", "ext_grid"]) & ~(units["max_p_mw"] <= 0)]
        return np.isin(np.arange(self.buses.n_node), self.buses.nodes(generating["bus"].unique()))

    def place_all(self, coordinates: bool) -> None:
        xy, node = bus_coordinates(self.net), self.buses.node
        placed = (node >= 0) & ~np.isnan(xy[:, 0])
        if not coordinates or len(np.unique(node[placed])) < max(self.buses.first_star / 2, 2):
            self.xy = automatic_layout(self.buses.n_node, self.edges)
            return
        if is_geographic(self.net, xy):
            longitude = (xy[:, 0] - xy[placed, 0][0] + 180) % 360 - 180
            xy[:, 0] = longitude * np.cos(np.radians(xy[placed, 1].mean()))
        self.xy[node[placed]] = xy[placed]
        self.xy = completed(self.xy, self.edges)

    def place_around(self, buses: list[int]) -> None:
        middle = self.buses.nodes(buses)
        if not buses or (middle < 0).any():
            raise InputError(f"around must list buses in service, not [{listing(buses)}]")
        hops = hops_from(self.buses.n_node, self.edges, middle)
        stress = np.zeros(len(hops))
        for end in ("start", "end"):
            np.maximum.at(stress, self.flows[end].to_numpy(), numbers(self.flows, "loading_percent", 0))
        nearest = np.lexsort((-stress, hops))[: _CLOSE_UP_NODES + len(middle) - 2]
        nodes = np.sort(nearest[hops[nearest] <= 3])
        inside = self.edges[np.isin(self.edges, nodes).all(axis=1)]
        self.xy[nodes] = automatic_layout(len(nodes), np.searchsorted(nodes, inside))
        self.flows = self.flows[self.flows["start"].isin(nodes) & self.flows["end"].isin(nodes)]

    def plot(self, ax: Axes, legend: bool = True) -> Axes:
        self._draw(ax)
        if legend:
            entries = self._legend_entries()
            add_legend(ax, entries, below=True, columns=min(4, -(-len(entries) // 2)))
        return ax

    def outline(self, ax: Axes) -> None:
        """The branches in one pale colour and the buses' names, as a ground for other things."""
        segments = self.xy[self.edges]
        ax.add_collection(LineCollection(list(segments), colors=_LOADING_COLOURS[0], linewidths=self.scale, zorder=1))
        self._frame(ax)
        self._name_nodes(Labels(ax, self.xy[self.shown], segments, np.zeros((len(segments), 2))), self.edges[:0])

    def _frame(self, ax: Axes) -> None:
        low, high = self.xy[self.shown].min(axis=0), self.xy[self.shown].max(axis=0)
        margin = max(0.07 * min(20 / self.shown.sum(), 1), 0.03) * ((high - low).max() or 1.0)
        ax.update_datalim([low - margin, high + margin])
        ax.margins(0)
        ax.set_aspect("equal", adjustable="datalim")
        ax.set_axis_off()

    def _draw(self, ax: Axes) -> None:
        segments, offsets_pt = self._draw_branches(ax)
        self._draw_nodes(ax)
        self._frame(ax)
        keep_clear = self.xy[self.shown]
        if len(keep_clear) > NAMED_NODES:  # a badge must cover something, so it spares only what is new
            new = self.xy[self.flows.loc[self.flows["built_in"] >= 0, ["start", "end"]].to_numpy(np.int64)]
            keep_clear = np.vstack([new[:, 0], new[:, 1], new.mean(axis=1)])
        self._label(Labels(ax, keep_clear, segments, offsets_pt))

    def _draw_branches(self, ax: Axes) -> tuple[Floats, Floats]:
        """Each circuit is a line of its own, set off from its neighbours by a distance on the page."""
        rows = self.flows.loc[self.flows.index.repeat(self.flows["circuits"].clip(upper=_MOST_DRAWN))]
        rows = rows.sort_values("built_in", kind="stable").reset_index(drop=True)
        ends = np.sort(rows[["start", "end"]].to_numpy(np.int64), axis=1)
        segments, built_in = self.xy[ends], rows["built_in"].to_numpy()
        new, casing = built_in >= 0, _CASING_PT * max(self.scale, 0.7)
        room = pd.Series(np.where(new, casing + 1.8, 3.8 * self.scale))
        corridor = room.groupby([ends[:, 0], ends[:, 1]])
        aside_pt = (corridor.cumsum() - room / 2 - corridor.transform("sum") / 2).to_numpy()
        along = segments[:, 1] - segments[:, 0]
        heading = np.arctan2(along[:, 1], along[:, 0])
        offsets = aside_pt[:, None] * np.c_[-np.sin(heading), np.cos(heading)]
        on_page = Affine2D().scale(1 / 72) + ax.figure.dpi_scale_trans

        def add(which: Mask, **style: Any) -> None:
            if which.any():
                lines = LineCollection(list(segments[which]), offsets=offsets[which], offset_transform=on_page, **style)
                ax.add_collection(lines, autolim=False)

        step = np.digitize(numbers(rows, "loading_percent", 0), _LOADING_STEPS[1:])
        is_link = (rows["element"] == "dcline").to_numpy()
        add(new, colors=np.array(self.colours)[built_in[new]], linewidths=casing, capstyle="round", zorder=3)
        for is_new, dashed in np.ndindex(2, 2):
            which = (new == is_new) & (is_link == dashed)
            add(
                which,
                colors=_LOADING_COLOURS[step[which]],
                linewidths=_LOADING_WIDTHS_PT[step[which]] * self.scale * (0.7 if is_new else 1),
                linestyles="dashed" if dashed else "solid",
                zorder=4 if is_new else 2,
            )
        return segments, offsets

    def _draw_nodes(self, ax: Axes) -> None:
        nodes, generates = np.arange(self.buses.n_node), self.generates
        is_bus = self.shown & (nodes < self.buses.first_star)
        crowded = self.shown.sum() > NAMED_NODES
        for which, marker in zip((generates, ~generates), _MARKERS.values(), strict=True):
            size = 30 * self.scale ** (3.2 if crowded else 2)
            style: dict[str, Any] = {"marker": marker, "edgecolors": INK, "linewidths": 0.9 * self.scale**1.5}
            face = INK if marker == "s" else "white"
            x, y = self.xy[which & is_bus].T
            ax.scatter(x, y, s=size, facecolors=face, zorder=2.5 if crowded else 5, **style)

    def _label(self, labels: Labels) -> None:
        projects = numbered_projects(self.net)
        projects = projects[projects["stage"] <= self.stage]
        ends = np.c_[self.buses.nodes(projects["from_bus"]), self.buses.nodes(projects["to_bus"])]
        visible: Any = self.shown[ends].all(axis=1)
        visible[visible] = projects["cost"][visible].rank(ascending=False, method="first") <= _MOST_BADGES
        for project, pair in zip(projects[visible].itertuples(), ends[visible], strict=True):
            labels.add_badge(f"#{project.number}", self.xy[pair], self.colours[project.stage])
        self._name_nodes(labels, ends)

    def _name_nodes(self, labels: Labels, first: Ints) -> None:
        nodes = np.flatnonzero(self.shown[: self.buses.first_star])
        if len(nodes) <= NAMED_NODES:
            for node in sorted(nodes, key=lambda node: node not in first):
                labels.add_name(shortened(self.names.bus(self.buses.label[node])), self.xy[node])

    def _legend_entries(self) -> list[tuple[Artist, str]]:
        def line(**style: Any) -> Line2D:
            return Line2D([], [], **style)

        entries: list[tuple[Artist, str]] = []
        for stage in np.unique(self.flows["built_in"][self.flows["built_in"] >= 0]):
            name = f"new in {shortened(self.names.stage(stage))}" if self.names.staged else "new circuit"
            entries.append((line(color=self.colours[stage], linewidth=_CASING_PT), name))
        names = _LOADING_NAMES.tolist()
        names[0] += " or unrated" * bool(self.flows["loading_percent"].isna().any())
        for colour, width, name in zip(_LOADING_COLOURS, _LOADING_WIDTHS_PT, names, strict=True):
            entries.append((line(color=colour, linewidth=width), name))
        if (self.flows["element"] == "dcline").any():
            entries.append((line(color=INK, linestyle="dashed", linewidth=1), "HVDC"))
        for name, marker in _MARKERS.items():
            face = INK if marker == "s" else "white"
            entries.append((line(linestyle="none", marker=marker, markersize=5, color=INK, markerfacecolor=face), name))
        return entries
