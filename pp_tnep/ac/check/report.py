"""The outcome of the AC check, as tables, text, HTML and plain values."""

from __future__ import annotations

import html
import math
import textwrap
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from ...tables.wording import counted, printable
from ...tables.writing.stage_net import LENT_COLUMNS
from ...text import table_lines

HOLDS, ADJUSTED, NEEDS_EQUIPMENT, FAILS = "holds", "holds_adjusted", "needs_equipment", "fails"
VERDICTS = {
    HOLDS: "holds as it is",
    ADJUSTED: "holds once controls are set",
    NEEDS_EQUIPMENT: "needs equipment",
    FAILS: "fails",
}

_SHOWN_STATES, _SHOWN_VIOLATIONS, _SHOWN_LACKS = 6, 8, 4
_WIDTH = 100
_STATE, _PLACE = ["stage", "scenario"], ["kind", "element", "index"]
_TABLES = ("states", "violations", "outages", "corrections", "set_points", "lacking", "collapses")
_DIGITS = {"pu": 4, "%": 2, "degree": 2, "MW": 2, "Mvar": 2}
_LEFT_ALIGNED = {"state", "result", "violation", "at", "worst in", "after outage of", "lacks"}


@dataclass(frozen=True, eq=False, repr=False)
class AcReport:
    """What `validate_ac` found. `docs/ac.md` describes the columns.

    Attributes:
        states: a row for each stage and scenario, with the intact grid's figures.
        violations: a row for each limit that is broken, intact or after an outage.
        outages: a row for each outage that was run.
        corrections: the set points with which an outage passes, where those of the intact grid do not.
        notes: what to keep in mind when reading the verdict.
        set_points: what `adjust=True` has changed; `set_points_in` gives those of one state.
        lacking: for states that need equipment, what they lack and where.
        collapses: for the first states that diverge, the share of their load at which they still solve.
    """

    states: pd.DataFrame
    violations: pd.DataFrame
    outages: pd.DataFrame
    corrections: pd.DataFrame
    notes: tuple[str, ...] = ()
    set_points: pd.DataFrame = field(default_factory=pd.DataFrame)
    lacking: pd.DataFrame = field(default_factory=pd.DataFrame)
    collapses: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def ok(self) -> bool:
        """Whether every power flow converged, with all load served and no limit broken."""
        return bool(self.violations.empty)

    @property
    def converged(self) -> bool:
        return bool(self.states["converged"].all() and self.outages["converged"].all())

    @property
    def diverged(self) -> pd.DataFrame:
        """The rows of `states` in which the intact grid's power flow finds no solution."""
        return self.states[~self.states["converged"]]

    @cached_property
    def by_element(self) -> pd.DataFrame:
        """A row for each limit that is broken: in how many `states` and `hours`, and the `worst` case.

        The limits that are broken most often come first.
        """
        table = self.violations
        table = table.loc[(table["value"] - table["limit"]).abs().sort_values(ascending=False, kind="stable").index]
        return self._by_place(table).rename(columns={"value": "worst"})

    @cached_property
    def lacking_by_element(self) -> pd.DataFrame:
        """The `most` that any state lacks at each place, the largest first."""
        if self.lacking.empty:
            return self.lacking
        table = self._by_place(self.lacking.sort_values("value", ascending=False, kind="stable"))
        return table.rename(columns={"value": "most"}).sort_values("most", ascending=False, ignore_index=True)

    def _by_place(self, worst_first: pd.DataFrame) -> pd.DataFrame:
        hours = self.states.reindex(columns=[*_STATE, "hours"])
        each = worst_first.drop_duplicates([*_PLACE, *_STATE])[[*_PLACE, *_STATE]].merge(hours).groupby(_PLACE)["hours"]
        counts = pd.DataFrame({"states": each.size(), "hours": each.sum(min_count=1)}).reset_index()
        table = worst_first.drop_duplicates(_PLACE).merge(counts)
        return table.sort_values("states", ascending=False, kind="stable", ignore_index=True)

    def set_points_in(self, scenario: int, stage: int = 0) -> pd.DataFrame:
        """The `element`, `index`, `column` and `value` of the cells that `adjust=True` has set in one state."""
        state = self.states.set_index(_STATE).loc[(stage, scenario)]
        table = self.set_points[(self.set_points["stage"] == stage) & (state["verdict"] not in (HOLDS, FAILS))]
        lent = table[(table["scenario"] == state["set_points_of"]) & table["column"].isin(LENT_COLUMNS)]
        cells = pd.concat([lent, table[table["scenario"] == scenario]]).drop(columns=_STATE)
        return cells.drop_duplicates(["element", "index", "column"], keep="last", ignore_index=True)

    @property
    def checked(self) -> str:
        """What was run, and by what, in words."""
        states, outages = self.states, self.outages
        text = f"{counted(len(states), 'state')} ran in AC{_by_method(states)}."
        if len(outages):
            binding = states[states["outages"] > 0]
            text += f" So did {counted(len(outages), 'outage')}"
            if len(binding) == len(states):
                return f"{text}{_by_method(outages)}."
            text += f" in the {counted(len(binding), 'step')} that bind{_by_method(outages)}."
            text += " The outages of the other steps were screened in the DC model only."
        return text

    def __bool__(self) -> bool:
        return self.ok

    def to_dict(self) -> dict[str, Any]:
        """Plain values that `json.dumps` takes, with None for what is not a finite number."""
        tables = {name: getattr(self, name) for name in (*_TABLES, "by_element")}
        records = {
            name: [{key: _plain(value) for key, value in row.items()} for row in table.to_dict("records")]
            for name, table in tables.items()
        }
        return {
            "ok": self.ok,
            "converged": self.converged,
            **records,
            "notes": list(self.notes),
            "checked": self.checked,
        }

    def __repr__(self) -> str:
        remarks = "\n".join(textwrap.fill(remark, _WIDTH) for remark in self._remarks())
        tables = (_as_text(rows) + more for rows, more in self._tables())
        return "\n\n".join(filter(None, ["\n".join(filter(None, [self._headline(), self.tally])), *tables, remarks]))

    def _repr_html_(self) -> str:
        parts = [f"<p><strong>{html.escape(self._headline())}</strong><br>{html.escape(self.tally)}</p>"]
        for rows, more in self._tables():
            parts.append(pd.DataFrame(rows).to_html(index=False, escape=True))
            parts += [f"<p>{html.escape(more.strip())}</p>"] if more else []
        return "\n".join([*parts, *(f"<p>{html.escape(note)}</p>" for note in self._remarks())])

    @property
    def tally(self) -> str:
        """The states by their verdicts, in words. Empty if they are so few that each is shown."""
        if len(self.states) <= _SHOWN_STATES:
            return ""
        counts = self._verdicts().value_counts()
        text = "; ".join(f"{words}: {counts[key]:,}" for key, words in VERDICTS.items() if key in counts)
        return text[0].upper() + text[1:] + "."

    @property
    def divergence(self) -> str:
        """In words. Empty if the intact grid has a solution in every state."""
        if not (count := len(self.diverged)):
            return ""
        text = f"{count:,} diverge{'s' * (count == 1)}. " * (len(self.states) > 1)
        if len(self.collapses):
            worst = self.collapses.sort_values("load_share").iloc[0]
            where = f"In {self._name(worst)}, the" if len(self.states) > 1 else "The"
            if not worst["load_share"]:
                return f"{text}{where} power flow has no solution at a hundredth of the load either: check the data."
            text += f"{where} power flow still solves at {100 * worst['load_share']:.0f} % of the load, "
            text += f"with the lowest voltages at the buses {worst['weakest_buses']}."
        return text.strip()

    def _verdicts(self) -> pd.Series:
        return self.states.get("verdict", self.states["ok"].map({True: HOLDS, False: FAILS}))

    def _remarks(self) -> list[str]:
        in_batch = any(
            (each["method"] != "pandapower").any() for each in (self.states, self.outages) if "method" in each
        )
        after = "Figures after an outage are those before any corrective action; what is lacking remains after it."
        advice = "Offer what is lacking as candidates, and plan with ac=True."
        remarks = [after] * bool(len(self.lacking) and not self.outages["ok"].all()) + [advice] * bool(
            len(self.lacking)
        )
        return list(filter(None, [self.divergence, self.checked * in_batch, *self.notes, *remarks]))

    def _headline(self) -> str:
        scope = counted(len(self.states), "state")
        if len(self.outages):
            scope += f" and {counted(len(self.outages), 'outage')}"
            if corrected := int((self.outages["corrected"] & self.outages["ok"]).sum()):
                scope += f" ({corrected} of which pass by corrective action)"
        if self.ok:
            return f"AC check passed: {scope}"
        return f"AC check FAILED: {counted(len(self.violations), 'violation')} in {scope}"

    def _tables(self) -> list[tuple[list[dict[str, str]], str]]:
        """The rows to show of each table, and a line on those left out."""
        states = self.states.assign(verdict=self._verdicts()).head(_SHOWN_STATES * (len(self.states) <= _SHOWN_STATES))
        broken = self.by_element[(self.by_element["kind"] != "diverged") | (not self.outages["converged"].all())]
        tables = []
        for name, table, most, row_of in (
            ("states", states, _SHOWN_STATES, self._state_row),
            ("by_element", most_telling(broken, _SHOWN_VIOLATIONS), _SHOWN_VIOLATIONS, self._violation_row),
            ("lacking_by_element", self.lacking_by_element, _SHOWN_LACKS, self._lack_row),
        ):
            if len(table):
                more = f"\n... and {len(table) - most} more in .{name}" * (len(table) > most)
                tables.append(([row_of(row) for row in table.head(most).to_dict("records")], more))
        return tables

    def _state_row(self, state: dict[str, Any]) -> dict[str, str]:
        result = {HOLDS: "ok", FAILS: "fails" if state["converged"] else "no solution"}
        row = {
            **({"state": self._name(state)} if len(self.states) > 1 else {}),
            "result": result.get(state["verdict"], VERDICTS[state["verdict"]]),
            "loading %": _number(state["max_loading_percent"], 1),
            "min pu": _number(state["min_vm_pu"], 3),
            "max pu": _number(state["max_vm_pu"], 3),
            "DC losses MW": _number(state["dc_losses_mw"], 2),
            "AC losses MW": _number(state["ac_losses_mw"], 2),
        }
        if len(self.outages):
            row["outages failed"] = f"{state['outages_failed']} of {state['outages']}"
        return row

    def _violation_row(self, limit: dict[str, Any]) -> dict[str, str]:
        unit, lost = limit["unit"], limit["outage_element"]
        row = {"violation": limit["kind"].replace("_", " "), **self._place(limit)}
        row |= {key: f"{_number(limit[key], _DIGITS.get(unit, 0))} {unit}".strip() for key in ("worst", "limit")}
        if len(self.outages):
            row["after outage of"] = f"{lost} {limit['outage_index']}" if lost else "none"
        return row | ({"worst in": self._name(limit)} if len(self.states) > 1 else {})

    def _lack_row(self, lack: dict[str, Any]) -> dict[str, str]:
        row = {"lacks": lack["kind"], **self._place(lack, counts=False), "up to": f"{lack['most']:.3g} {lack['unit']}"}
        return row | ({"worst in": self._name(lack)} if len(self.states) > 1 else {})

    def _place(self, row: dict[str, Any], counts: bool = True) -> dict[str, str]:
        place = {"at": element_label(row["element"], row["index"], printable(row["name"])[:32])}
        if not counts or len(self.states) == 1:
            return place
        by_hours = len(self.states) > _SHOWN_STATES and row["hours"] > 0 and self.states["hours"].min() > 0
        return place | ({"hours": f"{row['hours']:,.6g}"} if by_hours else {"states": f"{row['states']:,}"})

    def _name(self, row: Any) -> str:
        same = (self.states["stage"] == row["stage"]) & (self.states["scenario"] == row["scenario"])
        return printable(self.states.loc[same, "name"].iloc[0])


