"""A few mean conditions that stand for a long time series where operation is priced."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.cluster.vq import kmeans2

from .grid import Floats, Ints
from .simpler import without_prices
from .study import Study
from .timeline import WHOLE_RUN, Block, Timeline, split

_WORK = 2500  # representatives x buses
_FEWEST, _MOST = 6, 24
_COMPONENTS = 10
_SAMPLE = 300


def with_representatives(study: Study) -> Study:
    """Every step must still hold, but only the means of groups of similar steps, which follow them, have a cost.

    The cost of an hour is convex in its load and limits, so that of a mean is at most the mean cost. A bound on the
    objective of the new study therefore holds for the old one too. Means say nothing about a store, so with stores a
    long study is left without any cost.
    """
    timeline = study.timeline
    if study.exhaustive or not study.prices_operation:
        return study
    unpriced = Timeline(timeline.stage, np.zeros(len(timeline)), timeline.block)
    if study.grid.stores:
        is_long = np.bincount(timeline.stage).max() > WHOLE_RUN
        return without_prices(replace(study, conditions=unpriced, step_hours=None)) if is_long else study
    count, group = int(np.clip(_WORK // study.grid.n_bus, _FEWEST, _MOST)), np.zeros(len(timeline), int)
    for stage in range(study.n_stage):
        indices = timeline.in_stage(stage)
        group[indices] = similar_steps(timeline, indices, count) + (group.max() + 1 if stage else 0)
    means = means_of(timeline, np.arange(len(timeline)), group)
    return replace(study, conditions=unpriced.followed_by(means), step_hours=None)


def means_of(timeline: Timeline, indices: Ints, group: Ints) -> Timeline:
    """Each group of these steps lies within one stage, and its mean lasts as long as they do together."""
    weight = np.maximum(timeline.hours[indices], 1e-300)
    shares = sp.csc_matrix((weight / np.bincount(group, weight)[group], (group, np.arange(len(group)))))
    parts = [
        [shares[:, part] @ each for each in timeline.block(indices[part])] for part in split(np.arange(len(group)))
    ]
    block = Block(*(np.sum(values, axis=0) for values in zip(*parts, strict=True)))
    stage = timeline.stage[indices[np.unique(group, return_index=True)[1]]]
    return Timeline(stage, np.bincount(group, timeline.hours[indices]), block.rows)


def similar_steps(timeline: Timeline, indices: Ints, count: int) -> Ints:
    """By k-means on the totals and the main patterns of load and availability. Numbered from 0, and none is empty."""
    sample = _features(timeline.block(indices[:: max(len(indices) // _SAMPLE, 1)]))
    patterns = np.linalg.svd(sample - sample.mean(axis=0), full_matrices=False)[2][:_COMPONENTS]
    points = np.vstack([_features(timeline.block(part)) @ patterns.T for part in split(indices)])
    distinct, group = np.unique(points.round(9), axis=0, return_inverse=True)
    if len(distinct) > count:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # an empty group only costs a representative
            group = kmeans2(points, count, iter=20, minit="++", seed=np.random.default_rng(0))[1]
    return np.unique(group.ravel(), return_inverse=True)[1]


def _features(block: Block) -> Floats:
    parts = [
        np.nan_to_num(values, posinf=0, neginf=0)
        for values in (block.load_pu, block.min_output_pu, block.max_output_pu, block.rating)
    ]
    return np.hstack([*parts, *(values.sum(axis=1, keepdims=True) / 2 for values in parts)])
