"""PyPSA's storage units and stores as rows of `net.storage`: dispatched where snapshots are linked, else held.

A row of `net.storage` has no inflow, and is there in every stage. One that needs more gets a bus of its own, with a DC
line each way: a static generator there is the inflow, and a schedule of 0 cuts it off in the periods outside its life.
"""

from __future__ import annotations

import numpy as np
import pandapower as pp
import pandas as pd

from pp_tnep.model.problem.grid import Floats, Mask
from pp_tnep.tables.columns import Findings, Rows, flags, numbers
from pp_tnep.tables.editing import append_rows
from pp_tnep.tables.reading.steps.profiles import step_names
from pp_tnep.tables.reading.steps.runs import Runs, find_runs

from ..flat.injections import NO_REACTIVE_POWER, UNLIMITED_MW
from .tables import Horizon, Series, given_capacity

_NOMINAL = {"storage_units": "p_nom", "stores": "e_nom"}
_LEVEL = {
    "storage_units": ("state_of_charge_initial", "cyclic_state_of_charge"),
    "stores": ("e_initial", "e_cyclic"),
}


def add_storage(
    net: pp.pandapowerNet,
    horizon: Horizon,
    series: Series,
    bus_index: pd.Series,
    peak: int,
    why_held: str,
    findings: Findings,
) -> None:
    """Add the rows, and their columns to `series`. Unless `why_held` is empty, all keep their set points."""
    if not why_held and np.bincount(horizon.stage).max() == 1:
        why_held = "one snapshot has no other to shift energy to"
    for name in _NOMINAL:
        if (table := horizon.static(name)).empty:
            continue
        rows = Rows(name, table, findings)
        table["at"] = table["bus"].map(bus_index)
        dispatched = _dispatched(horizon, rows, why_held)
        p_mw = np.where(dispatched, 0.0, horizon.drawn(name, horizon.set_point(name)))
        energy_mwh = table["e_nom"] if name == "stores" else table["p_nom"] * table["max_hours"]
        table["row"] = pp.create_storages(
            net,
            table["at"].to_numpy(),
            p_mw=p_mw[peak],
            q_mvar=horizon.drawn(name, np.nan_to_num(horizon.series(name, "q_set")))[peak],
            max_e_mwh=energy_mwh.to_numpy(),
            name=list(table.index),
            in_service=flags(table, "active", True),
        )
        _append(series, "storage_mw", net.storage, np.where(dispatched, np.nan, p_mw))
        if dispatched.any():
            _warn_of_levels(horizon, rows, dispatched)
            sized = _sized_stores if name == "stores" else _sized_units
            _dispatch(net, horizon, series, name, sized(horizon, rows, dispatched), dispatched)
    if flags(net.storage, "controllable", False).any() and not _weights_are_lengths(horizon):
        findings.warnings.append(
            "snapshot_weightings.stores is left out: storage follows the snapshots' times, and carries no energy over "
            "a gap in them or between days of different weight; without times, a step lasts as long as its objective "
            "weighting, if none is over 24"
        )


def _dispatched(horizon: Horizon, rows: Rows, why_held: str) -> Mask:
    """Those that are free to move. The others are named, with what that leaves out."""
    name, nominal, in_use = rows.name, _NOMINAL[rows.name], rows.table["active"].to_numpy()
    if why_held:
        rows.warn(in_use, f"held at their set point, since {why_held}")
        free = np.zeros(len(in_use), bool)
    else:
        net_set, gives, takes = (
            ~np.isnan(horizon.series(name, attribute)) for attribute in ("p_set", "p_dispatch_set", "p_store_set")
        )
        active = horizon.active(name)
        pinned = ((net_set | gives | takes) & active).any(axis=0)
        rows.warn(
            pinned & (~(net_set | (gives & takes)) & active).any(axis=0),
            "their set points leave some of the dispatch open, but they are held throughout; set all of it, or none",
        )
        free = in_use & ~pinned
        rows.warn(
            free & flags(rows.table, f"{nominal}_extendable", False),
            f"storage is not extended: they have {nominal}_set, else {nominal}_opt if solved, else {nominal}",
        )
        free &= (given_capacity(horizon.network, name, nominal) > 0) & (numbers(rows.table, "sign") != 0)
        if name == "storage_units":
            stored, given = _efficiencies(horizon)
            sound = (numbers(rows.table, "sign") > 0) & (stored >= 0) & (given > 0) & (stored * given <= 1)
            message = "held at their set point, since sign is negative or a round trip is not between 0 and 100 %"
            rows.warn(free & ~sound, message)
            free &= sound
    for attribute in ("inflow", "marginal_cost", "marginal_cost_quadratic"):
        used = np.nan_to_num(horizon.series(name, attribute)).any(axis=0)
        rows.warn(in_use & ~free & used, f"{attribute} is left out: they are not dispatched")
    return free


