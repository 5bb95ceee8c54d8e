"""Splits the text of a RAW file into records."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NoReturn

import pandas as pd

from pp_tnep.errors import InputError

from ..matpower.layout import LineProblem
from .case import Case
from .layout import TITLES, VERSIONS, record_lines, sections

MAX_LINE = 2000

# Commas or blanks separate. A quotation ends only before a separator, since names such as O'NEIL are not escaped.
_FIELD = re.compile(r"""\s*+('.*?'(?=[\s,/]|$)|".*?"(?=[\s,/]|$)|/.*|[^\s,/]*+)\s*+,?""")
_HEADER = re.compile(r"(?:\s*+@![^\n]*+\n)*+\s*+[01](?:\s*+,|[ \t])[ \t]*+\d+\.?\d*(?:[eE]\+?\d+)?[ \t]*(?:[,/\n]|\d)")
_CASE_FIELDS = ["ic", "sbase", "rev", "xfrrat", "nxfrat", "basfrq"]
_BUS_FIELDS_IN_30 = 11
_BEGINS = {f"begin {title}": section for section, title in TITLES.items()}


def is_raw(text: str) -> bool:
    return bool(_HEADER.match(text))


def parse_raw(text: str, source: str) -> Case:
    lines = _Lines(text, source)
    header, comment = lines.take("the first line"), lines.comment
    if not header or header[0] not in ("0", "1", ""):
        lines.fail("this is not a RAW file, whose first line is like 0, 100.0, 33")
    tables = {"caseid": _frame([header], _CASE_FIELDS, [lines.number])}
    lines.skip_titles()
    if re.fullmatch(r"[A-Za-z]{2,}|0", "".join(lines.peek()[:1])):  # solver settings, from version 34
        while lines.take("the system-wide data") != ["0"]:
            pass
    version = _version(header, comment, lines)
    ahead = sections(version)
    while ahead:
        section = ahead.pop(0)
        if section == "sub":  # its records nest, and the buses are complete without them
            tables[section] = pd.DataFrame({"name": lines.peek()[1:2]})
            break
        if not lines.peek() and "transformer" not in (section, *ahead):
            break
        tables |= _section(lines, section, version)
        # Some programs leave out an empty section, but they name the next one.
        named = next((name for words, name in _BEGINS.items() if f"{words} data" in lines.comment.lower()), None)
        ahead = ahead[ahead.index(named) :] if named in ahead else ahead
    return Case(source, version, tables)


class _Lines:
    """The lines that hold data, as lists of fields. Text keeps its quotation marks."""

    def __init__(self, text: str, source: str) -> None:
        self._lines, self._source = text.split("\n"), source
        self._next: tuple[int, list[str], str] | None = None
        self.number, self.comment = 0, ""

    def skip_titles(self) -> None:
        self.number += 2

    def peek(self) -> list[str]:
        """Empty at the end of the file."""
        if self._next is None:
            self._next = len(self._lines), [], ""
            for number in range(self.number + 1, len(self._lines) + 1):
                fields, comment = self._split(number)
                if fields:
                    self._next = number, fields, comment
                    break
        return self._next[1]

    def take(self, what: str) -> list[str]:
        self.peek()
        assert self._next is not None
        (self.number, fields, self.comment), self._next = self._next, None
        if not fields:
            self.fail(f"the file ends in {what}; it may have been cut short")
        return fields

    def take_rest(self, count: int, what: str, numeric: bool) -> list[list[str]]:
        """A record's further lines. One of commas alone has the defaults, as has an empty one if the record needs it.

        If they are `numeric`, a quotation mark shows that the next record has begun.
        """
        found, number, filled = list[tuple[int, list[str]]](), self.number, list[tuple[int, list[str]]]()
        while len(filled) < count and (number := number + 1) <= len(self._lines):
            if (line := self._lines[number - 1].strip()).startswith("@!"):
                continue
            fields = self._split(number)[0]
            if fields in (["0"], ["Q"]) or (numeric and any(field[:1] in ("'", '"') for field in fields)):
                break
            found.append((number, fields))
            filled += found[-1:] * bool(fields or line.startswith(","))
        if len(filled) < count and number > len(self._lines):
            self.number = len(self._lines)
            self.fail(f"the file ends in {what}; it may have been cut short")
        if len(taken := filled if len(filled) == count else found[:count]) < count:
            self.fail(f"{what} needs {count + 1} lines, but has {len(found) + 1}")
        self.number = taken[-1][0] if taken else self.number
        return [fields for _, fields in taken]

    def _split(self, number: int) -> tuple[list[str], str]:
        """A line's fields, and its comment."""
        if len(line := self._lines[number - 1].strip()) > MAX_LINE and not line.startswith(("@!", "/")):
            self.number = number
            self.fail(f"it is longer than the limit of {MAX_LINE} characters")
        fields, comment = [] if line.startswith(("@!", "/")) else _FIELD.findall(line), ""
        while fields and (not fields[-1] or fields[-1][0] == "/"):
            comment += fields.pop()
        return fields, comment

    def fail(self, message: str) -> NoReturn:
        raise InputError([LineProblem(self._source, self.number, None, message)])


