"""A vector group turns a whole part of the grid by a multiple of 30 degrees. A new branch has to fit that turn."""

from __future__ import annotations

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd

from ....model.problem.grid import Floats, Ints, Mask
from ...columns import Findings, Rows, listing, numbers
from .branches import branch_table
from .buses import fuse_buses

_HOUR_DEGREE = 30


def fit_shifts(net: pp.pandapowerNet, rows: Rows) -> Floats:
    """The candidates' `shift_degree`. A transformer that states none takes the turn between its buses.

    `rows` are those of `read_rows`.
    """
    table = rows.table
    stated = numbers(table, "shift_degree")
    existing = (net.trafo, "shift_degree"), (net.trafo3w, "shift_mv_degree"), (net.trafo3w, "shift_lv_degree")
    if not _turn(np.concatenate([stated, *(numbers(*column) for column in existing)])).any():
        return stated
    buses = fuse_buses(net)
    ends = np.array([buses.nodes(table[column]) for column in ("from_bus", "to_bus")])
    from_kv, to_kv = (buses.kv(table[column]) for column in ("from_bus", "to_bus"))
    form = table["form"].to_numpy()
    is_trafo = (form == "transformer") | ((form == "per-unit") & (from_kv != to_kv))
    is_open = is_trafo & np.isnan(stated)
    ends = np.where((form == "transformer") & (from_kv < to_kv), ends[::-1], ends)  # its shift is from the high side

    old = _turning_branches(net, branch_table(net, buses))
    old_edges = np.array([old["start"], old["end"], old["turn"]])
    angle, island = _angles(buses.n_node, old_edges)
    _warn_of_loops(old, angle, rows.findings)
    needed, joined = angle[ends[0]] - angle[ends[1]], (island[ends[0]] == island[ends[1]]) & (form != "HVDC")
    own = np.where(is_trafo & ~_is_shifter(from_kv, to_kv, stated), _turn(stated), 0)
    clashes = joined & ~is_open & (np.nan_to_num(stated) == own) & ((own - needed) % 360 != 0)
    clashes &= ~_has_twin(np.vstack([ends, own]), old_edges)
    stays_apart = ~is_trafo | table["replaces_trafo"].notna().to_numpy()
    for k in np.flatnonzero(clashes & ~stays_apart):
        message = (
            f"is {stated[k]:g}, but the net's transformers shift by {needed[k]:g} degrees between these buses, so it "
            f"could not run beside them; set shift_degree to {needed[k]:g}"
        )
        rows.fault_at(k, "shift_degree", message)
    rows.warn(clashes & stays_apart, "the net's transformers shift its buses apart, so it cannot run beside them")

    # Buses that only candidates reach are turned by those that state a shift.
    new_edges = np.vstack([ends, own])[:, (form != "HVDC") & ~is_open]
    angle, _ = _angles(buses.n_node, np.hstack([old_edges, new_edges, np.vstack([ends, 0 * own])[:, is_open]]))
    needed = (angle[ends[0]] - angle[ends[1]]).astype(float)
    rows.warn(is_open & (needed != 0), "shift_degree is missing, so that of the transformers beside it is taken")
    # The DC model tells 330 degrees from -30.
    return np.where(is_open | (is_trafo & ((stated - needed) % 360 == 0)), needed, stated)


def _turn(shift_degree: Floats) -> Ints:
    """Any other angle is a phase shifter's."""
    shift = np.nan_to_num(shift_degree, posinf=0, neginf=0)
    return np.where(shift % _HOUR_DEGREE == 0, shift, 0).astype(np.int64)


def _is_shifter(from_kv: Floats, to_kv: Floats, shift_degree: Floats) -> Mask:
    """Within one voltage level, even 30 or 60 degrees are a phase shifter's."""
    return (from_kv == to_kv) & (np.abs(shift_degree) < 90)


def _has_twin(edges: Ints, old_edges: Ints) -> Mask:
    """Whether a branch between the same nodes turns alike. Round a loop that does not add up, only that can tell."""
    there = {(start, end, turn % 360) for start, end, turn in old_edges.T.tolist()}
    there |= {(end, start, -turn % 360) for start, end, turn in there}
    return np.array([(start, end, turn % 360) in there for start, end, turn in edges.T.tolist()], bool)


def _turning_branches(net: pp.pandapowerNet, branches: pd.DataFrame) -> pd.DataFrame:
    """The live AC branches, with the `turn` of their vector group, which leaves out what taps add.

    Those that turn come last, so that a phase shifter set to 30 degrees turns nothing that a loop holds in place.
    """
    branches = branches[branches["live"] & (branches["element"] != "dcline")]
    turn = np.zeros(len(branches), np.int64)
    for element, side in (("trafo", ""), ("trafo3w", "mv"), ("trafo3w", "lv")):
        mine = ((branches["element"] == element) & (branches["side"] == side)).to_numpy()
        table = net[element].loc[branches["index"][mine]]
        shift = numbers(table, f"shift_{side}_degree" if side else "shift_degree")
        is_shifter = _is_shifter(numbers(table, "vn_hv_kv"), numbers(table, f"vn_{side or 'lv'}_kv"), shift)
        turn[mine] = np.where(is_shifter, 0, _turn(shift))
    return branches.assign(turn=turn).iloc[np.argsort(turn != 0, kind="stable")]


def _angles(n_node: int, edges: Ints) -> tuple[Ints, Ints]:
    """Each node's turn and island. `edges` are starts, ends and turns; where they disagree, the earlier ones count."""
    tree, joined = nx.empty_graph(n_node), nx.utils.UnionFind()
    for start, end, turn in edges.T.tolist():
        if joined[start] != joined[end]:
            joined.union(start, end)
            tree.add_edge(start, end, fall={start: turn, end: -turn})
    angle, island = np.zeros((2, n_node), np.int64)
    for members in nx.connected_components(tree):
        island[list(members)] = root = min(members)
        for parent, child in nx.bfs_edges(tree, root):
            angle[child] = angle[parent] - tree[parent][child]["fall"][parent]
    return angle, island


def _warn_of_loops(branches: pd.DataFrame, angle: Ints, findings: Findings) -> None:
    odd = branches[angle[branches["start"]] - angle[branches["end"]] != branches["turn"]]
    if len(odd):
        named = listing(odd["element"] + " " + odd["index"].astype(str))
        findings.warnings.append(f"{named}: the shift_degree round its loop does not add up to 0, so power circulates")
