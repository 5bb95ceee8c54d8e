"""IIDM's lines, transformers and switches as rows of the net.

A transformer there is an ideal one at end 1, which multiplies the voltage by `rho` and turns it by `alpha`, then the
magnetising admittance, then the impedance in ohm at end 2. A winding of three is the same, with end 2 at the star.
"""

from __future__ import annotations

import numpy as np
import pandapower as pp
import pandas as pd

from pp_tnep.errors import InputError
from pp_tnep.tables.columns import listing, numbers
from pp_tnep.tables.reading.grid.per_unit import OWNER_COLUMNS, add_per_unit_branches

from ...flat.shunts import add_admittances
from ...flat.stars import RATINGS, Stars, add_three_windings, as_branches
from ...matpower.branches import SMALL_X_PU
from .iidm import Grid

_NO_RATED_MVA = 1e-3  # pypowsybl's stand-in for a rated power of 0 is below this


def add_branches(net: pp.pandapowerNet, grid: Grid) -> None:
    stars, star_ids, magnetising = _stars(net, grid)
    three = star_ids.isin(grid.table("3_windings_transformers").index)
    whole = three & (stars.connected.sum(axis=0) != 2)
    parts = [
        _lines(net, grid),
        _boundary_lines(net, grid),
        as_branches(stars, np.flatnonzero(~whole)).set_axis(star_ids[~whole]),
    ]
    branches = pd.concat([part for part in parts if len(part)] or parts[:1])
    if (short := branches["x_pu"].abs() < SMALL_X_PU).any():
        branches.loc[short, "x_pu"] = SMALL_X_PU
        grid.warn(f"x is 0 in {listing(branches['name'][short])}, and was taken as {SMALL_X_PU:g} pu")
    for column in RATINGS[1:]:
        if not (branches[column] > branches[RATINGS[0]]).any():
            branches[column] = np.nan
    placed = add_per_unit_branches(net, branches.assign(base_mva=net.sn_mva))
    for name, rows in placed.groupby("table"):
        net[name] = net[name].assign(**grid.origin(rows))
    unrated = list(branches["name"][branches[RATINGS[0]].isna() & branches["in_service"]])
    if whole.any():
        if len(flat := stars.names[whole & ~stars.has_reactance()]):
            raise InputError(f"{grid.source}: the transformers {listing(flat)} need a positive x between all windings")
        if len(lost := add_three_windings(net, stars, np.flatnonzero(whole))):
            grid.warn(
                f"three-winding transformers {listing(stars.names[lost])} keep their permanent limit after an outage"
            )
        rows = pd.DataFrame({"table": "trafo3w", "element": net.trafo3w.index}, star_ids[whole])
        net.trafo3w, placed = net.trafo3w.assign(**grid.origin(rows)), pd.concat([placed, rows])
        unrated += list(stars.names[whole & (np.isnan(stars.ratings_mva[0]) & stars.connected).any(axis=0)])
    if unrated:
        grid.warn(f"{listing(unrated)} have no limit in the file, and so no rating")
    _add_magnetising(net, stars, magnetising, placed.loc[star_ids])
    _add_shifters(net, grid, placed)
    _add_switches(net, grid)


def _ratings(grid: Grid, ids: pd.Index, side: int) -> np.ndarray:
    """`RATINGS` x rows."""
    if grid.ratings.empty:
        return np.full((len(RATINGS), len(ids)), np.nan)
    return grid.ratings.reindex(pd.MultiIndex.from_product([ids, [side]]))[list(RATINGS)].to_numpy(float).T


def _section(
    net: pp.pandapowerNet, grid: Grid, table: pd.DataFrame, start: pd.DataFrame, end: pd.DataFrame
) -> pd.DataFrame:
    """A line may join two nominal voltages, such as 380 and 400 kV, which in per unit is a ratio."""
    base_ohm = numbers(end, "nominal_v") ** 2 / net.sn_mva
    length_km = grid.length_km.reindex(table.index)
    ratings = np.fmin(_ratings(grid, table.index, 1), _ratings(grid, table.index, 2))
    return table[["name", "in_service"]].assign(
        from_bus=start["number"].to_numpy(),
        to_bus=end["number"].to_numpy(),
        **{f"{part}_pu": numbers(table, part, 0) / base_ohm for part in "rx"},
        **{f"{part}_pu": numbers(table, part, 0) * base_ohm for part in "gb"},
        tap_ratio=numbers(end, "nominal_v") / numbers(start, "nominal_v"),
        length_km=length_km.where(length_km > 0),
        is_trafo=False,
        **dict(zip(RATINGS, ratings, strict=True)),
    )


def _lines(net: pp.pandapowerNet, grid: Grid) -> pd.DataFrame:
    table = grid.table("lines")
    table = table.assign(
        g=table["g1"] + table["g2"], b=table["b1"] + table["b2"], in_service=table["connected1"] & table["connected2"]
    )
    return _section(net, grid, table, grid.at(table, "1"), grid.at(table, "2"))


def _boundary_lines(net: pp.pandapowerNet, grid: Grid) -> pd.DataFrame:
    table = grid.table("boundary_lines")
    return _section(
        net, grid, table.assign(in_service=table["connected"]), grid.at(table), grid.buses.loc[grid.far_ends]
    )


