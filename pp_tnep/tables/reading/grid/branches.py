"""From pandapower's branch tables to the model's branches."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ....model.problem.grid import BASE_MVA, Branches, Floats, Ints, Mask, Weather
from ...checks.net import OUTAGE_LOADING_COLUMNS
from ...columns import Findings, flags, listing, numbers, stored_options, texts
from ...defaults import REFERENCE_CELSIUS, SWITCHED, USUAL_ALPHA_PER_K
from .buses import STAR_POINT, Buses
from .transformers import SIDES, series_values, shift_range, windings

Part = dict[str, Any]

_DEFAULTS: Part = {
    "element": "",
    "index": 0,
    "side": "",
    "from_bus": 0,
    "to_bus": 0,
    "start": 0,
    "end": 0,
    "live": True,
    "circuits": 1,
    "r_pu": 0.0,
    "x_pu": 1.0,
    "ratio": 1.0,
    "shift_degree": 0.0,
    "rating_mw": np.inf,
    "outage_rating_mw": np.nan,
    "switch_rating_mw": np.inf,
    "rating_b_mva": np.nan,
    "rating_c_mva": np.nan,
    "min_angle_degree": np.nan,
    "max_angle_degree": np.nan,
    "link_min_mw": np.nan,
    "link_max_mw": np.nan,
    "link_loss": 0.0,
    "least_added_degree": 0.0,
    "most_added_degree": 0.0,
    "is_plant": False,
}
_SWITCH_R_OVER_X = 2.0  # pandapower's default
_SWITCH_KINDS = {element: kind for kind, element in SWITCHED.items()}


def branch_table(net: pp.pandapowerNet, buses: Buses, redispatch: bool = True) -> pd.DataFrame:
    """A row for each line, transformer, winding, impedance, DC line and bus-bus switch with an impedance.

    Values are those of one of a row's `circuits`, in per unit on `BASE_MVA`; `ratio` and `shift_degree` are at the
    from end. `start` and `end` are nodes. A branch is `live` if it is in service and connected at both ends.
    `rating_mw` is at most `switch_rating_mw`; `outage_rating_mw` is NaN unless the row has a limit for outages.
    """
    with np.errstate(all="ignore"):  # rows out of service have not been checked
        parts = list(_parts(net, buses, redispatch))
    columns = {}
    for column, default in _DEFAULTS.items():
        pieces = [np.broadcast_to(np.asarray(part.get(column, default)), len(part["index"])) for part in parts]
        columns[column] = np.concatenate([np.full(0, default), *pieces])
    columns["live"] &= (columns["start"] >= 0) & (columns["end"] >= 0)
    columns["rating_mw"] = np.minimum(columns["rating_mw"], columns["switch_rating_mw"])
    return pd.DataFrame(columns)


def blank_branches(count: int) -> pd.DataFrame:
    return pd.DataFrame({column: np.full(count, default) for column, default in _DEFAULTS.items()})


def model_branches(
    table: pd.DataFrame, emergency_rating: float | str, findings: Findings, group: Ints | None = None
) -> Branches:
    """The model's view of rows of `branch_table`. `group` is that of `Weather`."""
    rating = numbers(table, "rating_mw")
    if isinstance(emergency_rating, str):
        stated = numbers(table, {"rate_b": "rating_b_mva", "rate_c": "rating_c_mva"}[emergency_rating], 0)
        emergency = np.where(stated > 0, stated, numbers(table, "outage_rating_mw", rating))
        if not (stated > 0).any():
            findings.warnings.append(f"no branch has a {emergency_rating}, so normal ratings apply after an outage")
    else:
        emergency = numbers(table, "outage_rating_mw", rating * emergency_rating)
    weather = None if group is None or (group < 0).all() else _weather(table, group, rating, emergency)
    added = np.radians([numbers(table, f"{end}_added_degree", 0) for end in ("least", "most")])
    emergency = np.minimum(emergency, numbers(table, "switch_rating_mw", np.inf))
    lowest, highest = _flow_limits(table, rating)
    emergency_lowest, emergency_highest = _flow_limits(table, emergency)

    ratio, r_pu, x_pu = (numbers(table, column) for column in ("ratio", "r_pu", "x_pu"))
    faults = {
        "comes to no reactance": ~(np.abs(x_pu * ratio) > 0),
        "no flow meets both its rating and its angle limits": (lowest > highest)
        | (emergency_lowest > emergency_highest),
    }
    for message, where in faults.items():
        for element, index in table.loc[where, ["element", "index"]].itertuples(index=False):
            findings.add(element, index, None, message)
    if (r_pu < 0).any():
        named = listing(f"{row[0]} {row[1]}" for row in table.loc[r_pu < 0, ["element", "index"]].to_numpy())
        findings.warnings.append(f"{named}: the resistance is negative, and counts as 0 for losses")
    return Branches(
        start=table["start"].to_numpy(),
        end=table["end"].to_numpy(),
        existing=table["circuits"].to_numpy(),
        x_pu=x_pu * ratio,
        r_pu=np.maximum(r_pu, 0) * ratio,
        shift_rad=np.radians(numbers(table, "shift_degree")),
        min_flow_pu=lowest,
        max_flow_pu=highest,
        emergency_min_pu=emergency_lowest,
        emergency_max_pu=emergency_highest,
        is_link=table["link_max_mw"].notna().to_numpy(),
        link_loss=numbers(table, "link_loss"),
        shift_range_rad=added if added.any() else None,
        weather=weather,
    )


