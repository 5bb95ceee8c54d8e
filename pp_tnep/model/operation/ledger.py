"""A few numbers for each of a study's conditions, however many there are."""

from __future__ import annotations

from dataclasses import dataclass, field, fields

import numpy as np

from ..flows.loadings import Peaks
from ..problem.grid import Floats, Grid, Ints, Mask

NOISE_PU = 1e-8


@dataclass(eq=False)
class Ledger:
    """The arrays go by condition and describe the intact grid. NaN stands for what was not worked out."""

    demand_pu: Floats
    losses_pu: Floats
    shed_pu: Floats
    spill_pu: Floats
    loading: Floats  # the highest, as a share of the rating
    generation_cost: Floats  # of an hour
    feasible: Mask
    secure: Mask  # feasible, and so after every outage
    shortfalls: dict[int, tuple[Ints, Floats, Floats]] = field(default_factory=dict)  # buses, shedding, spilling
    peaks: dict[int, tuple[Peaks, Peaks]] = field(default_factory=dict)  # by stage: intact, and after an outage

    @staticmethod
    def blank(count: int) -> Ledger:
        return Ledger(*np.full((6, count), np.nan), *np.zeros((2, count), bool))

    def note_flows(self, rows: Ints, grid: Grid, demand_pu: Floats, output_pu: Floats, flow_pu: Floats) -> None:
        """`output_pu` and `flow_pu` have a column for each of the `rows`. A flow is over its factor on the rating."""
        units = grid.units
        self.demand_pu[rows] = demand_pu - (0 if units.is_load is None else output_pu[units.is_load].sum(axis=0))
        self.loading[rows] = (np.abs(flow_pu) / grid.ratings[:, None]).max(axis=0, initial=0)
        self.generation_cost[rows] = units.hourly_cost(output_pu.T).sum(axis=-1) if units.are_priced else 0.0

    def note_shortfall(self, row: int, shed_pu: Floats, spill_pu: Floats) -> None:
        shed_pu, spill_pu = (np.where(values > NOISE_PU, values, 0.0) for values in (shed_pu, spill_pu))
        self.shed_pu[row], self.spill_pu[row] = shed_pu.sum(), spill_pu.sum()
        self.shortfalls.pop(row, None)
        if len(buses := np.flatnonzero(shed_pu + spill_pu)):
            self.shortfalls[row] = buses, shed_pu[buses], spill_pu[buses]

    def note_peaks(self, stage: int, peaks: tuple[Peaks, Peaks]) -> None:
        known = self.peaks.get(stage)
        self.peaks[stage] = peaks if known is None else (known[0].merged(peaks[0]), known[1].merged(peaks[1]))

    def take_in(self, rows: Ints, part: Ledger) -> None:
        """`part` has a row for each of `rows`."""
        for array in fields(self)[:-2]:
            getattr(self, array.name)[rows] = getattr(part, array.name)
        self.shortfalls |= {int(rows[row]): short for row, short in part.shortfalls.items()}
        for stage, peaks in part.peaks.items():
            self.note_peaks(stage, peaks)