def _efficiencies(horizon: Horizon) -> list[Floats]:
    """The lowest, of storing and of dispatching."""
    name = "storage_units"
    return [horizon.extremes(name, horizon.series(name, f"efficiency_{way}"))[0] for way in ("store", "dispatch")]


def _narrowest(horizon: Horizon, rows: Rows, dispatched: Mask, lower: str, upper: str) -> tuple[Floats, Floats]:
    least, most = horizon.series(rows.name, lower), horizon.series(rows.name, upper)
    rows.warn(
        dispatched & (horizon.varies(rows.name, least) | horizon.varies(rows.name, most)),
        f"{lower} or {upper} changes by snapshot; the narrowest range holds in all, so the plan may build too much",
    )
    return horizon.extremes(rows.name, least)[1], horizon.extremes(rows.name, most)[0]


def _mean_cost(horizon: Horizon, rows: Rows, dispatched: Mask, attribute: str) -> Floats:
    cost, active = np.nan_to_num(horizon.series(rows.name, attribute)), horizon.active(rows.name)
    rows.warn(dispatched & horizon.varies(rows.name, cost), f"{attribute} changes by snapshot; its mean holds in all")
    return (cost * active).sum(axis=0) / np.maximum(active.sum(axis=0), 1)


def _sized_units(horizon: Horizon, rows: Rows, dispatched: Mask) -> pd.DataFrame:
    """The table with the columns that `_dispatch` reads. Energy counts as what it would give to the grid."""
    name, table = rows.name, rows.table
    sign = np.where(dispatched, numbers(table, "sign"), 1)
    capacity_mw = sign * given_capacity(horizon.network, name)
    least, most = _narrowest(horizon, rows, dispatched, "p_min_pu", "p_max_pu")
    hours = np.minimum(numbers(table, "max_hours"), UNLIMITED_MW)
    rows.fault(dispatched & (least > 0), "p_min_pu", "is above 0 in a snapshot, so no dispatch exists")
    rows.fault(dispatched & (most < 0), "p_max_pu", "is below 0 in a snapshot, so no dispatch exists")
    rows.fault(dispatched & ~(hours >= 0), "max_hours", "must be 0 or more, not {}")
    for attribute in ("efficiency_store", "efficiency_dispatch"):
        varies = horizon.varies(name, horizon.series(name, attribute))
        rows.warn(dispatched & varies, f"{attribute} changes by snapshot; its lowest holds in all")
    stored, given = _efficiencies(horizon)
    charge_mw = np.where(stored > 0, 0.0 - least * capacity_mw, 0)

    cost = _mean_cost(horizon, rows, dispatched, "marginal_cost") / sign
    rows.warn(dispatched & (cost < 0), "marginal_cost is left out: a reward for discharging is not convex")
    quadratic = np.nan_to_num(horizon.series(name, "marginal_cost_quadratic")).any(axis=0)
    rows.warn(dispatched & quadratic, "marginal_cost_quadratic is left out: discharging has one price")
    fed = dispatched & (np.nan_to_num(horizon.series(name, "inflow")) * horizon.active(name)).any(axis=0)
    rows.warn(fed, "their inflow is a static generator on a bus of their own, so what they spill counts as curtailed")
    rows.warn(fed & (charge_mw > 0) & (cost > 0), "marginal_cost is paid on their inflow, but not on what they pump")
    return table.assign(
        charge_mw=charge_mw,
        discharge_mw=most * capacity_mw,
        min_mwh=0.0,
        max_mwh=np.minimum(capacity_mw * hours * given, UNLIMITED_MW),
        round_trip=np.where(stored > 0, stored * given, 1),
        inflow_factor=sign * given * fed,
        discharge_cost=np.maximum(cost, 0),
        linear=0.0,
        quadratic=0.0,
    )