def _weather(table: pd.DataFrame, group: Ints, rating_mw: Floats, emergency_mw: Floats) -> Weather:
    """A link's factor applies to the larger of its limits, and lifts neither."""
    link_mw = np.fmax(-numbers(table, "link_min_mw"), numbers(table, "link_max_mw"))
    thermal = np.where(np.isnan(link_mw), [rating_mw, emergency_mw], link_mw) / BASE_MVA
    return Weather(group, thermal, *_flow_limits(table, numbers(table, "switch_rating_mw", np.inf)))


def dcline_range_mw(dclines: pd.DataFrame, redispatch: bool) -> tuple[Floats, Floats]:
    """The least and the most that each DC line may send. As in pandapower, it keeps the direction of its set point."""
    set_point, highest = numbers(dclines, "p_mw"), numbers(dclines, "max_p_mw")
    dispatched = redispatch & np.isfinite(highest) & flags(dclines, "controllable", True)
    backward = runs_backward(dclines)
    lowest = numbers(dclines, "min_p_mw", np.where(backward, -highest, np.minimum(np.minimum(set_point, highest), 0)))
    highest = np.where(backward, 0.0, highest)
    return np.where(dispatched, lowest, set_point), np.where(dispatched, highest, set_point)


def runs_backward(dclines: pd.DataFrame) -> Mask:
    """The DC lines whose `max_p_mw` limits a flow from `to_bus` to `from_bus`."""
    has_no_minimum = np.isnan(numbers(dclines, "min_p_mw"))
    return (numbers(dclines, "p_mw") < 0) & (numbers(dclines, "max_p_mw") > 0) & has_no_minimum


def outage_loading_percent(table: pd.DataFrame) -> Floats:
    """NaN for the rows that state none."""
    return np.fmin(*(numbers(table, column) for column in OUTAGE_LOADING_COLUMNS))


def switch_rating_ka(net: pp.pandapowerNet, element: str, end: str) -> Floats:
    """The current of one circuit of each row at which a switch is full: at that end, or at either of a line."""
    table, switch = net[element], net.switch
    rated = (texts(switch, "et") == _SWITCH_KINDS.get(element)) & (numbers(switch, "in_ka") > 0)
    row = table.index.get_indexer(numbers(switch, "element"))
    rated &= row >= 0
    if element != "line":
        rated[rated] = numbers(table, f"{end}_bus")[row[rated]] == numbers(switch, "bus")[rated]
    rating = np.full(len(table), np.inf)
    np.minimum.at(rating, row[rated], numbers(switch, "in_ka")[rated])
    return rating / np.maximum(numbers(table, "parallel", 1), 1)


