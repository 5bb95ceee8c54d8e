"""A net's elements by the names that PSS/E gives them: bus numbers with a circuit or machine id."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
import pandapower as pp
import pandas as pd

from pp_tnep.options import Element
from pp_tnep.tables.columns import flags, listing, numbers, texts

from ..flat.left_out import is_plant
from .layout import CIRCUIT_COLUMN, DISTRIBUTED, GROUPING_COLUMN, ID_COLUMN, IDLE_BUS_COLUMN, RECORD_COLUMN

_ENDS = {
    **dict.fromkeys(("line", "impedance"), ("from_bus", "to_bus")),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    **dict.fromkeys(("dcline", "tnep_candidate"), ("from_bus", "to_bus")),
    **dict.fromkeys(("ext_grid", "gen", "sgen"), ("bus",)),
}


class NotFound(Exception):
    """Its message says what the net has instead."""


class Equipment:
    """In a grid from another format, the ids count from 1 in the order of the tables."""

    def __init__(self, net: pp.pandapowerNet) -> None:
        self.net = net
        self._by_id: dict[frozenset[int], dict[str, list[Element]]] = defaultdict(dict)
        self._at_bus: dict[int, list[Element]] = defaultdict(list)
        self.branches: dict[Element, list[int]] = {}
        """The AC branches in service and the candidates for such, with their buses."""
        self.machines: dict[Element, int] = {}
        self._successors: dict[Element, list[Element]] = defaultdict(list)
        self._bus_names: dict[str, list[int]] = defaultdict(list)
        for bus, name, kv in zip(net.bus.index, texts(net.bus, "name"), numbers(net.bus, "vn_kv"), strict=True):
            for label in (name, f"{name} {kv:g}"):
                self._bus_names[" ".join(str(label).upper().split())].append(bus)
        unnamed = []
        for name, ends in _ENDS.items():
            table = net.get(name, pd.DataFrame())
            ids = texts(table, ID_COLUMN if len(ends) == 1 else CIRCUIT_COLUMN)
            places = np.column_stack([numbers(table, end, -1) for end in ends]).astype(int).tolist()
            # Neither a load's own generation nor a FACTS device or a DC line is a machine or a circuit.
            is_other = np.isin(texts(table, "type"), (DISTRIBUTED, "STATCOM")) | (
                texts(table, RECORD_COLUMN) == "facts"
            )
            is_other |= (name == "dcline") | (numbers(table, "dc_rating_mw") > 0) | is_plant(table)
            further = zip(
                numbers(table, "parallel", 1),
                numbers(table, IDLE_BUS_COLUMN),
                texts(table, GROUPING_COLUMN),
                flags(table, "in_service", True),
                is_other,
                strict=True,
            )
            for index, buses, own, (count, idle, grouping, running, other) in zip(
                table.index, places, ids, further, strict=True
            ):
                element, place = (name, int(index)), frozenset(buses if np.isnan(idle) else [*buses, int(idle)])
                for bus in set(buses):
                    self._at_bus[bus].append(element)
                if other:
                    continue
                if running and len(buses) == 1:
                    self.machines[element] = buses[0]
                elif running:
                    self.branches[element] = buses
                if grouping:
                    *between, label = grouping.split(" ", 2)
                    self._by_id[frozenset(map(int, between))].setdefault(label.upper(), []).append(element)
                if own:
                    self._by_id[place].setdefault(str(own).strip().upper(), []).append(element)
                elif name != "tnep_candidate":
                    unnamed += [(place, element)] * int(count)
        for place, element in unnamed:
            taken = self._by_id[place]
            taken[next(str(k) for k in range(1, len(taken) + 2) if str(k) not in taken)] = [element]
        offers = net.get("tnep_candidate", pd.DataFrame())
        for name in ("line", "trafo"):
            for index, old in pd.Series(numbers(offers, f"replaces_{name}"), offers.index).dropna().items():
                self._successors[name, int(old)].append(("tnep_candidate", int(index)))

    def bus(self, label: str) -> int:
        """By number, or by name with or without its voltage."""
        if label.isdecimal() and len(label) < 19:
            found = [int(label)] if int(label) in self.net.bus.index else []
        else:
            words = " ".join(label.upper().split())
            found = self._bus_names.get(words) or self._bus_names.get(words.rstrip("0").rstrip("."), [])
        if len(found) != 1:
            raise NotFound(f"buses {listing(found)} are all named {label!r}" if found else f"there is no bus {label}")
        return found[0]

    def element(self, buses: list[int], label: str) -> list[Element]:
        """The machine at one bus or the branch between several, with the candidates that would replace it."""
        known = self._by_id.get(frozenset(buses), {}) if len(set(buses)) == len(buses) else {}
        if not (found := known.get(label.strip().upper())):
            what = f"machine {label} at bus" if len(buses) == 1 else f"circuit {label} between buses"
            raise NotFound(
                f"there is no {what} {listing(buses)}" + f"; the ids there are {listing(known)}" * bool(known)
            )
        return [*found, *(new for old in found for new in self._successors[old])]

    def device(self, label: str) -> list[Element]:
        """The DC line or the FACTS device of that name, with all its parts."""
        net, wanted = self.net, label.upper()
        names = {
            "dcline": texts(net.dcline, "name"),
            "gen": np.where(texts(net.gen, "type") == "STATCOM", texts(net.gen, ID_COLUMN), ""),
            **{
                name: np.where(texts(net[name], RECORD_COLUMN) == "facts", texts(net[name], "name"), "")
                for name in ("line", "trafo")
            },
        }
        found = [
            (name, int(index))
            for name, own in names.items()
            for index, text in zip(net[name].index, own, strict=True)
            if text and str(text).upper() == wanted
        ]
        if not found:
            raise NotFound(f"there is no DC line or FACTS device {label!r}")
        return found

    def at(self, bus: int) -> list[Element]:
        return self._at_bus[bus]

    def has_load(self, bus: int) -> bool:
        loads = self.net.load
        return bool((flags(loads, "in_service", True) & (loads["bus"] == bus) & (loads["p_mw"] != 0)).any())

    def has_parallel_circuits(self, element: Element) -> bool:
        table = self.net[element[0]]
        return element[0] in ("line", "trafo") and bool(table.at[element[1], "parallel"] > 1)
