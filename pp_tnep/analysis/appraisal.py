"""`appraise`: what each project of a plan is worth, by ENTSO-E's two methods."""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandapower as pp
import pandas as pd

from ..model.clock import Clock, TimeUp
from ..model.operation.meter import Meter
from ..model.problem.grid import Floats, Ints
from ..model.problem.study import Plan
from ..model.workers import shared_out
from ..options import Costs, StudyOptions
from ..progress import Listener, share_listener
from ..tables.checks.options import Fields, check_running_options, is_whole
from ..tables.columns import Findings, listing, numbers, plain
from ..tables.reading.formulation import formulate
from ..tables.reading.meters import read_meter
from ..tables.reading.plans import read_plan
from ..tables.wording import Names, counted, printable
from ..tables.writing.saved import original, read_result
from .indicators import INDICATORS, Year, year_of
from .needs import Needs, secure_steps
from .pacing import Pacer
from .sampling import Sample, affordable_steps, standard_error

logger = logging.getLogger(__name__)

METHODS = {"toot": "Taken out of the whole plan (TOOT)", "pint": "Put alone into the starting grid (PINT)"}
_HEADERS = {
    "generation_cost": "Yearly generation cost{money}",
    "losses_mwh": "Losses, MWh/a",
    "curtailment_mwh": "Curtailment, MWh/a",
    "unserved_mwh": "Unserved energy, MWh/a",
    "eens_mwh": "Expected energy not served, MWh/a",
    "overloaded_hours": "Overloaded hours, h/a",
    "co2_t": "CO2, t/a",
    "benefit": "Benefit{money}",
    "benefit_error": "Its standard error{money}",
    "npv": "Net present value{money}",
    "bcr": "Benefit-cost ratio",
}
_NOISE = 1e-9  # of the larger of two figures that are subtracted
_NEGLIGIBLE_MW = 1e-3
_USUAL_SECONDS = 120.0
_USED_SHARE = 0.95  # of the time limit; work that has begun cannot stop at once
_VERDICT_SHARE = 0.3  # of the time, at most, for looking for failures outside a sample

Projects = Mapping[str, Sequence[int] | int]


def appraise(
    expanded: pp.pandapowerNet,
    projects: Projects | None = None,
    *,
    costs: Costs | None = None,
    co2_per_t: float = 0.0,
    method: Literal["toot", "pint", "both"] = "both",
    steps: int | Literal["auto", "all"] = "auto",
    workers: int = 1,
    time_limit: float | None = None,
    progress: bool | Listener | None = None,
) -> pd.DataFrame:
    """Take each project out of the whole plan (TOOT), and put it alone into the starting grid (PINT).

    Args:
        expanded: a result of `plan` or `evaluate`, also one that was saved and read again. It is not changed.
        projects: `{name: [candidate, ...]}`. None makes a project of each candidate that is built.
        costs: the prices to value operation at, in place of the study's own.
        co2_per_t: what a tonne of CO2 costs beyond the generators' costs. It does not change the dispatch.
        method: one of the two alone takes half the time.
        steps: how many typical steps of each stage to solve. "auto" takes all, unless the profiles are too long for
            the number of projects or for the time limit.
        workers: processes that work side by side.
        time_limit: seconds for the whole call. Projects that it does not reach have NaN. None is 120 with
            `steps="auto"`, and otherwise no limit.
        progress: as for `evaluate`.

    Returns:
        A table with a row for each project; `docs/appraisal.md` describes the columns. A change is the figure with
        the project less that without it. `attrs["notes"]` has what was also logged as warnings.

    Example:
        >>> appraise(plan(cases.garver6()), costs=Costs(shed_per_mwh=1000, cost_unit=1e6))[["project", "toot_npv"]]
    """
    table = appraisal_of(expanded, projects, costs, co2_per_t, method, steps, workers, time_limit, progress)
    for note in table.attrs["notes"]:
        logger.warning("%s", note)
    return table


