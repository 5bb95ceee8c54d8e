"""Which series of which elements a column holds."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pp_tnep.options import PROFILE_TABLES
from pp_tnep.tables.columns import Findings, listing, numbers

from ..sheets.cells import quoted
from .elements import GROUP_KEYS, OWN_KEYS, Elements, Match, is_number
from .tables import RawTable

AVAILABLE = "available_mw"
"""What units can give at most, by name: `sgen_mw` of a static generator, and `gen_max_mw` of a generator."""

FIELDS: dict[str, str] = {**PROFILE_TABLES, AVAILABLE: "sgen", "hours": ""}
"""With the table of the net that each one's columns refer to."""

# A unit's name may stand in a table of the other kind of generator.
_SIBLINGS = {
    **dict.fromkeys((AVAILABLE, "sgen_mw", "sgen_scale"), "gen_max_mw"),
    **dict.fromkeys(("gen_mw", "gen_max_mw"), "sgen_mw"),
    **{"gen_min_mw": "sgen_min_mw", "sgen_min_mw": "gen_min_mw", "gen_scale": "sgen_scale"},
}
_IN_MW = [field for field, table in FIELDS.items() if field == f"{table}_mw"]
_ALIASES = {
    **{field.replace("_", ""): field for field in FIELDS},
    **{FIELDS[field] + end: field for field in _IN_MW for end in ("", "s", "p", "pmw")},
    **dict.fromkeys(("loadq", "loadqmvar"), "load_mvar"),
    **dict.fromkeys(("duration", "weight"), "hours"),
}
_WEATHER = re.compile(r"(?<![a-z])(?:wind|solar|(?:rt)?pv|hydro|renewables?|availab[a-z]+)(?![a-z])")
_WHOLE = re.compile(r"(?:|total|sum|summe|gesamt|system|all|demand|value)(?:[ _]?(?:load|demand|mw))?", re.IGNORECASE)
_POWERS = {"w": 1e-6, "kw": 1e-3, "mw": 1.0, "gw": 1e3}
_UNITS = {"mw": _POWERS, "mvar": {"kvar": 1e-3, "mvar": 1.0}, "scale": {"pu": 1.0, "%": 0.01}, "hours": {"h": 1.0}}
_UNIT = re.compile(r"(.*?)\s*[(\[]\s*(p\.?u\.?|[kmg]?w|[kmg]wh|[km]va|[km]var|%|h)\s*[)\]]", re.IGNORECASE | re.DOTALL)
_MOST_NAMED = 20


class Target(NamedTuple):
    """Without an `element`, the series holds for the whole table. `factor` is for the unit and the element's share."""

    field: str
    element: int | None
    factor: float = 1.0
    is_implied: bool = False  # it gives way to a column of its own

    def __str__(self) -> str:
        return self.field if self.element is None else f"{self.field} of {FIELDS[self.field]} {self.element}"


class _Header(NamedTuple):
    field: str
    label: str
    unit: str
    is_prefixed: bool  # by the field, as in "load 3"


def field_named(text: str) -> str | None:
    """The field that the name of a file or sheet stands for, such as "Load (MW)" or "sgen.p_mw"."""
    return _ALIASES.get(re.sub(r"[\W_]+", "", text.lower()))


