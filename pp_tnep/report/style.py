"""Colours, and what all plots share.

Hues are Okabe and Ito's, chosen for colour-blind readers. Loading goes by lightness and width, and only an overload
has a hue.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_hex

INK, MUTED, FAINT = "#1b2733", "#5b6773", "#dde2e7"
BLUE, VERMILION = "#0072b2", "#d55e00"
FONT_PT = 8.0
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
"""For every text that holds a user's name."""

_STAGE_COLOURS = ("#e69f00", "#56b4e9", "#cc79a7", "#009e73", "#f0e442", "#d55e00")


class LoadingClass(NamedTuple):
    from_percent: float
    name: str
    colour: str
    width_pt: float


LOADING_CLASSES = (
    LoadingClass(0, "under 50 % loaded", "#b9c2cb", 0.9),
    LoadingClass(50, "50\N{EN DASH}80 %", "#7f8d9b", 1.2),
    LoadingClass(80, "80\N{EN DASH}100 %", "#46566a", 1.5),
    LoadingClass(99.5, "at its limit", "#05080c", 2.1),
    LoadingClass(100.05, "overloaded", "#c22b00", 2.4),
)


def stage_colours(count: int) -> list[str]:
    """Light enough to carry dark text."""
    if count <= len(_STAGE_COLOURS):
        return list(_STAGE_COLOURS[:count])
    return [to_hex(matplotlib.colormaps["plasma"](0.45 + 0.55 * k / (count - 1))) for k in range(count)]


def axes_or_new(ax: Axes | None, size_in: tuple[float, float]) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # it picks a backend, which a caller with an `ax` has no need of

    return pyplot.subplots(figsize=size_in, layout="constrained")[1]


def tidy(ax: Axes, grid: str = "y") -> None:
    ax.spines[["top", "right"]].set_visible(False)
    for spine in ax.spines.values():
        spine.set_color(MUTED)
    ax.tick_params(labelsize=FONT_PT, color=MUTED)
    ax.grid(True, axis=grid, color=FAINT, linewidth=0.6)  # type: ignore[arg-type]
    ax.set_axisbelow(True)
    for label in (ax.xaxis.label, ax.yaxis.label):
        label.set_fontsize(FONT_PT + 0.5)


def add_legend(ax: Axes, entries: Sequence[tuple[Artist, str]], below: bool = False, columns: int = 4) -> None:
    """Outside the axes, where it hides nothing."""
    place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1)}
    if below:
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0)}
    place |= {"columnspacing": 1.2, "handletextpad": 0.5}
    handles = [handle for handle, _ in entries]
    legend = ax.legend(handles, ["."] * len(entries), ncols=columns, frameon=False, fontsize=FONT_PT, **place)
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label, **AS_TEXT)  # set here, since a legend drops labels that start with an underscore


def say(ax: Axes, message: str) -> Axes:
    """In place of a plot that has no data."""
    ax.text(0.5, 0.5, message, ha="center", va="center", color=MUTED, transform=ax.transAxes, **AS_TEXT)
    ax.set_axis_off()
    return ax


def shortened(name: str, most: int = 24) -> str:
    """Both ends are kept, since names often differ only in their last characters."""
    return name if len(name) <= most else f"{name[: most - 8]}\N{HORIZONTAL ELLIPSIS}{name[-7:]}"
