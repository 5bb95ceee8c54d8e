"""Where buses are, and how long lines are."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ..model.problem.grid import Floats, Mask
from ..tables.columns import numbers, texts

TYPICAL_OHM_PER_KM = 0.35  # the reactance of an overhead line hardly depends on its voltage
_EARTH_RADIUS_KM = 6371.0
_PLAUSIBLE_DETOUR = (0.5, 3.0)  # a line's length over the distance between its ends


def bus_coordinates(net: pp.pandapowerNet) -> Floats:
    """x and y of each row of `net.bus`, or NaN. Buses that all lie on one point have no coordinates."""
    xy = np.array([_point(geo) for geo in texts(net.bus, "geo")]).reshape(-1, 2)
    xy[~np.isfinite(xy).all(axis=1)] = np.nan
    placed = xy[~np.isnan(xy[:, 0])]
    return xy if len(placed) and np.ptp(placed, axis=0).any() else np.full_like(xy, np.nan)


def line_lengths_km(lines: pd.DataFrame) -> tuple[Floats, Mask]:
    """Each line's length, and whether it is an estimate.

    Per-unit data have no lengths, so converters give each line 1 km. Its reactance then says more.
    """
    length, x_ohm_per_km = numbers(lines, "length_km"), np.abs(numbers(lines, "x_ohm_per_km"))
    suspect = (length == 1) & (texts(lines, "std_type") == "")
    placeholder = suspect & ((x_ohm_per_km > 1) | (suspect.sum() > max(len(lines) / 2, 2)))
    estimate = np.maximum(np.round(x_ohm_per_km / TYPICAL_OHM_PER_KM, 1), 1.0)
    return np.where(placeholder, estimate, length), placeholder


def is_geographic(net: pp.pandapowerNet, xy: Floats) -> bool:
    """Whether x and y are longitude and latitude: they must be in range, and fit the lengths of the lines."""
    if np.isnan(xy).all() or (np.abs(xy) > (360, 90)).any():
        return False
    detour = km_per_unit(net, on_the_globe(xy))
    return bool(np.isnan(detour) or _PLAUSIBLE_DETOUR[0] <= detour <= _PLAUSIBLE_DETOUR[1])


def on_the_globe(xy: Floats) -> Floats:
    """Points in space, in km. Over the length of a line, the chord is as long as the arc."""
    longitude, latitude = np.radians(xy.T)
    around = np.cos(latitude)
    return _EARTH_RADIUS_KM * np.c_[around * np.cos(longitude), around * np.sin(longitude), np.sin(latitude)]


def km_per_unit(net: pp.pandapowerNet, points: Floats) -> float:
    """The median of the lines' length over the distance between their ends; NaN if no line tells."""
    start, end = (points[net.bus.index.get_indexer(net.line[column])] for column in ("from_bus", "to_bus"))
    distance, length = np.linalg.norm(start - end, axis=1), line_lengths_km(net.line)[0]
    known = (distance > 0) & (length > 0)
    return float(np.median(length[known] / distance[known])) if known.any() else np.nan


def _point(geo: Any) -> tuple[float, float]:
    try:
        x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
        return float(x), float(y)
    except (ValueError, TypeError, KeyError, IndexError):
        return np.nan, np.nan
