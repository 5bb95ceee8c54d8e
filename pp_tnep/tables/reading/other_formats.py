"""Inputs that are not pandapower's. Only here does the library reach for the converters, and only when it must."""

from __future__ import annotations

import logging
import os
from dataclasses import replace
from importlib import import_module
from typing import Any

import pandapower as pp

from ...options import Costs, StudyOptions

logger = logging.getLogger(__name__)

HOURS_KEY = "pypsa_hours"
"""In a net from a PyPSA network with a single snapshot: that snapshot's objective weighting."""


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
    return net, candidates, _with_own_hours(net, options)


def _with_own_hours(net: Any, options: StudyOptions) -> StudyOptions:
    hours, costs = net.get(HOURS_KEY) if isinstance(net, pp.pandapowerNet) else None, options.costs
    # By identity, since the caller may state the very number that is the default.
    if hours is None or not isinstance(costs, Costs) or costs.hours is not Costs.hours:
        return options
    if options.scenarios is not None or options.profiles is not None:
        return options
    if hours == 1:
        logger.warning("operation is priced for the snapshot's weighting of 1 hour; for a year, give Costs(hours=8760)")
    return replace(options, costs=replace(costs, hours=float(hours)))