def _flow_limits(table: pd.DataFrame, rating_mw: Floats) -> tuple[Floats, Floats]:
    angles = np.array([numbers(table, "min_angle_degree", -np.inf), numbers(table, "max_angle_degree", np.inf)])
    angles = np.where(np.abs(angles) >= 360, np.copysign(np.inf, angles), angles)
    with np.errstate(all="ignore"):
        flows = np.radians(angles - numbers(table, "shift_degree")) / (numbers(table, "x_pu") * numbers(table, "ratio"))
    lowest = np.maximum(flows.min(axis=0), -rating_mw / BASE_MVA)
    highest = np.minimum(flows.max(axis=0), rating_mw / BASE_MVA)
    is_link = table["link_max_mw"].notna().to_numpy()
    return (
        np.where(is_link, numbers(table, "link_min_mw") / BASE_MVA, lowest),
        np.where(is_link, numbers(table, "link_max_mw") / BASE_MVA, highest),
    )


def _parts(net: pp.pandapowerNet, buses: Buses, redispatch: bool) -> Iterator[Part]:
    if len(net.line):
        yield _lines(net, buses)
    if len(net.trafo):
        yield _trafos(net, buses)
    if len(net.trafo3w):
        yield from _windings(net, buses)
    if len(net.impedance):
        yield _impedances(net, buses)
    if len(net.dcline):
        yield _dclines(net, buses, redispatch)
    if len(net.switch):
        yield _switches(net, buses)


def _common(element: str, table: pd.DataFrame, buses: Buses, from_column: str, to_column: str) -> Part:
    from_bus, to_bus = (numbers(table, column, -1).astype(np.int64) for column in (from_column, to_column))
    limits = ("rating_b_mva", "rating_c_mva", "min_angle_degree", "max_angle_degree")
    return {
        "element": element,
        "index": table.index.to_numpy(np.int64),
        "from_bus": from_bus,
        "to_bus": to_bus,
        "start": buses.nodes(from_bus),
        "end": buses.nodes(to_bus),
        "live": flags(table, "in_service", True),
        "circuits": numbers(table, "parallel", 1).astype(np.int64),
        **{column: numbers(table, column) for column in limits},
    }


def _ratings(table: pd.DataFrame, mva: Floats) -> Part:
    """0 and NaN are no limit, as in pandapower; saving a net as JSON turns inf into NaN."""
    derating = numbers(table, "df") if "df" in table else 1.0
    percent = np.array([numbers(table, "max_loading_percent", 100), outage_loading_percent(table)])
    rating = mva * derating * percent / 100
    normal, after_outage = np.where(np.isnan(percent), np.nan, np.where(rating > 0, rating, np.inf))
    return {"rating_mw": normal, "outage_rating_mw": after_outage}


def _switch_rating_mw(net: pp.pandapowerNet, buses: Buses, element: str, *ends: str) -> Floats:
    power = [switch_rating_ka(net, element, end) * buses.kv(net[element][f"{end}_bus"]) for end in ends]
    return np.sqrt(3) * np.nan_to_num(np.min(power, axis=0), nan=np.inf, posinf=np.inf)


def _warming(net: pp.pandapowerNet) -> Floats | float:
    """The factor on each line's resistance."""
    if not stored_options(net).get("consider_line_temperature"):
        return 1.0
    alpha = numbers(net.line, "alpha", 0.0 if "alpha" in net.line else USUAL_ALPHA_PER_K)
    return 1 + alpha * (numbers(net.line, "temperature_degree_celsius", REFERENCE_CELSIUS) - REFERENCE_CELSIUS)


def _opened(net: pp.pandapowerNet, kind: str, table: pd.DataFrame, bus_column: str | None = None) -> Mask:
    """The rows with an open switch, at any end or at the one named."""
    is_open = (texts(net.switch, "et") == kind) & ~flags(net.switch, "closed", True)
    elements, at = (net.switch[column].to_numpy()[is_open] for column in ("element", "bus"))
    if bus_column is None:
        return table.index.isin(elements)
    return pd.MultiIndex.from_arrays([table.index, table[bus_column]]).isin(list(zip(elements, at, strict=True)))


