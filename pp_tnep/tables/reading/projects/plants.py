"""New plants and batteries.

A candidate plant is a unit on a node of its own. What gets built is the link from there to its bus, one plant's
rating a circuit, so the search needs to know no other kind of candidate.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ...columns import numbers
from ..grid.branches import blank_branches
from ..grid.buses import Buses
from .candidates import PLANT_FORMS, TABLE


def plants_among(candidates: pd.DataFrame) -> pd.DataFrame:
    """With the least and the most that one of each gives, as `min_mw` and `max_mw`."""
    plants = candidates[candidates["form"].isin(PLANT_FORMS)]
    power = numbers(plants, "storage_mw", 0)
    return plants.assign(min_mw=-power, max_mw=numbers(plants, "plant_mw", power))


def with_plant_nodes(buses: Buses, plants: pd.DataFrame) -> Buses:
    return replace(buses, label=np.r_[buses.label, plants["from_bus"]].astype(np.int64))


def plant_links(buses: Buses, plants: pd.DataFrame) -> pd.DataFrame:
    """As rows of `branch_table`, under the candidates' labels."""
    bus, own = plants["from_bus"].to_numpy(np.int64), np.arange(buses.n_node - len(plants), buses.n_node)
    ends = {"from_bus": bus, "to_bus": bus, "start": own, "end": buses.nodes(bus)}
    limits = {"link_min_mw": numbers(plants, "min_mw"), "link_max_mw": numbers(plants, "max_mw")}
    return blank_branches(len(plants)).assign(is_plant=True, **ends, **limits).set_axis(plants.index)


def with_plant_units(units: pd.DataFrame, buses: Buses, plants: pd.DataFrame) -> pd.DataFrame:
    """`units` are those of `unit_table`. The new rows have limits, for all that may be built, and a price."""
    if not len(plants):
        return units
    rows = {"element": TABLE, "index": plants.index, "row": 0, "bus": plants["from_bus"].to_numpy(np.int64), "sign": 1}
    rows |= {"node": plant_links(buses, plants)["start"].to_numpy(), "free": True, "share": 0.0}
    rows |= {name: numbers(plants, name) * numbers(plants, "max_circuits") for name in ("min_mw", "max_mw")}
    rows |= {"own_slack": False, "slack": False, "cost_per_mwh": numbers(plants, "cost_per_mwh", 0)}
    return pd.concat([units, pd.DataFrame(rows)], ignore_index=True)
