"""The limits that some dispatches break, found by power flows and outage factors for many steps at once."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..flows.contingencies import CLEAR_PU, Contingencies
from ..flows.lossy_outages import LossyOutages
from ..flows.power_flow import Flows, flows_for, interface_flows, power_flow
from ..flows.steps import Steps
from ..flows.topology import Topology
from ..problem.dispatch import TOLERANCE_PU
from ..problem.grid import Floats, Ints, Mask
from ..problem.study import Study
from ..problem.timeline import split
from .limits import BALANCE, CONTROL, FLOW, INTACT, INTERFACE

HOLDS_PU = 1e-7
"""An excess over a limit that is rounding noise."""


class Broken(NamedTuple):
    """An entry for each step and limit. The fields after `column` are those of a `Limit`."""

    excess_pu: Floats
    column: Ints
    outage: Ints
    kind: Ints
    index: Ints  # type: ignore[assignment]
    sign: Ints

    @staticmethod
    def of(*fields: Any) -> Broken:
        return Broken(*np.broadcast_arrays(*fields))

    @staticmethod
    def joined(parts: list[Broken]) -> Broken:
        nothing = Broken(np.zeros(0), *np.zeros((5, 0), int))
        return Broken(*map(np.concatenate, zip(nothing, *parts, strict=True)))

    def only(self, which: Mask | Ints) -> Broken:
        return Broken(*(values[which] for values in self))


def _beyond(value: Floats, low: Floats, high: Floats, scale: Any, outage: Any, kind: int) -> Broken:
    """`value` has a row for each index and a column for each step. `outage` is one for all, or one for each step."""
    over = np.maximum(np.maximum(value - high, low - value), 0.0) * scale
    index, column = np.nonzero(over > HOLDS_PU)
    sign = np.where(value[index, column] > np.broadcast_to(high, value.shape)[index, column], 1, -1)
    return Broken.of(over[index, column], column, np.broadcast_to(outage, value.shape[1])[column], kind, index, sign)


def in_grid(topology: Topology, steps: Steps, flows: Flows, outage: int = INTACT) -> Iterator[Broken]:
    yield _beyond(flows.flow, *topology.limits(steps.rating), np.abs(topology.gain)[:, None], outage, FLOW)
    if (interfaces := topology.grid.interfaces) and not topology.emergency:
        low, high = interfaces.limits(topology.circuits)
        yield _beyond(interface_flows(topology, steps, flows), low[:, None], high[:, None], 1.0, outage, INTERFACE)


def held_through(study: Study, known: Contingencies, outage: int, steps: Steps, flows: Flows) -> Flows:
    """The power flow after an outage that leaves all controls as they are, but for the balancing units."""
    topology = known.after(outage)
    return power_flow(topology, steps, flows.setting, topology.pickup[:, None], study.losses == "consistent")


def after_outages(
    study: Study, known: Contingencies, steps: Steps, flows: Flows, is_open: Callable[[Broken], Mask] | None = None
) -> Iterator[Broken]:
    """For the outages that the dispatch must survive. With losses, only the `is_open` limits are sure to be found."""
    if len(known) and study.losses == "consistent":
        yield from _with_losses(known, steps, flows, is_open)
    elif len(known):
        yield from _near(known, steps, flows)
    for outage in filter(study.is_preventive, known.irregular):
        topology, controls = known.after(outage), steps.controls
        after, left = (
            held_through(study, known, outage, steps, flows),
            steps.after(study.outages[outage], known.topology.circuits),
        )
        yield from in_grid(topology, steps, after, outage)
        yield _out_of_range(topology, left, after, outage)
        if topology.n_island > known.topology.n_island:
            supplied = topology.by_island(controls.units_to_buses @ topology.pickup[:, None]) > 0
            surplus = topology.by_island(after.power) * ~supplied
            found = _beyond(surplus, np.zeros(1), np.zeros(1), 1.0, outage, BALANCE)
            yield found._replace(index=np.unique(topology.island, return_index=True)[1][found.index])


def _out_of_range(topology: Topology, steps: Steps, flows: Flows, outage: Any) -> Broken:
    """Of the links and the balancing units, since nothing else changes."""
    watched = np.zeros((steps.controls.count, 1))
    watched[steps.controls.of_links], watched[: len(topology.pickup), 0] = 1.0, topology.pickup == 1
    return _beyond(flows.setting, steps.low, steps.high, watched, outage, CONTROL)


def _near(
    known: Contingencies, steps: Steps, flows: Flows, margins: Iterator[Floats] | None = None
) -> Iterator[Broken]:
    for pairs in known.pairs(flows.flow, steps.rating, margins=margins):
        scale = np.abs(known.topology.gain[pairs.corridor])
        over = (pairs.over + pairs.margin[:, None]) * scale[:, None]
        row, column = np.nonzero(over > HOLDS_PU)
        above = 2 * pairs.flow[row, column] > np.broadcast_to(_middle(pairs.low, pairs.high), over.shape)[row, column]
        yield Broken.of(
            over[row, column], column, known.outage[pairs.kind[row]], FLOW, pairs.corridor[row], 2 * above - 1
        )


def _middle(low: Floats, high: Floats) -> Floats:
    """Twice that between the limits, of which one may be infinite."""
    return np.maximum(low, -1e300) + np.minimum(high, 1e300)


def _with_losses(
    known: Contingencies, steps: Steps, flows: Flows, is_open: Callable[[Broken], Mask] | None
) -> Iterator[Broken]:
    topology = known.topology
    solver = LossyOutages(known, steps, flows, topology.pickup[:, None])
    near = Broken.joined(list(_near(known, steps, flows, solver.margins())))
    near = near.only(near.excess_pu > TOLERANCE_PU)  # or else each outage would count for a radial line at its limit
    near = near.only(is_open(near)) if is_open else near
    splits = np.isinf(known.own_factor)
    yield near.only(splits[known.kind_of[near.outage]])  # they change no losses, since the bridge must be idle
    doubtful = solver.may_exhaust_a_unit()
    doubtful[known.kind_of[near.outage], near.column] = True
    if is_open:  # a step that gets new limits is checked again, so its power flows can wait
        plain = Broken.joined(list(_near(known, steps, flows)))
        yield (plain := plain.only(is_open(plain) & (plain.excess_pu > CLEAR_PU)))
        doubtful[:, plain.column] = False
    kinds, columns = np.nonzero(doubtful & ~splits[:, None])
    still = solver.still_in_doubt(kinds, columns)
    kinds, columns = kinds[still], columns[still]
    for part in split(np.arange(len(kinds)), 256) if len(kinds) else ():
        kind, column = kinds[part], columns[part]
        for found in after_each(known, kind, steps.only(column), flows.setting[:, column], True):
            yield found._replace(column=column[found.column])


def after_each(known: Contingencies, kind: Ints, steps: Steps, setting: Floats, lossy: bool) -> Iterator[Broken]:
    """Each column has an outage of its own `kind`."""
    topology, outage = known.topology, known.outage[kind]
    flows = power_flow(known.each_after(kind), steps, setting, topology.pickup[:, None], lossy)
    low, high = known.limits(kind, steps.rating)
    bridge = np.flatnonzero(np.isinf(known.own_factor[kind]))
    low[known.own[kind[bridge]], bridge] = high[known.own[kind[bridge]], bridge] = 0.0
    yield _beyond(flows.flow, low, high, np.abs(topology.gain)[:, None], outage, FLOW)
    if lossy:
        yield _out_of_range(topology, steps, flows, outage)


def flows_of(topology: Topology, steps: Steps, setting: Floats, spread: Floats, lossy: bool) -> Flows:
    """For settings that balance. The buses take up what is left of that by `spread`."""
    controls = steps.controls
    given = controls.power(setting) - steps.load
    surplus, power, flow, unsettled = flows_for(topology, given, spread[:, None], setting[controls.of_shifters], lossy)
    weight = np.repeat(topology.pickup[:, None], len(steps), axis=1)
    return Flows(setting, weight, power, flow, np.where(unsettled, np.inf, np.abs(surplus).sum(axis=0)))
