"""Some steps of long profiles that stand for all, where many plans have to be compared."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandapower as pp

from ..model.problem.grid import Floats, Ints
from ..model.problem.representatives import similar_steps
from ..model.problem.study import Study
from ..model.problem.timeline import Timeline

# Work is counted in plans x steps x buses, and an LP's fixed cost as that of so many more buses.
_OVERHEAD_BUSES = 50
_EXACT_WORK, _SAMPLED_WORK = 3e6, 1e6
_FEWEST, _MOST = 24, 200
_STRETCH = 24  # steps that follow each other, and in which the stores balance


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


def most_steps(study: Study, count: int | None, with_peaks: bool) -> int:
    """In all stages of a sample for this `count`."""
    if count is None:
        return len(study.conditions)
    each = max(count // _STRETCH, 1) * _STRETCH if study.grid.stores else count * (3 if with_peaks else 1)
    return int(np.minimum(np.bincount(study.timeline.stage), each).sum())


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
    if study.grid.stores and count is not None:
        return _stretches(study, count)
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


def standard_error(sample: Sample, whole: Study, hourly: Floats, guide: Floats) -> float:
    """Of the sum of `hourly` values under the sample's weights in the objective.

    One draw from each group says nothing of the spread within it. So each is compared with the draws next to it in
    the order of a `guide` that goes with the values. They are of other groups, which errs on the high side.
    """
    timeline, variance = sample.study.timeline, 0.0
    draw = np.unique(timeline.run if whole.grid.stores else np.arange(len(timeline)), return_inverse=True)[1]
    weight, own = (np.bincount(draw, hours) for hours in (timeline.hours, whole.timeline.hours[sample.conditions]))
    value, order, stage = (
        np.bincount(draw, np.where(timeline.hours > 0, timeline.hours * each, 0.0)) / np.maximum(weight, 1e-300)
        for each in (hourly, guide, timeline.stage)
    )
    for number in range(whole.n_stage):
        drawn = np.flatnonzero((np.rint(stage) == number) & (weight > own * (1 + 1e-9)))
        if len(drawn) == 1:
            return math.nan
        drawn = drawn[np.argsort(order[drawn], kind="stable")]
        if len(gaps := np.diff(value[drawn]) ** 2 / 2):
            spread = (np.r_[gaps[0], gaps] + np.r_[gaps, gaps[-1]]) / 2
            variance += float((weight * (weight - own))[drawn] @ spread)
    return math.sqrt(variance)


def spread_sample(study: Study, count: int) -> Sample:
    """Evenly spaced steps, which are quick to pick. They serve for timing alone, as they stand for no others."""
    if study.grid.stores:
        return _stretches(study, count)
    stages = (study.timeline.in_stage(stage) for stage in range(study.n_stage))
    chosen = np.concatenate([every[:: -(-len(every) // count)] for every in stages])
    return Sample(on_steps(study, chosen), chosen, study.durations[chosen])


def _stretches(study: Study, count: int) -> Sample:
    """A store needs steps that follow each other. Stretches are sorted by load, and one stands for each group."""
    timeline, hours = study.timeline, study.durations
    index = np.arange(len(timeline))
    first = index - (index - timeline.run) % _STRETCH
    length = np.bincount(first)
    load = np.bincount(first, timeline.total_load_pu) / np.maximum(length, 1)
    lasts, factor = np.bincount(first, np.maximum(hours, 1e-300)), np.zeros(len(length))
    for stage in range(study.n_stage):
        every = timeline.in_stage(stage)
        starts = np.unique(first[every])
        n_group = len(starts) if count >= len(every) else min(max(count // _STRETCH, 1), len(starts))
        for group in np.array_split(starts[np.argsort(load[starts], kind="stable")], n_group):
            usable = group[lasts[group] >= lasts[group].max() / 2]  # not the stub at the end of a run
            middle = usable[len(usable) // 2]
            factor[middle] = lasts[group].sum() / lasts[middle]
    chosen = np.flatnonzero(factor[first])
    if len(chosen) == len(timeline):
        return Sample(study, chosen, hours)
    block, weight = timeline.block(chosen), factor[first[chosen]]
    block = block._replace(time=np.column_stack([first[chosen], block.time[:, 1:]]))
    part = Timeline(timeline.stage[chosen], timeline.hours[chosen] * weight, block.rows)
    return Sample(replace(study, conditions=part, step_hours=hours[chosen]), chosen, hours[chosen] * weight)


def on_steps(study: Study, conditions: Ints, weights: Floats | None = None) -> Study:
    """The study with these conditions alone, held in memory, and perhaps with other weights in the objective."""
    timeline = study.timeline
    part = timeline.view(
        conditions, timeline.stage[conditions], timeline.hours[conditions] if weights is None else weights
    )
    return replace(study, conditions=part.only(np.arange(len(conditions))), step_hours=study.durations[conditions])
