"""IIDM's loads, shunts, generators and HVDC lines as rows of the net."""

from __future__ import annotations

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.topology import create_nxgraph

from pp_tnep.tables.columns import flags, listing, numbers, texts
from pp_tnep.tables.editing import append_rows

from ...flat.injections import UNLIMITED_MW
from ...flat.remote_control import hold_remote_buses
from ...flat.shunts import add_admittances
from ...islands import add_island_slacks
from .iidm import Grid
from .verdicts import SOURCES

_NO_LIMIT_MW = 9999  # and beyond; UCTE's mark, where CGMES has the largest float
_NEIGHBOURS = ("ExternalNetworkInjection", "EquivalentInjection")


def add_loads(net: pp.pandapowerNet, grid: Grid) -> None:
    """Also what the neighbours take at the open end of a boundary line."""
    loads, points = grid.table("loads"), grid.boundary_points()
    loads = loads[~grid.origin_class.reindex(loads.index).isin(SOURCES)]
    parts = [loads, points[points[["p0", "q0"]].any(axis=1)]]
    for table in (part for part in parts if len(part)):
        rows = _common(grid, table).assign(p_mw=numbers(table, "p0", 0), q_mvar=numbers(table, "q0", 0))
        pp.create_loads(net, grid.at(table)["number"].to_numpy(), **_arrays(rows))
    shunts = grid.table("shunt_compensators")
    bus = grid.at(shunts)
    mva = (numbers(shunts, "g", 0) + 1j * numbers(shunts, "b", 0)) * numbers(bus, "nominal_v") ** 2
    add_admittances(net, bus["number"], mva, shunts["name"], shunts["connected"], **grid.origin(shunts))


