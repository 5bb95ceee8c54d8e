"""A plan as RAW change records, which PSS/E adds to the case that it has open."""

from __future__ import annotations

import itertools
import string
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_tnep.errors import InputError
from pp_tnep.model.problem.grid import BASE_MVA
from pp_tnep.tables.columns import flags, listing, numbers, texts

from ..flat.branches import built_sections
from ..flat.left_out import named, rules_left_out
from ..flat.stars import RATINGS
from .layout import (
    CIRCUIT_COLUMN,
    ID_COLUMN,
    IDLE_BUS_COLUMN,
    RATING_UNITS_KEY,
    RECORD_COLUMN,
    TITLES,
    record_lines,
    sections,
)

_ENDS = {"line": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus"), "trafo3w": ("hv_bus", "mv_bus", "lv_bus")}
_MAX_BUS_NUMBER = 999_997
_SYMBOLS = string.digits + string.ascii_uppercase
_IDS = [*map(str, range(1, 100)), *map("".join, itertools.product(string.ascii_uppercase, _SYMBOLS))]

Record = dict[str, Any]


def change_text(expanded: pp.pandapowerNet, version: int) -> tuple[str, list[str]]:
    """The file, and warnings. A field that a record leaves out keeps its value, or has PSS/E's default."""
    built, warnings = built_sections(expanded), rules_left_out(expanded)
    for kind, table in (("plants", expanded.sgen), ("batteries", expanded.storage)):
        is_new = ~np.isnan(numbers(table, "tnep_candidate"))
        warnings += named(table, is_new, f"the new {kind} {{}} are not written: PSS/E needs their machines' data")
    if len(links := built["name"][built["element"] == "dcline"]):
        warnings.append(f"the HVDC links {listing(links)} are not written: PSS/E needs their converters' data")
    records = defaultdict(list)
    for section, record in (*_retired(expanded, version, warnings), *_circuits(expanded, built), *_shunts(expanded)):
        if wrong := [record[end] for end in ("ibus", "jbus") if not 0 < record.get(end, 1) <= _MAX_BUS_NUMBER]:
            raise InputError(
                f"bus {wrong[0]} cannot be written for PSS/E, whose buses count from 1 to {_MAX_BUS_NUMBER}"
            )
        records[section].append(record)
    caveat = "THIS PLAN IS NOT SECURE" if expanded.res_tnep["status"] == "infeasible" else ""
    units = expanded.get(RATING_UNITS_KEY, "0, 1")
    lines = [
        f"1, {expanded.sn_mva:g}, {version}, {units}, {expanded.f_hz:g}",
        "New circuits, planned by pp_tnep",
        caveat,
    ]
    titles = ["system-wide"] * (version >= 34) + [TITLES[section] for section in sections(version)]
    for title, following in itertools.pairwise([*titles, None]):
        section = next((name for name in records if TITLES[name] == title), "")
        lines += [line for record in records.get(section, ()) for line in _lines(section, record, version)]
        lines.append(f"0 / END OF {title} DATA{f', BEGIN {following} DATA' if following else ''}".upper())
    return "\n".join([*lines, "Q", ""]), warnings


def _lines(section: str, record: Record, version: int) -> Iterator[str]:
    for k, names in enumerate(record_lines(section, version)[: 5 if record.get("kbus") else 4]):
        cells = [record.get(name, "") for name in names]
        line = ",".join(f"{cell:.8g}" if isinstance(cell, float) else str(cell) for cell in cells).rstrip(",") or ","
        yield f"{line} / {record['note']}" if k == 0 else line


def _plain(text: Any) -> str:
    return "".join(mark if mark.isascii() and mark.isprintable() and mark not in "'\"" else " " for mark in str(text))[
        :60
    ]


def _free_id(taken: set[str], place: str) -> str:
    free = next((name for name in _IDS if name not in taken), None)
    if free is None:
        raise InputError(f"no circuit id is free at {place}")
    taken.add(free)
    return f"'{free:<2}'"


def _circuits(expanded: pp.pandapowerNet, built: pd.DataFrame) -> Iterator[tuple[str, Record]]:
    taken: dict[frozenset[int], set[str]] = defaultdict(set)
    for element, columns in _ENDS.items():
        table = expanded[element][np.isnan(numbers(expanded[element], "tnep_candidate"))]
        for circuit, count, *buses in zip(
            texts(table, CIRCUIT_COLUMN), numbers(table, "parallel", 1), *(table[end] for end in columns), strict=True
        ):
            for pair in map(frozenset, itertools.combinations(buses, 2)):
                if circuit:
                    taken[pair].add(str(circuit).strip().upper())
                for _ in range(0 if circuit else int(count)):  # a grid from another format counts from 1
                    _free_id(taken[pair], f"buses {listing(pair)}")
    rebase, stages = expanded.sn_mva / BASE_MVA, expanded.res_tnep_stage["name"]
    for row in built[built["element"] != "dcline"].to_dict("records"):
        ends = {"ibus": int(row["from_bus"]), "jbus": int(row["to_bus"])}
        circuit = _free_id(taken[frozenset(ends.values())], f"buses {listing(ends.values())}")
        note = _plain(row["name"]) + f", stage {_plain(stages[int(row['stage'])])}" * (len(stages) > 1)
        record = ends | {"ckt": circuit, "stat": 1, "note": note, "name": f"'{_plain(row['name'])[:12]}'"}
        fallback = row["outage_rating_mw"] if row["outage_rating_mw"] > 0 else row["rating_mw"]
        ratings = [row["rating_mw"], *(row[name] if row[name] > 0 else fallback for name in RATINGS[1:])]
        r, x, g, b = row["r_pu"] * rebase, row["x_pu"] * rebase, row["g_pu"] / rebase, row["b_pu"] / rebase
        rates = {f"rate{k}": float(np.nan_to_num(rating, posinf=0)) for k, rating in enumerate(ratings, 1)}
        if not row["is_trafo"]:
            yield "acline", record | rates | {"rpu": r, "xpu": x, "bpu": b, "gi": g / 2, "gj": g / 2}
            continue
        record |= {"kbus": 0, "cw": 1, "cz": 1, "cm": 1, "mag1": g, "mag2": b, "r1_2": r, "x1_2": x}
        record |= {
            "sbase1_2": float(expanded.sn_mva),
            "windv1": row["ratio"],
            "ang1": row["shift_degree"],
            "windv2": 1.0,
        }
        yield "transformer", record | {f"wdg1{name}": rating for name, rating in rates.items()}


def _retired(expanded: pp.pandapowerNet, version: int, warnings: list[str]) -> Iterator[tuple[str, Record]]:
    """The branches that built candidates replace, each in the section that the case has it in."""
    offers = expanded.get("tnep_candidate", pd.DataFrame())
    offers = offers[offers.index.isin(expanded.res_tnep_built["candidate"])]
    for element, usual in (("line", "acline"), ("trafo", "transformer")):
        table = expanded[element]
        table = table[table.index.isin(numbers(offers, f"replaces_{element}")) & ~flags(table, "in_service", True)]
        warnings += named(table, texts(table, RECORD_COLUMN) == "facts", "switch off the replaced FACTS devices {}")
        rows = zip(
            *(table[column] for column in _ENDS[element]),
            *(texts(table, column) for column in (CIRCUIT_COLUMN, RECORD_COLUMN, "tap_side")),
            numbers(table, IDLE_BUS_COLUMN, 0),
            numbers(table, "parallel", 1),
            strict=True,
        )
        for ibus, jbus, circuit, section, side, kbus, count in rows:
            ends = map(int, (jbus, ibus, kbus) if side == "lv" else (ibus, jbus, kbus))
            record = dict(zip(("ibus", "jbus", "kbus"), ends, strict=True)) | {"stat": 0, "note": "replaced"}
            for name in () if section == "facts" else [circuit] if circuit else range(1, int(count) + 1):
                yield section if section in sections(version) else usual, record | {"ckt": f"'{_plain(name):<2}'"}


def _shunts(expanded: pp.pandapowerNet) -> Iterator[tuple[str, Record]]:
    table, taken = expanded.shunt, defaultdict(set)
    for bus, name in zip(table["bus"], texts(table, ID_COLUMN), strict=True):
        taken[bus].add(str(name).upper())
    for row in table[~np.isnan(numbers(table, "tnep_shunt_candidate"))].to_dict("records"):
        size = row["step"] * (expanded.bus.at[row["bus"], "vn_kv"] / row["vn_kv"]) ** 2
        record = {"ibus": int(row["bus"]), "shntid": _free_id(taken[row["bus"]], f"bus {row['bus']}"), "stat": 1}
        yield "fixshunt", record | {"gl": row["p_mw"] * size, "bl": -row["q_mvar"] * size, "note": _plain(row["name"])}
