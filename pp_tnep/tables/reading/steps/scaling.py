"""What stages, scenarios and profiles make of the net's loads and generators."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandapower as pp
import pandas as pd

from ....model.problem.grid import Floats, Mask
from ....options import SCALES, ElementValues, Stage
from ...columns import flags, numbers
from .timetable import Timetable, factors_by_element

_LIMITS = ("min_p_mw", "max_p_mw")
_Q_LIMITS = ("min_q_mvar", "max_q_mvar")
PHASES_MW = ("p_a_mw", "p_b_mw", "p_c_mw")
_PHASES = (*PHASES_MW, "q_a_mvar", "q_b_mvar", "q_c_mvar")
_SCALED_COLUMNS = {
    "load": ("p_mw", "q_mvar", *_LIMITS),
    "asymmetric_load": _PHASES,
    "motor": ("scaling",),
    "gen": ("p_mw", *_LIMITS, *_Q_LIMITS),
    "sgen": ("p_mw", "q_mvar", *_LIMITS, *_Q_LIMITS),
    "asymmetric_sgen": _PHASES,
    "ext_grid": (*_LIMITS, *_Q_LIMITS),
}
_SCHEDULED_COLUMNS = {"storage": ("p_mw", *_LIMITS), "dcline": ("p_mw",)}
_SCALE_OF = {
    **dict.fromkeys(("load", "asymmetric_load", "motor"), "load_scale"),
    **dict.fromkeys(("gen", "ext_grid"), "gen_scale"),
    **dict.fromkeys(("sgen", "asymmetric_sgen"), "sgen_scale"),
}


class Pattern:
    """The net's cells in one stage, for each row of a timetable."""

    def __init__(self, net: pp.pandapowerNet, stage: Stage, timetable: Timetable) -> None:
        self._net, self._stage, self._scenarios, self._series = net, stage, timetable.table, timetable.series
        self._factors: dict[str, Floats] = {}
        self._set_points: dict[str, Floats] = {}

    def __len__(self) -> int:
        return len(self._scenarios)

    def cells(self) -> Iterator[tuple[str, str, Floats]]:
        """The table, the column and the values in the first row, of all that may differ from the net's."""
        scheduled = {name: columns for name, columns in _SCHEDULED_COLUMNS.items() if f"{name}_mw" in self._series}
        for element, columns in (_SCALED_COLUMNS | scheduled).items():
            for column in columns if len(self._net[element]) else ():
                yield element, column, self.values(element, column)[0]

    def has_profile(self, element: str) -> Mask:
        return self._named(element, f"{element}_mw") | self._named(element, f"{element}_scale")

    def values(self, element: str, column: str) -> Floats:
        """Steps x rows of the table; NaN where the net has no value."""
        table = self._net[element]
        is_scaled = len(table) > 0 and column in _SCALED_COLUMNS.get(element, ())
        with np.errstate(invalid="ignore", divide="ignore"):  # 0 times an infinite limit is a missing one
            values = self._in_stage(element, column) if is_scaled else numbers(table, column)
            # A stage adds plant, whereas a scenario only says how much active power is at hand.
            if is_scaled and column not in _Q_LIMITS and not self._series:
                values = values * self._factor(element)
            elif len(table) and (is_scaled or column in _SCHEDULED_COLUMNS.get(element, ())):
                values = self._in_steps(element, column, values)
        return np.broadcast_to(values, (len(self), len(table)))

    def _in_steps(self, element: str, column: str, staged: Floats) -> Floats:
        if column in _Q_LIMITS or element == "ext_grid" or not self._series:
            return staged
        if element not in ("load", "sgen", "gen", *_SCHEDULED_COLUMNS):
            whole = self._series.get(_SCALE_OF[element])
            return staged * whole.values if whole and whole.labels is None else staged
        if column == "p_mw":
            return self._set_point(element)
        if column == "min_p_mw" and (name := f"{element}_min_mw") in self._series:
            lowest = self._laid_over(element, name, np.nan) * self._growth(element, "max_p_mw")
            staged = np.where(np.isnan(lowest), staged, lowest)
        if element == "gen":
            highest = self._laid_over("gen", "gen_max_mw", np.nan) * self._growth("gen", "max_p_mw")
            return np.where(np.isnan(highest), staged, highest if column == "max_p_mw" else np.minimum(staged, highest))
        table, given = self._net[element], self._named(element, f"{element}_mw")
        if column in _LIMITS and element != "load":
            value = self._set_point(element) * numbers(table, "scaling", 1)
            if element == "storage":
                return np.where(given, value, staged)
            highest = self._in_stage("sgen", "max_p_mw")
            if (own := flags(table, "controllable", False) & np.isfinite(highest) & ~given).any():
                value = np.where(own, highest * self._laid_over("sgen", "sgen_scale", 1.0), value)
            limit = value if column == "max_p_mw" else np.minimum(np.nan_to_num(staged), value)
            return np.where(self.has_profile("sgen"), limit, staged)
        # Reactive power and a load's limits keep their proportion to the active power.
        factor, p_mw = self._laid_over(element, f"{element}_scale", 1.0), self._in_stage(element, "p_mw")
        values = staged * np.where(given & (p_mw != 0), self._set_point(element) / p_mw, factor)
        if column == "q_mvar" and (named := self._named(element, f"{element}_mvar")).any():
            q_mvar = self._laid_over(element, f"{element}_mvar", np.nan) * self._growth(element, "p_mw") * factor
            return np.where(named, q_mvar, values)
        return values

    def _set_point(self, element: str) -> Floats:
        if element not in self._set_points:
            is_staged, name = element in _SCALED_COLUMNS, f"{element}_mw"
            p_mw = self._in_stage(element, "p_mw") if is_staged else numbers(self._net[element], "p_mw")
            growth = np.where(self._named(element, name), self._growth(element, "p_mw") if is_staged else 1.0, 1.0)
            p_mw = self._laid_over(element, name, p_mw)
            if f"{element}_scale" in self._series or (growth != 1).any():
                p_mw = p_mw * growth * self._laid_over(element, f"{element}_scale", 1.0)
            self._set_points[element] = p_mw
        return self._set_points[element]

    def _growth(self, element: str, column: str) -> Floats:
        """What the stage multiplies a profile by: its value for the element over the net's, or else its scale."""
        ratio = self._in_stage(element, column) / numbers(self._net[element], column)
        return np.where(np.isfinite(ratio), ratio, self._scale(element))

    def _named(self, element: str, name: str) -> Mask:
        index, series = self._net[element].index, self._series.get(name)
        if series is None or series.labels is None:
            return np.full(len(index), series is not None)
        return np.isin(index.to_numpy(), series.labels)

    def _laid_over(self, element: str, name: str, otherwise: float | Floats) -> Floats:
        index, series = self._net[element].index, self._series.get(name)
        if series is None:
            return np.broadcast_to(otherwise, len(index))
        if series.labels is None or np.array_equal(series.labels, index):
            return series.values
        values = np.array(np.broadcast_to(otherwise, (len(self), len(index))), float)
        positions = index.get_indexer(series.labels)
        values[:, positions[positions >= 0]] = series.values[:, positions >= 0]
        return values

    def _scale(self, element: str) -> float | Floats:
        scale = getattr(self._stage, _SCALE_OF[element])
        if not hasattr(scale, "items"):
            return self._stage.gen_scale if scale is None else scale
        return np.nan_to_num(_aligned(scale, self._net.sgen), nan=1.0) if element == "sgen" else 1.0

    def _in_stage(self, element: str, column: str) -> Floats:
        stage, table = self._stage, self._net[element]
        base = numbers(table, column)
        values = base * self._scale(element)
        own = {"load": stage.load_mw, "gen": stage.gen_mw, "sgen": stage.sgen_mw}.get(element)
        if own is not None and column not in _Q_LIMITS:
            p_mw, base_p_mw = _aligned(own, table), numbers(table, "p_mw")
            if column == "p_mw":
                values = np.where(np.isnan(p_mw), values, p_mw)
            elif element != "gen":
                in_proportion = np.divide(base * p_mw, base_p_mw, out=values.copy(), where=base_p_mw != 0)
                values = np.where(np.isnan(p_mw), values, in_proportion)
        highest = {"gen": stage.gen_max_mw, "sgen": stage.sgen_mw}.get(element)
        if highest is not None and column in ("p_mw", *_LIMITS):
            max_p_mw = _aligned(highest, table)
            capped = max_p_mw if column == "max_p_mw" else np.minimum(values, max_p_mw)
            values = np.where(np.isnan(max_p_mw), values, capped)
        return values

    def _factor(self, element: str) -> Floats:
        if element not in self._factors:
            scale, index = _SCALE_OF[element], self._net[element].index
            factor = numbers(self._scenarios, scale)[:, None]
            labels, by_element = factors_by_element(self._scenarios, scale)
            if SCALES[scale] == element and len(labels):
                factor = np.repeat(factor, len(index), axis=1)
                factor[:, index.get_indexer(labels)] *= np.nan_to_num(by_element, nan=1.0)
            self._factors[element] = factor
        return self._factors[element]


def _aligned(values: ElementValues, table: pd.DataFrame) -> Floats:
    return pd.Series(dict(values.items()), dtype=float).reindex(table.index).to_numpy()
