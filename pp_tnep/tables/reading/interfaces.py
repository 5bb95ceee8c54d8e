"""From the tables of `create_interface` to the model's interfaces."""

from __future__ import annotations

import numpy as np
import pandapower as pp
import pandas as pd

from ...model.problem.grid import BASE_MVA, Interfaces
from ...options import BRANCH_TABLES
from ..checks.options import fault_in_element
from ..columns import Findings, Rows, flags, has_usable_labels, numbers, texts
from .projects.candidates import TABLE as CANDIDATES

TABLE, MEMBERS = "tnep_interface", "tnep_interface_branch"
MEMBER_COLUMNS = ("interface", "element", "element_index", "sign", "raise_mw")


def check_interfaces(net: pp.pandapowerNet, findings: Findings) -> None:
    """Without a candidate table, which `plan` may yet be given, the candidates that they name go unchecked."""
    if not isinstance(net.get(TABLE), pd.DataFrame) or not len(net[TABLE]):
        return
    if not has_usable_labels(TABLE, net[TABLE], findings):
        return
    rows, members = Rows(TABLE, net[TABLE], findings), Rows(MEMBERS, net.get(MEMBERS, pd.DataFrame()), findings)
    highest, lowest = (rows.numbers(column, finite=False) for column in ("max_mw", "min_mw"))
    rows.fault(lowest > highest, "min_mw", "{} is more than max_mw")
    rows.fault(~net[TABLE].index.isin(numbers(members.table, "interface")), None, f"has no branches in {MEMBERS}")
    if not len(members.table):
        return
    members.reference("interface", net[TABLE].index, "interface")
    sign, raised = members.numbers("sign", required=True), members.not_negative("raise_mw")
    element, index = texts(members.table, "element"), members.numbers("element_index", required=True)
    members.fault((raised > 0) & (element != CANDIDATES), "raise_mw", "only a candidate raises a limit")
    members.fault(~np.isin(sign, (-1, 0, 1)) & ~np.isnan(sign), "sign", "must be 1 or -1, not {}")
    twice = members.table.reindex(columns=MEMBER_COLUMNS[:3]).duplicated().to_numpy()
    members.fault(twice, "element_index", "the interface lists this branch already")
    for k in np.flatnonzero(np.isfinite(index)):
        if fault := fault_in_element(net, net.get(CANDIDATES), (str(element[k]), int(index[k])), BRANCH_TABLES):
            members.fault_at(k, "element", fault.replace("{", "{{").replace("}", "}}"))


def live_interfaces(net: pp.pandapowerNet) -> pd.DataFrame:
    table = net.get(TABLE, pd.DataFrame())
    return table[flags(table, "in_service", True)]


def model_interfaces(net: pp.pandapowerNet, branches: pd.DataFrame) -> Interfaces | None:
    """A candidate takes the place of a line that it replaces, and keeps its own once an earlier plan has built it."""
    if not len(table := live_interfaces(net)):
        return None
    offers, element, index = net[CANDIDATES], branches["element"].to_numpy(), branches["index"].to_numpy()
    from_bus, candidate = branches["from_bus"].to_numpy(), np.where(element == CANDIDATES, index, np.nan)
    for name in ("line", "trafo", "dcline"):
        candidate[element == name] = numbers(net[name].loc[index[element == name]], CANDIDATES)
    offer = offers.index.get_indexer(candidate)
    sign, raised = np.zeros((2, len(table), len(branches)))
    members = net[MEMBERS].reindex(columns=MEMBER_COLUMNS).fillna({"raise_mw": 0.0})
    for label, name, number, direction, raise_mw in members[members["interface"].isin(table.index)].to_numpy(object):
        start = net[name].at[number, "hv_bus" if name.startswith("trafo") else "from_bus"]
        if name == CANDIDATES:
            mine = candidate == number
        else:
            mine = (element == name) & (index == number) & np.isin(branches["side"], ("", "hv"))
            mine |= np.append(numbers(offers, f"replaces_{name}") == number, False)[offer]
        row = table.index.get_loc(label)
        sign[row, mine] = np.where(from_bus[mine] == start, direction, -direction) if direction else sign[row, mine]
        raised[row, mine] += raise_mw / BASE_MVA
    limits = numbers(table, "min_mw", -np.inf) / BASE_MVA, numbers(table, "max_mw", np.inf) / BASE_MVA
    return Interfaces(sign, raised, *limits)
