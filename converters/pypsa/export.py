"""Fills a PyPSA network from a flat net."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_tnep.model.problem.grid import BASE_MVA
from pp_tnep.tables.columns import listing, numbers

from ..flat.left_out import energy_left_out
from ..flat.net import FlatNet
from ..matpower.costs import cost_matrix
from ..matpower.layout import PIECEWISE
from .meta import store_candidates
from .tables import import_pypsa, quiet_pypsa

Placed = dict[str, pd.Series]
"""By PyPSA's component: the names that rows of the flat net's table got. Links the other way are "reversed"."""


def export(net: pp.pandapowerNet, flat: FlatNet, dispatch: bool) -> tuple[Any, Placed]:
    with quiet_pypsa():
        network = import_pypsa().Network(name=str(net.name or ""))
        buses = flat.buses[flat.buses["in_service"]]
        labelled = buses.assign(name=buses["name"].where(buses["name"] != "", buses.index.astype(str)))
        names = _add_buses(network, labelled)
        branches = flat.branches[flat.branches["live"]]  # an inactive branch still ties angles in PyPSA's optimize
        if idle := len(flat.branches) - len(branches):
            flat.warnings.append(f"{idle} branches that are out of service or switched off were left out")
        branches = branches.assign(name=unique_names(branches))
        placed = add_circuits(network, branches, names)
        placed |= add_links(network, flat.links, names, net.dcline.loc[flat.links["index"]], dispatch)
        if len(flat.candidates):
            store_candidates(network, flat.candidates, names, branches)
        placed["Load"] = _add_injections(network, flat, names)
        energy_mwh = pd.Series(numbers(net.storage, "max_e_mwh"), net.storage.index)
        stores = (flat.units["element"] == "storage") & np.isfinite(flat.units["index"].map(energy_mwh))
        placed["Generator"] = _add_generators(network, net, flat, flat.units[~stores], names, dispatch)
        if stores.any():
            placed["StorageUnit"] = _add_storage_units(network, net, flat, flat.units[stores], names, dispatch)
    return network, placed


def unique_names(rows: pd.DataFrame, taken: Iterable[str] = ()) -> list[str]:
    """PyPSA goes by name. A row without one is called after its table and index, and a repeated name gets a number."""
    used, counts, names = set(taken), dict[str, int](), []
    sides = rows["side"] if "side" in rows else [""] * len(rows)
    for name, element, index, side in zip(rows["name"], rows["element"], rows["index"], sides, strict=True):
        unique = stem = f"{name if name != '' else f'{element} {index}'} {side}".strip()
        while unique in used:
            counts[stem] = counts.get(stem, 1) + 1
            unique = f"{stem} ({counts[stem]})"
        used.add(unique)
        names.append(unique)
    return names


def add_circuits(network: Any, rows: pd.DataFrame, bus_names: pd.Series) -> Placed:
    """Add pi sections as lines and transformers. `s_nom_mod` keeps the size of one of several circuits."""
    rated = np.isfinite(rows["rating_mw"])
    one_mva = rows["rating_mw"].where(rated, BASE_MVA)
    table = _ends(rows, bus_names).assign(
        s_nom=one_mva * rows["circuits"],
        s_nom_mod=one_mva.where(rows["circuits"] > 1, 0.0),
        s_max_pu=np.where(rated, 1.0, np.inf),
        v_ang_min=numbers(rows, "min_angle_degree", -np.inf),
        v_ang_max=numbers(rows, "max_angle_degree", np.inf),
        **rows[["rating_b_mva", "rating_c_mva"]].dropna(axis=1, how="all"),
    )
    base_ohm = table["bus0"].map(network.buses["v_nom"]) ** 2 / BASE_MVA
    scale = (one_mva / BASE_MVA).where(rows["is_trafo"], base_ohm / rows["circuits"])
    table = table.assign(r=rows["r_pu"] * scale, x=rows["x_pu"] * scale, g=rows["g_pu"] / scale, b=rows["b_pu"] / scale)
    lines = _add(network, "Line", rows, table.assign(length=rows["length_km"])[~rows["is_trafo"]])
    turns = {"model": "pi", "tap_ratio": rows["ratio"], "phase_shift": rows["shift_degree"]}
    return {"Line": lines, "Transformer": _add(network, "Transformer", rows, table.assign(**turns)[rows["is_trafo"]])}


def add_links(network: Any, rows: pd.DataFrame, bus_names: pd.Series, dclines: pd.DataFrame, dispatch: bool) -> Placed:
    """A backward flow on PyPSA's link gains what a forward one loses, so a lossy DC line becomes a link each way."""
    placed: Placed = {}
    if rows.empty:
        return placed
    sent, lowest, highest = numbers(dclines, "p_mw"), numbers(rows, "link_min_mw"), numbers(rows, "link_max_mw")
    split = (numbers(rows, "link_loss") > 0) & (np.minimum(lowest, sent) < 0)
    rows = rows.assign(name=unique_names(rows, network.links.index))
    backward = rows.assign(from_bus=rows["to_bus"], to_bus=rows["from_bus"], name=rows["name"] + " reversed")
    for part, sign, wanted in ((rows, 1, np.ones(len(rows), dtype=bool)), (backward, -1, split)):
        low, high = np.sort([sign * lowest, sign * highest], axis=0)
        low, high, p_set = (np.where(split, np.maximum(power, 0), power) for power in (low, high, sign * sent))
        table = _ends(part, bus_names).assign(efficiency=1 - rows["link_loss"], **_range(low, high))
        placed["Link" if sign > 0 else "reversed"] = _add(
            network, "Link", part, table.assign(p_set=p_set if dispatch else np.nan)[wanted]
        )

    # pandapower takes the fixed loss from the end that receives.
    receiver = rows["to_bus"].where(sent > 0, rows["from_bus"]).map(bus_names)
    losses = pd.DataFrame({"bus": receiver, "p_set": numbers(dclines, "loss_mw"), "active": rows["live"]})
    _add(network, "Load", rows.assign(name=rows["name"] + " losses"), losses[losses["p_set"] != 0])
    return placed