def _lines(net: pp.pandapowerNet, buses: Buses) -> Part:
    table = net.line
    part = _common("line", table, buses, "from_bus", "to_bus")
    kv = buses.kv(part["from_bus"])
    per_ohm_per_km = numbers(table, "length_km") * BASE_MVA / kv**2
    return part | {
        "live": part["live"] & ~_opened(net, "l", table),
        "r_pu": numbers(table, "r_ohm_per_km") * per_ohm_per_km * _warming(net),
        "x_pu": numbers(table, "x_ohm_per_km") * per_ohm_per_km,
        "switch_rating_mw": _switch_rating_mw(net, buses, "line", "from"),
        **_ratings(table, np.sqrt(3) * kv * numbers(table, "max_i_ka")),
    }


def _trafos(net: pp.pandapowerNet, buses: Buses) -> Part:
    table = net.trafo
    part = _common("trafo", table, buses, "hv_bus", "lv_bus")
    hv_kv, lv_kv = buses.kv(part["from_bus"]), buses.kv(part["to_bus"])
    # Its limit is a current, which carries less than sn_mva at a bus under the winding's rated voltage.
    usable = np.minimum(hv_kv / numbers(table, "vn_hv_kv"), lv_kv / numbers(table, "vn_lv_kv"))
    return part | {
        "live": part["live"] & ~_opened(net, "t", table),
        "switch_rating_mw": _switch_rating_mw(net, buses, "trafo", "hv", "lv"),
        **{column: part[column] * usable for column in ("rating_b_mva", "rating_c_mva")},
        **_ratings(table, numbers(table, "sn_mva") * usable),
        **series_values(net, table, hv_kv, lv_kv),
        **shift_range(net, table),
    }


def _windings(net: pp.pandapowerNet, buses: Buses) -> Iterator[Part]:
    table = net.trafo3w
    star_node = buses.first_star + np.arange(len(table))
    star_kv = buses.kv(table["hv_bus"])
    for side, leg in zip(SIDES, windings(net), strict=True):
        column = f"{side}_bus"
        star = (
            {"to_bus": STAR_POINT, "end": star_node} if side == "hv" else {"from_bus": STAR_POINT, "start": star_node}
        )
        part = _common("trafo3w", table[[column, "in_service"]], buses, column, column)
        yield part | {
            "side": side,
            "live": part["live"] & ~_opened(net, "t3", table, column),
            "switch_rating_mw": _switch_rating_mw(net, buses, "trafo3w", side),
            **_ratings(leg, numbers(leg, "sn_mva") * buses.kv(table[column]) / numbers(leg, "vn_lv_kv")),
            **series_values(net, leg, star_kv, buses.kv(table[column])),
            **star,
        }


def _impedances(net: pp.pandapowerNet, buses: Buses) -> Part:
    table = net.impedance
    sn_mva = numbers(table, "sn_mva")
    return _common("impedance", table, buses, "from_bus", "to_bus") | {
        "r_pu": numbers(table, "rft_pu") * BASE_MVA / sn_mva,
        "x_pu": numbers(table, "xft_pu") * BASE_MVA / sn_mva,
        **_ratings(table, sn_mva),
    }


def _dclines(net: pp.pandapowerNet, buses: Buses, redispatch: bool) -> Part:
    table = net.dcline
    lowest, highest = dcline_range_mw(table, redispatch)
    return _common("dcline", table, buses, "from_bus", "to_bus") | {
        **_ratings(table, numbers(table, "max_p_mw")),
        "link_min_mw": lowest,
        "link_max_mw": highest,
        "link_loss": numbers(table, "loss_percent") / 100,
    }


def _switches(net: pp.pandapowerNet, buses: Buses) -> Part:
    table = net.switch[(texts(net.switch, "et") == "b") & (numbers(net.switch, "z_ohm") > 0)]
    part = _common("switch", table, buses, "bus", "element")
    kv, r_over_x = buses.kv(part["from_bus"]), float(stored_options(net).get("switch_rx_ratio", _SWITCH_R_OVER_X))
    x_pu, rated_mw = numbers(table, "z_ohm") * BASE_MVA / kv**2 / np.hypot(1, r_over_x), numbers(table, "in_ka") * kv
    return part | {
        "live": flags(table, "closed", True),
        "r_pu": r_over_x * x_pu,
        "x_pu": x_pu,
        "switch_rating_mw": np.where(rated_mw > 0, np.sqrt(3) * rated_mw, np.inf),
    }
