"""A planning problem with its AC equations."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...model.problem.grid import Floats, Ints, Mask
from ...model.problem.study import Study
from ...search import rules
from ..equations.balance import State
from ..equations.network import AcNetwork

Design = Ints
"""Stages x (candidates, then shunt candidates): the circuits and shunt steps standing in each stage."""

INTACT = -1
"""In place of the asset that fails."""


@dataclass(frozen=True, eq=False)
class AcStudy:
    """The networks hold one circuit of every candidate, and differ only in their loads and units."""

    dc: Study
    networks: tuple[AcNetwork, ...]  # per condition
    branch_asset: Ints  # per branch of the DC model; -1 if it is not in the networks
    shunt_stepper: Ints  # per shunt candidate
    shunt_cost: Floats  # per step
    outages: Ints  # assets
    correctable: Mask  # per outage: whether controls may move after it

    @property
    def n_candidate(self) -> int:
        return len(self.dc.candidates)

    @cached_property
    def candidate_asset(self) -> Ints:
        return self.branch_asset[self.dc.candidates.branch]

    @cached_property
    def replaced_asset(self) -> Ints:
        return np.append(self.branch_asset, -1)[self.dc.candidates.replaces]

    @cached_property
    def cost(self) -> Floats:
        return np.concatenate([self.dc.candidates.cost, self.shunt_cost])

    @cached_property
    def standing_cost(self) -> Floats:
        return np.outer(-np.diff(self.dc.discounts, append=0.0), self.cost)

    @cached_property
    def at_least(self) -> Design:
        return self.design(self.dc.candidates.at_least)

    @cached_property
    def shunt_part(self) -> Ints:
        """Per shunt candidate: its part among the steppers' parts."""
        steppers = self.networks[0].steppers
        part = np.zeros(len(steppers.position), int)
        part[steppers.stepper] = np.arange(len(steppers.stepper))
        return part[self.shunt_stepper]

    @cached_property
    def column_ends(self) -> Ints:
        """2 x columns of a design: the nodes where each element is built."""
        network = self.networks[0]
        two_ports, terminals, n_unit = network.two_ports, network.terminals, len(network.units.asset)
        ends = np.zeros((2, len(network.assets) + 1), int)
        ends[:, two_ports.asset[::-1]] = two_ports.ends[:, ::-1]  # a branch comes before its charging
        links = terminals.unit[n_unit:]
        ends[:, network.units.asset[links]] = terminals.node[links], terminals.node[n_unit:]
        shunts = two_ports.ends[:, network.steppers.two_port[self.shunt_part]]
        return np.hstack([ends[:, self.candidate_asset], shunts])

    @cached_property
    def graph(self) -> sp.csr_matrix:
        """The nodes, joined by existing and candidate branches alike."""
        network = self.networks[0]
        ends = network.two_ports.ends
        return sp.csr_matrix((np.ones(ends.shape[1]), tuple(ends)), shape=(len(network.nodes),) * 2)

    def design(self, plan: Ints) -> Design:
        """A DC plan, with no shunts."""
        return np.hstack([plan, np.zeros((len(plan), len(self.shunt_cost)), int)]).astype(np.int64)

    def plan(self, design: Design) -> Ints:
        """A view of the circuits alone."""
        return design[..., : self.n_candidate]

    def investment(self, design: Design) -> float:
        return float((self.standing_cost * design).sum())

    def overspending(self, design: Design) -> float:
        spent = np.diff(design @ self.cost, prepend=0.0)
        return float(np.maximum(spent - self.dc.budgets * (1 + 1e-9), 0).sum())

    def room(self, design: Design, stage: int) -> Ints:
        """How many more of each may stand in the stage."""
        steps = self.networks[0].steppers.range[1, self.shunt_stepper].astype(int) - design[stage, self.n_candidate :]
        return np.concatenate([rules.room(self.dc, self.plan(design), stage), steps])

    def circuits(self, built: Ints) -> Ints:
        """Per asset, given one stage of a design."""
        circuits = np.append(self.networks[0].circuits, 0)  # the last takes what belongs to no asset
        circuits[self.candidate_asset] = self.plan(built)
        circuits[self.replaced_asset[self.plan(built) > 0]] = 0
        return circuits[:-1]

    def state(self, condition: int, built: Ints, outage: int = INTACT, caution: float = 1.0) -> State:
        network, circuits = self.networks[condition], self.circuits(built)
        if outage != INTACT:
            circuits[outage] -= 1
        max_position = network.steppers.range[1].copy()
        max_position[self.shunt_stepper] = built[self.n_candidate :]
        return State(network, circuits, max_position, outage != INTACT, caution)