def _sized_stores(horizon: Horizon, rows: Rows, dispatched: Mask) -> pd.DataFrame:
    """As `_sized_units`. A store has no limit on its power, so it gets one that fills it within any step."""
    sign = np.where(dispatched, numbers(rows.table, "sign"), 1)
    capacity_mwh = np.abs(sign) * given_capacity(horizon.network, rows.name, "e_nom")
    least, most = _narrowest(horizon, rows, dispatched, "e_min_pu", "e_max_pu")
    room_mwh = np.clip((most - least) * capacity_mwh, 0, UNLIMITED_MW)
    min_mwh = np.maximum(least, 0) * capacity_mwh  # only the room counts, and pandapower has no negative energy
    hours = np.r_[_lengths(horizon), _weights(horizon, "stores"), _weights(horizon, "objective")]
    power_mw = np.minimum(room_mwh / hours.min(where=hours > 0, initial=np.inf), UNLIMITED_MW)
    return rows.table.assign(
        charge_mw=power_mw,
        discharge_mw=power_mw,
        min_mwh=min_mwh,
        max_mwh=min_mwh + room_mwh,
        round_trip=1.0,
        inflow_factor=0.0,
        discharge_cost=0.0,
        linear=0.0 - _mean_cost(horizon, rows, dispatched, "marginal_cost") / sign,
        quadratic=_mean_cost(horizon, rows, dispatched, "marginal_cost_quadratic") / sign**2,
    )


def _warn_of_levels(horizon: Horizon, rows: Rows, dispatched: Mask) -> None:
    initial, cyclic = _LEVEL[rows.name]
    if horizon.stage.any():
        cyclic += "_per_period"
    cycles = flags(rows.table, cyclic, False)
    if horizon.network.has_investment_periods:
        cycles |= flags(rows.table, f"{_LEVEL[rows.name][1]}_per_period", False)
    rows.warn(dispatched & ~cycles, f"they end at the level at which they begin, as if {cyclic} were set")
    rows.warn(
        dispatched & ~cycles & (numbers(rows.table, initial, 0) != 0),
        f"{initial} is left out, so they cannot use up what they start with; a generator can stand for that",
    )


def _weights(horizon: Horizon, kind: str) -> Floats:
    return numbers(horizon.network.snapshot_weightings, kind)[horizon.positions]


def _runs(horizon: Horizon) -> list[Runs]:
    """Of each investment period, as the study will find them."""
    times, hours = horizon.snapshots.get_level_values(-1), _weights(horizon, "objective")
    return [
        find_runs(step_names(times[horizon.stage == k]), hours[horizon.stage == k]) for k in np.unique(horizon.stage)
    ]


def _lengths(horizon: Horizon) -> Floats:
    return np.concatenate([runs.length_h for runs in _runs(horizon)])


def _weights_are_lengths(horizon: Horizon) -> bool:
    has_gaps = any(runs.number.any() for runs in _runs(horizon))
    return not has_gaps and np.allclose(_lengths(horizon), _weights(horizon, "stores"))


