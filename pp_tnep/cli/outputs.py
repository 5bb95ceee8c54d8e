"""The files that the command writes, in the format that each one's suffix names."""

from __future__ import annotations

import json
import logging
from collections.abc import Sequence
from pathlib import Path

import pandapower as pp
import pandas as pd

from pp_tnep.converters.grids import GRID_SUFFIXES, write_grid
from pp_tnep.converters.pypsa.tables import import_pypsa
from pp_tnep.converters.sheets.writer import SHEET_SUFFIXES, write_candidates, write_tables

from ..atomic import check_writable
from ..errors import InputError
from .summary import built_table

logger = logging.getLogger(__name__)


def check_outputs(outputs: Sequence[str], inputs: Sequence[str]) -> None:
    """Raise now what would otherwise be found only after the search."""
    for path in outputs:
        suffix = Path(path).suffix.lower()
        if suffix not in (known := (*GRID_SUFFIXES, *SHEET_SUFFIXES)):
            raise InputError(f"cannot write {path}: the suffix names the format, and is one of {', '.join(known)}")
        check_writable(path)
        target = Path(path).expanduser()
        if target.exists() and any(Path(name).exists() and target.samefile(name) for name in inputs):
            raise InputError(f"cannot write {path}: it is one of the inputs; choose another name")
        if suffix == ".nc":
            import_pypsa()


def check_report(path: str) -> None:
    """The suffix also keeps a report from taking the place of an input or another output."""
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"cannot write {path}: a report's name ends in .html")
    check_writable(path)


def mark_not_secure(expanded: pp.pandapowerNet) -> None:
    """Every format keeps the status or the name. A plan that fails only in AC is marked too."""
    expanded.res_tnep["status"] = "infeasible"
    expanded.name = f"{expanded.name or 'Plan'} (not secure)"


def write_output(net: pp.pandapowerNet, path: str, origin: str = "") -> None:
    """Write the net to a grid file. A sheet gets its plan, or its candidates if it has no plan."""
    if Path(path).suffix.lower() in GRID_SUFFIXES:
        write_grid(net, path, origin)
    elif "res_tnep" in net:
        write_tables(_result_tables(net), path)
    elif "tnep_candidate" in net:
        write_candidates(net.tnep_candidate, path, net)
        logger.warning("%s holds the candidates, not the grid", path)
    else:
        raise InputError(f"cannot write {path}: a sheet holds a plan or candidates, and this grid has neither")


def _result_tables(expanded: pp.pandapowerNet) -> dict[str, pd.DataFrame]:
    entries = {**expanded.res_tnep, **expanded.res_tnep["options"]}
    del entries["options"]
    values = [json.dumps(value) if isinstance(value, dict | list) else value for value in entries.values()]
    tables = {"built": built_table(expanded), "summary": pd.DataFrame({"key": list(entries), "value": values})}
    if entries["status"] == "infeasible":
        tables["built"]["secure"] = False  # a text file holds this table alone
    for key, table in expanded.items():
        name = key.removeprefix("res_tnep_")
        if name != key and name not in tables and not name.startswith("input") and len(table):
            tables[name] = table.reset_index(names=name) if name in ("stage", "alternative") else table
    return tables
