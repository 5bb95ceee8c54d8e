"""PSS/E's DC lines, line-commutated or voltage-sourced, and series FACTS devices, as rows of `net.dcline`."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_tnep.tables.columns import listing

from .case import REQUIRED, Case, at_buses
from .facts import HOLDS_FLOW, devices
from .layout import NO_LIMIT
from .voltages import local_set_points

_BRIDGE = 3 * np.sqrt(2) / np.pi  # a six-pulse bridge's DC voltage without load, over its AC voltage
_HOLDS_POWER, _HOLDS_AC_VOLTAGE = 2, 1


def dc_lines(case: Case, bus: pd.DataFrame) -> pd.DataFrame:
    readers = {"twotermdc": _line_commutated, "vscdc": _voltage_sourced, "facts": _series_facts}
    parts = [read(case, bus) for section, read in readers.items() if len(case.tables.get(section, ()))]
    if not any(map(len, parts)):
        ends = dict.fromkeys(("from_bus", "to_bus", "vm_from_pu", "vm_to_pu", "in_service"), np.zeros(0))
        return pd.DataFrame(ends)
    return pd.concat([part for part in parts if len(part)], ignore_index=True)


def _current_ka(mw: pd.Series, kv: pd.Series, ohm: pd.Series) -> pd.Series:
    """Solves mw = I (kv + ohm I). It is NaN where the line cannot carry that."""
    return (2 * mw / (kv + np.sqrt(kv**2 + 4 * ohm * mw))).mask(mw == 0, 0.0)


def _line_commutated(case: Case, bus: pd.DataFrame) -> pd.DataFrame:
    """The format has no rating, so a line may carry from nothing up to its schedule."""
    defaults = {"ip": REQUIRED, "nb": 1, "anmn": 0, "rc": 0, "xc": 0, "ebas": 0, "tr": 1, "tap": 1}
    converters = {field + end: default for field, default in defaults.items() for end in "ri"}
    table = case.table("twotermdc", name="", mdc=0, rdc=0, setvl=0, vschd=0, rcomp=0, **converters)
    table = at_buses(case, "twotermdc", table, bus, "ipr", "ipi")
    running, demand, kv = table["live"] & (table["mdc"] != 0), table["setvl"].abs(), table["vschd"]
    # VSCHD holds at RCOMP from the inverter. A negative power is that at the inverter.
    ohm = table["rdc"] * (table["setvl"] > 0) - table["rcomp"]
    ka = (demand / 1000).where(table["mdc"] == 2, _current_ka(demand, kv, ohm))
    inverter_kv = kv - table["rcomp"] * ka
    rectifier_kv = inverter_kv + table["rdc"] * ka
    usable = np.isfinite(ka) & ((ka == 0) | (inverter_kv > 0))
    case.check("twotermdc", table["setvl"], usable | ~running, "cannot flow at this VSCHD and RDC")
    case.raise_problems()
    ka = ka.where(usable, 0.0)
    valve_mw = {end: 2 * table[f"nb{end}"] * table[f"rc{end}"] * ka**2 for end in "ri"}
    sent, received = (rectifier_kv * ka).fillna(0) + valve_mw["r"], (inverter_kv * ka).fillna(0) - valve_mw["i"]
    rows = _rows(table, table["ipr"], table["ipi"], sent, received, 0.0 * sent, running)
    for end, side, mw in (("r", "from", sent), ("i", "to", received)):
        rows[f"vm_{side}_pu"] = vm = table[f"ip{end}"].map(bus["vm"])
        mvar = mw * _tan_phi(table, end, (mw / ka / table[f"nb{end}"]), ka, vm)
        rows[f"min_q_{side}_mvar"] = rows[f"max_q_{side}_mvar"] = 0.0 - mvar
    if running.any():
        names = listing(table["name"][running])
        case.warn(f"DC lines {names} have no rating in the file, so they carry at most their schedule; their taps stay")
    return rows.assign(min_p_mw=0.0, max_p_mw=sent)


def _tan_phi(table: pd.DataFrame, end: str, bridge_kv: pd.Series, ka: pd.Series, vm: pd.Series) -> pd.Series:
    """Q over P of a converter at the file's voltage and tap, or at its least angle if those give a smaller one."""
    ac_kv = table[f"ebas{end}"] * vm * table[f"tr{end}"] / table[f"tap{end}"]
    drop_kv = 3 / np.pi * table[f"xc{end}"] * ka
    cosine = np.minimum((bridge_kv + drop_kv) / (_BRIDGE * ac_kv), np.cos(np.radians(table[f"anmn{end}"])))
    first = np.arccos(cosine)
    last = np.maximum(np.arccos((cosine * (bridge_kv - drop_kv) / (bridge_kv + drop_kv)).clip(-1, 1)), first + 1e-4)
    tangent = (2 * (last - first) + np.sin(2 * first) - np.sin(2 * last)) / (np.cos(2 * first) - np.cos(2 * last))
    return tangent.where(np.isfinite(tangent), 0.0)


