"""CGMES 2.4.15 and 3.0."""

from __future__ import annotations

import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

from ...files import FilePath
from .cim import Item, Model, key_of, read_model
from .completion import write_completed
from .iidm import Grid, load
from .limits import end_ratings
from .net import build_net
from .verdicts import not_followed

_PARAMETERS = {
    "iidm.import.cgmes.cgm-with-subnetworks": "false",
    "iidm.import.cgmes.source-for-iidm-id": "rdfID",
    "iidm.import.cgmes.decode-escaped-identifiers": "false",
    "iidm.import.cgmes.convert-sv-injections": "false",  # they are the mismatch of the last solution
    "iidm.import.cgmes.import-control-areas": "false",
}
_INJECTIONS = ("loads", "generators", "shunt_compensators", "static_var_compensators", "boundary_lines")


def read_cgmes(path: FilePath) -> pp.pandapowerNet:
    """`path` is a folder with all the profiles' XML files."""
    model = read_model(path)
    with tempfile.TemporaryDirectory(prefix="pp_tnep-") as scratch:
        (folder := Path(scratch, "model")).mkdir()
        write_completed(model, folder)
        boundary = {"iidm.import.cgmes.boundary-location": str(folder)}  # never that of another installation
        grid = Grid(str(path), load(folder, path, "CGMES", _PARAMETERS | boundary))
    aliases = grid.network.get_aliases()
    ids = grid.network.get_identifiables().index
    grid.warnings += not_followed(model, {*map(key_of, ids), *map(key_of, aliases["alias"])})
    items = pd.Series([model[key_of(own)] for own in ids], ids, dtype=object)

    def stated(*attributes: str) -> pd.Series:
        """The first of them that is positive."""
        values = (next((value for name in attributes if (value := item.number(name)) > 0), np.nan) for item in items)
        return pd.Series(values, ids, dtype=float)

    grid.origin_class = items.map(lambda item: item.kind)
    grid.length_km, grid.slack_priority = stated("length"), stated("referencePriority")
    grid.converter_mw = stated("maxP", "baseS")
    terminal = {
        (own, kind[-1]): key_of(alias)
        for own, kind, alias in aliases[["alias_type", "alias"]].itertuples()
        if kind[:-1] == "CGMES.Terminal"
    }
    ends = grid.ends()
    ends["terminal"] = [terminal.get((own, str(side))) for own, side in zip(ends["id"], ends["side"], strict=True)]
    ends["owner"] = ends["id"].map(key_of)
    grid.ratings = end_ratings(model, ends, grid.warn)
    _describe_buses(grid, model, terminal)
    _sum_boundary_injections(grid, model)
    return build_net(grid)


def _sum_boundary_injections(grid: Grid, model: Model) -> None:
    """A boundary point takes what its equivalents take, unless both neighbours are there, each with its own."""
    halves, taken = grid.table("boundary_lines"), defaultdict[str, list[complex]](list)
    for item in model.of("EquivalentInjection"):
        for end in model.terminals.get(item.key, ()):
            if end["connected"] != "false":
                taken[model.node(end).key].append(complex(*np.nan_to_num([item.number("p"), item.number("q")])))
    ends = (filter(model.is_at_boundary, model.terminals.get(key_of(own), ())) for own in halves.index)
    powers = [[mva for end in own for mva in taken[model.node(end).key]] for own in ends]
    joined = halves["pairing_key"].isin(halves["pairing_key"][halves["paired"]])
    mva = np.array([0 if tie and len(own) > 1 else sum(own) for own, tie in zip(powers, joined, strict=True)], complex)
    mva[halves.index.isin(grid.table("boundary_lines_generation").index) & ~joined] = 0  # those are read as units
    halves["p0"], halves["q0"] = mva.real, mva.imag


def _describe_buses(grid: Grid, model: Model, terminal: dict[tuple[str, str], str]) -> None:
    """In a model with breakers, pypowsybl numbers the buses. They get the names of the nodes of their equipment."""
    nodes: dict[str, Item] = {}
    for name in (*_INJECTIONS, "lines", "2_windings_transformers", "3_windings_transformers", "busbar_sections"):
        table = grid.table(name)
        for column in table.filter(regex=r"^bus_breaker_bus\d?_id$"):
            side = column.removeprefix("bus_breaker_bus")[0].replace("_", "1")
            for own, bus in table[column].items():
                if node := model.node(model[terminal.get((own, side), "")]):
                    nodes[bus] = node
    buses = grid.buses
    own = [model[key_of(bus)] or nodes.get(bus, Item()) for bus in buses.index]
    names = pd.Series([node["name"] for node in own], buses.index)
    names = names.where(names != "", buses["name"])
    # A disconnected terminal is a bus of its own there, which must not hide the real one from a sheet.
    buses["name"] = names.mask(names.duplicated(keep=False) & (buses["bus_id"] == ""), names + " (disconnected)")
    buses["origin_id"] = [node["about"].lstrip("#") for node in own]
    substations = [model[key_of(key)] for key in buses["substation_id"].fillna("")]
    buses["zone"] = [substation["name"] for substation in substations]
    places = {model[point["Location"]]["PowerSystemResources"]: point for point in model.of("PositionPoint")}
    for axis in "xy":
        buses[axis] = [places.get(substation.key, Item()).number(f"{axis}Position") for substation in substations]
