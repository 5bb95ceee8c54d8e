"""A study's conditions. Those of a long time series are worked out block by block, and never all held at once."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, overload

import numpy as np

from .grid import Floats, Ints

WHOLE_RUN = 192
"""Steps that are dispatched in one LP. A longer run takes a rolling horizon."""

_SPAN = 48  # steps
_KEPT_CONDITIONS = 2000
_REQUIRED = 5  # of the fields of `Block`


@dataclass(frozen=True, eq=False)
class Condition:
    """The load and the generator limits of one scenario or time step in one stage."""

    stage: int
    hours: float  # its weight in the objective: discount x years x hours a year
    load_pu: Floats  # per bus: consumption less generation, of all that is not dispatched
    sheddable_pu: Floats  # per bus: the consumption alone, so at least 0 and at least `load_pu`
    min_output_pu: Floats  # per unit; may be -inf
    max_output_pu: Floats  # per unit; may be inf
    scheduled_pu: Floats  # per unit, or NaN; where nothing else decides the dispatch, it stays close to this
    link_pu: Floats | None = None  # per link: the flow that a schedule fixes on one circuit, or NaN
    rating: Floats | None = None  # see `Weather`
    time: Floats | None = None  # where stores link the steps: the number of its run, and its length in hours


class Block(NamedTuple):
    """The arrays of `Condition`, with a row for each of several conditions."""

    load_pu: Floats
    sheddable_pu: Floats
    min_output_pu: Floats
    max_output_pu: Floats
    scheduled_pu: Floats
    link_pu: Floats  # this and those below have no columns where a condition has None
    rating: Floats
    time: Floats

    def rows(self, which: Any) -> Block:
        return Block(*(values[which] for values in self))

    @staticmethod
    def of(conditions: Sequence[Condition]) -> Block:
        columns = ([getattr(condition, name) for condition in conditions] for name in Block._fields)
        return Block(*(np.array([() if row is None else row for row in rows]) for rows in columns))

    def holding(self, units: Ints, output_pu: Floats) -> Block:
        low, high, schedule = (values.copy() for values in (self.min_output_pu, self.max_output_pu, self.scheduled_pu))
        low[:, units] = high[:, units] = schedule[:, units] = output_pu
        return self._replace(min_output_pu=low, max_output_pu=high, scheduled_pu=schedule)

    @staticmethod
    def joined(blocks: Sequence[Block]) -> Block:
        return blocks[0] if len(blocks) == 1 else Block(*(np.concatenate(parts) for parts in zip(*blocks, strict=True)))


class Timeline(Sequence[Condition]):
    """`source` gives the block of any conditions, by their indices."""

    def __init__(self, stage: Ints, hours: Floats, source: Callable[[Ints], Block]) -> None:
        self.stage, self.hours, self.block = stage, hours, source
        self._known: dict[int, Condition] = {}

    @staticmethod
    def of(conditions: Sequence[Condition]) -> Timeline:
        if isinstance(conditions, Timeline):
            return conditions
        block = Block.of(conditions)
        return Timeline(np.array([c.stage for c in conditions]), np.array([c.hours for c in conditions]), block.rows)

    def __len__(self) -> int:
        return len(self.stage)

    @overload
    def __getitem__(self, index: int) -> Condition: ...
    @overload
    def __getitem__(self, index: slice) -> Timeline: ...
    def __getitem__(self, index: int | slice) -> Condition | Timeline:
        if isinstance(index, slice):
            return self.only(np.arange(len(self))[index])
        index = range(len(self))[index]
        if index not in self._known:
            if len(self._known) >= _KEPT_CONDITIONS:
                self._known.clear()
            self._known[index] = self._condition(index, self.block(np.array([index])).rows(0))
        return self._known[index]

    def __iter__(self) -> Iterator[Condition]:
        for indices in split(np.arange(len(self))):
            block = self.block(indices)
            for row, index in enumerate(indices.tolist()):
                yield self._known.get(index) or self._condition(index, block.rows(row))

    def single(self, index: int) -> Block:
        """The block of one condition, from those that are kept."""
        return Block.of([self[index]])

    def in_stage(self, stage: int) -> Ints:
        return np.flatnonzero(self.stage == stage)

    def only(self, indices: Ints) -> Timeline:
        """These conditions, worked out and held."""
        return Timeline(self.stage[indices], self.hours[indices], self.block(indices).rows)

    def view(self, indices: Ints, stage: Ints, hours: Floats) -> Timeline:
        """These conditions under other stages and weights, still worked out on demand."""
        return Timeline(stage, hours, _Renumbered(self.block, indices))

    def followed_by(self, other: Timeline) -> Timeline:
        return Timeline(np.r_[self.stage, other.stage], np.r_[self.hours, other.hours], _Chained(self, other))

    @cached_property
    def run(self) -> Ints:
        """For each condition, the first one of its run: the steps that follow each other, and that stores link."""
        number = np.concatenate([self.block(part).time[:, 0] for part in split(np.arange(len(self)))])
        begins = np.r_[True, (np.diff(number) != 0) | (np.diff(self.stage) != 0)]
        return np.maximum.accumulate(np.where(begins, np.arange(len(self)), 0))

    @cached_property
    def span(self) -> Ints:
        """As `run`, with a long one cut into pieces that a search can hold in one LP."""
        offset, is_long = np.arange(len(self)) - self.run, np.bincount(self.run)[self.run] > WHOLE_RUN
        return self.run + is_long * (offset - offset % _SPAN)

    def span_of(self, index: int) -> list[int]:
        return np.flatnonzero(self.span == self.span[index]).tolist()

    def is_whole(self, span: Sequence[int]) -> bool:
        """Whether it is a run, which ends at the level where it began. A piece may start and end at any."""
        return len(span) == np.count_nonzero(self.run == self.run[span[0]])

    @property
    def total_load_pu(self) -> Floats:
        return self._outline[0]

    @property
    def envelope(self) -> tuple[Condition, Condition]:
        """Two conditions that are not real: that with the most that is fixed, and that with the widest limits."""
        return self._outline[1]

    @cached_property
    def _outline(self) -> tuple[Floats, tuple[Condition, Condition]]:
        totals, lows, highs = [], [], []
        for indices in split(np.arange(len(self))):
            block = self.block(indices)
            totals.append(block.load_pu.sum(axis=1))
            arrays = (block.sheddable_pu, block.sheddable_pu - block.load_pu, block.min_output_pu, block.max_output_pu)
            lows.append([values.min(axis=0) for values in arrays])
            highs.append([values.max(axis=0) for values in arrays])
        _, _, lowest_min, lowest_max = (np.min(parts, axis=0) for parts in zip(*lows, strict=True))
        demand, supply, highest_min, highest_max = (np.max(parts, axis=0) for parts in zip(*highs, strict=True))
        free = np.full(len(lowest_min), np.nan)
        narrow = Condition(0, 0.0, demand - supply, demand, highest_min, lowest_max, free)
        return np.concatenate(totals), (narrow, Condition(0, 0.0, demand, demand, lowest_min, highest_max, free))

    def _condition(self, index: int, row: Block) -> Condition:
        optional = (values if len(values) else None for values in row[_REQUIRED:])
        return Condition(int(self.stage[index]), float(self.hours[index]), *row[:_REQUIRED], *optional)


def split(indices: Ints, size: int = 768) -> list[Ints]:
    """Blocks of about equal length: long enough for array operations to pay, short enough for the processor's cache."""
    return np.array_split(indices, max(-(-len(indices) // size), 1))


@dataclass(frozen=True)
class _Renumbered:
    source: Callable[[Ints], Block]
    indices: Ints

    def __call__(self, which: Ints) -> Block:
        return self.source(self.indices[which])


@dataclass(frozen=True)
class _Chained:
    first: Timeline
    second: Timeline

    def __call__(self, which: Ints) -> Block:
        early = which < len(self.first)
        parts = [(self.first, which[early]), (self.second, which[~early] - len(self.first))]
        block = Block.joined([timeline.block(indices) for timeline, indices in parts if len(indices)])
        return block.rows(np.argsort(np.argsort(~early, kind="stable")))
