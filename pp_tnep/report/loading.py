"""The page's account of loadings: the table of branches, and the data of its map, curves and calendar."""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ..model.problem.grid import Floats
from ..tables.columns import flags, numbers, texts
from ..tables.wording import DASH, Names, amount, printable
from .comparison import KEYS, Comparison, Without, planned_peaks
from .flows import with_nodes
from .grid_map import GridView
from .style import LOADING_CLASSES

Row = dict[str, Any]

_MOST_BRANCHES = 2000  # rows of the table, beyond those of new circuits
_MOST_HOVERED = 8  # lines of one corridor
_FEWEST_FOR_CURVES = 3  # steps
_NO_BACKUP = "no backup"


class Loading:
    def __init__(self, expanded: pp.pandapowerNet, view: GridView, names: Names) -> None:
        self._net, self._view, self._names = expanded, view, names
        comparison = Comparison(expanded)
        self._stages, self.with_outages = comparison.stages, comparison.with_outages
        planned = planned_peaks(expanded, self.with_outages)
        self._branches = [
            self._described(stage, planned[planned["stage"] == stage], without)
            for stage, without in enumerate(self._stages)
        ]
        self.after_outages = self._branches[-1].dropna(subset="n1").drop_duplicates(["name", "built_in"])
        self.before_redispatch = not self.with_outages and not self.after_outages.empty
        self.varies = bool(expanded.res_tnep_state["scenario"].any())
        self.curves = [self._curves(without) for without in self._stages]
        has_profiles = any(key.startswith("res_tnep_profile") for key in expanded) and self.varies
        self.calendars = [self._calendar(*each) for each in enumerate(self._stages)] if has_profiles else []

    @property
    def scope(self) -> str:
        """What the loadings are the highest of."""
        over = ["over all steps" if self.calendars else "over all scenarios"] * self.varies
        over += ["after the worst outage"] * self.with_outages
        return f"the highest {' and '.join(over)}" if over else "those of the intact grid"

    @property
    def table(self) -> tuple[list[Row], int]:
        """The last stage's new circuits and most loaded branches, and how many more there are."""
        rows = self._branches[-1].sort_values("after", ascending=False, kind="stable")
        rows = rows[~rows.duplicated(["name", "built_in"])]  # the circuits of a project are alike
        worst = rows[["before", "after"]].max(axis=1).rank(ascending=False, method="first", na_option="bottom")
        shown = rows[(worst <= _MOST_BRANCHES) | (rows["built_in"] >= 0)]
        return shown.to_dict("records"), len(rows) - len(shown)

    def data(self, projects: list[Row], colours: list[str]) -> dict[str, Any]:
        """What the page's script draws."""
        view, buses = self._view, self._view.buses
        xy = (view.xy - view.xy.min(axis=0)) / (np.ptp(view.xy, axis=0).max() or 1.0)
        return {
            "x": _rounded(xy[:, 0], 6),
            "y": _rounded(xy[:, 1], 6),
            "buses": [self._names.bus(bus) for bus in buses.label[: buses.first_star].tolist()],
            "generates": view.generates.astype(int).tolist(),
            "classes": [each._asdict() for each in LOADING_CLASSES],
            "projects": [
                {key: project[key] for key in ("number", "stage", "cost", "summary")}
                | {"ends": buses.nodes([project["from_bus"], project["to_bus"]]).tolist()}
                for project in projects
            ],
            "stages": [
                {
                    "colour": colours[stage],
                    "corridors": _corridors(branches),
                    "curves": self.curves[stage],
                    "calendar": self.calendars[stage] if self.calendars else None,
                }
                for stage, branches in enumerate(self._branches)
            ],
        }

    def _described(self, stage: int, planned: pd.DataFrame, without: Without) -> pd.DataFrame:
        net, names = self._net, self._names
        types = {"element": object, "index": np.int64, "side": object}
        table = planned.astype(types).merge(without.loading.astype(types), on=KEYS, how="outer", indicator=True)
        table = table.astype({"before": float, "hours_before": float}).assign(built_in=-1, own_name="")
        for element, rows in table.groupby("element").groups.items():
            own = net[element].loc[table.loc[rows, "index"]]
            table.loc[rows, "built_in"] = numbers(own, "tnep_stage", -1).astype(np.int64)
            table.loc[rows, "own_name"] = list(map(printable, texts(own, "name")))
            for end, other in (("from_bus", "hv_bus"), ("to_bus", "lv_bus")):  # of a branch that the plan replaces
                table.loc[rows, end] = numbers(table.loc[rows], end, numbers(own, end, numbers(own, other)))
        table["replaced"] = table.pop("_merge") == "right_only"
        steps = names.scenarios(stage)
        table["name"] = [self._branch(*key) for key in table[KEYS].itertuples(index=False)]
        table["step"] = [steps[int(k)] if k >= 0 else "" for k in numbers(table, "scenario", -1)]
        table["own_name"] = [
            own * _adds_to(name, own) for own, name in zip(table["own_name"], table["name"], strict=True)
        ]
        for column, source in (("outage", "outage_element"), ("n1_outage", "n1_element")):
            failing = zip(table[source].fillna(""), numbers(table, "outage_index", -1), strict=True)
            table[column] = [names.element(element, int(index)) if element else "" for element, index in failing]
        return with_nodes(net, self._view.buses, table.astype({"from_bus": np.int64, "to_bus": np.int64}))

    def _branch(self, element: str, index: int, side: str) -> str:
        return self._names.element(element, index) + f", {side}" * bool(side)

    def _curves(self, without: Without) -> list[Row]:
        if without.overloaded is None or len(without.overloaded) < _FEWEST_FOR_CURVES:
            return []
        return [
            {
                "name": self._branch(*curve.branch),
                "state": f"when {self._names.element(*curve.outage)} fails" if curve.outage else "in the intact grid",
                "hours": _rounded(curve.hours, 2),
                "before": _rounded(curve.before, 1),
                "after": None if curve.after is None else _rounded(curve.after, 1),
            }
            for curve in without.curves
        ]

    def _calendar(self, stage: int, without: Without) -> Row:
        """Days by hours. Steps without times are laid out 24 to a column."""
        states = self._net.res_tnep_state.query(f"stage == {stage}")
        texts = states["name"].astype(str)
        stamps = texts.str.extract(r"^(\d{4}-\d\d-\d\d)(?:[ T](\d\d))?")
        dated = bool(stamps[0].notna().all())
        column, row = np.divmod(np.arange(len(states)), 24)
        if dated:
            column, row = stamps[0].to_numpy(), stamps[1].fillna("0").astype(int).to_numpy()
        days, column = np.unique(column, return_inverse=True)
        hours, fails = numbers(states, "hours"), ~flags(states, "secure", False) | (numbers(states, "shed_mw") > 1e-4)

        def laid_out(values: Floats) -> list[list[int | None]]:
            cells = np.full((24, len(days)), -1)
            np.maximum.at(cells, (row, column), values.astype(int))
            return np.where(cells < 0, None, cells).tolist()  # type: ignore[call-overload]

        total = amount(hours.sum(), 1)
        failing = f"{amount(hours[fails].sum(), 1)} of {total} hours fail or shed load"
        text = f"With the plan, {failing if fails.any() else f'all {total} hours hold'}."
        if (counts := without.overloaded) is not None:
            fault = "is overloaded" + " or has no backup" * bool(np.isinf(numbers(without.loading, "before")).any())
            text = f"Without the plan, some branch {fault} in {amount(hours[counts > 0].sum(), 1)} hours. {text}"
        return {
            **{"text": text, "dated": dated, "days": days.tolist()},
            "before": laid_out(counts) if counts is not None and counts.any() else None,
            "after": laid_out(fails) if fails.any() else None,
        }


