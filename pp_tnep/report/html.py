"""What all pages share: templates that escape every value, figures as SVG, and tables of totals."""

from __future__ import annotations

import io
import math
import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.style
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..atomic import atomic_write, check_writable
from ..errors import InputError
from ..tables.wording import DASH
from .loading import percent

_WIDTH_IN = 7.4
_SVG_STYLE: Any = ["default", {"svg.fonttype": "none", "svg.hashsalt": "pp_tnep"}]
# Any other suffix may be part of a name, as in "plan.v2".
_OTHER_FORMATS = re.compile(
    r"\.(pdf|e?ps|docx?|xls[xmb]?|pptx?|od[tsp]|rtf|tex|md|rst|txt|epub|ipynb|png|jpe?g|gif|svg|tiff?|webp|bmp"
    r"|[ct]sv|(geo)?json|xml|xhtml|ya?ml|toml|parquet|h5|nc|p|pkl|pickle|m|mat|raw|py|zip|gz|tar|7z)",
    re.IGNORECASE,
)


def check_page_path(path: str | os.PathLike[str]) -> None:
    check_writable(path)
    if _OTHER_FORMATS.fullmatch(suffix := Path(path).suffix):
        hint = " For a PDF, open the page in a browser and print it." * (suffix.lower() == ".pdf")
        raise InputError(
            f"cannot write {path}: a report is an HTML page, so end its name in .html, not {suffix}.{hint}"
        )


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
    """Empty if there is nothing to draw. matplotlib escapes the text in it."""
    stream = io.StringIO()
    with matplotlib.style.context(_SVG_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")  # the browser draws
        figure = Figure((_WIDTH_IN, height_in), layout="constrained")
        plot(ax := figure.add_subplot())
        if not ax.has_data():
            return Markup()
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
