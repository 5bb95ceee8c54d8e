"""PSS/E's transformers, from any of its unit codes to per unit of the system's base and the buses' voltages."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_tnep.tables.columns import listing

from ..flat.stars import Stars
from .case import REQUIRED, Case, at_buses, labels

_WINDINGS = (1, 2, 3)
_PAIRS = ("1_2", "2_3", "3_1")
_ONLY_OFF = np.array([[4], [2], [3]])  # the status that takes just this winding out of service
_MOVES_ANGLE = (3, 5)
_NOT_GIVEN = -1e-300


@dataclass(frozen=True, eq=False)
class Transformers(Stars):
    circuits: np.ndarray
    has_three: np.ndarray
    magnetising_mva: np.ndarray  # G + jB at 1 pu, at the first bus

    @property
    def is_whole(self) -> np.ndarray:
        """Those that have three windings, and not just one of them out of service."""
        return self.has_three & (self.connected.sum(axis=0) != 2)


def read_transformers(case: Case, bus: pd.DataFrame, base_mva: float) -> Transformers:
    table = _table(case, bus)
    three = table["has_three"].to_numpy()
    exists = np.array([np.ones_like(three), np.ones_like(three), three])

    def each(field: str) -> np.ndarray:
        return table[[field.format(k) for k in _WINDINGS]].to_numpy(float).T

    buses = table[["ibus", "jbus", "kbus"]].to_numpy(np.int64).T
    stated_kv, live = (bus[column].loc[buses.ravel()].to_numpy().reshape(3, -1) for column in ("baskv", "live"))
    cw, windv = table["cw"].to_numpy(), each("windv{}")
    has_base = (stated_kv > 0).all(axis=0)
    case.check("transformer", table["cw"], (cw != 2) | has_base, "gives windings in kV, but a bus has no BASKV")
    kv = np.where(stated_kv > 0, stated_kv, 1)
    nominal = np.where((each("nomv{}") > 0) & (stated_kv > 0), each("nomv{}") / kv, 1)
    turns = np.where(exists & (windv != _NOT_GIVEN), np.where(cw == 2, windv / kv, windv), 1)
    ratio = turns * np.where(cw == 3, nominal, 1)
    for k, own in zip(_WINDINGS, ratio, strict=True):
        case.check("transformer", table[f"windv{k}"], (own > 1e-3) & (own < 1e3), "is not a usable ratio; check CW")
    pairs = np.array([_impedance(case, table, pair, base_mva) for pair in _PAIRS])
    case.raise_problems()

    shift = each("ang{}") * np.array([exists[0], three, three])
    factors = _corrections(case, each("tab{}") * exists, each("cod{}"), ratio / np.where(cw == 1, 1, nominal), shift)
    by_pair = three & (table["zcod"] == 1).to_numpy()
    pairs = pairs * np.where(by_pair, factors, 1)
    star = np.where(three, pairs.sum(axis=0) / 2 - np.roll(pairs, -1, axis=0), pairs[0] * [[1], [0], [0]])
    status = table["stat"].to_numpy()
    connected = exists & live & (status != 0) & ~(three & (status == _ONLY_OFF))
    name = labels(table, "ibus", "jbus", "ckt").mask(three, labels(table, "ibus", "jbus", "kbus", "ckt"))
    name = table["name"].mask(table["name"] == "", name)
    if (regulating := ((each("cod{}") > 0) & connected).any(axis=0)).any():
        case.warn(f"transformers {listing(name[regulating])} regulate in PSS/E; here their taps and angles stay")
    trafos = Transformers(
        names=name.to_numpy(object),
        circuits=table["ckt"].to_numpy(object),
        has_three=three,
        magnetising_mva=_magnetising(table, nominal[0], base_mva),
        bus=buses,
        connected=connected & (connected.sum(axis=0) > 1),
        ratio=ratio,
        shift_degree=shift,
        z_pu=star * np.where(by_pair, 1, factors),
        ratings_mva=np.array([each(f"wdg{{}}rate{k}") for k in (1, 2, 3)]) * np.array([exists[0], three, three]),
    )
    usable = trafos.has_reactance() | ~trafos.is_whole
    case.check("transformer", name.rename("name"), usable, "needs a positive X between all windings")
    case.raise_problems()
    return trafos


def _table(case: Case, bus: pd.DataFrame) -> pd.DataFrame:
    zeros = [f"{field}{k}" for field in ("nomv", "ang", "cod", "tab") for k in _WINDINGS]
    zeros += [f"wdg{k}rate{rate}" for k in _WINDINGS for rate in (1, 2, 3)]
    zeros += [field + pair for field in ("r", "x", "sbase") for pair in _PAIRS] + ["kbus", "mag1", "mag2", "zcod"]
    defaults = dict.fromkeys(zeros, 0) | {f"windv{k}": _NOT_GIVEN for k in _WINDINGS} | {"x1_2": REQUIRED}
    codes = {"cw": (1, 2, 3), "cz": (1, 2, 3), "cm": (1, 2), "stat": (0, 1, 2, 3, 4)}
    table = case.table(
        "transformer", ibus=REQUIRED, jbus=REQUIRED, ckt="1", name="", **defaults, **dict.fromkeys(codes, 1)
    )
    for field, allowed in codes.items():
        case.check("transformer", table[field], table[field].isin(allowed), f"is not one of {listing(allowed)}")
    table = table.assign(has_three=table["kbus"] != 0, kbus=table["kbus"].mask(table["kbus"] == 0, table["jbus"]))
    return at_buses(case, "transformer", table, bus, "ibus", "jbus", "kbus")


def _impedance(case: Case, table: pd.DataFrame, pair: str, base_mva: float) -> np.ndarray:
    """CZ 1 is on the system's base, 2 on the pair's own, and 3 gives the load loss in W and the magnitude."""
    own_mva = table[f"sbase{pair}"].where((table[f"sbase{pair}"] > 0) & (table["cz"] != 1), base_mva)
    r, x, by_loss = table[f"r{pair}"], table[f"x{pair}"], table["cz"] == 3
    r = r.mask(by_loss, r / 1e6 / own_mva)
    unused = ~table["has_three"] & (pair != _PAIRS[0])
    case.check(
        "transformer", x, ~by_loss | unused | (x.abs() >= r.abs()), "is less than the resistance that the loss gives"
    )
    x = x.mask(by_loss, np.sign(x) * np.sqrt((x**2 - r**2).clip(lower=0)))
    return ((r + 1j * x) * base_mva / own_mva).to_numpy(complex)


def _magnetising(table: pd.DataFrame, nominal: np.ndarray, base_mva: float) -> np.ndarray:
    """CM 1 is an admittance. CM 2 gives the no-load loss in W and the current, at the winding's nominal voltage."""
    mw, mva = table["mag1"] / 1e6, table["mag2"] * table["sbase1_2"].where(table["sbase1_2"] > 0, base_mva)
    measured = (mw - 1j * np.sqrt((mva**2 - mw**2).clip(lower=0))) / nominal**2
    return np.where(table["cm"] == 2, measured, (table["mag1"] + 1j * table["mag2"]) * base_mva)


def _corrections(
    case: Case, numbers: np.ndarray, control: np.ndarray, ratio: np.ndarray, shift: np.ndarray
) -> np.ndarray:
    """The factor on each winding's impedance, which its table gives by ratio or by angle."""
    points = case.table("impcor", itable=REQUIRED, tap=0, refact=0, imfact=0)
    points = points[points[["refact", "imfact"]].any(axis=1)].sort_values("tap", kind="stable")
    factors = np.ones(numbers.shape, dtype=complex)
    flat = np.flatnonzero(numbers)
    users = pd.Series(flat).groupby(numbers.flat[flat]).indices
    for number, own in points[points["itable"].isin(list(users))].groupby("itable"):
        at = flat[users[number]]
        by_angle = np.isin(np.abs(control.flat[at]), _MOVES_ANGLE) | ~own["tap"].between(0.1, 2).all()
        position = np.where(by_angle, shift.flat[at], ratio.flat[at])
        factors.flat[at] = np.interp(position, own["tap"], own["refact"] + 1j * own["imfact"])
    if absent := sorted(set(users) - set(points["itable"])):
        case.warn(f"impedance correction tables {listing(map(int, absent))} are named but not given, so none applies")
    return factors
