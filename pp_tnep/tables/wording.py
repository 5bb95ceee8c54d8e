"""Numbers, buses, branches and states in words."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import pandapower as pp
import pandas as pd

from ..options import GROUP
from .columns import numbers, texts
from .reading.interfaces import TABLE as INTERFACES
from .reading.projects.candidates import TABLE

DASH = "\N{EN DASH}"
TIMES = "\N{MULTIPLICATION SIGN}"
KINDS = {
    "line": "line",
    "trafo": "transformer",
    "trafo3w": "three-winding transformer",
    "impedance": "impedance",
    "dcline": "HVDC link",
    "gen": "generator",
    "sgen": "static generator",
    "ext_grid": "external grid",
    TABLE: "new circuit",
}
NEGLIGIBLE_MW = 1e-4  # less shedding is not mentioned
OPERATING_COSTS = {
    "generation_cost": "Generation cost",
    "loss_cost": "Cost of losses",
    "shed_cost": "Cost of shedding",
    "curtailment_cost": "Cost of curtailment",
}
STOP_REASONS = {
    "gap": "the gap that was asked for is reached",
    "stalled": "the search found no better plan",
    "iterations": "the search reached its limit of iterations",
    "constructed": "the plan was constructed, not searched for",
    "time_limit": "time ran out",
    "interrupted": "the search was interrupted",
}
_ENDS = {"trafo": ("hv_bus", "lv_bus"), "trafo3w": ("hv_bus", "mv_bus", "lv_bus"), "switch": ("bus", "element")}


def amount(value: float, digits: int = 3) -> str:
    """Show 182 as 182, 75.895 as 75.895 and 1.2e9 as 1,200,000,000."""
    if not math.isfinite(value):
        return DASH
    return f"{value:,.{digits}f}".rstrip("0").removesuffix(".") if abs(value) >= 1 else f"{value + 0.0:.{digits + 1}g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 'es' if noun.endswith(('s', 'ch')) else 's'}"


def joined(items: Sequence[str], most: int = 4) -> str:
    """As "a, b and c", or "a, b, c and 5 more"."""
    shown = list(items) if len(items) <= most else [*items[: most - 1], f"{len(items) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def printable(value: Any) -> str:
    """A user's name on one line, without the control characters that steer a terminal or spoil an SVG."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    text = str(value)
    return (text if text.isprintable() else "".join(each if each.isprintable() else " " for each in text)).strip()


class Names:
    """What a reader calls the parts of a net, and the states of a result."""

    def __init__(self, net: pp.pandapowerNet) -> None:
        self._net = net
        names = net.bus["name"].map(printable).astype(object)
        index = net.bus.index.astype(str).to_series(index=net.bus.index)
        # A name that is another number, as in pandapower's IEEE cases, would be mistaken for an index.
        names = names.mask((names == "") | names.str.fullmatch(r"\d+(\.0)?"), index)
        self._buses = names.mask(names.duplicated(keep=False), names + " (" + index + ")").to_dict()
        self._scenarios: dict[int, list[str]] = {}
        self._routes: dict[str, dict[int, str]] = {}

    def bus(self, index: int) -> str:
        """Its name if it has one, else its index."""
        return self._buses.get(index, str(index))

    def at_bus(self, index: int) -> str:
        name = self.bus(index)
        return f"bus {name}" if name == str(index) else name

    def route(self, *buses: int) -> str:
        names = [self.bus(bus) for bus in buses]
        return (DASH if all(name.isalnum() for name in names) else f" {DASH} ").join(names)

    def element(self, element: str, index: int) -> str:
        """A circuit that the plan builds has the name of its candidate."""
        if element == GROUP:
            return printable(self._net.res_tnep_outage_group.at[index, "name"])
        if element == INTERFACES:
            return f"interface {printable(texts(self._net[element].loc[[index]], 'name')[0]) or index}"
        table, kind = self._net[element], KINDS.get(element, element)
        if element == TABLE and table.at[index, "from_bus"] == table.at[index, "to_bus"]:
            kind = "new battery at" if numbers(table.loc[[index]], "storage_mw")[0] > 0 else "new plant at"
        if element == "bus":
            return self.at_bus(index)
        if element not in _ENDS and "from_bus" not in table:
            return f"{kind} {index} at {self.at_bus(table.at[index, 'bus'])}"
        if index not in self._routes_in(element):
            return self.element(TABLE, int(table.at[index, TABLE]))
        return f"{kind} {self._routes_in(element)[index]}"

    def elements(self, table: pd.DataFrame, prefix: str = "") -> list[str]:
        """Those of a table's columns `element` and `index`, with "" where it names none."""
        pairs = list(zip(texts(table, f"{prefix}element").tolist(), table[f"{prefix}index"].tolist(), strict=True))
        words = {pair: pair[0] and self.element(*pair) for pair in set(pairs)}
        return [words[pair] for pair in pairs]

    def listed(self, table: pd.DataFrame, most: int) -> str:
        """The first few of `elements`, in a sentence."""
        return joined(self.elements(table.head(most)) + [""] * (len(table) - most), most)

    def candidate(self, label: int) -> str:
        return self._routes_in(TABLE)[label]

    def _routes_in(self, element: str) -> dict[int, str]:
        """Of each row that the plan did not add: its route, and where others share that, its name or its index."""
        if element not in self._routes:
            table = self._net[element][~(numbers(self._net[element], "tnep_stage") >= 0)]
            ends = [numbers(table, end, -1).astype(int).tolist() for end in _ENDS.get(element, ("from_bus", "to_bus"))]
            buses, names = list(zip(*ends, strict=True)), list(map(printable, texts(table, "name")))
            on_route = Counter(map(frozenset, buses))
            namesakes = Counter(zip(map(frozenset, buses), names, strict=True))
            self._routes[element] = routes = {}
            for index, own, name in zip(table.index.tolist(), buses, names, strict=True):
                if not name or namesakes[frozenset(own), name] > 1:
                    name = f"{'candidate' if element == TABLE else 'index'} {index}"
                routes[index] = self.route(*dict.fromkeys(own)) + f" [{name}]" * (on_route[frozenset(own)] > 1)
        return self._routes[element]

    @property
    def staged(self) -> bool:
        return len(self._net.res_tnep_stage) > 1

    def stage(self, stage: int) -> str:
        return printable(self._net.res_tnep_stage.at[stage, "name"])

    def state(self, stage: int, scenario: int) -> str:
        """Empty in a study that has only one."""
        scenarios = self.scenarios(stage)
        parts = [self.stage(stage)] if self.staged else []
        return ", ".join(parts + ([scenarios[scenario]] if len(scenarios) > 1 else []))

    def scenarios(self, stage: int) -> list[str]:
        if stage not in self._scenarios:
            states = self._net.res_tnep_state
            self._scenarios[stage] = list(map(printable, states["name"][states["stage"].to_numpy() == stage]))
        return self._scenarios[stage]
