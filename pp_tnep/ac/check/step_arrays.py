"""A stage's time steps as arrays for the AC equations: their loads, their DC dispatch and the room to redispatch."""

from __future__ import annotations

from functools import cached_property
from itertools import chain

import numpy as np
import pandapower as pp
import pandas as pd
import scipy.sparse as sp

from ...model.problem.grid import BASE_MVA, Floats, Ints
from ...model.problem.timeline import split
from ...options import Element
from ...tables.columns import flags, numbers
from ...tables.editing import copy_net
from ...tables.reading.formulation import Formulation
from ...tables.reading.grid.transformers import tap_positions
from ...tables.reading.projects.candidates import TABLE as CANDIDATES
from ...tables.reading.ratings import changes_ratings, row_factors
from ...tables.reading.steps.scaling import Pattern
from ...tables.writing.schedule import PlannedDispatch
from ..equations.balance import AcState
from ..equations.network import AcSteps, Complexes
from ..net.limits import has_role
from ..net.outages import rows_of
from ..net.reading import read_network
from ..net.set_points import Controls
from .contingency import Rules
from .violations import Violations

_SIGNS = {"load": 1, "sgen": -1, "storage": 1, "motor": 1, "asymmetric_load": 1, "asymmetric_sgen": -1}


class StepArrays:
    """`net` has the stage's circuits, and holds the loads of step `held`."""

    def __init__(
        self,
        formulation: Formulation,
        stage: int,
        dispatch: PlannedDispatch,
        net: pp.pandapowerNet,
        held: int,
        rules: Rules,
    ) -> None:
        self._formulation, self.stage = formulation, stage
        self.net = net = copy_net(net)
        for element, role in (("sgen", "shed"), ("load", "spill")):  # those belong to the one step
            net[element] = net[element][~has_role(net[element], role)]
        dc_units = [
            rows_of(net, unit) for unit in formulation.units[["element", "index"]].itertuples(index=False, name=None)
        ]
        self.network = network = read_network(net, rules.options, rules.redispatch, also=[*chain(*dc_units)])
        self._state, self.controls = AcState(network, network.circuits), Controls(net, network)
        self.violations = Violations(net, network, rules.options)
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
        self.conditions = formulation.study.timeline.in_stage(stage)
        self._held = held
        self._held_pu = self._drawn_pu(self._pattern(np.array([held])))

    def values(self, points: Floats) -> Floats:
        """Steps x the cells of the `controls`."""
        return self.controls.values(points, self._state)

    def share_dispatch(self, other: StepArrays) -> None:
        """Where both have the same one, so that it is worked out once."""
        self._outputs_pu = other._outputs_pu

    @cached_property
    def _outputs_pu(self) -> list[Floats]:
        parts = [self._planned.outputs_pu(part) for part in split(self.conditions)]
        return [np.concatenate(same) for same in zip(*parts, strict=True)]

    @cached_property
    def _shifters(self) -> dict[Element, int]:
        """By row, its column among the DC model's."""
        table = self._formulation.branches.iloc[self._formulation.study.corridors.shifter_branch]
        names = zip(table["element"], table["index"].tolist(), strict=True)
        return {row: column for column, name in enumerate(names) for row in rows_of(self.net, name)}

    def dispatch_mw(self, step: int) -> Floats:
        """Per unit of the DC model, into its bus."""
        return np.asarray(self._outputs_pu[0][step] * BASE_MVA)

    def _pattern(self, steps: Ints) -> Pattern:
        formulation, stage = self._formulation, self.stage
        return Pattern(
            formulation.net, formulation.options.all_stages[stage], formulation.timetables[stage].rows(steps)
        )

    def at(self, steps: Ints, values: Floats | None = None) -> AcSteps:
        """`values` are those of the `controls`, where they are not NaN."""
        network, pattern, given = self.network, self._pattern(steps), self._formulation.net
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
        units, formulation, conditions = self.network.units, self._formulation, self.conditions[steps]
        kinds = np.array([element for element, _ in units.elements])
        is_free = (units.range_pu[0] < units.range_pu[1]) & np.isin(kinds, ("gen", "ext_grid", "dcline"))
        own = np.where(np.isfinite(limits_pu) & (kinds == "gen"), limits_pu, units.range_pu[:, None])
        ranges, block = np.where(is_free, own, p_pu), formulation.study.timeline.block(conditions)
        in_dc = np.sort([self._in_ac(limit) for limit in (block.min_output_pu, block.max_output_pu)], axis=0)
        if self._is_new.any():
            plants = formulation.plant_limits_pu(conditions)[:, :, self._plant[self._is_new]]
            in_dc[:, :, self._is_new] = plants * BASE_MVA / self.network.base_mva
        follows = (kinds[self._ac_unit] != "storage") & (self._is_new | bool(formulation.options.redispatch))
        ranges[:, :, self._ac_unit[follows]] = in_dc[:, :, follows]
        return ranges

    def _in_ac(self, output_pu: Floats) -> Floats:
        """From the units of the DC model to `_ac_unit`. The plants of one candidate share its output."""
        return np.asarray(output_pu[:, self._dc_unit] * self._unit_factor)

    def _rating_factors(self, steps: Ints) -> Floats | None:
        """Steps x assets, against the ratings of the step that the net holds."""
        timetable, assets = self._formulation.timetables[self.stage], self.network.assets
        if not changes_ratings(timetable):
            return None
        factors = np.ones((len(steps), len(assets)))
        for element in ("line", "trafo"):
            of_rows = row_factors(self.net, element, timetable.rows(np.r_[self._held, steps]))
            factors[:, [assets[element, index] for index in self.net[element].index]] = of_rows[1:] / of_rows[0]
        return factors

    def _dispatch(self, steps: Ints, points: Floats) -> None:
        formulation, network, links = self._formulation, self.network, self.net.dcline
        output, flow, shift_rad = (values[steps] for values in self._outputs_pu)
        points[:, network.p.start + self._ac_unit], flow = self._in_ac(output), flow * BASE_MVA / network.base_mva
        for (_, row), shifter in self._shifters.items():
            added = np.degrees(shift_rad[:, shifter]) * formulation.study.corridors.shifter_sign[shifter]
            taps = tap_positions(self.net, self._as_given(row), added)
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
        formulation, row = self._formulation, self.net.trafo.loc[[trafo]]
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
        given, network = self._formulation.net, self.network
        drawn = np.zeros((len(pattern), len(network.nodes)), complex)
        for element, sign in _SIGNS.items():
            if len(table := given[element]):
                node = network.bus_node[self.net.bus.index.get_indexer(table["bus"])]
                counts = flags(table, "in_service", True) & (node >= 0)
                counts[self._unit_rows(element)[0]] = False
                cells = np.arange(counts.sum()), node[counts]
                to_nodes = sp.csr_matrix((np.full(counts.sum(), sign), cells), (counts.sum(), drawn.shape[1]))
                drawn += _power_mva(given, pattern, element)[:, counts] @ to_nodes
        return drawn / complex(network.base_mva)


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
