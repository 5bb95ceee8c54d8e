"""UCTE-DEF files, through pandapower's converter."""

from __future__ import annotations

import tempfile
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

from pp_tnep.errors import InputError
from pp_tnep.model.problem.grid import Floats
from pp_tnep.tables.columns import listing, numbers

from ..files import FilePath, read_text
from .mending import free_slacks, rate_impedances

_NO_LIMIT_KA = 9999  # the converter's mark


def read_ucte(path: FilePath) -> pp.pandapowerNet:
    from pandapower.converter.ucte.from_ucte import from_ucte_dict
    from pandapower.converter.ucte.ucte_parser import UCTEParser

    # The parser counts characters in the locale's encoding, and takes an empty line for a record.
    text = "\n".join(line for line in read_text(path).split("\n") if line.strip())
    try:
        with tempfile.TemporaryDirectory(prefix="pp_tnep-") as scratch:
            (copy := Path(scratch, "grid.uct")).write_text(text, errors="replace")
            parser = UCTEParser(str(copy), {"custom": {"date": "20000101_0000"}})
            parser.parse_file()
        records = parser.get_data()
        _check_nodes(records, path)
        powers = ["p_load", "q_load", "p_gen", "q_gen"]
        records["N"][powers] = records["N"][powers].fillna(0.0)  # it would drop a load whose Q is left empty
        net = from_ucte_dict(parser, slack_as_gen=True, clip_small_x_values=False)
    except InputError:
        raise
    except Exception as error:  # from pandas inside the converter
        raise InputError(
            f"{path}: pandapower cannot convert this UCTE file ({type(error).__name__}: {error})"
        ) from error
    net.name = Path(path).stem
    net.bus["name"] = net.bus["ucte_name"]  # the node's code, since its name is optional and not unique
    net.line["max_i_ka"] = net.line["max_i_ka"].replace(_NO_LIMIT_KA, np.inf)
    rate_impedances(net, _impedance_ratings_mva(net, records), path)
    _limit_units(net, records["N"].set_index("node"))
    free_slacks(net, path)
    return net


def _check_nodes(records: dict[str, pd.DataFrame], path: FilePath) -> None:
    nodes = records["N"]["node"]
    if nodes.empty or nodes.duplicated().any():
        fault = f"has the nodes {listing(nodes[nodes.duplicated()])} twice" if len(nodes) else "has no nodes under ##N"
        raise InputError(f"{path} {fault}")
    for block in ("L", "T"):
        if unknown := sorted(set(records[block][["node1", "node2"]].to_numpy().ravel()) - set(nodes)):
            raise InputError(f"{path}: ##{block} names the nodes {listing(unknown)}, which are not under ##N")


def _impedance_ratings_mva(net: pp.pandapowerNet, records: dict[str, pd.DataFrame]) -> Floats:
    """Equivalent lines and plain transformers become impedances. Each finds its record by its nodes and reactance."""
    table, kv = net.impedance, net.bus["vn_kv"].loc[net.impedance["from_bus"]].to_numpy(float)
    ends = {f"node{k}": table[end].map(net.bus["name"]).to_numpy(object) for k, end in ((1, "from_bus"), (2, "to_bus"))}
    own = pd.DataFrame(ends).assign(ohm=numbers(table, "xft_pu") * kv**2 / numbers(table, "sn_mva"))
    stated = pd.concat([records[block][["node1", "node2", "x", "i"]].astype(object) for block in ("L", "T")])
    pairs = own.reset_index().merge(stated, on=["node1", "node2"])
    nearest = pairs.iloc[np.argsort(np.abs(numbers(pairs, "x") - numbers(pairs, "ohm")))].drop_duplicates("index")
    return np.sqrt(3) * kv * numbers(nearest.set_index("index").reindex(own.index), "i") / 1000


def _limit_units(net: pp.pandapowerNet, nodes: pd.DataFrame) -> None:
    """The converter drops the limits of active power. In the file they are negative, and in either order."""
    for table in (net.gen, net.sgen):
        own = nodes.reindex(table["bus"].map(net.bus["name"]))
        for power, unit in (("p", "mw"), ("q", "mvar")):
            ends = 0.0 - np.array([numbers(own, f"{limit}_{power}_gen") for limit in ("min", "max")])
            if power == "p":
                ends[0] = np.nan_to_num(ends[0])
            lowest, highest = np.where(ends[0] != ends[1], [ends.min(axis=0), ends.max(axis=0)], np.nan)
            table[f"min_{power}_{unit}"], table[f"max_{power}_{unit}"] = lowest, highest
        table["controllable"] = table["max_p_mw"].notna() | (table is net.gen)
