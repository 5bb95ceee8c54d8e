"""A lower bound on the investment of every plan that passes in AC."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np

from ...model.clock import Clock
from ...model.problem.grid import Ints
from ...model.solver import INF, Program
from .grids import Grids

_BRANCHING_WORK = 0.05  # work units: the model is too weak to be worth more
_SMALL = 1e-9


def transport_bound(grids: Grids, conditions: list[int], clock: Clock) -> float:
    """The transport model of one condition for each stage, or NaN if operation is priced.

    Any AC power flow is one of its solutions: a circuit carries no more than its current limit at the highest voltage,
    and takes in at least what it delivers. The DC model is no such relaxation.
    """
    designs, study = grids.designs, grids.designs.study
    if study.prices_operation:
        return math.nan
    candidates, program = study.candidates, Program(clock)
    built = [
        program.add_columns(len(candidates), candidates.at_least[stage], candidates.at_most[stage], cost, integer=True)
        for stage, cost in enumerate(study.standing_cost)
    ]
    for earlier, later in pairwise(built):
        program.add_rows(len(later), 0.0, INF, (later, 1.0), (earlier, -1.0))
    for condition, columns in zip(conditions, built, strict=True):
        _add_condition(program, grids, condition, columns)
    bound = program.solve_mip(work=_BRANCHING_WORK).bound
    least = designs.investment(designs.at_least)
    return max(bound, least) if math.isfinite(bound) else least


def _add_condition(program: Program, grids: Grids, condition: int, built: Ints) -> None:
    """At each node: supply - flows into the branches >= the least that the load can take. Losses are the surplus."""
    network = grids.network(condition)
    nodes, ports, units, terminals = network.nodes, network.two_ports, network.units, network.terminals
    candidate_of = np.full(len(network.assets) + 1, -1)
    candidate_of[grids.candidate_asset] = np.arange(len(built))
    circuits = np.maximum(network.circuits, grids.circuits(grids.designs.study.candidates.at_most[-1]))
    band = nodes.band_pu[0]
    need = (nodes.load_pu.real * band[:, None] ** np.arange(3)[:, None]).min(axis=0).sum(axis=0)
    need = np.where(nodes.has_demand, need, np.minimum(need, 0))  # a node without load may stay dead
    highest = np.maximum(units.range_pu[1], np.where(np.isfinite(units.slack_rank), units.slack_range_pu[1], -INF))
    highest = np.where(units.slack_weight > 0, INF, highest)
    # Each terminal gives the most that it can, a DC link at both its ends.
    reach = np.array([units.range_pu[0], highest])[:, terminals.unit]
    supply = np.maximum((reach * terminals.gain[::-1]).max(axis=0), 0) * circuits[units.asset[terminals.unit]]
    need = need - np.bincount(terminals.node, np.nan_to_num(supply, posinf=INF), len(need))
    # A branch with a negative resistance may give power, so it is taken for a source.
    admittance = network.admittances(network.scheduled_point())[0]
    own, mutual = admittance[:, 0].real, np.abs(admittance[0, 1] + admittance[1, 1].conj()) / 2
    is_active = (own.min(axis=0) < -_SMALL) | (own.prod(axis=0) < mutual**2 * (1 - 1e-6) - _SMALL)
    need[ports.ends[:, is_active]] = -INF
    balance = program.add_rows(len(need), need, INF)

    # What is sent is limited by the sending end's rating, and what arrives by the other's.
    limit = (ports.max_current_pu[0] * band[1, ports.ends]).min(axis=0)
    limit = np.minimum(limit, np.maximum(need, 0).sum())
    flow = program.add_columns(len(limit), -limit * circuits[ports.asset], limit * circuits[ports.asset])
    for end, sign in zip(ports.ends, (-1.0, 1.0), strict=True):
        program.add_entries(balance[end], flow, sign)
    new = np.flatnonzero(candidate_of[ports.asset] >= 0)
    for sign in (-1.0, 1.0):
        program.add_rows(len(new), -INF, 0.0, (flow[new], sign), (built[candidate_of[ports.asset[new]]], -limit[new]))
