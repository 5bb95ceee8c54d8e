"""`write_report`: one HTML file with nothing to fetch."""

from __future__ import annotations

import base64
import hashlib
import logging
import math
import os
import re
from functools import partial
from importlib.resources import files
from typing import Any

import pandapower as pp
import pandas as pd
from markupsafe import Markup
from matplotlib.axes import Axes
from plotly.offline import get_plotlyjs

from ..ac import AcReport
from ..analysis.explanation import USUAL_SECONDS, explanation_of
from ..analysis.operating_year import OperatingYear
from ..errors import InputError
from ..model.clock import Clock
from ..tables.checks.options import Fields
from ..tables.columns import Findings
from ..tables.wording import Names, printable
from ..tables.writing.saved import read_result
from .ac_verdict import checked_in_ac
from .charts import plot_convergence, plot_loading, plot_outages, plot_voltages
from .content import Content
from .flows import state_flows
from .grid_map import NAMED_NODES, GridView
from .html import check_page_path, svg, write_page
from .loading import Loading
from .market import market_of
from .style import AS_TEXT, LOADING_CLASSES
from .worth import worth_of

logger = logging.getLogger(__name__)

# What cannot be cut short, in the right order for a laptop.
_DRAWING_S, _FLOWS_S_PER_BUS_AND_STEP, _AC_S_PER_BUS = 2.0, 5e-7, 5e-3
_LEAST_SECONDS = 2.0  # in which a small study is appraised in full
_MOST_REPLACED = 40  # projects; with more, the time for replacements would reach only a few
_MOST_CHARTED = 15  # branches
_SCRIPTS = ("tables", "steering", "report")
_OPERATING_SHARE = 0.5  # of the time that is left


def write_report(
    expanded: pp.pandapowerNet,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    cost_unit: str = "",
    explanation: bool | pd.DataFrame = True,
    ac_check: bool | AcReport = True,
    appraisal: bool | pd.DataFrame | None = None,
    operation: bool | OperatingYear | None = None,
    time_limit: float | None = 120.0,
) -> None:
    """Write a result as one HTML page that works offline and prints well.

    Args:
        expanded: a result of `plan` or `evaluate`, also one that was saved and read again. It is not changed.
        path: of the page. The suffix of another format, such as .pdf, is refused.
        title: the heading. None makes one from the net's name.
        cost_unit: what the candidates' costs are in, such as "M$".
        explanation: a table from `explain`; True to make one; False for none.
        ac_check: a report from `validate_ac`; True to run the check, of long profiles on a few steps; False for none.
        appraisal: a table from `appraise`; True to make one; False for none. None makes one for a small study that
            prices operation.
        operation: what `operate` returned; True to work it out; False for none. None works it out if the study has
            `costs`. The page then has a year's totals and mean prices, with the plan and without it.
        time_limit: seconds for the whole call, or None for no limit. The operation, the appraisal and the explanation
            share what the AC check and the charts leave, and the page says what they sampled or left out.

    Example:
        >>> write_report(plan(cases.garver6()), "plan.html", cost_unit="M$")
    """
    clock, expanded, findings = Clock(), read_result(expanded), Findings()
    Fields(findings, {"time_limit": time_limit}).number("time_limit", positive=True, optional=True, infinite=True)
    findings.raise_problems()
    for name, value, kind in (
        ("explanation", explanation, pd.DataFrame),
        ("ac_check", ac_check, AcReport),
        ("appraisal", False if appraisal is None else appraisal, pd.DataFrame),
        ("operation", False if operation is None else operation, OperatingYear),
    ):
        if not isinstance(value, bool | kind):
            raise InputError(f"{name} must be True, False or a {kind.__name__}, not a {type(value).__name__}")
    check_page_path(path)
    clock.seconds, clock.reserved = float(time_limit or math.inf), _DRAWING_S
    _warn_if_too_short(expanded, clock.seconds, ac_check is True)
    unit, name = printable(cost_unit), printable(expanded.get("name"))
    logger.info("report: checking the plan in AC" if ac_check is True else "report: reading the plan")
    ac, why_unchecked = checked_in_ac(expanded, ac_check, clock.remaining)
    logger.info("report: laying out the map, and comparing the loadings with and without the plan")
    view = GridView(expanded, state_flows(expanded, -1, None))
    view.place_all(coordinates=True)
    loading = Loading(expanded, view, Names(expanded))
    logger.info("report: working out what is asked for of the operation, the worth and the reasons")
    market = market_of(view, operation, unit, max(_OPERATING_SHARE * clock.remaining, _LEAST_SECONDS))
    worth = worth_of(expanded, appraisal, unit, max(clock.remaining / (1 + (explanation is True)), _LEAST_SECONDS))
    if explanation is True:
        searches = len(expanded.res_tnep_built) <= _MOST_REPLACED
        explanation = explanation_of(expanded, clock.remaining, min(USUAL_SECONDS * searches, clock.remaining))
    content = Content(expanded, unit, None if explanation is False else explanation, ac, why_unchecked)
    own = [(files(__package__) / f"templates/{name}.js").read_text(encoding="utf-8") for name in _SCRIPTS]
    scripts = [get_plotlyjs(), "\n".join(own)]

    logger.info("report: drawing the charts and writing the page")
    write_page(
        path,
        "report.html",
        title=printable(title) or "Expansion plan" + f" for {name}" * bool(name),
        plan=content,
        worth=worth,
        market=market,
        loading=loading,
        classes=LOADING_CLASSES,
        figures=_figures(view, content, loading),
        scripts=map(Markup, scripts),
        allowed_scripts=Markup(" ".join(map(_hash_source, scripts))),
    )


