"""The outcome of the AC check, as tables, text, HTML and plain values."""

from __future__ import annotations

import html
import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

_SHOWN_ROWS = 12
_DIGITS = {"pu": 4, "%": 2, "degree": 2, "MW": 2, "Mvar": 2}
_RIGHT_ALIGNED = {"loading %", "min pu", "max pu", "DC losses MW", "AC losses MW", "outages failed", "value", "limit"}


@dataclass(frozen=True, eq=False, repr=False)
class AcReport:
    """What `validate_ac` found. `docs/ac.md` describes the columns.

    Attributes:
        states: a row for each stage and scenario, with the intact grid's figures.
        violations: a row for each limit that is broken, intact or after an outage.
        outages: a row for each outage that was run.
        corrections: the set points with which an outage passes, where those of the intact grid do not.
        notes: what to keep in mind when reading the verdict.
    """

    states: pd.DataFrame
    violations: pd.DataFrame
    outages: pd.DataFrame
    corrections: pd.DataFrame
    notes: tuple[str, ...] = ()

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

    @property
    def checked(self) -> str:
        """What was run, and by what, in words."""
        states, outages = self.states, self.outages
        text = f"{_counted(len(states), 'state')} ran in AC{_by_method(states)}."
        if len(outages):
            binding = states[states["outages"] > 0]
            text += f" So did {_counted(len(outages), 'outage')}"
            if len(binding) == len(states):
                return f"{text}{_by_method(outages)}."
            text += f" in the {_counted(len(binding), 'step')} that bind{_by_method(outages)}."
            text += " The outages of the other steps were screened in the DC model only."
        return text

    def __bool__(self) -> bool:
        return self.ok

    def to_dict(self) -> dict[str, Any]:
        """Plain values that `json.dumps` takes, with None for what is not a finite number."""
        tables = {name: getattr(self, name) for name in ("states", "violations", "outages", "corrections")}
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
        blocks = [self._headline(), *(_as_text(rows) + more for rows, more in self._tables()), *self._remarks()]
        return "\n\n".join(blocks)

    def _repr_html_(self) -> str:
        parts = [f"<p><strong>{html.escape(self._headline())}</strong></p>"]
        for rows, more in self._tables():
            parts.append(pd.DataFrame(rows).to_html(index=False, escape=True))
            parts += [f"<p>{html.escape(more.strip())}</p>"] if more else []
        return "\n".join([*parts, *(f"<p>{html.escape(note)}</p>" for note in self._remarks())])

    def _remarks(self) -> list[str]:
        remarks = []
        if len(self.states) > _SHOWN_ROWS:
            remarks.append(f"{self.states['ok'].sum():,} of {len(self.states):,} states pass.")
            if len(names := self.diverged["name"]):
                first = "; ".join(map(_printable, names[:3]))
                remarks[0] += f" {len(names):,} diverge, first {first}. They are in .diverged."
        if any((table["method"] != "pandapower").any() for table in (self.states, self.outages) if "method" in table):
            remarks.append(self.checked)
        return [*remarks, *self.notes]

    def _headline(self) -> str:
        scope = _counted(len(self.states), "state")
        if len(self.outages):
            scope += f" and {_counted(len(self.outages), 'outage')}"
            if corrected := int((self.outages["corrected"] & self.outages["ok"]).sum()):
                scope += f" ({corrected} with corrective action)"
        if self.ok:
            return f"AC check passed: {scope}"
        return f"AC check FAILED: {_counted(len(self.violations), 'violation')} in {scope}"

    def _tables(self) -> list[tuple[list[dict[str, str]], str]]:
        """The rows to show of each table, and a line on those left out."""
        states = self.states
        if len(states) > _SHOWN_ROWS:
            states = states.sort_values(["ok", "max_loading_percent"], ascending=[True, False], na_position="first")
        tables = []
        for name, table, row_of in (
            ("states", states, self._state_row),
            ("violations", self.violations, self._violation_row),
        ):
            if len(table):
                hidden = len(table) - _SHOWN_ROWS
                more = f"\n... and {hidden} more in .{name}" if hidden > 0 else ""
                tables.append(([row_of(row) for row in table.head(_SHOWN_ROWS).to_dict("records")], more))
        return tables

    def _state_row(self, state: dict[str, Any]) -> dict[str, str]:
        row = {
            **self._state_name(state),
            "result": "ok" if state["ok"] else "fails" if state["converged"] else "no solution",
            "loading %": _number(state["max_loading_percent"], 1),
            "min pu": _number(state["min_vm_pu"], 3),
            "max pu": _number(state["max_vm_pu"], 3),
            "DC losses MW": _number(state["dc_losses_mw"], 2),
            "AC losses MW": _number(state["ac_losses_mw"], 2),
        }
        if len(self.outages):
            row["outages failed"] = f"{state['outages_failed']} of {state['outages']}"
        return row

    def _violation_row(self, violation: dict[str, Any]) -> dict[str, str]:
        row = self._state_name(violation)
        if len(self.outages):
            lost = violation["outage_element"]
            row["outage"] = f"{lost} {violation['outage_index']}" if lost else "none"
        unit = violation["unit"]
        return row | {
            "violation": violation["kind"].replace("_", " "),
            "at": _printable(element_label(violation["element"], violation["index"], violation["name"])),
            "value": f"{_number(violation['value'], _DIGITS.get(unit, 0))} {unit}".strip(),
            "limit": f"{_number(violation['limit'], _DIGITS.get(unit, 0))} {unit}".strip(),
        }

    def _state_name(self, row: dict[str, Any]) -> dict[str, str]:
        if len(self.states) == 1:
            return {}
        same = (self.states["stage"] == row["stage"]) & (self.states["scenario"] == row["scenario"])
        return {"state": _printable(self.states.loc[same, "name"].iloc[0])}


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
    widths = {column: max(len(column), *(len(row[column]) for row in rows)) for column in rows[0]}
    lines = []
    for row in [{column: column for column in widths}, *rows]:
        cells = (f"{row[column]:{'>' if column in _RIGHT_ALIGNED else '<'}{width}}" for column, width in widths.items())
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines)


def _printable(text: str) -> str:
    """Names are the user's text, and must not steer a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def _number(value: float, digits: int) -> str:
    return f"{value:.{digits}f}" if math.isfinite(value) else "-"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _plain(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value
