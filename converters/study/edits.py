"""The keys of a study file that change its grid: columns from side tables, changed values and new elements."""

from __future__ import annotations

import json
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial
from typing import Any, Literal

import numpy as np
import pandapower as pp
import pandas as pd

from pp_tnep.errors import InputError, Problem
from pp_tnep.tables.columns import flags, listing, nearest, numbers, texts
from pp_tnep.tables.reading.projects.candidates import FAILURE_COLUMNS, LIMIT_COLUMNS, LINE_COLUMNS

from ..matpower.layout import ROW_COLUMN
from ..profiles.dates import cell_text
from ..profiles.tables import RawTable, raw_tables
from ..sheets.cells import as_text, fold, quoted
from ..sheets.values import row_list
from ..sheets.vocabulary import LENGTHS

logger = logging.getLogger(__name__)

Kind = Literal["bus", "line", "trafo", "branch", "dcline", "load", "gen", "sgen", "ext_grid", "unit", "storage"]
Values = Mapping[str, bool | float | str]

_TABLES = {"branch": ("line", "trafo"), "unit": ("gen", "sgen", "ext_grid")}
_KM_PER = {f"length_{unit}": LENGTHS[unit][1] for unit in ("km", "mi")}
_COORDINATES, _PRICE = ("longitude", "latitude"), "cost_per_mwh"
_TEXT_COLUMNS = ("name", "type", "std_type", "area_name", "zone_name")
_OPTIONAL_COLUMNS = (
    *LIMIT_COLUMNS,
    *FAILURE_COLUMNS,
    *_KM_PER,
    *_COORDINATES,
    _PRICE,
    "min_p_mw",
    "max_p_mw",
    "co2_t_per_mwh",
)


@dataclass(frozen=True, kw_only=True)
class _SideTable:
    file: str
    element: Kind
    columns: Mapping[str, str]
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    separator: str | None = None
    encoding: str | None = None
    index_from: str | None = None
    name_from: str | None = None


@dataclass(frozen=True, kw_only=True)
class _Change:
    element: Kind
    values: Values
    names: Sequence[str] | None = None
    indices: Sequence[int] | None = None


@dataclass(frozen=True, kw_only=True)
class _NewElement:
    element: Literal["load", "gen", "sgen", "storage"]
    buses: Sequence[int]
    values: Values


EDIT_KEYS = {"side_tables": Sequence[_SideTable], "changes": Sequence[_Change], "new_elements": Sequence[_NewElement]}


def edit_grid(net: pp.pandapowerNet, options: dict[str, Any], source: str) -> None:
    """Take `EDIT_KEYS` out of `options`, in their order."""
    edits: list[Callable[[pp.pandapowerNet, Any], None]] = [_join, _change, _create]
    for key, edit in zip(EDIT_KEYS, edits, strict=True):
        for k, entry in enumerate(options.pop(key, ())):
            try:
                edit(net, entry)
            except InputError as error:
                raise InputError(error.problems or [Problem(source, None, None, f"{key}[{k}]: {error}")]) from None


def _tables(net: pp.pandapowerNet, kind: str) -> dict[str, pd.DataFrame]:
    return {name: net[name] for name in _TABLES.get(kind, (kind,))}


def _join(net: pp.pandapowerNet, side: _SideTable) -> None:
    sheets = raw_tables(side.file, side.separator, side.encoding, side.decimal)
    wanted = [load for name, load in sheets if side.sheet is None or fold(name) == fold(side.sheet)]
    if len(wanted) != 1:
        raise InputError(f"say which sheet of {side.file} is meant: it has {listing(repr(n) for n, _ in sheets)}")
    table = wanted[0]()
    values = pd.DataFrame(
        {column: _column(table, header, column) for header, column in side.columns.items()}, range(len(table.cells))
    )
    rows = _rows(net, side, table)
    for name, own in rows.items():
        _set(net, name, values.iloc[own.to_numpy()].set_axis(own.index))
    left = np.setdiff1d(np.arange(len(values)), np.concatenate([own.to_numpy() for own in rows.values()]))
    if len(left) == len(values):
        table.refuse(None, side.index_from or side.name_from, f"no row belongs to a {side.element} of the grid")
    if len(left):
        table.notes.append(f"left out {row_list(table.cells.index[left])}, for which the grid has no {side.element}")
    if table.notes:
        logger.warning("%s: %s", table.place, "; ".join(table.notes))


