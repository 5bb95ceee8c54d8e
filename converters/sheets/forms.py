"""Bringing each row of a sheet into one of the candidate table's forms.

Sheets mix what the forms keep apart, such as ohms per km with a rating in MW. The reactance decides a row's form.
"""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np
import pandas as pd

from .cells import fold, quoted
from .layout import how_to_map
from .values import Reading, row_list
from .vocabulary import SUSCEPTANCE

_LARGEST_LIKELY_X_PU = 1.5
_LARGEST_LIKELY_B_TIMES_X = 0.7  # that of an overhead line of about 700 km
_AGREEMENT = 0.1  # between two columns for one value, which are often rounded
_ON_THE_WAY = ("r_ohm", "x_ohm", "b_us", "b_us_per_km", "b_mvar", "c_nf", "rating_pu", "cost_per_km", "corridor")
_NEED_NO_VOLTAGE = ("r_pu", "x_pu", "b_pu", "b_mvar", "rating_mw", "rating_pu", "sn_mva")
_CAPACITORS = r"cap|cond|banco de cap|c$"
_REACTORS = r"reac|reat|ind|[lr]$"


def complete_candidates(reading: Reading, net: Any) -> None:
    table = reading.table
    _check_assumed_per_unit(reading)
    _cost_from_length(reading)
    if "corridor" in table and "name" not in table:
        table["name"] = table["corridor"]
    elif "corridor" in table and {"from_bus", "from_bus_name"} & reading.columns.keys():
        reading.doubts.append(f"left out {quoted(reading.columns['corridor'].header)}")
    if "tap_ratio" in table:
        table["tap_ratio"] = table["tap_ratio"].where(table["tap_ratio"] != 0)  # MATPOWER's mark of a line
    _drop_open_angle_limits(table)
    _convert_electrical_data(reading, net)
    _check_ratings(reading)
    _note_missing_resistance(reading)
    table.drop(columns=list(_ON_THE_WAY), errors="ignore", inplace=True)


def complete_shunt_candidates(reading: Reading) -> None:
    """Give each size pandapower's sign, in which a capacitor is negative."""
    table = reading.table
    kinds = table.pop("kind").map(lambda kind: fold(kind or "")) if "kind" in table else pd.Series("", table.index)
    sign = kinds.str.match(_REACTORS).astype(float) - kinds.str.match(_CAPACITORS).astype(float)
    signed, size = _values(table, "q_mvar"), _values(table, "size_mvar")
    sources = {
        "q_mvar": signed.where(sign == 0, sign * signed.abs()),
        "size_mvar": sign * size.abs(),
        "capacitor_mvar": -_values(table, "capacitor_mvar").abs().replace(0, np.nan),
        "reactor_mvar": _values(table, "reactor_mvar").abs().replace(0, np.nan),
    }
    if (unsigned := table.index[size.notna() & (sign == 0)]).size:
        cure = how_to_map(reading.columns["size_mvar"].header, "capacitor_mvar")
        message = f"capacitor or reactor in {row_list(unsigned)}? Say so in a column 'type', or with {cure}"
        reading.refuse(None, "size_mvar", message)
    if (sign == 0).all() and (signed > 0).all():
        reading.doubts.append(
            "every size is positive, which in pandapower's sign is a reactor; capacitors are negative"
        )
    sizes = pd.DataFrame(sources)
    for number in table.index[sizes.count(axis=1) > 1]:
        reading.refuse(number, None, "it has more than one size: give each capacitor and reactor a row of its own")
    if "cost_per_km" in table:
        reading.refuse(None, "cost_per_km", "a shunt's cost is per step")
    table.drop(columns=list(sources), errors="ignore", inplace=True)
    table["q_mvar"] = sizes.sum(axis=1, min_count=1)


def _values(table: pd.DataFrame, column: str) -> pd.Series:
    return table[column] if column in table else pd.Series(np.nan, table.index)


def _drop_open_angle_limits(table: pd.DataFrame) -> None:
    """As in MATPOWER, limits of 0 and 0, or of a whole turn, are none."""
    limits = table.filter(["min_angle_degree", "max_angle_degree"])
    unlimited = (limits.fillna(0) == 0).all(axis=1) & (limits.count(axis=1) == limits.shape[1])
    for column, values in limits.items():
        table[column] = values.mask(unlimited | (values.abs() >= 360))


