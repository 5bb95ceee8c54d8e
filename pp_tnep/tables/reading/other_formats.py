"""Inputs that are not pandapower's. Only here does the library reach for the converters, and only when it must."""

from __future__ import annotations

import os
from importlib import import_module
from typing import Any

import pandapower as pp


def as_pandapower(net: Any, candidates: Any) -> tuple[Any, Any]:
    """Convert a PyPSA network, and read a file of candidates. Anything else is handed back for the checks to judge."""
    if any(kind.__module__.startswith("pypsa.") for kind in type(net).__mro__):
        net = import_module("pp_tnep.converters").from_pypsa(net)
    if isinstance(candidates, str | os.PathLike) and isinstance(net, pp.pandapowerNet):
        candidates = import_module("pp_tnep.converters").read_candidates(candidates, net)
    return net, candidates
