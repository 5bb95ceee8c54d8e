"""The intact grid of one stage in every time step, by the package's own power flow."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
import scipy.sparse as sp

from ...model.problem.grid import BASE_MVA, Floats, Ints, Mask
from ...model.problem.timeline import split
from ...model.workers import shared_out
from ...options import Element
from ...search.allowance import Allowance
from ...tables.columns import flags, numbers
from ...tables.editing import copy_net
from ...tables.reading.formulation import Formulation
from ...tables.reading.grid.transformers import tap_positions
from ...tables.reading.projects.candidates import TABLE as CANDIDATES
from ...tables.reading.ratings import changes_ratings, row_factors
from ...tables.reading.steps.scaling import Pattern
from ...tables.writing.result import SET_POINT_COLUMNS
from ...tables.writing.schedule import PlannedDispatch
from ...tables.writing.stage_net import LENT_COLUMNS
from ..equations.balance import AcState
from ..equations.batch import PowerFlows
from ..equations.network import AcSteps, Complexes
from ..net.limits import has_role
from ..net.outages import rows_of
from ..net.power_flow import AcVerdict
from ..net.reading import read_network
from ..net.set_points import Controls, SetPoint
from .adjustment import Adjusted, Group, adjust, verdicts_on
from .contingency import Rules
from .lack import Collapse, Lack, collapse_of
from .violations import Violations

_SIGNS = {"load": 1, "sgen": -1, "storage": 1, "motor": 1, "asymmetric_load": 1, "asymmetric_sgen": -1}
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
    """`net` has the stage's circuits, which are `built`, and holds the loads of step `held`."""

    def __init__(
        self,
        formulation: Formulation,
        stage: int,
        dispatch: PlannedDispatch,
        net: pp.pandapowerNet,
        held: int,
        rules: Rules,
    ) -> None:
        self._formulation, self._stage, self._workers = formulation, stage, rules.workers
        self._net = net = copy_net(net)
        for element, role in (("sgen", "shed"), ("load", "spill")):  # those belong to the one step
            net[element] = net[element][~has_role(net[element], role)]
        dc_units = [
            rows_of(net, unit) for unit in formulation.units[["element", "index"]].itertuples(index=False, name=None)
        ]
        self._network = network = read_network(net, rules.options, rules.redispatch, also=[*chain(*dc_units)])
        self._state, self.controls = AcState(network, network.circuits), Controls(net, network)
        self._is_lent = np.array([cell[2] in LENT_COLUMNS for cell in self.controls.cells], bool)
        self._violations = Violations(net, network, rules.options)
        self._unit_of = {element: unit for unit, element in enumerate(network.units.elements)}
        pairs = [
            (k, self._unit_of[row], len(rows))
            for k, rows in enumerate(dc_units)
            for row in rows
            if row in self._unit_of
        ]
        self._dc_unit, self._ac_unit, count = np.array(pairs, int).reshape(-1, 3).T
        is_plant = (formulation.units["element"] == CANDIDATES).to_numpy()
        self._is_new, self._plant = is_plant[self._dc_unit], np.cumsum(is_plant)[self._dc_unit] - 1
        self._unit_factor = network.terminals.gain[0, self._ac_unit] * BASE_MVA / network.base_mva / count
        self._planned = dispatch
        self._conditions = formulation.study.timeline.in_stage(stage)
        self._held = held
        self._held_pu = self._drawn_pu(self._pattern(np.array([held])))

    def blank(self) -> Year:
        count = len(self._conditions)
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
        tasks = lambda: ((self._violations, self._steps(part, year.values[part])) for part in parts)  # noqa: E731
        for part, found in zip(parts, shared_out(_in_batch, tasks, self._workers_for(steps)), strict=True):
            self._take_in(year, part, found)

    def adjust(self, year: Year, steps: Ints, seconds: float = math.inf) -> None:
        """Find set points for these steps. Those that have some of their own go on from them."""
        groups, allowance, buses = self._groups(steps), Allowance(seconds), self._net.bus.index.to_numpy()
        is_known = year.lenders >= 0

        def tasks() -> Iterator[Group]:
            for group in groups:
                yield Group(self._violations, self._steps(group, year.values[group]), is_known[group], buses, allowance)

        for group, found in zip(groups, shared_out(adjust, tasks, self._workers_for(steps)), strict=True):
            self._take_in(year, group, found)
            year.lenders[group] = np.where(found.lenders >= 0, group[found.lenders], year.lenders[group])
            year.is_adjusted[group] = True

    def collapse(self, year: Year, step: int) -> Collapse:
        steps = self._steps(np.array([step]), year.values[[step]])
        return collapse_of(steps.network(self._network, 0), steps.points[0], self._net.bus.index.to_numpy())

    def _workers_for(self, steps: Ints) -> int:
        return self._workers if len(steps) * len(self._network.nodes) > _WORTH_WORKERS else 1

    def _take_in(self, year: Year, steps: Ints, found: Adjusted) -> None:
        year.values[steps] = self.controls.values(found.points, self._state)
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
            given = self.controls.values(self._steps(part).points, self._state) if before is None else before[part]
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

    def carried_over(self, year: Year, earlier: TimeSeries) -> Year:
        """From the series of another plan. A new shunt starts switched off, and stores take their new schedule."""
        position, found = {name: k for k, name in enumerate(earlier._stable_names)}, self.blank()
        found.lenders = year.lenders.copy()
        for k, (name, (element, row, column)) in enumerate(zip(self._stable_names, self.controls.cells, strict=True)):
            if name in position and (element, column) != ("storage", "p_mw"):
                found.values[:, k] = year.values[:, position[name]]
            if element == "shunt":
                steps = np.where(year.was_run, np.nan_to_num(found.values[:, k]), np.nan)
                found.values[:, k] = np.minimum(steps, self._net.shunt.at[row, f"max_{column}"])
        return found

    def share_dispatch(self, other: TimeSeries) -> None:
        """Where both have the same one, so that it is worked out once."""
        self._outputs_pu = other._outputs_pu

    @cached_property
    def _outputs_pu(self) -> list[Floats]:
        parts = [self._planned.outputs_pu(part) for part in split(self._conditions)]
        return [np.concatenate(same) for same in zip(*parts, strict=True)]

    @cached_property
    def _shifters(self) -> dict[Element, int]:
        """By row, its column among the DC model's."""
        table = self._formulation.branches.iloc[self._formulation.study.corridors.shifter_branch]
        names = zip(table["element"], table["index"].tolist(), strict=True)
        return {row: column for column, name in enumerate(names) for row in rows_of(self._net, name)}

    def _groups(self, steps: Ints) -> list[Ints]:
        """Of like steps, each headed by its most typical one and else in the order of time."""
        if not len(steps):
            return []
        network, traits = self._network, []
        for part in split(steps):
            given = self._steps(part)
            drawn = given.load_pu.sum(axis=1)
            nodes = network.terminals.node[: len(network.units.asset)]
            injected = given.points[:, network.p] * network.terminals.gain[0, : len(nodes)]
            np.subtract.at(drawn.real.T, nodes, injected.T)
            # Voltages follow the whole grid's demand more than any one bus's.
            total = given.load_pu.sum(axis=(1, 2))[:, None].view(float) / np.sqrt(drawn.shape[1])
            traits.append(np.c_[drawn.real, drawn.imag, total].astype(np.float32))
        size = int(np.clip(_GROUP_CELLS // len(network.nodes), 16, _LARGEST_GROUP))
        return [steps[group] for group in _halved(np.vstack(traits), np.arange(len(steps)), size)]

    def dispatch_mw(self, step: int) -> Floats:
        """Per unit of the DC model, into its bus."""
        return np.asarray(self._outputs_pu[0][step] * BASE_MVA)

    def _pattern(self, steps: Ints) -> Pattern:
        formulation, stage = self._formulation, self._stage
        return Pattern(
            formulation.net, formulation.options.all_stages[stage], formulation.timetables[stage].rows(steps)
        )

    def _steps(self, steps: Ints, values: Floats | None = None) -> AcSteps:
        """`values` are those of the `controls`, where they are not NaN."""
        network, pattern, given = self._network, self._pattern(steps), self._formulation.net
        points = np.tile(network.scheduled_point(), (len(steps), 1))
        p_range = np.repeat(network.units.slack_range_pu[:, None], len(steps), axis=1)
        for element in ("gen", "sgen", "storage", "load"):
            rows, units = self._unit_rows(element)
            if not len(rows):
                continue
            if element == "gen":
                for side, column in enumerate(("min_p_mw", "max_p_mw")):
                    limit = pattern.values(element, column)[:, rows] / network.base_mva
                    p_range[side][:, units] = np.where(np.isnan(limit), (-np.inf, np.inf)[side], limit)
            else:
                power = _power_mva(given, pattern, element)[:, rows] / network.base_mva
                points[:, network.p.start + units] = power.real
                points[:, network.q.start + units] = power.imag * network.terminals.gain[0, units]
        self._dispatch(steps, points)
        ranges = self._ranges(steps, points[:, network.p], p_range)
        if values is not None:
            rows, cells = np.nonzero(~np.isnan(values))
            self.controls.apply(points, rows, cells, values[rows, cells])
        change, shares = self._drawn_pu(pattern) - self._held_pu, network.nodes.load_shares
        load = network.nodes.load_pu + change.real[:, None] * shares.real + 1j * change.imag[:, None] * shares.imag
        return AcSteps(points, load, ranges, p_range, self._rating_factors(steps))

    def _ranges(self, steps: Ints, p_pu: Floats, limits_pu: Floats) -> Floats:
        """What redispatch may choose from: what it may in the DC model, or where that has none, a machine's limits.

        A store keeps its schedule.
        """
        units, formulation, conditions = self._network.units, self._formulation, self._conditions[steps]
        kinds = np.array([element for element, _ in units.elements])
        is_free = (units.range_pu[0] < units.range_pu[1]) & np.isin(kinds, ("gen", "ext_grid", "dcline"))
        own = np.where(np.isfinite(limits_pu) & (kinds == "gen"), limits_pu, units.range_pu[:, None])
        ranges, block = np.where(is_free, own, p_pu), formulation.study.timeline.block(conditions)
        in_dc = np.sort([self._in_ac(limit) for limit in (block.min_output_pu, block.max_output_pu)], axis=0)
        if self._is_new.any():
            plants = formulation.plant_limits_pu(conditions)[:, :, self._plant[self._is_new]]
            in_dc[:, :, self._is_new] = plants * BASE_MVA / self._network.base_mva
        follows = (kinds[self._ac_unit] != "storage") & (self._is_new | bool(formulation.options.redispatch))
        ranges[:, :, self._ac_unit[follows]] = in_dc[:, :, follows]
        return ranges

    def _in_ac(self, output_pu: Floats) -> Floats:
        """From the units of the DC model to `_ac_unit`. The plants of one candidate share its output."""
        return np.asarray(output_pu[:, self._dc_unit] * self._unit_factor)

    def _rating_factors(self, steps: Ints) -> Floats | None:
        """Steps x assets, against the ratings of the step that the net holds."""
        timetable, assets = self._formulation.timetables[self._stage], self._network.assets
        if not changes_ratings(timetable):
            return None
        factors = np.ones((len(steps), len(assets)))
        for element in ("line", "trafo"):
            of_rows = row_factors(self._net, element, timetable.rows(np.r_[self._held, steps]))
            factors[:, [assets[element, index] for index in self._net[element].index]] = of_rows[1:] / of_rows[0]
        return factors

    def _dispatch(self, steps: Ints, points: Floats) -> None:
        formulation, network, links = self._formulation, self._network, self._net.dcline
        output, flow, shift_rad = (values[steps] for values in self._outputs_pu)
        points[:, network.p.start + self._ac_unit], flow = self._in_ac(output), flow * BASE_MVA / network.base_mva
        for (_, row), shifter in self._shifters.items():
            added = np.degrees(shift_rad[:, shifter]) * formulation.study.corridors.shifter_sign[shifter]
            taps = tap_positions(self._net, self._as_given(row), added)
            number = self.controls.numbers([("trafo", row, "tap_pos")]).repeat(len(steps))
            self.controls.apply(points, np.arange(len(steps)), number, taps)
        names = formulation.branches[formulation.study.grid.branches.is_link]
        column_of = {name: k for k, name in enumerate(zip(names["element"], names["index"], strict=True))}
        for index, candidate in zip(links.index, numbers(links, "tnep_candidate"), strict=True):
            column = column_of.get(("dcline", index), column_of.get(("tnep_candidate", candidate)))
            if column is not None and ("dcline", index) in self._unit_of:
                points[:, network.p.start + self._unit_of["dcline", index]] = flow[:, column]

    def _as_given(self, trafo: int) -> pd.DataFrame:
        """Its row with the tap that the DC model counts its angle from."""
        formulation, row = self._formulation, self._net.trafo.loc[[trafo]]
        if trafo in formulation.net.trafo.index:
            return formulation.net.trafo.loc[[trafo]]
        shelf = formulation.catalogue
        return shelf.net.trafo.loc[shelf.index[shelf.labels == row[CANDIDATES].iloc[0]]]

    def _unit_rows(self, element: str) -> tuple[Ints, Ints]:
        """The rows of a table that are units of the network, and those units."""
        units = np.array([self._unit_of.get((element, k), -1) for k in self._formulation.net[element].index], int)
        return np.flatnonzero(units >= 0), units[units >= 0]

    def _drawn_pu(self, pattern: Pattern) -> Complexes:
        """Steps x nodes, of all that follows a profile and is no unit."""
        given, network = self._formulation.net, self._network
        drawn = np.zeros((len(pattern), len(network.nodes)), complex)
        for element, sign in _SIGNS.items():
            if len(table := given[element]):
                node = network.bus_node[self._net.bus.index.get_indexer(table["bus"])]
                counts = flags(table, "in_service", True) & (node >= 0)
                counts[self._unit_rows(element)[0]] = False
                cells = np.arange(counts.sum()), node[counts]
                to_nodes = sp.csr_matrix((np.full(counts.sum(), sign), cells), (counts.sum(), drawn.shape[1]))
                drawn += _power_mva(given, pattern, element)[:, counts] @ to_nodes
        return drawn / complex(network.base_mva)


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


def _power_mva(net: pp.pandapowerNet, pattern: Pattern, element: str) -> Complexes:
    """Steps x rows, with the table's own sign."""
    table = net[element]
    with np.errstate(all="ignore"):  # rows out of service have not been checked
        if element == "motor":
            p_mw = (
                numbers(table, "pn_mech_mw") * numbers(table, "loading_percent") / numbers(table, "efficiency_percent")
            )
            power = p_mw * (1 + 1j * np.tan(np.arccos(numbers(table, "cos_phi"))))
        else:
            phases = ("a_", "b_", "c_") if element.startswith("asymmetric") else ("",)
            power = sum(
                pattern.values(element, f"p_{k}mw") + 1j * pattern.values(element, f"q_{k}mvar") for k in phases
            )
        return np.nan_to_num(power * pattern.values(element, "scaling"))
