"""What could be built on a grid: a circuit beside each branch, and lines between nearby buses."""

from __future__ import annotations

import numpy as np
import pandapower as pp
import pandas as pd
from scipy.spatial import KDTree

from ..model.problem.grid import Floats, Ints
from ..tables.columns import numbers, texts
from ..tables.reading.formulation import Formulation
from ..tables.reading.projects.candidates import LIMIT_COLUMNS, LINE_COLUMNS
from .geography import bus_coordinates, is_geographic, km_per_unit, line_lengths_km, on_the_globe

_PER_UNIT = ["r_pu", "x_pu", "ratio", "shift_degree", "rating_mw"]
_NAMEPLATE = ("sn_mva", "vk_percent", "vkr_percent", "pfe_kw", "i0_percent", "shift_degree", "df")
_REACH = 1.5  # a new corridor may be this much longer than the longest line of its voltage
_LEAST_DETOUR = 1.0


def parallel_circuits(grid: Formulation, of_each: bool = False) -> pd.DataFrame:
    """A copy of the strongest branch between each two nodes, or of each, with a transformer's `size_mva`."""
    branches = grid.branches[grid.branches["start"] != grid.branches["end"]]
    ends = np.sort(branches[["start", "end"]].to_numpy(), axis=1)
    branches = branches.assign(low=ends[:, 0], high=ends[:, 1], shift=branches["shift_degree"].abs().round(1))
    single = branches[branches["element"].isin(["line", "trafo", "impedance"])]
    if not of_each:
        strongest_first = single.sort_values("rating_mw", ascending=False, kind="stable")
        single = strongest_first.drop_duplicates(["low", "high", "shift"]).sort_index()
    parts = [
        _lines(grid, single[single["element"] == "line"]),
        _transformers(grid, single[single["element"] == "trafo"]),
        _impedances(grid, single[single["element"] == "impedance"]),
        _winding_pairs(grid, branches[branches["element"] == "trafo3w"]),
    ]
    return stacked(parts)