def _check_assumed_per_unit(reading: Reading) -> None:
    """A bare "x" is per unit, as in the literature, unless something in the sheet speaks against that."""
    table = reading.table
    meanings = {target: column.meaning for target, column in reading.columns.items() if column.meaning}
    for target in ("r_pu", "x_pu", "b_pu"):
        if target not in meanings or not meanings[target].assumed:
            continue
        stated = [meanings[other] for other in meanings if other[:2] in ("r_", "x_") and not meanings[other].assumed]
        if any(meaning.target not in ("r_pu", "x_pu") or meaning.factor != 1 for meaning in stated):
            reason = "its neighbour is not in per unit"
        elif "length_km" in table and not stated:
            reason = "beside a length it may be per unit or per km"
        elif _values(table, "x_pu").abs().median() > _LARGEST_LIKELY_X_PU and not stated:
            reason = "the reactances are too large for per unit"
        else:
            continue
        others = "b_us, b_mvar or b_us_per_km" if target == "b_pu" else "{0}_percent, {0}_ohm or {0}_ohm_per_km"
        cure = how_to_map(reading.columns[target].header, target)
        message = f"it has no unit, and {reason}: add one, or use {cure} (or {others.format(target[0])})"
        reading.refuse(None, target, message)
    base = re.search(r"base\D{0,12}(\d{1,6}) ?mva|(\d{1,6}) ?mva base", fold(reading.layout.title))
    if base and "x_pu" in table and "base_mva" not in table and int(base[1] or base[2]) != 100:
        reading.refuse(None, "x_pu", f"the title says {base[0]!r}, and 100 MVA is the default: add a column base_mva")


def _cost_from_length(reading: Reading) -> None:
    table = reading.table
    if "cost_per_km" not in table:
        return
    cost, per_km, length = (_values(table, column) for column in ("cost", "cost_per_km", "length_km"))
    for number in table.index[cost.isna() & per_km.notna() & ~(length > 0)]:
        reading.refuse(number, "cost_per_km", "a cost per length needs a length")
    if (both := table.index[cost.notna() & per_km.notna()]).size:
        header = quoted(reading.columns["cost_per_km"].header)
        reading.doubts.append(f"left out {header} in {row_list(both)}, where the whole cost is given")
    table["cost"] = cost.fillna(per_km * length)
    reading.columns.setdefault("cost", reading.columns["cost_per_km"])


def _convert_electrical_data(reading: Reading, net: Any) -> None:
    table = reading.table
    kv, to_kv = (table[end].map(net.bus["vn_kv"]) for end in ("from_bus", "to_bus"))
    length = _values(table, "length_km").where(lambda km: km > 0)
    base = _values(table, "base_mva").fillna(100.0)
    one, ohm = pd.Series(1.0, table.index), base / kv**2
    microsiemens = 1e-6 / ohm
    nanofarad = 2 * math.pi * net.f_hz * 1e-9 / ohm
    # Each family's columns, with what one unit of each is worth in the first.
    resistance, reactance = ({f"{z}_pu": one, f"{z}_ohm": ohm, f"{z}_ohm_per_km": ohm * length} for z in "rx")
    charging = {"b_pu": one, "b_mvar": 1 / base, "b_us": microsiemens, "b_us_per_km": microsiemens * length}
    charging |= {"c_nf": nanofarad, "c_nf_per_km": nanofarad * length}
    rating = {"rating_mw": one, "rating_pu": base, "max_i_ka": math.sqrt(3) * kv, "sn_mva": one}
    _settle_susceptance(reading, _in_first(table, resistance), _in_first(table, reactance), charging)

    def given(column: str) -> pd.Series:
        return _values(table, column).notna()

    two_voltages = (kv - to_kv).abs() > 1e-6 * kv
    as_line = given("x_ohm_per_km") | ((given("x_ohm") | given("std_type")) & length.notna() & ~two_voltages)
    as_line &= ~given("x_pu")
    per_unit = given("x_pu") | (given("x_ohm") & ~as_line)
    for family, line_column in (
        (resistance, "r_ohm_per_km"),
        (reactance, "x_ohm_per_km"),
        (charging, "c_nf_per_km"),
        (rating, "max_i_ka"),
    ):
        for source in family.keys() - set(_NEED_NO_VOLTAGE):
            for number in table.index[per_unit & two_voltages & given(source)]:
                reading.refuse(number, source, "between two voltages, give per unit and MVA, not ohms or amperes")
        _convert(reading, as_line, family, line_column)
        _convert(reading, per_unit, family, next(iter(family)))
    _convert(reading, given("vk_percent") & ~per_unit, {"sn_mva": one, "rating_mw": one, "rating_pu": base}, "sn_mva")
    for source in _ON_THE_WAY[:-2]:
        if (unused := table.index[given(source)]).size:
            header = quoted(reading.columns[source].header)
            reading.doubts.append(f"left out {header} in {row_list(unused)}, which have no reactance")


def _in_first(table: pd.DataFrame, worth: dict[str, pd.Series]) -> pd.Series:
    """Each row's value from whichever column of a family gives it, in the unit of the first."""
    return pd.DataFrame({column: _values(table, column) * worth[column] for column in worth}).bfill(axis=1).iloc[:, 0]