def _dispatch(
    net: pp.pandapowerNet, horizon: Horizon, series: Series, name: str, table: pd.DataFrame, dispatched: Mask
) -> None:
    table, active = table[dispatched].copy(), horizon.active(name)[:, dispatched]
    factor = numbers(table, "inflow_factor")
    inflow_mw = np.nan_to_num(horizon.series(name, "inflow"))[:, dispatched] * factor * active
    fed = factor != 0
    if (apart := fed | ~active.all(axis=0)).any():
        table.loc[apart, "at"] = _connect(net, series, table[apart], active[:, apart])
        if fed.any():
            _add_inflow(net, series, table[fed], inflow_mw[:, fed])
        # The lines now bear the limits and the losses, and the inflow bears the cost.
        table["charge_mw"] += inflow_mw.max(axis=0).clip(min=0)
        table["discharge_mw"] -= inflow_mw.min(axis=0).clip(max=0)
        table.loc[apart, "round_trip"], table.loc[fed, "discharge_cost"] = 1.0, 0.0

    columns = {
        "bus": table["at"].astype(net.storage["bus"].dtype),
        "min_p_mw": 0.0 - table["discharge_mw"],
        "max_p_mw": table["charge_mw"],
        "min_e_mwh": table["min_mwh"],
        # Here, discharging loses the root of the round trip.
        "max_e_mwh": table["max_mwh"] / np.sqrt(table["round_trip"]),
        "efficiency_percent": 100 * table["round_trip"],
    }
    for column, values in columns.items():
        net.storage.loc[table["row"], column] = values.to_numpy()
    net.storage["controllable"] = flags(net.storage, "controllable", False) | net.storage.index.isin(table["row"])
    for unit in table[table["discharge_cost"] > 0].itertuples():
        points = [[-unit.discharge_mw, 0.0, -unit.discharge_cost], [0.0, unit.charge_mw, 0.0]]
        pp.create_pwl_cost(net, unit.row, "storage", points, check=False)
    if len(priced := table[table[["linear", "quadratic"]].any(axis=1)]):
        linear, quadratic = numbers(priced, "linear"), numbers(priced, "quadratic")
        pp.create_poly_costs(net, priced["row"].to_numpy(), "storage", linear, cp2_eur_per_mw2=quadratic, check=False)


def _connect(net: pp.pandapowerNet, series: Series, table: pd.DataFrame, active: Mask) -> np.ndarray:
    """A new bus for each row, with a line that discharges and, if it can charge, one that does."""
    at, names = table["at"].to_numpy(), table.index.astype(str)
    own = pp.create_buses(net, len(table), net.bus["vn_kv"].loc[at].to_numpy(), name=list(names + " (storage)"))
    net.bus.loc[own, "geo"] = net.bus["geo"].loc[at].to_numpy()
    for way, start, end, efficiency in (("discharge", own, at, 1.0), ("charge", at, own, numbers(table, "round_trip"))):
        lines = pd.DataFrame(
            {
                "name": names + f" ({way})",
                "from_bus": start,
                "to_bus": end,
                "loss_percent": 100 * (1 - efficiency),
                "max_p_mw": numbers(table, f"{way}_mw"),
                **dict.fromkeys(("p_mw", "min_p_mw", "loss_mw"), 0.0),
                **dict.fromkeys(("vm_from_pu", "vm_to_pu"), 1.0),
                **NO_REACTIVE_POWER,
                "in_service": True,
            }
        )
        if (needed := numbers(lines, "max_p_mw") > 0).any():
            append_rows(net, "dcline", lines[needed].reset_index(drop=True))
            _append(series, "dcline_mw", net.dcline, np.where(active[:, needed], np.nan, 0.0))
    return np.asarray(own)


def _add_inflow(net: pp.pandapowerNet, series: Series, table: pd.DataFrame, inflow_mw: Floats) -> None:
    index = pp.create_sgens(
        net,
        table["at"].to_numpy(),
        p_mw=0.0,
        min_p_mw=0.0,
        max_p_mw=inflow_mw.max(axis=0).clip(min=0),
        controllable=True,
        name=list(table.index.astype(str) + " (inflow)"),
        type=list(table["carrier"]),
    )
    _append(series, "sgen_mw", net.sgen, inflow_mw)
    _append(series, "sgen_min_mw", net.sgen, np.minimum(inflow_mw, 0))
    # All that is not spilled is discharged in the end, so it may as well pay on its way in.
    if table["discharge_cost"].any():
        pp.create_poly_costs(net, index, "sgen", numbers(table, "discharge_cost"), check=False)


def _append(series: Series, field: str, table: pd.DataFrame, values: Floats) -> None:
    """`values` are those of the table's last rows. NaN stands for no profile."""
    if field in series or not np.isnan(values).all():
        before = series.get(field, np.full((len(values), len(table) - values.shape[1]), np.nan))
        series[field] = np.hstack([before, values])
