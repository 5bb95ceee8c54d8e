"""Each branch's highest loading under an operation's dispatches, intact and after an outage."""

from __future__ import annotations

import numpy as np

from ..flows.loadings import Loadings, Peaks
from ..flows.lossy_outages import LossyOutages
from ..problem.grid import Floats, Ints
from ..problem.timeline import split
from .engine import Engine
from .outages import Outages
from .result import Operation


def loadings_of(engine: Engine, operation: Operation, known: Peaks | None = None) -> Loadings:
    """At a fixed dispatch, before any shedding. With losses, the flows after an outage are estimates."""
    flows, steps = operation.as_scheduled or operation.flows, operation.steps
    loadings = Loadings(
        engine.study, operation.topology, flows.flow, flows.setting[steps.controls.of_links], steps.rating
    )
    if len(operation.contingencies):
        loadings.add_simple(operation.contingencies, operation.rigid, known)
    for outage, topology, flow in Outages(engine, operation).irregular_flows():
        loadings.add(outage, topology, flow)
    return loadings


def peak_flows(
    engine: Engine, operation: Operation, conditions: Ints, durations: Floats, known: Peaks | None
) -> tuple[Peaks, Peaks]:
    """Intact and after an outage. With losses, each peak after an outage is then worked out by a power flow."""
    peaks, contingencies = loadings_of(engine, operation, known).peaks(conditions, durations), operation.contingencies
    after, steps = peaks[1], operation.steps if operation.rigid else operation.served
    if not (engine.lossy and len(contingencies)):
        return peaks
    kind = np.where(after.outage >= 0, contingencies.kind_of[after.outage], -1)
    rises = True if known is None else after.flow_pu > 0.97 * known.flow_pu
    branch = np.flatnonzero((kind >= 0) & np.isfinite(after.flow_pu) & rises)
    step, corridors = np.searchsorted(conditions, after.condition[branch]), operation.topology.corridors
    weight = operation.topology.pickup[:, None] if operation.is_tied else None
    solver = LossyOutages(contingencies, steps, operation.as_scheduled or operation.flows, weight)
    for part in split(np.arange(len(branch)), 256) if len(branch) else ():
        which, columns = branch[part], np.arange(len(part))
        some, flows = solver.solved(kind[which], step[part])
        exact = np.abs(flows.flow[corridors.of_branch[which], columns] * corridors.share[which])
        if some.rating is not None:
            exact /= engine.study.grid.branches.factors(some.rating)[which, columns]
        after.flow_pu[which] = np.where(np.isfinite(flows.unbalanced), exact, after.flow_pu[which])
    return peaks
