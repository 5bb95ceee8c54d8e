"""A plan, and perhaps the whole grid, as features for a GIS."""

from __future__ import annotations

import json
import logging
from typing import TYPE_CHECKING, Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_tnep.atomic import atomic_write
from pp_tnep.candidates.geography import bus_coordinates, is_geographic
from pp_tnep.errors import InputError
from pp_tnep.model.problem.grid import Floats
from pp_tnep.tables.columns import flags, listing, numbers
from pp_tnep.tables.reading.grid.buses import STAR_POINT
from pp_tnep.tables.wording import Names

from ..files import FilePath
from .tables import marked_built

if TYPE_CHECKING:
    from pp_tnep.analysis.operating_year import OperatingYear

logger = logging.getLogger(__name__)

_OF_A_BRANCH = [
    *("element", "index", "side", "from_bus", "to_bus", "rating_mw"),
    *("loading_percent", "hours_overloaded", "n1_loading_percent"),
]


def check_coordinates(net: pp.pandapowerNet, path: FilePath) -> None:
    if np.isnan(bus_coordinates(net)).all():
        raise InputError(f"cannot write {path}: no bus has coordinates; give them in the column geo of the bus table")


def write_geojson(expanded: pp.pandapowerNet, path: FilePath, whole_grid: bool, year: OperatingYear | None) -> None:
    check_coordinates(expanded, path)
    xy, layers = bus_coordinates(expanded), {"built": marked_built(expanded)}
    if is_geographic(expanded, xy):
        xy[:, 0] = np.where(xy[:, 0] > 180, xy[:, 0] - 360, xy[:, 0])
    else:
        logger.warning(
            "%s: the coordinates are not longitude and latitude; tell the GIS which system they are in", path
        )
    if whole_grid:
        layers |= {"branch": _branches(expanded, year), "bus": _buses(expanded, year)}
    features, lost = [], set[int]()
    for layer, table in layers.items():
        start, end = (expanded.bus.index.get_indexer(buses) for buses in _ends(expanded, table))
        vn_kv = np.maximum(*(expanded.bus["vn_kv"].to_numpy(float)[rows] for rows in (start, end)))
        lost |= {int(expanded.bus.index[row]) for row in (*start, *end) if np.isnan(xy[row, 0])}
        text = table.assign(vn_kv=vn_kv, layer=layer).to_json(
            orient="records", double_precision=15, default_handler=str
        )
        features += [
            {"type": "Feature", "geometry": _geometry(xy[first].tolist(), xy[second].tolist()), "properties": own}
            for first, second, own in zip(start, end, json.loads(text), strict=True)
        ]
    if lost:
        logger.warning(
            "%s: buses %s have no coordinates, so what is there has no geometry", path, listing(sorted(lost))
        )
    with atomic_write(path) as draft:
        collection = {"type": "FeatureCollection", "features": features}
        draft.write_text(json.dumps(collection, allow_nan=False), encoding="utf-8")


def _ends(expanded: pp.pandapowerNet, table: pd.DataFrame) -> Floats:
    """The star point of a three-winding transformer lies at its high-voltage bus."""
    start = numbers(table, "from_bus", numbers(table, "bus"))
    ends = np.array([start, numbers(table, "to_bus", start)], np.int64)
    return np.where(ends == STAR_POINT, numbers(expanded.trafo3w.reindex(numbers(table, "index")), "hv_bus"), ends)


def _stage(expanded: pp.pandapowerNet, year: OperatingYear | None) -> int:
    return len(expanded.res_tnep_stage) - 1 if year is None else year.stage


def _branches(expanded: pp.pandapowerNet, year: OperatingYear | None) -> pd.DataFrame:
    """The first format has no loadings, but the flows of the states that load the grid most."""
    table = expanded.get("res_tnep_loading", expanded.res_tnep_flow)
    table = table[table["stage"] == _stage(expanded, year)].sort_values("loading_percent", ascending=False)
    table = table.drop_duplicates(["element", "index", "side"]).sort_index().filter(_OF_A_BRANCH)
    table.insert(0, "name", Names(expanded).elements(table))
    if year is not None:
        congestion = year.congestion[["element", "index", "hours", "rent"]].groupby(["element", "index"]).sum()
        mine = congestion.reindex(pd.MultiIndex.from_frame(table[["element", "index"]]), fill_value=0.0)
        rent = mine["rent"].to_numpy() if pd.notna(year.totals["congestion_rent"]) else np.nan
        table = table.assign(congested_hours=mine["hours"].to_numpy(), congestion_rent=rent)
    return table


def _buses(expanded: pp.pandapowerNet, year: OperatingYear | None) -> pd.DataFrame:
    index, names = expanded.bus.index[flags(expanded.bus, "in_service", True)], Names(expanded)
    price = _stored_mean_price(expanded) if year is None else year.mean_price_per_mwh
    columns = {"name": [names.bus(bus) for bus in index], "mean_price_per_mwh": price.reindex(index).to_numpy(float)}
    return pd.DataFrame({"bus": index, **columns})


def _stored_mean_price(expanded: pp.pandapowerNet) -> pd.Series:
    """Empty unless the result keeps every step, since those that it keeps of a long study are not typical."""
    stage = f"stage == {_stage(expanded, None)}"
    price = expanded.res_tnep_bus.query(stage).pivot(index="scenario", columns="bus", values="price_per_mwh")
    hours = numbers(expanded.res_tnep_state.query(stage), "hours")
    if len(price) < len(hours):
        return pd.Series(dtype=float)
    return price.mul(hours, axis=0).sum(min_count=1) / price.notna().mul(hours, axis=0).sum()


def _geometry(start: list[float], end: list[float]) -> dict[str, Any] | None:
    if np.isnan([start, end]).any():
        return None
    return (
        {"type": "Point", "coordinates": start} if start == end else {"type": "LineString", "coordinates": [start, end]}
    )
