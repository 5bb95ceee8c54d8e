"""What the engine finds for a block of steps."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..flows.contingencies import Contingencies
from ..flows.power_flow import Flows
from ..flows.steps import Steps
from ..flows.topology import Topology
from ..problem.costs import hourly_costs
from ..problem.dispatch import Dispatch
from ..problem.grid import Floats, Ints
from ..problem.study import Study
from .step import Solution


class FailedSteps(NamedTuple):
    """The steps that fail an outage, or with None the intact grid, and by about how much."""

    outage: int | None
    columns: Ints
    excess_pu: Floats


@dataclass(eq=False)
class Operation:
    """A dispatch for each step of a block, in the intact grid or after one outage. Steps are columns.

    Attributes:
        shortfall_pu: 0 where the step holds. Else what it sheds beyond the limit and spills, if it has a `solution`,
            or its worst overload. NaN where an earlier failure left it untried.
        as_scheduled: where the schedules leave no choice, their power flow before any shedding.
        is_tied: whether the dispatches answer for the preventive contingencies.
        squares: by corridor, the squared flows that estimate the losses in two phases.
        stored: for each store, its energy before the first step and after each.
        after_outage: the steps with the limits that this energy sets.
    """

    study: Study
    contingencies: Contingencies
    topology: Topology
    steps: Steps
    flows: Flows
    shortfall_pu: Floats
    as_scheduled: Flows | None = None
    is_tied: bool = False
    solutions: dict[int, Solution] = field(default_factory=dict)
    squares: Floats | None = None
    stored: Floats | None = None
    after_outage: Steps | None = None
    survives_outages: bool = False  # known already

    @cached_property
    def relief(self) -> Floats:
        """What each bus sheds, and what it spills."""
        return np.zeros((2, *self.steps.load.shape))

    @property
    def rigid(self) -> bool:
        return self.as_scheduled is not None

    @property
    def intact(self) -> FailedSteps:
        columns = np.flatnonzero(self.shortfall_pu > 0)
        return FailedSteps(None, columns, self.shortfall_pu[columns])

    @property
    def served(self) -> Steps:
        """The steps with the load that is served."""
        if "relief" not in vars(self):
            return self.steps
        return self.steps.less(self.relief[0] - self.relief[1])

    @property
    def relief_totals_pu(self) -> Floats:
        return self.relief.sum(axis=1) if "relief" in vars(self) else np.zeros((2, len(self.steps)))

    def first(self, count: int) -> Operation:
        columns = np.arange(count)
        part = replace(
            self,
            steps=self.steps.only(columns),
            flows=self.flows.only(columns),
            shortfall_pu=self.shortfall_pu[:count],
            as_scheduled=self.as_scheduled and self.as_scheduled.only(columns),
            solutions={column: each for column, each in self.solutions.items() if column < count},
            stored=None if self.stored is None else self.stored[:, : count + 1],
            after_outage=self.after_outage and self.after_outage.only(columns),
        )
        part.relief = self.relief[:, :, :count]
        return part

    def lacking_pu(self, column: int) -> dict[int | None, float]:
        """What a step lacks, if anything: in the intact grid, and after each outage that its LP holds."""
        recourse = self.solutions[column].recourse if column in self.solutions else {}
        found: dict[int | None, float] = {None: float(self.shortfall_pu[column])}
        found |= {outage: lacks for outage, (_, lacks) in recourse.items()}
        return {outage: lacks for outage, lacks in found.items() if lacks}

    def losses_pu(self) -> Floats:
        total = self.steps.controls.link_losses(self.flows.setting)
        if self.study.losses == "none":
            return total
        return total + self.topology.curvature[:, 0] @ (self.flows.flow**2 if self.squares is None else self.squares)

    def costs(self) -> Floats:
        """As `hourly_costs`."""
        units = slice(self.steps.controls.n_unit)
        most, output = self.steps.high[units].T, self.flows.setting[units].T
        return hourly_costs(self.study, most, output, self.losses_pu(), self.relief_totals_pu[0])

    def dispatch(self, column: int) -> Dispatch:
        solution, relief = self.solutions.get(column), np.zeros((2, self.study.grid.n_bus))
        if "relief" in vars(self):
            relief = self.relief[:, :, column].copy()
        squares = None if self.squares is None else self.squares[:, column]
        found = dispatch_of(
            self.study, self.topology, self.steps.only([column]), self.flows.only([column]), relief, squares
        )
        if solution and solution.overload_pu:
            arrays = {name: 0 * value for name, value in vars(found).items() if name.endswith(("_pu", "angle_rad"))}
            return replace(found, **arrays, feasible=False, solved=False)
        price = solution.price if solution and solution.is_money else found.price
        return replace(found, feasible=not self.shortfall_pu[column], price=price)


def dispatch_of(
    study: Study, topology: Topology, step: Steps, flows: Flows, relief: Floats, squares: Floats | None = None
) -> Dispatch:
    """Of one step that holds."""
    controls, branches, corridors = step.controls, study.grid.branches, topology.corridors
    flow = topology.branch_flows(flows.flow, flows.setting[controls.of_links])[:, 0]
    loss, setting = branches.link_loss * np.abs(flow) * branches.is_link, flows.setting[:, 0]
    if squares is not None:
        live = corridors.ac[topology.circuits[corridors.ac] > 0]
        loss[live] = corridors.curvature[live] * squares[corridors.of_branch[live]]
    elif study.losses != "none":
        loss += branches.loss_factor * flow**2
    added, rating = setting[controls.of_shifters], None if step.rating is None else step.rating[:, 0]
    arrays = setting[: controls.n_unit], flow, loss, topology.angles(flows.flow[:, 0], added), relief[0], relief[1]
    return Dispatch(topology.circuits, *arrays, np.full(study.grid.n_bus, np.nan), True, added_rad=added, rating=rating)
