"""Naming what a net holds and the planner does not follow."""

from __future__ import annotations

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.network_structure import get_structure_dict

from ..columns import Findings, Rows, flags, listing, nearest, numbers, stored_options, texts
from .verdicts import HARMLESS_OPTIONS, OPTIONS, TABLES, names_of


def note_unmodelled(net: pp.pandapowerNet, findings: Findings) -> None:
    """Rows in service are refused or warned of as their verdicts say."""
    for name, verdicts in TABLES.items():
        if not isinstance(table := net.get(name), pd.DataFrame) or not len(table):
            continue
        rows, live = Rows(name, table, findings), flags(table, "in_service", True)
        for column, verdict in names_of(verdicts, "warned", "refused").items():
            if verdict.kind == "refused" and live.any():
                message = f"{verdict.remark}, or take rows {listing(table.index[live])} out of service"
                findings.add(name, None, None, message)
            elif column == "*":
                rows.warn(live, verdict.remark)
            else:
                wanted = flags(table, verdict.only_if, False) | (not verdict.only_if)
                rows.warn(live & wanted & flags(table, column, False), f"{column} is not used: {verdict.remark}")
    reactive = texts(net.pwl_cost, "power_type") == "q"
    Rows("pwl_cost", net.pwl_cost, findings).warn(reactive, "power_type is 'q', but reactive power has no price")
    _note_lopsided_impedances(net, findings)
    _note_what_is_newer(net, findings)
    note_unchecked(net, findings)


def note_unchecked(net: pp.pandapowerNet, findings: Findings) -> None:
    """What the AC check does not follow either."""
    known = names_of(OPTIONS)
    for name, value in stored_options(net).items():
        if name not in known:
            findings.warnings.append(f"user_pf_options: {name!r} is not known, and not used{nearest(name, known)}")
        elif known[name].kind == "warned" and value not in HARMLESS_OPTIONS.get(name, (False, {})):
            findings.warnings.append(f"user_pf_options: {name}={value!r} is not used: {known[name].remark}")
    switch = net.switch
    fuses = (texts(switch, "et") == "b") & flags(switch, "closed", True) & ~(numbers(switch, "z_ohm") > 0)
    rated = numbers(switch, "in_ka", 0)
    message = "in_ka is not checked, since the current between fused buses is not known; give the switch a z_ohm"
    Rows("switch", switch, findings).warn(fuses & (rated > 0) & (rated < np.inf), message)


def _note_lopsided_impedances(net: pp.pandapowerNet, findings: Findings) -> None:
    table = net.impedance
    for part in "rx":
        forward = numbers(table, f"{part}ft_pu", 0)
        differs = ~np.isclose(numbers(table, f"{part}tf_pu", forward), forward, rtol=1e-3, atol=0)
        message = f"{part}tf_pu counts only in the AC check; the DC model takes {part}ft_pu both ways"
        Rows("impedance", table, findings).warn(differs & flags(table, "in_service", True), message)


def _note_what_is_newer(net: pp.pandapowerNet, findings: Findings) -> None:
    """A later pandapower may bring tables and columns that have no verdict yet."""
    for name, columns in get_structure_dict().items():
        table, known = net.get(name), names_of(TABLES.get(name, ()))
        if name.startswith(("_", "res_")) or not isinstance(table, pd.DataFrame) or "*" in known:
            continue
        if new := [column for column in columns if column not in known and (texts(table, column) != "").any()]:
            findings.warnings.append(f"{name}: {listing(new)}: newer than this release of pp_tnep, so not planned for")