def _position(table: RawTable, header: str) -> int:
    found = [position for position in table.cells if fold(table.headers[position]) == fold(header)]
    if len(found) != 1:
        count, hint = ("several columns", "") if found else ("no column", nearest(header, table.headers))
        table.refuse(None, None, f"it has {count} {quoted(header)}{hint}")
    return found[0]


def _column(table: RawTable, header: str, column: str) -> np.ndarray:
    """Numbers, unless the column is one of text or of truth values."""
    position = _position(table, header)
    values, faults = table.numbers([position])
    words = table.cells[position].map(cell_text)
    if column in _TEXT_COLUMNS or (column in ("area", "zone") and faults):
        return words.where(words != "").to_numpy()
    if words.str.lower().isin(["true", "false"]).all():
        return (words.str.lower() == "true").to_numpy()
    for (row, _), fault in faults.items():
        table.refuse(row, header, fault)
    if column in (*_COORDINATES, *_KM_PER, _PRICE) and np.isinf(values).any():
        table.refuse(int(np.isinf(values).argmax()), header, "this must be a finite number")
    if np.isnan(values).any():
        table.notes.append(f"{quoted(header)} is empty in {row_list(table.cells.index[np.isnan(values[:, 0])])}")
    return values[:, 0]


def _rows(net: pp.pandapowerNet, side: _SideTable, table: RawTable) -> dict[str, pd.Series]:
    """For each of the net's tables, the side table's row of each element that has one."""
    tables = _tables(net, side.element)
    if (header := side.index_from or side.name_from) is None:
        rows = {
            name: pd.Series(numbers(own, ROW_COLUMN), own.index).dropna().astype(int) for name, own in tables.items()
        }
        count = sum(map(len, rows.values()))
        if side.element not in _TABLES or not count:
            raise InputError("say which column identifies the rows, with index_from or name_from")
        if count != len(table.cells):
            table.refuse(
                None, None, f"it has {len(table.cells)} rows, and the MATPOWER case has {count}: give name_from"
            )
        return rows
    if side.index_from and (side.name_from or len(tables) > 1):
        raise InputError(
            f"index_from goes with one table of the grid, such as {next(iter(tables))}, and without name_from"
        )
    keys = pd.Index(table.cells[_position(table, header)].map(cell_text).map(fold))
    if keys.has_duplicates:
        row = int(keys.duplicated().argmax())
        table.refuse(row, header, f"{quoted(keys[row])} is there twice")
    rows = {}
    for name, own in tables.items():
        labels = own.index if side.index_from else texts(own, "name")
        found = pd.Series(keys.get_indexer([fold(as_text(label)) or None for label in labels]), own.index)
        rows[name] = found[found >= 0]
    return rows


def _change(net: pp.pandapowerNet, change: _Change) -> None:
    tables = _tables(net, change.element)
    if change.indices is not None and len(tables) > 1:
        raise InputError(f"indices go with one table of the grid, such as {next(iter(tables))}")
    everything = change.names is None and change.indices is None
    chosen = {name: table.index.isin(change.indices or ()) | everything for name, table in tables.items()}
    if unknown := [index for index in change.indices or () if index not in net[change.element].index]:
        raise InputError(f"the grid has no {change.element} {listing(unknown)}")
    names = {name: pd.Series(texts(table, "name"), dtype=object).map(as_text) for name, table in tables.items()}
    for pattern in change.names or ():
        found = {
            name: own.map(partial(fnmatchcase, pat=pattern.replace("[", "[[]"))).to_numpy(bool)
            for name, own in names.items()
        }
        if not any(each.any() for each in found.values()):
            hint = nearest(pattern, [text for own in names.values() for text in own], 0.8)
            raise InputError(f"no {change.element} has a name like {quoted(pattern)}{hint}")
        chosen = {name: chosen[name] | found[name] for name in chosen}
    for name, table in tables.items():
        _set(net, name, pd.DataFrame(dict(change.values), table.index[chosen[name]]))


