"""A plan for other programs: as a workbook or a text sheet, and as GeoJSON for a GIS."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import pandapower as pp
import pandas as pd

from pp_tnep.errors import InputError
from pp_tnep.tables.writing.saved import read_result

from ..files import FilePath
from ..sheets.writer import SHEET_SUFFIXES, write_tables
from .geojson import check_coordinates, write_geojson
from .tables import appraisal_table, built_table, marked_built, workbook_tables

if TYPE_CHECKING:
    from pp_tnep.analysis.operating_year import OperatingYear

__all__ = ["PLAN_SUFFIXES", "appraisal_table", "built_table", "check_coordinates", "write_plan"]

PLAN_SUFFIXES = (*SHEET_SUFFIXES, ".geojson")


def write_plan(
    expanded: pp.pandapowerNet,
    path: FilePath,
    *,
    operation: OperatingYear | None = None,
    appraisal: pd.DataFrame | None = None,
    whole_grid: bool = False,
) -> None:
    """Write a result of `plan` or `evaluate` in the format that the suffix names.

    `.xlsx` holds what is built, a summary and the other result tables; `.csv` and `.tsv` what is built; and
    `.geojson` a feature for each row of that, placed by `net.bus.geo`.

    Args:
        operation: what `operate` returned. A workbook gets its totals, congestion and mean prices, and so do the
            branches and buses of `whole_grid`.
        appraisal: what `appraise` returned, for a workbook.
        whole_grid: whether GeoJSON also holds every bus, and every branch with its highest loading.

    Raises:
        InputError: for another suffix, and for GeoJSON if no bus has coordinates.
    """
    expanded, suffix = read_result(expanded), Path(path).suffix.lower()
    if suffix not in PLAN_SUFFIXES:
        raise InputError(f"cannot write {path}: a plan's suffix is one of {', '.join(PLAN_SUFFIXES)}")
    if operation is not None:
        if not hasattr(type(operation), "check_is_of"):
            raise InputError(f"operation must be what operate returned, not a {type(operation).__name__}")
        operation.check_is_of(expanded)
    if appraisal is not None and not (isinstance(appraisal, pd.DataFrame) and "candidates" in appraisal):
        raise InputError("appraisal must be a table that appraise returned")
    if suffix == ".geojson":
        write_geojson(expanded, path, whole_grid, operation)
    elif suffix == ".xlsx":
        write_tables(workbook_tables(expanded, path, operation, appraisal), path)
    else:
        write_tables({"built": marked_built(expanded)}, path)