def _voltage_sourced(case: Case, bus: pd.DataFrame) -> pd.DataFrame:
    defaults = dict.fromkeys(("type", "dcset", "aloss", "bloss", "minloss", "smax", "imax", "vsreg"), 0.0)
    defaults |= {"ibus": REQUIRED, "mode": 1, "acset": 1, "maxq": NO_LIMIT, "minq": -NO_LIMIT}
    converters = {f"{field}{k}": default for field, default in defaults.items() for k in (1, 2)}
    table = at_buses(case, "vscdc", case.table("vscdc", name="", mdc=1, rdc=0, **converters), bus, "ibus1", "ibus2")
    running = table["live"] & (table[["mdc", "type1", "type2"]] != 0).all(axis=1)
    one_each = (table["type1"] * table["type2"] == 2) & (table["type1"] + table["type2"] == 3)
    case.check("vscdc", table["type2"], one_each | ~running, "must be 1 for one converter and 2 for the other")

    def pick(field: str, first: pd.Series) -> pd.Series:
        return table[f"{field}1"].where(first, table[f"{field}2"])

    def lost_mw(first: pd.Series, ka: pd.Series) -> pd.Series:
        return np.maximum(pick("aloss", first) / 1000 + pick("bloss", first) * ka, pick("minloss", first) / 1000)

    # One converter feeds DCSET MW into its bus, and the other holds DCSET kV.
    sets_power = table["type1"] == _HOLDS_POWER
    fed, kv = pick("dcset", sets_power), pick("dcset", ~sets_power)
    sign, ka = np.where(fed > 0, -1, 1), 0.0 * fed
    for _ in range(4):  # the converter's loss depends on the current
        ka = _current_ka((fed.abs() - sign * lost_mw(sets_power, ka)).clip(lower=0), kv, sign * table["rdc"])
    case.check("vscdc", table["rdc"], (np.isfinite(ka) & (kv > 0)) | ~running, "lets no such power flow at that DCSET")
    case.raise_problems()
    ka = ka.where(np.isfinite(ka), 0.0)
    lost = lost_mw(sets_power, ka) + lost_mw(~sets_power, ka) + table["rdc"] * ka**2
    sent, first_sends = fed.abs() + lost * (fed > 0), sets_power == (fed <= 0)
    idle = lost_mw(sets_power, 0 * ka) + lost_mw(~sets_power, 0 * ka)
    rows = _rows(table, pick("ibus", first_sends), pick("ibus", ~first_sends), sent, sent - lost, idle, running)
    for side, first, mw in (("from", first_sends, sent), ("to", ~first_sends, sent - lost)):
        holds, setting = pick("mode", first) == _HOLDS_AC_VOLTAGE, pick("acset", first)
        mvar = mw.abs() * np.tan(np.arccos(setting.abs().clip(0.01, 1))) * np.sign(setting)
        fields = {
            "ibus": pick("ibus", first),
            "vs": setting.where(holds, 0),
            "ireg": pick("vsreg", first).where(holds, 0),
        }
        control = local_set_points(
            pd.DataFrame(fields).assign(in_service=running, qg=0, qt=NO_LIMIT, qb=-NO_LIMIT), bus
        )
        rows[f"vm_{side}_pu"] = control.pop("vm_pu")
        case.controls.append(control.assign(name=table["name"])[running])
        for limit in ("min", "max"):
            rows[f"{limit}_q_{side}_mvar"] = pick(f"{limit}q", first).where(holds, mvar)
    by_current = [np.sqrt(3) * table[f"ibus{k}"].map(bus["base_kv"]) * table[f"imax{k}"] / 1000 for k in (1, 2)]
    stated = pd.concat([table["smax1"], table["smax2"], *by_current], axis=1).where(lambda mva: mva > 0).min(axis=1)
    for which, message in (
        (stated.isna(), "have no rating in the file, so they carry at most their schedule"),
        (stated < sent - lost, "are scheduled beyond SMAX or IMAX, and got their schedule as rating"),
        (stated.notna(), "may use their whole rating for active power, whatever their reactive power"),
    ):
        if (which := which & running).any():
            case.warn(f"VSC DC lines {listing(table['name'][which])} {message}")
    rating = np.fmax(stated, sent)
    return rows.assign(min_p_mw=-rating, max_p_mw=rating)


def _series_facts(case: Case, bus: pd.DataFrame) -> pd.DataFrame:
    """A series device holds its flow, as a back-to-back link does."""
    table = devices(case, bus)
    table = table[table["in_series"] & (table["mode"] == HOLDS_FLOW)]
    mw = table["pdes"]
    return _rows(table, table["ibus"], table["jbus"], mw, mw, 0.0 * mw, table["live"]).assign(
        min_p_mw=mw,
        max_p_mw=mw,
        vm_from_pu=table["vset"],
        vm_to_pu=table["jbus"].map(bus["vm"]),
        min_q_from_mvar=-table["shmx"],
        max_q_from_mvar=table["shmx"],
        min_q_to_mvar=table["qdes"],
        max_q_to_mvar=table["qdes"],
    )


def _rows(
    table: pd.DataFrame,
    start: pd.Series,
    end: pd.Series,
    sent_mw: pd.Series,
    received_mw: pd.Series,
    idle_mw: pd.Series,
    running: pd.Series,
) -> pd.DataFrame:
    """`idle_mw` is the part of the loss that does not grow with the power."""
    share = ((sent_mw - received_mw - idle_mw) / sent_mw).where(sent_mw > 0, 0.0).clip(0, 0.99)
    columns = {"from_bus": start, "to_bus": end, "p_mw": sent_mw, "loss_percent": 100 * share, "loss_mw": idle_mw}
    return table[["name"]].assign(**columns, in_service=running)
