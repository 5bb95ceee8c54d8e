"""What an assessment reads off each step's dispatch when asked: energy, money, and the limits that bind."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..problem.costs import curtailable, typical_price
from ..problem.dispatch import TOLERANCE_PU
from ..problem.grid import Floats, Ints
from ..problem.study import after
from .engine import Engine
from .ledger import NOISE_PU
from .limits import FLOW, INTACT, INTERFACE, Limit
from .result import Operation
from .risk import Risk

_TIE_BREAK = 1e-5  # of the typical price: a shadow price under this only chooses among equally cheap dispatches
_RISK_ENGINES: WeakKeyDictionary[Engine, Engine] = WeakKeyDictionary()


class Binding(NamedTuple):
    """An entry for each step and limit that holds its dispatch back."""

    condition: Ints
    limit: Ints  # a branch, or after those an interface
    outage: Ints
    rent: Floats  # of an hour; NaN without prices


class Readings(NamedTuple):
    """`values` have a row for each of the `conditions`, in pu or in money for an hour. NaN where no dispatch exists."""

    conditions: Ints
    values: dict[str, Floats]
    binding: Binding

    @staticmethod
    def joined(parts: Sequence[Readings]) -> Readings:
        """The parts are emptied on the way, since a year of a large grid would otherwise be held twice."""
        values = {name: np.concatenate([part.values.pop(name) for part in parts]) for name in list(parts[0].values)}
        binding = Binding(*map(np.concatenate, zip(*(part.binding for part in parts), strict=True)))
        return Readings(np.concatenate([part.conditions for part in parts]), values, binding)


@dataclass(frozen=True, eq=False)
class Meter:
    co2: Floats  # per unit, for an hour at 1 pu
    risk: Risk | None = None
    in_full: bool = False  # whether to read prices, flows and outputs too, and not only each step's sums

    def read(self, engine: Engine, operation: Operation, conditions: Ints) -> Readings:
        values, entries = self._sums(engine, operation), list[tuple[int, int, int, float]]()
        if self.in_full:
            values |= _in_full(operation)
            entries = [*_binding_rows(operation), *_binding_links(operation, values["price"])]
        unsolved = np.isinf(operation.flows.unbalanced)
        unsolved[[column for column, solution in operation.solutions.items() if solution.overload_pu]] = True
        for array in values.values():
            array[unsolved] = np.nan
        table = np.reshape(entries, (-1, 4))
        column, limit, outage = table[:, :3].T.astype(int)
        return Readings(conditions, values, Binding(conditions[column], limit, outage, table[:, 3]))

    def _sums(self, engine: Engine, operation: Operation) -> dict[str, Floats]:
        units, steps = operation.study.grid.units, operation.steps
        most, output = steps.high[: len(units)].T, operation.flows.setting[: len(units)].T
        shed, spill = _denoised(operation.relief_totals_pu)
        eens = np.full(len(steps), np.nan)
        if self.risk:
            if engine not in _RISK_ENGINES:  # its factors and cached dispatches serve the next block too
                _RISK_ENGINES[engine] = self.risk.engine(engine)
            eens = self.risk.expected_shed_pu(_RISK_ENGINES[engine], operation)
        return {
            "costs": operation.costs(),
            "load": steps.sheddable.sum(axis=0) - (0 if units.is_load is None else output @ units.is_load),
            "losses": operation.losses_pu().copy(),
            "curtailed": _denoised(np.where(curtailable(units, most), most - output, 0.0)).sum(axis=1) + spill,
            "shed": shed,
            "eens": eens,
            "co2": output @ self.co2,
        }


def _in_full(operation: Operation) -> dict[str, Floats]:
    """Consumers pay their bus's price for the load that is served, and producers earn theirs."""
    grid, steps, flows = operation.study.grid, operation.steps.lossless or operation.steps, operation.flows
    units, branches = grid.units, grid.branches
    price = np.full((len(steps), grid.n_bus), np.nan)
    for column, solution in operation.solutions.items():
        if solution.is_money:
            price[column] = solution.price
    bus = units.bus.copy()
    for unit in () if units.is_new is None else np.flatnonzero(units.is_new):  # its link is no part of the grid
        bus[unit] = branches.end[np.argmax(branches.start == bus[unit])]
    output, (shed, spill) = flows.setting[: len(units)].T.copy(), _denoised(operation.relief)
    earned, is_load = price[:, bus] * output, np.zeros(len(units)) if units.is_load is None else 1.0 * units.is_load
    per_circuit = operation.topology.branch_flows(flows.flow, flows.setting[steps.controls.of_links])
    return {
        "price": price,
        "output": output,
        "flow": per_circuit[operation.topology.circuits > 0].T,  # of the branches in service
        "shed_at": shed.T,
        "payment": np.einsum("ij,ji->i", price, steps.sheddable - shed) - earned @ is_load,
        "revenue": np.einsum("ij,ji->i", price, steps.sheddable - steps.load - spill) + earned @ (1 - is_load),
        "load_cost": units.hourly_cost(output) @ is_load if is_load.any() else np.zeros(len(steps)),
    }


def _binding_rows(operation: Operation) -> Iterator[tuple[int, int, int, float]]:
    """A limit's rent is its shadow price times the limit."""
    study, named = operation.study, dict[Limit, int]()
    least = _TIE_BREAK * typical_price(study)
    for column, solution in operation.solutions.items():
        for limit, price in solution.binding.items():
            if limit.kind in (FLOW, INTERFACE) and price > (least if solution.is_money else _TIE_BREAK):
                if limit not in named:
                    named[limit] = _tightest(operation, limit)
                rent = price * solution.bound_pu[limit] if solution.is_money else np.nan
                yield column, named[limit], limit.outage, rent


def _tightest(operation: Operation, limit: Limit) -> int:
    """Of a corridor's branches, that which sets this limit. A bridge that fails sets its own."""
    study, circuits = operation.study, operation.topology.circuits
    if limit.kind == INTERFACE:
        return len(circuits) + limit.index
    members = np.flatnonzero((study.corridors.of_branch == limit.index) & (circuits > 0))
    left = circuits if limit.outage == INTACT else after(circuits, study.outages[limit.outage])
    room = limit.sign * study.corridors.branch_range(limit.outage != INTACT)[limit.sign > 0][members]
    return int(members[np.lexsort((room, left[members] == 0))[0]])


def _binding_links(operation: Operation, price: Floats) -> Iterator[tuple[int, int, int, float]]:
    """A link's limits are bounds, not rows. It earns the difference in price on what it carries."""
    grid, steps = operation.study.grid, operation.steps
    links, part = steps.controls.links, steps.controls.of_links
    sent, low, high = operation.flows.setting[part], steps.low[part], steps.high[part]
    start, end, lost = grid.branches.start[links], grid.branches.end[links], grid.branches.link_loss[links, None]
    rent = price.T[end] * (sent - lost * np.maximum(sent, 0)) - price.T[start] * (sent - lost * np.minimum(sent, 0))
    binds = (np.minimum(high - sent, sent - low) <= TOLERANCE_PU) & (np.abs(sent) > TOLERANCE_PU)
    binds &= ~(np.abs(rent) <= _TIE_BREAK * typical_price(operation.study) * np.abs(sent))
    if grid.units.is_new is not None:
        binds[np.isin(start, grid.units.bus[grid.units.is_new])] = False
    for link, column in np.argwhere(binds).tolist():
        yield column, int(links[link]), INTACT, float(rent[link, column])


def _denoised(power_pu: Floats) -> Floats:
    return np.where(power_pu > NOISE_PU, power_pu, 0.0)
