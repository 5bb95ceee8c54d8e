"""Which steps of a long study the AC search sees: those that bind, and the worst of the others that fail."""

from __future__ import annotations

import math

import numpy as np
import pandapower as pp

from ...model.problem.study import Study
from ..check.profiles import ProfileCheck, binding_steps
from ..net.power_flow import AcVerdict
from .verdicts import Judge

_JOINING = 8  # steps of each stage, in one round
_MOST_ROUNDS = 8
_ROUND_WORK = 7e5  # buses x steps that one round runs; of more, it takes a sample
_ROUNDS_WORK = 2e6  # over all rounds; one is always run


def rounds_for(study: Study, effort: float) -> int:
    """How often to run all steps in search of ones that fail."""
    affordable = _ROUNDS_WORK / (study.grid.n_bus * len(study.conditions))
    return 0 if study.exhaustive else math.ceil(effort * np.clip(affordable, 1, _MOST_ROUNDS))


def join_binding(judge: Judge, result: pp.pandapowerNet) -> bool:
    """Says whether any of the result's binding steps is new."""
    timeline = judge.grids.designs.study.timeline
    stages = enumerate(binding_steps(result))
    return sum(judge.join(k, timeline.in_stage(k)[steps].tolist(), with_outages=True) for k, steps in stages) > 0


def join_failing(judge: Judge, check: ProfileCheck) -> list[int]:
    """Returns the conditions that have joined. Steps that fail in the same way have one to stand for them."""
    study, joined = judge.grids.designs.study, []
    timeline, every = study.timeline, int(study.grid.n_bus * len(study.conditions) / _ROUND_WORK) | 1
    for stage in range(len(judge.conditions)):
        verdicts = check.screen(stage, every)[2]
        by_cause: dict[tuple[str, str, int], list[int]] = {}
        for step in sorted((k for k in verdicts if not verdicts[k].ok), key=lambda k: -_excess(verdicts[k])):
            by_cause.setdefault(verdicts[step].violations[0][:3], []).append(step)
        causes = sorted(by_cause.values(), key=len, reverse=True)
        in_turn = sorted((rank, number, step) for number, steps in enumerate(causes) for rank, step in enumerate(steps))
        conditions = timeline.in_stage(stage)[[step for _, _, step in in_turn[:_JOINING]]].tolist()
        judge.join(stage, conditions, with_outages=False)
        joined += conditions
    return joined


def _excess(verdict: AcVerdict) -> float:
    worst = verdict.violations[0]
    return abs(worst.value - worst.limit) if verdict.converged else math.inf
