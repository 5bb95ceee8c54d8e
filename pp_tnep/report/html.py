"""What all pages share: templates that escape every value, figures as SVG, and tables of totals."""

from __future__ import annotations

import io
import math
import os
import re
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib.style
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..atomic import atomic_write
from ..tables.wording import DASH
from .loading import percent

_WIDTH_IN = 7.4
_SVG_STYLE: Any = ["default", {"svg.fonttype": "none", "svg.hashsalt": "pp_tnep"}]


def write_page(path: str | os.PathLike[str], template: str, **values: Any) -> None:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"fixed": _fixed, "unbroken": _unbroken, "percent": percent}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    page = environment.get_template(template).render(**values)
    with atomic_write(path) as draft:
        draft.write_text(page, encoding="utf-8", newline="")


def figure_rows(table: pd.DataFrame) -> list[tuple[str, list[str]]]:
    """Each row's label, and its numbers with the same decimals."""
    return [
        (str(label), [_fixed(value, 0 if row.abs().max() >= 1000 or not (row % 1).any() else 2) for value in row])
        for label, row in table.iterrows()
    ]


def svg(plot: Callable[[Axes], object], height_in: float) -> Markup:
    """matplotlib escapes the text in it."""
    stream = io.StringIO()
    with matplotlib.style.context(_SVG_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")  # the browser draws
        figure = Figure((_WIDTH_IN, height_in), layout="constrained")
        plot(figure.add_subplot())
        figure.savefig(stream, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    text = stream.getvalue()
    # Every figure numbers its groups from 1, and a page's ids must be unique.
    return Markup(re.sub(r'<g id="[^"<>]*"', "<g", text[text.index("<svg") :]))


def _fixed(value: float, digits: int) -> str:
    """With the same decimals all down a column."""
    return f"{round(value, digits) + 0.0:,.{digits}f}" if math.isfinite(value) else DASH


def _unbroken(text: str) -> Markup:
    """Keep each short route on one line."""
    parts = re.split(rf"(\b\w{{1,12}}{DASH}\w{{1,12}}\b)", text)
    keep = Markup('<span class="short">{}</span>')
    return Markup().join(keep.format(part) if k % 2 else escape(part) for k, part in enumerate(parts))
