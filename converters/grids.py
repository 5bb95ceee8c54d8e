"""Grid files of every format, told apart by their suffix, and the built-in cases."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd

from pp_tnep import cases, converters
from pp_tnep.atomic import atomic_write
from pp_tnep.errors import InputError
from pp_tnep.options import Scenario
from pp_tnep.tables.columns import nearest

from .files import FilePath, read_text
from .pypsa.files import read_network
from .sheets.writer import SHEET_SUFFIXES

GRID_SUFFIXES = (".json", ".m", ".mat", ".nc")
BUILT_IN = {
    "garver6": (cases.garver6, None),
    "garver6_stages": (cases.garver6, cases.garver6_stages),
    "ieee24": (cases.ieee24, None),
    "ieee24_stages": (cases.ieee24, cases.ieee24_stages),
    "south46": (cases.south46, None),
    "colombia93": (cases.colombia93, None),
}
"""By name: the functions that give a case's net and its stages."""

_NO_SNAPSHOTS = "{} has no snapshots: only PyPSA networks (.nc) do"
_OTHER_FORMATS = {
    (".raw", ".rawx", ".sav"): "PSS/E files are not read: turn it into a .m case with MATPOWER's psse2mpc",
    (".p", ".pkl", ".pickle"): "a pickle can run any code and is not read: save the net with pandapower.to_json",
    SHEET_SUFFIXES: "a sheet holds candidates, not a grid: name the grid, and give the sheet as its candidates",
}


def read_grid(source: FilePath, snapshot: str | int | None = None) -> pp.pandapowerNet:
    """Return the built-in case of that name, or the net in a file. `snapshot` picks one of a PyPSA network's."""
    path = Path(source)
    suffix = path.suffix.lower()
    if snapshot is not None and suffix != ".nc":
        raise InputError(_NO_SNAPSHOTS.format(source))
    if str(source) in BUILT_IN:
        return BUILT_IN[str(source)][0]()
    if suffix == ".json":
        return _read_json(source)
    if suffix in (".m", ".mat"):
        return converters.read_matpower(source)
    if suffix == ".nc":
        return _from_network(read_network(source), source, snapshot)
    for suffixes, cause in _OTHER_FORMATS.items():
        if suffix in suffixes:
            raise InputError(f"{source}: {cause}")
    raise InputError(
        f"{source} is neither a built-in case ({', '.join(BUILT_IN)}) nor a file that ends in "
        f"{', '.join(GRID_SUFFIXES)}{nearest(path.name.lower(), BUILT_IN)}"
    )


def read_snapshots(path: FilePath, count: int) -> tuple[pp.pandapowerNet, list[Scenario]]:
    """Return the PyPSA network in a file, and `count` scenarios that stand for its snapshots."""
    if Path(path).suffix.lower() != ".nc":
        raise InputError(_NO_SNAPSHOTS.format(path))
    return converters.scenarios_from_pypsa(read_network(path), count)


def write_grid(net: pp.pandapowerNet, path: FilePath, origin: FilePath = "") -> None:
    """Write a net in the format that the suffix names, which is one of `GRID_SUFFIXES`.

    A plan for the PyPSA network in the file `origin` goes to PyPSA as that network with its new circuits.
    """
    suffix = Path(path).suffix.lower()
    if suffix in (".m", ".mat"):
        converters.write_matpower(net, path)
        return
    with atomic_write(path) as draft:
        if suffix != ".nc":
            draft.write_text(pp.to_json(net), encoding="utf-8")
        elif Path(origin).suffix.lower() == ".nc" and "res_tnep" in net:
            converters.expand_pypsa(read_network(origin), net).export_to_netcdf(draft)
        else:
            converters.to_pypsa(net).export_to_netcdf(draft)


def _read_json(path: FilePath) -> pp.pandapowerNet:
    text = read_text(path)
    try:
        net = pp.from_json_string(text, ignore_unknown_objects=True)
        if isinstance(net, pp.pandapowerNet):
            pp.convert_format(net)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}" if error.doc == text else "inside a table"
        raise InputError(f"{path}, {place}: this is not valid JSON ({error.msg})") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be a pandapower net") from None
    except Exception as error:  # pandapower lets through whatever its decoders raise
        raise InputError(f"{path}: pandapower cannot load it ({type(error).__name__}: {error})") from error
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"{path} is JSON, but not a net as pandapower.to_json writes it")
    # pandapower keeps a table that it cannot decode as it stands in the file.
    tables = [name for name, empty in pp.create_empty_network().items() if isinstance(empty, pd.DataFrame)]
    if damaged := [name for name in tables if name in net and not isinstance(net[name], pd.DataFrame)]:
        raise InputError(f"{path} is damaged: {', '.join(damaged)} cannot be read as a table")
    return net


def _from_network(network: Any, path: FilePath, snapshot: str | int | None) -> pp.pandapowerNet:
    labels = network.snapshots.map(str)
    if snapshot is None and len(labels) > 1:
        raise InputError(
            f"{path} has {len(labels)} snapshots, from {labels[0]} to {labels[-1]}: "
            "name one with --snapshot, or plan for N that stand for all with --pick-snapshots N "
            "(in a study file, snapshot and pick_snapshots)"
        )
    if isinstance(snapshot, str) and snapshot.isdecimal() and snapshot not in labels:
        snapshot = int(snapshot)  # a command line holds only text
    return converters.from_pypsa(network, snapshot)
