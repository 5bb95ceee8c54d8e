"""Outages that no plan survives, as far as a short MILP proves it."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from dataclasses import replace

from ..clock import Clock, TimeUp
from ..operation.lp import Operation
from ..operation.lp_pool import States
from ..problem.study import State, Study, applies
from .milp import Expansion

logger = logging.getLogger(__name__)

_NODES = 200


def incurable_outages(study: Study, seconds: float = math.inf) -> list[int]:
    """Their indices; those found within `seconds`. None is named for a condition that no plan serves even intact."""
    found: set[int] = set()
    states = States(study, Clock(seconds), slots=1)
    try:
        for condition in range(len(study.conditions)):
            for outage in _incurable(states, condition):
                found.add(outage)
    except TimeUp:
        logger.warning("time ran out in the search for incurable outages, so some may be missing; raise time_limit")
    return sorted(found)


def _incurable(states: States, condition: int) -> Iterator[int]:
    study, stage = states.study, states.study.conditions[condition].stage
    # An outage that some plan survives needs no proof. Building everything is a plan unless there are alternatives.
    candidates = study.candidates
    hopeful = study.circuits((candidates.at_least if candidates.exclusive else candidates.at_most)[stage])
    intact = states.operation(Operation, State(condition), hopeful)
    if intact.shortfall() and _impossible(states, State(condition)):
        return
    doubtful = set(states.suspects(intact.dispatch()))
    for number, outage in enumerate(study.outages):
        if not applies(outage, hopeful):  # a candidate's own outage counts: the grid may need both its circuits
            continue
        if study.preventive and outage.branches:
            single = Operation(replace(study, outages=(outage,)), [study.conditions[condition]], hopeful, states.clock)
            single.guard(outage)
            if single.shortfall() and _impossible(states, State(condition), number):
                yield number
        elif number in doubtful:
            state = State(condition, number)
            if states.operation(Operation, state, hopeful).shortfall() and _impossible(states, state):
                yield number


def _impossible(states: States, state: State, *guarded: int) -> bool:
    model = Expansion(states.study, states.clock, [state], guards={state.condition: guarded}, priced=False)
    if model.relax() == math.inf:
        return True
    model.program.set_costs(model.switch, 0.0)  # any plan will do
    solution = model.solve(max_nodes=_NODES)
    return solution.finished and solution.plan is None
