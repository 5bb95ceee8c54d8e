"""One step in full: its dispatch after each outage that it fails or barely survives."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..problem.dispatch import Dispatch
from ..problem.grid import Floats, Ints
from ..problem.study import Study
from .engine import Engine
from .goal import Goal
from .ledger import Ledger
from .limits import INTACT
from .outages import Outages
from .result import Operation, dispatch_of
from .violations import HOLDS_PU, flows_of, held_through

_DETAILED_WORK = 1500  # buses x conditions of each stage of a long study that are described in full
_MOST_DETAILED = 48


def most_telling(study: Study, ledger: Ledger, indices: Ints, severity: Floats) -> Ints:
    """Of these conditions: the peak, then those that fail worst, then the most loaded."""
    is_peak = np.arange(len(indices)) == ledger.demand_pu[indices].argmax()
    keys = -ledger.loading[indices], -severity[indices], -np.nan_to_num(ledger.shed_pu[indices]), ~is_peak
    return np.sort(indices[np.lexsort(keys)[: np.clip(_DETAILED_WORK // study.grid.n_bus, 2, _MOST_DETAILED)]])


class Details:
    def __init__(self, engine: Engine, operation: Operation, column: int) -> None:
        self._engine, self._operation, self._column, self._study = engine, operation, column, engine.study
        self._outages, self._solution = Outages(engine, operation), operation.solutions.get(column)

    def binding(self) -> list[int]:
        """The outages that hold the dispatch back."""
        if not self._solution:
            return []
        return sorted({limit.outage for limit, price in self._solution.binding.items() if price > 0} - {INTACT})

    def needing_redispatch(self) -> list[int]:
        """The outages that leave the dispatch free, and that it would not survive as it is. Losses are left out."""
        operation, known = self._operation, self._operation.contingencies
        flows, steps = operation.flows.only([self._column]), operation.steps.only([self._column])
        over = np.r_[known.excess(flows.flow, steps.rating)[0][:, 0], 0.0][known.kind_of]
        over[known.irregular] = np.inf
        return [outage for outage in np.flatnonzero(over > HOLDS_PU).tolist() if not self._study.is_preventive(outage)]

    def after(self, outage: int) -> Dispatch | None:
        """None for a fixed dispatch that has to survive as it is, and does not."""
        operation, column, engine, study = self._operation, self._column, self._engine, self._study
        if not self._outages.is_tied(outage, column):
            if study.is_preventive(outage):
                return None
            steps, start = self._outages.steps.only([column]), operation.flows.setting[:, [column]]
            return engine.after(outage, operation.topology.circuits, steps, start, Goal()).dispatch(0)
        topology, intact = operation.contingencies.after(outage), operation.dispatch(column)
        if self._solution and outage in self._solution.recourse:
            (values, lacks), variables = self._solution.recourse[outage], engine.variables
            relief = np.maximum([values[variables.shed], values[variables.spill]], 0)
            step = operation.steps.only([column]).less((relief[0] - relief[1])[:, None])
            spread = np.abs(step.load[:, 0]) + 1e-9
            spread /= np.bincount(topology.island, spread)[topology.island]
            flows = flows_of(topology, step, values[: variables.shed.start, None], spread, engine.lossy)
        else:
            step, relief, lacks = operation.served.only([column]), np.array([intact.shed_pu, intact.spill_pu]), 0.0
            flows = held_through(study, operation.contingencies, outage, step, operation.flows.only([column]))
        squares = None if operation.squares is None else operation.squares[:, column]
        found = dispatch_of(study, topology, step, flows, relief, squares)
        return replace(found, feasible=intact.feasible and not lacks, solved=intact.solved)
