"""The buses that a sheet names, by index or by name."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable
from typing import Any, Literal

import pandas as pd

from .cells import as_text, clean, fold, quoted

BusKey = Literal["index", "name"]
_SUGGESTIONS = 10  # each costs a pass over all names


class BusFinder:
    def __init__(self, bus: pd.DataFrame) -> None:
        self.names = bus["name"]
        self._indices = set(bus.index)
        self._exact: dict[str, list[int]] = {}
        self._folded: dict[str, list[int]] = {}
        for index, name in bus["name"].dropna().items():
            self._exact.setdefault(clean(as_text(name)), []).append(index)
            self._folded.setdefault(fold(as_text(name)), []).append(index)
        self._kv = bus["vn_kv"]
        self._suggestions_left = _SUGGESTIONS

    def by_index(self, cell: Any) -> list[int]:
        # "1.000" is left alone: it may be bus 1 or bus 1000.
        whole = re.fullmatch(r"'?(-?\d{1,18})(?:[.,]00?)?", as_text(cell))
        return [int(whole[1])] if whole and int(whole[1]) in self._indices else []

    def by_name(self, cell: Any) -> list[int]:
        text = as_text(cell)
        return self._exact.get(text) or self._folded.get(fold(text)) or self._by_long_name(fold(text[:200]))

    def _by_long_name(self, text: str) -> list[int]:
        """As PSS/E prints a bus: in quotes, with its voltage after the name, and perhaps its number before it."""
        text = " ".join(re.sub(r"""['"\[\]()]""", " ", text).split())
        number, _, rest = text.partition(" ")
        return self._named(text) or [bus for bus in self.by_index(number) if bus in self._named(rest)]

    def _named(self, text: str) -> list[int]:
        if text in self._folded or not (parts := re.fullmatch(r"(.+?) ?(\d+(?:[.,]\d*)?) ?(?:kv)?", text)):
            return self._folded.get(text, [])
        kv = float(parts[2].replace(",", "."))
        return [bus for bus in self._folded.get(parts[1], []) if abs(self._kv[bus] - kv) <= 1e-3 * kv]

    def matches(self, cell: Any, key: BusKey | None = None) -> list[int]:
        if key is None:
            return self.by_index(cell) or self.by_name(cell)
        return self.by_index(cell) if key == "index" else self.by_name(cell)

    def conflict(self, cells: Iterable[Any]) -> str | None:
        """Describe a cell that is the index of one bus and the name of another."""
        for cell in cells:
            if (indexed := self.by_index(cell)) and (named := self.by_name(cell)) and indexed[0] not in named:
                return f"{quoted(cell)} is the index of one bus and the name of another (index {named[0]})"
        return None

    def why_not(self, cell: Any, key: BusKey | None) -> str:
        """Say why a cell does not stand for exactly one bus."""
        if several := self.matches(cell, key):
            buses = ", ".join(map(str, several[:10]))
            return f"the buses {buses} are all named {quoted(cell)}: give the index instead, or add the voltage in kV"
        message = f"the net has no bus with the {key or 'index or name'} {quoted(cell)}"
        if key != "index" and self._suggestions_left and not as_text(cell).isdigit():
            self._suggestions_left -= 1
            if close := difflib.get_close_matches(as_text(cell)[:100], self._exact, n=1, cutoff=0.75):
                message += f"; did you mean {quoted(close[0])}?"
        return message

    def split(self, cell: Any) -> tuple[str, str] | None:
        """Return the two ends in a cell such as "3-5" or "North - South", if only one cut gives two buses."""
        text = as_text(cell)[:200].strip("()")
        cuts = [
            (text[: cut.start()].strip(), text[cut.end() :].strip())
            for cut in re.finditer("->|[-\u2013\u2014\u2192/,]| to ", text)
        ]
        good = [ends for ends in cuts if all(map(self.matches, ends))] or cuts
        return good[0] if len(good) == 1 else None