def most_telling(by_element: pd.DataFrame, count: int) -> pd.DataFrame:
    """With the first few of each kind at its head, so that one kind does not hide the others."""
    rank = by_element.groupby("kind").cumcount().sort_values(kind="stable")
    return by_element.loc[[*sorted(rank.index[:count]), *rank.index[count:]]]


def _by_method(runs: pd.DataFrame) -> str:
    judged = int((runs["method"] == "pandapower").sum()) if "method" in runs else len(runs)
    if judged == len(runs):
        return ", by pandapower"
    return f": {judged:,} by pandapower, and the others by a batch Newton method on its admittances"


def element_label(element: str, index: int, name: str = "") -> str:
    if index < 0:
        return "-"
    return f"{element} {index}" + (f" ({name})" if name and name != str(index) else "")


def describe(
    kind: str, element: str, index: int, value: float, limit: float, unit: str, lost: str = "", lost_index: int = -1
) -> str:
    """One violation in words."""
    after = f", after the outage of {lost} {lost_index}" if lost else ""
    if kind == "diverged":
        return f"the power flow diverges{after}"
    figures = [f"{_number(figure, _DIGITS[unit])} {unit}" for figure in (value, limit)]
    bound = "" if kind.startswith(("unsupplied", "undelivered")) else f", limit {figures[1]}"
    return f"{kind.replace('_', ' ')} at {element_label(element, index)}: {figures[0]}{bound}{after}"


def _as_text(rows: list[dict[str, str]]) -> str:
    header, _rule, *lines = table_lines(list(rows[0]), (list(row.values()) for row in rows), _LEFT_ALIGNED)
    return "\n".join([header, *lines])


def _number(value: float, digits: int) -> str:
    return f"{value:.{digits}f}" if math.isfinite(value) else "-"


def _plain(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value
