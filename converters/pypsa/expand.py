"""Puts a plan's circuits on a copy of the PyPSA network that it was made for."""

from __future__ import annotations

import copy
import logging
from collections import Counter
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_tnep.errors import InputError
from pp_tnep.tables.columns import Findings, flags, listing, numbers, texts

from ..flat.branches import built_sections
from ..flat.left_out import named, rules_left_out
from ..flat.net import flatten
from .branches import sized_branches
from .export import add_circuits, add_links, unique_names
from .meta import KEY, store_candidates, store_circuits
from .tables import NOMINAL, Horizon, quiet_pypsa

logger = logging.getLogger(__name__)

_TYPE_VALUES = ["r", "x", "g", "b", "tap_ratio", "tap_side", "phase_shift"]


def expand(network: Any, expanded: pp.pandapowerNet) -> Any:
    built = built_sections(expanded)
    bus_names = expanded.bus["name"]
    buses = expanded.res_tnep_built[["from_bus", "to_bus"]].to_numpy(np.int64).ravel()
    if unknown := sorted(set(bus_names.loc[buses]) - set(network.buses.index), key=str):
        raise InputError(f"the plan was made for another network: this one has no bus {listing(map(repr, unknown))}")

    result = _copy(network)
    periods = list(network.investment_periods)
    staged = list(expanded.res_tnep_stage["name"].astype(str)) == [str(period) for period in periods]
    built["year"] = np.array(periods)[built["stage"].astype(int)] if staged else np.nan
    first_built = built.groupby("candidate")["year"].min()
    offers = expanded.get("tnep_candidate", pd.DataFrame())
    offers = offers[texts(offers, "pypsa_table") != ""]
    given = flags(offers, "pypsa_given", False)
    built = built[~built["candidate"].isin(offers.index[given])]
    with quiet_pypsa():
        for name, sized in _sized(network).items():
            mine = (texts(offers, "pypsa_table") == name) & ~given
            own = offers[mine & np.isin(texts(offers, "name"), sized.index[sized["offered"]])]
            if len(own):
                is_own = built["candidate"].isin(own.index)
                circuits = built[is_own].assign(branch=built["candidate"].map(own["name"]))
                _build(result, name, sized.loc[own["name"].unique()], circuits, staged)
                built = built[~is_own]
        for year, circuits in built.groupby("year", dropna=False):
            _add_others(result, circuits, expanded, year)
        _retire_replaced(result, expanded, first_built)
        doubts = _add_plants(result, expanded, periods if staged else [])
    for message in (*doubts, *rules_left_out(expanded)):
        logger.warning("%s", message)
    if KEY in result.meta:
        flat = flatten(expanded)
        store_candidates(result, flat.candidates[~flat.candidates.index.isin(offers.index)], bus_names, flat.branches)
    return result


def _copy(network: Any) -> Any:
    # PyPSA refuses to copy a network that still holds its solver.
    model = getattr(network, "_model", None)
    result = copy.deepcopy(network, None if model is None else {id(model): None})
    # An index of periods and steps loses its name in a copy, and optimize needs it.
    for series in (
        result.snapshot_weightings,
        *(own for kind in result.components.values() for own in kind.dynamic.values()),
    ):
        series.index.name = "snapshot"
    return result


def _sized(network: Any) -> dict[str, pd.DataFrame]:
    """Each branch as it is read in a snapshot in which it is active, whichever period was planned."""
    periods = network.snapshots.get_level_values(0) if network.has_investment_periods else [0]
    by_period = [
        sized_branches(Horizon(network, np.array([k])), Findings()) for k in np.unique(periods, return_index=True)[1]
    ]
    tables = {name: pd.concat([sized[name] for sized in by_period]) for name in NOMINAL}
    tables = {name: table.sort_values("offered", ascending=False, kind="stable") for name, table in tables.items()}
    return {name: table[~table.index.duplicated()] for name, table in tables.items()}


def _build(network: Any, name: str, sized: pd.DataFrame, circuits: pd.DataFrame, staged: bool) -> None:
    """A row has one `build_year`, so the circuits of each period become a row of their own."""
    if not staged:
        _extend(network, name, sized, circuits["branch"].value_counts().reindex(sized.index, fill_value=0))
        return
    component = network.components[name]
    for year, own in circuits.groupby("year"):
        counts = own["branch"].value_counts(sort=False)
        wanted = pd.DataFrame({"name": counts.index + f" {year}", "element": name, "index": 0})
        names = pd.Index(unique_names(wanted, component.static.index))
        copies = component.static.loc[counts.index].set_axis(names).assign(build_year=year)
        network.add(name, names, **copies)
        for attribute in component.defaults.index[component.defaults["static"] & component.defaults["varying"]]:
            series = component.dynamic[attribute]
            for new, old in zip(names, counts.index, strict=True):
                if old in series and attribute != "p_set":
                    series[new] = series[old]
        unbuilt = sized.loc[counts.index].set_axis(names).assign(existing_mw=0.0, groups=[[]] * len(names))
        _extend(network, name, unbuilt, counts.set_axis(names))
    _extend(network, name, sized, pd.Series(0, sized.index))


