"""Outages that no plan survives, as far as a short MILP proves it."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..clock import Clock, TimeUp
from ..nodal.lp import NodalLp
from ..nodal.pool import States
from ..operation.engine import Engine
from ..operation.outages import Outages
from ..problem.grid import LARGE_GRID, Ints
from ..problem.study import State, Study, applies
from .bridges import bridge_cuts
from .milp import Expansion
from .relaxation import has_transport_bound, transport_bound

logger = logging.getLogger(__name__)

_WORK = 1.0  # nominal seconds
_STEPS = 12  # of a long study under preventive security: those with the highest load


def incurable_outages(study: Study, seconds: float = math.inf) -> list[int]:
    """Their indices; those proved within `seconds`. None is named for a condition that no plan serves even intact."""
    return sorted(outage for outage, proved in hopeless_outages(study, seconds).items() if proved)


def hopeless_outages(study: Study, seconds: float = math.inf) -> dict[int, bool]:
    """By index, whether it is proved incurable.

    On a large grid, where a proof may take longer than the plan, it is enough to fail with every candidate built.
    """
    found: dict[int, bool] = {}
    states = States(study, Clock(seconds), slots=1)
    engine, candidates = Engine(study, states.clock), study.candidates
    try:
        for stage in range(study.n_stage):
            # An outage that some plan survives needs no proof. Building everything is a plan, but for alternatives.
            hopeful = study.circuits((candidates.at_least if candidates.exclusive else candidates.at_most)[stage])
            indices = study.timeline.in_stage(stage)
            if not study.preventive and (study.grid.n_bus > LARGE_GRID or not study.exhaustive):
                outages = _screened(states, engine, stage, hopeful)
            else:
                by_load = indices[np.argsort(-study.timeline.total_load_pu[indices])].tolist()
                telling = by_load if study.exhaustive else by_load[:_STEPS]
                outages = ((outage, True) for index in telling for outage in _incurable(states, engine, index, hopeful))
            for outage, proved in outages:
                found[outage] = proved or found.get(outage, False)
    except TimeUp:
        logger.warning("time ran out in the search for incurable outages, so some may be missing; raise time_limit")
    return found


def _screened(states: States, engine: Engine, stage: int, hopeful: Ints) -> Iterator[tuple[int, bool]]:
    """Judges each outage that fails in only the step where it is worst."""
    study = states.study
    worst: dict[int, tuple[float, int]] = {}
    cut_off = {outage for outage, cut in bridge_cuts(engine, stage).items() if not len(cut)}
    yield from ((outage, True) for outage in cut_off)
    for indices, block in engine.blocks(stage):
        operation = engine.operate(hopeful, block)
        for violation in Outages(engine, operation).failed(operation.shortfall_pu == 0, all_of_them=True):
            found = float(violation.excess_pu.max()), int(indices[violation.columns[violation.excess_pu.argmax()]])
            assert violation.outage is not None
            for outage in set(operation.contingencies.alike(violation.outage)) - cut_off:
                worst[outage] = max(worst.get(outage, found), found)
    for outage, (_, condition) in sorted(worst.items(), key=lambda entry: -entry[1][0]):
        state = State(condition, outage)
        if not states.lp(NodalLp, state, hopeful).shortfall():
            continue
        if study.grid.n_bus > LARGE_GRID and not study.candidates.exclusive:
            yield (
                outage,
                has_transport_bound(study) and transport_bound(study, states.clock, state, None, None) == math.inf,
            )
        elif _impossible(states, state):
            yield outage, True


def _incurable(states: States, engine: Engine, condition: int, hopeful: Ints) -> Iterator[int]:
    study = states.study
    intact = states.lp(NodalLp, State(condition), hopeful)
    if intact.shortfall() and _impossible(states, State(condition)):
        return
    free = Engine(replace(study, preventive=False, redispatch_pu=0.0), engine.clock) if study.preventive else engine
    operation = free.operate(hopeful, study.timeline.single(condition))
    failed = [
        each.outage for each in Outages(free, operation).failed(np.ones(1, bool), True) if each.outage is not None
    ]
    doubtful = {outage for each in failed for outage in operation.contingencies.alike(each)}
    for number, outage in enumerate(study.outages):
        if not applies(outage, hopeful):  # a candidate's own outage counts: the grid may need both its circuits
            continue
        if study.guards(outage):
            single = Engine(replace(study, outages=(outage,)), engine.clock)
            alone = single.operate(hopeful, study.timeline.single(condition), tied=True)
            if (alone.shortfall_pu[0] or any(Outages(single, alone).failed(np.ones(1, bool)))) and _impossible(
                states, State(condition), number
            ):
                yield number
        elif number in doubtful:
            state = State(condition, number)
            if states.lp(NodalLp, state, hopeful).shortfall() and _impossible(states, state):
                yield number


def _impossible(states: States, state: State, *guarded: int) -> bool:
    model = Expansion(states.study, states.clock, [state], guards={state.condition: guarded}, priced=False)
    if model.relax() == math.inf:
        return True
    model.program.set_costs(model.choices.switch, 0.0)  # any plan will do
    solution = model.solve(work=_WORK)
    return solution.finished and solution.plan is None
