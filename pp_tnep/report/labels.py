"""Labels that keep clear of each other."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.text import Annotation, Text

from ..model.problem.grid import Floats
from .style import AS_TEXT, FONT_PT, INK

_DIRECTIONS = np.exp(1j * np.radians([45, 135, -45, -135, 90, -90, 0, 180, 22, 68, 112, 158, -22, -68, -112, -158]))
_NAME_GAPS_PT = (3.5, 7.0, 11.0)
_BADGE_GAPS_PT = (5.0, 12.0, 22.0, 34.0, 50.0, 70.0)
_NODE_RADIUS_PT = 3.0
_ROOM_FOR_BADGE_PT = 48.0  # a shorter branch would vanish under its badge


class Labels(Artist):
    """Draws nothing itself. Just before its labels are drawn, it moves each to a free spot, or hides it.

    Only then is the size of the axes known. So labels also stay apart when a figure is resized or zoomed.
    """

    zorder = 0

    def __init__(self, ax: Axes, nodes: Floats, segments: Floats, offsets_pt: Floats) -> None:
        """Labels avoid the points in `nodes`, and names also the `segments`, which are drawn `offsets_pt` aside."""
        super().__init__()
        self._ax, self._nodes = ax, nodes
        along = np.linspace(0, 1, 24 if len(segments) < 400 else 3)[:, None, None]
        self._ink = (segments[:, 0] + along * (segments[:, 1] - segments[:, 0])).reshape(-1, 2)
        self._ink_offsets_pt = np.tile(offsets_pt, (len(along), 1))
        self._labels: list[tuple[Annotation, Floats | None]] = []
        self.set_in_layout(False)
        ax.add_artist(self)

    def add_name(self, text: str, xy: Floats, bold: bool = False) -> None:
        """Labels that are added first have first choice."""
        backing = {"boxstyle": "round,pad=0.08", "facecolor": "white", "edgecolor": "none", "alpha": 0.75}
        self._add(text, xy, None, bbox=backing, fontweight="bold" if bold else "normal")

    def add_badge(self, text: str, segment: Floats, colour: str) -> None:
        """On the branch if there is room, else beside it with a leader."""
        box = {"boxstyle": "round,pad=0.25", "facecolor": colour, "edgecolor": INK, "linewidth": 0.6}
        leader = {"arrowstyle": "-", "color": INK, "linewidth": 0.8, "shrinkA": 0, "shrinkB": 0}
        self._add(text, segment.mean(axis=0), segment, bbox=box, arrowprops=leader, fontweight="bold")

    def _add(self, text: str, xy: Floats, segment: Floats | None, **style: Any) -> None:
        style |= {"ha": "center", "va": "center", "fontsize": FONT_PT, "color": INK, "zorder": 6, **AS_TEXT}
        label = self._ax.annotate(text, (xy[0], xy[1]), (0, 0), textcoords="offset points", **style)
        label.set_in_layout(False)
        self._labels.append((label, segment))

    def draw(self, renderer: RendererBase) -> None:
        pixels_per_pt = float(np.asarray(renderer.points_to_pixels(1.0)))

        def in_points(xy: Any) -> Floats:
            return self._ax.transData.transform(xy) / pixels_per_pt

        nodes, ink, frame = in_points(self._nodes), in_points(self._ink), self._ax.bbox.get_points() / pixels_per_pt
        ink += self._ink_offsets_pt
        taken = np.zeros((0, 4))  # middle and half size
        for label, segment in self._labels:
            label.set_visible(True)
            label.xyann = (0, 0)
            size = np.array(Text.get_window_extent(label, renderer).size) / pixels_per_pt
            half = size / 2 + (1 if segment is None else 3)
            anchor = in_points(label.xy)
            offsets, cost = _spots(half, None if segment is None else in_points(segment))
            spots = anchor + offsets
            reach = np.abs(offsets).max() + half.max() + _NODE_RADIUS_PT
            cost += 6 * _covered(spots, half + _NODE_RADIUS_PT, _within(nodes, anchor, reach))
            if segment is None:
                cost += 1.5 * _covered(spots, half + 1, _within(ink, anchor, reach))
            clash = (np.abs(spots[:, None] - taken[:, :2]) < half + taken[:, 2:]).all(axis=2).any(axis=1)
            cost[clash | (spots - half < frame[0]).any(axis=1) | (spots + half > frame[1]).any(axis=1)] = np.inf
            best = int(cost.argmin())
            label.set_visible(bool(np.isfinite(cost[best])))
            if label.get_visible():
                label.xyann = tuple(offsets[best])
                taken = np.vstack([taken, np.r_[spots[best], half]])


def _spots(half: Floats, segment: Floats | None) -> tuple[Floats, Floats]:
    """Where a label's middle may go, from its anchor, and how little each place is liked."""
    unit = np.c_[_DIRECTIONS.real, _DIRECTIONS.imag]
    to_edge = (half / np.maximum(np.abs(unit), 1e-9)).min(axis=1, keepdims=True)
    gaps = _NAME_GAPS_PT if segment is None else _BADGE_GAPS_PT
    offsets = np.vstack([unit * (to_edge + gap + 1) for gap in gaps])
    cost = np.repeat(1 + np.array(gaps) / 2, len(unit))
    if segment is not None and np.linalg.norm(along := segment[1] - segment[0]) > _ROOM_FOR_BADGE_PT:
        shares = np.array([0, 0.15, -0.15, 0.28, -0.28])
        return np.vstack([shares[:, None] * along, offsets]), np.r_[np.abs(shares), cost]
    return offsets, cost


def _within(points: Floats, middle: Floats, reach: float) -> Floats:
    return points[(np.abs(points - middle) < reach).all(axis=1)]


def _covered(spots: Floats, half: Floats, points: Floats) -> Floats:
    return (np.abs(spots[:, None] - points) < half).all(axis=2).sum(axis=1)
