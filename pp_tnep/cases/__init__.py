"""The classic test systems, each a pandapower net with a `tnep_candidate` table.

A bus's index is its published number, and costs are in M$. `data/SOURCES.md` says where the figures come from.
"""

from __future__ import annotations

from importlib.resources import files

import pandapower as pp
import pandas as pd

from ..options import Stage
from ..tables.reading.grid.per_unit import add_per_unit_branches

__all__ = ["colombia93", "garver6", "garver6_stages", "ieee24", "ieee24_stages", "south46"]

_DISCOUNTS = (1.0, 0.729, 0.478)  # 10 % a year after 0, 3 and 7 years, rounded as Huanca and Gallego (2021) do
_BASE_MVA = 100.0


def garver6() -> pp.pandapowerNet:
    """Garver's system: 6 buses, 15 corridors and 760 MW. Bus 6 and its generator are not yet connected."""
    return _read("garver6", slack_bus=1)


def ieee24() -> pp.pandapowerNet:
    """The IEEE Reliability Test System at three times its load: 24 buses, 41 corridors and 8550 MW."""
    return _read("ieee24", slack_bus=13)


def south46() -> pp.pandapowerNet:
    """The Southern Brazilian system: 46 buses, 79 corridors and 6880 MW."""
    return _read("south46", slack_bus=16)


def colombia93() -> pp.pandapowerNet:
    """The Colombian system: 93 buses, 155 corridors and 14559 MW. It has no data for losses or an AC power flow."""
    return _read("colombia93", slack_bus=19)


def garver6_stages() -> list[Stage]:
    """Three stages in which the load grows to that of `garver6`, while generation stays."""
    return [Stage(f"stage {k + 1}", _DISCOUNTS[k], load_scale=scale) for k, scale in enumerate((0.58, 0.8, 1.0))]


def ieee24_stages() -> list[Stage]:
    """Three stages that start from `ieee24`; load and generation grow by 5 % from each to the next."""
    return [Stage(f"stage {k + 1}", _DISCOUNTS[k], scale, scale) for k, scale in enumerate((1.0, 1.05, 1.1025))]


def _read(name: str, slack_bus: int) -> pp.pandapowerNet:
    buses, corridors = _table(name, "buses").set_index("bus"), _table(name, "corridors")
    net = pp.create_empty_network(name=name, sn_mva=_BASE_MVA)
    names = [str(bus) for bus in buses.index]
    pp.create_buses(
        net, len(buses), buses["vn_kv"].to_numpy(), buses.index.to_numpy(), names, min_vm_pu=0.95, max_vm_pu=1.05
    )
    loads = buses[buses["load_mw"] > 0]
    pp.create_loads(net, loads.index, loads["load_mw"].to_numpy(), loads.get("load_mvar", 0.0))
    _add_generators(net, buses, slack_bus)

    corridors["name"] = corridors["from_bus"].astype(str) + "-" + corridors["to_bus"].astype(str)
    add_per_unit_branches(net, corridors[corridors["existing"] > 0].rename(columns={"existing": "parallel"}))
    electrical = ["r_pu", "x_pu", "b_pu", "rating_mw"]
    candidates = corridors.rename(columns={"cost_musd": "cost", "max_new": "max_circuits"})
    candidates = candidates[["name", "from_bus", "to_bus", "cost", "max_circuits", *electrical]]
    net["tnep_candidate"] = candidates.astype(dict.fromkeys(["cost", *electrical], float)).assign(in_service=True)
    return net


def _add_generators(net: pp.pandapowerNet, buses: pd.DataFrame, slack_bus: int) -> None:
    """A bus with reactive limits and no active power has a synchronous condenser."""
    limits = buses.reindex(columns=["gen_max_mw", "gen_fixed_mw", "gen_min_mvar", "gen_max_mvar"]).astype(float)
    gens = limits[limits.fillna(0).any(axis=1)]
    pp.create_gens(
        net,
        gens.index,
        p_mw=gens["gen_fixed_mw"].to_numpy(),
        vm_pu=1.05,
        min_p_mw=0.0,
        max_p_mw=gens["gen_max_mw"].to_numpy(),
        min_q_mvar=gens["gen_min_mvar"].to_numpy(),
        max_q_mvar=gens["gen_max_mvar"].to_numpy(),
        slack=gens.index == slack_bus,
        controllable=True,
    )


def _table(case: str, table: str) -> pd.DataFrame:
    with (files(__name__) / "data" / case / f"{table}.csv").open("rb") as file:
        return pd.read_csv(file)
