"""PSS/E's subsystem description files (.sub), as sets of a net's buses."""

from __future__ import annotations

import logging
from collections import defaultdict
from typing import NoReturn

import numpy as np

from pp_tnep.errors import InputError, Problem
from pp_tnep.tables.columns import listing, numbers

from ..files import MB, FilePath, read_text
from .equipment import Equipment, NotFound
from .statements import bare, statements, words

logger = logging.getLogger(__name__)

MAX_SUB_BYTES = 50 * MB

_COLUMNS = {"AREA": "area", "ZONE": "zone", "OWNER": "owner", "KV": "vn_kv", "BUS": ""}
_RANGES = {"AREAS": "AREA", "ZONES": "ZONE", "OWNERS": "OWNER", "KVRANGE": "KV", "BUSES": "BUS"}
_OPENS = ("SUBSYSTEM", "SYSTEM")
_SAME_KV = 1e-6


def select(equipment: Equipment, kind: str, low: str, high: str | None = None) -> set[int]:
    """The buses of an AREA, ZONE, OWNER, KV or BUS, or of a range of them."""
    bus, column = equipment.net.bus, _COLUMNS[kind]
    if not column and high is None:
        return {equipment.bus(bare(low))}
    values = numbers(bus, column) if column else bus.index.to_numpy(float)
    if np.isnan(values).all():
        raise NotFound(f"the net's buses have no numbers in a column {column!r}")
    try:
        first, last = sorted(float(bare(end)) for end in (low, high or low))
    except ValueError:
        raise NotFound(f"{kind} needs numbers, not {low} {high or ''}".strip()) from None
    return set(bus.index[(values >= first - _SAME_KV) & (values <= last + _SAME_KV)].tolist())


def read_subsystems(path: FilePath, equipment: Equipment) -> dict[str, set[int]]:
    """By name in capitals. Selections add up, except that within a JOIN a bus must meet one of each kind."""
    reader = _Reader(str(path), equipment)
    for number, text in statements(read_text(path, MAX_SUB_BYTES)):
        reader.number, rest = number, words(text)
        try:
            while rest:
                rest = reader.take(rest[0].upper(), rest[1:])
        except NotFound as error:
            reader.fail(str(error))
    if reader.name is not None:
        reader.fail(f"the subsystem {reader.name} has no END")
    for message, places in reader.doubts.items():
        logger.warning("%s: %s: %s", path, message, listing(places))
    return reader.found


class _Reader:
    def __init__(self, source: str, equipment: Equipment) -> None:
        self._source, self._equipment, self.number = source, equipment, 0
        self.found: dict[str, set[int]] = {}
        self.doubts: dict[str, list[str]] = defaultdict(list)
        self.name: str | None = None
        self._parts: dict[str, set[int]] = defaultdict(set)
        self._join: dict[str, set[int]] | None = None
        self._participating = False

    def take(self, keyword: str, rest: list[str]) -> list[str]:
        """Follow one keyword, and return the words that it leaves."""
        if self._participating or keyword == "PARTICIPATE":  # shares of a transfer, up to their own END
            self._participating = keyword != "END"
            return []
        if keyword == "END":
            self._close()
            return rest
        if keyword in _OPENS and rest:
            if self.name is None:
                self.name = bare(rest[0]).upper()
            elif (inner := self.found.get(bare(rest[0]).upper())) is not None:
                (self._parts if self._join is None else self._join)["SUBSYSTEM"] |= inner
            else:
                self.fail(f"the subsystem {self.name} has no END")
            return rest[1:]
        if self.name is not None and keyword == "JOIN":
            self._join = defaultdict(set)
            return rest if rest and rest[0].upper() in (*_COLUMNS, *_RANGES) else rest[1:]
        if skipped := keyword == "SKIP" and bool(rest):
            keyword, rest = rest[0].upper(), rest[1:]
        if self.name is None or keyword not in (*_COLUMNS, *_RANGES):
            self.doubts["not read, and left out"].append(f"line {self.number} {keyword!r:.40}")
            return []
        kind, count = _RANGES.get(keyword, keyword), 2 if keyword in _RANGES else 1
        if len(rest) < count:
            self.fail(f"{keyword} needs {count} value{'s' * (count > 1)}")
        target = self._parts if self._join is None or skipped else self._join
        try:
            target["SKIP" if skipped else kind] |= select(self._equipment, kind, *rest[:count])
        except NotFound as error:
            if keyword != "BUS":
                raise
            self.doubts["left out"].append(f"line {self.number} ({error})")  # one file serves many cases
        return rest[count:]

    def _close(self) -> None:
        if self._join is not None:
            self._parts["JOIN"] |= set.intersection(*self._join.values()) if self._join else set()
            self._join = None
        elif self.name is not None:
            skipped = self._parts.pop("SKIP", set())
            if "KV" in self._parts and len(self._parts) > 1:
                self.doubts["voltages outside a JOIN add buses, and do not narrow the rest"].append(self.name)
            self.found[self.name] = set[int]().union(*self._parts.values()) - skipped
            self.name, self._parts = None, defaultdict(set)

    def fail(self, message: str) -> NoReturn:
        raise InputError([Problem(f"{self._source}, line {self.number}", None, None, message)])