def _create(net: pp.pandapowerNet, new: _NewElement) -> None:
    if unknown := [bus for bus in new.buses if bus not in net.bus.index]:
        raise InputError(f"the grid has no bus {listing(unknown)}")
    create = getattr(pp, f"create_{new.element}")
    needed = {"p_mw": 0.0} | ({"max_e_mwh": np.nan} if new.element == "storage" else {})
    index = []
    for bus in new.buses:
        # pandapower refuses two voltage set points at one bus.
        held = pd.concat([table["vm_pu"][table["bus"] == bus] for table in (net.ext_grid, net.gen)])
        index.append(
            create(net, bus, **needed, **({"vm_pu": held.iloc[0]} if new.element == "gen" and len(held) else {}))
        )
    _set(net, new.element, pd.DataFrame(dict(new.values), index))


def _set(net: pp.pandapowerNet, name: str, values: pd.DataFrame) -> None:
    """An empty cell keeps the net's value."""
    table = net[name]
    known = [*table, *_OPTIONAL_COLUMNS, *_TEXT_COLUMNS, "controllable", "area"]
    for column, cells in values.items():
        cells = cells.dropna()
        if column not in known and (hint := nearest(column, known, 0.83)):
            raise InputError(f"the grid's {name} table has no column {column}{hint}")
        is_flag = column in ("in_service", "controllable", "slack")
        is_number = column in _OPTIONAL_COLUMNS or (column in table and table[column].dtype.kind in "fiu")
        if cells.empty:
            continue
        if is_flag and not cells.isin([0, 1]).all():
            raise InputError(f"{column} must be true or false, not {quoted(cells[~cells.isin([0, 1])].iloc[0])}")
        if is_number and column not in ("area", "zone") and cells.dtype.kind not in "fiu":
            raise InputError(f"{column} must be a number, not {quoted(cells.iloc[0])}")
        if column in _KM_PER:
            if name == "line":
                _set_lengths(table, cells[cells > 0] * _KM_PER[column])
        elif column == _PRICE:
            _set_prices(net, name, cells)
        elif column not in _COORDINATES:
            default = column == "controllable" and name in ("gen", "dcline")
            old = pd.Series(flags(table, column, default), table.index) if is_flag else table.get(column)
            merged = pd.Series(np.nan if old is None else old, table.index, object)
            merged = merged.mask(table.index.isin(cells.index), cells.astype(bool if is_flag else object))
            table[column] = merged.astype(bool) if is_flag else merged.infer_objects()
    if given := set(_COORDINATES) & set(values):
        if name != "bus" or len(given) < 2:
            raise InputError("longitude and latitude go together, and with buses")
        for index, *point in values[list(_COORDINATES)].dropna().itertuples():
            table.at[index, "geo"] = json.dumps({"type": "Point", "coordinates": point})


def _set_lengths(lines: pd.DataFrame, length_km: pd.Series) -> None:
    """Each line keeps its impedance: a case in per unit has that, and no length."""
    per_km = [column for column in LINE_COLUMNS if column.endswith("_per_km")]
    ratio = lines["length_km"][length_km.index] / length_km
    lines.loc[length_km.index, per_km] = lines.loc[length_km.index, per_km].mul(ratio, axis=0)
    lines.loc[length_km.index, "length_km"] = length_km


def _set_prices(net: pp.pandapowerNet, name: str, per_mwh: pd.Series) -> None:
    if name not in (*_TABLES["unit"], "load", "storage"):
        raise InputError(f"a {name} has no {_PRICE}")
    for costs in ("poly_cost", "pwl_cost"):
        net[costs] = net[costs][(net[costs]["et"] != name) | ~net[costs]["element"].isin(per_mwh.index)].copy()
    pp.create_poly_costs(net, per_mwh.index, name, cp1_eur_per_mw=per_mwh.to_numpy(float))
