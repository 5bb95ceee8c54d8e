"""Dispatches that have served a state. One that is scaled to another hour's load often serves that too."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ..flows.power_flow import Flows, settle
from ..flows.steps import Steps
from ..flows.topology import Topology
from ..problem.grid import Floats

_KEPT = 8  # for each kind of state


class Cached(NamedTuple):
    setting: Floats
    load_pu: float

    def adapted(self, topology: Topology, steps: Steps, lossy: bool) -> Flows:
        scale = np.clip(steps.load.sum(axis=0) / self.load_pu, 0, 2) if self.load_pu > 0 else np.ones(len(steps))
        return settle(topology, steps, self.setting[:, None] * scale, lossy)


class CachedDispatches:
    def __init__(self) -> None:
        self._known: dict[Hashable, list[Cached]] = {}

    def of(self, key: Hashable) -> list[Cached]:
        """The latest first."""
        return self._known.get(key, [])

    def keep(self, key: Hashable, setting: Floats, load_pu: Floats) -> Cached:
        cached = Cached(setting.copy(), float(load_pu.sum()))
        self._known[key] = [cached, *self.of(key)[: _KEPT - 1]]
        return cached