def _version(header: list[str], comment: str, lines: _Lines) -> int:
    """Up to version 30, only a comment names it."""
    stated = re.fullmatch(r"(\d{1,3})(?:\.\d*)?", "".join(header[2:3]))
    stated = stated or re.search(r"(?:PSS\S{0,6}E[- ]|RAW ?V?)(\d\d)\b", comment, re.IGNORECASE)
    if stated is None:
        return 30 if len(lines.peek()) == _BUS_FIELDS_IN_30 else 33
    if int(stated[1]) not in VERSIONS:
        lines.number = 1
        lines.fail(f"this is RAW version {stated[1]}; save it as one of the versions {VERSIONS[0]} to {VERSIONS[-1]}")
    return int(stated[1])


def _starts(lines: _Lines, section: str) -> Iterator[list[str]]:
    """The first line of each record. Q ends this section and all that follow."""
    while lines.peek() not in (["Q"], ["q"]):
        fields = lines.take(f"the {TITLES[section]} data")
        if fields[0] == "0" and (len(fields) == 1 or section != "gne"):
            return
        yield fields
    lines.comment = ""


def _section(lines: _Lines, section: str, version: int) -> dict[str, pd.DataFrame]:
    if section == "impcor":
        return {section: _corrections(lines, version)}
    layout, what = record_lines(section, version), f"a {TITLES[section]} record"
    records, numbers = [], []
    converters, converter_numbers = [], []
    for first in _starts(lines, section):
        numbers.append(lines.number)
        two_windings = section == "transformer" and re.fullmatch(r"0*|0\.0*", "".join(first[2:3]))
        record = _padded(first, layout[0])
        further = layout[1 : len(layout) - bool(two_windings)]
        for names, fields in zip(further, lines.take_rest(len(further), what, section == "transformer"), strict=True):
            record += _padded(fields, names)
        records.append(record)
        if section == "ntermdc":
            if not all(re.fullmatch(r"[0-9]{1,3}", count) for count in record[1:4]):
                lines.fail(f"{what} must count its converters, buses and links")
            for k in range(sum(map(int, record[1:4]))):
                fields = lines.take(what)
                if k < int(record[1]):
                    converters.append([first[0], *fields])
                    converter_numbers.append(lines.number)
    tables = {section: _frame(records, [name for names in layout for name in names], numbers)}
    if converters:
        tables["ntermdcconv"] = _frame(
            converters, ["name", *record_lines("ntermdcconv", version)[0]], converter_numbers
        )
    return tables


def _corrections(lines: _Lines, version: int) -> pd.DataFrame:
    """A row for each point. From version 34, the factors are complex and a table may go on over several lines."""
    width, points, numbers = 3 if version >= 34 else 2, [], list[int]()
    for table, *values in _starts(lines, "impcor"):
        number = lines.number
        while width == 3 and lines.peek() and len(lines.peek()) % 3 == 0:
            values += lines.take("an impedance correction table")
        points += [[table, *values[k : k + width]] for k in range(0, len(values), width)]
        numbers += [number] * (len(points) - len(numbers))
    return _frame(points, ["itable", "tap", "refact", "imfact"], numbers)


def _padded(fields: list[str], names: list[str]) -> list[str]:
    return fields[: len(names)] + [""] * (len(names) - len(fields))


def _frame(records: list[list[str]], names: list[str], numbers: list[int]) -> pd.DataFrame:
    return pd.DataFrame([_padded(record, names) for record in records], numbers, names, dtype=object)
