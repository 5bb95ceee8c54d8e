"""PyPSA's links: what each may carry, which are transmission, and the DC lines that stand for them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pp_tnep.model.problem.grid import Mask
from pp_tnep.tables.columns import Findings, Rows, flags, numbers, texts

from ..flat.injections import NO_REACTIVE_POWER, UNLIMITED_MW
from .tables import ROUNDING, Horizon, given_capacity

_ELECTRIC = ("ac", "dc", "", "electricity", "electric", "power")


def link_table(horizon: Horizon, findings: Findings) -> pd.DataFrame:
    """The links, each with one efficiency and the range that it has in every snapshot."""
    table = horizon.static("links")
    rows, in_use = Rows("links", table, findings), table["active"].to_numpy()
    for port in table.filter(regex=r"^bus([2-9]|\d\d+)$"):
        message = "a link with more than two ports is not modelled; put a load or a generator in its place"
        rows.fault(in_use & (texts(table, port) != ""), port, message)

    efficiency = horizon.series("links", "efficiency")
    table["efficiency"] = lowest = horizon.extremes("links", efficiency)[0]
    rows.fault(horizon.varies("links", efficiency), "efficiency", "changes by snapshot; give it one value")
    rows.fault(in_use & ~((lowest > 0) & (lowest <= 1)), "efficiency", "must be above 0 and at most 1, not {}")

    least, most = horizon.per_unit_range("links")
    table["p_min_pu"], table["p_max_pu"] = horizon.extremes("links", least)[1], horizon.extremes("links", most)[0]
    crossed = (table["p_min_pu"] > table["p_max_pu"] + ROUNDING).to_numpy()
    rows.fault(in_use & crossed, "p_min_pu", "reaches {}, above the lowest p_max_pu; a link has one range throughout")
    table["p_min_pu"] = table[["p_min_pu", "p_max_pu"]].min(axis=1)
    rows.warn(
        horizon.varies("links", least) | horizon.varies("links", most),
        "p_min_pu or p_max_pu changes by snapshot; the narrowest range holds in all, so the plan may build too much",
    )
    has_gap = (horizon.series("links", "p_min_pu") > 0) | (horizon.series("links", "p_max_pu") < 0)
    rows.warn(
        in_use & flags(table, "committable", False) & has_gap.any(axis=0),
        "committable, so they may carry any power between 0 and their limits",
    )
    rows.warn(
        in_use & (lowest < 1) & (table["p_min_pu"] < 0),
        "they lose power in both directions, whereas in PyPSA a backward flow gains it",
    )

    given = flags(table, "p_nom_extendable", False) & ~(numbers(table, "p_nom_mod") > 0) & _converts(horizon.network)
    rows.warn(
        in_use & given,
        "they lead to storage or another carrier and have no p_nom_mod, so they are not extended: "
        "they have p_nom_set, else p_nom_opt if solved, else p_nom",
    )
    table["p_nom"] = np.where(given, given_capacity(horizon.network, "links"), table["p_nom"])
    # A link without capacity that has a set point comes from a network made for power flows.
    table["unsized"] = (table["p_nom"] == 0) & ~table["p_nom_extendable"] & horizon.set_point("links").any(axis=0)
    table["p_nom_extendable"] &= ~given
    return table


def dclines(links: pd.DataFrame, buses: pd.DataFrame, bus_index: pd.Series) -> pd.DataFrame:
    """Rows for `net.dcline`, from links with a row for each circuit, of `each_mw`, that carries `p_mw`."""
    capacity = links["each_mw"].clip(upper=UNLIMITED_MW)
    rows = pd.DataFrame(
        {
            "name": links.index,
            "from_bus": links["bus0"].map(bus_index),
            "to_bus": links["bus1"].map(bus_index),
            "p_mw": links["p_mw"],
            "loss_percent": 100 * (1 - links["efficiency"]),
            "loss_mw": 0.0,
            "vm_from_pu": links["bus0"].map(buses["v_mag_pu_set"]),
            "vm_to_pu": links["bus1"].map(buses["v_mag_pu_set"]),
            "min_p_mw": (capacity * links["p_min_pu"]).mask(links["unsized"], links["p_mw"]),
            "max_p_mw": (capacity * links["p_max_pu"]).mask(links["unsized"], links["p_mw"]),
            **NO_REACTIVE_POWER,
            "in_service": links["active"],
        }
    )
    return rows.reset_index(drop=True)


def new_links(rows: Rows, bus_index: pd.Series, nominal_mw: Any) -> pd.DataFrame:
    """One new circuit of each row, in the candidates' HVDC form."""
    table = rows.table
    forward, backward = numbers(table, "p_max_pu"), -numbers(table, "p_min_pu")
    rows.fault(backward < 0, "p_min_pu", "is {}, but a new link cannot be made to carry power; set it to 0")
    rows.fault(forward < 0, "p_max_pu", "is {}, but a new link cannot be made to carry power; set it to 0")
    turned, ends = forward == 0, [table[end].map(bus_index).to_numpy() for end in ("bus0", "bus1")]
    return pd.DataFrame(
        {
            "name": table.index,
            "from_bus": np.where(turned, ends[1], ends[0]),
            "to_bus": np.where(turned, ends[0], ends[1]),
            "dc_rating_mw": nominal_mw * np.where(turned, backward, forward),
            "dc_reverse_mw": np.where(forward == backward, np.nan, nominal_mw * np.where(turned, 0, backward) + 0.0),
            "loss_percent": 100 * (1 - numbers(table, "efficiency")),
        }
    )


def _converts(network: Any) -> Mask:
    """The links to a bus off the grid: one of another carrier, or one that holds storage alone."""
    buses = network.buses.index

    def holds(*names: str) -> Mask:
        tables = [network.components[name].static.filter(["bus", "bus0", "bus1"]) for name in names]
        return buses.isin(np.concatenate([table.to_numpy(object).ravel() for table in tables]))

    other_carrier = ~network.buses["carrier"].astype(str).str.lower().isin(_ELECTRIC).to_numpy()
    storage_alone = holds("stores") & ~holds("loads", "generators")
    off_grid = buses[(other_carrier | storage_alone) & ~holds("lines", "transformers")]
    return network.links[["bus0", "bus1"]].isin(list(off_grid)).any(axis=1).to_numpy()
