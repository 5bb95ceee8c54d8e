"""Which series of which element a column holds."""

from __future__ import annotations

import dataclasses
import re
from collections import defaultdict
from typing import Any

import pandas as pd

from pp_tnep.options import PROFILE_TABLES
from pp_tnep.tables.columns import Findings, listing, nearest

from ..sheets.cells import as_text, fold, quoted
from .tables import RawTable

FIELDS: dict[str, str] = {**PROFILE_TABLES, "hours": ""}
"""With the table of the net that each one's columns refer to."""

_IN_MW = [field for field, table in FIELDS.items() if field == f"{table}_mw"]
_ALIASES = {
    **{field.replace("_", ""): field for field in FIELDS},
    **{FIELDS[field] + end: field for field in _IN_MW for end in ("", "s", "p", "pmw")},
    **dict.fromkeys(("loadq", "loadqmvar"), "load_mvar"),
    **dict.fromkeys(("duration", "weight"), "hours"),
}
_POWERS = {"w": 1e-6, "kw": 1e-3, "mw": 1.0, "gw": 1e3}
_UNITS = {"mw": _POWERS, "mvar": {"kvar": 1e-3, "mvar": 1.0}, "scale": {"pu": 1.0, "%": 0.01}, "hours": {"h": 1.0}}
_UNIT = re.compile(r"(.*?)\s*[(\[]\s*(p\.?u\.?|[kmg]?w|[kmg]wh|[km]va|[km]var|%|h)\s*[)\]]", re.IGNORECASE | re.DOTALL)
_MOST_NAMED = 20


@dataclasses.dataclass(frozen=True)
class Target:
    """Without an `element`, the series holds for the whole table. `factor` converts the header's unit."""

    field: str
    element: int | None
    factor: float = dataclasses.field(default=1.0, compare=False)

    def __str__(self) -> str:
        return self.field if self.element is None else f"{self.field} of {FIELDS[self.field]} {self.element}"


def field_named(text: str) -> str | None:
    """The field that the name of a file or sheet stands for, such as "Load (MW)" or "sgen.p_mw"."""
    return _ALIASES.get(re.sub(r"[\W_]+", "", text.lower()))


def targets(table: RawTable, field: str | None, net: Any, key: str | None, findings: Findings) -> dict[int, Target]:
    """By position, the columns that hold series. `field` is that of the whole table, if it has one."""
    elements = {name: _Elements(net.get(name, pd.DataFrame())) for name in set(PROFILE_TABLES.values())}
    headers = {position: _without_unit(table.headers[position]) for position in table.value_columns}
    wanted = {position: _split(text, field, elements) for position, (text, _) in headers.items()}
    keys = {
        name: key or own.key([label for meant, label in wanted.values() if FIELDS.get(meant) == name], table, findings)
        for name, own in elements.items()
    }
    found, faults = {}, list[tuple[str, str]]()
    for position, (meant, label) in wanted.items():
        unit, name = headers[position][1], FIELDS.get(meant, "")
        units = _UNITS.get(meant.rpartition("_")[2], {})
        matches = elements[name].find(label, keys[name]) if name and label else []
        whole = meant == "hours" or (meant.endswith("_scale") and (not label or (len(wanted) == 1 and _is_word(label))))
        if not meant:
            fault = "it is not clear what this holds: name the file or sheet like load_mw, or the column like load_mw 3"
        elif unit and unit not in units:
            fault = f"{meant} is not given in {unit}, but in {' or '.join(units)}"
        elif len(matches) == 1 or (whole and not matches):
            found[position] = Target(meant, matches[0] if matches else None, units.get(unit, 1.0))
            continue
        elif matches:
            fault = f"{name}s {listing(matches)} all have this name: give the index instead"
        elif not label:
            fault = f"it names no {name}: add its index or name to the header, or give a factor on all as {name}_scale"
        else:
            hint = nearest(label[:100], elements[name].names, 0.8) if _is_word(label) and len(faults) < 5 else ""
            fault = f"the net has no {name} with the {keys[name] or 'index or name'} {quoted(label)}{hint}"
        faults.append((table.headers[position], fault))
    for header, fault in faults[:_MOST_NAMED]:
        findings.add(table.place, None, header, fault)
    if len(faults) > _MOST_NAMED:
        findings.add(table.place, None, None, f"{len(faults) - _MOST_NAMED:,} more columns are not understood")
    return found


def _is_word(label: str) -> bool:
    return not re.fullmatch(r"[-+\d.,eE]+", label)


def _without_unit(header: str) -> tuple[str, str]:
    parts = _UNIT.fullmatch(header[:300])
    return (parts[1], parts[2].lower().replace(".", "")) if parts else (header, "")


def _split(text: str, field: str | None, elements: dict[str, _Elements]) -> tuple[str, str]:
    """A header's field, or "", and the element's label in it."""
    if field is not None and FIELDS[field] and elements[FIELDS[field]].find(text, None):
        return field, text
    if field is None and len(owners := [own for own in _IN_MW if elements[FIELDS[own]].find(text, "name")]) == 1:
        return owners[0], text
    cuts = [len(text), *reversed([cut.start() for cut in re.finditer(r"[\W_]+|(?<=[a-z])(?=\d)", text[:30])])]
    for cut in cuts:
        if own := field_named(text[:cut]):
            # "load 3" in a table of load_scale is a factor.
            bare = field is not None and text[:cut].lower().removesuffix("s") == FIELDS[field]
            return (field if field and bare else own), text[cut:].strip(" _.:/-[]")
    return field or "", text


class _Elements:
    def __init__(self, table: Any) -> None:
        self._indices = set(table.index)
        self.names: dict[str, list[int]] = defaultdict(list)
        self._folded: dict[str, list[int]] = defaultdict(list)
        for index, name in table.get("name", pd.Series()).dropna().items():
            self.names[as_text(name)].append(index)
            self._folded[fold(as_text(name))].append(index)

    def find(self, label: str, key: str | None) -> list[int]:
        whole = re.fullmatch(r"(\d{1,18})(?:[.,]0)?", label)
        if key != "name" and whole and int(whole[1]) in self._indices:
            return [int(whole[1])]
        return [] if key == "index" or not label else self.names.get(label) or self._folded.get(fold(label), [])

    def key(self, labels: list[str], table: RawTable, findings: Findings) -> str | None:
        """Decide between index and name where a label is one element's index and another's name."""
        both = ((label, self.find(label, "index"), self.find(label, "name")) for label in labels)
        clash = next((label for label, indexed, named in both if indexed and named and indexed[0] not in named), None)
        if clash is None:
            return None
        fitting = [key for key in ("index", "name") if all(self.find(label, key) for label in labels)]
        doubt = f"{quoted(clash)} is the index of one element and the name of another"
        if len(fitting) == 1:
            findings.warnings.append(f"{table.place}: {doubt}; took the {fitting[0]}, which alone fits all columns")
            return fitting[0]
        findings.add(table.place, None, None, f'{doubt}: say which is meant with elements="index" or "name"')
        return None
