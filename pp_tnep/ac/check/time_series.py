"""The intact grid of one stage in every time step, by the package's own power flow."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandapower as pp
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from ...model.problem.grid import BASE_MVA, Floats, Ints
from ...model.problem.timeline import split
from ...model.workers import shared_out
from ...tables.columns import flags, numbers
from ...tables.editing import copy_net
from ...tables.reading.formulation import Formulation
from ...tables.reading.ratings import changes_ratings, row_factors
from ...tables.reading.steps.scaling import Pattern
from ...tables.writing.schedule import PlannedDispatch
from ..equations.batch import PowerFlows
from ..equations.network import Complexes
from ..net.limits import has_role
from ..net.power_flow import DIVERGED, AcVerdict
from ..net.reading import read_network
from ..net.set_points import SetPoint, point_with
from .contingency import Rules
from .violations import Violations

_SIGNS = {"load": 1, "sgen": -1, "storage": 1, "motor": 1, "asymmetric_load": 1, "asymmetric_sgen": -1}
_WORTH_WORKERS = 1e6  # nodes x steps


class _Steps(NamedTuple):
    points: Floats
    load_pu: Complexes
    p_range_pu: Floats
    factors: Floats | None  # on the ratings


def _in_batch(task: tuple[Violations, _Steps]) -> list[AcVerdict]:
    violations, steps = task
    batches = PowerFlows(violations.network, violations.network.circuits).intact(steps.points, steps.load_pu)
    found: list[AcVerdict | None] = []
    for flows in batches:
        factors = None if steps.factors is None else steps.factors[flows.states]
        found += violations.verdicts(flows, True, steps.p_range_pu[:, flows.states], factors)
    return [verdict or AcVerdict([DIVERGED], method="") for verdict in found]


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
        dc_units = list(formulation.units[["element", "index"]].itertuples(index=False, name=None))
        self._network = network = read_network(net, rules.options, rules.redispatch, also=dc_units)
        self._violations = Violations(net, network, rules.options)
        self._unit_of = {element: unit for unit, element in enumerate(network.units.elements)}
        self._dc_unit = np.array([self._unit_of.get(element, -1) for element in dc_units], int)
        self._planned = dispatch
        self._conditions = formulation.study.timeline.in_stage(stage)
        self._held = held
        self._held_pu = self._drawn_pu(self._pattern(np.array([held])))

    def verdicts(self, steps: Ints, set_points: Mapping[int, Sequence[SetPoint]], lenders: Ints) -> list[AcVerdict]:
        """Each step runs at the voltage set points, taps and shunt steps of its lender, or with -1 at the net's.

        A verdict without a `method` is left to pandapower.
        """
        network, own = self._network, self._network.scheduled_point()
        lent = {k: point_with(self._net, network, own, set_points.get(k, ())) for k in np.unique(lenders).tolist()}

        def tasks() -> Iterator[tuple[Violations, _Steps]]:
            for part in split(np.arange(len(steps))):
                yield self._violations, self._steps(steps[part], np.array([lent[k] for k in lenders[part].tolist()]))

        workers = self._workers if len(steps) * len(network.nodes) > _WORTH_WORKERS else 1
        return list(chain(*shared_out(_in_batch, tasks, workers)))

    def likeness(self, steps: Ints, among: Ints) -> Ints:
        """For each step, all of `among`, from the one whose loads are most like its own."""

        def traits(which: Ints) -> Floats:
            drawn = self._drawn_pu(self._pattern(which))
            # Voltages follow the whole grid's demand more than any one bus's.
            return np.c_[drawn.real, drawn.imag, drawn.sum(axis=1, keepdims=True).view(float) / np.sqrt(drawn.shape[1])]

        others = traits(among)
        return np.concatenate([among[np.argsort(cdist(traits(part), others), axis=1)] for part in split(steps)])

    def dispatch_mw(self, step: int) -> Floats:
        """Per unit of the DC model, into its bus."""
        return self._planned.outputs_pu(self._conditions[[step]])[0][0] * BASE_MVA

    def _pattern(self, steps: Ints) -> Pattern:
        formulation, stage = self._formulation, self._stage
        return Pattern(
            formulation.net, formulation.options.all_stages[stage], formulation.timetables[stage].rows(steps)
        )

    def _steps(self, steps: Ints, points: Floats) -> _Steps:
        network, pattern, given = self._network, self._pattern(steps), self._formulation.net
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
        change, shares = self._drawn_pu(pattern) - self._held_pu, network.nodes.load_shares
        load = network.nodes.load_pu + change.real[:, None] * shares.real + 1j * change.imag[:, None] * shares.imag
        return _Steps(points, load, p_range, self._rating_factors(steps))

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
        output, flow = (pu * BASE_MVA / network.base_mva for pu in self._planned.outputs_pu(self._conditions[steps]))
        known = self._dc_unit >= 0
        points[:, network.p.start + self._dc_unit[known]] = (output * formulation.units["sign"].to_numpy())[:, known]
        names = formulation.branches[formulation.study.grid.branches.is_link]
        column_of = {name: k for k, name in enumerate(zip(names["element"], names["index"], strict=True))}
        for index, candidate in zip(links.index, numbers(links, "tnep_candidate"), strict=True):
            column = column_of.get(("dcline", index), column_of.get(("tnep_candidate", candidate)))
            if column is not None and ("dcline", index) in self._unit_of:
                points[:, network.p.start + self._unit_of["dcline", index]] = flow[:, column]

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
