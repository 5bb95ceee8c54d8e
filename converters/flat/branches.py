"""A net's branches and candidates as per-unit pi sections, which is how MATPOWER and PyPSA hold them."""

from __future__ import annotations

import copy

import numpy as np
import pandapower as pp
import pandas as pd

from pp_tnep.model.problem.grid import BASE_MVA
from pp_tnep.tables.columns import flags, numbers, texts
from pp_tnep.tables.reading.grid.branches import branch_table
from pp_tnep.tables.reading.grid.buses import Buses, fuse_buses
from pp_tnep.tables.reading.grid.per_unit import CHARGING_COLUMN
from pp_tnep.tables.reading.projects.circuits import catalogue

_PROJECT = ["cost", "max_circuits", "committed", "earliest_stage", "group", "replaces_line", "replaces_trafo"]


def pi_sections(net: pp.pandapowerNet, buses: Buses) -> pd.DataFrame:
    """`branch_table`, with each row's `name` and `length_km`, and one circuit's shunt admittance `g_pu` and `b_pu`."""
    table = branch_table(net, buses)
    admittance = _magnetising(net, buses, table)
    table["name"], table["length_km"] = "", 0.0
    for element, rows in table.groupby("element"):
        own = net[element].loc[rows["index"]]
        table.loc[rows.index, "name"] = texts(own, "name")
        if element == "line":
            table.loc[rows.index, "length_km"] = length = numbers(own, "length_km")
            siemens = numbers(own, "g_us_per_km", 0) * 1e-6 + 2e-9j * np.pi * net.f_hz * numbers(own, "c_nf_per_km", 0)
            admittance[rows.index] = siemens * length * buses.kv(rows["from_bus"]) ** 2 / BASE_MVA
        elif element == "impedance":
            g, b = (numbers(own, f"{part}f_pu", 0) + numbers(own, f"{part}t_pu", 0) for part in "gb")
            admittance[rows.index] = (g + 1j * b) * numbers(own, "sn_mva") / BASE_MVA
        elif element == "trafo" and (charging := is_charging(net)).any():
            mvar = net.shunt[charging].groupby(CHARGING_COLUMN)["q_mvar"].sum().reindex(rows["index"], fill_value=0)
            per_b_pu = BASE_MVA * rows["circuits"] * (1 + rows["ratio"] ** -2) / 2
            admittance[rows.index] -= 1j * mvar.to_numpy() / per_b_pu.to_numpy()
    table["g_pu"], table["b_pu"] = admittance.real, admittance.imag
    table["is_trafo"] = table["element"].isin(["trafo", "trafo3w"])
    table["is_trafo"] |= buses.kv(table["from_bus"]) != buses.kv(table["to_bus"])
    return table


def is_charging(net: pp.pandapowerNet) -> np.ndarray:
    """The shunts that stand for the charging of a transformer at their bus."""
    trafo = net.trafo.reindex(numbers(net.shunt, CHARGING_COLUMN))
    bus = numbers(net.shunt, "bus")
    at_its_bus = (bus == numbers(trafo, "hv_bus")) | (bus == numbers(trafo, "lv_bus"))
    return at_its_bus & (flags(net.shunt, "in_service", True) == flags(trafo, "in_service", True))


def candidate_sections(net: pp.pandapowerNet, buses: Buses, rows: pd.DataFrame) -> pd.DataFrame:
    """`pi_sections` of one circuit of each candidate, with its cost and project options."""
    shelf = catalogue(net, buses, rows)
    sections = pi_sections(shelf.net, buses).set_index(["element", "index"], drop=False)
    sections = sections.loc[list(zip(shelf.element, shelf.index, strict=True))].set_axis(rows.index)
    return sections.join(rows[_PROJECT])


def _magnetising(net: pp.pandapowerNet, buses: Buses, table: pd.DataFrame) -> np.ndarray:
    """The shunt admittance of the pi that equals each transformer's T, from what it adds to the series impedance."""
    bare = copy.copy(net)
    for name in ("trafo", "trafo3w"):
        bare[name] = net[name].assign(pfe_kw=0.0, i0_percent=0.0)
    series, leakage = (part["r_pu"] + 1j * part["x_pu"] for part in (table, branch_table(bare, buses)))
    hv_share = np.full((2, len(table)), 0.5)
    for share, kind in zip(hv_share, ("resistance", "reactance"), strict=True):
        share[table["element"] == "trafo"] = numbers(net.trafo, f"leakage_{kind}_ratio_hv", 0.5)
    series, leakage = series.to_numpy(complex), leakage.to_numpy(complex)
    hv_leg = leakage.real * hv_share[0] + 1j * leakage.imag * hv_share[1]
    with np.errstate(all="ignore"):
        return np.nan_to_num((series - leakage) / (hv_leg * (leakage - hv_leg)) * leakage / series)


def built_sections(expanded: pp.pandapowerNet) -> pd.DataFrame:
    """`pi_sections` of a plan's new circuits, with the `candidate` and `stage` of each."""
    sections = pi_sections(expanded, fuse_buses(expanded)).assign(candidate=np.nan, stage=np.nan)
    for element, rows in sections.groupby("element"):
        for mark in ("candidate", "stage"):
            sections.loc[rows.index, mark] = numbers(expanded[element].loc[rows["index"]], f"tnep_{mark}")
    return sections[sections["candidate"].notna() & sections["live"]].copy()