def percent(value: float) -> str:
    """A branch that is the only way for some power has an infinite loading after its own outage."""
    return "" if math.isnan(value) else _NO_BACKUP if math.isinf(value) else f"{value:,.1f}"


def _adds_to(name: str, own: str) -> bool:
    """Whether a branch's own name is more than its route, or the number that an unnamed candidate gets."""
    return not (own.replace("-", DASH) in name.split() or f"[{own}]" in name or re.fullmatch(r"candidate \d+", own))


def _corridors(branches: pd.DataFrame) -> list[Row]:
    """The branches between two nodes are one line of the map, which is as loaded as the worst of them."""
    corridors: dict[tuple[int, int], Row] = {}
    for row in branches.to_dict("records"):
        ends = min(row["start"], row["end"]), max(row["start"], row["end"])
        corridor = corridors.setdefault(ends, {"ends": ends, "link": True, "built": -1})
        corridor["link"] &= row["element"] == "dcline"
        corridor["built"] = max(corridor["built"], row["built_in"])
        for key, stands in (("before", row["built_in"] < 0), ("after", not row["replaced"])):
            if stands:
                level, lines = corridor.setdefault(key, [0, []])
                corridor[key][0] = max(level, sum(row[key] >= each.from_percent for each in LOADING_CLASSES[1:]))
                line = f"{row['name']}: {percent(row[key]) or 'no loading known'}" + " %" * math.isfinite(row[key])
                if line not in lines and len(lines) < _MOST_HOVERED:
                    lines.append(line)
    return list(corridors.values())


def _rounded(values: Floats, digits: int) -> list[float]:
    return np.nan_to_num(values).round(digits).tolist()
