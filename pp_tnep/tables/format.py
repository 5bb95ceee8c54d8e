"""The marks that a plan leaves on a net, and the version of their layout."""

from __future__ import annotations

import numpy as np
import pandapower as pp

from ..errors import InputError
from .columns import texts
from .editing import copy_net
from .record import restored

FORMAT_VERSION = 3
STAGED_TABLES = ("line", "trafo", "dcline", "shunt", "sgen", "storage", "poly_cost")
_ROLE_TABLES = ("gen", "sgen", "load")


def as_it_stands(net: pp.pandapowerNet) -> pp.pandapowerNet:
    """A copy to plan on, in which whatever an earlier plan built simply exists."""
    net = restored(net)
    check_format(net)
    net = copy_net(net)
    drop_role_rows(net)
    for name in STAGED_TABLES:
        if "tnep_stage" in net[name]:
            net[name]["tnep_stage"] = np.nan
    return net


def check_format(net: pp.pandapowerNet) -> None:
    summary = net.get("res_tnep")
    version = summary.get("format_version") if isinstance(summary, dict) else FORMAT_VERSION
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"this result has format version {version!r}, and this release of pp_tnep reads up to {FORMAT_VERSION}; "
            "upgrade pp_tnep"
        )


def drop_role_rows(net: pp.pandapowerNet) -> None:
    for name in _ROLE_TABLES:
        if "tnep_role" in net[name]:
            net[name] = net[name][texts(net[name], "tnep_role") == ""].drop(columns="tnep_role")
    net["ext_grid"] = net.ext_grid.drop(columns="tnep_p_mw", errors="ignore")
