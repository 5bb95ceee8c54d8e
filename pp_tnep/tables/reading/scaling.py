"""What stages and scenarios make of the net's loads and generators."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ...model.problem.grid import Floats, Ints
from ...options import SCALES, ElementValues, Scenario, Stage
from ..columns import numbers

_LIMITS = ("min_p_mw", "max_p_mw")
_Q_LIMITS = ("min_q_mvar", "max_q_mvar")
SCALED_COLUMNS = {
    "load": ("p_mw", "q_mvar", *_LIMITS),
    "motor": ("scaling",),
    "gen": ("p_mw", *_LIMITS, *_Q_LIMITS),
    "sgen": ("p_mw", "q_mvar", *_LIMITS, *_Q_LIMITS),
    "ext_grid": (*_LIMITS, *_Q_LIMITS),
}
_SCALE_OF = {"load": "load_scale", "motor": "load_scale", "gen": "gen_scale", "ext_grid": "gen_scale"}


def scenario_table(scenarios: Sequence[Scenario]) -> pd.DataFrame:
    """A row for each scenario. A factor for one element has a column such as "load_scale 7", NaN if not given."""
    table = pd.DataFrame({"name": [s.name for s in scenarios], "hours": [float(s.hours) for s in scenarios]})
    by_element = []
    for scale in SCALES:
        given = [_scale(scenario, scale) for scenario in scenarios]
        table[scale] = [float(value) if isinstance(value, Real) else 1.0 for value in given]
        if not all(isinstance(value, Real) for value in given):
            factors = pd.DataFrame([{} if isinstance(value, Real) else dict(value.items()) for value in given])
            by_element.append(factors.astype(float).rename(columns=lambda index, s=scale: f"{s} {int(index)}"))
    return pd.concat([table, *by_element], axis=1)


def scenarios_in(table: pd.DataFrame) -> list[Scenario]:
    """The reverse of `scenario_table`."""
    scales = {}
    for scale in SCALES:
        index, factors = _by_element(table, scale)
        given = ~np.isnan(factors)
        scales[scale] = [
            dict(zip(index[mask].tolist(), row[mask].tolist(), strict=True)) if mask.any() else uniform
            for row, mask, uniform in zip(factors, given, table[scale].tolist(), strict=True)
        ]
    return [
        Scenario(name, hours, load, gen, sgen_scale=sgen)
        for name, hours, load, gen, sgen in zip(table["name"], table["hours"], *scales.values(), strict=True)
    ]


def _scale(scenario: Scenario, scale: str) -> Any:
    value = getattr(scenario, scale)
    if value is None:
        return scenario.gen_scale if isinstance(scenario.gen_scale, Real) else 1.0
    return value


def _by_element(table: pd.DataFrame, scale: str) -> tuple[Ints, Floats]:
    columns = [column for column in table if column.startswith(f"{scale} ")]
    return np.array([int(column.split()[1]) for column in columns], dtype=np.int64), table[columns].to_numpy(float)


class Pattern:
    """The net's cells in one stage, for each row of a `scenario_table`."""

    def __init__(self, net: pp.pandapowerNet, stage: Stage, scenarios: pd.DataFrame) -> None:
        self._net, self._stage, self._scenarios = net, stage, scenarios
        self._factors: dict[str, Floats] = {}

    def values(self, element: str, column: str) -> Floats:
        """Scenarios x rows of the table; NaN where the net has no value."""
        table = self._net[element]
        shape = (len(self._scenarios), len(table))
        if not len(table) or column not in SCALED_COLUMNS.get(element, ()):
            return np.broadcast_to(numbers(table, column), shape)
        with np.errstate(invalid="ignore"):  # 0 times an infinite limit is a missing one
            values = self._in_stage(element, column)
            # A stage adds plant, whereas a scenario only says how much active power is at hand.
            return np.broadcast_to(values if column in _Q_LIMITS else values * self._factor(element), shape)

    def _in_stage(self, element: str, column: str) -> Floats:
        stage, table = self._stage, self._net[element]
        scale = stage.load_scale if element in ("load", "motor") else stage.gen_scale
        base = numbers(table, column)
        values = base * scale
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
            scale, index = _SCALE_OF.get(element, "sgen_scale"), self._net[element].index
            factor = numbers(self._scenarios, scale)[:, None]
            labels, by_element = _by_element(self._scenarios, scale)
            if SCALES[scale] == element and len(labels):
                factor = np.repeat(factor, len(index), axis=1)
                factor[:, index.get_indexer(labels)] *= np.nan_to_num(by_element, nan=1.0)
            self._factors[element] = factor
        return self._factors[element]


def _aligned(values: ElementValues, table: pd.DataFrame) -> Floats:
    return pd.Series(dict(values.items()), dtype=float).reindex(table.index).to_numpy()
