"""Local redispatch: a dispatch near the last one that serves a plan, or else the few limits that none keeps together.

The nodal LP holds the whole grid, and a circuit more or less sends it through hundreds of pivots. It also sheds load in
all congested parts at once, and the cut of its duals lets help in one part make up for another. Here a limit joins a
small LP on the PTDF once a power flow finds it broken, units move as little as they can, and each part has its cut.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..clock import Clock
from ..flows.power_flow import excess, settle
from ..flows.steps import Controls, Steps
from ..flows.topology import Topology
from ..nodal.network import Network
from ..operation.violations import HOLDS_PU
from ..problem.grid import Floats, Ints
from ..problem.study import Study
from ..solver import INF, Program

# Loadings are shares of a rating, and prices are against 1 for a pu that a unit moves.
_MARGIN = 0.005  # left free where it can be, so that the dispatch serves the next plans too
_MANY = 90  # limits; with more, each round takes about as long as the nodal LP
_MARGIN_PRICES = (3.0, 3000.0)  # the second once many limits have joined, since their margins must have worn away
_OVERLOAD_PRICE = 1e6
_IMBALANCE_PRICE = 1e2 * _OVERLOAD_PRICE
_CLEAR = 1e-6
_SHALLOW = 0.02  # a conflict gives a weak cut while another limit is exceeded by so much more
_MOST_NEW = 30  # limits in a round; the next dispatch often relieves the others too


class Conflict(NamedTuple):
    """Each bus's price, and the weight on each corridor's limits."""

    price: Floats
    pull: Floats
    excess_pu: float = 0.0  # about so much is more than those limits take


def conflict_of(network: Network) -> Conflict:
    """From the duals of the nodal LP that was last solved."""
    duals, corridors = network.program.duals, network.corridors
    price, gain = duals[network.balance], corridors.total(network.circuits * corridors.gain)
    return Conflict(price, -duals[network.law] * np.sqrt(corridors.x_pu) - gain * (corridors.incidence @ price))


class LocalRedispatch:
    """Of one condition on one set of circuits, from a `setting` of the controls. It knows no losses and no shedding.

    A limit goes by twice its corridor, plus 1 for the upper one.
    """

    def __init__(
        self, study: Study, controls: Controls, clock: Clock, condition: int, circuits: Ints, setting: Floats | None
    ) -> None:
        self._controls, self._clock, self._topology = controls, clock, Topology(study.grid, circuits)
        self._step = step = Steps.of(controls, study.timeline.single(condition), circuits, False)
        self.setting = np.clip(step.schedule[:, 0] if setting is None else setting, step.low[:, 0], step.high[:, 0])
        low, high = self._topology.limits(step.rating)
        self._most = np.c_[-low, high].ravel()
        self._size = np.clip(np.abs(self._most), 1e-3, 1e9)
        self._tolerance = HOLDS_PU / 2 / np.maximum(np.abs(self._topology.gain).repeat(2) * self._size, 1e-9)
        self._start, self._first = self.setting, self._overloads()
        self._islands = controls.island_rows(self._topology)
        self._limits, self._rows, self._margins = np.zeros((3, 0), np.int32)

    def serves(self) -> bool:
        """By a power flow of the `setting` reached."""
        flows = settle(self._topology, self._step, self.setting[:, None], False)
        return bool(excess(self._topology, self._step, flows)[0] <= HOLDS_PU)

    def conflicts(self) -> Iterator[Conflict]:
        """The weightiest limit of each is given up, until the `setting` keeps the others or the LP has grown large."""
        lacking = self._topology.by_island(self._step.load - self._controls.power(self._start[:, None]))[:, 0]
        if (self._first <= self._tolerance).all() and np.abs(lacking).max() <= HOLDS_PU / 2:
            return
        self._build(lacking)
        program, over, overload = self._program, self._first.copy(), 0.0
        while True:
            least = -_MARGIN / 10 if len(self._limits) > _MANY else self._tolerance
            near = np.count_nonzero(over > least + overload)
            self._watch(np.argsort(-over)[: min(_MOST_NEW + len(self._limits) // 4, near)])
            while True:
                if not program.solve():
                    return
                values = program.values
                self.setting = self._start + np.bincount(self._moved, self._way * values[self._moves], len(self._start))
                over, overload = self._overloads(), values[self._overload[0]]
                over[self._limits] = -INF
                is_unbalanced = values[self._imbalance].sum() > HOLDS_PU
                if overload <= _CLEAR and not is_unbalanced:
                    if (over <= self._tolerance).all():
                        return
                    break
                is_large = len(self._limits) > _MANY
                if not (is_unbalanced or is_large) and over.max() > overload + _SHALLOW:
                    break
                duals = program.duals / _OVERLOAD_PRICE
                weight = np.maximum(-duals[self._rows], 0.0)
                yield self._conflict(weight, duals[self._balance])
                if is_unbalanced or is_large or not weight.any():
                    return
                program.set_row_bounds(self._rows[[weight.argmax()]], -INF, INF)

    def _build(self, lacking: Floats) -> None:
        self._program = program = Program(self._clock)
        program.set_options(presolve="off")
        room = np.array([self._step.high[:, 0] - self._start, self._start - self._step.low[:, 0]])
        side, self._moved = np.nonzero(room > 0)
        # Uneven, or the simplex stalls among ties.
        effort = 1 + 0.1 * np.random.default_rng(0).random(len(side))
        self._way, self._moves = 1 - 2 * side, program.add_columns(len(side), 0, room[room > 0], effort)
        self._overload = program.add_columns(1, 0, INF, _OVERLOAD_PRICE)
        self._balance = self._add_rows(self._islands, lacking, lacking)
        self._imbalance = program.add_columns(2 * len(lacking), 0, INF, _IMBALANCE_PRICE)
        program.add_entries(self._balance, self._imbalance.reshape(2, -1), np.array([[1.0], [-1.0]]))

    def _add_rows(self, per_bus: Floats, lower: Floats | float, upper: Floats) -> Ints:
        slopes = self._controls.slopes(per_bus, self._start[self._controls.of_links] < 0)[:, self._moved] * self._way
        rows, (row, column) = self._program.add_rows(len(slopes), lower, upper), np.nonzero(np.abs(slopes) > 1e-9)
        self._program.add_entries(rows[row], self._moves[column], slopes[row, column])
        return rows

    def _watch(self, new: Ints) -> None:
        program, per_bus = self._program, self._topology.sensitivities(new // 2)
        rows = self._add_rows(per_bus * (_sign(new) / self._size[new])[:, None], -INF, -self._first[new] - _MARGIN)
        margins = program.add_columns(len(new), 0, _MARGIN)
        program.add_entries(rows, self._overload, -1.0)
        program.add_entries(rows, margins, -1.0)
        self._limits, self._rows = np.r_[self._limits, new], np.r_[self._rows, rows]
        self._margins = np.r_[self._margins, margins]
        program.set_costs(self._margins, _MARGIN_PRICES[len(self._limits) > _MANY])

    def _conflict(self, weight: Floats, island_price: Floats) -> Conflict:
        limits, topology = self._limits, self._topology
        pull = np.bincount(limits // 2, _sign(limits) * weight / self._size[limits], len(topology.gain))
        price = island_price @ self._islands - topology.gradients(pull[:, None])[:, 0]
        excess_pu = self._program.values[self._imbalance].sum() + self._program.values[self._overload[0]] * (
            weight @ (self._size[limits] * np.abs(topology.gain[limits // 2]))
        )
        return Conflict(price[: len(self._step.load)], pull, float(excess_pu))

    def _overloads(self) -> Floats:
        controls, setting = self._controls, self.setting[:, None]
        flow = self._topology.flows(controls.power(setting) - self._step.load, setting[controls.of_shifters])
        return np.asarray((np.c_[-flow, flow].ravel() - self._most) / self._size)


def _sign(limits: Ints) -> Ints:
    return 2 * (limits % 2) - 1
