"""Puts a plan's circuits on a copy of the PyPSA network that it was made for."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_tnep.errors import InputError
from pp_tnep.tables.columns import Findings, flags, listing, numbers, texts
from pp_tnep.tables.reading.buses import fuse_buses

from ..flat.branches import pi_sections
from ..flat.net import flatten
from .branches import sized_branches
from .export import add_circuits, add_links
from .meta import KEY, store_candidates
from .tables import NOMINAL, quiet_pypsa

_TYPE_VALUES = ["r", "x", "g", "b", "tap_ratio", "tap_side", "phase_shift"]


def expand(network: Any, expanded: pp.pandapowerNet) -> Any:
    built = _built_circuits(expanded)
    bus_names = expanded.bus["name"]
    if unknown := sorted(
        set(bus_names.loc[[*built["from_bus"], *built["to_bus"]]]) - set(network.buses.index), key=str
    ):
        raise InputError(f"the plan was made for another network: this one has no bus {listing(map(repr, unknown))}")

    # PyPSA refuses to copy a network that still holds its solver.
    result = copy.deepcopy(
        network, {id(model): None} if (model := getattr(network, "_model", None)) is not None else None
    )
    offers = expanded.get("tnep_candidate", pd.DataFrame())
    offers = offers[texts(offers, "pypsa_table") != ""]
    counts = built["candidate"].value_counts()
    with quiet_pypsa():
        for name, sized in sized_branches(network, -1, Findings()).items():
            own = offers[
                (texts(offers, "pypsa_table") == name) & np.isin(texts(offers, "name"), sized.index[sized["offered"]])
            ]
            if len(own):
                circuits = counts.reindex(own.index, fill_value=0).groupby(own["name"]).sum()
                _extend(result, name, sized.loc[circuits.index], circuits)
                built = built[~built["candidate"].isin(own.index)]
        is_link = built["element"] == "dcline"
        add_circuits(result, built[~is_link], bus_names)
        add_links(result, built[is_link], bus_names, expanded.dcline.loc[built.loc[is_link, "index"]], dispatch=False)
        _retire_replaced(result, expanded, counts.index)
    if KEY in result.meta:
        flat = flatten(expanded)
        store_candidates(result, flat.candidates[~flat.candidates.index.isin(offers.index)], bus_names, flat.branches)
    return result


def _built_circuits(expanded: pp.pandapowerNet) -> pd.DataFrame:
    sections = pi_sections(expanded, fuse_buses(expanded)).assign(candidate=np.nan)
    for element, rows in sections.groupby("element"):
        sections.loc[rows.index, "candidate"] = numbers(expanded[element].loc[rows["index"]], "tnep_candidate")
    return sections[sections["candidate"].notna() & sections["live"]]


def _extend(network: Any, name: str, sized: pd.DataFrame, circuits: pd.Series) -> None:
    """Grow extendable rows by their new circuits and fix them there. One without capacity is removed."""
    table, nominal, rows = network.components[name].static, NOMINAL[name], circuits.index
    capacity = sized["existing_mw"] + circuits * sized["module_mw"]
    growth = (capacity / sized["stated_mw"]).where(capacity > 0, 1.0)
    if name == "lines":
        table.loc[rows, "num_parallel"] = sized["num_parallel"] * growth
        table.loc[rows, ["r", "x"]] = sized[["r", "x"]].div(growth, axis=0)
        table.loc[rows, ["g", "b"]] = sized[["g", "b"]].mul(growth, axis=0)
    elif name == "transformers":
        # Impedances are per unit of s_nom, so they follow it; but a type would overwrite s_nom.
        grown = rows[(circuits > 0) & (sized["type"] != "")]
        table.loc[grown, _TYPE_VALUES] = sized.loc[grown, _TYPE_VALUES]
        table.loc[grown, "type"] = ""
    table.loc[rows, nominal] = table.loc[rows, f"{nominal}_opt"] = capacity
    table.loc[rows, f"{nominal}_extendable"] = False
    network.remove(name, rows[capacity == 0])  # even an inactive branch ties angles in PyPSA's optimize


def _retire_replaced(network: Any, expanded: pp.pandapowerNet, built: pd.Index) -> None:
    offers = expanded.get("tnep_candidate", pd.DataFrame())
    for element in ("line", "trafo"):
        replaced = expanded[element].index.isin(numbers(offers[offers.index.isin(built)], f"replaces_{element}"))
        for name in texts(expanded[element], "name")[replaced & ~flags(expanded[element], "in_service", True)]:
            # A line between two voltages became a transformer.
            table = "transformers" if element == "trafo" and name in network.transformers.index else "lines"
            network.remove(table, network.components[table].static.index.intersection([name]))
