"""The rules and options of a study that other programs' grid formats have no place for."""

from __future__ import annotations

import numpy as np
import pandapower as pp
import pandas as pd

from pp_tnep.tables.columns import flags, listing, numbers, texts
from pp_tnep.tables.reading.grid.transformers import is_shifter
from pp_tnep.tables.reading.interfaces import TABLE as INTERFACES


def named(table: pd.DataFrame, which: np.ndarray, message: str) -> list[str]:
    """`message` with those rows in place of its `{}`, by index and name; nothing if there are none."""
    rows = zip(table.index[which], texts(table, "name")[which], strict=True)
    labels = [f"{index} ({name})" if name else str(index) for index, name in rows]
    return [message.format(listing(labels))] if labels else []


def is_plant(candidates: pd.DataFrame) -> np.ndarray:
    return ~np.isnan(numbers(candidates, "plant_mw")) | ~np.isnan(numbers(candidates, "storage_mw"))


def rules_left_out(net: pp.pandapowerNet) -> list[str]:
    interfaces = net.get(INTERFACES, pd.DataFrame())
    return [
        *named(interfaces, flags(interfaces, "in_service", True), "the interfaces {} are not written"),
        *named(net.trafo, is_shifter(net.trafo), "the phase shifters {} are fixed at their present angle"),
    ]


def offers_left_out(candidates: pd.DataFrame) -> list[str]:
    shifts, follows = numbers(candidates, "max_shift_degree") > 0, ~np.isnan(numbers(candidates, "follows_line"))
    return [
        *named(candidates, is_plant(candidates), "the candidate plants and batteries {} are not written"),
        *named(candidates, shifts, "the candidates {} are written without their range of phase shift"),
        *named(candidates, follows, "the candidates {} are written without follows_line"),
    ]


def energy_left_out(net: pp.pandapowerNet) -> list[str]:
    limited = flags(net.storage, "controllable", False) & np.isfinite(numbers(net.storage, "max_e_mwh"))
    return named(net.storage, limited, "the storage units {} are written as generators, without their max_e_mwh")
