"""Lays a flat net out in MATPOWER's tables, and saves them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
import scipy.io

from pp_tnep.model.problem.grid import BASE_MVA
from pp_tnep.tables.columns import flags, listing, numbers, texts

from ..flat.net import FlatNet
from .costs import cost_matrix
from .layout import (
    BRANCH,
    BUS,
    DCLINE,
    GEN,
    GEN_OPTIONAL,
    ISOLATED,
    NE_BRANCH,
    NE_DCLINE,
    NE_SHUNT,
    PQ,
    PROJECT,
    PV,
    REF,
    ROW_COLUMN,
    Field,
    text_value,
)
from .mat_file import COLUMN_NAMES

_UNLIMITED_MVAR = 1e9
_STANDARD_TABLES = ("bus", "gen", "branch", "dcline")
_PROJECT_DEFAULTS = dict.fromkeys(PROJECT, 0) | {"max_circuits": 1}


def case_fields(net: pp.pandapowerNet, flat: FlatNet) -> dict[str, Field]:
    """The fields of the case. What it cannot hold goes to `flat.warnings`."""
    offset = max(1 - int(flat.buses.index.min()), 0)
    if offset:
        flat.warnings.append(f"MATPOWER counts buses from 1, so each bus's number is its index plus {offset}")
    if (lost_mw := (flat.branches.eval("g_pu * circuits * live")).sum() * BASE_MVA) > 1e-9:
        flat.warnings.append(
            f"MATPOWER's branches have no conductance: {lost_mw:.3g} MW of no-load losses are left out"
        )
    flat = replace(flat, branches=_as_read(net, flat.branches), units=_as_read(net, flat.units))
    branches = _one_row_a_circuit(flat)
    offers = _candidate_rows(flat, branches)
    is_link = offers["element"] == "dcline"
    reverse = ("dc_reverse_mw",) if (offers["link_min_mw"] != -offers["link_max_mw"])[is_link].any() else ()
    tables = {
        "bus": (_buses(net, flat), BUS),
        "gen": (_gens(flat), GEN + GEN_OPTIONAL),
        "branch": (_branches(branches), BRANCH),
        "dcline": (_dclines(net, flat), DCLINE),
        "ne_branch": (_branches(offers[~is_link]), NE_BRANCH),
        "ne_dcline": (_link_candidates(offers[is_link]), NE_DCLINE + reverse),
        "ne_shunt": (_shunt_candidates(net, flat), NE_SHUNT),
    }
    fields = {}
    if net.get("res_tnep", {}).get("status") == "infeasible":
        fields["tnep_status"] = Field(text_value("not secure"))
    for name, (table, columns) in tables.items():
        if table.empty and name not in ("bus", "gen", "branch"):
            continue
        used = [
            column
            for column, default in _PROJECT_DEFAULTS.items()
            if (table.get(column, default) != np.array(default)).any()
        ]
        matrix = table.reindex(columns=[*columns, *used], fill_value=0).astype(float)
        matrix[matrix.columns.intersection(["bus_i", "bus", "gen_bus", "f_bus", "t_bus"])] += offset
        fields[name] = Field(matrix.to_numpy() + 0.0, tuple(matrix.columns))
        if used or name in ("ne_dcline", "ne_shunt"):
            flat.warnings.append(f"only pp_tnep reads {name}" + (f"'s columns {listing(used)}" if used else ""))
        if (names := texts(table, "name")).astype(bool).any():
            printable = [re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", str(text)) for text in names]
            fields[f"{name}_name"] = Field(
                np.array(printable, dtype=object)[:, None], None if name == "bus" else ("name",)
            )
    for name, table in (("gencost", flat.units), ("dclinecost", flat.links)):
        if (costs := cost_matrix(net, list(zip(table["element"], table["index"], strict=True)))) is not None:
            fields[name] = Field(costs)
    return fields


def save_m(fields: dict[str, Field], path: Path) -> None:
    path.write_text("\n".join(_m_lines(fields, path.stem)) + "\n", encoding="utf-8")


def save_mat(fields: dict[str, Field], path: Path) -> None:
    case: dict[str, Any] = {"version": "2", "baseMVA": BASE_MVA} | {
        name: field.values for name, field in fields.items()
    }
    named = {name: field.column_names for name, field in fields.items() if name in ("ne_branch", "ne_dcline")}
    if named:
        case[COLUMN_NAMES] = {name: np.array(names, dtype=object) for name, names in named.items()}
    with path.open("wb") as stream:
        scipy.io.savemat(stream, {"mpc": case}, do_compression=True)


def _m_lines(fields: dict[str, Field], stem: str) -> Iterator[str]:
    function = re.sub(r"\W", "_", stem, flags=re.ASCII)
    yield f"function mpc = {function if function[:1].isalpha() else 'case_' + function}"
    yield from ("% Written by pp_tnep.", "mpc.version = '2';", f"mpc.baseMVA = {BASE_MVA:g};")
    for name, field in fields.items():
        yield ""
        if field.column_names:
            yield "\t".join(["%" if name in _STANDARD_TABLES else "%column_names%", *field.column_names])
        if field.values.dtype == object:
            yield from (f"mpc.{name} = {{", *(f"\t{_quoted(text)};" for text in field.values[:, 0]), "};")
        else:
            yield from (f"mpc.{name} = [", *map(_row, field.values.tolist()), "];")


def _quoted(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def _row(values: Iterable[float]) -> str:
    return "".join(f"\t{value:.14g}" for value in values).replace("inf", "Inf") + ";"


def _as_read(net: pp.pandapowerNet, table: pd.DataFrame) -> pd.DataFrame:
    """Rows that came from a case keep their order, and new ones follow."""
    position = pd.Series(np.inf, index=table.index)
    for element, rows in table.groupby("element"):
        position[rows.index] = numbers(net[element].loc[rows["index"]], ROW_COLUMN, np.inf)
    return table.loc[position.sort_values(kind="stable").index].reset_index(drop=True)


def _starting_angles(flat: FlatNet) -> pd.Series:
    """MATPOWER's Newton method starts from the case's angles, so they follow the vector groups from each slack."""
    graph = nx.DiGraph()
    for start, end, shift in flat.branches.loc[
        flat.branches["live"], ["from_bus", "to_bus", "shift_degree"]
    ].to_numpy():
        step = 30 * round(shift / 30)
        graph.add_weighted_edges_from([(int(start), int(end), -step), (int(end), int(start), step)])
    slacks = flat.units.loc[flat.units["slack"] & flat.units["in_service"], "bus"]
    angles = flat.buses["va_degree"].loc[slacks].to_dict()
    for slack in slacks:
        for near, far in nx.bfs_edges(graph, slack) if slack in graph else ():
            angles.setdefault(far, angles[near] + graph[near][far]["weight"])
    return pd.Series(angles, dtype=float).reindex(flat.buses.index, fill_value=0.0)


def _buses(net: pp.pandapowerNet, flat: FlatNet) -> pd.DataFrame:
    buses, running = flat.buses, flat.units[flat.units["in_service"]]

    def total(table: pd.DataFrame, column: str) -> pd.Series:
        return table[table["in_service"]].groupby("bus")[column].sum().reindex(buses.index, fill_value=0.0)

    kinds = [
        ~buses["in_service"],
        *(buses.index.isin(running.loc[running[role], "bus"]) for role in ("slack", "holds_voltage")),
    ]
    as_read = net.bus.reindex(buses.index)
    angles = _starting_angles(flat)
    return buses.assign(
        bus_i=buses.index,
        bus_type=np.select(kinds, [ISOLATED, REF, PV], PQ),
        pd=total(flat.loads, "p_mw"),
        qd=total(flat.loads, "q_mvar"),
        gs=total(flat.shunts, "p_mw"),
        bs=-total(flat.shunts, "q_mvar"),
        bus_area=numbers(buses, "area", 1),
        vm=numbers(as_read, "matpower_vm_pu", buses["vm_pu"]),
        va=angles.where(kinds[1], numbers(as_read, "matpower_va_degree", angles)),
        base_kv=buses["vn_kv"],
        zone=numbers(buses, "zone", 1),
        vmax=numbers(buses, "max_vm_pu", 1.1),
        vmin=numbers(buses, "min_vm_pu", 0.9),
    )


def _gens(flat: FlatNet) -> pd.DataFrame:
    units = flat.units
    return units.assign(
        gen_bus=units["bus"],
        pg=units["p_mw"],
        qg=units["q_mvar"],
        qmax=numbers(units, "max_q_mvar", np.where(units["holds_voltage"], _UNLIMITED_MVAR, units["q_mvar"])),
        qmin=numbers(units, "min_q_mvar", np.where(units["holds_voltage"], -_UNLIMITED_MVAR, units["q_mvar"])),
        vg=units["bus"].map(flat.buses["vm_pu"]),
        mbase=BASE_MVA,
        gen_status=units["in_service"],
        pmax=units["max_p_mw"],
        pmin=units["min_p_mw"],
    )


def _one_row_a_circuit(flat: FlatNet) -> pd.DataFrame:
    """A candidate can replace only one row, so the parallel circuits that one replaces stay together."""
    branches = flat.branches.copy()
    replaced = np.zeros(len(branches), dtype=bool)
    for element in ("line", "trafo"):
        replaced |= (branches["element"] == element) & branches["index"].isin(flat.candidates[f"replaces_{element}"])
    merged = branches["circuits"].where(replaced, 1)
    if (merged > 1).any():
        flat.warnings.append("parallel circuits that a candidate replaces were merged into one branch")
    for column in ("r_pu", "x_pu", "b_pu", "rating_mw", "rating_b_mva", "rating_c_mva"):
        branches[column] *= 1 / merged if column in ("r_pu", "x_pu") else merged
    return branches.loc[branches.index.repeat(branches["circuits"] // merged)].reset_index(drop=True)


def _candidate_rows(flat: FlatNet, branches: pd.DataFrame) -> pd.DataFrame:
    """PowerModels builds a row once, so each circuit gets its own, unless the candidate excludes others."""
    offers = flat.candidates.reset_index(drop=True)
    offers["group"] = pd.factorize(offers["group"].where(offers["group"] != ""))[0] + 1
    offers["replaces_branch"] = 0
    for element in ("line", "trafo"):
        rows = branches[branches["element"] == element]
        row_number = dict(zip(rows["index"], rows.index + 1, strict=True))
        offers["replaces_branch"] += offers[f"replaces_{element}"].map(row_number).fillna(0)
    alone = (offers["group"] == 0) & (offers["replaces_branch"] == 0)
    offers = offers.assign(alone=alone).loc[offers.index.repeat(offers["max_circuits"].where(alone, 1))]
    is_committed = offers.groupby(level=0).cumcount().to_numpy() < offers["committed"]
    return offers.assign(
        construction_cost=offers["cost"],
        committed=np.where(offers["alone"], is_committed, offers["committed"]),
        max_circuits=np.where(offers["alone"], 1, offers["max_circuits"]),
    )


def _ends(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(f_bus=table["from_bus"], t_bus=table["to_bus"], br_status=table["live"])


def _branches(table: pd.DataFrame) -> pd.DataFrame:
    def rate(column: str) -> np.ndarray:
        return np.nan_to_num(numbers(table, column), posinf=0)

    return _ends(table).assign(
        br_r=table["r_pu"],
        br_x=table["x_pu"],
        br_b=table["b_pu"],
        rate_a=rate("rating_mw"),
        rate_b=rate("rating_b_mva"),
        rate_c=rate("rating_c_mva"),
        tap=np.where(table["is_trafo"], table["ratio"], 0),
        shift=table["shift_degree"],
        angmin=numbers(table, "min_angle_degree", -360).clip(-360, 360),
        angmax=numbers(table, "max_angle_degree", 360).clip(-360, 360),
    )


def _dclines(net: pp.pandapowerNet, flat: FlatNet) -> pd.DataFrame:
    """MATPOWER's loss formula holds for a forward flow, so a link that sends backward is turned round."""
    links, own = flat.links, net.dcline.loc[flat.links["index"]]
    sent, fixed_loss = numbers(own, "p_mw"), numbers(own, "loss_mw")
    turned = (sent < 0) | ((sent == 0) & (fixed_loss != 0))

    def ordered(pair: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
        return np.where(turned, pair[1], pair[0]), np.where(turned, pair[0], pair[1])

    rows = pd.DataFrame({"name": links["name"], "br_status": links["live"], "pf": np.abs(sent)})
    rows["f_bus"], rows["t_bus"] = ordered([links["from_bus"], links["to_bus"]])
    rows["pmin"], rows["pmax"] = np.where(turned, -1, 1) * ordered([links["link_min_mw"], links["link_max_mw"]])
    for limit, default in (("min", -_UNLIMITED_MVAR), ("max", _UNLIMITED_MVAR)):
        at_ends = [numbers(own, f"{limit}_q_{end}_mvar", default) for end in ("from", "to")]
        rows[f"q{limit}f"], rows[f"q{limit}t"] = ordered(at_ends)
    return rows.assign(
        pt=rows["pf"] * (1 - links["link_loss"]) - fixed_loss,
        vf=rows["f_bus"].map(flat.buses["vm_pu"]),
        vt=rows["t_bus"].map(flat.buses["vm_pu"]),
        loss0=fixed_loss,
        loss1=links["link_loss"],
    )


def _link_candidates(table: pd.DataFrame) -> pd.DataFrame:
    rows = _ends(table).assign(dc_rating_mw=table["link_max_mw"], loss_percent=100 * table["link_loss"])
    return rows.assign(dc_reverse_mw=0.0 - table["link_min_mw"])


def _shunt_candidates(net: pp.pandapowerNet, flat: FlatNet) -> pd.DataFrame:
    table = net.get("tnep_shunt_candidate", pd.DataFrame())
    rows = pd.DataFrame(
        {
            "name": texts(table, "name"),
            "bus": flat.bus_of.reindex(numbers(table, "bus")).to_numpy(),
            "status": flags(table, "in_service", True),
            "q_mvar": numbers(table, "q_mvar"),
            "max_steps": numbers(table, "max_steps", 1),
            "construction_cost": numbers(table, "cost"),
        }
    )
    if len(faulty := table.index[rows.isna().any(axis=1)]):
        flat.warnings.append(f"tnep_shunt_candidate {listing(faulty)}: left out for want of a bus, a size or a cost")
    return rows.dropna()
