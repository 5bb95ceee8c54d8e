"""What is kept in a PyPSA network's `meta`, where it survives saving and takes no part in calculations.

Candidates would, as branches: an unbuilt one carries flow, and an inactive one still ties angles in `optimize`.
The circuits of an extended branch have no attribute that could hold them where they differ in size.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pp_tnep.model.problem.grid import Floats
from pp_tnep.tables.columns import Findings, Rows, numbers, plain

KEY = "pp_tnep"
CIRCUITS_KEY = "pp_tnep_circuits"
FORMAT_VERSION = 1

_SHARED = ["name", "cost", "max_circuits", "committed", "earliest_stage", "group"]
_AC = ["r_pu", "x_pu", "b_pu", "rating_mw", "shift_degree", "min_angle_degree", "max_angle_degree"]
_AC += ["rating_b_mva", "rating_c_mva", "length_km"]


def store_candidates(network: Any, offers: pd.DataFrame, bus_names: pd.Series, branches: pd.DataFrame) -> None:
    """`offers` are a flat net's candidates, and `branches` its branches under their names in `network`."""
    is_link = offers["element"] == "dcline"
    table = pd.concat([offers[_SHARED], offers.loc[~is_link, _AC]], axis=1).assign(
        from_bus=offers["from_bus"].map(bus_names),
        to_bus=offers["to_bus"].map(bus_names),
        tap_ratio=offers["ratio"].where(~is_link),
        dc_rating_mw=offers["link_max_mw"],
        dc_reverse_mw=0.0 - offers["link_min_mw"].where(offers["link_min_mw"] != -offers["link_max_mw"]),
        loss_percent=100 * offers["link_loss"].where(is_link),
    )
    for element in ("line", "trafo"):
        names = branches[branches["element"] == element].set_index("index")["name"]
        table[f"replaces_{element}"] = offers[f"replaces_{element}"].map(names.to_dict())
    records = [
        {
            column: plain(value)
            for column, value in row.items()
            if pd.notna(value) and value not in ("", np.inf, -np.inf)
        }
        for row in table.to_dict("records")
    ]
    network.meta = network.meta | {KEY: {"format_version": FORMAT_VERSION, "candidates": records}}


def stored_candidates(network: Any, bus_index: pd.Series, findings: Findings) -> pd.DataFrame:
    """The stored candidates, in which `replaces_line` and `replaces_trafo` are still names."""
    stored, place = network.meta.get(KEY), f"meta[{KEY!r}]"
    if stored is None:
        return pd.DataFrame()
    if not isinstance(stored, dict) or stored.get("format_version") != FORMAT_VERSION:
        findings.add(place, None, None, f"is not in format version {FORMAT_VERSION}; a later pp_tnep may read it")
        return pd.DataFrame()
    table = pd.DataFrame(stored.get("candidates"))
    for end in table.columns.intersection(["from_bus", "to_bus"]):
        Rows(place, table, findings).fault(~table[end].isin(bus_index.index).to_numpy(), end, "there is no bus {}")
        table[end] = table[end].map(bus_index)
    return table.assign(
        rating_mw=numbers(table, "rating_mw", np.where(np.isnan(numbers(table, "x_pu")), np.nan, np.inf))
    )


def store_circuits(network: Any, name: str, groups: pd.Series) -> None:
    """`groups` lists the (circuits, capacity of each) of some rows of the table `name`."""
    stored = network.meta.get(CIRCUITS_KEY, {})
    lists = {row: [[int(count), float(mw)] for count, mw in own] for row, own in groups.items()}
    network.meta = network.meta | {CIRCUITS_KEY: stored | {name: stored.get(name, {}) | lists}}


def stored_circuits(network: Any, name: str, capacity_mw: Floats) -> dict[int, list[tuple[int, float]]]:
    """By position in the table, the stored groups that still add up to the row's capacity."""
    stored, index = network.meta.get(CIRCUITS_KEY, {}).get(name, {}), network.components[name].static.index
    return {
        position: [(count, mw) for count, mw in groups]
        for position, groups in zip(index.get_indexer(list(stored)), stored.values(), strict=True)
        if position >= 0 and groups and np.isclose(sum(count * mw for count, mw in groups), capacity_mw[position])
    }
