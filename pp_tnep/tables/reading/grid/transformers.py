"""Transformers as series impedances with a ratio and a shift, as pandapower's power flow sees them by default."""

from __future__ import annotations

import numpy as np
import pandapower as pp
import pandas as pd

from ....model.problem.grid import BASE_MVA, Floats, Mask
from ...columns import flags, numbers, stored_options, texts

SIDES = ("hv", "mv", "lv")


def series_values(net: pp.pandapowerNet, trafos: pd.DataFrame, hv_kv: Floats, lv_kv: Floats) -> dict[str, Floats]:
    """`r_pu`, `x_pu`, `ratio` and `shift_degree` of one circuit of each row, between buses of the given voltages."""
    hv_turns, lv_turns, tap_shift = _taps(net, trafos)
    vn_hv, vn_lv = numbers(trafos, "vn_hv_kv") * hv_turns, numbers(trafos, "vn_lv_kv") * lv_turns
    sn_mva = numbers(trafos, "sn_mva")

    # In per unit of the transformer's own rating.
    z, r = (_at_tap(net, trafos, column) / 100 for column in ("vk_percent", "vkr_percent"))
    x = np.sign(z) * np.sqrt(z**2 - r**2)
    g = numbers(trafos, "pfe_kw", 0) / 1000 / sn_mva
    magnetising = g - 1j * np.sqrt(np.maximum((numbers(trafos, "i0_percent", 0) / 100) ** 2 - g**2, 0))
    hv_leg = r * numbers(trafos, "leakage_resistance_ratio_hv", 0.5)
    hv_leg = hv_leg + 1j * x * numbers(trafos, "leakage_reactance_ratio_hv", 0.5)
    lv_leg = r + 1j * x - hv_leg
    is_t = stored_options(net).get("trafo_model") != "pi"
    series = hv_leg + lv_leg + is_t * hv_leg * lv_leg * magnetising  # of the pi that equals the T

    series = series * (vn_lv / lv_kv) ** 2 * BASE_MVA / sn_mva
    return {
        "r_pu": series.real,
        "x_pu": series.imag,
        "ratio": vn_hv / vn_lv * lv_kv / hv_kv,
        "shift_degree": numbers(trafos, "shift_degree", 0) + tap_shift,
    }


def is_shifter(trafos: pd.DataFrame) -> Mask:
    """Those whose angle the dispatch sets."""
    ideal = (texts(trafos, "tap_changer_type") == "Ideal") & ~flags(trafos, "tap_dependency_table", False)
    ranged = np.isfinite(sum(numbers(trafos, f"tap_{name}") for name in ("min", "max", "neutral", "pos")))
    return flags(trafos, "controllable", False) & ideal & ranged


def shift_range(net: pp.pandapowerNet, trafos: pd.DataFrame) -> dict[str, Floats]:
    """The least and the most that the dispatch may add to each one's present shift."""
    if not (steered := is_shifter(trafos)).any():
        return {}
    ends = [_taps(net, trafos.assign(tap_pos=trafos[end]))[2] for end in ("tap_pos", "tap_min", "tap_max")]
    added = np.where(steered, np.array(ends) - ends[0], 0.0)
    return {"least_added_degree": added.min(axis=0), "most_added_degree": added.max(axis=0)}


def tap_positions(net: pp.pandapowerNet, shifters: pd.DataFrame, added_degree: Floats) -> Floats:
    """Those that add so much to the present shift. They need not be whole."""
    angle = _tap_changer(net, shifters, "tap")[1] + np.where(texts(shifters, "tap_side") == "lv", -1, 1) * added_degree
    degree, percent = (numbers(shifters, f"tap_step_{unit}", 0) for unit in ("degree", "percent"))
    with np.errstate(all="ignore"):
        steps = np.where(degree != 0, angle / degree, 200 * np.sin(np.radians(angle) / 2) / percent)
    return numbers(shifters, "tap_neutral") + steps


