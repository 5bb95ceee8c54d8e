"""Nets that pandapower saved as JSON, as a workbook or in SQLite."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd

from pp_tnep.errors import InputError
from pp_tnep.tables.record import restored

from ..files import FilePath, parse_json, read_bytes, read_text
from ..sheets.workbook import workbook_grids


def read_json(path: FilePath) -> pp.pandapowerNet:
    text = read_text(path)
    try:
        return _loaded(path, "to_json", lambda: pp.from_json_string(text, ignore_unknown_objects=True))
    except InputError:
        parse_json(text, str(path))  # names the line, if the fault is in the JSON itself
        raise


def read_excel(path: FilePath) -> pp.pandapowerNet:
    names = {grid.name for grid in workbook_grids(read_bytes(path), str(path))}
    if not names >= {"bus", "parameters"}:
        raise InputError(
            f"{path} is a workbook, but not a net as pandapower.to_excel writes it. "
            "If it holds candidates, name the grid, and give the workbook as its candidates"
        )
    return _loaded(path, "to_excel", lambda: pp.from_excel(str(Path(path).expanduser()), convert=False))


def read_sqlite(path: FilePath) -> pp.pandapowerNet:
    return _loaded(path, "to_sqlite", lambda: pp.from_sqlite(str(Path(path).expanduser())))


def _loaded(path: FilePath, writer: str, load: Callable[[], Any]) -> pp.pandapowerNet:
    try:
        if isinstance(net := load(), pp.pandapowerNet):
            pp.convert_format(net)
    except Exception as error:  # pandapower lets through whatever its decoders raise
        raise InputError(f"{path}: pandapower cannot load it ({type(error).__name__}: {error})") from error
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"{path} is not a net as pandapower.{writer} writes it")
    # pandapower keeps a table that it cannot decode as it stands in the file.
    tables = [name for name, empty in pp.create_empty_network().items() if isinstance(empty, pd.DataFrame)]
    if damaged := [name for name in tables if name in net and not isinstance(net[name], pd.DataFrame)]:
        raise InputError(f"{path} is damaged: {', '.join(damaged)} cannot be read as a table")
    net.update(restored(net))
    return net
