"""Numbers as people write them, with either decimal mark and with thousands separators."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from .cells import Percent, quoted

_LONGEST_NUMBER = 80
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~"))}
_PARTS = re.compile(r"'?([-+]?)([^\d.,+-]*)([-+]?)([\d.,](?:[\d.,' ]*[\d.,])?(?:[eE][-+]?\d+)?)(\D*)", re.ASCII)
_INFINITE = {"inf", "infinity", "∞", "unlimited", "no limit", "ilimitado", "sem limite", "sin limite", "sin límite"}


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{thousands}' ])(?:\d{{3}}\1)*\d{{3}}"
    indian = r"[1-9]\d?(?:,\d\d)+,\d{3}|" if thousands == "," else ""
    return re.compile(rf"(?:(?:{indian}{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


@dataclass(frozen=True)
class Written:
    """A number in text: its value under each decimal mark that fits it, and the unit or currency beside it."""

    values: dict[str, float]
    unit: str = ""

    @property
    def ambiguous(self) -> bool:
        return len(set(self.values.values())) > 1


def parse(text: str) -> Written | None:
    """Return what "1.234,5", "$ 1,200" or "12 km" may mean, or None if the text is no number."""
    if text.isascii() and text.isdigit():
        return Written(dict.fromkeys(_GRAMMARS, float(text)))
    text = text if text.isascii() else text.translate(_LOOKALIKES).translate(_FULL_WIDTH)
    if text.lower().lstrip("+-") in _INFINITE:
        return Written(dict.fromkeys(_GRAMMARS, -math.inf if text.startswith("-") else math.inf))
    parts = _PARTS.fullmatch(text) if len(text) <= _LONGEST_NUMBER else None
    if parts is None:
        return None
    outer_sign, before, inner_sign, digits, after = parts.groups()
    if (outer_sign and inner_sign) or re.search(r"[-+()<>~?=#]", before + after):
        return None
    values = {
        mark: float(outer_sign + inner_sign + re.sub(rf"[^\deE+\-{mark}]", "", digits).replace(",", "."))
        for mark, grammar in _GRAMMARS.items()
        if grammar.fullmatch(digits)
    }
    return Written(values, (before + after).strip()) if values else None


def decimal_mark(numbers: Iterable[Written], separator: str | None) -> str | None:
    """Return the decimal mark that a file's numbers show, or None if they show neither or both."""
    shown: set[str] = set()
    dots = commas = False
    for number in numbers:
        if len(number.values) == 1:
            shown.update(number.values)
        elif number.ambiguous:
            has_dot = abs(number.values["."]) < abs(number.values[","])
            dots, commas = dots or has_dot, commas or not has_dot
    if not shown and separator == "," and dots and not commas:
        return "."  # where the comma is the decimal mark, programs separate by semicolons
    return shown.pop() if len(shown) == 1 else None


class Numbers:
    """A file's numbers, which share one decimal mark."""

    def __init__(self, texts: Iterable[str], decimal: str | None, separator: str | None) -> None:
        self._written = {text: parse(text) for text in texts}
        self._stated = decimal is not None
        self._decimal = decimal or decimal_mark(filter(None, self._written.values()), separator)

    def read(self, cell: Any) -> tuple[float, str]:
        """Return a cell's value and the unit written beside it, or raise a ValueError that says what is wrong."""
        if isinstance(cell, Percent):
            return cell.value, "%"
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            return float(str(cell)), ""  # float(int) overflows where text gives inf
        written = self._written.get(cell)
        if written is None:
            raise ValueError(f"{quoted(cell)} is not a number")
        if self._decimal in written.values:
            return written.values[self._decimal], written.unit
        if self._stated:
            raise ValueError(f"{quoted(cell)} is not a number with the decimal mark {self._decimal!r}")
        if written.ambiguous:
            low, high = sorted(written.values.values(), key=abs)
            raise ValueError(
                f"{quoted(cell)} may be {low:g} or {high:g}, and the other numbers do not settle it: "
                'give the decimal mark with decimal="." or "," (--decimal)'
            )
        return next(iter(written.values.values())), written.unit
