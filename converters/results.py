"""A plan for other programs: as a workbook or a text sheet, and as GeoJSON for a GIS."""

from __future__ import annotations

import json
import logging
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_tnep.atomic import atomic_write
from pp_tnep.candidates.geography import bus_coordinates, is_geographic
from pp_tnep.errors import InputError
from pp_tnep.tables.columns import listing
from pp_tnep.tables.wording import Names
from pp_tnep.tables.writing.saved import read_result

from .files import FilePath
from .sheets.writer import SHEET_SUFFIXES, write_tables

logger = logging.getLogger(__name__)

PLAN_SUFFIXES = (*SHEET_SUFFIXES, ".geojson")
_INPUT_TABLES = ("input", "profile")
_MOST_SCHEDULE_CELLS, _EXCEL_COLUMNS = 1_000_000, 16_384


def write_plan(expanded: pp.pandapowerNet, path: FilePath) -> None:
    """Write a result of `plan` or `evaluate` in the format that the suffix names.

    `.xlsx` holds what is built, a summary and the other result tables; `.csv` and `.tsv` what is built; and
    `.geojson` a feature for each row of that, placed by `net.bus.geo`.

    Raises:
        InputError: for another suffix, and for GeoJSON if no bus has coordinates.
    """
    expanded, suffix = read_result(expanded), Path(path).suffix.lower()
    if suffix not in PLAN_SUFFIXES:
        raise InputError(f"cannot write {path}: a plan's suffix is one of {', '.join(PLAN_SUFFIXES)}")
    if suffix != ".geojson":
        tables = _result_tables(expanded)
        if suffix == ".xlsx" and "schedule" in tables and _is_unwieldy(tables["schedule"]):
            steps, columns = tables.pop("schedule").shape
            message = "%s leaves out res_tnep_schedule, which has %d rows of %d columns; a .json result holds it"
            logger.warning(message, path, steps, columns)
        write_tables(tables, path)
        return
    check_coordinates(expanded, path)
    collection = {"type": "FeatureCollection", "features": _features(expanded, path)}
    with atomic_write(path) as draft:
        draft.write_text(json.dumps(collection, allow_nan=False), encoding="utf-8")


def _is_unwieldy(schedule: pd.DataFrame) -> bool:
    return bool(schedule.size > _MOST_SCHEDULE_CELLS or len(schedule.columns) > _EXCEL_COLUMNS)


def check_coordinates(net: pp.pandapowerNet, path: FilePath) -> None:
    if np.isnan(bus_coordinates(net)).all():
        raise InputError(f"cannot write {path}: no bus has coordinates; give them in the column geo of the bus table")


def built_table(expanded: pp.pandapowerNet) -> pd.DataFrame:
    """Return `res_tnep_built` with the names of stages and buses, and then the shunts that were built."""
    built = expanded.res_tnep_built.copy()
    shunts = expanded.get("res_tnep_shunt")
    if shunts is not None and len(shunts):
        shunts = shunts.rename(columns={"bus": "from_bus", "steps": "circuits"}).assign(element="shunt")
        built = pd.concat([table for table in (built, shunts) if len(table)], ignore_index=True)
        built = built.reindex(columns=list(dict.fromkeys([*expanded.res_tnep_built, *shunts])))
        built["to_bus"] = built["to_bus"].astype("Int64")
    for column, names in (("stage", expanded.res_tnep_stage), ("from_bus", expanded.bus), ("to_bus", expanded.bus)):
        built.insert(built.columns.get_loc(column) + 1, f"{column}_name", built[column].map(names["name"]))
    return built


def _marked(expanded: pp.pandapowerNet) -> pd.DataFrame:
    """A file that holds this table alone must still say that the plan fails."""
    built = built_table(expanded)
    return built.assign(secure=False) if expanded.res_tnep["status"] == "infeasible" else built


def _result_tables(expanded: pp.pandapowerNet) -> dict[str, pd.DataFrame]:
    entries = {**expanded.res_tnep, **expanded.res_tnep["options"]}
    del entries["options"]
    values = [json.dumps(value) if isinstance(value, dict | list) else value for value in entries.values()]
    tables = {"built": _marked(expanded), "summary": pd.DataFrame({"key": list(entries), "value": values})}
    for key, table in expanded.items():
        name = key.removeprefix("res_tnep_")
        if name != key and name not in tables and not name.startswith(_INPUT_TABLES) and len(table):
            tables[name] = table.reset_index(names=name) if name in ("stage", "alternative") else table
    names = Names(expanded)
    for name in {"loading", "binding"} & set(tables):
        table = tables[name]
        for column, prefix in (("branch", ""), ("outage", "outage_")):
            pairs = zip(table[f"{prefix}element"].fillna(""), table[f"{prefix}index"], strict=True)
            table = table.assign(**{column: [element and names.element(element, index) for element, index in pairs]})
        tables[name] = table
    return tables


def _features(expanded: pp.pandapowerNet, path: FilePath) -> list[dict[str, Any]]:
    xy, built = bus_coordinates(expanded), _marked(expanded)
    if is_geographic(expanded, xy):
        xy[:, 0] = np.where(xy[:, 0] > 180, xy[:, 0] - 360, xy[:, 0])
    else:
        logger.warning(
            "%s: the coordinates are not longitude and latitude; tell the GIS which system they are in", path
        )
    ends = [built["from_bus"], built["to_bus"].fillna(built["from_bus"])]
    start, end = (expanded.bus.index.get_indexer(buses.astype(np.int64)) for buses in ends)
    built["vn_kv"] = np.maximum(*(expanded.bus["vn_kv"].to_numpy(float)[rows] for rows in (start, end)))
    if lost := sorted({int(expanded.bus.index[row]) for row in (*start, *end) if np.isnan(xy[row, 0])}):
        logger.warning("%s: buses %s have no coordinates, so what is built there has no geometry", path, listing(lost))
    properties = json.loads(built.to_json(orient="records", double_precision=15, default_handler=str))
    return [
        {"type": "Feature", "geometry": _geometry(xy[first].tolist(), xy[second].tolist()), "properties": own}
        for first, second, own in zip(start, end, properties, strict=True)
    ]


def _geometry(start: list[float], end: list[float]) -> dict[str, Any] | None:
    if np.isnan([start, end]).any():
        return None
    return (
        {"type": "Point", "coordinates": start} if start == end else {"type": "LineString", "coordinates": [start, end]}
    )
