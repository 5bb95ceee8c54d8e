"""Outage distribution factors: which outages a known dispatch survives, without an LP."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..problem.corridors import corridors_of
from ..problem.grid import Floats
from ..problem.study import Study
from .assessment import Dispatch

_CHUNK = 256  # outages at a time, to bound the memory
_BRIDGE = 1e-7


def overloads(study: Study, dispatch: Dispatch) -> Floats:
    """For each of the study's outages, the worst excess over an emergency limit if no injection changes, in pu.

    It is negative where all limits hold, -inf where there is nothing to fail, and inf where the factors do not
    tell: for units, links, several branches at once, and a loaded bridge. With losses it is an estimate.
    """
    corridors, circuits = corridors_of(study.grid), dispatch.circuits
    branch = np.array([outage.branches[0] if outage.branches else -1 for outage in study.outages], int)
    single = np.array([len(outage.branches) == 1 for outage in study.outages], bool)
    excess = np.full(len(branch), np.inf)
    excess[single & (circuits[branch] == 0)] = -np.inf
    simple = np.flatnonzero(single & (circuits[branch] > 0) & (corridors.of_branch[branch] >= 0))
    if not len(simple):
        return excess

    n_bus, n_corridor = study.grid.n_bus, len(corridors)
    rows = np.tile(np.arange(n_corridor), 2)
    incidence = sp.csr_matrix(
        (np.repeat([1.0, -1.0], n_corridor), (rows, np.r_[corridors.start, corridors.end])), shape=(n_corridor, n_bus)
    )
    susceptance = corridors.total(circuits * corridors.gain) / corridors.x_pu
    earth = np.zeros(n_bus)
    earth[study.grid.first_buses(circuits)] = 1.0
    try:
        factor = splu(sp.csc_matrix(incidence.T @ sp.diags(susceptance) @ incidence + sp.diags(earth)))
    except RuntimeError:  # reactances of both signs cancel
        return excess

    flow = corridors.flows(dispatch.angle_rad)
    low, high = corridors.range(circuits, emergency=True)
    last_circuit = corridors.total(circuits.astype(float)) == 1
    for chunk in np.array_split(simple, -(-len(simple) // _CHUNK)):
        failed = branch[chunk]
        own, columns = corridors.of_branch[failed], np.arange(len(chunk))
        # The change in every u when 1 pu is sent from one end of the failed circuit to the other.
        response = incidence @ factor.solve(incidence[own].T.toarray()) / corridors.x_pu[:, None]
        lost = corridors.gain[failed] * flow[own]
        detour = 1 - corridors.gain[failed] * response[own, columns]
        bridge = np.abs(detour) < _BRIDGE
        moved = flow[:, None] + response * np.where(bridge, 0.0, lost / np.where(bridge, 1.0, detour))
        over = np.maximum(moved - high[:, None], low[:, None] - moved)
        over[own, columns] = np.where(last_circuit[own], -np.inf, over[own, columns])
        excess[chunk] = np.where(bridge & (np.abs(lost) > 1e-8), np.inf, np.maximum(over.max(axis=0), -1e9))
    return excess
