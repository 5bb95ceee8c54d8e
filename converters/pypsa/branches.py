"""PyPSA's lines, transformers and links as whole circuits: those that exist, and those that may be built."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pp_tnep.model.problem.grid import BASE_MVA
from pp_tnep.tables.columns import Findings, Rows, flags, numbers, texts

from .tables import NOMINAL, cost_per_mw, table_at, with_impedances

_ROUNDING = 1e-6


def sized_branches(network: Any, position: int, findings: Findings) -> dict[str, pd.DataFrame]:
    """Each branch table with its impedances worked out, and with these columns added:

    `existing_mw` is the nominal capacity that stands, `module_mw` that of a new circuit, `stated_mw` that to which the
    impedances refer, and `offered` says whether it may be extended.
    """
    tables = {name: table_at(network, name, position) for name in NOMINAL}
    for name, table in tables.items():
        _size(network, name, table, findings)
    findings.raise_problems()
    tables |= with_impedances(network, tables["lines"], tables["transformers"])
    return tables


def _size(network: Any, name: str, table: pd.DataFrame, findings: Findings) -> None:
    nominal, rows = NOMINAL[name], Rows(name, table, findings)
    for end in ("bus0", "bus1"):
        rows.fault(~table[end].isin(network.buses.index).to_numpy(), end, "there is no bus {}")
    offered = flags(table, f"{nominal}_extendable", False) & flags(table, "active", True)
    existing = rows.not_negative(nominal, required=True, finite=False)
    circuits, rated = np.ones(len(table)), np.full(len(table), np.nan)
    if name != "links":
        typed, types = texts(table, "type") != "", network.components[f"{name[:-1]}_types"].static
        rows.fault(typed & ~table["type"].isin(types.index).to_numpy(), "type", "there is no type {}")
        parallel = rows.not_negative("num_parallel", 1)
        circuits = np.where(typed & (parallel > 0), parallel, 1)
        if name == "lines":
            kv = table["bus0"].map(network.buses["v_nom"]).to_numpy(float)
            rated = np.sqrt(3) * kv * table["type"].map(types["i_nom"]).to_numpy(float)
        else:
            rated = table["type"].map(types["s_nom"]).to_numpy(float)
            existing = np.where(typed, rated, existing)  # PyPSA does the same, whatever num_parallel says
        existing = np.where(typed & (parallel == 0), 0, existing)
        table["num_parallel"] = circuits = np.where(existing > 0, circuits, 1)

    module = rows.not_negative(f"{nominal}_mod", 0)
    rows.warn(
        offered & (module == 0), f"{nominal}_mod is 0, so a new circuit is like one that stands, or as large as allowed"
    )
    guesses = [module, existing / circuits, rated, numbers(table, f"{nominal}_max")]
    module = np.select([(guess > 0) & np.isfinite(guess) for guess in guesses], guesses, np.nan)
    rows.fault(offered & np.isnan(module), f"{nominal}_mod", "is needed, since whole circuits are built")
    table["stated_mw"] = np.where(existing > 0, existing, np.where(offered, module, BASE_MVA))
    table["existing_mw"], table["module_mw"], table["offered"] = existing, module, offered & np.isfinite(existing)
    if name == "transformers":
        table["s_nom"] = table["stated_mw"]


def ac_circuits(name: str, table: pd.DataFrame, bus_index: pd.Series, share: Any, nominal_mw: Any) -> pd.DataFrame:
    """One circuit of each row in per-unit form. It has `nominal_mw`, and `share` of the row's admittance."""
    # A tap at bus1 is MATPOWER's tap on the branch turned round.
    turned = (numbers(table, "tap_side", 0) == 1) & (numbers(table, "tap_ratio", 1) != 1)
    ends = [table[end].map(bus_index).to_numpy() for end in ("bus0", "bus1")]
    low, high = (numbers(table, f"v_ang_{limit}") for limit in ("min", "max"))
    low, high = (np.where(np.isfinite(angle), angle, np.nan) for angle in (low, high))
    length = numbers(table, "length")
    return pd.DataFrame(
        {
            "name": table.index,
            "from_bus": np.where(turned, ends[1], ends[0]),
            "to_bus": np.where(turned, ends[0], ends[1]),
            "r_pu": numbers(table, "r_pu") * BASE_MVA / share,
            # The reactance of PyPSA's linear power flow, which passes over a T model's magnetising branch.
            "x_pu": numbers(table, "x_pu_eff") / numbers(table, "tap_ratio", 1) * BASE_MVA / share,
            "b_pu": numbers(table, "b_pu") / BASE_MVA * share,
            "g_pu": numbers(table, "g_pu") / BASE_MVA * share,
            "rating_mw": np.where(np.isinf(table["s_max_pu"]), np.inf, nominal_mw),
            "max_loading_percent": np.where(np.isinf(table["s_max_pu"]), 100, 100 * table["s_max_pu"]),
            "tap_ratio": numbers(table, "tap_ratio", 1),
            "shift_degree": np.where(turned, -1, 1) * numbers(table, "phase_shift", 0),
            "min_angle_degree": np.where(turned, -high, low),
            "max_angle_degree": np.where(turned, -low, high),
            "rating_b_mva": numbers(table, "rating_b_mva"),
            "rating_c_mva": numbers(table, "rating_c_mva"),
            "length_km": np.where(length > 0, length, np.nan),
            "is_trafo": name == "transformers",
        }
    )


