"""Offering what may be cheaper than a new line: upgrades of a line, plants and batteries."""

from __future__ import annotations

import math
from typing import Any

import pandapower as pp

from ..model.problem.grid import BASE_MVA
from ..tables.checks.options import Fields, is_whole
from ..tables.columns import Findings, numbers
from ..tables.reading.grid.branches import outage_loading_percent
from ..tables.reading.projects.candidates import LIMIT_COLUMNS, LINE_COLUMNS, THERMAL_COLUMNS
from .creation import create_candidate

_KEPT_COLUMNS = (*LINE_COLUMNS, *THERMAL_COLUMNS, *LIMIT_COLUMNS, "df", "length_km")
_EMERGENCY_COLUMNS = ("rating_b_mva", "rating_c_mva")


def create_upgrade(
    net: pp.pandapowerNet,
    line: int,
    cost: float,
    *,
    max_i_ka: float | None = None,
    compensation_percent: float = 0.0,
    max_shift_degree: float = 0.0,
    shifter_x_ohm: float = 0.0,
    **columns: Any,
) -> int:
    """Offer to change an existing line. The candidate is the changed line, which replaces it; its index is returned.

    Args:
        max_i_ka: the rating of a new conductor. Emergency ratings keep their proportion to it, unless they are given.
        compensation_percent: the share of its reactance that a series capacitor cancels; negative for a reactor.
        max_shift_degree: the range, each way, of a phase shifter in series. Line and shifter become one transformer.
        shifter_x_ohm: that shifter's own reactance.
        columns: any other column of the candidate table, such as the new conductor's `r_ohm_per_km` or `std_type`.

    Raises:
        InputError: if the line or a value cannot be used. The net is then unchanged.
    """
    findings, given = Findings(), {"max_i_ka": max_i_ka, "max_shift_degree": max_shift_degree}
    fields = Fields(
        findings, given | {"line": line, "compensation_percent": compensation_percent, "shifter_x_ohm": shifter_x_ohm}
    )
    known = fields.expect("line", is_whole(line) and line in net.line.index, "an index of net.line")
    if known and numbers(net.line.loc[[line]], "parallel", 1)[0] != 1:
        fields.fault("line", f"line {line} has parallel circuits; give each its own row, to upgrade it")
    fields.number("max_i_ka", positive=True, optional=True)
    fields.number("max_shift_degree", at_most=90)
    fields.number("shifter_x_ohm")
    is_number = isinstance(compensation_percent, int | float)
    fields.expect("compensation_percent", is_number and -math.inf < compensation_percent < 100, "a number below 100")
    findings.raise_problems()

    row, ends = net.line.loc[[line]], net.line.loc[line, ["from_bus", "to_bus"]].astype(int).tolist()
    values = {column: numbers(row, column)[0] for column in _KEPT_COLUMNS}
    values["max_loading_percent_nminus1"] = outage_loading_percent(row)[0]
    data: dict[str, Any] = {column: value for column, value in values.items() if not math.isnan(value)}
    conductor = net.std_types["line"].get(columns.get("std_type"), {})
    data |= {column: conductor[column] for column in (*LINE_COLUMNS, "alpha") if column in conductor} | columns
    data["x_ohm_per_km"] *= 1 - compensation_percent / 100
    data |= {"max_i_ka": max_i_ka} if max_i_ka else {}
    old_ka = values["max_i_ka"]
    for column in _EMERGENCY_COLUMNS if data.get("max_i_ka") not in (None, old_ka) else ():
        if column not in columns:  # a line without a rating gives no proportion
            data[column] = values[column] * data["max_i_ka"] / old_ka if 0 < old_ka < math.inf else math.nan
    if max_shift_degree:
        data = _per_unit(data, float(net.bus.at[ends[0], "vn_kv"]), net.f_hz, shifter_x_ohm)
        data["max_shift_degree"] = max_shift_degree
    return create_candidate(net, ends[0], ends[1], cost, replaces_line=line, **data)


def _per_unit(line: dict[str, Any], kv: float, f_hz: float, extra_x_ohm: float) -> dict[str, Any]:
    base_ohm, km = kv**2 / BASE_MVA, line["length_km"]
    per_km = (*LINE_COLUMNS, *THERMAL_COLUMNS, "df", "std_type")
    return {name: value for name, value in line.items() if name not in per_km} | {
        "r_pu": line["r_ohm_per_km"] * km / base_ohm,
        "x_pu": (line["x_ohm_per_km"] * km + extra_x_ohm) / base_ohm,
        "b_pu": 2e-9 * math.pi * f_hz * line.get("c_nf_per_km", 0) * km * base_ohm,
        "rating_mw": math.sqrt(3) * kv * line.get("max_i_ka", math.inf) * line.get("df", 1),
    }


def create_plant_candidate(net: pp.pandapowerNet, bus: int, max_p_mw: float, cost: float, **columns: Any) -> int:
    """Offer a plant of `max_p_mw`, and return its index among the candidates.

    Args:
        columns: such as `max_circuits` for several plants, `cost_per_mwh`, `co2_t_per_mwh` and `name`.
    """
    return create_candidate(net, bus, bus, cost, plant_mw=max_p_mw, **columns)


def create_storage_candidate(
    net: pp.pandapowerNet, bus: int, max_p_mw: float, max_e_mwh: float, cost: float, **columns: Any
) -> int:
    """Offer a battery to a study with profiles, and return its index among the candidates.

    Args:
        columns: such as `max_circuits` for several batteries, `efficiency_percent` of a round trip, and `name`.
    """
    return create_candidate(net, bus, bus, cost, storage_mw=max_p_mw, storage_mwh=max_e_mwh, **columns)