def _settle_susceptance(reading: Reading, r_pu: pd.Series, x_pu: pd.Series, worth: dict[str, pd.Series]) -> None:
    """Tell a series susceptance, which is 1 / x, from charging. A line's charging times its x is far below 1."""
    table = reading.table
    series = table.pop("b_series_pu").abs() if "b_series_pu" in table else pd.Series(np.nan, table.index)
    lacks_x = x_pu.isna() & table.reindex(columns=["std_type", "vk_percent", "dc_rating_mw"]).isna().all(axis=1)
    for source in ("b_pu", "b_us"):
        column = reading.columns.get(source)
        if column is None or column.meaning is None or column.mapped or column.header == source:
            continue
        b_pu = (table[source] * worth[source]).abs().replace(0, np.nan)
        if column.meaning.rank > SUSCEPTANCE.count(",") or b_pu.isna().all():
            continue
        product = (b_pu * x_pu.abs()).dropna()
        with_r = (b_pu * (r_pu.fillna(0) ** 2 + x_pu**2) / x_pu.abs()).dropna()
        alone = product.empty and lacks_x[b_pu.notna()].all()
        if alone and 1 / b_pu.median() <= _LARGEST_LIKELY_X_PU:
            reading.doubts.append(f"took {quoted(column.header)} for the series susceptance, as no column gives x")
        elif len(product) and (np.minimum((product - 1).abs(), (with_r - 1).abs()) <= _AGREEMENT).all():
            reading.doubts.append(f"left out {quoted(column.header)}, which is the series susceptance 1 / x")
        elif alone or (product > _LARGEST_LIKELY_B_TIMES_X).any():
            fault = "no column gives x, and it is too small for 1 / x" if alone else "it is too large for charging"
            cures = " or ".join(how_to_map(column.header, target) for target in (source, "b_series_pu", ""))
            reading.refuse(None, source, f"is this the charging or the series susceptance? {fault}. Use {cures}")
            return
        else:
            continue
        series = series.fillna(b_pu)
        reading.columns.setdefault("b_series_pu", column)
        del table[source]
    if (wanted := lacks_x & (series > 0)).any():
        table["x_pu"] = _values(table, "x_pu").mask(wanted, 1 / series)
        reading.columns.setdefault("x_pu", reading.columns["b_series_pu"])


def _convert(reading: Reading, rows: pd.Series, worth: dict[str, pd.Series], target: str) -> None:
    """Move the values of a family's other columns into `target`."""
    table = reading.table
    for source in [column for column in worth if column in table and column != target]:
        moved = rows & table[source].notna()
        if not moved.any():
            continue
        converted, present = table[source] * worth[source] / worth[target], _values(table, target)
        for number in table.index[moved & converted.isna() & present.isna()]:
            reading.refuse(number, source, f"it cannot be turned into {target} without a length and both buses")
        if (differ := table.index[moved & ((converted - present).abs() > _AGREEMENT * present.abs())]).size:
            kept, dropped = (quoted(reading.columns[column].header) for column in (target, source))
            reading.doubts.append(f"{kept} and {dropped} disagree in {row_list(differ)}; {kept} was taken")
        table[target] = present.where(~moved | present.notna(), converted)
        table[source] = table[source].where(~moved)
        reading.columns.setdefault(target, reading.columns[source])
        if table[source].isna().all():
            del table[source]


def _note_missing_resistance(reading: Reading) -> None:
    """A gap in a column of resistances makes one candidate lossless among others that are not."""
    table = reading.table
    for r, x in (("r_pu", "x_pu"), ("r_ohm_per_km", "x_ohm_per_km")):
        if _values(table, r).notna().any() and (gaps := table.index[table[r].isna() & _values(table, x).notna()]).size:
            reading.doubts.append(f"found no resistance, and so no losses, in {row_list(gaps)}")


def _check_ratings(reading: Reading) -> None:
    """No rating means no limit, so a rating that went unread would make a plan too cheap."""
    table = reading.table
    has_reactance = _values(table, "x_pu").notna() | _values(table, "x_ohm_per_km").notna()
    ratings = table.reindex(columns=["rating_mw", "max_i_ka", "std_type"])
    unrated = table.index[has_reactance & (ratings.isna() | (ratings == 0)).all(axis=1)]
    if unrated.size and reading.left_out and not {"rating_mw", "max_i_ka"} & reading.columns.keys():
        unknown = ", ".join(map(quoted, reading.left_out[:40]))
        message = (
            f"no column gives a rating, and these were not understood: {unknown}. Map the rating, as in "
            f"{how_to_map(reading.left_out[-1], 'rating_mw')}, or add an empty column rating_mw for no limit"
        )
        reading.refuse(None, None, message)
    elif unrated.size:
        reading.doubts.append(f"found no rating, and so no limit, in {row_list(unrated)}")