class Matcher:
    """Reads headers against one net. `key` is the user's word on how they name elements."""

    def __init__(self, net: Any, key: str | None) -> None:
        self.elements = {name: Elements(net, name) for name in {*PROFILE_TABLES.values(), "ext_grid"}}
        self._key = key

    def is_series(self, header: str) -> bool:
        text = _without_unit(header)[0]
        return bool(field_named(text) or any(each.find(text, "name") for each in self.elements.values()))

    def may_name(self, header: str) -> bool:
        text, unit = _without_unit(header)
        is_known = any(each.knows(text) for each in self.elements.values())
        return bool(is_known or unit or re.search(r"\d", text) or self._split(header, None).field)

    def gives_hours(self, header: str) -> bool:
        return self._split(header, None).field == "hours"

    def fit(self, headers: Sequence[str], field: str | None) -> bool:
        """Whether all of them could be elements."""
        tables = [FIELDS[field]] if field and FIELDS[field] else [FIELDS[own] for own in _IN_MW]
        keys = (*OWN_KEYS, *GROUP_KEYS) if field else ("name",)
        return any(all(self.elements[name].find(text, key) for text in headers) for name in tables for key in keys)

    def targets(
        self, table: RawTable, field: str | None, values: dict[int, np.ndarray], findings: Findings
    ) -> tuple[dict[int, list[Target]], list[str]]:
        """By position, what each column of `values` goes to, and the same in words."""
        field = field or self._field_of_units(table, list(values))
        by_field: dict[str, dict[int, _Header]] = defaultdict(dict)
        for position in values:
            header = self._split(table.headers[position], field)
            by_field[header.field][position] = header
        found, faults, words = dict[int, list[Target]](), dict[str, int](), Counter[str]()
        for meant, headers in by_field.items():
            units = _UNITS.get(meant.rpartition("_")[2], {})
            matches = self._matches(table, meant, headers, values, is_alone=len(values) == 1)
            for position, (own, match) in matches.items():
                unit, fault = headers[position].unit, match.fault
                if meant and unit and unit not in units:
                    fault = f"{meant} is not given in {unit}, but in {' or '.join(units)}"
                shares = {} if fault else self._shares(meant, own, match)
                if isinstance(shares, str) or fault:
                    faults.setdefault(fault or str(shares), position)
                    continue
                found[position] = [Target(own, index, share * units.get(unit, 1.0)) for index, share in shares.items()]
                if own == "gen_max_mw" and meant != own:  # as a static generator would, it runs at what it has
                    found[position] += [each._replace(field="gen_mw", is_implied=True) for each in found[position]]
                words[_in_words(own, match.key)] += 1
                table.is_plain &= match.key in ("name", "") or headers[position].is_prefixed or self._key is not None
        for fault, position in list(faults.items())[:_MOST_NAMED]:
            findings.add(table.place, None, table.headers[position] or None, fault)
        if len(faults) > _MOST_NAMED:
            findings.add(table.place, None, None, f"{len(faults) - _MOST_NAMED:,} more columns are not understood")
        self._note_idle(table, [target for targets in found.values() for target in targets])
        return found, [f"{count:,} column{'s' * (count > 1)} for {text}" for text, count in words.items()]

    def _field_of_units(self, table: RawTable, positions: list[int]) -> str | None:
        """Names of units alone give what those have available, if some are static or the table is of the weather."""
        names = [_without_unit(table.headers[position])[0] for position in positions]
        owners = [{name for name, each in self.elements.items() if each.find(text, "name")} for text in names]
        if not all(owner in ({"gen"}, {"sgen"}) for owner in owners) or {"gen"} not in owners:
            return None
        if {"sgen"} in owners or _WEATHER.search(table.title.lower()):
            return AVAILABLE
        table.notes.append(f"took the values for set points, which redispatch may exceed; {AVAILABLE} is a limit")
        return None

    def _split(self, header: str, field: str | None) -> _Header:
        """The field is "" where nothing gives it."""
        text, unit = _without_unit(header)
        tables = [FIELDS[own] for own in (field, _SIBLINGS.get(field)) if own and FIELDS[own]] if field else []
        if field and tables and (self.elements[tables[0]].knows(text) or self.elements[tables[-1]].find(text, "name")):
            return _Header(field, text, unit, False)
        owners = [own for own in _IN_MW if self.elements[FIELDS[own]].find(text, "name")]
        if field is None and len(owners) == 1:
            return _Header(owners[0], text, unit, False)
        cuts = [len(text), *reversed([cut.start() for cut in re.finditer(r"[\W_]+|(?<=[a-z])(?=\d)", text[:30])])]
        for cut in cuts:
            if own := field_named(text[:cut]):
                # "load 3" in a table of load_scale is a factor.
                bare = field is not None and text[:cut].lower().removesuffix("s") == FIELDS[field]
                label = text[cut:].strip(" _.:/-[]")
                if label.lower() in _POWERS and not self.elements[FIELDS[own] or "load"].knows(label):
                    label, unit = "", label.lower()
                return _Header(field if field and bare else own, label, unit, True)
        return _Header(field or "", text, unit, False)

    def _matches(
        self, table: RawTable, field: str, headers: dict[int, _Header], values: dict[int, np.ndarray], is_alone: bool
    ) -> dict[int, tuple[str, Match]]:
        """With the field that each column goes to."""
        if not field:
            fault = "it is not clear what this holds: name the file or sheet like load_mw, or the column like load_mw 3"
            return {next(iter(headers)): ("", Match("", fault=fault))}
        if field == "hours":
            return dict.fromkeys(headers, (field, Match("")))
        elements, own = self.elements[FIELDS[field]], "sgen_mw" if field == AVAILABLE else field
        found, rest = {}, dict[bool, dict[int, str]]({True: {}, False: {}})
        for position, (_, label, _, is_prefixed) in headers.items():
            is_known, sibling = elements.knows(label), _SIBLINGS.get(field)
            is_sibling = sibling and self.elements[FIELDS[sibling]].find(label, "name")
            if field == AVAILABLE and bool(is_sibling) == bool(elements.find(label, "name")):
                found[position] = own, Match("", fault=self._not_one_unit(label, bool(is_sibling)))
            elif (
                sibling
                and is_sibling
                and not (elements.find(label, "name") if field == AVAILABLE else elements.own(label))
            ):
                found[position] = sibling, self.elements[FIELDS[sibling]].match({label: np.nan}, "name", [])[label]
            elif is_known or re.match(r"(?i)bus|node|area|region|zone", label):
                rest[is_prefixed][position] = label
            elif field.endswith("_scale") and (not label or (is_alone and not is_number(label))):
                found[position] = own, Match("")
            elif _WHOLE.fullmatch(label) and len(headers) == 1 and "bus" in elements.table:
                found[position] = own, Match("all", list(elements.table.index))
            elif _WHOLE.fullmatch(label) and _is_sum(values[position], [values[k] for k in headers if k != position]):
                table.notes.append(f"left out {quoted(table.headers[position])}, which is the sum of the other columns")
            elif label:
                rest[is_prefixed][position] = label
            else:
                fault = f"it names no {elements.name}: add its index or name to the header"
                found[position] = own, Match("", fault=fault)
        for is_prefixed, labels in rest.items():
            peaks = {label: _peak_mw(values[k], headers[k]) for k, label in labels.items()}
            key = "name" if field == AVAILABLE else self._key
            if is_prefixed and key not in OWN_KEYS and all(map(elements.own, peaks)):
                matches = elements.match_own(list(peaks), table.notes)
            else:
                matches = elements.match(peaks, key, table.notes)
            found |= {position: (own, matches[label]) for position, label in labels.items()}
        return dict(sorted(found.items()))

    def _not_one_unit(self, label: str, is_both: bool) -> str:
        if is_both:
            return f"a gen and an sgen are both named {quoted(label)}: rename one, or give gen_max_mw and sgen_mw apart"
        if self.elements["ext_grid"].find(label, "name"):
            return f"{quoted(label)} is an ext_grid, which takes no time series: make it a gen with slack=True"
        return f"the net has no gen or sgen with the name {quoted(label)}"

    def _shares(self, meant: str, field: str, match: Match) -> dict[Any, float] | str:
        """By element, what it gets of the column; or else why the column cannot be shared."""
        if not match.key:
            return {None: 1.0}
        elements = self.elements[FIELDS[field]]
        if meant == "sgen_scale" and field == "gen_max_mw":
            return elements.size_mw("p_mw")[match.indices].to_dict()
        if match.key in OWN_KEYS or field.endswith("_scale"):
            return dict.fromkeys(match.indices, 1.0)
        members = elements.table.loc[match.indices][elements.live[match.indices]]
        # The net's `scaling` multiplies a set point, and what is drawn must add up to the column.
        scaling = numbers(members, "scaling", 1) if field in (*_IN_MW, "load_mvar") else np.ones(len(members))
        for column in ("q_mvar",) * (field == "load_mvar") + ("p_mw",):
            size = elements.size_mw(column)[members.index] if len(members) > 1 else np.ones(len(members))
            if abs(total := float(np.dot(size, scaling))) > 0.5 * float(np.dot(np.abs(size), scaling)):
                return dict(zip(members.index, size / total, strict=True))
        cause = "their sizes are 0 or cancel out" if len(members) else "none is in service"
        return f"it cannot be shared among the {elements.name}s {listing(match.indices)}, as {cause}"

    def _note_idle(self, table: RawTable, targets: list[Target]) -> None:
        for name in dict.fromkeys(FIELDS[target.field] for target in targets if target.element is not None):
            live = self.elements[name].live
            named = live.index.isin([target.element for target in targets if FIELDS[target.field] == name])
            if len(idle := live.index[named & ~live]):
                table.notes.append(f"{name} {listing(idle)}: out of service, so the series has no effect")


def _without_unit(header: str) -> tuple[str, str]:
    parts = _UNIT.fullmatch(header[:300])
    return (parts[1], parts[2].lower().replace(".", "")) if parts else (header, "")


def _peak_mw(values: np.ndarray, header: _Header) -> float:
    return float(np.fmax.reduce(values)) * _POWERS.get(header.unit, 1) if header.field.endswith("_mw") else np.nan


def _is_sum(total: np.ndarray, parts: list[np.ndarray]) -> bool:
    return bool(parts) and np.allclose(total, np.sum(parts, axis=0), rtol=2e-3, equal_nan=True)


def _in_words(field: str, key: str) -> str:
    name = FIELDS[field]
    if key in OWN_KEYS:
        return f"{field} by {name} {key}"
    if not key:
        return f"{field} of every {name}" if name else field
    whose = "of the whole net" if key == "all" else f"by {key.replace('_', ' ')}"
    return f"{field} {whose}" + f", shared among the {name}s by size" * (not field.endswith("_scale"))