def appraisal_of(
    expanded: pp.pandapowerNet,
    projects: Projects | None = None,
    costs: Costs | None = None,
    co2_per_t: float = 0.0,
    method: str = "both",
    steps: int | str = "auto",
    workers: int = 1,
    time_limit: float | None = None,
    progress: bool | Listener | None = False,
) -> pd.DataFrame:
    """`appraise`, for a caller who shows the notes itself."""
    expanded, findings, clock = read_result(expanded), Findings(), Clock()
    Fields(findings, {"time_limit": time_limit}).number("time_limit", positive=True, optional=True, infinite=True)
    _check_keywords(findings, co2_per_t, method, steps)
    check_running_options({"workers": workers, "progress": progress}, findings)
    members = _members(expanded, projects, findings)
    appraiser = _Appraiser(expanded, costs, co2_per_t, findings)
    methods = list(METHODS) if method == "both" else [method]
    count = affordable_steps(appraiser.study, len(methods) * (len(members) + 1)) if steps == "auto" else None
    rows = [appraiser.describe(name, labels) for name, labels in members.items()]
    if steps != "auto":
        count = None if isinstance(steps, str) else int(steps)
    clock.seconds = _USED_SHARE * float(time_limit or (_USUAL_SECONDS if steps == "auto" else math.inf))
    dearest = sorted(rows, key=lambda row: -row["cost"])
    with share_listener(progress, "appraising") as report:
        ticks = (done / (len(rows) * (len(methods) + 1)) for done in itertools.count(1))
        with Clock(_VERDICT_SHARE * clock.remaining).binding():
            appraiser.add_verdicts(dearest, lambda: report(next(ticks)))
        for done, each in enumerate(methods if rows else ()):
            share = Clock(clock.remaining / (len(methods) - done))
            with share.binding():
                appraiser.add_figures(
                    dearest, each, count, steps == "auto", int(workers), share, lambda: report(next(ticks))
                )
        report(1.0)
    appraiser.note_needs(rows)
    columns = ["project", "candidates", "stage", "circuits", "cost", "needed"]
    table = pd.DataFrame(rows, columns=columns + [f"{each}_{figure}" for each in methods for figure in _HEADERS])
    table["needed"] = table["needed"].astype("boolean")
    table.attrs["notes"] = list(appraiser.notes)
    return table


def shown_figures(table: pd.DataFrame, unit: str = "") -> dict[str, dict[str, str]]:
    """For each method of an appraisal, the headers of its columns, but for those that are 0 or unknown throughout."""
    money = f", {unit}" * bool(unit)
    shown = {}
    for method in METHODS:
        if f"{method}_benefit" in table:
            headers = {f"{method}_{figure}": header.format(money=money) for figure, header in _HEADERS.items()}
            telling = {column: header for column, header in headers.items() if numbers(table, column, 0).any()}
            shown[method] = {"cost": f"Cost{money}"} | telling
    return shown


def need_in_words(table: pd.DataFrame) -> list[str]:
    """For each project of an appraisal, whether the plan fails without it."""
    return ["unknown" if np.isnan(value) else "yes" if value else "no" for value in numbers(table, "needed")]


def _check_keywords(findings: Findings, co2_per_t: Any, method: Any, steps: Any) -> None:
    if isinstance(co2_per_t, bool) or not isinstance(co2_per_t, Real) or not 0 <= float(co2_per_t) < math.inf:
        findings.add("co2_per_t", None, None, f"must be a number from 0, not {co2_per_t!r}")
    if method not in (*METHODS, "both"):
        findings.add("method", None, None, f"must be 'toot', 'pint' or 'both', not {method!r}")
    if not (steps >= 1 if is_whole(steps) else isinstance(steps, str) and steps in ("auto", "all")):
        findings.add("steps", None, None, f"must be 'auto', 'all' or a whole number from 1, not {steps!r}")


def _members(expanded: pp.pandapowerNet, projects: Any, findings: Findings) -> dict[str, list[int]]:
    built = list(dict.fromkeys(expanded.res_tnep_built["candidate"].tolist()))
    if projects is None:
        names = Names(expanded)
        return {names.candidate(label): [label] for label in built}
    if not isinstance(projects, Mapping):
        findings.add("projects", None, None, f"must be {{name: [candidate, ...]}}, not a {type(projects).__name__}")
        return {}
    members = {}
    for name, given in projects.items():
        labels = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        if strangers := [repr(plain(label)) for label in labels if not is_whole(label) or label not in built]:
            fault = f"the plan does not build candidate {listing(strangers)}; it builds {listing(built) or 'nothing'}"
            findings.add("projects", name, None, fault)
        elif not labels:
            findings.add("projects", name, None, "lists no candidate")
        else:
            members[str(name)] = list(dict.fromkeys(map(int, labels)))
    return members


