"""What a net must satisfy before it is turned into arrays. Rows out of service are not looked at."""

from __future__ import annotations

import numpy as np
import pandapower as pp

from ..columns import Findings, Rows, flags, has_usable_labels, numbers, stored_options, texts
from .unmodelled import note_unmodelled

BUS_COLUMNS = {
    **dict.fromkeys(("line", "impedance", "dcline"), ("from_bus", "to_bus")),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    **dict.fromkeys(("load", "motor", "storage", "ward", "xward", "shunt", "gen", "sgen", "ext_grid"), ("bus",)),
    **dict.fromkeys(("asymmetric_load", "asymmetric_sgen"), ("bus",)),
}
OUTAGE_LOADING_COLUMNS = ("max_loading_percent_nminus1", "max_loading_nminus1_percent")  # pandapower reads both
_REQUIRED = {
    "line": ("length_km", "r_ohm_per_km", "x_ohm_per_km"),
    "trafo": ("vk_percent", "vkr_percent"),
    "trafo3w": tuple(f"{kind}_{side}_percent" for kind in ("vk", "vkr") for side in ("hv", "mv", "lv")),
    "impedance": ("rft_pu", "xft_pu"),
    "dcline": ("p_mw", "loss_percent", "loss_mw"),
    **dict.fromkeys(("load", "storage", "gen", "sgen"), ("p_mw", "scaling")),
    "motor": ("pn_mech_mw", "loading_percent", "scaling"),
    **dict.fromkeys(("ward", "xward"), ("ps_mw", "pz_mw")),
    "shunt": ("p_mw", "step"),
    **dict.fromkeys(("asymmetric_load", "asymmetric_sgen"), ("p_a_mw", "p_b_mw", "p_c_mw", "scaling")),
}
_POSITIVE = {
    "line": ("parallel",),
    "trafo": ("parallel", "sn_mva", "vn_hv_kv", "vn_lv_kv"),
    "trafo3w": ("sn_hv_mva", "sn_mv_mva", "sn_lv_mva", "vn_hv_kv", "vn_mv_kv", "vn_lv_kv"),
    "impedance": ("sn_mva",),
    "motor": ("efficiency_percent",),
}
UNRATED_TRAFO_MVA = 99.999
NO_REACTANCE = "must not be 0; a closed bus-bus switch joins two buses without impedance"


def check_net(net: pp.pandapowerNet, findings: Findings) -> bool:
    """Note the net's faults. Returns whether its rows can be looked up, which further checks need."""
    if not all([has_usable_labels(name, net[name], findings) for name in ("bus", "switch", *BUS_COLUMNS)]):  # noqa: C419
        return False
    if not flags(net.bus, "in_service", True).any():
        findings.add("bus", None, None, "the net has no bus in service")
    _in_service(net, "bus", findings).positive("vn_kv", required=True)
    note_unmodelled(net, findings)
    for name in BUS_COLUMNS:
        if len(net[name]):
            _check_table(net, _in_service(net, name, findings))
    if len(net.switch):
        _check_switches(net, Rows("switch", net.switch, findings))
    return True


def check_branch_limits(rows: Rows) -> None:
    """The columns that limit an AC branch, existing or candidate."""
    for column in ("max_loading_percent", *OUTAGE_LOADING_COLUMNS, "max_i_ka", "rating_b_mva", "rating_c_mva"):
        rows.not_negative(column, finite=False)
    rows.positive("df", finite=False)
    lowest, highest = (rows.numbers(f"{end}_angle_degree", finite=False) for end in ("min", "max"))
    rows.fault(lowest > highest, "min_angle_degree", "{} is above max_angle_degree")


def _in_service(net: pp.pandapowerNet, name: str, findings: Findings) -> Rows:
    return Rows(name, net[name][flags(net[name], "in_service", True)], findings)


