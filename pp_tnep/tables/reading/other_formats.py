"""Inputs that are not pandapower's. Only here does the library reach for the converters, and only when it must."""

from __future__ import annotations

import os
from dataclasses import replace
from importlib import import_module
from typing import Any

import pandapower as pp

from ...options import StudyOptions


def as_pandapower(net: Any, candidates: Any, options: StudyOptions) -> tuple[Any, Any, StudyOptions]:
    """Convert a PyPSA network, and read a file of candidates. Anything else is handed back for the checks to judge.

    A network's snapshots and periods join the options, unless those have steps or stages that would clash.
    """
    if any(kind.__module__.startswith("pypsa.") for kind in type(net).__mro__):
        converters = import_module("pp_tnep.converters")
        clashing = (options.scenarios, options.profiles, options.stages if len(getattr(net, "periods", ())) else None)
        if len(getattr(net, "snapshots", ())) > 1 and all(given is None for given in clashing):
            net, brought = converters.study_from_pypsa(net, redispatch=options.redispatch)
            options = replace(options, **brought)
        else:
            net = converters.from_pypsa(net)
    if isinstance(candidates, str | os.PathLike) and isinstance(net, pp.pandapowerNet):
        candidates = import_module("pp_tnep.converters").read_candidates(candidates, net)
    return net, candidates, options