def _repriced(options: StudyOptions, costs: Costs | None) -> StudyOptions:
    """A stage that took its years from the study's costs takes them from the new ones."""
    if costs is None:
        return options
    stages = [replace(s, years=None) if s.years == options.prices.years else s for s in options.stages or ()]
    return replace(options, costs=costs, stages=stages or None)


class _Appraiser:
    def __init__(self, expanded: pp.pandapowerNet, costs: Costs | None, co2_per_t: float, findings: Findings) -> None:
        net, candidates, options = original(expanded)
        self._expanded, self._options = expanded, _repriced(options, costs)
        self._formulation = formulate(net, candidates, self._options, findings)
        self.study, self._meter = self._formulation.study, read_meter(self._formulation, findings)
        self._secure, self._failing_hours = secure_steps(expanded), dict[str, Floats]()
        self._plan = read_plan(self._formulation, expanded.res_tnep_built, findings)
        self._years = np.array([self._options.years(stage) for stage in self._options.all_stages], float)
        self._co2_price = co2_per_t / self._options.prices.cost_unit
        self.notes: dict[str, None] = {}

    def describe(self, name: str, labels: list[int]) -> dict[str, Any]:
        alone = self._alone(labels)
        return {
            **{"project": name, "candidates": labels, "stage": int(alone.any(axis=1).argmax())},
            **{"circuits": int(alone[-1].sum()), "cost": self.study.investment(alone), "needed": None},
        }

    def add_verdicts(self, rows: list[dict[str, Any]], on_each: Callable[[], None]) -> None:
        """Whether the plan fails without each project. A sample could miss that, so all steps are checked."""
        needs = Needs(self.study, self._plan, self._secure)
        with suppress(TimeUp):
            for row in rows:
                need = needs.of(self._plan - self._alone(row["candidates"]))
                row["needed"], self._failing_hours[row["project"]] = need.fails, need.hours
                on_each()

    def note_needs(self, rows: list[dict[str, Any]]) -> None:
        losing = [row for row in rows if any(row.get(f"{method}_npv", 0) < 0 for method in METHODS)]
        if names := [printable(row["project"]) for row in losing if row["needed"]]:
            note = f"The plan fails without {listing(names)}, whatever the net present value."
            hint = " With outages_per_year and outage_hours, security against outages has a value too."
            self.notes[note + hint * bool(self.study.outages and not self._meter.risk)] = None
        if unknown := sum(row["needed"] is None for row in rows):
            share = f"{unknown} of {counted(len(rows), 'project')}"
            self.notes[f"Time ran out before it was known whether the plan can do without {share}."] = None
        if self._meter.risk and not self.study.prices.shed and rows:
            self.notes["Expected energy not served has no price. Give one with Costs(shed_per_mwh=PRICE)."] = None

    def add_figures(
        self,
        rows: list[dict[str, Any]],
        method: str,
        count: int | None,
        may_shrink: bool,
        workers: int,
        clock: Clock,
        on_each: Callable[[], None],
    ) -> None:
        toot, study = method == "toot", self.study
        start, sign = (self._plan, -1) if toot else (0 * self._plan, 1)

        def compare(sample: Sample, some: Sequence[dict[str, Any]]) -> Generator[dict[str, float], None, None]:
            plans = [start, *(start + sign * self._alone(row["candidates"]) for row in some)]
            years = _operated(sample, plans, self._meter, workers)
            reference = next(years)
            for k, other in enumerate(years):
                if toot:
                    self._add_sampled_verdict(some[k], sample, other)
                yield self._compare(some[k], sample, *((reference, other) if toot else (other, reference)))

        pacer = Pacer(
            study,
            self._expanded if toot else None,
            clock,
            compare,
            lambda s: year_of((s, start, self._meter, 1)),
            workers,
        )
        unpriced, sizes = [], []
        for row, sample, figures in pacer.results(rows, count, may_shrink):
            on_each()
            if toot and sample.study is not study and row["project"] in self._failing_hours:
                counted_h = self._yearly(row, self._failing_hours[row["project"]])
                figures["overloaded_hours"] = min(figures["overloaded_hours"], 0.0 - counted_h)
            sizes.append(len(sample.conditions))
            # Load that is shed for free saves fuel, which would count against the project that serves it.
            if not self.study.prices.shed and abs(figures["unserved_mwh"]) > _NEGLIGIBLE_MW * sample.hours.min():
                unpriced.append(row["project"])
                figures["benefit"] = figures["benefit_error"] = math.nan
            figures["npv"] = figures["benefit"] - row["cost"]
            figures["bcr"] = figures["benefit"] / row["cost"] if row["cost"] > 0 else math.nan
            row |= {f"{method}_{name}": value for name, value in figures.items()}
        if sizes and min(sizes) < len(study.conditions):
            some = " to ".join(f"{size:,}" for size in sorted({min(sizes), max(sizes)}))
            share = f"{some} of {counted(len(study.conditions), 'step')}"
            self.notes[f"{method.upper()} is estimated from {share}; rare overloads may be missed."] = None
        if len(sizes) < len(rows):
            share = f"{len(rows) - len(sizes)} of {counted(len(rows), 'project')}"
            self.notes[f"Time ran out with {share} unexamined by {method.upper()}. Raise time_limit."] = None
        if not self._is_priced:
            self.notes["Operation has no prices, so no benefit has a value. Give them with costs=Costs(...)."] = None
        elif unpriced:
            names = [printable(row["project"]) for row in rows if row["project"] in unpriced]
            missing = f"{method.upper()} gives no value to {listing(names)}: unserved energy changes"
            self.notes[f"{missing}, and has no price. Give one with Costs(shed_per_mwh=PRICE)."] = None

    @property
    def _is_priced(self) -> bool:
        return self.study.prices_operation or self._co2_price > 0

    def _alone(self, labels: list[int]) -> Plan:
        return self._plan * self._formulation.candidates.index.isin(labels)

    def _add_sampled_verdict(self, row: dict[str, Any], sample: Sample, without: Year) -> None:
        """For a project whose own check time did not reach. A sample's stores may fail where the year's do not."""
        is_whole = sample.study is self.study
        fails = bool((self._secure[sample.conditions] & ~without.secure).any())
        if row["needed"] is None and (is_whole or (fails and not self.study.grid.stores)):
            row["needed"] = fails

    def _yearly(self, row: dict[str, Any], by_stage: Floats) -> Any:
        """The mean over the years in which the project stands."""
        stands: Ints = np.arange(row["stage"], len(by_stage))
        return np.average(by_stage[stands], axis=0, weights=self._years[stands] if self._years[stands].any() else None)

    def _compare(self, row: dict[str, Any], sample: Sample, with_it: Year, without: Year) -> dict[str, float]:
        change = self._yearly(row, _difference(with_it.indicators, without.indicators))
        saved, weight = _difference(without.cost, with_it.cost), sample.study.timeline.hours
        if self._co2_price:
            if np.isnan(with_it.co2_t).all() and not np.isnan(saved).all():
                self.notes["CO2 has a price, but no generator has a co2_t_per_mwh."] = None
            saved += self._co2_price * _difference(without.co2_t, with_it.co2_t)
        benefit = float(weight[weight > 0] @ saved[weight > 0]) if self._is_priced else math.nan
        error = (
            math.nan if math.isnan(benefit) else standard_error(sample, self.study, saved, with_it.cost + without.cost)
        )
        return dict(zip(INDICATORS, change.tolist(), strict=True)) | {"benefit": benefit, "benefit_error": error}


def _operated(sample: Sample, plans: list[Plan], meter: Meter, workers: int) -> Iterator[Year]:
    """Workers share out the plans; but the steps, where each would need all of long profiles for a plan."""
    study = sample.study
    by_step = not study.exhaustive and len(study.conditions) > 20 * len(plans)
    outer, inner = (1, workers) if by_step else (workers, 1)
    return shared_out(year_of, lambda: ((sample, plan, meter, inner) for plan in plans), outer)


def _difference(first: Any, second: Any) -> Any:
    return np.where(np.abs(first - second) <= _NOISE * np.maximum(np.abs(first), np.abs(second)), 0.0, first - second)
