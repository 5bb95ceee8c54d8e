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
from ..problem.grid import Ints
from ..problem.study import State, Study, applies
from .bridges import bridge_cuts
from .milp import Expansion
from .relaxation import has_transport_bound, transport_bound

logger = logging.getLogger(__name__)

_WORK = 1.0  # work units
_MOST_TAKEN_OUT = 40  # circuits, each for one LP
_STEPS = 12  # of a long study under preventive security: those with the highest load


def incurable_outages(study: Study, seconds: float = math.inf) -> list[int]:
    """Their indices; those proved within `seconds`. None is named for a condition that no plan serves even intact."""
    return sorted(outage for outage, proved in hopeless_outages(study, seconds).items() if proved)


def hopeless_outages(study: Study, seconds: float = math.inf) -> dict[int, bool]:
    """By index, whether it is proved incurable.

    The others fail with every candidate built, and a short search has found neither a cure nor a proof.
    """
    found: dict[int, bool] = {}
    states = States(study, Clock(seconds), slots=1)
    engine, candidates = Engine(study, states.clock), study.candidates
    try:
        for stage in range(study.n_stage):
            # An outage that some plan survives needs no proof. Building everything is a plan, but for alternatives.
            hopeful = study.circuits((candidates.at_least if candidates.exclusive else candidates.at_most)[stage])
            indices = study.timeline.in_stage(stage)
            cut_off = {outage for outage, cut in bridge_cuts(engine, stage).items() if not len(cut)}
            found |= dict.fromkeys(cut_off, True)
            if not (study.preventive or study.exhaustive):
                outages = _screened(states, engine, stage, hopeful, cut_off)
            else:
                by_load = indices[np.argsort(-study.timeline.total_load_pu[indices])].tolist()
                telling = by_load if study.exhaustive else by_load[:_STEPS]
                outages = (each for index in telling for each in _one_by_one(states, engine, index, hopeful, found))
            for outage, proved in outages:
                found[outage] = proved or found.get(outage, False)
    except TimeUp:
        logger.warning("time ran out in the search for incurable outages, so some may be missing; raise time_limit")
    return found


def _screened(
    states: States, engine: Engine, stage: int, hopeful: Ints, cut_off: set[int]
) -> Iterator[tuple[int, bool]]:
    """Judges each outage that fails in only the step where it is worst."""
    study = states.study
    worst: dict[int, tuple[float, int]] = {}
    for indices, block in engine.blocks(stage):
        operation = engine.operate(hopeful, block)
        for violation in Outages(engine, operation).failed(operation.shortfall_pu == 0, all_of_them=True):
            found = float(violation.excess_pu.max()), int(indices[violation.columns[violation.excess_pu.argmax()]])
            assert violation.outage is not None
            for outage in set(operation.contingencies.alike(violation.outage)) - cut_off:
                worst[outage] = max(worst.get(outage, found), found)
    for outage, (_, condition) in sorted(worst.items(), key=lambda entry: -entry[1][0]):
        state = State(condition, outage)
        cure = not states.lp(NodalLp, state, hopeful).shortfall() or _has_cure(states, hopeful, state)
        if cure is False or (cure is None and not study.candidates.exclusive):
            yield outage, cure is False


def _one_by_one(
    states: States, engine: Engine, condition: int, hopeful: Ints, known: dict[int, bool]
) -> Iterator[tuple[int, bool]]:
    study = states.study
    intact = states.lp(NodalLp, State(condition), hopeful)
    if intact.shortfall() and _has_cure(states, hopeful, State(condition)) is False:
        return
    free = Engine(replace(study, preventive=False, redispatch_pu=0.0), engine.clock) if study.preventive else engine
    operation = free.operate(hopeful, study.timeline.single(condition))
    failed = [
        each.outage for each in Outages(free, operation).failed(np.ones(1, bool), True) if each.outage is not None
    ]
    doubtful = {outage for each in failed for outage in operation.contingencies.alike(each)}
    for number, outage in enumerate(study.outages):
        # A candidate's own outage counts: the grid may need both its circuits.
        if known.get(number) or not applies(outage, hopeful):
            continue
        if study.is_preventive(outage):
            single = Engine(replace(study, outages=(outage,)), engine.clock)
            alone = single.operate(hopeful, study.timeline.single(condition), tied=True)
            fails = bool(alone.shortfall_pu[0] or any(Outages(single, alone).failed(np.ones(1, bool))))
            cure = not fails or _has_cure(states, hopeful, State(condition), number)
        else:
            state = State(condition, number)
            fails = number in doubtful and states.lp(NodalLp, state, hopeful).shortfall() > 0
            cure = not fails or _has_cure(states, hopeful, state)
        # Among alternatives, there is no plan that builds everything.
        if cure is False or (cure is None and not study.candidates.exclusive):
            yield number, cure is False


def _has_cure(states: States, hopeful: Ints, state: State, *preventive: int) -> bool | None:
    """Whether any plan serves the state; None if that stays open. The quickest ways to tell come first."""
    study = states.study
    if (
        not preventive
        and has_transport_bound(study)
        and transport_bound(study, states.clock, state, None, None) == math.inf
    ):
        return False
    if not (preventive or study.candidates.exclusive) and _cured_by_building_less(states, hopeful, state):
        return True
    model = Expansion(study, states.clock, [state], contingencies={state.condition: preventive}, priced=False)
    if model.relax() == math.inf:
        return False
    model.program.set_costs(model.choices.switch, 0.0)  # any plan will do
    solution = model.solve(work=_WORK)
    return True if solution.plan is not None else False if solution.finished else None


def _cured_by_building_less(states: States, circuits: Ints, state: State) -> bool:
    """A circuit can draw flow onto a weak line. Take out those that carry most against the shadow prices."""
    study, circuits = states.study, circuits.copy()
    branches, which = study.grid.branches, study.candidates.branch
    least = study.candidates.at_least[study.conditions[state.condition].stage]
    for _ in range(_MOST_TAKEN_OUT):
        lp = states.lp(NodalLp, state, circuits)
        if not lp.shortfall() or not lp.solved:
            return lp.solved
        price = lp.prices()
        harm = lp.dispatch().flow_pu[which] * (price[branches.start[which]] - price[branches.end[which]])
        harm *= circuits[which] > least
        if harm.max(initial=0) <= 0:
            break
        circuits[which[harm.argmax()]] -= 1
    return False
