"""New plants and batteries, and the storage that exists.

A candidate plant is a unit on a node of its own. What gets built is the link from there to its bus, one plant's
rating a circuit, so the search needs to know no other kind of candidate.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd

from ....model.problem.grid import BASE_MVA, Stores
from ....options import StudyOptions
from ...columns import Findings, Rows, numbers
from ..grid.branches import blank_branches
from ..grid.buses import Buses
from ..steps.timetable import Timetable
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


def model_stores(
    net: pp.pandapowerNet,
    plants: pd.DataFrame,
    units: pd.DataFrame,
    branches: pd.DataFrame,
    options: StudyOptions,
    timetables: list[Timetable],
    findings: Findings,
) -> Stores | None:
    """The batteries on offer, and the dispatched storage whose energy is stated and which no profile schedules."""
    storage, batteries = net.storage, plants[plants["form"] == "battery"]
    dispatched = np.flatnonzero((units["element"] == "storage") & units["free"])
    row = units["row"].to_numpy()[dispatched]
    scheduled = [each.series["storage_mw"].labels for each in timetables if "storage_mw" in each.series]
    limited = np.isfinite(numbers(storage, "max_e_mwh")) & ~storage.index.isin(np.concatenate([[], *scheduled]))
    dispatched, existing = dispatched[limited[row]], Rows("storage", storage.iloc[row[limited[row]]], findings)
    if options.losses == "two_phase" or not all(each.series for each in timetables):
        cause = "with two-phase losses" if options.losses == "two_phase" else "without profiles"
        message = f"states are not linked in time {cause}"
        existing.warn(
            np.ones(len(dispatched), bool), f"max_e_mwh is not used: {message}, so it may give its full power"
        )
        Rows(TABLE, batteries, findings).fault(
            np.ones(len(batteries), bool), "storage_mwh", f"cannot be used: {message}"
        )
        return None
    if not len(dispatched) + len(batteries):
        return None
    energy = existing.not_negative("max_e_mwh") - np.nan_to_num(existing.not_negative("min_e_mwh"))
    existing.fault(energy < 0, "min_e_mwh", "{} is more than max_e_mwh")
    efficiency = existing.positive("efficiency_percent", 100)
    existing.fault(efficiency > 100, "efficiency_percent", "must be at most 100, not {}")
    power = np.fmax.reduce([np.abs(numbers(existing.table, column)) for column in ("p_mw", "min_p_mw", "max_p_mw")])
    unit, branch = (
        np.flatnonzero((table["element"] == TABLE) & table["index"].isin(batteries.index))
        for table in (units, branches)
    )
    return Stores(
        unit=np.r_[dispatched, unit],
        branch=np.r_[np.full(len(dispatched), -1), branch],
        power_pu=np.r_[np.minimum(power, 1e7), batteries["max_mw"]] / BASE_MVA,
        energy_puh=np.r_[energy, batteries["storage_mwh"]] / BASE_MVA,
        efficiency=np.r_[efficiency, numbers(batteries, "efficiency_percent", 100)] / 100,
        sustain_h=options.outage_options.storage_hours if options.outage_options else None,
    )
