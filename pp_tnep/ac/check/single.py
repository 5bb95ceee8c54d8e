"""Set points for one net, by the LPs of its own operating point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import pandapower as pp

from ...model.clock import Clock
from ...options import Element
from ..equations.balance import AcState
from ..equations.batch import circuits_after
from ..equations.operating_point import THOROUGH, find_operation, start_for
from ..net.reading import read_network
from ..net.set_points import SetPoint, changes, set_points
from .contingency import Rules
from .lack import Lack, lack_of

_CAUTION = 3.0  # times the usual margins, since pandapower gets no second try


def adjusted(
    net: pp.pandapowerNet, rules: Rules, contingencies: Sequence[Sequence[Element]]
) -> tuple[list[SetPoint], list[Lack]]:
    """The changes with which it passes, also through these outages, or comes closest; and what it then lacks."""
    rating = rules.criterion.emergency_rating if rules.criterion else 1.0
    network = read_network(net, rules.options, rules.redispatch, rating, [*chain(*contingencies)])
    units = network.units
    is_held = np.array([element == "storage" and rules.holds_stores for element, _ in units.elements], bool)
    network = replace(network, units=replace(units, range_pu=np.where(is_held, units.scheduled_pu, units.range_pu)))
    states = [AcState(network, network.circuits, caution=_CAUTION)]
    for taken in contingencies:
        lost = tuple(network.assets[each] for each in taken if each in network.assets)
        states.append(AcState(network, circuits_after(network.circuits, lost), after_outage=True, caution=_CAUTION))
    operation = find_operation(states, [start_for(state) for state in states], Clock(), THOROUGH)
    buses = net.bus.index.to_numpy()
    lacks = [] if operation.passes else [lack for each in operation.solutions for lack in lack_of(each, buses)]
    return changes(net, set_points(net, operation.solutions[0])), lacks
