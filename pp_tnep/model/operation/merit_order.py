"""The cheapest dispatch if the grid had no limits: in each island, the segments in order of their price."""

from __future__ import annotations

import numpy as np

from ..problem.grid import Floats, Ints
from .frame import Frame
from .segments import ENDLESS_PU


def merit_order(frame: Frame, costs: Floats, columns: Ints) -> tuple[Floats, Floats] | None:
    """The variables and the LP's price at each bus, with a column for each of these steps. Nothing is shed or spilled.

    None where a sort cannot tell: with curved costs, and with links that lose power or join two islands.
    """
    segments, topology, n_bus = frame.segments, frame.topology, frame.study.grid.n_bus
    adds = (topology.members @ segments.to_ports[:n_bus]).toarray()
    adds = np.where(np.abs(adds) > 1e-12, adds, 0.0)
    if len(segments.curved) or not np.allclose(adds.sum(axis=0)[adds.any(axis=0)] ** 2, 1):
        return None
    lower, upper = segments.bounds(frame.low[columns].T, frame.high[columns].T)
    if (upper - lower).max(initial=0) >= ENDLESS_PU:
        lower, upper = (
            np.clip(limit, -100 * frame.demand_pu[columns], 100 * frame.demand_pu[columns]) for limit in (lower, upper)
        )
    value = np.where((costs < 0)[:, None], upper, lower)
    price, given = np.zeros((topology.n_island, value.shape[1])), topology.by_island(frame.fixed[columns, :n_bus].T)
    for island in np.flatnonzero((adds > 0).any(axis=1)).tolist():
        mine = np.flatnonzero(adds[island] > 0)
        mine = mine[np.argsort(costs[mine], kind="stable")]
        room = upper[mine] - lower[mine]
        lacking = -given[island] - lower[mine].sum(axis=0)
        reached = np.cumsum(room, axis=0)
        value[mine] = lower[mine] + np.clip(lacking - (reached - room), 0, room)
        price[island] = costs[mine[np.minimum((reached <= lacking).sum(axis=0), len(mine) - 1)]]
    value[segments.is_shed | segments.is_spill] = 0.0  # where they were needed, the step now fails to balance
    return frame.anchor[columns].T + segments.to_variables @ value, price[topology.island]
