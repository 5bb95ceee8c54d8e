"""The records of a UCTE-DEF file, checked column by column, since a field that slips is read as another number."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_tnep.errors import InputError, Problem

from ...matpower.layout import LineProblem

_MOST_NAMED = 20
_ORDER = ("N", "L", "T", "R")

# Each number's first and last column, from 1.
_FIELDS: dict[str, dict[str, tuple[int, int]]] = {
    "N": {
        "status": (23, 23),
        "type": (25, 25),
        "voltage": (27, 32),
        "active load": (34, 40),
        "reactive load": (42, 48),
        "active generation": (50, 56),
        "reactive generation": (58, 64),
        "least active generation": (66, 72),
        "most active generation": (74, 80),
        "least reactive generation": (82, 88),
        "most reactive generation": (90, 96),
    },
    "L": {
        "status": (21, 21),
        "resistance": (23, 28),
        "reactance": (30, 35),
        "susceptance": (37, 44),
        "current limit": (46, 51),
    },
    "T": {
        "status": (21, 21),
        "rated voltage 1": (23, 27),
        "rated voltage 2": (29, 33),
        "nominal power": (35, 39),
        "resistance": (41, 46),
        "reactance": (48, 53),
        "susceptance": (55, 62),
        "conductance": (64, 69),
        "current limit": (71, 76),
    },
    "R": {
        "voltage step": (21, 25),
        "voltage taps": (27, 28),
        "voltage tap": (30, 32),
        "voltage target": (34, 38),
        "angle step": (40, 44),
        "angle": (46, 50),
        "angle taps": (52, 53),
        "angle tap": (55, 57),
        "power target": (59, 63),
    },
    "TT": {},
    "E": {},
}
_REQUIRED = ("reactance", "rated voltage 1", "rated voltage 2")
_ZERO_IF_BLANK = ("status", "type", "resistance", "susceptance", "conductance", "active load", "reactive load")
_WHOLE = ("status", "type", "current limit", "voltage taps", "voltage tap", "angle taps", "angle tap")
_CODES = {
    ("N", "status"): (0, 1),
    ("N", "type"): (0, 1, 2, 3),
    ("L", "status"): (0, 1, 2, 7, 8, 9),
    ("T", "status"): (0, 1, 8, 9),
}
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d)?")


@dataclass(frozen=True, eq=False)
class Records:
    """`tables` go by block, and by the code of the node or the element. `text` is the file in the strict form."""

    tables: dict[str, pd.DataFrame]
    text: str


def parse_ucte(text: str, source: str) -> Records:
    rows: dict[str, list[dict[str, Any]]] = {block: [] for block in _FIELDS}
    problems: list[Problem] = []
    block, country = "", ""
    for number, line in enumerate(text.split("\n"), 1):
        if mark := re.match(r"\s*##\s*(TT|[A-Z])(.*)", line.upper()):
            block, country = ("N", mark[2].strip()) if mark[1] == "Z" else (mark[1], country)
            if block not in (*_FIELDS, "C"):
                problems.append(LineProblem(source, number, None, f"##{block} is no block of UCTE-DEF"))
        elif line.strip() and block in _FIELDS:
            row, faults = _record(block, line.rstrip())
            if faults and not (by_bytes := _record(block, line.rstrip().encode().decode("latin-1")))[1]:
                row, faults = by_bytes  # its columns were counted in bytes of UTF-8
            rows[block].append(row | {"line": number, "country": country})
            problems += [LineProblem(source, number, None, f"##{block}: {fault}") for fault in faults[:1]]
    if not rows["N"]:
        raise InputError(f"{source} has no nodes under ##N")
    tables = {
        block: pd.DataFrame(own, columns=["code", "line", "country", "text", *_FIELDS[block]])
        .astype(dict.fromkeys(_FIELDS[block], float) | {"code": object})
        .set_index("code")
        for block, own in rows.items()
    }
    if problems := problems or _check_references(tables, source):
        raise InputError(problems[:_MOST_NAMED])
    lines = ["##C 2007.05.01", "##N"]
    for country, nodes in tables["N"].groupby("country", sort=False):
        lines += [f"##Z{country or 'XX'}", *nodes["text"]]
    for block in _ORDER[1:]:
        lines += [f"##{block}", *tables[block]["text"]]
    return Records(tables, "\n".join([*lines, ""]))


def _record(block: str, line: str) -> tuple[dict[str, Any], list[str]]:
    row: dict[str, Any] = {"code": line[:8].ljust(8) if block == "N" else line[:19].ljust(19)}
    faults = ["a tab hides the columns; write blanks"] * ("\t" in line)
    if block == "N" and not row["code"][6].isdigit():
        faults.append(f"the seventh character of the node {row['code']!r} must be a digit, for its voltage level")
    for name, (first, last) in _FIELDS[block].items():
        line = line.ljust(last + 1)
        cell, place = line[first - 1 : last].strip(), f"the {name} in columns {first} to {last}"
        if line[first - 2] != " " or line[last] != " " or (cell and not _NUMBER.fullmatch(cell)):
            faults.append(f"{place} is no number that fits there: {line[first - 2 : last + 1]!r}")
            continue
        if not cell and name in _REQUIRED and not (name == "reactance" and row.get("status") in (2, 7)):
            faults.append(f"{place} is missing")
        row[name] = value = float(cell) if cell else 0.0 if name in (*_ZERO_IF_BLANK, "reactance") else np.nan
        if value not in (codes := _CODES.get((block, name), (value,))) and not np.isnan(value):
            faults.append(f"{place} is {cell}, not one of {', '.join(map(str, codes))}")
        if not np.isnan(value) and (name in _WHOLE or not cell):
            line = line[: first - 1] + str(round(value)).rjust(last - first + 1) + line[last:]
    if block == "R":
        for kind in ("voltage", "angle"):
            step, taps, tap = (row.get(f"{kind} {name}", np.nan) for name in ("step", "taps", "tap"))
            if abs(tap) > 0 and not (np.isfinite(step) and taps >= abs(tap)):
                faults.append(f"the {kind} tap {tap:g} needs a step, and at least as many taps")
        if abs(row.get("angle tap", 0)) > 0 and np.isnan(row.get("angle", 0)):
            faults.append("the angle in columns 46 to 50 is missing")
        line = line[:64] + line[64:68].upper()
    return row | {"text": line.rstrip()}, faults


def _check_references(tables: dict[str, pd.DataFrame], source: str) -> list[Problem]:
    problems: list[Problem] = []

    def refuse(block: str, which: Any, message: str, start: int = 0, end: int = 19) -> None:
        for code, number in tables[block]["line"][which].items():
            problems.append(LineProblem(source, number, None, f"##{block} {message.format(code[start:end])}"))

    for block in _ORDER:
        refuse(block, tables[block].index.duplicated(), "has {} twice")
    for block in "LT":
        for start in (0, 9):
            known = tables[block].index.str[start : start + 8].isin(tables["N"].index)
            refuse(block, ~known, "names the node {}, which is not under ##N", start, start + 8)
    refuse("T", tables["T"].index.isin(tables["L"].index), "has {}, which is also under ##L")
    refuse("R", ~tables["R"].index.isin(tables["T"].index), "names the transformer {}, which is not under ##T")
    return problems
