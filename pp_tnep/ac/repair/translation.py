"""From a planning problem to its `Grids`, and from its operating points back to the rows of a result."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd

from ...errors import InputError
from ...model.operation.assessment import Assessment
from ...model.problem.dispatch import Dispatch
from ...model.problem.grid import BASE_MVA, Floats, Ints
from ...options import GROUP, Element, OutageOptions
from ...search import rules
from ...search.checked.check import Design, Designs, Equipment
from ...tables.columns import numbers
from ...tables.editing import copy_net, set_cells
from ...tables.reading.formulation import Formulation
from ...tables.reading.plans import Start
from ...tables.reading.projects.candidates import TABLE as CANDIDATES
from ...tables.reading.projects.circuits import build
from ...tables.reading.projects.shunts import TABLE as SHUNTS
from ...tables.reading.projects.shunts import build_shunts, check_shunt_candidates
from ...tables.reading.ratings import derated_cells
from ...tables.reading.steps.scaling import Pattern
from ...tables.writing.schedule import scheduled_mw
from ..check.profiles import MOST_BINDING
from ..check.violations import Violations
from ..equations.batch import PowerFlows
from ..equations.network import AcNetwork
from ..equations.operating_point import OperatingPoint
from ..net.controls import DISPATCHED_COLUMN
from ..net.data_check import lack_of_ac_data, missing_values
from ..net.outages import redispatch_mw
from ..net.power_flow import Violation
from ..net.reading import read_network
from ..net.set_points import SetPoint, set_points
from ..options import AcOptions
from .grids import INTACT, Grids, Joint

_FEW_STEPS = 6  # of profiles without outages, which are all searched on


class Translation:
    """It works on a net in which every candidate is built, one row each. Raises `InputError` if AC data are missing."""

    def __init__(self, formulation: Formulation, options: AcOptions) -> None:
        self.formulation, self.options = formulation, options
        self.criterion = formulation.options.outage_options or OutageOptions()
        if problems := missing_values(formulation.net):
            raise InputError(problems)
        self.shunts = check_shunt_candidates(formulation.net)
        self._net = net = copy_net(formulation.net)
        shelf = formulation.catalogue
        everything = np.arange(len(shelf.labels))
        rows = list(zip(shelf.element.tolist(), build(net, shelf, everything, 0 * everything).tolist(), strict=True))
        if lack := lack_of_ac_data(net):
            raise InputError(f"ac=True cannot be used, since {lack}")
        if len(self.shunts):
            whole = pd.DataFrame({"candidate": self.shunts.index, "stage": 0, "steps": self.shunts["max_steps"]})
            new_shunts = build_shunts(net, whole)["shunt"].tolist()
            set_cells(net.shunt, net.shunt.index.get_indexer(new_shunts), "step", 0)
            rows += [("shunt", index) for index in new_shunts]
        self.columns: list[Element] = [(CANDIDATES, label) for label in shelf.labels.tolist()]
        self.columns += [(SHUNTS, label) for label in self.shunts.index.tolist()]
        self._row_of = dict(zip(self.columns, rows, strict=True))
        self._column_of = dict(zip(rows, self.columns, strict=True))
        units = formulation.units[["element", "index"]].itertuples(index=False, name=None)
        self._units = [self._row_of.get(unit, unit) for unit in units]
        self._nets: dict[int, pp.pandapowerNet] = {}
        self._networks: dict[int, AcNetwork] = {}
        self._violations: dict[int, Violations] = {}
        equipment = Equipment(
            formulation.buses.nodes(self.shunts["bus"]),
            self.shunts["cost"].to_numpy(float),
            self.shunts["max_steps"].to_numpy(np.int64),
        )
        self.designs = Designs(formulation.study, equipment)
        self.grids = self._grids(rows[len(everything) :])

    def network(self, condition: int) -> AcNetwork:
        """Read when it is first asked for, since a long study needs few."""
        if condition not in self._networks:
            settings = (self.options, self.formulation.options.redispatch, self.criterion.emergency_rating, self._units)
            like = None if self.formulation.study.grid.branches.weather else self._networks.get(0)
            self._networks[condition] = read_network(self.net(condition), *settings, like=like)
        return self._networks[condition]

    def _grids(self, shunt_rows: list[Element]) -> Grids:
        formulation, assets = self.formulation, self.network(0).assets
        self._elements = list(assets)

        def assets_of(elements: Iterable[Element]) -> Ints:
            return np.array([assets.get(self._row_of.get(element, element), -1) for element in elements], int)

        network, study = self.network(0), formulation.study
        stepper = {element: number for number, element in enumerate(network.steppers.elements)}
        branch_asset = assets_of(formulation.branches[["element", "index"]].itertuples(index=False, name=None))
        outages, joint = assets_of(formulation.outages), {}
        for k, (name, outage) in enumerate(zip(formulation.outages, study.outages, strict=True)):
            if name[0] == GROUP:
                members = {*branch_asset[list(outage.branches)], *assets_of(self._units[j] for j in outage.units)}
                outages[k] = len(self._elements)
                joint[len(self._elements)] = Joint(tuple(sorted(map(int, members - {-1}))), outage.whole)
                self._elements.append(name)
        limit_pu = np.array([redispatch_mw(name, self.criterion) for name in formulation.outages]) / network.base_mva
        outages, limit_pu = outages[outages >= 0], limit_pu[outages >= 0]
        stores = [] if study.grid.stores is None else [self._units[k] for k in study.grid.stores.unit]
        steps = max((len(each) for each in formulation.timetables if each.series), default=0)
        return Grids(
            designs=self.designs,
            network=self.network,
            branch_asset=branch_asset,
            shunt_stepper=np.array([stepper[row] for row in shunt_rows], int),
            outages=outages,
            correctable=limit_pu == math.inf,
            redispatch_pu={k: pu for k, pu in zip(outages.tolist(), limit_pu, strict=True) if 0 < pu < math.inf},
            joint=joint,
            stores=np.array([network.units.elements.index(store) for store in stores], int),
            store_pu=np.zeros((len(study.conditions), len(stores))),
            is_long=not study.exhaustive or steps > (MOST_BINDING if len(outages) else _FEW_STEPS),
        )

    def leave_out(self, outages: Ints) -> None:
        """From the search, which then needs a new judge."""
        grids, kept = self.grids, ~np.isin(self.grids.outages, outages)
        self.grids = replace(grids, outages=grids.outages[kept], correctable=grids.correctable[kept])

    def exempt(self, assets: Ints) -> None:
        """Give up on outages that nothing cures in AC."""
        self.leave_out(assets)
        reasons = self.formulation.exempt | {self.name_of_asset(asset): "incurable" for asset in assets}
        self.formulation = replace(self.formulation, exempt=reasons)

    def net(self, condition: int) -> pp.pandapowerNet:
        """With the condition's loads and limits. The last one is kept, and must not be changed."""
        if condition not in self._nets:
            formulation, net = self.formulation, copy_net(self._net)
            stage, scenario = self.state_of(condition)
            step = formulation.timetables[stage].rows([scenario])
            pattern = Pattern(self._net, formulation.options.all_stages[stage], step)
            for element, column, values in (*pattern.cells(), *derated_cells(self._net, step)):
                set_cells(net[element], np.arange(len(values)), column, values)
            self._fill_in_limits(net, condition)
            self._nets = {condition: net}
        return self._nets[condition]

    def _fill_in_limits(self, net: pp.pandapowerNet, condition: int) -> None:
        """Where the tables give a dispatched unit no limit, the DC model's assumption holds in AC too."""
        units, state = self.formulation.units, self.formulation.study.conditions[condition]
        ends = np.sort(
            units["sign"].to_numpy() * BASE_MVA * np.array([state.min_output_pu, state.max_output_pu]), axis=0
        )
        plants = self.formulation.plant_limits_pu(np.array([condition]))[:, 0] * BASE_MVA
        for (element, row), limits in zip(self._units[len(units) - plants.shape[1] :], plants.T, strict=True):
            if element == "sgen":
                net.sgen.loc[row, ["min_p_mw", "max_p_mw"]] = limits
        for element in set(units["element"]) - {CANDIDATES}:
            mine = (units["element"] == element).to_numpy() & (ends[0] < ends[1])
            rows = units["row"].to_numpy()[mine]
            net[element][DISPATCHED_COLUMN] = np.isin(np.arange(len(net[element])), rows)
            for column, limits in zip(("min_p_mw", "max_p_mw"), ends, strict=True):
                set_cells(net[element], rows, column, numbers(net[element].iloc[rows], column, limits[mine]))

    def state_of(self, condition: int) -> tuple[int, int]:
        """Its stage and scenario."""
        return self.formulation.state_of(condition)

    def name(self, element: Element) -> Element:
        """A row as the planner knows it: a candidate's goes by the candidate."""
        return self._column_of.get(element, element)

    def name_of_asset(self, asset: int) -> Element:
        return ("", -1) if asset == INTACT else self.name(self._elements[asset])

    def hold_stores(self, assessment: Assessment) -> bool:
        """At their schedule in this plan. Says whether that is a new one."""
        study, grids = self.formulation.study, self.grids
        if not len(grids.stores) or assessment.stored is None or (stores := study.grid.stores) is None:
            return False
        sizes = np.array([stores.sizes(study.circuits(row)) for row in assessment.plan])[study.timeline.stage]
        scheduled = scheduled_mw(self.formulation, np.arange(len(sizes)))[:, stores.unit]
        drawn = (scheduled - assessment.stored[0] / np.maximum(sizes, 1) * BASE_MVA) / self.network(0).base_mva
        is_new = not np.allclose(drawn, grids.store_pu, rtol=0, atol=1e-9)
        grids.store_pu[:] = drawn
        return is_new

    def asset_of(self, result: pp.pandapowerNet, element: str, index: int) -> int:
        """Of a row of a result, whose new circuits are not those of `net`."""
        if element == GROUP:
            return self._elements.index((element, index)) if (element, index) in self._elements else INTACT
        if element and not np.isnan(numbers(result[element].loc[[index]], "tnep_stage")[0]):
            element, index = self._row_of[CANDIDATES, int(result[element].at[index, CANDIDATES])]
        return self.network(0).assets.get((element, index), INTACT)

    def dc_point(self, network: AcNetwork, dispatch: Dispatch) -> Floats:
        """The net's own set points, with the DC model's dispatch."""
        point = network.scheduled_point()
        power = dict(zip(self._units, dispatch.output_pu * self.formulation.units["sign"], strict=True))
        for link in np.flatnonzero(self.formulation.study.grid.branches.is_link & (self.grids.branch_asset >= 0)):
            element = self._elements[self.grids.branch_asset[link]]  # a new plant gives what its link carries
            power[element] = dispatch.flow_pu[link] * (-1 if element[0] == "storage" else 1)
        for number, element in enumerate(network.units.elements):
            if element in power:
                point[network.p.start + number] = power[element] * BASE_MVA / network.base_mva
        return point

    def design_of(self, start: Start) -> Design:
        """As far as the candidates allow."""
        designs = self.designs
        design = designs.of(rules.legalise(designs.study, start.plan, np.random.default_rng(0)))
        steps = design[:, designs.n_candidate :]
        for stage, label, added in start.shunts:
            steps[stage:, self.shunts.index == label] += added
        np.minimum(steps, designs.equipment.most, out=steps)
        return design

    def shunts_built(self, design: Design) -> pd.DataFrame:
        added = np.diff(design[:, self.designs.n_candidate :], axis=0, prepend=0)
        stage, column = np.nonzero(added)
        return pd.DataFrame({"candidate": self.shunts.index[column], "stage": stage, "steps": added[stage, column]})

    def set_points(self, condition: int, solution: OperatingPoint, result: pp.pandapowerNet) -> list[SetPoint]:
        """For the rows of `result`, in which each new link and each stage's shunt steps have a row of their own."""
        stage, found = self.state_of(condition)[0], []
        new: dict[str, dict[float, list[tuple[int, float]]]] = {}  # by table and candidate: rows, with their steps
        for point in set_points(self.net(condition), solution):
            table, label = self.name(point[:2])
            if table not in (CANDIDATES, SHUNTS):
                found.append(point)
                continue
            if point.element not in new:
                columns = (numbers(result[point.element], name) for name in (table, "tnep_stage", "max_step"))
                new[point.element] = {}
                for row, candidate, built_in, steps in zip(result[point.element].index, *columns, strict=True):
                    if built_in <= stage:
                        new[point.element].setdefault(candidate, []).append((row, steps))
            left = point.value
            for row, steps in new[point.element].get(label, ()):
                found.append(point._replace(row=row, value=min(left, steps) if table == SHUNTS else left))
                left -= found[-1].value * (table == SHUNTS)
        return found

    def violations(self, condition: int, built: Ints, outage: int, solution: OperatingPoint) -> list[Violation]:
        """Those of a power flow at the solution's set points, for one stage of any design, by the rows of its `net`."""
        if condition not in self._violations:
            settings = self.options, self.criterion.emergency_rating
            self._violations[condition] = Violations(self.net(condition), self.network(condition), *settings)
        flows = PowerFlows(self.network(condition), circuits := self.grids.circuits(built), start_islands=True)
        (batch,) = flows.each([self.grids.lost(outage, circuits)], solution.state.as_set(solution.point)[None])
        (verdict,) = self._violations[condition].verdicts(batch)
        return verdict.violations if verdict else []
