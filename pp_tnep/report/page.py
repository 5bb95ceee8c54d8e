"""`write_report`: one HTML file with no script and nothing to fetch."""

from __future__ import annotations

import io
import math
import os
import re
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib.style
import pandapower as pp
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..ac import AcReport, validate_ac
from ..analysis.explanation import explain
from ..atomic import atomic_write, check_writable
from ..errors import InputError
from ..tables.wording import DASH, printable
from ..tables.writing.saved import read_result
from .charts import plot_convergence, plot_loading, plot_voltages
from .content import Content
from .grid_map import NAMED_NODES, numbered_projects, plot_grid

_WIDTH_IN = 7.4
_MOST_CLOSE_UPS = 12
_SVG_STYLE: Any = ["default", {"svg.fonttype": "none", "svg.hashsalt": "pp_tnep"}]


def write_report(
    expanded: pp.pandapowerNet,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    cost_unit: str = "",
    explanation: bool | pd.DataFrame = True,
    ac_check: bool | AcReport = True,
) -> None:
    """Write a result as one HTML page that works offline and prints well.

    Args:
        expanded: a result of `plan` or `evaluate`, also one that was saved and read again. It is not changed.
        title: the heading. None makes one from the net's name.
        cost_unit: what the candidates' costs are in, such as "M$".
        explanation: a table from `explain`; True to make one, which may take 20 s or more; False for none.
        ac_check: a report from `validate_ac`; True to run the check; False for none.

    Example:
        >>> write_report(plan(cases.garver6()), "plan.html", cost_unit="M$")
    """
    expanded = read_result(expanded)
    for name, value, kind in (("explanation", explanation, pd.DataFrame), ("ac_check", ac_check, AcReport)):
        if not isinstance(value, bool | kind):
            raise InputError(f"{name} must be True, False or a {kind.__name__}, not a {type(value).__name__}")
    check_writable(path)
    reasons = explain(expanded) if explanation is True else None if explanation is False else explanation
    ac, why_unchecked = _checked_in_ac(expanded, ac_check)
    content = Content(expanded, printable(cost_unit), reasons, ac, why_unchecked)
    name = printable(expanded.get("name"))

    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"fixed": _fixed, "unbroken": _unbroken}
    page = environment.get_template("report.html").render(
        title=printable(title) or "Expansion plan" + f" for {name}" * bool(name),
        plan=content,
        figures=_figures(expanded, with_voltages=ac is not None and not ac.notes),
    )
    with atomic_write(path) as draft:
        draft.write_text(page, encoding="utf-8")


def _fixed(value: float, digits: int) -> str:
    """With the same decimals all down a column."""
    return f"{round(value, digits) + 0.0:,.{digits}f}" if math.isfinite(value) else DASH


def _unbroken(text: str) -> Markup:
    """Keep each short route on one line."""
    parts = re.split(rf"(\b\w{{1,12}}{DASH}\w{{1,12}}\b)", text)
    keep = Markup('<span class="short">{}</span>')
    return Markup().join(keep.format(part) if k % 2 else escape(part) for k, part in enumerate(parts))


def _checked_in_ac(expanded: pp.pandapowerNet, wanted: bool | AcReport) -> tuple[AcReport | None, str]:
    """The report, or why there is none. Outages are run only for a plan that was made to survive them in AC."""
    if isinstance(wanted, AcReport):
        return wanted, ""
    if not wanted:
        return None, "The plan was not checked in AC for this report."
    options = expanded.res_tnep["options"]
    try:
        return validate_ac(expanded, n_minus_1=bool(options.get("ac") and options["n_minus_1"])), ""
    except InputError as error:
        return None, f"The AC power flow could not be run: {printable(str(error))[:400]}"


def _figures(expanded: pp.pandapowerNet, with_voltages: bool) -> dict[str, Any]:
    large = len(expanded.bus) > NAMED_NODES
    projects = numbered_projects(expanded).nlargest(_MOST_CLOSE_UPS, "cost").sort_values("number")
    close_ups = []
    for project in projects.itertuples() if large else ():
        ends = [project.from_bus, project.to_bus]
        picture = _svg(plot_grid, expanded, 2.7, _WIDTH_IN / 2, around=ends, legend=False)
        close_ups.append((project.number, picture))
    rated = expanded.res_tnep_flow.dropna(subset="rating_mw").drop_duplicates(["element", "index"])
    return {
        "map": _svg(plot_grid, expanded, 7.2 if len(expanded.bus) > 50 else 5.6 if len(expanded.bus) > 12 else 4.2),
        "close_ups": close_ups,
        "loading": _svg(plot_loading, expanded, 1.1 + 0.18 * min(len(rated), 15)),
        "voltages": with_voltages and _svg(plot_voltages, expanded, 2.9),
        "convergence": bool(len(expanded.res_tnep_history)) and _svg(plot_convergence, expanded, 2.4),
    }


def _svg(
    plot: Callable[..., Axes], expanded: pp.pandapowerNet, height_in: float, width_in: float = _WIDTH_IN, **options: Any
) -> Markup:
    """matplotlib escapes the text in it."""
    stream = io.StringIO()
    with matplotlib.style.context(_SVG_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")  # the browser draws
        figure = Figure((width_in, height_in), layout="constrained")
        plot(expanded, figure.add_subplot(), **options)
        figure.savefig(stream, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = stream.getvalue()
    # Every figure numbers its groups from 1, and a page's ids must be unique.
    return Markup(re.sub(r'<g id="[^"<>]*"', "<g", svg[svg.index("<svg") :]))
