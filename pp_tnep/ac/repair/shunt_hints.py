"""Where capacitors or reactors would help, for a study that offers none."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...model.clock import Clock
from ...search.checked.check import Design
from ..equations.operating_point import THOROUGH, find_operation, start_for
from .changes import broken_limits
from .translation import Translation
from .verdicts import Judge

VOLTAGE_FAULTS = ("diverged", "undervoltage", "overvoltage", "reactive_power")
_CASES = 4
_LEAST_SHARE = 0.02  # of the largest suggestion
_HEADROOM = 1.25  # a shunt gives less at a low voltage, and comes in steps
_STEPS = 4


def suggest_shunts(translation: Translation, judge: Judge, design: Design) -> pd.DataFrame:
    """Rows for `create_shunt_candidates`, but for the cost: the reactive power that the design's failures lack."""
    network, is_small = translation.network(0), not translation.designs.is_expensive
    lacking = np.zeros((2, len(network.nodes)))  # to be injected, and to be absorbed
    for stage, built in enumerate(design) if translation.shunts.empty else ():
        for failure in judge.failures(stage, built, _CASES, quick=True):
            operation, found = (
                judge.operation(failure.state, built),
                broken_limits(translation, judge, built, failure.state),
            )
            if operation and any(violation.kind in VOLTAGE_FAULTS for _, violation in found):
                # The search's own point is a rough one, and may have what is lacking at the wrong buses.
                states = [solution.state for solution in operation.solutions]
                starts = [start_for(state) for state in states]
                for solution in (
                    find_operation(states, starts, Clock(), THOROUGH).solutions if is_small else operation.solutions
                ):
                    deficit = solution.state.balance(solution.point).deficit_pu.imag
                    lacking = np.maximum(lacking, [deficit, -deficit])
    bus = np.full(len(network.nodes), -1)
    there = np.flatnonzero(network.bus_node >= 0)[::-1]
    bus[network.bus_node[there]] = translation.formulation.net.bus.index[there]
    absorbs, node = np.nonzero((lacking > _LEAST_SHARE * lacking.max()) & (bus >= 0))
    step_mvar = lacking[absorbs, node] * network.base_mva * _HEADROOM / _STEPS
    digit = 10.0 ** (np.floor(np.log10(step_mvar)) - 1)
    q_mvar = np.round(np.ceil(step_mvar / digit) * digit, 9) * np.where(absorbs, 1, -1)
    table = pd.DataFrame({"bus": bus[node], "q_mvar": q_mvar, "max_steps": _STEPS})
    return table.sort_values("q_mvar", key=abs, ascending=False, kind="stable", ignore_index=True)