def existing_circuits(name: str, table: pd.DataFrame, bus_index: pd.Series, findings: Findings) -> pd.DataFrame:
    """The lines or transformers that stand, as `add_per_unit_branches` takes them."""
    rows, in_use = Rows(name, table, findings), flags(table, "active", True)
    usable = (table["existing_mw"] > 0).to_numpy() & (rows.not_negative("s_max_pu", finite=False) > 0)
    rows.warn(in_use & ~usable & ~table["offered"], "s_nom or s_max_pu is 0, which is no capacity: out of service")
    matters = (in_use & usable) | table["offered"].to_numpy()
    rows.fault(matters & ~(np.abs(numbers(table, "x_pu")) > 0), "x", "must not be {}; a type also needs a length")
    rows.positive("tap_ratio")
    rows.fault(matters & np.isinf(numbers(table, "x_pu")), "x", "must be finite")

    table = table[~table["offered"] | (table["existing_mw"] > 0)]
    modules = np.where(numbers(table, "s_nom_mod") > 0, table["existing_mw"] / table["module_mw"], 1)
    count = np.where(numbers(table, "num_parallel") != 1, table["num_parallel"], np.nan_to_num(modules, posinf=1))
    parallel = np.where((np.abs(count - np.round(count)) < _ROUNDING) & (count > 1), np.round(count), 1)
    circuits = ac_circuits(name, table, bus_index, 1 / parallel, table["existing_mw"] / parallel)
    return circuits.assign(parallel=parallel, in_service=(in_use & usable)[rows.table.index.isin(table.index)])


def candidates(
    network: Any, name: str, table: pd.DataFrame, bus_index: pd.Series, max_circuits: int, findings: Findings
) -> pd.DataFrame:
    """The extendable rows of one table as candidates. A new circuit adds admittance in step with capacity."""
    nominal = NOMINAL[name]
    table = table.assign(cost=cost_per_mw(network, table, name) * table["module_mw"])[table["offered"]]
    rows, module = Rows(name, table, findings), numbers(table, "module_mw")
    fixed = numbers(table, f"{nominal}_set")
    least, most = (
        (np.where(np.isnan(fixed), numbers(table, f"{nominal}_{end}"), fixed) - numbers(table, "existing_mw")) / module
        for end in ("min", "max")
    )
    committed = np.maximum(np.ceil(least - _ROUNDING), 0)
    rows.warn(np.isinf(most), f"{nominal}_max is infinite, so up to {max_circuits} circuits are offered")
    most = np.where(np.isinf(most), np.maximum(max_circuits, committed), np.maximum(np.floor(most + _ROUNDING), 0))
    rows.fault(committed > most, f"{nominal}_mod", "no whole number of circuits of this size meets the bounds")
    rows.warn(numbers(table, "cost") == 0, "capital_cost is 0, so new circuits are free")

    if name == "links":
        forward, backward = numbers(table, "p_max_pu"), -numbers(table, "p_min_pu")
        rows.warn(forward != backward, "a new link carries p_max_pu in either direction, whatever p_min_pu says")
        offers = pd.DataFrame(
            {
                "name": table.index,
                "from_bus": table["bus0"].map(bus_index).to_numpy(),
                "to_bus": table["bus1"].map(bus_index).to_numpy(),
                "dc_rating_mw": module * forward,
                "loss_percent": 100 * (1 - numbers(table, "efficiency")),
            }
        )
    else:
        rows.fault(numbers(table, "s_max_pu") == 0, "s_max_pu", "is 0, so a new circuit could carry nothing")
        offers = ac_circuits(name, table, bus_index, module / numbers(table, "stated_mw"), module)
        offers = offers.drop(columns=["g_pu", "is_trafo"])
    return offers.assign(
        cost=numbers(table, "cost"),
        max_circuits=most.astype(int),
        committed=committed.astype(int),
        pypsa_table=name,
    )
