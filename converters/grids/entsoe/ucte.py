"""UCTE-DEF files."""

from __future__ import annotations

import tempfile
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

from pp_tnep.tables.columns import listing, numbers

from ...files import FilePath, read_text
from ...flat.stars import RATINGS
from .iidm import Grid, load
from .net import build_net
from .ucte_records import Records, parse_ucte

_SLACK = 3
_COUPLERS = (2, 7)
_LEAST_OHM = 0.05
_NO_LIMIT_A = 999_999


def read_ucte(path: FilePath) -> pp.pandapowerNet:
    records = parse_ucte(read_text(path), str(path))
    with tempfile.TemporaryDirectory(prefix="pp_tnep-") as scratch:
        (copy := Path(scratch, "grid.uct")).write_text(records.text, encoding="ascii", errors="replace")
        grid = Grid(str(path), load(copy, path, "UCTE", {"ucte.import.create-areas": "false"}))
    nodes = records.tables["N"]
    grid.slack_priority = pd.Series(1.0, nodes.index[nodes["type"] == _SLACK] + "_generator")
    grid.ratings = _ratings(grid, records)
    grid.buses["zone"] = grid.buses["name"].map(nodes["country"])
    grid.buses["origin_id"] = grid.buses["name"]
    _warn(grid, records)
    net = build_net(grid)
    net.gen["controllable"] = True  # without limits, it may be turned down
    return net


def _ratings(grid: Grid, records: Records) -> pd.DataFrame:
    """A transformer's current is that of its first node, which is end 2 in IIDM. Without it, its power counts."""
    ampere = pd.concat([records.tables[block]["current limit"] for block in "LT"])
    ampere = ampere[(ampere > 0) & (ampere < _NO_LIMIT_A)]
    ends = grid.ends()
    is_trafo = ends["id"].isin(grid.table("2_windings_transformers").index)
    ends = ends[ends["side"] == np.where(is_trafo, 2, 1)]
    mva = np.sqrt(3) * ends["kv"] * ends["id"].map(ampere) / 1000
    mva = mva.fillna(ends["id"].map(records.tables["T"]["nominal power"].where(lambda stated: stated > 0)))
    return ends.assign(**dict.fromkeys(RATINGS, mva)).set_index(["id", "side"])


def _warn(grid: Grid, records: Records) -> None:
    nodes, lines, trafos, taps = (records.tables[block] for block in ("N", "L", "T", "R"))
    branches = pd.concat([lines[~lines["status"].isin(_COUPLERS)], trafos])
    power = -nodes["active generation"]
    limits = -nodes[["least active generation", "most active generation"]]
    beyond = (limits.nunique(axis=1) > 1) & ((power < limits.min(axis=1)) | (power > limits.max(axis=1)))
    for table, which, message in (
        (
            branches,
            np.abs(numbers(branches, "reactance")) < _LEAST_OHM,
            f"have a reactance under {_LEAST_OHM} ohm, and got that or became couplers",
        ),
        (nodes, beyond, "generate beyond their limits, which were widened to the set point"),
        (
            nodes,
            (nodes["type"] >= 2) & ~(nodes["voltage"] > 0),
            "have no voltage to hold, and keep their reactive power",
        ),
        (nodes, nodes["type"] == 1, "are of type 1, but their angle is not held"),
        (taps, taps[["voltage target", "power target"]].notna().any(axis=1), "regulate; here their taps stay"),
        (
            records.tables["TT"],
            slice(None),
            "have a table under ##TT, which is not used: ##T and ##R give their values",
        ),
    ):
        if len(names := table.index[which].unique()):
            grid.warn(f"{listing(names)} {message}")
    if len(records.tables["E"]):
        grid.warn("the exchanges under ##E are not held")