def new_corridors(grid: Formulation, parallel: pd.DataFrame, neighbours: int, max_km: float | None) -> pd.DataFrame:
    """Lines like the typical one of each voltage, from each bus to the nearest ones that it has no branch to."""
    net, buses = grid.net, grid.buses
    points, assumed = _points_km(net)
    if not neighbours or np.isnan(points).all() or "x_ohm_per_km" not in parallel:
        return pd.DataFrame()
    rows = np.flatnonzero((buses.node >= 0) & ~np.isnan(points[:, 0]))
    rows = rows[np.unique(buses.node[rows], return_index=True)[1]]
    branches = grid.study.grid.branches
    joined = {frozenset(pair) for pair in zip(branches.start.tolist(), branches.end.tolist(), strict=True)}
    island = grid.study.grid.islands(~branches.is_link)
    lines = parallel[parallel["x_ohm_per_km"] > 0]
    parts = []
    for kv, own in lines.groupby(buses.kv(lines["from_bus"])):
        level = rows[buses.vn_kv[rows] == kv]
        reach = _REACH * own["length_km"].max() if max_km is None else max_km
        pairs = _near_pairs(points[level], buses.node[level], joined, neighbours, reach)
        pairs |= _island_ties(points[level], island[buses.node[level]], np.inf if max_km is None else max_km)
        start, end = level[np.array(sorted(pairs), dtype=int).reshape(-1, 2).T]
        typical = own.sort_values("max_i_ka", kind="stable").iloc[len(own) // 2]
        parts.append(
            pd.DataFrame({"from_bus": buses.index[start], "to_bus": buses.index[end]}).assign(
                kind="new corridor",
                length_km=np.maximum(np.linalg.norm(points[start] - points[end], axis=1).round(2), 0.01),
                assumed=assumed,
                **typical[["std_type", *LINE_COLUMNS, "df", "max_loading_percent"]],
            )
        )
    return stacked(parts)


def stacked(parts: list[pd.DataFrame]) -> pd.DataFrame:
    filled = [part.dropna(axis=1, how="all") for part in parts if len(part)]
    columns = list(dict.fromkeys(column for part in parts if len(part) for column in part))
    return pd.concat(filled, ignore_index=True).reindex(columns=columns) if filled else pd.DataFrame()


def _copies(kind: str, branches: pd.DataFrame) -> pd.DataFrame:
    limits = [column for column in LIMIT_COLUMNS if column in branches]
    return branches[["from_bus", "to_bus", *limits]].assign(kind=kind, assumed="")


def _lines(grid: Formulation, branches: pd.DataFrame) -> pd.DataFrame:
    net = grid.net
    position = net.line.index.get_indexer(branches["index"])
    own = net.line.iloc[position]
    length_km, estimated = (values[position] for values in line_lengths_km(net.line))
    per_km = {column: numbers(own, column, 0) * numbers(own, "length_km") / length_km for column in LINE_COLUMNS}
    rated = np.isfinite(numbers(branches, "rating_mw"))
    lines = _copies("parallel line", branches).assign(
        std_type=own["std_type"].where(own["std_type"].isin(list(net.std_types["line"]))).to_numpy(),
        length_km=length_km,
        **per_km | {"max_i_ka": np.where(rated, numbers(own, "max_i_ka"), np.inf)},
        df=np.where(rated, numbers(own, "df", 1), 1),
        max_loading_percent=np.where(rated, numbers(own, "max_loading_percent", 100), 100),
        assumed=np.where(estimated, "length from reactance", ""),
    )
    # Converted cases have lines between two voltages, which only the per-unit form can describe.
    level = grid.buses.kv(branches["from_bus"]) == grid.buses.kv(branches["to_bus"])
    odd = _per_unit("parallel line", branches).assign(length_km=length_km, assumed=lines["assumed"])
    return stacked([lines[level], odd[~level]])


def _transformers(grid: Formulation, branches: pd.DataFrame) -> pd.DataFrame:
    """One off its nominal ratio is copied in per unit, tap included: at another ratio, power would circulate."""
    own = grid.net.trafo.loc[branches["index"]]
    hv_kv, lv_kv = (grid.buses.kv(branches[column]) for column in ("from_bus", "to_bus"))
    nominal = (
        (numbers(own, "vn_hv_kv") == hv_kv)
        & (numbers(own, "vn_lv_kv") == lv_kv)
        & (hv_kv >= lv_kv)
        & (numbers(own, "tap_pos", 0) == numbers(own, "tap_neutral", numbers(own, "tap_pos", 0)))
        & (numbers(own, "vk_percent") > np.abs(numbers(own, "vkr_percent")))
        & np.isfinite(numbers(branches, "rating_mw"))
    )
    types = grid.net.std_types["trafo"]
    fits = [
        (types.get(name, {}).get("vn_hv_kv"), types.get(name, {}).get("vn_lv_kv")) == (hv, lv)
        for name, hv, lv in zip(texts(own, "std_type"), hv_kv, lv_kv, strict=True)
    ]
    plain = _copies("parallel transformer", branches).assign(
        std_type=own["std_type"].where(np.array(fits, dtype=bool)).to_numpy(),
        max_loading_percent=numbers(own, "max_loading_percent", 100),
        **{column: numbers(own, column) for column in _NAMEPLATE},
    )
    tapped = _per_unit("parallel transformer", branches)
    size_mva = numbers(own, "sn_mva")
    return stacked([plain.assign(size_mva=size_mva)[nominal], tapped.assign(size_mva=size_mva)[~nominal]])


def _impedances(grid: Formulation, branches: pd.DataFrame) -> pd.DataFrame:
    size_mva = numbers(grid.net.impedance.loc[branches["index"]], "sn_mva")
    return _per_unit("parallel impedance", branches).assign(size_mva=size_mva, assumed="priced as a transformer")


def _winding_pairs(grid: Formulation, windings: pd.DataFrame) -> pd.DataFrame:
    """Candidates have two windings: one from the high-voltage side of a `trafo3w` to each of its other sides."""
    high = windings[windings["side"] == "hv"].set_index("index")
    other = windings[(windings["side"] != "hv") & windings["index"].isin(high.index)]
    high = high.loc[other["index"]].set_axis(other.index)
    table = grid.net.trafo3w
    size_mva = [table.at[index, f"sn_{side}_mva"] for index, side in zip(other["index"], other["side"], strict=True)]
    pairs = other.assign(
        from_bus=high["from_bus"],
        ratio=high["ratio"] * other["ratio"],
        shift_degree=high["shift_degree"] + other["shift_degree"],
        r_pu=(high["r_pu"] / other["ratio"] ** 2 + other["r_pu"]).clip(lower=0),
        x_pu=high["x_pu"] / other["ratio"] ** 2 + other["x_pu"],
    )
    return _per_unit("parallel transformer", pairs).assign(size_mva=np.array(size_mva, dtype=float))


def _per_unit(kind: str, branches: pd.DataFrame) -> pd.DataFrame:
    return _copies(kind, branches).join(branches[_PER_UNIT].rename(columns={"ratio": "tap_ratio"}))


def _points_km(net: pp.pandapowerNet) -> tuple[Floats, str]:
    """Points whose distances are the lengths of lines between them, as the existing lines scale them."""
    xy = bus_coordinates(net)
    if is_geographic(net, xy) and not line_lengths_km(net.line)[1].any():
        points = on_the_globe(xy)
        return points * np.fmax(km_per_unit(net, points), _LEAST_DETOUR), "length from distance"
    points = on_the_globe(xy) if is_geographic(net, xy) else xy
    return points * km_per_unit(net, points), "length from scaled coordinates"


def _near_pairs(
    points: Floats, nodes: Ints, joined: set[frozenset[int]], neighbours: int, reach_km: float
) -> set[tuple[int, int]]:
    pairs: set[tuple[int, int]] = set()
    if len(points) < 2:
        return pairs
    distances, nearest = KDTree(points).query(points, k=min(neighbours + 16, len(points)))
    for own, (away, others) in enumerate(zip(distances, nearest, strict=True)):
        in_reach = others[(away > 0) & (away <= reach_km)].tolist()
        free = [other for other in in_reach if frozenset((int(nodes[own]), int(nodes[other]))) not in joined]
        pairs |= {(min(own, other), max(own, other)) for other in free[:neighbours]}
    return pairs


def _island_ties(points: Floats, island: Ints, reach_km: float) -> set[tuple[int, int]]:
    """The shortest way from each island to the largest, however remote it is."""
    if not len(points):
        return set()
    main = np.flatnonzero(island == np.bincount(island).argmax())
    away, nearest = KDTree(points[main]).query(points)
    closest = pd.Series(away).drop(main).groupby(np.delete(island, main)).idxmin()
    ties = [(int(own), int(main[nearest[own]])) for own in closest if away[own] <= reach_km]
    return {(min(tie), max(tie)) for tie in ties}