def windings(net: pp.pandapowerNet) -> list[pd.DataFrame]:
    """For each of `SIDES`, the two-winding transformers between that side of every `trafo3w` and its star point."""
    table = net.trafo3w
    sn = np.array([numbers(table, f"sn_{side}_mva") for side in SIDES])
    # The short-circuit voltages are those of the pairs hv-mv, mv-lv and lv-hv, each on its smaller rating.
    pair_mva = np.minimum(sn, np.roll(sn, -1, axis=0))
    z, r = (np.array([_at_tap(net, table, f"{k}_{side}_percent") for side in SIDES]) / pair_mva for k in ("vk", "vkr"))
    pairs = r + 1j * np.sqrt(z**2 - r**2)
    star = (pairs.sum(axis=0) / 2 - np.roll(pairs, -1, axis=0)) * sn

    shared = table.filter(regex="^tap_|^id_characteristic_table$|^max_loading_|^vn_hv_kv$")
    loss_side = np.where(texts(table, "loss_side") == "", "hv", texts(table, "loss_side"))
    at_star = flags(table, "tap_at_star_point", False)
    legs = []
    for k, side in enumerate(SIDES):
        tap_side = np.where(at_star == (side == "hv"), "lv", "hv")
        leg = shared.assign(
            sn_mva=sn[k],
            vn_lv_kv=numbers(table, f"vn_{side}_kv"),
            vk_percent=np.sign(star[k].imag) * np.abs(star[k]),
            vkr_percent=star[k].real,
            pfe_kw=np.where(loss_side == side, numbers(table, "pfe_kw"), 0),
            i0_percent=np.where(loss_side == side, numbers(table, "i0_percent"), 0),
            shift_degree=numbers(table, f"shift_{side}_degree", 0),
            tap_side=np.where(texts(table, "tap_side") == side, tap_side, ""),
            is_winding=True,
        )
        legs.append(leg)
    return legs


def characteristic(source: pd.DataFrame, table: pd.DataFrame, step: str, column: str) -> Floats:
    """A column of a characteristic table, at each row's own characteristic and step."""
    keys = pd.MultiIndex.from_arrays([numbers(source, "id_characteristic"), numbers(source, "step")])
    values = pd.Series(numbers(source, column), index=keys)[~keys.duplicated(keep="last")]
    wanted = pd.MultiIndex.from_arrays([numbers(table, "id_characteristic_table"), numbers(table, step)])
    return values.reindex(wanted).to_numpy()


def _at_tap(net: pp.pandapowerNet, trafos: pd.DataFrame, column: str) -> Floats:
    tabled = flags(trafos, "tap_dependency_table", False) & ~flags(trafos, "is_winding", False)
    if not tabled.any():
        return numbers(trafos, column)
    tabled_values = characteristic(net.trafo_characteristic_table, trafos, "tap_pos", column)
    return np.where(tabled, tabled_values, numbers(trafos, column))


def _taps(net: pp.pandapowerNet, trafos: pd.DataFrame) -> tuple[Floats, Floats, Floats]:
    """The factors on the rated high and low voltages, and the shift in degrees, of both tap changers together."""
    hv_turns, lv_turns, shift = np.ones(len(trafos)), np.ones(len(trafos)), np.zeros(len(trafos))
    for tap in ("tap", "tap2"):
        if f"{tap}_pos" in trafos:
            turns, angle = _tap_changer(net, trafos, tap)
            on_hv, on_lv = (texts(trafos, f"{tap}_side") == side for side in ("hv", "lv"))
            hv_turns[on_hv] *= turns[on_hv]
            lv_turns[on_lv] *= turns[on_lv]
            shift += np.select([on_hv, on_lv], [angle, -angle])
    return hv_turns, lv_turns, shift


def _tap_changer(net: pp.pandapowerNet, trafos: pd.DataFrame, tap: str) -> tuple[Floats, Floats]:
    kind = texts(trafos, f"{tap}_changer_type")
    steps = np.nan_to_num(numbers(trafos, f"{tap}_pos") - numbers(trafos, f"{tap}_neutral"))
    boost, degree = steps * numbers(trafos, f"{tap}_step_percent", 0) / 100, numbers(trafos, f"{tap}_step_degree")
    at_star = flags(trafos, "tap_at_star_point", False) & flags(trafos, "is_winding", False)
    # pandapower passes over a tap at the star point that has no step angle.
    in_effect = ((kind == "Ratio") | (kind == "Symmetrical")) & ~(at_star & np.isnan(degree))
    degree = np.nan_to_num(degree)
    factor = np.where(in_effect, 1 + boost * np.exp(1j * np.radians(degree)), 1)
    turns, angle = np.abs(factor), np.degrees(np.angle(factor))

    ideal = kind == "Ideal"
    angle[ideal] = np.where(degree[ideal] != 0, (steps * degree)[ideal], 2 * np.degrees(np.arcsin(boost[ideal] / 2)))
    tabled = flags(trafos, f"{tap}_dependency_table", False)
    if tabled.any():
        source = net.trafo_characteristic_table
        turns[tabled] = characteristic(source, trafos, f"{tap}_pos", "voltage_ratio")[tabled]
        angle[tabled] = characteristic(source, trafos, f"{tap}_pos", "angle_deg")[tabled]
    return np.where(at_star, 1 / turns, turns), np.where(at_star, -angle, angle)