def _add(network: Any, component: str, rows: pd.DataFrame, table: pd.DataFrame) -> pd.Series:
    """Add `table` under the names that `rows` has for it. What stands at a bus out of service is left out."""
    table = table.dropna(subset=table.columns.intersection(["bus", "bus0", "bus1"]))
    names = unique_names(rows.loc[table.index].drop(columns="side", errors="ignore"), network.c[component].static.index)
    if names:
        network.add(component, names, **table.set_axis(names))
    return pd.Series(names, table.index, dtype=object)


def _ends(rows: pd.DataFrame, bus_names: pd.Series) -> pd.DataFrame:
    ends = {"bus0": rows["from_bus"].map(bus_names), "bus1": rows["to_bus"].map(bus_names)}
    return pd.DataFrame(ends | {"active": rows["live"]})


def _range(lowest: np.ndarray, highest: np.ndarray) -> dict[str, np.ndarray]:
    nominal = np.maximum(np.abs(lowest), np.abs(highest))
    base = np.where(nominal > 0, nominal, 1)
    return {"p_nom": nominal, "p_min_pu": lowest / base, "p_max_pu": np.where(nominal > 0, highest / base, 1)}


def _add_buses(network: Any, buses: pd.DataFrame) -> pd.Series:
    rows = buses.assign(element="bus", index=buses.index)
    table = pd.DataFrame(
        {
            "v_nom": buses["vn_kv"],
            "v_mag_pu_set": buses["vm_pu"],
            "v_mag_pu_min": numbers(buses, "min_vm_pu", 0),
            "v_mag_pu_max": numbers(buses, "max_vm_pu", np.inf),
            "x": numbers(buses, "x", 0),
            "y": numbers(buses, "y", 0),
        }
    )
    _add(network, "Bus", rows, table)
    return pd.Series(network.buses.index, index=buses.index)


