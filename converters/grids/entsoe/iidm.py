"""A grid in pypowsybl's model, IIDM, and what a reader adds to it from the file."""

from __future__ import annotations

import logging
import re
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_tnep.errors import InputError

from ...files import FilePath

SIDES = {
    "lines": ("1", "2"),
    "2_windings_transformers": ("1", "2"),
    "3_windings_transformers": ("1", "2", "3"),
    "boundary_lines": ("",),
    "switches": ("1",),
}
"""The tables whose rows may have limits, and the marks of their ends in the names of columns."""

_TEXTS = r"^name$|_(id|key|mode)$"
_FLAGS = r"^(connected\d?|paired|open|regulating|voltage_regulator_on)$"


def load(file: Path, source: FilePath, what: str, parameters: dict[str, str]) -> Any:
    logger = logging.getLogger("powsybl")
    level = logger.level
    logger.setLevel(logging.CRITICAL)  # its remarks name the copy, and the readers make their own
    try:
        import pypowsybl

        return pypowsybl.network.load(file, parameters)
    except ImportError:
        raise InputError(f"{source} is {what}, which needs the extra: pip install 'pp_tnep[entsoe]'") from None
    except Exception as error:  # all of Java's exceptions
        cause = re.sub(r"^(?:\w+\.)+\w+: ", "", str(error))
        raise InputError(f"{source}: pypowsybl cannot import this {what} ({cause})") from error
    finally:
        logger.setLevel(level)


def _no_values() -> pd.Series:
    return pd.Series(dtype=float)


@dataclass(eq=False)
class Grid:
    """The fields after `network` are what IIDM does not hold, or not in full. They go by IIDM's ids."""

    source: str
    network: Any
    ratings: pd.DataFrame = field(default_factory=pd.DataFrame)  # `RATINGS` by id and side, from 1
    length_km: pd.Series = field(default_factory=_no_values)
    slack_priority: pd.Series = field(default_factory=_no_values)  # 1 is the first choice
    converter_mw: pd.Series = field(default_factory=_no_values)
    origin_class: pd.Series = field(default_factory=lambda: pd.Series(dtype=object))
    warnings: list[str] = field(default_factory=list)
    _tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    def table(self, name: str) -> pd.DataFrame:
        """With every attribute. A row without a name is called by its id."""
        if name not in self._tables:
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of columns that are not used
                table = getattr(self.network, f"get_{name}")(all_attributes=True)
            if table.empty:  # its columns then have no types
                table = table.astype(dict.fromkeys(table.filter(regex=_TEXTS), object))
                table = table.astype(dict.fromkeys(table.filter(regex=_FLAGS), bool))
                table.index = table.index.astype(object)
            if "name" in table:
                table["name"] = table["name"].where(table["name"] != "", table.index)
            self._tables[name] = table
        return self._tables[name]

    @cached_property
    def buses(self) -> pd.DataFrame:
        """The nodes between which there are switches or branches, then the far ends of the boundary lines.

        Each has its `number` in the net. Boundary lines to the same boundary point share a bus.
        """
        levels = self.table("voltage_levels")[["nominal_v", "low_voltage_limit", "high_voltage_limit", "substation_id"]]
        inner = self.table("bus_breaker_view_buses").join(levels, on="voltage_level_id")
        halves = self.table("boundary_lines")
        outer = pd.DataFrame(
            {
                "name": halves["pairing_key"].where(halves["pairing_key"] != "", halves["name"]),
                "nominal_v": halves["voltage_level_id"].map(levels["nominal_v"]),
            }
        ).set_axis(self.far_ends)
        buses = pd.concat([inner, outer[~outer.index.duplicated()]]) if len(outer) else inner
        return buses.assign(number=np.arange(len(buses)))

    @cached_property
    def far_ends(self) -> pd.Index:
        halves = self.table("boundary_lines")
        return pd.Index("boundary " + halves["pairing_key"].where(halves["pairing_key"] != "", halves.index))

    def boundary_points(self) -> pd.DataFrame:
        """One boundary line for each, moved to its far end. IIDM repeats the point's injection on all of them."""
        halves = self.table("boundary_lines").assign(bus_breaker_bus_id=self.far_ends)
        first = halves.sort_values("connected", ascending=False, kind="stable").drop_duplicates("bus_breaker_bus_id")
        return first.assign(name=self.at(first)["name"])

    def at(self, table: pd.DataFrame, side: str = "") -> pd.DataFrame:
        """The bus of each row, at that end."""
        return self.buses.loc[table[f"bus_breaker_bus{side}_id"]].set_axis(table.index)

    def ends(self) -> pd.DataFrame:
        """The `id`, the `side` and the `kv` of all that may have a limit."""
        parts = [
            pd.DataFrame({"id": table.index, "side": number, "kv": self.at(table, side)["nominal_v"].to_numpy()})
            for name, sides in SIDES.items()
            for table in [self.switches if name == "switches" else self.table(name)]
            for number, side in enumerate(sides, 1)
        ]
        return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)

    @property
    def switches(self) -> pd.DataFrame:
        """Those between two buses. The others lie within a bus, or cut off one piece of equipment."""
        table = self.table("switches")
        return table[
            (table["bus_breaker_bus1_id"] != "") & (table["bus_breaker_bus1_id"] != table["bus_breaker_bus2_id"])
        ]

    def origin(self, table: pd.DataFrame) -> dict[str, np.ndarray]:
        """The columns by which a row of the net is found in the file."""
        columns = {"origin_id": table.index.to_numpy(object)}
        return (
            columns | {"origin_class": self.origin_class.reindex(table.index).to_numpy()}
            if len(self.origin_class)
            else columns
        )

    def warn(self, message: str) -> None:
        self.warnings.append(message)
