"""PyPSA's netCDF files and CSV folders, also those of later releases than the one installed."""

from __future__ import annotations

import logging
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_tnep.errors import InputError
from pp_tnep.tables.columns import listing, texts

from ..files import FilePath, read_bytes
from .folders import copy_tables
from .tables import import_pypsa, quiet_pypsa
from .verdicts import VERDICTS

logger = logging.getLogger(__name__)

NEWEST_KNOWN = (1, 4)
_SYMMETRIC_ANGLES = (1, 4)  # from here on, v_ang_max limits both directions and v_ang_min is not used


def read_network(path: FilePath) -> Any:
    """The network in a file or folder. A piecewise attribute leaves True in a column such as `marginal_cost_curve`."""
    pypsa, place = import_pypsa(), Path(path).expanduser().resolve()
    if not place.is_dir() and not read_bytes(path).startswith((b"\x89HDF", b"CDF")):
        raise InputError(f"{path} is not a netCDF file, as PyPSA's export_to_netcdf writes it")
    network = pypsa.Network()
    try:
        # PyPSA would look for a newer release.
        with pypsa.option_context("general.allow_network_requests", False), quiet_pypsa():
            version, curves = (
                _import_folder(network, place, str(path)) if place.is_dir() else _import_netcdf(network, place)
            )
    except InputError:
        raise
    except Exception as error:  # from netCDF4, xarray, pandas or PyPSA
        raise InputError(f"{path}: PyPSA cannot load it ({type(error).__name__}: {error})") from error
    for (name, attribute), rows in curves.items():
        table = network.components[name].static
        table[f"{attribute}_curve"] = table.index.isin(rows)
    release = tuple(int(number) for number in re.findall(r"\d+", version)[:2])
    if release >= _SYMMETRIC_ANGLES:
        for table in (network.lines, network.transformers):
            table["v_ang_min"] = -table["v_ang_max"]
    if release > NEWEST_KNOWN:
        _warn_of_unknown(network, f"{path} is from PyPSA {version}")
    return network


def _import_netcdf(network: Any, path: Path) -> tuple[str, dict[tuple[str, str], Any]]:
    import xarray

    data, curves = xarray.load_dataset(path), {}
    for variable in list(data.data_vars):
        name, piecewise, attribute = str(variable).partition("_pw_")
        if piecewise and "breakpoint" in data[variable].dims:
            curves[name, attribute] = data[f"{variable}_i"].to_numpy()
            data = data.drop_vars([variable])
    network.import_from_netcdf(data)
    return str(data.attrs.get("network_pypsa_version", "")), curves


def _import_folder(network: Any, folder: Path, source: str) -> tuple[str, dict[tuple[str, str], Any]]:
    curves, files = {}, []
    with tempfile.TemporaryDirectory() as scratch:  # an older PyPSA would take a curve for a time series
        for file in (*folder.glob("*.csv"), *folder.glob("*.json")):
            if curve := re.fullmatch(r"(\w+)-(\w+)-pw\.csv", file.name):
                curves[curve[1], curve[2]] = pd.read_csv(file, header=None, nrows=1, dtype=str).iloc[0, 1:].to_numpy()
            else:
                files.append(file)
        copy_tables(network, files, Path(scratch), source)
        network.import_from_csv_folder(scratch)
    about = pd.read_csv(folder / "network.csv", dtype=str) if (folder / "network.csv").exists() else pd.DataFrame()
    return "".join(texts(about, "pypsa_version")[:1]), curves


def _warn_of_unknown(network: Any, origin: str) -> None:
    """A file does not tell a new attribute from a column of the user's own."""
    unknown = [
        f"{name}.{attribute}"
        for name, known in VERDICTS.items()
        for attribute in np.union1d(network.components[name].static.columns, list(network.components[name].dynamic))
        if attribute not in known and attribute != "v_nom"
    ]
    left_out = f"; {listing(unknown)} may be new attributes, and are left out" if unknown else ""
    logger.warning("%s, and pp_tnep knows the attributes up to %d.%d%s", origin, *NEWEST_KNOWN, left_out)
