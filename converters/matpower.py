"""MATPOWER case files, with PowerModels' table of candidates."""

from __future__ import annotations

import pandapower as pp

from .files import FilePath
from .matpower_case import Case
from .matpower_net import build_net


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
