"""PSS/E cases in RAW and RAWX form, and plans as change records for them."""

from __future__ import annotations

import logging

import numpy as np
import pandapower as pp

from pp_tnep.atomic import atomic_write
from pp_tnep.errors import InputError
from pp_tnep.tables.record import restored

from ..files import MB, FilePath, read_text
from .changes import change_text
from .layout import VERSION_KEY, VERSIONS
from .net import build_net
from .raw import parse_raw
from .rawx import parse_rawx

logger = logging.getLogger(__name__)

MAX_CASE_BYTES = 200 * MB
_OLDEST_WRITTEN = 33


def read_psse(path: FilePath) -> pp.pandapowerNet:
    """Read a RAW file of version 30 to 35, or a RAWX file, as a pandapower net.

    The bus index is PSS/E's bus number. Branches keep their circuit id in the column `psse_ckt`, and loads,
    generators and shunts their id in `psse_id`. Whatever is left out or assumed is logged as a warning.

    Raises:
        InputError: the file cannot be read rightly. The message gives the record's line, the field and the cause.
    """
    text = read_text(path, MAX_CASE_BYTES)
    is_json = text.lstrip().startswith("{") or (str(path).lower().endswith(".rawx") and '"network"' in text)
    case = (parse_rawx if is_json else parse_raw)(text, str(path))
    with np.errstate(all="ignore"):  # formulas run on whole columns, also where a code makes them meaningless
        net = build_net(case)
    for message in case.warnings:
        logger.warning("%s: %s", path, message)
    return net


def write_psse_changes(expanded: pp.pandapowerNet, path: FilePath, *, version: int | None = None) -> None:
    """Write what a plan builds as a RAW change file, with circuit ids that the grid does not use yet.

    Args:
        expanded: a result of `plan` or `evaluate`.
        version: 33, 34 or 35. By default that of the case that was read, or 33 if that is older.
    """
    expanded = restored(expanded)
    if not isinstance(expanded, pp.pandapowerNet) or "res_tnep" not in expanded:
        raise InputError(f"cannot write {path}: a RAW change file holds a plan's new circuits, and this is no plan")
    version = max(int(expanded.get(VERSION_KEY, 0)), _OLDEST_WRITTEN) if version is None else version
    if version not in range(_OLDEST_WRITTEN, VERSIONS.stop):
        raise InputError(f"version must be from {_OLDEST_WRITTEN} to {VERSIONS[-1]}, not {version!r}")
    text, warnings = change_text(expanded, version)
    with atomic_write(path) as draft:
        draft.write_text(text, encoding="ascii", newline="\r\n")
    for message in warnings:
        logger.warning("%s: %s", path, message)
