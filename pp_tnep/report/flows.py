"""What the plots show of one state of a result: its flows, and its voltages in AC."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import pandapower as pp
import pandas as pd

from ..ac import AcOptions
from ..ac.net.limits import voltage_band
from ..ac.net.power_flow import run_pandapower, settle_slacks
from ..errors import InputError
from ..tables.columns import flags, numbers
from ..tables.reading.grid.buses import STAR_POINT, Buses, fuse_buses
from ..tables.writing.saved import read_result
from ..tables.writing.stage_net import at_stage, number_of, scenario_number


def state_number(expanded: pp.pandapowerNet, stage: int | str, scenario: int | str | None) -> tuple[int, int]:
    number = number_of("stage", stage, expanded.res_tnep_stage["name"].tolist())
    if scenario is None:
        scenario = int(expanded.res_tnep_stage["peak_scenario"].iloc[number])
    return number, scenario_number(expanded, number, scenario)


def state_voltages(expanded: pp.pandapowerNet, stage: int, scenario: int | str | None) -> pd.DataFrame:
    """`vm_pu` of the buses in service, in the power flow that `validate_ac` runs, with their limits."""
    net = at_stage(expanded, stage, scenario)
    planned = expanded.res_tnep["options"].get("ac")
    band = {key: planned[key] for key in ("min_vm_pu", "max_vm_pu")} if isinstance(planned, dict) else {}
    low, high = voltage_band(net, AcOptions(**band))
    table = pd.DataFrame({"vm_pu": np.nan, "min_vm_pu": low, "max_vm_pu": high}, index=net.bus.index)
    settle_slacks(net, start_islands=False)
    # pandapower raises UserWarning for a net without a slack.
    with suppress(pp.LoadflowNotConverged, UserWarning):
        run_pandapower(net)
        table["vm_pu"] = net.res_bus["vm_pu"]
    return table[flags(net.bus, "in_service", True)]


def state_flows(expanded: pp.pandapowerNet, stage: int | str, scenario: int | str | None) -> pd.DataFrame:
    """One state's rows of `res_tnep_flow`, with their nodes, their `circuits`, and what built them."""
    expanded = read_result(expanded)
    stage, scenario = state_number(expanded, stage, scenario)
    this_state = f"stage == {stage} and scenario == {scenario}"
    if expanded.res_tnep_bus.query(this_state).empty:
        raise InputError(f"the result keeps no flows of scenario {scenario}; evaluate the plan with that one alone")
    flows = with_nodes(expanded, fuse_buses(expanded), expanded.res_tnep_flow.query(this_state))
    flows = flows.assign(circuits=1, built_in=-1, candidate=-1, side=flows["side"].fillna(""))
    for element in ("line", "trafo", "dcline"):
        mine = flows["element"] == element
        rows = expanded[element].reindex(flows.loc[mine, "index"])
        for column, source, default in (("circuits", "parallel", 1), ("built_in", "tnep_stage", -1)):
            flows.loc[mine, column] = numbers(rows, source, default).astype(np.int64)
        flows.loc[mine, "candidate"] = numbers(rows, "tnep_candidate", -1).astype(np.int64)
    flows.attrs["stage"] = stage
    return flows


def with_nodes(net: pp.pandapowerNet, buses: Buses, flows: pd.DataFrame) -> pd.DataFrame:
    star = buses.first_star + net.trafo3w.index.get_indexer(flows["index"])
    start, end = (np.where(flows[c] == STAR_POINT, star, buses.nodes(flows[c])) for c in ("from_bus", "to_bus"))
    flows = flows.assign(start=start, end=end)
    return flows[(start >= 0) & (end >= 0)].reset_index(drop=True)
