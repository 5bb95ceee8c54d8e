"""PyPSA's lines, transformers and links as whole circuits: those that exist, and those that may be built."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pp_tnep.model.problem.grid import BASE_MVA, Floats
from pp_tnep.tables.columns import Findings, Rows, flags, numbers, texts

from .links import link_table, new_links
from .meta import stored_circuits
from .tables import NOMINAL, ROUNDING, Horizon, cost_per_mw, with_impedances

_AMPLE_CIRCUITS = 50
_MOST_CIRCUITS = 1000  # of a candidate
_NOISE = 1e-3  # of a circuit: what an earlier solve may have left in a size or a bound
_TRACE_MW = 0.1


def sized_branches(horizon: Horizon, findings: Findings) -> dict[str, pd.DataFrame]:
    """Each branch table with its impedances worked out, and with these columns added:

    `existing_mw` is the nominal capacity that stands, and `groups` lists it as (circuits, capacity of each).
    `module_mw` is that of a new circuit, and `stated_mw` that to which the impedances refer. `offered` says whether
    the row may be extended, and `first_stage` when it enters service.
    """
    tables = {name: _passive_table(horizon, name, findings) for name in ("lines", "transformers")}
    tables["links"] = link_table(horizon, findings)
    for name, table in tables.items():
        rows, active = Rows(name, table, findings), horizon.active(name)
        table["first_stage"] = horizon.stage[active.argmax(axis=0)]
        message = "ends before the last period, but a branch cannot retire; lengthen it, or plan one period"
        rows.fault(table["active"].to_numpy() & ~active[-1], "lifetime", message)
    known = len(findings.problems)
    for name, table in tables.items():
        _size(horizon.network, Rows(name, table, findings))
    if len(findings.problems) > known:  # PyPSA could not work out the impedances
        findings.raise_problems()
    tables |= with_impedances(horizon.network, tables["lines"], tables["transformers"])
    return tables


def _passive_table(horizon: Horizon, name: str, findings: Findings) -> pd.DataFrame:
    table = horizon.static(name)
    rows, rating = Rows(name, table, findings), horizon.series(name, "s_max_pu")
    table["s_max_pu"] = horizon.extremes(name, rating)[0]
    table["is_dc"] = (table["bus0"].map(horizon.network.buses["carrier"]) == "DC") & (name == "lines")
    if name == "transformers":
        shift = horizon.series(name, "phase_shift")
        rows.fault(horizon.varies(name, shift), "phase_shift", "changes by snapshot; give it one value")
        table["phase_shift"] = horizon.extremes(name, shift)[0]
    return table


def _is_whole(count: Floats) -> Any:
    return (np.abs(count - np.round(count)) < _NOISE) & (count > 1 - _NOISE)


def _without_traces(table: pd.DataFrame, nominal: str) -> Floats:
    """The capacities, with 0 for what a solver left of an extendable branch that it did not build.

    Taken for a circuit, that would limit the flow on all that is parallel to it.
    """
    sizes = np.array([numbers(table, nominal + end) for end in ("", "_mod", "_max")])
    largest = np.max(sizes, where=np.isfinite(sizes), initial=0.0)
    is_trace = np.abs(sizes[0]) < min(_TRACE_MW, _NOISE * largest if largest > _TRACE_MW else _NOISE)
    return np.where(is_trace & flags(table, f"{nominal}_extendable", False), 0.0, sizes[0])


def _size(network: Any, rows: Rows) -> None:
    name, table, nominal = rows.name, rows.table, NOMINAL[rows.name]
    for end in ("bus0", "bus1"):
        rows.fault(~table[end].isin(network.buses.index).to_numpy(), end, "there is no bus {}")
    offered = flags(table, f"{nominal}_extendable", False) & flags(table, "active", True)
    table[nominal] = _without_traces(table, nominal)
    existing = rows.not_negative(nominal, required=True, finite=False)
    circuits, rated = np.ones(len(table)), np.full(len(table), np.nan)
    if name != "links":
        typed, types = texts(table, "type") != "", network.components[f"{name[:-1]}_types"].static
        rows.fault(typed & ~table["type"].isin(types.index).to_numpy(), "type", "there is no type {}")
        parallel = rows.not_negative("num_parallel", 1)
        circuits = np.where((typed & (parallel > 0)) | _is_whole(parallel), parallel, 1)
        if name == "lines":
            kv = table["bus0"].map(network.buses["v_nom"]).to_numpy(float)
            rated = np.sqrt(3) * kv * table["type"].map(types["i_nom"]).to_numpy(float)
        else:
            rated = table["type"].map(types["s_nom"]).to_numpy(float)
            existing = np.where(typed, rated, existing)  # PyPSA does the same, whatever num_parallel says
        existing = np.where(typed & (parallel == 0), 0, existing)
        table["num_parallel"] = circuits = np.where(existing > 0, circuits, 1)

    module = rows.not_negative(f"{nominal}_mod", 0)
    in_modules = np.divide(existing, module, out=np.ones(len(table)), where=(module > 0) & np.isfinite(existing))
    count = np.where(circuits != 1, circuits, 1 if name == "links" else in_modules)
    count = np.where(_is_whole(count), np.round(count), 1)
    groups = [[(int(n), mw / n)] if mw > 0 else [] for n, mw in zip(count, existing, strict=True)]
    one_mw = existing / circuits
    for position, stored in stored_circuits(network, name, existing).items():
        groups[position], one_mw[position] = stored, stored[-1][1]
    table["groups"] = pd.Series(groups, table.index, dtype=object)

    limits = ("p_min_pu", "p_max_pu") if name == "links" else ("s_max_pu",)
    table["closed"] = closed = offered & (table[list(limits)] == 0).all(axis=1).to_numpy()
    rows.warn(closed, f"{limits[-1]} is 0 in a snapshot, as for a branch under construction, so no circuit is offered")
    guesses = [module, one_mw, rated, *(numbers(table, f"{nominal}_{end}") for end in ("set", "max", "min"))]
    is_size = [np.isfinite(guess) & (guess > (_NOISE if guess is guesses[-1] else 0)) for guess in guesses]
    unsized, module = module == 0, np.select(is_size, guesses, np.nan)
    no_room = numbers(table, f"{nominal}_set", numbers(table, f"{nominal}_max")) <= 0
    offered = offered & ~closed & ~(np.isnan(module) & no_room)
    rows.warn(
        offered & unsized, f"{nominal}_mod is 0, so a new circuit is like one that stands, or as large as allowed"
    )
    message = "is needed, since whole circuits are built: set it to the capacity of one"
    rows.fault(offered & np.isnan(module), f"{nominal}_mod", message)
    table["stated_mw"] = np.where(existing > 0, existing, np.where(offered, module, BASE_MVA))
    table["existing_mw"], table["module_mw"], table["offered"] = existing, module, offered & np.isfinite(existing)
    if name == "transformers":
        table["s_nom"] = table["stated_mw"]


def standing(name: str, table: pd.DataFrame) -> pd.DataFrame:
    """A row for each group of equal circuits, with their number in `parallel`, and one's `each_mw` and `share`.

    A link's circuits have a row each. Each branch's first row keeps its place; further ones follow.
    """
    table = table[~table["offered"] | (table["existing_mw"] > 0)]
    records = []
    for position, groups in enumerate(table["groups"]):
        own = [(1, mw) for count, mw in groups for _ in range(count)] if name == "links" else groups
        records += [(number > 0, position, *group) for number, group in enumerate(own or [(1, 0.0)])]
    _, position, parallel, each_mw = np.array(sorted(records), dtype=float).reshape(-1, 4).T
    table = table.iloc[position.astype(np.int64)]
    total = numbers(table, "existing_mw")
    share = np.divide(each_mw, total, out=1 / parallel, where=(total > 0) & np.isfinite(total))
    return table.assign(parallel=parallel, each_mw=each_mw, share=share)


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
    """The lines or transformers that stand from the start, as `add_per_unit_branches` takes them."""
    rows, in_use = Rows(name, table, findings), flags(table, "active", True)
    usable = (table["existing_mw"] > 0).to_numpy() & (rows.not_negative("s_max_pu", finite=False) > 0)
    rows.warn(
        in_use & ~usable & ~table["offered"] & ~(table["closed"] & (table["existing_mw"] == 0)),
        "s_nom or s_max_pu is 0, which is no capacity: out of service",
    )
    # A line between DC buses is refused for that.
    matters = ((in_use & usable) | table["offered"].to_numpy()) & ~flags(table, "is_dc", False)
    rows.fault(matters & ~(np.abs(numbers(table, "x_pu")) > 0), "x", "must not be {}; a type also needs a length")
    rows.positive("tap_ratio")
    rows.fault(matters & np.isinf(numbers(table, "x_pu")), "x", "must be finite")

    table = standing(name, table.assign(in_service=in_use & usable)[table["first_stage"] == 0])
    circuits = ac_circuits(name, table, bus_index, numbers(table, "share"), numbers(table, "each_mw"))
    return circuits.assign(parallel=numbers(table, "parallel"), in_service=table["in_service"].to_numpy())


def later_circuits(name: str, table: pd.DataFrame, bus_index: pd.Series, findings: Findings) -> pd.DataFrame:
    """What enters service in a later period whatever the plan, as committed candidates that cost nothing."""
    has_capacity = (table["existing_mw"] > 0) & (numbers(table, "s_max_pu", 1) > 0)
    table = standing(name, table[(table["first_stage"] > 0) & has_capacity])
    count = numbers(table, "parallel").astype(int)
    offers = _offers(Rows(name, table, findings), bus_index, numbers(table, "each_mw"), numbers(table, "share"))
    return offers.assign(cost=0.0, max_circuits=count, committed=count, pypsa_given=1.0)


def candidates(network: Any, rows: Rows, bus_index: pd.Series, max_circuits: int, most_flow_mw: float) -> pd.DataFrame:
    """The extendable rows of one table as candidates. A new circuit adds admittance in step with capacity.

    `most_flow_mw` is all the power there is to move.
    """
    name, nominal = rows.name, NOMINAL[rows.name]
    if not rows.table["offered"].any():
        return pd.DataFrame()
    table = rows.table.assign(cost=cost_per_mw(network, rows.table, name) * rows.table["module_mw"])
    table = table[table["offered"]]
    rows, module = Rows(name, table, rows.findings), numbers(table, "module_mw")
    fixed = numbers(table, f"{nominal}_set")
    least, room = (
        (np.where(np.isnan(fixed), numbers(table, f"{nominal}_{end}"), fixed) - numbers(table, "existing_mw")) / module
        for end in ("min", "max")
    )
    committed, most = np.maximum(np.ceil(least - _NOISE), 0), np.maximum(np.floor(room + _NOISE), 0)
    rows.fault(committed > most, f"{nominal}_mod", "no whole number of circuits of this size meets the bounds")
    rows.fault(committed > _MOST_CIRCUITS, f"{nominal}_mod", f"is so small that over {_MOST_CIRCUITS} circuits are due")
    rows.warn(room < -_NOISE, f"{nominal}_max or {nominal}_set is below {nominal}, but what stands is kept")
    rows.warn(
        (most == 0) & (room > _NOISE),
        f"{nominal}_max leaves room for less than one circuit, so none is offered; raise it, or lower {nominal}_mod",
    )
    rows.warn(np.isinf(most), f"{nominal}_max is infinite, so up to {max_circuits} circuits are offered")
    usable_mw = module * np.maximum(numbers(table, "p_max_pu" if name == "links" else "s_max_pu"), ROUNDING)
    ample = np.clip(np.ceil(most_flow_mw / usable_mw) + 1, max(_AMPLE_CIRCUITS, max_circuits), _MOST_CIRCUITS)
    offer = np.maximum(np.where(np.isinf(most), max_circuits, np.minimum(most, ample)), committed)
    rows.warn(
        np.isfinite(most) & (offer < most),
        f"{nominal}_max is far above any need, so no more than {offer.max():g} circuits are offered",
    )
    rows.fault(np.isnan(numbers(table, "cost")), "overnight_cost", "needs a discount_rate and a lifetime")
    rows.fault(numbers(table, "cost") < 0, "capital_cost", "must not be negative, but is {}")
    rows.warn(numbers(table, "cost") == 0, "capital_cost is 0, so new circuits are free")
    offers = _offers(rows, bus_index, module, module / numbers(table, "stated_mw"))
    return offers.assign(cost=numbers(table, "cost"), max_circuits=offer.astype(int), committed=committed.astype(int))


def _offers(rows: Rows, bus_index: pd.Series, nominal_mw: Floats, share: Floats) -> pd.DataFrame:
    if rows.name == "links":
        offers = new_links(rows, bus_index, nominal_mw)
    else:
        offers = ac_circuits(rows.name, rows.table, bus_index, share, nominal_mw).drop(columns=["g_pu", "is_trafo"])
    stage = numbers(rows.table, "first_stage")
    return offers.assign(earliest_stage=np.where(stage > 0, stage, np.nan), pypsa_table=rows.name)
