"""One way in for grid files of every format and for the built-in cases, and one way out."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandapower as pp

from pp_tnep import cases, converters
from pp_tnep.atomic import atomic_write
from pp_tnep.errors import InputError
from pp_tnep.tables.columns import nearest

from ..files import FilePath
from ..pypsa.files import read_network
from .entsoe.cgmes import read_cgmes
from .entsoe.ucte import read_ucte
from .formats import opened
from .saved_nets import read_excel, read_json, read_sqlite

GRID_SUFFIXES = (".json", ".m", ".mat", ".nc", ".raw")
"""Of the files that are written."""

BUILT_IN = {
    "garver6": (cases.garver6, None),
    "garver6_stages": (cases.garver6, cases.garver6_stages),
    "ieee24": (cases.ieee24, None),
    "ieee24_stages": (cases.ieee24, cases.ieee24_stages),
    "south46": (cases.south46, None),
    "colombia93": (cases.colombia93, None),
}
"""By name: the functions that give a case's net and its stages."""

SIMBENCH = "simbench:"

Options = dict[str, Any]


def read_grid(source: FilePath, snapshot: str | int | None = None) -> pp.pandapowerNet:
    """Return the grid in a file, a folder or a zip archive as a pandapower net. The format is told by content.

    It reads pandapower's JSON, Excel and SQLite, MATPOWER, PSS/E, CGMES, UCTE, and PyPSA's netCDF and CSV folder.
    A pickle is refused, since it can run any code.

    Args:
        source: the path, the name of a built-in case, or "simbench:" and a SimBench code.
        snapshot: of a PyPSA network that has several, its label or position.

    Raises:
        InputError: the format is not known, or the file cannot be read rightly.
    """
    return read_grid_and_options(source, snapshot=snapshot)[0]


def read_grid_and_options(
    source: FilePath,
    *,
    snapshot: str | int | None = None,
    pick_snapshots: int | None = None,
    series: bool = False,
    redispatch: bool = True,
) -> tuple[pp.pandapowerNet, Options]:
    """Also the keywords of `plan` that the source brings: its stages, and its time series if `series` asks for them."""
    name, asks_pypsa = str(source), snapshot is not None or pick_snapshots is not None
    no_snapshots = f"{source} has no snapshots: only PyPSA networks do"
    if asks_pypsa and not is_file_name(name):
        raise InputError(no_snapshots)
    if name in BUILT_IN:
        net, stages = BUILT_IN[name]
        return net(), {"stages": stages()} if stages else {}
    if name.startswith(SIMBENCH):
        net, profiles = converters.read_simbench(name.removeprefix(SIMBENCH))
        return net, {"profiles": profiles} if series else {}
    if not Path(source).suffix and not Path(source).expanduser().exists():
        hint = nearest(Path(source).name.lower(), BUILT_IN)
        raise InputError(f"{source} is neither a file, a folder nor a built-in case ({', '.join(BUILT_IN)}){hint}")
    with opened(source) as (kind, path):
        if kind == "pypsa":
            return _from_network(read_network(path), source, snapshot, pick_snapshots, series, redispatch)
        if asks_pypsa:
            raise InputError(no_snapshots)
        readers = {
            "json": read_json,
            "excel": read_excel,
            "sqlite": read_sqlite,
            "cgmes": read_cgmes,
            "ucte": read_ucte,
        }
        return (readers.get(kind) or getattr(converters, f"read_{kind}"))(path), {}


def is_file_name(source: str) -> bool:
    return source not in BUILT_IN and not source.startswith(SIMBENCH)


def write_grid(net: pp.pandapowerNet, path: FilePath, origin: str = "") -> None:
    """Write a net in the format that the suffix names, which is one of `GRID_SUFFIXES`.

    A plan for the PyPSA network in the file `origin` goes to PyPSA as that network with its new circuits.
    """
    suffix = Path(path).suffix.lower()
    if suffix in (".m", ".mat", ".raw"):
        (converters.write_psse_changes if suffix == ".raw" else converters.write_matpower)(net, path)
        return
    with atomic_write(path) as draft:
        if suffix == ".nc":
            _as_network(net, origin).export_to_netcdf(draft)
        else:
            draft.write_text(pp.to_json(net), encoding="utf-8")


def _as_network(net: pp.pandapowerNet, origin: str) -> Any:
    if origin and is_file_name(origin) and "res_tnep" in net:
        with opened(origin) as (kind, path):
            if kind == "pypsa":
                network = converters.expand_pypsa(read_network(path), net)
                network.name = net.name
                return network
    return converters.to_pypsa(net)


def _from_network(
    network: Any, source: FilePath, snapshot: str | int | None, count: int | None, series: bool, redispatch: bool
) -> tuple[pp.pandapowerNet, Options]:
    if count is not None:
        net, scenarios = converters.scenarios_from_pypsa(network, count, redispatch=redispatch)
        return net, {"scenarios": scenarios}
    labels = network.snapshots.map(str)
    if snapshot is None and len(labels) > 1:
        if series:
            return converters.study_from_pypsa(network, redispatch=redispatch)
        span = f"{source} has {len(labels)} snapshots, from {labels[0]} to {labels[-1]}"
        raise InputError(f"{span}, and one is needed here: name it with snapshot=")
    if isinstance(snapshot, str) and snapshot.isdecimal() and snapshot not in labels:
        snapshot = int(snapshot)  # a command line holds only text
    return converters.from_pypsa(network, snapshot), {}