def _check_table(net: pp.pandapowerNet, rows: Rows) -> None:
    name = rows.name
    for column in BUS_COLUMNS[name]:
        rows.reference(column, net.bus.index, "bus")
    for column in _REQUIRED.get(name, ()):
        rows.numbers(column, required=True)
    for column in _POSITIVE.get(name, ()):
        rows.positive(column, required=True)
    if name in ("line", "trafo", "trafo3w", "impedance"):
        check_branch_limits(rows)
        rows.count("parallel")
        _warn_of_empty_limits(rows)
        for column in ("length_km", "x_ohm_per_km") if name == "line" else ("xft_pu",):
            rows.fault(numbers(rows.table, column) == 0, column, NO_REACTANCE)
    if name in ("trafo", "trafo3w"):
        _check_transformers(net, rows)
    if name in ("gen", "sgen", "ext_grid", "storage", "load", "dcline"):
        lowest, highest = (rows.numbers(f"{end}_p_mw", finite=False) for end in ("min", "max"))
        rows.fault(lowest > highest, "min_p_mw", "{} is above max_p_mw")
        rows.fault(lowest == np.inf, "min_p_mw", "must not be {}")
        rows.fault(highest == -np.inf, "max_p_mw", "must not be {}")
    if name == "dcline":
        rows.fault(rows.not_negative("loss_percent") >= 100, "loss_percent", "must be below 100, not {}")
        idle = (numbers(rows.table, "p_mw") == 0) & (numbers(rows.table, "max_p_mw") > 0) & np.isnan(lowest)
        rows.warn(idle, "p_mw is 0 and min_p_mw is missing, so it sends only from from_bus to to_bus")
    if name == "shunt":
        rows.positive("vn_kv")
        _check_characteristics(net, rows, "step_dependency_table", "shunt_characteristic_table", "step")
    if name == "line":
        rows.warn(~(numbers(rows.table, "max_i_ka") > 0), "max_i_ka is 0 or missing, so there is no limit")
        for column in ("temperature_degree_celsius", "alpha"):
            if stored_options(net).get("consider_line_temperature"):
                rows.numbers(column)


def _warn_of_empty_limits(rows: Rows) -> None:
    """`to_json` saves an infinite value as an empty one, which may mean the opposite."""
    for column, meaning in (("max_loading_percent", "100 is taken"), ("df", "there is no limit")):
        if column in rows.table:
            rows.warn(np.isnan(numbers(rows.table, column)), f"{column} is empty, so {meaning}")


def _check_transformers(net: pp.pandapowerNet, rows: Rows) -> None:
    table = rows.table
    for side in ("",) if rows.name == "trafo" else ("_hv", "_mv", "_lv"):
        vk, vkr = numbers(table, f"vk{side}_percent"), numbers(table, f"vkr{side}_percent")
        rows.fault(np.abs(vk) <= np.abs(vkr), f"vk{side}_percent", f"{{}} must exceed vkr{side}_percent")
    for tap in ("tap", "tap2"):
        both = (numbers(table, f"{tap}_step_percent", 0) != 0) & (numbers(table, f"{tap}_step_degree", 0) != 0)
        message = f"an ideal phase shifter has either this or {tap}_step_percent"
        rows.fault(both & (texts(table, f"{tap}_changer_type") == "Ideal"), f"{tap}_step_degree", message)
    _check_characteristics(net, rows, "tap_dependency_table", "trafo_characteristic_table", "tap_pos")
    rows.warn(
        np.isclose(numbers(table, "sn_mva"), UNRATED_TRAFO_MVA, rtol=1e-9),
        f"sn_mva of {UNRATED_TRAFO_MVA} marks an unrated transformer in pandapower's cases, but is taken as its limit; "
        "set df to inf to lift it",
    )


def _check_characteristics(net: pp.pandapowerNet, rows: Rows, flag: str, source: str, step: str) -> None:
    uses = flags(rows.table, flag, False)
    if uses.any():
        known = set(zip(net[source]["id_characteristic"], net[source]["step"], strict=True)) if source in net else ()
        wanted = zip(numbers(rows.table, "id_characteristic_table"), numbers(rows.table, step), strict=True)
        missing = np.array([key not in known for key in wanted])
        rows.fault(uses & missing, "id_characteristic_table", f"net.{source} has no row for {{}} at this {step}")


def _check_switches(net: pp.pandapowerNet, rows: Rows) -> None:
    bus = rows.reference("bus", net.bus.index, "bus")
    rows.not_negative("in_ka", finite=False)
    rows.numbers("z_ohm")
    between_buses = texts(rows.table, "et") == "b"
    other = net.bus.index.get_indexer(numbers(rows.table, "element"))
    rows.fault(between_buses & (other < 0), "element", "there is no bus {}")
    kv = np.append(numbers(net.bus, "vn_kv"), np.nan)
    fuses = between_buses & flags(rows.table, "closed", True) & ~(numbers(rows.table, "z_ohm") > 0)
    rows.fault(fuses & (np.abs(kv[bus] / kv[other] - 1) > 1e-9), "element", "the switch joins two voltages")