def _stars(net: pp.pandapowerNet, grid: Grid) -> tuple[Stars, pd.Index, np.ndarray]:
    """All transformers, their ids, and each winding's magnetising G + jB at 1 pu in MVA."""
    two, three = grid.table("2_windings_transformers"), grid.table("3_windings_transformers")

    def winding(table: pd.DataFrame, side: int, mark: str | None, star_kv: np.ndarray) -> dict[str, np.ndarray]:
        """Without a `mark`, the end of a two-winding transformer that has neither ratio nor impedance."""
        bus = grid.at(table, str(min(side, 2) if table is two else side))
        kv, exists = numbers(bus, "nominal_v"), table is three or side < 3
        r, x, g, b = (numbers(table, f"{part}{mark}_at_current_tap", 0) for part in "rxgb")
        rho = numbers(table, f"rho{mark}", 1)
        rated_mva = numbers(table, f"rated_s{side}" if table is three else "rated_s")
        return {
            "bus": bus["number"].to_numpy(),
            "connected": numbers(table, f"connected{side}", 0) > 0,
            "ratio": star_kv / (kv * rho),
            "shift_degree": 0.0 - numbers(table, f"alpha{mark}", 0),
            "z_pu": (r + 1j * x) * net.sn_mva / star_kv**2,
            "ratings_mva": _ratings(grid, table.index, side),
            "rated_mva": np.where((rated_mva > _NO_RATED_MVA) & exists, rated_mva, np.nan),
            "magnetising": (g + 1j * b) * (kv * rho) ** 2,
        }

    far_kv = numbers(grid.at(two, "2"), "nominal_v")
    windings = [
        (
            winding(two, side, "" if side == 1 else None, far_kv),
            winding(three, side, str(side), numbers(three, "rated_u0")),
        )
        for side in (1, 2, 3)
    ]
    arrays = {key: np.array([np.concatenate([a[key], b[key]], axis=-1) for a, b in windings]) for key in windings[0][0]}
    ratings, rated_mva = arrays.pop("ratings_mva").swapaxes(0, 1), arrays.pop("rated_mva")
    # The rated power is the limit where none is stated. Two windings carry the same power, so one limit does for both.
    unlimited = np.isnan(ratings[0])
    unlimited[:, : len(two)] = unlimited[:, : len(two)].all(axis=0)
    arrays["connected"] &= arrays["connected"].sum(axis=0) > 1
    magnetising = arrays.pop("magnetising")
    names = np.concatenate([two["name"].to_numpy(object), three["name"].to_numpy(object)])
    stars = Stars(names=names, ratings_mva=np.where(unlimited, rated_mva, ratings), **arrays)
    return stars, two.index.append(three.index), magnetising


def _add_magnetising(net: pp.pandapowerNet, stars: Stars, mva: np.ndarray, placed: pd.DataFrame) -> None:
    """Iron losses stay in the transformer, as a shunt's would be load in DC. The susceptance may have either sign."""
    for name, rows in placed.assign(mw=np.maximum(mva.real.sum(axis=0), 0)).groupby("table"):
        table, index = net[name], rows["element"].to_numpy()
        sn_mva = table.loc[index, "sn_mva" if name == "trafo" else "sn_hv_mva"].to_numpy()
        table.loc[index, "pfe_kw"] = 1000 * rows["mw"].to_numpy()
        table.loc[index, "i0_percent"] = 100 * rows["mw"].to_numpy() / sn_mva * (1 + 1e-9)
        side, row = np.nonzero((mva.imag != 0) & (placed["table"] == name).to_numpy())
        owner = {OWNER_COLUMNS[name]: placed["element"].to_numpy(float)[row]}
        names, running = stars.names[row] + " magnetising", stars.connected[side, row]
        add_admittances(net, stars.bus[side, row], 1j * mva.imag[side, row], names, running, **owner)


def _add_shifters(net: pp.pandapowerNet, grid: Grid, placed: pd.DataFrame) -> None:
    """An ideal tap changer with the file's range, so that a study may release it. The ratio moves to the second one."""
    changers = grid.table("phase_tap_changers")
    changers = changers[changers.index.isin(grid.table("2_windings_transformers").index)]
    if changers.empty:
        return
    alpha = grid.table("phase_tap_changer_steps")["alpha"]
    low, now, high = (changers[end].to_numpy(float) for end in ("low_tap", "tap", "high_tap"))
    angles = [
        alpha.loc[list(zip(changers.index, step.astype(int), strict=True))].to_numpy() for step in (low, now, high)
    ]
    with np.errstate(all="ignore"):
        slopes = np.array([(angles[1] - angles[0]) / (now - low), (angles[2] - angles[1]) / (high - now)])
    # The smaller of the two mean steps never leaves the true range.
    degree = np.nan_to_num(np.fmin(*np.abs(slopes)) * np.sign(angles[0] - angles[2]))
    rows, trafo = placed.loc[changers.index], net.trafo
    index = rows["element"].to_numpy()
    for column in ("side", "changer_type", "neutral", "min", "max", "pos", "step_percent", "step_degree"):
        trafo[f"tap2_{column}"] = trafo[f"tap_{column}"].where(trafo.index.isin(index))
    steps = {"changer_type": "Ideal", "neutral": now, "pos": now, "min": low, "max": high, "step_percent": np.nan}
    for column, values in (steps | {"step_degree": degree}).items():
        trafo.loc[index, f"tap_{column}"] = values


def _add_switches(net: pp.pandapowerNet, grid: Grid) -> None:
    if (table := grid.switches).empty:
        return
    start, end = grid.at(table, "1"), grid.at(table, "2")
    pp.create_switches(
        net,
        start["number"].to_numpy(),
        end["number"].to_numpy(),
        "b",
        closed=~table["open"].to_numpy(),
        name=table["name"].to_numpy(),
        in_ka=_ratings(grid, table.index, 1)[0] / (np.sqrt(3) * numbers(start, "nominal_v")),
        **grid.origin(table),
    )
