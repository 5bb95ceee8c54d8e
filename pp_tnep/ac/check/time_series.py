"""The intact grid of one stage in every time step, by the package's own power flow."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ...model.problem.grid import Floats, Ints, Mask
from ...model.problem.timeline import split
from ...model.workers import shared_out
from ...options import Element
from ...search.allowance import Allowance
from ...tables.columns import numbers
from ...tables.writing.result import SET_POINT_COLUMNS
from ...tables.writing.stage_net import LENT_COLUMNS
from ..equations.batch import PowerFlows
from ..equations.network import AcSteps
from ..net.power_flow import AcVerdict
from ..net.set_points import SetPoint
from .adjustment import Adjusted, Group, adjust, verdicts_on
from .lack import Collapse, Lack, collapse_of
from .step_arrays import StepArrays
from .violations import Violations

_WORTH_WORKERS = 1e6  # nodes x steps
_LARGEST_GROUP, _GROUP_CELLS = 300, 500_000  # steps, and nodes x steps: they are solved in one batch
_UNCHANGED = 1e-9


@dataclass(eq=False)
class Year:
    """The arrays go by step.

    Attributes:
        values: of the series' `controls`; NaN in a step that has not been run.
        lenders: the step that each took its voltage set points, taps and shunt steps from; -1 for the net's.
        is_adjusted: whether it failed at the set points that it was given.
    """

    values: Floats
    lenders: Ints
    is_adjusted: Mask
    verdicts: dict[int, AcVerdict] = field(default_factory=dict)
    lacks: dict[int, list[Lack]] = field(default_factory=dict)

    @property
    def was_run(self) -> Mask:
        return np.asarray(~np.isnan(self.values).all(axis=1))

    @property
    def failing(self) -> Ints:
        return np.array([step for step, verdict in self.verdicts.items() if not verdict.ok], int)


def _in_batch(task: tuple[Violations, AcSteps]) -> Adjusted:
    violations, steps = task
    network, points, verdicts = violations.network, steps.points.copy(), []
    for flows in PowerFlows(network, network.circuits).intact(steps.points, steps.load_pu):
        verdicts += verdicts_on(violations, steps, flows)
        points[flows.states, network.va] = np.nan_to_num(flows.point[:, network.va])
    return Adjusted(points, verdicts, {}, np.full(len(points), -1))


class TimeSeries:
    """It runs the steps of a `Year`, and finds and tabulates their set points."""

    def __init__(self, arrays: StepArrays, workers: int) -> None:
        self.arrays, self._workers = arrays, workers
        self._net, self._network, self._violations = arrays.net, arrays.network, arrays.violations
        self._stage, self.controls = arrays.stage, arrays.controls
        self._is_lent = np.array([cell[2] in LENT_COLUMNS for cell in self.controls.cells], bool)

    def blank(self) -> Year:
        count = len(self.arrays.conditions)
        return Year(np.full((count, len(self.controls.cells)), np.nan), np.full(count, -1), np.zeros(count, bool))

    def stored(self, result: pp.pandapowerNet) -> Year:
        """The set points that a result has for its steps, with those that they borrow."""
        year, table = self.blank(), result.res_tnep_set_point
        table = table[table["stage"] == self._stage]
        cell = self.controls.numbers(zip(table["element"], table["index"].tolist(), table["column"], strict=True))
        step, value, cell = (
            table["scenario"].to_numpy()[cell >= 0],
            table["value"].to_numpy()[cell >= 0],
            cell[cell >= 0],
        )
        year.values[step[step >= 0], cell[step >= 0]] = value[step >= 0]
        year.lenders[step[step >= 0]] = step[step >= 0]
        if "set_points_of" in (states := result.get("res_tnep_ac_state", ())):
            states = states[states["stage"] == self._stage]
            year.lenders[states["scenario"].to_numpy()] = states["set_points_of"].to_numpy()
        borrows = np.isnan(year.values) & self._is_lent & (year.lenders >= 0)[:, None]
        np.copyto(year.values, year.values[year.lenders], where=borrows)
        for_all = np.full(len(self._is_lent), np.nan)
        for_all[cell[step < 0]] = value[step < 0]
        np.copyto(year.values, for_all, where=np.isnan(year.values))
        return year

    def set_points(self, year: Year, step: int) -> list[SetPoint]:
        return [
            SetPoint(*cell, value) for cell, value in zip(self.controls.cells, year.values[step].tolist(), strict=True)
        ]

    def run(self, year: Year, steps: Ints) -> None:
        """These steps at the `values` that they have, and else at their DC dispatch and the net's set points."""
        parts = split(steps) if len(steps) else []
        tasks = lambda: ((self._violations, self.arrays.at(part, year.values[part])) for part in parts)  # noqa: E731
        for part, found in zip(parts, shared_out(_in_batch, tasks, self._workers_for(steps)), strict=True):
            self._take_in(year, part, found)

    def adjust(self, year: Year, steps: Ints, seconds: float = math.inf) -> None:
        """Find set points for these steps. Those that have some of their own go on from them."""
        groups, allowance, buses = self._groups(steps), Allowance(seconds), self._net.bus.index.to_numpy()
        is_known = year.lenders >= 0

        def tasks() -> Iterator[Group]:
            for group in groups:
                yield Group(
                    self._violations, self.arrays.at(group, year.values[group]), is_known[group], buses, allowance
                )

        for group, found in zip(groups, shared_out(adjust, tasks, self._workers_for(steps)), strict=True):
            self._take_in(year, group, found)
            year.lenders[group] = np.where(found.lenders >= 0, group[found.lenders], year.lenders[group])
            year.is_adjusted[group] = True

    def collapse(self, year: Year, step: int) -> Collapse:
        steps = self.arrays.at(np.array([step]), year.values[[step]])
        return collapse_of(steps.network(self._network, 0), steps.points[0], self._net.bus.index.to_numpy())

    def _workers_for(self, steps: Ints) -> int:
        return self._workers if len(steps) * len(self._network.nodes) > _WORTH_WORKERS else 1

    def _take_in(self, year: Year, steps: Ints, found: Adjusted) -> None:
        year.values[steps] = self.arrays.values(found.points)
        year.verdicts |= zip(steps.tolist(), found.verdicts, strict=True)
        year.lacks = {step: lacks for step, lacks in year.lacks.items() if not year.verdicts[step].ok}
        year.lacks |= {int(steps[k]): lacks for k, lacks in found.lacks.items()}

    def changes(self, year: Year, steps: Ints, before: Floats | None = None) -> pd.DataFrame:
        """As `res_tnep_set_point`: where each step differs from its lender, and from its DC dispatch or else the
        values that it had `before`. A lender has all that it lends.
        """
        cells, parts = pd.DataFrame(self.controls.cells, columns=["element", "index", "column"]), []
        is_lent = self._is_lent
        for part in split(steps) if len(steps) else ():
            values, lenders = year.values[part], year.lenders[part]
            given = self.arrays.values(self.arrays.at(part).points) if before is None else before[part]
            given = np.where(is_lent & (lenders >= 0)[:, None], year.values[lenders], given)
            differs = (np.abs(values - given) > _UNCHANGED) | (is_lent & np.isin(part, year.lenders)[:, None])
            row, cell = np.nonzero(differs)
            parts.append(cells.iloc[cell].assign(stage=self._stage, scenario=part[row], value=values[row, cell]))
        table = pd.concat(parts, ignore_index=True) if parts else cells.iloc[:0].assign(stage=0, scenario=0, value=0.0)
        return table[list(SET_POINT_COLUMNS)].astype(SET_POINT_COLUMNS)

    @cached_property
    def _stable_names(self) -> list[tuple[Any, ...]]:
        """Of the `controls`, as another plan knows them: what a plan builds goes by its candidate."""
        net, origin = self._net, dict[Element, list[Any]]()
        for element in {cell[0] for cell in self.controls.cells}:
            table, column = net[element], "tnep_shunt_candidate" if element == "shunt" else "tnep_candidate"
            new = pd.Series(numbers(table, column), table.index)[numbers(table, "tnep_stage") >= 0]
            origin |= {
                (element, row): pair for row, *pair in zip(new.index, new, new.groupby(new).cumcount(), strict=True)
            }
        return [(element, *origin.get((element, row), [row]), column) for element, row, column in self.controls.cells]

    def carried_over(self, year: Year, earlier: TimeSeries, same_dispatch: bool) -> Year:
        """From the series of another plan. A new shunt starts switched off.

        At the same dispatch, a step that held keeps its verdict if it still has all the shunts that it used.
        """
        position, found = {name: k for k, name in enumerate(earlier._stable_names)}, self.blank()
        source = np.array([position.get(name, -1) for name in self._stable_names], int)
        found.lenders, found.values = year.lenders.copy(), np.where(source >= 0, year.values[:, source], np.nan)
        was_run, is_shunt = year.was_run, self._is_shunt
        most = [self._net.shunt.at[row, "max_step"] for element, row, _ in self.controls.cells if element == "shunt"]
        wanted = np.nan_to_num(found.values[:, is_shunt])
        found.values[:, is_shunt] = np.where(was_run[:, None], np.minimum(wanted, most), np.nan)
        if same_dispatch:
            has_all = found.values[:, is_shunt].sum(axis=1) == year.values[:, earlier._is_shunt].sum(axis=1)
            found.verdicts = {step: each for step, each in year.verdicts.items() if each.ok and has_all[step]}
        else:
            self._follow_dispatch(found, earlier, source)
        return found

    def _follow_dispatch(self, year: Year, earlier: TimeSeries, source: Ints) -> None:
        """Each unit keeps its move away from the DC dispatch, rather than its output, and a store its new schedule."""
        is_power = np.array([column.endswith("p_mw") for _, _, column in self.controls.cells], bool)
        for part in split(steps) if len(steps := np.flatnonzero(year.was_run)) else ():
            old, new = (each.arrays.values(each.arrays.at(part).points) for each in (earlier, self))
            moved = self.arrays.at(part, year.values[part] + np.where(is_power, new - old[:, source], 0.0))
            p_pu = moved.points[:, self._network.p]
            np.clip(p_pu, *moved.range_pu, out=p_pu)
            year.values[part] = np.where(is_power, self.arrays.values(moved.points), year.values[part])

    @cached_property
    def _is_shunt(self) -> Mask:
        return np.array([element == "shunt" for element, _, _ in self.controls.cells], bool)

    def _groups(self, steps: Ints) -> list[Ints]:
        """Of like steps, each headed by its most typical one and else in the order of time."""
        if not len(steps):
            return []
        network, traits = self._network, []
        for part in split(steps):
            given = self.arrays.at(part)
            drawn = given.load_pu.sum(axis=1)
            nodes = network.terminals.node[: len(network.units.asset)]
            injected = given.points[:, network.p] * network.terminals.gain[0, : len(nodes)]
            np.subtract.at(drawn.real.T, nodes, injected.T)
            # Voltages follow the whole grid's demand more than any one bus's.
            total = given.load_pu.sum(axis=(1, 2))[:, None].view(float) / np.sqrt(drawn.shape[1])
            traits.append(np.c_[drawn.real, drawn.imag, total].astype(np.float32))
        size = int(np.clip(_GROUP_CELLS // len(network.nodes), 16, _LARGEST_GROUP))
        return [steps[group] for group in _halved(np.vstack(traits), np.arange(len(steps)), size)]


def _halved(traits: Floats, rows: Ints, size: int) -> list[Ints]:
    """Across the direction in which they differ most, until no part has more than `size`."""
    centred = traits[rows] - traits[rows].mean(axis=0)
    distance = np.square(centred).sum(axis=1)
    if len(rows) <= size:
        return [np.r_[rows[distance.argmin()], np.delete(rows, distance.argmin())]]
    direction = centred[distance.argmax()]
    for _ in range(3):
        direction = centred.T @ (centred @ direction)
        direction /= max(np.abs(direction).max(), 1e-30)
    halves = np.array_split(rows[np.argsort(centred @ direction, kind="stable")], 2)
    return [part for half in halves for part in _halved(traits, np.sort(half), size)]
