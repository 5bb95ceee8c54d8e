"""The limits that bind in the dispatch LP, with their shadow prices."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...model.operation.limits import FLOW, INTACT, INTERFACE
from ...model.operation.result import Operation
from ...model.problem.grid import Floats
from .limits import Limits
from .moves import Moves
from .screening import interface_limit


def binding_limits(moves: Moves, operation: Operation, outage: int | None = None) -> Limits:
    """Each one's `price` is what its excess adds to the LP's objective. The operation may be that after an `outage`."""
    study, topology, corridors = moves.study, operation.topology, moves.corridors
    found = [
        (*limit, k, dual) for k, solution in operation.solutions.items() for limit, dual in solution.binding.items()
    ]
    table = np.reshape(found, (-1, 6))
    (after, kind, index, sign, column), dual = table[:, :5].T.astype(int), table[:, 5]
    after = np.where(after == INTACT, INTACT if outage is None else outage, after)
    flows, intact = (kind == FLOW) & (dual > 0), operation.contingencies.topology
    failing = np.r_[study.failing_branch, -1][after]
    where = index[flows], failing[flows], column[flows]
    if outage is None or study.failing_branch[outage] >= 0:
        limits = Limits.of_branches(moves, intact, where, sign[flows], operation.steps.rating)
    else:
        limits = Limits.of_branches(moves, topology, where, sign[flows], operation.steps.rating, intact.circuits)
    carried = corridors.total(topology.circuits * np.abs(corridors.gain)) / corridors.x_pu
    parts = [_priced(limits, dual[flows] * carried[index[flows]])]
    for k in np.flatnonzero((kind == INTERFACE) & (dual > 0)).tolist():
        parts.append(_priced(interface_limit(moves, operation, index[k], sign[k], column[k]), dual[[k]]))
    return Limits.joined(*parts)


def _priced(limits: Limits, per_unweighted: Floats) -> Limits:
    return replace(limits, price=per_unweighted[: len(limits)] / limits.weight[limits.first])
