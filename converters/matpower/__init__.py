"""MATPOWER case files, with PowerModels' table of candidates."""

from __future__ import annotations

import logging
from pathlib import Path

import pandapower as pp
import pandas as pd

from pp_tnep.atomic import atomic_write
from pp_tnep.errors import InputError

from ..files import FilePath
from ..flat.net import flatten
from .case import Case
from .net import build_net
from .writer import case_fields, save_m, save_mat

logger = logging.getLogger(__name__)


def read_matpower(path: FilePath) -> pp.pandapowerNet:
    """Read a `.m` or `.mat` case as a pandapower net. A `.m` file is parsed, never run.

    The bus index is MATPOWER's bus number. Row k of `mpc.ne_branch`, counted from 0, becomes row k of
    `net.tnep_candidate`. Branches and generators hold their row, also from 0, in a column `matpower_row`.
    Whatever is left out or assumed is logged as a warning.

    Raises:
        InputError: the file cannot be read rightly. The message gives the line and the cause.
    """
    case = Case(path)
    net = build_net(case)
    case.log_warnings()
    return net


def write_matpower(net: pp.pandapowerNet, path: FilePath, candidates: pd.DataFrame | None = None) -> None:
    """Write a net, expanded or not, as a `.m` or `.mat` case for MATPOWER and PowerModels.

    Each circuit that can yet be built, from `candidates` or else the net's own, is a row of `mpc.ne_branch`.
    What the format cannot hold is logged as a warning. The file is replaced whole or not at all.
    """
    save = {".m": save_m, ".mat": save_mat}.get(Path(path).suffix.lower())
    if save is None:
        raise InputError(f"cannot write {path}: the name of a MATPOWER case ends in .m or .mat")
    flat = flatten(net, candidates)
    fields = case_fields(net, flat)
    with atomic_write(path) as draft:
        save(fields, draft)
    for message in flat.warnings:
        logger.warning("%s: %s", path, message)
