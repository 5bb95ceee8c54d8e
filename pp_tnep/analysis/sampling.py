"""Some steps of long profiles that stand for all, where many plans have to be compared."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandapower as pp

from ..model.problem.grid import Floats, Ints
from ..model.problem.representatives import similar_steps
from ..model.problem.study import Study

# Work is counted in plans x steps x buses, and an LP's fixed cost as that of so many more buses.
_OVERHEAD_BUSES = 50
_EXACT_WORK, _SAMPLED_WORK = 3e6, 1e6
_FEWEST, _MOST = 24, 200


class Sample(NamedTuple):
    study: Study  # with these conditions alone, each weighted for those that it stands for
    conditions: Ints  # their numbers in the whole study
    hours: Floats  # a year that each stands for


def affordable_steps(study: Study, n_plan: int) -> int | None:
    """How many steps of each stage to solve for so many plans; None for all."""
    step_work = n_plan * (study.grid.n_bus + _OVERHEAD_BUSES)
    if study.exhaustive or study.grid.stores or step_work * len(study.conditions) <= _EXACT_WORK:
        return None
    return int(np.clip(_SAMPLED_WORK / step_work / study.n_stage, _FEWEST, _MOST))


def peak_steps(expanded: pp.pandapowerNet, study: Study, stage: int) -> Ints:
    """The conditions in which some branch of a result has its highest loading, the highest first."""
    peaks = expanded.res_tnep_loading.query(f"stage == {stage}")
    scenario = np.r_[peaks["scenario"], peaks["n1_scenario"]].astype(np.int64)
    scenario = scenario[np.argsort(-np.r_[peaks["loading_percent"], peaks["n1_loading_percent"]], kind="stable")]
    return study.timeline.in_stage(stage)[list(dict.fromkeys(scenario[scenario >= 0].tolist()))]


def sample_of(study: Study, count: int | None, result: pp.pandapowerNet | None = None) -> Sample:
    """One step drawn from each of `count` groups of similar ones, in each stage. None takes every step.

    Overloads are rare, so a draw would miss them. With a `result`, up to twice as many of the steps that load its
    branches most are added, and stand for themselves alone.
    """
    timeline, hours = study.timeline, study.durations
    stands_in = np.arange(len(timeline))
    random = np.random.default_rng(0)
    for stage in range(study.n_stage):
        rest = timeline.in_stage(stage)
        if count is not None and result is not None and "res_tnep_loading" in result:
            rest = np.setdiff1d(rest, peak_steps(result, study, stage)[: 2 * count])
        if count is not None and len(rest) > count:
            group = similar_steps(timeline, rest, count)
            for members in (rest[group == k] for k in range(group.max() + 1)):
                weight = np.maximum(hours[members], 1e-300)
                stands_in[members] = random.choice(members, p=weight / weight.sum())
    chosen, position = np.unique(stands_in, return_inverse=True)
    if len(chosen) == len(timeline):
        return Sample(study, chosen, hours)
    return Sample(on_steps(study, chosen, np.bincount(position, timeline.hours)), chosen, np.bincount(position, hours))


def on_steps(study: Study, conditions: Ints, weights: Floats | None = None) -> Study:
    """The study with these conditions alone, held in memory, and perhaps with other weights in the objective."""
    timeline = study.timeline
    part = timeline.view(
        conditions, timeline.stage[conditions], timeline.hours[conditions] if weights is None else weights
    )
    return replace(study, conditions=part.only(np.arange(len(conditions))), step_hours=study.durations[conditions])
