"""The scenarios or time steps of a stage, as arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ....model.problem.grid import Floats, Ints
from ....options import FACTORS, SCALES, Profiles, Scenario
from ...columns import numbers
from .runs import Runs, find_runs

EVERY_ELEMENT = "all"


class Series(NamedTuple):
    labels: Ints | None  # element indices; None for one column that applies to the whole table
    values: Floats  # steps x labels

    def frame(self) -> pd.DataFrame:
        """With text for labels, which every file format keeps."""
        columns = [EVERY_ELEMENT] if self.labels is None else self.labels.astype(str).tolist()
        return pd.DataFrame(self.values, columns=columns, copy=False)

    @staticmethod
    def of(frame: pd.DataFrame) -> Series:
        labels = None if list(frame.columns) == [EVERY_ELEMENT] else np.array(list(map(int, frame.columns)), np.int64)
        return Series(labels, frame.to_numpy(float))


@dataclass(frozen=True, eq=False)
class Timetable:
    """`table` has a row for each step, as `scenario_table`. `series` are the tables of `Profiles`, by name."""

    table: pd.DataFrame
    series: dict[str, Series] = field(default_factory=dict)

    @staticmethod
    def of_steps(names: Any, hours: Any, series: dict[str, Series]) -> Timetable:
        table = pd.DataFrame({"name": np.asarray(names, object), "hours": np.asarray(hours, float)})
        return Timetable(table.assign(**dict.fromkeys(SCALES, 1.0)), series)

    def __len__(self) -> int:
        return len(self.table)

    def rows(self, which: Any) -> Timetable:
        series = {name: Series(labels, values[which]) for name, (labels, values) in self.series.items()}
        return Timetable(self.table.iloc[which], series)

    @cached_property
    def runs(self) -> Runs:
        return find_runs(self.table["name"].to_numpy(), numbers(self.table, "hours"))

    def profiles(self) -> Profiles:
        index = pd.Index(self.table["name"].to_numpy())
        tables: dict[str, Any] = {
            name: pd.Series(values[:, 0], index) if labels is None else pd.DataFrame(values, index, labels, copy=False)
            for name, (labels, values) in self.series.items()
        }
        return Profiles(**tables, hours=pd.Series(numbers(self.table, "hours"), index))


def scenario_table(scenarios: Sequence[Scenario]) -> pd.DataFrame:
    """A row for each scenario. A factor for one element has a column such as "load_scale 7", NaN if not given."""
    table = pd.DataFrame({"name": [s.name for s in scenarios], "hours": [float(s.hours) for s in scenarios]})
    by_element = []
    for scale in FACTORS:
        given = [_scale(scenario, scale) for scenario in scenarios]
        if scale not in SCALES and all(isinstance(value, Real) and value == 1 for value in given):
            continue
        table[scale] = [float(value) if isinstance(value, Real) else 1.0 for value in given]
        if not all(isinstance(value, Real) for value in given):
            factors = pd.DataFrame([{} if isinstance(value, Real) else dict(value.items()) for value in given])
            by_element.append(factors.astype(float).rename(columns=lambda index, s=scale: f"{s} {int(index)}"))
    return pd.concat([table, *by_element], axis=1)


def scenarios_in(table: pd.DataFrame) -> list[Scenario]:
    """The reverse of `scenario_table`."""
    scales: dict[str, list[Any]] = {}
    for scale in (scale for scale in FACTORS if scale in table):
        index, factors = factors_by_element(table, scale)
        given = ~np.isnan(factors)
        scales[scale] = [
            dict(zip(index[mask].tolist(), row[mask].tolist(), strict=True)) if mask.any() else uniform
            for row, mask, uniform in zip(factors, given, table[scale].tolist(), strict=True)
        ]
    return [
        Scenario(name, hours, **{scale: values[row] for scale, values in scales.items()})
        for row, (name, hours) in enumerate(zip(table["name"], table["hours"], strict=True))
    ]


def _scale(scenario: Scenario, scale: str) -> Any:
    value = getattr(scenario, scale)
    if value is None:
        return scenario.gen_scale if isinstance(scenario.gen_scale, Real) else 1.0
    return value


def factors_by_element(table: pd.DataFrame, scale: str) -> tuple[Ints, Floats]:
    columns = [column for column in table if column.startswith(f"{scale} ")]
    return np.array([int(column.split()[1]) for column in columns], dtype=np.int64), table[columns].to_numpy(float)
