"""What a sum shows without any search: islands that cannot balance, whatever is built."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..model.problem.grid import BASE_MVA, Floats, Ints, Mask
from ..model.problem.study import Study
from ..model.problem.timeline import Block, split
from ..tables.columns import listing
from ..tables.reading.formulation import Formulation

_NOISE_MW = 1e-4


@dataclass(frozen=True)
class Reason:
    """Why a study has no plan."""

    cause: str
    text: str
    buses: list[int]
    proved: bool = False
    has_cure: bool = False  # whether the text says what to do


class _Sums(NamedTuple):
    """Conditions x islands, in MW."""

    load: Floats
    least: Floats
    most: Floats


class Imbalance:
    def __init__(self, formulation: Formulation) -> None:
        self._formulation = formulation
        self._study = study = formulation.study
        self._islands = [_islands(study, at_most) for at_most in study.candidates.at_most]
        self._lacking_mw, self._surplus_mw = np.zeros((2, len(study.conditions)))
        for stage in range(study.n_stage):
            for part in split(study.timeline.in_stage(stage)):
                load, least, most = self._sums(stage, study.timeline.block(part))
                for total, excess in ((self._lacking_mw, load - most), (self._surplus_mw, least - load)):
                    total[part] = np.where(excess > _NOISE_MW, excess, 0).sum(axis=1)

    def certain(self) -> Reason | None:
        """Losses may burn a surplus, so with them it proves nothing."""
        tolerance_mw = self._study.shed_limit_pu * BASE_MVA + _NOISE_MW
        if (short := self._lacking_mw > tolerance_mw).any():
            return self._shortage(short)
        return None if self._study.has_losses else self.surplus(self._surplus_mw > tolerance_mw)

    def surplus(self, among: Mask) -> Reason | None:
        """Among these conditions, generation that may not be lowered and exceeds the load."""
        if not (failing := among & (self._surplus_mw > 0)).any():
            return None
        number, grid = int(np.argmax(self._surplus_mw * failing)), self._study.grid
        condition, (load, least, _) = self._study.conditions[number], self._sums_of(number)
        must_run = np.bincount(grid.units.bus, condition.min_output_pu, grid.n_bus) - condition.load_pu
        buses = self._buses((least - load > _NOISE_MW)[self._islands[condition.stage]] & (must_run > 0))
        text = (
            f"{state_name(self._formulation, number)}the generation at {named(buses)} may not be lowered, and exceeds "
            f"the load that it can reach by {self._surplus_mw[number]:,.6g} MW{self._how_many(failing)}; "
            "lower min_p_mw, make static generators controllable, or let an ext_grid take power with a lower min_p_mw"
        )
        return Reason("surplus", text, buses, not self._study.has_losses, has_cure=True)

    def _shortage(self, failing: Mask) -> Reason:
        number, formulation = int(self._lacking_mw.argmax()), self._formulation
        condition, (load, _, most) = self._study.conditions[number], self._sums_of(number)
        buses = self._buses((load - most > _NOISE_MW)[self._islands[condition.stage]] & (condition.load_pu > 0))
        where, count = state_name(formulation, number), self._how_many(failing)
        if load.sum() > most.sum() + _NOISE_MW:
            text = f"{where}there is too little generation, {most.sum():,.6g} MW for {load.sum():,.6g} MW of load"
            return Reason("generation", text + redispatch_note(formulation) + count, buses, True)
        text = (
            f"{where}no candidate reaches the island with the load at {named(buses)}, "
            f"which lacks {self._lacking_mw[number]:,.6g} MW of generation{count}"
        )
        return Reason("island", text, buses, True)

    def _how_many(self, failing: Mask) -> str:
        if len(failing) == 1:
            return ""
        states = "steps" if any(each.series for each in self._formulation.timetables) else "states"
        if (count := np.count_nonzero(failing)) == 1:
            return f"; of the {len(failing):,} {states}, no other fails to balance"
        return f"; that is the worst of {count:,} {states} that cannot balance, out of {len(failing):,}"

    def _sums(self, stage: int, block: Block) -> _Sums:
        island, unit_bus = self._islands[stage], self._study.grid.units.bus

        def summed(values: Floats, group: Ints) -> Floats:
            entries = np.full(len(group), BASE_MVA), (group, np.arange(len(group)))
            return (sp.csr_matrix(entries, shape=(island.max() + 1, len(group))) @ values.T).T

        limits = (summed(limit, island[unit_bus]) for limit in (block.min_output_pu, block.max_output_pu))
        return _Sums(summed(block.load_pu, island), *limits)

    def _sums_of(self, number: int) -> list[Floats]:
        timeline = self._study.timeline
        return [values[0] for values in self._sums(timeline.stage[number], timeline.single(number))]

    def _buses(self, nodes: Mask) -> list[int]:
        return self._formulation.buses.label[np.flatnonzero(nodes)].tolist()


def _islands(study: Study, built: Ints) -> Ints:
    joining = study.grid.branches.existing > 0
    joining[study.candidates.branch] = built > 0
    return study.grid.islands(joining)


def named(buses: list[int]) -> str:
    return f"bus {buses[0]}" if len(buses) == 1 else f"buses {listing(buses)}"


def state_name(formulation: Formulation, condition: int) -> str:
    options = formulation.options
    stage, name = formulation.state_of(condition)[0], formulation.states["name"].iat[condition]
    parts = [f"stage {options.all_stages[stage].name!r}"] * bool(options.stages)
    if formulation.timetables[stage].series:
        parts.append(f"step {name!r}")
    elif options.scenarios:
        parts.append(f"scenario {name!r}")
    return f"in {', '.join(parts)}, " if parts else ""


def redispatch_note(formulation: Formulation) -> str:
    return "" if formulation.options.redispatch else " (with redispatch=False, only a slack may leave its p_mw)"