def _extend(network: Any, name: str, sized: pd.DataFrame, circuits: pd.Series) -> None:
    """Grow extendable rows by their new circuits and fix them there. One without capacity is removed."""
    table, nominal, rows = network.components[name].static, NOMINAL[name], circuits.index
    capacity = sized["existing_mw"] + circuits * sized["module_mw"]
    growth = (capacity / sized["stated_mw"]).where(capacity > 0, 1.0)
    groups = pd.Series(list(map(_regrouped, sized["groups"], circuits, sized["module_mw"])), rows, dtype=object)
    count = groups.map(lambda own: max(sum(number for number, _ in own), 1))
    if name == "lines":
        table.loc[rows, "num_parallel"] = (sized["num_parallel"] * growth).where(sized["type"] != "", count)
        table.loc[rows, ["r", "x"]] = sized[["r", "x"]].div(growth, axis=0)
        table.loc[rows, ["g", "b"]] = sized[["g", "b"]].mul(growth, axis=0)
    elif name == "transformers":
        # Impedances are per unit of s_nom, so they follow it; but a type would overwrite s_nom.
        grown = rows[(circuits > 0) & (sized["type"] != "")]
        table.loc[grown, _TYPE_VALUES] = sized.loc[grown, _TYPE_VALUES]
        table.loc[grown, "type"] = ""
        table.loc[rows[circuits > 0], "num_parallel"] = count
    table.loc[rows, nominal] = table.loc[rows, f"{nominal}_opt"] = capacity
    table.loc[rows, f"{nominal}_extendable"] = False
    store_circuits(network, name, groups[circuits > 0])
    network.remove(name, rows[capacity == 0])  # even an inactive branch ties angles in PyPSA's optimize


def _regrouped(groups: list[tuple[int, float]], added: int, module_mw: float) -> list[tuple[int, float]]:
    counts = Counter[float]()
    for count, mw in [*groups, (added, module_mw)]:
        counts[next((size for size in counts if np.isclose(size, mw)), mw)] += count
    return [(count, mw) for mw, count in counts.items() if count]


def _add_others(network: Any, circuits: pd.DataFrame, expanded: pp.pandapowerNet, year: float) -> None:
    """Circuits of candidates that are no rows of the network."""
    before = {name: len(network.components[name].static) for name in NOMINAL}
    links = circuits[circuits["element"] == "dcline"]
    add_circuits(network, circuits.drop(links.index), expanded.bus["name"])
    add_links(network, links, expanded.bus["name"], expanded.dcline.loc[links["index"]], dispatch=False)
    for name, count in before.items() if pd.notna(year) else ():
        table = network.components[name].static
        table.loc[table.index[count:], "build_year"] = int(year)


def _add_plants(network: Any, expanded: pp.pandapowerNet, periods: list[int]) -> list[str]:
    """Add the plants and batteries that were built, and return what to warn of."""
    built = expanded.res_tnep_built
    for row in built[built["element"].isin(["sgen", "storage"])].to_dict("records"):
        offer = expanded.tnep_candidate.loc[[row["candidate"]]]
        values = {"bus": expanded.bus.at[row["from_bus"], "name"]}
        values |= {"build_year": int(periods[row["stage"]])} if periods else {}
        if row["element"] == "sgen":
            kind, taken, mw = "Generator", network.generators.index, numbers(offer, "plant_mw")[0]
            values["marginal_cost"] = numbers(offer, "cost_per_mwh", 0)[0]
        else:
            kind, taken, mw = "StorageUnit", network.storage_units.index, numbers(offer, "storage_mw")[0]
            values |= {"max_hours": numbers(offer, "storage_mwh")[0] / mw, "cyclic_state_of_charge": True}
            one_way = np.sqrt(numbers(offer, "efficiency_percent", 100)[0] / 100)
            values |= {"efficiency_store": one_way, "efficiency_dispatch": one_way}
        wanted = pd.DataFrame({"name": texts(offer, "name"), "element": "candidate", "index": offer.index})
        network.add(kind, unique_names(wanted, taken)[0], p_nom=mw * row["circuits"], **values)
    plants = built.drop_duplicates("candidate").set_index("candidate")
    message = "the new plants {} are available in full; set their p_max_pu if the study gave a candidate_scale"
    return named(plants, (plants["element"] == "sgen").to_numpy(), message)


def _retire_replaced(network: Any, expanded: pp.pandapowerNet, first_built: pd.Series) -> None:
    """`first_built` has the year of each built candidate, or NaN in a plan without periods."""
    offers = expanded.get("tnep_candidate", pd.DataFrame())
    offers = offers[offers.index.isin(first_built.index)]
    for element in ("line", "trafo"):
        retired = expanded[element][~flags(expanded[element], "in_service", True)]
        for index, year in zip(numbers(offers, f"replaces_{element}"), first_built[offers.index], strict=True):
            name = retired["name"].get(index)
            # A line between two voltages became a transformer.
            kind = "transformers" if element == "trafo" and name in network.transformers.index else "lines"
            if name not in (table := network.components[kind].static).index:
                continue
            if pd.isna(year):
                network.remove(kind, name)
            else:
                table.loc[name, "lifetime"] = year - table.at[name, "build_year"]