def _common(grid: Grid, table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({"name": table["name"], "in_service": table["connected"], **grid.origin(table)})


def _arrays(rows: pd.DataFrame) -> dict[str, np.ndarray]:
    return {column: values.to_numpy() for column, values in rows.items()}


def add_units(net: pp.pandapowerNet, grid: Grid) -> None:
    """A unit that holds a voltage is a `gen`, and so is a slack, unless it stands for the neighbouring grid."""
    parts = [_generators(grid), _compensators(grid), _sources(grid), _boundary_generation(grid)]
    units = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    links = _hvdc_lines(grid)
    units["slack"] = _slacks(net, units)
    holding = units[units["holds"] & units["in_service"]]
    if len(disputed := holding["name"][holding.groupby("bus")["vm_pu"].transform("nunique") > 1]):
        grid.warn(f"{listing(disputed)} disagree on the voltage of their bus: the last one's set point holds")
    set_points = _set_points(net, grid, holding, links)
    units["vm_pu"] = units["bus"].map(set_points)

    ranged = units["max_p_mw"] > units["min_p_mw"]
    units["controllable"] = ranged & ~np.isin(texts(units, "origin_class"), _NEIGHBOURS) | units["slack"]
    if len(
        below := units["name"][
            (low := ranged & ~units["slack"] & (units["p_mw"] < units["min_p_mw"])) & units["in_service"]
        ]
    ):
        grid.warn(f"{listing(below)} run below their least power, which was lowered to their set point")
    units.loc[low, "min_p_mw"] = units["p_mw"]
    units.loc[~ranged, ["min_p_mw", "max_p_mw"]] = np.nan

    shared = ["name", "in_service", "controllable", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]
    shared += list(units.filter(like="origin_"))
    outer = units["slack"] & (texts(units, "origin_class") == _NEIGHBOURS[0])
    for row in units[outer].to_dict("records"):
        pp.create_ext_grid(net, row["bus"], row["vm_pu"], **{column: row[column] for column in shared})
    if len(rows := units[(turning := units["holds"] | units["slack"]) & ~outer]):
        pp.create_gens(
            net, rows["bus"].to_numpy(), **_arrays(rows[[*shared, "p_mw", "vm_pu", "slack", "type", "sn_mva"]])
        )
    if len(rows := units[~turning]):
        pp.create_sgens(net, rows["bus"].to_numpy(), **_arrays(rows[[*shared, "p_mw", "q_mvar", "type", "sn_mva"]]))
    if len(links):
        voltages = {f"vm_{end}_pu": links[f"{end}_bus"].map(set_points) for end in ("from", "to")}
        append_rows(net, "dcline", links.assign(**voltages))
    grid.warnings += add_island_slacks(net)
    _free_slacks(net, grid)
    grid.warnings += hold_remote_buses(net, holding[holding["remote_bus"] != holding["bus"]])


def _held_kv(table: pd.DataFrame) -> np.ndarray:
    """The target of each row that regulates a voltage, here or elsewhere, and NaN for the others."""
    holds = flags(table, "regulating", False) & (texts(table, "regulation_mode") == "VOLTAGE")
    return np.where(holds, numbers(table, "regulation_value", numbers(table, "local_target_v")), np.nan)


def _given_mvar(table: pd.DataFrame) -> np.ndarray:
    regulated = np.where(
        texts(table, "regulation_mode") == "REACTIVE_POWER", numbers(table, "regulation_value"), np.nan
    )
    return numbers(table, "local_target_q", regulated)


def _units(grid: Grid, table: pd.DataFrame, target_kv: np.ndarray | float, **powers: np.ndarray) -> pd.DataFrame:
    """A unit that regulates another bus starts at the solved voltage of its own, or else at the target."""
    own = grid.at(table)
    regulated = texts(table, "regulated_bus_breaker_bus_id")
    remote = grid.buses.loc[np.where(np.isin(regulated, grid.buses.index), regulated, table["bus_breaker_bus_id"])]
    target_pu = target_kv / numbers(remote, "nominal_v")
    own_pu, remote_pu = (numbers(bus, "v_mag") / numbers(bus, "nominal_v") for bus in (own, remote))
    is_local = numbers(own, "number") == numbers(remote, "number")
    rows = _common(grid, table).assign(
        bus=own["number"],
        holds=target_pu > 0,
        vm_pu=np.where(is_local | ~(own_pu > 0), target_pu, own_pu),
        remote_bus=remote["number"].to_numpy(),
        target_pu=target_pu,
        remote_pu=remote_pu,
        at_limit=False,
        priority=grid.slack_priority.reindex(table.index),
        type=texts(table, "energy_source"),
        sn_mva=numbers(table, "rated_s"),
    )
    for column in ("p_mw", "q_mvar"):
        rows[column] = np.nan_to_num(powers.get(column, 0.0))
    for column in ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"):
        values = powers.get(column, np.full(len(table), np.nan))
        rows[column] = np.where(
            (np.abs(values) == _NO_LIMIT_MW) | (np.abs(values) >= UNLIMITED_MW), np.nan, values + 0.0
        )
    rows["min_p_mw"] = rows["min_p_mw"].mask(rows["min_p_mw"].isna() & rows["max_p_mw"].notna(), 0.0)
    return rows


def _generators(grid: Grid) -> pd.DataFrame:
    table = grid.table("generators")
    names = {"p_mw": "target_p", "min_p_mw": "min_p", "max_p_mw": "max_p"}
    names |= {f"{limit}_q_mvar": f"{limit}_q_at_target_p" for limit in ("min", "max")}
    powers = {column: numbers(table, name) for column, name in names.items()}
    return _units(grid, table, _held_kv(table), q_mvar=_given_mvar(table), **powers)


def _compensators(grid: Grid) -> pd.DataFrame:
    """A static var compensator is a unit without active power."""
    table = grid.table("static_var_compensators")
    limits = {
        f"{end}_q_mvar": numbers(table, f"b_{end}") * numbers(grid.at(table), "nominal_v") ** 2
        for end in ("min", "max")
    }
    return _units(grid, table, _held_kv(table), q_mvar=0.0 - _given_mvar(table), **limits).assign(type="SVC")


def _sources(grid: Grid) -> pd.DataFrame:
    table = grid.table("loads")
    table = table[grid.origin_class.reindex(table.index).isin(SOURCES)]
    powers = {"p_mw": 0.0 - numbers(table, "p0"), "q_mvar": 0.0 - numbers(table, "q0")}
    return _units(grid, table, np.nan, **powers)


def _boundary_generation(grid: Grid) -> pd.DataFrame:
    points = grid.boundary_points()
    table = points[~points["paired"]].join(grid.table("boundary_lines_generation"), how="inner")
    table = table[table["voltage_regulator_on"].astype(bool) | table[["target_p", "target_q"]].any(axis=1)]
    powers = {"p_mw": numbers(table, "target_p"), "q_mvar": numbers(table, "target_q")}
    target_kv = np.where(flags(table, "voltage_regulator_on", False), numbers(table, "target_v"), np.nan)
    return _units(grid, table, target_kv, **powers)


def _slacks(net: pp.pandapowerNet, units: pd.DataFrame) -> np.ndarray:
    """The first choice of each island. One with load where no unit holds a voltage gets its largest as a `gen`."""
    graph = create_nxgraph(net, include_dclines=False, multi=False)
    island = {bus: number for number, buses in enumerate(nx.connected_components(graph)) for bus in buses}
    running = units[units["in_service"]].assign(island=units["bus"].map(island))
    running = running.sort_values(["priority", "max_p_mw", "p_mw"], ascending=[True, False, False], kind="stable")
    first = running.drop_duplicates("island")
    loaded = first["island"].isin(net.load["bus"][flags(net.load, "in_service", True)].map(island))
    held = running["island"][running["holds"] & (running["type"] != "SVC")]
    stand_ins = first.index[loaded & ~first["island"].isin(held)]
    units.loc[stand_ins, "holds"] = True
    return units.index.isin(first.index[first["priority"] > 0])


def _set_points(net: pp.pandapowerNet, grid: Grid, holding: pd.DataFrame, links: pd.DataFrame) -> pd.Series:
    """One voltage for each bus, as pandapower demands: a unit's, else a converter's, else the solved one, else 1."""
    solved = (grid.buses["v_mag"] / grid.buses["nominal_v"]).set_axis(net.bus.index)
    claims = [pd.Series(1.0, net.bus.index), solved]
    claims += [links.set_index(f"{end}_bus")[f"vm_{end}_pu"] for end in ("from", "to") if len(links)]
    voltages = pd.concat([claim for claim in (*claims, holding.set_index("bus")["vm_pu"]) if len(claim)])
    return voltages[voltages > 0].groupby(level=0).last()


def _free_slacks(net: pp.pandapowerNet, grid: Grid) -> None:
    """One without a range of its own may give or take any power, as in a power flow."""
    for name in ("gen", "ext_grid"):
        table = net[name]
        if (free := flags(table, "slack", name == "ext_grid") & np.isnan(numbers(table, "max_p_mw"))).any():
            table.loc[free, ["min_p_mw", "max_p_mw", "controllable"]] = [-UNLIMITED_MW, UNLIMITED_MW, True]
            grid.warn(f"the slack {listing(table['name'][free])} has no range, so it may give or take any power")


def _hvdc_lines(grid: Grid) -> pd.DataFrame:
    """Each runs from its rectifier. A line-commutated one keeps that direction."""
    if (table := grid.table("hvdc_lines")).empty:
        return pd.DataFrame()
    stations = [grid.table(f"{kind}_converter_stations") for kind in ("lcc", "vsc")]
    stations = pd.concat([own for own in stations if len(own)])
    first, second = table["converter_station1_id"], table["converter_station2_id"]
    forward = table["converters_mode"] == "SIDE_1_RECTIFIER_SIDE_2_INVERTER"
    start, end = stations.loc[first.where(forward, second)], stations.loc[second.where(forward, first)]
    sent = numbers(table, "target_p", 0)
    share = 1 - numbers(start, "loss_factor", 0) / 100
    share *= 1 - numbers(table, "r", 0) * sent * share / numbers(table, "nominal_v") ** 2
    share *= 1 - numbers(end, "loss_factor", 0) / 100
    stated = np.fmin(*(grid.converter_mw.reindex(own.index).to_numpy() for own in (start, end)))
    if len(unrated := table["name"][np.isnan(stated)]):
        grid.warn(f"DC lines {listing(unrated)} have no rating in the file, so they carry at most their schedule")
    rating, factor = np.fmax(stated, sent), numbers(start, "power_factor")
    rows = _common(grid, table.assign(connected=table["connected1"] & table["connected2"])).assign(
        p_mw=sent,
        loss_percent=100 * (1 - share),
        loss_mw=0.0,
        min_p_mw=np.where(np.isnan(factor), -rating, 0.0),
        max_p_mw=rating,
    )
    for side, own, mw in (("from", start, sent), ("to", end, sent * share)):
        bus, holds = grid.at(own), _held_kv(own) > 0
        drawn = mw * np.tan(np.arccos(np.clip(np.abs(numbers(own, "power_factor")), 0.01, 1)))
        fixed = np.where(np.isnan(drawn), np.nan_to_num(_given_mvar(own)), 0.0 - drawn)
        rows[f"{side}_bus"] = bus["number"].to_numpy()
        rows[f"vm_{side}_pu"] = _held_kv(own) / numbers(bus, "nominal_v")
        for limit in ("min", "max"):
            free = np.clip(
                numbers(own, f"{limit}_q_at_target_p", numbers(own, f"{limit}_q")), -_NO_LIMIT_MW, _NO_LIMIT_MW
            )
            rows[f"{limit}_q_{side}_mvar"] = np.where(
                holds, np.nan_to_num(free, nan=_NO_LIMIT_MW * (-1) ** (limit == "min")), fixed
            )
    return rows.reset_index(drop=True)