def _add_injections(network: Any, flat: FlatNet, bus_names: pd.Series) -> pd.Series:
    def located(rows: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame({"bus": rows["bus"].map(bus_names), "active": rows["in_service"]})

    loads, shunts = flat.loads, flat.shunts[flat.shunts["in_service"]]  # PyPSA's power flow counts inactive shunts
    kv_squared = shunts["bus"].map(flat.buses["vn_kv"]) ** 2
    siemens = {"g": shunts["p_mw"] / kv_squared, "b": -shunts["q_mvar"] / kv_squared}
    _add(network, "ShuntImpedance", shunts, located(shunts).assign(**siemens))
    return _add(network, "Load", loads, located(loads).assign(p_set=loads["p_mw"], q_set=loads["q_mvar"]))


def _add_generators(
    network: Any, net: pp.pandapowerNet, flat: FlatNet, units: pd.DataFrame, bus_names: pd.Series, dispatch: bool
) -> pd.Series:
    running = units["in_service"]  # PyPSA lets an inactive unit hold the voltage, too
    table = pd.DataFrame(
        {
            "bus": units["bus"].map(bus_names),
            "active": running,
            "control": np.select([units["slack"] & running, units["holds_voltage"] & running], ["Slack", "PV"], "PQ"),
            "p_set": units["p_mw"] if dispatch else np.nan,
            "q_set": units["q_mvar"],
            **_range(numbers(units, "min_p_mw"), numbers(units, "max_p_mw")),
            **units[["min_q_mvar", "max_q_mvar"]].dropna(axis=1, how="all"),
        }
    )
    costs = cost_matrix(net, list(zip(units["element"], units["index"], strict=True)))
    if costs is not None:
        piecewise = costs[:, 0] == PIECEWISE
        table["marginal_cost_quadratic"] = np.where(piecewise, 0, costs[:, 4])
        table["marginal_cost"] = [_mean_slope(row) if row[0] == PIECEWISE else row[5] for row in costs]
        if piecewise.any():
            named = listing(unique_names(units[piecewise]))
            flat.warnings.append(f"{named}: a piecewise cost became its mean marginal cost")
    return _add(network, "Generator", units, table)


def _add_storage_units(
    network: Any, net: pp.pandapowerNet, flat: FlatNet, units: pd.DataFrame, bus_names: pd.Series, dispatch: bool
) -> pd.Series:
    flat.warnings[:] = [message for message in flat.warnings if message not in energy_left_out(net)]
    storage, limits = net.storage.loc[units["index"]], _range(numbers(units, "min_p_mw"), numbers(units, "max_p_mw"))
    energy_mwh = numbers(storage, "max_e_mwh") - numbers(storage, "min_e_mwh", 0)
    one_way, p_mw = np.sqrt(numbers(storage, "efficiency_percent", 100) / 100), numbers(units, "p_mw") * dispatch
    table = pd.DataFrame(
        {
            "bus": units["bus"].map(bus_names),
            "active": units["in_service"],
            "p_set": p_mw if dispatch else np.nan,
            "q_set": units["q_mvar"],
            **limits,
            "max_hours": energy_mwh / np.where(limits["p_nom"] > 0, limits["p_nom"], 1),
            "efficiency_store": one_way,
            "efficiency_dispatch": one_way,
            # One snapshot cannot both keep a set point and end as it began.
            "cyclic_state_of_charge": p_mw == 0,
            "state_of_charge_initial": energy_mwh * (p_mw > 0),
        }
    )
    costs = cost_matrix(net, [("storage", index) for index in units["index"]])
    if costs is not None:
        table["marginal_cost"], exact = zip(*map(_discharge_cost, costs), strict=True)
        if not all(exact):
            named = listing(unique_names(units[~np.array(exact)]))
            flat.warnings.append(f"{named}: their cost became one marginal cost, which only discharging pays")
    return _add(network, "StorageUnit", units, table)


def _discharge_cost(row: np.ndarray) -> tuple[float, bool]:
    """The slope at full output, and whether that on discharging alone is the whole cost."""
    if row[0] != PIECEWISE:
        return row[5], not row[4:6].any()
    output, cost = row[4 : 4 + 2 * int(row[3])].reshape(-1, 2).T
    wide = np.diff(output) > 0
    slope, discharges = np.diff(cost)[wide] / np.diff(output)[wide], output[1:][wide] > 0
    price = slope[-1] if discharges.any() else 0.0
    return price, np.allclose(np.diff(cost), price * np.diff(np.maximum(output, 0)))


def _mean_slope(row: np.ndarray) -> float:
    output, cost = row[4 : 4 + 2 * int(row[3])].reshape(-1, 2).T
    return (cost[-1] - cost[0]) / (output[-1] - output[0])