def _warn_if_too_short(expanded: pp.pandapowerNet, limit_s: float, checks_ac: bool) -> None:
    per_bus_s = _FLOWS_S_PER_BUS_AND_STEP * len(expanded.res_tnep_state) + _AC_S_PER_BUS * checks_ac
    if (seconds := _DRAWING_S + per_bus_s * len(expanded.bus)) > limit_s:
        logger.warning("The report's power flows and charts alone take about %.0f s, more than time_limit.", seconds)


def _hash_source(script: str) -> str:
    """The page's security policy lets no other script run. A browser hashes it with plain line feeds."""
    digest = hashlib.sha256(re.sub(r"\r\n?", "\n", script).encode()).digest()
    return f"'sha256-{base64.b64encode(digest).decode()}'"


def _figures(view: GridView, content: Content, loading: Loading) -> dict[str, Any]:
    """The still pictures. That of a small grid's map is for paper, and for viewers that run no scripts."""
    expanded, n_bus = view.net, len(view.net.bus)
    rated = expanded.res_tnep_flow.dropna(subset="rating_mw").drop_duplicates(["element", "index"])

    charted = min(len(loading.after_outages), _MOST_CHARTED)
    outages = partial(plot_outages, loading.after_outages, loading.with_outages, charted)

    def convergence(ax: Axes) -> None:
        plot_convergence(expanded, ax).set_ylabel("Cost" + f", {content.unit}" * bool(content.unit), **AS_TEXT)

    return {
        "map": n_bus <= NAMED_NODES and svg(view.plot, 7.2 if n_bus > 50 else 5.6 if n_bus > 12 else 4.2),
        "loading": not loading.calendars
        and svg(partial(plot_loading, expanded), 1.1 + 0.18 * min(len(rated), _MOST_CHARTED)),
        "outages": bool(charted) and svg(outages, 1.3 + 0.18 * charted),
        "voltages": content.has_ac_verdict and svg(partial(plot_voltages, expanded), 2.9),
        "convergence": bool(len(expanded.res_tnep_history)) and svg(convergence, 2.4),
    }
